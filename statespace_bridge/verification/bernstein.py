"""Prove that a hull of matrices has its poles in a region, by Bernstein enclosure and subdivision.

The claim is that ``A(w) = sum_j w_j A_j`` has all its eigenvalues within some root bounds, for all
weights ``w >= 0`` that sum to 1. There are `count` matrices A_j, each of shape (n, n).

Stable vertices prove nothing, because the characteristic polynomials of a polytope of matrices are
not a polytope. But each coefficient of ``det(z I - A(w))`` is a polynomial in w of degree at most
n. In the Bernstein basis of the simplex of weights::

    det(z I - A(w)) = sum over |k| = n of b_k(w) c_k(z),    b_k(w) = n! prod_j (w_j^k_j / k_j!).

The b_k are not negative, and sum to ``(sum_j w_j)^n = 1``. So every characteristic polynomial lies
in the convex hull of the polynomials c_k, which `characteristic` computes in exact arithmetic. If
the zero exclusion test proves that hull, the claim follows.

The hull of the c_k is too large, so a failed test refutes nothing. The simplex is then bisected,
and the enclosures of the halves are tighter. The claim is proved when every sub-simplex is.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.convex_hull import zero_exclusion
from polyrobust.polynomials.exact import Exact, characteristic, linear_combinations
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.root_bounds import RootBound

_BUDGET = 1.5e7  # the most multiplications of integers in one proof
_MAX_SIMPLICES = 200  # the most sub-simplices that are tested
_MAX_ARCS = 20_000  # the most arcs of a boundary in the zero exclusion test of one sub-simplex


def enclose(matrices: Exact, bounds: tuple[RootBound, ...]) -> Array | bool:
    """Try to prove that every convex combination of the matrices meets all the root bounds.

    `matrices` has shape (count, n, n). The result is True if that is proved, and False if it is
    undecided. Otherwise it is the weights, of shape (count,), of a matrix that seems to fail. The
    caller must confirm that counterexample.
    """
    if _vary_in_one_row_or_column(matrices):
        return _test_polytope(matrices, bounds)
    return _test_by_subdivision(matrices, bounds)


def _vary_in_one_row_or_column(matrices: Exact) -> bool:
    """Return whether the matrices are exactly equal outside a single row or a single column."""
    varies = (matrices.numerators != matrices.numerators[0]).any(axis=0)
    varying_columns = varies.any(axis=0).sum()
    varying_rows = varies.any(axis=1).sum()
    return bool(min(varying_columns, varying_rows) <= 1)


def _test_polytope(matrices: Exact, bounds: tuple[RootBound, ...]) -> Array | bool:
    """Decide as `enclose` does, for matrices that differ in only one row or column.

    A determinant is linear in that row or column, so ``det(z I - A(w)) = sum_j w_j det(z I - A_j)``
    exactly. The vertices' polynomials are then enough, and nothing is overestimated.
    """
    count, n, _ = matrices.numerators.shape
    if count * n**4 > _BUDGET:
        return False
    vertices = Exact.stack([characteristic(matrices[j : j + 1])[0] for j in range(count)])
    for bound in bounds:
        outcome = zero_exclusion(Polynomials.of(vertices), bound)
        if not isinstance(outcome, bool):
            return outcome.weights(count)
        if not outcome:
            return False
    return True


def _test_by_subdivision(matrices: Exact, bounds: tuple[RootBound, ...]) -> Array | bool:
    """Decide as `enclose` does, by a breadth-first branch and bound on the simplex of weights."""
    count, n, _ = matrices.numerators.shape
    cost_per_simplex = math.comb(n + count - 1, count) * count * (n + 2) ** 3
    rounded_matrices = matrices.rounded()

    # Each simplex has the weights of one corner in each row. They come from repeated halving, so
    # floats hold them exactly. The proved simplices and the pending ones always cover all weights.
    pending = deque([np.eye(count)])
    for _ in range(min(int(_BUDGET) // cost_per_simplex, _MAX_SIMPLICES)):
        corners = pending.popleft()
        enclosure = Polynomials.of(characteristic(linear_combinations(corners, matrices)))
        is_proved = all(zero_exclusion(enclosure, bound, _MAX_ARCS) is True for bound in bounds)
        if not is_proved:
            midpoint, halves = bisected(corners, corners)
            poles = np.linalg.eigvals(np.tensordot(midpoint, rounded_matrices, 1))
            if any(bound.measure(poles).max() >= bound.level for bound in bounds):
                return midpoint
            pending.extend(halves)
        if not pending:
            return True
    return False


def bisected(corners: Array, positions: Array) -> tuple[Array, list[Array]]:
    """Cut a simplex across its longest edge, and return that edge's midpoint and the two halves.

    Each row of `corners` holds one corner's weights. Edges are measured in the 1-norm between the
    `positions`, which hold an array for each corner. Each half is the simplex with one end of the
    edge moved to the midpoint, so the two together cover it.
    """
    count = len(corners)
    points = positions.reshape(count, -1)
    edge_lengths = np.abs(points[:, None] - points).sum(axis=-1)
    ends = divmod(int(edge_lengths.argmax()), count)
    midpoint = corners[list(ends)].mean(axis=0)
    rows = np.arange(count)[:, None]
    return midpoint, [np.where(rows == end, midpoint, corners) for end in ends]
