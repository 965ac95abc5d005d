"""Filtering where the plain recurrence would be inaccurate, or slow."""

from __future__ import annotations

import numpy as np

from polyrobust.algebra.recurrence import filtered, solved
from polyrobust.checks import Array

_SLOW, _CROWDED = 0.05, 1e-5  # a distance from z = 1, and the product of those under it
_WORTH_BLOCKS = 120  # samples of delay


def through_poles(c: Array, poles: Array, signal: Array) -> Array:
    """Filter a signal by ``1 / c``, whose roots are `poles`.

    Where the coefficients would lose those next to z = 1, they go one at a time.
    """
    slow = poles[np.abs(poles - 1) < _SLOW]
    if np.abs(slow - 1).prod() < _CROWDED:
        for factor in np.column_stack([np.ones(len(slow)), -slow]):
            signal, c = solved(factor, signal), solved(factor, c)[:-1]
    return solved(c, signal).real


def delayed_step(
    b: Array, a: Array, delay: int, q: Array, p: Array, t: Array, is_load: bool, count: int
) -> tuple[Array, Array]:
    """y and u after a step. The loop is open for one dead time, so it runs in blocks of that."""
    from numpy.polynomial.polynomial import polyadd

    step = np.ones(count)
    if delay < _WORTH_BLOCKS:
        b = np.pad(b, (delay, 0))
        c = polyadd(np.convolve(a, p), np.convolve(b, q))
        of_y, of_u = ((b, p), (-b, q)) if is_load else ((b, t), (a, t))
        return filtered(np.convolve(*of_y), c, step), filtered(np.convolve(*of_u), c, step)
    drive, past = np.convolve(t, step) * (not is_load), max(map(len, (a, b, p, q)))
    y, u, applied = np.zeros((3, past + count + delay))
    for start in range(past, past + count, delay):
        end = min(start + delay, past + count)
        error = drive[start - past : end - past] - np.convolve(
            y[start + 1 - len(q) : end], q, "valid"
        )
        u[start:end] = solved(p, error, u[:start])
        applied[start:end] = u[start:end] + is_load
        entering = np.convolve(applied[start + 1 - len(b) : end], b, "valid")
        y[start + delay : end + delay] = solved(a, entering, y[: start + delay])
    return y[past : past + count], u[past : past + count]
