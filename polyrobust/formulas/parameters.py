"""Named parameters, their ranges, and points that are spread over those."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from polyrobust import checks
from polyrobust.checks import MAX_PARAMETERS, MAX_VERTICES, Array, Interval, within_limit

Parameters = dict[str, float]
Ranges = Mapping[str, tuple[float, float]]

_SAMPLES = 400
_MAX_LEVELS = 65  # along one side of their grid


def checked_ranges(parameters: Mapping[str, Interval]) -> dict[str, tuple[float, float]]:
    if not isinstance(parameters, Mapping) or not parameters:
        raise ValueError("parameters must map at least one name to its interval (low, high)")
    ranges = {k: checks.interval(v, f"parameters[{k!r}]") for k, v in parameters.items()}
    count = sum(low < high for low, high in ranges.values())
    advice = "Give those that matter least as numbers"
    within_limit(count, MAX_PARAMETERS, f"a box of {count} intervals: its dimension", advice)
    return ranges


def corners(ranges: Array) -> Array:
    """The corners of intervals given as rows (low, high), one corner per row."""
    uncertain = int(np.sum(ranges[:, 0] < ranges[:, 1]))
    within_limit(
        2**uncertain,
        MAX_VERTICES,
        f"the number of vertices of {uncertain} intervals",
        f"The corners of {MAX_VERTICES.bit_length() - 1} intervals fit",
    )
    return np.array(list(itertools.product(*map(np.unique, ranges))))


def spread_over(limits: Array, also: Array | None = None) -> Array:
    """A grid over a box, or else seeded points and `also`."""
    low, high = limits.T
    levels = min(int(_SAMPLES ** (1 / max(np.sum(low < high), 1))), _MAX_LEVELS)
    if levels >= 3:
        axes = [np.unique(np.linspace(x, y, levels)) for x, y in limits]
        return np.array(list(itertools.product(*axes)))
    # The worst plants tend to lie at corners and on faces, so most coordinates go there.
    random = np.random.default_rng(0)
    shares = random.uniform(-0.5, 1.5, (_SAMPLES, len(low)))
    shares[::4] = random.integers(2, size=shares[::4].shape)
    points = np.where(shares >= 1, high, low + np.maximum(shares, 0) * (high - low))
    return points if also is None else np.vstack([also, points])


def thinned(points: Array, most: int) -> Array:
    """No more than so many, evenly picked."""
    return points[:: len(points) // most + 1]
