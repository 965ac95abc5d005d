"""This package holds exact arithmetic, roots and stability tests for polynomials."""
