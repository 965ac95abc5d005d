"""The greatest common divisor of two polynomials whose coefficients are formulas."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np

from polyrobust.model.formula import ARITHMETIC, Formula, Formulas

_NEAR = 1e-4  # roots that are further apart than this share are not common, and SymPy is spared


def common_factor(x: list[Formula], y: list[Formula]) -> list[list[Formula]] | None:
    """The factor, and what is left of x and of y, all ascending. None if they have none."""
    tape = x[0].tape
    formulas = Formulas.of(tape, [x, y])
    names = sorted(formulas.parameters)
    values = formulas(dict(zip(names, np.random.default_rng(0).uniform(0.5, 1, len(names)))))
    if np.isfinite(np.concatenate(values)).all():
        first, second = (np.roots(c[::-1]) for c in values)
        if not np.any(np.abs(first[:, None] - second) <= _NEAR * np.abs(second)):
            return None
    import sympy

    # What is no plain arithmetic stays a symbol of its own.
    variable, formula_of, steps = sympy.Dummy(), {}, list[Any]()
    for index, (kind, *rest) in enumerate(tape.steps[: max(f.index for f in x + y) + 1]):
        if kind == "number":
            steps.append(sympy.Rational(repr(rest[0])))
        elif kind in ARITHMETIC:
            steps.append(ARITHMETIC[kind](*(steps[i] for i in rest)))
        elif kind == "power" and rest[1] % 1 == 0:
            steps.append(steps[rest[0]] ** int(rest[1]))
        else:
            steps.append(sympy.Dummy())
            formula_of[steps[-1]] = Formula(tape, index)

    def recorded(value: Any) -> Formula:
        if value.is_Symbol:
            return formula_of[value]
        if value.is_Rational:
            return tape.formula(float(value))
        if value.is_Pow:
            return recorded(value.base) ** int(value.exp)
        return reduce(ARITHMETIC["+" if value.is_Add else "*"], map(recorded, value.args))

    polynomials = (sympy.Poly([steps[f.index] for f in c[::-1]], variable) for c in (x, y))
    factored = sympy.Poly.cofactors(*polynomials)
    if factored[0].degree() < 1:
        return None
    return [list(map(recorded, c.all_coeffs()[::-1])) for c in factored]
