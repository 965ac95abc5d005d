"""Convert formulas to SymPy expressions and back, for the few steps that need exact algebra.

SymPy is slow to import, so it is imported only when such a step is reached.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from polyrobust.checks import Array
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.tape import ARITHMETIC, Formula, Tape, replay

_COMMON_ROOT_TOLERANCE = 1e-4  # roots that are relatively further apart than this are not common


class Algebra:
    """This converts between the formulas on one tape and rational expressions of SymPy's.

    A number becomes the decimal fraction that was typed, so 0.1 is 1/10. Each parameter becomes a
    symbol, and so does each step that is not rational, such as an exponential or a root.
    """

    def __init__(self, tape: Tape | None = None) -> None:
        self.tape = tape or Tape()
        self._step_expressions: list[Any] = []  # of the tape's first steps, as far as converted
        self._formula_of_symbol: dict[Any, Formula] = {}

    def expression(self, formula: Formula) -> Any:
        """Return the SymPy expression of a formula on the tape."""
        import sympy

        converted = self._step_expressions
        for kind, *arguments in self.tape.steps[len(converted) : formula.index + 1]:
            if kind == "number":
                converted.append(sympy.Rational(repr(arguments[0])))
            elif kind in ARITHMETIC:
                converted.append(ARITHMETIC[kind](*(converted[i] for i in arguments)))
            elif kind == "power" and arguments[1] % 1 == 0:
                converted.append(converted[arguments[0]] ** int(arguments[1]))
            else:
                symbol = sympy.Dummy()
                self._formula_of_symbol[symbol] = Formula(self.tape, len(converted))
                converted.append(symbol)
        return converted[formula.index]

    def formula(self, value: Any) -> Formula:
        """Record an int, or a rational expression in this algebra's symbols, on the tape."""
        if isinstance(value, int):
            return self.tape.formula(value)
        if value.is_Symbol:
            return self._formula_of_symbol[value]
        if value.is_Rational:
            return self.tape.formula(float(value.p)) / float(value.q)
        if value.is_Pow:
            return self.formula(value.base) ** int(value.exp)
        operation = ARITHMETIC["+" if value.is_Add else "*"]
        return reduce(operation, map(self.formula, value.args))

    def expressions(self, formulas: Formulas) -> list[Array]:
        """Return each array of some formulas as an object array of SymPy expressions."""
        arrays = replay(self.tape, formulas.steps, formulas.outputs)
        expressions_of = np.frompyfunc(self.expression, 1, 1)
        return [expressions_of(array) for array in arrays]

    def formulas(self, arrays: Sequence[Any]) -> Formulas:
        """Return arrays of SymPy expressions as formulas."""
        formulas_of = np.frompyfunc(self.formula, 1, 1)
        recorded = [formulas_of(np.array(array, dtype=object)) for array in arrays]
        return Formulas.of(self.tape, recorded)


def common_factor(x: list[Formula], y: list[Formula]) -> list[list[Formula]] | None:
    """Return ``[g, x / g, y / g]``, where g is the greatest common divisor of two polynomials.

    All coefficients ascend. The result is None if g is a constant.
    """
    if not _may_share_root(x, y):
        return None
    import sympy

    algebra = Algebra(x[0].tape)
    variable = sympy.Dummy()
    polynomials = [sympy.Poly(list(map(algebra.expression, c[::-1])), variable) for c in (x, y)]
    factors = sympy.Poly.cofactors(*polynomials)
    if factors[0].degree() < 1:
        return None
    return [list(map(algebra.formula, factor.all_coeffs()[::-1])) for factor in factors]


def _may_share_root(x: list[Formula], y: list[Formula]) -> bool:
    """Test cheaply whether two ascending polynomials may have a common factor.

    Such a factor gives a common root at any values of the parameters, so random ones are tried.
    """
    formulas = Formulas.of(x[0].tape, [x, y])
    names = sorted(formulas.parameters)
    point = np.random.default_rng(0).uniform(0.5, 1, len(names))
    coefficients = formulas(dict(zip(names, point)))
    if not np.isfinite(np.concatenate(coefficients)).all():
        return True
    x_roots, y_roots = (np.roots(c[::-1]) for c in coefficients)
    distances = np.abs(x_roots[:, None] - y_roots)
    return bool(np.any(distances <= _COMMON_ROOT_TOLERANCE * np.abs(y_roots)))
