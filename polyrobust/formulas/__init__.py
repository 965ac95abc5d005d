"""Formulas of a plant's parameters, kept as data."""
