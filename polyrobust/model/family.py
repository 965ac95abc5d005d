"""A family of plants: a box of physical parameters, or the convex hull of some vertices."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.algebra.hurwitz import kharitonov_plants
from polyrobust.checks import MAX_VERTICES, Array, Interval, Intervals
from polyrobust.model import sampling, systems, text
from polyrobust.model.box import Box, Parameters, checked_ranges, corners, far_apart
from polyrobust.model.formula import Tape
from polyrobust.model.mixture import Mixture
from polyrobust.model.parametric import DEAD_TIME, TransferModel, coefficients_at
from polyrobust.model.parser import Expression
from polyrobust.model.plant import Plant, stack
from polyrobust.model.reading import delay_formula, transfer_model
from polyrobust.model.systems import LinearSystem, SystemLike

_FIRST_MEMBERS = 16  # of a box; a design starts from this many


@dataclass(frozen=True, init=False, eq=False, repr=False)
class PlantFamily:
    """All convex combinations of the coefficients of some plants, or a box of parameters.

    Parameters
    ----------
    plants : iterable of Plant, or of python-control or SciPy systems
        The vertices. Their orders and delays may differ. Continuous ones of one order are mixed
        first and sampled afterwards, as the real plants between them are.
    dt, delay : float, optional
        As in `Plant.from_control`.

    Attributes
    ----------
    box : Box or None
        The real plants, where they are not the hull of the discrete vertices. Sampling does not
        map a box or a hull to a hull, so a verdict is then about the box.
    """

    dt: float
    box: Box[Plant] | None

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
        box = continuous_hull(given, shared, delay)
        if isinstance(plants, PlantFamily) and plants.box and plants.box.model:
            box = plants.box
            if delay or shared is not plants.dt:
                box = replace(box, model=partial(_converted, plants.box.model, shared, delay))
        vars(self).update(
            vertices=tuple(Plant(p.b, p.a, shared) for p in vertices), dt=shared, box=box
        )

    @classmethod
    def from_parameters(
        cls,
        model: Expression | Callable[..., Plant | SystemLike],
        parameters: Mapping[str, Interval],
        *,
        dt: float | None = None,
        delay: float | tuple[float, float] = 0.0,
    ) -> PlantFamily:
        """Every plant of a box of physical parameters.

        Parameters
        ----------
        model : str, SymPy expression or callable
            A formula in s or z, with ``+ - * / ^``, exp, log, sqrt, sin, cos and tan.
            ``exp(-L*s)`` is a dead time. Or a function that takes the parameters as keywords,
            and returns whatever `Plant.from_control` takes. If it builds ``(num, den)`` by
            arithmetic, ``np.polymul`` and NumPy's elementary functions, it is traced to its
            formula. Any other function is opaque: its box is searched, but cannot be proved.
        parameters : mapping of name to (low, high), or to a number
        dt : float, optional
        delay : float or (low, high)
            An uncertain dead time is one more side of the box.

        Examples
        --------
        >>> PlantFamily.from_parameters("k / (s + 1)", {"k": (0.5, 2)}, dt=0.1)
        PlantFamily of 2 vertices, degree 1, dt = 0.1 s, from the box k in [0.5, 2]
        """
        ranges, (shortest, longest) = checked_ranges(parameters), checks.interval(delay, "delay")
        if shortest < longest:
            ranges[DEAD_TIME] = shortest, longest
        return family_of_box(Box(ranges, transfer_model(model, ranges, dt, shortest)))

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
        return cls(Plant.from_control(G, dt=dt, delay=delay) for G in kharitonov_plants(num, den))

    @cached_property
    def vertices(self) -> tuple[Plant, ...]:
        """Of a box, the plants at its corners. They are computed when they are asked for."""
        assert self.box is not None
        return tuple(map(self.box.member, self.box.corners))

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
        return self.box.corner_count if self.box and self.box.model else len(self.vertices)

    def __iter__(self) -> Iterator[Plant]:
        return iter(self.vertices)

    def __getitem__(self, index: int) -> Plant:
        return self.vertices[index]

    def __repr__(self) -> str:
        shown = PlantFamily(first_members(self)) if self.box else self
        degree = max(shown.a.shape[1], shown.b.shape[1]) - 1
        head = f"PlantFamily of {text.vertices(len(self))}, degree {degree}, {text.period(self.dt)}"
        return f"{head}, from the box {self.box}" if str(self.box or "") else head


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


def family_of_box(box: Box[Plant], vertices: Iterable[Plant] | None = None) -> PlantFamily:
    """The family of a box. Its vertices are the box's corners, unless others are given."""
    if vertices is not None:
        family = PlantFamily(vertices)
    else:  # a few members show the period, and any fault of the model
        family = PlantFamily(map(box.member, first_points(box)))
        del vars(family)["vertices"]
    vars(family).update(box=box)
    return family


def continuous_hull(
    systems_given: list[Any], dt: float, delay: float | tuple[float, float]
) -> Box[Plant] | None:
    """The real plants between some continuous ones. None unless there are several, of one order."""
    if len(systems_given) < 2 or any(isinstance(plant, Plant) for plant in systems_given):
        return None
    read = [systems.read_siso(plant) for plant in systems_given]
    fractions = [sampling.to_polynomials(data) for data, _ in read]
    if (
        any(own != 0 for _, own in read)
        or len({len(den) for _, den in fractions}) > 1
        or dt is True
    ):
        return None
    mixture = Mixture(tuple(np.array([c[i] / c[1][0] for c in fractions]) for i in (0, 1)))
    ranges, (shortest, longest) = mixture.ranges, checks.interval(delay, "delay")
    if shortest < longest:
        ranges[DEAD_TIME] = shortest, longest
    model = TransferModel(mixture, delay_formula(Tape(), ranges, shortest), dt, continuous=True)
    return Box(ranges, model, mixture=mixture)


def _converted(
    model: Callable[[Parameters], Plant], dt: float, delay: float, parameters: Parameters
) -> Plant:
    return Plant.from_control(model(parameters), dt=dt, delay=delay)


def first_points(box: Box[Plant], most: int = _FIRST_MEMBERS) -> Array:
    """Where a design starts: at the box's corners if they are few, or at plants far apart."""
    if box.model and box.corner_count <= most:
        return box.corners
    found = coefficients_at(box, box.points)
    return box.points[far_apart(np.hstack([found.b, found.a]), min(most // 2, _FIRST_MEMBERS))]


def first_members(family: PlantFamily, most: int = _FIRST_MEMBERS) -> list[Plant]:
    """As `first_points`, as plants, and for a hull too."""
    if family.box and family.box.model:
        return list(map(family.box.member, first_points(family.box, most)))
    if len(family) <= most:
        return list(family)
    return [family[j] for j in far_apart(np.hstack([family.b, family.a]), most // 2)]


def listable(family: PlantFamily) -> PlantFamily:
    """The family or, if its box has too many corners to list, a few members in their place."""
    return family if len(family) <= MAX_VERTICES else PlantFamily(first_members(family))


def nominal_plant(family: PlantFamily) -> Plant:
    """The plant at the centre of the box, or else the mean of the vertices."""
    return (
        family.box.member(family.box.centre)
        if family.box and family.box.model and not family.box.mixture
        else family.center
    )


def named_members(family: PlantFamily) -> list[tuple[str, Plant]]:
    """The vertices, or a few plants of a box, each with what a message should call it."""
    box = family.box
    if box is None or box.model is None or box.mixture or len(family) == 1:
        return [
            (f"vertex {j}" if len(family) > 1 else "the plant", G) for j, G in enumerate(family)
        ]
    return [
        (f"the plant with {text.assignments(at)}", G) for at, G in map(box.at, first_points(box))
    ]
