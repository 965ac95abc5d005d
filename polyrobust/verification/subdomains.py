"""A proof over a box, piece by piece, and its budget."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyrobust.analysis.loop import AnyFails
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures.taylor import Monomials
from polyrobust.enclosures.zero_exclusion import (
    Enclose,
    PolynomialCondition,
    RemainingWork,
    excludes_zero,
    has_roots_inside,
)
from polyrobust.plants.box import Box, Mixtures
from polyrobust.verification.verdict import Outcome

# The budget of one proof, which is spent in some twenty seconds.
_CELL_WORK = 3e8  # cells x monomials x (states + 3)^3
_PATCH_WORK = 1.5e9  # patches x (monomials + 20) x (coefficients + 10)
_MAX_CELLS = 40_000
_MAX_SIDES = 20  # of a box that is worth trying to prove
MAX_MIXED = 15  # vertices; the shares of more are too tightly coupled

TOO_LARGE = "The model is too large for a proof: give fewer vertices or uncertain parameters"
OUT_OF_CELLS = (
    "The proof ran out of cells. Leave more room between the poles and the spec, or fix the "
    "parameters that matter least"
)


@dataclass(frozen=True)
class Subdomain:
    """A part of the box on which the loop is smooth, and what must be shown there.

    Attributes
    ----------
    counted, others : sequence of Question
        The first are about the contours inside which the roots are counted.
    anchor : ndarray or None
        The point whose roots are counted. None if the count carries over from another piece.
    """

    limits: Array
    enclose: Enclose
    counted: Sequence[PolynomialCondition]
    others: Sequence[PolynomialCondition]
    anchor: Array | None


def sub_box_budget(box: Box[Any], states: int) -> float:
    """How many cells a proof on matrices of this size may take. It is under 1 if none is tried."""
    sides = len(box.uncertain_indices)
    if sides > _MAX_SIDES or (isinstance(box, Mixtures) and len(box.shares) > MAX_MIXED):
        return 0
    return min(_CELL_WORK / len(Monomials.for_box(sides).orders) / (states + 3) ** 3, _MAX_CELLS)


def extent(box: Box[Any]) -> str:
    whole = "every mixture of the vertices" if isinstance(box, Mixtures) else "the whole box"
    return whole + f", which was {box.origin}" * bool(box.origin)


@np.errstate(all="ignore")
def prove_subdomains(
    box: Box[Any], pieces: list[Subdomain], states: int, any_fails: AnyFails, budget: ProofBudget
) -> Outcome:
    """By zero exclusion on each piece. They are enclosed on matrices of so many `states`."""
    cells = sub_box_budget(box, states)
    if not pieces or cells * budget.share < 1:
        return Outcome(undecided=TOO_LARGE)
    monomials = len(Monomials.for_box(len(box.uncertain_indices)).orders)
    coefficients = len(pieces[0].counted[0].basis)
    work = RemainingWork(cells, _PATCH_WORK / (monomials + 20) / (coefficients + 10), budget)
    for piece in pieces:
        questions = [*piece.counted, *piece.others]
        if not excludes_zero(questions, piece.enclose, piece.limits, work, any_fails):
            return Outcome(undecided=OUT_OF_CELLS)
        if piece.anchor is not None:
            member, _ = piece.enclose(piece.anchor[None], piece.anchor[None])
            if not all(has_roots_inside(question, member, work) for question in piece.counted):
                any_fails(piece.anchor[None])
                return Outcome(undecided=OUT_OF_CELLS)
    return Outcome(f"zero exclusion over {extent(box)}")
