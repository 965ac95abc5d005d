"""This package holds one state-space system, and the models that map parameters to a system."""
