"""Zero exclusion over a box, one subdomain after another, and the budget of that proof.

A discretised plant is smooth in its dead time only between whole numbers of samples. So a box is
cut into subdomains on which it is smooth, and `branch_and_bound` runs on each. A box without an
uncertain dead time is a single subdomain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures.branch_and_bound import (
    AnyFails,
    Enclose,
    RemainingWork,
    has_roots_inside,
    prove_conditions,
)
from polyrobust.enclosures.monomials import Monomials
from polyrobust.enclosures.zero_exclusion import PolynomialCondition
from polyrobust.plants.box import Box, Mixtures
from polyrobust.verification.verdict import Outcome

# The budget of one proof, which is spent in some twenty seconds.
_SUB_BOX_WORK = 3e8  # sub-boxes x monomials x (states + 3)^3
_NODE_WORK = 1.5e9  # nodes x (monomials + 20) x (coefficients + 10)
_MAX_SUB_BOXES = 40_000
_MAX_PARAMETERS = 20  # uncertain ones, of a box that is worth trying to prove
MAX_MIXED = 15  # vertices of a hull that is proved as a box; more weights are too tightly coupled

TOO_LARGE = "The model is too large for a proof: give fewer vertices or uncertain parameters"
OUT_OF_SUB_BOXES = (
    "The proof ran out of cells. Leave more room between the poles and the spec, or fix the "
    "parameters that matter least"
)


@dataclass(frozen=True)
class Subdomain:
    """A part of the box on which the loop is smooth, and what must be shown there.

    Attributes
    ----------
    limits : ndarray, shape (parameters, 2)
    enclose : callable
        It encloses the coefficients that the conditions' bases are mixed by.
    pole_conditions : sequence of PolynomialCondition
        One for each contour inside which the roots must lie.
    other_conditions : sequence of PolynomialCondition
    anchor : ndarray or None
        The point whose roots are counted. It is None if the loop is continuous across to a
        subdomain that has one, so that the count carries over.
    """

    limits: Array
    enclose: Enclose
    pole_conditions: Sequence[PolynomialCondition]
    other_conditions: Sequence[PolynomialCondition]
    anchor: Array | None


def sub_box_budget(box: Box[Any], states: int) -> float:
    """Return how many sub-boxes a proof on matrices of this size may take, which can be 0."""
    parameters = len(box.uncertain_indices)
    has_too_many_vertices = isinstance(box, Mixtures) and len(box.vertex_mixture) > MAX_MIXED
    if parameters > _MAX_PARAMETERS or has_too_many_vertices:
        return 0
    monomials = len(Monomials.for_box(parameters))
    return min(_SUB_BOX_WORK / monomials / (states + 3) ** 3, _MAX_SUB_BOXES)


def extent(box: Box[Any]) -> str:
    """Say which plants a proof on this box covers."""
    plants = "every mixture of the vertices" if isinstance(box, Mixtures) else "the whole box"
    return f"{plants}, which was {box.origin}" if box.origin else plants


@np.errstate(all="ignore")
def prove_subdomains(
    box: Box[Any],
    subdomains: list[Subdomain],
    states: int,
    any_fails: AnyFails,
    budget: ProofBudget,
) -> Outcome:
    """Prove the conditions on every subdomain, and count the roots at each anchor.

    `states` is the size of the matrices that an enclosure works on, which sets the budget.
    """
    sub_boxes = sub_box_budget(box, states)
    if not subdomains or sub_boxes * budget.fraction < 1:
        return Outcome(undecided=TOO_LARGE)
    monomials = len(Monomials.for_box(len(box.uncertain_indices)))
    coefficients = len(subdomains[0].pole_conditions[0].basis)
    work = RemainingWork(sub_boxes, _NODE_WORK / (monomials + 20) / (coefficients + 10), budget)

    for part in subdomains:
        conditions = [*part.pole_conditions, *part.other_conditions]
        if not prove_conditions(conditions, part.enclose, part.limits, work, any_fails):
            return Outcome(undecided=OUT_OF_SUB_BOXES)
        if part.anchor is None:
            continue
        point = part.anchor[None]
        loop, _ = part.enclose(point, point)
        if not all(has_roots_inside(condition, loop, work) for condition in part.pole_conditions):
            any_fails(point)  # records the anchor if it is a counterexample
            return Outcome(undecided=OUT_OF_SUB_BOXES)
    return Outcome(f"zero exclusion over {extent(box)}")
