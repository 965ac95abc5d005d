"""Studies: every method on one plant, sweeps, and the report."""
