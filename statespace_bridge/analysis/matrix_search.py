"""Search a hull of matrices for a counterexample. Finding none proves nothing.

A point of the hull is ``sum_j w_j A_j``, for convex weights w on `count` matrices of shape (n, n).
The search starts from the vertices, points along the edges, and seeded random points inside. From
the worst of those, a pattern search moves toward and away from vertices in shrinking steps.

A computed pole outside the region may be an effect of rounding. It is confirmed either by a
first-order error estimate, or from the matrix's exact characteristic polynomial.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations, islice

import numpy as np
from scipy.linalg import eig, matrix_balance
from scipy.sparse.csgraph import connected_components

from polyrobust.analysis.pole_region import PoleRegion
from polyrobust.checks import Array
from polyrobust.polynomials.exact import Exact, characteristic, linear_combinations
from polyrobust.polynomials.expansions import confirmed_roots

# A function that scores each pole of an array. A larger score is worse.
Measure = Callable[[Array], Array]

_SAMPLE_WORK = 60_000  # the number of starting points times the states squared
_MIN_SAMPLES = 120  # the least budget of starting points
_MAX_SAMPLES = 1200  # the largest budget of starting points
_MAX_POINTS_PER_HALF_EDGE = 32  # on either side of an edge's midpoint

_STEPS = 0.6 ** np.arange(2, 18)  # of the pattern search, as fractions of the way to a vertex
_HEAVIEST_VERTICES = 4  # each step tries this many of the vertices with the largest weights
_RANDOM_VERTICES = 6  # and this many at random

_ROUNDING = 1e-14  # the error of a well-conditioned pole, relative to the largest pole
_MAX_TRUSTED_ERROR = 1e-6  # a larger relative error could carry a pole right across the region
_MIN_ALIGNMENT = 1e-300  # of a left and a right eigenvector; avoids a division by zero
_MAX_ERROR = 1e100  # keeps a perturbed pole finite
_MAX_EXACT_STATES = 40  # the most coupled states for which the exact polynomial is affordable
_MAX_FALSE_ALARMS = 20  # the most suspects that one confirmation examines
_COMPASS = np.array([1, -1, 1j, -1j])  # the directions in which a pole is perturbed


class HullSearch:
    """A search remembers every point of the hull that it has looked at.

    Attributes
    ----------
    matrices : ndarray, shape (count, n, n)
        The vertices of the hull.
    weights : ndarray, shape (points, count)
        The convex weights of each point.
    poles : ndarray, shape (points, n)
        The eigenvalues at each point.
    """

    def __init__(self, matrices: Array) -> None:
        """Evaluate the vertices, and the starting points between them."""
        count, n, _ = matrices.shape
        self.matrices = matrices
        self.weights = np.zeros((0, count))
        self.poles = np.zeros((0, n), dtype=complex)
        self._undecided: list[int] = []
        self._random = np.random.default_rng(0)

        self.add(np.eye(count))
        if count > 1:
            budget = int(np.clip(_SAMPLE_WORK // n**2, _MIN_SAMPLES, _MAX_SAMPLES))
            on_edges = self._edge_weights(budget)
            inside = self._random.dirichlet(np.full(count, count**-0.5), budget // 3)
            self.add(np.vstack([*on_edges, inside]))

    def _edge_weights(self, budget: int) -> Array:
        """Return about `budget` evenly spaced points on edges, with shape (points, edges, count).

        If there are too many edges, some are drawn at random. Each edge's midpoint is included.
        """
        count = len(self.matrices)
        edges = np.array(list(islice(combinations(range(count), 2), budget // 3)))
        if count * (count - 1) // 2 > len(edges):
            edges = self._random.integers(count, size=edges.shape)
        per_half_edge = min(budget // len(edges) // 2, _MAX_POINTS_PER_HALF_EDGE)
        fractions = np.linspace(0, 1, 2 * per_half_edge + 3)[1:-1, None, None]
        vertices = np.eye(count)
        return fractions * vertices[edges[:, 0]] + (1 - fractions) * vertices[edges[:, 1]]

    def add(self, weights: Array) -> None:
        """Compute and remember the poles at some more points, of shape (points, count)."""
        poles = np.linalg.eigvals(np.tensordot(weights, self.matrices, 1))
        self.weights = np.vstack([self.weights, weights])
        self.poles = np.vstack([self.poles, poles])

    def maximise(self, measure: Measure) -> int:
        """Run the pattern search on the worst pole's score, and return the worst point's index."""
        count = len(self.matrices)
        scores = measure(self.poles).max(axis=1)
        if count == 1:
            return int(scores.argmax())
        for step in _STEPS:
            worst_weights = self.weights[scores.argmax()]
            heaviest = np.argsort(-worst_weights)[:_HEAVIEST_VERTICES]
            at_random = self._random.permutation(count)[:_RANDOM_VERTICES]
            chosen = np.union1d(heaviest, at_random)
            vertices = (np.arange(count) == chosen[:, None]).astype(float)
            directions = vertices - worst_weights

            trials = np.maximum(worst_weights + step * np.vstack([directions, -directions]), 0)
            self.add(trials / trials.sum(axis=1, keepdims=True))
            new_poles = self.poles[len(scores) :]
            scores = np.append(scores, measure(new_poles).max(axis=1))
        return int(scores.argmax())

    def confirmed_outside(self, exact: Exact, pole_region: PoleRegion) -> int | None:
        """Return the index of a point that surely has a pole outside the region or on its boundary.

        `exact` holds the vertices without rounding. A suspect that stays undecided is no
        counterexample, and is set aside. The result is None if no suspect is confirmed.
        """
        for _ in range(_MAX_FALSE_ALARMS):
            scores = pole_region.excess(_perturbed(self.poles, _ROUNDING)).max(axis=(1, 2))
            scores[self._undecided] = -np.inf
            suspect = int(scores.argmax())
            if scores[suspect] < 0:
                return None
            if self._confirm(suspect, exact, pole_region):
                return suspect
            self._undecided.append(suspect)
        return None

    def _confirm(self, index: int, exact: Exact, pole_region: PoleRegion) -> bool:
        """Return whether one point fails for certain.

        Clustered eigenvalues scatter. So where rounding could decide, the point's poles are
        replaced by the roots of its exact polynomial, and an exact test settles a tie.
        """
        A, _ = matrix_balance(np.tensordot(self.weights[index], self.matrices, 1))
        poles, errors = _eigenvalues_with_errors(A)
        if _surely_outside(poles, errors, pole_region):
            return True

        factors = _characteristic_factors(linear_combinations(self.weights[[index]], exact)[0])
        if factors is None:
            return False
        self.poles[index] = np.concatenate([confirmed_roots(factor) for factor in factors])
        error = _ROUNDING * np.abs(self.poles[index]).max()
        if _surely_outside(self.poles[index], error, pole_region):
            return True
        return any(pole_region.fails_exactly(factor) for factor in factors)

    def trusted_poles(self, pole_region: PoleRegion) -> Array:
        """Return all poles in one vector, without the unconfirmed ones that seem to be outside."""
        return self.poles[pole_region.excess(self.poles) < 0]


def _perturbed(poles: Array, fraction: float) -> Array:
    """Move each pole four ways, by a fraction of the largest in its row: (points, n, 4)."""
    largest = np.abs(poles).max(axis=-1)
    return poles[..., None] + fraction * largest[..., None, None] * _COMPASS


def _eigenvalues_with_errors(A: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of A, and an estimate of how far rounding may have moved each.

    To first order, a perturbation E moves an eigenvalue by at most ``||E|| / |y* x|``, where y and
    x are its unit left and right eigenvectors. Here ``||E|| = n * _ROUNDING * max |A|``.
    """
    poles, left, right = eig(A, left=True)
    alignment = np.maximum(np.abs((left.conj() * right).sum(axis=0)), _MIN_ALIGNMENT)
    perturbation = len(A) * _ROUNDING * np.abs(A).max()
    return poles, np.minimum(perturbation / alignment, _MAX_ERROR)


def _surely_outside(poles: Array, errors: Array | float, pole_region: PoleRegion) -> bool:
    """Return whether some pole has a small error, and stays outside when moved by it four ways."""
    errors = np.broadcast_to(errors, poles.shape)
    moved = poles[:, None] + errors[:, None] * _COMPASS
    stays_outside = (pole_region.excess(moved) >= 0).all(axis=1)
    is_accurate = errors <= _MAX_TRUSTED_ERROR * np.abs(poles).max()
    return bool(np.any(stays_outside & is_accurate))


def _characteristic_factors(A: Exact) -> list[Exact] | None:
    """Return exact factors of ``det(z I - A)``, or None if they would take too long.

    A permutation makes A block triangular, with a diagonal block for each strongly connected
    component of its graph. Each of those blocks gives one factor.
    """
    count, labels = connected_components(A.numerators != 0, connection="strong")
    if np.bincount(labels).max() > _MAX_EXACT_STATES:
        return None
    components = (np.flatnonzero(labels == label) for label in range(count))
    return [characteristic(A[np.ix_(states, states)][None])[0] for states in components]
