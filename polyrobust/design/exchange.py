"""Design for a whole family by designing for a few of its members: the exchange method.

A method proposes controllers for a working set of members. The family's worst members for each
proposal join the working set, and the method runs again, until a proposal misses none and passes
verification. The searches of both paradigms share this loop.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Generic

import numpy as np

from polyrobust import clock
from polyrobust.design.result import ControllerT, Design
from polyrobust.plants.uncertainty import sole_plant, stacked

COST_TOLERANCE = 5e-3  # a plant that costs this share more than the working set joins it
_ROUNDS = 25
_UNPROVED = 3  # designs that hold without a proof, after which the first of them is returned


@dataclass(frozen=True)
class Candidate(Generic[ControllerT]):
    """A controller that was designed for the working set.

    Attributes
    ----------
    verified : callable
        Gives the design with its verdict on the whole family.
    meets_members : bool
        False for a best attempt that misses the spec already on the working set.
    missed : sequence
        Members that a quick search has found to be worse than the working set. While there are
        any, no proof is attempted.
    """

    verified: Callable[[], Design[ControllerT]]
    meets_working_set: bool = True
    missed: Sequence[Any] = ()


def exchange(
    members: Sequence[Any], propose: Callable[[list[Any]], Iterable[Candidate[ControllerT]]]
) -> Design[ControllerT] | None:
    """The first design that holds, or else the last one tried, or None if there was none.

    `propose` gives candidates for a working set, the best first.
    """
    working, postponed = list(members), list[Candidate[ControllerT]]()
    closest, unproved = None, list[Design[ControllerT]]()
    for _ in range(_ROUNDS):
        missed: Sequence[Any] = ()
        clock.report(f"designing for {len(working)} plant{'s' if len(working) > 1 else ''}")
        for candidate in propose(working):
            if missed := candidate.missed:
                postponed.append(candidate)
                break
            clock.report("verifying on the whole family")
            closest = candidate.verified()
            verdict = closest.verdict
            if verdict.holds and candidate.meets_working_set:
                unproved.append(closest)
                if verdict.basis == "proved":
                    return closest
                if len(unproved) == _UNPROVED or clock.expired():
                    return unproved[0]
            elif verdict.witness and candidate.meets_working_set:
                missed = unless_among(sole_plant(verdict.witness.plant), working)
            if missed or clock.proof_budget().expired:
                break
        if not missed or clock.expired():
            break
        working += missed
    # A candidate that missed the levels it had reached may still meet the spec.
    retried = (candidate.verified() for candidate in postponed[: -_UNPROVED - 1 : -1])
    for design in chain(unproved, retried):
        if design.verdict.holds:
            return design
        closest = closest or design
        if clock.proof_budget().expired:
            break
    return closest


def unless_among(member: Any, working: list[Any]) -> list[Any]:
    """A list of the member, unless the working set has one with the same coefficients."""
    own = stacked(member, [member])
    known = (all(map(np.array_equal, own, stacked(other, [other]))) for other in working)
    return [] if any(known) else [member]
