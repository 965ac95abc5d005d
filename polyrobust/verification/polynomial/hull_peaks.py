"""Peaks of the sensitivities over a hull, and proofs that they stay under a bound.

At one frequency the worst member lies on an edge of the hull, and is found in closed form. The
peak is the worst of those over a grid that follows the poles. The proof is zero exclusion, on
bands of frequency that are halved until each is clear.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.convex_hull import EdgePolynomial, Sector, peak_ratio
from polyrobust.polynomials.exact import EPS
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.integrators import without_integrators
from polyrobust.specs.limits import limit_of
from polyrobust.specs.spec import NUMERATORS, SensitivityBound
from polyrobust.verification.verdict import TOO_NEAR, Outcome, peak_reason

if TYPE_CHECKING:
    from polyrobust.analysis.polynomial_loop import PolynomialLoop

_SIDES = 96  # of the polygon drawn around a disk; it costs 0.05% of the bound
_MAX_VALUES = 6e7  # the budget of one proof: bands times vertices times sides
_CHUNK = 500_000  # of those, in memory at once
_HALVINGS = 30
_ZOOMS = 5  # on the worst frequency, each with a grid eight times as fine


class SensitivityPeak(NamedTuple):
    """Where a sensitivity comes closest to its bound, or passes it furthest."""

    value: float
    limit: float
    omega: float
    weights: Array


def verify_peak(loop: PolynomialLoop, bound: SensitivityBound, prove: bool) -> Outcome:
    worst = peak(loop, bound)
    if worst.value >= worst.limit:
        reason = peak_reason(bound.kind, worst.value, worst.limit, worst.omega, loop.dt)
        return Outcome(witness=loop.witness(worst.weights, np.exp(1j * worst.omega), reason))
    return (
        Outcome("zero exclusion") if prove and _proved(loop, bound) else Outcome(undecided=TOO_NEAR)
    )


def peak(loop: PolynomialLoop, bound: SensitivityBound) -> SensitivityPeak:
    """Search a grid that follows the resonances, then zoom in on the worst frequency."""
    top, bottom, limit = (
        loop.numerator(bound.kind),
        loop.denominator(bound.kind),
        limit_of(bound, loop.dt),
    )
    grid = limit.grid(loop.frequencies())
    for _ in range(_ZOOMS):
        omega, z = grid, np.exp(1j * grid)
        ratio, members = peak_ratio(top(z), bottom(z))
        i = int(np.nan_to_num(np.abs(ratio) / limit.at(omega)).argmax())
        ends = omega[max(i - 1, 0)], omega[min(i + 1, len(omega) - 1)]
        grid = np.union1d(np.linspace(*ends, 17), omega[i])
    start, end, share = members[i]
    weights = EdgePolynomial(int(start), int(end), float(share), np.zeros(0)).weights(len(top))
    return SensitivityPeak(
        float(abs(ratio[i])), float(limit.at(omega)[i]), float(omega[i]), weights
    )


def reduced_numerator(loop: PolynomialLoop, bound: SensitivityBound) -> Polynomials | None:
    """Without the roots at z = 1 that cancel a weight's integrators. None if it lacks them."""
    count = limit_of(bound, loop.dt).integrators
    if not count:
        return loop.numerator(bound.kind)
    top = loop.product(NUMERATORS[bound.kind]).padded(count + 1)
    if top.about_one().numerators[:, -count:].any():
        return None
    return Polynomials.of(without_integrators(top, count).padded(loop.characteristic.degree + 1))


@np.errstate(all="ignore")  # a limit of zero leaves its band in doubt
def _proved(loop: PolynomialLoop, bound: SensitivityBound) -> bool:
    """Whether ``|n / c| < limit`` is proved for every member and frequency.

    That is so when ``c + w n`` vanishes for no ``|w| <= 1 / limit``, which is zero exclusion
    again. The disk of w is cut into triangles, over each of which the values form a polytope.
    """
    top, bottom = reduced_numerator(loop, bound), loop.denominator(bound.kind)

    if top is None:
        return False
    limits = limit_of(bound, loop.dt)
    edges = np.union1d(limits.grid(loop.frequencies()), limits.low)
    low, high = edges[:-1], edges[1:]
    rim = np.exp(2j * np.pi * np.arange(_SIDES + 1) / _SIDES) / math.cos(math.pi / _SIDES)
    triangles = np.column_stack([0 * rim[1:], rim[:-1], rim[1:]])[..., None]
    work = _MAX_VALUES

    def doubtful(low: Array, high: Array) -> Array:
        nonlocal work
        z, reach = np.exp(0.5j * (low + high)), np.expm1((high - low) / 2 + 2 * EPS * high)
        limit = limits.least(low, high, reduced=True)[:, None]
        (n, n_radius), (c, c_radius) = top.enclose(z, reach), bottom.enclose(z, reach)
        n, radius = n / limit, c_radius + abs(rim[0]) * n_radius / limit
        doubt = ~(Sector.around(c, radius + np.abs(n)).width < np.pi)  # one side serves all w
        hopeless = doubt & ~(Sector.around(c, radius).width < np.pi)
        doubt &= ~hopeless
        shape = (int(doubt.sum()), _SIDES, 3 * len(top))
        work -= math.prod(shape) + 6 * c.size
        if work < 0:
            return doubt | hopeless
        values = (c[doubt, None, None] + triangles * n[doubt, None, None]).reshape(shape)
        radii = np.tile(radius[doubt, None], 3)
        doubt[doubt] = ~(Sector.around(values, radii).width < np.pi).all(axis=1)
        return doubt | hopeless

    for _ in range(_HALVINGS):
        cost = len(low) * len(top) * 3 * _SIDES
        pieces = np.array_split(np.arange(len(low)), min(cost // _CHUNK + 1, len(low)))
        doubt = np.concatenate([doubtful(low[i], high[i]) for i in pieces])
        if not doubt.any():
            return True
        if work < 0:
            break
        middle = (low + high)[doubt] / 2
        low, high = np.concatenate([low[doubt], middle]), np.concatenate([middle, high[doubt]])
    return False
