"""The exchange method designs for a whole family by designing for a few of its plants.

This is the cutting-set method of semi-infinite programming. A design method proposes controllers
for a finite working set of plants. The family's worst plants for each proposal join the working
set, and the method runs again, until a proposal fails on none and passes verification. The
searches of both packages share this loop.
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

COST_TOLERANCE = 5e-3  # a plant that costs this fraction more than the working set joins it
_MAX_ROUNDS = 25  # of enlarging the working set
_MAX_UNPROVED = 3  # after this many designs hold without a proof, the first of them is returned


@dataclass(frozen=True)
class Candidate(Generic[ControllerT]):
    """A candidate is a controller that was designed for the working set.

    Attributes
    ----------
    verified : callable
        Verifies the controller on the whole family, and returns its design.
    meets_working_set : bool
        False for a best attempt that misses the spec already on the working set.
    missed : sequence
        Plants that a quick search has found to be worse than the working set. While there are
        any, no proof is attempted.
    """

    verified: Callable[[], Design[ControllerT]]
    meets_working_set: bool = True
    missed: Sequence[Any] = ()


def exchange(
    first_plants: Sequence[Any], propose: Callable[[list[Any]], Iterable[Candidate[ControllerT]]]
) -> Design[ControllerT] | None:
    """Return the first design that holds, or else the last one tried, or None if there was none.

    The working set starts as `first_plants`. `propose` yields candidates for a working set, the
    best first.
    """
    working_set = list(first_plants)
    postponed: list[Candidate[ControllerT]] = []
    unproved: list[Design[ControllerT]] = []
    closest = None
    for _ in range(_MAX_ROUNDS):
        missed: Sequence[Any] = ()
        noun = "plants" if len(working_set) > 1 else "plant"
        clock.report(f"designing for {len(working_set)} {noun}")
        for candidate in propose(working_set):
            missed = candidate.missed
            if missed:
                postponed.append(candidate)
                break
            clock.report("verifying on the whole family")
            closest = candidate.verified()
            verdict = closest.verdict
            if verdict.holds and candidate.meets_working_set:
                unproved.append(closest)
                if verdict.basis == "proved":
                    return closest
                if len(unproved) == _MAX_UNPROVED or clock.expired():
                    return unproved[0]
            elif verdict.witness and candidate.meets_working_set:
                missed = unless_among(sole_plant(verdict.witness.plant), working_set)
            if missed or clock.proof_budget().expired:
                break
        if not missed or clock.expired():
            break
        working_set += missed
    return _fallback(unproved, postponed, closest)


def _fallback(
    unproved: list[Design[ControllerT]],
    postponed: list[Candidate[ControllerT]],
    closest: Design[ControllerT] | None,
) -> Design[ControllerT] | None:
    """Return a design that holds, or else the closest, once the exchange has found no proof.

    A postponed candidate did worse on the family than on its working set, but may still meet the
    spec. So the latest few are verified after all.
    """
    retried = (candidate.verified() for candidate in reversed(postponed[-_MAX_UNPROVED:]))
    for design in chain(unproved, retried):
        if design.verdict.holds:
            return design
        closest = closest or design
        if clock.proof_budget().expired:
            break
    return closest


def unless_among(plant: Any, working_set: list[Any]) -> list[Any]:
    """Return ``[plant]``, or ``[]`` if the working set has a plant with the same coefficients."""
    coefficients = stacked(plant, [plant])
    for other in working_set:
        if all(map(np.array_equal, coefficients, stacked(other, [other]))):
            return []
    return [plant]
