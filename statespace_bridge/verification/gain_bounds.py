"""Proofs on a loop's equations, by the core's cell search: of a gain, and of the poles."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from polyrobust.analysis.loop import AnyFails
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures import matrix_functions
from polyrobust.enclosures.singular_values import GainCondition
from polyrobust.enclosures.system_matrix import SystemMatrix
from polyrobust.enclosures.taylor import Monomials, TaylorModel
from polyrobust.enclosures.value_sets import Contour
from polyrobust.enclosures.zero_exclusion import RemainingWork, excludes_zero, has_roots_inside
from polyrobust.polynomials.root_bounds import UNIT_CIRCLE
from polyrobust.verification.subdomains import MAX_MIXED, OUT_OF_CELLS, TOO_LARGE
from polyrobust.verification.verdict import Outcome
from statespace_bridge.verification.enclosed_plants import Channel, EnclosedPlants

# The budget of one proof, which is spent in some twenty seconds.
_CELL_WORK = 1.5e8  # cells x monomials x (states + 10)^2
_PATCH_WORK = 1.6e9  # patches x (parameters + 2)^2 x (unknowns + 6)^2
_MAX_CELLS = 3000


def prove_gain(
    plants: EnclosedPlants,
    channel: Channel,
    band: tuple[float, float],
    least: Callable[[Array, Array], Array],
    rate: float | None,
    any_fails: AnyFails,
    budget: ProofBudget,
) -> Outcome:
    """`least` gives the limit between two frequencies.

    A continuous loop goes onto the unit circle by Tustin's map, with its middle at `rate`.
    """

    def on_circle(plant: tuple[TaylorModel, ...]) -> tuple[TaylorModel, ...]:
        A, B, C, D = channel(plant)
        return (
            matrix_functions.tustin(A * (2 / rate), B * (2 / rate), C, D) if rate else (A, B, C, D)
        )

    def omega(t: Array) -> Array:
        return rate * np.tan(np.pi / 2 * t) if rate else np.pi * t

    def limit(t: Array, half: Array) -> Array:
        return least(omega(np.maximum(t - half, 0)), omega(np.minimum(t + half, 1)))

    first, last = (2 * np.arctan(np.divide(band, rate)) if rate else np.array(band)) / np.pi
    question = GainCondition(UNIT_CIRCLE, limit, (first, last))
    doubt = _doubt(plants, on_circle, [question], any_fails, budget)
    return Outcome(undecided=doubt) if doubt else Outcome("an enclosure of the singular values")


def prove_solvable(
    plants: EnclosedPlants,
    channel: Channel,
    contours: Sequence[Contour],
    any_fails: AnyFails,
    budget: ProofBudget,
) -> str:
    """That all poles lie inside some contours. It gives what is in doubt, which may be nothing."""
    questions, centre = list(map(GainCondition, contours)), plants.limits.mean(axis=1)[None]
    if doubt := _doubt(plants, channel, questions, any_fails, budget):
        return doubt
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        member = plants.equations(channel, TaylorModel.variables(centre, centre))
        work = _budget(0, member.unknowns, budget)
        member = member.extended(Monomials.for_box(0))
        if all(has_roots_inside(question, member, work) for question in questions):
            return ""
    return OUT_OF_CELLS


def _budget(sides: int, unknowns: int, budget: ProofBudget) -> RemainingWork:
    cells = _CELL_WORK / len(Monomials.for_box(sides).orders) / (unknowns + 10) ** 2
    patches = _PATCH_WORK / ((sides + 2) * (unknowns + 6)) ** 2
    return RemainingWork(min(cells, _MAX_CELLS), patches, budget)


@np.errstate(all="ignore")
def _doubt(
    plants: EnclosedPlants,
    channel: Channel,
    questions: Sequence[GainCondition],
    any_fails: AnyFails,
    budget: ProofBudget,
) -> str:
    if plants.sides >= MAX_MIXED:
        return TOO_LARGE

    def enclose(low: Array, high: Array) -> tuple[SystemMatrix, Array]:
        return plants.equations(channel, TaylorModel.variables(low, high)), np.ones(
            len(low), dtype=bool
        )

    corner = plants.limits[None, :, 0]
    work = _budget(plants.sides, enclose(corner, corner)[0].unknowns, budget)
    with suppress(np.linalg.LinAlgError):  # a pole lies on the contour at some cell's centre
        if excludes_zero(questions, enclose, plants.limits, work, any_fails):
            return ""
    return OUT_OF_CELLS
