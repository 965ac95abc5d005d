"""The robust search: from several starts to the spec, and from there to the best objective.

It has two phases. Continuation tightens the levels of the bounds step by step, until they reach
the spec. Optimisation then keeps them there and lowers the objective, or for "speed" goes on
tightening the radius. Both are local, so the starts race: all are optimised roughly, and only the
best are optimised further.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from polyrobust import clock
from polyrobust.design.policy import RATE_DIVISOR
from polyrobust.design.robust import settings
from polyrobust.design.robust.half_plane_problem import Levels, Problem
from polyrobust.design.robust.half_plane_step import Iterate, centred_step, descent_step
from polyrobust.design.robust.objectives import Cost
from polyrobust.design.robust.starts import Hint, first_iterate, starting_points, with_all_bounds
from polyrobust.polynomials.root_bounds import RootBound
from polyrobust.specs.spec import SensitivityBound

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
    optional: list[RootBound | SensitivityBound] = [*problem.bounds[1:], *problem.sensitivities]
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
    race, missed = _Race(problem, cost), list[Iterate]()
    for tried, start in enumerate(chain(hints, map(Hint, starting_points(problem)))):
        hints_did = tried == len(hints) and race.paths and not fresh
        if hints_did or race.has_enough or (tried and clock.expired()):
            break
        if first := first_iterate(problem, start):
            reached = reach_spec(first)
            (missed.append if reached.shortfall else race.enter)(reached)
    if not race.paths:
        return sorted(missed, key=lambda iterate: iterate.shortfall)[:1]
    clock.report(f"optimising from {len(race.paths)} of {len(race.paths) + len(missed)} starts")
    winner, *others = race.finished()
    fallbacks = dict.fromkeys(max(len(winner) - 2**k, 0) for k in range(settings.FALLBACKS))
    return [winner[i] for i in fallbacks] + [path[0] for path in others]


@dataclass
class _Race:
    """Each start's path of iterates. Unless they are costly, each runs the first heat at once."""

    problem: Problem
    cost: Cost | None
    paths: list[Path] = field(default_factory=list)
    values: list[float] = field(default_factory=list)

    @property
    def _is_costly(self) -> bool:
        return self.problem.characteristic.degree > settings.COSTLY_DEGREE

    def _extended(self, path: Path, tolerance: float) -> Path:
        if self.cost is None:
            return path + minimise_radius(path[-1], tolerance)[1:]
        return path + minimise_cost(path[-1], self.cost, tolerance)[1:]

    def _value(self, path: Path) -> float:
        return self.cost(path[-1]).value if self.cost else path[-1].levels.log_radius

    def enter(self, start: Iterate) -> None:
        self.paths.append(
            [start] if self._is_costly else self._extended([start], settings.HEATS[0][0])
        )
        self.values.append(self._value(self.paths[-1]))

    @property
    def has_enough(self) -> bool:
        """A start for the tuning needs only a few. Mere effort needs two that agree on the best."""
        if self.problem.rough:
            return len(self.paths) >= settings.ROUGH_STARTS
        if not self.problem.gentle or self._is_costly or len(self.values) < 2:
            return False
        best, second, *_ = sorted(self.values)
        return second < best * (1 + settings.AGREEMENT)

    def finished(self) -> list[Path]:
        """The one that ends best is first."""
        paths = [self.paths[i] for i in np.argsort(self.values, kind="stable")]
        paths = paths[: settings.COSTLY_RUNNERS if self._is_costly else None]
        for tolerance, runners in settings.HEATS[
            not self._is_costly : 1 if self.problem.rough else None
        ]:
            paths[:runners] = [self._extended(path, tolerance) for path in paths[:runners]]
            paths.sort(key=self._value)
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
