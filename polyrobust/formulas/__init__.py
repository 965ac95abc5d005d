"""This package reads, traces and evaluates formulas of a plant's parameters, kept as data."""
