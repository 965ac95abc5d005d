"""Design an output feedback of one structure for a whole family, by the exchange method.

The multistart search runs on a working set of a few plants. The family's worst plants for its
result join the working set, and the search runs again.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from polyrobust.analysis.loop import Loop
from polyrobust.checks import Array
from polyrobust.design.exchange import COST_TOLERANCE, Candidate, exchange
from polyrobust.design.policy import RATE_DIVISOR
from polyrobust.design.problem.objectives import HInfinity
from polyrobust.design.result import Design, verified
from polyrobust.design.tuned import first_that_holds
from polyrobust.specs.spec import PoleSpec
from statespace_bridge.analysis.closing import output_loop
from statespace_bridge.analysis.delayed_interconnection import DelayedInterconnection
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.analysis.transfer_matrix_loop import bounds_fast_poles
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.design.output import output_settings
from statespace_bridge.design.output.output_problem import OutputProblem
from statespace_bridge.design.output.output_search import Point, Search
from statespace_bridge.design.output.output_starts import (
    central_start,
    is_of_full_order,
    starting_points,
    with_one_more_state,
)
from statespace_bridge.families.polytopic_system import PolytopicSystem, joined, outline
from statespace_bridge.systems.state_space import System
from statespace_bridge.transfer_matrix.entrywise import PlantMatrix

_STARTS_BEFORE_TUNING = 2  # feasible starts of a search whose result is then tuned
_FAMILY_TOLERANCE = 1.5  # the family's tolerance on a constraint, over that of the working set


def brief_search(problem: OutputProblem, plants: list[System]) -> Point | None:
    """Return the best point of a short multistart on some plants, if it stabilises them all."""
    decay = problem.pole_region.decay or problem.slowest_rate / RATE_DIVISOR**2
    problem = replace(problem, decay=decay)
    loops = _open_loops(plants, problem)
    starts = starting_points(problem, loops[0])
    points, _ = Search(problem, loops).multistart(starts, _STARTS_BEFORE_TUNING)
    for point in points[:1]:
        if Loop.of(joined(plants), problem.structure.controller(point.unknowns)).stable.all():
            return point
    return None


def first_working_set(family: PolytopicSystem) -> list[System]:
    """Return all the plants of a small family, or else the nominal plant."""
    plants = outline(family)
    if len(plants) <= output_settings.MAX_FIRST_PLANTS:
        return plants
    return [family.described.nominal]


def _open_loops(plants: list[Any], problem: OutputProblem) -> list[Interconnection]:
    """Return each plant with the controller's states appended, ready to be closed by a gain F."""
    structure = problem.structure
    every_pole = bounds_fast_poles(problem.pole_region)
    m, p = structure.pattern.shape
    open_loop = partial(
        Interconnection.around, inputs=m, outputs=p, order=structure.states, dt=structure.dt
    )
    if isinstance(plants[0], PlantMatrix):
        return [DelayedInterconnection.made_by(open_loop, G.fractions, every_pole) for G in plants]
    return [open_loop(G.matrices) for G in plants]


def search_over_decay_rates(
    family: PolytopicSystem, problem: OutputProblem
) -> Design[OutputFeedback] | None:
    """Search at the spec's decay rate, or at falling default rates until a design holds."""
    spec_rate = problem.pole_region.decay
    last_rate = spec_rate or output_settings.MIN_DECAY * problem.slowest_rate
    default_rates = []
    if not spec_rate and problem.objective.seeks_low_gain:
        default_rates = [problem.slowest_rate / RATE_DIVISOR**power for power in (1, 3)]

    def design_at_rate(rate: float) -> Design[OutputFeedback] | None:
        """Search for a controller whose poles decay at this rate."""
        return _search_family(family, replace(problem, decay=rate), is_last_try=rate == last_rate)

    rates = [*default_rates, last_rate]
    return first_that_holds(design_at_rate, rates, family.dt, noted=default_rates)


def _search_family(
    family: PolytopicSystem, problem: OutputProblem, is_last_try: bool
) -> Design[OutputFeedback] | None:
    """Run the exchange method. Only on the last try is an infeasible result verified too."""
    proposed: list[Point] = []

    def verify(controller: OutputFeedback, notes: tuple[str, ...]) -> Design[OutputFeedback]:
        """Return the design of a controller, with its verdict on the whole family."""
        spec = problem.pole_region.spec
        bounds = problem.sensitivity_bounds
        return verified(family, controller, spec, "output feedback", notes, bounds)

    def propose(plants: list[System]) -> Iterator[Candidate[OutputFeedback]]:
        """Yield controllers for the working set, from the last proposal or else from all starts."""
        loops = _open_loops(plants, problem)
        is_feasible = False
        if proposed:
            points, is_feasible = Search(problem, loops).multistart(proposed[-1:], 1)
        if not is_feasible:
            points, is_feasible = _search_from_all_starts(plants, problem, loops)
        if not (is_feasible or is_last_try):
            return
        for point in points:
            proposed.append(point)
            controller = problem.structure.controller(point.unknowns)
            missed = _worse_plants(family, problem, controller, point.value) if is_feasible else []
            notes = _stall_notes(problem, loops, point) if is_feasible and not missed else ()
            yield Candidate(partial(verify, controller, notes), is_feasible, missed)

    return exchange(first_working_set(family), propose)


def _search_from_all_starts(
    plants: list[Any], problem: OutputProblem, loops: list[Interconnection]
) -> tuple[list[Point], bool]:
    """Run the whole multistart, and return its points and whether they are feasible.

    For "hinf", the best controller of the order below is a start, so that a higher order is never
    worse.
    """
    starts = starting_points(problem, loops[0])
    lower = problem.structure.one_order_lower()
    wanted = output_settings.FEASIBLE_STARTS
    if plants[0].states * len(loops) >= output_settings.LARGE_PROBLEM:
        wanted //= 3
    has_riccati_start = (
        len(loops) == 1 and problem.generalised and is_of_full_order(problem.structure, loops[0])
    )
    if lower is not None and isinstance(problem.objective, HInfinity) and not has_riccati_start:
        lower_problem = replace(problem, structure=lower)
        lower_loops = _open_loops(plants, lower_problem)
        points, is_feasible = _search_from_all_starts(plants, lower_problem, lower_loops)
        if is_feasible:
            first = next(starts)
            extended = with_one_more_state(problem, lower, points[0], first)
            starts = chain([extended, first], starts)
    search = Search(problem, loops)
    points, is_feasible = search.multistart(starts, wanted)
    return (search.with_evolved(points) if is_feasible else points), is_feasible


def _stall_notes(
    problem: OutputProblem, loops: list[Interconnection], point: Point
) -> tuple[str, ...]:
    """Return notes if the search may have stopped short of the optimum.

    For one plant that need only be stable, the central controller shows what is possible.
    """
    notes = []
    if point.is_still_improving:
        notes.append(
            "the search stalled in a narrow valley, so this order may be able to do better"
        )
    is_unconstrained = (
        len(loops) == 1
        and not problem.sensitivity_bounds
        and problem.pole_region.spec == PoleSpec()
    )
    central = central_start(problem, loops[0]) if is_unconstrained else None
    if central is not None:
        if point.value < math.log(central.norm * (1 + output_settings.NOTED_GAP)):
            return ()
        if is_of_full_order(problem.structure, loops[0]):
            return (f"the search stalled: a Riccati solution reaches {central.norm:.4g}",)
        notes.append(f"a controller of full order reaches a norm of {central.norm:.4g}")
    return tuple(notes)


def _worse_plants(
    family: PolytopicSystem, problem: OutputProblem, controller: OutputFeedback, cost: float
) -> list[System]:
    """Return the plants that use up too much of a margin, or exceed the working set's `cost`."""
    if len(family) <= 1:
        return []

    def excess(loop: Interconnection) -> Array:
        """Return the excess of the poles, of each sensitivity bound, and of the cost."""
        if not loop.stable:
            worst_pole = problem.pole_constraints(loop)[0].values.max()
            count = len(problem.sensitivity_bounds) + 2
            return np.full(count, output_settings.UNSTABLE_PENALTY + worst_pole)
        tolerance = _FAMILY_TOLERANCE * problem.tolerance
        violations = [group.values.max() - tolerance for group in problem.constraint_metrics(loop)]
        plant_cost = max(group.values.max() for group in problem.cost(loop))
        return np.array([*violations, plant_cost - cost - COST_TOLERANCE])

    worst_cases = output_loop(family, controller).worst(excess)
    return list(dict.fromkeys(case.plant for case in worst_cases if case.value > 0))
