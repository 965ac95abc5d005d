"""A user's model as a `SystemModel`: matrices of formulas, a function, or a transfer matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.formulas import domain, parser
from polyrobust.formulas.formula import Formulas, Tape
from polyrobust.formulas.parameters import Parameters, Ranges
from polyrobust.formulas.tracing import traced
from polyrobust.plants import interop
from polyrobust.plants.box import Box
from polyrobust.plants.model_reading import require_used
from polyrobust.plants.parametric_models import StateModel
from statespace_bridge.systems.matrices import checked_vertex
from statespace_bridge.systems.system_models import Matrices, Realised, SystemModel
from statespace_bridge.transfer_matrix.formula_matrix import transfer_matrix


def system_model(model: Any, ranges: Ranges, dt: float | None, discrete: bool) -> SystemModel:
    """The model of `PolytopicSystem.from_parameters`."""
    if not (rows := transfer_matrix(model, ranges, dt)):
        return Matrices(_state_model(model, ranges, dt, discrete))
    if rows.frame.shape != (1, 1) or not ranges:
        return rows
    return Realised.of(Box(dict(ranges), rows.entries[0, 0]))


def _state_model(model: Any, ranges: Ranges, dt: float | None, discrete: bool) -> StateModel:
    entries: Formulas | _Opaque
    if callable(model):
        centre = model(**{name: (low + high) / 2 for name, (low, high) in ranges.items()})
        own = interop.read(centre, "the model")[1] if interop.is_system(centre) else 0
        if own:
            discrete, dt = True, checks.common_period([own, dt or True], "the model and dt")
        entries = _defined(traced(model, ranges, _as_matrices), ranges) or _Opaque(model)
    else:
        tape, names = Tape(), list(ranges)
        read = np.frompyfunc(lambda entry: parser.read(entry, tape, names), 1, 1)
        entries = Formulas.of(tape, [read(M) for M in _as_matrices(model)])
        require_used(names, entries.parameters)
        domain.require_defined(entries, ranges)
    if discrete:
        return StateModel(entries, checks.period(True if dt is None else dt))
    if dt is None or dt is True:
        raise ValueError(
            "the matrices are continuous: give a sampling period dt, or dt=0 to leave them so, or "
            "discrete=True if they are sampled already"
        )
    period = checks.period(dt, continuous=True)
    return StateModel(entries, period, "zoh" if period else None)


def _defined(formulas: Formulas | None, ranges: Ranges) -> Formulas | None:
    try:
        if formulas:
            domain.require_defined(formulas, ranges)
    except ValueError:  # the function may still give a system there
        return None
    return formulas


def _as_matrices(given: Any) -> list[Array]:
    """Nested lists of anything as matrices, shaped as `checked_vertex` would shape numbers."""
    if not isinstance(given, tuple | list):
        raise TypeError(f"model must be a function, or matrices (A, B, ...), not {given!r:.60}")
    arrays = [np.array(M.tolist() if hasattr(type(M), "tolist") else M, object) for M in given]
    for name, array in zip("ABCD", arrays):
        if any(isinstance(entry, list | tuple) for entry in array.flat):
            raise ValueError(f"{name} is ragged: its rows differ in length")
    shaped = checked_vertex([np.zeros(array.shape) for array in arrays], "the model")
    arrays += [np.array(0, dtype=object)] * (len(shaped) - len(arrays))
    if len(arrays) == 4 and not arrays[3].ndim and shaped[3].size > 1 and arrays[3] != 0:
        raise ValueError(f"D of the model must have shape {shaped[3].shape}")
    return [np.resize(array, like.shape) for array, like in zip(arrays, shaped)]


@dataclass(frozen=True)
class _Opaque:
    """A function that gives matrices or a system, and that cannot be traced."""

    function: Callable[..., Any]

    def __call__(self, parameters: Parameters) -> list[Array]:
        found = self.function(**parameters)
        if interop.is_system(found):
            data, _ = interop.read(found, "the model")
            found = data.matrices() if isinstance(data, interop.Transfer) else data
        return list(checked_vertex(found, "the model"))
