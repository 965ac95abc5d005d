"""Check the ranges of named parameters, and spread points over their box.

As an array, a box is its `limits`, of shape (parameters, 2), with a row (low, high) for each
parameter. Points are the rows of an array of shape (points, parameters).
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from polyrobust import checks
from polyrobust.checks import MAX_PARAMETERS, MAX_VERTICES, Array, Interval, within_limit

Parameters = dict[str, float]
Ranges = Mapping[str, tuple[float, float]]

_SPREAD_POINTS = 400  # the most points of a grid, and the number of random ones
_MIN_LEVELS = 3  # with fewer values of each parameter, a grid would have no inner point
_MAX_LEVELS = 65  # the most values of one parameter in a grid
_CORNER_STRIDE = 4  # one random point in so many is a corner


def checked_ranges(parameters: Mapping[str, Interval]) -> dict[str, tuple[float, float]]:
    """Check the user's parameters, and return (low, high) for each. A number gives equal ends."""
    if not isinstance(parameters, Mapping) or not parameters:
        raise ValueError("parameters must map at least one name to its interval (low, high)")
    ranges = {
        name: checks.interval(interval, f"parameters[{name!r}]")
        for name, interval in parameters.items()
    }
    count = sum(low < high for low, high in ranges.values())
    advice = "Give those that matter least as numbers"
    within_limit(count, MAX_PARAMETERS, f"a box of {count} intervals: its dimension", advice)
    return ranges


def corners(limits: Array) -> Array:
    """Return the distinct corners of a box, one per row. The last parameter changes fastest."""
    uncertain_count = int(np.sum(limits[:, 0] < limits[:, 1]))
    within_limit(
        2**uncertain_count,
        MAX_VERTICES,
        f"the number of vertices of {uncertain_count} intervals",
        f"The corners of {MAX_VERTICES.bit_length() - 1} intervals fit",
    )
    return np.array(list(itertools.product(*map(np.unique, limits))))


def spread_over(limits: Array, corner_points: Array | None = None) -> Array:
    """Return a grid over a box or, if it has too many parameters for that, seeded random points.

    A grid holds the corners anyway. Random points are preceded by any `corner_points`.
    """
    low, high = limits.T
    dimension = max(np.sum(low < high), 1)
    levels = min(int(_SPREAD_POINTS ** (1 / dimension)), _MAX_LEVELS)
    if levels >= _MIN_LEVELS:
        axes = [np.unique(np.linspace(start, stop, levels)) for start, stop in limits]
        return np.array(list(itertools.product(*axes)))

    # The worst plants tend to lie at corners and on faces, so most coordinates go there. A fraction
    # of the range is drawn from twice its width, and clipped to it.
    random = np.random.default_rng(0)
    fractions = random.uniform(-0.5, 1.5, (_SPREAD_POINTS, len(low)))
    fractions[::_CORNER_STRIDE] = random.integers(2, size=fractions[::_CORNER_STRIDE].shape)
    points = np.where(fractions >= 1, high, low + np.maximum(fractions, 0) * (high - low))
    if corner_points is None:
        return points
    return np.vstack([corner_points, points])


def thinned(points: Array, max_count: int) -> Array:
    """Return at most `max_count` of the rows, evenly picked."""
    stride = len(points) // max_count + 1
    return points[::stride]
