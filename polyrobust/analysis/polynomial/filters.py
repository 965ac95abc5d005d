"""Filtering where the plain recurrence would be inaccurate, or slow."""

from __future__ import annotations

import numpy as np

from polyrobust.checks import Array

_WORTH_BLOCKS = 40  # samples of delay


def through_poles(c: Array, poles: Array, signal: Array) -> Array:
    """Filter a signal by ``1 / c``, whose roots are `poles`.

    Those next to z = 1 go one at a time, because their joint coefficients would lose them.
    """
    from scipy.signal import lfilter

    for pole in poles[np.abs(poles - 1) < 0.05]:
        signal, c = lfilter([1], [1, -pole], signal), lfilter([1], [1, -pole], c)[:-1]
    return lfilter([1], c, signal).real


def delayed_step(
    b: Array, a: Array, delay: int, q: Array, p: Array, t: Array, is_load: bool, count: int
) -> tuple[Array, Array]:
    """y and u after a step. The loop is open for one dead time, so it runs in blocks of that."""
    from numpy.polynomial.polynomial import polyadd
    from scipy.signal import lfilter

    step = np.ones(count)
    if delay < _WORTH_BLOCKS:
        b = np.pad(b, (delay, 0))
        c = polyadd(np.convolve(a, p), np.convolve(b, q))
        of_y, of_u = ((b, p), (-b, q)) if is_load else ((b, t), (a, t))
        return lfilter(np.convolve(*of_y), c, step), lfilter(np.convolve(*of_u), c, step)
    b, a, p = (np.append(c, 0) for c in (b, a, p))  # so that each filter has a state
    drive, past = lfilter(t, 1, step) * (not is_load), len(q) - 1
    y, u = np.zeros(past + count + delay), np.zeros(count)
    plant, law = np.zeros(max(len(a), len(b)) - 1), np.zeros(len(p) - 1)
    for start in range(0, count, delay):
        end = min(start + delay, count)
        error = drive[start:end] - np.convolve(y[start : end + past], q, "valid")
        u[start:end], law = lfilter([1], p, error, zi=law)
        later = slice(past + start + delay, past + end + delay)
        y[later], plant = lfilter(b, a, u[start:end] + is_load, zi=plant)
    return y[past : past + count], u
