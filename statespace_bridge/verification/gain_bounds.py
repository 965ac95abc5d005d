"""Proofs on a loop's system matrix over a box: of a bound on its gain, and of its poles.

Both run the core's branch and bound with the test of `polyrobust.enclosures.singular_values`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures import matrix_functions
from polyrobust.enclosures.branch_and_bound import (
    AnyFails,
    RemainingWork,
    has_roots_inside,
    prove_conditions,
)
from polyrobust.enclosures.monomials import Monomials
from polyrobust.enclosures.nodes import Contour
from polyrobust.enclosures.singular_values import GainCondition
from polyrobust.enclosures.system_matrix import SystemMatrix
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.polynomials.root_bounds import UNIT_CIRCLE
from polyrobust.verification.subdomains import MAX_MIXED, OUT_OF_SUB_BOXES, TOO_LARGE
from polyrobust.verification.verdict import Outcome
from statespace_bridge.analysis.state_space_loop import Channel, EnclosedMatrices
from statespace_bridge.verification.enclosed_plants import EnclosedPlants

# The budget of one proof, which is spent in some twenty seconds.
_SUB_BOX_WORK = 1.5e8  # sub-boxes x monomials x (unknowns + 10)^2
_NODE_WORK = 1.6e9  # nodes x (parameters + 2)^2 x (unknowns + 6)^2
_MAX_SUB_BOXES = 3000


def prove_gain(
    plants: EnclosedPlants,
    channel: Channel,
    band: tuple[float, float],
    least_limit: Callable[[Array, Array], Array],
    rate: float | None,
    any_fails: AnyFails,
    budget: ProofBudget,
) -> Outcome:
    """Prove that a channel's largest singular value is under a limit on a band of frequencies.

    `least_limit` bounds the limit from below between two frequencies. `rate` is None for a discrete
    loop. A continuous one is mapped to the unit circle by ``s = rate (z - 1) / (z + 1)``, which
    keeps every gain, and takes the frequency ``rate tan(pi t / 2)`` to the angle pi t.
    """

    def discrete_channel(plant: EnclosedMatrices) -> EnclosedMatrices:
        A, B, C, D = channel(plant)
        if rate is None:
            return A, B, C, D
        return matrix_functions.tustin(A * (2 / rate), B * (2 / rate), C, D)

    def frequency_at(t: Array) -> Array:
        return np.pi * t if rate is None else rate * np.tan(np.pi / 2 * t)

    def limit(t: Array, half: Array) -> Array:
        low = frequency_at(np.maximum(t - half, 0))
        high = frequency_at(np.minimum(t + half, 1))
        return least_limit(low, high)

    angles = np.array(band) if rate is None else 2 * np.arctan(np.divide(band, rate))
    first, last = angles / np.pi
    condition = GainCondition(UNIT_CIRCLE, limit, (first, last))
    reason = _why_undecided(plants, discrete_channel, [condition], any_fails, budget)
    return Outcome(undecided=reason) if reason else Outcome("an enclosure of the singular values")


def prove_poles_inside(
    plants: EnclosedPlants,
    channel: Channel,
    contours: Sequence[Contour],
    any_fails: AnyFails,
    budget: ProofBudget,
) -> Outcome:
    """Prove that all poles lie inside some contours, by zero exclusion and one root count."""
    conditions = [GainCondition(contour) for contour in contours]
    reason = _why_undecided(plants, channel, conditions, any_fails, budget)
    if reason:
        return Outcome(undecided=reason)
    centre = plants.limits.mean(axis=1)[None]
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        system = plants.system_matrix(channel, TaylorModel.variables(centre, centre))
        work = _work_for(0, system.unknowns, budget)
        system = system.extended(Monomials.for_box(0))
        if all(has_roots_inside(condition, system, work) for condition in conditions):
            return Outcome("a root count")
    return Outcome(undecided=OUT_OF_SUB_BOXES)


def _work_for(parameters: int, unknowns: int, budget: ProofBudget) -> RemainingWork:
    """Convert the budget to numbers of sub-boxes and of nodes, for a problem of this size."""
    sub_boxes = _SUB_BOX_WORK / len(Monomials.for_box(parameters)) / (unknowns + 10) ** 2
    nodes = _NODE_WORK / ((parameters + 2) * (unknowns + 6)) ** 2
    return RemainingWork(min(sub_boxes, _MAX_SUB_BOXES), nodes, budget)


@np.errstate(all="ignore")
def _why_undecided(
    plants: EnclosedPlants,
    channel: Channel,
    conditions: Sequence[GainCondition],
    any_fails: AnyFails,
    budget: ProofBudget,
) -> str:
    """Run the branch and bound. Return the reason why it failed, or an empty string for a proof."""
    if plants.uncertain_count >= MAX_MIXED:
        return TOO_LARGE

    def enclose(low: Array, high: Array) -> tuple[SystemMatrix, Array]:
        system = plants.system_matrix(channel, TaylorModel.variables(low, high))
        return system, np.ones(len(low), dtype=bool)

    corner = plants.limits[None, :, 0]
    at_corner, _ = enclose(corner, corner)
    work = _work_for(plants.uncertain_count, at_corner.unknowns, budget)
    with suppress(np.linalg.LinAlgError):  # a pole lies on the contour, at some node's centre
        if prove_conditions(conditions, enclose, plants.limits, work, any_fails):
            return ""
    return OUT_OF_SUB_BOXES
