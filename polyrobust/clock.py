"""The time limit and the progress reports of the design that is running.

A search asks `expired` between its steps, and then stops where it is. What it has reached is still
verified, so the design hands the proof an `ProofBudget` that lasts a little longer. Each thread has
its own clock.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import NamedTuple

from polyrobust import checks
from polyrobust.errors import DesignError

Progress = bool | Callable[[str], object]

TIME_LIMIT = checks.ArgumentRange("time_limit", 0)
_PROOF_SHARE, _PROOF_SECONDS = 0.5, 2.0  # a proof may overrun the limit by that share, plus those


class ProofBudget(NamedTuple):
    """What a proof may spend: a share of the usual work, and the time until a deadline."""

    share: float = 1.0
    deadline: float = math.inf

    @property
    def expired(self) -> bool:
        return monotonic() > self.deadline

    def part(self, share: float) -> ProofBudget:
        return self._replace(share=self.share * share)


FULL_BUDGET = ProofBudget()


class _Clock(NamedTuple):
    deadline: float = math.inf
    proof_deadline: float = math.inf
    listener: Callable[[str], object] | None = None


_UNWATCHED = _Clock()
_running = ContextVar("clock", default=_UNWATCHED)


def expired() -> bool:
    return monotonic() > _running.get().deadline


def proof_budget() -> ProofBudget:
    """For the proofs and the solvers that the running design calls."""
    return ProofBudget(deadline=_running.get().proof_deadline)


def search_budget() -> ProofBudget:
    """For a search of the family that is part of the design, and must leave the proof its time."""
    return ProofBudget(deadline=_running.get().deadline)


@contextmanager
def handed(budget: ProofBudget) -> Iterator[None]:
    """A solver that a proof calls keeps to the proof's deadline, and not to a design's."""
    deadline = budget.deadline
    token = _running.set(_running.get()._replace(deadline=deadline, proof_deadline=deadline))
    try:
        yield
    finally:
        _running.reset(token)


def report(message: str) -> None:
    if listener := _running.get().listener:
        listener(message)


@contextmanager
def watched(time_limit: float | None, progress: Progress) -> Iterator[None]:
    """Run a design under a clock. With neither setting, that of any design around it goes on."""
    if not isinstance(progress, bool) and not callable(progress):
        raise TypeError(
            f"progress must be True, False or a function of a line, not {progress!r:.60}"
        )
    clock, start = _running.get(), monotonic()
    if time_limit is not None:
        end = start + TIME_LIMIT(time_limit)
        clock = _Clock(end, end + _PROOF_SHARE * time_limit + _PROOF_SECONDS, clock.listener)

    def show(message: str) -> None:
        print(f"{monotonic() - start:5.1f} s  {message}", file=sys.stderr, flush=True)

    if progress:
        clock = clock._replace(listener=progress if callable(progress) else show)
    token = _running.set(clock)
    try:
        yield
    except DesignError as error:
        if time_limit is None or error.kind == "impossible" or not expired():
            raise
        reason = f"the time limit of {time_limit:g} s ran out before a design met the spec"
        raise DesignError("not-found", reason, "Allow more time.", error.closest) from None
    finally:
        _running.reset(token)
