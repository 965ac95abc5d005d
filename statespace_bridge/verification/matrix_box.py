"""The proof that the poles of a box of matrices stay inside some contours.

It is the core's zero exclusion, on the enclosed coefficients of ``det(z I - A + B K)``. For many
states that determinant is costly, so `gershgorin` is tried first.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures import matrix_functions
from polyrobust.enclosures.branch_and_bound import AnyFails
from polyrobust.enclosures.nodes import Contour
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.enclosures.zero_exclusion import PolynomialCondition
from polyrobust.plants.box import Box
from polyrobust.plants.parametric_models import SubBoxes
from polyrobust.polynomials.expansions import Polynomials, delta_polynomials
from polyrobust.verification.subdomains import (
    OUT_OF_SUB_BOXES,
    Subdomain,
    extent,
    prove_subdomains,
    sub_box_budget,
)
from polyrobust.verification.verdict import Outcome
from statespace_bridge.systems.state_space import System
from statespace_bridge.verification.gershgorin import prove_by_gershgorin

_MAX_BY_DETERMINANT = 12  # states


def prove_matrix_box(
    box: Box[System],
    enclose: Callable[[SubBoxes], tuple[TaylorModel, TaylorModel, Array]],
    states: int,
    contours: Sequence[Contour],
    any_fails: AnyFails,
    budget: ProofBudget,
) -> Outcome:
    """Prove the poles of ``A - B K`` over a box. `enclose` gives A, B and K on sub-boxes."""
    is_discrete = bool(box.example.dt)

    def closed_loop(low: Array, high: Array) -> TaylorModel:
        A, B, K = enclose(box.sub_boxes(low, high))
        return A - B @ A.constant(K)

    def determinant(low: Array, high: Array) -> tuple[TaylorModel, Array]:
        """Enclose the coefficients in powers of z - 1 or of s."""
        A, B, K = enclose(box.sub_boxes(low, high))
        shifted = A - np.eye(states) if is_discrete else A
        polynomial = matrix_functions.closed_loop_determinant(shifted, B, A.constant(K))
        return polynomial[0, :], np.ones(len(low), dtype=bool)

    if states > matrix_functions.MAX_BY_MINORS:
        budget = budget.part(0.5)  # for each of the two methods
        sub_boxes = budget.fraction * sub_box_budget(box, states)
        if prove_by_gershgorin(closed_loop, box.limits, contours, sub_boxes, any_fails, budget):
            return Outcome(f"Gershgorin's theorem over {extent(box)}")
        if states > _MAX_BY_DETERMINANT:
            return Outcome(undecided=OUT_OF_SUB_BOXES)
    powers = delta_polynomials(states) if is_discrete else Polynomials.of(np.eye(states + 1))
    conditions = [PolynomialCondition(contour, powers) for contour in contours]
    whole_box = Subdomain(box.limits, determinant, conditions, (), box.centre)
    return prove_subdomains(box, [whole_box], states, any_fails, budget)
