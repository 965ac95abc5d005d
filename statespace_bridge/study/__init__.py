"""Studies run every design method on one plant, sweep their settings, and write reports."""
