"""Design for a whole family by designing for a few of its members: the exchange method.

A method proposes controllers for a working set of members, and each is judged on the whole
family. Members that a controller misses join the working set, and the method runs again. Both
paradigms use this one loop.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeVar

from polyrobust.design.result import Design, Law

Member = TypeVar("Member")

_ROUNDS = 8


def exchange(
    members: list[Member],
    candidates: Callable[[list[Member]], Iterable[tuple[Design[Law], list[Member]]]],
    *,
    fastest: bool = False,
) -> Design[Law] | None:
    """The best design that holds, or else the last one tried, or None if there was none.

    `candidates` gives designs for a working set, the best first, each with the members that it
    missed. If `fastest`, the rounds go on after a design holds, for a smaller radius.
    """

    def rank(design: Design[Law]) -> tuple[bool, float]:
        return design.verdict.basis != "proved", design.verdict.radius if fastest else 0

    closest = passed = None
    for _ in range(_ROUNDS):
        missed: list[Member] = []
        for closest, missed in candidates(members):
            if closest.verdict.holds:
                passed = min(passed or closest, closest, key=rank)
            if missed or (closest.verdict.holds and closest.verdict.basis == "proved"):
                break
        if not missed or (passed and not fastest):
            break
        members = members + missed
    return passed or closest
