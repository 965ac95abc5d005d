"""A polynomial controller, stepped sample by sample in the form that the C export uses."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyrobust.algebra.exact import Exact
from polyrobust.algebra.integrators import static_gain
from polyrobust.algebra.polynomials import EPS, roots
from polyrobust.checks import Array

Limits = tuple[float, float] | Sequence[tuple[float, float]] | Array  # one pair, or one per input


def input_limits(limits: Limits | None, inputs: int = 1) -> tuple[Array, Array]:
    """Lower and upper limits, one per input, from one pair or a pair per input."""
    try:
        pairs = np.array((-math.inf, math.inf) if limits is None else limits, dtype=float)
    except (TypeError, ValueError):
        pairs = np.zeros(0)
    if pairs.shape not in ((2,), (inputs, 2)) or not np.all(pairs[..., 0] < pairs[..., 1]):
        raise ValueError(f"limits must be a pair (low, high) with low < high, not {limits!r:.60}")
    low, high = np.broadcast_to(pairs, (inputs, 2)).T
    return low, high


@dataclass(frozen=True)
class Increments:
    """A polynomial written as ``level z^-1 + (1 - z^-1) slopes``.

    An integrator is ``level == 0``, which stays true in any precision.
    """

    level: float
    slopes: Array

    @classmethod
    def of(cls, c: Array, level: float) -> Increments:
        tails = [-math.fsum(c[i + 1 :]) for i in range(1, len(c) - 1)]
        return cls(level, np.array([c[0], *tails]))

    def polynomial(self) -> Exact:
        c = Exact.of([0, self.level]) + Exact.of(self.slopes) * Exact.of([1, -1])
        return c[: max(len(np.trim_zeros(c.rounded(), "b")), 1)]


def incremental_form(p: Array, q: Array, t: Array) -> tuple[Increments, Increments, Increments]:
    """p, q and t in increments. Where t(1) is q(1) to rounding, the two are made one number."""
    feedback, feedforward = math.fsum(q), math.fsum(t)
    if abs(feedback - feedforward) <= EPS * np.abs(t).sum():
        feedforward = feedback
    return (
        Increments.of(p, static_gain(p)),
        Increments.of(q, feedback),
        Increments.of(t, feedforward),
    )


def tracking_gains(p: Array, q: Array) -> Array:
    """Back-calculation gains ``(observer - p)[1:]`` on past excesses over the input limits.

    While the input saturates the controller's poles are those of `observer`: its own, with any
    on or outside the unit circle drawn in. They go to the mean radius of the controller's
    zeros, which for a PI is the usual tracking time of one integral time.
    """
    poles, zeros = roots(p), np.abs(roots(np.trim_zeros(q, "b")))
    winding = np.abs(poles) > 1 - 1e-6
    if not winding.any():
        return np.zeros(1)
    pace = min(np.minimum(zeros, 1 / zeros).prod() ** (1 / len(zeros)), 0.999) if len(zeros) else 0
    size = np.abs(poles[winding])
    poles[winding] *= np.minimum(pace, 1 / size) / size
    return (np.poly(poles).real - p)[1:]


class Runner:
    """A running controller; see `Controller.start`. Signals are numbers, or arrays of runs."""

    def __init__(
        self, p: Array, q: Array, t: Array, limits: Iterable[Any], anti_windup: bool
    ) -> None:
        self._p, self._q, self._t = incremental_form(p, q, t)
        self._tracking = tracking_gains(p, q) if anti_windup else np.zeros(1)
        self._low, self._high = limits
        self._w: Any = 0.0
        self._y: Any = 0.0
        self._v: Any = 0.0
        self._dw: list[Any] = [0.0] * (len(self._t.slopes) - 1)
        self._dy: list[Any] = [0.0] * (len(self._q.slopes) - 1)
        self._dv: list[Any] = [0.0] * (len(self._p.slopes) - 1)
        self._excess: list[Any] = [0.0] * len(self._tracking)

    def demand(self, w: Any, y: Any) -> Any:
        """What `step` would return without limits. The controller does not advance."""
        return self._v + self._change(w, y)

    def step(self, w: Any, y: Any) -> Any:
        """Advance by one sample: the input for the reference `w` and the measurement `y`."""
        w, y = w + 0.0, y + 0.0  # copies: the caller may refill its arrays
        change = self._change(w, y)
        v = self._v + change
        u = np.minimum(np.maximum(v, self._low), self._high)
        self._dw = [w - self._w, *self._dw][:-1]
        self._dy = [y - self._y, *self._dy][:-1]
        self._dv = [change, *self._dv][:-1]
        self._excess = [u - v, *self._excess][:-1]
        self._w, self._y, self._v = w, y, v
        return u

    def _change(self, w: Any, y: Any) -> Any:
        return (
            (self._t.level * self._w - self._q.level * self._y - self._p.level * self._v)
            + _dot(self._t.slopes, [w - self._w, *self._dw])
            - _dot(self._q.slopes, [y - self._y, *self._dy])
            - _dot(self._p.slopes[1:], self._dv)
            + _dot(self._tracking, self._excess)
        )


def _dot(gains: Array, history: list[Any]) -> Any:
    return sum(gain * value for gain, value in zip(gains.tolist(), history))
