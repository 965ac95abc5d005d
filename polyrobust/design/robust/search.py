"""The robust search: from several starts to the spec, and from there to the best objective.

It has two phases. Continuation tightens the levels of the bounds step by step, until they reach
the spec. Optimisation then keeps them there and lowers the objective, or for "speed" goes on
tightening the radius. Both are local, so the starts race: all are optimised roughly, and only the
best are optimised further.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from polyrobust import clock
from polyrobust.algebra.bounds import Bound
from polyrobust.design.policy import RATE_DIVISOR
from polyrobust.design.robust import settings
from polyrobust.design.robust.objectives import Cost
from polyrobust.design.robust.problem import Levels, Problem
from polyrobust.design.robust.starts import Hint, first_iterate, starting_points, with_all_bounds
from polyrobust.design.robust.step import Iterate, centred_step, descent_step
from polyrobust.model.spec import SensitivityBound

Path = list[Iterate]


@np.errstate(all="ignore")  # a step that overflows is refused like any other bad step
def search(
    problem: Problem,
    cost: Cost | None,
    hints: Sequence[Hint] = (),
    *,
    fresh: bool = True,
) -> list[Iterate]:
    """Iterates to offer for verification, the best first; or the closest, if none got there.

    With no cost, the objective is the radius. `hints` are further starting points. If they
    reach the spec and `fresh` is false, they are the only ones.
    """
    if cost is None or problem.bounds[0].level < 1:
        return _with_active_bounds(problem, cost, hints, fresh)
    # Nothing bounds the radius, so the cheapest loop may be one on the edge of stability.
    rate = problem.plant_rate / RATE_DIVISOR
    if problem.performance:
        rate = problem.plant_rate / settings.PERFORMANCE_RATE_DIVISOR
    for _ in range(settings.DEFAULT_RATE_TRIES):
        found = _with_active_bounds(problem.with_decay(rate), cost, hints, fresh)
        if not found or not found[0].shortfall or found[0].levels.log_radius >= 0:
            break
        rate = min(rate, -found[0].levels.log_radius) / RATE_DIVISOR
        hints = [Hint.of(found[0])]
    return found


def _with_active_bounds(
    problem: Problem, cost: Cost | None, hints: Sequence[Hint], fresh: bool
) -> list[Iterate]:
    """Impose a bound only once the best design without it breaks it.

    A bound that is met anyway then changes nothing.
    """
    optional: list[Bound | SensitivityBound] = [*problem.bounds[1:], *problem.sensitivities]
    active = [] if fresh else list(hints[0].active)
    if problem.performance:  # it always presses against the sensitivities
        active = list(dict.fromkeys([*active, *problem.sensitivities]))
    while True:
        found = _from_all_starts(problem.keeping(active), cost, hints, fresh)
        if not found or found[0].shortfall:
            return found
        best = found[0]
        broken = [b for b in optional if b not in active and not _meets(best, problem.keeping([b]))]
        if not broken:
            return found
        active, hints = active + broken, [*hints, Hint.of(best)]


def _meets(iterate: Iterate, problem: Problem) -> bool:
    levels = replace(problem.target, log_radius=iterate.levels.log_radius)
    return Iterate(problem, iterate.x, levels).feasible


def _from_all_starts(
    problem: Problem, cost: Cost | None, hints: Sequence[Hint], fresh: bool
) -> list[Iterate]:
    def from_starts(points: Iterable[Hint]) -> list[Iterate]:
        firsts = (
            first_iterate(problem, x) for i, x in enumerate(points) if not (i and clock.expired())
        )
        reached = list[Iterate]()
        for start in filter(None, firsts):
            reached.append(reach_spec(start))
            if problem.rough and sum(not it.shortfall for it in reached) == settings.ROUGH_STARTS:
                break
        return reached

    reached = from_starts(hints)
    if fresh or all(iterate.shortfall for iterate in reached):
        reached += from_starts(map(Hint, starting_points(problem)))
    reached.sort(key=lambda iterate: iterate.shortfall)
    feasible = [iterate for iterate in reached if not iterate.shortfall]
    if not feasible:
        return reached[:1]
    clock.report(f"optimising from {len(feasible)} of {len(reached)} starts")
    winner, *others = _race(feasible, cost)
    fallbacks = dict.fromkeys(max(len(winner) - 2**k, 0) for k in range(settings.FALLBACKS))
    return [winner[i] for i in fallbacks] + [path[0] for path in others]


def _race(starts: list[Iterate], cost: Cost | None) -> list[Path]:
    """Each start's path of iterates, the one that ends best first."""

    def extended(path: Path, tolerance: float) -> Path:
        if cost is None:
            return path + minimise_radius(path[-1], tolerance)[1:]
        return path + minimise_cost(path[-1], cost, tolerance)[1:]

    def objective(path: Path) -> float:
        return cost(path[-1]).value if cost else path[-1].levels.log_radius

    paths = [[start] for start in starts]
    rough = starts[0].problem.rough
    if rough or starts[0].loop.degree > settings.COSTLY_DEGREE:
        paths = sorted(paths, key=objective)[: settings.COSTLY_RUNNERS]
    for tolerance, runners in settings.HEATS[: 1 if rough else None]:
        paths[:runners] = [extended(path, tolerance) for path in paths[:runners]]
        paths.sort(key=objective)
    return paths


def reach_spec(start: Iterate) -> Iterate:
    """Stabilise, and then tighten all the bounds together. The result may fall short.

    The radius starts tighter than a loose spec asks, and gives way only when it must: poles
    that are let onto the unit circle cancel against the controller, and are hard to bring back.
    """
    problem, wanted = start.problem, start.problem.target.log_radius
    log_radius = min(start.levels.log_radius, wanted)
    if (ready := replace(start, levels=replace(problem.target, log_radius=log_radius))).feasible:
        return ready
    if len(problem.bounds) == 1 and not problem.sensitivities:
        return _stabilise(start, min(wanted, -problem.plant_rate / RATE_DIVISOR))
    here = _stabilise(start, min(wanted, -problem.plant_rate) / settings.STABILISING_SHARE)
    if here.levels.log_radius >= 0 or not (bounded := with_all_bounds(here)):
        return here
    for _ in range(settings.TIGHTENING_ROUNDS):
        here = tighten(
            bounded, problem.target, settings.TIGHTENING_MIN_STEP, settings.TIGHTENING_STEPS
        )
        if not here.shortfall or here.levels.log_radius >= wanted:
            break
        relieved = min(here.levels.log_radius / settings.RADIUS_RELIEF, wanted)
        bounded = replace(here, levels=replace(here.levels, log_radius=relieved))
        if not bounded.feasible:
            break
    return here


def _stabilise(start: Iterate, log_radius: float) -> Iterate:
    goal = start.problem.radius_only(log_radius)
    return tighten(start, goal, settings.STABILISING_MIN_STEP, settings.STABILISING_STEPS)


def tighten(here: Iterate, goal: Levels, min_step: float, steps: int) -> Iterate:
    """Move the levels in a line toward `goal`, lengthening steps that work and cutting others.

    A step is a share of the distance that is left. Under `min_step`, the continuation gives up.
    """
    step = settings.FIRST_STEP
    for _ in range(steps):
        if not here.levels.shortfall(goal) or step < min_step or clock.expired():
            break
        if moved := centred_step(here, here.levels.toward(goal, step)):
            here, step = moved, min(settings.STEP_GROWTH * step, 1.0)
        else:
            step /= settings.STEP_CUT
    return here


def minimise_radius(start: Iterate, tolerance: float) -> Path:
    """Shrink the radius until a step gains less than `tolerance` of the decay rate."""
    path = [start]
    step = max(
        -settings.FIRST_SHRINK * start.levels.log_radius,
        start.problem.plant_rate / settings.LEAST_FIRST_SHRINK,
    )
    for _ in range(int(settings.SHRINK_BUDGET / math.sqrt(tolerance))):
        levels = path[-1].levels
        decay = -levels.log_radius
        if step < tolerance * decay or decay > -math.log(settings.MIN_RADIUS) or clock.expired():
            break
        if moved := centred_step(path[-1], replace(levels, log_radius=-decay - step)):
            path.append(moved)
            step = min(settings.SHRINK_GROWTH * step, settings.MAX_SHRINK)
        else:
            step /= settings.STEP_CUT
    return path


def minimise_cost(start: Iterate, cost: Cost, tolerance: float) -> Path:
    """Lower a cost within the spec, until several steps in a row gain less than `tolerance`."""
    if (at_spec := replace(start, levels=start.problem.target)).feasible:
        start = at_spec  # the continuation may have gone further than the spec asks
    path, model = [start], cost(start)
    negligible = settings.NEGLIGIBLE_COST * model.value
    damping, (least_damping, most_damping), stalled = 1.0, settings.DAMPING_RANGE, 0
    for _ in range(settings.DESCENT_STEPS):
        if stalled >= settings.STALLED_STEPS or damping > most_damping or model.value <= negligible:
            break
        if clock.expired():
            break
        moved = descent_step(path[-1], model.slope, model.residual, model.metric, damping)
        if moved and (there := cost(moved)).value < model.value:
            stalled = stalled + 1 if there.value > (1 - tolerance) * model.value else 0
            path.append(moved)
            model, damping = there, max(damping / settings.DAMPING_CUT, least_damping)
        else:
            damping *= settings.DAMPING_GROWTH
    return path
