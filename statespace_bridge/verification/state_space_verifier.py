"""The proofs about a loop in state space, whatever its controller.

On a hull, the poles are left to `matrix_hull`, and a peak of one plant to the Hamiltonian test. On
a box, the poles are left to `matrix_box`, and a peak to `gain_bounds`.

Two things can make the matrices differ from the plant that the user described, and then a proof on
them is withheld. They may have been computed, and so be rounded. Or they may be a transfer matrix's
realisation from which a tolerance has removed modes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polyrobust.analysis.pole_region import PoleRegion
from polyrobust.analysis.worst_case import WorstCase
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures.branch_and_bound import AnyFails, never_fails
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.plants.box import Box
from polyrobust.plants.parametric_models import SubBoxes
from polyrobust.plants.uncertainty import Hull, Stacked, Uncertainty
from polyrobust.polynomials.exact import EPS
from polyrobust.specs.limits import limit_of
from polyrobust.specs.spec import SensitivityBound, SensitivityBounds
from polyrobust.specs.step_bounds import Source
from polyrobust.verification.polynomial.box_exclusion import NO_INTEGRATOR, POLE_PROBES
from polyrobust.verification.step_requirement import on_own_parameters
from polyrobust.verification.step_subdomains import StepSubdomain
from polyrobust.verification.verdict import (
    SEARCHED,
    Outcome,
    Verdict,
    Witness,
    amended,
    peak_reason,
)
from polyrobust.verification.verifier import Verifier, verifier_for
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.analysis.metrics import limit_at
from statespace_bridge.analysis.peaks import first_crossing, peak, ratio_at
from statespace_bridge.analysis.state_space_loop import StateSpaceLoop
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.systems.state_space import System
from statespace_bridge.systems.system_models import Realised, model_of
from statespace_bridge.verification.enclosed_plants import EnclosedPlants
from statespace_bridge.verification.gain_bounds import prove_gain
from statespace_bridge.verification.matrix_box import prove_matrix_box
from statespace_bridge.verification.matrix_hull import verify_matrix_hull
from statespace_bridge.verification.state_space_steps import state_space_step_subdomains

ON_THE_BOUNDARY = 1e-12  # a pole whose excess is this near to zero lies on the region's boundary
SHARED_POLE = "the entries share a pole that is outside the spec. For a proof, give (A, B, C, D)"
_ROUNDED = "the plant's matrices are rounded, and that could decide"
_AS_MATRICES = "For a proof, give the plant as (A, B, C, D)"

# To see whether rounding could decide a verdict, each entry is moved by more than its rounding.
_NUDGE = 8 * EPS
_SIGN_PATTERNS = 3  # each is tried both ways
_NUDGED_VERTICES = 64


@dataclass(frozen=True)
class StateSpaceVerifier(Verifier[StateSpaceLoop]):
    """The proofs that do not depend on the kind of controller."""

    # The poles.

    def verify_poles(self, region: PoleRegion, budget: ProofBudget | None) -> Verdict:
        loop = self.loop
        A, B, K = loop.as_gain(loop.plants.stacks)
        hull = PolytopicSystem(Stacked((A, B), System((A[0], B[0]), loop.dt)))
        verdict = verify_matrix_hull(hull, K, region, loop.certified, budget)
        if verdict.witness is not None:  # it must show the user's plant, and not these matrices
            weights = verdict.witness.weights
            assert weights is not None
            witness = self.mixture_witness(weights, verdict.witness.pole, verdict.witness.reason)
            verdict = replace(verdict, witness=witness)
        if self._rounding_could_decide(verdict, region):
            return replace(verdict, holds=True, basis="sampled", witness=None, evidence=_ROUNDED)
        unreduced = loop.plants.example.unreduced
        if verdict.holds and unreduced:
            return self._with_removed_modes(verdict, unreduced, region, budget)
        return verdict

    def prove_poles(
        self, region: PoleRegion, peaks: SensitivityBounds, any_fails: AnyFails, budget: ProofBudget
    ) -> Outcome:
        loop = self.loop
        box = loop.plants
        model = model_of(box)
        assert isinstance(box, Box) and model is not None
        if isinstance(model.plain, Realised):  # transfer functions are enclosed as polynomials
            polynomial = loop.polynomial
            if polynomial is None:
                return Outcome(undecided=_AS_MATRICES)
            return verifier_for(polynomial).prove_poles(region, peaks, any_fails, budget)

        def enclose(sub_boxes: SubBoxes) -> tuple[TaylorModel, TaylorModel, Array]:
            plant = model.enclose(sub_boxes)
            return loop.as_gain(plant, plant[0].constant)

        contours = region.contours(lambda: loop.on(box.plants_at(box.seeds(POLE_PROBES))).poles)
        return prove_matrix_box(box, enclose, loop.degree, contours, any_fails, budget)

    @property
    def _is_rounded(self) -> bool:
        """Whether the matrices that `verify_poles` tests differ by rounding from the true ones."""
        return self.loop.plants.example.rounded

    def _rounding_could_decide(self, verdict: Verdict, region: PoleRegion) -> bool:
        """Tell whether matrices that differ by a few roundings disagree with a proved verdict."""
        if not self._is_rounded or verdict.basis != "proved":
            return False
        plants = self.loop.plants
        if verdict.witness:
            # A pole on the boundary fails whichever way it is rounded.
            if region.excess(np.array([verdict.witness.pole])) < ON_THE_BOUNDARY:
                return False
            plants = Hull([self.loop.from_given(verdict.witness.plant)])
        is_inside = region.excess(self.loop.on(_nudged(plants)).poles).max(axis=1) < 0
        return bool(np.any(is_inside != verdict.holds))

    def _with_removed_modes(
        self, verdict: Verdict, unreduced: System, region: PoleRegion, budget: ProofBudget | None
    ) -> Verdict:
        """Withdraw a proof if one of the modes that a tolerance removed lies outside the region."""

        def modes_outside(system: System) -> int:
            poles = np.linalg.eigvals(system.matrices[0]) + 0j
            return int(np.sum(region.excess(poles) >= -ON_THE_BOUNDARY))

        reduced = self.loop.plants.example.without_integrator()
        if modes_outside(unreduced) > modes_outside(reduced):
            return amended(verdict, Outcome(undecided=SHARED_POLE))
        return verdict

    # The peaks.

    def verify_peak(self, bound: SensitivityBound, budget: ProofBudget | None) -> Outcome:
        loop = self.loop
        worst = loop.worst_peak(bound)
        (closed,) = loop.on_plant(worst.plant).interconnections
        ratio, omega = peak(closed, bound)
        if worst.plant.rounded:
            nudged = loop.on(_nudged(Hull([worst.plant]))).interconnections
            if any((ratio_at(each, bound, omega) < 1) != (ratio < 1) for each in nudged):
                return Outcome(undecided=_ROUNDED)
        if not ratio < 1:
            return Outcome(counterexample=self._peak_witness(worst, closed, bound, omega))

        # The Hamiltonian test gives None for a proof, NaN for no answer, or a frequency that fails.
        crossing = first_crossing(closed, bound)
        if crossing is not None and not math.isnan(crossing):
            return Outcome(counterexample=self._peak_witness(worst, closed, bound, crossing))
        needs_enclosure = loop.plants.count > 1 or limit_of(bound, loop.dt).integrators
        if budget is not None and needs_enclosure:
            return self.prove_peak(bound, never_fails, budget)
        if crossing is None and loop.plants.count == 1:
            return Outcome("the Hamiltonian test")
        return Outcome(undecided=SEARCHED)

    def prove_peak(
        self, bound: SensitivityBound, any_fails: AnyFails, budget: ProofBudget
    ) -> Outcome:
        return self._prove_gain(bound, bound, any_fails, budget)

    def prove_generalised_gain(self, limit: float, budget: ProofBudget) -> Outcome:
        """Prove a limit on the H-infinity norm of a generalised plant's channel from w to z."""
        return self._prove_gain(None, SensitivityBound("output", limit), never_fails, budget)

    def _prove_gain(
        self,
        sensitivity: SensitivityBound | None,
        bound: SensitivityBound,
        any_fails: AnyFails,
        budget: ProofBudget,
    ) -> Outcome:
        """Prove the limit of `bound` on a channel of `enclosed_sensitivity`, on the family."""
        if not self._can_be_enclosed:
            return Outcome(undecided=_AS_MATRICES)
        loop = self.loop
        plants = EnclosedPlants.of(loop.plants)
        limit = limit_of(bound, loop.dt)
        any_fails = on_own_parameters(any_fails, loop)
        rate = None if loop.dt else self._typical_rate()

        lowest = limit.low
        if limit.integrators:
            # The limit vanishes at zero frequency. On the low half of the band, both sides of the
            # bound are divided by s or by z - 1.
            integral = loop.enclosed_integral(bound)
            if integral is None:
                return Outcome(undecided=NO_INTEGRATOR)
            lowest = limit.high / 2 if rate is None else rate
            least = partial(limit.least, reduced=True)
            outcome = prove_gain(plants, integral, (0, lowest), least, rate, any_fails, budget)
            if not outcome.proof:
                return outcome
        channel = partial(loop.enclosed_sensitivity, sensitivity)
        band = lowest, limit.high
        return prove_gain(plants, channel, band, limit.least, rate, any_fails, budget)

    def _typical_rate(self) -> float:
        """Return the geometric mean of one plant's pole sizes, rounded to a power of two."""
        sizes = np.abs(self.loop.on_plant(self.loop.plants.example).poles)
        return 2 ** np.round(np.log2(sizes + 1e-300).mean())

    def _peak_witness(
        self, worst: WorstCase, closed: Interconnection, bound: SensitivityBound, omega: float
    ) -> Witness:
        """Make a counterexample of a plant whose loop breaks a bound at this frequency."""
        dt = self.loop.dt
        limit = float(limit_at(bound, np.array(omega), dt))
        reason = peak_reason(bound.kind, ratio_at(closed, bound, omega) * limit, limit, omega, dt)
        point = np.exp(1j * omega) if dt else 1j * omega
        weights = worst.weights if self.loop.plants.count > 1 else None
        return Witness(self.loop.as_given(worst.plant), point, reason, weights)

    # The steps.

    def step_subdomains(self, source: Source) -> list[StepSubdomain] | str:
        if not self._can_be_enclosed:
            return _AS_MATRICES
        return state_space_step_subdomains(self.loop, source)

    @property
    def _can_be_enclosed(self) -> bool:
        """Whether the matrices are the real plant's, and have an enclosure of their own."""
        model = model_of(self.loop.plants)
        is_realised = model is not None and isinstance(model.plain, Realised)
        return not (is_realised or self.loop.plants.example.unreduced)


def _nudged(plants: Uncertainty[System]) -> Hull[System]:
    """Copy the first vertices several times, with every entry moved by a few roundings."""
    random = np.random.default_rng(0)
    stacks = []
    for all_vertices in plants.stacks:
        stack = all_vertices[:_NUDGED_VERTICES]
        changes = random.choice([-_NUDGE, _NUDGE], (_SIGN_PATTERNS, *stack.shape))
        stacks.append(np.concatenate([*(stack * (1 + changes)), *(stack * (1 - changes))]))
    return Stacked(tuple(stacks), plants.example)
