"""The verdict on a box of parameters, for any kind of loop and of requirement.

Each requirement goes through three stages.

1. A search finds the worst plants. Each is then checked on its own, without the search's shortcuts,
   and one that fails is the counterexample.
2. If none does and the model is made of formulas, a proof covers the whole box. It hands back the
   points that it cannot clear, which can lead to a counterexample that the search had missed.
3. If there is no proof, a more thorough search runs, and the verdict says "sampled".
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
    noting_the_deadline,
)
from polyrobust.verification.verifier import verifier_for

# The worst radius that a verdict reports is right to this fraction of its distance from 1, or of
# `_FAR_FROM_ONE` if that is smaller.
_RADIUS_ACCURACY = 0.01
_FAR_FROM_ONE = 0.1
_SHARPENINGS = 4
_SHORT_PROOF = 0.05  # of the budget

# It stands in for the verdict on the poles of one plant, which are known to be in place.
_POLES_HOLD = Verdict(True, "sampled", 0.0, 1.0, None, "")


def verify_box(
    loop: Loop, poles: PoleRequirement, others: Sequence[Requirement], budget: ProofBudget
) -> Verdict:
    """Give the verdict on the real plants of a loop's box: first the poles, and then the others."""
    box = loop.box
    assert box is not None
    check = BoxCheck(loop, box, poles)
    outcome = check.decide(budget)
    if outcome.proof:
        _sharpen_radius(check, poles, budget.part(_SHORT_PROOF))
    verdict = check.verdict(outcome)
    for requirement in others:
        if verdict.holds:
            verdict = amended(verdict, BoxCheck(loop, box, requirement).decide(budget))
    if not verifier_for(loop).reports_corner_hull:
        return verdict
    return _with_corner_hull(verdict, box, _CornerHull(loop, poles, others))


def plants_outside(loop: Loop, poles: PoleRequirement, budget: ProofBudget | None) -> list[Any]:
    """Find plants of a box that break a requirement. Given a budget, a short proof looks too."""
    box = loop.box
    assert box is not None
    check = BoxCheck(loop, box, poles)
    points = check.search(budget or FULL_BUDGET).outside
    if budget and not len(points):
        check.prove(budget.part(_SHORT_PROOF))
    if check.counterexamples:
        points = check.checked_points
    return [box.plant_at(point) for point in points]


@dataclass
class BoxCheck:
    """One requirement on a box, with the verdicts of the plants that were checked on their own.

    Those are keyed by the bytes of their points.
    """

    loop: Loop
    box: ParameterSet[Any]
    requirement: PoleRequirement | Requirement
    verdicts: dict[bytes, Verdict] = field(default_factory=dict)

    @property
    def counterexamples(self) -> list[Witness]:
        """The plants that have failed so far, the one with the slowest pole first."""
        ranked = sorted(self.verdicts.values(), key=lambda v: -(v.abscissa or v.radius))
        return [verdict.witness for verdict in ranked if verdict.witness]

    @property
    def checked_points(self) -> Array:
        """The points that have been checked, one per row."""
        return np.array([np.frombuffer(key) for key in self.verdicts])

    @property
    def _obstacle(self) -> str:
        """Why the box cannot be proved, or an empty string if it can."""
        return self.box.model.obstacle if isinstance(self.box, Box) else NO_FORMULA

    def decide(self, budget: ProofBudget) -> Outcome:
        """Go through the three stages: search, prove, and where that fails, search harder."""
        self.check_points(self.search(budget).worst)
        if not self.counterexamples:
            outcome = self.prove(budget)
            # With an obstacle, the first search was already the thorough one.
            if not (outcome.proof or self.counterexamples or self._obstacle or budget.expired):
                self.check_points(self.search(budget, thorough=True).worst)
        if self.counterexamples:
            return Outcome(counterexample=self.counterexamples[0])
        return outcome

    def search(self, budget: ProofBudget, thorough: bool = False) -> SearchResult:
        """Search for the worst plants: thoroughly if asked, or if no proof can follow."""
        thorough = thorough or bool(self._obstacle)
        return self.requirement.search(self.loop, self.box, thorough, budget)

    def check_points(self, points: Array) -> None:
        """Check the plant at each point on its own, and keep its verdict."""
        for point in points:
            if point.tobytes() not in self.verdicts:
                self.verdicts[point.tobytes()] = self._verdict_at(point)

    def _verdict_at(self, point: Array) -> Verdict:
        """Give the verdict on one plant. A counterexample is named by its parameters."""
        loop = self.loop.on_plant(self.box.plant_at(point))
        if isinstance(self.requirement, PoleRequirement):
            verdict = verify_hull(loop, self.requirement, (), None)
        else:
            verdict = amended(_POLES_HOLD, self.requirement.verify_hull(loop, None))
        if verdict.witness is None:
            return verdict
        weights, parameters = self.box.described(point)
        witness = replace(verdict.witness, weights=weights, parameters=parameters)
        return replace(verdict, witness=witness)

    def prove(self, budget: ProofBudget) -> Outcome:
        """Try a proof. Any counterexample that it leads to is kept in `verdicts`."""
        if self._obstacle:
            return Outcome(undecided=self._obstacle)
        outcome = self.requirement.prove_box(self.loop.on(self.box), self._any_fails, budget)
        return noting_the_deadline(outcome, budget)

    def _any_fails(self, suspects: Array) -> bool:
        """Tell whether one of these points, or a worse one near it, is a counterexample."""
        scores = on_points(self.loop, self.box, self.requirement.scores)
        failing = suspects[(scores(suspects) >= 0).any(axis=1)]
        if len(failing):
            result = worst_plants(self.box, scores, QUICK._replace(starts=1), 0, failing)
            self.check_points(result.outside)
        return bool(self.counterexamples)

    def verdict(self, outcome: Outcome) -> Verdict:
        """Make the verdict on the poles, from their outcome and the plants that were checked."""
        counterexamples = self.counterexamples
        if counterexamples:
            evidence = "a witness"
        elif outcome.proof:
            evidence = outcome.proof
        else:
            evidence = self._why_only_sampled(outcome.undecided)
        verdicts = self.verdicts.values()
        return Verdict(
            holds=not counterexamples,
            basis="proved" if counterexamples or outcome.proof else "sampled",
            radius=max(v.radius for v in verdicts),
            damping=min(v.damping for v in verdicts),
            witness=counterexamples[0] if counterexamples else None,
            evidence=evidence,
            abscissa=max((v.abscissa for v in verdicts if v.abscissa is not None), default=None),
        )

    def _why_only_sampled(self, reason: str) -> str:
        """Say what was searched, and why there is no proof."""
        if reason == OUT_OF_TIME:
            searched = "a short search"
        elif isinstance(self.box, Box):
            searched = "a global search"
        else:
            searched = f"the {len(self.box.points)} that were saved"
        return f"no plant of the box fails in {searched}. {reason[:1].upper()}{reason[1:]}"


def _sharpen_radius(check: BoxCheck, poles: PoleRequirement, budget: ProofBudget) -> None:
    """Improve the worst radius that was found, by trying to prove one just beyond it.

    If the search has missed a slower plant, that proof leads to it.
    """
    for _ in range(_SHARPENINGS):
        if budget.expired:
            return
        radius = max(verdict.radius for verdict in check.verdicts.values())
        beyond = radius + _RADIUS_ACCURACY * min(abs(1 - radius), _FAR_FROM_ONE)
        disk = poles.region.within(beyond)
        if disk is None:
            return
        stricter = BoxCheck(check.loop, check.box, PoleRequirement(disk))
        stricter.prove(budget)
        if not stricter.counterexamples:
            return
        check.check_points(stricter.checked_points)


@dataclass
class _CornerHull:
    """The verdict on the convex hull of a box's corners, which is computed only on demand."""

    loop: Loop
    poles: PoleRequirement
    others: Sequence[Requirement]

    @cached_property
    def _verdict(self) -> Verdict | None:
        if self.loop.plants.count > MAX_VERTICES:
            return None
        return verify_hull(self.loop.listed, self.poles, self.others, FULL_BUDGET)

    def verdict(self) -> Verdict | None:
        """Return the verdict, or None if the corners are too many."""
        return self._verdict

    def basis(self) -> Basis:
        """Tell whether the hull is proved."""
        return "proved" if self._verdict is not None and self._verdict.proved else "sampled"


def _with_corner_hull(verdict: Verdict, box: ParameterSet[Any], corners: _CornerHull) -> Verdict:
    """Attach the corners' verdict to that of the real plants.

    The real plants decide, except that a box from a file of version 1 must hold on its hull too.
    """
    deciding = verdict
    if isinstance(box, Samples) and box.hull_decides:
        hull = corners.verdict()
        if hull is not None and not hull.holds:
            deciding = replace(hull, radius=max(hull.radius, verdict.radius))
    basis = deciding.basis if deciding.basis == "proved" else corners.basis
    return replace(deciding, basis=basis, hull=corners.verdict, box=verdict)
