"""Formulas of a plant's parameters, kept as data: a list of arithmetic steps.

Text, SymPy and traced functions all become such a list. It runs no code of the user's, it can be
saved, and it can be evaluated on numbers or on Taylor models.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.intervals import Clipped
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.formulas.tape import ARITHMETIC, FUNCTIONS, Step, Tape, inputs_of, replayed
from polyrobust.polynomials.exact import Exact


def _in_floats(name: str, x: Fraction) -> Fraction:
    return Fraction(getattr(np, name)(float(x)))


_ON_FRACTIONS = SimpleNamespace(**{name: partial(_in_floats, name) for name in FUNCTIONS})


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
