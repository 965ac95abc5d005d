"""Trace a function, by calling it with formulas in place of numbers.

That works if it only does arithmetic on them. If it compares them, or hands them to code that needs
floats, it stays opaque. A trace is accepted only if all of these hold:

1. The function never asked for a formula's value.
2. Where it tested a formula for zero, as ``np.polymul`` does, the answer makes no difference.
3. The trace agrees with the function at points all over the box.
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
from polyrobust.formulas.tape import Formula, Tape, replay

_CHECKED_POINTS = 40  # taken from the box's spread of points, and as many again at random
_RELATIVE_TOLERANCE = 1e-9  # between a function and its trace
_MAX_ZEROS = 6  # tested formulas that can be zero; every combination of them is traced


def traced(
    function: Callable[..., Any], ranges: Ranges, to_arrays: Callable[[Any], list[Array]]
) -> Formulas | None:
    """Return the formulas of a function's result, or None if the function is opaque.

    The function takes the parameters as keywords. `to_arrays` converts its result to a list of
    arrays, both when that holds formulas and when it holds floats.
    """
    if not ranges:
        return None
    tape = Tape()

    def trace() -> list[Array]:
        """Call the function on formulas."""
        return to_arrays(function(**{name: tape.parameter(name) for name in ranges}))

    def agrees_at(formulas: Formulas, point: Array) -> bool:
        """Return whether the formulas give the function's result at a point."""
        parameters = dict(zip(ranges, point.tolist()))
        pairs = zip(formulas(parameters), to_arrays(function(**parameters)), strict=True)
        return all(
            actual.shape == expected.shape
            and np.allclose(actual, expected.astype(float), rtol=_RELATIVE_TOLERANCE, atol=0)
            for actual, expected in pairs
        )

    points = _points_to_check(ranges)
    try:
        with muted():
            formulas = Formulas.of(tape, trace())
            if not _zero_tests_are_harmless(tape, trace, ranges) or tape.branched:
                return None
            if not all(agrees_at(formulas, point) for point in points):
                return None
            return formulas
    except Exception:  # code that was written for floats can fail on a formula in any way
        return None


def _points_to_check(ranges: Ranges) -> Array:
    """Return the lowest and the highest corner, and points spread over the box, one per row."""
    limits = np.array(list(ranges.values()))
    random = np.random.default_rng(0)
    inside = random.uniform(limits[:, 0], limits[:, 1], (_CHECKED_POINTS, len(limits)))
    return np.vstack([limits.T, thinned(spread_over(limits), _CHECKED_POINTS), inside])


def _zero_tests_are_harmless(tape: Tape, trace: Callable[[], list[Array]], ranges: Ranges) -> bool:
    """Return whether the trace also holds where a formula that was tested for zero is zero.

    The usual trace answers "not zero" to every test. For each set of tested formulas that can
    vanish in the box, the function is traced again with the answer "zero". With 0 substituted for
    those formulas, both traces must simplify to the same steps.
    """

    def can_be_zero(step: int) -> bool:
        """Return whether a step's formula vanishes somewhere in the box."""
        formula = Formulas.of(tape, [Formula(tape, step)])
        return domain.find_violation(formula, ranges, "non-zero") is not None

    def steps_after_substitution(arrays: list[Array]) -> list[Any]:
        """Return each entry's step, with 0 in place of the formulas that are assumed zero."""
        substituted = replay(tape, tuple(tape.steps), tape.step_indices(arrays), tape.assumed_zero)
        return [indices.tolist() for indices in tape.step_indices(substituted)]

    tested = set(tape.tested_for_zero)
    vanishing = [step for step in tested if can_be_zero(step)]
    if not vanishing:
        return True
    if len(vanishing) > _MAX_ZEROS:
        return False
    usual_trace = trace()
    for count in range(1, len(vanishing) + 1):
        for subset in combinations(vanishing, count):
            tape.assumed_zero = subset
            if steps_after_substitution(trace()) != steps_after_substitution(usual_trace):
                return False
    # The other branches may have made tests of their own, whose outcomes were not explored.
    return not any(map(can_be_zero, tape.tested_for_zero - tested))
