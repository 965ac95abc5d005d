"""Describe uncertainty in parameters: a box with its model, mixtures of vertices, or samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, singledispatch
from typing import Any, Self, cast

import numpy as np

from polyrobust import formatting
from polyrobust.checks import FEWER_VERTICES, MAX_VERTICES, Array, within_limit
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

_FEW_CORNERS = 64  # up to this many corners are always among a box's points
_CACHE_SIZE = 200_000  # a box's cache is emptied when it holds more numbers than this


@dataclass(frozen=True, eq=False)
class Converted(PlantModel[OtherPlantT]):
    """This opaque model converts each plant of another model on its own."""

    model: PlantModel[Any]
    convert: Callable[[Any], OtherPlantT]

    def __call__(self, parameters: Parameters) -> OtherPlantT:
        return self.convert(self.model(parameters))


@dataclass(frozen=True, eq=False)
class Box(ParameterSet[PlantT]):
    """This holds every plant that a model gives for parameters within their ranges.

    Attributes
    ----------
    model : PlantModel
        The plant as a function of the parameters.
    origin : str
        Where the ranges came from, if they are only an estimate. A verdict quotes it.
    """

    model: PlantModel[PlantT]
    origin: str = field(default="", kw_only=True)

    @property
    def covers(self) -> str:
        if self.origin:
            return f"{super().covers}, a box {self.origin}"
        return super().covers

    @cached_property
    def _plant_cache(self) -> dict[bytes, PlantT]:
        """Return the results of `plant_at` so far, by the bytes of the point."""
        return {}

    def plant_at(self, point: Array) -> PlantT:
        """Return the plant at one point, from the cache if it is there."""
        cache = self._plant_cache
        key = point.tobytes()
        if key not in cache:
            if len(cache) * len(point) > _CACHE_SIZE:
                cache.clear()
            cache[key] = self.model(self.named(point))
        return cache[key]

    @cached_property
    def _stacks_cache(self) -> dict[bytes, Stacks]:
        """Return the coefficients that `plants_at` has computed, by the bytes of the points."""
        return {}

    def plants_at(self, points: Array) -> Hull[PlantT]:
        """Return the plants at some points, as the vertices of a hull.

        They are cached, since most searches start from the same points and scan the same lines.
        """
        cache = self._stacks_cache
        key = points.tobytes()
        stacks = cache.get(key)
        if stacks is None:
            cached_numbers = sum(stack.size for entry in list(cache.values()) for stack in entry)
            if cached_numbers > _CACHE_SIZE:
                cache.clear()
            stacks = self._stacks_at(points)
            cache[key] = stacks
        return Stacked(stacks, self.example)

    @np.errstate(all="ignore")
    def _stacks_at(self, points: Array) -> Stacks:
        """Compute the coefficients in one batch or, where that fails, plant by plant."""
        if not self.model.obstacle:
            stacks = self.model.stacks_at(self, points)
            if stacks is not None and all(np.isfinite(stack).all() for stack in stacks):
                return stacks
        return super().plants_at(points).stacks

    @property
    def uncertain_indices(self) -> Array:
        return np.flatnonzero(self.varying)

    @property
    def count(self) -> int:
        return 2 ** len(self.uncertain_indices)

    @cached_property
    def corners(self) -> Array:
        """Return the points of the vertices, in the shape (vertices, parameters)."""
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
        """Return a grid over the box or, if it has many parameters, seeded random points."""
        return spread_over(self.limits, self.corners if self._points_include_corners else None)

    @property
    def _points_include_corners(self) -> bool:
        """Return whether every corner is among the `points`, even where those are random."""
        return self.count <= _FEW_CORNERS

    def first_points(self, max_count: int = FIRST_PLANTS) -> Array:
        """Return the corners if they are few, or else some points whose plants lie far apart."""
        if self.count <= max_count:
            return self.corners
        count = min(max_count // 2, FIRST_PLANTS)
        return self.points[far_apart(self.plants_at(self.points).stacks, count)]

    def first_plants(self, max_count: int = FIRST_PLANTS) -> list[PlantT]:
        """Return the plants at `first_points`."""
        return list(map(self.plant_at, self.first_points(max_count)))

    def seeds(self, max_count: int) -> Array:
        """Return `first_points` and at most `max_count` of the `points`, without repeats."""
        return np.unique(np.vstack([self.first_points(), thinned(self.points, max_count)]), axis=0)

    @property
    def outline(self) -> list[tuple[str, PlantT]]:
        """Return the plants at `first_points`, each named by its parameters."""
        if self.count == 1:
            return super().outline
        return [
            (f"the plant with {formatting.assignments(parameters)}", plant)
            for parameters, plant in map(self.at, self.first_points())
        ]

    def drawn(self, random: np.random.Generator, count: int) -> Array:
        """Draw points that are uniform over the set, in the shape (count, parameters)."""
        return random.uniform(self.limits[:, 0], self.limits[:, 1], (count, len(self.ranges)))

    def draw(self, random: np.random.Generator, count: int) -> list[tuple[dict[str, Any], PlantT]]:
        """Draw plants uniformly, and return each after its parameters and any weights."""
        plants = []
        for point in self.drawn(random, count):
            weights, parameters = self.described(point)
            settings: dict[str, Any] = dict(parameters or {})
            if weights is not None:
                settings["weights"] = weights.tolist()
            plants.append((settings, self.plant_at(point)))
        return plants

    def _grown_ranges(self, factor: float) -> dict[str, Any]:
        """Return each range scaled by a factor about its middle."""
        middle = self.centre[:, None]
        limits = middle + factor * (self.limits - middle)
        return dict(zip(self.ranges, map(tuple, limits.tolist())))

    def grown(self, factor: float) -> Self:
        """Return the box scaled about its centre, or raise if the model is not defined on it."""
        ranges = self._grown_ranges(factor)
        return replace(self, ranges=ranges, model=self.model.over(ranges))

    def converted(
        self, convert: Callable[[PlantT], OtherPlantT], model: PlantModel[OtherPlantT] | None = None
    ) -> Box[OtherPlantT]:
        """Return the same box with another `model`, or with an opaque one that converts."""
        return replace(cast(Box[OtherPlantT], self), model=model or Converted(self.model, convert))


@dataclass(frozen=True, eq=False)
class Mixtures(Box[PlantT]):
    """This box holds the mixtures of m models.

    Its first m - 1 parameters are the fractions that mix them, as the module `mixture` explains.
    The spread follows, and then any physical parameters, such as a dead time.

    Attributes
    ----------
    vertex_mixture : Mixture
        The map between those fractions and the weights of the m models.
    """

    vertex_mixture: Mixture

    _points_include_corners = True

    @property
    def _fraction_count(self) -> int:
        """Return the number of fractions, m - 1."""
        return len(self.vertex_mixture) - 1

    @property
    def count(self) -> int:
        """Return the number of models times the number of corners of the other parameters."""
        return len(self.vertex_mixture) * 2 ** int(self.varying[self._fraction_count :].sum())

    @cached_property
    def corners(self) -> Array:
        """Return the points of each unmixed model, at each corner of the other parameters."""
        within_limit(self.count, MAX_VERTICES, "the number of vertices", FEWER_VERTICES)
        fractions = self.vertex_mixture.fractions_of(np.eye(len(self.vertex_mixture)))
        others = corners(self.limits[self._fraction_count :])
        return np.hstack(
            [np.repeat(fractions, len(others), axis=0), np.tile(others, (len(fractions), 1))]
        )

    @property
    def nominal(self) -> PlantT:
        return Hull(self.vertices).nominal

    @property
    def outline(self) -> list[tuple[str, PlantT]]:
        return Hull(self.vertices).outline

    @property
    def covers(self) -> str:
        mixtures = f"every mixture of {len(self.vertex_mixture)} continuous vertices"
        return f"{mixtures}, with {self}" if self.uncertain else mixtures

    def described(self, point: Array) -> tuple[Array | None, Parameters | None]:
        """Return the weights of the models at a point, and any physical parameters."""
        parameters = self.named(point)
        physical = {
            name: value
            for name, value in parameters.items()
            if name not in self.vertex_mixture.ranges
        }
        return self.vertex_mixture.weights(parameters), physical or None

    def drawn(self, random: np.random.Generator, count: int) -> Array:
        """Draw points whose weights, rather than fractions, are uniform."""
        points = super().drawn(random, count)
        weights = random.dirichlet(np.ones(len(self.vertex_mixture)), count)
        points[:, : self._fraction_count] = self.vertex_mixture.fractions_of(weights)
        return points

    def _grown_ranges(self, factor: float) -> dict[str, Any]:
        """Return ranges in which the fractions stay in [0, 1], and the spread is the factor."""
        return (
            super()._grown_ranges(factor) | self.vertex_mixture.ranges | {SPREAD: (factor, factor)}
        )


@dataclass(frozen=True, eq=False)
class Samples(ParameterSet[PlantT]):
    """This holds some plants of a box whose model is not at hand, since a file stores no code.

    Attributes
    ----------
    stored : tuple of (parameters, plant)
        The only plants that are known.
    hull : Hull
        The hull of the plants at the box's corners.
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
        """Return the points of the stored plants."""
        rows = [[parameters[name] for name in self.ranges] for parameters, _ in self.stored]
        return np.array(rows, dtype=float)

    @cached_property
    def _plant_by_point(self) -> dict[bytes, PlantT]:
        """Return the stored plants, by the bytes of their points."""
        return {point.tobytes(): plant for point, (_, plant) in zip(self.points, self.stored)}

    def plant_at(self, point: Array) -> PlantT:
        """Return the plant at one of the `points`."""
        return self._plant_by_point[point.tobytes()]

    def grown(self, factor: float) -> Uncertainty[PlantT]:
        """Move each plant's coefficients away from the corners' mean, by a factor.

        This is an approximation, since no model says where the real plants go.
        """
        corner_count = self.count
        plants = Hull([*self.vertices, *(plant for _, plant in self.stored)])
        # Row j gives factor * plant_j + (1 - factor) * the mean of the corners.
        is_corner = np.arange(plants.count) < corner_count
        on_corners = (1 - factor) * is_corner.astype(float) / corner_count
        moved = plants.mixed(factor * np.eye(plants.count) + on_corners).vertices
        stored = tuple(
            (parameters, plant) for (parameters, _), plant in zip(self.stored, moved[corner_count:])
        )
        return replace(self, stored=stored, hull=Hull(moved[:corner_count]))

    def converted(
        self, convert: Callable[[PlantT], OtherPlantT], model: PlantModel[OtherPlantT] | None = None
    ) -> Samples[OtherPlantT]:
        """Convert each stored plant and each corner."""
        stored = tuple((parameters, convert(plant)) for parameters, plant in self.stored)
        return Samples(self.ranges, stored, self.hull.converted(convert), self.hull_decides)


@singledispatch
def hull_as_box(example: Any, stacks: Stacks) -> Mixtures[Any]:
    """Return the hull of some plants, which have the form of `example`, as a box of mixtures."""
    raise NotImplementedError
