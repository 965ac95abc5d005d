"""Show how a design's pole radius varies with each parameter of a box.

The profiles are for plotting. They come from a few plants, and prove nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import polyrobust as pr
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.worst_case import QUICK, on_points, worst_plants
from polyrobust.checks import Array
from polyrobust.formulas.parameters import thinned
from polyrobust.plants.uncertainty import far_apart

_PROFILE_VALUES = 13  # evenly spaced values of the parameter that varies
_SEEDS = 40  # the points from which the worst plant is searched for
_BASE_POINTS = 6  # settings of the other parameters, besides the worst plant's


def radius_profiles(design: pr.Design[Any], parameters: list[int]) -> list[Array]:
    """Return a profile of shape (2, values) for each index in `parameters`.

    Its first row holds values of that parameter, the worst plant's among them. Its second row holds
    the largest pole radius at each value, over several settings of the other parameters.
    """
    loop = Loop.of(design.plants, design.controller)
    box = loop.plants.box
    assert box is not None
    radii_at = on_points(loop, box, lambda loops: np.abs(loops.poles).max(axis=1))
    seeds = thinned(box.points, _SEEDS)
    search = worst_plants(box, lambda points: radii_at(points)[:, None], QUICK, 0, seeds)
    worst_point = search.worst[0]
    base_points = np.vstack([worst_point, box.points[far_apart((box.points,), _BASE_POINTS)]])

    profiles = []
    for parameter in parameters:
        low, high = box.limits[parameter]
        values = np.union1d(np.linspace(low, high, _PROFILE_VALUES), worst_point[parameter])
        profiles.append(
            np.array([values, _largest_radii(radii_at, base_points, parameter, values)])
        )
    return profiles


def _largest_radii(
    radii_at: Callable[[Array], Array], base_points: Array, parameter: int, values: Array
) -> Array:
    """Return the largest radius over the base points, with one parameter set to each value."""
    points = np.repeat(base_points[None], len(values), axis=0)
    points[..., parameter] = values[:, None]
    distinct, inverse = np.unique(points.reshape(-1, points.shape[-1]), axis=0, return_inverse=True)
    return radii_at(distinct)[inverse].reshape(len(values), -1).max(axis=1)
