"""Taylor models intersected with plain intervals.

On a wide sub-box a Taylor model's remainder can be far larger than the function's whole range, as
for ``exp(-x^2)`` away from its bump. A plain interval is then the better enclosure. So a formula is
evaluated in both arithmetics, and after each operation either one narrows the other. Both hold the
true value, and so does their intersection.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import Array
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.polynomials.exact import EPS

_OUTWARD = 16 * EPS  # covers one operation, or one call of NumPy's elementary functions
_UNDERFLOW = 1e-290  # under this size, a rounding error is no longer relative


@dataclass(frozen=True, eq=False)
class Clipped:
    """A Taylor model of one number on each sub-box, and an interval that holds that number too.

    Each operation lists candidates for the extremes of its result: the ends of the operands'
    intervals, and any turning point between them.

    Attributes
    ----------
    model : TaylorModel, shape (sub-boxes,)
    low, high : ndarray, shape (sub-boxes,)
    """

    model: TaylorModel
    low: Array
    high: Array

    @classmethod
    def of(cls, model: TaylorModel) -> Clipped:
        """Pair a model with the interval that it spans."""
        low, high = _rounded_outward(model.centre - model.radius, model.centre + model.radius)
        return cls(model, low, high)

    def __add__(self, other: Clipped) -> Clipped:
        extremes = [self.low + other.low, self.high + other.high]
        return _intersected(self.model + other.model, extremes)

    def __sub__(self, other: Clipped) -> Clipped:
        extremes = [self.low - other.high, self.high - other.low]
        return _intersected(self.model - other.model, extremes)

    def __mul__(self, other: Clipped) -> Clipped:
        if other is self:  # a square is never negative
            return self**2
        extremes = [x * y for x in (self.low, self.high) for y in (other.low, other.high)]
        return _intersected(self.model * other.model, extremes, may_underflow=True)

    def __truediv__(self, other: Clipped) -> Clipped:
        return self * other**-1

    def __pow__(self, exponent: float) -> Clipped:
        """Raise to a power, which is monotonic on either side of zero."""
        nearest_zero = np.clip(0, self.low, self.high)
        extremes = [x**exponent for x in (self.low, self.high, nearest_zero)]
        return _intersected(self.model**exponent, extremes, may_underflow=True)

    def exp(self) -> Clipped:
        """Enclose the exponential, which rises."""
        return _intersected(self.model.exp(), np.exp([self.low, self.high]), may_underflow=True)

    def log(self) -> Clipped:
        """Enclose the logarithm, which rises."""
        return _intersected(self.model.log(), np.log([self.low, self.high]))

    def arctan(self) -> Clipped:
        """Enclose the arc tangent, which rises."""
        return _intersected(self.model.arctan(), np.arctan([self.low, self.high]))

    def sin(self) -> Clipped:
        """Enclose the sine, which lies in [-1, 1]."""
        return _intersected(self.model.sin(), self._unit_range)

    def cos(self) -> Clipped:
        """Enclose the cosine, which lies in [-1, 1]."""
        return _intersected(self.model.cos(), self._unit_range)

    @property
    def _unit_range(self) -> Array:
        """The ends -1 and 1, or NaN where the argument may be undefined."""
        return np.where(np.isfinite(self.high - self.low), [[-1], [1]], np.nan)


def _rounded_outward(low: Array, high: Array) -> tuple[Array, Array]:
    """Widen an interval by more than the rounding of the operation that gave its ends."""
    return low - _OUTWARD * np.abs(low), high + _OUTWARD * np.abs(high)


def _intersected(model: TaylorModel, extremes: ArrayLike, may_underflow: bool = False) -> Clipped:
    """Intersect a model with the interval from the least to the greatest of `extremes`.

    An extreme that is not finite means that the function may be undefined, and voids the interval.
    """
    values = np.where(np.isfinite(extremes), extremes, np.nan)
    low, high = _rounded_outward(values.min(axis=0), values.max(axis=0))
    underflow = _UNDERFLOW if may_underflow else 0.0

    # |f - (low + high) / 2| <= radius, with the rounding of that midpoint.
    size = np.maximum(-low, high)
    radius = (high - low) / 2 + EPS * size + underflow
    interval_is_better = np.isfinite(radius) & ~(model.remainder <= radius)
    if may_underflow:  # the model's own bounds on rounding are relative, and fail there
        interval_is_better |= size < _UNDERFLOW
    if interval_is_better.any():
        model = model.replaced(interval_is_better, (low + high) / 2, radius)

    spanned = Clipped.of(model)
    low = np.fmax(low - underflow, spanned.low)
    high = np.fmin(high + underflow, spanned.high)
    return Clipped(model, low, high)
