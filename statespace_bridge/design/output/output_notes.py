"""What an output-feedback design achieved, as its notes and its bound."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from polyrobust import Design, SensitivityBound, clock, formatting
from polyrobust.checks import Array
from polyrobust.design.goals import with_goal_bound
from polyrobust.design.result import with_note
from polyrobust.plants.box import Box
from polyrobust.verification.verifier import verifier_for
from statespace_bridge.analysis.closing import output_loop
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.analysis.peaks import first_crossing, peak, ratio_at
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.design.output.output_problem import OutputProblem

_ROUNDED_UP = 1e-4  # the share by which a bound exceeds the worst that was found
_WIDENINGS = (5e-3, 3e-2)  # and on a family, in turn, so that a proof has room
_RAISINGS = 10  # of a bound, each to a peak that the grid had missed


def reported(design: Design[OutputFeedback], problem: OutputProblem) -> Design[OutputFeedback]:
    if problem.objective in ("effort", "speed", "settling"):
        return design
    family = output_loop(design.plants, design.controller)

    def figure(loop: Interconnection) -> Array:
        if problem.objective == "hinf":
            return np.array([max(peak(loop, goal)[0] for goal in problem.goals or [None])])
        return np.exp(problem.cost(loop)[0].values)

    ((worst, member, *_),) = family.worst(figure)
    if problem.objective == "iae":
        note = f"IAE after a unit load step at each input: {worst:.4g}, the worst found"
        return with_note(design, note)
    if problem.goals:
        return with_goal_bound(design, problem.goals, worst, _ROUNDED_UP)
    bound, proved = float(worst * (1 + _ROUNDED_UP)), True
    if problem.objective == "hinf":
        bound, proved = _raised(family.on_plant(member).members[0], bound)
    proved &= len(design.plants) == 1
    box = design.plants.box
    if (
        problem.objective == "hinf"
        and len(design.plants) > 1
        and design.verdict.proved
        and (not box or (isinstance(box, Box) and not box.model.obstacle))
    ):
        for wider in bound * (1 + np.array(_WIDENINGS)):
            limit = SensitivityBound("output", wider)
            if proved := bool(
                verifier_for(family)
                .prove_peak(limit, lambda _: False, clock.proof_budget().part(0.5), own=True)
                .proof
            ):
                bound = float(wider)
                break
    norm = "H2" if problem.objective == "h2" else "H-infinity"
    basis = "proved" if proved else "sampled"
    note = f"the {norm} norm is under {formatting.rounded_up(bound, 5):.5g} ({basis})"
    return with_note(replace(design, bound=bound), note)


def _raised(loop: Interconnection, bound: float) -> tuple[float, bool]:
    """The least bound from this one up that no frequency crosses, and whether that is proved."""
    for _ in range(_RAISINGS):
        omega = first_crossing(loop, None, bound)
        if omega is None or math.isnan(omega):
            return bound, omega is None
        bound = ratio_at(loop, None, omega) * (1 + _ROUNDED_UP)
    return bound, False
