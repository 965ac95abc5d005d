"""Rigorous bounds on what a loop does all over a box of parameters.

An *enclosure* of a quantity is a set that is guaranteed to hold it, rounding included. The modules
build on each other in this order:

- `monomials`, `taylor`, `intervals` and `matrix_functions` enclose functions of the parameters on a
  sub-box, as Taylor models. `polynomial_bounds` bounds the polynomial part of one from below.
- `branch_and_bound` covers a box and a contour with `nodes`, and halves those that a test cannot
  clear. For a characteristic polynomial the test is `zero_exclusion`, on `value_sets`. For a loop
  that is given by its `system_matrix` it is `singular_values`, on `matrix_value_sets`.
- `steps` encloses step responses at every sample.

An overflow gives an infinite or NaN bound. Every test is written so that such a bound fails it.
"""
