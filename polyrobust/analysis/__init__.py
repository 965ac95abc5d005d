"""Closed loops, and what is computed from them."""
