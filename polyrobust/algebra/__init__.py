"""Polynomial algebra: arrays in, arrays out."""
