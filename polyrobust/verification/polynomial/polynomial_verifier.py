"""The verifier of a polynomial loop, which passes each question to the module of its proof."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polyrobust.analysis.pole_region import DiscretePoleRegion, PoleRegion
from polyrobust.analysis.polynomial_loop import PolynomialLoop
from polyrobust.clock import ProofBudget
from polyrobust.enclosures.branch_and_bound import AnyFails
from polyrobust.specs.spec import SensitivityBound, SensitivityBounds
from polyrobust.specs.step_bounds import Source
from polyrobust.verification.polynomial.box_exclusion import prove_box
from polyrobust.verification.polynomial.hull_peaks import prove_hull_peak
from polyrobust.verification.polynomial.hull_poles import verify_hull_poles
from polyrobust.verification.polynomial.polynomial_steps import polynomial_step_subdomains
from polyrobust.verification.step_subdomains import StepSubdomain
from polyrobust.verification.verdict import TOO_NEAR, Outcome, Verdict, peak_reason
from polyrobust.verification.verifier import Verifier, verifier_for


@dataclass(frozen=True)
class PolynomialVerifier(Verifier[PolynomialLoop]):
    """The proofs about transfer functions under an RST controller."""

    def verify_poles(self, region: PoleRegion, budget: ProofBudget | None) -> Verdict:
        assert isinstance(region, DiscretePoleRegion)
        prove = budget is not None
        return verify_hull_poles(self.loop, region.bounds, self.mixture_witness, prove)

    def verify_peak(self, bound: SensitivityBound, budget: ProofBudget | None) -> Outcome:
        peak = self.loop.peak(bound)
        if peak.value >= peak.limit:
            reason = peak_reason(bound.kind, peak.value, peak.limit, peak.omega, self.loop.dt)
            point = np.exp(1j * peak.omega)
            return Outcome(counterexample=self.mixture_witness(peak.weights, point, reason))
        if budget is not None and prove_hull_peak(self.loop, bound):
            return Outcome("zero exclusion")
        return Outcome(undecided=TOO_NEAR)

    def prove_poles(
        self, region: PoleRegion, peaks: SensitivityBounds, any_fails: AnyFails, budget: ProofBudget
    ) -> Outcome:
        return prove_box(self.loop, region, peaks, any_fails, budget)

    @property
    def proves_peaks_with_poles(self) -> bool:
        return True

    def step_subdomains(self, source: Source) -> list[StepSubdomain] | str:
        return polynomial_step_subdomains(self.loop, source)


verifier_for.register(PolynomialLoop, PolynomialVerifier)
