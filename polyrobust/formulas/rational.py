"""Write a formula in s or z as a numerator, a denominator and a dead time, which are formulas too.

Each step of the formula that depends on the variable is evaluated to the factored form

    gain * product(numerator factors) / product(denominator factors) * exp(-delay s).

A sum is put over the least common denominator, and a fraction of fractions loses the denominators
that they share, so the way a model is written adds no poles to it. A factor that the user wrote
both above and below the line is never cancelled.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import reduce
from itertools import zip_longest

from polyrobust import checks
from polyrobust.formulas.expressions import common_factor
from polyrobust.formulas.tape import Formula, Step, inputs_of

Polynomial = list[Formula]  # its coefficients, ascending unless a docstring says otherwise

# A product of polynomials, as a multiset. Each polynomial is the tape indices of its coefficients.
# On these, + multiplies, - divides out the factors in common, and | is the least common multiple.
Factors = Counter[tuple[int, ...]]


@dataclass(frozen=True)
class _Ratio:
    """This stands for ``gain * numerator / denominator * exp(-delay s)``, in factored form."""

    gain: Formula
    numerator: Factors
    denominator: Factors
    delay: Formula

    @classmethod
    def constant(cls, gain: Formula) -> _Ratio:
        """Return a formula that is free of the variable as a ratio."""
        return cls(gain, Counter(), Counter(), gain.tape.formula(0))

    @classmethod
    def of(cls, polynomial: Polynomial, denominator: Factors, delay: Formula) -> _Ratio:
        """Return ``polynomial / denominator * exp(-delay s)``.

        A power of the variable is split off as factors of its own, so that sums can share it.
        """
        tape = delay.tape
        powers = [k for k, coefficient in enumerate(polynomial) if coefficient.constant != 0] or [0]
        cofactor = polynomial[powers[0] : powers[-1] + 1]
        variable = (tape.formula(0).index, tape.formula(1).index)
        numerator: Factors = Counter([variable] * powers[0])
        if len(cofactor) == 1:
            return cls(cofactor[0], numerator, denominator, delay)
        numerator[tuple(coefficient.index for coefficient in cofactor)] += 1
        return cls(tape.formula(1), numerator, denominator, delay)

    def expanded(self, factors: Factors, gain: Formula | float = 1) -> Polynomial:
        """Multiply out some factors on this ratio's tape, times a gain."""
        tape = self.gain.tape
        _check_degree(factors)
        polynomials = ([Formula(tape, i) for i in factor] for factor in factors.elements())
        product = reduce(_convolve, polynomials, [tape.formula(1)])
        return [gain * coefficient for coefficient in product]

    def __mul__(self, other: _Ratio) -> _Ratio:
        """Multiply two ratios, and cancel nothing."""
        numerator = self.numerator + other.numerator
        denominator = self.denominator + other.denominator
        return _Ratio(self.gain * other.gain, numerator, denominator, self.delay + other.delay)

    def __truediv__(self, other: _Ratio) -> _Ratio:
        """Divide two ratios, and cancel only the factors that both denominators have."""
        numerator = self.numerator + (other.denominator - self.denominator)
        denominator = other.numerator + (self.denominator - other.denominator)
        return _Ratio(self.gain / other.gain, numerator, denominator, self.delay - other.delay)

    def __pow__(self, exponent: int) -> _Ratio:
        """Raise the ratio to a whole power, which may be negative."""
        numerator = _power_of(self.numerator, abs(exponent))
        denominator = _power_of(self.denominator, abs(exponent))
        if exponent <= 0:
            numerator, denominator = denominator, numerator
        return _Ratio(self.gain**exponent, numerator, denominator, self.delay * exponent)

    def plus(self, other: _Ratio, sign: int) -> _Ratio:
        """Return ``self + sign * other`` over the least common denominator. The sign is 1 or -1."""
        if self.gain.constant == 0:
            return _Ratio(sign * other.gain, other.numerator, other.denominator, other.delay)
        if self.delay.index != other.delay.index:
            raise ValueError(
                "the model adds terms with different dead times, but it may have only one, as a "
                "factor exp(-L*s) of the whole"
            )
        first, second = _with_common_factor(self, other)
        denominator = first.denominator | second.denominator
        pairs = zip_longest(
            first.numerator_over(denominator),
            second.numerator_over(denominator),
            fillvalue=self.gain.tape.formula(0),
        )
        total = [x + y if sign > 0 else x - y for x, y in pairs]
        return _Ratio.of(total, denominator, self.delay)

    def numerator_over(self, denominator: Factors) -> Polynomial:
        """Return the numerator, gain included, that goes with a multiple of the denominator."""
        return self.expanded(self.numerator + (denominator - self.denominator), self.gain)


def _check_degree(factors: Factors, exponent: int = 1) -> None:
    """Raise a `ValueError` if a power of a product has a higher degree than the limit."""
    degree = exponent * sum((len(factor) - 1) * count for factor, count in factors.items())
    checks.within_limit(degree, checks.MAX_DEGREE, "the degree of the model", checks.FEWER_STATES)


def _power_of(factors: Factors, exponent: int) -> Factors:
    """Raise a product to a non-negative power."""
    _check_degree(factors, exponent)
    return Counter({factor: count * exponent for factor, count in factors.items()})


def _with_common_factor(x: _Ratio, y: _Ratio) -> tuple[_Ratio, _Ratio]:
    """Rewrite two ratios so that a common factor of their denominators is spelled alike in both.

    For example, the denominators ``s^2 + 3 s + 2`` and ``2 s + 2`` both get the factor ``s + 1``.
    """
    only_in_x = x.denominator - y.denominator
    only_in_y = y.denominator - x.denominator
    if not only_in_x or not only_in_y:
        return x, y
    factored = common_factor(x.expanded(only_in_x), y.expanded(only_in_y))
    if factored is None:
        return x, y
    common, x_cofactor, y_cofactor = (_Ratio.of(c, Counter(), x.delay) for c in factored)

    def refactored(ratio: _Ratio, replaced: Factors, cofactor: _Ratio) -> _Ratio:
        """Put ``common * cofactor`` in place of some factors of a ratio's denominator."""
        gain = ratio.gain / (common.gain * cofactor.gain)
        denominator = ratio.denominator - replaced + common.numerator + cofactor.numerator
        return _Ratio(gain, ratio.numerator, denominator, ratio.delay)

    return refactored(x, only_in_x, x_cofactor), refactored(y, only_in_y, y_cofactor)


def _convolve(x: Polynomial, y: Polynomial) -> Polynomial:
    """Multiply two polynomials."""
    product = [x[0].tape.formula(0)] * (len(x) + len(y) - 1)
    for i, x_i in enumerate(x):
        for j, y_j in enumerate(y):
            product[i + j] += x_i * y_j
    return product


def as_fraction(
    formula: Formula, variable: str, *, proper: bool = True
) -> tuple[Polynomial, Polynomial, Formula]:
    """Return ``(num, den, delay)`` such that the formula is ``num / den * exp(-delay s)``.

    Both polynomials descend in `variable`, which is "s" or "z". `den` is monic, and `num` is padded
    with zeros to its length. A longer `num` is an error if `proper` is set.
    """
    ratio = _with_monic_denominator(_as_ratio(formula, variable))
    num = ratio.expanded(ratio.numerator, ratio.gain)
    den = ratio.expanded(ratio.denominator)
    if proper and len(num) > len(den):
        raise ValueError(
            f"the plant is improper: its numerator has degree {len(num) - 1} in {variable}, and "
            f"its denominator only {len(den) - 1}"
        )
    padding = [formula.tape.formula(0)] * (len(den) - len(num))
    return padding + num[::-1], den[::-1], ratio.delay


def _as_ratio(formula: Formula, variable: str) -> _Ratio:
    """Evaluate the steps of a formula in the arithmetic of ratios."""
    tape = formula.tape
    ratios: dict[int, _Ratio] = {}  # for the steps that depend on the variable

    def ratio_of(index: int) -> _Ratio:
        """Return the value of an earlier step."""
        return ratios.get(index) or _Ratio.constant(Formula(tape, index))

    for index, step in enumerate(tape.steps[: formula.index + 1]):
        if step == ("parameter", variable):
            zero = tape.formula(0)
            ratios[index] = _Ratio.of([zero, tape.formula(1)], Counter(), zero)
        elif any(i in ratios for i in inputs_of(step)):
            ratios[index] = _apply_step(step, [ratio_of(i) for i in inputs_of(step)], variable)
    return ratio_of(formula.index)


def _with_monic_denominator(ratio: _Ratio) -> _Ratio:
    """Make each factor of the denominator monic on its own, which keeps its enclosure tight."""
    tape = ratio.gain.tape
    gain = ratio.gain
    denominator: Factors = Counter()
    for factor in ratio.denominator.elements():
        *lower, leading = (Formula(tape, i) for i in factor)
        gain /= leading
        monic = [coefficient / leading for coefficient in lower] + [tape.formula(1)]
        denominator[tuple(coefficient.index for coefficient in monic)] += 1
    return _Ratio(gain, ratio.numerator, denominator, ratio.delay)


def _apply_step(step: Step, operands: list[_Ratio], variable: str) -> _Ratio:
    """Apply a step's operation to ratios, or raise a `ValueError` if the result is no ratio."""
    kind = step[0]
    x = operands[0]
    if kind == "+":
        return x.plus(operands[1], 1)
    if kind == "-":
        return x.plus(operands[1], -1)
    if kind == "*":
        return x * operands[1]
    if kind == "/":
        return x / operands[1]
    if kind == "power" and step[2] == int(step[2]):
        return x ** int(step[2])
    if kind == "exp" and variable == "s" and not x.denominator and x.delay.constant == 0:
        c = x.expanded(x.numerator, x.gain)
        if len(c) == 2:  # exp(c0 + c1 s) is the gain exp(c0) with the dead time -c1
            return _Ratio(c[0].exp(), Counter(), Counter(), -c[1])

    operation = {"power": "a fractional power", "log": "log, or a variable power"}.get(kind, kind)
    if variable == "s":
        allowed = "a ratio of polynomials in s, with a dead time exp(-L*s)"
    else:
        allowed = "a ratio of polynomials in z"
    raise ValueError(f"the model has {variable} inside {operation}, but it must be {allowed}")
