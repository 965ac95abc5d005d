"""Turn a user's model into formulas: text, SymPy, or a function that can be traced."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.formulas import domain, parser
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.parameters import Ranges
from polyrobust.formulas.rational import as_fraction
from polyrobust.formulas.tape import Tape
from polyrobust.formulas.tracing import traced
from polyrobust.plants.discretisation import require_short
from polyrobust.plants.parametric_models import DEAD_TIME, OpaqueModel, TransferModel


def transfer_model(
    model: Any, ranges: Ranges, dt: float | None, delay: float
) -> TransferModel | OpaqueModel:
    """The model of `PlantFamily.from_parameters`. `delay` counts unless it is one of `ranges`."""
    names = [name for name in ranges if name != DEAD_TIME]
    if parser.is_expression(model):
        return _from_expression(model, names, ranges, dt, delay)
    if not callable(model):
        raise TypeError(
            f"model must be a formula or a function of the parameters, not {model!r:.60}"
        )
    if dt is not None and DEAD_TIME in ranges:
        require_short(ranges[DEAD_TIME][1] / checks.period(dt), dt)
    entries = traced(model, {name: ranges[name] for name in names}, _padded_fraction)
    if entries is not None and dt is not None and dt is not True:
        found = TransferModel(
            entries, delay_formula(Tape(), ranges, delay), checks.period(dt), True
        )
        try:
            return found.over(ranges)
        except ValueError:  # the function may still give a plant there, such as one of lower order
            pass
    return OpaqueModel(model, dt, delay)


def delay_formula(tape: Tape, ranges: Ranges, delay: float, own: Any = 0) -> Formulas:
    """The model's `own` dead time, plus the one that was given beside it."""
    return Formulas.of(tape, [own + (tape.parameter(DEAD_TIME) if DEAD_TIME in ranges else delay)])


def _from_expression(
    expression: Any, names: list[str], ranges: Ranges, dt: float | None, delay: float
) -> TransferModel:
    tape = Tape()
    formula = parser.read(expression, tape, [*names, "s", "z"])
    whole = Formulas.of(tape, [formula])
    variables = sorted(whole.parameters - set(names))
    if len(variables) > 1:
        raise ValueError("the model has both s and z: it must be continuous or discrete")
    if not variables and "s" in names:
        raise ValueError("s is the variable of a continuous model, so it cannot be a parameter")
    require_used(names, whole.parameters)
    continuous = variables != ["z"]
    if continuous and (dt is None or dt is True):
        raise ValueError("the model is continuous, so it needs a sampling period dt in seconds")
    if not continuous and DEAD_TIME in ranges:
        raise ValueError("a model in z has a fixed delay: give it in s for an uncertain one")
    domain.require_defined(whole, ranges, apart_from=variables)
    num, den, own = as_fraction(formula, "s" if continuous else "z")
    entries, dead_time = Formulas.of(tape, [num, den]), delay_formula(tape, ranges, delay, own)
    period = checks.period(True if dt is None else dt)
    source = (expression, delay) if isinstance(expression, str) else None
    return TransferModel(entries, dead_time, period, continuous, source).over(ranges)


def require_used(names: Sequence[str], used: set[str]) -> None:
    for name in names:
        if name not in used:
            raise ValueError(f"the parameter {name!r:.60} is not used in the model")


def _padded_fraction(result: Any) -> list[Array]:
    if not isinstance(result, tuple):
        raise TypeError("only a pair (num, den) is traced")
    num, den = (np.atleast_1d(np.array(c, dtype=object)) for c in result)
    surplus = max(len(num) - len(den), 0)
    if num.ndim != 1 or den.ndim != 1 or any(getattr(x, "constant", x) != 0 for x in num[:surplus]):
        raise ValueError("not a proper transfer function")
    return [np.array([0] * (len(den) - len(num)) + list(num[surplus:]), dtype=object), den]
