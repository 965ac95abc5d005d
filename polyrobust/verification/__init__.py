"""Verdicts: a proof for every plant of a family, or a counterexample.

`verifying` is the entry point. It turns a user's bounds into `requirements`, and passes them to
`box_verdict` or checks them on a hull. A requirement first searches for a counterexample, and then
asks the loop's `verifier` for a proof. The rigorous bounds behind those proofs are in
`polyrobust.enclosures`.
"""
