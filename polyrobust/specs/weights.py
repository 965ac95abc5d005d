"""A frequency weight, as the function that it is."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.formulas import parser
from polyrobust.formulas.formula import Formulas, Tape
from polyrobust.formulas.parser import Expression
from polyrobust.formulas.rational import as_fraction
from polyrobust.plants import interop
from polyrobust.plants.discretisation import to_polynomials
from polyrobust.plants.interop import LinearSystem
from polyrobust.polynomials.exact import EPS, Exact
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.integrators import count_integrators, without_integrators

WeightLike = LinearSystem | Expression | float

_GAP = 8e-4  # the most, as a share, by which a line may stray from the curve before it is lowered
_REACH = 1e5  # the lines run this far beyond the weight's corner frequencies
_CHECKS = np.linspace(0, 1, 17)  # along each line
_WIDTHS = np.array([-10, -3, -1, 0, 1, 3, 10])  # knots about a root, in units of its damping
_HALVINGS = 30
_LIMITS = (1e-12, 1e12)  # of the lines, at a pole or a zero of the weight
_TERMS = 6  # of a Taylor series


@dataclass(frozen=True)
class Weight:
    """Descending coefficients, and the period: 0 in continuous time.

    Frequencies are in rad/s, or in rad/sample where the period is True.
    """

    num: tuple[float, ...]
    den: tuple[float, ...]
    dt: float

    @classmethod
    def of(cls, weight: WeightLike) -> Weight:
        return cls.checked(*_fraction(weight))

    @classmethod
    def checked(cls, num: ArrayLike, den: ArrayLike, dt: float) -> Weight:
        top, bottom = (checks.coefficients(c, "the weight") for c in (num, den))
        if not top.any() or not bottom.any():
            raise ValueError("the weight is zero, so it bounds nothing")
        period = checks.period(dt or 0, continuous=True)
        return cls(tuple(top.tolist()), tuple(bottom.tolist()), period)

    @cached_property
    def _factored(self) -> tuple[int, Polynomials]:
        """How many more poles than zeros lie at zero frequency, and den and num without them."""
        counts, rests = [], []
        for c in map(np.array, (self.den, self.num)):
            count = count_integrators(c) if self.dt else len(c) - len(np.trim_zeros(c, "b"))
            rest = (
                without_integrators(Exact.of(c), count)
                if self.dt
                else Exact.of(c[: len(c) - count])
            )
            counts.append(count)
            rests.append(rest[::-1])
        return counts[0] - counts[1], Polynomials.of(Exact.stack(rests)[:, ::-1])

    @property
    def integrators(self) -> int:
        return self._factored[0]

    def _point(self, omega: Array) -> Array:
        return np.exp(1j * omega * self.dt) if self.dt else 1j * omega

    def distance(self, omega: Array) -> Array:
        """``|s|``, or ``|z - 1|``."""
        return 2 * np.sin(omega * self.dt / 2) if self.dt else omega

    @np.errstate(all="ignore")
    def reciprocal(self, omega: Array) -> Array:
        """``1 / |weight|``."""
        den, num = self._factored[1](self._point(omega)).T
        return np.minimum(np.abs(den / num) * self.distance(omega) ** self.integrators, 1e150)

    @np.errstate(all="ignore")
    def least(self, low: Array, high: Array) -> Array:
        """A bound under `reciprocal` between each two frequencies. Far up, it is taken in 1 / s."""

        def bound(weight: Weight, low: Array, high: Array) -> Array:
            powers = weight.distance(np.array([low, high])) ** weight.integrators
            return weight.least_reciprocal(low, high) * powers.min(axis=0)

        if self.dt:
            return bound(self, low, high)
        return np.fmax(bound(self, low, high), bound(self._mirrored, 1 / high, 1 / low))

    @cached_property
    def _mirrored(self) -> Weight:
        """``weight(1 / s)``."""
        length = max(len(self.num), len(self.den))
        num, den = ((*c[::-1], *[0.0] * (length - len(c))) for c in (self.num, self.den))
        return Weight(num, den, 0)

    @np.errstate(all="ignore")
    def least_reciprocal(self, low: Array, high: Array) -> Array:
        """A bound under it between each two frequencies, with the `integrators` left out."""
        reach = (high - low) / 2 * (self.dt or 1) + 4 * EPS * high * (self.dt or 1)
        terms, rest, reach = self._factored[1].expanded(
            self._point((low + high) / 2), reach, _TERMS
        )
        powers = np.vander(reach, _TERMS, increasing=True)[:, 1:]

        def spread(series: Array, rest: Array) -> Array:
            return (np.abs(series[:, 1:]) * powers).sum(axis=1) + rest

        den, num = terms[..., 0], terms[..., 1]
        den_spread, num_spread = spread(den, rest[:, 0]), spread(num, rest[:, 1])
        apart = (np.abs(den[:, 0]) - den_spread) / (np.abs(num[:, 0]) + num_spread)
        # Where both change alike, it is tighter to bound how far their ratio moves.
        ratio = den[:, :1] / num[:, :1]
        size = np.abs(ratio[:, 0])
        moved = spread(den - ratio * num, rest[:, 0] + size * rest[:, 1])
        together = size - moved / np.maximum(np.abs(num[:, 0]) - num_spread, 0)
        return np.maximum(np.fmax(apart, together) * (1 - 1e-12), 0)

    @np.errstate(all="ignore")
    def lines(self) -> tuple[Array, Array]:
        """Rising frequencies and values, whose straight lines run just under `reciprocal`."""

        def limit(omega: Array) -> Array:
            return np.clip(self.reciprocal(omega.ravel()), *_LIMITS).reshape(omega.shape)

        roots = np.concatenate([np.roots(self.num), np.roots(self.den)]) + 0j
        s = np.log(roots[roots != 0]) / self.dt if self.dt else roots
        corners = np.append(np.abs(s[np.abs(s) > 1e-12]), 1.0)
        low = corners.min() / _REACH
        high = math.pi / self.dt if self.dt else corners.max() * _REACH
        around = s.imag[s.imag > 0, None] + s.real[s.imag > 0, None] * _WIDTHS
        band = np.union1d(np.geomspace(low, high, 30), np.clip(around, low, high))
        band = band if self.integrators else np.append(0, band)
        for _ in range(_HALVINGS):
            between = band[:-1, None] + np.diff(band)[:, None] * _CHECKS
            ratio = np.interp(between, band, limit(band)) / limit(between)
            coarse = np.ptp(ratio, axis=1) > _GAP
            if not coarse.any():
                break
            band = np.union1d(band, between[coarse, len(_CHECKS) // 2])
        else:
            raise ValueError(
                "the weight has a pole or a zero on the frequency axis: damp it a little"
            )
        # The checks can miss the top of a line's bulge, but not by a tenth of the gap.
        above = np.pad(ratio.max(axis=1) + _GAP / 10, 1, mode="edge")
        return band, limit(band) / np.maximum(above[:-1], above[1:])


def _fraction(weight: Any) -> tuple[Array, Array, float]:
    """Descending coefficients, and the period: 0 in continuous time."""
    if interop.is_system(weight):
        if hasattr(weight, "num_array") and weight.issiso():  # it may be improper
            return weight.num_array[0, 0], weight.den_array[0, 0], weight.dt or 0
        data, dt = interop.read_siso(weight, "weight")
        return *to_polynomials(data), dt or 0
    if not parser.is_expression(weight) and not isinstance(weight, int | float):
        raise TypeError(f"weight must be a system or a formula in s, not {weight!r:.60}")
    tape = Tape()
    formula = parser.read(weight, tape, ["s", "z"])
    variables = Formulas.of(tape, [formula]).parameters
    if len(variables) > 1:
        raise ValueError("the weight has both s and z: it must be continuous or discrete")
    fraction = as_fraction(formula, "z" if "z" in variables else "s", proper=False)[:2]
    top, bottom = Formulas.of(tape, list(fraction))({})
    return top, bottom, "z" in variables
