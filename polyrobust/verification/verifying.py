"""The one check that judges every controller, from the plants and the controller alone."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from polyrobust.analysis.loop import Loop
from polyrobust.clock import FULL_BUDGET, ProofBudget
from polyrobust.controllers.controller import AnyController
from polyrobust.plants.family import Plants
from polyrobust.specs.spec import (
    PoleSpec,
    SensitivityBound,
    as_sensitivity_bounds,
)
from polyrobust.specs.step_bounds import StepBound, as_step_bounds
from polyrobust.verification import step_requirement  # noqa: F401
from polyrobust.verification.box_verdict import verify_box
from polyrobust.verification.requirements import PoleRequirement, requirement_of, verify_hull
from polyrobust.verification.verdict import Verdict


def verify(
    plants: Plants,
    controller: AnyController,
    spec: PoleSpec | None = None,
    *,
    max_sensitivity: float | None = None,
    sensitivity_bounds: Iterable[SensitivityBound] = (),
    step_bounds: Iterable[StepBound] = (),
) -> Verdict:
    """Judge a controller on every member of a family, against the true region.

    Parameters
    ----------
    plants : PlantFamily, PolytopicSystem, Plant, or discrete systems
    controller : Controller, StateFeedback, OutputFeedback, or a system that acts on the error
    spec : PoleSpec, optional
        No spec means stability.
    max_sensitivity : float, optional
        A bound on the peak of the output sensitivity, as a ratio.
    sensitivity_bounds : iterable of SensitivityBound
    step_bounds : iterable of StepBound


    Examples
    --------
    Both plants are stable, but the one halfway between them is not:

    >>> import polyrobust as pr
    >>> ends = [pr.Plant([0, 1], [1, sign * 2.125, 1.5, 0, -1 / 3]) for sign in (-1, 1)]
    >>> verdict = pr.verify(ends, pr.Controller([0], [1]))
    >>> verdict.holds, round(verdict.radius, 4), verdict.witness.weights.round(3)
    (False, 1.3025, array([0.5, 0.5]))
    """
    bounds = (
        *as_sensitivity_bounds(max_sensitivity, sensitivity_bounds),
        *as_step_bounds(step_bounds),
    )
    return verify_loop(Loop.of(plants, controller), spec, bounds)


def verify_loop(
    loop: Loop, spec: Any = None, bounds: Sequence[Any] = (), budget: ProofBudget = FULL_BUDGET
) -> Verdict:
    """The verdict on a spec for the poles, and on bounds of any kind."""
    loop, target = loop.for_spec(spec)
    shared = tuple(b for b in bounds if isinstance(b, SensitivityBound) and loop.encloses_peaks)
    poles, others = (
        PoleRequirement(target, shared),
        [requirement_of(b) for b in bounds if b not in shared],
    )
    return (verify_hull if loop.box is None else verify_box)(loop, poles, others, budget)
