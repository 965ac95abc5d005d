"""The loop around a transfer matrix whose dead times stay factors."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from polyrobust.analysis.loop import AnyFails, Loop, Signals
from polyrobust.analysis.pole_region import DiscretePoleRegion, PoleRegion
from polyrobust.analysis.worst_case import worst_vertices
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.plants.box import Box
from polyrobust.plants.uncertainty import ParameterSet, Uncertainty
from polyrobust.polynomials.root_bounds import RootBound
from polyrobust.specs.spec import SensitivityBound, SensitivityBounds
from polyrobust.specs.step_bounds import Source
from polyrobust.verification.subdomains import extent
from polyrobust.verification.verdict import SEARCHED, TOO_NEAR, Basis, Outcome, Verdict
from statespace_bridge.analysis.delayed_interconnection import DelayedInterconnection
from statespace_bridge.analysis.feedback_loops import ILL_POSED, OutputFeedbackLoop
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.analysis.metrics import delay_ripples
from statespace_bridge.analysis.peaks import peak
from statespace_bridge.analysis.state_space_loop import StateSpaceLoop
from statespace_bridge.transfer_matrix.entrywise import PlantMatrix, fractions_of
from statespace_bridge.verification.enclosed_plants import EnclosedPlants
from statespace_bridge.verification.gain_bounds import prove_solvable

_TIE = 1e-12  # a pole this near to the boundary is on it
_ROUNDING = 1e-9  # of a gain
_SHORT = 150  # samples of all dead times together
_TURNS = 32  # of the longest dead time's phase, that a grid of frequencies resolves


@dataclass(frozen=True, eq=False)
class TransferMatrixLoop(OutputFeedbackLoop):
    """Unless it needs `every_pole`, it knows those that outlast the dead times.

    A hull of its members is only their list, so a verdict is on a box, or on one plant.
    """

    plants: Uncertainty[Any]
    every_pole: bool = field(default=False, kw_only=True)
    polynomial = None
    _is_beyond_enclosure = False

    @cached_property
    def members(self) -> list[DelayedInterconnection]:  # type: ignore[override]
        make, own = partial(Interconnection.of, law=self.law), np.linalg.eigvals(self.law.A)
        try:
            loops = [
                DelayedInterconnection.made_by(make, plant, self.every_pole, own)
                for plant in fractions_of(self.plants)
            ]
        except np.linalg.LinAlgError:
            raise ValueError(ILL_POSED) from None
        return [loop.in_units(self.scales) for loop in loops]

    @property
    def degree(self) -> int:
        return self.plants.example.states + self.law.order

    @cached_property
    def poles(self) -> Array:
        return _padded([loop.poles for loop in self.members])

    @cached_property
    def all_poles(self) -> Array:
        """Of very long dead times, the slowest few hundred."""
        return _padded([loop.true_poles() for loop in self._in_full.members])

    def _response(self, kind: str, omega: Array) -> Array:
        rows = np.broadcast_to(omega, (len(self.members), omega.shape[-1]))
        return np.array(
            [loop.response(*loop.channels[kind], row) for loop, row in zip(self.members, rows)]
        )

    def steps(self, source: Source, count: int) -> Signals:
        """Short dead times are quickest as states."""
        is_short = all(plant.line_states <= _SHORT for plant in fractions_of(self.plants))
        return OutputFeedbackLoop.steps(self._in_full if is_short else self, source, count)

    def precise_step_value(self, source: Source, row: int, sample: int | None) -> float:
        """Run the loop one sample at a time, with each dead time as a queue.

        `steps` works by matrix powers or by an FFT, so this shares neither with it.
        """
        plant = fractions_of(self.plants)[0]
        matrices, delay_states = plant.realised(separate=True)
        A, B, C, D = Interconnection.of(matrices, self.law).channel(*self._stepped(source))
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

    @cached_property
    def _in_full(self) -> TransferMatrixLoop:
        return self if self.every_pole else replace(self, every_pole=True)

    def frequencies(self, count: int = 600) -> Array:
        longest = max(loop.longest_delay for loop in self.members)
        return np.union1d(super().frequencies(count), delay_ripples(longest, _TURNS))

    def noise_gains(self) -> Array:
        omega = self.frequencies(2000)
        power = (np.abs(self._response("input", omega)) ** 2).sum(axis=(2, 3))
        return np.sqrt(np.trapezoid(power, omega) / np.pi)

    def to_control(self) -> list[Any]:
        plants = self.plants.converted(PlantMatrix.realised)
        return OutputFeedbackLoop(plants, self.dt, self.law).to_control()

    @property
    def box(self) -> ParameterSet[Any] | None:
        return self.plants.box

    def for_spec(self, spec: Any) -> tuple[Loop, PoleRegion]:
        _, target = StateSpaceLoop.for_spec(self, spec)
        return replace(self, every_pole=bounds_fast_poles(target)), target

    def verify_poles(self, target: PoleRegion, budget: ProofBudget | None) -> Verdict:
        poles = self.all_poles
        excess, radius = target.excess(poles).max(axis=1), float(np.abs(poles).max())
        damping = math.cos(target.damping_angle(poles).max())
        if excess[worst := int(excess.argmax())] >= -_TIE:
            weights = np.eye(len(poles))[worst]
            witness = self.witness(weights, *target.violation(poles[worst]))
            return Verdict(False, "proved", radius, damping, witness, "a witness")
        outcome = Outcome(undecided=TOO_NEAR)
        if budget and self.plants.count == 1:
            outcome = self.exclude_zero(target, (), lambda _: False, budget)
        basis: Basis = "proved" if outcome.proof else "sampled"
        return Verdict(True, basis, radius, damping, None, outcome.proof or outcome.undecided)

    def verify_peak(self, bound: SensitivityBound, budget: ProofBudget | None) -> Outcome:
        (worst,) = worst_vertices(self, lambda loop: loop.ratios(bound)[:, None])
        if worst.value >= 1 + _ROUNDING:
            (loop,) = self.on_plant(worst.plant).members
            return Outcome(witness=self._peak_witness(worst, loop, bound, peak(loop, bound)[1]))
        if budget and self.plants.count == 1:
            return self.prove_peak(bound, lambda _: False, budget)
        return Outcome(undecided=SEARCHED)

    def exclude_zero(
        self, target: PoleRegion, peaks: SensitivityBounds, any_fails: AnyFails, budget: ProofBudget
    ) -> Outcome:
        box, contours = self.plants, target.contours(lambda: self.poles)
        plants, channel = EnclosedPlants.of(box), partial(self.enclosed_channel, "load")
        doubt = prove_solvable(plants, channel, contours, lambda at: any_fails(at[:, :-1]), budget)
        proof = f"zero exclusion over {extent(box)}" if isinstance(box, Box) else "a root count"
        return Outcome(undecided=doubt) if doubt else Outcome(proof)


def bounds_fast_poles(target: PoleRegion) -> bool:
    """Whether it bounds more than the slowest poles."""
    return not isinstance(target, DiscretePoleRegion) or any(
        type(b) is RootBound for b in target.bounds[1:]
    )


def _padded(rows: list[Array]) -> Array:
    """With poles at z = 0, to one length."""
    length = max(map(len, rows))
    return np.array([np.pad(row, (0, length - len(row))) for row in rows])
