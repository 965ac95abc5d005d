"""The proof that a singular value keeps under its limit on a family, by the core's cell search."""

from __future__ import annotations

import numpy as np

from polyrobust.algebra import enclosures
from polyrobust.algebra.cells import Budget, excludes_zero
from polyrobust.algebra.singular import GainQuestion
from polyrobust.algebra.taylor import Monomials, Taylor
from polyrobust.analysis.loop import AnyFails
from polyrobust.analysis.pieces import MAX_MIXED, OUT_OF_CELLS, TOO_LARGE
from polyrobust.analysis.verdict import Outcome
from polyrobust.checks import Array
from polyrobust.clock import Allowance
from polyrobust.model.limits import Limit
from polyrobust.model.uncertainty import Uncertainty
from statespace_bridge.analysis.steps import Channel, enclosed_plants
from statespace_bridge.model.member import System

# The budget of one proof, which is spent in some twenty seconds.
_CELL_WORK = 1.5e8  # cells x monomials x (states + 10)^2
_PATCH_WORK = 1.6e9  # patches x (parameters + 2)^2 x (states + 6)^2
_MAX_CELLS = 3000
_INTEGRATES = "a weight that integrates is proved only in a single discrete loop"


@np.errstate(all="ignore")
def prove_gain(
    plants: Uncertainty[System],
    channel: Channel,
    states: int,
    limit: Limit,
    rate: float,
    any_fails: AnyFails,
    allowance: Allowance,
) -> Outcome:
    """A continuous loop goes onto the unit circle by Tustin's map, with its middle at `rate`."""
    if limit.vanishes:
        return Outcome(doubt=_INTEGRATES)
    limits, enclose_plant = enclosed_plants(plants)
    sides, discrete = int(np.sum(limits[:, 0] < limits[:, 1])), bool(plants.example.dt)
    if sides >= MAX_MIXED:
        return Outcome(doubt=TOO_LARGE)

    def enclose(low: Array, high: Array) -> tuple[Taylor, Array]:
        A, B, C, D = channel(enclose_plant(low, high))
        if not discrete:
            A, B, C, D = enclosures.tustin(A * (2 / rate), B * (2 / rate), C, D)
        rows = [Taylor.concatenate(pair) for pair in ((A, B), (C, D))]
        return Taylor.concatenate(rows, -2), np.ones(len(low), dtype=bool)

    def omega(t: Array) -> Array:
        return np.pi * t if discrete else rate * np.tan(np.pi / 2 * t)

    def least(t: Array, half: Array) -> Array:
        return limit.least(omega(np.maximum(t - half, 0)), omega(np.minimum(t + half, 1)))

    band = np.array([limit.low, limit.high])
    first, last = (band if discrete else 2 * np.arctan(band / rate)) / np.pi
    cells = min(_CELL_WORK / len(Monomials.for_box(sides).orders) / (states + 10) ** 2, _MAX_CELLS)
    budget = Budget(cells, _PATCH_WORK / ((sides + 2) * (states + 6)) ** 2, allowance)
    try:
        proved = excludes_zero(
            [GainQuestion(states, least, (first, last))], enclose, limits, budget, any_fails
        )
    except np.linalg.LinAlgError:  # a pole lies on the circle at some cell's centre
        proved = False
    return Outcome("an enclosure of the singular values") if proved else Outcome(doubt=OUT_OF_CELLS)
