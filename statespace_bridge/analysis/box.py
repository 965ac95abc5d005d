"""The proof that the poles of a box of matrices stay inside some contours.

It is the core's, on ``det(zI - A + B K)``. For many states the determinant is costly, so
Gershgorin's theorem is tried first.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from polyrobust.algebra import enclosures
from polyrobust.algebra.cells import Question
from polyrobust.algebra.patches import Contour
from polyrobust.algebra.polynomials import Polynomials, delta_polynomials
from polyrobust.algebra.taylor import Taylor
from polyrobust.analysis.loop import AnyFails
from polyrobust.analysis.pieces import OUT_OF_CELLS, Piece, cell_budget, extent, prove_pieces
from polyrobust.analysis.verdict import Outcome
from polyrobust.checks import Array
from polyrobust.clock import Allowance
from polyrobust.model.box import Box
from polyrobust.model.parametric import Cells
from statespace_bridge.analysis.gershgorin import stays_inside
from statespace_bridge.model.member import System

Enclosed = Callable[[Cells], tuple[Taylor, Taylor, Array]]  # A, B and K, on some cells

_MAX_BY_DETERMINANT = 12  # states


def prove_poles(
    box: Box[System],
    enclosed: Enclosed,
    states: int,
    contours: Sequence[Contour],
    any_fails: AnyFails,
    allowance: Allowance,
) -> Outcome:
    discrete = bool(box.example.dt)

    def closed_loop(low: Array, high: Array) -> Taylor:
        A, B, K = enclosed(box.cells(low, high))
        return A - B @ A.constant(K)

    def determinant(low: Array, high: Array) -> tuple[Taylor, Array]:
        A, B, K = enclosed(box.cells(low, high))
        shifted = A - np.eye(states) if discrete else A
        polynomial = enclosures.closed_loop_determinant(shifted, B, A.constant(K))
        return polynomial[0, :], np.ones(len(low), dtype=bool)

    if states > enclosures.MAX_BY_MINORS:
        allowance = allowance.part(0.5)
        cells = allowance.share * cell_budget(box, states)
        if stays_inside(closed_loop, box.limits, contours, cells, any_fails, allowance):
            return Outcome(f"Gershgorin's theorem over {extent(box)}")
        if states > _MAX_BY_DETERMINANT:
            return Outcome(doubt=OUT_OF_CELLS)
    basis = delta_polynomials(states) if discrete else Polynomials.of(np.eye(states + 1))
    questions = [Question(contour, basis) for contour in contours]
    piece = Piece(box.limits, determinant, questions, (), box.centre)
    return prove_pieces(box, [piece], states, any_fails, allowance)
