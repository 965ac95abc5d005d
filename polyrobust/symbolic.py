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

_MAX_DEGREE = 30  # of any polynomial here
_MAX_MULTIVARIATE_DEGREE = 8  # with several symbols, since the conditions then grow exponentially
_TEST_POINT_DIGITS = 60  # of the rational point at which an interval of gains is tested


def _exact_coefficients(values: Any, name: str) -> list[Any]:
    """Check the argument `name`, and return it as a list of SymPy expressions without floats."""
    array = np.atleast_1d(np.asarray(values, dtype=object))
    if array.ndim != 1 or not len(array):
        raise ValueError(f"{name} must be one list of coefficients, and not empty")
    advice = f"With numbers in place of symbols, polyrobust takes degree {checks.MAX_DEGREE}"
    checks.within_limit(len(array) - 1, _MAX_DEGREE, f"the degree of {name}", advice)
    try:
        entries = [sympy.sympify(value, strict=True) for value in array]
    except sympy.SympifyError:
        raise TypeError(f"{name} must hold numbers and SymPy expressions") from None
    if any(entry.has(sympy.nan, sympy.oo, -sympy.oo, sympy.zoo, sympy.I) for entry in entries):
        raise ValueError(f"{name} must be real and finite")
    floats = [x for entry in entries for x in entry.atoms(sympy.Float)]
    decimals = {x: sympy.Rational(repr(float(x))) for x in floats}
    return [entry.xreplace(decimals) for entry in entries]


def sylvester(b: Sequence[Coefficient], a: Sequence[Coefficient], order: Order) -> Any:
    """Build the Sylvester matrix G, with ``G [p; q] = a p + b q``, from symbolic coefficients.

    Parameters
    ----------
    b, a : sequence of float or sympy.Expr
        The plant's numerator and denominator, ascending in z^-1.
    order : int or (int, int)
        The degrees of p and q. One number stands for both.

    Returns
    -------
    sympy.Matrix
        The matrix, with a row for each coefficient of ``a p + b q``, and a column for each
        coefficient of p and then of q.

    Raises
    ------
    ValueError
        If a polynomial is empty, complex or infinite, or if a degree is above 30.
    TypeError
        If a coefficient is neither a number nor a SymPy expression.

    See Also
    --------
    polyrobust.sylvester : Build the same matrix from numbers.

    Examples
    --------
    >>> import sympy
    >>> from polyrobust import symbolic
    >>> k = sympy.Symbol("k")
    >>> symbolic.sylvester([0, k], [1, -0.5], order=(1, 0)).tolist()
    [[1, 0, 0], [-1/2, 1, k], [0, -1/2, 0]]
    """
    exact_a = _exact_coefficients(a, "a")
    exact_b = _exact_coefficients(b, "b")
    degree_p, degree_q = degrees(order, _MAX_DEGREE)
    columns = [[0] * delay + exact_a for delay in range(degree_p + 1)]
    columns += [[0] * delay + exact_b for delay in range(degree_q + 1)]
    length = max(map(len, columns))
    return sympy.Matrix([column + [0] * (length - len(column)) for column in columns]).T


def characteristic(
    b: Sequence[Coefficient],
    a: Sequence[Coefficient],
    q: Sequence[Coefficient],
    p: Sequence[Coefficient],
) -> list[Any]:
    """Compute the closed loop's characteristic polynomial ``a p + b q`` symbolically.

    Parameters
    ----------
    b, a : sequence of float or sympy.Expr
        The plant's numerator and denominator, ascending in z^-1.
    q, p : sequence of float or sympy.Expr
        The numerator and denominator of the controller's feedback, ascending in z^-1.

    Returns
    -------
    list of sympy.Expr
        The expanded coefficients, ascending in z^-1.

    Raises
    ------
    ValueError
        If a polynomial is empty, complex or infinite, or if its degree is above 30.
    TypeError
        If a coefficient is neither a number nor a SymPy expression.

    See Also
    --------
    schur_conditions : Derive the conditions under which the result is stable.
    stabilizing_range : Solve those conditions for one gain.

    Examples
    --------
    >>> import sympy
    >>> from polyrobust import symbolic
    >>> k = sympy.Symbol("k")
    >>> symbolic.characteristic([0, 0.5], [1, -1], [k], [1])
    [1, k/2 - 1]
    """
    exact_q = _exact_coefficients(q, "q")
    exact_p = _exact_coefficients(p, "p")
    G = sylvester(b, a, (len(exact_p) - 1, len(exact_q) - 1))
    return list((G * sympy.Matrix(exact_p + exact_q)).expand())


def schur_conditions(c: Sequence[Coefficient]) -> list[Any]:
    """Derive inequalities that all hold exactly when a polynomial in z^-1 is stable.

    Parameters
    ----------
    c : sequence of float or sympy.Expr
        The coefficients, ascending in z^-1. The degree may be up to 30 with one symbol, and up to
        8 with several.

    Returns
    -------
    list of sympy.Basic
        Inequalities ``expression > 0``, with each expression factored. One that SymPy can decide
        appears as true or false.

    Raises
    ------
    ValueError
        If ``c[0]`` is zero, if a coefficient is complex or infinite, or if the degree is too high.
    TypeError
        If a coefficient is neither a number nor a SymPy expression.

    See Also
    --------
    stabilizing_range : Solve the conditions for one gain.
    polyrobust.is_schur : Decide stability for numbers.

    Notes
    -----
    The inequalities say :math:`|r_i| < 1` for each reflection coefficient, cleared of fractions:
    the leading principal minors of the Schur-Cohn matrix are positive.

    Examples
    --------
    >>> import sympy
    >>> from polyrobust import symbolic
    >>> symbolic.schur_conditions([1, sympy.Symbol("k")])
    [-(k - 1)*(k + 1) > 0]
    """
    entries = _exact_coefficients(c, "c")
    symbols = {symbol for entry in entries for symbol in entry.free_symbols}
    if len(symbols) > 1:
        advice = f"With one symbol, it may be {_MAX_DEGREE}"
        checks.within_limit(len(entries) - 1, _MAX_MULTIVARIATE_DEGREE, "the degree of c", advice)
    return [sympy.factor(minor) > 0 for minor in _schur_cohn_minors(entries)]


def _schur_cohn_minors(c: list[Any]) -> list[Any]:
    """Return the leading principal minors of the Schur-Cohn matrix, up to the first that is zero.

    They are the leading coefficients of the fraction-free step-down recursion. As in Bareiss
    elimination, each row from the third on is exactly divisible by the minor of two steps before.
    """
    if c[0] == 0:
        raise ValueError("c has a zero leading coefficient c[0]")
    domain, row = sympy.construct_domain(c, composite=True)
    minors: list[Any] = []
    while len(row) > 1:
        row = [row[0] * c_j - row[-1] * mirrored for c_j, mirrored in zip(row, row[:0:-1])]
        if len(minors) > 1:
            row = [domain.exquo(c_j, minors[-2]) for c_j in row]
        minors.append(row[0])
        if not row[0]:
            break
    return [domain.to_sympy(minor) for minor in minors]


def stabilizing_range(c: Sequence[Coefficient], gain: sympy.Symbol) -> Any:
    """Find the exact set of real values of one symbol for which a polynomial is stable.

    Parameters
    ----------
    c : sequence of float or sympy.Expr
        The coefficients, ascending in z^-1. Each is a polynomial in `gain`, with no other symbol.
    gain : sympy.Symbol
        The symbol to solve for.

    Returns
    -------
    sympy.Set
        A union of open intervals, which may be empty. Their ends are exact algebraic numbers.

    Raises
    ------
    ValueError
        If `c` is not polynomial in `gain`, holds another symbol, or has ``c[0]`` equal to zero.
    TypeError
        If `gain` is not a SymPy symbol.

    See Also
    --------
    characteristic : Compute a closed loop's polynomial.
    schur_conditions : Derive the conditions for several symbols.

    Notes
    -----
    This is the boundary crossing theorem. A root can reach the unit circle only where the last
    minor of the Schur-Cohn matrix vanishes. The real zeros of that minor cut the axis into
    intervals, and one exact test settles each interval.

    Examples
    --------
    >>> import sympy
    >>> from polyrobust import symbolic
    >>> k = sympy.Symbol("k")
    >>> c = symbolic.characteristic([0, 0, 1], [1, -0.5], [k], [1])
    >>> symbolic.stabilizing_range(c, k)
    Interval.open(-1/2, 1)
    """
    entries = _exact_coefficients(c, "c")
    if not isinstance(gain, sympy.Symbol):
        raise TypeError(f"gain must be a SymPy symbol, not {gain!r:.60}")
    try:
        polynomials = [sympy.Poly(entry, gain, domain="QQ") for entry in entries]
    except sympy.BasePolynomialError:
        raise ValueError(f"c must be polynomial in {gain}, with no other symbol") from None

    # A constant has no minors, and fails only where it vanishes itself.
    minors = _schur_cohn_minors(entries)
    crossing = sympy.Poly(minors[-1] if minors else entries[-1], gain, domain="QQ")
    if crossing.is_zero:
        return sympy.EmptySet

    ends = [-sympy.oo, *crossing.sqf_part().real_roots(), sympy.oo]
    stable_intervals = []
    for low, high in pairwise(ends):
        test_gain = sympy.Rational(sympy.N(_inner_point(low, high), _TEST_POINT_DIGITS))
        values = [polynomial.eval(test_gain) for polynomial in polynomials]
        if values[0] and all(minor > 0 for minor in _schur_cohn_minors(values)):
            stable_intervals.append(sympy.Interval.open(low, high))
    return sympy.Union(*stable_intervals)


def _inner_point(low: Any, high: Any) -> Any:
    """Return a point well inside an interval, either end of which may be infinite."""
    if low.is_finite and high.is_finite:
        return (low + high) / 2
    if low.is_finite:
        return low + 1 + abs(low)
    if high.is_finite:
        return high - 1 - abs(high)
    return 0
