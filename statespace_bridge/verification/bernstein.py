"""Prove a hull of matrices by enclosing its characteristic polynomials.

They do not form a polytope, but they lie in that of their Bernstein coefficients, which
closes in on them as the simplex of weights is cut. Zero exclusion settles each piece.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.convex_hull import zero_exclusion
from polyrobust.polynomials.exact import Exact, characteristic, mixed
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.root_bounds import RootBound

_BUDGET = 1.5e7  # multiplications of integers
_PIECES = 200  # of the simplex
_ARCS = 20_000  # for each piece


def enclose(matrices: Exact, bounds: tuple[RootBound, ...]) -> Array | bool:
    """True if proved, the weights of a member that may fail, or False if undecided."""
    count, n, _ = matrices.numerators.shape
    varies = (matrices.numerators != matrices.numerators[0]).any(axis=0)
    if min(varies.any(axis=0).sum(), varies.any(axis=1).sum()) <= 1:
        # A determinant is linear in one row or column, so these polynomials are a polytope.
        if count * n**4 > _BUDGET:
            return False
        vertices = Exact.stack([characteristic(matrices[j : j + 1])[0] for j in range(count)])
        outcomes = (zero_exclusion(Polynomials.of(vertices), bound) for bound in bounds)
        outcome = next((outcome for outcome in outcomes if outcome is not True), True)
        return outcome if isinstance(outcome, bool) else outcome.weights(count)
    cost = math.comb(n + count - 1, count) * count * (n + 2) ** 3
    pieces = deque([np.eye(count)])
    floats = matrices.rounded()
    for _ in range(min(int(_BUDGET) // cost, _PIECES)):
        corners = pieces.popleft()  # rows of weights: halves of halves, so exact
        family = Polynomials.of(characteristic(mixed(corners, matrices)))
        if not all(zero_exclusion(family, bound, _ARCS) is True for bound in bounds):
            middle, halves = bisected(corners, corners)
            poles = np.linalg.eigvals(np.tensordot(middle, floats, 1))
            if any(bound.measure(poles).max() >= bound.level for bound in bounds):
                return middle
            pieces.extend(halves)
        if not pieces:
            return True
    return False


def bisected(corners: Array, positions: Array) -> tuple[Array, list[Array]]:
    """Cut a simplex across its longest edge: the middle of that edge, and the two halves.

    Each row of `corners` holds a corner's weights. Edges are measured between its `positions`.
    """
    flat = positions.reshape(len(corners), -1)
    lengths = np.abs(flat[:, None] - flat).sum(axis=-1)
    ends = divmod(int(lengths.argmax()), len(corners))
    middle, rows = corners[list(ends)].mean(axis=0), np.arange(len(corners))[:, None]
    return middle, [np.where(rows == end, middle, corners) for end in ends]
