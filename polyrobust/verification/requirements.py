"""What a loop must do. Each kind scores members, judges a hull, and proves a box.

A user's bound becomes a requirement through `requirement_of`, with which each kind registers.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any

import numpy as np

from polyrobust.analysis.loop import AnyFails, Loop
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
from polyrobust.formulas.parameters import thinned
from polyrobust.plants.uncertainty import ParameterSet
from polyrobust.specs.spec import SensitivityBound, SensitivityBounds
from polyrobust.verification.verdict import Outcome, Verdict, amended, blaming_the_deadline

_SEEDS = 20  # points of a box, beside its corners, from which a costly score is searched


class Requirement(ABC):
    """One thing that every member's loop must do. The loop is known to be stable."""

    @abstractmethod
    def scores(self, loop: Loop) -> Array:
        """A row for each vertex, and a column for each measure. From 0, it fails."""

    @abstractmethod
    def verify_hull(self, loop: Loop, budget: ProofBudget | None) -> Outcome:
        """On the hull of the vertices. With no allowance, it only looks for a witness."""

    @abstractmethod
    def prove_box(self, loop: Loop, any_fails: AnyFails, budget: ProofBudget) -> Outcome:
        """Over a box whose model can be enclosed."""

    def search(
        self, loop: Loop, box: ParameterSet[Any], thorough: bool, budget: ProofBudget
    ) -> SearchResult:
        """The worst members. A search must be `thorough` where no proof will follow it."""
        seeds = box.seeds(_SEEDS * (1 + 4 * thorough))
        return worst_plants(box, on_points(loop, box, self.scores), BRIEF, 0, seeds, budget)


@singledispatch
def requirement_of(bound: Any) -> Requirement:
    raise NotImplementedError


@dataclass(frozen=True)
class PeakRequirement(Requirement):
    """A bound on a sensitivity."""

    bound: SensitivityBound

    def scores(self, loop: Loop) -> Array:
        return loop.ratios(self.bound)[:, None] - 1

    def verify_hull(self, loop: Loop, budget: ProofBudget | None) -> Outcome:
        return loop.verify_peak(self.bound, budget)

    def prove_box(self, loop: Loop, any_fails: AnyFails, budget: ProofBudget) -> Outcome:
        if loop.plants.count == 1:
            return loop.listed.verify_peak(self.bound, budget)
        return loop.prove_peak(self.bound, any_fails, budget)


requirement_of.register(SensitivityBound, PeakRequirement)


@dataclass(frozen=True)
class PoleRequirement:
    """A target for the poles, and the peaks that share its search and its cells.

    It comes before every `Requirement`, since it is what makes the loop stable.
    """

    target: PoleRegion
    peaks: SensitivityBounds = ()

    @np.errstate(all="ignore")
    def scores(self, loop: Loop) -> Array:
        if not loop.well_posed.all():
            columns = self.target.scores(np.ones((1, 1), complex)).size + len(self.peaks)
            return np.where(loop.well_posed[:, None], np.full(columns, -np.inf), np.inf)
        peaks = [loop.ratios(bound) - 1 for bound in self.peaks]
        return np.column_stack([self.target.scores(loop.poles), *peaks])

    def prove_box(self, loop: Loop, any_fails: AnyFails, budget: ProofBudget) -> Outcome:
        outcome = loop.exclude_zero(self.target, self.peaks, any_fails, budget)
        return Outcome(undecided=self.target.caveat) if self.target.caveat else outcome

    def search(
        self, loop: Loop, box: ParameterSet[Any], thorough: bool, budget: ProofBudget
    ) -> SearchResult:
        degree = loop.on(box.plants_at(thinned(box.points, 4))).degree
        scores = on_points(loop, box, self.scores)
        return worst_plants(box, scores, GLOBAL if thorough else QUICK, degree, None, budget)


def verify_hull(
    loop: Loop, poles: PoleRequirement, others: Sequence[Requirement], budget: ProofBudget | None
) -> Verdict:
    """On the hull of the vertices. With no allowance, it only looks for a witness."""
    verdict = loop.verify_poles(poles.target, budget)
    if poles.target.caveat and verdict.holds:
        verdict = replace(verdict, basis="sampled", evidence=poles.target.caveat)
    for requirement in (*map(PeakRequirement, poles.peaks), *others):
        if verdict.holds:
            outcome = requirement.verify_hull(loop, budget)
            verdict = amended(verdict, blaming_the_deadline(outcome, budget))
    return verdict
