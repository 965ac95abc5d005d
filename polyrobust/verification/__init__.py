"""Verdicts: a proof for every plant of a family, or a counterexample."""
