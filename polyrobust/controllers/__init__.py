"""This package holds the RST controller, the PID, and the runtime that steps them."""
