"""A single-input gain in the true region, by the polynomial route."""

from __future__ import annotations

from typing import Any

import numpy as np

from polyrobust import Design, DesignError, PoleSpec, checks
from polyrobust.algebra.exact import Exact, transfer
from polyrobust.algebra.polynomials import Polynomials
from polyrobust.design.robust import objectives as costs
from polyrobust.design.robust import search as alternation
from polyrobust.design.robust.step import Problem
from polyrobust.model.spec import as_spec, pole_bounds
from statespace_bridge.design.result import judged, require_reachable
from statespace_bridge.model.feedback import StateFeedback
from statespace_bridge.model.system import PolytopicSystem, as_system

_ROUNDS = 8  # of adding the members that failed
_DIRECT = 32  # vertices to start from


def polynomial_design(
    system: Any, spec: PoleSpec | None = None, *, objective: str = "effort"
) -> Design[StateFeedback]:
    """One gain ``u = -K x`` by the search of `polyrobust.robust_design`.

    With one input, ``det(zI - A + B K)`` is affine in K, so no convex region has to stand in
    for the spec. The search sees the vertices' polynomials. A member of the hull of matrices
    that fails verification joins them, and the search runs again.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        Discrete, with one input.
    spec : PoleSpec, optional
    objective : {"effort", "speed"}
        The least energy of the input after a disturbance on it, or the smallest pole radius.
    """
    plant, region = as_system(system), as_spec(spec)
    checks.choice(objective, "objective", ("effort", "speed"))
    if plant.inputs != 1 or not plant.dt:
        raise ValueError(f"polynomial_design needs a discrete system with one input, not a {plant}")
    bounds = pole_bounds(region, plant.dt)
    require_reachable(plant, region)
    chosen = np.unique(np.linspace(0, len(plant) - 1, _DIRECT).astype(int))
    rows = [_columns(plant, np.arange(len(plant)) == j) for j in chosen]
    closest = None
    for _ in range(_ROUNDS):
        exact = Exact.stack(rows)
        loop = Exact(
            exact.numerators * (np.arange(plant.states + 1) > 0)[:, None], exact.denominator
        )
        problem = Problem(Polynomials.of(exact), bounds, {}, plant.dt)
        cost = costs.effort(Polynomials.of(loop)) if objective == "effort" else None
        for best in alternation.search(problem, cost)[:1]:
            closest = judged(plant, best.x[None, 1:] / best.x[0], region, "polynomial route")
            if closest.verdict.holds:
                return closest
        if closest is None or alternation.shortfall(best):
            break
        assert closest.verdict.witness is not None
        rows.append(_columns(plant, closest.verdict.witness.weights))
    found = f"; in the closest, {closest.verdict.witness}" if closest else ""
    raise DesignError("not-found", f"no gain met the spec{found}", "Widen the spec.", closest)


def _columns(system: PolytopicSystem, weights: Any) -> Exact:
    """``det(zI - A)`` and the entries of ``adj(zI - A) B``, which (1, K) mixes into the loop's."""
    ((A, B),) = system.member(weights).vertices
    adjugate, determinant = transfer(A, B, np.eye(len(A)))
    return Exact.stack([determinant, *(adjugate[i, 0] for i in range(len(A)))])
