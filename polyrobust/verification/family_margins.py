"""The margins of any family: a verdict on stability first, and signed margins where it fails."""

from __future__ import annotations

import math
from itertools import pairwise, product
from typing import Any

import numpy as np

from polyrobust.analysis.crossings import (
    critical_gains,
    crossing_margins,
)
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.margins import (
    FINE_FREQUENCIES,
    UNIT_SENSITIVITY,
    Margins,
    guaranteed_margins,
    stable_margins,
)
from polyrobust.controllers.controller import AnyController
from polyrobust.plants.family import Plants
from polyrobust.verification.verifying import verify_loop

_MEMBERS = 8  # unstable ones, that are tried for a range of gains which stabilises them all


def margins(plants: Plants, controller: AnyController) -> Margins:
    """The worst gain, phase, delay and modulus margins over a family.

    They are found by search, over the real plants of a box or along the edges of a hull.
    The loop is broken at the plant's input for a state feedback, and else at its output. Where
    that breaks several signals, the margins are those that the peaks guarantee in all at once.

    If some member is unstable, the phase, delay and modulus margins are negative. The gain margins
    then give the nearest range of factors that makes every member stable, or are both 0.

    Examples
    --------
    >>> import polyrobust as pr
    >>> print(pr.margins(pr.Plant([0, 1], [1, -1], dt=0.1), pr.Controller([1], [1], dt=0.1)))
    gain x0 to x2, phase 60 degrees, delay 0.1, modulus 0.5
    """
    loop = Loop.of(plants, controller)
    unstable = _unstable_member(loop)
    return stable_margins(loop) if unstable is None else _of_unstable(loop, unstable)


def _unstable_member(loop: Loop) -> Any:
    witness = verify_loop(loop).witness
    return witness and loop.from_given(witness.plant)


def _of_unstable(loop: Loop, member: Any) -> Margins:
    """Signed margins, from a plant that is unstable."""
    alone = loop.on_plant(member)
    modulus, omega = 1 / alone.peak_ratio(UNIT_SENSITIVITY), alone.frequencies(FINE_FREQUENCIES)
    if loop.is_single:
        crossings = crossing_margins(alone.loop_gain, omega[None], signed=True)
        lower, upper = _stabilising_gains(loop, member)
    else:
        with np.errstate(all="ignore"):
            crossings, lower, upper = (
                guaranteed_margins(alone, omega, np.array([modulus])),
                0.0,
                0.0,
            )
    delay = crossings.delay.item() * (loop.dt or 1)
    return Margins(upper, lower, -math.degrees(crossings.phase.item()), -delay, -modulus)


def _stabilising_gains(loop: Loop, unstable: Any) -> tuple[float, float]:
    """The nearest range of factors that suits this plant, and any others that turn up."""
    ranges = [(0.0, math.inf)]
    for _ in range(_MEMBERS):
        pairs = product(ranges, _stable_gains(loop.on_plant(unstable)))
        ranges = [(max(a, c), min(b, d)) for (a, b), (c, d) in pairs if max(a, c) < min(b, d)]
        if not ranges:
            break
        factor = _between(*min(ranges, key=lambda ends: max(ends[0], 1 / ends[1])))
        if (unstable := _unstable_member(loop.scaled(factor))) is None:
            scaled = stable_margins(loop.scaled(factor))
            return scaled.lower_gain * factor, scaled.gain * factor
    return 0.0, 0.0


@np.errstate(all="ignore")
def _stable_gains(member: Loop) -> list[tuple[float, float]]:
    """The ranges of gain factors that make one plant's loop stable."""
    omega = member.frequencies(FINE_FREQUENCIES)[None]
    factors = 1 / critical_gains(member.loop_gain, omega, member.loop_gain(omega))
    ends = [0.0, *np.unique(factors[np.isfinite(factors)]).tolist(), math.inf]
    return [pair for pair in pairwise(ends) if verify_loop(member.scaled(_between(*pair))).holds]


def _between(low: float, high: float) -> float:
    if math.isinf(high):
        return 2 * low or 1.0
    return math.sqrt(low * high) or high / 2
