"""This package writes designs to disk: as JSON to load again, and as C to run."""
