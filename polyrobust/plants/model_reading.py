"""Turn a user's model into formulas: text, a SymPy expression, or a function that can be traced."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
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
from polyrobust.plants.discretisation import require_short_delay
from polyrobust.plants.parametric_models import DEAD_TIME, OpaqueModel, TransferModel


def transfer_model(
    model: Any, ranges: Ranges, dt: float | None, delay: float
) -> TransferModel | OpaqueModel:
    """Read and check the `model` argument of `PlantFamily.from_parameters`.

    `delay` is a dead time in addition to the model's. If `DEAD_TIME` is among the `ranges`, that
    parameter takes its place. A function that cannot be traced gives an `OpaqueModel`.
    """
    names = [name for name in ranges if name != DEAD_TIME]
    if parser.is_expression(model):
        return _from_expression(model, names, ranges, dt, delay)
    if not callable(model):
        raise TypeError(
            f"model must be a formula or a function of the parameters, not {model!r:.60}"
        )
    if dt is not None and DEAD_TIME in ranges:
        _, longest = ranges[DEAD_TIME]
        require_short_delay(longest / checks.period(dt), dt)

    entries = traced(model, {name: ranges[name] for name in names}, _padded_fraction)
    if entries is not None and dt is not None and dt is not True:
        dead_time = delay_formula(Tape(), ranges, delay)
        traced_model = TransferModel(entries, dead_time, checks.period(dt), continuous=True)
        # Where the formulas fail, the function may still give a plant, such as one of lower order.
        with suppress(ValueError):
            return traced_model.over(ranges)
    return OpaqueModel(model, dt, delay)


def delay_formula(tape: Tape, ranges: Ranges, delay: float, model_delay: Any = 0) -> Formulas:
    """Return the total dead time: the model's, plus the parameter `DEAD_TIME` or else `delay`."""
    added_delay = tape.parameter(DEAD_TIME) if DEAD_TIME in ranges else delay
    return Formulas.of(tape, [model_delay + added_delay])


def _from_expression(
    expression: Any, names: list[str], ranges: Ranges, dt: float | None, delay: float
) -> TransferModel:
    """Read and check a model that is text or a SymPy expression, in `names` and s or z."""
    tape = Tape()
    formula = parser.read(expression, tape, [*names, "s", "z"])
    as_written = Formulas.of(tape, [formula])
    variables = sorted(as_written.parameters - set(names))
    if len(variables) > 1:
        raise ValueError("the model has both s and z: it must be continuous or discrete")
    if not variables and "s" in names:
        raise ValueError("s is the variable of a continuous model, so it cannot be a parameter")
    require_used(names, as_written.parameters)
    continuous = variables != ["z"]
    if continuous and (dt is None or dt is True):
        raise ValueError("the model is continuous, so it needs a sampling period dt in seconds")
    if not continuous and DEAD_TIME in ranges:
        raise ValueError("a model in z has a fixed delay: give it in s for an uncertain one")
    domain.require_defined(as_written, ranges, apart_from=variables)

    num, den, model_delay = as_fraction(formula, "s" if continuous else "z")
    model = TransferModel(
        entries=Formulas.of(tape, [num, den]),
        delay=delay_formula(tape, ranges, delay, model_delay),
        dt=checks.period(True if dt is None else dt),
        continuous=continuous,
        source=(expression, delay) if isinstance(expression, str) else None,
    )
    return model.over(ranges)


def require_used(names: Sequence[str], used: set[str]) -> None:
    """Raise a `ValueError` that names the first parameter which the model does not use."""
    unused = [name for name in names if name not in used]
    if unused:
        raise ValueError(f"the parameter {unused[0]!r:.60} is not used in the model")


def _padded_fraction(result: Any) -> list[Array]:
    """Convert a function's ``(num, den)``, of formulas or floats, to two arrays of one length."""
    if not isinstance(result, tuple):
        raise TypeError("only a pair (num, den) is traced")
    num, den = (np.atleast_1d(np.array(c, dtype=object)) for c in result)
    if num.ndim != 1 or den.ndim != 1:
        raise ValueError("not a proper transfer function")
    surplus = max(len(num) - len(den), 0)
    # A formula is compared by its constant value, so that this is not noted as a test for zero.
    if any(getattr(coefficient, "constant", coefficient) != 0 for coefficient in num[:surplus]):
        raise ValueError("not a proper transfer function")
    padding = [0] * (len(den) - len(num))
    return [np.array(padding + list(num[surplus:]), dtype=object), den]
