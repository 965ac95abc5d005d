"""The proofs about a loop in state space."""
