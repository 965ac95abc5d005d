"""This package holds the state-feedback and the output-feedback controller."""
