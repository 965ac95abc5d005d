"""Stability conditions in the user's own symbols, with SymPy.

Coefficients ascend in z^-1. A float is read as the decimal that it prints as: 0.1 is 1/10.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import sympy

from polyrobust import checks
from polyrobust.polynomials.sylvester import Order, degrees

__all__ = ["characteristic", "schur_conditions", "stabilizing_range", "sylvester"]

Coefficient: TypeAlias = float | sympy.Expr

_MAX_DEGREE = 30
_MAX_SYMBOLIC_DEGREE = 8  # with several symbols; the conditions grow exponentially


def _entries(values: Any, name: str) -> list[Any]:
    flat = np.atleast_1d(np.asarray(values, dtype=object))
    if flat.ndim != 1 or not len(flat):
        raise ValueError(f"{name} must be one list of coefficients, and not empty")
    advice = f"With numbers in place of symbols, polyrobust takes degree {checks.MAX_DEGREE}"
    checks.within_limit(len(flat) - 1, _MAX_DEGREE, f"the degree of {name}", advice)
    try:
        entries = [sympy.sympify(value, strict=True) for value in flat]
    except sympy.SympifyError:
        raise TypeError(f"{name} must hold numbers and SymPy expressions") from None
    if any(entry.has(sympy.nan, sympy.oo, -sympy.oo, sympy.zoo, sympy.I) for entry in entries):
        raise ValueError(f"{name} must be real and finite")
    decimals = {x: sympy.Rational(repr(float(x))) for e in entries for x in e.atoms(sympy.Float)}
    return [entry.xreplace(decimals) for entry in entries]


def sylvester(b: Sequence[Coefficient], a: Sequence[Coefficient], order: Order) -> Any:
    """The matrix G with ``G [p; q] = a p + b q``, laid out as `polyrobust.sylvester`."""
    sides = zip((_entries(a, "a"), _entries(b, "b")), degrees(order, _MAX_DEGREE))
    columns = [[0] * shift + c for c, degree in sides for shift in range(degree + 1)]
    length = max(map(len, columns))
    return sympy.Matrix([column + [0] * (length - len(column)) for column in columns]).T


def characteristic(
    b: Sequence[Coefficient],
    a: Sequence[Coefficient],
    q: Sequence[Coefficient],
    p: Sequence[Coefficient],
) -> list[Any]:
    """The coefficients of ``a p + b q``.

    Examples
    --------
    >>> k = sympy.Symbol("k")
    >>> characteristic([0, 0.5], [1, -1], [k], [1])
    [1, k/2 - 1]
    """
    top, bottom = _entries(q, "q"), _entries(p, "p")
    G = sylvester(b, a, (len(bottom) - 1, len(top) - 1))
    return list((G * sympy.Matrix(bottom + top)).expand())


def schur_conditions(c: Sequence[Coefficient]) -> list[Any]:
    """Polynomial inequalities that all hold exactly when `c` has its roots in the unit circle.

    They say ``|r_i| < 1`` for each reflection coefficient, cleared of fractions: the leading
    minors of the Schur-Cohn matrix are positive.

    Examples
    --------
    >>> schur_conditions([1, sympy.Symbol("k")])
    [-(k - 1)*(k + 1) > 0]
    """
    entries = _entries(c, "c")
    if len(set().union(*(entry.free_symbols for entry in entries))) > 1:
        checks.within_limit(
            len(entries) - 1,
            _MAX_SYMBOLIC_DEGREE,
            "the degree of c",
            f"With one symbol, it may be {_MAX_DEGREE}",
        )
    return [sympy.factor(minor) > 0 for minor in _minors(entries)]


def _minors(c: list[Any]) -> list[Any]:
    """The fraction-free step-down, whose leading coefficients are the minors."""
    if c[0] == 0:
        raise ValueError("c has a zero leading coefficient c[0]")
    domain, row = sympy.construct_domain(c, composite=True)
    minors: list[Any] = []
    while len(row) > 1:
        row = [row[0] * x - row[-1] * y for x, y in zip(row, row[:0:-1])]
        if len(minors) > 1:
            row = [domain.exquo(x, minors[-2]) for x in row]
        minors.append(row[0])
        if not row[0]:
            break
    return [domain.to_sympy(minor) for minor in minors]


def stabilizing_range(c: Sequence[Coefficient], gain: sympy.Symbol) -> Any:
    """The exact set of real values of the symbol `gain` for which `c` is stable.

    Examples
    --------
    >>> k = sympy.Symbol("k")
    >>> stabilizing_range(characteristic([0, 0, 1], [1, -0.5], [k], [1]), k)
    Interval.open(-1/2, 1)
    """
    entries = _entries(c, "c")
    if not isinstance(gain, sympy.Symbol):
        raise TypeError(f"gain must be a SymPy symbol, not {gain!r:.60}")
    try:
        polynomials = [sympy.Poly(entry, gain, domain="QQ") for entry in entries]
    except sympy.BasePolynomialError:
        raise ValueError(f"c must be polynomial in {gain}, with no other symbol") from None
    # Roots reach the unit circle only where the last minor vanishes.
    crossing = sympy.Poly((_minors(entries) or entries)[-1], gain, domain="QQ")
    if crossing.is_zero:
        return sympy.EmptySet
    ends = [-sympy.oo, *crossing.sqf_part().real_roots(), sympy.oo]
    stable = []
    for low, high in pairwise(ends):
        inner = (low + high) / 2 if low.is_finite and high.is_finite else 0
        if low.is_finite != high.is_finite:
            inner = low + 1 + abs(low) if low.is_finite else high - 1 - abs(high)
        point = [p.eval(sympy.Rational(sympy.N(inner, 60))) for p in polynomials]
        if point[0] and all(minor > 0 for minor in _minors(point)):
            stable.append(sympy.Interval.open(low, high))
    return sympy.Union(*stable)
