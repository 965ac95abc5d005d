"""Formulas as SymPy expressions and back, for the few steps that need exact algebra."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from polyrobust.checks import Array
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.tape import ARITHMETIC, Formula, Tape, replayed

_NEAR = 1e-4  # roots that are further apart than this share are not common, and SymPy is spared


class Algebra:
    """Expressions in symbols, each of which stands for a formula on `tape`.

    A number is the decimal that was typed. What is no plain arithmetic is a symbol of its own.
    """

    def __init__(self, tape: Tape | None = None) -> None:
        self.tape = tape or Tape()
        self._values: list[Any] = []
        self._formula_of: dict[Any, Formula] = {}

    def expression(self, formula: Formula) -> Any:
        import sympy

        values = self._values
        for kind, *rest in self.tape.steps[len(values) : formula.index + 1]:
            if kind == "number":
                values.append(sympy.Rational(repr(rest[0])))
            elif kind in ARITHMETIC:
                values.append(ARITHMETIC[kind](*(values[i] for i in rest)))
            elif kind == "power" and rest[1] % 1 == 0:
                values.append(values[rest[0]] ** int(rest[1]))
            else:
                self._formula_of[symbol := sympy.Dummy()] = Formula(self.tape, len(values))
                values.append(symbol)
        return values[formula.index]

    def formula(self, value: Any) -> Formula:
        if isinstance(value, int):
            return self.tape.formula(value)
        if value.is_Symbol:
            return self._formula_of[value]
        if value.is_Rational:
            return self.tape.formula(float(value.p)) / float(value.q)
        if value.is_Pow:
            return self.formula(value.base) ** int(value.exp)
        return reduce(ARITHMETIC["+" if value.is_Add else "*"], map(self.formula, value.args))

    def expressions(self, formulas: Formulas) -> list[Array]:
        arrays = replayed(self.tape, formulas.steps, formulas.outputs)
        return list(map(np.frompyfunc(self.expression, 1, 1), arrays))

    def formulas(self, arrays: Sequence[Any]) -> Formulas:
        recorded = np.frompyfunc(self.formula, 1, 1)
        return Formulas.of(self.tape, [recorded(np.array(M, dtype=object)) for M in arrays])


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

    algebra, variable = Algebra(tape), sympy.Dummy()
    polynomials = (sympy.Poly(list(map(algebra.expression, c[::-1])), variable) for c in (x, y))
    factored = sympy.Poly.cofactors(*polynomials)
    if factored[0].degree() < 1:
        return None
    return [list(map(algebra.formula, c.all_coeffs()[::-1])) for c in factored]
