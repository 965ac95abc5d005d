"""This module solves least squares under linear inequalities. It alone calls quadprog.

The problem ``min |A x - b|`` subject to ``G x >= h`` is reduced to least-distance programming. Let
x0 be the unconstrained solution, and let the columns of ``A W`` be orthonormal. With
``x = x0 + W y``, it remains to find the shortest y with ``G W y >= h - G x0``.

quadprog has no iteration limit. Where two constraints tie, rounding violates each in turn, and it
swaps them for ever. But it ignores a constraint that is violated by less than 1e-15, whatever the
problem's size. So the problem is scaled down until that is far above its rounding errors, and y is
bounded so that it stays small. Each iteration then removes a real violation, and lengthens y.
"""

import numpy as np
import quadprog

from polyrobust.checks import Array

_SCALE = 1e-6  # the factor on quadprog's problem, which makes its tolerance 1e-9
_TOLERANCE = 1e-8  # constraints that quadprog has not seen may be violated by this much
_MAX_ENTRY = 1e5  # a solution with a larger entry counts as no solution
_MAX_BLOCKS = 600  # the most constraints that quadprog is given at first
_RANK_TOLERANCE = 1e-14  # singular values under this fraction of the largest count as zero


def _least_distance(rows: Array, lower: Array) -> Array | None:
    """Return the shortest y with ``rows @ y >= lower``, or None if there is none.

    `rows` has shape (constraints, unknowns) and rows of unit length. No entry of `lower` is over 1.

    There may be thousands of nearly parallel rows, so they are added by constraint generation.
    The rows are cut into consecutive blocks. The working set starts with the first of each block,
    and in every round the most violated of each block joins it.
    """
    unknowns = rows.shape[1]
    identity = np.eye(unknowns)
    block_length = -(-len(rows) // _MAX_BLOCKS)  # rounded up
    block_starts = np.arange(0, len(rows), block_length)
    blocks = np.minimum(block_starts[:, None] + np.arange(block_length), len(rows) - 1)
    working = block_starts
    while True:
        C = np.concatenate([rows.take(working, axis=0), identity, -identity]).T
        b = _SCALE * np.concatenate([lower[working], np.full(2 * unknowns, -_MAX_ENTRY)])
        try:
            y = quadprog.solve_qp(identity, np.zeros(unknowns), C, b, factorized=True)[0] / _SCALE
        except ValueError:  # "constraints are inconsistent, no solution"
            return None
        violation = lower - rows @ y
        violation[working] = 0
        if not violation.max() > _TOLERANCE:
            return y
        worst = blocks[np.arange(len(block_starts)), violation[blocks].argmax(axis=1)]
        working = np.concatenate([working, worst[violation[worst] > _TOLERANCE]])


def _unconstrained_solution(A: Array, b: Array) -> tuple[Array, Array] | None:
    """Return the x0 that minimises ``|A x - b|``, and a W that makes ``A W`` orthonormal.

    W has shape (unknowns, rank of A). Return None if A is zero, or if the data are not finite.
    """
    columns = np.array([*A.T, b])  # in this order in memory, all that follows is twice as quick
    scale = np.abs(columns[:-1]).max(axis=1)
    if not (np.isfinite(columns).all() and scale.any()):
        return None
    scale[scale == 0] = 1
    columns[:-1] /= scale[:, None]
    R = np.asarray(np.linalg.qr(columns.T, mode="r"))
    U, sigma, Vt = np.linalg.svd(R[:, :-1], full_matrices=False)
    in_range = sigma > _RANK_TOLERANCE * sigma[0]
    W = Vt[in_range].T / sigma[in_range] / scale[:, None]
    x0 = W @ (U[:, in_range].T @ R[:, -1])
    return x0, W


def least_squares(A: Array, b: Array, G: Array, h: Array) -> Array | None:
    """Minimise ``|A x - b|`` subject to ``G x >= h``. Return None if that is infeasible.

    A has shape (equations, unknowns), and G has shape (constraints, unknowns). The null space of A
    would make the Hessian singular, and is removed. It must lie in the null space of G too.
    """
    unconstrained = _unconstrained_solution(A, b)
    if unconstrained is None:
        return None
    x0, W = unconstrained
    rows = G @ W
    lower = h - G @ x0
    if np.all(lower <= 0):
        return x0
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    norms[norms == 0] = 1
    rows /= norms[:, None]
    lower /= norms
    if not (np.isfinite(rows).all() and np.isfinite(lower).all()):
        return None
    y = _least_distance(rows, lower / lower.max())
    if y is None:
        return None
    return x0 + W @ y * lower.max()


def real_rows(values: Array) -> Array:
    """Turn complex rows of shape (..., n) into a real matrix: real parts above imaginary parts."""
    flat = values.reshape(-1, values.shape[-1])
    return np.vstack([flat.real, flat.imag])
