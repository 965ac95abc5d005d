"""Enclosures of step responses over a sub-box, at every sample and for ever.

Read `ratio_steps` first. It has the small-gain argument for one ratio of polynomials, and
`matrix_steps` repeats that argument for a system matrix. For a sequence, ``|x|_1`` is the sum of
its samples' magnitudes and ``|x|_inf`` the largest. Nearly every bound here is Young's inequality
for a convolution, ``|h * x|_inf <= |h|_1 |x|_inf``.
"""
