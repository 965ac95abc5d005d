"""A sensitivity bound's limit, as a function of a loop's frequency.

Frequencies are in radians per sample, or per second in continuous time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from polyrobust.checks import Array
from polyrobust.specs.spec import SensitivityBound, WeightedBound
from polyrobust.specs.weights import Weight

_NEARLY_ZERO = 1e-12  # stands for zero frequency, at which a weight may be infinite


@dataclass(frozen=True, eq=False)
class Limit:
    """Straight lines through some knots, on the band from `low` to `high`."""

    knots: Array
    values: Array
    low: float
    high: float

    @property
    def integrators(self) -> int:
        """How many roots at zero frequency the sensitivity needs to meet the limit."""
        return 0

    def at(self, omega: Array) -> Array:
        return np.interp(omega, self.knots, self.values)

    def least(self, low: Array, high: Array, reduced: bool = False) -> Array:
        """A bound under the limit between each two frequencies.

        If `reduced`, it is divided by ``|s|`` or ``|z - 1|`` for each of the `integrators`.
        """
        between = (self.knots > low[:, None]) & (self.knots < high[:, None])
        inner = np.where(between, self.values, np.inf).min(axis=1)
        return np.minimum(self.at(np.array([low, high])).min(axis=0), inner)

    def clipped(self, omega: Array) -> Array:
        """The nearest frequencies at which the bound can be tested."""
        return np.clip(omega, self.low, self.high)

    def grid(self, omega: Array) -> Array:
        """Those of these frequencies that lie in the band, and the knots."""
        return np.unique(self.clipped(np.concatenate([omega, self.knots])))


@dataclass(frozen=True, eq=False)
class WeightLimit(Limit):
    """``level / |weight|``. The loop's frequencies are the weight's own times `period`."""

    weight: Weight
    level: float
    period: float
    discrete: bool

    @property
    def integrators(self) -> int:
        return max(self.weight.integrators, 0)

    def at(self, omega: Array) -> Array:
        values = self.weight.reciprocal(np.ravel(omega) / self.period)
        return self.level * values.reshape(np.shape(omega))

    @np.errstate(all="ignore")
    def least(self, low: Array, high: Array, reduced: bool = False) -> Array:
        if not (reduced and self.integrators):
            return np.minimum(
                self.level * self.weight.least(low / self.period, high / self.period), 1e150
            )
        ends = np.maximum(
            [low, high], 1e-100
        )  # the ratio of the distances is monotonic, through zero
        ratio = self.weight.distance(ends / self.period) / (
            2 * np.sin(ends / 2) if self.discrete else ends
        )
        rest = self.weight.least_reciprocal(low / self.period, high / self.period)
        return np.minimum(self.level * rest * (ratio**self.integrators).min(axis=0), 1e150)

    def clipped(self, omega: Array) -> Array:
        floor = _NEARLY_ZERO * (1 if self.discrete else self.knots[0] * 1e5)
        return np.clip(omega, floor * bool(self.integrators), self.high)


@lru_cache(maxsize=64, typed=True)
def limit_of(bound: SensitivityBound, dt: float) -> Limit:
    """The limit for a loop of this period, which is 0 in continuous time."""
    if bound.per_sample and not dt:
        raise ValueError("the bound's weight or band is discrete, but the system is continuous")
    top, period = math.pi if dt else math.inf, 1.0 if bound.per_sample else float(dt or 1)
    if bound.band is None:
        return Limit(np.array([0, math.pi * bool(dt)]), np.array(bound.limit), 0, top)
    knots, values = np.multiply(bound.band, period), np.array(bound.limit)
    if isinstance(bound, WeightedBound):
        high = min(knots[-1], top) if bound.weight.dt else top
        return WeightLimit(knots, values, 0, high, bound.weight, bound.level, period, bool(dt))
    if knots[0] >= top:
        raise ValueError(f"band starts above the Nyquist frequency of {math.pi / dt:g} rad/s")
    return Limit(knots, values, knots[0], min(knots[-1], top))
