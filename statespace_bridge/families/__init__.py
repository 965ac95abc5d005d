"""Families of state-space systems."""
