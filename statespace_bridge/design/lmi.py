"""State feedback by linear matrix inequalities.

A spec is replaced by convex regions inside it, which are tried from the coarsest to the finest. In
the first one whose LMIs are feasible, the objective is minimised. The default objective in a disk
has a quicker way, in `descent`, whose gain the LMIs only certify. The gain is then verified against
the spec itself. On a box, the LMIs are those of a few plants, and a plant that fails joins them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import Design, DesignError, PoleSpec, checks, clock
from polyrobust.checks import Array
from polyrobust.clock import Progress
from polyrobust.design.exchange import Candidate, exchange
from polyrobust.design.result import timed
from polyrobust.model.spec import pole_bounds
from statespace_bridge.analysis.target import Target
from statespace_bridge.design import objectives
from statespace_bridge.design.descent import gentle_gains
from statespace_bridge.design.rates import pole_rates, slowest_rate
from statespace_bridge.design.result import judged, require_reachable
from statespace_bridge.lmi.certificate import certify, require_affordable
from statespace_bridge.lmi.problem import CONDITIONS, Condition, Cost, Solution
from statespace_bridge.lmi.scaling import Coordinates
from statespace_bridge.model.feedback import StateFeedback
from statespace_bridge.model.response import h2_norm
from statespace_bridge.model.system import (
    PolytopicSystem,
    Systems,
    as_system,
    first_members,
    hull_of,
    joined,
)
from statespace_bridge.regions.region import Region, farthest_end, is_bounded, real_span
from statespace_bridge.regions.shapes import disk
from statespace_bridge.regions.specs import as_target, candidates, stable_region

_SLACK_STATES = 30  # above this, one solve of the slack condition takes most of a minute
_SLIGHT_WEIGHT = 1e-3  # on the balanced states, so that no pole stays on the boundary
_EDGE = 1e-9  # a region that comes this near to the edge of stability reaches it
_ROUNDED_UP = 1e-6  # covers the rounding in a norm

LmiObjective = Literal["effort", "speed", "h2", "hinf"]


@timed
def lmi_design(
    system: Systems,
    spec: PoleSpec | Region | None = None,
    *,
    condition: Condition = "slack",
    objective: LmiObjective = "effort",
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    disturbance: ArrayLike | None = None,
    time_limit: float | None = None,
    progress: Progress = False,
) -> Design[StateFeedback]:
    """One gain ``u = -K x`` that puts every member's poles in the region.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        Discrete or continuous, in any units, with any number of inputs.
    spec : PoleSpec or Region, optional
        For a `PoleSpec`, convex regions inside it are tried from the coarsest to the finest;
        ``design.region`` is the one used. Stability is always required.
    condition : {"slack", "common", "krokavec", "krokavec-slack"}
        A Lyapunov matrix for each vertex and part of the region; one for all; or Krokavec and
        Filasova's Theorems 2 and 4, or 3, 5 and 6, which are for disks only.
    objective : {"effort", "speed", "h2", "hinf"}
        The least bound on the input's energy after a disturbance; the smallest pole radius, or
        the leftmost real part; or the least bound on a norm from the disturbance d to
        ``(Q^(1/2) x, R^(1/2) u)``, reported as ``design.bound``. Where the spec reaches the
        edge of stability, "effort" keeps a quarter of the plant's slowest rate if it can.
    Q, R : array_like, optional
        Weights for "h2" and "hinf"; identities by default.
    disturbance : array_like, optional
        The matrix through which d enters the state. With the default, the identity, the
        squared H2 bound is the LQ cost summed over unit initial states.
    time_limit, progress
        As in `polyrobust.robust_design`.

    Raises
    ------
    DesignError
        If no gain passed verification.

    Examples
    --------
    >>> system = PolytopicSystem([([[1.1]], [[1]]), ([[1.3]], [[1]])], dt=0.1)
    >>> design = lmi_design(system, PoleSpec(radius=0.9))
    >>> design.controller.K.round(2), design.verdict.basis
    (array([[0.49]]), 'proved')
    """
    plant = as_system(system)
    target = as_target(spec, plant.dt)
    checks.choice(condition, "condition", CONDITIONS)
    checks.choice(objective, "objective", get_args(LmiObjective))
    cost = objectives.cost_of(plant, objective, Q, R, disturbance)
    require_reachable(plant, target)
    method, first = f"LMI ({condition})", first_members(plant)
    if cost and objective == "h2" and (lq := _lq_design(plant, target, cost, method)):
        return lq
    one_large = objective == "effort" and plant.states > _SLACK_STATES and len(plant) == 1
    if one_large and (gentle := _riccati_design(plant, target, method)):
        return gentle
    found: Solution | None = None

    def propose(members: list[PolytopicSystem]) -> Iterator[Candidate[StateFeedback]]:
        nonlocal found
        notes: tuple[str, ...]
        working = joined(members)
        if objective == "effort" and condition == "slack":
            for K, region in _descended(working, target):
                certified = region if len(first) == len(plant) else None
                notes = () if region is target else (f"designed in {region}",)
                yield Candidate(
                    partial(judged, plant, K, target, method, certified, notes=notes, region=region)
                )
        found = _feasible(working, target, condition, objective, cost)
        if found is None or not found.certified:
            return
        optimised_by = found.problem.condition if plant.states > _SLACK_STATES else condition
        for solution in objectives.optimised(found, objective, cost, optimised_by):
            if cost and not objectives.bound_holds(solution, cost):
                continue
            used = solution.problem.region
            notes = () if used is target else (f"designed in {used}",)
            if optimised_by != condition:
                notes += (
                    f"above {_SLACK_STATES} states, the common condition is used if it will do",
                )
            missed, bound = [], solution.bound if cost else None
            if cost and plant.box:
                missed = objectives.over_the_bound(plant.box, solution, cost)
                notes += (
                    f"the bound is proved on the hull of {len(members)} plants, and sampled on "
                    "the rest of the box",
                )
            certified = used if len(first) == len(plant) else None
            design = partial(judged, plant, solution.K, target, method, certified)
            yield Candidate(partial(design, notes=notes, region=used, bound=bound), missed=missed)

    closest = exchange(first, propose)
    if closest and closest.verdict.holds:
        return closest
    if found is None:
        reason = "it reached no answer on the LMIs, or the spec is too narrow for any convex shape"
        raise DesignError("solver", reason, "Try another condition, or a wider spec.")
    closest = closest or judged(plant, found.K, target, method, region=found.problem.region)
    if found.certified and plant.box and closest.verdict.witness:
        reason = f"each gain missed some plant of the box; in the last, {closest.verdict.witness}"
        raise DesignError("not-found", reason, "Widen the spec, or narrow the box.", closest)
    if found.certified:
        reason = f"the LMIs are feasible, but no solution for {objective!r} passed the recheck"
        raise DesignError("solver", reason, "Try another condition or objective.", closest)
    if len(plant) == 1 and (
        isinstance(target, Region) or not plant.dt or len(pole_bounds(target, plant.dt)) == 1
    ):
        reason = "the LMIs of one reachable system have a solution, but it is too ill-conditioned"
        raise DesignError("solver", reason, "Widen the spec.", closest)
    advice = "Widen the spec"
    if condition != "slack":
        advice += ", try condition='slack'"
    if plant.inputs == 1 and plant.dt:
        advice += ", or try polynomial_design"
    reason = f"the {condition} condition has no solution in {found.problem.region}"
    raise DesignError("not-found", reason, f"{advice}.", closest)


def _lq_design(
    system: PolytopicSystem, target: PoleSpec | Region, cost: Cost, method: str
) -> Design[StateFeedback] | None:
    """For one system, no gain costs less than the LQ regulator, if that meets the spec."""
    if len(system) > 1 or (K := objectives.regulator(system, cost)) is None:
        return None
    closed = system.A[0] - system.B[0] @ K
    poles = np.linalg.eigvals(closed)
    if Target.of(target, system.dt).excess(poles).max() >= 0:
        return None
    region = next((r for r in candidates(target, system.dt) if r.contains(poles).all()), None)
    bound = h2_norm(closed, cost.Bd, cost.C - cost.D @ K, system.dt) * (1 + _ROUNDED_UP)
    notes = ("the LQ regulator meets the spec",)
    design = judged(system, K, target, method, notes=notes, region=region, bound=bound)
    return design if design.verdict.holds else None


def _riccati_design(
    system: PolytopicSystem, target: PoleSpec | Region, method: str
) -> Design[StateFeedback] | None:
    """For one large system: the least energy that gives the decay rate, if that meets the spec."""
    rate = Target.of(target, system.dt).decay or slowest_rate(system) / 4
    scaled = Coordinates.balanced(system, stable_region(system.dt))
    ((A, B),), n = system.vertices, system.states
    shifted = (A * math.exp(rate), B * math.exp(rate)) if system.dt else (A + rate * np.eye(n), B)
    on_states, on_inputs = np.diag(_SLIGHT_WEIGHT / scaled.states), np.diag(1 / scaled.inputs)
    cost = Cost("h2", np.eye(n), on_states, on_inputs)
    if (K := objectives.regulator(hull_of([shifted], system.dt), cost)) is None:
        return None
    notes = (f"above {_SLACK_STATES} states, a Riccati equation gives the gain if it will do",)
    design = judged(system, K, target, method, notes=notes)
    return design if design.verdict.proved else None


def _descended(
    system: PolytopicSystem, target: PoleSpec | Region
) -> Iterator[tuple[Array, Region]]:
    """In a disk, gains from a descent that the LMIs then certify, with that disk."""
    region: Region | None = next(candidates(target, system.dt), None)
    if not system.dt or region is None or [part.R22.shape for part in region.parts] != [(1, 1)]:
        return
    if real_span(region)[1] > 1 - _EDGE:
        region = objectives.faster(region, slowest_rate(system) / 4, system.dt)
    if region is None or len(region.parts) > 1:
        return
    require_affordable(system, region)
    condition: Condition = "slack" if system.states <= _SLACK_STATES else "common"
    for K in gentle_gains(system, region):
        if (found := certify(system, region, condition, K)) and found.certified:
            yield K, region


def _feasible(
    system: PolytopicSystem,
    target: PoleSpec | Region,
    condition: Condition,
    objective: LmiObjective,
    cost: Cost | None,
) -> Solution | None:
    """A certified solution in the first region that has one, or else the closest."""
    poles = np.linalg.eigvals(system.A).ravel().astype(complex)
    s = np.log(poles[np.abs(poles) > 1e-9]) if system.dt else poles
    rates, slowest = pole_rates(system), slowest_rate(system)
    radius = (
        pole_bounds(target, system.dt)[0].level
        if system.dt and isinstance(target, PoleSpec)
        else None
    )
    reach = [*np.abs(s.imag), *s.real, -2 * math.log(radius or 1), rates.min(initial=1)]
    attempts: list[Solution] = []

    def solved(region: Region | None) -> Solution | None:
        if region is None or (attempts and clock.expired()):
            return None
        # In disks, the slack condition holds wherever the common one does, which is far cheaper.
        in_disks = all(part.R22.all() for part in region.parts)
        if condition == "slack" and (in_disks or system.states > _SLACK_STATES):
            found = certify(system, region, "common")
            if found and found.certified:
                return found
        found = certify(system, region, condition)
        attempts.extend([found] if found else [])
        return found if found and found.certified else None

    ladder = candidates(target, system.dt, math.inf if objective == "speed" else 2 * max(reach))
    speeds = np.append(
        rates, objectives.regulator_speed(system, cost) if cost and not system.dt else []
    )
    for rung, region in enumerate(chain.from_iterable(_bounded(r, speeds) for r in ladder)):
        # Every rung holds the spec's disk, so if that alone has no solution, none has.
        if rung == 1 and radius and not solved(disk(0, radius)):
            break
        _, high = real_span(region)
        at_edge = objective == "effort" and high > bool(system.dt) - _EDGE
        if at_edge and (found := solved(objectives.faster(region, slowest / 4, system.dt))):
            return found
        if found := solved(region):
            return (at_edge and solved(objectives.faster(region, slowest / 40, system.dt))) or found
    failed = [attempt for attempt in attempts if not attempt.certified]
    return max(failed, key=lambda attempt: attempt.margin, default=None)


def _bounded(region: Region, rates: Array) -> list[Region]:
    """An unbounded region leaves the gain unbounded, so it is cut: near the plant, then far."""
    if is_bounded(region):
        return [region]
    fastest = rates.max(initial=farthest_end(region)) or 1.0
    return [region & disk(0, factor * fastest) for factor in (10, 1000)]
