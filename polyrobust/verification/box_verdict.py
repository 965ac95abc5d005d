"""The verdict on a box of parameters, for any kind of loop and requirement.

A search looks for the worst members, and each is judged on its own, in exact arithmetic. One that
fails is the witness. If none does and the model is made of formulas, a proof covers the whole box,
or leads to a witness that the search had missed. Where there is no proof, a more thorough search
runs, and the verdict says "sampled".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from polyrobust.analysis.loop import Loop
from polyrobust.analysis.worst_case import QUICK, SearchResult, on_points, worst_plants
from polyrobust.checks import MAX_VERTICES, Array
from polyrobust.clock import FULL_BUDGET, ProofBudget
from polyrobust.plants.box import Box, Samples
from polyrobust.plants.uncertainty import NO_FORMULA, ParameterSet
from polyrobust.verification.requirements import PoleRequirement, Requirement, verify_hull
from polyrobust.verification.verdict import (
    OUT_OF_TIME,
    Basis,
    Outcome,
    Verdict,
    Witness,
    amended,
    blaming_the_deadline,
)

# The worst radius that a verdict reports.
_RADIUS_ACCURACY = 0.01  # as a share of its distance from 1
_SHARPENINGS = 4
_SHORT_PROOF = 0.05  # of the budget


def verify_box(
    loop: Loop, poles: PoleRequirement, others: Sequence[Requirement], budget: ProofBudget
) -> Verdict:
    box = loop.box
    assert box is not None
    looked = "a global search" if isinstance(box, Box) else f"the {len(box.points)} that were saved"
    trial = Trial(loop, box, poles)
    outcome = trial.settle(budget)
    if outcome.proof:
        _sharpen_radius(trial, budget.part(_SHORT_PROOF))
    if outcome.undecided == OUT_OF_TIME:
        looked = "a short search"
    reason = outcome.undecided[:1].upper() + outcome.undecided[1:]
    real = trial.verdict(outcome.proof, f"no plant of the box fails in {looked}. {reason}")
    for requirement in others:
        if real.holds:
            real = amended(real, Trial(loop, box, requirement).settle(budget))
    if not loop.corners_matter:
        return real
    corners, decisive = _Corners(loop, poles, others), real
    if isinstance(box, Samples) and box.hull_decides and (hull := corners.verdict()) is not None:
        decisive = real if hull.holds else replace(hull, radius=max(hull.radius, real.radius))
    basis = decisive.basis if decisive.basis == "proved" else corners.basis
    return replace(decisive, basis=basis, hull=corners.verdict, box=real)


def _sharpen_radius(trial: Trial, budget: ProofBudget) -> None:
    """Try a short proof just beyond the worst radius. It leads to any member that is worse."""
    assert isinstance(trial.requirement, PoleRequirement)
    for _ in range(_SHARPENINGS):
        if budget.expired:
            return
        radius = max(verdict.radius for verdict in trial.verdicts.values())
        beyond = radius + _RADIUS_ACCURACY * min(abs(1 - radius), 0.1)
        if (tighter := trial.requirement.target.within(beyond)) is None:
            return
        stricter = Trial(trial.loop, trial.box, PoleRequirement(tighter))
        stricter.prove(budget)
        if not stricter.failures:
            return
        trial.judge(stricter.points)


@dataclass
class _Corners:
    """The verdict on the hull of the corners, which is computed only if it is asked for."""

    loop: Loop
    poles: PoleRequirement
    others: Sequence[Requirement]

    @cached_property
    def _verdict(self) -> Verdict | None:
        if self.loop.plants.count > MAX_VERTICES:
            return None
        return verify_hull(self.loop.listed, self.poles, self.others, FULL_BUDGET)

    def verdict(self) -> Verdict | None:
        return self._verdict

    def basis(self) -> Basis:
        return "proved" if self._verdict is not None and self._verdict.proved else "sampled"


@dataclass
class Trial:
    """One requirement on a box, and the members that have been judged on their own."""

    loop: Loop
    box: ParameterSet[Any]
    requirement: PoleRequirement | Requirement
    verdicts: dict[bytes, Verdict] = field(default_factory=dict)

    @property
    def failures(self) -> list[Witness]:
        """The slowest first."""
        ranked = sorted(self.verdicts.values(), key=lambda v: -(v.abscissa or v.radius))
        return [verdict.witness for verdict in ranked if verdict.witness]

    @property
    def points(self) -> Array:
        return np.array([np.frombuffer(key) for key in self.verdicts])

    @property
    def _obstacle(self) -> str:
        return self.box.model.obstacle if isinstance(self.box, Box) else NO_FORMULA

    def search(self, budget: ProofBudget, thorough: bool = False) -> SearchResult:
        thorough = thorough or bool(self._obstacle)
        return self.requirement.search(self.loop, self.box, thorough, budget)

    def judge(self, points: Array) -> None:
        for point in (p for p in points if p.tobytes() not in self.verdicts):
            member = self.loop.on_plant(self.box.plant_at(point))
            if isinstance(self.requirement, PoleRequirement):
                verdict = verify_hull(member, self.requirement, (), None)
            else:
                verdict = amended(_UNJUDGED, self.requirement.verify_hull(member, None))
            if verdict.witness:
                weights, parameters = self.box.described(point)
                witness = replace(verdict.witness, weights=weights, parameters=parameters)
                verdict = replace(verdict, witness=witness)
            self.verdicts[point.tobytes()] = verdict

    def any_fails(self, suspects: Array) -> bool:
        """Whether one of these points, or a worse one near it, is a witness."""
        scores = on_points(self.loop, self.box, self.requirement.scores)
        if len(outside := suspects[(scores(suspects) >= 0).any(axis=1)]):
            self.judge(worst_plants(self.box, scores, QUICK._replace(starts=1), 0, outside).outside)
        return bool(self.failures)

    def prove(self, budget: ProofBudget) -> Outcome:
        if self._obstacle:
            return Outcome(undecided=self._obstacle)
        outcome = self.requirement.prove_box(self.loop.on(self.box), self.any_fails, budget)
        return blaming_the_deadline(outcome, budget)

    def settle(self, budget: ProofBudget) -> Outcome:
        """Search, prove, and where that fails, search harder."""
        self.judge(self.search(budget).worst)
        outcome = Outcome() if self.failures else self.prove(budget)
        if not (outcome.proof or self.failures or self._obstacle or budget.expired):
            self.judge(self.search(budget, thorough=True).worst)
        return Outcome(witness=self.failures[0]) if self.failures else outcome

    def verdict(self, proof: str | None, otherwise: str) -> Verdict:
        verdicts, failures = self.verdicts.values(), self.failures
        return Verdict(
            holds=not failures,
            basis="proved" if failures or proof else "sampled",
            radius=max(v.radius for v in verdicts),
            damping=min(v.damping for v in verdicts),
            witness=failures[0] if failures else None,
            evidence="a witness" if failures else proof or otherwise,
            abscissa=max((v.abscissa for v in verdicts if v.abscissa is not None), default=None),
        )


_UNJUDGED = Verdict(True, "sampled", 0.0, 1.0, None, "")  # of a member whose poles are in place


def plants_outside(loop: Loop, poles: PoleRequirement, budget: ProofBudget | None) -> list[Any]:
    """Plants of a box that a search finds outside some bounds. Given time, a proof looks too."""
    assert loop.box is not None
    trial = Trial(loop, loop.box, poles)
    outside = trial.search(budget or FULL_BUDGET).outside
    if budget and not len(outside):
        trial.prove(budget.part(_SHORT_PROOF))
    return list(map(loop.box.plant_at, trial.points if trial.failures else outside))
