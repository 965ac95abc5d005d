"""What a loop must do. Each kind of requirement scores plants, verifies a hull, and proves a box.

A user's bound becomes a `Requirement` through `requirement_of`, with which each kind registers. The
poles are not one of those: every other requirement assumes a stable loop, so `PoleRequirement`
always comes first, and it gives the verdict that the others amend.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any

import numpy as np

from polyrobust.analysis.loop import Loop
from polyrobust.analysis.pole_region import PoleRegion
from polyrobust.analysis.worst_case import (
    BRIEF,
    GLOBAL,
    QUICK,
    SearchResult,
    on_points,
    worst_plants,
)
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures.branch_and_bound import AnyFails
from polyrobust.formulas.parameters import thinned
from polyrobust.plants.uncertainty import ParameterSet
from polyrobust.specs.spec import SensitivityBound, SensitivityBounds
from polyrobust.verification.verdict import Outcome, Verdict, amended, noting_the_deadline
from polyrobust.verification.verifier import verifier_for

# Points of a box, beside its corners, from which a requirement's costly score is searched.
_SEEDS = 20
_THOROUGH_SEEDS = 100
_DEGREE_PROBES = 4  # points of a box that show the degree of its loops


class Requirement(ABC):
    """One thing that the loop of every plant must do. The loop is known to be stable."""

    @abstractmethod
    def scores(self, loop: Loop) -> Array:
        """Score the vertices, of shape (vertices, measures). A score of 0 or more fails."""

    @abstractmethod
    def verify_hull(self, loop: Loop, budget: ProofBudget | None) -> Outcome:
        """Search the hull of the vertices for a counterexample and, given a budget, try a proof.

        The hull may be one plant. This is how a box's suspects are confirmed.
        """

    @abstractmethod
    def prove_box(self, loop: Loop, any_fails: AnyFails, budget: ProofBudget) -> Outcome:
        """Try a proof over a box whose model can be enclosed."""

    def search(
        self, loop: Loop, box: ParameterSet[Any], thorough: bool, budget: ProofBudget
    ) -> SearchResult:
        """Search a box for the worst `scores`. It must be `thorough` where no proof will follow."""
        seeds = box.seeds(_THOROUGH_SEEDS if thorough else _SEEDS)
        return worst_plants(box, on_points(loop, box, self.scores), BRIEF, 0, seeds, budget)


@singledispatch
def requirement_of(bound: Any) -> Requirement:
    """Return the requirement that a user's bound stands for. Each kind of bound registers here."""
    raise NotImplementedError


@dataclass(frozen=True)
class PeakRequirement(Requirement):
    """A bound on a sensitivity."""

    bound: SensitivityBound

    def scores(self, loop: Loop) -> Array:
        return loop.ratios(self.bound)[:, None] - 1

    def verify_hull(self, loop: Loop, budget: ProofBudget | None) -> Outcome:
        return verifier_for(loop).verify_peak(self.bound, budget)

    def prove_box(self, loop: Loop, any_fails: AnyFails, budget: ProofBudget) -> Outcome:
        if loop.plants.count == 1:
            return self.verify_hull(loop.listed, budget)
        return verifier_for(loop).prove_peak(self.bound, any_fails, budget)


requirement_of.register(SensitivityBound, PeakRequirement)


@dataclass(frozen=True)
class PoleRequirement:
    """A region for the poles, and any bounds on sensitivities that share its search and its proof.

    Its methods do what those of a `Requirement` do, on a loop that may be unstable.
    """

    region: PoleRegion
    peaks: SensitivityBounds = ()

    @np.errstate(all="ignore")
    def scores(self, loop: Loop) -> Array:
        """Score the vertices. If some loops are ill-posed, only those fail, by every measure."""
        if not loop.well_posed.all():
            measures = self.region.scores(np.ones((1, 1), complex)).size + len(self.peaks)
            return np.where(loop.well_posed[:, None], np.full(measures, -np.inf), np.inf)
        peak_scores = [loop.ratios(bound) - 1 for bound in self.peaks]
        return np.column_stack([self.region.scores(loop.poles), *peak_scores])

    def prove_box(self, loop: Loop, any_fails: AnyFails, budget: ProofBudget) -> Outcome:
        """Try a proof over a box. Under a caveat it still runs, to lead to any counterexample."""
        outcome = verifier_for(loop).prove_poles(self.region, self.peaks, any_fails, budget)
        return Outcome(undecided=self.region.caveat) if self.region.caveat else outcome

    def search(
        self, loop: Loop, box: ParameterSet[Any], thorough: bool, budget: ProofBudget
    ) -> SearchResult:
        """Search a box for the worst `scores`, from points all over it."""
        degree = loop.on(box.plants_at(thinned(box.points, _DEGREE_PROBES))).degree
        effort = GLOBAL if thorough else QUICK
        return worst_plants(box, on_points(loop, box, self.scores), effort, degree, None, budget)


def verify_hull(
    loop: Loop, poles: PoleRequirement, others: Sequence[Requirement], budget: ProofBudget | None
) -> Verdict:
    """Give the verdict on the hull of the vertices. With no budget, it only searches."""
    verdict = verifier_for(loop).verify_poles(poles.region, budget)
    if poles.region.caveat and verdict.holds:
        verdict = replace(verdict, basis="sampled", evidence=poles.region.caveat)
    for requirement in (*map(PeakRequirement, poles.peaks), *others):
        if verdict.holds:
            outcome = requirement.verify_hull(loop, budget)
            verdict = amended(verdict, noting_the_deadline(outcome, budget))
    return verdict
