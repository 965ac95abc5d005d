"""The peak of a sensitivity over frequency and over the convex hull of some plants.

A sensitivity is a ratio n / c of polynomials that are both linear in the plant. At one frequency,
its worst plant lies on an edge of the hull, and `peak_ratio` finds it in closed form. The peak over
frequency is searched for, so it is no proof.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.convex_hull import EdgePolynomial, peak_ratio
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.specs.limits import Limit

_ZOOMS = 5  # grids, each around the worst frequency of the one before
_ZOOM_POINTS = 17  # over two intervals, so each grid is eight times as fine


class SensitivityPeak(NamedTuple):
    """Where a sensitivity comes closest to its limit, or passes it furthest.

    Attributes
    ----------
    value, limit : float
        The sensitivity's magnitude there, and its limit.
    omega : float
        In radians per sample.
    weights : ndarray, shape (vertices,)
        How the plant mixes the vertices.
    """

    value: float
    limit: float
    omega: float
    weights: Array


def hull_peak(n: Polynomials, c: Polynomials, limit: Limit, frequencies: Array) -> SensitivityPeak:
    """Search a grid of frequencies for the peak of ``|n / c| / limit``, and zoom in on it."""
    grid = limit.grid(frequencies)
    for _ in range(_ZOOMS):
        omega = grid
        z = np.exp(1j * omega)
        ratios, edge_points = peak_ratio(n(z), c(z))
        worst = int(np.nan_to_num(np.abs(ratios) / limit.at(omega)).argmax())
        below = omega[max(worst - 1, 0)]
        above = omega[min(worst + 1, len(omega) - 1)]
        grid = np.union1d(np.linspace(below, above, _ZOOM_POINTS), omega[worst])
    start, end, fraction = edge_points[worst]
    weights = EdgePolynomial(int(start), int(end), float(fraction), np.zeros(0)).weights(len(n))
    value = float(abs(ratios[worst]))
    return SensitivityPeak(value, float(limit.at(omega)[worst]), float(omega[worst]), weights)
