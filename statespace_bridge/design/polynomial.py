"""A single-input gain in the true region, by the polynomial route."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal, get_args

import numpy as np

from polyrobust import Design, DesignError, PoleSpec, checks
from polyrobust.algebra.exact import Exact, transfer
from polyrobust.algebra.polynomials import Polynomials
from polyrobust.checks import Array
from polyrobust.design.exchange import exchange
from polyrobust.design.robust import objectives
from polyrobust.design.robust.problem import Problem
from polyrobust.design.robust.search import search
from polyrobust.model.spec import as_spec, pole_bounds
from statespace_bridge.design.result import judged, require_reachable
from statespace_bridge.model.feedback import StateFeedback
from statespace_bridge.model.system import PolytopicSystem, Systems, as_system

PoleObjective = Literal["effort", "speed"]

_FIRST_VERTICES = 32


def polynomial_design(
    system: Systems, spec: PoleSpec | None = None, *, objective: PoleObjective = "effort"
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
    checks.choice(objective, "objective", get_args(PoleObjective))
    if plant.inputs != 1 or not plant.dt:
        raise ValueError(f"polynomial_design needs a discrete system with one input, not a {plant}")
    bounds = pole_bounds(region, plant.dt)
    require_reachable(plant, region)

    def candidates(members: list[Array]) -> Iterator[tuple[Design[StateFeedback], list[Array]]]:
        exact = Exact.stack([_columns(plant, weights) for weights in members])
        on_gains = (np.arange(plant.states + 1) > 0)[:, None]
        feedback = Polynomials.of(Exact(exact.numerators * on_gains, exact.denominator))
        cost = objectives.effort(feedback) if objective == "effort" else None
        for best in search(Problem(Polynomials.of(exact), bounds, {}, plant.dt), cost)[:1]:
            design = judged(plant, best.x[None, 1:] / best.x[0], region, "polynomial route")
            witness = None if best.shortfall else design.verdict.witness
            yield design, [witness.weights] if witness and witness.weights is not None else []

    chosen = np.unique(np.linspace(0, len(plant) - 1, _FIRST_VERTICES).astype(int))
    closest = exchange([np.arange(len(plant)) == j for j in chosen], candidates)
    if closest and closest.verdict.holds:
        return closest
    found = f"; in the closest, {closest.verdict.witness}" if closest else ""
    raise DesignError("not-found", f"no gain met the spec{found}", "Widen the spec.", closest)


def _columns(system: PolytopicSystem, weights: Any) -> Exact:
    """``det(zI - A)`` and the entries of ``adj(zI - A) B``, which (1, K) mixes into the loop's."""
    ((A, B),) = system.member(weights).vertices
    adjugate, determinant = transfer(A, B, np.eye(len(A)))
    return Exact.stack([determinant, *(adjugate[i, 0] for i in range(len(A)))])
