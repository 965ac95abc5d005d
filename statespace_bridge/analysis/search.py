"""Look for the worst member of a hull of matrices. This finds witnesses, and proves nothing.

It takes the vertices, points along the edges, and seeded points inside. From the worst of those, a
pattern search moves toward and away from vertices in shrinking steps.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations, islice

import numpy as np
from scipy.linalg import matrix_balance

from polyrobust.algebra.exact import Exact, characteristic, mixed
from polyrobust.algebra.polynomials import confirmed_roots
from polyrobust.checks import Array

Measure = Callable[[Array], Array]  # of each pole; larger is worse

_SAMPLE_WORK = 60_000  # members times states squared
_SAMPLES = (120, 1200)  # the least and the most members to start from
_STEPS = 0.6 ** np.arange(2, 18)  # of the pattern search, as shares of the way to a vertex
_WELL_CONDITIONED = 1e6  # eigenvectors better than this leave no doubt about the eigenvalues
_MAX_EXACT_STATES = 30
_FALSE_ALARMS = 20


class Members:
    """The members of a hull that have been looked at: their weights and their poles."""

    def __init__(self, matrices: Array) -> None:
        self.matrices = matrices
        count, n, _ = matrices.shape
        self.weights, self.poles = np.zeros((0, count)), np.zeros((0, n), dtype=complex)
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

    def confirmed_worst(self, exact: Exact, excess: Measure) -> int:
        """The worst member. If it seems to be outside, that is not the rounding of its poles.

        Clustered eigenvalues scatter, so they are found again from the exact polynomial. Members
        still in doubt after many such false alarms are forgotten.
        """
        for _ in range(_FALSE_ALARMS):
            scores = excess(self.poles).max(axis=1)
            worst, n = int(scores.argmax()), self.poles.shape[1]
            if scores[worst] < 0 or n > _MAX_EXACT_STATES:
                return worst
            balanced = matrix_balance(np.tensordot(self.weights[worst], self.matrices, 1))[0]
            if np.linalg.cond(np.linalg.eig(balanced)[1]) < _WELL_CONDITIONED:
                return worst
            self.poles[worst] = confirmed_roots(
                characteristic(mixed(self.weights[[worst]], exact))[0]
            )
            if excess(self.poles[worst]).max() >= 0:
                return worst
        kept = excess(self.poles).max(axis=1) < 0
        self.weights, self.poles = self.weights[kept], self.poles[kept]
        return int(excess(self.poles).max(axis=1).argmax())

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
