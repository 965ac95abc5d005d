"""The checks on the arguments of `output_design`, and on what no controller can do."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import PoleSpec, checks
from polyrobust.checks import Array
from polyrobust.plants.uncertainty import Hull
from statespace_bridge.design.state_feedback_result import (
    Pair,
    require_reachable,
    unreachable_modes,
)
from statespace_bridge.families.polytopic_system import PolytopicSystem, outline, signal_counts
from statespace_bridge.regions.region import Region
from statespace_bridge.systems.matrices import matrix, with_integrals


def checked_pattern(
    plant: PolytopicSystem, pattern: ArrayLike | None, nmeas: int | None, ncon: int | None
) -> Array:
    outputs, inputs = signal_counts(plant)
    if (nmeas is None) != (ncon is None):
        raise ValueError("nmeas and ncon go together")
    if nmeas is not None and (nmeas, ncon) != (outputs, inputs):
        outputs = checks.whole(nmeas, "nmeas, which must leave an output z,", 1, outputs - 1)
        inputs = checks.whole(ncon, "ncon, which must leave an input w,", 1, inputs - 1)
    if pattern is None:
        return np.ones((inputs, outputs), dtype=bool)
    marks = np.asarray(pattern)
    allowed = matrix(marks * 1 if marks.dtype == bool else pattern, "pattern", inputs, outputs) != 0
    if not allowed.any():
        raise ValueError("pattern allows no gain at all")
    return allowed


def feedthrough_allowed(plant: PolytopicSystem, pattern: Array, generalised: bool) -> Array:
    """In continuous time, an H2 norm is finite only if its channel has no feedthrough."""
    if plant.dt:
        return pattern
    (m, p), D = pattern.shape, np.abs(Hull(outline(plant)).stacks[3]).max(axis=0)
    if (D[:-p, :-m] if generalised else D).any():
        raise ValueError(
            "the H2 norm is infinite: the continuous plant has feedthrough from w to z"
        )
    return pattern & ~np.outer(D[:-p, -m:].any(axis=0), D[-p:, :-m].any(axis=1))


def _pairs(plant: PolytopicSystem, pattern: Array) -> tuple[Pair, Pair, Pair]:
    """The A and B that test what the controller reaches, what it sees, and its integrators."""
    (m, p), driven, used = pattern.shape, pattern.any(axis=1), pattern.any(axis=0)

    def reached(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
        return A, B[:, -m:][:, driven]

    def seen(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
        return A.T, C[-p:][used].T

    def integrated(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
        A, _ = with_integrals(A, B, C[-p:][used], plant.dt)
        return reached(A, np.vstack([B, D[-p:][used]]), C, D)

    return reached, seen, integrated


def fixed_modes(plant: PolytopicSystem, pattern: Array) -> Array:
    """The modes that no controller moves, such as those of a generalised plant's weights."""
    reached, seen, _ = _pairs(plant, pattern)
    found = (unreachable_modes(plant, pair, np.isfinite) for pair in (reached, seen))
    return np.unique([pole for modes in found for _, pole in modes])


def require_possible(
    plant: PolytopicSystem, spec: PoleSpec | Region, pattern: Array, integrator: bool
) -> None:
    """Raise if a mode outside the spec is out of reach or out of sight."""
    reached, seen, integrated = _pairs(plant, pattern)
    require_reachable(plant, spec, reached)
    require_reachable(plant, spec, seen, "that no output shows", "a sensor")
    if integrator:
        complaint = (
            "of an integrator, because the inputs cannot hold every output at a value of its own"
        )
        require_reachable(plant, spec, integrated, complaint)
