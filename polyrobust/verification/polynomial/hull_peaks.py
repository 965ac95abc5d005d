"""The proof that a sensitivity stays under its limit on the convex hull of some plants.

The sensitivity is n / c, and both polynomials are linear in the plant. ``|n / c| < limit`` says
that ``c + w n`` is not zero for any complex w with ``|w| <= 1 / limit``, which is zero exclusion.

The band of frequencies is cut into intervals. On each, every vertex's c and n are enclosed in
disks. The disk of w is covered by triangles that meet at w = 0. On one triangle, ``c + w n`` is
linear in the plant and in w, so its values lie in the convex hull of those at the vertices and the
triangle's three corners. An interval is cleared if for every triangle these lie in one open
half-plane, and is halved if not.
"""

from __future__ import annotations

import math

import numpy as np

from polyrobust.analysis.polynomial_loop import PolynomialLoop
from polyrobust.checks import Array
from polyrobust.polynomials.convex_hull import Sector
from polyrobust.polynomials.exact import EPS
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.integrators import without_integrators
from polyrobust.specs.limits import Limit, limit_of
from polyrobust.specs.spec import NUMERATORS, SensitivityBound

_TRIANGLES = 96  # they form a polygon around the disk of w, which costs 0.05% of the limit
_MAX_VALUES = 6e7  # the budget of one proof: intervals x vertices x corners of triangles
_VALUES_AT_ONCE = 500_000
_ENCLOSURE_COST = 6  # of enclosing one vertex on one interval, in the same units
_MAX_HALVINGS = 30

# The polygon's inscribed circle is the unit circle.
_POLYGON = np.exp(2j * np.pi * np.arange(_TRIANGLES + 1) / _TRIANGLES) / math.cos(
    math.pi / _TRIANGLES
)
_CORNERS = np.column_stack([np.zeros(_TRIANGLES), _POLYGON[:-1], _POLYGON[1:]])


def reduced_numerator(loop: PolynomialLoop, bound: SensitivityBound) -> Polynomials | None:
    """Return a sensitivity's numerator, divided by z - 1 for each integrator of the bound's weight.

    Such a limit is zero at zero frequency, so both sides of the bound are divided by what vanishes
    there. The result is None if the numerator lacks those roots exactly.
    """
    integrators = limit_of(bound, loop.dt).integrators
    if not integrators:
        return loop.numerator(bound.kind)
    n = loop.product(NUMERATORS[bound.kind]).padded(integrators + 1)
    if n.about_one().numerators[:, -integrators:].any():
        return None
    reduced = without_integrators(n, integrators)
    return Polynomials.of(reduced.padded(loop.characteristic.degree + 1))


@np.errstate(all="ignore")  # a limit of zero leaves its interval undecided
def prove_hull_peak(loop: PolynomialLoop, bound: SensitivityBound) -> bool:
    """Prove a bound for every plant of the hull at every frequency. False means undecided."""
    n = reduced_numerator(loop, bound)
    if n is None:
        return False
    limit = limit_of(bound, loop.dt)
    test = _IntervalTest(n, loop.denominator(bound.kind), limit)
    grid = np.union1d(limit.grid(loop.frequencies()), limit.low)
    low = grid[:-1]
    high = grid[1:]
    for _ in range(_MAX_HALVINGS):
        values = len(low) * len(n) * _CORNERS.size
        chunks = np.array_split(np.arange(len(low)), min(values // _VALUES_AT_ONCE + 1, len(low)))
        is_undecided = np.concatenate([test.undecided(low[i], high[i]) for i in chunks])
        if not is_undecided.any():
            return True
        if test.work_left < 0:
            break
        middle = (low + high)[is_undecided] / 2
        low = np.concatenate([low[is_undecided], middle])
        high = np.concatenate([middle, high[is_undecided]])
    return False


class _IntervalTest:
    """The test of ``|n / c| < limit`` on intervals of frequency, and the work left for it."""

    def __init__(self, n: Polynomials, c: Polynomials, limit: Limit) -> None:
        self.n = n
        self.c = c
        self.limit = limit
        self.work_left = _MAX_VALUES

    def undecided(self, low: Array, high: Array) -> Array:
        """Tell which of these intervals, in radians per sample, are not cleared."""
        # |exp(j omega) - z| <= exp(|omega - middle|) - 1, with the rounding of the middle.
        z = np.exp(0.5j * (low + high))
        reach = np.expm1((high - low) / 2 + 2 * EPS * high)
        limit = self.limit.least(low, high, reduced=True)[:, None]
        n, n_radius = self.n.enclose(z, reach)
        c, c_radius = self.c.enclose(z, reach)
        # From here on w is scaled to the unit disk, and c + w n is within `radius` of its centre.
        n = n / limit
        radius = c_radius + abs(_POLYGON[0]) * n_radius / limit

        # Most intervals have one half-plane that serves every w, since |w n| <= |n|.
        is_undecided = ~_in_one_half_plane(c, radius + np.abs(n))
        # The triangles cannot help where even w = 0 fails.
        needs_triangles = is_undecided & _in_one_half_plane(c, radius)
        shape = (int(needs_triangles.sum()), _TRIANGLES, 3 * len(self.n))
        self.work_left -= math.prod(shape) + _ENCLOSURE_COST * c.size
        if self.work_left < 0:
            return is_undecided

        w = _CORNERS[..., None]
        values = c[needs_triangles, None, None] + w * n[needs_triangles, None, None]
        radii = np.tile(radius[needs_triangles, None], 3)
        is_undecided[needs_triangles] = ~_in_one_half_plane(values.reshape(shape), radii).all(
            axis=1
        )
        return is_undecided


def _in_one_half_plane(centres: Array, radii: Array) -> Array:
    """Tell whether the disks along the last axis lie in one open half-plane through the origin."""
    return Sector.around(centres, radii).width < np.pi
