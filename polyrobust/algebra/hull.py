"""Where the roots of a whole convex hull of polynomials lie.

Zero exclusion: every member has its roots inside a boundary exactly when one member does and,
at each boundary point, the vertices' values lie in one open half-plane. The boundary is cut
into cells, each value is enclosed in a disk over its cell, and doubtful cells are halved. So a
success covers every point and every member, in time linear in the number of vertices.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polyrobust.algebra.bounds import Bound, Kind, measure
from polyrobust.algebra.polynomials import EPS, Polynomials
from polyrobust.checks import Array

_HALVINGS = 48
_CHUNK = 200_000  # cells times coefficients in memory at once
_PROOF_CELLS, _SEARCH_CELLS = 400_000, 20_000
_MAX_VALUES = 2e7  # cells times vertices


@dataclass(frozen=True)
class Member:
    """The polynomial a `share` of the way from vertex `start` to vertex `end`, by its roots."""

    start: int
    end: int
    share: float
    roots: Array

    def weights(self, count: int) -> Array:
        weights = np.zeros(count)
        np.add.at(weights, [self.start, self.end], [1 - self.share, self.share])
        return weights

    def worst(self, kind: Kind) -> float:
        return float(measure(kind, self.roots).max(initial=0))


@dataclass(frozen=True)
class Sector:
    """The narrowest sector, seen from the origin, that holds each row of points or disks."""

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


def sweep(family: Polynomials, bound: Bound, cells: int = _PROOF_CELLS) -> Member | bool:
    """True if the hull is proved to lie inside, a member that does not, or False if undecided."""
    budget = min(cells, _MAX_VALUES / len(family))
    t, half = (np.arange(64) + 0.5) / 64, 0.5 / 64
    passed: list[tuple[Array, Array]] = []
    for _ in range(_HALVINGS):
        budget -= len(t)
        if budget < 0:
            break
        pieces = len(t) * (len(family) + family.degree) // _CHUNK + 1
        results = [_test_cells(family, bound, part, half) for part in np.array_split(t, pieces)]
        clear, first, suspects = (np.concatenate(column) for column in zip(*results))
        passed.append((t[clear], first[clear]))
        if clear.all():
            return _roots_enclosed(passed) == (family.degree if bound.encloses else 0)
        if len(suspects):
            suspect = _worst_of(family, bound.kind, np.unique(suspects, axis=0))
            if suspect.worst(bound.kind) >= bound.level:
                return suspect
        if len(t) > 1000 and _lost_in_rounding(family, bound.boundary(t[~clear][:: len(t) // 50])):
            break
        half /= 2
        t = (t[~clear, None] + [-half, half]).ravel()
    return False


def _test_cells(
    family: Polynomials, bound: Bound, t: Array, half: float
) -> tuple[Array, Array, Array]:
    """Which cells are clear, the first vertex's values, and members that may cross in the rest."""
    with np.errstate(all="ignore"):  # an overflow leaves its cell doubtful
        z = bound.boundary(t)
        values, radii = family.enclose(z, np.abs(z) * np.expm1(bound.length * (half + EPS)))
        clear = Sector.around(values, radii).width < np.pi
        doubtful = values[~clear]
        sector = Sector.around(doubtful)
        wide = np.flatnonzero(sector.width > 2.8)  # there an edge passes close to the origin
        widest = wide[np.argsort(-sector.width[wide])[:2]]
        rows = np.union1d(widest, wide[:: len(wide) // 4 + 1])
        around = rows[sector.width[rows] > np.pi]  # and there the first vertex closes a triangle
        start = np.concatenate([sector.right[rows], sector.right[around], sector.left[around]])
        end = np.concatenate([sector.left[rows], 0 * around, 0 * around])
        cells = np.concatenate([rows, around, around])
        here, there = np.abs(doubtful[cells, start]), np.abs(doubtful[cells, end])
        share = np.nan_to_num(here / (here + there))
    return clear, values[:, 0], np.column_stack([start, end, share])


def _lost_in_rounding(family: Polynomials, z: Array) -> bool:
    """Whether some value has no sure digit, so that no halving can clear its cell."""
    with np.errstate(all="ignore"):
        values, radii = family.enclose(z, np.zeros(len(z)))
    return bool(np.any(radii >= np.abs(values)))


def _roots_enclosed(cells: list[tuple[Array, Array]]) -> int:
    """The argument principle. Within a clear cell the phase moves by less than a right angle."""
    t, values = (np.concatenate(column) for column in zip(*cells))
    half_turns = np.unwrap(np.angle(values[np.argsort(t)])) / np.pi
    return abs(round(half_turns[-1]) - round(half_turns[0]))


def _worst_of(family: Polynomials, kind: Kind, candidates: Array) -> Member:
    """The worst of the members given as rows (start, end, share)."""
    start, end = candidates[:, :2].T.astype(int)
    share = candidates[:, 2:]
    roots = Polynomials(
        (1 - share) * family.about_zero[start] + share * family.about_zero[end],
        (1 - share) * family.about_one[start] + share * family.about_one[end],
    ).roots()
    i = int(measure(kind, roots).max(axis=1, initial=0).argmax())
    return Member(int(start[i]), int(end[i]), float(share[i, 0]), roots[i])


def climb(family: Polynomials, kind: Kind, member: Member) -> Member:
    """Move a member along its edge to where it is worst."""
    for reach in 8.0 ** -np.arange(7):
        shares = np.unique(np.clip(member.share + reach * np.linspace(-1, 1, 17), 0, 1))
        edge = np.broadcast_to([member.start, member.end], (len(shares), 2))
        member = _worst_of(family, kind, np.column_stack([edge, shares]))
    return member


def worst_member(family: Polynomials, kind: Kind) -> Member:
    """The member with the largest radius, angle or frequency.

    Starts from the worst vertex, and sweeps just beyond it for anything worse.
    """
    vertices = np.arange(len(family))
    worst = _worst_of(family, kind, np.column_stack([vertices, vertices, 0 * vertices]))
    for _ in range(20 if len(family) > 1 and family.degree else 0):
        level = worst.worst(kind)
        if kind == "radius":
            level = max(level, 1e-6) * (1 + np.clip(1e-3 * abs(level - 1), 1e-8, 1e-5))
        else:
            level = max(level * (1 + 1e-4), 0.01 if kind == "angle" else 1e-12)
        if level >= {"radius": math.inf, "angle": 3.1, "frequency": 100}[kind]:
            break
        found = sweep(family, Bound(kind, level), _SEARCH_CELLS)
        if isinstance(found, bool):
            break
        worst = climb(family, kind, found)
    return worst


def peak_ratio(top: Array, bottom: Array) -> tuple[Array, Array]:
    """In each row, the largest ratio of a mix of `top` to the same mix of `bottom`.

    The peak lies on an edge, where it solves a quadratic. Up to eight vertices every edge is
    tried; beyond that, the edges that meet the worst vertex or a side of the sector.

    Returns the complex ratios, and their members as rows (start, end, share).
    """
    count, rows = top.shape[1], np.arange(len(top))[:, None]
    with np.errstate(all="ignore"):
        if count <= 8:
            start, end = (np.tile(v, (len(top), 1)) for v in np.triu_indices(count, count > 1))
        else:
            sector = Sector.around(bottom)
            anchors = np.column_stack([np.abs(top / bottom).argmax(1), sector.left, sector.right])
            start, end = np.repeat(anchors, count, 1), np.tile(np.arange(count), (len(top), 3))
        scale = np.abs(bottom).max(axis=1, keepdims=True)
        n, d = top[rows, start] / scale, bottom[rows, start] / scale
        dn, dd = top[rows, end] / scale - n, bottom[rows, end] / scale - d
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
