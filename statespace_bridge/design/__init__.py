"""This package holds the design methods in state space.

Each method returns a verified `Design`, or raises `DesignError`.
"""
