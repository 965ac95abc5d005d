"""A state-space system as a function of parameters, and how a user's model becomes one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyrobust import Plant, checks
from polyrobust.algebra import enclosures
from polyrobust.algebra.taylor import Taylor
from polyrobust.checks import Array
from polyrobust.model import domain, parser, systems
from polyrobust.model.box import Box, Parameters
from polyrobust.model.domain import Ranges
from polyrobust.model.family import family_of_box
from polyrobust.model.formula import Formulas, Tape
from polyrobust.model.parametric import NO_FORMULA, Cells, StateModel, coefficients_at, enclosable
from polyrobust.model.reading import require_used
from polyrobust.model.tracing import traced
from statespace_bridge.model.matrices import Vertex, checked_vertex
from statespace_bridge.model.realisation import Layout
from statespace_bridge.model.transfer_matrix import TransferMatrix, transfer_matrix


@dataclass(frozen=True, eq=False)
class Realised:
    """A box of transfer functions, with past outputs and inputs as the state."""

    plants: Box[Plant]
    layout: Layout
    dt: float

    def matrices(self, parameters: Parameters) -> Vertex:
        plant = self.plants.member(np.array(list(parameters.values())))
        return tuple(stack[0] for stack in self.layout.realise(plant.b[None], plant.a[None]))


@dataclass(frozen=True, eq=False)
class Closed:
    """A plant under an output feedback, as a system whose one input does nothing."""

    plant: PlantModel
    law: Vertex  # the controller's A, B, C and D

    @property
    def dt(self) -> float:
        return self.plant.dt

    def matrices(self, parameters: Parameters) -> Vertex:
        A = closed_matrix(self.plant.matrices(parameters), self.law)
        return A, np.zeros((len(A), 1))

    def enclose_matrices(self, cells: Cells) -> tuple[Taylor, ...]:
        assert not isinstance(self.plant, Realised)
        vertex = self.plant.enclose_matrices(cells)
        A = closed_matrix(vertex, self.law, vertex[0].constant, enclosures.inverse)
        return A, A.constant(np.zeros((A.shape[-1], 1)))


def closed_matrix(
    plant: Any, law: Vertex, constant: Any = np.asarray, inverse: Any = np.linalg.inv
) -> Any:
    """The loop's A, with the controller's states last. The plant may be a stack, or enclosed."""
    (A, B, C, D), (Ac, Bc, Cc, Dc) = plant, law
    n, (m, p), (outputs, inputs) = A.shape[-1], Dc.shape, D.shape[-2:]
    of_plant, of_law = np.split(np.eye(n + len(Ac)), [n])
    drives, measures = np.eye(inputs)[:, -m:], np.eye(outputs)[-p:]
    sensed, direct = C @ constant(of_plant), constant(-Dc @ measures)
    u = direct @ sensed + Cc @ of_law
    u = constant(drives) @ inverse(-(direct @ D @ constant(drives)) + np.eye(m)) @ u
    into_law = constant(-of_law.T @ Bc @ measures) @ (sensed + D @ u)
    return (
        constant(of_plant.T) @ (A @ constant(of_plant) + B @ u) + into_law + of_law.T @ Ac @ of_law
    )


PlantModel = StateModel | Realised | TransferMatrix | Closed


def obstacle_to_proof(plant: PlantModel) -> str:
    """Why the model cannot be enclosed, and what to do about it. It is empty if it can be."""
    if isinstance(plant, Closed):
        if isinstance(plant.plant, Realised):
            return "For a proof, give a PoleSpec, or the plant as (A, B, C, D)"
        return obstacle_to_proof(plant.plant)
    if isinstance(plant, TransferMatrix):
        return plant.obstacle
    formulas = enclosable(plant.plants.model if isinstance(plant, Realised) else plant)
    return NO_FORMULA if formulas is None else ""


@np.errstate(all="ignore")
def matrices_at(plant: PlantModel, box: Box[Any], points: Array) -> Vertex | None:
    """Stacks of matrices at many points at once, or None if each must be made on its own."""
    if isinstance(plant, Realised):
        found = coefficients_at(plant.plants, points)
        return plant.layout.realise(found.b, found.a)
    if isinstance(plant, Closed):
        open_loop = matrices_at(plant.plant, box, points)
        if open_loop is None:
            return None
        A = closed_matrix(open_loop, plant.law)
        return A, np.zeros((*A.shape[:-1], 1))
    if obstacle_to_proof(plant):
        return None
    stacks = tuple(M.centre for M in plant.enclose_matrices(box.cells(points, points)))
    return stacks if all(np.isfinite(stack).all() for stack in stacks) else None


def state_model(model: Any, ranges: Ranges, dt: float | None, discrete: bool) -> PlantModel:
    """The model of `PolytopicSystem.from_parameters`."""
    if found := transfer_matrix(model, ranges, dt):
        if found.frame.shape != (1, 1) or not ranges:
            return found
        plants: Box[Plant] = Box(dict(ranges), found.entries[0, 0])
        return Realised(plants, Layout.of(family_of_box(plants)), found.dt)
    entries: Formulas | _Opaque
    if callable(model):
        centre = model(**{name: (low + high) / 2 for name, (low, high) in ranges.items()})
        own = systems.read(centre, "the model")[1] if systems.is_system(centre) else 0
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
        if systems.is_system(found):
            data, _ = systems.read(found, "the model")
            found = data.matrices() if isinstance(data, systems.Transfer) else data
        return list(checked_vertex(found, "the model"))
