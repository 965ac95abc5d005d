"""A tuned design for a whole family: the exchange of members, and what a failure says."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import tee
from typing import Any

import numpy as np

from polyrobust import clock
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.polynomial_closing import for_search
from polyrobust.analysis.responses import load_iae, step_metrics
from polyrobust.analysis.worst_case import worst_of
from polyrobust.checks import Array
from polyrobust.design.exchange import COST_TOLERANCE, Candidate, exchange, unless_among
from polyrobust.design.policy import RATE_DIVISOR
from polyrobust.design.rates import default_speed_note
from polyrobust.design.result import ControllerT, Design, verified, with_note
from polyrobust.design.tuning import MARGIN, Parametrisation, Tuned, TuningProblem, tune
from polyrobust.plants.uncertainty import Hull, Stacked
from polyrobust.specs.spec import scaled
from polyrobust.specs.step_bounds import (
    ANY_STEP,
    StepBound,
    StepBounds,
    as_step_bounds,
    envelope_constraints,
)
from polyrobust.verification.box_verdict import plants_outside
from polyrobust.verification.requirements import PoleRequirement
from polyrobust.verification.step_requirement import StepRequirement

_MORE_ROOM = 1.05  # times the settling time


def steps_for(objective: str, step_bounds: Iterable[StepBound]) -> StepBounds:
    """The user's bounds. "settling" times a reference step, if they give it none to time."""
    steps = as_step_bounds(step_bounds)
    if objective == "settling" and not any(b.kind == "reference" or b.max_error for b in steps):
        return *steps, ANY_STEP
    return steps


def tuned_design(
    plants: Any,
    members: Sequence[Any],
    starts: Iterable[Parametrisation[ControllerT]],
    demands: TuningProblem,
    method: str,
    notes: tuple[str, ...] = (),
) -> Design[ControllerT] | None:
    """A design that holds, or else the closest. Later `starts` are tried where they may help."""
    best: list[Parametrisation[ControllerT]] = []

    def propose(working: list[Any]) -> Iterator[Candidate[ControllerT]]:
        hull, found = Hull(working), list[tuple[Tuned, Parametrisation[ControllerT]]]()
        some = type(plants)(Stacked(hull.stacks, hull.example))

        def close(law: ControllerT) -> Loop:
            return for_search(Loop.of(some, law))

        for knobs in best[-1:] or starts:
            clock.report("tuning the responses")
            found.append((tune(knobs, close, demands), knobs))
            if clock.expired() or not (found[-1][0].excess or demands.timed):
                break
        if not found:
            return
        tuned, knobs = min(found, key=lambda pair: (pair[0].excess, pair[0].cost))
        best.append(replace(knobs, start=tuned.x))
        law, reached = knobs.law(tuned.x), tuned.demands
        missed = [] if tuned.excess else _missed(Loop.of(plants, law), close(law), hull, reached)
        for promised in _promises(demands, tuned):
            design = partial(
                verified,
                plants,
                law,
                demands.target.spec,
                method,
                notes,
                demands.peaks,
                step_bounds=tuple(filter(envelope_constraints, promised.steps)),
                bound=None if tuned.excess else _settling_time(promised),
            )
            yield Candidate(design, not tuned.excess, missed)

    return exchange(members, propose)


def _promises(demands: TuningProblem, tuned: Tuned) -> Iterator[TuningProblem]:
    """What the tuning reached. If that has no proof, a settling time that leaves it more room."""
    yield (reached := replace(tuned.demands, objective=demands.objective))
    if not (tuned.excess or clock.proof_budget().expired) and (time := _settling_time(reached)):
        period = demands.target.dt or time * 1e-3
        later = demands.settling_by(math.ceil(_MORE_ROOM * time / period) * period)
        if later.steps != reached.steps:
            yield later


def _settling_time(demands: TuningProblem) -> float | None:
    return max((bound.settling_time or 0 for bound in demands.timed), default=0) or None


def design_with_default_decay(
    design: Callable[..., Design[ControllerT] | None],
    starts: Iterable[Parametrisation[ControllerT]],
    demands: TuningProblem,
    rate: float,
    notes: tuple[str, ...],
) -> Design[ControllerT] | None:
    """Where the spec sets no speed, keep a share of the plant's `rate`, or that of the steps.

    Else the gentlest loop would hardly move, and the quickest step would let the integral fade.
    """
    if demands.target.decay:
        return design(starts, demands, notes=notes)
    time = max((bound.settling_time or bound.rise_time or 0 for bound in demands.steps), default=0)
    is_open = demands.objective == "effort" and not time
    least = rate / RATE_DIVISOR ** (1 if is_open else 3 if demands.objective == "iae" else 2)
    least = (demands.target.dt or 1) / time if time else least
    rates, same_starts = [least, least / RATE_DIVISOR**3], iter(tee(starts))

    def at(rate: float) -> Design[ControllerT] | None:
        return design(next(same_starts), replace(demands, decay=rate), notes=notes)

    return first_that_holds(at, rates, demands.target.dt, noted=rates[:is_open])


def first_that_holds(
    design: Callable[[float], Design[ControllerT] | None],
    rates: list[float],
    dt: float,
    noted: list[float],
) -> Design[ControllerT] | None:
    """At falling decay rates, or else the closest. One that is `noted` is named in the notes."""
    closest = None
    for rate in rates:
        closest = (found := design(rate)) or closest
        if found and found.verdict.holds:
            return with_note(found, default_speed_note(rate, dt)) if rate in noted else found
        if clock.expired():
            break
    return closest


def _missed(loop: Loop, on_working: Loop, working: Hull[Any], demands: TuningProblem) -> list[Any]:
    """Members that leave a proof too little room, or that cost more than the working set."""
    target, missed = demands.target, list[Any]()
    peaks = tuple(scaled(peak, 1 - MARGIN / 4) for peak in demands.peaks)
    if clock.expired():  # no further round would use them
        return missed
    if loop.box:
        missed = plants_outside(loop, PoleRequirement(target, peaks), None)
    if missed or not loop.listed.stable.all():
        return missed

    def excess(some: Loop) -> Array:
        columns = [StepRequirement(bound).scores(some) + MARGIN / 2 for bound in demands.steps]
        if demands.max_noise_gain:
            columns.append(some.noise_gains() / demands.max_noise_gain - 1)
        if demands.objective == "iae":
            columns.append(load_iae(some) / iae - 1 - COST_TOLERANCE)
        return np.column_stack([np.full(some.plants.count, -1.0), *columns])

    iae = load_iae(on_working).max() if demands.objective == "iae" else 1
    for worst in worst_of(loop, excess, budget=clock.search_budget()):
        if worst.value > 0:
            missed += unless_among(worst.plant, [*working.vertices, *missed])
    return missed


def describe_violations(design: Design[Any]) -> str:
    """The step bounds that an attempt breaks, and how far each would have to give."""
    if design.verdict.witness is None or design.verdict.radius >= 1 or not design.step_bounds:
        return ""
    loop = Loop.of(design.plants, design.controller)
    loop = loop.on(
        Hull([*loop.plants.first_plants(), loop.from_given(design.verdict.witness.plant)])
    )
    broken = [
        f"the {bound.kind} step's {name} would have to give from {asked:g} to {values.max():.4g}"
        for bound in design.step_bounds
        for name, values in step_metrics(loop, bound).items()
        if (asked := getattr(bound, name)) is not None and values.max() > asked * (1 + 1e-9)
    ]
    return f". In the closest, {', and '.join(broken)}" if broken else ""
