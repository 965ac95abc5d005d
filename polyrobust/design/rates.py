"""A plant's own speed, which a design keeps part of where the spec gives no radius."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.expansions import roots
from polyrobust.polynomials.integrators import split_integrators
from polyrobust.specs.spec import TIME_CONSTANTS_TO_SETTLE

_SLOWEST, _FASTEST = 1e-6, 0.5  # per sample; outside this range the numerics suffer


def plant_rate(plants: Iterable[tuple[Array, Array]]) -> float:
    """The slowest rate of some plants ``(b, a)``, per sample. It scales with the period.

    It is the distance from z = 1 of the nearest pole that is no integrator. A chain of integrators
    has none, and gives the frequency at which its gain is 1. A pure delay gives its reciprocal.
    """
    rates = []
    for b, a in plants:
        integrators, rest = split_integrators(a)
        if len(poles := roots(np.trim_zeros(rest, "b"))):
            rates.append(np.abs(poles - 1).min())
        elif integrators:
            rates.append((np.abs(b).sum() or 1) ** (1 / integrators))
        else:
            rates.append(1 / len(b))
    return bounded_rate(min(rates))


def bounded_rate(rate: float) -> float:
    return float(np.clip(rate, _SLOWEST, _FASTEST))


def default_speed_note(rate: float, dt: float) -> str:
    """`rate` is per sample, or per second in continuous time."""
    time = TIME_CONSTANTS_TO_SETTLE / rate * (dt or 1)
    unit = "samples" if dt is True else "s"
    return f"the spec sets no speed, so it is taken from the plant: settling time {time:.3g} {unit}"
