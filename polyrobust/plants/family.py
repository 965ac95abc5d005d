"""A family of plants: a box of physical parameters, or the convex hull of some vertices."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial, singledispatch
from itertools import islice
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks, formatting
from polyrobust.checks import MAX_VERTICES, Array, Interval, Intervals
from polyrobust.formulas.parameters import checked_ranges, corners
from polyrobust.formulas.parser import Expression, is_expression
from polyrobust.formulas.tape import Tape
from polyrobust.plants import discretisation, interop
from polyrobust.plants.box import Box, Mixtures, hull_as_box
from polyrobust.plants.interop import LinearSystem, SystemLike
from polyrobust.plants.mixture import Mixture
from polyrobust.plants.model_reading import delay_formula, transfer_model
from polyrobust.plants.parametric_models import DEAD_TIME, TransferModel
from polyrobust.plants.plant import Plant
from polyrobust.plants.uncertainty import (
    Family,
    Hull,
    Stacks,
    Uncertainty,
    convex_weights,
)
from polyrobust.polynomials.hurwitz import kharitonov_plants


class PlantFamily(Family[Plant]):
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

    def __init__(
        self,
        plants: Plant | LinearSystem | Iterable[Plant | SystemLike] | Uncertainty[Plant],
        *,
        dt: float | None = None,
        delay: float = 0,
    ) -> None:
        if isinstance(plants, Family):
            plants = as_family(plants).uncertainty
        if not isinstance(plants, Uncertainty):
            self.uncertainty = _read(listed(plants, "plants"), dt, delay)
        elif delay or (dt is not None and (plants.example.dt is True or dt != plants.example.dt)):
            self.uncertainty = plants.converted(partial(Plant.from_control, dt=dt, delay=delay))
        else:
            self.uncertainty = plants
        some = self.uncertainty.first_plants()  # they show the period, and any fault of a model
        self.dt = checks.common_period([plant.dt for plant in some], "the plants")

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
        is_numeric = isinstance(parameters, Mapping) and not parameters and is_expression(model)
        ranges = {} if is_numeric else checked_ranges(parameters)
        shortest, longest = checks.interval(delay, "delay")
        if shortest < longest:
            ranges[DEAD_TIME] = shortest, longest
        read = transfer_model(model, ranges, dt, shortest)
        return cls(Box(ranges, read) if ranges else read({}))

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

    @property
    def vertices(self) -> tuple[Plant, ...]:
        """Of a box, the plants at its corners. They are computed when they are asked for."""
        return tuple(self.uncertainty.vertices)

    @property
    def b(self) -> Array:
        """The vertices' numerators, one per row."""
        return self.uncertainty.stacks[0]

    @property
    def a(self) -> Array:
        """The vertices' denominators, one per row."""
        return self.uncertainty.stacks[1]

    @property
    def center(self) -> Plant:
        """The mean of the vertices."""
        return self.member(np.ones(len(self)))

    def member(self, weights: ArrayLike) -> Plant:
        """The plant that mixes the vertices in proportion to `weights`."""
        return self.uncertainty.mixed(convex_weights(weights, len(self))[None]).vertices[0]

    def __iter__(self) -> Iterator[Plant]:
        return iter(self.vertices)

    def __getitem__(self, index: int) -> Plant:
        return self.vertices[index]

    def __repr__(self) -> str:
        shown = Hull(member for _, member in self.uncertainty.outline)
        degree = max(c.shape[1] for c in shown.stacks) - 1
        count = formatting.vertices(len(self))
        head = f"PlantFamily of {count}, degree {degree}, {formatting.period(self.dt)}"
        return f"{head}, from the box {self.box}" if self.box and self.box.uncertain else head


def _fraction(split: int, **coefficients: float) -> tuple[list[float], list[float]]:
    values = list(coefficients.values())
    return values[:split], values[split:]


def listed(plants: Any, name: str) -> list[Any]:
    """One plant or many as a list, of no more than the limit."""
    if isinstance(plants, Plant) or interop.is_system(plants):
        return [plants]
    if isinstance(plants, str) or not isinstance(plants, Iterable):
        raise TypeError(f"{name} must be a plant or a list of plants, not {plants!r:.60}")
    given = list(islice(plants, MAX_VERTICES + 1))
    if not given:
        raise ValueError(f"{name} is empty")
    if len(given) > MAX_VERTICES:
        raise ValueError(
            f"{name} has more vertices than the limit of {MAX_VERTICES:,}. {checks.FEWER_VERTICES}"
        )
    return given


Plants = Family[Any] | Plant | LinearSystem | Iterable[Plant | LinearSystem]


@singledispatch
def as_family(plants: Plants) -> PlantFamily:
    """A single plant, or a list, serves wherever a family does. The bridge adds its systems."""
    return plants if isinstance(plants, PlantFamily) else PlantFamily(cast(Any, plants))


def _read(given: list[Any], dt: float | None, delay: float) -> Uncertainty[Plant]:
    vertices = [Plant.from_control(plant, dt=dt, delay=delay) for plant in given]
    shared = checks.common_period([plant.dt for plant in vertices], "the plants")
    return continuous_hull(given, shared, delay) or Hull(
        G if G.dt is shared else Plant.from_control(G, dt=shared) for G in vertices
    )


def continuous_hull(
    systems_given: list[Any], dt: float, delay: float | tuple[float, float]
) -> Box[Plant] | None:
    """The real plants between some continuous ones. None unless there are several, of one order."""
    if len(systems_given) < 2 or any(isinstance(plant, Plant) for plant in systems_given):
        return None
    read = [interop.read_siso(plant) for plant in systems_given]
    fractions = [discretisation.to_polynomials(data) for data, _ in read]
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
    return Mixtures(ranges, model, mixture)


@hull_as_box.register
def _(example: Plant, stacks: Stacks) -> Mixtures[Plant]:
    """The dead time that all have stays a factor."""
    delay = int(stacks[0].any(axis=0).argmax())
    parts = stacks[0][:, delay:], stacks[1]
    length = max(c.shape[1] for c in parts)
    shares = Mixture(tuple(np.pad(c, ((0, 0), (0, length - c.shape[1]))) for c in parts))
    dead_time = delay_formula(Tape(), {}, delay * float(example.dt))
    return Mixtures(shares.ranges, TransferModel(shares, dead_time, example.dt, False), shares)
