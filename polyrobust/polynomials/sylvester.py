"""Sylvester matrices, and the Diophantine equation ``a p + b q = c`` of pole placement.

The plant is ``b / a``, the controller's feedback is ``q / p``, and c is the closed loop's
characteristic polynomial. All ascend in z^-1. With ``x = [p, q]``, the equation is the linear
system ``G x = c``, where the columns of the Sylvester matrix G are delayed copies of a and of b.
"""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import MAX_DEGREE, Array, coefficients, whole
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.expansions import roots
from polyrobust.polynomials.integrators import split_integrators

_REFINEMENT_STEPS = 8  # of iterative refinement, counting the first solution
_RANK_TOLERANCE = 1e-15  # singular values below this fraction of the largest count as zero
_CONVERGED = 1e-15  # the relative size of a last correction that shows convergence
_ILL_CONDITIONED = 1e14  # above this condition number, the refinement is not trusted
_MAX_RESIDUAL = 1e-12  # above this relative residual, the equation has no solution
_MAX_EXACT_UNKNOWNS = 24  # the largest system that is solved in fractions

# A pole and a zero count as one root if they are closer than a fraction of their distance from 1.
_SIMPLE_ROOT_GAP = 1e-5  # that fraction in general
_REPEATED_ROOT_GAP = 1e-2  # that fraction if the numerator vanishes at the pole
_ABSOLUTE_ROOT_GAP = 1e-11  # a gap that is always small enough
_VANISHING = 1e-14  # a value vanishes below this fraction of the sum of its terms' moduli

Order = int | tuple[int, int]


def degrees(order: Any, limit: int = MAX_DEGREE) -> tuple[int, int]:
    """Check the argument `order`, which is one int or a pair, and return ``(deg p, deg q)``."""
    pair = order if isinstance(order, tuple | list) else (order, order)
    if len(pair) != 2:
        raise ValueError(f"order must be one int or a pair (deg p, deg q), not {order!r}")
    return whole(pair[0], "order", 0, limit), whole(pair[1], "order", 0, limit)


def columns(b: Exact, a: Exact, order: tuple[int, int]) -> Exact:
    """Return the polynomials that multiply ``p_0, p_1, ..., q_0, q_1, ...`` in ``a p + b q``.

    The shape is (..., unknowns, coefficients), so each matrix is the transpose of G.
    """
    degree_p, degree_q = order
    delayed_a = [a.padded(0, delay=i) for i in range(degree_p + 1)]
    delayed_b = [b.padded(0, delay=i) for i in range(degree_q + 1)]
    return Exact.stack(delayed_a + delayed_b, axis=-2)


def sylvester(b: ArrayLike, a: ArrayLike, order: Order) -> Array:
    """Build the Sylvester matrix, which maps a controller to its closed-loop polynomial.

    The matrix G satisfies ``G @ [*p, *q] == a p + b q``, with all polynomials ascending in z^-1.

    Parameters
    ----------
    b, a : array_like
        The plant's numerator and denominator. Leading zeros of `b` are its delay.
    order : int or (int, int)
        The degrees of p and q. One number stands for both.

    Returns
    -------
    ndarray
        The matrix, with a row for each coefficient of ``a p + b q``, and a column for each
        coefficient of p and then of q.

    Raises
    ------
    ValueError
        If a polynomial is empty or not finite, or if a degree is negative or too large.

    See Also
    --------
    diophantine : Solve ``a p + b q = c`` for the controller.
    polyrobust.symbolic.sylvester : Build the same matrix from symbols.

    Examples
    --------
    >>> import polyrobust as pr
    >>> pr.sylvester([0, 2], [1, -0.5], order=(1, 0))
    array([[ 1. ,  0. ,  0. ],
           [-0.5,  1. ,  2. ],
           [ 0. , -0.5,  0. ]])
    """
    exact_b = Exact.of(coefficients(b, "b"))
    exact_a = Exact.of(coefficients(a, "a"))
    return columns(exact_b, exact_a, degrees(order)).rounded().T


def diophantine(b: ArrayLike, a: ArrayLike, c: ArrayLike, order: Order) -> tuple[Array, Array]:
    """Solve the pole-placement equation ``a p + b q = c`` for the polynomials q and p.

    All polynomials ascend in z^-1. If there are many solutions, the smallest is returned.

    Parameters
    ----------
    b, a : array_like
        The plant's numerator and denominator. Leading zeros of `b` are its delay.
    c : array_like
        The characteristic polynomial that the closed loop is to have.
    order : int or (int, int)
        The degrees of p and q. One number stands for both.

    Returns
    -------
    q : ndarray
        The numerator of the controller's feedback.
    p : ndarray
        The controller's denominator.

    Raises
    ------
    ValueError
        If there is no solution of that order. Either the order is too low, or `a` and `b` share
        a root that `c` lacks.

    See Also
    --------
    place : Design and verify a controller from the poles that it is to give.
    sylvester : Build the matrix of this equation.

    Notes
    -----
    The columns of the Sylvester matrix are scaled to a largest entry of 1, and "smallest" refers to
    the Euclidean norm in that scaling. The solution is refined with exact residuals. A small square
    system that is nearly singular is solved in rational arithmetic.

    Examples
    --------
    A gain of 0.5 moves this plant's pole from 1.5 to 0.5.

    >>> import polyrobust as pr
    >>> pr.diophantine([0, 2], [1, -1.5], [1, -0.5], order=0)
    (array([0.5]), array([1.]))
    """
    exact_b = Exact.of(coefficients(b, "b"))
    exact_a = Exact.of(coefficients(a, "a"))
    exact_c = Exact.of(coefficients(c, "c"))
    solution = solve(exact_b, exact_a, exact_c, degrees(order))
    if solution is None:
        raise ValueError(
            f"a p + b q = c has no solution of order {order}: "
            "the order is too low, or a and b share a root that c lacks"
        )
    return solution


def solve(b: Exact, a: Exact, c: Exact, order: tuple[int, int]) -> tuple[Array, Array] | None:
    """Return ``(q, p)`` with ``a p + b q = c``, or None if there is no solution of that order.

    The method is least squares on scaled columns, with iterative refinement. The residuals are
    exact, so the refinement reaches the last digit.
    """
    basis = columns(b, a, order).padded(len(c.numerators))
    G = basis.rounded().T
    scale = np.abs(G).max(axis=0)
    scale[scale == 0] = 1
    inverse = np.linalg.pinv(G / scale, rcond=_RANK_TOLERANCE)
    x = np.zeros(len(scale))
    for _ in range(_REFINEMENT_STEPS):
        residual = (c - Exact.of(x) @ basis).rounded()
        step = inverse @ residual
        x = x + step / scale

    still_moving = np.abs(step).max() > _CONVERGED * np.abs(x * scale).max()
    unreliable = still_moving or np.linalg.cond(G / scale) > _ILL_CONDITIONED
    small_and_square = len(G) == len(x) <= _MAX_EXACT_UNKNOWNS
    exact_solution = _solve_in_fractions(basis, c) if unreliable and small_and_square else None
    if exact_solution is not None:
        x = exact_solution
    elif np.abs(residual).max() > _MAX_RESIDUAL * (np.abs(G) @ np.abs(x)).max():
        return None
    length_of_p = order[0] + 1
    return x[length_of_p:], x[:length_of_p]


def _solve_in_fractions(basis: Exact, c: Exact) -> Array | None:
    """Solve the square system ``x @ basis = c`` by Gauss-Jordan elimination in fractions.

    This is for the systems that fast sampling makes nearly singular. A singular one gives None.
    """
    basis_polynomials = [basis[i] for i in range(len(basis.numerators))]
    augmented = Exact.stack([*basis_polynomials, c]).numerators.T * Fraction(1)  # [G | c]
    size = len(augmented)
    for k in range(size):
        pivot = next((i for i in range(k, size) if augmented[i, k]), None)
        if pivot is None:
            return None
        augmented[[k, pivot]] = augmented[[pivot, k]]
        pivot_row = augmented[k] / augmented[k, k]
        augmented = augmented - np.outer(augmented[:, k], pivot_row)
        augmented[k] = pivot_row
    return augmented[:, -1].astype(float)


def common_roots(b: Array, a: Array) -> Array:
    """Return the roots of `a` that `b` shares, or misses by under 1e-5 of their distance from 1.

    Rounding scatters a repeated root further than that, so a wider gap is allowed where the value
    of `b` vanishes. Each zero is matched with at most one pole.
    """
    if not b.any():
        return roots(np.trim_zeros(a, "b"))
    zeros_at_one, b = split_integrators(np.trim_zeros(b))
    poles_at_one, a = split_integrators(a)
    shared = [1 + 0j] * min(zeros_at_one, poles_at_one)
    zeros = list(roots(b))
    for pole in roots(np.trim_zeros(a, "b")):
        gaps = np.abs(np.array(zeros) - pole)
        b_vanishes = abs(np.polyval(b, pole)) <= _VANISHING * np.polyval(np.abs(b), abs(pole))
        relative_gap = _REPEATED_ROOT_GAP if b_vanishes else _SIMPLE_ROOT_GAP
        if zeros and gaps.min() <= relative_gap * abs(pole - 1) + _ABSOLUTE_ROOT_GAP:
            zeros.pop(int(gaps.argmin()))
            shared.append(pole)
    return np.array(shared, dtype=complex)
