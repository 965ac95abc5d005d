"""Record arithmetic on a plant's parameters as a list of steps.

The method is that of the tape (Wengert list) of automatic differentiation. Operator overloading on
`Formula` appends each operation to a `Tape`. A step is a tuple of one of these forms, where i and j
are the indices of earlier steps:

    ("number", value)           a float
    ("parameter", name)
    ("power", i, exponent)      with a float as the exponent
    (function, i)               one of `FUNCTIONS`
    (symbol, i, j)              one of `ARITHMETIC`

A repeated step is recorded once (common subexpression elimination), and constants are folded where
that causes no rounding. So two formulas on one tape that were built alike have the same index.
`polyrobust.formulas.formula` evaluates the steps.
"""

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

MAX_STEPS = 20_000  # the longest tape
MAX_EXPONENT = 200  # the largest magnitude of a constant exponent
_EXPONENT_ADVICE = "A longer dead time fits as the argument delay"

Step = tuple[Any, ...]

ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
FUNCTIONS = ("exp", "log", "sin", "cos", "arctan")  # the others are written in terms of these


def inputs_of(step: Step) -> tuple[int, ...]:
    """Return the indices of the earlier steps that a step uses."""
    if step[0] in ("number", "parameter"):
        return ()
    if step[0] == "power":
        return step[1:2]
    return step[1:]


class Tape:
    """A tape records the steps of formulas as they are built.

    Attributes
    ----------
    steps : list of Step
        The distinct steps, each after its inputs.
    branched : bool
        Whether any code has asked for a formula's value, and so may have branched on it.
    tested_for_zero : set of int
        The steps that have been compared with zero.
    assumed_zero : collection of int
        The steps that answer such a comparison as if they were zero. The tracer sets them.
    """

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.branched = False
        self.tested_for_zero: set[int] = set()
        self.assumed_zero: Collection[int] = ()
        self._index_of: dict[Step, int] = {}

    def record(self, *step: Any) -> Formula:
        """Append a step unless it is on the tape already, and return its formula."""
        if step not in self._index_of:
            checks.within_limit(
                len(self.steps) + 1,
                MAX_STEPS,
                "the model's number of operations",
                checks.FEWER_STATES,
            )
            self._index_of[step] = len(self.steps)
            self.steps.append(step)
        return Formula(self, self._index_of[step])

    def parameter(self, name: str) -> Formula:
        """Return the formula that is just the named parameter."""
        return self.record("parameter", name)

    def formula(self, value: Any) -> Formula:
        """Return a formula as it is, or a number as a formula."""
        if isinstance(value, Formula):
            return value
        # Adding 0.0 turns -0.0 into 0.0.
        return self.record("number", checks.number(value, "a number in the model") + 0.0)

    def step_indices(self, arrays: Sequence[Any]) -> list[Array]:
        """Convert nested lists of formulas and numbers to arrays of their steps' indices."""
        indices_of = np.frompyfunc(lambda entry: self.formula(entry).index, 1, 1)
        return [np.array(indices_of(np.array(array, dtype=object)), dtype=int) for array in arrays]


def _operator(symbol: str, reflected: bool = False) -> Callable[[Formula, Any], Formula]:
    """Return the method of `Formula` for an arithmetic symbol, such as ``__add__``."""

    def apply(self: Formula, other: Any) -> Formula:
        """Record the operation, if the other operand is a formula or a real number."""
        if not isinstance(other, Formula | Real):
            # An array applies the operation to each entry. What other types do is unknown.
            if not isinstance(other, np.ndarray):
                self.tape.branched = True
            return NotImplemented
        other = self.tape.formula(other)
        if reflected:
            return _record_arithmetic(symbol, other, self)
        return _record_arithmetic(symbol, self, other)

    return apply


class Formula:
    """A formula refers to one step of a tape, and arithmetic on it records more steps.

    NumPy's elementary functions work too: on an object, ``np.exp(x)`` calls ``x.exp()``.
    """

    def __init__(self, tape: Tape, index: int) -> None:
        self.tape = tape
        self.index = index

    @property
    def constant(self) -> float | None:
        """Return the formula's value if it is a plain number, and None otherwise."""
        step = self.tape.steps[self.index]
        return step[1] if step[0] == "number" else None

    __add__ = _operator("+")
    __sub__ = _operator("-")
    __mul__ = _operator("*")
    __truediv__ = _operator("/")
    __radd__ = _operator("+", reflected=True)
    __rsub__ = _operator("-", reflected=True)
    __rmul__ = _operator("*", reflected=True)
    __rtruediv__ = _operator("/", reflected=True)

    def __neg__(self) -> Formula:
        """Record ``0 - x``, or undo it if the formula is such a negation already."""
        step = self.tape.steps[self.index]
        if step[0] == "-" and self.tape.steps[step[1]] == ("number", 0):
            return Formula(self.tape, step[2])
        return 0 - self

    def __pos__(self) -> Formula:
        return self

    def __pow__(self, exponent: Formula | float) -> Formula:
        """Record ``x^y``, as ``exp(y log x)`` unless y is a plain number."""
        power = self.tape.formula(exponent)
        if power.constant is None:
            return (power * self.log()).exp()
        checks.within_limit(abs(power.constant), MAX_EXPONENT, "an exponent", _EXPONENT_ADVICE)
        if power.constant == 0:
            return self.tape.formula(1)
        if power.constant == 1:
            return self
        return self.tape.record("power", self.index, power.constant)

    def __rpow__(self, base: float) -> Formula:
        return self.tape.formula(base) ** self

    def exp(self) -> Formula:
        """Record the exponential."""
        if self.constant == 0:
            return self.tape.formula(1)
        return self.tape.record("exp", self.index)

    def log(self) -> Formula:
        """Record the natural logarithm."""
        return self.tape.record("log", self.index)

    def sin(self) -> Formula:
        """Record the sine of an angle in radians."""
        return self.tape.record("sin", self.index)

    def cos(self) -> Formula:
        """Record the cosine of an angle in radians."""
        return self.tape.record("cos", self.index)

    def arctan(self) -> Formula:
        """Record the inverse tangent, in radians."""
        return self.tape.record("arctan", self.index)

    def sqrt(self) -> Formula:
        """Record the square root, as a power."""
        return self**0.5

    def tan(self) -> Formula:
        """Record the tangent, as a quotient."""
        return self.sin() / self.cos()

    def sinh(self) -> Formula:
        """Record the hyperbolic sine, in exponentials."""
        return (self.exp() - (-self).exp()) / 2

    def cosh(self) -> Formula:
        """Record the hyperbolic cosine, in exponentials."""
        return (self.exp() + (-self).exp()) / 2

    def tanh(self) -> Formula:
        """Record the hyperbolic tangent, in a form that holds its argument only once."""
        return 1 - 2 / ((2 * self).exp() + 1)

    def expm1(self) -> Formula:
        """Record ``exp(x) - 1``."""
        return self.exp() - 1

    def log10(self) -> Formula:
        """Record the logarithm to base 10."""
        return self.log() / self.tape.formula(10).log()

    def radians(self) -> Formula:
        """Record the conversion from degrees to radians."""
        return self * (math.pi / 180)

    deg2rad = radians

    def _has_no_value(self, *_: Any) -> NoReturn:
        """Refuse an operation that needs a number.

        The caller may catch the error and take another branch, so the tape is marked too.
        """
        self.tape.branched = True
        raise TypeError("a formula has no single value")

    __float__ = __int__ = __complex__ = __index__ = __hash__ = _has_no_value
    __lt__ = __le__ = __gt__ = __ge__ = __abs__ = _has_no_value
    __round__ = __floor__ = __ceil__ = __trunc__ = _has_no_value
    __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = __divmod__ = __rdivmod__ = _has_no_value

    def __getattr__(self, name: str) -> NoReturn:
        """Mark the tape when NumPy, or other code, looks for a function that formulas lack."""
        if not name.startswith("__"):
            self.tape.branched = True
        raise AttributeError(name)

    def __bool__(self) -> bool:
        """Answer a test for zero, such as ``np.polymul`` makes on leading coefficients.

        The test is noted, and the tracer checks that the other answer gives the same plant.
        """
        if self.constant is not None:
            return self.constant != 0
        self.tape.tested_for_zero.add(self.index)
        return self.index not in self.tape.assumed_zero

    def __eq__(self, other: object) -> bool:
        """Answer a comparison with zero as `__bool__` does, and refuse any other."""
        if isinstance(other, Real) and other == 0:
            return not self
        return self._has_no_value()


def _record_arithmetic(symbol: str, x: Formula, y: Formula) -> Formula:
    """Record ``x symbol y``, unless an exact simplification gives its result."""
    tape = x.tape
    x_value = x.constant
    y_value = y.constant
    if symbol == "/" and y_value == 0:
        raise ValueError("the model divides by zero")

    # Two numbers are folded only if the float result is the exact one.
    if x_value is not None and y_value is not None:
        operation = ARITHMETIC[symbol]
        value = operation(x_value, y_value)
        if math.isfinite(value) and value == operation(Fraction(x_value), Fraction(y_value)):
            return tape.formula(value)

    if (symbol in ("+", "-") and y_value == 0) or (symbol in ("*", "/") and y_value == 1):
        return x
    if (symbol == "+" and x_value == 0) or (symbol == "*" and x_value == 1):
        return y
    if (
        (symbol == "*" and 0 in (x_value, y_value))
        or (symbol == "/" and x_value == 0)
        or (symbol == "-" and x.index == y.index)
    ):
        return tape.formula(0)
    if symbol == "*" and x_value == -1:
        return -y
    if symbol == "*" and y_value == -1:
        return -x

    operands = [x.index, y.index]
    if symbol in ("+", "*"):  # these commute, so both orders become one step
        operands.sort()
    return tape.record(symbol, *operands)


def replay(
    tape: Tape,
    steps: Sequence[Sequence[Any]],
    outputs: Sequence[Any],
    zero_steps: Collection[int] = (),
) -> list[Array]:
    """Record some steps on a tape, and return arrays of the formulas that `outputs` index.

    The steps whose indices are in `zero_steps` are replaced by the number 0. The steps may come
    from a file, so each kind and each index is checked.
    """
    recorded: list[Formula] = []

    def earlier(index: Any) -> Formula:
        """Return the formula of a step that has been replayed already."""
        return recorded[checks.whole(index, "a step's index", 0, len(recorded) - 1)]

    for kind, *arguments in steps:
        if len(recorded) in zero_steps:
            formula = tape.formula(0)
        elif kind == "number":
            formula = tape.formula(*arguments)
        elif kind == "parameter":
            formula = tape.parameter(*arguments)
        elif kind == "power":
            formula = earlier(arguments[0]) ** arguments[1]
        elif kind in FUNCTIONS:
            formula = getattr(earlier(*arguments), kind)()
        else:
            operation = ARITHMETIC[checks.choice(kind, "a step", ARITHMETIC)]
            formula = operation(*map(earlier, arguments))
        recorded.append(formula)
    formulas_of = np.frompyfunc(earlier, 1, 1)
    return [formulas_of(np.array(output, dtype=object)) for output in outputs]
