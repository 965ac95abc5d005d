"""A box of physical parameters, and the model that turns a point of it into a plant."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polyrobust.checks import MAX_VERTICES, Array, within_limit
from polyrobust.model.plant import Plant

_SAMPLES = 400
Sample = tuple[dict[str, float], Plant]


def corners(ranges: Array) -> Array:
    """The corners of intervals given as rows (low, high), one corner per row."""
    uncertain = int(np.sum(ranges[:, 0] < ranges[:, 1]))
    within_limit(2**uncertain, MAX_VERTICES, f"the number of vertices of {uncertain} intervals")
    return np.array(list(itertools.product(*map(np.unique, ranges))))


def spread(ranges: Array) -> Array:
    """A grid over intervals, or seeded points where three per axis would be too many."""
    low, high = ranges.T
    levels = min(int(_SAMPLES ** (1 / max(np.sum(low < high), 1))), 65)
    if levels >= 3:
        axes = [np.unique(np.linspace(x, y, levels)) for x, y in ranges]
        return np.array(list(itertools.product(*axes)))
    # Half of the coordinates sit on a face, where the worst plants tend to be.
    shares = np.random.default_rng(0).uniform(-0.5, 1.5, (_SAMPLES, len(low)))
    return low + np.clip(shares, 0, 1) * (high - low)


@dataclass(frozen=True, eq=False)
class Box:
    """The physical side of a family.

    Attributes
    ----------
    ranges : mapping of name to (low, high)
    model : callable or None
        Takes a dict of parameters and returns a `Plant`. A file stores no code, so a box that
        was loaded from one has its samples only.
    """

    ranges: Mapping[str, tuple[float, float]]
    model: Callable[[dict[str, float]], Plant] | None
    stored: tuple[Sample, ...] = ()

    @property
    def limits(self) -> Array:
        return np.array(list(self.ranges.values()))

    def at(self, point: Array) -> Sample:
        """The parameters at `point`, by name, and their plant."""
        assert self.model is not None
        parameters = dict(zip(self.ranges, point.tolist()))
        return parameters, self.model(parameters)

    def grown(self, factor: float) -> Box:
        """The box with every side stretched about its middle."""
        middle = self.limits.mean(axis=1, keepdims=True)
        sides = (middle + factor * (self.limits - middle)).tolist()
        return Box({name: tuple(side) for name, side in zip(self.ranges, sides)}, self.model)

    @cached_property
    def samples(self) -> tuple[Sample, ...]:
        """Plants spread over the box, with their parameters."""
        return self.stored if self.model is None else tuple(map(self.at, spread(self.limits)))
