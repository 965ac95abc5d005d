"""This module estimates a plant's speed, from which a design takes its default decay rate."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.expansions import roots
from polyrobust.polynomials.integrators import split_integrators
from polyrobust.specs.spec import TIME_CONSTANTS_TO_SETTLE

# Outside this range of rates, the searches are badly conditioned.
_MIN_RATE = 1e-6  # per sample
_MAX_RATE = 0.5  # per sample


def plant_rate(plants: Iterable[tuple[Array, Array]]) -> float:
    """Return the slowest rate of some plants ``(b, a)``, per sample. It scales with the period.

    It is the distance from z = 1 of the nearest pole that is no integrator. A chain of integrators
    has none, and gives the frequency at which its gain is 1. A pure delay gives its reciprocal.
    """
    rates = []
    for b, a in plants:
        integrators, rest = split_integrators(a)
        poles = roots(np.trim_zeros(rest, "b"))
        if len(poles):
            rates.append(np.abs(poles - 1).min())
        elif integrators:
            gain = np.abs(b).sum() or 1
            rates.append(gain ** (1 / integrators))
        else:
            rates.append(1 / len(b))
    return bounded_rate(min(rates))


def bounded_rate(rate: float) -> float:
    """Clip a rate per sample to the range in which the searches are well conditioned."""
    return float(np.clip(rate, _MIN_RATE, _MAX_RATE))


def default_speed_note(rate: float, dt: float) -> str:
    """Return the note that states a default decay rate as a settling time.

    `rate` is per sample, or per second in continuous time.
    """
    time = TIME_CONSTANTS_TO_SETTLE / rate * (dt or 1)
    unit = "samples" if dt is True else "s"
    return f"the spec sets no speed, so it is taken from the plant: settling time {time:.3g} {unit}"
