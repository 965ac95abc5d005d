"""Filtering where the plain recurrence would be inaccurate, or slow."""

from __future__ import annotations

import numpy as np

from polyrobust.algebra.recurrence import filtered, recurrence, solved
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

    if delay < _WORTH_BLOCKS:
        b, step = np.pad(b, (delay, 0)), np.ones(count)
        c = polyadd(np.convolve(a, p), np.convolve(b, q))
        of_y, of_u = ((b, p), (-b, q)) if is_load else ((b, t), (a, t))
        return filtered(np.convolve(*of_y), c, step), filtered(np.convolve(*of_u), c, step)
    (q, t, p), (b, a) = (c / p[0] for c in (q, t, p)), (b / a[0], a / a[0])
    past, length = max(map(len, (a, b, p, q))), -(-count // delay) * delay
    y, u = np.zeros((2, past + length + delay))
    u[past : past + length] = np.convolve(t, np.ones(length))[:length] * (not is_load)
    load = is_load * (np.arange(len(u)) >= past)
    controller, plant = recurrence(p, delay), recurrence(a, delay)
    for start in range(past, past + length, delay):
        end, first = start + delay, start + 1 - len(b)
        u[start:end] -= np.convolve(y[start + 1 - len(q) : end], q, "valid")
        controller(u, start)
        y[end : end + delay] = np.convolve(u[first:end] + load[first:end], b, "valid")
        plant(y, end)
    return y[past : past + count], u[past : past + count]
