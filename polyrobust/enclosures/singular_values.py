"""The test that a loop has no pole on a node, and that its largest singular value is under a limit.

The loop is ``M [X; w] = [0; outputs]``, and `matrix_value_sets` encloses M on the node. Multiply
the rows of the unknowns by minus the inverse of their square block at the node's centre, and add X
to both sides. The equations then read

    [X; outputs] = N [X; w],

where the block N_XX that maps X to X is small, because it vanishes at the centre.

No pole. Let E bound the entries of N_XX over the node. If the spectral radius of E is under 1, then
``I - N_XX`` is invertible, and so is the square block of M. This is the small-gain theorem.

The gain. For w = I, the solution is expanded to degree 2 in the node's variables, and the same
contraction bounds the error of that series. The frequency response is then

    G = G_0 + sum_i G_i x_i + (quadratic terms) + (an error, bounded entry by entry).

The largest singular value is convex, so the linear part peaks at a corner of the cube. If
``|A| <= B`` entry by entry, then that of A is at most that of B, which bounds the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.matrix_value_sets import MatrixValueSet, matrix_value_set
from polyrobust.enclosures.nodes import LINEAR_WEIGHT, Contour, Nodes, NodeTests
from polyrobust.enclosures.system_matrix import (
    DEGREE,
    SystemMatrix,
    capped,
    contraction_bound,
    contracts,
    spectral_sensitivities,
)
from polyrobust.polynomials.exact import EPS

_MAX_BY_CORNERS = 6  # variables whose corners are all tried; norms bound the other linear terms
_RIGHT_ANGLE = 0.21  # just over exp(-pi / 2)
_UPWARD = 1 + 1e-12  # covers the rounding of a singular value


@dataclass(frozen=True)
class GainCondition:
    """The condition that a loop's gain is under a limit on a contour or, with no limit, is finite.

    It is a `Condition` and a `CountableFunction` of `branch_and_bound`. The enclosed loop is a
    `SystemMatrix`.

    Attributes
    ----------
    contour : Contour
    limit : callable or None
        It gives a lower bound on the limit over each arc ``t +- half``.
    band : (float, float)
        The range of t on which the condition must hold.
    """

    contour: Contour
    limit: Callable[[Array, Array], Array] | None = None
    band: tuple[float, float] = (0.0, 1.0)

    has_sectors = False

    def numbers_per_node(self, system: SystemMatrix) -> int:
        return system.matrix.coefficients[:, 0].size // 2

    def degree(self, system: SystemMatrix) -> int:
        return system.degree

    def test(self, system: SystemMatrix, nodes: Nodes) -> NodeTests:
        form = _FixedPointForm(matrix_value_set(system, self.contour, nodes), system.unknowns)
        if self.limit is None:
            return form.test_solvable()
        limit = self.limit(nodes.t, nodes.half)
        limit_at_middle = self.limit(nodes.t, np.zeros_like(nodes.half))
        return form.test_gain(limit, limit_score=limit_at_middle - limit)

    def phases(self, system: SystemMatrix, nodes: Nodes) -> tuple[Array, Array]:
        """Test how far the phase of one plant's determinant turns on each arc.

        The determinant is its value at the middle times ``det(I - N_XX)``. By the series
        ``ln det(I - N) = -sum(trace(N^k) / k)``, term by term,

            |ln det(I - N_XX)| <= -ln det(I - E).

        So if the spectral radius of E is under 1 and ``det(I - E) > exp(-pi / 2)``, the phase stays
        within a right angle of its value at the middle.
        """
        values = matrix_value_set(system, self.contour, nodes)
        n = system.unknowns
        form = _FixedPointForm(values, n)
        turns_little = np.linalg.det(np.eye(n) - capped(form.E)) > _RIGHT_ANGLE
        phase_at_middle, _ = np.linalg.slogdet(values.coefficients[:, 0, :n, :n])
        return phase_at_middle, form.is_solvable & turns_little


class _FixedPointForm:
    """The equations ``[X; outputs] = N [X; w]`` on each node. X has n entries.

    Attributes
    ----------
    N : ndarray of complex, shape (nodes, monomials, rows, columns)
        The polynomial part of N.
    remainder : ndarray, shape (nodes, rows, columns)
        A bound on the rest of each entry.
    magnitude : ndarray, shape (nodes, rows, columns)
        A bound on each whole entry.
    E : ndarray, shape (nodes, n, n)
        The block of `magnitude` that maps X to X.
    """

    def __init__(self, values: MatrixValueSet, unknowns: int) -> None:
        M = values.coefficients
        n = self.n = unknowns
        self.monomials = values.monomials
        self.radii = values.radii

        # Any preconditioner Y will do. N_XX is I + Y M_XX, and N_Xw is Y M_Xw.
        Y = -np.linalg.inv(M[:, 0, :n, :n])
        self.abs_Y = np.abs(Y)
        self.N = M.copy()
        self.N[:, :, :n] = Y[:, None] @ M[:, :, :n]

        # The disks of M, and the rounding of the products with it, pass through Y as |Y| radius.
        # This allowance also covers the rounding in `_series_solution`, through remainder @ V.
        self.remainder = self.radii.sum(axis=1)
        self.remainder += 16 * (n + M.shape[1]) * EPS * np.abs(M).sum(axis=1)
        self.remainder[:, :n] = self.abs_Y @ self.remainder[:, :n]
        # At the centre, I + Y M_XX is zero but for the error of the inverse, which goes there too.
        self.remainder[:, :n, :n] += np.abs(self.N[:, 0, :n, :n] + np.eye(n))
        self.N[:, 0, :n, :n] = 0

        self.abs_N = np.abs(self.N)
        self.magnitude = self.abs_N.sum(axis=1) + self.remainder
        self.E = self.magnitude[:, :n, :n]

    @cached_property
    def is_solvable(self) -> Array:
        """Whether it is proved that no plant has a pole on the node's arc."""
        return contracts(self.E)

    def test_solvable(self) -> NodeTests:
        """Test that no plant has a pole on each node."""
        scores = self._contraction_scores
        margin = np.where(self.is_solvable, 1, np.minimum(1 - scores.sum(axis=1), 0))
        return NodeTests(
            margin,
            arc_score=scores[:, -1],
            sector_score=0 * margin,
            parameter_scores=scores[:, :-1],
            corner=0 * scores[:, :-1],
        )

    def test_gain(self, limit: Array, limit_score: Array) -> NodeTests:
        """Test that the largest singular value is under a limit on each node.

        `limit_score` is what a shorter arc would add to the limit.
        """
        series, order_bounds = self._series_solution()
        G = series[:, :, self.n :]
        error = self._series_error(order_bounds)
        term_norms = np.linalg.norm(G, axis=(2, 3))
        bound, corner = _gain_bound(G, term_norms, error, self.monomials.variables, limit)
        margin = 1 - bound * _UPWARD / limit

        scores = self._gain_scores(term_norms, error, order_bounds[0])
        scores[:, -1] += limit_score
        tests = NodeTests(
            margin,
            arc_score=scores[:, -1] / limit,
            sector_score=0 * margin,
            parameter_scores=scores[:, :-1] / limit[:, None],
            corner=corner[:, :-1],
        )
        # Where E does not contract, there is no bound, and the branching must first mend that.
        has_no_bound = ~np.isfinite(margin)
        unsolved = self.test_solvable()._replace(margin=-1 - self._contraction_scores.sum(axis=1))
        return NodeTests(*(np.where(has_no_bound, a.T, b.T).T for a, b in zip(unsolved, tests)))

    def _series_solution(self) -> tuple[Array, Array]:
        """Solve the equations for w = I, order by order up to degree 2.

        Write V for ``[X; w]``, Z for ``[X; outputs]``, and a subscript for the terms of one order.
        The block of N_0 that maps X to X is zero, so X_k follows from the lower orders in

            Z_0 = N_0 V_0,    Z_1 = N_1 V_0 + N_0 V_1,    Z_2 = N_2 V_0 + N_1 V_1 + N_0 V_2.

        Returns
        -------
        Z : ndarray of complex, shape (nodes, monomials, rows, inputs)
        order_bounds : ndarray, shape (3, nodes, columns, inputs)
            Bounds on the entries of V_0, V_1 and V_2.
        """
        n, N = self.n, self.N
        v = self.monomials.variables
        nodes, _, rows, columns = N.shape
        inputs = columns - n
        linear = slice(1, 1 + v)

        V0 = np.concatenate([N[:, 0, :n, n:], np.tile(np.eye(inputs), (nodes, 1, 1))], axis=1)
        Z = (N.reshape(nodes, -1, columns) @ V0).reshape(nodes, -1, rows, inputs)

        # N_1 V_1: the product for the variables i and j adds to the monomial x_i x_j.
        X1 = Z[:, linear, :n].swapaxes(1, 2).reshape(nodes, n, -1)
        products = N[:, linear, :, :n].reshape(nodes, -1, n) @ X1
        products = products.reshape(nodes, v, rows, v, inputs).swapaxes(2, 3)
        i, j = np.triu_indices(v)
        mirrored = np.where((i != j)[:, None, None], products[:, j, i], 0)
        Z[:, 1 + v :] += products[:, i, j] + mirrored

        # N_0 V_1 and N_0 V_2 reach the outputs only.
        Z[:, 1:, n:] += N[:, :1, n:, :n] @ Z[:, 1:, :n]

        order_bounds = np.zeros((DEGREE + 1, nodes, columns, inputs))
        sum_by_order = self.monomials.sum_by_order
        order_bounds[:, :, :n] = np.tensordot(sum_by_order, np.abs(Z[:, :, :n]), (1, 1))
        order_bounds[0] = np.abs(V0)
        return Z, order_bounds

    def _series_error(self, V: Array) -> Array:
        """Bound the error of the series in the outputs, of shape (nodes, outputs, inputs).

        `V` holds the bounds on the solution's terms, by order. The result is NaN where E does not
        contract.
        """
        n = self.n
        N = np.tensordot(self.monomials.sum_by_order, self.abs_N, (1, 1))
        # The series leaves a residual: the products of order 3 and 4, and the remainder of N.
        residual = N[1] @ V[2] + N[2] @ (V[1] + V[2]) + self.remainder @ V.sum(axis=0)
        # So its error in X obeys |e| <= E |e| + residual, and reaches the outputs through N.
        error_in_X = contraction_bound(self.E, residual[:, :n])
        return self.magnitude[:, n:, :n] @ error_in_X + residual[:, n:]

    # The rest only steers the branching. Scores have the shape (nodes, variables), with tau last.

    @cached_property
    def _contraction_scores(self) -> Array:
        """An estimate of each variable's part in the spectral radius of E."""
        n = self.n
        weights = spectral_sensitivities(self.E)
        by_monomial = np.einsum("pmij,pij->pm", self.abs_N[:, :, :n, :n], weights)
        weights_on_M = self.abs_Y.swapaxes(1, 2) @ weights
        by_disks = np.einsum("pvij,pij->pv", capped(self.radii[:, :, :n, :n]), weights_on_M)
        return np.nan_to_num(by_monomial @ self.monomials.variable_fractions + by_disks) + 1e-300

    def _gain_scores(self, term_norms: Array, error: Array, abs_V0: Array) -> Array:
        """Estimate how much each variable adds to the bound on the gain."""
        n = self.n
        _, outputs, inputs = error.shape
        # A disk of M acts on the outputs through its row, and is driven by its column.
        row_weights = (self.abs_N[:, 0, n:, :n] @ self.abs_Y).sum(axis=1)
        row_weights = np.pad(row_weights, ((0, 0), (0, outputs)), constant_values=1)
        by_disks = np.einsum("pvij,pi,pj->pv", capped(self.radii), row_weights, abs_V0.sum(axis=2))
        by_disks /= math.sqrt(outputs * inputs)

        # What the disks do not explain of the error is charged as the contraction is.
        unexplained = np.maximum(np.linalg.norm(error, axis=(1, 2)) - by_disks.sum(axis=1), 0)
        fractions = self._contraction_scores / self._contraction_scores.sum(axis=1, keepdims=True)
        weights = np.where(self.monomials.orders > 1, 1, LINEAR_WEIGHT)
        by_terms = (term_norms * weights) @ self.monomials.variable_fractions
        return by_terms + by_disks + unexplained[:, None] * fractions


def _gain_bound(
    G: Array, term_norms: Array, error: Array, variables: int, limit: Array
) -> tuple[Array, Array]:
    """Bound the largest singular value sigma of a polynomial matrix plus an error, on the cube.

    G has the shape (nodes, monomials, outputs, inputs), and `term_norms` holds its Frobenius norms.
    The bound is the least of three, of which the costly last is computed only where the others are
    not under the limit. With it comes the corner where the linear part peaks, where that is known.
    """
    linear = slice(1, 1 + variables)
    # sigma(G) <= sigma(|G|), as if every entry had the worst phase.
    by_magnitudes = _largest_singular_value(np.abs(G).sum(axis=1) + error)
    # sigma(G) <= sigma(G_0) + sum |G_i|_F + sigma(|quadratic terms| + error).
    nonlinear = _largest_singular_value(np.abs(G[:, 1 + variables :]).sum(axis=1) + error)
    by_norms = _largest_singular_value(G[:, 0]) + term_norms[:, linear].sum(axis=1) + nonlinear
    bound = np.minimum(by_magnitudes, by_norms)

    # sigma(G) <= (the largest sigma of the linear part at a corner) + the same last term.
    is_near = (bound * _UPWARD >= limit) & np.isfinite(bound)
    corner = np.zeros((len(G), variables))
    linear_peak, corner[is_near] = _linear_peak(G[is_near, : 1 + variables])
    bound[is_near] = np.minimum(bound[is_near], linear_peak + nonlinear[is_near])
    return bound, corner


def _linear_peak(G: Array) -> tuple[Array, Array]:
    """Bound the largest singular value of ``G_0 + sum_i G_i x_i`` on the cube, and find its corner.

    G has the shape (nodes, 1 + variables, outputs, inputs). Of many variables, the first are
    bounded by the norms of their terms, and their signs in the corner are zero.
    """
    variables = G.shape[1] - 1
    by_norm = max(variables - _MAX_BY_CORNERS, 0)
    corners = np.array(list(product((-1.0, 1.0), repeat=variables - by_norm)))
    at_corners = G[:, 0] + np.tensordot(corners, G[:, 1 + by_norm :], (1, 1))
    gains = _largest_singular_value(at_corners)
    norms = np.linalg.norm(G[:, 1 : 1 + by_norm], axis=(2, 3)).sum(axis=1)
    worst_corner = np.pad(corners[gains.argmax(axis=0)], ((0, 0), (by_norm, 0)))
    return gains.max(axis=0) + norms, worst_corner


def _largest_singular_value(M: Array) -> Array:
    """Return the largest singular value of each matrix, or infinity if an entry is not finite."""
    is_finite = np.isfinite(M).all(axis=(-2, -1))
    return np.where(is_finite, singular_values(np.nan_to_num(M, posinf=0))[..., 0], np.inf)


def singular_values(M: Array) -> Array:
    """Return the largest two singular values of each matrix along a new last axis, or the only one.

    They are the roots of the eigenvalues of the Gram matrix, in closed form for two columns. On
    stacks of small matrices that is much quicker than a singular value decomposition.
    """
    if min(M.shape[-2:]) == 1:
        return np.linalg.norm(M, axis=(-2, -1))[..., None]
    tall = M if M.shape[-2] >= M.shape[-1] else M.swapaxes(-1, -2)
    if tall.shape[-1] > 2:
        rising_eigenvalues = np.linalg.eigvalsh(tall.conj().swapaxes(-1, -2) @ tall)
        return np.sqrt(np.abs(rising_eigenvalues[..., :-3:-1]))
    left = tall[..., 0]
    right = tall[..., 1]
    left_square = np.vecdot(left, left).real
    right_square = np.vecdot(right, right).real
    trace = left_square + right_square
    eigenvalue_gap = np.hypot(left_square - right_square, 2 * np.abs(np.vecdot(left, right)))
    return np.sqrt(np.abs(trace[..., None] + eigenvalue_gap[..., None] * [1, -1]) / 2)
