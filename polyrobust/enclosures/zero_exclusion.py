"""The test that a family of polynomials has no zero on a node of the branch and bound.

`value_sets` encloses the family's values on a node as ``polynomial(x) + along(x) tau + disk``. That
set misses the origin if a line separates them, which is when some unit vector u has

    min over x of Re(polynomial(x) conj(u))  -  |Re(along conj(u))|_1  -  (the disk's radius)  >  0.

The left side is the node's margin. Any u will do for the proof, so the search for a good one is
only a heuristic.

A bound ``|n / c| < limit`` on a sensitivity is the same test. It says that ``c + w n`` is not zero
for any complex w with ``|w| <= 1 / limit``. That disk is cut into sectors, and each sector lies in
a triangle with one corner at w = 0. The value is linear in w, so a line that separates the value
sets at the three corners from the origin does so for the whole sector.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.monomials import Monomials
from polyrobust.enclosures.nodes import LINEAR_WEIGHT, Contour, Nodes, NodeTests
from polyrobust.enclosures.polynomial_bounds import lower_bound, monomials_at
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.enclosures.value_sets import ValueSet, value_set
from polyrobust.polynomials.expansions import Polynomials

_DIRECTIONS = 4  # that are tried on one node
_UNBOUNDED_SCORE = 1e6  # the factor on the scores of a sub-box whose remainder is not finite


@dataclass(frozen=True)
class PolynomialCondition:
    """The condition that c has no zero on a contour or, with a limit, that ``|n / c| < limit``.

    It is a `Condition` and a `CountableFunction` of `branch_and_bound`. The enclosed loop is a
    Taylor model of shape (sub-boxes, len(basis)), whose entries mix the basis into c.

    Attributes
    ----------
    contour : Contour
    basis : Polynomials
    numerators : Polynomials or None
        The basis that the same entries mix into n.
    limit : callable or None
        It gives a lower bound on the limit over each arc ``t +- half``.
    band : (float, float)
        The range of t on which the condition must hold.
    """

    contour: Contour
    basis: Polynomials
    numerators: Polynomials | None = None
    limit: Callable[[Array, Array], Array] | None = None
    band: tuple[float, float] = (0.0, 1.0)

    @property
    def has_sectors(self) -> bool:
        return self.numerators is not None

    def numbers_per_node(self, coefficients: TaylorModel) -> int:
        return len(coefficients.coefficients) * coefficients.shape[1]

    def degree(self, coefficients: TaylorModel) -> int:
        return self.basis.degree

    def phases(self, coefficients: TaylorModel, nodes: Nodes) -> tuple[Array, Array]:
        """Test the arcs. On a disk that misses 0, phases are within 90 degrees of its centre's."""
        values = value_set(self.basis, self.contour, coefficients, nodes)
        centre = values.polynomial[:, 0]
        radius = np.abs(values.along[:, 0]) + values.arc_radius + values.parameter_radii[:, 0]
        return centre, np.abs(centre) > radius

    def test(self, coefficients: TaylorModel, nodes: Nodes) -> NodeTests:
        """Compute each node's margin in the best direction found, and its branching scores."""
        monomials = coefficients.monomials
        values, limit_score, sector_score = self._values_at_corners_of_w(coefficients, nodes)
        separation = _best_separation(values, monomials)
        margin = separation.distance - values.radius

        # The rest only steers the branching.
        arc_score = limit_score + (separation.lost_to_arc + values.arc_radius)
        worst_polynomial = values.polynomial[np.arange(len(nodes)), separation.corner_of_w]
        weights = np.where(monomials.orders > 1, 1, LINEAR_WEIGHT)
        curvature = (np.abs(worst_polynomial) * weights) @ monomials.variable_fractions
        # Where the polynomial alone misses the origin, only the remainder needs a smaller sub-box.
        polynomial_is_clear = separation.distance + separation.lost_to_arc + sector_score > 0
        curvature[polynomial_is_clear] *= LINEAR_WEIGHT
        is_bounded = np.isfinite(values.parameter_radii).all(axis=1, keepdims=True)
        remainders = values.parameter_radii[:, : monomials.variables]
        parameter_scores = np.where(
            is_bounded, curvature + remainders, _UNBOUNDED_SCORE * curvature
        )

        scale = np.abs(values.polynomial).sum(axis=-1).max(axis=-1) + 1e-300
        return NodeTests(
            margin / scale,
            arc_score / scale,
            sector_score / scale,
            parameter_scores / scale[:, None],
            separation.corner,
        )

    def _values_at_corners_of_w(
        self, coefficients: TaylorModel, nodes: Nodes
    ) -> tuple[ValueSet, Array, Array]:
        """Enclose ``c + w n`` at the corners of the triangle that holds each node's sector of w.

        Returns
        -------
        values : ValueSet
            Its `polynomial` and `along` have the shape (nodes, corners, monomials), and the corners
            share one disk. Without a limit, the only corner is w = 0.
        limit_score, sector_score : ndarray
            What the margin loses by the limit's variation over the arc, and by the triangle.
        """
        c = value_set(self.basis, self.contour, coefficients, nodes)
        if self.numerators is None or self.limit is None:
            values = c._replace(polynomial=c.polynomial[:, None], along=c.along[:, None])
            return values, np.zeros(len(nodes)), np.zeros(len(nodes))

        n = value_set(self.numerators, self.contour, coefficients, nodes)
        largest_w = (1 + 1e-12) / self.limit(nodes.t, nodes.half)
        # The triangle's outer edge is tangent to the disk, in the middle of the sector.
        corner_radius = largest_w / np.cos(nodes.phase_half)
        corner_phases = nodes.phase[:, None] + [-1, 1] * nodes.phase_half[:, None]
        outer_corners = corner_radius[:, None] * np.exp(1j * corner_phases)
        w = np.pad(outer_corners, ((0, 0), (1, 0)))[..., None]
        values = ValueSet(
            c.polynomial[:, None] + w * n.polynomial[:, None],
            c.along[:, None] + w * n.along[:, None],
            c.arc_radius + corner_radius * n.arc_radius,
            c.parameter_radii + corner_radius[:, None] * n.parameter_radii,
        )

        size_of_n = np.abs(n.polynomial[:, 0])
        largest_w_at_middle = 1 / self.limit(nodes.t, np.zeros_like(nodes.half))
        limit_score = (largest_w - largest_w_at_middle) * size_of_n
        sector_score = 2 * (corner_radius - largest_w) * size_of_n
        return values, limit_score, sector_score


class _Separation(NamedTuple):
    """How far each node's values lie beyond the origin in one direction u, the disk aside.

    Attributes
    ----------
    distance : ndarray, shape (nodes,)
        A lower bound on ``Re((polynomial(x) + along(x) tau) conj(u))``, at every corner of w.
    lost_to_arc : ndarray, shape (nodes,)
        What tau takes off that.
    corner_of_w : ndarray of int, shape (nodes,)
        The corner of the triangle where the bound is least.
    corner : ndarray, shape (nodes, variables)
        The corner of the sub-box where it is about least.
    """

    distance: Array
    lost_to_arc: Array
    corner_of_w: Array
    corner: Array


def _separation(polynomial: Array, along: Array, u: Array, monomials: Monomials) -> _Separation:
    """Project some nodes' values onto one direction u each. This is the rigorous bound."""
    rotation = u.conj()[:, None, None]
    # |Re(along(x) tau conj(u))| <= |Re(along conj(u))|_1, since no monomial exceeds 1.
    lost_to_arc = np.abs((along * rotation).real).sum(axis=-1)
    least, corner = lower_bound((polynomial * rotation).real, monomials)
    distance = least - lost_to_arc
    corner_of_w = distance.argmin(axis=1)
    worst = np.arange(len(u)), corner_of_w
    return _Separation(distance[worst], lost_to_arc[worst], corner_of_w, corner[worst])


def _best_separation(values: ValueSet, monomials: Monomials) -> _Separation:
    """Try a few directions on each node, and keep the best.

    The linear terms give the first. While a node is undecided, the next direction points to the
    nearest point on the segment between the worst values so far, as in Gilbert's distance
    algorithm.
    """
    radius = values.radius
    active = np.arange(len(radius))
    u = _first_direction(values, monomials.variables)
    for attempt in range(_DIRECTIONS):
        polynomial = values.polynomial[active]
        tried = _separation(polynomial, values.along[active], u, monomials)
        worst_polynomial = polynomial[np.arange(len(active)), tried.corner_of_w]
        worst_value = (worst_polynomial * monomials_at(tried.corner, monomials)).sum(axis=-1)
        if attempt == 0:
            best = tried
            nearest = worst_value
        is_better = tried.distance > best.distance[active]
        for kept, new in zip(best, tried):
            kept[active[is_better]] = new[is_better]

        segment = worst_value - nearest
        fraction = np.nan_to_num(-(nearest * segment.conj()).real / np.abs(segment) ** 2)
        nearest = nearest + np.clip(fraction, 0, 1) * segment

        # No direction separates by more than the distance of the nearest point.
        distance = best.distance[active]
        can_improve = (distance <= radius[active]) & (np.abs(nearest) > distance)
        active = active[can_improve]
        nearest = nearest[can_improve]
        if not len(active):
            break
        u = nearest / np.abs(nearest)
    return best


def _first_direction(values: ValueSet, variables: int) -> Array:
    """Choose for each node the direction in which the linear terms leave the most margin.

    At each corner of w those terms span a zonotope. The candidates are the directions of the
    zonotopes' centres, and the normals of their edges and of the lines between the centres.
    """
    centres = values.polynomial[..., 0]
    linear_terms = values.polynomial[..., 1 : 1 + variables]
    generators = np.concatenate([linear_terms, values.along[..., :1]], axis=-1)

    normals = 1j * np.concatenate([generators[:, -1], np.diff(centres, axis=1)], axis=1)
    points_away = (normals.conj() * centres.mean(axis=1, keepdims=True)).real < 0
    normals *= np.where(points_away, -1, 1)
    to_centres = centres / np.abs(centres)
    to_middle = to_centres.sum(axis=1, keepdims=True)
    candidates = np.concatenate([to_centres, to_middle, normals], axis=1)
    candidates = np.where(np.abs(candidates) > 0, candidates / np.abs(candidates), 1)

    rotations = candidates.conj()[:, None, :]
    margins = (centres[..., None] * rotations).real  # of shape (nodes, corners, candidates)
    margins -= np.abs((generators[..., None] * rotations[:, None]).real).sum(axis=2)
    best = np.nan_to_num(margins.min(axis=1), nan=-np.inf).argmax(axis=1)
    return candidates[np.arange(len(candidates)), best]
