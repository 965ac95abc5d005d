"""Rigorous bounds on what a loop does all over a box of parameters."""
