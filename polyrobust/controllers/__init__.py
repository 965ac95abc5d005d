"""The RST controller, the PID, and how they run."""
