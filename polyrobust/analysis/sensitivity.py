"""Peaks of the sensitivities over a hull, and proofs that they stay under a bound.

At one frequency the worst member lies on an edge of the hull, and is found in closed form. The
peak is the worst of those over a grid that follows the poles. The proof is zero exclusion, on
bands of frequency that are halved until each is clear.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polyrobust.algebra.bounds import UNIT_CIRCLE
from polyrobust.algebra.hull import Member, Sector, peak_ratio
from polyrobust.analysis.loop import Loop
from polyrobust.checks import Array
from polyrobust.model.spec import SensitivityBound, band_knots, limits_on

_SIDES = 96  # of the polygon drawn around a disk; it costs 0.05% of the bound
_MAX_VALUES = 6e7  # the budget of one proof: bands times vertices times sides
_CHUNK = 500_000  # of those, in memory at once
_SHARED_POINTS = 300  # of the grid on which many vertices are compared
_HALVINGS = 30
_ZOOMS = 5  # on the worst frequency, each with a grid eight times as fine


@dataclass(frozen=True)
class Peak:
    """Where a sensitivity comes closest to its bound, or passes it furthest."""

    value: float
    limit: float
    point: complex
    member: Member


def peak(loop: Loop, bound: SensitivityBound) -> Peak:
    """Search a grid that follows the resonances, then zoom in on the worst frequency."""
    top, bottom = loop.sensitivity(bound.kind)
    t = loop.frequencies()
    for _ in range(_ZOOMS):
        grid, limit = limits_on(bound, t, loop.dt)
        keep = (grid >= t[0]) & (grid <= t[-1])
        grid, limit = grid[keep], limit[keep]
        z = UNIT_CIRCLE.boundary(grid)
        ratio, members = peak_ratio(top(z), bottom(z))
        i = int(np.nan_to_num(np.abs(ratio) / limit).argmax())
        t = np.union1d(
            np.linspace(grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)], 17), grid[i]
        )
    start, end, share = members[i]
    member = Member(int(start), int(end), float(share), np.zeros(0))
    return Peak(float(abs(ratio[i])), float(limit[i]), complex(z[i]), member)


@np.errstate(all="ignore")
def ratios(loop: Loop, bound: SensitivityBound) -> Array:
    """Each vertex's largest ratio to the limit, with no regard to the hull.

    The vertices share a grid, and each adds the frequencies of its own least damped poles.
    """
    (top, bottom), knots = loop.sensitivity(bound.kind), band_knots(bound, loop.dt)
    t, limit = limits_on(bound, loop.frequencies(_SHARED_POINTS), loop.dt)
    z = UNIT_CIRCLE.boundary(t)
    shared = (np.abs(top(z) / bottom(z)) / limit[:, None]).max(axis=0)
    t = np.clip(loop.resonances, knots[0], min(knots[-1], 1))
    z = UNIT_CIRCLE.boundary(t)
    own = np.abs(top.each(z) / bottom.each(z)) / np.interp(t, knots, bound.limit)
    return np.maximum(shared, own.max(axis=1, initial=0))


def prove(loop: Loop, bound: SensitivityBound) -> bool:
    """Whether ``|n / c| < limit`` is proved for every member and frequency.

    That is so when ``c + w n`` vanishes for no ``|w| <= 1 / limit``, which is zero exclusion
    again. The disk of w is cut into triangles, over each of which the values form a polytope.
    """
    top, bottom = loop.sensitivity(bound.kind)
    edges, _ = limits_on(bound, loop.frequencies(), loop.dt)
    low, high = edges[:-1], edges[1:]
    rim = np.exp(2j * np.pi * np.arange(_SIDES + 1) / _SIDES) / math.cos(math.pi / _SIDES)
    triangles = np.column_stack([0 * rim[1:], rim[:-1], rim[1:]])[..., None]
    budget = _MAX_VALUES

    def doubtful(low: Array, high: Array) -> Array:
        nonlocal budget
        z = UNIT_CIRCLE.boundary((low + high) / 2)
        reach = np.expm1(np.pi * (high - low) / 2)
        limit = np.interp([low, high], band_knots(bound, loop.dt), bound.limit).min(axis=0)[:, None]
        (n, n_radius), (c, c_radius) = top.enclose(z, reach), bottom.enclose(z, reach)
        n, radius = n / limit, c_radius + abs(rim[0]) * n_radius / limit
        doubt = ~(Sector.around(c, radius + np.abs(n)).width < np.pi)  # one side serves all w
        hopeless = doubt & ~(Sector.around(c, radius).width < np.pi)
        doubt &= ~hopeless
        shape = (int(doubt.sum()), _SIDES, 3 * len(top))
        budget -= math.prod(shape) + 6 * c.size
        if budget < 0:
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
        if budget < 0:
            break
        middle = (low + high)[doubt] / 2
        low, high = np.concatenate([low[doubt], middle]), np.concatenate([middle, high[doubt]])
    return False
