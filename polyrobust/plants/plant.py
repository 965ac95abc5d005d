"""Define one discrete plant, and keep track of the exact plant that its floats stand for."""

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
    """Return polynomials in z^-1 as read-only rows of one length, with no last column of zeros."""
    trimmed = [np.trim_zeros(c, "b") for c in polynomials]
    rows = np.zeros((len(trimmed), max(1, *map(len, trimmed))))
    for row, c in zip(rows, trimmed):
        row[: len(c)] = c
    rows.flags.writeable = False
    return rows


def _trimmed(c: Array) -> Array:
    """Return one polynomial in z^-1 without trailing zeros, but with at least one coefficient."""
    return stack([c])[0]


def samples_of_delay(b: Array) -> int:
    """Return the longest delay, in samples, among the numerators in the rows of b."""
    return int((b != 0).argmax(axis=1).max())


def transfer_function(
    numerator: Array, denominator: Array, dt: float, signals: tuple[str, str]
) -> Any:
    """Return a python-control system, from polynomials in z^-1 and its (input, output) names."""
    import control

    # Padded to one length, the same coefficients descend in z.
    num, den = np.array(stack([numerator, denominator]))
    return control.tf(num, den, dt, inputs=signals[0], outputs=signals[1])


@dataclass(frozen=True, eq=False)
class Unrounded:
    """This is the real plant that a `Plant`'s floats stand for. It is computed only when needed.

    Attributes
    ----------
    compute : callable
        It returns b and a, ascending in z^-1.
    delay : int
        Samples of delay in addition to those in that b.
    """

    compute: Callable[[], Sequence[Exact]]
    delay: int = 0

    @cached_property
    def polynomials(self) -> tuple[Exact, Exact]:
        """Return b, with all the delay, and a monic a, to some 32 digits."""
        b, a = (c.trimmed() for c in self.compute())
        leading_zeros = int(np.argmax(b.numerators != 0))
        undelayed_b = b[leading_zeros:]
        scaled_b = in_two_floats(undelayed_b.over(a[:1]), exact_integrators(undelayed_b))
        monic_a = in_two_floats(a.over(a[:1]), exact_integrators(a))
        return scaled_b.padded(0, self.delay + leading_zeros), monic_a


@dataclass(frozen=True, init=False, eq=False)
class Plant:
    r"""A discrete plant ``a y = b u``, with one input and one output.

    A plant cannot be changed once it is made. To discretise a continuous system, or to convert one
    of python-control or SciPy, use `Plant.from_control`.

    Parameters
    ----------
    b : array_like
        The numerator's coefficients, ascending in :math:`z^{-1}`. Leading zeros are the delay.
    a : array_like
        The denominator's coefficients, ascending in :math:`z^{-1}`. ``a[0]`` must not be zero.
    dt : float or True, optional
        The sampling period in seconds. The default, True, leaves it unspecified, and times are then
        in samples.

    Attributes
    ----------
    b : ndarray
        The numerator, divided by the given ``a[0]``.
    a : ndarray
        The denominator, divided likewise, so that ``a[0] == 1``.
    dt : float or True
        The sampling period.

    Raises
    ------
    ValueError
        If a coefficient is not finite, ``a[0]`` is zero, or `dt` is not positive.

    See Also
    --------
    PlantFamily : A set of plants that one controller must serve.

    Notes
    -----
    The transfer function is

    .. math:: G(z) = \frac{b_0 + b_1 z^{-1} + \dots + b_m z^{-m}}
                          {1 + a_1 z^{-1} + \dots + a_n z^{-n}}.

    Common factors of `b` and `a` are never cancelled.

    Examples
    --------
    >>> import polyrobust as pr
    >>> plant = pr.Plant([0, 0, 0.5], [1, -0.8], dt=0.1)
    >>> print(plant)
    (0.5 z^-2) / (1 - 0.8 z^-1), dt = 0.1 s
    >>> plant.poles.real.round(3)
    array([0.8])
    """

    b: Array
    a: Array
    dt: float
    unrounded: ClassVar[Unrounded | None] = None  # set on an instance by `rounded_from`

    def __init__(self, b: ArrayLike, a: ArrayLike, dt: float = True) -> None:
        numerator = checks.coefficients(b, "b")
        denominator = checks.coefficients(a, "a")
        leading = denominator[0]
        if leading == 0:
            raise ValueError("a has a zero leading coefficient a[0]")
        with np.errstate(over="ignore"):
            object.__setattr__(self, "b", checks.coefficients(numerator / leading, "b / a[0]"))
            object.__setattr__(self, "a", checks.coefficients(denominator / leading, "a / a[0]"))
        object.__setattr__(self, "dt", checks.period(dt))
        if leading != 1:  # the division may have rounded
            undivided = Transfer(numerator, denominator)
            rounded_from(self, partial(discretisation.unrounded_discrete, undivided))

    @classmethod
    def from_control(
        cls, sys: Plant | SystemLike, *, dt: float | None = None, delay: float = 0.0
    ) -> Plant:
        """Convert a system, behind a zero-order hold if it is continuous.

        Parameters
        ----------
        sys : TransferFunction, StateSpace, lti, dlti, Plant or (num, den)
            A system with one input and one output. A pair is continuous, and descends in s.
        dt : float, optional
            The sampling period in seconds. A continuous system needs it, and a discrete one must
            agree with it.
        delay : float, optional
            A dead time in seconds, or in samples where dt is True. Only a continuous system can
            take a fraction of a sample. The default is none.

        Returns
        -------
        Plant
            The discrete plant, with the dead time as leading zeros of `b`.

        Raises
        ------
        TypeError
            If `sys` is none of these types.
        ValueError
            If the system is improper or has several inputs or outputs, if `dt` or `delay` does not
            suit it, or if `dt` is so short that rounding the coefficients would change the plant.

        See Also
        --------
        Plant.to_control : The conversion in the other direction.

        Notes
        -----
        The hold is exact for any dead time: a fraction of a sample is not approximated.

        Examples
        --------
        >>> import polyrobust as pr
        >>> plant = pr.Plant.from_control(([3.5], [1, -0.6, 0.8]), dt=0.6, delay=0.6)
        >>> plant.b.round(4), plant.a.round(3)
        (array([0.    , 0.    , 0.6956, 0.7851]), array([ 1.   , -2.095,  1.433]))
        """
        if isinstance(sys, Plant):
            period = True if dt is None else checks.period(dt)
            plant, samples = cls._delayed(sys.b, sys.a, sys.dt, period, delay)
            if sys.unrounded is None:
                return plant
            return rounded_from(plant, sys.unrounded.compute, sys.unrounded.delay + samples)

        data, system_dt = interop.read_siso(sys, "sys")
        period = True if dt is None else checks.period(dt)
        if not system_dt and period is not True:  # continuous, or a static gain without a period
            b, a = discretisation.discretise(data, period, delay)
            plant = cls(_trimmed(b), _trimmed(a), period)
            unrounded = partial(discretisation.unrounded_discretisation, data, period, delay)
            return rounded_from(plant, unrounded)

        b, a = discretisation.from_discrete(data)
        if system_dt == 0 and len(a) > 1:
            raise ValueError(
                "the plant is continuous, so it needs a sampling period dt in seconds: use "
                "Plant.from_control(sys, dt=...) or PlantFamily(plants, dt=...)"
            )
        plant, samples = cls._delayed(b, a, system_dt or True, period, delay)
        if isinstance(data, Transfer) and a[0] == 1 and not data.unrounded:
            return plant  # nothing was rounded
        return rounded_from(plant, partial(discretisation.unrounded_discrete, data), samples)

    @classmethod
    def _delayed(
        cls, b: Array, a: Array, system_dt: float, requested_dt: float, delay: float
    ) -> tuple[Plant, int]:
        """Return the discrete plant ``b / a`` behind a dead time, and that time in samples."""
        dt = checks.common_period([system_dt, requested_dt], "the system and dt")
        samples, fraction = discretisation.split_delay(delay, dt)
        if fraction:
            raise ValueError(f"delay {delay:g} is not a whole number of a discrete plant's samples")
        delayed_b = np.concatenate([np.zeros(samples), b])
        return cls(_trimmed(delayed_b), _trimmed(a), dt), samples

    def to_control(self) -> Any:
        """Convert the plant to a system of python-control.

        Returns
        -------
        control.TransferFunction
            The discrete transfer function from the signal ``u`` to the signal ``y``.

        Examples
        --------
        >>> import polyrobust as pr
        >>> G = pr.Plant([0, 0.5], [1, -0.5], dt=0.1).to_control()
        >>> float(G.dcgain()), G.dt
        (1.0, 0.1)
        """
        return transfer_function(self.b, self.a, self.dt, ("u", "y"))

    @property
    def poles(self) -> Array:
        """The roots in z of `a`. The poles at the origin that a delay adds are left out."""
        return roots(self.a)

    @property
    def zeros(self) -> Array:
        """The roots in z of `b`. Its leading zeros, which are the delay, give none."""
        return roots(self.b)

    def __str__(self) -> str:
        ratio = f"({formatting.polynomial(self.b)}) / ({formatting.polynomial(self.a)})"
        return f"{ratio}, {formatting.period(self.dt)}"


def rounded_from(plant: Plant, compute: Callable[[], Sequence[Exact]], delay: int = 0) -> Plant:
    """Note on a new plant what it was rounded from, and return it.

    `compute` returns the exact b and a, which lie behind `delay` more samples.
    """
    object.__setattr__(plant, "unrounded", Unrounded(compute, delay))
    return plant


def from_matrices(matrices: Sequence[Array], dt: float) -> Plant:
    """Return the transfer function of a discrete ``(A, B, C, D)`` with one input and output."""
    A, B, C, D = matrices
    b, a = discretisation.from_discrete((A, B, C, D))
    return rounded_from(Plant(b, a, dt), partial(discretisation.unrounded_discrete, (A, B, C, D)))


def real_polynomials(plant: Plant) -> tuple[Exact, Exact]:
    """Return the b and a that a verdict is about: those before rounding, if there was any."""
    if plant.unrounded:
        return plant.unrounded.polynomials
    return Exact.of(plant.b).trimmed(), Exact.of(plant.a).trimmed()


@stacked.register
def _stack_plants(example: Plant, plants: Sequence[Plant]) -> Stacks:
    """Return the numerators and the denominators, with a row for each plant."""
    return stack([plant.b for plant in plants]), stack([plant.a for plant in plants])


@unstacked.register
def _unstack_plants(example: Plant, stacks: Stacks) -> list[Plant]:
    """Return a plant for each row of the numerators and the denominators."""
    return [Plant(b, a, example.dt) for b, a in zip(*stacks)]
