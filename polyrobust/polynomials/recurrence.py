"""Linear recurrences, solved as banded triangular systems.

The recurrence ``sum(a[i] y[k - i]) = drive[k]`` is a lower triangular Toeplitz system for y, which
the BLAS routine ``tbsv`` solves by forward substitution. This does the job of
``scipy.signal.lfilter``, whose import alone takes as long as a small design.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import Array

_BAND_ENTRIES = 200_000  # samples times coefficients in the band matrix of one block


def filtered(b: ArrayLike, a: ArrayLike, signal: Array) -> Array:
    """Filter a one-dimensional signal by ``b / a``, in powers of z^-1, starting from rest."""
    drive = np.convolve(np.asarray(b, dtype=float), signal)[: len(signal)]
    return solve_recurrence(np.asarray(a), drive)


def solve_recurrence(a: Array, drive: Array) -> Array:
    """Solve ``a y = drive`` for the signal y, starting from rest. It is as long as `drive`."""
    order = len(a) - 1
    y = np.concatenate([np.zeros(order), drive / a[0]])
    block_length = min(max(_BAND_ENTRIES // len(a), len(a)), len(drive) + 1)
    advance = recurrence(np.asarray(a / a[0], y.dtype), block_length)
    for start in range(order, len(y), block_length):
        advance(y, start)
    return y[order:]


def recurrence(a: Array, length: int) -> Callable[[Array, int], None]:
    """Return a function ``advance(y, start)`` that solves ``a y = drive`` on one block, in place.

    The polynomial `a` must be monic. Before the call, ``y[start : start + length]`` holds the
    drive, and the ``len(a) - 1`` entries before it hold the past of y. After it, the block holds y.
    """
    from scipy.linalg import blas

    order = len(a) - 1
    solve_banded = blas.get_blas_funcs("tbsv", (a,))
    # In band storage, band[i, j] is the matrix entry in row i + j and column j.
    band = np.repeat(a[None], order + length, axis=0).T
    # The first rows belong to past values, which are known. They become rows of the identity,
    # since the solver takes the diagonal to be 1.
    matrix_row = np.add.outer(np.arange(len(a)), np.arange(order))
    band[:, :order] *= (matrix_row >= order).astype(band.dtype)

    def advance(y: Array, start: int) -> None:
        """Overwrite the block of the drive that begins at `start` with the solution."""
        window = y[start - order : start + length]
        window[:] = solve_banded(order, band[:, : len(window)], window, lower=1, diag=1)

    return advance
