"""A plant as a function of its parameters: at one point in floats, or enclosed over cells.

For an enclosure, the formulas are evaluated on Taylor models, and those are carried through the
zero-order hold and the determinant. The result is the plant's coefficients in powers of z - 1,
where fast sampling does not make them cancel. Dead time is ``samples - advance`` periods, with
the advance in [0, 1), so each whole number of samples is a smooth model of its own.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.enclosures import matrix_functions
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.formulas import domain
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.parameters import Parameters, Ranges
from polyrobust.plants import discretisation
from polyrobust.plants.box import Box
from polyrobust.plants.discretisation import WHOLE, SamplingMethod
from polyrobust.plants.enclosed_discretisation import (
    delta_basis,
    delta_coefficients,
    held_coefficients,
)
from polyrobust.plants.mixture import Mixture
from polyrobust.plants.plant import Plant, from_matrices, rounded_from, stack
from polyrobust.plants.uncertainty import NO_FORMULA, ParameterSet, PlantModel, Stacks
from polyrobust.polynomials.exact import EPS

DEAD_TIME = "dead time"  # not an identifier, so no parameter of a model has this name

SubBoxes = Mapping[str, TaylorModel]


class DelayInterval(NamedTuple):
    """A part of a box in which the dead time takes so many samples.

    Roots are counted at its `anchor`. Without one, the count carries over from another stretch.
    """

    samples: int
    limits: Array
    anchor: Array | None


class PolynomialModel(PlantModel[Plant]):
    """A model whose b and a can be enclosed on cells, as mixtures of a basis."""

    @property
    @abstractmethod
    def states(self) -> int:
        """The size of the matrices that an enclosure works on."""

    @abstractmethod
    def basis(self, samples: int) -> Stacks:
        """What each enclosed coefficient adds to b and to a."""

    @abstractmethod
    def enclose(self, cells: SubBoxes, samples: int | Array) -> TaylorModel: ...

    def samples_of_delay(self, cells: SubBoxes) -> Array:
        """The dead time at the centre of each cell, rounded up to whole samples."""
        return np.zeros(next(iter(cells.values())).shape, dtype=int)

    def delay_intervals(self, box: Box[Any]) -> list[DelayInterval] | None:
        """They cover the box. None if it cannot be so cut."""
        return [DelayInterval(0, box.limits, box.centre)]

    def delay_parameter(self, box: Box[Any]) -> int | None:
        """The side that is the dead time and nothing else, if the plant is continuous in it."""
        return None

    def has_plants(self, cells: SubBoxes, samples: int | Array) -> Array:
        """Which cells may hold a plant with so many samples of delay."""
        return np.ones(next(iter(cells.values())).shape, dtype=bool)

    def stacks_at(self, box: ParameterSet[Any], points: Array) -> Stacks:
        delays = self.samples_of_delay(box.sub_boxes(points, points))
        values = self.enclose(box.sub_boxes(points, points), delays).centre
        short, a = (values @ rows for rows in self.basis(0))
        b = np.zeros((len(points), short.shape[1] + delays.max()))
        np.put_along_axis(b, delays[:, None] + np.arange(short.shape[1]), short, axis=1)

        return b / a[:, :1], a / a[:, :1]


@dataclass(frozen=True, eq=False)
class TransferModel(PolynomialModel):
    """A transfer function whose coefficients depend on parameters.

    Attributes
    ----------
    entries : Formulas or Mixture
        The numerator and the denominator, equally long, descending in s or in z.
    delay : Formulas
    dt : float or True
    continuous : bool
    source : (str, float) or None
        The text that it was read from, and the dead time that was given beside it.
    """

    entries: Formulas | Mixture
    delay: Formulas
    dt: float
    continuous: bool
    source: tuple[str, float] | None = None

    obstacle = ""

    def __call__(self, parameters: Parameters) -> Plant:
        (top, bottom), delay = self.entries(parameters), self.delay(parameters)[0].item()
        if self.continuous:
            return Plant.from_control((top, bottom), dt=self.dt, delay=delay)
        plant = rounded_from(Plant(top, bottom), partial(self.entries.exactly, parameters))
        return Plant.from_control(plant, dt=self.dt, delay=delay)

    def over(self, ranges: Ranges) -> Self:
        """It must be a proper plant of one order."""
        if isinstance(self.entries, Formulas):
            domain.require_defined(self.entries, ranges)
            lead, role = self.entries.outputs[1][0], "the denominator's leading coefficient"
            domain.require(self.entries, lead, ranges, "non-zero", role)
        domain.require_defined(self.delay, ranges)
        domain.require(
            self.delay, int(self.delay.outputs[0]), ranges, "non-negative", "the dead time"
        )
        if ranges and self.delay.parameters:  # so that a refusal is for the longest
            box = Box(dict(ranges), self)
            self.samples_of_delay(box.sub_boxes(box.points, box.points))
        return self

    @cached_property
    def _shape(self) -> tuple[int, Array]:
        """The plant's order, and which of its enclosed coefficients are not known to be zero."""
        present, order = self.entries.present, len(self.entries.present[1]) - 1
        if self.continuous:  # roots at s = 0 go to z = 1
            zeros, poles = (int(np.argmax(np.append(c[::-1], True))) for c in present)
            at_one = discretisation.zeros_at_one(zeros, poles, order), poles
            present = [np.arange(order, -1, -1) >= count for count in at_one]
        return order, np.flatnonzero(np.concatenate(present))

    @property
    def states(self) -> int:
        return self._shape[0] if self.continuous else 0

    def basis(self, samples: int) -> Stacks:
        order, present = self._shape
        if self.continuous:
            return tuple(rows[present] for rows in delta_basis(order, samples))
        b, a = np.split(np.eye(2 * order + 2)[present], 2, axis=1)
        return stack(list(np.pad(b, ((0, 0), (samples, 0))))), stack(list(a))

    def enclose(
        self, cells: SubBoxes, samples: int | Array, divisors: Collection[str] | None = None
    ) -> TaylorModel:
        """Models that are enclosed together must be given the same `divisors`."""
        if not self.continuous:
            return TaylorModel.concatenate(self.fraction(cells, divisors))[self.present]
        system = self.unsampled(cells, divisors)
        return held_coefficients(system, self.advance(cells, samples))[self.present]

    @property
    def present(self) -> Array:
        """Which of the numerator's and the denominator's coefficients `enclose` gives."""
        return self._shape[1]

    def fraction(self, cells: SubBoxes, divisors: Collection[str] | None) -> list[TaylorModel]:
        if divisors is None:
            divisors = self.entries.divisors - self.delay.parameters
        return self.entries.enclose_in_reciprocals(cells, divisors)

    def unsampled(
        self, cells: SubBoxes, divisors: Collection[str] | None
    ) -> tuple[TaylorModel, ...]:
        """Its controllable form in s, with the sampling period as the unit of time."""
        (num, den), n = self.fraction(cells, divisors), self.states
        scale = (den[0] ** -1)[None]
        num, den = (c * scale * self.dt ** np.arange(n + 1) for c in (num, den))
        num, den = (c.widened(4 * EPS * c.magnitude)[None, :] for c in (num, den))
        A = TaylorModel.concatenate([-den[1:], den.constant(np.eye(max(n - 1, 0), n))], axis=-2)[
            :n, :
        ]
        return A, den.constant(np.eye(n, 1)), num[1:] - num[:1] * den[1:], num[:1]

    def advance(self, cells: SubBoxes, samples: int | Array) -> TaylorModel | None:
        """How much less than `samples` periods the dead time is; None if it is just that."""
        (delay,) = self.delay.enclose(cells)
        advance, rounding = (
            (-delay * (1 / self.dt)).shifted(np.asarray(samples)),
            2 * WHOLE * (samples + 1),
        )
        return None if np.all(advance.magnitude < rounding / 4) else advance.widened(rounding)

    def samples_of_delay(self, cells: SubBoxes) -> Array:
        periods = self.delay.enclose(cells)[0].centre / self.dt
        if not periods.min() > -WHOLE:
            raise ValueError("the dead time must not be negative")
        discretisation.require_short(periods.max(), self.dt)
        return np.ceil(periods - WHOLE * np.maximum(periods, 1)).astype(int)

    def has_plants(self, cells: SubBoxes, samples: int | Array) -> Array:
        if (advance := self.advance(cells, samples)) is None:
            return super().has_plants(cells, samples)
        return ~(np.abs(advance.centre - 0.5) > 0.5 + advance.radius)

    @np.errstate(all="ignore")
    def delay_intervals(self, box: Box[Any]) -> list[DelayInterval] | None:
        middle = int(self.samples_of_delay(box.sub_boxes(box.centre[None], box.centre[None]))[0])
        if not self.delay.parameters:
            return [DelayInterval(middle, box.limits, box.centre)]
        if len(self.delay.steps) == 1:
            return list(self._along_side(box, list(box.ranges).index(min(self.delay.parameters))))
        # Any other dead time is left to the cells: each stretch drops those that lie outside it.
        # The root count carries over, since a plant without feedthrough is continuous in its delay.
        whole = box.sub_boxes(*box.limits.T[:, None])
        (delay,), feedthrough = self.delay.enclose(whole), self.entries.enclose(whole)[0][0]
        ends = (delay.centre + np.array([-1, 1]) * delay.radius) / self.dt
        if not ends[1] < 2 * checks.MAX_DELAY:
            return None
        first, last = np.ceil(np.maximum(ends * (1 + 4 * WHOLE * np.array([-1, 1])), 0)).astype(int)
        if first < last and feedthrough.magnitude.any():
            return None
        return [
            DelayInterval(samples, box.limits, box.centre if samples == middle else None)
            for samples in range(first, last + 1)
        ]

    def _along_side(self, box: Box[Any], side: int) -> Iterator[DelayInterval]:
        """Where the dead time is a side of the box, that can be cut exactly."""
        first, last = self.samples_of_delay(box.sub_boxes(box.limits.T, box.limits.T)).tolist()
        cuts = np.clip(np.arange(first - 1, last + 1) * float(self.dt), *box.limits[side])
        cuts[[0, -1]] = box.limits[side]
        for samples, ends in enumerate(pairwise(cuts), start=first):
            limits = box.limits.copy()
            limits[side] = ends
            yield DelayInterval(samples, limits, limits.mean(axis=1))

    def delay_parameter(self, box: Box[Any]) -> int | None:
        if len(self.delay.steps) > 1 or not self.delay.parameters or self.entries.present[0][0]:
            return None
        (name,) = self.delay.parameters
        is_shared = isinstance(self.entries, Formulas) and name in self.entries.parameters
        return None if is_shared or not self.continuous else list(box.ranges).index(name)


@dataclass(frozen=True, eq=False)
class StateModel(PolynomialModel):
    """Matrices that depend on parameters. Called, it gives their one transfer function.

    Attributes
    ----------
    entries : Formulas, Mixture or callable
        A and B, and perhaps C and D. A plain function cannot be enclosed.
    dt : float or True
        0 in continuous time.
    method : {"zoh", "tustin"} or None
        How the matrices are sampled, if they are.
    output : ndarray or None
        A C that replaces the outputs.
    """

    entries: Formulas | Mixture | Callable[[Parameters], list[Array]]
    dt: float
    method: SamplingMethod | None = None
    output: Array | None = None

    def matrices(self, parameters: Parameters) -> tuple[Array, ...]:
        given = [checks.finite_array(M, name) for M, name in zip(self.entries(parameters), "ABCD")]
        found = discretisation.sampled(given, self.dt, self.method) if self.method else tuple(given)
        if self.output is None:
            return found
        return *found[:2], self.output, np.zeros((len(self.output), found[1].shape[1]))

    def enclose_matrices(self, cells: SubBoxes) -> tuple[TaylorModel, ...]:
        assert isinstance(self.entries, Formulas | Mixture)
        A, B, *outputs = self.entries.enclose_in_reciprocals(cells, self.entries.divisors)
        n, m = B.shape[1:]
        if self.method == "zoh":
            A, B = matrix_functions.hold(A * self.dt, B * self.dt)
        elif self.method == "tustin":
            C, D = outputs or (A.constant(np.zeros((1, n))), A.constant(np.zeros((1, m))))
            A, B, C, D = matrix_functions.tustin(A * self.dt, B * self.dt, C, D)
            outputs = [C, D][: len(outputs)]
        if self.output is not None:
            outputs = [A.constant(self.output), A.constant(np.zeros((len(self.output), m)))]
        return A, B, *outputs

    def __call__(self, parameters: Parameters) -> Plant:
        return from_matrices(self.matrices(parameters), self.dt)

    @property
    def obstacle(self) -> str:
        return "" if isinstance(self.entries, Formulas | Mixture) else NO_FORMULA

    def over(self, ranges: Ranges) -> Self:
        if isinstance(self.entries, Formulas):
            domain.require_defined(self.entries, ranges)
        return self

    @property
    def output_parameters(self) -> set[str]:
        """Those that the formulas of C and D are known to hold."""
        if self.output is not None or not isinstance(self.entries, Formulas):
            return set()
        return Formulas(self.entries.steps, self.entries.outputs[2:]).pruned().parameters

    @property
    def states(self) -> int:
        assert isinstance(self.entries, Formulas | Mixture)
        return len(self.entries.present[0])

    def basis(self, samples: int) -> Stacks:
        return delta_basis(self.states, samples)

    def enclose(self, cells: SubBoxes, samples: int | Array) -> TaylorModel:
        return delta_coefficients(*self.enclose_matrices(cells))


@dataclass(frozen=True, eq=False)
class OpaqueModel(PlantModel[Plant]):
    """A function of the user's that gives a plant. It can be sampled, but not enclosed."""

    function: Callable[..., Any]
    dt: float | None
    delay: float

    def __call__(self, parameters: Parameters) -> Plant:
        system = self.function(**{k: x for k, x in parameters.items() if k != DEAD_TIME})
        return Plant.from_control(system, dt=self.dt, delay=parameters.get(DEAD_TIME, self.delay))
