"""Matrix functions of Taylor models: the exponential, the inverse and the determinant.

With these, a plant's continuous matrices are carried through the zero-order hold to the
coefficients of its discrete transfer function, all over a sub-box.

Every bound is entry by entry, and never in a norm. So none depends on the units of the states, and
the tiny entries that fast sampling makes keep their relative accuracy. ``|A|`` below is the matrix
of bounds on the entries' magnitudes, for which ``|A B| <= |A| |B|``.

A matrix has the shape (sub-boxes, rows, columns). A polynomial is a row of coefficients in
descending powers, of shape (sub-boxes, 1, length).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.polynomials.exact import EPS

MAX_BY_MINORS = 7  # states of a determinant that is expanded; each more doubles the minors

# The exponential's series has a term for each state, since a chain of n states needs the power n.
_EXTRA_TERMS = 8
_MIN_TERMS = 16  # on a matrix of spectral radius 1, the rest is then under 1e-13
_MAX_CHAIN = 64
_BLOCK = 4  # the series is summed as a polynomial in A^4, which saves products


def exponential(A: TaylorModel) -> TaylorModel:
    """Enclose ``exp(A)``, by scaling and squaring: ``exp(A) = exp(A / 2^s)^(2^s)``.

    The series of the scaled matrix is cut after N terms. As ``(N + k)! >= N! N^k``, the rest is

        |sum(A^k / k!, k >= N)| <= sum((|A| / N)^k, k >= 0) |A|^N / N!.
    """
    n = A.shape[-1]
    squarings = max(math.ceil(math.log2(_spectral_bound(A) + 1e-300)), 0)
    A = A * 2.0**-squarings
    N = _BLOCK * math.ceil(max(min(n, _MAX_CHAIN) + _EXTRA_TERMS, _MIN_TERMS) / _BLOCK)

    first_omitted = np.linalg.matrix_power(A.magnitude, N) / float(math.factorial(N))
    rest = _geometric_sum(A.magnitude / N, first_omitted)
    result = _exponential_series(A, N).widened(rest)
    for _ in range(squarings):
        result = result @ result
    return result


def _exponential_series(A: TaylorModel, terms: int) -> TaylorModel:
    """Enclose ``sum(A^k / k!, k < terms)``, by Horner's rule in ``A^_BLOCK``."""
    powers = [A.constant(np.eye(A.shape[-1])), A]
    for _ in range(_BLOCK - 1):
        powers.append(powers[-1] @ A)

    def block(first: int) -> TaylorModel:
        """Enclose ``sum(A^k / (first + k)!, k < _BLOCK)``."""
        parts = [powers[k] * (1 / math.factorial(first + k)) for k in range(_BLOCK)]
        rounding_of_factorials = EPS * sum(part.magnitude for part in parts)
        return sum(parts[1:], parts[0]).widened(rounding_of_factorials)

    series = block(terms - _BLOCK)
    for first in range(terms - 2 * _BLOCK, -1, -_BLOCK):
        series = powers[_BLOCK] @ series + block(first)
    return series


def _spectral_bound(A: TaylorModel) -> float:
    """Estimate the spectral radius of ``|A|`` over all sub-boxes. It only chooses the scaling."""
    sizes = A.tail_norms[0]
    largest = sizes[np.isfinite(sizes).all(axis=(1, 2))].max(axis=0, initial=0)
    return float(np.abs(np.linalg.eigvals(largest)).max(initial=0))


def _geometric_sum(R: Array, F: Array) -> Array:
    """Bound ``F + R F + R^2 F + ...`` for non-negative matrices. Infinite where that fails.

    If ``Y >= F`` and ``R Y <= Y / 2``, then ``R^k F <= Y / 2^k``, and the sum is at most 2 Y. The
    candidate Y is a partial sum of the series with 4 R in place of R, so it is at least F.
    """
    Y = F + 0.0
    power = 4 * R
    for _ in range(R.shape[-1].bit_length() + 1):
        Y = Y + power @ Y
        power = power @ power
    # 0.49 in place of 1/2 covers the rounding of this test.
    is_valid = (R @ Y <= 0.49 * Y + 1e-300).all(axis=(-2, -1), keepdims=True)
    return np.where(is_valid, 2 * Y, np.inf)


def inverse(A: TaylorModel) -> TaylorModel:
    """Enclose the inverse of A, by the Neumann series.

    Let X be an approximate inverse at the sub-box's centre, and ``R = I - X A``. If the series of
    ``|R|^k`` converges, then A is invertible and ``A^-1 = sum(R^k X, k >= 0)``. After N terms the
    rest is at most ``sum(|R|^k, k >= 0) |R|^N |X|``.
    """
    identity = np.eye(A.shape[-1])
    X = A.constant(0 * identity).shifted(np.linalg.pinv(np.nan_to_num(A.centre), rcond=0))
    R = -(X @ A) + identity
    N = A.monomials.degree + 1
    series = X
    for _ in range(N - 1):
        series = R @ series + X

    first_omitted = np.linalg.matrix_power(R.magnitude, N) @ X.magnitude
    rest = _geometric_sum(R.magnitude, first_omitted)
    # A singular X could make `rest` finite although R does not contract, so that is tested apart.
    powers_of_R = _geometric_sum(R.magnitude, np.broadcast_to(identity, first_omitted.shape))
    converges = np.isfinite(powers_of_R).all(axis=(-2, -1), keepdims=True)
    return series.widened(np.where(converges, rest, np.inf))


def hold(A: TaylorModel, B: TaylorModel) -> tuple[TaylorModel, TaylorModel]:
    """Enclose the matrices that advance ``x' = A x + B u`` by unit time under a constant input.

    They are the upper blocks of ``exp([[A, B], [0, 0]])``.
    """
    n, m = B.shape[1:]
    upper_rows = TaylorModel.concatenate([A, B])
    zero_rows = A.constant(np.zeros((m, n + m)))
    transition = exponential(TaylorModel.concatenate([upper_rows, zero_rows], axis=-2))
    return transition[:n, :n], transition[:n, n:]


def later_outputs(
    system: Sequence[TaylorModel], time: TaylorModel
) -> tuple[TaylorModel, TaylorModel]:
    """Enclose the C and D that give a continuous system's outputs after a time of constant input.

    With the matrices Phi and Gamma of `hold` for that time, they are C Phi and C Gamma + D.
    """
    A, B, C, D = system
    Phi, Gamma = hold(A * time[None, None], B * time[None, None])
    return C @ Phi, C @ Gamma + D


def tustin(
    A: TaylorModel, B: TaylorModel, C: TaylorModel, D: TaylorModel
) -> tuple[TaylorModel, TaylorModel, TaylorModel, TaylorModel]:
    """Enclose the bilinear transform for unit time, in the coordinates that SciPy gives it.

    With ``W = (I - A / 2)^-1`` it is ``(2 W - I, W B, C W, D + C W B / 2)``.
    """
    identity = np.eye(A.shape[-1])
    W = inverse(A * -0.5 + identity)
    WB = W @ B
    return W * 2.0 - identity, WB, C @ W, D + C @ WB * 0.5


def resolvent(A: TaylorModel, B: TaylorModel) -> tuple[TaylorModel, TaylorModel]:
    """Enclose the polynomials ``det(x I - A)`` and ``adj(x I - A) B``, for one column B.

    The second has a row for each state, and both have n + 1 coefficients.

    Terms that cancel in a polynomial still add up in its remainder. Expansion by minors has no such
    terms beyond the determinant's own, so it is used wherever it is affordable.
    """
    if A.shape[-1] <= MAX_BY_MINORS:
        return _resolvent_by_minors(A, B)
    determinant = _determinant_by_berkowitz(A)
    return determinant, _adjugate_times(A, determinant, B)


def closed_loop_determinant(A: TaylorModel, B: TaylorModel, K: TaylorModel) -> TaylorModel:
    """Enclose the polynomial ``det(x I - A + B K)``.

    The last input, with the column b and the gain k, is closed by the matrix determinant lemma,
    ``det(M + b k) = det(M) + k adj(M) b``. That is linear in k, so a high gain costs no accuracy.
    """
    if B.shape[-1] > 1:
        A = A - B[:-1] @ K[:-1, :]
    determinant, adjugate_times_b = resolvent(A, B[-1:])
    return determinant + K[-1:, :] @ adjugate_times_b


class _LaplaceStep(NamedTuple):
    """How the minors on the first k rows are expanded along row k.

    Attributes
    ----------
    columns : ndarray of int, shape (minors, k)
        The set of columns of each minor.
    smaller_minors : ndarray of int, shape (minors, k)
        The position, in the step before, of the minor that lacks each of those columns.
    signs : ndarray, shape (k,)
    """

    columns: Array
    smaller_minors: Array
    signs: Array


@cache
def _laplace_steps(n: int) -> list[_LaplaceStep]:
    """Tabulate the expansion of all minors of an n by n + 1 matrix, one more row at a time."""
    steps = []
    positions: dict[tuple[int, ...], int] = {(): 0}
    for size in range(1, n + 1):
        column_sets = list(combinations(range(n + 1), size))
        smaller_minors = [
            [positions[columns[:i] + columns[i + 1 :]] for i in range(size)]
            for columns in column_sets
        ]
        signs = (-1.0) ** np.arange(size - 1, -1, -1)
        steps.append(_LaplaceStep(np.array(column_sets), np.array(smaller_minors), signs))
        positions = {columns: position for position, columns in enumerate(column_sets)}
    return steps


def _resolvent_by_minors(A: TaylorModel, B: TaylorModel) -> tuple[TaylorModel, TaylorModel]:
    """Compute `resolvent` from the minors of ``[x I - A, B]``, by Laplace's expansion."""
    n = A.shape[-1]
    constant_entries = TaylorModel.concatenate([-A, B])
    minors = A.constant(np.ones((1, 1)))  # a polynomial in x in each row
    for row, (columns, smaller_minors, signs) in enumerate(_laplace_steps(n)):
        cofactors = minors[smaller_minors, :]
        from_constants = ((constant_entries[row, columns] * signs)[None, :] @ cofactors)[0, :]

        # A minor that holds the diagonal entry of this row also gets x times its cofactor.
        is_diagonal = columns == row
        from_x = cofactors[np.arange(len(columns)), is_diagonal.argmax(axis=1), :]
        from_x *= np.where(is_diagonal, signs, 0).sum(axis=1)[:, None]

        zero = A.constant(np.zeros((len(columns), 1)))
        times_x = TaylorModel.concatenate([from_x, zero])
        minors = times_x + TaylorModel.concatenate([zero, from_constants])
    # Each of the last minors lacks one column, counted from the right. The first lacks B, and is
    # the determinant. By Cramer's rule the others, with alternating signs, are the rows of adj B.
    cramer_signs = (-1.0) ** np.arange(n - 1, -1, -1)[:, None]
    return minors[:1, :], minors[:0:-1, :] * cramer_signs


def _determinant_by_berkowitz(A: TaylorModel) -> TaylorModel:
    """Enclose ``det(x I - A)`` by Berkowitz's recursion, which needs no division.

    Bordering a matrix A_k by a column c, a row r and a diagonal entry d gives

        det(x I - A_(k+1)) = (x - d) det(x I - A_k) - r adj(x I - A_k) c.

    Slow states go first, so that less cancels.
    """
    sizes = np.nan_to_num(A.tail_norms[0]).max(axis=0)
    order = np.argsort((sizes * sizes.T).sum(axis=1), kind="stable")
    A = A[order[:, None], order]
    zero = A.constant(np.zeros((1, 1)))
    determinant = TaylorModel.concatenate([zero + 1.0, -A[:1, :1]])
    for k in range(1, A.shape[-1]):
        old = slice(k)
        new = slice(k, k + 1)
        coupling = A[new, old] @ _adjugate_times(A[old, old], determinant, A[old, new])
        times_x = TaylorModel.concatenate([determinant, zero])
        subtracted = TaylorModel.concatenate([zero, determinant * A[new, new] + coupling])
        determinant = times_x - subtracted
    return determinant


def _adjugate_times(A: TaylorModel, determinant: TaylorModel, B: TaylorModel) -> TaylorModel:
    """Enclose ``adj(x I - A) B``, given the coefficients a_k of ``det(x I - A)``.

    Its coefficients obey ``v_1 = B`` and ``v_(k+1) = A v_k + a_k B``.
    """
    coefficients = [B * 0.0, B]
    for k in range(1, A.shape[-1]):
        coefficients.append(A @ coefficients[-1] + B * determinant[k : k + 1])
    return TaylorModel.concatenate(coefficients)
