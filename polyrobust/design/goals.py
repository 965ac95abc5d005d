"""The bound that an H-infinity design reports: the least multiple of its goals that is proved."""

from __future__ import annotations

from dataclasses import replace

from polyrobust import clock, formatting
from polyrobust.analysis.loop import Loop
from polyrobust.design.result import ControllerT, Design, with_note
from polyrobust.specs.spec import SensitivityBounds, scaled
from polyrobust.verification.verifying import verify_loop

_WIDENINGS = (3e-3, 1e-2, 3e-2, 0.1)  # the shares by which it exceeds the worst found, in turn
_ROOM_ON_A_FAMILY = 1e-3  # the least of those that a proof on cells can use
_TRIES = 20  # each widens it, or raises it to a worse plant


def with_goal_bound(
    design: Design[ControllerT],
    goals: SensitivityBounds,
    worst: float,
    closest: float = _WIDENINGS[0],
) -> Design[ControllerT]:
    """The scaled goals join the verdict. `worst` is the largest ratio to them that is known."""
    loop, sampled = Loop.of(design.plants, design.controller), None
    provable = design.verdict.proved
    first = closest if loop.plants.count == 1 else max(closest, _ROOM_ON_A_FAMILY)
    widenings = list(dict.fromkeys([first, *_WIDENINGS]))
    for _ in range(_TRIES):
        bound = float(worst * (1 + widenings[0]))
        limits = (*design.sensitivity_bounds, *(scaled(goal, bound) for goal in goals))
        verdict = verify_loop(
            loop, design.spec, (*limits, *design.step_bounds), clock.proof_budget()
        )
        if verdict.witness:  # a plant or a frequency between those that were tried is worse
            member = loop.on_plant(loop.from_given(verdict.witness.plant))
            worst = max(bound, *map(member.peak_ratio, goals))
            continue
        basis = "proved" if verdict.proved else "sampled"
        shown = formatting.rounded_up(bound, 5)
        note = f"each sensitivity is under {shown:.5g} times its goal ({basis})"
        bounded = replace(design, verdict=verdict, sensitivity_bounds=limits, bound=bound)
        if verdict.proved or not provable:
            return with_note(bounded, note)
        sampled = sampled or with_note(bounded, note)
        if not (widenings := widenings[1:]):
            break
    return sampled or replace(design, verdict=verdict)
