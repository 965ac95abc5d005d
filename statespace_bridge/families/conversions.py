"""From one form of a family to another. Each keeps the plants that the user described."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.plants import interop
from polyrobust.plants.box import Box, hull_as_box
from polyrobust.plants.discretisation import SamplingMethod
from polyrobust.plants.family import PlantFamily, listed
from polyrobust.plants.plant import Plant
from polyrobust.plants.uncertainty import Family, Hull, Stacks, Uncertainty
from statespace_bridge.systems.matrices import checked_vertex
from statespace_bridge.systems.realisation import Layout
from statespace_bridge.systems.state_space import System
from statespace_bridge.systems.system_models import Matrices, Realised, Rewired, model_of
from statespace_bridge.transfer_matrix.control_matrix import realised


def checked_hull(
    vertices: Iterable[Any], dt: float, integrated: Array | None = None, rounded: bool = False
) -> Hull[System]:
    """From tuples of matrices."""
    checked = (checked_vertex(vertex, f"vertex {j}") for j, vertex in enumerate(vertices))
    return _alike([System(vertex, dt, integrated, rounded) for vertex in checked])


def _alike(members: list[System]) -> Hull[System]:
    for j, member in enumerate(members):
        first, own = ([M.shape for M in system.matrices] for system in (members[0], member))
        if own != first:
            raise ValueError(f"vertex {j} has shapes {own}, but vertex 0 has {first}")
    return Hull(members)


def read_systems(vertices: Any, dt: float | None) -> Uncertainty[System]:
    """Whatever `PolytopicSystem` takes."""
    wanted = None if dt is None else checks.period(dt, continuous=True)
    if isinstance(vertices, PlantFamily):
        return realisation(PlantFamily(vertices, dt=wanted or None).uncertainty)
    if isinstance(vertices, Family):
        if wanted is not None:
            checks.common_period([vertices.dt, wanted], "the system and dt")
        return vertices.described
    given = listed(vertices, "vertices")
    if not any(isinstance(v, Plant) or interop.is_system(v) for v in given):
        return checked_hull(given, True if wanted is None else wanted)
    members, fractions = zip(*(_read_one(vertex, alone=len(given) == 1) for vertex in given))
    own = checks.common_period([member.dt for member in members], "the vertices")
    if any(fractions) and not all(fractions):
        raise ValueError("vertices mixes transfer functions and state space, whose states differ")
    if any(fractions) and (own or wanted):
        return realisation(PlantFamily(given, dt=wanted).uncertainty)
    for j, member in enumerate(members):
        checked_vertex(member.matrices, f"vertex {j}")
    if own == 0 and wanted:
        return sampled(_alike(list(members)), checks.number(wanted, "dt", 0), "zoh")
    period = own if wanted is None else checks.common_period([own, wanted], "vertices and dt")
    return _alike([replace(member, dt=period) for member in members])


def _read_one(system: Any, alone: bool) -> tuple[System, bool]:
    """Its matrices, and whether it is a single transfer function."""
    if isinstance(system, Plant):
        return System((), system.dt), True
    if hasattr(system, "num_array") and not system.issiso():
        return realised(system, minimal=alone), False
    data, dt = interop.read(system, "vertices")
    if isinstance(data, interop.Transfer):
        return System(
            data.matrices(), dt or 0.0, rounded=bool(data.den[0] != 1 or data.num[0])
        ), True
    return System(data, dt or 0.0), False


def realisation(plants: Uncertainty[Plant]) -> Uncertainty[System]:
    """With past outputs and inputs as the state."""
    model = Realised.of(plants) if isinstance(plants, Box) else None
    layout = model.layout if model else Layout.of(plants)
    return plants.converted(partial(System.realising, layout=layout), model)


def realised_plants(plants: Uncertainty[System]) -> tuple[Uncertainty[Plant], Layout] | None:
    """The inverse of `realisation`, whatever the outputs are now."""
    if model := model_of(plants):
        if isinstance(plain := model.plain, Realised):
            return plants.converted(System.to_plant, plain.model), plain.layout
    elif (layout := plants.example.layout) and all(G.layout == layout for G in plants.vertices):
        return plants.converted(System.to_plant), layout
    return None


def transfer_functions(plants: Uncertainty[System]) -> Uncertainty[Plant]:
    """Of discrete systems with one input and one output."""
    if plants.example.plant and (known := realised_plants(plants)):
        return known[0]
    if plants.box is None and not _polynomials_are_a_hull(plants.stacks):
        plants = hull_as_box(plants.example, plants.stacks)
    model = model_of(plants)
    return plants.converted(System.to_plant, model.state_model if model else None)


def _polynomials_are_a_hull(stacks: Stacks) -> bool:
    """A determinant is linear in one row or column, so it is if only one of them varies."""
    A, B, C, D = (np.ptp(stack, axis=0) > 0 for stack in stacks)
    entries = np.block([[A, B], [C, D]])
    return bool(min(entries.any(axis=0).sum(), entries.any(axis=1).sum()) <= 1)


def sampled(plants: Uncertainty[System], dt: float, method: SamplingMethod) -> Uncertainty[System]:
    """Sampling keeps no hull, so a hull's real plants become a box of their own."""
    if plants.box is None and plants.count > 1:
        plants = hull_as_box(plants.example, plants.stacks)
    model = model_of(plants)
    held = model and Matrices(replace(model.state_model, dt=dt, method=method))
    return plants.converted(partial(System.sampled, dt=dt, method=method), held)


def with_outputs(plants: Uncertainty[System], C: Array) -> Uncertainty[System]:
    """Replace the outputs of plants that have no integrators by ``C x``."""
    model = model_of(plants)
    return plants.converted(partial(System.with_output, C=C), model and Rewired(model.plain, C))


def with_integrators(plants: Uncertainty[System], C: Array) -> Uncertainty[System]:
    """Append the integrals of ``C x`` to the state. The plants keep their outputs."""
    model = model_of(plants)
    if model is not None:
        replaced_outputs = model.output if isinstance(model, Rewired) else None
        model = Rewired(model.plain, replaced_outputs, integrated=C)
    return plants.converted(partial(System.with_integrator, C=C), model)


def without_integrators(plants: Uncertainty[System]) -> Uncertainty[System]:
    """Undo `with_integrators`. Plants that got their outputs from it keep those."""
    model = model_of(plants)
    if isinstance(plants, Box) and isinstance(model, Rewired):
        own_outputs, _ = model.plain(plants.named(plants.centre)).signals
        if model.output is not None:
            model = Rewired(model.plain, model.output)
        elif own_outputs:
            model = model.plain
        else:
            model = Rewired(model.plain, model.integrated)
    return plants.converted(System.without_integrator, model)


def shared_output(plants: Uncertainty[System]) -> Array:
    """The C of every member, for integral action."""
    stacks = (plants.box.plants_at(plants.box.points) if plants.box else plants).stacks
    if len(stacks) < 4:
        raise ValueError("integral action needs an output: give C")
    model = model_of(plants)
    formulas = model.state_model.output_parameters if model else set()
    if stacks[3].any():
        raise ValueError("integral action is on C x, but the output has direct feedthrough")
    if np.ptp(stacks[2], axis=0).any() or (plants.box and formulas & set(plants.box.uncertain)):
        raise ValueError("the members' C differ: give the one C to integrate")
    return plants.example.matrices[2]
