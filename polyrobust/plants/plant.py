"""One discrete plant."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks, formatting
from polyrobust.checks import Array
from polyrobust.plants import discretisation, interop
from polyrobust.plants.interop import SystemLike, Transfer
from polyrobust.plants.uncertainty import Stacks, stacked, unstacked
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.expansions import roots
from polyrobust.polynomials.integrators import exact_integrators, in_two_floats


def stack(polynomials: list[Array]) -> Array:
    """Polynomials in z^-1 as rows of one length, with no column of trailing zeros."""
    trimmed = [np.trim_zeros(c, "b") for c in polynomials]
    rows = np.zeros((len(trimmed), max(1, *map(len, trimmed))))
    for row, c in zip(rows, trimmed):
        row[: len(c)] = c
    rows.flags.writeable = False
    return rows


def samples_of_delay(b: Array) -> int:
    """The longest, among rows of numerators."""
    return int((b != 0).argmax(axis=1).max())


def transfer_function(top: Array, bottom: Array, dt: float, signals: tuple[str, str]) -> Any:
    """A python-control system from polynomials in z^-1: padded, they descend in z."""
    import control

    num, den = np.array(stack([top, bottom]))
    return control.tf(num, den, dt, inputs=signals[0], outputs=signals[1])


@dataclass(frozen=True, eq=False)
class Unrounded:
    """The real plant that a `Plant`'s floats stand for. It is computed when a verdict needs it."""

    compute: Callable[[], Sequence[Exact]]
    delay: int = 0

    @cached_property
    def polynomials(self) -> tuple[Exact, Exact]:
        b, a = (c.trimmed() for c in self.compute())
        own = int(np.argmax(b.numerators != 0))
        b, a = (in_two_floats(c.over(a[:1]), exact_integrators(c)) for c in (b[own:], a))
        return b.padded(0, self.delay + own), a


@dataclass(frozen=True, init=False, eq=False)
class Plant:
    """The discrete plant ``a y = b u``.

    Parameters
    ----------
    b, a : array_like
        Coefficients ascending in z^-1. Leading zeros of `b` are the delay. Both are divided
        by ``a[0]``.
    dt : float or True
        The sampling period in seconds, or True if there is none.

    Examples
    --------
    >>> print(Plant([0, 0, 0.5], [1, -0.8], dt=0.1))
    (0.5 z^-2) / (1 - 0.8 z^-1), dt = 0.1 s
    """

    b: Array
    a: Array
    dt: float
    unrounded: ClassVar[Unrounded | None] = None  # set by `rounded_from`

    def __init__(self, b: ArrayLike, a: ArrayLike, dt: float = True) -> None:
        top, bottom = checks.coefficients(b, "b"), checks.coefficients(a, "a")
        if bottom[0] == 0:
            raise ValueError("a has a zero leading coefficient a[0]")
        with np.errstate(over="ignore"):
            object.__setattr__(self, "b", checks.coefficients(top / bottom[0], "b / a[0]"))
            object.__setattr__(self, "a", checks.coefficients(bottom / bottom[0], "a / a[0]"))
        object.__setattr__(self, "dt", checks.period(dt))
        if bottom[0] != 1:
            rounded_from(self, partial(discretisation.unrounded_discrete, Transfer(top, bottom)))

    @classmethod
    def from_control(
        cls, sys: Plant | SystemLike, *, dt: float | None = None, delay: float = 0.0
    ) -> Plant:
        """Convert a system, behind a zero-order hold if it is continuous.

        Parameters
        ----------
        sys : TransferFunction, StateSpace, lti, dlti, Plant or (num, den)
            One input and one output. A pair is continuous.
        dt : float, optional
            The sampling period. A continuous system needs it; a discrete one must agree.
        delay : float
            Dead time in seconds, or in samples where dt is True. Only a continuous system can
            take a fraction of a sample.

        Examples
        --------
        >>> plant = Plant.from_control(([3.5], [1, -0.6, 0.8]), dt=0.6, delay=0.6)
        >>> plant.b.round(4), plant.a.round(3)
        (array([0.    , 0.    , 0.6956, 0.7851]), array([ 1.   , -2.095,  1.433]))
        """
        data, own = (sys, sys.dt) if isinstance(sys, Plant) else interop.read_siso(sys, "sys")
        wanted = True if dt is None else checks.period(dt)
        if not isinstance(data, Plant) and not own and wanted is not True:
            b, a = discretisation.sample(data, wanted, delay)
            plant = cls(stack([b])[0], stack([a])[0], wanted)
            return rounded_from(
                plant, partial(discretisation.unrounded_sample, data, wanted, delay)
            )
        b, a = (data.b, data.a) if isinstance(data, Plant) else discretisation.from_discrete(data)
        if own == 0 and len(a) > 1:
            raise ValueError(
                "the plant is continuous, so it needs a sampling period dt in seconds: use "
                "Plant.from_control(sys, dt=...) or PlantFamily(plants, dt=...)"
            )
        wanted = checks.common_period([own or True, wanted], "the system and dt")
        whole, fraction = discretisation.split_delay(delay, wanted)
        if fraction:
            raise ValueError(f"delay {delay:g} is not a whole number of a discrete plant's samples")
        plant = cls(stack([np.concatenate([np.zeros(whole), b])])[0], stack([a])[0], wanted)
        if isinstance(data, Plant):
            real = data.unrounded
            return rounded_from(plant, real.compute, real.delay + whole) if real else plant
        if isinstance(data, Transfer) and a[0] == 1 and not data.unrounded:
            return plant
        return rounded_from(plant, partial(discretisation.unrounded_discrete, data), whole)

    def to_control(self) -> Any:
        """The plant as a python-control ``TransferFunction`` from ``u`` to ``y``."""
        return transfer_function(self.b, self.a, self.dt, ("u", "y"))

    @property
    def poles(self) -> Array:
        """The roots of `a`."""
        return roots(self.a)

    @property
    def zeros(self) -> Array:
        """The roots of `b`."""
        return roots(self.b)

    def __str__(self) -> str:
        ratio = f"({formatting.polynomial(self.b)}) / ({formatting.polynomial(self.a)})"
        return f"{ratio}, {formatting.period(self.dt)}"


def rounded_from(plant: Plant, real: Callable[[], Sequence[Exact]], delay: int = 0) -> Plant:
    """Note on a new plant what it was rounded from: a b and an a, behind some samples of delay."""
    object.__setattr__(plant, "unrounded", Unrounded(real, delay))
    return plant


def from_matrices(matrices: Sequence[Array], dt: float) -> Plant:
    """The transfer function of a discrete ``(A, B, C, D)``."""
    A, B, C, D = matrices
    plant = Plant(*discretisation.from_discrete((A, B, C, D)), dt)
    return rounded_from(plant, partial(discretisation.unrounded_discrete, (A, B, C, D)))


def real_polynomials(plant: Plant) -> tuple[Exact, Exact]:
    """The b and a that a verdict is about."""
    if plant.unrounded:
        return plant.unrounded.polynomials
    return Exact.of(plant.b).trimmed(), Exact.of(plant.a).trimmed()


@stacked.register
def _(example: Plant, members: Sequence[Plant]) -> Stacks:
    return stack([plant.b for plant in members]), stack([plant.a for plant in members])


@unstacked.register
def _(example: Plant, stacks: Stacks) -> list[Plant]:
    return [Plant(b, a, example.dt) for b, a in zip(*stacks)]
