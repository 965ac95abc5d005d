"""A family of plants: the convex hull of its vertices."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.algebra.hurwitz import kharitonov_plants
from polyrobust.checks import MAX_VERTICES, Array, Interval, Intervals
from polyrobust.model import systems, text
from polyrobust.model.box import Box, corners
from polyrobust.model.plant import Plant, stack
from polyrobust.model.systems import LinearSystem, SystemLike


@dataclass(frozen=True, init=False, eq=False, repr=False)
class PlantFamily:
    """All convex combinations of the coefficients of some plants.

    Parameters
    ----------
    plants : iterable of Plant, or of python-control or SciPy systems
        The vertices. Their orders and delays may differ.
    dt, delay : float, optional
        As in `Plant.from_control`.

    Attributes
    ----------
    vertices : tuple of Plant
    box : Box or None
        The physical parameters, for a family that was made from them. Sampling does not map a
        box to a polytope, so verification looks at both.
    """

    vertices: tuple[Plant, ...]
    dt: float
    box: Box | None

    def __init__(
        self,
        plants: Plant | LinearSystem | Iterable[Plant | SystemLike],
        *,
        dt: float | None = None,
        delay: float = 0,
    ) -> None:
        given = listed(plants, "plants")
        vertices = [Plant.from_control(plant, dt=dt, delay=delay) for plant in given]
        shared = checks.common_period([plant.dt for plant in vertices], "the plants")
        object.__setattr__(self, "vertices", tuple(Plant(p.b, p.a, shared) for p in vertices))
        object.__setattr__(self, "dt", shared)
        object.__setattr__(self, "box", None)

    @classmethod
    def from_parameters(
        cls,
        model: Callable[..., Plant | SystemLike],
        parameters: Mapping[str, Interval],
        *,
        dt: float | None = None,
        delay: float | tuple[float, float] = 0.0,
    ) -> PlantFamily:
        """The plants at the corners of a box of parameters. The family keeps the model.

        Parameters
        ----------
        model : callable
            Takes the parameters as keywords. Returns whatever `Plant.from_control` takes.
        parameters : mapping of name to (low, high)
        dt : float, optional
        delay : float or (low, high)
            An uncertain dead time is one more side of the box.

        Examples
        --------
        >>> PlantFamily.from_parameters(lambda k: ([k], [1, 1]), {"k": (0.5, 2)}, dt=0.1)
        PlantFamily of 2 vertices, degree 1, dt = 0.1 s, from the box k in [0.5, 2]
        """
        if not callable(model):
            raise TypeError(f"model must be a function of the parameters, not {model!r:.60}")
        if not isinstance(parameters, Mapping) or not parameters:
            raise ValueError("parameters must map at least one name to its interval (low, high)")
        ranges = {k: checks.interval(v, f"parameters[{k!r}]") for k, v in parameters.items()}
        shortest, longest = checks.interval(delay, "delay")
        if shortest < longest:
            ranges[_DELAY] = shortest, longest
        return family_of_box(Box(ranges, partial(_sampled, model, dt, shortest)))

    @classmethod
    def from_intervals(
        cls,
        num: Intervals | None = None,
        den: Intervals | None = None,
        *,
        b: Intervals | None = None,
        a: Intervals | None = None,
        dt: float | None = None,
        delay: float | tuple[float, float] = 0.0,
    ) -> PlantFamily:
        """A plant whose coefficients may each be an interval ``(low, high)``.

        Give `num` and `den`, descending in s, for a continuous plant to be sampled at `dt`.
        Give `b` and `a`, ascending in z^-1, for a discrete one.

        Examples
        --------
        >>> PlantFamily.from_intervals(b=[0, (1, 2)], a=[1, (-0.9, -0.7)], dt=0.1)
        PlantFamily of 4 vertices, degree 1, dt = 0.1 s
        """
        given = {k: v for k, v in dict(num=num, den=den, b=b, a=a).items() if v is not None}
        if list(given) not in (["num", "den"], ["b", "a"]):
            raise ValueError("give either num and den (continuous) or b and a (discrete)")
        boxes = {name: checks.intervals(value, name) for name, value in given.items()}
        top, bottom = boxes.values()
        if bottom[0, 0] <= 0 <= bottom[0, 1]:
            raise ValueError(f"{list(given)[1]}[0] must not be zero, nor an interval holding zero")
        if "b" in given:
            points = corners(np.vstack([top, bottom]))
            plants = [Plant(c[: len(top)], c[len(top) :]) for c in points]
            return cls(plants, dt=dt, delay=checks.number(delay, "delay", 0, ends="[)"))
        ranges = {f"{k}[{i}]": ends for k, box in boxes.items() for i, ends in enumerate(box)}
        return cls.from_parameters(partial(_fraction, len(top)), ranges, dt=dt, delay=delay)

    @classmethod
    def from_kharitonov(
        cls, num: Intervals, den: Intervals, *, dt: float, delay: float = 0.0
    ) -> PlantFamily:
        """The sampled Kharitonov plants of a continuous interval plant.

        There are four, or sixteen if `num` is uncertain too. They do not stand for the box once
        sampled, so a verdict covers their hull alone: prefer `from_intervals`.
        """
        return cls(kharitonov_plants(num, den), dt=dt, delay=delay)

    @cached_property
    def b(self) -> Array:
        """The vertices' numerators, one per row."""
        return stack([plant.b for plant in self])

    @cached_property
    def a(self) -> Array:
        """The vertices' denominators, one per row."""
        return stack([plant.a for plant in self])

    @property
    def center(self) -> Plant:
        """The mean of the vertices."""
        return self.member(np.ones(len(self)))

    def member(self, weights: ArrayLike) -> Plant:
        """The plant that mixes the vertices in proportion to `weights`."""
        w = convex_weights(weights, len(self))
        return Plant(w @ self.b, w @ self.a, self.dt)

    def __len__(self) -> int:
        return len(self.vertices)

    def __iter__(self) -> Iterator[Plant]:
        return iter(self.vertices)

    def __getitem__(self, index: int) -> Plant:
        return self.vertices[index]

    def __repr__(self) -> str:
        degree = max(self.a.shape[1], self.b.shape[1]) - 1
        head = f"PlantFamily of {text.vertices(len(self))}, degree {degree}, {text.period(self.dt)}"
        ranges = self.box.ranges.items() if self.box else ()
        sides = [f"{name} in [{low:g}, {high:g}]" for name, (low, high) in ranges if low < high]
        return f"{head}, from the box {', '.join(sides)}" if sides else head


_DELAY = "dead time"  # not an identifier, so no parameter of a model has this name


def _sampled(
    model: Callable[..., Any], dt: float | None, delay: float, parameters: dict[str, float]
) -> Plant:
    system = model(**{name: value for name, value in parameters.items() if name != _DELAY})
    return Plant.from_control(system, dt=dt, delay=parameters.get(_DELAY, delay))


def _fraction(split: int, **coefficients: float) -> tuple[list[float], list[float]]:
    values = list(coefficients.values())
    return values[:split], values[split:]


def listed(plants: Any, name: str) -> list[Any]:
    """One plant or many as a list, of no more than the limit."""
    if isinstance(plants, Plant) or systems.is_system(plants):
        return [plants]
    if isinstance(plants, str) or not isinstance(plants, Iterable):
        raise TypeError(f"{name} must be a plant or a list of plants, not {plants!r:.60}")
    given = list(islice(plants, MAX_VERTICES + 1))
    if not given:
        raise ValueError(f"{name} is empty")
    if len(given) > MAX_VERTICES:
        raise ValueError(f"{name} has more vertices than the limit of {MAX_VERTICES:,}")
    return given


def convex_weights(weights: ArrayLike, count: int) -> Array:
    """Check one weight per vertex, and make them sum to 1."""
    w = checks.finite_array(weights, "weights")
    if w.shape != (count,) or w.min() < 0 or not w.any():
        raise ValueError(f"weights must be {count} numbers, none negative and not all zero")
    return w / w.sum()


Plants = PlantFamily | Plant | LinearSystem | Iterable[Plant | LinearSystem]


def as_family(plants: Plants) -> PlantFamily:
    """A single plant, or a list, serves wherever a family does."""
    return plants if isinstance(plants, PlantFamily) else PlantFamily(plants)


def family_of_box(box: Box, vertices: Iterable[Plant] | None = None) -> PlantFamily:
    """The family of a box. Its vertices are the box's corners, unless others are given."""
    family = PlantFamily(vertices or (box.at(point)[1] for point in corners(box.limits)))
    object.__setattr__(family, "box", box)
    return family
