"""Search for an output feedback by minimax optimisation, from several starts.

The core's minimax optimiser lowers the largest of the cost metrics f_i, under the constraint values
``g_j <= 0``. Both have analytic gradients here.

Phase 1 stabilises a start, and then makes it feasible by minimising the largest g_j. Phase 2
minimises the cost, in stages that each keep only the best points of the one before.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from polyrobust import clock
from polyrobust.checks import Array
from polyrobust.design.minimax import DescentBudget, StopRun, descend, solve_epigraph
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.analysis.metrics import Metrics
from statespace_bridge.design.output import output_settings
from statespace_bridge.design.output.evolution import evolved_unknowns, suits_evolution
from statespace_bridge.design.output.output_problem import MetricFunction, OutputProblem

_ILL_POSED = 1e100  # a closed loop with an entry this large counts as ill-posed
_ACTIVE_RANGE = 1  # a metric that is this near to its limit takes part in the scaling
_SLSQP_TOLERANCE = 1e-7  # SLSQP's ftol, in units of the step


class Point(NamedTuple):
    """A controller in the search.

    Attributes
    ----------
    unknowns, sizes : ndarray
        The values of the structure's unknowns, and their typical sizes.
    value : float
        The largest of the metrics that were last minimised.
    is_still_improving : bool
        Whether the descent ran out of its budget while the value was still falling.
    """

    unknowns: Array
    sizes: Array
    value: float = np.inf
    is_still_improving: bool = False


@dataclass(frozen=True, eq=False)
class Search:
    """The search for one problem, on the open loop of each plant of the working set."""

    problem: OutputProblem
    loops: list[Interconnection]

    def multistart(self, starts: Iterable[Point], wanted: int) -> tuple[list[Point], bool]:
        """Optimise from up to `wanted` of the starts that phase 1 makes feasible.

        Return feasible points, the best first, and True. If there are none, return a list of the
        closest point, and False.
        """
        problem = self.problem
        feasible: list[Point] = []
        infeasible: list[Point] = []
        for tried, start in enumerate(islice(starts, output_settings.MAX_STARTS), start=1):
            point = self._make_feasible(start)
            if point.value < problem.tolerance:
                feasible.append(point)
            else:
                infeasible.append(point)
            if len(feasible) >= wanted or (feasible and tried >= 2 * wanted) or clock.expired():
                break
        if not feasible:
            return sorted(infeasible, key=lambda point: point.value)[:1], False

        clock.report(f"optimising from {len(feasible)} of {tried} starts")
        points = feasible
        leaders = []
        for count, budget in output_settings.STAGES:
            for i, point in enumerate(points[:count]):
                points[i] = self._descend(
                    point, problem.cost, problem.constraint_metrics, problem.cost_floor, budget
                )
            points = sorted(points, key=lambda point: point.value)
            leaders.append(points[0])
        # Should the best fail verification, the earlier stages' best and the runner-up follow.
        return leaders[::-1] + points[1:2], True

    def with_evolved(self, points: list[Point]) -> list[Point]:
        """Put the result of differential evolution before the multistart's, if it is better."""
        problem = self.problem
        best = points[0]
        if best.value <= problem.cost_floor or not suits_evolution(problem, self.loops):
            return points
        clock.report("searching globally for the fastest poles")
        _, budget = output_settings.STAGES[0]
        start = Point(evolved_unknowns(problem, self.loops, best.sizes), best.sizes)
        evolved = self._descend(
            start, problem.cost, problem.constraint_metrics, problem.cost_floor, budget
        )
        if evolved.value < best.value - budget.min_decrease:
            return [evolved._replace(is_still_improving=False), *points]
        return points

    def _make_feasible(self, start: Point) -> Point:
        """Run phase 1, and return a point whose value is its largest constraint value."""
        problem = self.problem
        budget = output_settings.FEASIBILITY_BUDGET
        point = self._descend(start, problem.decay_excess, None, 0, budget, needs_stability=False)
        loops = self._closed_loops(point.unknowns)
        if loops is not None and not all(loop.stable for loop in loops):
            return point._replace(value=output_settings.UNSTABLE_PENALTY + point.value)
        has_norms = bool(problem.sensitivity_bounds)
        return self._descend(
            point, problem.constraint_metrics, None, 0, budget, needs_stability=has_norms
        )

    def _closed_loops(self, unknowns: Array) -> list[Interconnection] | None:
        """Return each plant's closed loop, or None if one is ill-posed."""
        F = self.problem.structure.gain(unknowns)
        with suppress(np.linalg.LinAlgError):
            loops = [loop.closed(F) for loop in self.loops]
            if all(np.abs(loop.matrix).max() < _ILL_POSED for loop in loops):
                return loops
        return None

    def _descend(
        self,
        start: Point,
        cost: MetricFunction,
        constraints: MetricFunction | None,
        floor: float,
        budget: DescentBudget,
        needs_stability: bool = True,
    ) -> Point:
        """Minimise the largest metric of `cost` under the constraints, and stop at `floor`.

        With `needs_stability`, the metrics exist only where every loop is stable.
        """
        first_run = _Run(self, start, cost, constraints, floor, needs_stability)
        last_run, is_still_improving = descend(first_run, floor, budget)
        return last_run.best._replace(is_still_improving=is_still_improving)

    def evaluate(
        self, unknowns: Array, functions: list[MetricFunction], needs_stability: bool
    ) -> list[list[Metrics]] | None:
        """Return, for each function, its metrics on all plants, or None where they do not exist."""
        loops = self._closed_loops(unknowns)
        if loops is None or (needs_stability and not all(loop.stable for loop in loops)):
            return None
        return [[group for loop in loops for group in function(loop)] for function in functions]


class _Run:
    """One call of SLSQP, which keeps in `best` the best feasible point that it evaluated."""

    merit_unit = 1.0  # the metrics are logarithms, so their changes are relative

    def __init__(
        self,
        search: Search,
        start: Point,
        cost: MetricFunction,
        constraints: MetricFunction | None,
        floor: float,
        needs_stability: bool,
    ) -> None:
        """Evaluate the start. The value of `best` stays infinite if the start is infeasible."""
        self._search = search
        self._floor = floor
        self._needs_stability = needs_stability
        self._functions = [cost] if constraints is None else [cost, constraints]
        self._cached_unknowns = np.zeros(0)
        self._cached_metrics: list[Metrics] = []
        self._is_cost = np.zeros(0, dtype=bool)  # marks the f_i among all the values
        self.best = start._replace(value=np.inf)
        with suppress(StopRun):
            self._values(start.unknowns)

    def _values(self, unknowns: Array) -> Array:
        """Return all the f_i and then all the g_j, or a penalty where they do not exist.

        A better feasible point becomes `best`, and one that reaches the floor ends the run.
        """
        if not np.array_equal(unknowns, self._cached_unknowns):
            by_function = self._search.evaluate(unknowns, self._functions, self._needs_stability)
            self._cached_unknowns = unknowns
            self._cached_metrics = list(chain.from_iterable(by_function or ()))
            if by_function and not len(self._is_cost):
                counts = [sum(len(group.values) for group in groups) for groups in by_function]
                self._is_cost = np.arange(sum(counts)) < counts[0]
        if not self._cached_metrics:
            return self._penalty()
        values = np.concatenate([group.values for group in self._cached_metrics])
        if not np.isfinite(values).all():
            return self._penalty()
        cost = values[self._is_cost].max()
        violation = values[~self._is_cost].max(initial=0)
        if cost < self.best.value and violation < self._search.problem.tolerance:
            self.best = Point(unknowns, self.best.sizes, float(cost))
            if cost <= self._floor:
                raise StopRun
        return values

    def _penalty(self) -> Array:
        """Return values so far above the best that a line search steps back."""
        return np.full(len(self._is_cost), self.best.value + output_settings.UNSTABLE_PENALTY)

    def _jacobian(self, unknowns: Array) -> Array:
        """Return the derivatives of the values, in the shape (values, unknowns)."""
        self._values(unknowns)
        if not self._cached_metrics:
            raise StopRun
        in_gain = np.concatenate([group.gradients() for group in self._cached_metrics])
        return np.tensordot(in_gain, self._search.problem.structure.basis, ([1, 2], [1, 2]))

    @property
    def merit(self) -> float:
        """Return the cost at the best feasible point."""
        return self.best.value

    def solved(self, trust: float, iterations: int) -> _Run:
        """Return a run that has gone on from this one's best point."""
        successor = copy(self)
        with suppress(StopRun):
            successor.minimise(trust * output_settings.STEP, iterations)
        return successor

    def minimise(self, step: float, iterations: int) -> None:
        """Run SLSQP on the epigraph form from `best`, which it updates.

        SLSQP's variables v are scaled: ``x = x0 + scale v[:-1]`` and ``t = t0 + step v[-1]``. A
        unit of any of them changes no active metric by more than `step`, to first order.
        """
        problem = self._search.problem
        x0, sizes, t0, _ = self.best
        t_coefficients = self._is_cost.astype(float)
        is_active = self._values(x0) - t0 * t_coefficients > -_ACTIVE_RANGE
        steepest = np.abs(self._jacobian(x0)[is_active]).max(axis=0)
        scale = step / np.maximum(steepest, output_settings.STEP / (sizes + np.abs(x0)))

        # Only the rate of a derivative's filter is bounded.
        low = np.full(len(x0) + 1, -np.inf)
        high = np.full(len(x0) + 1, np.inf)
        min_rate = output_settings.SLOWEST_FILTER * problem.slowest_rate
        max_rate = 1 if problem.pole_region.dt else output_settings.MAX_SPEED * problem.fastest_rate
        for i in np.flatnonzero(problem.structure.roles == "filter"):
            low[i] = (min_rate - x0[i]) / scale[i]
            high[i] = (max_rate - x0[i]) / scale[i]

        def slack(v: Array) -> Array:
            """Return ``(t - f_i) / step`` and ``-g_j / step``, which must not be negative."""
            values = self._values(x0 + scale * v[:-1])
            return (v[-1] + t0 / step) * t_coefficients - values / step

        def slack_jacobian(v: Array) -> Array:
            """Return the derivatives of the slack in v."""
            jacobian = self._jacobian(x0 + scale * v[:-1])
            return np.column_stack([-jacobian * scale / step, t_coefficients])

        start = np.zeros(len(x0) + 1)
        limits = list(zip(low, high))
        solve_epigraph(slack, slack_jacobian, start, limits, iterations, _SLSQP_TOLERANCE)
