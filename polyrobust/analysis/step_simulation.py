"""Step responses of a polynomial loop, where its plain difference equation would be wrong or slow.

Fast sampling crowds the poles around z = 1. The coefficients of ``c = a p + b q`` then nearly
cancel there, and rounding them moves those poles far. The remedy throughout is to give each slow
pole a first-order filter of its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.recurrence import filtered, recurrence, solve_recurrence

# A step in the reference w, in a load that is added to u, or in the d of ``a y = b u + d``.
Excitation = Literal["reference", "load", "disturbance"]

_SLOW = 0.05  # the distance from z = 1 within which a pole counts as slow
_CROWDED = 1e-5  # slow poles are crowded if the product of those distances is under this
_WELL_CONDITIONED = 1e-7  # the least |c(1)| / |c|_1, at which floats are right to about 1e-9


def through_poles(c: Array, poles: Array, signal: Array) -> Array:
    """Filter a signal by ``1 / c``, whose roots are `poles`.

    Where the coefficients would lose those next to z = 1, they go one at a time.
    """
    for pole in crowded_poles(poles):
        factor = np.array([1, -pole])
        signal = solve_recurrence(factor, signal)
        c = solve_recurrence(factor, c)[:-1]
    return solve_recurrence(c, signal).real


def crowded_poles(poles: Array) -> Array:
    """Select the poles next to z = 1, if they lie so close that coefficients in z lose them."""
    slow = poles[np.abs(poles - 1) < _SLOW]
    return slow if np.abs(slow - 1).prod() < _CROWDED else slow[:0]


def ratio_step(numerator: Exact, c: Array, poles: Array, count: int) -> Array:
    """Return the step response of ``numerator / c``, in powers of z^-1. The roots of c are `poles`.

    With crowded poles l_1 ... l_k, write ``c = F (z - l_1) ... (z - l_k)`` and put the numerator
    in Newton's form, ``r_1 + (z - l_1) (r_2 + ... (z - l_k) Q)``. Then each slow pole is a filter
    of its own, which is driven by the small number r_i and not by large terms that cancel.
    """
    slow = crowded_poles(poles)
    if not len(slow):
        partial_sums = Exact(np.cumsum(numerator.numerators), numerator.denominator).rounded()
        return solve_recurrence(c, np.pad(partial_sums, (0, count), "edge")[:count])
    numerator = numerator.padded(len(c))
    quotient = numerator.rounded()
    in_delta = numerator.about_one().rounded()
    step = np.ones(count)
    slow_part = np.zeros(count)
    for pole in slow:
        # Synthetic division by z - pole. Only in powers of z - 1 is the remainder accurate.
        factor = np.array([1, -pole])
        divided = solve_recurrence(np.array([1, 1 - pole]), in_delta)
        in_delta = divided[:-1]
        remainder = divided[-1]
        quotient = solve_recurrence(factor, quotient)[:-1]
        c = solve_recurrence(factor, c)[:-1]
        slow_part = np.append(0, solve_recurrence(factor, slow_part + remainder * step)[:-1])
    delayed_slow_part = np.pad(slow_part, (len(quotient) - 1, 0))[:count]
    return solve_recurrence(c, np.convolve(quotient, step)[:count] + delayed_slow_part).real


def denominator_factors(c: Exact) -> list[Array]:
    """Factor a denominator into monic polynomials that can each be run in floats.

    The factors are of first order if roots crowd around z = 1, and otherwise there is just one.
    Those roots are the eigenvalues of a companion matrix in z - 1, so their product is accurate
    even where a repeated root is not.
    """
    c = c.trimmed()
    c = c.over(c[:1])
    floats = c.rounded()
    in_delta = c.about_one().rounded()
    if abs(np.trim_zeros(in_delta, "b")[-1]) > _WELL_CONDITIONED * np.abs(floats).sum():
        return [floats]
    return [np.array([1, -1 - offset]) for offset in np.roots(in_delta)]


def closed_form_step(
    b: Array, a: Array, qpt: Sequence[Array], source: Excitation, count: int
) -> tuple[Array, Array] | None:
    """Return y and u after a step, as filters by ``c = a p + b q``.

    Rounding moves c(z) by about ``eps |c|_1``, and under fast sampling c is smallest next to
    z = 1. The result is None if that error is not negligible beside c(1).
    """
    from numpy.polynomial.polynomial import polyadd

    q, p, t = qpt
    c = polyadd(np.convolve(a, p), np.convolve(b, q))
    if not abs(c.sum()) > _WELL_CONDITIONED * np.abs(c).sum():
        return None
    step = np.ones(count)
    one = np.ones(1)
    of_y, of_u = {
        "reference": ((b, t), (a, t)),
        "load": ((b, p), (-b, q)),
        "disturbance": ((one, p), (-one, q)),
    }[source]
    return filtered(np.convolve(*of_y), c, step), filtered(np.convolve(*of_u), c, step)


class _BlockFilter:
    """The filter ``1 / c``, run one block after another as a cascade of the factors of c."""

    def __init__(self, c: Exact, block: int) -> None:
        factors = denominator_factors(c)
        self._leading = c[:1].rounded().item()
        self._stages = [recurrence(factor, block) for factor in factors]
        # Each stage keeps its last outputs, followed by room for one block.
        self._buffers = [np.zeros(len(factor) - 1 + block, factor.dtype) for factor in factors]

    def __call__(self, signal: Array) -> Array:
        """Filter the next block."""
        signal = signal / self._leading
        for advance, buffer in zip(self._stages, self._buffers):
            lags = len(buffer) - len(signal)
            buffer[:lags] = buffer[len(signal) :]
            buffer[lags:] = signal
            advance(buffer, lags)
            signal = buffer[lags:]
        return signal.real


def blockwise_step(
    b: Array, a: Exact, delay: int, qpt: Sequence[Exact], source: Excitation, count: int
) -> tuple[Array, Array]:
    """Return y and u after a step, for the plant ``z^-delay b / a``.

    The loop is open for one dead time, so the controller and the plant take turns on blocks of
    that length. No closed-loop polynomial is formed.
    """
    exact_q, exact_p, exact_t = qpt
    q = exact_q.rounded()
    t = exact_t.rounded()
    controller = _BlockFilter(exact_p, delay)
    plant = _BlockFilter(a, delay)
    past = max(len(b), len(q))  # zeros that stand for the time before the step
    length = math.ceil(count / delay) * delay
    y, u, load, reference_term = np.zeros((4, past + length + delay))
    disturbance = np.ones(delay) if source == "disturbance" else np.zeros(delay)
    y[past : past + delay] = plant(disturbance)
    if source == "load":
        load[past:] = 1
    elif source == "reference":
        reference_term[past : past + length] = np.convolve(t, np.ones(length))[:length]
    for start in range(past, past + length, delay):
        end = start + delay
        feedback_term = np.convolve(y[start + 1 - len(q) : end], q, "valid")
        u[start:end] = controller(reference_term[start:end] - feedback_term)
        first = start + 1 - len(b)
        input_term = np.convolve(u[first:end] + load[first:end], b, "valid")
        y[end : end + delay] = plant(input_term + disturbance)
    return y[past : past + count], u[past : past + count]
