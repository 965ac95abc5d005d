"""Polynomials: exact arithmetic, roots, stability tests and reflection coefficients."""
