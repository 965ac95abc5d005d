"""What the proofs in state space must do differently for each kind of controller and of plant."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from polyrobust.analysis.pole_region import PoleRegion
from polyrobust.analysis.worst_case import worst_vertices
from polyrobust.clock import ProofBudget
from polyrobust.enclosures.branch_and_bound import AnyFails, never_fails
from polyrobust.plants.box import Box
from polyrobust.specs.spec import SensitivityBound, SensitivityBounds
from polyrobust.verification.step_requirement import on_own_parameters
from polyrobust.verification.subdomains import extent
from polyrobust.verification.verdict import (
    SEARCHED,
    TOO_NEAR,
    Outcome,
    Verdict,
    amended,
    failing_verdict,
    holding_verdict,
)
from polyrobust.verification.verifier import verifier_for
from statespace_bridge.analysis.output_feedback_loop import OutputFeedbackLoop
from statespace_bridge.analysis.peaks import peak
from statespace_bridge.analysis.state_feedback_loop import StateFeedbackLoop
from statespace_bridge.analysis.transfer_matrix_loop import TransferMatrixLoop
from statespace_bridge.systems.state_space import System
from statespace_bridge.verification.enclosed_plants import EnclosedPlants
from statespace_bridge.verification.gain_bounds import prove_poles_inside
from statespace_bridge.verification.state_space_verifier import (
    ON_THE_BOUNDARY,
    SHARED_POLE,
    StateSpaceVerifier,
)

# A closed-loop pole counts as one that the feedback has not moved if it is as near to one of the
# plant's as the first of these times its own rate, plus the second times the plant's largest pole.
_UNMOVED = 1e-3
_EIGENVALUE_ERROR = 1e-7
_GAIN_ROUNDING = 1e-9  # a gain that is over its limit by less than this is no counterexample


@dataclass(frozen=True)
class StateFeedbackVerifier(StateSpaceVerifier):
    """The proofs about a state feedback."""

    def prove_peak(
        self, bound: SensitivityBound, any_fails: AnyFails, budget: ProofBudget
    ) -> Outcome:
        if (
            bound.kind == "input"
        ):  # its noise enters through a pseudo-inverse, which has no enclosure
            return Outcome(undecided=SEARCHED)
        return super().prove_peak(bound, any_fails, budget)


@dataclass(frozen=True)
class OutputFeedbackVerifier(StateSpaceVerifier):
    """The proofs about an output feedback."""

    @property
    def reports_corner_hull(self) -> bool:
        return False

    @property
    def _is_rounded(self) -> bool:
        return True  # closing the loop rounds its matrices

    def _with_removed_modes(
        self, verdict: Verdict, unreduced: System, region: PoleRegion, budget: ProofBudget | None
    ) -> Verdict:
        """Let the loop around all the modes decide, unless it fails by a pole that has not moved.

        Such a pole may be a non-minimal mode, which the real plant does not have.
        """
        has_outputs = len(unreduced.matrices) == 4
        if not has_outputs:
            return super()._with_removed_modes(verdict, unreduced, region, budget)
        whole = verifier_for(self.loop.on_plant(unreduced)).verify_poles(region, budget)
        if whole.proved:
            return verdict
        if whole.witness is None:
            return amended(verdict, Outcome(undecided=whole.evidence))
        pole = whole.witness.pole
        open_loop_poles = np.linalg.eigvals(unreduced.matrices[0])
        rate = abs(pole - 1) if self.loop.dt else abs(pole)
        tolerance = _UNMOVED * rate + _EIGENVALUE_ERROR * (np.abs(open_loop_poles).max() or 1)
        has_moved = np.abs(open_loop_poles - pole).min() > tolerance
        return whole if has_moved else amended(verdict, Outcome(undecided=SHARED_POLE))


@dataclass(frozen=True)
class TransferMatrixVerifier(OutputFeedbackVerifier):
    """The proofs about a transfer matrix with dead times, which are all on its system matrix."""

    loop: TransferMatrixLoop

    @property
    def _can_be_enclosed(self) -> bool:
        return True

    def verify_poles(self, region: PoleRegion, budget: ProofBudget | None) -> Verdict:
        poles = self.loop.all_poles
        radius = float(np.abs(poles).max())
        damping = math.cos(region.damping_angle(poles).max())
        excess = region.excess(poles).max(axis=1)
        worst = int(excess.argmax())
        if excess[worst] >= -ON_THE_BOUNDARY:
            weights = np.eye(len(poles))[worst]
            witness = self.mixture_witness(weights, *region.violation(poles[worst]))
            return failing_verdict(radius, damping, witness)
        outcome = Outcome(undecided=TOO_NEAR)
        if budget is not None and self.loop.plants.count == 1:
            outcome = self.prove_poles(region, (), never_fails, budget)
        return holding_verdict(radius, damping, outcome)

    def verify_peak(self, bound: SensitivityBound, budget: ProofBudget | None) -> Outcome:
        (worst,) = worst_vertices(self.loop, lambda loop: loop.ratios(bound)[:, None])
        if worst.value >= 1 + _GAIN_ROUNDING:
            (closed,) = self.loop.on_plant(worst.plant).interconnections
            _, omega = peak(closed, bound)
            return Outcome(counterexample=self._peak_witness(worst, closed, bound, omega))
        if budget is not None and self.loop.plants.count == 1:
            return self.prove_peak(bound, never_fails, budget)
        return Outcome(undecided=SEARCHED)

    def prove_poles(
        self, region: PoleRegion, peaks: SensitivityBounds, any_fails: AnyFails, budget: ProofBudget
    ) -> Outcome:
        loop = self.loop
        contours = region.contours(lambda: loop.poles)
        plants = EnclosedPlants.of(loop.plants)
        channel = partial(loop.enclosed_channel, "load")  # every channel has the same poles
        any_fails = on_own_parameters(any_fails, loop)
        outcome = prove_poles_inside(plants, channel, contours, any_fails, budget)
        if outcome.proof and isinstance(loop.plants, Box):
            return Outcome(f"zero exclusion over {extent(loop.plants)}")
        return outcome


verifier_for.register(StateFeedbackLoop, StateFeedbackVerifier)
verifier_for.register(OutputFeedbackLoop, OutputFeedbackVerifier)
verifier_for.register(TransferMatrixLoop, TransferMatrixVerifier)
