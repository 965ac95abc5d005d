"""Designs of either kind on disk: JSON to load again, and C to run."""
