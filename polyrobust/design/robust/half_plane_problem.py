"""A design problem whose closed loop is linear in its unknowns, and the levels of its bounds.

The unknowns x are a controller's free coefficients, up to a common factor. The search does not
impose the spec at once. It keeps a level for each bound, which starts where the first controller
stands and is tightened until it reaches the spec.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polyrobust.checks import Array
from polyrobust.design.robust import settings
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.root_bounds import RootBound
from polyrobust.specs.limits import limit_of
from polyrobust.specs.spec import SensitivityBound

_FAR = 10  # a level that is further from its target, or not in force, counts as this far


@dataclass(frozen=True)
class Levels:
    """How tight each bound is. Lower is tighter, and an infinite level is not yet in force.

    Attributes
    ----------
    log_radius : float
    pole_limits : ndarray
        The damping angle and the frequency, where the spec has them.
    log_peaks : ndarray
        For each sensitivity bound, the logarithm of the largest ratio to its limit.
    """

    log_radius: float
    pole_limits: Array
    log_peaks: Array

    def toward(self, goal: Levels, share: float) -> Levels:
        """A `share` of the way to `goal`. Levels that have passed it stay where they are."""

        def moved(here: Array, there: Array) -> Array:
            levels, behind = here.copy(), here > there
            levels[behind] = there[behind] + (1 - share) * (here[behind] - there[behind])
            return levels

        return Levels(
            moved(np.array([self.log_radius]), np.array([goal.log_radius])).item(),
            moved(self.pole_limits, goal.pole_limits),
            moved(self.log_peaks, goal.log_peaks),
        )

    def shortfall(self, goal: Levels) -> float:
        """How far the levels are from `goal`; zero once all have reached it."""
        here, there = (np.r_[v.log_radius, v.pole_limits, v.log_peaks] for v in (self, goal))
        behind = here > there
        return float(np.minimum(here[behind] - there[behind], _FAR).sum())


@dataclass(frozen=True)
class Problem:
    """Polynomials of shape (members, unknowns), which x mixes into those of the closed loop.

    Attributes
    ----------
    characteristic : Polynomials
    bounds : tuple of Bound
        On the poles. The first is the radius.
    sensitivities : mapping
        For each bound on a sensitivity, its numerator.
    dt : float
    plant_rate : float
        The plant's own slowest rate, per sample.
    convex : bool
        Whether the members' whole hull must meet the bounds, and not just each member.
    performance : bool
        Whether the objective is one of performance, for which the search goes closer to the limits.
    filtered : bool
        Whether ``-x[1] / x[0]`` is the pole of a PID's filter, and must lie in [0, 1).
    rough : bool
        Whether the result is only a start for the tuning, so that the first heat is enough.
    gentle : bool
        Whether the objective is effort, of which a good optimum is enough.

    """

    characteristic: Polynomials
    bounds: tuple[RootBound, ...]
    sensitivities: Mapping[SensitivityBound, Polynomials]
    dt: float
    plant_rate: float
    convex: bool = True
    performance: bool = False
    filtered: bool = False
    rough: bool = False
    gentle: bool = False

    @property
    def margin(self) -> float:
        """How far inside each limit on a sensitivity the search aims, as a share."""
        return settings.CLOSE_MARGIN if self.performance else settings.SENSITIVITY_MARGIN

    @property
    def slack(self) -> float:
        return settings.SLACK_SHARE * self.margin

    def structure_rows(self, x: Array) -> Array:
        """Rows r with ``r @ x >= 0`` where x has the structure that was asked for."""
        rows = np.array([[0, -1], [settings.MAX_FILTER_POLE, 1]]) * np.sign(x[0])
        return np.pad(rows, ((0, 0), (0, len(x) - 2))) if self.filtered else np.zeros((0, len(x)))

    def limits_on(self, bound: SensitivityBound, t: Array) -> tuple[Array, Array]:
        """The fractions of the Nyquist frequency that lie in a band, and the limit at each."""
        limit = limit_of(bound, self.dt)
        omega = limit.grid(np.pi * t)
        return omega / np.pi, limit.at(omega)

    @property
    def points(self) -> int:
        """About how many points each boundary gets."""
        return settings.BASE_POINTS + settings.POINTS_PER_POLE * self.characteristic.degree

    @cached_property
    def target(self) -> Levels:
        """The levels to reach, which lie a little inside the spec."""
        radius, *others = self.bounds
        decay = -math.log(radius.level)
        margin = min(settings.POLE_MARGIN * decay, settings.MAX_RADIUS_MARGIN)
        return Levels(
            -decay - margin - settings.MIN_RADIUS_MARGIN,
            np.array([bound.level * (1 - settings.POLE_MARGIN) for bound in others]),
            np.full(len(self.sensitivities), -self.margin),
        )

    def keeping(self, kept: Collection[RootBound | SensitivityBound]) -> Problem:
        """The problem with its radius, and only these of its other bounds."""
        bounds = self.bounds[0], *(bound for bound in self.bounds[1:] if bound in kept)
        sensitivities = {bound: top for bound, top in self.sensitivities.items() if bound in kept}
        return replace(self, bounds=bounds, sensitivities=sensitivities)

    def with_decay(self, rate: float) -> Problem:
        return replace(self, bounds=(RootBound("radius", math.exp(-rate)), *self.bounds[1:]))

    def radius_only(self, log_radius: float) -> Levels:
        """Levels at which no other bound is in force."""
        return Levels(
            log_radius,
            np.full(len(self.bounds) - 1, np.inf),
            np.full(len(self.sensitivities), np.inf),
        )

    @cached_property
    def open_loop_poles(self) -> Array:
        """The poles without feedback: those of the first unknown alone."""
        return self.characteristic[:, 0].roots()

    def thresholds(self, levels: Levels) -> tuple[RootBound, ...]:
        """The pole bounds halfway between `levels` and the spec that they leave a margin to.

        A plant beyond them would leave a proof too little room, so it should be designed for.
        """
        decay = -levels.log_radius
        margin = min(settings.POLE_MARGIN * decay, settings.MAX_RADIUS_MARGIN) / 2
        limits = levels.pole_limits * (1 + settings.POLE_MARGIN / 2)
        return tuple(self.boundaries(Levels(margin - decay, limits, levels.log_peaks)))

    def boundaries(self, levels: Levels) -> list[RootBound]:
        """The pole bounds that are in force, at these levels."""
        values = [math.exp(levels.log_radius), *levels.pole_limits]
        return [b.at(float(v)) for b, v in zip(self.bounds, values) if math.isfinite(v)]
