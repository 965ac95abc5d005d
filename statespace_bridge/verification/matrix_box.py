"""The proof that the poles of a box of matrices stay inside some contours.

It is the core's, on ``det(zI - A + B K)``. For many states the determinant is costly, so
Gershgorin's theorem is tried first.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from polyrobust.analysis.loop import AnyFails
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures import matrix_functions
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.enclosures.value_sets import Contour
from polyrobust.enclosures.zero_exclusion import PolynomialCondition
from polyrobust.plants.box import Box
from polyrobust.plants.parametric_models import SubBoxes
from polyrobust.polynomials.expansions import Polynomials, delta_polynomials
from polyrobust.verification.subdomains import (
    OUT_OF_CELLS,
    Subdomain,
    extent,
    prove_subdomains,
    sub_box_budget,
)
from polyrobust.verification.verdict import Outcome
from statespace_bridge.systems.state_space import System
from statespace_bridge.verification.gershgorin import stays_inside

Enclosed = Callable[[SubBoxes], tuple[TaylorModel, TaylorModel, Array]]  # A, B and K, on some cells

_MAX_BY_DETERMINANT = 12  # states


def prove_poles(
    box: Box[System],
    enclosed: Enclosed,
    states: int,
    contours: Sequence[Contour],
    any_fails: AnyFails,
    budget: ProofBudget,
) -> Outcome:
    discrete = bool(box.example.dt)

    def closed_loop(low: Array, high: Array) -> TaylorModel:
        A, B, K = enclosed(box.sub_boxes(low, high))
        return A - B @ A.constant(K)

    def determinant(low: Array, high: Array) -> tuple[TaylorModel, Array]:
        A, B, K = enclosed(box.sub_boxes(low, high))
        shifted = A - np.eye(states) if discrete else A
        polynomial = matrix_functions.closed_loop_determinant(shifted, B, A.constant(K))
        return polynomial[0, :], np.ones(len(low), dtype=bool)

    if states > matrix_functions.MAX_BY_MINORS:
        budget = budget.part(0.5)
        cells = budget.share * sub_box_budget(box, states)
        if stays_inside(closed_loop, box.limits, contours, cells, any_fails, budget):
            return Outcome(f"Gershgorin's theorem over {extent(box)}")
        if states > _MAX_BY_DETERMINANT:
            return Outcome(undecided=OUT_OF_CELLS)
    basis = delta_polynomials(states) if discrete else Polynomials.of(np.eye(states + 1))
    questions = [PolynomialCondition(contour, basis) for contour in contours]
    piece = Subdomain(box.limits, determinant, questions, (), box.centre)
    return prove_subdomains(box, [piece], states, any_fails, budget)
