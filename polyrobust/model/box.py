"""A box of physical parameters, and the model that turns a point of it into a plant."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from polyrobust import checks
from polyrobust.algebra.taylor import Taylor
from polyrobust.checks import MAX_PARAMETERS, MAX_VERTICES, Array, Interval, within_limit
from polyrobust.model.mixture import SPREAD, Mixture

Member = TypeVar("Member")  # a plant, or a system of one vertex
Value = TypeVar("Value")
Parameters = dict[str, float]

_SAMPLES = 400
_MAX_LEVELS = 65  # along one side of their grid
_FEW_CORNERS = 64  # up to this many are always among the samples
_REMEMBERED = 200_000  # members times sides, so that a slow model is not asked twice


def checked_ranges(parameters: Mapping[str, Interval]) -> dict[str, tuple[float, float]]:
    if not isinstance(parameters, Mapping) or not parameters:
        raise ValueError("parameters must map at least one name to its interval (low, high)")
    ranges = {k: checks.interval(v, f"parameters[{k!r}]") for k, v in parameters.items()}
    count = sum(low < high for low, high in ranges.values())
    within_limit(count, MAX_PARAMETERS, f"a box of {count} intervals: its dimension")
    return ranges


def corners(ranges: Array) -> Array:
    """The corners of intervals given as rows (low, high), one corner per row."""
    uncertain = int(np.sum(ranges[:, 0] < ranges[:, 1]))
    within_limit(2**uncertain, MAX_VERTICES, f"the number of vertices of {uncertain} intervals")
    return np.array(list(itertools.product(*map(np.unique, ranges))))


def some_points(box: Box[Any], most: int) -> Array:
    """No more than so many of the box's `points`, evenly picked."""
    return box.points[:: len(box.points) // most + 1]


def far_apart(rows: Array, count: int) -> list[int]:
    """Some rows that lie far from each other, with each column scaled to its spread."""
    points = (rows - rows[0]) / np.maximum(np.ptp(rows, axis=0), 1e-300)
    chosen, distance = [], np.linalg.norm(points - points.mean(axis=0), axis=1)
    for _ in range(count):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return list(dict.fromkeys(chosen))


@dataclass(frozen=True, eq=False)
class Box(Generic[Member]):
    """The real plants of a family. A point is an array with one value for each of `ranges`.

    Attributes
    ----------
    ranges : mapping of name to (low, high)
    model : callable or None
        Takes a dict of parameters and returns a plant. A file stores no code, so a box whose model
        was not a formula comes back from one with its samples only, which are `stored`.
    mixture : Mixture or None
        For the hull of some models: the first sides of the box are the shares that mix them.
    hull_decides : bool
        True for a box from a file of version 1, whose hull must meet the spec too.
    """

    ranges: Mapping[str, tuple[float, float]]
    model: Callable[[Parameters], Member] | None
    stored: tuple[tuple[Parameters, Member], ...] = ()
    mixture: Mixture | None = None
    hull_decides: bool = False

    @cached_property
    def limits(self) -> Array:
        return np.array(list(self.ranges.values()))

    @cached_property
    def varying(self) -> Array:
        return self.limits[:, 0] < self.limits[:, 1]

    @property
    def centre(self) -> Array:
        return self.limits.mean(axis=1)

    def named(self, point: Array) -> Parameters:
        return dict(zip(self.ranges, point.tolist()))

    def cells(self, low: Array, high: Array) -> dict[str, Taylor]:
        """The parameters as Taylor models, on the cells between these rows of points."""
        return dict(zip(self.ranges, Taylor.variables(low, high)))

    @cached_property
    def _members(self) -> dict[bytes, Member]:
        return {point.tobytes(): member for point, (_, member) in zip(self._saved, self.stored)}

    @property
    def _saved(self) -> Array:
        return np.array([[at[name] for name in self.ranges] for at, _ in self.stored], dtype=float)

    def member(self, point: Array) -> Member:
        key = point.tobytes()
        if key not in self._members:
            assert self.model is not None
            if len(self._members) * len(point) > _REMEMBERED:
                self._members.clear()
            self._members[key] = self.model(self.named(point))
        return self._members[key]

    def at(self, point: Array) -> tuple[Parameters, Member]:
        """The parameters at `point`, by name, and their plant."""
        return self.named(point), self.member(point)

    def grown(self, factor: float) -> Box[Member]:
        """The box with every side stretched about its middle."""
        middle = self.centre[:, None]
        sides = map(tuple, (middle + factor * (self.limits - middle)).tolist())
        ranges = dict(zip(self.ranges, sides))
        if self.mixture:
            ranges |= self.mixture.ranges | {SPREAD: (factor, factor)}
        return replace(self, ranges=ranges)

    @property
    def corner_count(self) -> int:
        mixed = len(self.mixture or [None])
        return mixed * 2 ** int(self.varying[mixed - 1 :].sum())

    @cached_property
    def corners(self) -> Array:
        """The points of the family's vertices."""
        if self.mixture is None:
            return corners(self.limits)
        within_limit(self.corner_count, MAX_VERTICES, "the number of vertices")
        shares = self.mixture.shares_of(np.eye(len(self.mixture)))
        others = corners(self.limits[len(self.mixture) - 1 :])
        return np.hstack([np.repeat(shares, len(others), 0), np.tile(others, (len(shares), 1))])

    def drawn(self, random: np.random.Generator, count: int) -> Array:
        """Points that are uniform over the box, or over a mixture's weights."""
        low, high = self.limits.T
        points = random.uniform(low, high, (count, len(low)))
        if self.mixture:
            weights = random.dirichlet(np.ones(len(self.mixture)), count)
            points[:, : len(self.mixture) - 1] = self.mixture.shares_of(weights)
        return points

    @cached_property
    def points(self) -> Array:
        """A grid over the box, or seeded points where three along each side would be too many."""
        if self.model is None:
            return self._saved
        low, high = self.limits.T
        levels = min(int(_SAMPLES ** (1 / max(self.varying.sum(), 1))), _MAX_LEVELS)
        if levels >= 3:
            axes = [np.unique(np.linspace(x, y, levels)) for x, y in self.limits]
            return np.array(list(itertools.product(*axes)))
        # The worst plants tend to lie at corners and on faces, so most coordinates go there.
        random = np.random.default_rng(0)
        shares = random.uniform(-0.5, 1.5, (_SAMPLES, len(low)))
        shares[::4] = random.integers(2, size=shares[::4].shape)
        points = np.where(shares >= 1, high, low + np.maximum(shares, 0) * (high - low))
        every_corner = self.mixture or self.corner_count <= _FEW_CORNERS
        return np.vstack([self.corners, points]) if every_corner else points

    @cached_property
    def samples(self) -> tuple[tuple[Parameters, Member], ...]:
        """The plants at `points`, with their parameters."""
        return tuple(map(self.at, self.points))

    def physical(self, by_name: Mapping[str, Value]) -> dict[str, Value]:
        """Without the shares of a mixture, which mean nothing to the user."""
        own = self.mixture.ranges if self.mixture else ()
        return {name: value for name, value in by_name.items() if name not in own}

    def __str__(self) -> str:
        sides = self.physical(self.ranges).items()
        named = [f"{name} in [{low:g}, {high:g}]" for name, (low, high) in sides if low < high]
        return ", ".join(named)
