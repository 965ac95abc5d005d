"""What a robust design minimises: its arguments, its costs, and the figure that it reports."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from polyrobust import checks, formatting
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.polynomial_closing import polynomial_loop
from polyrobust.analysis.responses import horizon, load_iae, noise_gain
from polyrobust.analysis.worst_case import (
    WorstCase,
    worst_of,
    worst_vertices,
)
from polyrobust.checks import Array
from polyrobust.controllers.controller import Controller
from polyrobust.design.exchange import COST_TOLERANCE
from polyrobust.design.goals import with_goal_bound
from polyrobust.design.policy import check_objective
from polyrobust.design.result import Design, with_note
from polyrobust.design.robust import objectives, settings
from polyrobust.design.robust.objectives import Cost
from polyrobust.design.structure import Factors
from polyrobust.plants.family import PlantFamily
from polyrobust.plants.plant import Plant
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.integrators import static_gain
from polyrobust.specs.spec import (
    NUMERATORS,
    SensitivityBound,
    SensitivityBounds,
    as_sensitivity_bounds,
)

Objective = Literal["effort", "speed", "rejection", "iae", "hinf", "settling"]
REJECTION_TIME = checks.ArgumentRange("rejection_time", 0)
MAX_NOISE_GAIN = checks.ArgumentRange("max_noise_gain", 0)

_MAX_REJECTION, _DEAD_TIMES = 2000, 20  # samples, or if that is more, so many dead times


@dataclass(frozen=True)
class Aim:
    """An objective with its arguments. `settled` is the rejection time in samples."""

    objective: Objective
    settled: int
    goals: SensitivityBounds
    max_noise_gain: float | None

    @classmethod
    def of(
        cls,
        objective: Objective,
        rejection_time: float | None,
        goals: Iterable[SensitivityBound],
        max_noise_gain: float | None,
        dt: float,
        factors: Factors,
        delay: int,
    ) -> Aim:
        """`delay` is the longest, in samples."""
        goals, settled = as_sensitivity_bounds(None, goals, "goals"), 0
        check_objective(objective, Objective, integrates=not static_gain(factors.p), goals=goals)
        if (objective == "rejection") != (rejection_time is not None):
            raise ValueError("objective='rejection' and rejection_time go together")

        if rejection_time is not None:
            samples = REJECTION_TIME(rejection_time) / dt
            if samples > _DEAD_TIMES * delay:
                checks.within_samples(samples, _MAX_REJECTION, "rejection_time", dt)
            settled = max(math.ceil(samples - 1e-9), 1)

        if max_noise_gain is not None and objective == "speed":
            raise ValueError(
                'with objective="speed", bound the noise by SensitivityBound("input", ...)'
            )
        noise = None if max_noise_gain is None else MAX_NOISE_GAIN(max_noise_gain)
        return cls(objective, settled, goals, noise)

    @property
    def is_performance(self) -> bool:
        return self.objective in ("iae", "hinf")

    def costs(self, numerator: Callable[[str], Polynomials], members: int) -> list[Cost | None]:
        """To minimise in turn. Each is closer to the true worst case, and harder, than the last."""
        if self.objective == "speed":
            return [None]

        def cost(power: float, weight: float) -> Cost:
            if self.objective == "effort":
                own = objectives.effort(numerator("aq"))
            elif self.objective == "rejection":
                own = objectives.rejection(numerator("1p"), self.settled)
            elif self.objective == "iae":
                own = objectives.iae(numerator("bp"), power)
            else:
                own = objectives.peak({g: numerator(NUMERATORS[g.kind]) for g in self.goals}, power)
            if self.max_noise_gain is None:
                return own
            limit = self.max_noise_gain * (1 - settings.FINAL_MARGIN)
            return objectives.with_noise_limit(own, numerator("aq"), limit, power, weight)

        staged = self.goals or self.max_noise_gain or (self.objective == "iae" and members > 1)
        return [cost(*stage) for stage in settings.STAGES[: None if staged else 1]]

    def _figures(self, loop: Loop) -> Array:
        """A row for each vertex: its noise gain if that is bounded, and its performance."""
        columns = [loop.noise_gains()] if self.max_noise_gain else []
        if self.objective == "iae":
            columns.append(load_iae(loop))
        if self.goals:
            columns.append(np.max([loop.ratios(g) for g in self.goals], axis=0))
        return np.column_stack(columns)

    def _worst(self, loop: Loop) -> list[WorstCase]:
        """For each figure: on a box, or else at the vertices."""
        return worst_of(loop, self._figures) if loop.box else worst_vertices(loop, self._figures)

    def costlier(
        self, family: PlantFamily, working: PlantFamily, controller: Controller
    ) -> list[Plant]:
        """Members of the family that do worse than any of the working set."""
        if not (self.is_performance or self.max_noise_gain):
            return []
        loop = Loop.of(family, controller)
        limits = self._figures(loop.on(working.uncertainty)).max(axis=0) * (1 + COST_TOLERANCE)
        if self.max_noise_gain:
            limits[0] = max(limits[0] / (1 + COST_TOLERANCE) * (1 + 1e-4), self.max_noise_gain)
        worst = self._worst(loop)
        return list(dict.fromkeys(w.plant for w, most in zip(worst, limits) if w.value > most))

    def allows(self, design: Design[Controller]) -> bool:
        limit = self.max_noise_gain
        return limit is None or noise_gain(design.plants, design.controller) <= limit

    def reported(self, design: Design[Controller]) -> Design[Controller]:
        """The design with what it achieved."""
        if self.settled:
            return with_note(design, self._left_over(design))
        if not self.is_performance:
            return design
        loop = Loop.of(design.plants, design.controller)
        worst = self._worst(loop)[-1].value
        where = "found in the box" if loop.box else "at the vertices"
        if self.objective == "iae":
            return with_note(design, f"IAE after a unit load step: {worst:.4g}, the worst {where}")
        return with_goal_bound(design, self.goals, worst)

    def _left_over(self, design: Design[Controller]) -> str:
        loop = polynomial_loop(design.controller, design.plants).listed
        steps = loop.steps("disturbance", 2 * horizon(loop.poles) + self.settled)
        y = np.abs(steps.y[:, 0, 0])
        left = (y[:, self.settled :].max(axis=1) / y.max(axis=1)).max()
        share = f"{formatting.percent_rounded_up(left)} of a disturbance's peak"
        return f"from sample {self.settled}, each vertex has at most {share}"
