"""Which plants a family holds. A member is one plant, in whatever form the family keeps them.

This is the idea, and its plainest kind: the hull of some vertices. `box` has the kinds that have
parameters. A form of member joins in by registering with `stacked` and `unstacked`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks, formatting
from polyrobust.checks import MAX_VERTICES, Array
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.formulas.parameters import Parameters, Ranges

PlantT = TypeVar("PlantT")
OtherPlantT = TypeVar("OtherPlantT")
Stacks = tuple[Array, ...]  # the coefficients of some members, which run along each first axis

FIRST_PLANTS = 16  # a design starts from no more than this many


@singledispatch
def stacked(example: Any, members: Sequence[Any]) -> Stacks:
    """The coefficients of members that have the form of `example`."""
    raise NotImplementedError


@singledispatch
def unstacked(example: Any, stacks: Stacks) -> list[Any]:
    """Members like `example`, with these coefficients."""
    raise NotImplementedError


class Uncertainty(ABC, Generic[PlantT]):
    """A set of plants."""

    @property
    @abstractmethod
    def vertices(self) -> Sequence[PlantT]:
        """Those that the user gave, or the plants at a box's corners."""

    @property
    @abstractmethod
    def covers(self) -> str:
        """The plants that a verdict is about, in words."""

    @abstractmethod
    def converted(
        self, convert: Callable[[PlantT], OtherPlantT], model: PlantModel[OtherPlantT] | None = None
    ) -> Uncertainty[OtherPlantT]:
        """The same plants in another form. A box keeps its proof if it is given their `model`."""

    @property
    def box(self) -> ParameterSet[PlantT] | None:
        """The real plants, unless they are the hull of the vertices."""
        return None

    @property
    def count(self) -> int:
        """Of the vertices."""
        return len(self.vertices)

    @property
    def example(self) -> PlantT:
        """Some member, to show their form."""
        return self.vertices[0]

    @cached_property
    def stacks(self) -> Stacks:
        """Of the vertices."""
        return stacked(self.example, self.vertices)

    def mixed(self, weights: Array) -> Hull[PlantT]:
        """One mixture of the vertices for each row of convex weights."""
        return Stacked(tuple(np.tensordot(weights, s, 1) for s in self.stacks), self.example)

    def mixture(self, weights: Array) -> PlantT:
        (used,) = np.nonzero(weights)
        return self.vertices[used[0]] if len(used) == 1 else self.mixed(weights[None]).vertices[0]

    @property
    def nominal(self) -> PlantT:
        return self.mixture(np.full(self.count, 1 / self.count))

    def first_plants(self, most: int = FIRST_PLANTS) -> list[PlantT]:
        """Where a design starts: at the vertices if they are few, or at some that lie far apart."""
        if self.count <= most:
            return list(self.vertices)
        return [self.vertices[j] for j in far_apart(self.stacks, most // 2)]

    @property
    def outline(self) -> list[tuple[str, PlantT]]:
        """The vertices, or a few plants of a box, each with what a message should call it."""
        names = (f"vertex {j}" if self.count > 1 else "the plant" for j in range(self.count))
        return list(zip(names, self.vertices))

    @property
    def listed(self) -> Hull[PlantT]:
        """The hull of the vertices or, of a box with too many corners, of a few members."""
        return Hull(self.vertices if self.count <= MAX_VERTICES else self.first_plants())

    def grown(self, factor: float) -> Uncertainty[PlantT]:
        """Stretched about its middle. A `ValueError` says that the model ends before that."""
        stretched = (s.mean(axis=0) + factor * (s - s.mean(axis=0)) for s in self.stacks)
        return Stacked(tuple(stretched), self.example)

    def draw(self, random: np.random.Generator, count: int) -> list[tuple[dict[str, Any], PlantT]]:
        """Members at random, each with what sets it apart."""
        weights = random.dirichlet(np.ones(self.count), count)
        return list(zip(({"weights": w} for w in weights.tolist()), self.mixed(weights).vertices))


class Hull(Uncertainty[PlantT]):
    """Every convex combination of the coefficients of some members."""

    def __init__(self, vertices: Iterable[PlantT]) -> None:
        self._vertices = tuple(vertices)

    @property
    def vertices(self) -> Sequence[PlantT]:
        return self._vertices

    @property
    def covers(self) -> str:
        return "one plant" if self.count == 1 else f"the hull of {formatting.vertices(self.count)}"

    def converted(
        self, convert: Callable[[PlantT], OtherPlantT], model: PlantModel[OtherPlantT] | None = None
    ) -> Hull[OtherPlantT]:
        """The conversion must be affine in the coefficients."""
        return Hull(map(convert, self.vertices))

    @property
    def listed(self) -> Hull[PlantT]:
        return self


class Stacked(Hull[PlantT]):
    """A hull that is given by its coefficients. Its vertices are made if they are asked for."""

    def __init__(self, stacks: Stacks, example: Any = None) -> None:
        self.stacks, self._example = stacks, example

    @cached_property
    def vertices(self) -> Sequence[PlantT]:
        return tuple(unstacked(self._example, self.stacks))

    @property
    def example(self) -> PlantT:
        return self._example

    @property
    def count(self) -> int:
        return len(self.stacks[0])


NO_FORMULA = "For a proof, give the model as a formula"


class PlantModel(ABC, Generic[PlantT]):
    """The plant at each point of a box. Unless a kind says otherwise, it is opaque."""

    @abstractmethod
    def __call__(self, parameters: Parameters) -> PlantT: ...

    @property
    def obstacle(self) -> str:
        """Why the plants on a cell cannot be enclosed, and what to do. Empty if they can be."""
        return NO_FORMULA

    def over(self, ranges: Ranges) -> Self:
        """The model for other ranges. A `ValueError` says that it is not defined all over them."""
        return self

    def stacks_at(self, box: ParameterSet[Any], points: Array) -> Stacks | None:
        """The coefficients at many points at once, or None if each member must be made."""
        return None


@dataclass(frozen=True, eq=False)
class ParameterSet(Uncertainty[PlantT]):
    """Plants that are told apart by a point: an array with one value for each of `ranges`."""

    ranges: Ranges

    @property
    @abstractmethod
    def points(self) -> Array:
        """Spread over the set, one per row."""

    @abstractmethod
    def plant_at(self, point: Array) -> PlantT: ...

    @property
    def box(self) -> ParameterSet[PlantT]:
        return self

    @cached_property
    def limits(self) -> Array:
        return np.array(list(self.ranges.values()))

    @cached_property
    def varying(self) -> Array:
        return self.limits[:, 0] < self.limits[:, 1]

    @property
    def centre(self) -> Array:
        return self.limits.mean(axis=1)

    def sub_boxes(self, low: Array, high: Array) -> dict[str, TaylorModel]:
        """The parameters as Taylor models, on the cells between these rows of points."""
        return dict(zip(self.ranges, TaylorModel.variables(low, high)))

    def named(self, point: Array) -> Parameters:
        return dict(zip(self.ranges, point.tolist()))

    def at(self, point: Array) -> tuple[Parameters, PlantT]:
        """The parameters at `point`, by name, and their plant."""
        return self.named(point), self.plant_at(point)

    @cached_property
    def samples(self) -> tuple[tuple[Parameters, PlantT], ...]:
        """The plants at `points`, with their parameters."""
        return tuple(map(self.at, self.points))

    @property
    def uncertain_indices(self) -> Array:
        """Those along which there are plants between the `points`."""
        return np.zeros(0, dtype=int)

    def seeds(self, most: int) -> Array:
        """A few points to start a search from."""
        return self.points

    def plants_at(self, points: Array) -> Hull[PlantT]:
        """As the vertices of a hull. For a search: their rounding may differ from `plant_at`'s."""
        return Hull(map(self.plant_at, points))

    def described(self, point: Array) -> tuple[Array | None, Parameters | None]:
        """A member as the user knows it: by its weights on their vertices, and its parameters."""
        return None, self.named(point)

    @property
    def uncertain(self) -> Ranges:
        """The user's parameters that vary."""
        shown = self.described(self.points[0])[1] or {}
        return {
            k: (low, high) for k, (low, high) in self.ranges.items() if k in shown and low < high
        }

    @property
    def covers(self) -> str:
        return f"every plant with {self}" if self.uncertain else "one plant"

    def __str__(self) -> str:
        return ", ".join(f"{k} in [{low:g}, {high:g}]" for k, (low, high) in self.uncertain.items())


class Family(Generic[PlantT]):
    """What `PlantFamily` and the bridge's `PolytopicSystem` share."""

    uncertainty: Uncertainty[PlantT]

    @property
    def described(self) -> Uncertainty[Any]:
        """The same plants in the form that the user gave, where that is the smaller one."""
        return self.uncertainty

    @cached_property
    def dt(self) -> float:
        """The sampling period, True if there is none, or 0 in continuous time."""
        return self.described.example.dt

    @property
    def box(self) -> ParameterSet[PlantT] | None:
        """The real plants, where they are not the hull of the vertices."""
        return self.described.box and self.uncertainty.box

    def __len__(self) -> int:
        return self.described.count


def sole_plant(plant: Any) -> Any:
    """The member itself, of a family of one."""
    return plant.described.example if isinstance(plant, Family) else plant


def far_apart(stacks: Stacks, count: int) -> list[int]:
    """Some members that lie far from each other, with each coefficient scaled to its spread."""
    rows = np.hstack([stack.reshape(len(stack), -1) for stack in stacks])
    points = (rows - rows[0]) / np.maximum(np.ptp(rows, axis=0), 1e-300)
    chosen, distance = [], np.linalg.norm(points - points.mean(axis=0), axis=1)
    for _ in range(count):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return list(dict.fromkeys(chosen))


def convex_weights(weights: ArrayLike, count: int) -> Array:
    """Check one weight per vertex, and make them sum to 1."""
    w = checks.finite_array(weights, "weights")
    if w.shape != (count,) or w.min() < 0 or not w.any():
        raise ValueError(f"weights must be {count} numbers, none negative and not all zero")
    return w / w.sum()
