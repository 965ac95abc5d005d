"""Uncertainty in parameters: a box and its model, mixtures of vertices, and stored samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, singledispatch
from typing import Any, Self, cast

import numpy as np

from polyrobust import formatting
from polyrobust.checks import (
    FEWER_VERTICES,
    MAX_VERTICES,
    Array,
    within_limit,
)
from polyrobust.formulas.parameters import Parameters, corners, spread_over, thinned
from polyrobust.plants.mixture import SPREAD, Mixture
from polyrobust.plants.uncertainty import (
    FIRST_PLANTS,
    Hull,
    OtherPlantT,
    ParameterSet,
    PlantModel,
    PlantT,
    Stacked,
    Stacks,
    Uncertainty,
    far_apart,
)

_FEW_CORNERS = 64  # up to this many are always among the samples
_REMEMBERED = 200_000  # numbers in each of a box's memories, so that a model is not asked twice


@dataclass(frozen=True, eq=False)
class Converted(PlantModel[OtherPlantT]):
    """Another model's plants, each converted on its own."""

    model: PlantModel[Any]
    convert: Callable[[Any], OtherPlantT]

    def __call__(self, parameters: Parameters) -> OtherPlantT:
        return self.convert(self.model(parameters))


@dataclass(frozen=True, eq=False)
class Box(ParameterSet[PlantT]):
    """Every plant that a model gives for parameters within their ranges.

    `origin` says where the ranges came from, if they are only an estimate.
    """

    model: PlantModel[PlantT]
    origin: str = field(default="", kw_only=True)

    @property
    def covers(self) -> str:
        return super().covers + f", a box {self.origin}" * bool(self.origin)

    @cached_property
    def _members(self) -> dict[bytes, PlantT]:
        return {}

    def plant_at(self, point: Array) -> PlantT:
        key = point.tobytes()
        if key not in self._members:
            if len(self._members) * len(point) > _REMEMBERED:
                self._members.clear()
            self._members[key] = self.model(self.named(point))
        return self._members[key]

    @cached_property
    def _batches(self) -> dict[bytes, Stacks]:
        return {}

    def plants_at(self, points: Array) -> Hull[PlantT]:
        """Most searches of a box start from the same points, and scan the same lines."""
        key = points.tobytes()
        if (stacks := self._batches.get(key)) is None:
            if sum(s.size for known in list(self._batches.values()) for s in known) > _REMEMBERED:
                self._batches.clear()
            stacks = self._batches[key] = self._stacks_at(points)
        return Stacked(stacks, self.example)

    @np.errstate(all="ignore")
    def _stacks_at(self, points: Array) -> Stacks:
        stacks = None if self.model.obstacle else self.model.stacks_at(self, points)
        if stacks is None or not all(np.isfinite(stack).all() for stack in stacks):
            return super().plants_at(points).stacks
        return stacks

    @property
    def uncertain_indices(self) -> Array:
        return np.flatnonzero(self.varying)

    @property
    def count(self) -> int:
        return 2 ** len(self.uncertain_indices)

    @cached_property
    def corners(self) -> Array:
        """The points of the vertices."""
        return corners(self.limits)

    @cached_property
    def vertices(self) -> Sequence[PlantT]:
        return tuple(map(self.plant_at, self.corners))

    @property
    def example(self) -> PlantT:
        return self.plant_at(self.limits[:, 0])

    @property
    def nominal(self) -> PlantT:
        return self.plant_at(self.centre)

    @cached_property
    def points(self) -> Array:
        """A grid over the box, or seeded points where three along each side would be too many."""
        return spread_over(self.limits, self.corners if self._corners_come_first else None)

    @property
    def _corners_come_first(self) -> bool:
        return self.count <= _FEW_CORNERS

    def first_points(self, most: int = FIRST_PLANTS) -> Array:
        if self.count <= most:
            return self.corners
        count = min(most // 2, FIRST_PLANTS)
        return self.points[far_apart(self.plants_at(self.points).stacks, count)]

    def first_plants(self, most: int = FIRST_PLANTS) -> list[PlantT]:
        return list(map(self.plant_at, self.first_points(most)))

    def seeds(self, most: int) -> Array:
        return np.unique(np.vstack([self.first_points(), thinned(self.points, most)]), axis=0)

    @property
    def outline(self) -> list[tuple[str, PlantT]]:
        if self.count == 1:
            return super().outline
        members = map(self.at, self.first_points())
        return [(f"the plant with {formatting.assignments(at)}", member) for at, member in members]

    def drawn(self, random: np.random.Generator, count: int) -> Array:
        """Points that are uniform over the set."""
        return random.uniform(self.limits[:, 0], self.limits[:, 1], (count, len(self.ranges)))

    def draw(self, random: np.random.Generator, count: int) -> list[tuple[dict[str, Any], PlantT]]:
        def settings(weights: Array | None, parameters: Parameters | None) -> dict[str, Any]:
            return dict(parameters or {}) | (
                {} if weights is None else {"weights": weights.tolist()}
            )

        return [(settings(*self.described(p)), self.plant_at(p)) for p in self.drawn(random, count)]

    def _grown_ranges(self, factor: float) -> dict[str, Any]:
        middle = self.centre[:, None]
        sides = (middle + factor * (self.limits - middle)).tolist()
        return dict(zip(self.ranges, map(tuple, sides)))

    def grown(self, factor: float) -> Self:
        ranges = self._grown_ranges(factor)
        return replace(self, ranges=ranges, model=self.model.over(ranges))

    def converted(
        self, convert: Callable[[PlantT], OtherPlantT], model: PlantModel[OtherPlantT] | None = None
    ) -> Box[OtherPlantT]:
        return replace(cast(Box[OtherPlantT], self), model=model or Converted(self.model, convert))


@dataclass(frozen=True, eq=False)
class Mixtures(Box[PlantT]):
    """The mixtures of some models. The first sides of the box are the shares that mix them."""

    shares: Mixture

    @property
    def count(self) -> int:
        return len(self.shares) * 2 ** int(self.varying[len(self.shares) - 1 :].sum())

    @cached_property
    def corners(self) -> Array:
        within_limit(self.count, MAX_VERTICES, "the number of vertices", FEWER_VERTICES)
        shares = self.shares.shares_of(np.eye(len(self.shares)))
        others = corners(self.limits[len(self.shares) - 1 :])
        return np.hstack([np.repeat(shares, len(others), 0), np.tile(others, (len(shares), 1))])

    _corners_come_first = True

    @property
    def nominal(self) -> PlantT:
        return Hull(self.vertices).nominal

    @property
    def outline(self) -> list[tuple[str, PlantT]]:
        return Hull(self.vertices).outline

    @property
    def covers(self) -> str:
        mixed = f"every mixture of {len(self.shares)} continuous vertices"
        return f"{mixed}, with {self}" if self.uncertain else mixed

    def described(self, point: Array) -> tuple[Array | None, Parameters | None]:
        at = self.named(point)
        physical = {name: x for name, x in at.items() if name not in self.shares.ranges}
        return self.shares.weights(at), physical or None

    def drawn(self, random: np.random.Generator, count: int) -> Array:
        points = super().drawn(random, count)
        weights = random.dirichlet(np.ones(len(self.shares)), count)
        points[:, : len(self.shares) - 1] = self.shares.shares_of(weights)
        return points

    def _grown_ranges(self, factor: float) -> dict[str, Any]:
        return super()._grown_ranges(factor) | self.shares.ranges | {SPREAD: (factor, factor)}


@dataclass(frozen=True, eq=False)
class Samples(ParameterSet[PlantT]):
    """Some plants of a box whose model is not at hand, since a file stores no code.

    Attributes
    ----------
    stored : tuple of (parameters, member)
    hull : Hull
        Of the box's corners.
    hull_decides : bool
        True for a box from a file of version 1, whose hull must meet the spec too.
    """

    stored: tuple[tuple[Parameters, PlantT], ...]
    hull: Hull[PlantT]
    hull_decides: bool = False

    @property
    def vertices(self) -> Sequence[PlantT]:
        return self.hull.vertices

    @cached_property
    def points(self) -> Array:
        return np.array([[at[name] for name in self.ranges] for at, _ in self.stored], dtype=float)

    @cached_property
    def _members(self) -> dict[bytes, PlantT]:
        return {point.tobytes(): member for point, (_, member) in zip(self.points, self.stored)}

    def plant_at(self, point: Array) -> PlantT:
        return self._members[point.tobytes()]

    def grown(self, factor: float) -> Uncertainty[PlantT]:
        """Each sample moves away from the corners' mean. No model says where the real ones go."""
        members = Hull([*self.vertices, *(member for _, member in self.stored)])
        middle = np.arange(members.count) < self.count
        moved = members.mixed(factor * np.eye(members.count) + (1 - factor) * middle / self.count)
        stored = tuple(zip((at for at, _ in self.stored), moved.vertices[self.count :]))
        return replace(self, stored=stored, hull=Hull(moved.vertices[: self.count]))

    def converted(
        self, convert: Callable[[PlantT], OtherPlantT], model: PlantModel[OtherPlantT] | None = None
    ) -> Samples[OtherPlantT]:
        stored = tuple((at, convert(member)) for at, member in self.stored)
        return Samples(self.ranges, stored, self.hull.converted(convert), self.hull_decides)


@singledispatch
def hull_as_box(example: Any, stacks: Stacks) -> Mixtures[Any]:
    """The hull of members that have the form of `example`, as a box of shares."""
    raise NotImplementedError
