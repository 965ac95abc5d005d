"""The loop of an output feedback around a transfer matrix whose dead times stay factors.

Its frequency responses and steps are exact. Its poles come from a realisation with all-pass filters
in place of the long dead times, and are refined on the true loop by Newton's method.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from polyrobust.analysis.loop import Loop, Signals
from polyrobust.analysis.pole_region import DiscretePoleRegion, PoleRegion
from polyrobust.checks import Array
from polyrobust.plants.uncertainty import ParameterSet, Uncertainty
from polyrobust.polynomials.root_bounds import RootBound
from polyrobust.specs.step_bounds import Source
from statespace_bridge.analysis.delayed_interconnection import DelayedInterconnection
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.analysis.metrics import delay_ripples
from statespace_bridge.analysis.output_feedback_loop import ILL_POSED, OutputFeedbackLoop
from statespace_bridge.analysis.state_space_loop import StateSpaceLoop
from statespace_bridge.transfer_matrix.entrywise import PlantMatrix, fractions_of

_SHORT_DELAYS = 150  # samples of all dead times together, up to which they are simulated as states
_TURNS = 32  # of the longest dead time's phase, that a grid of frequencies resolves
_NOISE_POINTS = 2000  # of the grid on which a noise gain is integrated


@dataclass(frozen=True, eq=False)
class TransferMatrixLoop(OutputFeedbackLoop):
    """An output feedback on transfer matrices.

    Such plants cannot be mixed, so a verdict is on a box or on one plant, and never on a hull.

    Attributes
    ----------
    every_pole : bool
        Whether `poles` must follow the fast poles too, and not just those that outlast the dead
        times.
    """

    plants: Uncertainty[Any]
    every_pole: bool = field(default=False, kw_only=True)

    polynomial = None

    @cached_property
    def interconnections(self) -> list[DelayedInterconnection]:  # type: ignore[override]
        close = partial(Interconnection.of, controller=self.controller)
        controller_poles = np.linalg.eigvals(self.controller.A)
        try:
            loops = [
                DelayedInterconnection.made_by(close, plant, self.every_pole, controller_poles)
                for plant in fractions_of(self.plants)
            ]
        except np.linalg.LinAlgError:
            raise ValueError(ILL_POSED) from None
        return [loop.in_units(self.scales) for loop in loops]

    @cached_property
    def _with_every_pole(self) -> TransferMatrixLoop:
        """The same loop, realised as fully as is affordable."""
        return self if self.every_pole else replace(self, every_pole=True)

    def to_control(self) -> list[Any]:
        plants = self.plants.converted(PlantMatrix.realised)
        return OutputFeedbackLoop(plants, self.dt, self.controller).to_control()

    @property
    def box(self) -> ParameterSet[Any] | None:
        return self.plants.box

    def for_spec(self, spec: Any) -> tuple[Loop, PoleRegion]:
        _, region = StateSpaceLoop.for_spec(self, spec)
        return replace(self, every_pole=bounds_fast_poles(region)), region

    @property
    def degree(self) -> int:
        return self.plants.example.states + self.controller.order

    @cached_property
    def poles(self) -> Array:
        return _padded([loop.poles for loop in self.interconnections])

    @cached_property
    def all_poles(self) -> Array:
        """The true loop's poles or, behind very long dead times, the slowest few hundred."""
        return _padded([loop.true_poles() for loop in self._with_every_pole.interconnections])

    def _response(self, kind: str, omega: Array) -> Array:
        loops = self.interconnections
        rows = np.broadcast_to(omega, (len(loops), omega.shape[-1]))
        return np.array(
            [loop.response(*loop.channels[kind], row) for loop, row in zip(loops, rows)]
        )

    def frequencies(self, count: int = 600) -> Array:
        longest = max(loop.longest_delay for loop in self.interconnections)
        return np.union1d(super().frequencies(count), delay_ripples(longest, _TURNS))

    def noise_gains(self) -> Array:
        omega = self.frequencies(_NOISE_POINTS)
        power = (np.abs(self._response("input", omega)) ** 2).sum(axis=(2, 3))
        return np.sqrt(np.trapezoid(power, omega) / np.pi)

    def steps(self, source: Source, count: int) -> Signals:
        """Simulate the steps. Short dead times are quickest as states, and long ones by FFT."""
        are_short = all(plant.line_states <= _SHORT_DELAYS for plant in fractions_of(self.plants))
        return OutputFeedbackLoop.steps(self._with_every_pole if are_short else self, source, count)

    def precise_step_value(self, source: Source, row: int, sample: int | None) -> float:
        """Run the loop one sample at a time, with each dead time as a queue.

        `steps` works by matrix powers or by an FFT, so this shares neither with it.
        """
        plant = fractions_of(self.plants)[0]
        matrices, delay_states = plant.realised(separate=True)
        A, B, C, D = Interconnection.of(matrices, self.controller).channel(
            *self._step_channel(source)
        )
        if sample is None:
            return float((C @ np.linalg.solve(np.eye(len(A)) - A, B) + D).flat[row])
        signal, stepped = divmod(row, B.shape[1])
        extra_delays = np.maximum(plant.samples - 1, 0)  # the matrices hold one sample of each
        entries = np.arange(len(delay_states))
        queues = np.zeros((sample + extra_delays.max(), len(entries)))
        state = np.zeros(len(A))
        for k in range(sample):
            state = A @ state + B[:, stepped]
            queues[k + extra_delays, entries] = state[delay_states]
            state[delay_states] = queues[k]
        return float(C[signal] @ state + D[signal, stepped])


def bounds_fast_poles(region: PoleRegion) -> bool:
    """Tell whether a region asks more of the fast poles than that they decay."""
    if not isinstance(region, DiscretePoleRegion):
        return True
    # A subclass of `RootBound` exempts the fast poles.
    return any(type(bound) is RootBound for bound in region.bounds[1:])


def _padded(rows: list[Array]) -> Array:
    """Bring rows of poles to one length, by adding poles at z = 0."""
    length = max(map(len, rows))
    return np.array([np.pad(row, (0, length - len(row))) for row in rows])
