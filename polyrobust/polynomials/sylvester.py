"""Sylvester matrices and the Diophantine equation ``a p + b q = c``."""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import MAX_DEGREE, Array, coefficients, whole
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.expansions import roots
from polyrobust.polynomials.integrators import split_integrators

_MAX_EXACT = 24  # unknowns

Order = int | tuple[int, int]


def degrees(order: Any, limit: int = MAX_DEGREE) -> tuple[int, int]:
    """``(deg p, deg q)`` from one int or a pair."""
    pair = order if isinstance(order, tuple | list) else (order, order)
    if len(pair) != 2:
        raise ValueError(f"order must be one int or a pair (deg p, deg q), not {order!r}")
    return whole(pair[0], "order", 0, limit), whole(pair[1], "order", 0, limit)


def columns(b: Exact, a: Exact, order: tuple[int, int]) -> Exact:
    """The polynomials that multiply p_0, p_1, ..., q_0, q_1, ..., along the last axis but one."""
    shifts = [c.padded(0, delay=i) for c, n in zip((a, b), order) for i in range(n + 1)]
    return Exact.stack(shifts, axis=-2)


def sylvester(b: ArrayLike, a: ArrayLike, order: Order) -> Array:
    """The matrix G with ``G @ [*p, *q] == a p + b q``, all ascending in z^-1.

    Parameters
    ----------
    b, a : array_like
        The plant. Leading zeros of `b` are its delay.
    order : int or (int, int)
        The degrees of p and q.

    Examples
    --------
    >>> sylvester([0, 2], [1, -0.5], order=(1, 0))
    array([[ 1. ,  0. ,  0. ],
           [-0.5,  1. ,  2. ],
           [ 0. , -0.5,  0. ]])
    """
    top, bottom = Exact.of(coefficients(b, "b")), Exact.of(coefficients(a, "a"))
    return columns(top, bottom, degrees(order)).rounded().T


def diophantine(b: ArrayLike, a: ArrayLike, c: ArrayLike, order: Order) -> tuple[Array, Array]:
    """Solve ``a p + b q = c`` and return ``(q, p)``; the smallest solution if there are many.

    Raises
    ------
    ValueError
        If there is no solution of that order.

    Examples
    --------
    >>> diophantine([0, 2], [1, -1.5], [1, -0.5], order=0)
    (array([0.5]), array([1.]))
    """
    top, bottom = Exact.of(coefficients(b, "b")), Exact.of(coefficients(a, "a"))
    solution = solve(top, bottom, Exact.of(coefficients(c, "c")), degrees(order))
    if solution is None:
        raise ValueError(
            f"a p + b q = c has no solution of order {order}: "
            "the order is too low, or a and b share a root that c lacks"
        )
    return solution


def solve(b: Exact, a: Exact, c: Exact, order: tuple[int, int]) -> tuple[Array, Array] | None:
    """Least squares on scaled columns, refined with exact residuals to the last digit."""
    basis = columns(b, a, order).padded(len(c.numerators))
    G = basis.rounded().T
    scale = np.abs(G).max(axis=0)
    scale[scale == 0] = 1
    inverse = np.linalg.pinv(G / scale, rcond=1e-15)
    x = np.zeros(len(scale))
    for _ in range(8):
        residual = (c - Exact.of(x) @ basis).rounded()
        step = inverse @ residual
        x = x + step / scale
    unsettled = (
        np.abs(step).max() > 1e-15 * np.abs(x * scale).max() or np.linalg.cond(G / scale) > 1e14
    )
    if unsettled and len(G) == len(x) <= _MAX_EXACT and (exact := _eliminate(basis, c)) is not None:
        x = exact
    elif np.abs(residual).max() > 1e-12 * (np.abs(G) @ np.abs(x)).max():
        return None
    return x[order[0] + 1 :], x[: order[0] + 1]


def _eliminate(basis: Exact, c: Exact) -> Array | None:
    """Gauss-Jordan in fractions, for the square systems that fast sampling makes near singular."""
    both = Exact.stack([*(basis[i] for i in range(len(basis.numerators))), c])
    rows = both.numerators.T * Fraction(1)
    for k in range(len(rows)):
        pivot = next((i for i in range(k, len(rows)) if rows[i, k]), None)
        if pivot is None:
            return None
        rows[[k, pivot]] = rows[[pivot, k]]
        unit = rows[k] / rows[k, k]
        rows = rows - np.outer(rows[:, k], unit)
        rows[k] = unit
    return rows[:, -1].astype(float)


def common_roots(b: Array, a: Array) -> Array:
    """The roots of `a` that `b` shares, or misses by under 1e-5 of their distance from z = 1.

    Rounding scatters a repeated root further than that, so there b's value decides.
    """
    if not b.any():
        return roots(np.trim_zeros(a, "b"))
    (in_b, b), (in_a, a) = split_integrators(np.trim_zeros(b)), split_integrators(a)
    zeros, poles, shared = list(roots(b)), roots(np.trim_zeros(a, "b")), [1 + 0j] * min(in_b, in_a)
    for pole in poles:
        gaps = np.abs(np.array(zeros) - pole)
        vanishes = abs(np.polyval(b, pole)) <= 1e-14 * np.polyval(np.abs(b), abs(pole))
        if zeros and gaps.min() <= (1e-2 if vanishes else 1e-5) * abs(pole - 1) + 1e-11:
            zeros.pop(int(gaps.argmin()))
            shared.append(pole)
    return np.array(shared, dtype=complex)
