"""Improve a feasible gain until it minimises one of the objectives of `lmi_design`.

"effort", "h2" and "hinf" are guaranteed-cost designs. They minimise a bound on a norm of

    x+ = (A - B K) x + Bd d,     z = (C - D K) x,

which further LMIs provide under the region's multiplier H, of shape (n, n). The LMIs are solved a
few times, each in the coordinates of the last solution, because the optimum is often
ill-conditioned in the first ones.

"speed" is a bisection on the decay rate, with a feasibility problem at each step.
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
from statespace_bridge.lmi.scaling import Coordinates, origin_and_unit
from statespace_bridge.lmi.solver import CLOSE, ROUGH
from statespace_bridge.regions.from_spec import stable_region
from statespace_bridge.regions.region import EmptyRegion, Region, real_span
from statespace_bridge.regions.shapes import disk, half_plane
from statespace_bridge.systems.matrices import matrix
from statespace_bridge.systems.norms import h2_norm, hinf_norm, lq_gain
from statespace_bridge.systems.state_space import System

# The minimisation of a cost.
_MARGIN_DIVISOR = 10  # the region's LMIs keep 1 / this of the feasible solution's margin
_MIN_FEASIBLE_MARGIN = 1e-4  # a feasible solution with a smaller margin counts as having this one
_MAX_KEPT_MARGIN = 1e-3  # the largest margin that the region's LMIs must keep
_MAX_SOLVES = 3  # solves at each of the two finer duality gaps
_FINAL_GAP = 1e-4  # the relative duality gap of the last solves
_WELL_CONDITIONED = 1000  # the condition number of H under which new coordinates would gain little

# The bisection on the decay rate.
_MAX_BISECTIONS = 16  # feasibility problems that it may solve
_RATE_TOLERANCE = 0.01  # the relative width of the bracket at which it ends
_DEADBEAT_RADIUS = 1e-3  # no discrete pole counts as faster than this radius

# The weights Q and R, scaled to a unit diagonal, and the check of a bound.
_NEGATIVE_EIGENVALUE = -1e-10  # a weight with an eigenvalue under this is indefinite
_ZERO_EIGENVALUE = 1e-14  # an eigenvalue of a weight under this is dropped
_NORM_SEEDS = 60  # points of a box from which its worst norm is searched for


def with_decay_rate(region: Region, rate: float, dt: float) -> Region | None:
    """Return the part of a region that decays at `rate`, per sample or per second, or None."""
    decaying = disk(0, math.exp(-rate)) if dt else half_plane(-rate)
    if _same_region(region, stable_region(dt)):
        return decaying
    try:
        return region & decaying
    except EmptyRegion:
        return None


def _same_region(first: Region, second: Region) -> bool:
    """Tell whether two LMI regions have the same matrices."""
    return (
        np.array_equal(first.R11, second.R11)
        and np.array_equal(first.R12, second.R12)
        and np.array_equal(first.R22, second.R22)
    )


def optimised_solutions(
    feasible: Solution, objective: str, cost: Cost | None, condition: Condition
) -> list[Solution]:
    """Return certified solutions under `condition`, the best for the objective first.

    The start, `feasible`, may be the solution of a cheaper and stricter condition.
    """
    if objective == "speed":
        start = replace(feasible, problem=replace(feasible.problem, condition=condition))
        return _bisect_decay_rate(start)[::-1]

    minimiser = _CostMinimiser(feasible, cost or _effort_cost(feasible.problem.coordinates))
    # The optimum's Lyapunov matrix can be ill-conditioned, and rough solves find its shape.
    minimiser.solve(ROUGH, feasible.problem.condition)
    for _ in range(_MAX_SOLVES):
        minimiser.solve(CLOSE, condition)
        if np.linalg.cond(minimiser.latest.H) < _WELL_CONDITIONED:
            break
    # That is close enough for effort. A reported bound, or a failed recheck, takes more.
    if cost or minimiser.latest is feasible or not minimiser.latest.certified:
        for _ in range(_MAX_SOLVES):
            if minimiser.solve(_FINAL_GAP, condition):
                break
    solutions = sorted(minimiser.certified, key=lambda solution: solution.bound or 0)
    return solutions if cost else [*solutions, feasible]


def _effort_cost(coordinates: Coordinates) -> Cost:
    """Return the H2 cost from a disturbance of each balanced state to the balanced inputs."""
    n = coordinates.system.states
    m = coordinates.system.inputs
    Bd = np.diag(coordinates.states)
    D = np.diag(1 / coordinates.inputs)
    return Cost("h2", Bd, np.zeros((m, n)), D)


class _CostMinimiser:
    """Repeated minimisations of one cost, each in the coordinates of the one before.

    `latest` is the last solution with a positive definite H, and `certified` lists those that
    passed the recheck.
    """

    def __init__(self, feasible: Solution, cost: Cost) -> None:
        """Start from a solution of the feasibility problem."""
        self.latest = feasible
        self.certified: list[Solution] = []
        self._cost = cost
        self._system = feasible.problem.coordinates.system
        self._stabilising_gain = feasible.K
        margin = max(feasible.margin, _MIN_FEASIBLE_MARGIN) / _MARGIN_DIVISOR
        self._margin = min(margin, _MAX_KEPT_MARGIN)

    def solve(self, gap: float, condition: Condition) -> bool:
        """Solve once, to this relative duality gap, and tell whether the result is certified."""
        if clock.expired():
            return False
        problem = replace(self.latest.rescaled, condition=condition)
        solution = problem.minimise_cost(self._cost, self._stabilising_gain, self._margin, gap)
        if solution is None or np.linalg.eigvalsh(solution.H + solution.H.T)[0] <= 0:
            return False
        self.latest = solution
        poles = np.linalg.eigvals(self._system.A - self._system.B @ solution.K)
        if stable_region(self._system.dt).contains(poles).all():
            self._stabilising_gain = solution.K
        if solution.certified:
            self.certified.append(solution)
        return solution.certified


def _bisect_decay_rate(feasible: Solution) -> list[Solution]:
    """Return ever faster certified solutions, from a geometric bisection on the decay rate."""
    region = feasible.problem.region
    system = feasible.problem.coordinates.system
    solutions = [feasible]
    low, high = _decay_rate_bracket(region, system.dt)
    trial = min(_decay_rate(system, feasible.K), high / 2)
    for _ in range(_MAX_BISECTIONS):
        subregion = with_decay_rate(region, trial, system.dt)
        solution = None
        if subregion is not None:
            solution = over_epsilons(_problem_in_region(solutions[-1], subregion))
        if solution is not None and solution.certified:
            solutions.append(solution)
            low = trial
        else:
            high = trial
        if high - low < _RATE_TOLERANCE * high or clock.expired():
            break
        trial = math.sqrt(low * high) if low > 0 else high / 4
    return solutions


def _decay_rate_bracket(region: Region, dt: float) -> tuple[float, float]:
    """Return the least and the greatest decay rate of a real pole in the region."""
    left, right = real_span(region)
    if dt:
        low = -math.log(max(abs(left), abs(right)))
        high = -math.log(max(left, -right, _DEADBEAT_RADIUS))
    else:
        low = -right
        high = -left
    return max(low, 0), high


def _decay_rate(system: PolytopicSystem, K: Array) -> float:
    """Return the decay rate of the slowest closed-loop pole of any vertex."""
    poles = np.linalg.eigvals(system.A - system.B @ K)
    if system.dt:
        return -math.log(max(np.abs(poles).max(), _DEADBEAT_RADIUS))
    return -poles.real.max()


def _problem_in_region(solution: Solution, region: Region) -> LmiProblem:
    """Return the LMIs for another region, in the solution's coordinates about its right end."""
    problem = solution.rescaled
    origin, unit = origin_and_unit(problem.coordinates.system, region)
    coordinates = replace(problem.coordinates, origin=origin, unit=unit)
    return replace(problem, coordinates=coordinates, region=region)


def checked_cost(
    system: PolytopicSystem, objective: str, Q: Any, R: Any, disturbance: Any
) -> Cost | None:
    """Return the norm from d to ``z = (Q^(1/2) x, R^(1/2) u)``, or None for other objectives."""
    if objective not in ("h2", "hinf"):
        if any(weight is not None for weight in (Q, R, disturbance)):
            raise ValueError("Q, R and disturbance belong to the objectives 'h2' and 'hinf'")
        return None
    n = system.states
    Bd = np.eye(n) if disturbance is None else matrix(disturbance, "disturbance", n, None)
    Q_factor = _weight_factor(Q, "Q", n)
    R_factor = _weight_factor(R, "R", system.inputs)
    if not Bd.any() or len(Q_factor) + len(R_factor) == 0:
        raise ValueError("disturbance, or both Q and R, are zero: there is no cost to minimise")
    C = np.pad(Q_factor, ((0, len(R_factor)), (0, 0)))
    D = np.pad(R_factor, ((len(Q_factor), 0), (0, 0)))
    return Cost(objective, Bd, C, D)


def _weight_factor(weight: Any, name: str, size: int) -> Array:
    """Return an M of shape (rank, size) with ``M' M = weight``.

    A number stands for that multiple of the identity, and None for the identity.
    """
    if weight is None:
        weight = 1
    if np.ndim(weight) == 0:
        weight = np.eye(size) * checks.finite_array(weight, name)
    W = matrix(weight, name, size, size)
    scale = np.sqrt(np.where(np.diag(W) > 0, np.diag(W), 1))
    normalised = W / scale / scale[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(normalised)
    if not np.allclose(normalised, normalised.T) or eigenvalues[0] < _NEGATIVE_EIGENVALUE:
        raise ValueError(f"{name} must be symmetric and positive semidefinite")
    factor = (eigenvectors * np.sqrt(np.abs(eigenvalues))).T
    return factor[eigenvalues > _ZERO_EIGENVALUE] * scale


def lq_regulator(system: PolytopicSystem, cost: Cost) -> Array | None:
    """Return the LQ gain of the system's centre, of shape (m, n), or None if there is none."""
    ((A, B),) = system.center.vertices
    Q = cost.C.T @ cost.C
    R = cost.D.T @ cost.D
    try:
        return lq_gain(A, B, Q, R, system.dt)
    except ValueError:  # LinAlgError is one too
        return None


def regulator_speed(system: PolytopicSystem, cost: Cost) -> float:
    """Return the largest ``|s|`` of a continuous system's centre under its LQ gain, or else 0."""
    ((A, B),) = system.center.vertices
    K = lq_regulator(system, cost)
    if K is None:
        return 0.0
    return float(np.abs(np.linalg.eigvals(A - B @ K)).max())


def bound_holds(solution: Solution, cost: Cost) -> bool:
    """Tell whether the LMIs' bound is at least the norm that is computed at each vertex."""
    if not solution.bound:
        return False
    system = solution.problem.coordinates.system
    return bool(_closed_loop_norms(system.A, system.B, solution, cost).max() <= solution.bound)


def plants_over_bound(box: ParameterSet[System], solution: Solution, cost: Cost) -> list[System]:
    """Return the plants of a box whose norm a brief search finds to be above the LMIs' bound."""

    def excess(points: Array) -> Array:
        """Return the norm less the bound at these points of the box, in the shape (points, 1)."""
        A, B, *_ = box.plants_at(points).stacks
        return _closed_loop_norms(A, B, solution, cost)[:, None] - (solution.bound or 0)

    worst = worst_plants(box, excess, BRIEF, 0, box.seeds(_NORM_SEEDS))
    return [box.plant_at(point) for point in worst.outside]


def _closed_loop_norms(A: Array, B: Array, solution: Solution, cost: Cost) -> Array:
    """Return the cost's norm under the solution's gain, for each pair of the stacks A and B.

    The norm of an unstable loop is infinite.
    """
    K = solution.K
    dt = solution.problem.coordinates.system.dt
    norm = h2_norm if cost.norm == "h2" else hinf_norm
    closed_loops = A - B @ K
    is_stable = stable_region(dt).contains(np.linalg.eigvals(closed_loops)).all(axis=1)
    norms = np.full(len(closed_loops), np.inf)
    for i in np.flatnonzero(is_stable):
        norms[i] = norm(closed_loops[i], cost.Bd, cost.C - cost.D @ K, dt)
    return norms
