"""The proofs about a loop that is written as polynomials."""
