"""The margins of some loops, read where their gain crosses 1 and their phase 180 degrees.

Each crossing is bracketed on a grid, and then refined.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array

Response = Callable[[Array], Array]  # frequencies of shape (loops, k), and the loop gain at each

_REFINEMENTS = 8


class Crossings(NamedTuple):
    """For each loop, the least of each margin. The phase is in radians."""

    gain_up: Array  # the factor by which the gain may rise
    gain_down: Array  # and that by which it may be divided
    phase: Array
    delay: Array


def _least(values: Array) -> Array:
    return np.fmin.reduce(values, axis=1, initial=np.inf)


@np.errstate(all="ignore")  # an integrator's gain is infinite at zero frequency
def crossing_margins(response: Response, omega: Array, signed: bool = False) -> Crossings:
    """`omega` has a row for each loop, which must be fine enough to separate the crossings.

    The delay is the least that brings a crossing to -1: by adding it, or if `signed`, either way.
    """
    gain = response(omega)
    unit, lag = _unit_crossings(response, omega, gain)
    size = critical_gains(response, omega, gain)
    return Crossings(
        gain_up=_least(np.where(size < 1, 1 / size, np.nan)),
        gain_down=_least(np.where(size > 1, size, np.nan)),
        phase=_least(np.abs(lag)),
        delay=_least((np.abs(lag) if signed else lag % (2 * np.pi)) / unit),
    )


def critical_gains(response: Response, omega: Array, gain: Array) -> Array:
    """The size of the loop gain wherever it is real and negative. Rows are padded with NaN."""
    return _negative_crossings(response, omega, gain)[1]


def _unit_crossings(response: Response, omega: Array, gain: Array) -> tuple[Array, Array]:
    """Where the loop gain's size is 1, and the lag that would bring it to -1 there."""
    unit = zero_crossings(lambda w: np.log(np.abs(response(w))), omega, np.log(np.abs(gain)))
    return unit, np.angle(-response(unit))


@np.errstate(all="ignore")
def _negative_crossings(response: Response, omega: Array, gain: Array) -> tuple[Array, Array]:
    """Where the loop gain may be real, and its size there if it is negative."""
    real = zero_crossings(lambda w: np.sin(np.angle(response(w))), omega, np.sin(np.angle(gain)))
    values = np.hstack([response(real), gain[:, [0, -1]]])
    size = np.where(np.abs(values.imag) < -1e-4 * values.real, -values.real, np.nan)
    size = np.where((size > 1e-10) & (size < 1e10), size, np.nan)  # else a pole or a zero is there
    return np.hstack([real, omega[:, [0, -1]]]), size


def weakest_crossings(response: Response, omega: Array) -> tuple[float, float]:
    """Among all the loops, the frequencies of the least phase margin and gain margin."""
    gain = response(omega)
    unit, lag = _unit_crossings(response, omega, gain)
    real, size = _negative_crossings(response, omega, gain)
    pairs = (unit, np.abs(lag)), (real, np.abs(np.log(size)))
    first, second = (np.nan if np.isnan(x).all() else w.flat[np.nanargmin(x)] for w, x in pairs)
    return float(first), float(second)


def zero_crossings(function: Callable[[Array], Array], omega: Array, values: Array) -> Array:
    """Every change of sign in each row, by the Illinois rule. Rows are padded with NaN."""
    values = np.clip(values, -50, 50)
    changes = np.sign(values[:, :-1]) * np.sign(values[:, 1:]) <= 0
    index = np.argsort(~changes, axis=1, kind="stable")[:, : max(changes.sum(axis=1).max(), 1)]
    tables = omega, omega[:, 1:], values, values[:, 1:], changes
    old, new, at_old, at_new, real = (np.take_along_axis(table, index, axis=1) for table in tables)
    for _ in range(_REFINEMENTS):
        trial = new + np.clip(np.nan_to_num(at_new / (at_new - at_old)), 0, 1) * (old - new)
        at_trial = np.clip(function(trial), -50, 50)
        crossed = np.sign(at_trial) != np.sign(at_new)
        old, at_old = np.where(crossed, new, old), np.where(crossed, at_new, at_old / 2)
        new, at_new = trial, at_trial
    return np.where(real, new, np.nan)
