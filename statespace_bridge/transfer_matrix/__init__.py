"""Matrices of transfer functions, with a dead time in each entry."""
