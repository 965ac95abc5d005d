"""The first convex region inside a spec in which a system's LMIs have a solution."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from polyrobust import clock
from polyrobust.analysis.pole_region import DiscretePoleRegion, PoleRegion
from polyrobust.checks import Array
from polyrobust.design.policy import RATE_DIVISOR
from polyrobust.specs.spec import PoleSpec
from statespace_bridge.analysis.convex_pole_region import pole_region_of
from statespace_bridge.design import lmi_objectives
from statespace_bridge.design.system_rates import pole_rates, slowest_rate
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.lmi.certificate import certify
from statespace_bridge.lmi.lmi_problem import Condition, Cost, Solution
from statespace_bridge.regions.from_spec import candidates
from statespace_bridge.regions.region import Region, farthest_end, is_bounded, real_span
from statespace_bridge.regions.shapes import disk

SLACK_STATES = 30  # above this, one solve of the slack condition takes most of a minute
_EDGE = 1e-9  # a region that comes this near to the edge of stability reaches it
_SLOWER = 10  # where the usual share of the plant's rate is out of reach, 1 / this of it is tried


@dataclass(frozen=True)
class LmiTask:
    """The arguments of `lmi_design`, checked."""

    system: PolytopicSystem
    spec: PoleSpec | Region
    condition: Condition
    objective: str
    cost: Cost | None

    @property
    def is_large(self) -> bool:
        return self.system.states > SLACK_STATES


def reaches_edge(region: Region, dt: float) -> bool:
    return real_span(region)[1] > bool(dt) - _EDGE


def first_solution(task: LmiTask) -> Solution | None:
    """A certified solution in the coarsest region that has one, or else the closest."""
    dt, attempts = task.system.dt, _Attempts(task)
    target, rate = pole_region_of(task.spec, dt), slowest_rate(task.system) / RATE_DIVISOR
    for rung, region in enumerate(_ladder(task, target)):
        # Every rung holds the spec's disk, so if that alone has no solution, none has.
        if (
            rung == 1
            and isinstance(target, DiscretePoleRegion)
            and not attempts.solve(disk(0, target.radius))
        ):
            break
        keeps_speed = task.objective == "effort" and reaches_edge(region, dt)
        if keeps_speed and (solution := attempts.solve(lmi_objectives.faster(region, rate, dt))):
            return solution
        if solution := attempts.solve(region):
            slower = lmi_objectives.faster(region, rate / _SLOWER, dt) if keeps_speed else None
            return attempts.solve(slower) or solution
    return max(attempts.failed, key=lambda attempt: attempt.margin, default=None)


@dataclass
class _Attempts:
    task: LmiTask
    failed: list[Solution] = field(default_factory=list)
    tried: bool = False

    def solve(self, region: Region | None) -> Solution | None:
        """A certified solution, if there is one."""
        if region is None or (self.tried and clock.expired()):
            return None
        # In disks, the slack condition holds wherever the common one does, which is far cheaper.
        cheaper = self.task.is_large or all(part.R22.all() for part in region.parts)
        conditions: list[Condition] = [self.task.condition]
        if self.task.condition == "slack" and cheaper:
            conditions.insert(0, "common")
        for condition in conditions:
            solution = certify(self.task.system, region, condition)
            if solution and solution.certified:
                return solution
        self.tried = True
        self.failed += [solution] if solution else []
        return None


def _ladder(task: LmiTask, target: PoleRegion) -> Iterator[Region]:
    """Bounded regions inside the spec, shaped for where the poles are likely to lie."""
    system, rates = task.system, pole_rates(task.system)
    poles = np.linalg.eigvals(system.A).ravel().astype(complex)
    s = np.log(poles[np.abs(poles) > 1e-9]) if system.dt else poles
    reach = max(*np.abs(s.imag), *s.real, 2 * target.decay * bool(system.dt), rates.min(initial=1))
    if task.cost and not system.dt:
        rates = np.append(rates, lmi_objectives.regulator_speed(system, task.cost))
    scale = math.inf if task.objective == "speed" else 2 * reach
    for region in candidates(task.spec, system.dt, scale):
        yield from _bounded(region, rates)


def _bounded(region: Region, rates: Array) -> list[Region]:
    """An unbounded region leaves the gain unbounded, so it is cut: near the plant, then far."""
    if is_bounded(region):
        return [region]
    fastest = rates.max(initial=farthest_end(region)) or 1.0
    return [region & disk(0, factor * fastest) for factor in (10, 1000)]
