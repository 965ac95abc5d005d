"""Check that a model's formulas are defined all over the box.

Each divisor, and each argument of a logarithm or a root, is enclosed over the box. Cells on which
it may reach zero are halved, those nearest to zero first, until it is clear of zero or a point is
found at which it is not. This gives a clear error early. A proof does not rely on it, because a
Taylor model has no finite remainder where its formula is undefined.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Literal

import numpy as np

from polyrobust import formatting
from polyrobust.checks import Array
from polyrobust.enclosures.branch_and_bound import halves
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.enclosures.zero_exclusion import halves
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.parameters import Ranges
from polyrobust.formulas.tape import inputs_of

Need = Literal["non-zero", "positive", "non-negative"]

_HALVINGS = 45  # for each parameter; a value that is still in doubt then is zero to rounding
_CELLS = 32  # followed in each round


NO_PARAMETERS = {"no parameter": (0.0, 0.0)}  # a box needs a side, and this is no identifier


def require_defined(formulas: Formulas, ranges: Ranges, apart_from: Collection[str] = ()) -> None:
    """Steps that depend on the names `apart_from`, such as s, are not checked."""
    skipped = set[int]()
    for index, step in enumerate(formulas.steps):
        kind, *rest = step
        if (kind == "parameter" and rest[0] in apart_from) or skipped.intersection(inputs_of(step)):
            skipped.add(index)
        if skipped.intersection(inputs_of(step)[-1:]):
            continue
        whole_power = kind == "power" and rest[1] == int(rest[1])
        if kind == "/" or (whole_power and rest[1] < 0):
            require(formulas, rest[kind == "/"], ranges, "non-zero", "the divisor")
        elif kind == "log" or (kind == "power" and not whole_power):
            need: Need = "non-negative" if kind == "power" and rest[1] > 0 else "positive"
            where = "the argument of log" if kind == "log" else "the base of a root or power"
            require(formulas, rest[0], ranges, need, where)


def require(formulas: Formulas, step: int, ranges: Ranges, need: Need, role: str) -> None:
    """Raise an error that names a step's formula, if it is not as needed somewhere in the box."""
    if (point := offence(formulas.step(step), ranges, need)) is not None:
        fault = {"non-zero": "zero", "positive": "zero or less", "non-negative": "negative"}[need]
        place = f" in the box, near {formatting.assignments(point)}" if point else ""
        raise ValueError(f"{role}, {formulas.text(step):.200}, can be {fault}{place}")


def offence(formula: Formulas, ranges: Ranges, need: Need) -> dict[str, float] | None:
    """Values of its parameters at which one formula is not as needed, if there are any."""
    names = [name for name in ranges if name in formula.parameters]
    sides = {name: ranges[name] for name in names} or NO_PARAMETERS
    point = _offending_point(formula, list(sides), np.array(list(sides.values())), need)
    return None if point is None else dict(zip(names, point.tolist()))


@np.errstate(all="ignore")
def _offending_point(
    formula: Formulas, names: list[str], limits: Array, need: Need
) -> Array | None:
    low, high = limits.T[:, None]
    varying = low[0] < high[0]
    sign, sides = 1.0, np.flatnonzero(varying)
    for level in range(_HALVINGS * len(sides) + 1):
        (value,) = formula.enclose(dict(zip(names, TaylorModel.variables(low, high))))
        if need == "non-zero" and not level:
            sign = np.copysign(1, value.centre[0])
        centre, radius, middles = sign * value.centre, value.radius, (low + high) / 2
        if need == "non-negative" and (centre < -1e-12 * radius).any():
            return middles[centre.argmin()]
        doubtful = np.flatnonzero(~(centre > radius * (1 - 1e-9 * (need == "non-negative"))))
        if not len(doubtful) or (need == "non-negative" and not value.magnitude.any()):
            return None
        # Where the sign is wrong, the cells close in on a zero, which is the point to name.
        kept = doubtful[np.argsort(np.abs(centre[doubtful]))[:_CELLS]]
        nearest = middles[kept[0]]
        if len(sides):
            cut = np.arange(len(names)) == sides[level % len(sides)]
            low, high = halves(low[kept], high[kept], cut)
    return (
        None
        if need == "non-negative"
        else np.where(np.abs(nearest) < 1e-9 * np.ptp(limits, axis=1), 0, nearest)
    )
