"""State feedback by linear matrix inequalities.

There are several routes to a gain, which are tried in order, the cheapest first. A Riccati equation
or a descent serves where it applies. The last route replaces the spec by convex regions inside it,
and minimises the objective in the first one whose LMIs are feasible. Every gain is verified against
the spec itself. On a box, the LMIs are those of a few plants, and a plant that fails joins them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import Design, DesignError, PoleSpec, checks
from polyrobust.checks import Array
from polyrobust.clock import Progress
from polyrobust.design.exchange import Candidate, exchange
from polyrobust.design.policy import RATE_DIVISOR, check_objective
from polyrobust.design.result import timed
from polyrobust.specs.spec import pole_bounds
from statespace_bridge.analysis.convex_pole_region import pole_region_of
from statespace_bridge.controllers.state_feedback import StateFeedback
from statespace_bridge.design import lmi_objectives
from statespace_bridge.design.descent import gentle_gains
from statespace_bridge.design.feasibility import SLACK_STATES, LmiTask, first_solution, reaches_edge
from statespace_bridge.design.state_feedback_result import require_reachable, verified_gain
from statespace_bridge.design.system_rates import slowest_rate
from statespace_bridge.families.polytopic_system import (
    Systems,
    as_system,
    hull_of,
    joined,
    outline,
    require_few_states,
)
from statespace_bridge.lmi.certificate import certify, require_affordable
from statespace_bridge.lmi.lmi_problem import CONDITIONS, Condition, Cost, Solution
from statespace_bridge.lmi.scaling import Coordinates
from statespace_bridge.regions.from_spec import candidates, checked_spec, stable_region
from statespace_bridge.regions.region import Region
from statespace_bridge.systems.norms import decay_shifted, h2_norm
from statespace_bridge.systems.state_space import System

_SLIGHT_WEIGHT = 1e-3  # on the balanced states, so that no pole stays on the boundary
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
    >>> from statespace_bridge import PolytopicSystem
    >>> system = PolytopicSystem([([[1.1]], [[1]]), ([[1.3]], [[1]])], dt=0.1)
    >>> design = lmi_design(system, PoleSpec(radius=0.9))
    >>> design.controller.K.round(2), design.verdict.basis
    (array([[0.49]]), 'proved')
    """
    plant = as_system(system)
    require_few_states(plant)
    target = checked_spec(spec, plant.dt)
    checks.choice(condition, "condition", CONDITIONS)
    check_objective(objective, LmiObjective, own_norm=True)
    cost = lmi_objectives.cost_of(plant, objective, Q, R, disturbance)
    require_reachable(plant, target)
    task = LmiTask(plant, target, condition, objective, cost)
    for route in (_by_regulator, _by_riccati, _by_descent):
        if design := route(task):
            return design
    return _by_lmis(task)


def _verified(
    task: LmiTask, K: Array, certified: Region | None = None, **extras: Any
) -> Design[StateFeedback]:
    """A certificate counts only if it was found for all the vertices."""
    whole = certified if len(outline(task.system)) == len(task.system) else None
    return verified_gain(task.system, K, task.spec, f"LMI ({task.condition})", whole, **extras)


def _region_notes(task: LmiTask, region: Region) -> tuple[str, ...]:
    return () if region is task.spec else (f"designed in {region}",)


def _by_regulator(task: LmiTask) -> Design[StateFeedback] | None:
    """For one system, no gain costs less than the LQ regulator, if that meets the spec."""
    system, cost = task.system, task.cost
    if cost is None or task.objective != "h2" or len(system) > 1:
        return None
    if (K := lmi_objectives.regulator(system, cost)) is None:
        return None
    closed = system.A[0] - system.B[0] @ K
    poles = np.linalg.eigvals(closed)
    if pole_region_of(task.spec, system.dt).excess(poles).max() >= 0:
        return None
    region = next((r for r in candidates(task.spec, system.dt) if r.contains(poles).all()), None)
    bound = h2_norm(closed, cost.Bd, cost.C - cost.D @ K, system.dt) * (1 + _ROUNDED_UP)
    notes = ("the LQ regulator meets the spec",)
    design = _verified(task, K, notes=notes, region=region, bound=bound)
    return design if design.verdict.holds else None


def _by_riccati(task: LmiTask) -> Design[StateFeedback] | None:
    """For one large system: the least energy that gives the decay rate, if that meets the spec."""
    system = task.system
    if task.objective != "effort" or not task.is_large or len(system) > 1:
        return None
    rate = pole_region_of(task.spec, system.dt).decay or slowest_rate(system) / RATE_DIVISOR
    scaled = Coordinates.balanced(system, stable_region(system.dt))
    on_states, on_inputs = np.diag(_SLIGHT_WEIGHT / scaled.states), np.diag(1 / scaled.inputs)
    cost = Cost("h2", np.eye(system.states), on_states, on_inputs)
    shifted = hull_of([decay_shifted(*system.vertices[0], rate, system.dt)], system.dt)
    if (K := lmi_objectives.regulator(shifted, cost)) is None:
        return None
    notes = (f"above {SLACK_STATES} states, a Riccati equation gives the gain if it will do",)
    design = _verified(task, K, notes=notes)
    return design if design.verdict.proved else None


def _by_descent(task: LmiTask) -> Design[StateFeedback] | None:
    """For the least effort in a disk: gains from a descent, which the LMIs only certify."""
    dt, spec_disk = task.system.dt, next(candidates(task.spec, task.system.dt), None)
    if (task.objective, task.condition) != ("effort", "slack") or not dt or spec_disk is None:
        return None
    if [part.R22.shape for part in spec_disk.parts] != [(1, 1)]:
        return None

    def propose(members: list[System]) -> Iterator[Candidate[StateFeedback]]:
        working, region = joined(members), cast(Region | None, spec_disk)
        if reaches_edge(spec_disk, dt):
            region = lmi_objectives.faster(spec_disk, slowest_rate(working) / RATE_DIVISOR, dt)
        if region is None or len(region.parts) > 1:
            return
        require_affordable(working, region)
        for K in gentle_gains(working, region):
            solution = certify(working, region, "common" if task.is_large else "slack", K)
            if solution and solution.certified:
                notes = _region_notes(task, region)
                yield Candidate(partial(_verified, task, K, region, notes=notes, region=region))

    design = exchange(outline(task.system), propose)
    return design if design and design.verdict.holds and design.verdict.basis == "proved" else None


def _by_lmis(task: LmiTask) -> Design[StateFeedback]:
    feasibilities = list[Solution | None]()

    def propose(members: list[System]) -> Iterator[Candidate[StateFeedback]]:
        first = first_solution(replace(task, system=joined(members)))
        feasibilities.append(first)
        if first is None or not first.certified:
            return
        condition = first.problem.condition if task.is_large else task.condition
        for solution in lmi_objectives.optimised(first, task.objective, task.cost, condition):
            if not task.cost or lmi_objectives.bound_holds(solution, task.cost):
                yield _candidate(task, solution, condition, len(members))

    closest = exchange(outline(task.system), propose)
    if closest and closest.verdict.holds:
        return closest
    raise _failure(task, feasibilities[-1], closest)


def _candidate(
    task: LmiTask, solution: Solution, condition: Condition, members: int
) -> Candidate[StateFeedback]:
    region, box, missed = solution.problem.region, task.system.box, []
    notes, bound = _region_notes(task, region), solution.bound if task.cost else None
    if condition != task.condition:
        notes += (f"above {SLACK_STATES} states, the common condition is used if it will do",)
    if task.cost and box:
        missed = lmi_objectives.over_the_bound(box, solution, task.cost)
        notes += (
            f"the bound is proved on the hull of {members} plants, and sampled on the rest of the "
            "box",
        )
    design = partial(_verified, task, solution.K, region, notes=notes, region=region, bound=bound)
    return Candidate(design, missed=missed)


def _failure(
    task: LmiTask, last: Solution | None, closest: Design[StateFeedback] | None
) -> DesignError:
    plant, spec = task.system, task.spec
    if last is None:
        reason = "it reached no answer on the LMIs, or the spec is too narrow for any convex shape"
        return DesignError("solver", reason, "Try another condition, or a wider spec.")
    closest = closest or _verified(task, last.K, region=last.problem.region)
    if last.certified and plant.box and closest.verdict.witness:
        reason = f"each gain missed some plant of the box; in the last, {closest.verdict.witness}"
        return DesignError("not-found", reason, "Widen the spec, or narrow the box.", closest)
    if last.certified:
        reason = f"the LMIs are feasible, but no solution for {task.objective!r} passed the recheck"
        return DesignError("solver", reason, "Try another condition or objective.", closest)
    is_convex = isinstance(spec, Region) or not plant.dt or len(pole_bounds(spec, plant.dt)) == 1
    if len(plant) == 1 and is_convex:
        reason = "the LMIs of one reachable system have a solution, but it is too ill-conditioned"
        return DesignError("solver", reason, "Widen the spec.", closest)
    advice = "Widen the spec"
    if task.condition != "slack":
        advice += ", try condition='slack'"
    if plant.inputs == 1 and plant.dt:
        advice += ", or try polynomial_design"
    reason = f"the {task.condition} condition has no solution in {last.problem.region}"
    return DesignError("not-found", reason, f"{advice}.", closest)
