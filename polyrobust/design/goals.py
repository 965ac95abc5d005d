"""This module finds the bound that an H-infinity design reports.

The bound is a factor gamma for which every sensitivity is verified to lie under gamma times its
goal. It starts just above the worst ratio that is known, and rises until a proof succeeds.
"""

from __future__ import annotations

from dataclasses import replace

from polyrobust import clock, formatting
from polyrobust.analysis.loop import Loop
from polyrobust.design.result import ControllerT, Design, with_note
from polyrobust.specs.spec import SensitivityBounds, scaled
from polyrobust.verification.verifying import verify_loop

_SLACKS = (3e-3, 1e-2, 3e-2, 0.1)  # the fractions by which gamma exceeds the worst ratio, in turn
_MIN_FAMILY_SLACK = 1e-3  # the least slack that a proof for more than one plant can use
_MAX_TRIES = 20  # each try takes the next slack, or raises gamma to cover a counterexample
_SHOWN_DIGITS = 5  # significant digits of gamma in the note


def with_goal_bound(
    design: Design[ControllerT],
    goals: SensitivityBounds,
    worst_ratio: float,
    first_slack: float = _SLACKS[0],
) -> Design[ControllerT]:
    """Return the design with gamma as its bound, and with the scaled goals in its verdict.

    `worst_ratio` is the largest known ratio of a sensitivity to its goal. If no slack gives a
    proof, the least gamma with a "sampled" verdict is reported.
    """
    loop = Loop.of(design.plants, design.controller)
    is_provable = design.verdict.proved
    if loop.plants.count != 1:
        first_slack = max(first_slack, _MIN_FAMILY_SLACK)
    slacks = list(dict.fromkeys([first_slack, *_SLACKS]))
    first_unproved = None
    for _ in range(_MAX_TRIES):
        gamma = float(worst_ratio * (1 + slacks[0]))
        bounds = (*design.sensitivity_bounds, *(scaled(goal, gamma) for goal in goals))
        verdict = verify_loop(
            loop, design.spec, (*bounds, *design.step_bounds), clock.proof_budget()
        )
        if verdict.witness:  # a plant or a frequency between those that were tried is worse
            failing_loop = loop.on_plant(loop.from_given(verdict.witness.plant))
            worst_ratio = max(gamma, *map(failing_loop.peak_ratio, goals))
            continue
        basis = "proved" if verdict.proved else "sampled"
        shown = formatting.rounded_up(gamma, _SHOWN_DIGITS)
        bounded = with_note(
            replace(design, verdict=verdict, sensitivity_bounds=bounds, bound=gamma),
            f"each sensitivity is under {shown:.5g} times its goal ({basis})",
        )
        if verdict.proved or not is_provable:
            return bounded
        first_unproved = first_unproved or bounded
        slacks = slacks[1:]
        if not slacks:
            break
    return first_unproved or replace(design, verdict=verdict)
