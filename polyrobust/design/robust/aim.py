"""What a robust design minimises: its arguments, its costs, and the figure that it reports."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from polyrobust import checks
from polyrobust.algebra.integrators import static_gain
from polyrobust.algebra.polynomials import Polynomials
from polyrobust.analysis import sensitivity
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.responses import load_iae, noise_gain, settled_steps, vertex_noise_gains
from polyrobust.analysis.verification import judge
from polyrobust.analysis.worst_case import BRIEF, Found, worst_members
from polyrobust.checks import Array
from polyrobust.design.result import Design, with_note
from polyrobust.design.robust import objectives, settings
from polyrobust.design.robust.objectives import Cost
from polyrobust.design.structure import Factors
from polyrobust.model.box import some_points
from polyrobust.model.controller import Controller
from polyrobust.model.family import PlantFamily, first_points
from polyrobust.model.parametric import coefficients_at
from polyrobust.model.plant import Plant
from polyrobust.model.spec import (
    NUMERATORS,
    SensitivityBound,
    SensitivityBounds,
    as_sensitivity_bounds,
    scaled,
)

Objective = Literal["effort", "speed", "rejection", "iae", "hinf"]
REJECTION_TIME = checks.Range("rejection_time", 0)
MAX_NOISE_GAIN = checks.Range("max_noise_gain", 0)

_MAX_REJECTION = 2000  # samples
_SEEDS = 60  # points of a box from which its costliest plant is searched for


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
    ) -> Aim:
        checks.choice(objective, "objective", get_args(Objective))
        goals, settled = as_sensitivity_bounds(None, goals, "goals"), 0
        if (objective == "rejection") != (rejection_time is not None):
            raise ValueError("objective='rejection' and rejection_time go together")
        if (objective == "hinf") != bool(goals):
            raise ValueError("objective='hinf' and goals go together")
        if rejection_time is not None:
            samples = REJECTION_TIME(rejection_time) / dt
            checks.within_limit(samples, _MAX_REJECTION, "rejection_time, in samples,")
            settled = max(math.ceil(samples - 1e-9), 1)
        if objective in ("rejection", "iae") and static_gain(factors.p):
            raise ValueError(
                f"objective={objective!r} needs integrator=True, or a step never dies away"
            )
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
        columns = [vertex_noise_gains(loop)] if self.max_noise_gain else []
        if self.objective == "iae":
            columns.append(load_iae(loop))
        if self.goals:
            columns.append(np.max([sensitivity.ratios(loop, g) for g in self.goals], axis=0))
        return np.column_stack(columns)

    def _worst(self, loop: Loop, limits: Array) -> Found:
        """Search a box for the plants whose figures are furthest above `limits`."""
        box = loop.family.box

        def scores(points: Array) -> Array:
            return self._figures(loop.on(coefficients_at(box, points))) / limits - 1

        seeds = np.vstack([first_points(box), some_points(box, _SEEDS)])
        return worst_members(box, scores, BRIEF, 0, seeds)

    def costlier(
        self, family: PlantFamily, working: PlantFamily, controller: Controller
    ) -> list[Plant]:
        """Members of the family that do worse than any of the working set."""
        if not (self.is_performance or self.max_noise_gain):
            return []
        loop = Loop.of(family, controller)
        limits = self._figures(loop.on(working)).max(axis=0) * (1 + settings.COST_TOLERANCE)
        if self.max_noise_gain:
            limits[0] = max(
                limits[0] / (1 + settings.COST_TOLERANCE) * (1 + 1e-4), self.max_noise_gain
            )
        if family.box and family.box.model:
            return list(map(family.box.member, self._worst(loop, limits).outside))
        excess = self._figures(loop) / limits
        return [family[j] for j in set(excess.argmax(axis=0)) if excess[j].max() > 1]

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
        if design.plants.box and design.plants.box.model:
            worst, where = self._worst(loop, np.ones(1)).scores[:, -1].max() + 1, "found in the box"
        else:
            worst, where = self._figures(loop)[:, -1].max(), "at the vertices"
        if self.objective == "iae":
            return with_note(design, f"IAE after a unit load step: {worst:.4g}, the worst {where}")
        return self._with_bound(design, loop, worst)

    def _with_bound(
        self, design: Design[Controller], loop: Loop, worst: float
    ) -> Design[Controller]:
        """The goals, scaled by the least factor that can be proved, join the verdict."""
        widenings, sampled = list(settings.BOUND_WIDENINGS), None
        for _ in range(settings.BOUND_TRIES):
            bound = float(worst * (1 + settings.FINAL_MARGIN * widenings[0]))
            limits = (*design.sensitivity_bounds, *(scaled(goal, bound) for goal in self.goals))
            verdict = judge(loop, design.spec, limits)
            note = f"each sensitivity is under {bound:.5g} times its goal"
            found = replace(design, verdict=verdict, sensitivity_bounds=limits, bound=bound)
            if verdict.holds and (verdict.proved or not design.verdict.proved):
                return with_note(found, note)
            if verdict.witness:  # a plant between those that were tried is worse
                member = loop.on(PlantFamily(verdict.witness.plant))
                peaks = [sensitivity.peak(member, goal) for goal in self.goals]
                worst = max(bound, *(peak.value / peak.limit for peak in peaks))
            else:
                sampled = sampled or with_note(found, note)
                if not (widenings := widenings[1:]):
                    break
        return sampled or replace(design, verdict=verdict)

    def _left_over(self, design: Design[Controller]) -> str:
        loop = Loop.at_vertices(design.plants, design.controller)
        tops = np.tile(np.pad(design.controller.p, (0, self.settled)), (len(loop.poles), 1))
        y = np.abs(settled_steps(loop, tops))
        left = (y[:, self.settled :].max(axis=1) / y.max(axis=1)).max()
        share = f"{left:.1%} of a disturbance's peak"
        return f"from sample {self.settled}, each vertex has at most {share}"
