"""Design a single-input state feedback in the true pole region, by the core's polynomial search.

With one input, the matrix determinant lemma gives

    det(zI - A + B K) = det(zI - A) + K adj(zI - A) B.

So the characteristic polynomial is linear in ``x = (1, K)``, of length n + 1, as that of a
polynomial controller is in its coefficients. The search of `polyrobust.robust_design` then applies.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Literal, get_args

import numpy as np

from polyrobust import Design, DesignError, PoleSpec, checks, clock
from polyrobust.analysis.pole_region import DiscretePoleRegion
from polyrobust.clock import Progress
from polyrobust.design.exchange import Candidate, exchange
from polyrobust.design.rates import default_speed_note
from polyrobust.design.result import timed
from polyrobust.design.robust import half_plane_costs
from polyrobust.design.robust.half_plane_problem import HalfPlaneProblem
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
    PolytopicSystem,
    Systems,
    as_system,
    joined,
    outline,
    require_few_states,
)
from statespace_bridge.systems.state_space import System

PoleObjective = Literal["effort", "speed"]

_MAX_FIRST_PLANTS = 32  # the size of the first working set


@timed
def polynomial_design(
    system: Systems,
    spec: PoleSpec | None = None,
    *,
    objective: PoleObjective = "effort",
    time_limit: float | None = None,
    progress: Progress = False,
) -> Design[StateFeedback]:
    r"""Design a state feedback ``u = -K x`` for one input, by a search on polynomials.

    The search is that of `polyrobust.robust_design`, so no convex region has to stand in for the
    spec. It sees the characteristic polynomials of a few plants. Any other plant that fails
    joins them, and the search runs again.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        The family of plants, which must be discrete and have one input.
    spec : PoleSpec, optional
        Where the poles must lie. No spec means stability.
    objective : {"effort", "speed"}, optional
        What is minimised: the energy of the input after a disturbance on it, or the largest pole
        radius.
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
    ValueError
        If the system is continuous, or has several inputs.
    DesignError
        If a mode outside the spec cannot be reached, or no gain passed verification.

    See Also
    --------
    lmi_design : Design for any number of inputs, in a convex region.

    Notes
    -----
    With one input, the characteristic polynomial is affine in the gain:

    .. math::

        \det(zI - A + B K) = \det(zI - A) + K \operatorname{adj}(zI - A) B.

    Examples
    --------
    >>> import statespace_bridge as ssb
    >>> from polyrobust import PoleSpec
    >>> system = ssb.PolytopicSystem([([[1.1]], [[1]]), ([[1.3]], [[1]])], dt=0.1)
    >>> design = ssb.polynomial_design(system, PoleSpec(radius=0.9))
    >>> design.controller.K.round(1), design.verdict.proved
    (array([[0.5]]), True)
    """
    family = as_system(system)
    pole_spec = as_spec(spec)
    require_few_states(family)
    checks.choice(objective, "objective", get_args(PoleObjective))
    if family.inputs != 1 or not family.dt:
        raise ValueError(
            f"polynomial_design needs a discrete system with one input, not a {family}"
        )
    closest = _search_family(family, pole_spec, objective)
    if closest is not None and closest.verdict.holds:
        return closest
    reason = "no gain met the spec"
    if closest is not None:
        reason += f"; in the closest, {closest.verdict.witness}"
    raise DesignError("not-found", reason, "Widen the spec.", closest)


def _search_family(
    family: PolytopicSystem, spec: PoleSpec, objective: PoleObjective
) -> Design[StateFeedback] | None:
    """Run the exchange method, and return the first design that holds, or else the closest."""
    dt = family.dt
    bounds = pole_bounds(spec, dt)
    require_reachable(family, spec)
    is_convex = family.box is None or isinstance(family.box, Mixtures)
    plants = outline(family)
    rate = slowest_rate(joined(plants))
    warm_starts: list[Hint] = []

    def propose(working_set: list[System]) -> Iterator[Candidate[StateFeedback]]:
        """Yield the search's best gain for the working set, starting from the last one."""
        basis = Exact.stack([_polynomial_basis(plant) for plant in working_set])
        cost = (
            half_plane_costs.effort(_feedback_part(basis, family))
            if objective == "effort"
            else None
        )
        problem = HalfPlaneProblem(Polynomials.of(basis), bounds, {}, dt, rate, is_convex)
        results = search(problem, cost, warm_starts[-1:], fresh=not warm_starts)
        if not results:
            return
        best = results[0]
        warm_starts.append(Hint.of(best))
        K = best.x[None, 1:] / best.x[0]

        missed = []
        if family.box and not best.shortfall:
            achieved = DiscretePoleRegion(spec, dt, best.problem.thresholds(best.levels))
            budget = clock.proof_budget() if objective == "speed" else None
            loop = StateFeedbackLoop.closing(family, K)
            missed = plants_outside(loop, PoleRequirement(achieved), budget)

        notes: tuple[str, ...] = ()
        radius = best.problem.bounds[0].level
        if radius < bounds[0].level:
            notes = (default_speed_note(-math.log(radius), dt),)
        verify = partial(verified_gain, family, K, spec, "polynomial route", notes=notes)
        yield Candidate(verify, not best.shortfall, missed)

    evenly_spaced = np.unique(np.linspace(0, len(plants) - 1, _MAX_FIRST_PLANTS).astype(int))
    return exchange([plants[i] for i in evenly_spaced], propose)


def _polynomial_basis(plant: System) -> Exact:
    """Return ``det(zI - A)`` and the entries of ``adj(zI - A) B``, in the shape (n + 1, n + 1).

    Each row is a polynomial, and ``(1, K)`` combines the rows into that of the closed loop.
    """
    A, B, *_ = plant.matrices
    adjugate, determinant = transfer(A, B, np.eye(len(A)))
    return Exact.stack([determinant, *(adjugate[i, 0] for i in range(len(A)))])


def _feedback_part(basis: Exact, family: PolytopicSystem) -> Polynomials:
    """Return the basis of ``K adj(zI - A) B``: each plant's own, with its determinant zeroed."""
    multiplies_gain = (np.arange(family.states + 1) > 0)[:, None]
    numerators = np.where(multiplies_gain, basis.numerators, 0)
    return Polynomials.of(Exact(numerators, basis.denominator))
