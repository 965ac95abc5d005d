"""Look for the worst member of a hull of matrices. This finds witnesses, and proves nothing.

It takes the vertices, points along the edges, and seeded points inside. From the worst of those, a
pattern search moves toward and away from vertices in shrinking steps.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations, islice

import numpy as np
from scipy.linalg import eig, matrix_balance
from scipy.sparse.csgraph import connected_components

from polyrobust.analysis.pole_region import PoleRegion
from polyrobust.checks import Array
from polyrobust.polynomials.exact import Exact, characteristic, mixed
from polyrobust.polynomials.expansions import confirmed_roots

Measure = Callable[[Array], Array]  # of each pole; larger is worse

_SAMPLE_WORK = 60_000  # members times states squared
_SAMPLES = (120, 1200)  # the least and the most members to start from
_STEPS = 0.6 ** np.arange(2, 18)  # of the pattern search, as shares of the way to a vertex
_ROUNDING = 1e-14  # of a well-conditioned pole, relative to the largest
_MAX_EXACT_STATES = 40  # that are coupled with each other
_FALSE_ALARMS = 20
_COMPASS = np.array([1, -1, 1j, -1j])


class Members:
    """The members of a hull that have been looked at: their weights and their poles."""

    def __init__(self, matrices: Array) -> None:
        self.matrices = matrices
        count, n, _ = matrices.shape
        self.weights, self.poles = np.zeros((0, count)), np.zeros((0, n), dtype=complex)
        self._in_doubt: list[int] = []
        self._random = np.random.default_rng(0)
        vertices = np.eye(count)
        self.add(vertices)
        if count > 1:
            budget = int(np.clip(_SAMPLE_WORK // n**2, *_SAMPLES))
            pairs = np.array(list(islice(combinations(range(count), 2), budget // 3)))
            if count * (count - 1) // 2 > len(pairs):
                pairs = self._random.integers(count, size=pairs.shape)
            shares = np.linspace(0, 1, 2 * min(budget // len(pairs) // 2, 32) + 3)[1:-1, None, None]
            edges = shares * vertices[pairs[:, 0]] + (1 - shares) * vertices[pairs[:, 1]]
            inner = self._random.dirichlet(np.full(count, count**-0.5), budget // 3)
            self.add(np.vstack([*edges, inner]))

    def add(self, weights: Array) -> None:
        poles = np.linalg.eigvals(np.tensordot(weights, self.matrices, 1))
        self.weights, self.poles = (
            np.vstack([self.weights, weights]),
            np.vstack([self.poles, poles]),
        )

    def confirmed_outside(self, exact: Exact, target: PoleRegion) -> int | None:
        """A member that surely has a pole outside the target, or on its boundary.

        Clustered eigenvalues scatter, so where rounding could decide, they are found again from the
        exact polynomial. A member that stays in doubt is no witness, and is set aside.
        """
        for _ in range(_FALSE_ALARMS):
            scores = target.excess(_blurred(self.poles, _ROUNDING)).max(axis=(1, 2))
            scores[self._in_doubt] = -np.inf
            worst = int(scores.argmax())
            if scores[worst] < 0:
                return None
            A = matrix_balance(np.tensordot(self.weights[worst], self.matrices, 1))[0]
            if _surely_outside(*_with_errors(A), target):
                return worst
            if (c := _exact_polynomial(mixed(self.weights[[worst]], exact)[0])) is not None:
                self.poles[worst] = np.concatenate([confirmed_roots(factor) for factor in c])
                error = _ROUNDING * np.abs(self.poles[worst]).max()
                if _surely_outside(self.poles[worst], error, target) or any(
                    map(target.fails_exactly, c)
                ):
                    return worst
            self._in_doubt.append(worst)
        return None

    def trusted_poles(self, target: PoleRegion) -> Array:
        """All poles, but for those which seem to be outside and were not confirmed."""
        return self.poles[target.excess(self.poles) < 0]

    def climb(self, measure: Measure) -> int:
        """Move from the worst member toward and away from vertices; return the worst index."""
        count, scores = len(self.matrices), measure(self.poles).max(axis=1)
        for step in _STEPS if count > 1 else ():
            here = self.weights[scores.argmax()]
            used = np.union1d(np.argsort(-here)[:4], self._random.permutation(count)[:6])
            toward = (np.arange(count) == used[:, None]) - here
            tried = np.maximum(here + step * np.vstack([toward, -toward]), 0)
            self.add(tried / tried.sum(axis=1, keepdims=True))
            scores = np.append(scores, measure(self.poles[len(scores) :]).max(axis=1))
        return int(scores.argmax())


def _blurred(poles: Array, share: float) -> Array:
    """Each pole, moved by a share of its row's largest in four directions, along a new axis."""
    return poles[..., None] + share * np.abs(poles).max(axis=-1)[..., None, None] * _COMPASS


def _with_errors(A: Array) -> tuple[Array, Array]:
    """The eigenvalues, and how far rounding may have moved each."""
    poles, left, right = eig(A, left=True)
    alignment = np.maximum(np.abs((left.conj() * right).sum(axis=0)), 1e-300)
    return poles, np.minimum(len(A) * _ROUNDING * np.abs(A).max() / alignment, 1e100)


def _surely_outside(poles: Array, errors: Array | float, target: PoleRegion) -> bool:
    """Whether some pole is outside however it is moved, and is not moved so far as to span it."""
    errors = np.broadcast_to(errors, poles.shape)
    outside = (target.excess(poles[:, None] + errors[:, None] * _COMPASS) >= 0).all(axis=1)
    return bool(np.any(outside & (errors <= 1e-6 * np.abs(poles).max())))


def _exact_polynomial(A: Exact) -> list[Exact] | None:
    """Its factors, one for each set of coupled states. None if that would take too long."""
    count, labels = connected_components(A.numerators != 0, connection="strong")
    if np.bincount(labels).max() > _MAX_EXACT_STATES:
        return None
    blocks = (np.flatnonzero(labels == label) for label in range(count))
    return [characteristic(A[np.ix_(block, block)][None])[0] for block in blocks]
