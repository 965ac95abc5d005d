"""Locate the roots of every polynomial in a convex hull, by the zero exclusion principle.

The hull of m real polynomials ``c_1 ... c_m`` of degree n, its vertices, is the set of all
``c = sum(w_j c_j)`` with ``w_j >= 0`` and ``sum(w_j) = 1``. The caller must make sure that the
leading coefficients have one sign, so that the degree never drops. The proof has three steps.

1. Value set. At a point z, the values of the whole hull are the convex hull of the ``c_j(z)``. It
   misses the origin exactly when the ``c_j(z)`` lie in one open half-plane through the origin.
2. Zero exclusion. Roots move continuously with the weights w, so a root can leave a region only
   through a boundary point z with ``c(z) = 0``. If the value set misses the origin at every
   boundary point, all polynomials of the hull have the same number of roots inside.
3. Argument principle. The phase of ``c_1`` along the boundary gives that number.

Step 2 is checked by bisection. The boundary is cut into arcs, and the values of each vertex over an
arc are enclosed in a disk. An arc is *clear* if its m disks lie in one open half-plane, and is
halved if they do not. A success thus covers every point and every polynomial, in time linear in m.
The coefficients are real, so the upper half of the boundary is enough. It is parametrised by t from
0 to 1, as in `RootBound.boundary`.

The searches for counterexamples and worst cases prove nothing. They look only at the edges of the
hull, ``(1 - f) c_start + f c_end``, and hold such a polynomial as a row ``(start, end, f)``.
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
_FIRST_ARCS = 64  # arcs into which the boundary is cut at the start
_MAX_HALVINGS = 48  # after these, an arc is as short as floats can resolve
PROOF_ARCS = 400_000  # the most arcs that one proof may test
_MAX_VALUES = 2e7  # the same limit, counted as arcs times vertices
_CHUNK = 200_000  # arcs times coefficients that are held in memory at once
_MANY_ARCS = 1000  # with more arcs than this in one round, check whether rounding is the cause
_ROUNDING_PROBES = 50  # about how many arcs that check looks at
_NEARLY_OPPOSITE = 2.8  # radians; the edge between two such values passes close to the origin

# The search for the worst polynomial.
_SEARCH_ARCS = 20_000  # the most arcs that one round may test
_SEARCH_ROUNDS = 20  # the most times that the level is raised
_ZOOM_FACTOR = 8  # along an edge, each grid is this much finer than the last
_ZOOM_ROUNDS = 7  # the number of those grids
_HIGHEST_LEVEL = {"radius": math.inf, "angle": 3.1, "frequency": 100}  # the search stops here

_ALL_EDGES_UP_TO = 8  # up to this many vertices, `peak_ratio` tries every edge


@dataclass(frozen=True)
class EdgePolynomial:
    """A polynomial on an edge of the hull, ``(1 - share) c_start + share c_end``, with its roots.

    Attributes
    ----------
    start, end : int
        The indices of the edge's two vertices.
    fraction : float
        The fraction of the way from `start` to `end`.
    roots : ndarray, shape (n,)
        The roots in z.
    """

    start: int
    end: int
    fraction: float
    roots: Array

    def weights(self, count: int) -> Array:
        """Return the convex weights w of this polynomial in a hull of `count` vertices."""
        weights = np.zeros(count)
        np.add.at(weights, [self.start, self.end], [1 - self.fraction, self.fraction])
        return weights

    def worst(self, bound: RootBound) -> float:
        """Return the largest value that the bound's measure takes on the roots."""
        return float(bound.measure(self.roots).max(initial=0))


@dataclass(frozen=True)
class Sector:
    """The sector, with its apex at the origin, that holds each row of points or disks.

    A row lies in an open half-plane exactly when its width is under pi. The sector is then the
    narrowest one that holds it.

    Attributes
    ----------
    direction : ndarray of complex, shape (...)
        The unit vector through the middle of the sector.
    width : ndarray, shape (...)
        The opening angle, in radians.
    right, left : ndarray of int, shape (...)
        The indices of the points with the least and the greatest phase.
    """

    direction: Array
    width: Array
    right: Array
    left: Array

    @classmethod
    def around(cls, values: Array, radii: Array | None = None) -> Sector:
        """Return the sectors of points, or of disks with these centres, of shape (..., m)."""
        # Points in one half-plane are within pi of the first of them, so phases that are measured
        # from that one do not wrap around.
        reference = np.angle(values[..., 0])
        phases = np.angle(values * np.exp(-1j * reference)[..., None])
        if radii is None:
            low = high = phases
        else:
            # For |x - v| <= r < |v|:  |arg x - arg v| <= arcsin(r / |v|).
            # A disk that holds the origin, or is NaN, gets the half-angle pi: a full turn.
            moduli = np.abs(values)
            misses_origin = radii < moduli
            sine = radii / np.where(misses_origin, moduli, np.inf)
            half_angle = np.where(misses_origin, np.arcsin(sine), np.pi)
            # The term 8 EPS is for the rounding of the phases, which are at most pi.
            low = phases - half_angle - 8 * EPS
            high = phases + half_angle + 8 * EPS
        start = low.min(axis=-1)
        stop = high.max(axis=-1)
        direction = np.exp(1j * (reference + (start + stop) / 2))
        return cls(direction, stop - start, low.argmin(axis=-1), high.argmax(axis=-1))


def zero_exclusion(
    family: Polynomials, bound: RootBound, arcs: int = PROOF_ARCS
) -> EdgePolynomial | bool:
    """Try to prove that every polynomial in the hull of `family` has its roots within `bound`.

    Return True if that is proved, and a counterexample if one turns up. Return False otherwise:
    more than `arcs` arcs would be needed, rounding hides the answer, or no root crosses the
    boundary but the root count is wrong.
    """
    budget = min(arcs, _MAX_VALUES / len(family))
    # The undecided arcs are t +- half_width. These are dyadic fractions, so they leave no gaps.
    half_width = 0.5 / _FIRST_ARCS
    t = (2 * np.arange(_FIRST_ARCS) + 1) * half_width
    cleared: list[tuple[Array, Array]] = []
    for _ in range(_MAX_HALVINGS):
        budget -= len(t)
        if budget < 0:
            break
        chunks = np.array_split(t, len(t) * (len(family) + family.degree) // _CHUNK + 1)
        results = [_test_arcs(family, bound, chunk, half_width) for chunk in chunks]
        clear, first_vertex, candidates = (np.concatenate(column) for column in zip(*results))
        cleared.append((t[clear], first_vertex[clear]))

        if clear.all():
            # Step 3. The curve encloses either the region, or a hole that must hold no root.
            required_count = family.degree if bound.encloses else 0
            return abs(half_turns(cleared)) == required_count

        if len(candidates):
            worst = _worst_candidate(family, bound, np.unique(candidates, axis=0))
            if worst.worst(bound) >= bound.level:
                return worst

        undecided = t[~clear]
        probes = undecided[:: max(len(t) // _ROUNDING_PROBES, 1)]
        if len(t) > _MANY_ARCS and _lost_in_rounding(family, bound.boundary(probes)):
            break
        half_width /= 2
        t = (undecided[:, None] + [-half_width, half_width]).ravel()
    return False


@np.errstate(all="ignore")  # an overflow leaves its arc undecided
def _test_arcs(
    family: Polynomials, bound: RootBound, t: Array, half_width: float
) -> tuple[Array, Array, Array]:
    """Apply the half-plane test to the arcs ``t +- half_width``.

    Return which arcs are clear and the first vertex's values at their middles, each of shape
    (arcs,), and candidates for a counterexample on the other arcs, as rows ``(start, end, f)``.
    """
    z = bound.boundary(t)
    # In s = ln z, the arc stays within h of its middle. The term EPS is for the rounding of t.
    h = bound.length * (half_width + EPS)
    # So each of its points z' has |z' - z| = |z| |exp(s' - s) - 1| <= |z| (exp(h) - 1).
    arc_radius = np.abs(z) * np.expm1(h)
    # Then |c_j(z') - values[:, j]| <= radii[:, j], with the rounding of the evaluation included.
    values, radii = family.enclose(z, arc_radius)
    clear = Sector.around(values, radii).width < np.pi
    return clear, values[:, 0], _crossing_candidates(values[~clear])


def _crossing_candidates(values: Array) -> Array:
    """Pick a few edge polynomials whose value is near zero, as rows ``(start, end, f)``.

    `values` has shape (points, m). In a wide sector, the edge between the two outermost values
    passes close to the origin. Where the values surround the origin, so may the edges from those
    two to the first vertex.
    """
    sector = Sector.around(values)
    wide = np.flatnonzero(sector.width > _NEARLY_OPPOSITE)
    two_widest = wide[np.argsort(-sector.width[wide])[:2]]
    evenly_spread = wide[:: len(wide) // 4 + 1]
    chosen = np.union1d(two_widest, evenly_spread)
    surrounding = chosen[sector.width[chosen] > np.pi]

    rows = np.concatenate([chosen, surrounding, surrounding])
    start = np.concatenate(
        [sector.right[chosen], sector.right[surrounding], sector.left[surrounding]]
    )
    end = np.concatenate([sector.left[chosen], np.zeros(2 * len(surrounding), dtype=int)])

    # If two values u and v are opposite, (1 - f) u + f v vanishes at f = |u| / (|u| + |v|).
    start_modulus = np.abs(values[rows, start])
    end_modulus = np.abs(values[rows, end])
    fraction = np.nan_to_num(start_modulus / (start_modulus + end_modulus))
    return np.column_stack([start, end, fraction])


def _lost_in_rounding(family: Polynomials, z: Array) -> bool:
    """Return whether some value at `z` has no sure digit, so that no halving can clear its arc."""
    with np.errstate(all="ignore"):
        values, radii = family.enclose(z, np.zeros(len(z)))
    return bool(np.any(radii >= np.abs(values)))


def half_turns(cleared: list[tuple[Array, Array]]) -> int:
    """Return the change in a polynomial's phase along the upper boundary, in multiples of pi.

    By the argument principle and symmetry, its modulus is the number of roots that the whole
    boundary encloses. `cleared` holds pairs of arrays: the middles t of clear arcs, and the
    polynomial's values there. The arcs must cover t from 0 to 1.
    """
    t, values = (np.concatenate(column) for column in zip(*cleared))
    # On a clear arc the values stay in a disk that misses the origin, so the phase is within
    # pi / 2 of that at the middle. Neighbouring middles differ by less than pi: no turn is missed.
    phase = np.unwrap(np.angle(values[np.argsort(t)])) / np.pi
    # The boundary ends on the real axis, where the phase is a whole multiple of pi. The outermost
    # middles are within pi / 2 of it, so rounding gives that multiple.
    return round(phase[-1]) - round(phase[0])


def _worst_candidate(family: Polynomials, bound: RootBound, candidates: Array) -> EdgePolynomial:
    """Return the one of the rows ``(start, end, f)`` whose roots have the largest measure."""
    start, end = candidates[:, :2].T.astype(int)
    fraction = candidates[:, 2:]
    roots = Polynomials(
        (1 - fraction) * family.about_zero[start] + fraction * family.about_zero[end],
        (1 - fraction) * family.about_one[start] + fraction * family.about_one[end],
    ).roots()
    i = int(bound.measure(roots).max(axis=1, initial=0).argmax())
    return EdgePolynomial(int(start[i]), int(end[i]), float(fraction[i, 0]), roots[i])


def worst_on_edge(
    family: Polynomials, bound: RootBound, polynomial: EdgePolynomial
) -> EdgePolynomial:
    """Move a polynomial along its edge to where it is worst, by searching ever finer grids."""
    grid = np.linspace(-1, 1, 2 * _ZOOM_FACTOR + 1)
    for half_width in float(_ZOOM_FACTOR) ** -np.arange(_ZOOM_ROUNDS):
        fractions = np.unique(np.clip(polynomial.fraction + half_width * grid, 0, 1))
        edge = np.broadcast_to([polynomial.start, polynomial.end], (len(fractions), 2))
        polynomial = _worst_candidate(family, bound, np.column_stack([edge, fractions]))
    return polynomial


def worst_polynomial(family: Polynomials, bound: RootBound) -> EdgePolynomial:
    """Search the hull for the polynomial that is worst by a bound's measure, whatever its level.

    This is a level-set iteration. It starts from the worst vertex, tests a boundary just beyond
    the worst root so far, and moves on to any counterexample which that test finds.
    """
    indices = np.arange(len(family))
    vertices = np.column_stack([indices, indices, np.zeros_like(indices)])
    worst = _worst_candidate(family, bound, vertices)
    if len(family) == 1 or family.degree == 0:
        return worst
    for _ in range(_SEARCH_ROUNDS):
        level = _next_level(bound.kind, worst.worst(bound))
        if level >= _HIGHEST_LEVEL[bound.kind]:
            break
        outcome = zero_exclusion(family, bound.at(level), _SEARCH_ARCS)
        if isinstance(outcome, bool):
            break
        worst = worst_on_edge(family, bound, outcome)
    return worst


def _next_level(kind: Kind, level: float) -> float:
    """Return a level just above `level`. The step sets the accuracy of the reported worst case."""
    if kind == "radius":
        # A radius matters by its distance from 1, so the step is a thousandth of that distance.
        relative_step = np.clip(1e-3 * abs(level - 1), 1e-8, 1e-5)
        return max(level, 1e-6) * (1 + relative_step)
    lowest_level = 0.01 if kind == "angle" else 1e-12  # the boundary degenerates at zero
    return max(level * (1 + 1e-4), lowest_level)


def peak_ratio(top: Array, bottom: Array) -> tuple[Array, Array]:
    """Maximise ``|sum(w_j top_j) / sum(w_j bottom_j)|`` over convex weights w, in each row.

    Both arrays are complex, of shape (points, m). The peak lies on an edge, where it has a closed
    form. With few vertices every edge is tried. With more, only the likely edges are, so the
    result is a lower bound.

    Return the complex ratios, of shape (points,), and where on the hull they are reached, as rows
    ``(start, end, f)``.
    """
    rows = np.arange(len(top))[:, None]
    with np.errstate(all="ignore"):
        start, end = _edges_to_try(top, bottom)
        scale = np.abs(bottom).max(axis=1, keepdims=True)
        n = top[rows, start] / scale
        d = bottom[rows, start] / scale
        dn = top[rows, end] / scale - n
        dd = bottom[rows, end] / scale - d
        fraction = _peak_fraction(n, dn, d, dd)
        ratios = np.hstack([(n + fraction * dn) / (d + fraction * dd), top / bottom])

    # The columns of `ratios` are the edges and then the vertices, which count as edges with f = 0.
    vertices = np.broadcast_to(np.arange(top.shape[1]), top.shape)
    locations = (
        np.hstack([start, vertices]),
        np.hstack([end, vertices]),
        np.hstack([fraction, np.zeros_like(vertices)]),
    )
    best = np.nan_to_num(np.abs(ratios)).argmax(axis=1)[:, None]
    return ratios[rows, best][:, 0], np.hstack([column[rows, best] for column in locations])


def _edges_to_try(top: Array, bottom: Array) -> tuple[Array, Array]:
    """Return the start and end vertices of the edges to search, each of shape (points, edges)."""
    points, count = len(top), top.shape[1]
    if count <= _ALL_EDGES_UP_TO:
        first_diagonal = 1 if count > 1 else 0  # a lone vertex is paired with itself
        start, end = np.triu_indices(count, first_diagonal)
        return np.tile(start, (points, 1)), np.tile(end, (points, 1))
    # Join every vertex to the worst one, and to the two whose denominators are outermost in phase.
    sector = Sector.around(bottom)
    anchors = np.column_stack([np.abs(top / bottom).argmax(1), sector.left, sector.right])
    return np.repeat(anchors, count, 1), np.tile(np.arange(count), (points, 3))


def _peak_fraction(n: Array, dn: Array, d: Array, dd: Array) -> Array:
    """Return the f of the local maximum of ``|n + f dn| / |d + f dd|``, clipped to [0, 1]."""
    # The squared ratio is (n0 + 2 n1 f + n2 f^2) / (d0 + 2 d1 f + d2 f^2).
    n0 = np.abs(n) ** 2
    n1 = (n * dn.conj()).real
    n2 = np.abs(dn) ** 2
    d0 = np.abs(d) ** 2
    d1 = (d * dd.conj()).real
    d2 = np.abs(dd) ** 2
    # Its derivative has the sign of a f^2 + b f + c.
    a = n2 * d1 - n1 * d2
    b = n2 * d0 - n0 * d2
    c = n1 * d0 - n0 * d1
    # The sign turns from plus to minus at this root, in a form that also holds for a = 0.
    root = 2 * c / (np.sqrt(b * b - 4 * a * c) - b)
    return np.clip(np.nan_to_num(root), 0, 1)
