"""This module reads classical stability margins off the frequency responses of single loops.

With the loop gain L, a gain crossover is a zero of ``log |L|``, and a phase crossover is a zero of
``sin(arg L)`` at which L is negative. Each zero is bracketed on a grid of frequencies, and refined
by the Illinois variant of regula falsi.

All loops are treated at once, so arrays have the shape (loops, k). Loops differ in their number of
crossings, and the shorter rows are padded with NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array

Response = Callable[[Array], Array]  # maps frequencies of shape (loops, k) to the loop gain at each

_ILLINOIS_STEPS = 8  # each bracket is refined so many times
_MAX_VALUE = 50  # a function's magnitude is clipped to this, so that secants stay finite
_REAL_TOLERANCE = 1e-4  # a loop gain counts as real where |Im L / Re L| is under this
_LEAST_GAIN = 1e-10  # a phase crossover with a smaller gain is a zero of L
_LARGEST_GAIN = 1e10  # a phase crossover with a larger gain is a pole of L


class Crossings(NamedTuple):
    """Each field holds one margin of each loop, the least over its crossings, of shape (loops,)."""

    gain_up: Array  # the factor by which the gain may be multiplied
    gain_down: Array  # the factor by which it may be divided
    phase: Array  # in radians
    delay: Array  # in the unit of 1 / omega


@np.errstate(all="ignore")  # an integrator's gain is infinite at zero frequency
def crossing_margins(response: Response, omega: Array, signed: bool = False) -> Crossings:
    """Compute each loop's margins. A margin that has no crossing is infinite.

    `omega` has a row for each loop, which must be fine enough to separate the crossings. The delay
    margin is the least added delay that brings a gain crossover to -1. If `signed`, delay may also
    be taken away.
    """
    loop_gain = response(omega)
    crossovers, phase_lags = _gain_crossovers(response, omega, loop_gain)
    magnitudes = critical_gains(response, omega, loop_gain)
    delay_lags = np.abs(phase_lags) if signed else phase_lags % (2 * np.pi)
    return Crossings(
        gain_up=_row_minima(np.where(magnitudes < 1, 1 / magnitudes, np.nan)),
        gain_down=_row_minima(np.where(magnitudes > 1, magnitudes, np.nan)),
        phase=_row_minima(np.abs(phase_lags)),
        delay=_row_minima(delay_lags / crossovers),
    )


def critical_gains(response: Response, omega: Array, loop_gain: Array) -> Array:
    """Return ``|L|`` at each phase crossover, where `loop_gain` is ``response(omega)``."""
    _, magnitudes = _phase_crossovers(response, omega, loop_gain)
    return magnitudes


def weakest_crossings(response: Response, omega: Array) -> tuple[float, float]:
    """Return the frequencies of the least phase margin and the least gain margin of all loops."""
    loop_gain = response(omega)
    gain_crossovers, phase_lags = _gain_crossovers(response, omega, loop_gain)
    phase_crossovers, magnitudes = _phase_crossovers(response, omega, loop_gain)
    return (
        _frequency_of_least(np.abs(phase_lags), gain_crossovers),
        _frequency_of_least(np.abs(np.log(magnitudes)), phase_crossovers),
    )


def _row_minima(values: Array) -> Array:
    """Return the least number in each row, or infinity for a row that holds only NaN."""
    return np.fmin.reduce(values, axis=1, initial=np.inf)


def _frequency_of_least(margins: Array, frequencies: Array) -> float:
    """Return the frequency at which the least of all `margins` is read, or NaN if there is none."""
    if np.isnan(margins).all():
        return np.nan
    return float(frequencies.flat[np.nanargmin(margins)])


def _gain_crossovers(response: Response, omega: Array, loop_gain: Array) -> tuple[Array, Array]:
    """Return the frequencies where ``|L| = 1``, and the phase lag that takes L to -1 at each."""
    crossovers = zero_crossings(
        lambda w: np.log(np.abs(response(w))), omega, np.log(np.abs(loop_gain))
    )
    return crossovers, np.angle(-response(crossovers))


@np.errstate(all="ignore")
def _phase_crossovers(response: Response, omega: Array, loop_gain: Array) -> tuple[Array, Array]:
    """Return the frequencies where L may be real, and ``|L|`` there, or NaN unless it is negative.

    Both ends of the grid are included, since L can be real there without crossing the axis.
    """
    crossings = zero_crossings(
        lambda w: np.sin(np.angle(response(w))), omega, np.sin(np.angle(loop_gain))
    )
    frequencies = np.hstack([crossings, omega[:, [0, -1]]])
    L = np.hstack([response(crossings), loop_gain[:, [0, -1]]])
    is_negative_real = np.abs(L.imag) < -_REAL_TOLERANCE * L.real
    magnitudes = np.where(is_negative_real, -L.real, np.nan)
    is_regular = (magnitudes > _LEAST_GAIN) & (magnitudes < _LARGEST_GAIN)
    return frequencies, np.where(is_regular, magnitudes, np.nan)


def zero_crossings(function: Callable[[Array], Array], omega: Array, values: Array) -> Array:
    """Locate every change of sign in each row of `values`, which is ``function(omega)``."""
    values = np.clip(values, -_MAX_VALUE, _MAX_VALUE)
    changes_sign = np.sign(values[:, :-1]) * np.sign(values[:, 1:]) <= 0

    # Gather each row's brackets [a, b] in its first columns. Any others there are padding.
    width = max(changes_sign.sum(axis=1).max(), 1)
    left = np.argsort(~changes_sign, axis=1, kind="stable")[:, :width]
    is_bracket = np.take_along_axis(changes_sign, left, axis=1)
    a = np.take_along_axis(omega, left, axis=1)
    b = np.take_along_axis(omega[:, 1:], left, axis=1)
    f_a = np.take_along_axis(values, left, axis=1)
    f_b = np.take_along_axis(values[:, 1:], left, axis=1)

    for _ in range(_ILLINOIS_STEPS):
        # c is the secant's zero, and replaces b. If the end a stays, its value is halved.
        c = b + np.clip(np.nan_to_num(f_b / (f_b - f_a)), 0, 1) * (a - b)
        f_c = np.clip(function(c), -_MAX_VALUE, _MAX_VALUE)
        has_crossed = np.sign(f_c) != np.sign(f_b)
        a = np.where(has_crossed, b, a)
        f_a = np.where(has_crossed, f_b, f_a / 2)
        b = c
        f_b = f_c
    return np.where(is_bracket, b, np.nan)
