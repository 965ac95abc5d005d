"""Where the roots of a whole convex hull of polynomials lie.

The proof is by zero exclusion. Roots move continuously with the member, so they can only leave a
region by crossing its boundary, and a root at a boundary point z makes the member's value there
zero. The members' values at z are the convex hull of the vertices' values. So if those lie in one
open half-plane at every z, no root crosses, and one root count settles the whole hull.

The boundary is cut into arcs. Over an arc, each vertex's value is enclosed in a disk. An arc is
clear if its disks lie in one open half-plane, and is halved if not. A success thus covers every
point and every member, in time linear in the number of vertices.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.exact import EPS
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.root_bounds import Kind, RootBound

# The proof.
_FIRST_ARCS = 64
_HALVINGS = 48  # then an arc is as short as floats can tell
PROOF_ARCS = 400_000  # the most that one proof may test
_MAX_VALUES = 2e7  # the same, counted as arcs times vertices
_CHUNK = 200_000  # arcs times coefficients in memory at once
_MANY_ARCS = 1000  # with more in doubt, check whether rounding is the cause
_NEARLY_OPPOSITE = 2.8  # radians; the edge between two such values passes close to the origin

# The search for the worst member.
_SEARCH_ARCS = 20_000
_SEARCH_ROUNDS = 20
_ZOOM, _ZOOMS = 8, 7  # along an edge, each grid is that much finer than the last
_WORST_POSSIBLE = {"radius": math.inf, "angle": 3.1, "frequency": 100}

_ALL_EDGES = 8  # up to this many vertices, `peak_ratio` tries every edge


@dataclass(frozen=True)
class EdgePolynomial:
    """The polynomial a `share` of the way from vertex `start` to vertex `end`, by its roots."""

    start: int
    end: int
    share: float
    roots: Array

    def weights(self, count: int) -> Array:
        weights = np.zeros(count)
        np.add.at(weights, [self.start, self.end], [1 - self.share, self.share])
        return weights

    def worst(self, bound: RootBound) -> float:
        return float(bound.measure(self.roots).max(initial=0))


@dataclass(frozen=True)
class Sector:
    """The narrowest sector, seen from the origin, that holds each row of points or disks.

    Attributes
    ----------
    direction, width : ndarray
        The unit vector through its middle, and its angle.
    right, left : ndarray of int
        The points that lie on its two sides.
    """

    direction: Array
    width: Array
    right: Array
    left: Array

    @classmethod
    def around(cls, values: Array, radii: Array | None = None) -> Sector:
        """A row fits in an open half-plane exactly when its width is under pi."""
        first = np.angle(values[..., 0])
        low = high = np.angle(values * np.exp(-1j * first)[..., None])
        if radii is not None:
            size = np.abs(values)
            clear = radii < size
            blur = np.where(clear, np.arcsin(radii / np.where(clear, size, np.inf)), np.pi)
            low, high = low - blur - 8 * EPS, high + blur + 8 * EPS
        start, stop = low.min(axis=-1), high.max(axis=-1)
        direction = np.exp(1j * (first + (start + stop) / 2))
        return cls(direction, stop - start, low.argmin(axis=-1), high.argmax(axis=-1))


def zero_exclusion(
    family: Polynomials, bound: RootBound, arcs: int = PROOF_ARCS
) -> EdgePolynomial | bool:
    """True if the hull is proved to lie inside, a member that does not, or False if undecided."""
    budget = min(arcs, _MAX_VALUES / len(family))
    half = 0.5 / _FIRST_ARCS
    t = (2 * np.arange(_FIRST_ARCS) + 1) * half  # the middles of the arcs that are still in doubt
    cleared: list[tuple[Array, Array]] = []
    for _ in range(_HALVINGS):
        budget -= len(t)
        if budget < 0:
            break
        chunks = np.array_split(t, len(t) * (len(family) + family.degree) // _CHUNK + 1)
        results = [_test_arcs(family, bound, chunk, half) for chunk in chunks]
        clear, first_vertex, suspects = (np.concatenate(column) for column in zip(*results))
        cleared.append((t[clear], first_vertex[clear]))
        if clear.all():
            return abs(half_turns(cleared)) == (family.degree if bound.encloses else 0)
        if len(suspects):
            suspect = _worst_of(family, bound, np.unique(suspects, axis=0))
            if suspect.worst(bound) >= bound.level:
                return suspect
        some = t[~clear][:: max(len(t) // 50, 1)]
        if len(t) > _MANY_ARCS and _lost_in_rounding(family, bound.boundary(some)):
            break
        half /= 2
        t = (t[~clear, None] + [-half, half]).ravel()
    return False


@np.errstate(all="ignore")  # an overflow leaves its arc in doubt
def _test_arcs(
    family: Polynomials, bound: RootBound, t: Array, half: float
) -> tuple[Array, Array, Array]:
    """Which arcs are clear, the first vertex's values, and members that may cross in the rest."""
    z = bound.boundary(t)
    values, radii = family.enclose(z, np.abs(z) * np.expm1(bound.length * (half + EPS)))
    clear = Sector.around(values, radii).width < np.pi
    return clear, values[:, 0], _suspects(values[~clear])


def _suspects(values: Array) -> Array:
    """Members whose value is near zero in one of these rows, as rows (start, end, share).

    In a wide sector, the edge between its two sides passes close to the origin. Where the values
    surround the origin, so may the edges from those sides to the first vertex.
    """
    sector = Sector.around(values)
    wide = np.flatnonzero(sector.width > _NEARLY_OPPOSITE)
    two_widest, a_few = wide[np.argsort(-sector.width[wide])[:2]], wide[:: len(wide) // 4 + 1]
    rows = np.union1d(two_widest, a_few)
    around = rows[sector.width[rows] > np.pi]
    start = np.concatenate([sector.right[rows], sector.right[around], sector.left[around]])
    end = np.concatenate([sector.left[rows], np.zeros(2 * len(around), dtype=int)])
    rows = np.concatenate([rows, around, around])
    here, there = np.abs(values[rows, start]), np.abs(values[rows, end])
    return np.column_stack([start, end, np.nan_to_num(here / (here + there))])


def _lost_in_rounding(family: Polynomials, z: Array) -> bool:
    """Whether some value has no sure digit, so that no halving can clear its arc."""
    with np.errstate(all="ignore"):
        values, radii = family.enclose(z, np.zeros(len(z)))
    return bool(np.any(radii >= np.abs(values)))


def half_turns(cleared: list[tuple[Array, Array]]) -> int:
    """The argument principle, from the middles of clear arcs and one polynomial's values there.

    From the middle of a clear arc to its end, the phase moves by less than a right angle, so no
    turn is missed. The upper half of the boundary gives half a turn for each root inside.
    """
    t, values = (np.concatenate(column) for column in zip(*cleared))
    phase = np.unwrap(np.angle(values[np.argsort(t)])) / np.pi
    return round(phase[-1]) - round(phase[0])


def _worst_of(family: Polynomials, bound: RootBound, candidates: Array) -> EdgePolynomial:
    """The worst of the members given as rows (start, end, share)."""
    start, end = candidates[:, :2].T.astype(int)
    share = candidates[:, 2:]
    roots = Polynomials(
        (1 - share) * family.about_zero[start] + share * family.about_zero[end],
        (1 - share) * family.about_one[start] + share * family.about_one[end],
    ).roots()
    i = int(bound.measure(roots).max(axis=1, initial=0).argmax())
    return EdgePolynomial(int(start[i]), int(end[i]), float(share[i, 0]), roots[i])


def worst_on_edge(family: Polynomials, bound: RootBound, member: EdgePolynomial) -> EdgePolynomial:
    """Move a member along its edge to where it is worst."""
    for reach in float(_ZOOM) ** -np.arange(_ZOOMS):
        shares = np.unique(np.clip(member.share + reach * np.linspace(-1, 1, 2 * _ZOOM + 1), 0, 1))
        edge = np.broadcast_to([member.start, member.end], (len(shares), 2))
        member = _worst_of(family, bound, np.column_stack([edge, shares]))
    return member


def worst_polynomial(family: Polynomials, bound: RootBound) -> EdgePolynomial:
    """The member that is worst by a bound's measure, whatever the bound's level.

    It starts from the worst vertex, and tests a boundary just beyond it for anything worse.
    """
    vertices = np.arange(len(family))
    worst = _worst_of(family, bound, np.column_stack([vertices, vertices, 0 * vertices]))
    if len(family) == 1 or not family.degree:
        return worst
    for _ in range(_SEARCH_ROUNDS):
        level = _just_beyond(bound.kind, worst.worst(bound))
        if level >= _WORST_POSSIBLE[bound.kind]:
            break
        found = zero_exclusion(family, bound.at(level), _SEARCH_ARCS)
        if isinstance(found, bool):
            break
        worst = worst_on_edge(family, bound, found)
    return worst


def _just_beyond(kind: Kind, level: float) -> float:
    """The next level to test. The step sets the accuracy of the worst figure that is reported."""
    if kind == "radius":
        return max(level, 1e-6) * (1 + np.clip(1e-3 * abs(level - 1), 1e-8, 1e-5))
    return max(level * (1 + 1e-4), 0.01 if kind == "angle" else 1e-12)


def peak_ratio(top: Array, bottom: Array) -> tuple[Array, Array]:
    """In each row, the largest ratio of a mix of `top` to the same mix of `bottom`.

    The peak lies on an edge, where it solves a quadratic. With few vertices every edge is
    tried; with more, the edges that meet the worst vertex or a side of the sector.

    Returns the complex ratios, and their members as rows (start, end, share).
    """
    count, rows = top.shape[1], np.arange(len(top))[:, None]
    with np.errstate(all="ignore"):
        if count <= _ALL_EDGES:
            start, end = (np.tile(v, (len(top), 1)) for v in np.triu_indices(count, count > 1))
        else:
            sector = Sector.around(bottom)
            anchors = np.column_stack([np.abs(top / bottom).argmax(1), sector.left, sector.right])
            start, end = np.repeat(anchors, count, 1), np.tile(np.arange(count), (len(top), 3))
        scale = np.abs(bottom).max(axis=1, keepdims=True)
        n, d = top[rows, start] / scale, bottom[rows, start] / scale
        dn, dd = top[rows, end] / scale - n, bottom[rows, end] / scale - d
        # Along an edge, the squared ratio is (n0 + 2 n1 t + n2 t^2) / (d0 + 2 d1 t + d2 t^2).
        n0, n1, n2 = np.abs(n) ** 2, (n * dn.conj()).real, np.abs(dn) ** 2
        d0, d1, d2 = np.abs(d) ** 2, (d * dd.conj()).real, np.abs(dd) ** 2
        a, b, c = n2 * d1 - n1 * d2, n2 * d0 - n0 * d2, n1 * d0 - n0 * d1
        summit = np.clip(np.nan_to_num(2 * c / (np.sqrt(b * b - 4 * a * c) - b)), 0, 1)
        ratio = np.hstack([(n + summit * dn) / (d + summit * dd), top / bottom])
    vertices = np.broadcast_to(np.arange(count), top.shape)
    members = (
        np.hstack([start, vertices]),
        np.hstack([end, vertices]),
        np.hstack([summit, 0 * vertices]),
    )
    best = rows, np.nan_to_num(np.abs(ratio)).argmax(axis=1)[:, None]
    return ratio[best][:, 0], np.hstack([column[best] for column in members])
