"""The verdict on a box of parameters, for any kind of controller.

A search looks for the worst members, and each is judged on its own, in exact arithmetic. One that
fails is the witness. If none does and the model is made of formulas, zero exclusion proves the
whole box, or leads to a witness that the search had missed. Where there is no proof, a more
thorough search runs, and the verdict says "sampled".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from polyrobust.algebra.cells import Budget, Enclose, Question, excludes_zero, has_roots_inside
from polyrobust.algebra.taylor import Monomials
from polyrobust.analysis.verdict import Basis, Verdict
from polyrobust.analysis.worst_case import GLOBAL, QUICK, Found, worst_members
from polyrobust.checks import MAX_VERTICES, Array
from polyrobust.model.box import Box

# The budget of one proof, which is spent in some twenty seconds.
_CELL_WORK = 3e8  # cells x monomials x (states + 3)^3
_PATCH_WORK = 1.5e9  # patches x (monomials + 20) x (coefficients + 10)
_MAX_CELLS = 40_000
_MAX_SIDES = 20  # of a box that is worth trying to prove
_MAX_MIXED = 15  # vertices; the shares of more are too tightly coupled

# The worst radius that a verdict reports.
_RADIUS_ACCURACY = 0.01  # as a share of its distance from 1
_SHARPENINGS = 4
_SHORT_PROOF = 0.05  # of the budget

_TOO_LARGE = "The model is too large for a proof: give fewer vertices or uncertain parameters"
OUT_OF_CELLS = (
    "The proof ran out of cells. Leave more room between the poles and the spec, or fix the "
    "parameters that matter least"
)


@dataclass(frozen=True)
class Piece:
    """A part of the box on which the loop is smooth, and what must be shown there.

    Attributes
    ----------
    limits : ndarray
    enclose : callable
    questions : sequence of Question
    anchor : ndarray or None
        The point whose roots are counted. None if the count carries over from another piece.
    states : int
        The size of the matrices that `enclose` works on.
    """

    limits: Array
    enclose: Enclose
    questions: Sequence[Question]
    anchor: Array | None
    states: int


class Outcome(NamedTuple):
    """The proof that succeeded, or else advice on how to get one."""

    proof: str | None
    advice: str = ""


AnyFails = Callable[[Array], bool]  # takes suspect points, and ends a proof if one is a witness


class BoxLoop(Protocol):
    """A controller on a box, and the spec that it should meet."""

    @property
    def box(self) -> Box[Any]: ...

    @property
    def degree(self) -> int:
        """About how many poles the loop has."""

    @property
    def obstacle(self) -> str:
        """Why no proof can be tried, and how to get one. It is empty if one can."""

    def scores(self, points: Array) -> Array:
        """A column for each measure, the radius and the damping among them. From 0, it fails."""

    def judge_member(self, member: Any) -> Verdict: ...

    def judge_hull(self) -> Verdict | None: ...

    def within(self, radius: float) -> BoxLoop | None:
        """The same loop with this radius as its only bound. None if the spec is no looser."""

    def prove(self, worst: Array, any_fails: AnyFails, share: float) -> Outcome:
        """Try a proof within a share of the budget, given the worst points that are known."""


def search(loop: BoxLoop) -> Found:
    """The worst members, found as thoroughly as the model calls for."""
    return worst_members(loop.box, loop.scores, GLOBAL if loop.obstacle else QUICK, loop.degree)


def judge_box(loop: BoxLoop) -> Verdict:
    box, trial = loop.box, _Trial(loop)
    worst = search(loop).worst
    trial.judge(worst)
    proof, advice = None, loop.obstacle
    if not loop.obstacle and not trial.failed:
        proof, advice = loop.prove(worst, trial.any_fails, 1)
        if not proof and not trial.failed:
            trial.judge(worst_members(box, loop.scores, GLOBAL, loop.degree).worst)
        elif proof:
            _sharpen_radius(loop, trial, worst)
    looked = "a global search" if box.model else f"the {len(box.stored)} plants that were saved"
    real = trial.verdict(proof, f"no plant of the box fails in {looked}. {advice}")
    hull = _Hull(loop)
    decisive = real
    if box.hull_decides and hull.verdict is not None and not hull.verdict.holds:
        decisive = replace(hull.verdict, radius=max(hull.verdict.radius, real.radius))
    basis = decisive.basis if decisive.basis == "proved" else hull.basis
    return replace(decisive, basis=basis, hull=hull.get, box=real)


def _sharpen_radius(loop: BoxLoop, trial: _Trial, worst: Array) -> None:
    """Try a short proof just beyond the worst radius. It leads to any member that is worse."""
    for _ in range(_SHARPENINGS):
        radius = trial.verdict(None, "").radius
        tighter = loop.within(radius + _RADIUS_ACCURACY * min(abs(1 - radius), 0.1))
        if tighter is None:
            return
        stricter = _Trial(tighter)
        tighter.prove(worst, stricter.any_fails, _SHORT_PROOF)
        if not stricter.failed:
            return
        trial.judge(stricter.points)


@dataclass
class _Hull:
    """The verdict on the hull of the corners, which is computed only if it is asked for."""

    loop: BoxLoop

    @cached_property
    def verdict(self) -> Verdict | None:
        return self.loop.judge_hull() if self.loop.box.corner_count <= MAX_VERTICES else None

    def get(self) -> Verdict | None:
        return self.verdict

    def basis(self) -> Basis:
        return "proved" if self.verdict is not None and self.verdict.proved else "sampled"


class _Trial:
    """The members that have been judged on their own."""

    def __init__(self, loop: BoxLoop) -> None:
        self._loop, self._verdicts = loop, dict[bytes, Verdict]()

    @property
    def failed(self) -> bool:
        return not all(self._verdicts.values())

    @property
    def points(self) -> Array:
        return np.array([np.frombuffer(key) for key in self._verdicts])

    def judge(self, points: Array) -> None:
        box = self._loop.box
        for point in (p for p in points if p.tobytes() not in self._verdicts):
            parameters, member = box.at(point)
            verdict = self._loop.judge_member(member)
            if verdict.witness:
                weights = box.mixture.weights(parameters) if box.mixture else None
                witness = replace(verdict.witness, plant=member, weights=weights)
                shown = box.physical(parameters) or None
                verdict = replace(verdict, witness=replace(witness, parameters=shown))
            self._verdicts[point.tobytes()] = verdict

    def any_fails(self, suspects: Array) -> bool:
        """Whether one of these points, or a worse one near it, is a witness."""
        loop = self._loop
        outside = suspects[(loop.scores(suspects) >= 0).any(axis=1)]
        if len(outside):
            self.judge(worst_members(loop.box, loop.scores, QUICK, loop.degree, outside).outside)
        return self.failed

    def verdict(self, proof: str | None, otherwise: str) -> Verdict:
        verdicts = list(self._verdicts.values())
        failures = sorted((v for v in verdicts if not v), key=lambda v: -(v.abscissa or v.radius))
        real_parts = [v.abscissa for v in verdicts if v.abscissa is not None]
        return Verdict(
            holds=not failures,
            basis="proved" if failures or proof else "sampled",
            radius=max(v.radius for v in verdicts),
            damping=min(v.damping for v in verdicts),
            witness=failures[0].witness if failures else None,
            evidence="a witness" if failures else proof or otherwise,
            abscissa=max(real_parts, default=None),
        )


def cell_budget(box: Box[Any], states: int) -> float:
    """How many cells a proof on matrices of this size may take. It is under 1 if none is tried."""
    sides = int(box.varying.sum())
    if sides > _MAX_SIDES or len(box.mixture or ()) > _MAX_MIXED:
        return 0
    return min(_CELL_WORK / len(Monomials.for_box(sides).orders) / (states + 3) ** 3, _MAX_CELLS)


def extent(box: Box[Any]) -> str:
    return "every mixture of the vertices" if box.mixture else "the whole box"


@np.errstate(all="ignore")
def prove_pieces(
    box: Box[Any], pieces: list[Piece] | None, any_fails: AnyFails, share: float
) -> Outcome:
    """By zero exclusion on each piece."""
    if not pieces or (cells := share * cell_budget(box, pieces[0].states)) < 1:
        return Outcome(None, _TOO_LARGE)
    monomials = len(Monomials.for_box(int(box.varying.sum())).orders)
    coefficients = len(pieces[0].questions[0].basis)
    budget = Budget(cells, patches=share * _PATCH_WORK / (monomials + 20) / (coefficients + 10))
    for piece in pieces:
        if piece.anchor is not None:
            member, _ = piece.enclose(piece.anchor[None], piece.anchor[None])
            counts = (q for q in piece.questions if q.numerators is None)
            if not all(has_roots_inside(question, member, budget) for question in counts):
                return Outcome(None, OUT_OF_CELLS)
        if not excludes_zero(piece.questions, piece.enclose, piece.limits, budget, any_fails):
            return Outcome(None, OUT_OF_CELLS)
    return Outcome(f"zero exclusion over {extent(box)}")


def members_outside(loop: BoxLoop, *, surely: bool) -> list[Any]:
    """Plants that a search finds outside the loop's bounds. If `surely`, a proof looks as well."""
    found, trial = search(loop), _Trial(loop)
    if surely and not len(found.outside) and not loop.obstacle:
        loop.prove(found.worst, trial.any_fails, _SHORT_PROOF)
    return list(map(loop.box.member, trial.points if trial.failed else found.outside))
