"""This module evaluates the limit of a sensitivity bound as a function of a loop's frequency.

Frequencies are in radians per sample, or per second in continuous time. A search needs the limit at
points, and a proof needs a lower bound on it over intervals.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from polyrobust.checks import Array
from polyrobust.specs.spec import SensitivityBound, WeightedBound
from polyrobust.specs.weights import DECADES_BEYOND_CORNERS, MAX_RECIPROCAL, Weight

_NEARLY_ZERO = 1e-12  # stands for zero frequency, at which a weight may be infinite
_LEAST_FREQUENCY = 1e-100  # a ratio that is 0 / 0 at zero frequency takes its limit here


@dataclass(frozen=True, eq=False)
class Limit:
    """The limit is piecewise linear through (`knots`, `values`), and holds from `low` to `high`."""

    knots: Array
    values: Array
    low: float
    high: float

    @property
    def integrators(self) -> int:
        """Return how many zeros at zero frequency the sensitivity needs to meet the limit."""
        return 0

    def at(self, omega: Array) -> Array:
        """Evaluate the limit at an array of frequencies of any shape."""
        return np.interp(omega, self.knots, self.values)

    def least(self, low: Array, high: Array, reduced: bool = False) -> Array:
        """Bound the limit from below on each interval from `low` to `high`, both of shape (n,).

        If `reduced`, the limit is first divided by ``|s|`` or ``|z - 1|`` for each of the
        `integrators`.
        """
        # A piecewise linear function is least at an end of the interval, or at a knot inside it.
        is_inside = (self.knots > low[:, None]) & (self.knots < high[:, None])
        least_at_knots = np.where(is_inside, self.values, np.inf).min(axis=1)
        least_at_ends = self.at(np.array([low, high])).min(axis=0)
        return np.minimum(least_at_ends, least_at_knots)

    def clipped(self, omega: Array) -> Array:
        """Return the nearest frequencies at which the bound can be tested."""
        return np.clip(omega, self.low, self.high)

    def grid(self, omega: Array) -> Array:
        """Merge some frequencies with the knots into one rising grid inside the band."""
        return np.unique(self.clipped(np.concatenate([omega, self.knots])))


@dataclass(frozen=True, eq=False)
class WeightLimit(Limit):
    """The limit is ``level / |weight|``, which the knots only approximate.

    A frequency of the loop is one of the weight times `period`. `discrete` tells whether the loop
    is discrete, which the weight need not be.
    """

    weight: Weight
    level: float
    period: float
    discrete: bool

    @property
    def integrators(self) -> int:
        """Return the number of the weight's poles at zero frequency."""
        return max(self.weight.integrators, 0)

    def at(self, omega: Array) -> Array:
        """Evaluate the limit from the weight itself, at frequencies of any shape."""
        reciprocal = self.weight.reciprocal(np.ravel(omega) / self.period)
        return self.level * reciprocal.reshape(np.shape(omega))

    @np.errstate(all="ignore")
    def least(self, low: Array, high: Array, reduced: bool = False) -> Array:
        """Bound the limit from below on each interval, as in `Limit.least`."""
        weight_low = low / self.period
        weight_high = high / self.period
        if not (reduced and self.integrators):
            lower_bound = self.level * self.weight.least(weight_low, weight_high)
            return np.minimum(lower_bound, MAX_RECIPROCAL)

        # Let d be the distance |s| or |z - 1|, m the integrators, and 1 / |W| = R d_weight^m. Then
        #     limit / d_loop^m >= level * min R * min (d_weight / d_loop)^m.
        # The ratio of the distances is monotonic down to zero frequency, so it is least at an end.
        ends = np.maximum([low, high], _LEAST_FREQUENCY)
        loop_distance = 2 * np.sin(ends / 2) if self.discrete else ends
        distance_ratio = self.weight.distance(ends / self.period) / loop_distance
        least_power = (distance_ratio**self.integrators).min(axis=0)
        least_reduced = self.weight.least_reduced_reciprocal(weight_low, weight_high)
        return np.minimum(self.level * least_reduced * least_power, MAX_RECIPROCAL)

    def clipped(self, omega: Array) -> Array:
        """Clip frequencies to the band, and keep them off a pole of the weight at zero."""
        if not self.integrators:
            lowest = 0.0
        elif self.discrete:
            lowest = _NEARLY_ZERO
        else:
            slowest_corner = self.knots[0] * 10.0**DECADES_BEYOND_CORNERS
            lowest = _NEARLY_ZERO * slowest_corner
        return np.clip(omega, lowest, self.high)


@lru_cache(maxsize=64, typed=True)
def limit_of(bound: SensitivityBound, dt: float) -> Limit:
    """Return a bound's limit for a loop with the period `dt`, which is 0 in continuous time."""
    if bound.per_sample and not dt:
        raise ValueError("the bound's weight or band is discrete, but the system is continuous")
    highest = math.pi if dt else math.inf
    values = np.array(bound.limit)
    if bound.band is None:
        return Limit(np.array([0, math.pi if dt else 0.0]), values, 0, highest)

    period = 1.0 if bound.per_sample else float(dt or 1)
    knots = np.multiply(bound.band, period)
    if isinstance(bound, WeightedBound):
        # A discrete weight ends at its own Nyquist frequency.
        high = min(knots[-1], highest) if bound.weight.dt else highest
        return WeightLimit(knots, values, 0, high, bound.weight, bound.level, period, bool(dt))
    if knots[0] >= highest:
        raise ValueError(f"band starts above the Nyquist frequency of {math.pi / dt:g} rad/s")
    return Limit(knots, values, knots[0], min(knots[-1], highest))
