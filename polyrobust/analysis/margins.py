"""Worst-case stability margins. The worst member is searched for, so they are not proved."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from polyrobust.analysis.crossings import (
    Crossings,
    crossing_margins,
    weakest_crossings,
)
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.worst_case import SearchEffort, worst_of
from polyrobust.checks import Array
from polyrobust.plants.uncertainty import Hull
from polyrobust.specs.spec import SensitivityBound

UNIT_SENSITIVITY = SensitivityBound("output", 1)
FINE_FREQUENCIES = 1200  # frequencies
_SEARCH_POINTS = 200  # frequencies, while a family is searched
_SEARCH = SearchEffort(0, 1, ((1, 9), (1, 9), (1 / 8, 5), (1 / 32, 5)))
_SHARES = np.linspace(0, 1, 9)  # along an edge of a hull


@dataclass(frozen=True)
class Margins:
    """The smallest of each margin in a family. Each may come from a different member.

    Attributes
    ----------
    gain, lower_gain : float
        The loop stays stable for gain factors between `lower_gain` and `gain`.
    phase : float
        In degrees, the smaller of the lag and the lead that the loop can take.
    delay : float
        In seconds, or in samples where dt is True. It is the sampled loop's, and can be wrong for
        a fraction of a sample if the plant has a resonance near the Nyquist frequency.
    modulus : float
        The distance from the Nyquist curve to -1: one over the peak sensitivity.
    gain_crossover, phase_crossover : float
        In rad/s, where the least phase margin and the least gain margin are read. NaN where there
        is no crossing, or no one loop gain.

    """

    gain: float
    lower_gain: float
    phase: float
    delay: float
    modulus: float
    gain_crossover: float = math.nan
    phase_crossover: float = math.nan

    def __str__(self) -> str:
        return (
            f"gain x{self.lower_gain:.3g} to x{self.gain:.3g}, phase {self.phase:.3g} degrees, "
            f"delay {self.delay:.3g}, modulus {self.modulus:.3g}"
        )


def stable_margins(loop: Loop) -> Margins:
    """Of a family that is known to be stable."""
    if loop.plants.box:
        weakest = worst_of(loop, lambda some: -_of_vertices(some, _SEARCH_POINTS), _SEARCH)
        hull = loop.on(Hull(dict.fromkeys(worst.plant for worst in weakest)))
        peak = max(
            loop.on_plant(member).peak_ratio(UNIT_SENSITIVITY) for member in hull.plants.vertices
        )
        least = _of_vertices(hull, FINE_FREQUENCIES).min(axis=0)
    else:
        least, peak, hull = _over_edges(loop), loop.peak_ratio(UNIT_SENSITIVITY), loop
    up, down, phase, delay, modulus = least.tolist()
    return Margins(
        up,
        1 / down,
        math.degrees(phase),
        delay * (loop.dt or 1),
        min(modulus, 1 / peak),
        *_crossovers(hull),
    )


@np.errstate(all="ignore")
def _of_vertices(loop: Loop, points: int) -> Array:
    """A row for each vertex: its `Crossings`, and its modulus margin."""
    omega, modulus = loop.frequencies(points), 1 / loop.ratios(UNIT_SENSITIVITY)
    if not loop.is_single:
        return np.column_stack([*guaranteed_margins(loop, omega, modulus), modulus])
    rows = np.broadcast_to(omega, (len(modulus), len(omega)))
    crossings = crossing_margins(loop.loop_gain, rows)
    # A gain of 1 or more at the Nyquist frequency, or at infinity, has no crossing to measure.
    at_nyquist = np.abs(loop.loop_gain(rows[:, -1:]))[:, 0] >= (1 if loop.dt else np.inf)
    delay = np.where(at_nyquist, np.minimum(crossings.delay, 1), crossings.delay)
    return np.column_stack([*crossings._replace(delay=delay * (loop.direct_gain < 1)), modulus])


@np.errstate(all="ignore")
def _crossovers(loop: Loop) -> tuple[float, float]:
    if not loop.is_single:
        return math.nan, math.nan
    omega = np.tile(loop.frequencies(FINE_FREQUENCIES), (loop.plants.count, 1))
    unit, real = weakest_crossings(loop.loop_gain, omega)
    return unit / (loop.dt or 1), real / (loop.dt or 1)


def guaranteed_margins(loop: Loop, omega: Array, modulus: Array) -> Crossings:
    """By the small-gain theorem, on the sensitivity and on its complement."""
    chords = np.minimum(0.5 / loop.gains("complementary", omega), 2)
    return Crossings(
        gain_up=1 / np.maximum(1 - modulus, 0),
        gain_down=1 + modulus,
        phase=2 * np.arcsin(np.minimum(modulus / 2, 1)),
        delay=np.fmin.reduce(2 * np.arcsin(chords) / omega, axis=1, initial=np.inf),
    )


def _over_edges(loop: Loop) -> Array:
    """The worst margins along the edges that can matter, refined on the worst edge of each."""
    at_vertices, unit = _of_vertices(loop, FINE_FREQUENCIES), np.arange(loop.plants.count)
    least = at_vertices.min(axis=0)
    weakest = np.unique(np.argsort(at_vertices, axis=0)[: 3 if len(unit) > 8 else None]).tolist()
    edges = np.array(list(dict.fromkeys([*loop.critical_edges(), *combinations(weakest, 2)])))
    if not len(edges):
        return least

    def along(edges: Array, shares: Array) -> Array:
        """By edge, share and margin."""
        start, end = (unit == edges[:, i, None, None] for i in (0, 1))
        weights = (1 - shares[..., None]) * start + shares[..., None] * end
        members = loop.on(loop.plants.mixed(weights.reshape(-1, len(unit))))
        return _of_vertices(members, _SEARCH_POINTS).reshape(len(edges), len(_SHARES), -1)

    table, each = along(edges, _SHARES), np.arange(len(least))
    edge, place = np.divmod(table.reshape(-1, len(least)).argmin(axis=0), len(_SHARES))
    share = _SHARES[place]
    for reach in (1 / 8, 1 / 32, 1 / 128):
        near = np.clip(share[:, None] + reach * (2 * _SHARES - 1), 0, 1)
        table = along(edges[edge], near)
        share = near[each, table[each, :, each].argmin(axis=1)]
        least = np.minimum(least, table.min(axis=(0, 1)))
    return least
