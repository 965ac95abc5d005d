"""Taylor models intersected with plain intervals.

On a wide cell a Taylor model's remainder can be far larger than the function's whole range, as for
``exp(-x^2)`` away from its bump. A plain interval is then the better enclosure. So a formula is
evaluated in both, and at each step either one narrows the other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import Array
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.polynomials.exact import EPS

_OUTWARD = 16 * EPS  # covers one operation, or one call of NumPy's elementary functions
_UNDERFLOW = 1e-290  # under this, rounding is no longer relative


@dataclass(frozen=True, eq=False)
class Clipped:
    """A Taylor model of one number on each cell, and an interval that holds that number too."""

    model: TaylorModel
    low: Array
    high: Array

    @classmethod
    def of(cls, model: TaylorModel) -> Clipped:
        return cls(model, *_outward(model.centre - model.radius, model.centre + model.radius))

    def __add__(self, other: Clipped) -> Clipped:
        return _met(self.model + other.model, [self.low + other.low, self.high + other.high])

    def __sub__(self, other: Clipped) -> Clipped:
        return _met(self.model - other.model, [self.low - other.high, self.high - other.low])

    def __mul__(self, other: Clipped) -> Clipped:
        if other is self:
            return self**2
        ends = [x * y for x in (self.low, self.high) for y in (other.low, other.high)]
        return _met(self.model * other.model, ends, may_underflow=True)

    def __truediv__(self, other: Clipped) -> Clipped:
        return self * other**-1

    def __pow__(self, exponent: float) -> Clipped:
        """A power is monotonic on either side of zero."""
        nearest_zero = np.clip(0, self.low, self.high)
        ends = [x**exponent for x in (self.low, self.high, nearest_zero)]
        return _met(self.model**exponent, ends, may_underflow=True)

    def exp(self) -> Clipped:
        return _met(self.model.exp(), np.exp([self.low, self.high]), may_underflow=True)

    def log(self) -> Clipped:
        return _met(self.model.log(), np.log([self.low, self.high]))

    def arctan(self) -> Clipped:
        return _met(self.model.arctan(), np.arctan([self.low, self.high]))

    def sin(self) -> Clipped:
        return _met(self.model.sin(), self._unit_range)

    def cos(self) -> Clipped:
        return _met(self.model.cos(), self._unit_range)

    @property
    def _unit_range(self) -> Array:
        return np.where(np.isfinite(self.high - self.low), [[-1], [1]], np.nan)


def _outward(low: Array, high: Array) -> tuple[Array, Array]:
    return low - _OUTWARD * np.abs(low), high + _OUTWARD * np.abs(high)


def _met(model: TaylorModel, ends: ArrayLike, may_underflow: bool = False) -> Clipped:
    """The function lies between the least and the most of `ends`, unless one is not finite."""
    values = np.where(np.isfinite(ends), ends, np.nan)
    low, high = _outward(values.min(axis=0), values.max(axis=0))
    size = np.maximum(-low, high)
    radius = (high - low) / 2 + EPS * size + _UNDERFLOW * may_underflow
    narrower = np.isfinite(radius) & ~(model.remainder <= radius)
    narrower |= may_underflow & (size < _UNDERFLOW)
    if narrower.any():
        model = model.replaced(narrower, (low + high) / 2, radius)
    spanned = Clipped.of(model)
    lost = _UNDERFLOW * may_underflow
    return Clipped(model, np.fmax(low - lost, spanned.low), np.fmin(high + lost, spanned.high))
