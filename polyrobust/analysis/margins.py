"""Worst-case stability margins.

A loop's margins are read where its gain crosses 1 and where its phase crosses 180 degrees. Each
crossing is bracketed on a grid that follows the poles, and then bisected. The worst member is
searched for, so margins are not proved.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np

from polyrobust.algebra.bounds import UNIT_CIRCLE
from polyrobust.algebra.exact import Exact
from polyrobust.algebra.hull import Sector
from polyrobust.algebra.polynomials import Polynomials
from polyrobust.algebra.reflection import is_schur_exact
from polyrobust.analysis import sensitivity
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.polynomial_box import PolynomialBoxLoop
from polyrobust.analysis.verification import judge
from polyrobust.analysis.worst_case import QUICK, worst_members
from polyrobust.checks import Array
from polyrobust.model.box import Box
from polyrobust.model.controller import ControllerLike
from polyrobust.model.family import PlantFamily, Plants
from polyrobust.model.plant import Plant
from polyrobust.model.spec import PoleSpec, SensitivityBound

_UNIT = SensitivityBound("output", 1)
_MEMBERS = 8  # unstable ones, that are tried for a range of gains which stabilises them all
_POINTS = 1200  # frequencies
_SEARCH_POINTS = 200  # frequencies, while a box is searched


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
    """

    gain: float
    lower_gain: float
    phase: float
    delay: float
    modulus: float

    def __str__(self) -> str:
        return (
            f"gain x{self.lower_gain:.3g} to x{self.gain:.3g}, phase {self.phase:.3g} degrees, "
            f"delay {self.delay:.3g}, modulus {self.modulus:.3g}"
        )


def margins(plants: Plants, controller: ControllerLike) -> Margins:
    """The worst gain, phase, delay and modulus margins over a family.

    They are found by search, over the real plants of a box or along the edges of a hull.

    If some member is unstable, the phase, delay and modulus margins are negative. The gain margins
    then give the nearest range of factors that makes every member stable, or are both 0.

    Examples
    --------
    >>> import polyrobust as pr
    >>> print(pr.margins(pr.Plant([0, 1], [1, -1], dt=0.1), pr.Controller([1], [1], dt=0.1)))
    gain x0 to x2, phase 60 degrees, delay 0.1, modulus 0.5
    """
    loop = Loop.of(plants, controller)
    if witness := judge(loop, PoleSpec(), ()).witness:
        return _of_unstable(loop, witness.plant)
    return _of_stable(loop)


def _of_stable(loop: Loop) -> Margins:
    hulls = [loop] if loop.family.box is None else _weakest_members(loop, loop.family.box)
    worst = np.min([_over_edges(hull, np.pi * hull.frequencies(_POINTS)) for hull in hulls], axis=0)
    peak = max(sensitivity.peak(hull, _UNIT).value for hull in hulls)
    up, down, phase, delay = worst.tolist()
    return Margins(up, 1 / down, math.degrees(phase), delay * loop.dt, 1 / peak)


def _of_unstable(loop: Loop, plant: Plant) -> Margins:
    """Signed margins, from a plant that is unstable and any others that turn up."""
    unstable, ranges = [plant], [(0.0, math.inf)]
    lower = upper = 0.0
    for _ in range(_MEMBERS):
        own = _stable_gains(loop.on(PlantFamily(unstable[-1])))
        ranges = [
            (max(a, c), min(b, d)) for a, b in ranges for c, d in own if max(a, c) < min(b, d)
        ]
        if not ranges:
            break
        low, high = min(ranges, key=lambda ends: max(ends[0], 1 / ends[1]))
        factor = _between(low, high)
        scaled = replace(loop, q=loop.q * Exact.of([factor]))
        if not (witness := judge(scaled, PoleSpec(), ()).witness):
            found = _of_stable(scaled)
            lower, upper = found.lower_gain * factor, found.gain * factor
            break
        unstable.append(witness.plant)
    member = loop.on(PlantFamily(plant))
    gain, omega = _loop_gain(member)
    with np.errstate(all="ignore"):
        unit = _crossings(lambda w: np.abs(gain(w)) - 1, omega, np.abs(gain(omega)) - 1)
        lag = np.abs(np.angle(-gain(unit)))
    phase, delay = (float(np.fmin.reduce(x, axis=None, initial=np.inf)) for x in (lag, lag / unit))
    modulus = 1 / sensitivity.peak(member, _UNIT).value
    return Margins(upper, lower, -math.degrees(phase), -delay * loop.dt, -modulus)


def _loop_gain(member: Loop) -> tuple[Callable[[Array], Array], Array]:
    """Of one plant: the function of frequency, and a row of frequencies that resolves it."""
    top, bottom = member.sensitivity("complementary")[0], member.sensitivity("output")[0]
    omega = np.pi * member.frequencies(_POINTS)[None]
    return lambda w: top.each(np.exp(1j * w)) / bottom.each(np.exp(1j * w)), omega


@np.errstate(all="ignore")
def _stable_gains(member: Loop) -> list[tuple[float, float]]:
    """The ranges of gain factors that make one plant's loop stable."""
    gain, omega = _loop_gain(member)
    real = gain(
        np.hstack([_crossings(lambda w: gain(w).imag, omega, gain(omega).imag), omega[:, [0, -1]]])
    )
    factors = -1 / real.real[np.abs(real.imag) < -1e-4 * real.real]
    ends = [0.0, *np.unique(factors[(factors > 1e-10) & (factors < 1e10)]).tolist(), math.inf]
    return [
        (low, high)
        for low, high in pairwise(ends)
        if is_schur_exact(replace(member, q=member.q * Exact.of([_between(low, high)])).exact[0])
    ]


def _between(low: float, high: float) -> float:
    if math.isinf(high):
        return 2 * low or 1.0
    return math.sqrt(low * high) or high / 2


def _weakest_members(loop: Loop, box: Box[Plant]) -> list[Loop]:
    """The plants of a box that have the least of each margin."""
    on_box = PolynomialBoxLoop(loop, box, (), ())

    def scores(points: Array) -> Array:
        return vertex_margins(on_box.at(points)) * [-1, -1, -1, -1, 1]

    found = worst_members(box, scores, QUICK._replace(starts=1), on_box.degree)
    return [loop.on(PlantFamily(box.member(point))) for point in found.worst]


def vertex_margins(loop: Loop) -> Array:
    """For each vertex of a stable loop: the four `crossing_margins`, and the peak sensitivity."""
    shared = np.tile(loop.frequencies(_SEARCH_POINTS), (len(loop.poles), 1))
    omega = np.pi * np.sort(np.hstack([shared, loop.resonances]))
    top, bottom = loop.sensitivity("complementary")[0], loop.sensitivity("output")[0]
    return np.column_stack([_of_each(top, bottom, omega), sensitivity.ratios(loop, _UNIT)])


def crossing_margins(response: Callable[[Array], Array], omega: Array) -> Array:
    """Gain factor up, gain divisor down, phase and delay of each of several stable loops.

    `response` takes frequencies of shape (loops, k), and returns the loop gain at each.
    `omega` has that shape too, and must be fine enough to separate the crossings.
    """
    with np.errstate(all="ignore"):  # an integrator's gain is infinite at zero frequency
        gain = response(omega)
        unit = _crossings(lambda w: np.abs(response(w)) - 1, omega, np.abs(gain) - 1)
        lag = np.angle(-response(unit))
        phase, delay = np.abs(lag), lag % (2 * np.pi) / unit
        real = response(_crossings(lambda w: response(w).imag, omega, gain.imag))
        real = np.hstack([real, gain[:, [0, -1]]])
        size = np.where((np.abs(real.imag) < -1e-4 * real.real), -real.real, np.nan)
        size[(size > 1e10) | (size < 1e-10)] = np.nan  # a pole or a zero on the boundary
        up, down = np.where(size < 1, 1 / size, np.nan), np.where(size > 1, size, np.nan)
    return np.column_stack(
        [np.fmin.reduce(margin, axis=1, initial=np.inf) for margin in (up, down, phase, delay)]
    )


def _crossings(function: Callable[[Array], Array], omega: Array, values: Array) -> Array:
    """Bisect every change of sign in each row. Rows with fewer are padded with NaN."""
    changes = np.sign(values[:, :-1]) * np.sign(values[:, 1:]) <= 0
    index = np.argsort(~changes, axis=1, kind="stable")[:, : max(changes.sum(axis=1).max(), 1)]
    low, high, first, found = (
        np.take_along_axis(table, index, axis=1) for table in (omega, omega[:, 1:], values, changes)
    )
    for _ in range(30):
        middle = (low + high) / 2
        same = np.sign(function(middle)) == np.sign(first)
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return np.where(found, (low + high) / 2, np.nan)


def _of_each(top: Polynomials, bottom: Polynomials, omega: Array) -> Array:
    def response(w: Array) -> Array:
        return top.each(np.exp(1j * w)) / bottom.each(np.exp(1j * w))

    found = crossing_margins(response, np.broadcast_to(omega, (len(top), omega.shape[-1])))
    # A gain of 1 or more at the Nyquist frequency, or at infinity, has no crossing to measure.
    nyquist = np.full((len(top), 1), -1.0)
    found[
        (np.abs(top.each(nyquist)) >= np.abs(bottom.each(nyquist)))[:, 0] & (found[:, 3] > 1), 3
    ] = 1
    found[np.abs(top.about_zero[:, 0]) >= np.abs(bottom.about_zero[:, 0]), 3] = 0
    return found


def _over_edges(loop: Loop, omega: Array) -> Array:
    """The worst margins along the edges that can matter, refined on the worst edge of each."""
    top, bottom = loop.sensitivity("complementary")[0], loop.sensitivity("output")[0]
    at_vertices = _of_each(top, bottom, omega)
    worst, count = at_vertices.min(axis=0), len(top)
    sector = Sector.around(loop.characteristic(UNIT_CIRCLE.boundary(omega / np.pi)))
    weakest = np.unique(np.argsort(at_vertices, axis=0)[: 3 if count > 8 else count]).tolist()
    sides = {(min(i, j), max(i, j)) for i, j in zip(sector.left, sector.right) if i != j}
    edges = sorted(sides)[:60] + [edge for edge in combinations(weakest, 2) if edge not in sides]

    def along(edge: tuple[int, int], shares: Array) -> Array:
        weights = np.column_stack([1 - shares, shares])
        return _of_each(top[list(edge)].mix(weights), bottom[list(edge)].mix(weights), omega)

    shares = np.linspace(0, 1, 9)
    table = np.array([along(edge, shares) for edge in edges])
    for which in range(4 if edges else 0):
        e, i = divmod(int(table[..., which].argmin()), len(shares))
        share = shares[i]
        for reach in (1 / 8, 1 / 32, 1 / 128):
            near = np.clip(share + reach * np.linspace(-1, 1, 9), 0, 1)
            found = along(edges[e], near)
            share, worst = near[found[:, which].argmin()], np.minimum(worst, found.min(axis=0))
    return worst
