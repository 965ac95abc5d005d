"""Where the poles must lie, as a test on poles and as the boundaries that a proof goes along."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from polyrobust import formatting
from polyrobust.checks import Array
from polyrobust.enclosures.value_sets import Contour
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.hurwitz import routh
from polyrobust.polynomials.reflection import is_schur_exact
from polyrobust.polynomials.root_bounds import ANY_ANGLE, RootBound, damping_angle, measure
from polyrobust.specs.spec import PoleSpec, pole_bounds
from polyrobust.verification.verdict import pole_reason

_NEVER = 1e3  # taken off a score that only steers the search


@dataclass(frozen=True)
class PoleRegion(ABC):
    """A spec, for a loop of one period. That is 0 in continuous time.

    A `caveat` says why a proof for this target would be no proof of the spec.
    """

    spec: Any
    dt: float
    caveat: str = field(default="", kw_only=True)

    @property
    def decay(self) -> float:
        """The least rate that a `PoleSpec` asks for, per sample or per second."""
        return 0.0

    @abstractmethod
    def excess(self, poles: Array) -> Array:
        """Negative inside."""

    @abstractmethod
    def violation(self, poles: Array) -> tuple[complex, str]:
        """The pole that is worst, and what is wrong with it."""

    @abstractmethod
    def contours(self, poles: Callable[[], Array]) -> Sequence[Contour]:
        """Whatever lies inside them all meets the target. An open one is cut beyond `poles`."""

    def fails_exactly(self, c: Exact) -> bool:
        """Whether a polynomial breaks the bound on the decay rate. This settles a tie."""
        if self.dt:
            return not is_schur_exact(c)
        shifted, decay = [Fraction(n) for n in c.numerators], Fraction(self.decay)
        for end in range(len(shifted), 1, -1):
            for i in range(1, end):
                shifted[i] -= decay * shifted[i - 1]
        return not routh(shifted)

    def damping_angle(self, poles: Array) -> Array:
        return measure("angle", poles) if self.dt else damping_angle(poles)

    def scores(self, poles: Array) -> Array:
        """For each row of poles, measures that fail from 0. Speed and damping are among them."""
        slowest = np.abs(poles) if self.dt else np.arcsinh(poles.real)
        columns = self.excess(poles), slowest - _NEVER, self.damping_angle(poles) - _NEVER
        return np.max(columns, axis=2).T

    def within(self, radius: float) -> PoleRegion | None:
        """The target with this radius as its only bound. None if it is no looser, or has none."""
        return None


@dataclass(frozen=True)
class DiscretePoleRegion(PoleRegion):
    """A discrete `PoleSpec`, as bounds in z. The first is on the radius."""

    bounds: tuple[RootBound, ...]

    @classmethod
    def of(cls, spec: PoleSpec, dt: float) -> DiscretePoleRegion:
        return cls(spec, dt, pole_bounds(spec, dt))

    @property
    def radius(self) -> float:
        return self.bounds[0].level

    @property
    def decay(self) -> float:
        return -math.log(self.radius)

    def excess(self, poles: Array) -> Array:
        return np.max([b.measure(poles) / b.level for b in self.bounds], axis=0) - 1

    def violation(self, poles: Array) -> tuple[complex, str]:
        broken = (b for b in self.bounds if b.measure(poles).max() >= b.level)
        if bound := next(broken, None):
            return violation(bound, poles, self.dt)
        pole = complex(poles[self.excess(poles).argmax()])
        return pole, pole_reason(pole, "on the boundary")

    def contours(self, poles: Callable[[], Array]) -> Sequence[Contour]:
        return self.bounds

    def fails_exactly(self, c: Exact) -> bool:
        return not is_schur_exact(c, self.radius)

    def scores(self, poles: Array) -> Array:
        has_damping = any(bound == RootBound("angle", bound.level) for bound in self.bounds)
        return pole_scores(poles, self.bounds if has_damping else (*self.bounds, ANY_ANGLE))

    def within(self, radius: float) -> PoleRegion | None:
        return (
            DiscretePoleRegion.of(PoleSpec(radius=radius), self.dt)
            if radius < self.radius
            else None
        )


def pole_scores(poles: Array, bounds: tuple[RootBound, ...]) -> Array:
    """For each row of poles and each bound, the share by which the worst pole is over it."""
    worst = [bound.measure(poles).max(axis=1, initial=0) / bound.level for bound in bounds]
    return np.column_stack(worst) - 1


def violation(bound: RootBound, poles: Array, dt: float) -> tuple[complex, str]:
    """The pole that is worst by one bound, and what is wrong with it."""
    values = bound.measure(poles)
    pole = complex(poles[values.argmax()])
    value = float(measure(bound.kind, np.array(pole)))
    if bound.kind == "radius":
        complaint = f"of radius {formatting.radius(value)}, not under {bound.level:.10g}"
    elif bound.kind == "angle":
        complaint = f"of damping {math.cos(value):.4f}, not over {math.cos(bound.level):.4g}"
    else:
        complaint = f"of frequency {value / dt:.5g} rad/s, not under {bound.level / dt:.5g}"
    return pole, pole_reason(pole, complaint)
