"""This module evaluates a rational frequency weight W, and bounds ``1 / |W|`` from below.

Let d be the distance to zero frequency, which is ``|s|``, or ``|z - 1|`` for a discrete weight. The
roots there are factored out exactly::

    1 / |W| = |D / N| d^m

D and N are the remaining denominator and numerator, and m is the number of integrators, which is
negative for zeros. ``|D / N|`` is called the reduced reciprocal.

A proof needs a lower bound over an interval of frequencies. It comes from the centred form: Taylor
series of D and N about the interval's midpoint, with a bound on the remainder and on rounding.
For display, `Weight.lines` finds a piecewise linear approximation by adaptive bisection.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.formulas import parser
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.parser import Expression
from polyrobust.formulas.rational import as_fraction
from polyrobust.formulas.tape import Tape
from polyrobust.plants import interop
from polyrobust.plants.discretisation import to_polynomials
from polyrobust.plants.interop import LinearSystem
from polyrobust.polynomials.exact import EPS, Exact
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.integrators import count_integrators, without_integrators

WeightLike = LinearSystem | Expression | float

MAX_RECIPROCAL = 1e150  # 1 / |W| is capped here, so that its square is finite
_TAYLOR_TERMS = 6  # the length of the series about an interval's midpoint
_ROUNDING_MARGIN = 1e-12  # a lower bound is reduced by this fraction, for its own rounding

# These set the piecewise linear approximation.
DECADES_BEYOND_CORNERS = 5  # it extends this far beyond the weight's corner frequencies
_LEAST_CORNER = 1e-12  # a root of a lower frequency counts as one at zero
_INITIAL_KNOTS = 30  # these are spaced logarithmically
_RESONANCE_OFFSETS = np.array([-10, -3, -1, 0, 1, 3, 10])  # more knots at Im s + offset * Re s
_TEST_POINTS = np.linspace(0, 1, 17)  # each segment is compared with the curve at these fractions
_LINE_TOLERANCE = 8e-4  # the most by which a segment's ratio to the curve may vary
_MAX_BISECTIONS = 30  # a segment that needs more lies at a root on the frequency axis
_LINE_RANGE = (1e-12, 1e12)  # the lines are clipped to this, at a pole or a zero of the weight


class _FactoredWeight(NamedTuple):
    """A weight is split into its number of integrators m, and the two rows D and N."""

    integrators: int
    den_and_num: Polynomials


@dataclass(frozen=True)
class Weight:
    """A weight is ``num / den``, descending in s if `dt` is 0, and otherwise in z.

    Frequencies are in rad/s, or in rad/sample where `dt` is True.
    """

    num: tuple[float, ...]
    den: tuple[float, ...]
    dt: float

    @classmethod
    def of(cls, weight: WeightLike) -> Weight:
        """Read a weight from a system, a formula in s or z, or a number."""
        return cls.checked(*_read_fraction(weight))

    @classmethod
    def checked(cls, num: ArrayLike, den: ArrayLike, dt: float) -> Weight:
        """Build a weight from descending coefficients, which must be finite and not all zero."""
        numerator = checks.coefficients(num, "the weight")
        denominator = checks.coefficients(den, "the weight")
        if not numerator.any() or not denominator.any():
            raise ValueError("the weight is zero, so it bounds nothing")
        period = checks.period(dt or 0, continuous=True)
        return cls(tuple(numerator.tolist()), tuple(denominator.tolist()), period)

    @cached_property
    def _factored(self) -> _FactoredWeight:
        """Factor out the poles and the zeros at zero frequency."""
        pole_count, den = self._without_zero_frequency_roots(np.array(self.den))
        zero_count, num = self._without_zero_frequency_roots(np.array(self.num))
        # Stacking pads at the end, so reverse the rows to pad their highest powers.
        rows = Exact.stack([den[::-1], num[::-1]])[:, ::-1]
        return _FactoredWeight(pole_count - zero_count, Polynomials.of(rows))

    def _without_zero_frequency_roots(self, c: Array) -> tuple[int, Exact]:
        """Return a polynomial's number of roots at s = 0 or z = 1, and its remaining factor."""
        if self.dt:
            count = count_integrators(c)
            return count, without_integrators(Exact.of(c), count)
        count = len(c) - len(np.trim_zeros(c, "b"))
        return count, Exact.of(c[: len(c) - count])

    @property
    def integrators(self) -> int:
        """Return m, the number of poles at zero frequency less the number of zeros there."""
        return self._factored.integrators

    def _complex_point(self, omega: Array) -> Array:
        """Return the value of z, or of s, at each frequency."""
        return np.exp(1j * omega * self.dt) if self.dt else 1j * omega

    def distance(self, omega: Array) -> Array:
        """Return the distance d to zero frequency, which is ``|z - 1|`` or ``|s|``."""
        return 2 * np.sin(omega * self.dt / 2) if self.dt else omega

    @np.errstate(all="ignore")
    def reciprocal(self, omega: Array) -> Array:
        """Evaluate ``1 / |W|`` at frequencies of shape (n,)."""
        D, N = self._factored.den_and_num(self._complex_point(omega)).T
        return np.minimum(np.abs(D / N) * self.distance(omega) ** self.integrators, MAX_RECIPROCAL)

    @np.errstate(all="ignore")
    def least(self, low: Array, high: Array) -> Array:
        """Bound ``1 / |W|`` from below on each interval from `low` to `high`, of shape (n,).

        A continuous weight is also expanded in 1 / s, which is tighter at high frequencies and
        reaches infinity. Both bounds hold, so the larger is returned.
        """
        direct = _least_reciprocal(self, low, high)
        if self.dt:
            return direct
        return np.fmax(direct, _least_reciprocal(self._in_inverse_s, 1 / high, 1 / low))

    @cached_property
    def _in_inverse_s(self) -> Weight:
        """Return the continuous weight ``W(1 / s)``."""
        length = max(len(self.num), len(self.den))
        num = self.num[::-1] + (0.0,) * (length - len(self.num))
        den = self.den[::-1] + (0.0,) * (length - len(self.den))
        return Weight(num, den, 0)

    @np.errstate(all="ignore")
    def least_reduced_reciprocal(self, low: Array, high: Array) -> Array:
        """Bound ``|D / N|`` from below on each interval from `low` to `high`, of shape (n,)."""
        # Each interval lies in a disk about its midpoint x0, since a chord is shorter than its arc:
        #     |x - x0| <= (high - low) / 2 * dt + 4 EPS high dt.
        # The second term covers the rounding of the frequencies.
        period = self.dt or 1
        radius = (high - low) / 2 * period + 4 * EPS * high * period
        midpoint = self._complex_point((low + high) / 2)
        series, remainders, radius = self._factored.den_and_num.expanded(
            midpoint, radius, _TAYLOR_TERMS
        )
        D = series[..., 0]  # of shape (n, terms)
        N = series[..., 1]
        remainder_D, remainder_N = remainders.T  # these include the rounding of the series
        powers = np.vander(radius, _TAYLOR_TERMS, increasing=True)[:, 1:]

        def variation(c: Array, remainder: Array) -> Array:
            """Bound ``|c(x) - c_0| <= sum_(k >= 1) |c_k| radius^k + remainder`` on each disk."""
            return (np.abs(c[:, 1:]) * powers).sum(axis=1) + remainder

        # |D / N| >= (|D_0| - variation of D) / (|N_0| + variation of N).
        variation_D = variation(D, remainder_D)
        variation_N = variation(N, remainder_N)
        separate_bound = (np.abs(D[:, 0]) - variation_D) / (np.abs(N[:, 0]) + variation_N)

        # Where D and N change alike, it is tighter to expand about their ratio r = D_0 / N_0:
        #     |D / N| >= |r| - |D - r N| / |N|
        #             >= |r| - variation of (D - r N) / (|N_0| - variation of N).
        r = D[:, :1] / N[:, :1]
        abs_r = np.abs(r[:, 0])
        deviation = variation(D - r * N, remainder_D + abs_r * remainder_N)
        ratio_bound = abs_r - deviation / np.maximum(np.abs(N[:, 0]) - variation_N, 0)

        return np.maximum(np.fmax(separate_bound, ratio_bound) * (1 - _ROUNDING_MARGIN), 0)

    @np.errstate(all="ignore")
    def lines(self) -> tuple[Array, Array]:
        """Return rising frequencies and values whose straight lines run just under ``1 / |W|``."""

        def curve(omega: Array) -> Array:
            """Evaluate the clipped reciprocal at frequencies of any shape."""
            return np.clip(self.reciprocal(omega.ravel()), *_LINE_RANGE).reshape(omega.shape)

        knots = self._initial_knots()
        for _ in range(_MAX_BISECTIONS):
            points = knots[:-1, None] + np.diff(knots)[:, None] * _TEST_POINTS  # a row per segment
            line_over_curve = np.interp(points, knots, curve(knots)) / curve(points)
            is_coarse = np.ptp(line_over_curve, axis=1) > _LINE_TOLERANCE
            if not is_coarse.any():
                break
            midpoints = points[is_coarse, len(_TEST_POINTS) // 2]
            knots = np.union1d(knots, midpoints)
        else:
            raise ValueError(
                "the weight has a pole or a zero on the frequency axis: damp it a little"
            )

        # Lower each knot by the larger excess of its two segments. The test points can miss the
        # peak of an excess, but not by a tenth of the tolerance.
        excess = np.pad(line_over_curve.max(axis=1) + _LINE_TOLERANCE / 10, 1, mode="edge")
        return knots, curve(knots) / np.maximum(excess[:-1], excess[1:])

    def _initial_knots(self) -> Array:
        """Return a coarse grid that spans the corner frequencies and resolves each resonance."""
        roots = np.concatenate([np.roots(self.num), np.roots(self.den)]) + 0j
        s = np.log(roots[roots != 0]) / self.dt if self.dt else roots
        corners = np.append(np.abs(s[np.abs(s) > _LEAST_CORNER]), 1.0)
        extension = 10.0**DECADES_BEYOND_CORNERS
        low = corners.min() / extension
        high = math.pi / self.dt if self.dt else corners.max() * extension

        resonances = s[s.imag > 0, None]
        near_resonances = resonances.imag + resonances.real * _RESONANCE_OFFSETS
        knots = np.union1d(
            np.geomspace(low, high, _INITIAL_KNOTS), np.clip(near_resonances, low, high)
        )
        return knots if self.integrators else np.append(0, knots)


def _least_reciprocal(weight: Weight, low: Array, high: Array) -> Array:
    """Bound ``1 / |W| >= min |D / N| * min d^m`` on each interval. d^m is least at an end."""
    powers_at_ends = weight.distance(np.array([low, high])) ** weight.integrators
    return weight.least_reduced_reciprocal(low, high) * powers_at_ends.min(axis=0)


def _read_fraction(weight: Any) -> tuple[Array, Array, float]:
    """Return a weight's descending numerator and denominator, and its period (0 if continuous)."""
    if interop.is_system(weight):
        if hasattr(weight, "num_array") and weight.issiso():  # it may be improper
            return weight.num_array[0, 0], weight.den_array[0, 0], weight.dt or 0
        model, dt = interop.read_siso(weight, "weight")
        num, den = to_polynomials(model)
        return num, den, dt or 0

    if not parser.is_expression(weight) and not isinstance(weight, int | float):
        raise TypeError(f"weight must be a system or a formula in s, not {weight!r:.60}")
    tape = Tape()
    formula = parser.read(weight, tape, ["s", "z"])
    variables = Formulas.of(tape, [formula]).parameters
    if len(variables) > 1:
        raise ValueError("the weight has both s and z: it must be continuous or discrete")
    is_discrete = "z" in variables
    num_formula, den_formula, _ = as_fraction(formula, "z" if is_discrete else "s", proper=False)
    num, den = Formulas.of(tape, [num_formula, den_formula])({})
    return num, den, is_discrete  # a period of True is an unspecified one
