"""Closed loops in state space, and what is computed from them."""
