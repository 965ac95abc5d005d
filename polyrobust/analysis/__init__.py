"""Verification, margins and responses of a closed loop."""
