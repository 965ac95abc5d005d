"""A design's pole radius across a box."""

from __future__ import annotations

from typing import Any

import numpy as np

import polyrobust as pr
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.worst_case import QUICK, on_points, worst_plants
from polyrobust.checks import Array
from polyrobust.formulas.parameters import thinned
from polyrobust.plants.uncertainty import far_apart

_VALUES = 13  # along each side of a box
_SEEDS = 40
_OTHERS = 6  # points of the other sides, at each of those values


def radius_profiles(design: pr.Design[Any], sides: list[int]) -> list[Array]:
    """For each side, a row of its values, the worst plant's among them, and of the worst radii."""
    loop = Loop.of(design.plants, design.controller)
    box = loop.plants.box
    assert box is not None
    radii = on_points(loop, box, lambda members: np.abs(members.poles).max(axis=1))
    (worst, *_) = worst_plants(
        box, lambda at: radii(at)[:, None], QUICK, 0, thinned(box.points, _SEEDS)
    ).worst
    others = np.vstack([worst, box.points[far_apart((box.points,), _OTHERS)]])
    profiles = []
    for side in sides:
        low, high = box.limits[side]
        values = np.union1d(np.linspace(low, high, _VALUES), worst[side])
        points = np.repeat(others[None], len(values), axis=0)
        points[..., side] = values[:, None]
        distinct, back = np.unique(points.reshape(-1, len(worst)), axis=0, return_inverse=True)
        profiles.append(
            np.array([values, radii(distinct)[back].reshape(len(values), -1).max(axis=1)])
        )
    return profiles
