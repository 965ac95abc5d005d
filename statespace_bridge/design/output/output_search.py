"""The search for an output feedback: from several starts to the spec, and then to the least cost.

The worst of many figures is not smooth, but "minimise t, with every figure under t" is. SciPy's
SLSQP solves that, with exact derivatives. It is restarted from its best point in a fresh scaling,
which gets it past the kinks where poles meet. A start is first stabilised, then brought inside the
limits, and then optimised. The starts race, and only the best are optimised to the end.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from polyrobust import clock
from polyrobust.checks import Array
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.analysis.metrics import Metrics
from statespace_bridge.design.output import output_settings
from statespace_bridge.design.output.output_problem import Measure, OutputProblem


class Point(NamedTuple):
    """The unknowns, their natural sizes, how good they are, and if they still crept on."""

    unknowns: Array
    sizes: Array
    value: float = np.inf
    is_creeping: bool = False


class _Stop(Exception):
    """Ends a run of SLSQP."""


@dataclass(frozen=True, eq=False)
class Search:
    """A problem, and the open loop of each plant of the working set."""

    problem: OutputProblem
    loops: list[Interconnection]

    def best(self, starts: Iterable[Point], wanted: int) -> tuple[list[Point], bool]:
        """Points that meet the spec, the best first, and True. Or the closest, and False."""
        problem, reached, missed = self.problem, list[Point](), list[Point]()
        for tried, start in enumerate(islice(starts, output_settings.MAX_STARTS), start=1):
            point = self._reach_spec(start)
            (reached if point.value < problem.tolerance else missed).append(point)
            if len(reached) >= wanted or (reached and tried >= 2 * wanted) or clock.expired():
                break
        if not reached:
            return sorted(missed, key=lambda point: point.value)[:1], False
        clock.report(f"optimising from {len(reached)} of {tried} starts")
        points, earlier = reached, list[Point]()
        for runners, budget in output_settings.HEATS:
            earlier = points[:1] + earlier
            for i, point in enumerate(points[:runners]):
                points[i] = self._descend(
                    point, problem.cost, problem.limits, problem.least_cost, budget
                )
            points = sorted(points, key=lambda point: point.value)
        return points[:1] + earlier[:-1] + points[1:2], True

    def _reach_spec(self, start: Point) -> Point:
        problem = self.problem
        point = self._descend(
            start, problem.decay_excess, None, 0, output_settings.REACHING, norms=False
        )
        if not all(loop.stable for loop in self._closed(point.unknowns) or ()):
            return point._replace(value=output_settings.UNSTABLE + point.value)
        bounded = bool(problem.sensitivity_bounds)
        return self._descend(
            point, problem.limits, None, 0, output_settings.REACHING, norms=bounded
        )

    def _closed(self, unknowns: Array) -> list[Interconnection] | None:
        """None if the loop is ill-posed."""
        F = self.problem.structure.gain(unknowns)
        with suppress(np.linalg.LinAlgError):
            loops = [loop.closed(F) for loop in self.loops]
            if all(np.abs(loop.matrix).max() < 1e100 for loop in loops):
                return loops
        return None

    def _descend(
        self,
        start: Point,
        cost: Measure,
        limits: Measure | None,
        enough: float,
        budget: output_settings.SearchBudget,
        norms: bool = True,
    ) -> Point:
        """Lower the worst of `cost` within `limits`, but not below `enough`.

        With `norms`, the figures exist only where the loop is stable.
        """
        best, step, fruitless = start._replace(value=np.inf), output_settings.STEP, 0
        for _ in range(budget.runs):
            run = _Run(self, best, cost, limits, enough, norms)
            before = run.best.value
            if not enough < before < np.inf or clock.expired():
                return run.best
            with suppress(_Stop):
                run.minimise(step, budget.iterations)
            best = run.best
            fruitless = fruitless + 1 if before - best.value < budget.gain else 0
            step = output_settings.STEP / output_settings.STEP_CUT**fruitless
            if best.value <= enough or fruitless == output_settings.FRUITLESS_RUNS:
                return best
        return best._replace(is_creeping=not fruitless)

    def figures(
        self, unknowns: Array, measures: list[Measure], norms: bool
    ) -> list[list[Metrics]] | None:
        """For each measure, those of all plants. None where they do not exist."""
        loops = self._closed(unknowns)
        if loops is None or (norms and not all(loop.stable for loop in loops)):
            return None
        return [[found for loop in loops for found in measure(loop)] for measure in measures]


class _Run:
    """One call of SLSQP, which keeps the best point that it saw within the limits."""

    def __init__(
        self,
        search: Search,
        start: Point,
        cost: Measure,
        limits: Measure | None,
        enough: float,
        norms: bool,
    ) -> None:
        self._search, self._enough, self._norms = search, enough, norms
        self._measures = [cost] if limits is None else [cost, limits]
        self._at, self._figures = np.zeros(0), list[Metrics]()
        self._is_cost = np.zeros(0, dtype=bool)
        self.best = start._replace(value=np.inf)
        with suppress(_Stop):
            self._values(start.unknowns)

    def _values(self, unknowns: Array) -> Array:
        if not np.array_equal(unknowns, self._at):
            found = self._search.figures(unknowns, self._measures, self._norms)
            self._at, self._figures = unknowns, [f for part in found or () for f in part]
            if found and not len(self._is_cost):
                counts = [sum(len(f.values) for f in part) for part in found]
                self._is_cost = np.arange(sum(counts)) < counts[0]
        values = np.concatenate([f.values for f in self._figures] or [np.full(1, np.nan)])
        if not np.isfinite(values).all():
            return np.full(len(self._is_cost), self.best.value + output_settings.UNSTABLE)
        worst, excess = values[self._is_cost].max(), values[~self._is_cost].max(initial=0)
        if worst < self.best.value and excess < self._search.problem.tolerance:
            self.best = Point(unknowns, self.best.sizes, float(worst))
            if worst <= self._enough:
                raise _Stop
        return values

    def _slopes(self, unknowns: Array) -> Array:
        self._values(unknowns)
        if not self._figures or clock.expired():
            raise _Stop
        in_gain = np.concatenate([figures.slopes() for figures in self._figures])
        return np.tensordot(in_gain, self._search.problem.structure.basis, ([1, 2], [1, 2]))

    def minimise(self, step: float, iterations: int) -> None:
        from scipy.optimize import minimize

        problem, (origin, sizes, first, _) = self._search.problem, self.best
        near = self._values(origin) - first * self._is_cost > -1
        steepest = np.abs(self._slopes(origin)[near]).max(axis=0)
        scale = step / np.maximum(steepest, output_settings.STEP / (sizes + np.abs(origin)))
        low, high = np.full((2, len(origin) + 1), [[-np.inf], [np.inf]])
        for i in np.flatnonzero(problem.structure.roles == "filter"):
            quickest = 1 if problem.target.dt else output_settings.FASTEST * problem.fastest
            ends = np.array([output_settings.SLOWEST_FILTER * problem.slowest, quickest])
            low[i], high[i] = (ends - origin[i]) / scale[i]

        # The last unknown is t. Figures and unknowns are both in units of the step.
        def room(v: Array) -> Array:
            return (v[-1] + first / step) * self._is_cost - self._values(
                origin + scale * v[:-1]
            ) / step

        def slopes(v: Array) -> Array:
            return np.column_stack(
                [-self._slopes(origin + scale * v[:-1]) * scale / step, self._is_cost]
            )

        last = np.eye(len(origin) + 1)[-1]
        minimize(
            lambda v: (v[-1], last),
            0 * last,
            jac=True,
            method="SLSQP",
            bounds=list(zip(low, high)),
            constraints={"type": "ineq", "fun": room, "jac": slopes},
            options={"maxiter": iterations, "ftol": 1e-7},
        )
