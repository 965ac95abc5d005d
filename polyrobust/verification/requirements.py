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
from polyrobust.analysis.pole_region import Target
from polyrobust.analysis.worst_case import BRIEF, GLOBAL, QUICK, Found, on_points, worst_members
from polyrobust.checks import Array
from polyrobust.clock import Allowance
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
    def judge_hull(self, loop: Loop, allowance: Allowance | None) -> Outcome:
        """On the hull of the vertices. With no allowance, it only looks for a witness."""

    @abstractmethod
    def prove_box(self, loop: Loop, any_fails: AnyFails, allowance: Allowance) -> Outcome:
        """Over a box whose model can be enclosed."""

    def search(
        self, loop: Loop, box: ParameterSet[Any], thorough: bool, allowance: Allowance
    ) -> Found:
        """The worst members. A search must be `thorough` where no proof will follow it."""
        seeds = box.seeds(_SEEDS * (1 + 4 * thorough))
        return worst_members(box, on_points(loop, box, self.scores), BRIEF, 0, seeds, allowance)


@singledispatch
def requirement_of(bound: Any) -> Requirement:
    raise NotImplementedError


@dataclass(frozen=True)
class Peak(Requirement):
    """A bound on a sensitivity."""

    bound: SensitivityBound

    def scores(self, loop: Loop) -> Array:
        return loop.ratios(self.bound)[:, None] - 1

    def judge_hull(self, loop: Loop, allowance: Allowance | None) -> Outcome:
        return loop.judge_peak(self.bound, allowance)

    def prove_box(self, loop: Loop, any_fails: AnyFails, allowance: Allowance) -> Outcome:
        if loop.plants.count == 1:
            return loop.listed.judge_peak(self.bound, allowance)
        return loop.prove_peak(self.bound, any_fails, allowance)


requirement_of.register(SensitivityBound, Peak)


@dataclass(frozen=True)
class Poles:
    """A target for the poles, and the peaks that share its search and its cells.

    It comes before every `Requirement`, since it is what makes the loop stable.
    """

    target: Target
    peaks: SensitivityBounds = ()

    @np.errstate(all="ignore")
    def scores(self, loop: Loop) -> Array:
        if not loop.well_posed.all():
            columns = self.target.scores(np.ones((1, 1), complex)).size + len(self.peaks)
            return np.where(loop.well_posed[:, None], np.full(columns, -np.inf), np.inf)
        peaks = [loop.ratios(bound) - 1 for bound in self.peaks]
        return np.column_stack([self.target.scores(loop.poles), *peaks])

    def prove_box(self, loop: Loop, any_fails: AnyFails, allowance: Allowance) -> Outcome:
        outcome = loop.exclude_zero(self.target, self.peaks, any_fails, allowance)
        return Outcome(doubt=self.target.caveat) if self.target.caveat else outcome

    def search(
        self, loop: Loop, box: ParameterSet[Any], thorough: bool, allowance: Allowance
    ) -> Found:
        degree = loop.on(box.members_at(thinned(box.points, 4))).degree
        scores = on_points(loop, box, self.scores)
        return worst_members(box, scores, GLOBAL if thorough else QUICK, degree, None, allowance)


def judge_hull(
    loop: Loop, poles: Poles, others: Sequence[Requirement], allowance: Allowance | None
) -> Verdict:
    """On the hull of the vertices. With no allowance, it only looks for a witness."""
    verdict = loop.judge_poles(poles.target, allowance)
    if poles.target.caveat and verdict.holds:
        verdict = replace(verdict, basis="sampled", evidence=poles.target.caveat)
    for requirement in (*map(Peak, poles.peaks), *others):
        if verdict.holds:
            outcome = requirement.judge_hull(loop, allowance)
            verdict = amended(verdict, blaming_the_deadline(outcome, allowance))
    return verdict
