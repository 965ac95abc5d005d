"""Least squares under linear inequalities. This is the one place that calls quadprog.

A change of unknowns turns each problem into finding the shortest vector in a polyhedron. Two
methods solve that: quadprog's for small programs, and a working-set dual for long ones.
"""

from collections.abc import Callable

import numpy as np
import quadprog

from polyrobust.checks import Array

# The shortest y with rows @ y >= floor, or None. Rows have unit length, and the largest floor is 1.
Method = Callable[[Array, Array], Array | None]


def goldfarb_idnani(rows: Array, floor: Array) -> Array | None:
    """quadprog. It has no iteration limit, and swaps two tied constraints for ever.

    Each constraint is therefore eased by its own amount, far above rounding, so that none tie.
    """
    size = rows.shape[1]
    eased = floor - 1e-10 * np.random.default_rng(0).uniform(1, 2, len(floor))
    try:
        return quadprog.solve_qp(np.eye(size), np.zeros(size), rows.T, eased, factorized=True)[0]
    except ValueError:  # "constraints are inconsistent, no solution"
        return None


def lawson_hanson(rows: Array, floor: Array) -> Array | None:
    """The dual, as non-negative least squares. Bounded, even on thousands of near-parallel rows.

    It works on the rows that bind, and the most broken one from each stretch of the others.
    """
    from scipy.optimize import nnls

    size = rows.shape[1]
    stretches = np.minimum(np.arange(6 * size * (len(rows) // (6 * size) + 1)), len(rows) - 1)
    stretches = stretches.reshape(6 * size, -1)
    y, working = np.zeros(size), np.zeros(0, dtype=int)
    for _ in range(100):
        broken = floor - rows @ y
        broken[working] = 0
        worst = stretches[np.arange(len(stretches)), broken[stretches].argmax(axis=1)]
        new = worst[broken[worst] > 1e-9 * (1 + np.abs(y).max())]
        if not len(new):
            return y
        working = np.concatenate([working, new])
        dual = np.vstack([rows[working].T, floor[working]])
        try:
            weights, distance = nnls(dual, np.eye(size + 1)[-1], maxiter=100 * size)
        except RuntimeError:  # out of iterations
            break
        if distance < 1e-6:
            break
        y, working = dual[:-1] @ weights / distance**2, working[weights > 0]
    return None


def least_squares(A: Array, b: Array, G: Array, h: Array, method: Method) -> Array | None:
    """Minimise ``|A x - b|`` subject to ``G x >= h``. None if the constraints cannot be met.

    The unknowns are changed to make A's columns orthonormal. Directions that A does not see
    would make the Hessian singular, and are removed: G must not see them either.
    """
    if not all(np.isfinite(array).all() for array in (A, b, G, h)) or not A.any():
        return None
    scale = np.abs(A).max(axis=0)
    scale[scale == 0] = 1
    triangle = np.asarray(np.linalg.qr(np.column_stack([A / scale, b]), mode="r"))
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
    y = method(rows, floor / floor.max())
    return None if y is None or not np.isfinite(y).all() else free + basis @ y * floor.max()


def real_rows(values: Array) -> Array:
    """Complex equations, along all axes but the last, as twice as many real ones."""
    flat = values.reshape(-1, values.shape[-1])
    return np.vstack([flat.real, flat.imag])
