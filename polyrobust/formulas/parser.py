"""Read a formula from text or from SymPy. Neither runs any code.

The grammar is that of ordinary arithmetic, read by recursive descent:

    sum     = product, { ("+" | "-"), product }
    product = signed, { [ "*" | "/" ], signed }
    signed  = ("+" | "-"), signed | atom, [ ("^" | "**"), signed ]
    atom    = number | name | function, "(", sum, ")" | "(", sum, ")"

A product needs no sign before a name or a bracket, except where that could be read in two ways.
"""

from __future__ import annotations

import difflib
import math
import operator
import re
import sys
import unicodedata
from collections.abc import Collection
from functools import reduce
from typing import Any, NoReturn, Protocol

from polyrobust import checks
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.tape import Formula, Tape

MAX_LENGTH = 10_000  # characters
MAX_NESTING = 40
_FLATTER = "Multiply out the innermost brackets, or give the model as a function"
_ALIKE = 0.7  # a name this like a parameter's may be a slip of the pen


_FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tan")
RESERVED = (*_FUNCTIONS, "pi", "\u03c0", "e")

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|\S")
# Minus signs and dashes, times and dots, division, and pi, as pasted from a paper.
_TYPESET = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217\u2219", "*")
    | dict.fromkeys("\u00f7\u2215\u2044", "/")
    | {"\u03c0": " \u03c0 ", "[": "(", "]": ")"}
)
_RAISED = re.compile("[\u00b2\u00b3\u00b9\u2070\u2074-\u207b\u02e2]+")
_LEFT_SIDE = re.compile(r"^\s*\w+\s*(\(\s*[sz]\s*\))?\s*=")


class SymPyExpression(Protocol):
    """An expression of SymPy's."""

    @property
    def free_symbols(self) -> Any: ...


Expression = str | SymPyExpression


def is_expression(value: Any) -> bool:
    sympy = sys.modules.get("sympy")
    return isinstance(value, str) or bool(sympy and isinstance(value, sympy.Expr))


def read(expression: Any, tape: Tape, names: Collection[str]) -> Formula:
    """Text, a SymPy expression or a number as a formula in `names`."""
    if isinstance(expression, str):
        return _Parser(expression, tape, names).whole()
    if is_expression(expression):
        return _from_sympy(expression, tape, names, 0)
    return tape.formula(expression)


def _named(name: str, tape: Tape, names: Collection[str]) -> Formula:
    if name in names:
        return tape.parameter(name)
    if name in ("pi", "\u03c0"):
        return tape.formula(math.pi)
    hint = "give it a value or a range in parameters"
    parameters = [known for known in names if known not in ("s", "z")]
    halves = ((name[:i], name[i:]) for i in range(1, len(name)))
    factors = next(
        (pair for pair in halves if pair[1] in ("s", "z") or set(pair) <= set(names)), None
    )
    near = [known for known in names if known.lower() == name.lower()]
    if factors and not near:
        hint = f"write {'*'.join(factors):.60} for a product, or {hint}"
    elif near := near or difflib.get_close_matches(name, parameters, 1, _ALIKE):
        hint = f"did you mean {near[0]!r}? If not, {hint}"
    raise ValueError(f"the model has an unknown name {name!r:.60}: {hint}")


def _plain(text: str) -> str:
    """Without a left side, typeset signs, superscripts, or the dots of MATLAB's operators."""
    if "\\" in text:
        raise ValueError("the formula is in LaTeX: write it as plain text, such as k/(T*s + 1)")
    text = _RAISED.sub(
        lambda m: f"^({unicodedata.normalize('NFKC', m[0])})", _LEFT_SIDE.sub("", text)
    )
    return re.sub(r"\.(?=[*/^])", "", text.translate(_TYPESET))


def _power(base: Formula, exponent: Formula) -> Formula:
    """An exponent without parameters, such as 1/3, is taken as the nearest float."""
    alone = Formulas.of(base.tape, [exponent])
    return base ** (exponent if alone.parameters else checks.number(alone({})[0], "an exponent"))


class _Parser:
    def __init__(self, text: str, tape: Tape, names: Collection[str]) -> None:
        checks.within_limit(
            len(text), MAX_LENGTH, "the length of the formula", "Give the model as a function"
        )
        self._text, self._tape, self._names = _plain(text), tape, names
        self._tokens = [(m[0], m.start()) for m in _TOKEN.finditer(self._text)]
        self._tokens.append(("", len(self._text)))
        self._next = self._depth = 0

    def whole(self) -> Formula:
        formula = self._sum()
        self._expect("", "an operator")
        return formula

    def _take(self, *options: str) -> str | None:
        token = self._tokens[self._next][0]
        if token not in options:
            return None
        self._next += 1
        return token

    def _expect(self, token: str, description: str) -> None:
        if self._take(token) is None:
            self._fail(description)

    def _fail(self, expected: str) -> NoReturn:
        token, place = self._tokens[self._next]
        found = f"{token!r:.30} at character {place + 1}" if token else "its end"
        hint = ""
        if token == ",":
            hint = ": write a decimal point, not a decimal comma"
        elif token[:1].isalnum() or token == "(":
            hint = ": write * for a product"
        raise ValueError(
            f"in the formula {self._text!r:.80}, expected {expected}, not {found}{hint}"
        )

    def _sum(self) -> Formula:
        total = self._product()
        while sign := self._take("+", "-"):
            total = total + self._product() if sign == "+" else total - self._product()
        return total

    def _product(self) -> Formula:
        total, divisor = self._signed(), None
        while (symbol := self._take("*", "/")) or self._factor_follows:
            if not symbol and divisor is not None:
                self._two_readings(divisor)
            divisor = self._place if symbol == "/" else None
            total = total / self._signed() if symbol == "/" else total * self._signed()
        return total

    @property
    def _place(self) -> int:
        return self._tokens[self._next][1]

    @property
    def _factor_follows(self) -> bool:
        return bool(re.match(r"[^\W\d]|\(", self._tokens[self._next][0]))

    def _two_readings(self, start: int) -> NoReturn:
        """A factor with no sign follows a divisor or an exponent, which begins at `start`."""
        text, middle = self._text, self._place
        self._signed()
        before, first, second = (
            text[:start],
            text[start:middle].strip(),
            text[middle : self._place].strip(),
        )
        after = text[self._place :]
        readings = f"{before}({first}*{second}){after}", f"{before}{first}*{second}{after}"
        raise ValueError(
            f"the formula has two readings: write {readings[0]:.200} or {readings[1]:.200}"
        )

    def _signed(self) -> Formula:
        self._depth += 1
        checks.within_limit(self._depth, MAX_NESTING, "the nesting of the formula", _FLATTER)
        if sign := self._take("+", "-"):
            value = self._signed() if sign == "+" else -self._signed()
        else:
            value = self._atom()
            if self._take("^", "**"):
                value = _power(value, self._signed())
        self._depth -= 1
        return value

    def _atom(self) -> Formula:
        token = self._tokens[self._next][0]
        if self._take("("):
            inner = self._sum()
            self._expect(")", "an operator or ')'")
            return inner
        if re.match(r"\.?[0-9]", token):
            self._next += 1
            return self._tape.formula(float(token))
        if not re.match(r"[^\W\d]", token):
            self._fail("a number, a name or '('")
        self._next += 1
        if token == "e" and token not in self._names and self._take("^", "**"):
            start, exponent = self._place, self._signed()
            if self._factor_follows and self._text[start] != "(":
                self._two_readings(start)
            return exponent.exp()
        called = self._tokens[self._next][0] == "("
        if called and token in _FUNCTIONS:
            return getattr(self._atom(), token)()
        if called and token not in (*self._names, *RESERVED) and not token.endswith(("s", "z")):
            known = ", ".join(_FUNCTIONS)
            raise ValueError(f"the model has an unknown function {token!r:.60}: there are {known}")
        return _named(token, self._tape, self._names)


def _from_sympy(expression: Any, tape: Tape, names: Collection[str], depth: int) -> Formula:
    checks.within_limit(depth, MAX_NESTING, "the nesting of the formula", _FLATTER)
    if expression.is_Symbol:
        return _named(expression.name, tape, names)
    if expression.is_Rational:
        return tape.formula(float(expression.p)) / float(expression.q)
    if expression.is_Atom:
        if not (expression.is_number and expression.is_real):
            raise ValueError(f"the model must be real and finite, but holds {expression}")
        return tape.formula(float(expression))
    kind = type(expression).__name__
    if kind not in ("Add", "Mul", "Pow", *_FUNCTIONS):
        known = ", ".join(_FUNCTIONS)
        raise ValueError(f"the model has an unknown function {kind!r}: there are {known}")
    parts = [_from_sympy(part, tape, names, depth + 1) for part in expression.args]
    if kind in _FUNCTIONS:
        return getattr(parts[0], kind)()
    return reduce({"Add": operator.add, "Mul": operator.mul, "Pow": _power}[kind], parts)


def words(text: str) -> list[str]:
    """The names in a formula."""
    return [token for token in _TOKEN.findall(_plain(text)) if re.match(r"[^\W\d]", token)]
