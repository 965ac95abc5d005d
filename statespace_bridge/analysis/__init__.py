"""Verification, norms and simulation of a closed loop."""
