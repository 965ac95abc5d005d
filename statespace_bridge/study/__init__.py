"""Studies: every method on one plant, sweeps, the report, and the command line."""
