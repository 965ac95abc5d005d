"""Check that a model's formulas are defined all over the box.

Each divisor must be non-zero, each argument of a logarithm positive, and each base of a fractional
power non-negative, or positive if the exponent is negative.

The method is branch and bound by bisection. On a sub-box, a Taylor model of the formula f gives a
centre c and a radius r, rounding included, with ``|f(x) - c| <= r`` at every point x of it. So

    sign c > r    implies    sign f(x) >= sign c - r > 0    all over the sub-box.

For "non-zero", `sign` is that of c on the whole box: a continuous function without a zero has one
sign on a connected set. Otherwise it is 1. Sub-boxes that fail the test are undecided. They are
halved along each parameter in turn, until none is left or they have shrunk to rounding.

This check gives a clear error early, but it is not a proof: it follows only the undecided sub-boxes
nearest to zero, and "non-negative" has a tolerance. No verdict relies on it, because a Taylor model
has no finite remainder where its formula is undefined.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Literal

import numpy as np

from polyrobust import formatting
from polyrobust.checks import Array
from polyrobust.enclosures.branch_and_bound import halves
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.parameters import Ranges
from polyrobust.formulas.tape import Step, inputs_of

SignCondition = Literal["non-zero", "positive", "non-negative"]

# A box needs at least one parameter. This name is no identifier, so no formula holds it.
NO_PARAMETERS = {"no parameter": (0.0, 0.0)}

_HALVINGS = 45  # for each parameter; a value that is still undecided then is zero to rounding
_MAX_SUB_BOXES = 32  # the undecided sub-boxes that are halved in each round
_NEGATIVE_TOLERANCE = 1e-12  # a centre counts as negative below this fraction of the radius
_TOUCHING_TOLERANCE = 1e-9  # a non-negative enclosure may pass zero by this fraction of its radius
_ZERO_COORDINATE = 1e-9  # a coordinate under this fraction of its range's width is reported as 0

_VIOLATION_TEXT = {"non-zero": "zero", "positive": "zero or less", "non-negative": "negative"}


def require_defined(formulas: Formulas, ranges: Ranges, apart_from: Collection[str] = ()) -> None:
    """Raise a `ValueError` if a division, logarithm or power is undefined somewhere in the box.

    Operands that depend on the names `apart_from`, such as s, are not checked.
    """
    unchecked: set[int] = set()
    for index, step in enumerate(formulas.steps):
        inputs = inputs_of(step)
        is_excluded_name = step[0] == "parameter" and step[1] in apart_from
        if is_excluded_name or unchecked.intersection(inputs):
            unchecked.add(index)
        restriction = _restriction(step)
        if restriction is not None and inputs[-1] not in unchecked:
            condition, role = restriction
            require(formulas, inputs[-1], ranges, condition, role)


def _restriction(step: Step) -> tuple[SignCondition, str] | None:
    """Return the condition on a step's last input, and that input's name in a message.

    The result is None for a step that is defined everywhere.
    """
    kind = step[0]
    if kind == "/":
        return "non-zero", "the divisor"
    if kind == "log":
        return "positive", "the argument of log"
    if kind != "power":
        return None
    exponent = step[2]
    if exponent == int(exponent):
        return ("non-zero", "the divisor") if exponent < 0 else None
    condition: SignCondition = "non-negative" if exponent > 0 else "positive"
    return condition, "the base of a root or power"


def require(
    formulas: Formulas, step: int, ranges: Ranges, condition: SignCondition, role: str
) -> None:
    """Raise a `ValueError` if the value of one step violates a condition somewhere in the box.

    The message calls the step by its `role`, and gives its formula and the point.
    """
    point = find_violation(formulas.step(step), ranges, condition)
    if point is None:
        return
    violation = _VIOLATION_TEXT[condition]
    location = f" in the box, near {formatting.assignments(point)}" if point else ""
    raise ValueError(f"{role}, {formulas.text(step):.200}, can be {violation}{location}")


def find_violation(
    formula: Formulas, ranges: Ranges, condition: SignCondition
) -> dict[str, float] | None:
    """Return values of its parameters near which a scalar formula violates a condition.

    The result is None if there is no violation, and empty if a constant formula is at fault.
    """
    names = [name for name in ranges if name in formula.parameters]
    used_ranges = {name: ranges[name] for name in names} or NO_PARAMETERS
    limits = np.array(list(used_ranges.values()))
    point = _bisect_for_violation(formula, list(used_ranges), limits, condition)
    if point is None:
        return None
    return dict(zip(names, point.tolist()))


@np.errstate(all="ignore")
def _bisect_for_violation(
    formula: Formulas, names: list[str], limits: Array, condition: SignCondition
) -> Array | None:
    """Return a point near which the condition is violated, or None, by branch and bound.

    `limits` has the shape (parameters, 2), and the point (parameters,).
    """
    low, high = limits.T[:, None]  # the corners of the sub-boxes, each (sub-boxes, parameters)
    varying = np.flatnonzero(low[0] < high[0])
    sign = 1.0
    for level in range(_HALVINGS * len(varying) + 1):
        (f,) = formula.enclose(dict(zip(names, TaylorModel.variables(low, high))))
        if condition == "non-zero" and level == 0:
            sign = np.copysign(1, f.centre[0])
        c = sign * f.centre
        r = f.radius  # |sign f(x) - c| <= r on each sub-box
        midpoints = (low + high) / 2

        if condition == "non-negative":
            # c < -1e-12 r: the centre is negative by more than rounding.
            if (c < -_NEGATIVE_TOLERANCE * r).any():
                return midpoints[c.argmin()]
            # |f| <= 0 on every sub-box: the formula is identically zero there.
            if not f.magnitude.any():
                return None
            # c > (1 - 1e-9) r gives f >= c - r > -1e-9 r. A range that starts at zero passes.
            is_cleared = c > r * (1 - _TOUCHING_TOLERANCE)
        else:
            # c > r gives sign f >= c - r > 0. A radius that is not finite fails this test.
            is_cleared = c > r
        undecided = np.flatnonzero(~is_cleared)
        if not len(undecided):
            return None

        # Where the sign is wrong, the sub-boxes close in on a zero, which is the point to name.
        followed = undecided[np.argsort(np.abs(c[undecided]))[:_MAX_SUB_BOXES]]
        nearest = midpoints[followed[0]]
        if len(varying):
            is_halved = np.arange(len(names)) == varying[level % len(varying)]
            low, high = halves(low[followed], high[followed], is_halved)

    # The formula is zero to rounding at `nearest`, which only "non-negative" allows.
    if condition == "non-negative":
        return None
    return np.where(np.abs(nearest) < _ZERO_COORDINATE * np.ptp(limits, axis=1), 0, nearest)
