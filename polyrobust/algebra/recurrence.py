"""Linear recurrences, as banded triangular systems.

This is ``scipy.signal.lfilter``, whose import alone takes as long as a small design.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import Array

_AT_ONCE = 200_000  # samples times taps


def filtered(b: ArrayLike, a: ArrayLike, signal: Array) -> Array:
    """From rest, by ``b / a`` in powers of z^-1."""
    return solved(np.asarray(a), np.convolve(np.asarray(b, dtype=float), signal)[: len(signal)])


def solved(a: Array, drive: Array, past: Array | None = None) -> Array:
    """The y of ``a y = drive``. `past` ends with the values of y before the first."""
    from scipy.linalg import blas

    lags, solve = len(a) - 1, blas.get_blas_funcs("tbsv", (a, drive))
    if not lags:
        return drive / a[0]
    y = np.concatenate([np.zeros(lags) if past is None else past[-lags:], drive / a[0]])
    length = min(max(_AT_ONCE // lags, 1), len(drive))
    a = a / a[0]
    band = np.repeat(a[None], length, axis=0).T
    for start in range(lags, len(y), length):
        part = y[start : start + length]
        if start > lags or past is not None:
            carried = np.convolve(a, y[start - lags : start])[lags:]
            part[:lags] -= carried[: len(part)]
        part[:] = solve(lags, band[:, : len(part)], part, lower=1, diag=1)
    return y[lags:]
