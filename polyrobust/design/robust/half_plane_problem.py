"""This module states a design problem whose closed loop is linear in its unknowns.

The unknowns x are a controller's free coefficients, up to a common factor. Plant j has the
characteristic polynomial ``C_j = sum_i x_i G_ji``, and each sensitivity has a numerator of the same
form.

The search is a continuation, and does not impose the spec at once. It keeps a level for each
bound, which starts at the first controller's value and is tightened until it reaches the spec.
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

_MAX_SHORTFALL = 10  # a level that is further from its goal, or not in force, counts as this far


@dataclass(frozen=True)
class Levels:
    """The levels say how tight each bound is. Lower is tighter, and infinite is not yet in force.

    Attributes
    ----------
    log_radius : float
        The logarithm of the bound on the poles' radius.
    pole_limits : ndarray
        The bounds on the damping angle and the frequency, where the spec has them.
    log_peaks : ndarray
        For each sensitivity bound, the logarithm of the largest allowed ratio to its limit.
    """

    log_radius: float
    pole_limits: Array
    log_peaks: Array

    def toward(self, goal: Levels, fraction: float) -> Levels:
        """Move a `fraction` of the way to `goal`. Levels that have passed it do not move."""

        def moved(present: Array, wanted: Array) -> Array:
            """Move the entries that are looser than wanted."""
            levels = present.copy()
            looser = present > wanted
            levels[looser] = wanted[looser] + (1 - fraction) * (present[looser] - wanted[looser])
            return levels

        return Levels(
            moved(np.array([self.log_radius]), np.array([goal.log_radius])).item(),
            moved(self.pole_limits, goal.pole_limits),
            moved(self.log_peaks, goal.log_peaks),
        )

    def shortfall(self, goal: Levels) -> float:
        """Return the summed distance of the levels from `goal`: zero once all have reached it."""
        present = np.r_[self.log_radius, self.pole_limits, self.log_peaks]
        wanted = np.r_[goal.log_radius, goal.pole_limits, goal.log_peaks]
        looser = present > wanted
        return float(np.minimum(present[looser] - wanted[looser], _MAX_SHORTFALL).sum())


@dataclass(frozen=True)
class HalfPlaneProblem:
    """This is the problem that the half-plane search solves, for a finite set of plants.

    Attributes
    ----------
    characteristic : Polynomials, shape (plants, unknowns)
        The basis G, which x mixes into each plant's characteristic polynomial.
    bounds : tuple of RootBound
        The bounds on the poles. The first is on the radius.
    sensitivities : mapping
        For each bound on a sensitivity, the basis of its numerator, of the same shape.
    dt : float
        The sampling period.
    plant_rate : float
        The plant's slowest rate, per sample.
    convex : bool
        Whether the plants' whole convex hull must meet the bounds, and not just each plant.
    performance : bool
        Whether the objective is "iae" or "hinf", for which the search goes closer to the limits.
    filtered : bool
        Whether ``-x[1] / x[0]`` is the pole of a PID's filter, and must lie in [0, 1).
    rough : bool
        Whether the result only starts the tuning, so that the multistart's first stage is enough.
    low_gain : bool
        Whether the objective is "effort", for which a good local optimum is enough.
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
    low_gain: bool = False

    @property
    def margin(self) -> float:
        """Return the fraction by which the search aims inside each limit on a sensitivity."""
        return settings.PERFORMANCE_MARGIN if self.performance else settings.SENSITIVITY_MARGIN

    @property
    def slack(self) -> float:
        """Return the part of that margin which a step may use up between the grid's points."""
        return settings.SLACK_FRACTION * self.margin

    def structure_rows(self, x: Array) -> Array:
        """Return rows r with ``r @ x >= 0`` where a PID's filter pole is within its range.

        Without a filter there are no rows. Only the sign of ``x[0]`` and the length of x matter.
        """
        if not self.filtered:
            return np.zeros((0, len(x)))
        rows = np.array([[0, -1], [settings.MAX_FILTER_POLE, 1]]) * np.sign(x[0])
        return np.pad(rows, ((0, 0), (0, len(x) - 2)))

    def limits_on(self, bound: SensitivityBound, t: Array) -> tuple[Array, Array]:
        """Restrict a grid t to a bound's band, and return it with the limit at each point.

        The frequencies are fractions of the Nyquist frequency.
        """
        limit = limit_of(bound, self.dt)
        omega = limit.grid(np.pi * t)
        return omega / np.pi, limit.at(omega)

    @property
    def points(self) -> int:
        """Return about how many grid points each boundary gets."""
        return settings.BASE_POINTS + settings.POINTS_PER_POLE * self.characteristic.degree

    @cached_property
    def goal(self) -> Levels:
        """Return the levels to reach, which lie a little inside the spec."""
        radius_bound, *other_bounds = self.bounds
        decay = -math.log(radius_bound.level)
        margin = min(settings.POLE_MARGIN * decay, settings.MAX_RADIUS_MARGIN)
        return Levels(
            -decay - margin - settings.MIN_RADIUS_MARGIN,
            np.array([bound.level * (1 - settings.POLE_MARGIN) for bound in other_bounds]),
            np.full(len(self.sensitivities), -self.margin),
        )

    def keeping(self, kept: Collection[RootBound | SensitivityBound]) -> HalfPlaneProblem:
        """Return the problem with its bound on the radius, and only these of its other bounds."""
        bounds = (self.bounds[0], *(bound for bound in self.bounds[1:] if bound in kept))
        sensitivities = {
            bound: numerator for bound, numerator in self.sensitivities.items() if bound in kept
        }
        return replace(self, bounds=bounds, sensitivities=sensitivities)

    def with_decay(self, rate: float) -> HalfPlaneProblem:
        """Return the problem with the radius of this decay rate per sample."""
        return replace(self, bounds=(RootBound("radius", math.exp(-rate)), *self.bounds[1:]))

    def radius_only(self, log_radius: float) -> Levels:
        """Return levels with this radius, at which no other bound is in force."""
        return Levels(
            log_radius,
            np.full(len(self.bounds) - 1, np.inf),
            np.full(len(self.sensitivities), np.inf),
        )

    @cached_property
    def open_loop_poles(self) -> Array:
        """Return the poles without feedback, where only ``x[0]`` is not zero: a row per plant."""
        return self.characteristic[:, 0].roots()

    def thresholds(self, levels: Levels) -> tuple[RootBound, ...]:
        """Return the pole bounds halfway between `levels` and the spec that they leave a margin to.

        A plant beyond them would leave a proof too little slack, so it should be designed for.
        """
        decay = -levels.log_radius
        half_margin = min(settings.POLE_MARGIN * decay, settings.MAX_RADIUS_MARGIN) / 2
        pole_limits = levels.pole_limits * (1 + settings.POLE_MARGIN / 2)
        return tuple(self.boundaries(Levels(half_margin - decay, pole_limits, levels.log_peaks)))

    def boundaries(self, levels: Levels) -> list[RootBound]:
        """Return the pole bounds that are in force, each moved to its level."""
        values = [math.exp(levels.log_radius), *levels.pole_limits]
        return [
            bound.at(float(value))
            for bound, value in zip(self.bounds, values)
            if math.isfinite(value)
        ]
