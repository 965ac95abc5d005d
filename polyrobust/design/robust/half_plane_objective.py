"""This module describes a robust design's objective: its arguments, its costs and its report."""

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
from polyrobust.design.robust import half_plane_costs, settings
from polyrobust.design.robust.half_plane_costs import Cost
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

_MAX_REJECTION_SAMPLES = 2000  # the longest rejection time
_MAX_REJECTION_DEAD_TIMES = 20  # a rejection time of up to this many dead times may be longer
_SAMPLE_TOLERANCE = 1e-9  # a time this many samples after an instant counts as that instant
_NOISE_TOLERANCE = 1e-4  # a plant with this fraction more noise gain than the working set is worse


@dataclass(frozen=True)
class ObjectiveChoice:
    """This is an objective together with its arguments.

    Attributes
    ----------
    name : str
        The `objective` of `robust_design`.
    rejection_samples : int
        The rejection time in samples, or 0 for any objective but "rejection".
    goals : tuple of SensitivityBound
        The goals of "hinf".
    max_noise_gain : float or None
        The limit on the noise gain, which enters the cost as a penalty.
    """

    name: Objective
    rejection_samples: int = 0
    goals: SensitivityBounds = ()
    max_noise_gain: float | None = None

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
    ) -> ObjectiveChoice:
        """Check and convert the user's arguments. `delay` is the longest dead time, in samples."""
        goals = as_sensitivity_bounds(None, goals, "goals")
        check_objective(objective, Objective, integrates=not static_gain(factors.p), goals=goals)
        if (objective == "rejection") != (rejection_time is not None):
            raise ValueError("objective='rejection' and rejection_time go together")

        rejection_samples = 0
        if rejection_time is not None:
            samples = REJECTION_TIME(rejection_time) / dt
            if samples > _MAX_REJECTION_DEAD_TIMES * delay:
                checks.within_samples(samples, _MAX_REJECTION_SAMPLES, "rejection_time", dt)
            rejection_samples = max(math.ceil(samples - _SAMPLE_TOLERANCE), 1)

        if max_noise_gain is not None:
            if objective == "speed":
                raise ValueError(
                    'with objective="speed", bound the noise by SensitivityBound("input", ...)'
                )
            max_noise_gain = MAX_NOISE_GAIN(max_noise_gain)
        return cls(objective, rejection_samples, goals, max_noise_gain)

    @property
    def is_performance(self) -> bool:
        """Return whether the objective is a worst-case performance, whose value is reported."""
        return self.name in ("iae", "hinf")

    def costs(self, basis: Callable[[str], Polynomials], plant_count: int) -> list[Cost | None]:
        """Return the costs to minimise in turn. None stands for the pole radius.

        Each is closer to the true worst case, and less smooth, than the one before. `basis` gives
        the basis of a numerator by its name, as in `Factors.basis`.
        """
        if self.name == "speed":
            return [None]

        def stage_cost(power: float, penalty_weight: float) -> Cost:
            """Return the cost with this p in its p-norms, and this weight on excess noise."""
            if self.name == "effort":
                cost = half_plane_costs.effort(basis("aq"))
            elif self.name == "rejection":
                cost = half_plane_costs.rejection(basis("1p"), self.rejection_samples)
            elif self.name == "iae":
                cost = half_plane_costs.iae(basis("bp"), power)
            else:
                numerators = {goal: basis(NUMERATORS[goal.kind]) for goal in self.goals}
                cost = half_plane_costs.peak(numerators, power)
            if self.max_noise_gain is None:
                return cost
            limit = self.max_noise_gain * (1 - settings.NOISE_GAIN_MARGIN)
            return half_plane_costs.with_noise_limit(
                cost, basis("aq"), limit, power, penalty_weight
            )

        is_smoothed = self.goals or self.max_noise_gain or (self.name == "iae" and plant_count > 1)
        stages = settings.SMOOTHING_STAGES if is_smoothed else settings.SMOOTHING_STAGES[:1]
        return [stage_cost(power, penalty_weight) for power, penalty_weight in stages]

    def _metrics(self, loop: Loop) -> Array:
        """Return a row for each plant: its noise gain if that is limited, and its performance."""
        columns = [loop.noise_gains()] if self.max_noise_gain else []
        if self.name == "iae":
            columns.append(load_iae(loop))
        if self.goals:
            columns.append(np.max([loop.ratios(goal) for goal in self.goals], axis=0))
        return np.column_stack(columns)

    def _worst_cases(self, loop: Loop) -> list[WorstCase]:
        """Return the worst case of each metric: searched for on a box, or else at the vertices."""
        return worst_of(loop, self._metrics) if loop.box else worst_vertices(loop, self._metrics)

    def costlier_plants(
        self, family: PlantFamily, working_set: PlantFamily, controller: Controller
    ) -> list[Plant]:
        """Return plants of the family that do worse than all of the working set, in some metric."""
        if not (self.is_performance or self.max_noise_gain):
            return []
        loop = Loop.of(family, controller)
        limits = self._metrics(loop.on(working_set.uncertainty)).max(axis=0) * (1 + COST_TOLERANCE)
        if self.max_noise_gain:  # the first metric is then a constraint, with a tighter tolerance
            working_noise_gain = limits[0] / (1 + COST_TOLERANCE)
            limits[0] = max(working_noise_gain * (1 + _NOISE_TOLERANCE), self.max_noise_gain)
        worst_cases = self._worst_cases(loop)
        plants = [worst.plant for worst, limit in zip(worst_cases, limits) if worst.value > limit]
        return list(dict.fromkeys(plants))

    def meets_noise_limit(self, design: Design[Controller]) -> bool:
        """Return whether a design's noise gain is within the limit, if there is one."""
        limit = self.max_noise_gain
        return limit is None or noise_gain(design.plants, design.controller) <= limit

    def with_achieved_value(self, design: Design[Controller]) -> Design[Controller]:
        """Return the design with a note on the value that it achieves, and for "hinf" a bound."""
        if self.rejection_samples:
            return with_note(design, self._rejection_note(design))
        if not self.is_performance:
            return design
        loop = Loop.of(design.plants, design.controller)
        worst = self._worst_cases(loop)[-1].value
        if self.name == "iae":
            where = "found in the box" if loop.box else "at the vertices"
            return with_note(design, f"IAE after a unit load step: {worst:.4g}, the worst {where}")
        return with_goal_bound(design, self.goals, worst)

    def _rejection_note(self, design: Design[Controller]) -> str:
        """Return the note that says how much of a disturbance is left after the rejection time."""
        start = self.rejection_samples
        loop = polynomial_loop(design.controller, design.plants).listed
        responses = loop.steps("disturbance", 2 * horizon(loop.poles) + start)
        y = np.abs(responses.y[:, 0, 0])
        remainder = (y[:, start:].max(axis=1) / y.max(axis=1)).max()
        amount = f"{formatting.percent_rounded_up(remainder)} of a disturbance's peak"
        return f"from sample {start}, each vertex has at most {amount}"
