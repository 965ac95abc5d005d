"""The robust search goes from several starts to the spec, and from there to the best objective.

It has two phases. Phase 1 is a continuation, which tightens the levels of the bounds step by step
until they reach the spec. Phase 2 keeps them there and lowers the cost by Levenberg-Marquardt
steps, or for "speed" goes on tightening the radius. Both are local, so they run in a multistart:
all starts are optimised roughly, and only the best are optimised further. Around all this, an
active-set loop imposes a bound only once the best design without it breaks it.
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
from polyrobust.design.robust.half_plane_costs import Cost
from polyrobust.design.robust.half_plane_problem import HalfPlaneProblem, Levels
from polyrobust.design.robust.half_plane_step import Iterate, centred_step, descent_step
from polyrobust.design.robust.starts import Hint, first_iterate, starting_points, with_all_bounds
from polyrobust.polynomials.root_bounds import RootBound
from polyrobust.specs.spec import SensitivityBound

# A path holds the iterates of phase 2 from one start. All meet the spec, and the last is the best.
Path = list[Iterate]


@np.errstate(all="ignore")  # a step that overflows is refused like any other bad step
def search(
    problem: HalfPlaneProblem,
    cost: Cost | None,
    hints: Sequence[Hint] = (),
    *,
    fresh: bool = True,
) -> list[Iterate]:
    """Return iterates to verify, the best first; or only the closest, if none reached the spec.

    With no cost, the objective is the radius. `hints` are further starting points. If they
    reach the spec and `fresh` is false, they are the only ones.
    """
    if cost is None or problem.bounds[0].level < 1:
        return _search_with_active_set(problem, cost, hints, fresh)
    # Nothing bounds the radius, so the cheapest loop may be marginally stable. Impose a default
    # decay rate, and lower it while it is out of reach.
    divisor = settings.PERFORMANCE_RATE_DIVISOR if problem.performance else RATE_DIVISOR
    rate = problem.plant_rate / divisor
    for _ in range(settings.DEFAULT_RATE_TRIES):
        iterates = _search_with_active_set(problem.with_decay(rate), cost, hints, fresh)
        if not iterates:
            break
        best = iterates[0]
        if not best.shortfall or best.levels.log_radius >= 0:
            break
        rate = min(rate, -best.levels.log_radius) / RATE_DIVISOR
        hints = [Hint.of(best)]
    return iterates


def _search_with_active_set(
    problem: HalfPlaneProblem, cost: Cost | None, hints: Sequence[Hint], fresh: bool
) -> list[Iterate]:
    """Search repeatedly, and impose a bound only once the best design without it breaks it.

    A bound that is met anyway then changes nothing.
    """
    optional: list[RootBound | SensitivityBound] = [*problem.bounds[1:], *problem.sensitivities]
    active = [] if fresh else list(hints[0].active)
    if problem.performance:  # such an optimum always lies on the sensitivity bounds
        active = list(dict.fromkeys([*active, *problem.sensitivities]))
    while True:
        iterates = _search_from_all_starts(problem.keeping(active), cost, hints, fresh)
        if not iterates or iterates[0].shortfall:
            return iterates
        best = iterates[0]
        violated = [
            bound
            for bound in optional
            if bound not in active and not _meets_bounds(best, problem.keeping([bound]))
        ]
        if not violated:
            return iterates
        active = active + violated
        hints = [*hints, Hint.of(best)]


def _meets_bounds(iterate: Iterate, problem: HalfPlaneProblem) -> bool:
    """Return whether an iterate, at its own radius, meets the other bounds of another problem."""
    levels = replace(problem.goal, log_radius=iterate.levels.log_radius)
    return Iterate(problem, iterate.x, levels).feasible


def _search_from_all_starts(
    problem: HalfPlaneProblem, cost: Cost | None, hints: Sequence[Hint], fresh: bool
) -> list[Iterate]:
    """Run both phases from the hints and then from the standard starts.

    The result holds the best iterate, some earlier ones on its path, and the first feasible point
    of every other path. Those are further inside the spec, and so easier to prove.
    """
    multistart = _Multistart(problem, cost)
    infeasible: list[Iterate] = []
    for tried, hint in enumerate(chain(hints, map(Hint, starting_points(problem)))):
        hints_suffice = tried == len(hints) and multistart.paths and not fresh
        if hints_suffice or multistart.has_enough or (tried and clock.expired()):
            break
        start = first_iterate(problem, hint)
        if start is None:
            continue
        reached = reach_spec(start)
        if reached.shortfall:
            infeasible.append(reached)
        else:
            multistart.add(reached)
    if not multistart.paths:
        return sorted(infeasible, key=lambda iterate: iterate.shortfall)[:1]
    feasible_count = len(multistart.paths)
    clock.report(f"optimising from {feasible_count} of {feasible_count + len(infeasible)} starts")
    best_path, *other_paths = multistart.optimised_paths()
    indices = dict.fromkeys(max(len(best_path) - 2**k, 0) for k in range(settings.FALLBACKS))
    return [best_path[i] for i in indices] + [path[0] for path in other_paths]


@dataclass
class _Multistart:
    """The multistart runs phase 2 in stages of falling tolerance, on fewer and fewer starts.

    Attributes
    ----------
    problem : Problem
        The problem that is being solved.
    cost : Cost or None
        The cost to minimise. None stands for the radius.
    paths : list of Path
        The iterates from each feasible start.
    values : list of float
        The objective at the end of each path, when it was added.
    """

    problem: HalfPlaneProblem
    cost: Cost | None
    paths: list[Path] = field(default_factory=list)
    values: list[float] = field(default_factory=list)

    @property
    def _is_costly(self) -> bool:
        """Return whether the loop's degree is too high to optimise from every start."""
        return self.problem.characteristic.degree > settings.COSTLY_DEGREE

    def _extended(self, path: Path, tolerance: float) -> Path:
        """Return the path, continued until its steps gain less than `tolerance`."""
        if self.cost is None:
            return path + minimise_radius(path[-1], tolerance)[1:]
        return path + minimise_cost(path[-1], self.cost, tolerance)[1:]

    def _value(self, path: Path) -> float:
        """Return the objective at the end of a path."""
        return self.cost(path[-1]).value if self.cost else path[-1].levels.log_radius

    def add(self, start: Iterate) -> None:
        """Add a feasible start. Unless that is costly, it goes through the first stage at once."""
        path = [start]
        if not self._is_costly:
            first_tolerance, _ = settings.MULTISTART_STAGES[0]
            path = self._extended(path, first_tolerance)
        self.paths.append(path)
        self.values.append(self._value(path))

    @property
    def has_enough(self) -> bool:
        """Return whether further starts are not worth trying.

        A rough search needs only a few. For the objective "effort", the multistart stops once the
        two best costs agree.
        """
        if self.problem.rough:
            return len(self.paths) >= settings.ROUGH_STARTS
        if not self.problem.low_gain or self._is_costly or len(self.values) < 2:
            return False
        best, second, *_ = sorted(self.values)
        return second < best * (1 + settings.AGREEMENT)

    def optimised_paths(self) -> list[Path]:
        """Run the remaining stages, and return the paths with the one that ends best first."""
        paths = [self.paths[i] for i in np.argsort(self.values, kind="stable")]
        stages = list(settings.MULTISTART_STAGES)
        if self.problem.rough:
            stages = stages[:1]
        if self._is_costly:
            paths = paths[: settings.COSTLY_STARTS]
        else:
            stages = stages[1:]  # `add` has run the first
        for tolerance, count in stages:
            paths[:count] = [self._extended(path, tolerance) for path in paths[:count]]
            paths.sort(key=self._value)
        return paths


def reach_spec(start: Iterate) -> Iterate:
    """Run phase 1: stabilise, and then tighten all the bounds together. It may fall short.

    The radius starts tighter than a loose spec asks, and is relaxed only when it must be: poles
    that are let onto the unit circle cancel against the controller, and are hard to bring back.
    """
    problem = start.problem
    goal_log_radius = problem.goal.log_radius
    log_radius = min(start.levels.log_radius, goal_log_radius)
    at_spec = replace(start, levels=replace(problem.goal, log_radius=log_radius))
    if at_spec.feasible:
        return at_spec
    if len(problem.bounds) == 1 and not problem.sensitivities:
        return _stabilise(start, min(goal_log_radius, -problem.plant_rate / RATE_DIVISOR))

    barely_stable = min(goal_log_radius, -problem.plant_rate) / settings.STABILISING_DIVISOR
    current = _stabilise(start, barely_stable)
    if current.levels.log_radius >= 0:
        return current
    bounded = with_all_bounds(current)
    if bounded is None:
        return current
    for _ in range(settings.TIGHTENING_ROUNDS):
        current = tighten(
            bounded, problem.goal, settings.TIGHTENING_MIN_STEP, settings.TIGHTENING_STEPS
        )
        if not current.shortfall or current.levels.log_radius >= goal_log_radius:
            break
        relaxed = min(current.levels.log_radius / settings.RADIUS_RELIEF, goal_log_radius)
        bounded = replace(current, levels=replace(current.levels, log_radius=relaxed))
        if not bounded.feasible:
            break
    return current


def _stabilise(start: Iterate, log_radius: float) -> Iterate:
    """Tighten the radius alone toward `log_radius`, and return the last feasible iterate."""
    goal = start.problem.radius_only(log_radius)
    return tighten(start, goal, settings.STABILISING_MIN_STEP, settings.STABILISING_STEPS)


def tighten(current: Iterate, goal: Levels, min_step: float, max_steps: int) -> Iterate:
    """Move the levels in a line toward `goal`, lengthening steps that work and cutting others.

    A step is a fraction of the distance that is left. Under `min_step`, the continuation gives up.
    """
    step = settings.FIRST_STEP
    for _ in range(max_steps):
        if not current.levels.shortfall(goal) or step < min_step or clock.expired():
            break
        moved = centred_step(current, current.levels.toward(goal, step))
        if moved:
            current = moved
            step = min(settings.STEP_GROWTH * step, 1.0)
        else:
            step /= settings.STEP_CUT
    return current


def minimise_radius(start: Iterate, tolerance: float) -> Path:
    """Shrink the radius until a step gains less than the fraction `tolerance` of the decay rate."""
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
        moved = centred_step(path[-1], replace(levels, log_radius=-decay - step))
        if moved:
            path.append(moved)
            step = min(settings.SHRINK_GROWTH * step, settings.MAX_SHRINK)
        else:
            step /= settings.STEP_CUT
    return path


def minimise_cost(start: Iterate, cost: Cost, tolerance: float) -> Path:
    """Lower a cost within the spec, by Levenberg-Marquardt steps.

    The descent ends when several steps in a row gain less than the fraction `tolerance`.
    """
    at_spec = replace(start, levels=start.problem.goal)
    if at_spec.feasible:
        start = at_spec  # the continuation may have gone further than the spec asks
    path = [start]
    model = cost(start)
    negligible = settings.NEGLIGIBLE_COST * model.value
    damping = 1.0
    stalled_steps = 0
    for _ in range(settings.DESCENT_STEPS):
        is_stuck = stalled_steps >= settings.STALLED_STEPS or damping > settings.MAX_DAMPING
        if is_stuck or model.value <= negligible or clock.expired():
            break
        moved = descent_step(path[-1], model.jacobian, model.residual, model.metric, damping)
        new_model = cost(moved) if moved else model
        if moved and new_model.value < model.value:
            gained_little = new_model.value > (1 - tolerance) * model.value
            stalled_steps = stalled_steps + 1 if gained_little else 0
            path.append(moved)
            model = new_model
            damping = max(damping / settings.DAMPING_CUT, settings.MIN_DAMPING)
        else:
            damping *= settings.DAMPING_GROWTH
    return path
