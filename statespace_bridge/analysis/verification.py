"""The check that judges every state-space controller, from the system and the controller alone."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from polyrobust import PoleSpec, Verdict, checks
from polyrobust.analysis.box import judge_box
from polyrobust.analysis.growth import UncertaintyMargin, box_margin, hull_margin, stretched
from polyrobust.checks import Array
from polyrobust.model.box import Box
from polyrobust.model.parametric import StateModel
from polyrobust.model.reading import grown_box
from polyrobust.model.spec import SensitivityBound, as_sensitivity_bounds
from statespace_bridge.analysis.box import StateBoxLoop
from statespace_bridge.analysis.hull import judge_hull
from statespace_bridge.analysis.output import judge_output, under_feedback
from statespace_bridge.analysis.target import Target
from statespace_bridge.lmi.certificate import certify
from statespace_bridge.lmi.problem import CONDITIONS, Condition
from statespace_bridge.model.feedback import Gain, loop_for
from statespace_bridge.model.output import OutputFeedback
from statespace_bridge.model.parametric import Closed, Realised
from statespace_bridge.model.system import (
    PolytopicSystem,
    Systems,
    as_system,
    hull_of,
    matrix_stacks,
    model_of,
    system_of_box,
)
from statespace_bridge.regions.region import Region
from statespace_bridge.regions.specs import as_target, candidates


def verify(
    system: Systems,
    K: Gain | OutputFeedback,
    spec: PoleSpec | Region | None = None,
    *,
    max_sensitivity: float | None = None,
    sensitivity_bounds: Iterable[SensitivityBound] = (),
) -> Verdict:
    """Judge ``u = -K x``, or an output feedback, on every member of a box or a hull of matrices.

    A search looks for a witness. If it finds none, a box is proved by zero exclusion. A hull is
    proved by a Bernstein enclosure in the true region, or by a rechecked LMI certificate in a
    convex region inside it. Where no proof succeeds the verdict says ``"sampled"``. Its radius and
    damping come from the search.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
    K : array_like, StateFeedback or OutputFeedback
    spec : PoleSpec or Region, optional
        Stability is always required.
    max_sensitivity, sensitivity_bounds
        For an output feedback: as in `polyrobust.verify`, on the largest singular value.

    Examples
    --------
    Both matrices are nilpotent, but the one halfway between them is unstable:

    >>> ends = [([[0, 3], [0, 0]], [0, 0]), ([[0, 0], [3, 0]], [0, 0])]
    >>> verdict = verify(PolytopicSystem(ends), [[0, 0]])
    >>> verdict.holds, round(verdict.radius, 6)
    (False, 1.5)
    """
    bounds = as_sensitivity_bounds(max_sensitivity, sensitivity_bounds)
    if isinstance(K, OutputFeedback):
        plant = as_system(system).without_integrator()
        return judge_output(plant, K, as_target(spec, plant.dt), bounds)
    if bounds:
        raise ValueError(
            "sensitivity bounds are for an output feedback, not for a gain on the state"
        )
    plant, gain = loop_for(system, K)
    return judge(plant, gain, as_target(spec, plant.dt))


def lmi_analysis(
    system: Systems,
    spec: PoleSpec | Region | None = None,
    *,
    K: Gain | None = None,
    condition: Condition = "slack",
) -> bool:
    """Whether one LMI condition proves the poles of ``A - B K``, or of A, to lie in a region.

    True rests on a rechecked certificate, for the hull of the vertices. False proves nothing:
    use `verify` for a verdict, and this function to compare the conditions of `lmi_design`.
    """
    plant = as_system(system)
    plant, gain = loop_for(plant, np.zeros((plant.inputs, plant.states)) if K is None else K)
    checks.choice(condition, "condition", CONDITIONS)
    regions = candidates(as_target(spec, plant.dt), plant.dt)
    return any((found := certify(plant, r, condition, gain)) and found.certified for r in regions)


def uncertainty_margin(
    system: Systems, K: Gain | OutputFeedback | None = None, spec: PoleSpec | Region | None = None
) -> UncertaintyMargin:
    """`polyrobust.uncertainty_margin` for ``u = -K x``. With no K, A is the closed loop.

    Examples
    --------
    >>> system = PolytopicSystem.from_parameters(([["k - 3"]], [[1]]), {"k": (0.5, 1.5)}, dt=0)
    >>> round(uncertainty_margin(system), 2)
    4.0
    """
    plant = as_system(system)
    plant, gain = under_feedback(plant, np.zeros((plant.inputs, plant.states)) if K is None else K)
    target, model, box = Target.of(as_target(spec, plant.dt), plant.dt), model_of(plant), plant.box

    def on_box(factor: float) -> StateBoxLoop:
        assert model is not None and box is not None
        own = model.plant.plant if isinstance(model.plant, Closed) else model.plant
        if isinstance(own, Realised):
            grown_box(own.plants, factor)
        elif isinstance(own, StateModel):
            grown_box(Box(box.ranges, own, mixture=box.mixture), factor)
        grown = box.grown(factor)
        return StateBoxLoop(system_of_box(grown), grown, gain, target)

    def on_hull(factor: float) -> Verdict:
        vertices = zip(*(stretched(stack, factor) for stack in matrix_stacks(plant)))
        return judge_hull(hull_of(vertices, plant.dt, plant.integrated), gain, target)

    return box_margin(on_box) if model else hull_margin(on_hull)


def judge(
    system: PolytopicSystem, K: Array, spec: PoleSpec | Region, certified: Region | None = None
) -> Verdict:
    """In the region `certified`, the caller has a certificate for the hull of the vertices."""
    target = Target.of(spec, system.dt)
    if system.box is None:
        return judge_hull(system, K, target, certified)
    return judge_box(StateBoxLoop(system, system.box, K, target, certified))
