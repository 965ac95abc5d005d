"""A formula in s or z as a numerator, a denominator and a dead time, which are formulas too.

Fractions are kept as lists of factors. A sum is then put over the least common denominator, and a
fraction of fractions loses the denominators that they share, so the way a model is written adds no
poles to it. A factor that the user wrote both above and below the line is never cancelled.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import reduce
from itertools import zip_longest

from polyrobust import checks
from polyrobust.formulas.expressions import common_factor
from polyrobust.formulas.tape import Formula, Step, inputs_of

Polynomial = list[Formula]  # ascending
Factors = Counter[tuple[int, ...]]  # polynomials, by the steps of their coefficients


@dataclass(frozen=True)
class _Ratio:
    """``gain top / bottom exp(-delay s)``."""

    gain: Formula
    top: Factors
    bottom: Factors
    delay: Formula

    @classmethod
    def constant(cls, gain: Formula) -> _Ratio:
        return cls(gain, Counter(), Counter(), gain.tape.formula(0))

    @classmethod
    def of(cls, c: Polynomial, bottom: Factors, delay: Formula) -> _Ratio:
        """A power of the variable is split off, so that sums can share it."""
        tape, present = delay.tape, [i for i, x in enumerate(c) if x.constant != 0] or [0]
        core = c[present[0] : present[-1] + 1]
        top: Factors = Counter([(tape.formula(0).index, tape.formula(1).index)] * present[0])
        if len(core) == 1:
            return cls(core[0], top, bottom, delay)
        return cls(tape.formula(1), top + Counter([tuple(x.index for x in core)]), bottom, delay)

    def expanded(self, factors: Factors, gain: Formula | float = 1) -> Polynomial:
        tape = self.gain.tape
        _check_degree(factors)
        polynomials = ([Formula(tape, i) for i in factor] for factor in factors.elements())
        return [gain * x for x in reduce(_convolve, polynomials, [tape.formula(1)])]

    def __mul__(self, other: _Ratio) -> _Ratio:
        top, bottom = self.top + other.top, self.bottom + other.bottom
        return _Ratio(self.gain * other.gain, top, bottom, self.delay + other.delay)

    def __truediv__(self, other: _Ratio) -> _Ratio:
        top = self.top + (other.bottom - self.bottom)
        bottom = other.top + (self.bottom - other.bottom)
        return _Ratio(self.gain / other.gain, top, bottom, self.delay - other.delay)

    def __pow__(self, exponent: int) -> _Ratio:
        for factors in (self.top, self.bottom):
            _check_degree(factors, abs(exponent))

        top, bottom = (
            Counter({factor: count * abs(exponent) for factor, count in factors.items()})
            for factors in ((self.top, self.bottom) if exponent > 0 else (self.bottom, self.top))
        )
        return _Ratio(self.gain**exponent, top, bottom, self.delay * exponent)

    def plus(self, other: _Ratio, sign: int) -> _Ratio:
        if self.gain.constant == 0:
            return _Ratio(sign * other.gain, other.top, other.bottom, other.delay)
        if self.delay.index != other.delay.index:
            raise ValueError(
                "the model adds terms with different dead times, but it may have only one, as a "
                "factor exp(-L*s) of the whole"
            )
        terms = _with_common_factor(self, other)
        bottom = terms[0].bottom | terms[1].bottom
        x, y = (part.expanded(part.top + (bottom - part.bottom), part.gain) for part in terms)
        zero = self.gain.tape.formula(0)
        total = [a + b if sign > 0 else a - b for a, b in zip_longest(x, y, fillvalue=zero)]
        return _Ratio.of(total, bottom, self.delay)


def _check_degree(factors: Factors, power: int = 1) -> None:
    degree = power * sum((len(factor) - 1) * count for factor, count in factors.items())
    checks.within_limit(degree, checks.MAX_DEGREE, "the degree of the model", checks.FEWER_STATES)


def _with_common_factor(x: _Ratio, y: _Ratio) -> tuple[_Ratio, _Ratio]:
    """The same terms, with one spelling for any factor that their denominators have in common."""
    own = x.bottom - y.bottom, y.bottom - x.bottom
    if not all(own) or not (factored := common_factor(*(x.expanded(f) for f in own))):
        return x, y
    shared, *rests = (_Ratio.of(c, Counter(), x.delay) for c in factored)
    first, second = (
        _Ratio(
            term.gain / (shared.gain * rest.gain),
            term.top,
            term.bottom - factors + shared.top + rest.top,
            term.delay,
        )
        for term, factors, rest in zip((x, y), own, rests)
    )
    return first, second


def _convolve(x: Polynomial, y: Polynomial) -> Polynomial:
    product = [x[0].tape.formula(0)] * (len(x) + len(y) - 1)
    for i, a in enumerate(x):
        for j, b in enumerate(y):
            product[i + j] += a * b
    return product


def as_fraction(
    formula: Formula, variable: str, *, proper: bool = True
) -> tuple[Polynomial, Polynomial, Formula]:
    """``(num, den, delay)``, with both polynomials descending in `variable`, num padded to den."""
    tape, ratios = formula.tape, dict[int, _Ratio]()

    def ratio(index: int) -> _Ratio:
        return ratios.get(index) or _Ratio.constant(Formula(tape, index))

    for index, step in enumerate(tape.steps[: formula.index + 1]):
        if step == ("parameter", variable):
            ratios[index] = _Ratio.of(
                [tape.formula(0), tape.formula(1)], Counter(), tape.formula(0)
            )
        elif any(i in ratios for i in inputs_of(step)):
            ratios[index] = _applied(step, [ratio(i) for i in inputs_of(step)], variable)
    whole = ratio(formula.index)
    # Each factor below the line is made monic on its own, which keeps its enclosure tight.
    gain, bottom = whole.gain, Counter[tuple[int, ...]]()
    for factor in whole.bottom.elements():
        *lower, lead = (Formula(tape, i) for i in factor)
        gain /= lead
        bottom[(*((x / lead).index for x in lower), tape.formula(1).index)] += 1
    num, den = whole.expanded(whole.top, gain), whole.expanded(bottom)
    if proper and len(num) > len(den):
        raise ValueError(
            f"the plant is improper: its numerator has degree {len(num) - 1} in {variable}, and "
            f"its denominator only {len(den) - 1}"
        )
    return [tape.formula(0)] * (len(den) - len(num)) + num[::-1], den[::-1], whole.delay


def _applied(step: Step, operands: list[_Ratio], variable: str) -> _Ratio:
    kind, (x, *others) = step[0], operands
    if kind in ("+", "-"):
        return x.plus(others[0], 1 if kind == "+" else -1)
    if kind in ("*", "/"):
        return x * others[0] if kind == "*" else x / others[0]
    if kind == "power" and step[2] == int(step[2]):
        return x ** int(step[2])
    if kind == "exp" and variable == "s" and not x.bottom and x.delay.constant == 0:
        offset, *slopes = x.expanded(x.top, x.gain)
        if len(slopes) == 1:
            return _Ratio(offset.exp(), Counter(), Counter(), -slopes[0])
    what = {"power": "a fractional power", "log": "log, or a variable power"}.get(kind, kind)
    allowed = "a ratio of polynomials in z"
    if variable == "s":
        allowed = "a ratio of polynomials in s, with a dead time exp(-L*s)"
    raise ValueError(f"the model has {variable} inside {what}, but it must be {allowed}")
