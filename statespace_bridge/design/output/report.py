"""What an output-feedback design achieved, as its notes and its bound."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from polyrobust import Design
from polyrobust.checks import Array
from polyrobust.design.result import with_note
from polyrobust.model.spec import SensitivityBound, scaled
from statespace_bridge.analysis.output import judge_output, vertex_of, worst_plants
from statespace_bridge.analysis.peaks import first_crossing, peak, ratio_at
from statespace_bridge.design.output.problem import Problem
from statespace_bridge.model.interconnection import Interconnection
from statespace_bridge.model.output import OutputFeedback
from statespace_bridge.model.system import as_system

_ROUNDED_UP = 1e-4  # the share by which a bound exceeds the worst that was found
_RAISINGS = 10  # of a bound, each to a peak that the grid had missed


def reported(design: Design[OutputFeedback], problem: Problem) -> Design[OutputFeedback]:
    if problem.objective in ("effort", "speed"):
        return design
    plant, law = as_system(design.plants), design.controller

    def figure(loop: Interconnection) -> Array:
        if problem.objective == "hinf":
            return np.array([max(peak(loop, goal)[0] for goal in problem.goals or [None])])
        return np.exp(problem.cost(loop)[0].values)

    ((worst, witness),) = worst_plants(plant, law, figure)
    if problem.objective == "iae":
        note = f"IAE after a unit load step at each input: {worst:.4g}, the worst found"
        return with_note(design, note)
    bound, proved = float(worst * (1 + _ROUNDED_UP)), len(plant) == 1
    loop = Interconnection.of(vertex_of(witness.plant), law)
    for goal in (problem.goals or [None]) if problem.objective == "hinf" else ():
        bound, settled = _raised(loop, goal, bound)
        proved &= settled
    what = f"the {'H2' if problem.objective == 'h2' else 'H-infinity'} norm is under {bound:.5g}"
    if problem.goals:
        what = f"each sensitivity is under {bound:.5g} times its goal"
        limits = (*design.sensitivity_bounds, *(scaled(goal, bound) for goal in problem.goals))
        verdict = judge_output(plant, law, design.spec, limits)
        if verdict.holds:
            design = replace(design, verdict=verdict, sensitivity_bounds=limits)
        proved = verdict.proved
    note = f"{what} ({'proved' if proved else 'sampled'})"
    return with_note(replace(design, bound=bound), note)


def _raised(
    loop: Interconnection, goal: SensitivityBound | None, bound: float
) -> tuple[float, bool]:
    """The least bound from this one up that no frequency crosses, and whether that is proved."""
    for _ in range(_RAISINGS):
        omega = first_crossing(loop, goal, bound)
        if omega is None or math.isnan(omega):
            return bound, omega is None
        bound = ratio_at(loop, goal, omega) * (1 + _ROUNDED_UP)
    return bound, False
