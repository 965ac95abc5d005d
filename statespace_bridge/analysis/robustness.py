"""For a design of any kind: its margins, and its pole radius across a box."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import polyrobust as pr
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.margins import vertex_margins
from polyrobust.analysis.worst_case import QUICK, worst_members
from polyrobust.checks import Array
from polyrobust.model import sampling
from polyrobust.model.box import Box, far_apart, some_points
from polyrobust.model.parametric import coefficients_at
from statespace_bridge.analysis.norms import worst_sensitivity
from statespace_bridge.analysis.output import under_feedback
from statespace_bridge.model.feedback import StateFeedback
from statespace_bridge.model.system import as_system, dynamics_at, listable

_VALUES = 13  # along each side of a box
_SEEDS = 40
_OTHERS = 6  # points of the other sides, at each of those values


def margins(design: pr.Design[Any]) -> dict[str, float]:
    """The worst at a stable loop's vertices. With several inputs, what its peak guarantees."""
    law, plants = design.controller, design.plants
    if isinstance(law, StateFeedback) and len(law.K) == 1:  # the loop, broken at the input
        loops = ((A, B, law.K, np.zeros((1, 1))) for A, B in listable(as_system(plants)).vertices)
        plants = pr.PlantFamily([pr.Plant(*sampling.from_discrete(L), law.dt) for L in loops])
        law = pr.Controller([1], [1])
    if isinstance(law, pr.Controller):
        found = vertex_margins(Loop.at_vertices(plants, law))
        peak, gain, phase = found[:, 4].max(), found[:, :2].min(), found[:, 2].min()
    else:
        peak = worst_sensitivity(plants, law)[1].max()
        gain, phase = 1 + 1 / peak, 2 * math.asin(min(0.5 / peak, 1))
    decibels = 20 * math.log10(gain)
    return {"peak": float(peak), "gain_margin": decibels, "phase_margin": math.degrees(phase)}


def _radii(design: pr.Design[Any]) -> Callable[[Array], Array]:
    """The largest pole radius at points of the design's box."""
    law = design.controller
    if isinstance(law, pr.Controller):
        loop = Loop.of(design.plants, law)
        return lambda at: np.abs(loop.on(coefficients_at(loop.family.box, at)).poles).max(axis=1)
    system, K = under_feedback(design.plants, law)

    def radii(points: Array) -> Array:
        assert system.box is not None
        A, B = dynamics_at(system.box, points)
        return np.abs(np.linalg.eigvals(A - B @ K)).max(axis=1)

    return radii


def radius_profiles(design: pr.Design[Any], box: Box[Any], sides: list[int]) -> list[Array]:
    """For each side, a row of its values, the worst plant's among them, and of the worst radii."""
    radii = _radii(design)
    (worst, *_) = worst_members(
        box, lambda at: radii(at)[:, None], QUICK, 0, some_points(box, _SEEDS)
    ).worst
    others = np.vstack([worst, box.points[far_apart(box.points, _OTHERS)]])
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
