"""From a feasible gain to the best one: the objectives of `lmi_design`.

A cost is a guaranteed bound on a norm, which more LMIs under the same multiplier provide. They are
solved a few times, each in the coordinates of the last solution, because the optimum is often
ill-conditioned in the first ones. Speed is a bisection on the decay rate.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from polyrobust import checks, clock
from polyrobust.analysis.worst_case import BRIEF, worst_plants
from polyrobust.checks import Array
from polyrobust.plants.uncertainty import ParameterSet
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.lmi.certificate import over_epsilons
from statespace_bridge.lmi.lmi_problem import Condition, Cost, LmiProblem, Solution
from statespace_bridge.lmi.scaling import origin_and_unit
from statespace_bridge.lmi.solver import CLOSE, ROUGH
from statespace_bridge.regions.from_spec import stable_region
from statespace_bridge.regions.region import EmptyRegion, Region, real_span
from statespace_bridge.regions.shapes import disk, half_plane
from statespace_bridge.systems.matrices import matrix
from statespace_bridge.systems.norms import h2_norm, hinf_norm, lq_gain
from statespace_bridge.systems.state_space import System

_ROUND_ENOUGH = 1000  # the condition number of H under which new coordinates would gain little
_NORM_SEEDS = 60  # points of a box from which its worst norm is searched for


def faster(region: Region, rate: float, dt: float) -> Region | None:
    """The part of a region, if any, that decays at `rate` per sample or per second."""
    stable, quick = stable_region(dt), disk(0, math.exp(-rate)) if dt else half_plane(-rate)
    try:
        return quick if _same(region, stable) else region & quick
    except EmptyRegion:
        return None


def _same(one: Region, other: Region) -> bool:
    return all(np.array_equal(getattr(one, R), getattr(other, R)) for R in ("R11", "R12", "R22"))


def optimised(
    found: Solution, objective: str, cost: Cost | None, condition: Condition
) -> list[Solution]:
    """Certified solutions, the best first. `found` may be that of a cheaper, stricter condition."""
    if objective == "speed":
        return _fastest(replace(found, problem=replace(found.problem, condition=condition)))[::-1]
    if cost is None:
        # Energy in inputs that are all equally strong, after a unit disturbance in each state.
        scaled = found.problem.coordinates
        n, m = scaled.system.states, scaled.system.inputs
        effort = Cost("h2", np.diag(scaled.states), np.zeros((m, n)), np.diag(1 / scaled.inputs))
    solutions: list[Solution] = []
    here, margin = found, min(max(found.margin, 1e-4) / 10, 1e-3)
    system, K = found.problem.coordinates.system, found.K

    def improve(gap: float, using: Condition = condition) -> bool:
        nonlocal here, K
        if clock.expired():
            return False
        better = replace(here.rescaled, condition=using).cheapest(cost or effort, K, margin, gap)
        if better is None or np.linalg.eigvalsh(better.H + better.H.T)[0] <= 0:
            return False
        here = better
        if stable_region(system.dt).contains(np.linalg.eigvals(system.A - system.B @ here.K)).all():
            K = here.K
        if better.certified:
            solutions.append(better)
        return better.certified

    # The optimum's Lyapunov matrix can be far from round, and rough solves find its shape. That
    # is close enough for effort. A reported bound, or a failed recheck, takes more.
    improve(ROUGH, found.problem.condition)
    for _ in range(3):
        improve(CLOSE)
        if np.linalg.cond(here.H) < _ROUND_ENOUGH:
            break
    for _ in range(3 if cost or here is found or not here.certified else 0):
        if improve(1e-4):
            break
    solutions.sort(key=lambda solution: solution.bound or 0)
    return solutions if cost else [*solutions, found]


def _fastest(found: Solution) -> list[Solution]:
    """Bisect on the decay rate, to about 1% of it, carrying the coordinates along."""
    region, system = found.problem.region, found.problem.coordinates.system
    solutions = [found]

    def rate(K: Array) -> float:
        poles = np.linalg.eigvals(system.A - system.B @ K)
        return -math.log(max(np.abs(poles).max(), 1e-3)) if system.dt else -poles.real.max()

    left, right = real_span(region)
    low = -math.log(max(abs(left), abs(right))) if system.dt else -right
    high = -math.log(max(left, -right, 1e-3)) if system.dt else -left
    low, trial = max(low, 0), min(rate(found.K), high / 2)
    for _ in range(16):
        smaller = faster(region, trial, system.dt)
        better = smaller and over_epsilons(_recentred(solutions[-1], smaller))
        if better and better.certified:
            solutions.append(better)
            low = trial
        else:
            high = trial
        if high - low < 0.01 * high or clock.expired():
            break
        trial = math.sqrt(low * high) if low > 0 else high / 4
    return solutions


def _recentred(solution: Solution, region: Region) -> LmiProblem:
    """The problem for another region: the solution's shape, about that region's right end."""
    problem = solution.rescaled
    origin, unit = origin_and_unit(problem.coordinates.system, region)
    coordinates = replace(problem.coordinates, origin=origin, unit=unit)
    return replace(problem, coordinates=coordinates, region=region)


def cost_of(
    system: PolytopicSystem, objective: str, Q: Any, R: Any, disturbance: Any
) -> Cost | None:
    n, m = system.states, system.inputs
    if objective not in ("h2", "hinf"):
        if any(weight is not None for weight in (Q, R, disturbance)):
            raise ValueError("Q, R and disturbance belong to the objectives 'h2' and 'hinf'")
        return None
    into = np.eye(n) if disturbance is None else matrix(disturbance, "disturbance", n, None)
    C, D = _root(Q, "Q", n), _root(R, "R", m)
    if not into.any() or not len(C) + len(D):
        raise ValueError("disturbance, or both Q and R, are zero: there is no cost to minimise")
    return Cost(objective, into, np.pad(C, ((0, len(D)), (0, 0))), np.pad(D, ((len(C), 0), (0, 0))))


def _root(weight: Any, name: str, size: int) -> Array:
    """M with ``M' M = weight``. A number stands for that multiple of the identity."""
    if weight is None or np.ndim(weight) == 0:
        weight = np.eye(size) * checks.finite_array(1 if weight is None else weight, name)
    W = matrix(weight, name, size, size)
    scale = np.sqrt(np.where(np.diag(W) > 0, np.diag(W), 1))
    unit = W / scale / scale[:, None]
    values, vectors = np.linalg.eigh(unit)
    if not np.allclose(unit, unit.T) or values[0] < -1e-10:
        raise ValueError(f"{name} must be symmetric and positive semidefinite")
    return (vectors * np.sqrt(np.abs(values))).T[values > 1e-14] * scale


def regulator(system: PolytopicSystem, cost: Cost) -> Array | None:
    """The LQ regulator of the system's centre, or None if the weights give none."""
    ((A, B),) = system.center.vertices
    Q, R = cost.C.T @ cost.C, cost.D.T @ cost.D
    try:
        return lq_gain(A, B, Q, R, system.dt)
    except ValueError:  # LinAlgError is one too
        return None


def regulator_speed(system: PolytopicSystem, cost: Cost) -> float:
    """The fastest pole that the weights ask of the continuous centre; 0 if they do not say."""
    ((A, B),), K = system.center.vertices, regulator(system, cost)
    return 0.0 if K is None else float(np.abs(np.linalg.eigvals(A - B @ K)).max())


def bound_holds(solution: Solution, cost: Cost) -> bool:
    """Check the LMIs' bound against the norm at each vertex."""
    system = solution.problem.coordinates.system
    return bool(
        solution.bound and _norms(system.A, system.B, solution, cost).max() <= solution.bound
    )


def over_the_bound(box: ParameterSet[System], solution: Solution, cost: Cost) -> list[System]:
    """Plants of a box whose norm is above the LMIs' bound."""

    def scores(points: Array) -> Array:
        A, B, *_ = box.plants_at(points).stacks
        return _norms(A, B, solution, cost)[:, None] - (solution.bound or 0)

    seeds = box.seeds(_NORM_SEEDS)
    return list(map(box.plant_at, worst_plants(box, scores, BRIEF, 0, seeds).outside))


def _norms(A: Array, B: Array, solution: Solution, cost: Cost) -> Array:
    """For each pair of a stack. Infinite where the loop is unstable."""
    K, dt = solution.K, solution.problem.coordinates.system.dt
    norm, closed = h2_norm if cost.norm == "h2" else hinf_norm, A - B @ K
    stable = stable_region(dt).contains(np.linalg.eigvals(closed)).all(axis=1)
    return np.array(
        [
            norm(M, cost.Bd, cost.C - cost.D @ K, dt) if ok else np.inf
            for M, ok in zip(closed, stable)
        ]
    )
