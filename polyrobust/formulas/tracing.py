"""Trace a function, by calling it with formulas in place of numbers.

That works if it only does arithmetic on them. If it compares them, or hands them to code that needs
floats, it stays opaque. A trace is believed only if it agrees with the function all over the box.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from polyrobust.checks import Array
from polyrobust.errors import muted
from polyrobust.formulas import domain
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.parameters import Ranges, spread_over, thinned
from polyrobust.formulas.tape import Formula, Tape, replayed

_CHECKED_POINTS = 40
_AGREEMENT = 1e-9  # relative, between a function and its trace
_MAX_ZEROS = 6  # tested formulas that can be zero; every combination of them is traced


def traced(
    function: Callable[..., Any], ranges: Ranges, arrays: Callable[[Any], list[Array]]
) -> Formulas | None:
    """The formulas of the `arrays` in a function's result, or None if it is opaque."""
    if not ranges:
        return None
    tape = Tape()

    def trace() -> list[Array]:
        return arrays(function(**{name: tape.parameter(name) for name in ranges}))

    def agrees(formulas: Formulas, point: Array) -> bool:
        parameters = dict(zip(ranges, point.tolist()))
        pairs = zip(formulas(parameters), arrays(function(**parameters)), strict=True)
        return all(
            ours.shape == theirs.shape and np.allclose(ours, theirs.astype(float), _AGREEMENT, 0)
            for ours, theirs in pairs
        )

    limits = np.array(list(ranges.values()))
    inside = np.random.default_rng(0).uniform(
        limits[:, 0], limits[:, 1], (_CHECKED_POINTS, len(limits))
    )
    points = np.vstack([limits.T, thinned(spread_over(limits), _CHECKED_POINTS), inside])
    try:
        with muted():
            formulas = Formulas.of(tape, trace())
            if not _zeros_change_nothing(tape, trace, ranges) or tape.branched:
                return None
            return formulas if all(agrees(formulas, p) for p in points) else None
    except Exception:  # code that was written for floats can fail on a formula in any way
        return None


def _zeros_change_nothing(tape: Tape, trace: Callable[[], list[Array]], ranges: Ranges) -> bool:
    """Whether the trace holds also where a formula that was tested for zero is zero."""

    def can_be_zero(step: int) -> bool:
        alone = Formulas.of(tape, [Formula(tape, step)])
        return domain.offence(alone, ranges, "non-zero") is not None

    def with_zeros(arrays: list[Array]) -> list[Any]:
        again = replayed(tape, tuple(tape.steps), tape.places(arrays), tape.zeros)
        return [places.tolist() for places in tape.places(again)]

    tested = set(tape.tested)
    vanishing = [step for step in tested if can_be_zero(step)]
    if not vanishing or len(vanishing) > _MAX_ZEROS:
        return not vanishing
    usual = trace()
    for count in range(1, len(vanishing) + 1):
        for tape.zeros in combinations(vanishing, count):
            if with_zeros(trace()) != with_zeros(usual):
                return False
    return not any(map(can_be_zero, tape.tested - tested))
