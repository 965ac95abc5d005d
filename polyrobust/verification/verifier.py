"""The proofs that each kind of loop offers. A `Loop` computes, and its `Verifier` proves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, Generic, TypeVar

from polyrobust.analysis.loop import Loop
from polyrobust.analysis.pole_region import PoleRegion
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures.branch_and_bound import AnyFails
from polyrobust.specs.spec import SensitivityBound, SensitivityBounds
from polyrobust.specs.step_bounds import Source
from polyrobust.verification.step_subdomains import StepSubdomain
from polyrobust.verification.verdict import SEARCHED, Outcome, Verdict, Witness

LoopT = TypeVar("LoopT", bound=Loop)


@dataclass(frozen=True)
class Verifier(ABC, Generic[LoopT]):
    """The proofs about one loop.

    The methods named ``verify_...`` are about the convex hull of the vertices, which may be one
    plant. They search for a counterexample, and if they are given a budget, try a proof too.

    The methods named ``prove_...`` are about a box whose model can be enclosed. They do not search,
    but hand suspect points to `any_fails`, which can end them.
    """

    loop: LoopT

    @abstractmethod
    def verify_poles(self, region: PoleRegion, budget: ProofBudget | None) -> Verdict:
        """Decide whether the poles of the whole hull lie in a region."""

    @abstractmethod
    def verify_peak(self, bound: SensitivityBound, budget: ProofBudget | None) -> Outcome:
        """Decide whether the whole hull meets a bound on a sensitivity. It must be stable."""

    @abstractmethod
    def prove_poles(
        self, region: PoleRegion, peaks: SensitivityBounds, any_fails: AnyFails, budget: ProofBudget
    ) -> Outcome:
        """Prove that the poles of a box lie in a region, together with any bounds in `peaks`."""

    @property
    def proves_peaks_with_poles(self) -> bool:
        """Whether `prove_poles` takes bounds on sensitivities, which then share its sub-boxes."""
        return False

    def prove_peak(
        self, bound: SensitivityBound, any_fails: AnyFails, budget: ProofBudget
    ) -> Outcome:
        """Prove a bound on a sensitivity over a stable box, apart from `prove_poles`."""
        return Outcome(undecided=SEARCHED)

    @abstractmethod
    def step_subdomains(self, source: Source) -> list[StepSubdomain] | str:
        """Cover the hull or the box by parts whose steps can be enclosed, or say why that fails."""

    @property
    def reports_corner_hull(self) -> bool:
        """Whether the verdict on a box also offers one on the hull of its corners."""
        return True

    def mixture_witness(self, weights: Array, pole: complex, reason: str) -> Witness:
        """Make a counterexample of the plant that mixes the vertices by these weights."""
        plant = self.loop.plants.mixture(weights)
        return Witness(self.loop.as_given(plant), pole, reason, weights)


@singledispatch
def verifier_for(loop: Any) -> Verifier[Any]:
    """Return a loop's verifier. Each kind of loop is registered with its own."""
    raise NotImplementedError
