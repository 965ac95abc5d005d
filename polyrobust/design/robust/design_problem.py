"""From a family and a controller's order to the problem that the search solves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from polyrobust.checks import Array
from polyrobust.controllers.controller import Controller
from polyrobust.design.policy import SPARE_ORDERS
from polyrobust.design.robust.half_plane_problem import Problem
from polyrobust.design.robust.half_plane_step import Iterate
from polyrobust.design.robust.objective_choice import Aim
from polyrobust.design.robust.parametrisations import weighted_pid
from polyrobust.design.robust.search import search
from polyrobust.design.robust.starts import Hint
from polyrobust.design.structure import Factors
from polyrobust.design.tuning import TuningProblem
from polyrobust.plants.family import PlantFamily
from polyrobust.plants.plant import Plant
from polyrobust.polynomials.integrators import static_gain
from polyrobust.specs.spec import NUMERATORS, PoleSpec, SensitivityBounds, pole_bounds

_NO_FILTER = 1e-6  # a filter's pole under this is zero


@dataclass(frozen=True)
class Task:
    """All of a design but its plants and its order. `rate` is the plant's own.

    A `rough` task only gives a start for the tuning.
    """

    spec: PoleSpec
    factors: Factors
    sensitivity_bounds: SensitivityBounds
    aim: Aim
    filtered: bool
    rate: float
    structure: str | None = None
    rough: bool = False

    def controller(self, x: Array, free: tuple[int, int], nominal: Plant) -> Controller | None:
        p, q = np.split(x, [free[0] + 1])
        if self.filtered and abs(p[1]) < _NO_FILTER * abs(p[0]):
            p = p[:1]
        law = self.factors.controller(q, p, nominal)
        if law and self.structure and law.q.any():
            return Controller(law.q, law.p, law.dt, t=weighted_pid(law).sample(law.dt).t)
        return law

    def starts(self, demands: TuningProblem) -> list[Task]:
        """Searches whose results are worth tuning: a gentle design, and a brisk one."""
        self = replace(self, rough=True)
        gentle = replace(self, aim=Aim("effort", 0, (), None))
        if demands.objective not in ("effort", "settling"):
            return [self, gentle]
        if static_gain(self.factors.p) or not self.sensitivity_bounds:
            return [gentle, replace(self, aim=Aim("speed", 0, (), None))]
        return [gentle, replace(self, aim=Aim("iae", 0, (), None))]

    def search(
        self, family: PlantFamily, free: tuple[int, int], convex: bool, last: list[Hint]
    ) -> list[Iterate]:
        """Iterates for these members, the best first. `last` is from a search on fewer."""

        numerator = cache(partial(self.factors.basis, family, free))
        characteristic = numerator(None)
        bounded = {bound: numerator(NUMERATORS[bound.kind]) for bound in self.sensitivity_bounds}
        bounds = pole_bounds(self.spec, family.dt)
        problem = Problem(
            characteristic,
            bounds,
            bounded,
            family.dt,
            self.rate,
            convex,
            self.aim.is_performance,
            self.filtered,
            self.rough,
            self.aim.objective == "effort",
        )
        hints, fresh = (last, False) if last else self._from_lower_order(family, free, convex)
        for cost in self.aim.costs(numerator, len(family))[: 1 if self.rough else None]:
            found = search(problem, cost, hints, fresh=fresh)
            if not found or found[0].shortfall:
                break
            hints, fresh = [Hint.of(found[0])], False
        return found

    def _from_lower_order(
        self, family: PlantFamily, free: tuple[int, int], convex: bool
    ) -> tuple[list[Hint], bool]:
        """A start from a simpler controller, if that helps, and whether others are worth trying.

        Coefficients to spare make poles and zeros that cancel, and trap the search. So the design
        of one order less is a start, which also means that a higher order is never worse.
        """
        placing = (
            family.b.shape[1] + len(self.factors.q) - 3,
            family.a.shape[1] + len(self.factors.p) - 3,
        )
        spare = min(free[0] - placing[0], free[1] - placing[1])
        lower = max(free[0] - 1, 0), max(free[1] - 1, 0)
        if self.filtered:
            lower, spare = (0, free[1]), 1
        hints = []
        if spare > 0 and lower != free:
            for best in replace(self, filtered=False).search(family, lower, convex, [])[:1]:
                parts = zip(np.split(best.x, [lower[0] + 1]), free)
                x = np.concatenate([np.pad(c, (0, n + 1 - len(c))) for c, n in parts])
                hints.append(Hint.of(best)._replace(x=x))
        return hints, not hints or (spare <= SPARE_ORDERS and not self.rough)
