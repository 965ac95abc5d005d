"""Report what an output-feedback design achieved on its objective, as a note and a bound."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

import numpy as np

from polyrobust import Design, clock, formatting
from polyrobust.checks import Array
from polyrobust.design.goals import with_goal_bound
from polyrobust.design.problem.objectives import H2, HInfinity, LoadIae
from polyrobust.design.result import with_note
from polyrobust.plants.box import Box
from polyrobust.verification.verifier import verifier_for
from statespace_bridge.analysis.closing import output_loop
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.analysis.peaks import first_crossing, peak, ratio_at
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.design.output.output_problem import OutputProblem
from statespace_bridge.verification.state_space_verifier import StateSpaceVerifier

_BOUND_SLACK = 1e-4  # the fraction by which a bound exceeds the worst value that was found
_FAMILY_SLACKS = (5e-3, 3e-2)  # the further fractions that a proof on a family is given, in turn
_PROOF_FRACTION = 0.5  # the part of the proof budget that each of those proofs may use
_MAX_RAISES = 10  # how often a bound is raised to a peak that the grid had missed


def with_achieved_cost(
    design: Design[OutputFeedback], problem: OutputProblem
) -> Design[OutputFeedback]:
    """Return the design with a note on its worst IAE, or with a bound on its norm and a note."""
    objective = problem.objective
    if not isinstance(objective, LoadIae | HInfinity | H2):
        return objective.reported(design)
    family_loop = output_loop(design.plants, design.controller)
    is_hinf = isinstance(objective, HInfinity)
    goals = objective.goals if isinstance(objective, HInfinity) else ()

    def cost(loop: Interconnection) -> Array:
        """Return the objective on one plant's loop, in the shape (1,)."""
        if is_hinf:
            return np.array([max(peak(loop, goal)[0] for goal in goals or [None])])
        return np.exp(problem.cost(loop)[0].values)

    ((worst, worst_plant, *_),) = family_loop.worst(cost)
    if isinstance(objective, LoadIae):
        note = f"IAE after a unit load step at each input: {worst:.4g}, the worst found"
        return with_note(design, note)
    if goals:
        return with_goal_bound(design, goals, worst, _BOUND_SLACK)

    # The bound on the worst plant that was found is a proof only if there is no other plant.
    bound = float(worst * (1 + _BOUND_SLACK))
    holds_on_worst = True
    if is_hinf:
        worst_loop = family_loop.on_plant(worst_plant).interconnections[0]
        bound, holds_on_worst = _raise_above_peaks(worst_loop, bound)
    proved = holds_on_worst and len(design.plants) == 1

    box = design.plants.box
    if (
        is_hinf
        and len(design.plants) > 1
        and design.verdict.proved
        and (not box or (isinstance(box, Box) and not box.model.obstacle))
    ):
        for wider in bound * (1 + np.array(_FAMILY_SLACKS)):
            verifier = cast(StateSpaceVerifier, verifier_for(family_loop))
            budget = clock.proof_budget().part(_PROOF_FRACTION)
            if verifier.prove_generalised_gain(wider, budget).proof:
                bound = float(wider)
                proved = True
                break
    norm = "H-infinity" if is_hinf else "H2"
    basis = "proved" if proved else "sampled"
    note = f"the {norm} norm is under {formatting.rounded_up(bound, 5):.5g} ({basis})"
    return with_note(replace(design, bound=bound), note)


def _raise_above_peaks(loop: Interconnection, bound: float) -> tuple[float, bool]:
    """Raise a bound on the gain from w to z until no frequency crosses it.

    Return the new bound, and whether it is proved.
    """
    for _ in range(_MAX_RAISES):
        omega = first_crossing(loop, None, bound)
        if omega is None:
            return bound, True
        if math.isnan(omega):  # the test is undecided
            return bound, False
        bound = ratio_at(loop, None, omega) * (1 + _BOUND_SLACK)
    return bound, False
