"""This package holds matrices of transfer functions, with a dead time in each entry."""
