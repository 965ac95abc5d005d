"""This module extends the tuning from a working set to a whole family, by the exchange method.

It also chooses a default decay rate for the tuning, and explains which step bounds an attempt
violates.
"""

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
from polyrobust.design.tuning import MARGIN, Parametrisation, TuningProblem, TuningResult, tune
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

_SETTLING_RELAXATION = 1.05  # the factor on a settling time that could not be proved
_CONTINUOUS_RESOLUTION = 1e-3  # in continuous time, it is rounded up to this fraction of itself
_VIOLATION_TOLERANCE = 1e-9  # a step metric counts as violated from this fraction over its limit


def steps_for(objective: str, step_bounds: Iterable[StepBound]) -> StepBounds:
    """Return the user's step bounds, with a reference step added if "settling" has none to time."""
    steps = as_step_bounds(step_bounds)
    has_step_to_time = any(bound.kind == "reference" or bound.max_error for bound in steps)
    if objective == "settling" and not has_step_to_time:
        return *steps, ANY_STEP
    return steps


def tuned_design(
    plants: Any,
    first_plants: Sequence[Any],
    starts: Iterable[Parametrisation[ControllerT]],
    problem: TuningProblem,
    method: str,
    notes: tuple[str, ...] = (),
) -> Design[ControllerT] | None:
    """Tune within the exchange method, and return a design that holds, or else the closest.

    `plants` is the family, and the working set starts as `first_plants`. Later `starts` are tried
    only if the earlier ones fail, or if the objective is a settling time. Once the working set has
    grown, the tuning goes on from its previous result.
    """
    warm_starts: list[Parametrisation[ControllerT]] = []

    def propose(working_plants: list[Any]) -> Iterator[Candidate[ControllerT]]:
        """Tune for a working set, and yield the best controller with each claim to verify."""
        hull = Hull(working_plants)
        working_set = type(plants)(Stacked(hull.stacks, hull.example))

        def close_loop(controller: ControllerT) -> Loop:
            """Return the controller's loop around the working set."""
            return for_search(Loop.of(working_set, controller))

        results: list[tuple[TuningResult, Parametrisation[ControllerT]]] = []
        for parametrisation in warm_starts[-1:] or starts:
            clock.report("tuning the responses")
            result = tune(parametrisation, close_loop, problem)
            results.append((result, parametrisation))
            if clock.expired() or not (result.violation or problem.timed_steps):
                break
        if not results:
            return
        best, parametrisation = min(results, key=lambda pair: (pair[0].violation, pair[0].cost))
        warm_starts.append(replace(parametrisation, start=best.x))
        controller = parametrisation.controller(best.x)
        missed = []
        if not best.violation:
            loop = Loop.of(plants, controller)
            missed = _worse_plants(loop, close_loop(controller), hull, best.achieved)
        for claim in _claims_to_verify(problem, best):
            verify = partial(
                verified,
                plants,
                controller,
                problem.target.spec,
                method,
                notes,
                problem.peaks,
                step_bounds=tuple(filter(envelope_constraints, claim.steps)),
                bound=None if best.violation else _settling_time(claim),
            )
            yield Candidate(verify, not best.violation, missed)

    return exchange(first_plants, propose)


def _claims_to_verify(problem: TuningProblem, result: TuningResult) -> Iterator[TuningProblem]:
    """Yield what the tuning achieved, and then a later settling time, which is easier to prove."""
    achieved = replace(result.achieved, objective=problem.objective)
    yield achieved
    if result.violation or clock.proof_budget().expired:
        return
    time = _settling_time(achieved)
    if not time:
        return
    period = problem.target.dt or time * _CONTINUOUS_RESOLUTION
    relaxed = problem.with_settling_time(math.ceil(_SETTLING_RELAXATION * time / period) * period)
    if relaxed.steps != achieved.steps:
        yield relaxed


def _settling_time(problem: TuningProblem) -> float | None:
    """Return the longest settling time of the timed steps, or None if they have none."""
    return max((bound.settling_time or 0 for bound in problem.timed_steps), default=0) or None


def design_with_default_decay(
    design: Callable[..., Design[ControllerT] | None],
    starts: Iterable[Parametrisation[ControllerT]],
    problem: TuningProblem,
    rate: float,
    notes: tuple[str, ...],
) -> Design[ControllerT] | None:
    """Call ``design(starts, problem, notes=notes)``, with a least decay rate if the spec has none.

    Without one, the loop of least noise gain would hardly move, and the quickest step would let
    the integral action fade. The default comes from the times in the step bounds, or else is a
    fraction of the plant's `rate`. If it cannot be met, a much lower one is tried.
    """
    if problem.target.decay:
        return design(starts, problem, notes=notes)
    step_time = max(
        (bound.settling_time or bound.rise_time or 0 for bound in problem.steps), default=0
    )
    noted = []
    if step_time:
        decay = (problem.target.dt or 1) / step_time
    elif problem.objective == "effort":
        decay = rate / RATE_DIVISOR
        noted.append(decay)  # it alone sets the loop's speed, so the user is told
    elif problem.objective == "iae":
        decay = rate / RATE_DIVISOR**3
    else:
        decay = rate / RATE_DIVISOR**2
    starts_for_each_rate = iter(tee(starts))

    def design_at(decay: float) -> Design[ControllerT] | None:
        """Design with this least decay rate, from the first start on."""
        return design(next(starts_for_each_rate), replace(problem, decay=decay), notes=notes)

    rates = [decay, decay / RATE_DIVISOR**3]
    return first_that_holds(design_at, rates, problem.target.dt, noted=noted)


def first_that_holds(
    design: Callable[[float], Design[ControllerT] | None],
    rates: list[float],
    dt: float,
    noted: list[float],
) -> Design[ControllerT] | None:
    """Design at each decay rate in turn, and return the first design that holds, or else the last.

    If its rate is among those `noted`, the design gets a note that names it.
    """
    closest = None
    for rate in rates:
        attempt = design(rate)
        if attempt and attempt.verdict.holds:
            return with_note(attempt, default_speed_note(rate, dt)) if rate in noted else attempt
        closest = attempt or closest
        if clock.expired():
            break
    return closest


def _worse_plants(
    loop: Loop, working_loop: Loop, working_set: Hull[Any], problem: TuningProblem
) -> list[Any]:
    """Return plants that leave a proof too little slack, or that cost more than the working set.

    `loop` is closed around the whole family, and `working_loop` around the working set.
    """
    peaks = tuple(scaled(peak, 1 - MARGIN / 4) for peak in problem.peaks)
    missed: list[Any] = []
    if clock.expired():  # no further round would use them
        return missed
    if loop.box:
        missed = plants_outside(loop, PoleRequirement(problem.target, peaks), None)
    if missed or not loop.listed.stable.all():
        return missed
    working_iae = load_iae(working_loop).max() if problem.objective == "iae" else 1

    def violations(trial: Loop) -> Array:
        """Return a row of constraint values for each plant. A positive one marks it as worse."""
        columns = [StepRequirement(bound).scores(trial) + MARGIN / 2 for bound in problem.steps]
        if problem.max_noise_gain:
            columns.append(trial.noise_gains() / problem.max_noise_gain - 1)
        if problem.objective == "iae":
            columns.append(load_iae(trial) / working_iae - 1 - COST_TOLERANCE)
        always_met = np.full(trial.plants.count, -1.0)  # so that there is at least one column
        return np.column_stack([always_met, *columns])

    for worst in worst_of(loop, violations, budget=clock.search_budget()):
        if worst.value > 0:
            missed += unless_among(worst.plant, [*working_set.vertices, *missed])
    return missed


def describe_violations(design: Design[Any]) -> str:
    """Return a sentence on how far each violated step bound would have to be relaxed, or ""."""
    counterexample = design.verdict.witness
    if counterexample is None or design.verdict.radius >= 1 or not design.step_bounds:
        return ""
    loop = Loop.of(design.plants, design.controller)
    loop = loop.on(Hull([*loop.plants.first_plants(), loop.from_given(counterexample.plant)]))
    clauses = []
    for bound in design.step_bounds:
        for name, values in step_metrics(loop, bound).items():
            limit = getattr(bound, name)
            if limit is not None and values.max() > limit * (1 + _VIOLATION_TOLERANCE):
                clauses.append(
                    f"the {bound.kind} step's {name} would have to give "
                    f"from {limit:g} to {values.max():.4g}"
                )
    return f". In the closest, {', and '.join(clauses)}" if clauses else ""
