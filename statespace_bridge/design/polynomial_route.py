"""A single-input gain in the true region, by the polynomial route."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Literal

import numpy as np

from polyrobust import Design, DesignError, PoleSpec, clock
from polyrobust.analysis.pole_region import DiscretePoleRegion
from polyrobust.clock import Progress
from polyrobust.design.exchange import Candidate, exchange
from polyrobust.design.policy import check_objective
from polyrobust.design.rates import default_speed_note
from polyrobust.design.result import timed
from polyrobust.design.robust import objectives
from polyrobust.design.robust.half_plane_problem import Problem
from polyrobust.design.robust.search import search
from polyrobust.design.robust.starts import Hint
from polyrobust.plants.box import Mixtures
from polyrobust.polynomials.exact import Exact, transfer
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.specs.spec import as_spec, pole_bounds
from polyrobust.verification.box_verdict import plants_outside
from polyrobust.verification.requirements import PoleRequirement
from statespace_bridge.analysis.state_feedback_loop import StateFeedbackLoop
from statespace_bridge.controllers.state_feedback import StateFeedback
from statespace_bridge.design.state_feedback_result import require_reachable, verified_gain
from statespace_bridge.design.system_rates import slowest_rate
from statespace_bridge.families.polytopic_system import (
    Systems,
    as_system,
    joined,
    outline,
    require_few_states,
)
from statespace_bridge.systems.state_space import System

PoleObjective = Literal["effort", "speed"]

_FIRST_VERTICES = 32


@timed
def polynomial_design(
    system: Systems,
    spec: PoleSpec | None = None,
    *,
    objective: PoleObjective = "effort",
    time_limit: float | None = None,
    progress: Progress = False,
) -> Design[StateFeedback]:
    """One gain ``u = -K x`` by the search of `polyrobust.robust_design`.

    With one input, ``det(zI - A + B K)`` is affine in K, so no convex region has to stand in
    for the spec. The search sees the polynomials of a few members. Any other that fails
    joins them, and the search runs again.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        Discrete, with one input.
    spec : PoleSpec, optional
    objective : {"effort", "speed"}
        The least energy of the input after a disturbance on it, or the smallest pole radius.
    time_limit, progress
        As in `polyrobust.robust_design`.
    """
    plant, region = as_system(system), as_spec(spec)
    require_few_states(plant)
    check_objective(objective, PoleObjective)
    if plant.inputs != 1 or not plant.dt:
        raise ValueError(f"polynomial_design needs a discrete system with one input, not a {plant}")
    bounds = pole_bounds(region, plant.dt)
    require_reachable(plant, region)

    convex, last = plant.box is None or isinstance(plant.box, Mixtures), list[Hint]()

    first = outline(plant)
    rate = slowest_rate(joined(first))

    def propose(members: list[System]) -> Iterator[Candidate[StateFeedback]]:
        exact = Exact.stack([_columns(member) for member in members])
        on_gains = (np.arange(plant.states + 1) > 0)[:, None]
        feedback = Polynomials.of(Exact(exact.numerators * on_gains, exact.denominator))
        cost = objectives.effort(feedback) if objective == "effort" else None
        problem = Problem(Polynomials.of(exact), bounds, {}, plant.dt, rate, convex)
        for best in search(problem, cost, last[-1:], fresh=not last)[:1]:
            last.append(Hint.of(best))
            K, missed = best.x[None, 1:] / best.x[0], []
            if plant.box and not best.shortfall:
                reached = DiscretePoleRegion(region, plant.dt, best.problem.thresholds(best.levels))
                budget = clock.proof_budget() if objective == "speed" else None
                loop = StateFeedbackLoop.closing(plant, K)
                missed = plants_outside(loop, PoleRequirement(reached), budget)
            radius = best.problem.bounds[0].level
            notes = (
                (default_speed_note(-math.log(radius), plant.dt),)
                if radius < bounds[0].level
                else ()
            )
            design = partial(verified_gain, plant, K, region, "polynomial route", notes=notes)
            yield Candidate(design, not best.shortfall, missed)

    chosen = np.unique(np.linspace(0, len(first) - 1, _FIRST_VERTICES).astype(int))
    closest = exchange([first[j] for j in chosen], propose)
    if closest and closest.verdict.holds:
        return closest
    found = f"; in the closest, {closest.verdict.witness}" if closest else ""
    raise DesignError("not-found", f"no gain met the spec{found}", "Widen the spec.", closest)


def _columns(member: System) -> Exact:
    """``det(zI - A)`` and the entries of ``adj(zI - A) B``, which (1, K) mixes into the loop's."""
    A, B, *_ = member.matrices
    adjugate, determinant = transfer(A, B, np.eye(len(A)))
    return Exact.stack([determinant, *(adjugate[i, 0] for i in range(len(A)))])
