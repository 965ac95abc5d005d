"""Single values of a step response in fixed-point arithmetic, to confirm a counterexample.

A search simulates in floating point, which can be far off when poles crowd around z = 1. The
functions here share no code with those simulations. They work in integers with `_BITS` binary
places, so each rounding is 1e-77, and no stable loop amplifies that to the precision of a float.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.exact import Exact

_BITS = 256  # binary places of every fixed-point number
_STEADY_STATE = 2**80  # samples, by which any mode that floats can tell from z = 1 has died away


def ratio_step_value(numerator: Exact, denominator: Exact, sample: int | None) -> float:
    """Return the step response of a ratio of polynomials in z^-1 at one sample.

    It runs the difference equation ``c[0] y[k] = sum(n[:k + 1]) - sum(c[i] y[k - i], i >= 1)``.
    A `sample` of None gives the steady state ``n(1) / c(1)``.
    """
    n, c = Exact.stack([numerator, denominator]).numerators
    if sample is None:
        return n.sum() / c.sum()
    drive = [total << _BITS for total in np.cumsum(n)]
    taps = [(lag, value) for lag, value in enumerate(c) if lag and value]
    y = [0] * len(c)
    for k in range(sample + 1):
        fed_back = sum(value * y[-lag] for lag, value in taps)
        y.append((drive[min(k, len(drive) - 1)] - fed_back) // c[0])
    return y[-1] / (1 << _BITS)


def matrix_step_values(system: Sequence[Array | Exact], sample: int | None) -> Array:
    """Return the step responses of a discrete ``(A, B, C, D)`` at one sample, by output and input.

    The state after k samples is the upper right block of ``[[A, B], [0, I]]^k``, and the power is
    taken by repeated squaring. A `sample` of None gives the steady state.
    """
    A, B, C, D = (_fixed_point(matrix) for matrix in system)
    remaining = _STEADY_STATE if sample is None else sample
    state = np.zeros_like(B)
    while remaining:
        if not A.any():  # every mode has died away
            state = B
            break
        if remaining % 2:
            state = ((A @ state) >> _BITS) + B
        remaining //= 2
        # A and B now advance the state by twice as many samples as before.
        B = ((A @ B) >> _BITS) + B
        A = (A @ A) >> _BITS
    return Exact(((C @ state) >> _BITS) + D, 1 << _BITS).rounded()


def _fixed_point(matrix: Array | Exact) -> Array:
    """Scale a matrix to integers with `_BITS` binary places."""
    exact = Exact.of(matrix)
    return (exact.numerators << _BITS) // exact.denominator
