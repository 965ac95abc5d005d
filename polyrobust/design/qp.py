"""Least squares under linear inequalities. This is the one place that calls quadprog.

A change of unknowns turns each problem into finding the shortest vector in a polyhedron.

quadprog has no iteration limit. Where two constraints tie, rounding breaks each in turn, and it
swaps them for ever. But it ignores a constraint that is broken by less than 1e-15, whatever the
problem's size. So the problem is shrunk until that is far above its rounding, and is fenced in so
that it stays small. Each iteration then mends a real violation, and lengthens the vector.
"""

import numpy as np
import quadprog

from polyrobust.checks import Array

_SHRINK = 1e-6  # which makes quadprog's tolerance 1e-9
_TOLERANCE = 1e-8  # rows that quadprog has not seen may be broken by this much
_FENCE = 1e5  # a solution with a larger entry counts as none
_STRETCHES = 600  # of more rows, quadprog sees one from each stretch at first


def _shortest(rows: Array, floor: Array) -> Array | None:
    """The shortest y with ``rows @ y >= floor``. Rows have unit length, and no floor is over 1.

    Thousands of near-parallel rows are thinned. The most broken of each stretch joins the others.
    """
    size, stride = rows.shape[1], -(-len(rows) // _STRETCHES)
    identity, starts = np.eye(size), np.arange(0, len(rows), stride)
    delay_intervals = np.minimum(starts[:, None] + np.arange(stride), len(rows) - 1)
    working = starts
    while True:
        C = np.concatenate([rows.take(working, axis=0), identity, -identity]).T
        b = _SHRINK * np.concatenate([floor[working], np.full(2 * size, -_FENCE)])
        try:
            y = quadprog.solve_qp(identity, np.zeros(size), C, b, factorized=True)[0] / _SHRINK
        except ValueError:  # "constraints are inconsistent, no solution"
            return None
        broken = floor - rows @ y
        broken[working] = 0
        if not broken.max() > _TOLERANCE:
            return y
        worst = delay_intervals[np.arange(len(starts)), broken[delay_intervals].argmax(axis=1)]
        working = np.concatenate([working, worst[broken[worst] > _TOLERANCE]])


def least_squares(A: Array, b: Array, G: Array, h: Array) -> Array | None:
    """Minimise ``|A x - b|`` subject to ``G x >= h``. None if the constraints cannot be met.

    The unknowns are changed to make A's columns orthonormal. Directions that A does not see
    would make the Hessian singular, and are removed: G must not see them either.
    """
    columns = np.array([*A.T, b])  # in this order in memory, all that follows is twice as quick
    scale = np.abs(columns[:-1]).max(axis=1)
    if not (np.isfinite(columns).all() and scale.any()):
        return None
    scale[scale == 0] = 1
    columns[:-1] /= scale[:, None]
    triangle = np.asarray(np.linalg.qr(columns.T, mode="r"))
    U, sigma, Vt = np.linalg.svd(triangle[:, :-1], full_matrices=False)
    seen = sigma > 1e-14 * sigma[0]
    basis = Vt[seen].T / sigma[seen] / scale[:, None]
    free = basis @ (U[:, seen].T @ triangle[:, -1])
    rows, floor = G @ basis, h - G @ free
    if np.all(floor <= 0):
        return free
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    norms[norms == 0] = 1
    rows /= norms[:, None]
    floor /= norms
    if not (np.isfinite(rows).all() and np.isfinite(floor).all()):
        return None
    y = _shortest(rows, floor / floor.max())
    return None if y is None else free + basis @ y * floor.max()


def real_rows(values: Array) -> Array:
    """Complex equations, along all axes but the last, as twice as many real ones."""
    flat = values.reshape(-1, values.shape[-1])
    return np.vstack([flat.real, flat.imag])
