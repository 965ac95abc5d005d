"""Matrix functions of Taylor models: exponential, inverse and characteristic polynomial.

Every bound is entry by entry, and never in a norm. So none depends on the units of the states, and
the tiny entries that fast sampling makes keep their relative accuracy. Polynomials are rows of
coefficients in descending powers, of shape (cells, 1, length).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.polynomials.exact import EPS

_EXTRA_TERMS = 8  # of the exponential's series, beyond one for each state
_MIN_TERMS = 16  # on a matrix of spectral radius 1, the rest is under 1e-13
MAX_BY_MINORS = 7  # states; the number of minors doubles with each
_BLOCK = 4  # the series is summed as a polynomial in A^4, which saves products


def exponential(A: TaylorModel) -> TaylorModel:
    """``exp(A)``, by scaling and squaring."""
    n = A.shape[-1]
    squarings = max(math.ceil(math.log2(_spectral_bound(A) + 1e-300)), 0)
    A = A * 2.0**-squarings
    powers = [A.constant(np.eye(n)), A]
    for _ in range(_BLOCK - 1):
        powers.append(powers[-1] @ A)
    terms = _BLOCK * math.ceil(max(min(n, 4 * _MIN_TERMS) + _EXTRA_TERMS, _MIN_TERMS) / _BLOCK)

    def block(first: int) -> TaylorModel:
        parts = [powers[k] * (1 / math.factorial(first + k)) for k in range(_BLOCK)]
        rounding = EPS * sum(part.magnitude for part in parts)  # of the factorials
        return sum(parts[1:], parts[0]).widened(rounding)

    series = block(terms - _BLOCK)
    for first in range(terms - 2 * _BLOCK, -1, -_BLOCK):
        series = powers[_BLOCK] @ series + block(first)
    first_left_out = np.linalg.matrix_power(A.magnitude, terms) / float(math.factorial(terms))
    result = series.widened(_geometric_sum(A.magnitude / terms, first_left_out))
    for _ in range(squarings):
        result = result @ result
    return result


def _spectral_bound(A: TaylorModel) -> float:
    """The largest spectral radius of the entries' magnitudes, remainders aside."""
    sizes = A.sizes[0][np.isfinite(A.sizes[0]).all(axis=(1, 2))].max(axis=0, initial=0)
    return float(np.abs(np.linalg.eigvals(sizes)).max(initial=0))


def _geometric_sum(ratio: Array, first: Array) -> Array:
    """A bound on ``first + ratio first + ratio^2 first + ...``, for non-negative matrices.

    Any Y with ``Y >= first`` and ``ratio Y <= Y / 2`` shows that the sum is under 2 Y. Where the
    candidate fails that test, the bound is infinite.
    """
    candidate, power = first + 0.0, 4 * ratio
    for _ in range(ratio.shape[-1].bit_length() + 1):
        candidate, power = candidate + power @ candidate, power @ power
    valid = (ratio @ candidate <= 0.49 * candidate + 1e-300).all(axis=(-2, -1), keepdims=True)
    return np.where(valid, 2 * candidate, np.inf)


def inverse(A: TaylorModel) -> TaylorModel:
    """By the Neumann series around the inverse at each cell's centre."""
    identity = np.eye(A.shape[-1])
    guess = A.constant(0 * identity).shifted(np.linalg.pinv(np.nan_to_num(A.centre), rcond=0))
    residual, result = -(guess @ A) + identity, guess
    terms = A.monomials.degree + 1
    for _ in range(terms - 1):
        result = residual @ result + guess
    first_left_out = np.linalg.matrix_power(residual.magnitude, terms) @ guess.magnitude
    # The series is the inverse only if it converges, whatever the guess that it is applied to.
    series = _geometric_sum(residual.magnitude, np.broadcast_to(identity, first_left_out.shape))
    converges = np.isfinite(series).all(axis=(-2, -1), keepdims=True)
    rest = _geometric_sum(residual.magnitude, first_left_out)
    return result.widened(np.where(converges, rest, np.inf))


def hold(A: TaylorModel, B: TaylorModel) -> tuple[TaylorModel, TaylorModel]:
    """The matrices that advance ``x' = A x + B u`` by unit time under a constant input."""
    n, m = B.shape[1:]
    top = TaylorModel.concatenate([A, B])
    step = exponential(TaylorModel.concatenate([top, A.constant(np.zeros((m, n + m)))], axis=-2))
    return step[:n, :n], step[:n, n:]


def later_outputs(
    system: Sequence[TaylorModel], time: TaylorModel
) -> tuple[TaylorModel, TaylorModel]:
    """The C and D that give a continuous system's outputs after a time of constant input."""
    A, B, C, D = system
    step, entered = hold(A * time[None, None], B * time[None, None])
    return C @ step, C @ entered + D


def tustin(
    A: TaylorModel, B: TaylorModel, C: TaylorModel, D: TaylorModel
) -> tuple[TaylorModel, TaylorModel, TaylorModel, TaylorModel]:
    """The bilinear transform for unit time, in the coordinates that SciPy gives it."""
    identity = np.eye(A.shape[-1])
    back = inverse(A * -0.5 + identity)
    entering = back @ B
    return back * 2.0 - identity, entering, C @ back, D + C @ entering * 0.5


def resolvent(A: TaylorModel, B: TaylorModel) -> tuple[TaylorModel, TaylorModel]:
    """``det(x I - A)``, and ``adj(x I - A) B`` for one input with a row for each state.

    Terms that cancel in a polynomial still add up in its remainder. Expansion by minors has no
    such terms beyond the determinant's own, so it is used wherever it is affordable.
    """
    if A.shape[-1] <= MAX_BY_MINORS:
        return _by_minors(A, B)
    a = _by_berkowitz(A)
    return a, _adjugate_times(A, a, B)


def _by_minors(A: TaylorModel, B: TaylorModel) -> tuple[TaylorModel, TaylorModel]:
    """The minors of ``[x I - A, B]`` on its first rows, one more row at a time."""
    n, entries = A.shape[-1], TaylorModel.concatenate([-A, B])
    minors = A.constant(np.ones((1, 1)))
    for row, (columns, smaller, signs) in enumerate(_expansions(n)):
        cofactors = minors[smaller, :]
        total = ((entries[row, columns] * signs)[None, :] @ cofactors)[0, :]
        on_diagonal = (columns == row).argmax(axis=1)
        times_x = cofactors[np.arange(len(columns)), on_diagonal, :]
        times_x *= ((columns == row) @ signs)[:, None]
        zero = A.constant(np.zeros((len(columns), 1)))
        minors = TaylorModel.concatenate([times_x, zero]) + TaylorModel.concatenate([zero, total])
    # The last minors each leave out one column, counted from the right. Cramer's rule has the rest.
    return minors[:1, :], minors[:0:-1, :] * (-1.0) ** np.arange(n - 1, -1, -1)[:, None]


@cache
def _expansions(n: int) -> list[tuple[Array, Array, Array]]:
    """For each row: the sets of columns, where each is found without one column, and the signs."""
    found, places = [], dict[tuple[int, ...], int]({(): 0})
    for size in range(1, n + 1):
        sets = list(combinations(range(n + 1), size))
        smaller = [[places[s[:i] + s[i + 1 :]] for i in range(size)] for s in sets]
        found.append((np.array(sets), np.array(smaller), (-1.0) ** np.arange(size - 1, -1, -1)))
        places = {s: i for i, s in enumerate(sets)}
    return found


def _by_berkowitz(A: TaylorModel) -> TaylorModel:
    """``det(x I - A)``, one more state at a time. Slow states go first, so that less cancels."""
    sizes = np.nan_to_num(A.sizes[0]).max(axis=0)
    order = np.argsort((sizes * sizes.T).sum(axis=1), kind="stable")
    A = A[order[:, None], order]
    zero = A.constant(np.zeros((1, 1)))
    a = TaylorModel.concatenate([zero + 1.0, -A[:1, :1]])
    for k in range(1, A.shape[-1]):
        old, new = slice(k), slice(k, k + 1)
        coupling = A[new, old] @ _adjugate_times(A[old, old], a, A[old, new])
        a = TaylorModel.concatenate([a, zero]) - TaylorModel.concatenate(
            [zero, a * A[new, new] + coupling]
        )
    return a


def _adjugate_times(A: TaylorModel, a: TaylorModel, B: TaylorModel) -> TaylorModel:
    """``adj(x I - A) B``, given the determinant a."""
    columns = [B * 0.0, B]
    for k in range(1, A.shape[-1]):
        columns.append(A @ columns[-1] + B * a[k : k + 1])
    return TaylorModel.concatenate(columns)


def closed_loop_determinant(A: TaylorModel, B: TaylorModel, K: TaylorModel) -> TaylorModel:
    """``det(x I - A + B K)``. The last input closes on the polynomial, where its gain is exact."""
    if B.shape[-1] > 1:
        A = A - B[:-1] @ K[:-1, :]
    a, adjugate = resolvent(A, B[-1:])
    return a + K[-1:, :] @ adjugate
