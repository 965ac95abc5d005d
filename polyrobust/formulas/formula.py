"""Formulas of a plant's parameters, kept as data: a list of arithmetic steps.

Text, SymPy and traced functions all become such a list. It runs no code of the user's, it can be
saved, and it can be evaluated on numbers or on Taylor models.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from numbers import Real
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.enclosures.intervals import Clipped
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.polynomials.exact import Exact

MAX_STEPS = 20_000
MAX_EXPONENT = 200
_HIGH_POWER = "A longer dead time fits as the argument delay"

# ("number", x), ("parameter", name), ("power", step, x), or an operation and the steps it takes.
Step = tuple[Any, ...]

ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
FUNCTIONS = ("exp", "log", "sin", "cos", "arctan")


def _in_floats(name: str, x: Fraction) -> Fraction:
    return Fraction(getattr(np, name)(float(x)))


_ON_FRACTIONS = SimpleNamespace(**{name: partial(_in_floats, name) for name in FUNCTIONS})


def inputs_of(step: Step) -> tuple[int, ...]:
    """The earlier steps that a step uses."""
    if step[0] in ("number", "parameter"):
        return ()
    return step[1:2] if step[0] == "power" else step[1:]


class Tape:
    """Records the steps of formulas as they are built. A step that is repeated is kept once."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.branched = False  # whether anything has asked for a formula's value
        self.tested: set[int] = set()  # the steps that have been compared with zero
        self.zeros: Collection[int] = ()  # those of them that are to answer that they are zero
        self._places: dict[Step, int] = {}

    def record(self, *step: Any) -> Formula:
        if step not in self._places:
            checks.within_limit(
                len(self.steps) + 1,
                MAX_STEPS,
                "the model's number of operations",
                checks.FEWER_STATES,
            )
            self._places[step] = len(self.steps)
            self.steps.append(step)
        return Formula(self, self._places[step])

    def parameter(self, name: str) -> Formula:
        return self.record("parameter", name)

    def formula(self, value: Any) -> Formula:
        """A formula as it is, or a number as a formula."""
        if isinstance(value, Formula):
            return value
        return self.record("number", checks.number(value, "a number in the model") + 0.0)

    def places(self, arrays: Sequence[Any]) -> list[Array]:
        """The step of each entry, in nested lists of formulas and numbers."""
        index = np.frompyfunc(lambda entry: self.formula(entry).index, 1, 1)
        return [np.array(index(np.array(array, dtype=object)), dtype=int) for array in arrays]


def _operator(symbol: str, reflected: bool = False) -> Callable[[Formula, Any], Formula]:
    def apply(self: Formula, other: Any) -> Formula:
        if not isinstance(other, Formula | Real):
            self.tape.branched |= not isinstance(other, np.ndarray)
            return NotImplemented  # an array applies it to each entry
        other = self.tape.formula(other)
        return _arithmetic(symbol, other, self) if reflected else _arithmetic(symbol, self, other)

    return apply


class Formula:
    """One step of a tape. Arithmetic and NumPy's elementary functions on it record more steps."""

    def __init__(self, tape: Tape, index: int) -> None:
        self.tape, self.index = tape, index

    @property
    def constant(self) -> float | None:
        """Its value, if it is a plain number."""
        step = self.tape.steps[self.index]
        return step[1] if step[0] == "number" else None

    __add__, __radd__ = _operator("+"), _operator("+", True)
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)

    def __neg__(self) -> Formula:
        step = self.tape.steps[self.index]
        if step[0] == "-" and self.tape.steps[step[1]] == ("number", 0):
            return Formula(self.tape, step[2])
        return 0 - self

    def __pos__(self) -> Formula:
        return self

    def __pow__(self, exponent: Formula | float) -> Formula:
        power = self.tape.formula(exponent)
        if power.constant is None:
            return (power * self.log()).exp()
        checks.within_limit(abs(power.constant), MAX_EXPONENT, "an exponent", _HIGH_POWER)
        if power.constant in (0, 1):
            return self if power.constant else self.tape.formula(1)
        return self.tape.record("power", self.index, power.constant)

    def __rpow__(self, base: float) -> Formula:
        return self.tape.formula(base) ** self

    def exp(self) -> Formula:
        return self.tape.formula(1) if self.constant == 0 else self.tape.record("exp", self.index)

    def log(self) -> Formula:
        return self.tape.record("log", self.index)

    def sin(self) -> Formula:
        return self.tape.record("sin", self.index)

    def cos(self) -> Formula:
        return self.tape.record("cos", self.index)

    def arctan(self) -> Formula:
        return self.tape.record("arctan", self.index)

    def sqrt(self) -> Formula:
        return self**0.5

    def tan(self) -> Formula:
        return self.sin() / self.cos()

    def sinh(self) -> Formula:
        return (self.exp() - (-self).exp()) / 2

    def cosh(self) -> Formula:
        return (self.exp() + (-self).exp()) / 2

    def tanh(self) -> Formula:
        return 1 - 2 / ((2 * self).exp() + 1)

    def expm1(self) -> Formula:
        return self.exp() - 1

    def log10(self) -> Formula:
        return self.log() / self.tape.formula(10).log()

    def radians(self) -> Formula:
        return self * (math.pi / 180)

    deg2rad = radians

    def _has_no_value(self, *_: Any) -> NoReturn:
        self.tape.branched = True
        raise TypeError("a formula has no single value")

    # The caller may catch the error and take another branch, so each of these marks the tape.
    __float__ = __int__ = __complex__ = __index__ = __hash__ = _has_no_value
    __lt__ = __le__ = __gt__ = __ge__ = __abs__ = _has_no_value
    __round__ = __floor__ = __ceil__ = __trunc__ = _has_no_value
    __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = __divmod__ = __rdivmod__ = _has_no_value

    def __getattr__(self, name: str) -> NoReturn:
        """NumPy looks here for a function that formulas lack."""
        self.tape.branched |= not name.startswith("__")
        raise AttributeError(name)

    def __bool__(self) -> bool:
        """``np.polymul`` tests for zeros. The tracer checks that no answer changes the plant."""
        if self.constant is not None:
            return self.constant != 0
        self.tape.tested.add(self.index)
        return self.index not in self.tape.zeros

    def __eq__(self, other: object) -> bool:
        return not self if isinstance(other, Real) and other == 0 else self._has_no_value()


def _arithmetic(symbol: str, x: Formula, y: Formula) -> Formula:
    """Record one operation, unless its result is known exactly."""
    tape, a, b = x.tape, x.constant, y.constant
    if symbol == "/" and b == 0:
        raise ValueError("the model divides by zero")
    if a is not None and b is not None:
        value = ARITHMETIC[symbol](a, b)
        if math.isfinite(value) and value == ARITHMETIC[symbol](Fraction(a), Fraction(b)):
            return tape.formula(value)
    if (symbol in "+-" and b == 0) or (symbol in "*/" and b == 1):
        return x
    if (symbol == "+" and a == 0) or (symbol == "*" and a == 1):
        return y
    if (
        (symbol == "*" and 0 in (a, b))
        or (symbol == "/" and a == 0)
        or (symbol == "-" and x.index == y.index)
    ):
        return tape.formula(0)
    if symbol == "*" and -1 in (a, b):
        return -(y if a == -1 else x)
    operands = sorted([x.index, y.index]) if symbol in "+*" else [x.index, y.index]
    return tape.record(symbol, *operands)


def replayed(
    tape: Tape, steps: Sequence[Sequence[Any]], outputs: Sequence[Any], zeros: Collection[int] = ()
) -> list[Array]:
    """Record some steps on a tape, with 0 in place of `zeros`. Gives the formulas of `outputs`."""
    built = list[Formula]()

    def earlier(index: Any) -> Formula:
        return built[checks.whole(index, "a step's index", 0, len(built) - 1)]

    for kind, *rest in steps:
        if len(built) in zeros:
            built.append(tape.formula(0))
        elif kind in ("number", "parameter"):
            built.append(tape.formula(*rest) if kind == "number" else tape.parameter(*rest))
        elif kind == "power":
            built.append(earlier(rest[0]) ** rest[1])
        elif kind in FUNCTIONS:
            built.append(getattr(earlier(*rest), kind)())
        else:
            operation = ARITHMETIC[checks.choice(kind, "a step", ARITHMETIC)]
            built.append(operation(*map(earlier, rest)))
    formulas = np.frompyfunc(earlier, 1, 1)
    return [formulas(np.array(output, dtype=object)) for output in outputs]


@dataclass(frozen=True, eq=False)
class Formulas:
    """Some arrays of formulas: the steps, and for each entry the step that gives it."""

    steps: tuple[Step, ...]
    outputs: tuple[Array, ...]

    @classmethod
    def of(cls, tape: Tape, arrays: Sequence[Any]) -> Formulas:
        """From nested lists of formulas and numbers. Steps that none of them needs are left out."""
        outputs = tape.places(arrays)
        return cls(tuple(tape.steps), tuple(outputs)).pruned()

    @classmethod
    def from_record(cls, steps: Sequence[Sequence[Any]], outputs: Sequence[Any]) -> Formulas:
        """From a file, whose every step is checked as it is recorded again."""
        tape = Tape()
        return cls.of(tape, replayed(tape, steps, outputs))

    def pruned(self) -> Formulas:
        needed = {int(i) for output in self.outputs for i in output.flat}
        for i in range(len(self.steps) - 1, -1, -1):
            if i in needed:
                needed.update(inputs_of(self.steps[i]))
        place = np.cumsum([i in needed for i in range(len(self.steps))]) - 1
        steps = []
        for step in (self.steps[i] for i in sorted(needed)):
            inputs = [int(place[i]) for i in inputs_of(step)]
            steps.append((step[0], *inputs, *step[1 + len(inputs) :]))
        return Formulas(tuple(steps), tuple(np.asarray(place[output]) for output in self.outputs))

    def step(self, index: int) -> Formulas:
        """One step's formula alone."""
        return Formulas(self.steps, (np.array(index),)).pruned()

    @property
    def parameters(self) -> set[str]:
        return {step[1] for step in self.steps if step[0] == "parameter"}

    @cached_property
    def present(self) -> list[Array]:
        """Which entries of each array are not plain zeros."""
        zeros = [i for i, step in enumerate(self.steps) if step == ("number", 0)]
        return [~np.isin(output, zeros) for output in self.outputs]

    @np.errstate(all="ignore")  # the caller checks that its plant is finite
    def __call__(self, parameters: Mapping[str, float]) -> list[Array]:
        values = _run(self.steps, lambda name: np.float64(parameters[name]), np.float64, np)
        return [np.array(values)[output] for output in self.outputs]

    def exactly(self, parameters: Mapping[str, float]) -> list[Exact]:
        """Rows of values, with no rounding but that of the elementary functions."""
        steps = [
            (*s[:2], int(s[2])) if s[0] == "power" and s[2] % 1 == 0 else s for s in self.steps
        ]
        values = _run(steps, lambda name: Fraction(parameters[name]), Fraction, _ON_FRACTIONS)
        return [Exact.of_fractions([Fraction(values[i]) for i in row]) for row in self.outputs]

    @np.errstate(all="ignore")  # an overflow leaves a remainder that is not finite
    def enclose(self, parameters: Mapping[str, TaylorModel]) -> list[TaylorModel]:
        """Each array as Taylor models, over the cells that `parameters` describe."""
        some = next(iter(parameters.values()))
        if some.monomials.degree:
            clipped = _run(
                self.steps,
                lambda name: Clipped.of(parameters[name]),
                lambda number: Clipped.of(some.constant(number)),
                Clipped,
            )
            values = [step.model for step in clipped]
        else:  # at single points, an interval narrows nothing
            values = _run(self.steps, parameters.__getitem__, some.constant, TaylorModel)
        arrays = []
        for output in self.outputs:
            steps, places = np.unique(output, return_inverse=True)
            row = TaylorModel.concatenate([values[step][None] for step in steps])
            arrays.append(row[places.reshape(output.shape)])
        return arrays

    @cached_property
    def divisors(self) -> frozenset[str]:
        """The parameters that only divide, as masses and time constants mostly do."""
        otherwise = {int(i) for output in self.outputs for i in output.flat}
        for step in self.steps:
            if not (step[0] == "power" and step[2] < 0):
                otherwise.update(inputs_of(step)[: 1 if step[0] == "/" else None])
        steps = enumerate(self.steps)
        return frozenset(s[1] for i, s in steps if s[0] == "parameter" and i not in otherwise)

    def enclose_in_reciprocals(
        self, parameters: Mapping[str, TaylorModel], names: Collection[str]
    ) -> list[TaylorModel]:
        """As `enclose`, but ``1 / x`` is what runs linearly over the cell, for some `divisors` x.

        The entries are then polynomials, which Taylor models hold exactly, so that a high-gain
        loop's cancellations leave no remainder. Enclosures that meet must agree on `names`.
        """
        inverted = {i for i, s in enumerate(self.steps) if s[0] == "parameter" and s[1] in names}

        def rewritten(step: Step) -> Step:
            if step[0] == "/" and step[2] in inverted:
                return "*", *step[1:]
            of_inverted = step[0] == "power" and step[1] in inverted
            return ("power", step[1], -step[2]) if of_inverted else step

        reciprocals = {name: parameters[name].reciprocal_variable() for name in names}
        formulas = Formulas(tuple(map(rewritten, self.steps)), self.outputs)
        return formulas.enclose({**parameters, **reciprocals})

    def text(self, index: int, depth: int = 6) -> str:
        """One step as text, for a message. What is nested too deeply is left out."""
        kind, *rest = self.steps[index]
        if kind in ("number", "parameter"):
            return f"{rest[0]:g}" if kind == "number" else str(rest[0])
        if not depth:
            return "..."

        def operand(i: int, looser: str) -> str:
            inner = self.text(i, depth - 1)
            return f"({inner})" if self.steps[i][0] in looser.split() else inner

        if kind == "power":
            return f"{operand(rest[0], '+ - * / power')}^{rest[1]:g}"
        if kind in FUNCTIONS:
            return f"{kind}({operand(rest[0], '')})"
        looser = {"+": ("", ""), "-": ("", "+ -"), "*": ("+ -", "+ -"), "/": ("+ -", "+ - * /")}
        left, right = map(operand, rest, looser[kind])
        return f"-{right}" if (left, kind) == ("0", "-") else f"{left} {kind} {right}"


def _run(
    steps: Iterable[Step], parameter: Callable[..., Any], number: Callable[..., Any], library: Any
) -> list[Any]:
    values: list[Any] = []
    for kind, *rest in steps:
        if kind in ("number", "parameter"):
            values.append((number if kind == "number" else parameter)(rest[0]))
        elif kind == "power":
            values.append(values[rest[0]] ** rest[1])
        else:
            operation = ARITHMETIC.get(kind) or getattr(library, kind)
            values.append(operation(*(values[i] for i in rest)))
    return values


def shared_divisors(invertible: Iterable[Formulas], others: Iterable[Formulas]) -> frozenset[str]:
    """The parameters that only divide in all the first formulas, and that the others lack."""
    divisors, otherwise = set[str](), set[str]().union(*(f.parameters for f in others))
    for formulas in invertible:
        divisors |= formulas.divisors
        otherwise |= formulas.parameters - formulas.divisors
    return frozenset(divisors - otherwise)
