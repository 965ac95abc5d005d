"""Each requirement of a design problem is a small class, which gives its constraint values.

A value is negative where the requirement is met with a margin, which leaves room for its proof.
The values are logarithms or relative excesses, so that all are of one size in any units.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polyrobust.analysis.loop import Loop
from polyrobust.analysis.pole_region import PoleRegion
from polyrobust.analysis.responses import noise_gain
from polyrobust.checks import Array
from polyrobust.design.problem.trials import Trials
from polyrobust.design.result import Design
from polyrobust.specs.spec import SensitivityBound
from polyrobust.specs.step_bounds import EnvelopeConstraint, StepBound, envelope_constraints
from polyrobust.verification.step_requirement import StepRequirement

MARGIN = 2.5e-3  # the tuning aims this fraction inside each limit, and twice that for a step
_HORIZON_TIME_CONSTANTS = 2  # the slowest pole must decay by so many within the horizon
_NOISE_TOLERANCE = 1e-4  # a plant with this fraction more noise gain than the working set is worse
_DISCRETE_RATE_UNIT = 0.1  # per sample; the unit of a controller pole's growth rate
_ON_THE_BOUNDARY = 1e-9  # a controller's pole this near to the unit circle does not count as stable

PlantScores = Callable[[Loop], Array]  # gives each vertex a score, which is positive if it is worse


class Constraint(ABC):
    """A requirement, as the search sees it."""

    @property
    def is_hard(self) -> bool:
        """Return whether the starts meet it, so that the tuning can keep it throughout."""
        return True

    @abstractmethod
    def values(self, trials: Trials) -> list[Array]:
        """Return the constraint values, in arrays with a row for each trial or each controller."""

    def plant_scores(self, working_loop: Loop) -> PlantScores | None:
        """Return the scores by which the family is searched for plants to add to the working set.

        The poles and the sensitivities need none, since verification has a search for those.
        """
        return None

    def complaint(self, design: Design[Any], controller_poles: Array) -> str:
        """Say how a design misses a requirement that is no part of a verdict, or return ""."""
        return ""


@dataclass(frozen=True)
class PoleConstraint(Constraint):
    """The poles lie in the region, and decay at least at the rate `decay`."""

    region: PoleRegion
    decay: float

    def values(self, trials: Trials) -> list[Array]:
        # The horizon must see the response settle, so it sets a least decay rate too.
        horizon_decay = _HORIZON_TIME_CONSTANTS / trials.grid.samples
        if not trials.dt:
            horizon_decay /= trials.grid.loop.time_step
        least_decay = max(self.region.decay, self.decay, horizon_decay)
        slowest = trials.growth_rates(trials.poles).max(axis=1)
        return [
            slowest / least_decay + 1 + MARGIN,
            np.maximum(self.region.excess(trials.poles).max(axis=1), -1),
            np.maximum(self.region.scores(trials.poles)[:, 1:] + MARGIN, -1),
        ]


@dataclass(frozen=True)
class PeakConstraint(Constraint):
    """A sensitivity stays under its bound."""

    bound: SensitivityBound

    @property
    def is_hard(self) -> bool:
        return self.bound.kind != "crossover"

    def values(self, trials: Trials) -> list[Array]:
        return [trials.log_peaks(self.bound) + MARGIN]


@dataclass(frozen=True)
class StepConstraint(Constraint):
    """A step response stays within its envelope."""

    bound: StepBound

    @property
    def is_hard(self) -> bool:
        return False

    def values(self, trials: Trials) -> list[Array]:
        grid = trials.grid
        maxima = []
        for limit in envelope_constraints(self.bound):
            first = limit.first_sample(grid.loop.time_step)
            if not trials.dt:  # in continuous time, the bound holds from between two samples on
                first -= 1
            starts = np.unique(np.maximum(grid.span_starts, min(first, grid.samples)))
            maxima.append(np.maximum.reduceat(self._excess(trials, limit), starts, axis=-1))
        return maxima

    def band_excess(self, trials: Trials) -> list[Array]:
        """Return how far the signals lie outside their settling band, at every sample."""
        # Any settling time will do here, since only the band matters.
        limits = envelope_constraints(replace(self.bound, settling_time=1))
        return [self._excess(trials, limit) for limit in limits if limit.name == "settling_time"]

    def _excess(self, trials: Trials, limit: EnvelopeConstraint) -> Array:
        """Return how far each bounded signal is over a limit: (trials, signals, samples + 1)."""
        steps = trials.steps(self.bound.kind)
        signals = steps.rows[:, limit.signals(*steps.sizes)]
        margin = 2 * MARGIN * limit.allowed
        return (limit.sign * signals + (margin - limit.level)) / limit.scale

    def plant_scores(self, working_loop: Loop) -> PlantScores:
        return lambda loop: StepRequirement(self.bound).scores(loop) + MARGIN / 2


@dataclass(frozen=True)
class NoiseConstraint(Constraint):
    """The noise gain stays under a limit."""

    limit: float

    def values(self, trials: Trials) -> list[Array]:
        return [trials.log_noise_gains() - math.log(self.limit) + MARGIN]

    def plant_scores(self, working_loop: Loop) -> PlantScores:
        threshold = max(working_loop.noise_gains().max() * (1 + _NOISE_TOLERANCE), self.limit)
        return lambda loop: loop.noise_gains() / threshold - 1

    def complaint(self, design: Design[Any], controller_poles: Array) -> str:
        gain = noise_gain(design.plants, design.controller)
        return f"the noise gain is {gain:.4g}, over {self.limit:g}" if gain > self.limit else ""


@dataclass(frozen=True)
class StableControllerConstraint(Constraint):
    """The controller's free poles are stable, and in discrete time lie right of `leftmost`.

    A pole near z = -1 makes the input alternate from sample to sample, which is called ringing.
    The output hardly shows it, so no objective would prevent it.
    """

    leftmost: float

    @property
    def is_hard(self) -> bool:
        return False

    def values(self, trials: Trials) -> list[Array]:
        poles = trials.controller_poles
        growth = np.sort(trials.growth_rates(poles))
        if not trials.dt:
            return [growth / np.abs(trials.grid.loop.poles.real).min() + 4 * MARGIN]
        ringing = np.sort(self.leftmost - poles.real)
        return [growth / _DISCRETE_RATE_UNIT + 4 * MARGIN, ringing + MARGIN]

    def complaint(self, design: Design[Any], controller_poles: Array) -> str:
        if not design.controller.dt:
            is_stable = np.all(controller_poles.real < 0)
        else:
            is_stable = np.all(np.abs(controller_poles) < 1 - _ON_THE_BOUNDARY)
            if is_stable and np.any(controller_poles.real < self.leftmost):
                return "the controller rings"
        return "" if is_stable else "the controller is itself unstable"
