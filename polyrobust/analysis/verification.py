"""The one check that judges every polynomial controller, from the plant and controller alone."""

from __future__ import annotations

from collections.abc import Iterable

from polyrobust.analysis.box import judge_box
from polyrobust.analysis.hull import judge_hull
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.polynomial_box import PolynomialBoxLoop
from polyrobust.analysis.verdict import Verdict
from polyrobust.model.controller import ControllerLike
from polyrobust.model.family import Plants
from polyrobust.model.spec import (
    PoleSpec,
    SensitivityBound,
    SensitivityBounds,
    as_sensitivity_bounds,
    as_spec,
    pole_bounds,
)


def verify(
    plants: Plants,
    controller: ControllerLike,
    spec: PoleSpec | None = None,
    *,
    max_sensitivity: float | None = None,
    sensitivity_bounds: Iterable[SensitivityBound] = (),
) -> Verdict:
    """Judge a controller on every member of a family, against the true region.

    Parameters
    ----------
    plants : PlantFamily, Plant, or discrete systems
    controller : Controller, or a discrete system that acts on the error
    spec : PoleSpec, optional
        No spec means stability.
    max_sensitivity : float, optional
        A bound on the peak of the output sensitivity, as a ratio.
    sensitivity_bounds : iterable of SensitivityBound

    Examples
    --------
    Both plants are stable, but the one halfway between them is not:

    >>> import polyrobust as pr
    >>> ends = [pr.Plant([0, 1], [1, sign * 2.125, 1.5, 0, -1 / 3]) for sign in (-1, 1)]
    >>> verdict = pr.verify(ends, pr.Controller([0], [1]))
    >>> verdict.holds, round(verdict.radius, 4), verdict.witness.weights.round(3)
    (False, 1.3025, array([0.5, 0.5]))
    """
    sensitivity_bounds = as_sensitivity_bounds(max_sensitivity, sensitivity_bounds)
    return judge(Loop.of(plants, controller), as_spec(spec), sensitivity_bounds)


def judge(loop: Loop, spec: PoleSpec, sensitivity_bounds: SensitivityBounds) -> Verdict:
    bounds = pole_bounds(spec, loop.dt)
    if loop.family.box is None:
        return judge_hull(loop, bounds, sensitivity_bounds)
    return judge_box(PolynomialBoxLoop(loop, loop.family.box, bounds, sensitivity_bounds))
