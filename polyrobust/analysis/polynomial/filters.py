"""Filtering by a polynomial whose roots may crowd around z = 1."""

from __future__ import annotations

import numpy as np

from polyrobust.checks import Array


def through_poles(c: Array, poles: Array, signal: Array) -> Array:
    """Filter a signal by ``1 / c``, whose roots are `poles`.

    Those next to z = 1 go one at a time, because their joint coefficients would lose them.
    """
    from scipy.signal import lfilter

    for pole in poles[np.abs(poles - 1) < 0.05]:
        signal, c = lfilter([1], [1, -pole], signal), lfilter([1], [1, -pole], c)[:-1]
    return lfilter([1], c, signal).real
