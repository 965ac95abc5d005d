"""Find the first LMI region inside a spec for which a system's LMIs are feasible.

A pole spec need not be convex, so it is replaced by a sequence of convex inner approximations, from
the coarsest to the finest. Each is a feasibility problem for `certify`.
"""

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
from statespace_bridge.design.system_rates import (
    DELAY_RADIUS,
    integrator_pole,
    pole_rates,
    slowest_rate,
)
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.lmi.certificate import certify
from statespace_bridge.lmi.lmi_problem import Condition, Cost, Solution
from statespace_bridge.regions.from_spec import candidates
from statespace_bridge.regions.region import Region, farthest_end, is_bounded, real_span
from statespace_bridge.regions.shapes import disk

SLACK_STATES = 30  # above this, one solve of the slack condition takes most of a minute
_BOUNDARY_TOLERANCE = 1e-9  # a region that comes this near to the stability boundary reaches it
_FALLBACK_DIVISOR = 10  # where the default decay rate is infeasible, 1 / this of it is tried
_CUT_RADII = (10, 1000)  # where an unbounded region is cut, as multiples of the fastest rate


@dataclass(frozen=True)
class LmiDesignProblem:
    """The checked arguments of `lmi_design`. Only "h2" and "hinf" have a `cost`."""

    system: PolytopicSystem
    spec: PoleSpec | Region
    condition: Condition
    objective: str
    cost: Cost | None

    @property
    def is_large(self) -> bool:
        """Tell whether the system has so many states that the slack condition is slow."""
        return self.system.states > SLACK_STATES


def reaches_stability_boundary(region: Region, dt: float) -> bool:
    """Tell whether a region extends to z = 1, or to s = 0, and so sets no decay rate."""
    _, right = real_span(region)
    return right > integrator_pole(dt) - _BOUNDARY_TOLERANCE


def first_solution(problem: LmiDesignProblem) -> Solution | None:
    """Return a certified solution in the coarsest region that has one, or else the closest.

    Return None if the solver gave no answer in any region.
    """
    dt = problem.system.dt
    attempts = _Attempts(problem)
    pole_region = pole_region_of(problem.spec, dt)
    default_rate = slowest_rate(problem.system) / RATE_DIVISOR
    for index, region in enumerate(_inner_approximations(problem, pole_region)):
        # Every approximation lies in the spec's disk, so if that is infeasible, all of them are.
        if index == 1 and isinstance(pole_region, DiscretePoleRegion):
            in_disk = attempts.solve(disk(0, pole_region.radius))
            if in_disk is None:
                break
        if problem.objective == "effort" and reaches_stability_boundary(region, dt):
            solution = attempts.solve_with_default_decay(region, default_rate)
        else:
            solution = attempts.solve(region)
        if solution is not None:
            return solution
    return max(attempts.uncertified, key=lambda attempt: attempt.margin, default=None)


@dataclass
class _Attempts:
    """The feasibility problems of one design, with a record of those that failed."""

    problem: LmiDesignProblem
    uncertified: list[Solution] = field(default_factory=list)
    has_failed: bool = False

    def solve(self, region: Region | None) -> Solution | None:
        """Return a certified solution in the region, or None if none was found.

        The time limit applies only once some attempt has failed.
        """
        if region is None or (self.has_failed and clock.expired()):
            return None
        # In disks, the slack condition holds wherever the common one does, which is far cheaper.
        common_first = self.problem.is_large or all(part.R22.all() for part in region.parts)
        conditions: list[Condition] = [self.problem.condition]
        if self.problem.condition == "slack" and common_first:
            conditions.insert(0, "common")
        for condition in conditions:
            solution = certify(self.problem.system, region, condition)
            if solution is not None and solution.certified:
                return solution
        self.has_failed = True
        if solution is not None:
            self.uncertified.append(solution)
        return None

    def solve_with_default_decay(self, region: Region, rate: float) -> Solution | None:
        """Return a certified solution that decays at `rate`, or else a slower one, or None."""
        dt = self.problem.system.dt
        at_full_rate = self.solve(lmi_objectives.with_decay_rate(region, rate, dt))
        if at_full_rate is not None:
            return at_full_rate
        at_any_rate = self.solve(region)
        if at_any_rate is None:
            return None
        slower_region = lmi_objectives.with_decay_rate(region, rate / _FALLBACK_DIVISOR, dt)
        return self.solve(slower_region) or at_any_rate


def _inner_approximations(problem: LmiDesignProblem, pole_region: PoleRegion) -> Iterator[Region]:
    """Yield bounded LMI regions inside the spec, shaped for where the poles are likely to lie."""
    system = problem.system
    rates = pole_rates(system)
    poles = np.linalg.eigvals(system.A).ravel().astype(complex)
    if system.dt:
        s = np.log(poles[np.abs(poles) > DELAY_RADIUS])
        spec_rate = 2 * pole_region.decay
    else:
        s = poles
        spec_rate = 0.0
    likely_rate = max(*np.abs(s.imag), *s.real, spec_rate, rates.min(initial=1))
    if problem.cost and not system.dt:
        rates = np.append(rates, lmi_objectives.regulator_speed(system, problem.cost))
    scale = math.inf if problem.objective == "speed" else 2 * likely_rate
    for region in candidates(problem.spec, system.dt, scale):
        yield from _bounded_parts(region, rates)


def _bounded_parts(region: Region, rates: Array) -> list[Region]:
    """Return a bounded region as it is, and an unbounded one cut by a small and a large disk.

    An unbounded region would leave the gain unbounded.
    """
    if is_bounded(region):
        return [region]
    fastest = rates.max(initial=farthest_end(region)) or 1.0
    return [region & disk(0, factor * fastest) for factor in _CUT_RADII]
