"""Fixed-order design in the true pole region."""
