"""This package reads logged tests, fits a model to them, and draws a box of its parameters."""
