"""Random loops close to their limits, each judged by the toolkit and by an independent oracle."""
