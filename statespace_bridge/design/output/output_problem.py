"""An output-feedback design on a few plants, as figures that must be small.

Each figure is a logarithm or a relative excess, so that all are of one size in any units. A limit
is met where its figures are negative.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from polyrobust.analysis.pole_region import DiscretePoleRegion, PoleRegion
from polyrobust.checks import Array
from polyrobust.polynomials.root_bounds import damping_angle
from polyrobust.specs.spec import PoleSpec, SensitivityBounds, exempt_rate, widest_angle
from statespace_bridge.analysis import metrics
from statespace_bridge.analysis.interconnection import CHANNELS, Interconnection
from statespace_bridge.analysis.metrics import Metrics
from statespace_bridge.design.output import output_settings
from statespace_bridge.design.output.gain_structure import GainShape
from statespace_bridge.design.system_rates import rates_of

OutputObjective = Literal["effort", "speed", "iae", "hinf", "h2", "settling"]
Measure = Callable[[Interconnection], list[Metrics]]

_DEADBEAT = 1e-6  # no pole counts as faster than this radius


@dataclass(frozen=True, eq=False)
class OutputProblem:
    """Everything but the plants.

    Attributes
    ----------
    structure : GainShape
    target : Target
    decay : float
        The least decay rate to aim for, per sample or per second.
    sensitivity_bounds, goals : tuple of SensitivityBound
    objective : str
    generalised : bool
        Whether the plant has a w and a z of its own, between which a norm is taken.
    slowest, fastest : float
        The plant's rates.
    fixed_modes : ndarray
        They lie inside the spec and cannot be moved, so they need keep no margin.
    scales : tuple of float or None
        Of the outputs.

    """

    structure: GainShape
    target: PoleRegion
    decay: float
    sensitivity_bounds: SensitivityBounds
    goals: SensitivityBounds
    objective: OutputObjective
    generalised: bool
    slowest: float
    fastest: float
    fixed_modes: Array
    scales: tuple[float, ...] | None = None

    @cached_property
    def lowest_rate(self) -> float:
        """Of any mode. A weight that nearly integrates has one far below the plant's own."""
        return float(rates_of(self.fixed_modes, self.target.dt).min(initial=self.slowest))

    @cached_property
    def _edges(self) -> Array:
        return metrics.band_edges(self.lowest_rate, self.fastest, self.target.dt)

    def _growth(self, poles: Array) -> Array:
        return np.log(np.maximum(np.abs(poles), _DEADBEAT)) if self.target.dt else poles.real

    @property
    def _rate_unit(self) -> float:
        return max(self.decay, self.slowest / 10)

    def _slowness(self, poles: Array) -> Array:
        """How much too slow each pole is. Far from zero, it grows as a logarithm."""
        aim = self.decay * (1 + output_settings.MARGIN)
        return np.arcsinh((self._growth(poles) + aim) / self._rate_unit)[None]

    def decay_excess(self, loop: Interconnection) -> list[Metrics]:
        return [
            metrics.pole_excess(
                loop, self._slowness, output_settings.WATCHED_POLES, self.fixed_modes
            )
        ]

    @property
    def tolerance(self) -> float:
        """The excess that still leaves half of every margin."""
        return output_settings.MARGIN / 2

    def _pole_excess(self, poles: Array) -> Array:
        """A row for each bound on the poles."""
        target, spec, unit = self.target, self.target.spec, self._rate_unit
        rows = [np.arcsinh((self._growth(poles) + self.decay) / unit)]
        if not isinstance(spec, PoleSpec):
            rows.append(np.arcsinh(target.excess(poles)))
        elif isinstance(target, DiscretePoleRegion):
            rows += [np.minimum(b.measure(poles) / b.level - 1, 1e3) for b in target.bounds[1:]]
        else:
            too_slow = poles.real / exempt_rate(spec) + 1 if spec.ignore_faster_than else math.inf
            if widest_angle(spec) < math.pi / 2:
                rows.append(np.minimum(damping_angle(poles) / widest_angle(spec) - 1, too_slow))
            if spec.max_frequency:
                rows.append(
                    np.minimum(np.arcsinh(np.abs(poles) / spec.max_frequency - 1), too_slow)
                )
        # A least decay rate that is next to zero takes no margin of the plant's size.
        return (
            np.array(rows)
            + output_settings.MARGIN
            * np.where(np.arange(len(rows)), 1, 0.5 + self.decay / unit / 2)[:, None]
        )

    def poles(self, loop: Interconnection) -> list[Metrics]:
        return [
            metrics.pole_excess(
                loop, self._pole_excess, output_settings.WATCHED_POLES, self.fixed_modes
            )
        ]

    def peaks(self, loop: Interconnection) -> list[Metrics]:
        found = (
            metrics.log_peaks(loop, bound, self._edges, output_settings.NEAR_LIMIT)
            for bound in self.sensitivity_bounds
        )
        return [peaks._replace(values=peaks.values + output_settings.MARGIN) for peaks in found]

    def limits(self, loop: Interconnection) -> list[Metrics]:
        return self.poles(loop) + self.peaks(loop)

    def cost(self, loop: Interconnection) -> list[Metrics]:
        if self.objective == "speed":  # here the fixed modes count: nothing is gained beyond them
            return [metrics.pole_excess(loop, self._slowness, output_settings.WATCHED_POLES)]
        if self.objective == "hinf":
            return [metrics.log_peaks(loop, goal, self._edges) for goal in self.goals or [None]]
        loop = loop.in_units(self.scales)
        if self.objective == "iae":
            return [metrics.log_iae(loop)]
        if self.objective == "h2":
            return [metrics.log_h2(loop, *CHANNELS["generalised" if self.generalised else "load"])]
        bandwidth = output_settings.NOISE_BANDWIDTH * self.fastest
        return [metrics.log_h2(loop if loop.dt else loop.filtered("r", bandwidth), "u", "r")]

    @property
    def least_cost(self) -> float:
        """Beyond this, nothing is worth gaining."""
        if self.objective != "speed":
            return math.log(metrics.NEGLIGIBLE) / 2
        fastest = -math.log(1e-3) if self.target.dt else output_settings.FASTEST * self.fastest
        return -math.asinh(fastest / self._rate_unit)
