"""A plant as a function of its parameters: at one point in floats, or enclosed over cells.

For an enclosure, the formulas are evaluated on Taylor models, and those are carried through the
zero-order hold and the determinant. The result is the plant's coefficients in powers of z - 1,
where fast sampling does not make them cancel. Dead time is ``samples - advance`` periods, with
the advance in [0, 1), so each whole number of samples is a smooth model of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polyrobust import checks
from polyrobust.algebra import enclosures
from polyrobust.algebra.exact import EPS
from polyrobust.algebra.taylor import Taylor
from polyrobust.checks import Array
from polyrobust.model import sampling
from polyrobust.model.box import Box, Parameters
from polyrobust.model.formula import Formulas
from polyrobust.model.mixture import Mixture
from polyrobust.model.plant import Plant, stack
from polyrobust.model.sampling import WHOLE, SamplingMethod

DEAD_TIME = "dead time"  # not an identifier, so no parameter of a model has this name
NO_FORMULA = "For a proof, give the model as a formula"

Cells = Mapping[str, Taylor]


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The polynomials of some plants, one plant per row."""

    b: Array
    a: Array


@dataclass(frozen=True, eq=False)
class TransferModel:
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

    def __call__(self, parameters: Parameters) -> Plant:
        top, bottom = self.entries(parameters)
        system = (top, bottom) if self.continuous else Plant(top, bottom)
        return Plant.from_control(system, dt=self.dt, delay=self.delay(parameters)[0].item())

    @cached_property
    def _shape(self) -> tuple[int, Array]:
        """The plant's order, and which of its coefficients are not plain zeros."""
        if isinstance(self.entries, Mixture):
            order = self.entries.stacks[1].shape[1] - 1
            return order, np.arange(2 * order + 2)
        steps = np.concatenate(self.entries.outputs)
        present = [self.entries.steps[i] != ("number", 0) for i in steps]
        return len(steps) // 2 - 1, np.flatnonzero(present)

    @property
    def states(self) -> int:
        """The size of the matrices that an enclosure works on."""
        return self._shape[0] if self.continuous else 0

    def basis(self, samples: int) -> Coefficients:
        """What each enclosed coefficient adds to b and to a."""
        order, present = self._shape
        if self.continuous:
            return delta_basis(order, samples)
        b, a = np.split(np.eye(2 * order + 2)[present], 2, axis=1)
        return Coefficients(stack(list(np.pad(b, ((0, 0), (samples, 0))))), stack(list(a)))

    def enclose(
        self, cells: Cells, samples: int, divisors: Collection[str] | None = None
    ) -> Taylor:
        """Models that are enclosed together must be given the same `divisors`."""
        if divisors is None:
            divisors = self.entries.divisors - self.delay.parameters
        num, den = self.entries.enclose_in_reciprocals(cells, divisors)
        if not self.continuous:
            return Taylor.concatenate([num, den])[self._shape[1]]
        n = self.states
        # The controllable form, with the sampling period as the unit of time.
        scale = (den[0] ** -1)[None]
        num, den = (c * scale * self.dt ** np.arange(n + 1) for c in (num, den))
        num, den = (c.widened(4 * EPS * c.magnitude)[None, :] for c in (num, den))
        A = Taylor.concatenate([-den[1:], den.constant(np.eye(max(n - 1, 0), n))], axis=-2)[:n, :]
        B, C, D = den.constant(np.eye(n, 1)), num[1:] - num[:1] * den[1:], num[:1]
        if not n:
            return Taylor.concatenate([D, D.constant([[1.0]])])[0, :]
        step, entering = enclosures.hold(A, B)
        advance = self.advance(cells, samples)
        if advance is not None:
            early, entered = enclosures.hold(A * advance[None, None], B * advance[None, None])
            C, D = C @ early, C @ entered + D
        return delta_coefficients(step, entering, C, D)

    def advance(self, cells: Cells, samples: int) -> Taylor | None:
        """How much less than `samples` periods the dead time is; None if it is just that."""
        (delay,) = self.delay.enclose(cells)
        advance, rounding = -delay * (1 / self.dt) + samples, 2 * WHOLE * (samples + 1)
        return None if advance.magnitude.max() < rounding / 4 else advance.widened(rounding)

    def samples_of_delay(self, cells: Cells) -> Array:
        """The dead time at the centre of each cell, rounded up to whole samples."""
        periods = self.delay.enclose(cells)[0].centre / self.dt
        if not periods.min() > -WHOLE:
            raise ValueError("the dead time must not be negative")
        checks.within_limit(periods.max() * (1 - WHOLE), checks.MAX_DELAY, "delay, in samples,")
        return np.ceil(periods - WHOLE * np.maximum(periods, 1)).astype(int)


@dataclass(frozen=True, eq=False)
class StateModel:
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
        found = sampling.sampled(given, self.dt, self.method) if self.method else tuple(given)
        if self.output is None:
            return found
        return *found[:2], self.output, np.zeros((len(self.output), found[1].shape[1]))

    def enclose_matrices(self, cells: Cells) -> tuple[Taylor, ...]:
        assert isinstance(self.entries, Formulas | Mixture)
        A, B, *outputs = self.entries.enclose_in_reciprocals(cells, self.entries.divisors)
        n, m = B.shape[1:]
        if self.method == "zoh":
            A, B = enclosures.hold(A * self.dt, B * self.dt)
        elif self.method == "tustin":
            C, D = outputs or (A.constant(np.zeros((1, n))), A.constant(np.zeros((1, m))))
            A, B, C, D = enclosures.tustin(A * self.dt, B * self.dt, C, D)
            outputs = [C, D][: len(outputs)]
        if self.output is not None:
            outputs = [A.constant(self.output), A.constant(np.zeros((len(self.output), m)))]
        return A, B, *outputs

    def __call__(self, parameters: Parameters) -> Plant:
        A, B, C, D = self.matrices(parameters)
        return Plant(*sampling.from_discrete((A, B, C, D)), self.dt)

    @property
    def states(self) -> int:
        assert isinstance(self.entries, Formulas | Mixture)
        shaped = self.entries.stacks if isinstance(self.entries, Mixture) else self.entries.outputs
        return int(shaped[0].shape[-1])

    def basis(self, samples: int) -> Coefficients:
        return delta_basis(self.states, samples)

    def enclose(self, cells: Cells, samples: int) -> Taylor:
        return delta_coefficients(*self.enclose_matrices(cells))

    def samples_of_delay(self, cells: Cells) -> Array:
        return np.zeros(next(iter(cells.values())).shape, dtype=int)


@dataclass(frozen=True, eq=False)
class OpaqueModel:
    """A function of the user's that gives a plant. It can be sampled, but not enclosed."""

    function: Callable[..., Any]
    dt: float | None
    delay: float

    def __call__(self, parameters: Parameters) -> Plant:
        system = self.function(**{k: x for k, x in parameters.items() if k != DEAD_TIME})
        return Plant.from_control(system, dt=self.dt, delay=parameters.get(DEAD_TIME, self.delay))


def enclosable(model: object) -> TransferModel | StateModel | None:
    """The model, if it is made of formulas."""
    known = isinstance(getattr(model, "entries", None), Formulas | Mixture)
    return model if known and isinstance(model, TransferModel | StateModel) else None


def delta_coefficients(A: Taylor, B: Taylor, C: Taylor, D: Taylor) -> Taylor:
    """The numerator and then the denominator of a discrete system, descending in z - 1."""
    a, adjugate = enclosures.resolvent(A - np.eye(A.shape[-1]), B)
    return Taylor.concatenate([C @ adjugate + a * D, a])[0, :]


def delta_powers(order: int) -> Array:
    """Rows ``(z - 1)^order`` down to 1, descending in z."""
    powers = [[(-1) ** i * math.comb(k, i) for i in range(k + 1)] for k in range(order, -1, -1)]
    return np.array([[0] * (order + 1 - len(row)) + row for row in powers], dtype=float)


def delta_basis(order: int, samples: int) -> Coefficients:
    powers = delta_powers(order)
    delayed = np.pad(powers, ((0, order + 1), (samples, 0)))
    return Coefficients(delayed, np.pad(powers, ((order + 1, 0), (0, 0))))


@np.errstate(all="ignore")
def coefficients_at(box: Box[Plant], points: Array) -> Coefficients:
    """The plants at many points at once. For a search: rounding differs from `Box.member`'s."""
    model = enclosable(box.model)
    if model is not None:
        delays = model.samples_of_delay(box.cells(points, points))
        longest = model.basis(int(delays.max()))
        b, a = (np.zeros((len(points), c.shape[1])) for c in (longest.b, longest.a))
        for samples in np.unique(delays).tolist():
            own, basis = delays == samples, model.basis(samples)
            values = model.enclose(box.cells(points[own], points[own]), samples).centre
            b[own, : basis.b.shape[1]], a[own] = values @ basis.b, values @ basis.a
        b, a = b / a[:, :1], a / a[:, :1]
        if np.isfinite(b).all() and np.isfinite(a).all():
            return Coefficients(b, a)
    plants = [box.member(point) for point in points]
    return Coefficients(stack([plant.b for plant in plants]), stack([plant.a for plant in plants]))
