"""Linear recurrences, as banded triangular systems.

This is ``scipy.signal.lfilter``, whose import alone takes as long as a small design.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import Array

_AT_ONCE = 200_000  # samples times taps


def filtered(b: ArrayLike, a: ArrayLike, signal: Array) -> Array:
    """From rest, by ``b / a`` in powers of z^-1."""
    return solved(np.asarray(a), np.convolve(np.asarray(b, dtype=float), signal)[: len(signal)])


def solved(a: Array, drive: Array) -> Array:
    """The y of ``a y = drive``, from rest."""
    lags = len(a) - 1
    y = np.concatenate([np.zeros(lags), drive / a[0]])
    length = min(max(_AT_ONCE // len(a), len(a)), len(drive) + 1)
    advance = recurrence(np.asarray(a / a[0], y.dtype), length)
    for start in range(lags, len(y), length):
        advance(y, start)
    return y[lags:]


def recurrence(a: Array, length: int) -> Callable[[Array, int], None]:
    """For a monic a. The function turns `length` samples of a drive into those of y, in place.

    It takes the array and the first of those samples. The earlier values of y stand before that.
    """
    from scipy.linalg import blas

    lags, solve = len(a) - 1, blas.get_blas_funcs("tbsv", (a,))
    band = np.repeat(a[None], lags + length, axis=0).T
    band[:, :lags] *= np.add.outer(np.arange(len(a)), np.arange(lags)) >= lags  # they are known

    def advance(y: Array, start: int) -> None:
        part = y[start - lags : start + length]
        part[:] = solve(lags, band[:, : len(part)], part, lower=1, diag=1)

    return advance
