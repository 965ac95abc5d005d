"""The loop as polynomials: its exact closed loop, its proofs and its responses."""
