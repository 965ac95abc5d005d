"""An output feedback of one shape for a whole family, by searches on a few of its members."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, cast

import numpy as np

from polyrobust.analysis.loop import Loop
from polyrobust.analysis.responses import noise_gain
from polyrobust.checks import Array
from polyrobust.design.exchange import COST_TOLERANCE, Candidate, exchange
from polyrobust.design.policy import RATE_DIVISOR
from polyrobust.design.result import Design, verified
from polyrobust.design.tuned import design_with_default_decay, first_that_holds, tuned_design
from polyrobust.design.tuning import Parametrisation, TuningProblem
from polyrobust.errors import muted
from polyrobust.specs.spec import PoleSpec
from statespace_bridge.analysis.closing import output_loop
from statespace_bridge.analysis.delayed_interconnection import DelayedInterconnection
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.analysis.transfer_matrix_loop import bounds_fast_poles
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.design.output import output_settings
from statespace_bridge.design.output.output_parametrisation import output_knobs
from statespace_bridge.design.output.output_problem import OutputObjective, OutputProblem
from statespace_bridge.design.output.output_search import Point, Search
from statespace_bridge.design.output.output_starts import (
    central_start,
    is_of_full_order,
    starting_points,
    with_one_more_state,
)
from statespace_bridge.families.polytopic_system import PolytopicSystem, joined, outline
from statespace_bridge.lmi.threads import single_threaded
from statespace_bridge.systems.state_space import System
from statespace_bridge.transfer_matrix.entrywise import PlantMatrix

_TUNED_FROM = 2  # starts of the search whose result is then tuned


def is_allowed(
    design: Design[OutputFeedback], demands: TuningProblem, problem: OutputProblem
) -> bool:
    """By the demands on the controller itself, which are no part of a verdict."""
    law, shape = design.controller, problem.structure
    own = np.linalg.eigvals(law.A[shape.sums :, shape.sums :])
    if demands.stable_controller and np.any(np.abs(own) >= 1 if law.dt else own.real >= 0):
        return False
    return not demands.max_noise_gain or noise_gain(design.plants, law) <= demands.max_noise_gain


def meeting(
    demands: TuningProblem, plant: PolytopicSystem, problem: OutputProblem, integrator: bool
) -> Design[OutputFeedback] | None:
    """The search for the poles and the peaks, and where more is demanded, a tuning from there."""
    shape, members = problem.structure, _first_members(plant)
    if not demands.steps:
        design = _searched(plant, problem)
        if not design or not design.verdict.holds or is_allowed(design, demands, problem):
            return design

    def starts() -> Iterator[Parametrisation[OutputFeedback]]:
        brisk = "iae" if integrator and demands.peaks else "effort"
        objectives = [brisk if demands.objective == "settling" else problem.objective, "effort"]
        for objective in dict.fromkeys(objectives):
            decay = problem.target.decay or problem.slowest / RATE_DIVISOR**2
            simpler = replace(problem, objective=cast(OutputObjective, objective), decay=decay)
            loops = _open_loops(members, problem)
            points, _ = Search(simpler, loops).best(starting_points(simpler, loops[0]), _TUNED_FROM)
            for point in points[:1]:
                if Loop.of(joined(members), shape.controller(point.unknowns)).stable.all():
                    yield output_knobs(shape, point, bool(demands.steps))

    tuned = partial(tuned_design, plant, members, method="output feedback")
    with _quietly():
        return design_with_default_decay(tuned, starts(), demands, problem.slowest, ())


def _first_members(plant: PolytopicSystem) -> list[System]:
    members = outline(plant)
    return members if len(members) <= output_settings.FIRST_PLANTS else [plant.described.nominal]


def _open_loops(members: list[Any], problem: OutputProblem) -> list[Interconnection]:
    shape, every_pole = problem.structure, bounds_fast_poles(problem.target)
    (m, p), order = shape.pattern.shape, len(shape.sources)
    around = partial(Interconnection.around, inputs=m, outputs=p, order=order, dt=shape.dt)
    if isinstance(members[0], PlantMatrix):
        return [DelayedInterconnection.made_by(around, G.fractions, every_pole) for G in members]
    return [around(G.matrices) for G in members]


@contextmanager
def _quietly() -> Iterator[None]:
    """A step may overflow, and is refused like any bad step."""
    with np.errstate(all="ignore"), muted(), single_threaded():
        yield


def _searched(plant: PolytopicSystem, problem: OutputProblem) -> Design[OutputFeedback] | None:
    asked, least = problem.target.decay, output_settings.LEAST_DECAY * problem.slowest
    rates = [asked or least]
    if not asked and problem.objective == "effort":
        rates[:0] = [problem.slowest / RATE_DIVISOR**k for k in (1, 3)]

    def design(rate: float) -> Design[OutputFeedback] | None:
        return _design(plant, replace(problem, decay=rate), last_try=rate == rates[-1])

    return first_that_holds(design, rates, plant.dt, noted=rates[:-1])


def _design(
    plant: PolytopicSystem, problem: OutputProblem, last_try: bool
) -> Design[OutputFeedback] | None:
    structure, last = problem.structure, list[Point]()

    def design_of(law: OutputFeedback, notes: tuple[str, ...]) -> Design[OutputFeedback]:
        spec, bounds = problem.target.spec, problem.sensitivity_bounds
        return verified(plant, law, spec, "output feedback", notes, bounds)

    def propose(members: list[System]) -> Iterator[Candidate[OutputFeedback]]:
        loops = _open_loops(members, problem)
        points, meets = Search(problem, loops).best(last[-1:], 1) if last else ([], False)
        if not meets:
            points, meets = _from_all_starts(members, problem, loops)
        for point in points if meets or last_try else ():
            last.append(point)
            law = structure.controller(point.unknowns)
            missed = _missed(plant, problem, law, point.value) if meets else []
            notes = _stall_notes(problem, loops, point) if meets and not missed else ()
            yield Candidate(partial(design_of, law, notes), meets, missed)

    with _quietly():
        return exchange(_first_members(plant), propose)


def _from_all_starts(
    members: list[Any], problem: OutputProblem, loops: list[Interconnection]
) -> tuple[list[Point], bool]:
    """For a norm, the best of the order below is one, so that a higher order is never worse."""
    starts, lower = starting_points(problem, loops[0]), problem.structure.one_order_lower()
    is_large = members[0].states * len(loops) >= output_settings.LARGE
    wanted = output_settings.STARTS // 3 if is_large else output_settings.STARTS
    is_solved = (
        len(loops) == 1 and problem.generalised and is_of_full_order(problem.structure, loops[0])
    )
    if lower and problem.objective == "hinf" and not is_solved:
        simpler = replace(problem, structure=lower)
        points, meets = _from_all_starts(members, simpler, _open_loops(members, simpler))
        if meets:
            first = next(starts)
            starts = chain([with_one_more_state(problem, lower, points[0], first), first], starts)
    return Search(problem, loops).best(starts, wanted)


def _stall_notes(
    problem: OutputProblem, loops: list[Interconnection], point: Point
) -> tuple[str, ...]:
    """For one plant that need only be stable, the Riccati solution shows what is possible."""
    is_plain = (
        len(loops) == 1 and not problem.sensitivity_bounds and problem.target.spec == PoleSpec()
    )
    possible = tuple[str, ...]()
    if is_plain and (central := central_start(problem, loops[0])):
        if point.value < math.log(central.norm * (1 + output_settings.STALLED)):
            return ()
        if is_of_full_order(problem.structure, loops[0]):
            return (f"the search stalled: a Riccati solution reaches {central.norm:.4g}",)
        possible = (f"a controller of full order reaches a norm of {central.norm:.4g}",)
    creeping = "the search stalled in a narrow valley, so this order may be able to do better"
    return (creeping,) * point.is_creeping + possible


def _missed(
    plant: PolytopicSystem, problem: OutputProblem, law: OutputFeedback, cost: float
) -> list[System]:
    """Plants of the family that use up too much of a margin, or cost more than the working set."""

    def excess(loop: Interconnection) -> Array:
        if not loop.stable:
            return np.full(
                len(problem.sensitivity_bounds) + 2,
                output_settings.UNSTABLE + problem.poles(loop)[0].values.max(),
            )
        limits = [found.values.max() - 1.5 * problem.tolerance for found in problem.limits(loop)]
        worst = max(found.values.max() for found in problem.cost(loop))
        return np.array([*limits, worst - cost - COST_TOLERANCE])

    worst = output_loop(plant, law).worst(excess) if len(plant) > 1 else []
    return list(dict.fromkeys(w.plant for w in worst if w.value > 0))
