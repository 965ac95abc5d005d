"""Design a robust state feedback by regional pole placement with linear matrix inequalities.

Several methods are tried in order, the cheapest first:

1. For the H2 norm of one system, the LQ regulator.
2. For the effort of one large system, a Riccati equation with a prescribed decay rate.
3. For the effort in a disk, a descent whose gain the LMIs only certify.
4. In general, convex regions inside the spec take its place, and the objective is minimised in the
   first one whose LMIs are feasible.

Every gain is verified against the spec itself. On a box, the LMIs are those of a working set of a
few plants, and a plant that fails joins that set (the exchange method).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import Design, DesignError, PoleSpec, checks
from polyrobust.checks import Array
from polyrobust.clock import Progress
from polyrobust.design.exchange import Candidate, exchange
from polyrobust.design.policy import RATE_DIVISOR
from polyrobust.design.result import timed
from polyrobust.specs.spec import pole_bounds
from statespace_bridge.analysis.convex_pole_region import pole_region_of
from statespace_bridge.controllers.state_feedback import StateFeedback
from statespace_bridge.design import lmi_objectives
from statespace_bridge.design.descent import low_effort_gains
from statespace_bridge.design.feasibility import (
    SLACK_STATES,
    LmiDesignProblem,
    first_solution,
    reaches_stability_boundary,
)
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

_STATE_WEIGHT = 1e-3  # a small weight on the balanced states, so that no pole stays on the boundary
_NORM_ROUNDING = 1e-6  # the fraction that is added to a computed norm, to cover its rounding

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
    r"""Design one state feedback ``u = -K x`` that puts the poles of every plant in a region.

    The gain comes from linear matrix inequalities (LMIs), or from a cheaper method where one
    applies. It is then verified against the spec itself, on the whole family.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        The family of plants: discrete or continuous, in any units, with any number of inputs.
    spec : PoleSpec or Region, optional
        Where the poles must lie. For a `PoleSpec`, convex regions inside it are tried from the
        coarsest to the finest, and ``design.region`` is the one used. Stability is always required.
    condition : {"slack", "common", "krokavec", "krokavec-slack"}, optional
        The LMI condition. "slack" has a Lyapunov matrix for each vertex and each part of the
        region, and "common" has one for all. "krokavec" is Theorems 2 and 4 of Krokavec and
        Filasova, and "krokavec-slack" is their Theorems 3, 5 and 6. Both are for disks only.
    objective : {"effort", "speed", "h2", "hinf"}, optional
        What is minimised. "effort" is a bound on the input's energy after a disturbance. Where
        the spec reaches the stability boundary, it keeps a quarter of the plant's slowest rate if
        it can. "speed" is the largest pole radius, or the largest real part. "h2" and "hinf" are
        a bound on that norm from d to z (see Notes), which is reported as ``design.bound``.
    Q, R : array_like, optional
        The weights on the state and on the input, for "h2" and "hinf". A number stands for that
        multiple of the identity, which is the default.
    disturbance : array_like, optional
        The matrix :math:`B_d` through which d enters the state. With the default, the identity,
        the squared H2 bound is the LQ cost summed over unit initial states.
    time_limit : float, optional
        The seconds after which the search stops, and its best design is verified.
    progress : bool or callable, optional
        True prints a line on each stage to stderr. A function is given those lines instead.

    Returns
    -------
    Design
        The `StateFeedback`, with a verdict that holds.

    Raises
    ------
    DesignError
        If a mode outside the spec cannot be reached, or no gain passed verification.

    See Also
    --------
    polynomial_design : Design for one input, with no convex approximation of the spec.
    output_design : Design a controller that sees only the outputs.
    lmi_analysis : Test a given loop with the same conditions.

    Notes
    -----
    The objectives "h2" and "hinf" bound the norm from d to z in the closed loop

    .. math::

        x^+ = (A - B K) x + B_d d, \qquad
        z = \begin{pmatrix} Q^{1/2} x \\ R^{1/2} u \end{pmatrix},

    where :math:`x^+` is the next state, or the derivative in continuous time. The conditions are
    only sufficient, so a failure to find a gain does not prove that there is none.

    References
    ----------
    D. Rosinova and M. Hypiusova, "LMI Pole Regions for a Robust Discrete-Time Pole Placement
    Controller Design", 2019.

    D. Krokavec and A. Filasova, "A new D-stability area for linear discrete-time systems", 2019.

    Examples
    --------
    >>> import statespace_bridge as ssb
    >>> from polyrobust import PoleSpec
    >>> system = ssb.PolytopicSystem([([[1.1]], [[1]]), ([[1.3]], [[1]])], dt=0.1)
    >>> design = ssb.lmi_design(system, PoleSpec(radius=0.9))
    >>> design.controller.K.round(2), design.verdict.proved
    (array([[0.49]]), True)
    """
    family = as_system(system)
    require_few_states(family)
    pole_spec = checked_spec(spec, family.dt)
    checks.choice(condition, "condition", CONDITIONS)
    checks.choice(objective, "objective", get_args(LmiObjective))
    cost = lmi_objectives.checked_cost(family, objective, Q, R, disturbance)
    require_reachable(family, pole_spec)
    problem = LmiDesignProblem(family, pole_spec, condition, objective, cost)
    for shortcut in (_design_by_regulator, _design_by_riccati, _design_by_descent):
        design = shortcut(problem)
        if design is not None:
            return design
    return _design_by_lmis(problem)


def _verified_design(
    problem: LmiDesignProblem, K: Array, certified: Region | None = None, **extras: Any
) -> Design[StateFeedback]:
    """Return the design of the gain K, with its verdict.

    A certificate for the region `certified` counts only if it was found for all the vertices.
    """
    if len(outline(problem.system)) != len(problem.system):
        certified = None
    method = f"LMI ({problem.condition})"
    return verified_gain(problem.system, K, problem.spec, method, certified, **extras)


def _region_notes(problem: LmiDesignProblem, region: Region) -> tuple[str, ...]:
    """Return a note that names the region of the LMIs, unless that is the spec itself."""
    return () if region is problem.spec else (f"designed in {region}",)


def _design_by_regulator(problem: LmiDesignProblem) -> Design[StateFeedback] | None:
    """Return the LQ regulator if it meets the spec: on one system, no gain has a lower H2 norm."""
    system = problem.system
    cost = problem.cost
    if cost is None or problem.objective != "h2" or len(system) > 1:
        return None
    K = lmi_objectives.lq_regulator(system, cost)
    if K is None:
        return None
    closed_loop = system.A[0] - system.B[0] @ K
    poles = np.linalg.eigvals(closed_loop)
    if pole_region_of(problem.spec, system.dt).excess(poles).max() >= 0:
        return None
    regions = candidates(problem.spec, system.dt)
    enclosing = next((region for region in regions if region.contains(poles).all()), None)
    bound = h2_norm(closed_loop, cost.Bd, cost.C - cost.D @ K, system.dt) * (1 + _NORM_ROUNDING)
    notes = ("the LQ regulator meets the spec",)
    design = _verified_design(problem, K, notes=notes, region=enclosing, bound=bound)
    return design if design.verdict.holds else None


def _design_by_riccati(problem: LmiDesignProblem) -> Design[StateFeedback] | None:
    """Return the least-energy gain with the spec's decay rate, for one large system.

    Return None if that gain is not proved to meet the whole spec.
    """
    system = problem.system
    if problem.objective != "effort" or not problem.is_large or len(system) > 1:
        return None
    rate = pole_region_of(problem.spec, system.dt).decay or slowest_rate(system) / RATE_DIVISOR
    coordinates = Coordinates.balanced(system, stable_region(system.dt))
    state_weight = np.diag(_STATE_WEIGHT / coordinates.states)
    input_weight = np.diag(1 / coordinates.inputs)
    cost = Cost("h2", np.eye(system.states), state_weight, input_weight)
    shifted = hull_of([decay_shifted(*system.vertices[0], rate, system.dt)], system.dt)
    K = lmi_objectives.lq_regulator(shifted, cost)
    if K is None:
        return None
    notes = (f"above {SLACK_STATES} states, a Riccati equation gives the gain if it will do",)
    design = _verified_design(problem, K, notes=notes)
    return design if design.verdict.proved else None


def _design_by_descent(problem: LmiDesignProblem) -> Design[StateFeedback] | None:
    """Return a proved design of least effort in a disk, from a descent that the LMIs certify."""
    dt = problem.system.dt
    spec_disk = next(candidates(problem.spec, dt), None)
    if problem.objective != "effort" or problem.condition != "slack" or not dt:
        return None
    if spec_disk is None or [part.R22.shape for part in spec_disk.parts] != [(1, 1)]:
        return None
    condition: Condition = "common" if problem.is_large else "slack"

    def propose(plants: list[System]) -> Iterator[Candidate[StateFeedback]]:
        """Yield the descent's gains for the working set, each once the LMIs have certified it."""
        working_set = joined(plants)
        region: Region | None = spec_disk
        if reaches_stability_boundary(spec_disk, dt):
            default_rate = slowest_rate(working_set) / RATE_DIVISOR
            region = lmi_objectives.with_decay_rate(spec_disk, default_rate, dt)
        if region is None or len(region.parts) > 1:
            return
        require_affordable(working_set, region)
        for K in low_effort_gains(working_set, region):
            solution = certify(working_set, region, condition, K)
            if solution is not None and solution.certified:
                notes = _region_notes(problem, region)
                verify = partial(_verified_design, problem, K, region, notes=notes, region=region)
                yield Candidate(verify)

    design = exchange(outline(problem.system), propose)
    if design is not None and design.verdict.holds and design.verdict.basis == "proved":
        return design
    return None


def _design_by_lmis(problem: LmiDesignProblem) -> Design[StateFeedback]:
    """Return the LMIs' optimum in the first feasible region, or raise `DesignError`."""
    last_attempt: Solution | None = None

    def propose(plants: list[System]) -> Iterator[Candidate[StateFeedback]]:
        """Yield the LMIs' gains for the working set, the best first."""
        nonlocal last_attempt
        start = first_solution(replace(problem, system=joined(plants)))
        last_attempt = start
        if start is None or not start.certified:
            return
        condition = start.problem.condition if problem.is_large else problem.condition
        cost = problem.cost
        solutions = lmi_objectives.optimised_solutions(start, problem.objective, cost, condition)
        for solution in solutions:
            if cost is None or lmi_objectives.bound_holds(solution, cost):
                yield _candidate(problem, solution, condition, len(plants))

    closest = exchange(outline(problem.system), propose)
    if closest is not None and closest.verdict.holds:
        return closest
    raise _design_error(problem, last_attempt, closest)


def _candidate(
    problem: LmiDesignProblem, solution: Solution, condition: Condition, plant_count: int
) -> Candidate[StateFeedback]:
    """Return a solution for a working set of so many plants, as a candidate for the exchange."""
    region = solution.problem.region
    box = problem.system.box
    bound = solution.bound if problem.cost else None
    notes = _region_notes(problem, region)
    if condition != problem.condition:
        notes += (f"above {SLACK_STATES} states, the common condition is used if it will do",)
    missed = []
    if problem.cost and box:
        missed = lmi_objectives.plants_over_bound(box, solution, problem.cost)
        notes += (
            f"the bound is proved on the hull of {plant_count} plants, and sampled on the rest of "
            "the box",
        )
    verify = partial(
        _verified_design, problem, solution.K, region, notes=notes, region=region, bound=bound
    )
    return Candidate(verify, missed=missed)


def _design_error(
    problem: LmiDesignProblem, last_attempt: Solution | None, closest: Design[StateFeedback] | None
) -> DesignError:
    """Return the error that explains a failure, given the last feasibility problem's result."""
    system = problem.system
    if last_attempt is None:
        reason = "it reached no answer on the LMIs, or the spec is too narrow for any convex shape"
        return DesignError("solver", reason, "Try another condition, or a wider spec.")

    region = last_attempt.problem.region
    closest = closest or _verified_design(problem, last_attempt.K, region=region)
    if last_attempt.certified and system.box and closest.verdict.witness:
        reason = f"each gain missed some plant of the box; in the last, {closest.verdict.witness}"
        return DesignError("not-found", reason, "Widen the spec, or narrow the box.", closest)
    if last_attempt.certified:
        reason = (
            f"the LMIs are feasible, but no solution for {problem.objective!r} passed the recheck"
        )
        return DesignError("solver", reason, "Try another condition or objective.", closest)

    spec = problem.spec
    is_convex = isinstance(spec, Region) or not system.dt or len(pole_bounds(spec, system.dt)) == 1
    if len(system) == 1 and is_convex:
        reason = "the LMIs of one reachable system have a solution, but it is too ill-conditioned"
        return DesignError("solver", reason, "Widen the spec.", closest)

    advice = "Widen the spec"
    if problem.condition != "slack":
        advice += ", try condition='slack'"
    if system.inputs == 1 and system.dt:
        advice += ", or try polynomial_design"
    reason = f"the {problem.condition} condition has no solution in {region}"
    return DesignError("not-found", reason, f"{advice}.", closest)
