"""Design for a whole family by designing for a few of its members: the exchange method.

A method proposes controllers for a working set of members. The family's worst members for each
proposal join the working set, and the method runs again, until a proposal misses none and passes
verification. Every method of both paradigms uses this one loop.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Generic

import numpy as np

from polyrobust import clock
from polyrobust.analysis.verdict import Witness
from polyrobust.design.result import Design, Law

_ROUNDS = 25
_UNPROVED = 3  # designs that hold without a proof, after which the first of them is returned


@dataclass(frozen=True)
class Candidate(Generic[Law]):
    """A controller that was designed for the working set.

    Attributes
    ----------
    judged : callable
        Gives the design with its verdict on the whole family.
    meets_members : bool
        False for a best attempt that misses the spec already on the working set.
    missed : sequence
        Members that a quick search has found to be worse than the working set. While there are
        any, no proof is attempted.
    """

    judged: Callable[[], Design[Law]]
    meets_members: bool = True
    missed: Sequence[Any] = ()


def exchange(
    members: Sequence[Any], propose: Callable[[list[Any]], Iterable[Candidate[Law]]]
) -> Design[Law] | None:
    """The first design that holds, or else the last one tried, or None if there was none.

    `propose` gives candidates for a working set, the best first.
    """
    working, postponed = list(members), list[Candidate[Law]]()
    closest, unproved = None, list[Design[Law]]()
    for _ in range(_ROUNDS):
        missed: Sequence[Any] = ()
        clock.report(f"designing for {len(working)} plant{'s' if len(working) > 1 else ''}")
        for candidate in propose(working):
            if missed := candidate.missed:
                postponed.append(candidate)
                break
            clock.report("verifying on the whole family")
            closest = candidate.judged()
            verdict = closest.verdict
            if verdict.holds and candidate.meets_members:
                unproved.append(closest)
                if verdict.basis == "proved":
                    return closest
                if len(unproved) == _UNPROVED or clock.expired():
                    return unproved[0]
            elif verdict.witness and candidate.meets_members and _is_new(verdict.witness, working):
                missed = [verdict.witness.plant]
                break
            if clock.proof_expired():
                break
        if not missed or clock.expired():
            break
        working += missed
    # A candidate that missed the levels it had reached may still meet the spec.
    retried = (candidate.judged() for candidate in postponed[: -_UNPROVED - 1 : -1])
    for design in chain(unproved, retried):
        if design.verdict.holds:
            return design
        closest = closest or design
    return closest


def _is_new(witness: Witness, working: list[Any]) -> bool:
    return not any(_same(witness.plant, member) for member in working)


def _same(one: Any, other: Any) -> bool:
    """Whether two plants, or two systems of one vertex, have the same coefficients."""
    names = ("b", "a") if hasattr(one, "a") else ("A", "B", "C", "D")
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in names)
