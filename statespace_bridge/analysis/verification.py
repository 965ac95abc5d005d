"""The check that judges every state feedback, from the system and the gain alone."""

from __future__ import annotations

import numpy as np

from polyrobust import PoleSpec, Verdict, checks
from polyrobust.analysis.box import judge_box
from polyrobust.analysis.growth import UncertaintyMargin, box_margin, hull_margin, stretched
from polyrobust.checks import Array
from polyrobust.model.box import Box
from polyrobust.model.reading import grown_box
from statespace_bridge.analysis.box import StateBoxLoop
from statespace_bridge.analysis.hull import judge_hull
from statespace_bridge.analysis.target import Target
from statespace_bridge.lmi.certificate import certify
from statespace_bridge.lmi.problem import CONDITIONS, Condition
from statespace_bridge.model.feedback import Gain, loop_for
from statespace_bridge.model.parametric import Realised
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


def verify(system: Systems, K: Gain, spec: PoleSpec | Region | None = None) -> Verdict:
    """Judge ``u = -K x`` on every member of a box, or of a hull of matrices.

    A search looks for a witness. If it finds none, a box is proved by zero exclusion. A hull is
    proved by a Bernstein enclosure in the true region, or by a rechecked LMI certificate in a
    convex region inside it. Where no proof succeeds the verdict says ``"sampled"``. Its radius and
    damping come from the search.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
    K : array_like or StateFeedback
    spec : PoleSpec or Region, optional
        Stability is always required.

    Examples
    --------
    Both matrices are nilpotent, but the one halfway between them is unstable:

    >>> ends = [([[0, 3], [0, 0]], [0, 0]), ([[0, 0], [3, 0]], [0, 0])]
    >>> verdict = verify(PolytopicSystem(ends), [[0, 0]])
    >>> verdict.holds, round(verdict.radius, 6)
    (False, 1.5)
    """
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
    system: Systems, K: Gain | None = None, spec: PoleSpec | Region | None = None
) -> UncertaintyMargin:
    """`polyrobust.uncertainty_margin` for ``u = -K x``. With no K, A is the closed loop.

    Examples
    --------
    >>> system = PolytopicSystem.from_parameters(([["k - 3"]], [[1]]), {"k": (0.5, 1.5)}, dt=0)
    >>> round(uncertainty_margin(system), 2)
    4.0
    """
    plant = as_system(system)
    plant, gain = loop_for(plant, np.zeros((plant.inputs, plant.states)) if K is None else K)
    target, model, box = Target.of(as_target(spec, plant.dt), plant.dt), model_of(plant), plant.box

    def on_box(factor: float) -> StateBoxLoop:
        assert model is not None and box is not None
        own = model.plant
        grown_box(
            own.plants if isinstance(own, Realised) else Box(box.ranges, own, mixture=box.mixture),
            factor,
        )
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
