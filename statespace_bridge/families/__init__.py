"""This package holds families of state-space systems."""
