"""Record arithmetic on parameters as a list of steps."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Collection, Sequence
from fractions import Fraction
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array

MAX_STEPS = 20_000
MAX_EXPONENT = 200
_HIGH_POWER = "A longer dead time fits as the argument delay"

# ("number", x), ("parameter", name), ("power", step, x), or an operation and the steps it takes.
Step = tuple[Any, ...]

ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
FUNCTIONS = ("exp", "log", "sin", "cos", "arctan")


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
