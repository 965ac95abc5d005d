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

MAX_LENGTH = 10_000  # characters of a formula
MAX_NESTING = 40  # levels of brackets, signs and exponents
_NESTING_ADVICE = "Multiply out the innermost brackets, or give the model as a function"
_TYPO_SIMILARITY = 0.7  # a name this like a parameter's, by difflib's ratio, may be a typing error

_VARIABLES = ("s", "z")
_PI_NAMES = ("pi", "\u03c0")
_FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tan")
RESERVED = (*_FUNCTIONS, *_PI_NAMES, "e")  # names with a meaning of their own

_TOKEN = re.compile(
    r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"  # a number
    r"|[^\W\d]\w*"  # a name
    r"|\*\*"  # the only operator of two characters
    r"|\S"  # any other character
)
_NAME_START = re.compile(r"[^\W\d]")  # a letter or an underscore
_NUMBER_START = re.compile(r"\.?[0-9]")

# These undo the typesetting of a formula that was pasted from a paper, or from MATLAB.
_TYPESET_SIGNS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")  # minus signs and dashes
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217\u2219", "*")  # crosses, dots and asterisks
    | dict.fromkeys("\u00f7\u2215\u2044", "/")  # division signs and slashes
    | {"\u03c0": " \u03c0 "}  # pi is a name of its own, even next to letters
    | {"[": "(", "]": ")"}
)
_SUPERSCRIPTS = re.compile("[\u00b2\u00b3\u00b9\u2070\u2074-\u207b\u02e2]+")
_LEFT_HAND_SIDE = re.compile(r"^\s*\w+\s*(\(\s*[sz]\s*\))?\s*=")  # such as "G(s) ="
_ELEMENTWISE_DOT = re.compile(r"\.(?=[*/^])")  # as in ".*"


class SymPyExpression(Protocol):
    """This describes a SymPy expression to the type checker, without importing SymPy."""

    @property
    def free_symbols(self) -> Any:
        """Return the symbols in the expression."""


Expression = str | SymPyExpression


def is_expression(value: Any) -> bool:
    """Return whether a value is text or a SymPy expression, without importing SymPy."""
    if isinstance(value, str):
        return True
    sympy = sys.modules.get("sympy")
    return sympy is not None and isinstance(value, sympy.Expr)


def read(expression: Any, tape: Tape, names: Collection[str]) -> Formula:
    """Record text, a SymPy expression or a number on a tape, as a formula in `names`."""
    if isinstance(expression, str):
        return _Parser(expression, tape, names).parse()
    if is_expression(expression):
        return _from_sympy(expression, tape, names, depth=0)
    return tape.formula(expression)


def names_in(text: str) -> list[str]:
    """Return the names in a formula's text, functions included, in order and with repeats."""
    return [token for token in _TOKEN.findall(_plain_text(text)) if _NAME_START.match(token)]


def _resolve_name(name: str, tape: Tape, names: Collection[str]) -> Formula:
    """Return the parameter or the constant that a name stands for."""
    if name in names:
        return tape.parameter(name)
    if name in _PI_NAMES:
        return tape.formula(math.pi)
    hint = _unknown_name_hint(name, names)
    raise ValueError(f"the model has an unknown name {name!r:.60}: {hint}")


def _unknown_name_hint(name: str, names: Collection[str]) -> str:
    """Suggest what an unknown name may be: in the wrong case, a product, or mistyped."""
    advice = "give it a value or a range in parameters"
    similar = [known for known in names if known.lower() == name.lower()]
    if not similar:
        for split in range(1, len(name)):
            left, right = name[:split], name[split:]
            if right in _VARIABLES or (left in names and right in names):
                product = f"{left}*{right}"
                return f"write {product:.60} for a product, or {advice}"
        parameters = [known for known in names if known not in _VARIABLES]
        similar = difflib.get_close_matches(name, parameters, n=1, cutoff=_TYPO_SIMILARITY)
    if similar:
        return f"did you mean {similar[0]!r}? If not, {advice}"
    return advice


def _plain_text(text: str) -> str:
    """Rewrite a formula without a left-hand side, superscripts, typeset signs or MATLAB's dots."""
    if "\\" in text:
        raise ValueError("the formula is in LaTeX: write it as plain text, such as k/(T*s + 1)")
    text = _LEFT_HAND_SIDE.sub("", text)
    text = _SUPERSCRIPTS.sub(lambda match: f"^({unicodedata.normalize('NFKC', match[0])})", text)
    text = text.translate(_TYPESET_SIGNS)
    return _ELEMENTWISE_DOT.sub("", text)


def _power(base: Formula, exponent: Formula) -> Formula:
    """Record a power. An exponent without parameters, such as 1/3, is evaluated to a float."""
    exponent_alone = Formulas.of(base.tape, [exponent])
    if exponent_alone.parameters:
        return base**exponent
    return base ** checks.number(exponent_alone({})[0], "an exponent")


def _check_nesting(depth: int) -> None:
    """Raise a `ValueError` if a formula is nested too deeply."""
    checks.within_limit(depth, MAX_NESTING, "the nesting of the formula", _NESTING_ADVICE)


class _Parser:
    """This recursive-descent parser has one method for each rule of the module's grammar."""

    def __init__(self, text: str, tape: Tape, names: Collection[str]) -> None:
        checks.within_limit(
            len(text), MAX_LENGTH, "the length of the formula", "Give the model as a function"
        )
        self._text = _plain_text(text)
        self._tape = tape
        self._names = names
        self._tokens = [(match[0], match.start()) for match in _TOKEN.finditer(self._text)]
        self._tokens.append(("", len(self._text)))  # an empty token marks the end
        self._next = 0  # the index of the next token
        self._depth = 0

    def parse(self) -> Formula:
        """Read the whole text as one formula."""
        formula = self._sum()
        self._expect("", "an operator")
        return formula

    @property
    def _token(self) -> str:
        """Return the next token, without consuming it."""
        return self._tokens[self._next][0]

    @property
    def _position(self) -> int:
        """Return the index in the text at which the next token starts."""
        return self._tokens[self._next][1]

    @property
    def _factor_follows(self) -> bool:
        """Return whether a name or a bracket comes next, which multiplies without a sign."""
        return self._token == "(" or bool(_NAME_START.match(self._token))

    def _take(self, *options: str) -> str | None:
        """Consume and return the next token if it is among the options, or else return None."""
        token = self._token
        if token not in options:
            return None
        self._next += 1
        return token

    def _expect(self, token: str, description: str) -> None:
        """Consume a token that must come next."""
        if self._take(token) is None:
            self._fail(description)

    def _fail(self, expected: str) -> NoReturn:
        """Raise a `ValueError` that says what was expected in place of the next token."""
        token = self._token
        actual = f"{token!r:.30} at character {self._position + 1}" if token else "its end"
        hint = ""
        if token == ",":
            hint = ": write a decimal point, not a decimal comma"
        elif token[:1].isalnum() or token == "(":
            hint = ": write * for a product"
        raise ValueError(
            f"in the formula {self._text!r:.80}, expected {expected}, not {actual}{hint}"
        )

    def _fail_as_ambiguous(self, start: int) -> NoReturn:
        """Raise a `ValueError` with both readings of a text such as ``1/2 s`` or ``e^-L s``.

        A divisor or an exponent begins at `start`, and a factor with no sign comes next.
        """
        middle = self._position
        self._signed()
        end = self._position
        before = self._text[:start]
        first = self._text[start:middle].strip()
        second = self._text[middle:end].strip()
        after = self._text[end:]
        grouped = f"{before}({first}*{second}){after}"
        ungrouped = f"{before}{first}*{second}{after}"
        raise ValueError(f"the formula has two readings: write {grouped:.200} or {ungrouped:.200}")

    def _sum(self) -> Formula:
        """Read products that are added or subtracted."""
        total = self._product()
        while sign := self._take("+", "-"):
            term = self._product()
            total = total + term if sign == "+" else total - term
        return total

    def _product(self) -> Formula:
        """Read factors that are multiplied or divided."""
        product = self._signed()
        divisor_start = None  # where the last factor began, if it was a divisor
        while True:
            symbol = self._take("*", "/")
            if symbol is None and not self._factor_follows:
                return product
            if symbol is None and divisor_start is not None:
                self._fail_as_ambiguous(divisor_start)
            if symbol == "/":
                divisor_start = self._position
                product = product / self._signed()
            else:
                divisor_start = None
                product = product * self._signed()

    def _signed(self) -> Formula:
        """Read an atom with any signs before it, and any exponent after it."""
        self._depth += 1
        _check_nesting(self._depth)
        if self._take("+"):
            value = self._signed()
        elif self._take("-"):
            value = -self._signed()
        else:
            value = self._atom()
            if self._take("^", "**"):
                value = _power(value, self._signed())
        self._depth -= 1
        return value

    def _atom(self) -> Formula:
        """Read a sum in brackets, a number, a power of e, a function's call or a name."""
        token = self._token
        if self._take("("):
            inner = self._sum()
            self._expect(")", "an operator or ')'")
            return inner
        if _NUMBER_START.match(token):
            self._next += 1
            return self._tape.formula(float(token))
        if not _NAME_START.match(token):
            self._fail("a number, a name or '('")
        self._next += 1

        if token == "e" and token not in self._names and self._take("^", "**"):
            exponent_start = self._position
            exponent = self._signed()
            if self._factor_follows and self._text[exponent_start] != "(":
                self._fail_as_ambiguous(exponent_start)
            return exponent.exp()
        if self._token == "(":
            if token in _FUNCTIONS:
                return getattr(self._atom(), token)()
            # A name such as Ts is more likely a product, which `_resolve_name` suggests.
            if token not in (*self._names, *RESERVED) and not token.endswith(_VARIABLES):
                known = ", ".join(_FUNCTIONS)
                raise ValueError(
                    f"the model has an unknown function {token!r:.60}: there are {known}"
                )
        return _resolve_name(token, self._tape, self._names)


def _from_sympy(expression: Any, tape: Tape, names: Collection[str], depth: int) -> Formula:
    """Record a SymPy expression on a tape, by walking its tree from the level `depth`."""
    _check_nesting(depth)
    if expression.is_Symbol:
        return _resolve_name(expression.name, tape, names)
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
    operands = [_from_sympy(operand, tape, names, depth + 1) for operand in expression.args]
    if kind in _FUNCTIONS:
        return getattr(operands[0], kind)()
    operations = {"Add": operator.add, "Mul": operator.mul, "Pow": _power}
    return reduce(operations[kind], operands)
