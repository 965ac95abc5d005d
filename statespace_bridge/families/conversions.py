"""This module converts a family of plants from one form to another.

Each conversion keeps the plants that the user described. One that is not affine in the coefficients
does not map a hull to the hull of the new vertices, so it first rewrites the hull as a box.
"""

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
    """Return the hull of some tuples of matrices, after checking their shapes."""
    checked = (checked_vertex(vertex, f"vertex {j}") for j, vertex in enumerate(vertices))
    return _hull_of_equal_shapes([System(vertex, dt, integrated, rounded) for vertex in checked])


def _hull_of_equal_shapes(systems: list[System]) -> Hull[System]:
    """Return the hull of some systems, or raise a `ValueError` if their shapes differ."""
    shapes = [[M.shape for M in system.matrices] for system in systems]
    for j, vertex_shapes in enumerate(shapes):
        if vertex_shapes != shapes[0]:
            raise ValueError(f"vertex {j} has shapes {vertex_shapes}, but vertex 0 has {shapes[0]}")
    return Hull(systems)


def read_systems(vertices: Any, dt: float | None) -> Uncertainty[System]:
    """Return the set of plants that the arguments of `PolytopicSystem` describe."""
    requested_dt = None if dt is None else checks.period(dt, continuous=True)
    if isinstance(vertices, PlantFamily):
        return realisation(PlantFamily(vertices, dt=requested_dt or None).uncertainty)
    if isinstance(vertices, Family):
        if requested_dt is not None:
            checks.common_period([vertices.dt, requested_dt], "the system and dt")
        return vertices.described
    vertex_list = listed(vertices, "vertices")
    if any(isinstance(vertex, Plant) or interop.is_system(vertex) for vertex in vertex_list):
        return _read_system_objects(vertex_list, requested_dt)
    return checked_hull(vertex_list, True if requested_dt is None else requested_dt)


def _read_system_objects(vertices: list[Any], requested_dt: float | None) -> Uncertainty[System]:
    """Return the set of plants whose vertices are `Plant`, python-control or SciPy objects."""
    is_only_vertex = len(vertices) == 1
    systems, is_fraction = zip(*(_read_vertex(vertex, is_only_vertex) for vertex in vertices))
    vertex_dt = checks.common_period([system.dt for system in systems], "the vertices")
    if any(is_fraction) and not all(is_fraction):
        raise ValueError("vertices mixes transfer functions and state space, whose states differ")
    if any(is_fraction) and (vertex_dt or requested_dt):
        return realisation(PlantFamily(vertices, dt=requested_dt).uncertainty)

    for j, system in enumerate(systems):
        checked_vertex(system.matrices, f"vertex {j}")
    if vertex_dt == 0 and requested_dt:
        continuous = _hull_of_equal_shapes(list(systems))
        return sampled(continuous, checks.number(requested_dt, "dt", 0), "zoh")
    if requested_dt is None:
        period = vertex_dt
    else:
        period = checks.common_period([vertex_dt, requested_dt], "vertices and dt")
    return _hull_of_equal_shapes([replace(system, dt=period) for system in systems])


def _read_vertex(vertex: Any, is_only_vertex: bool) -> tuple[System, bool]:
    """Return one object in state space, and whether it is a single transfer function.

    A `Plant` gets no matrices here, because it is realised together with its whole family.
    """
    if isinstance(vertex, Plant):
        return System((), vertex.dt), True
    is_transfer_matrix = hasattr(vertex, "num_array") and not vertex.issiso()
    if is_transfer_matrix:
        return realised(vertex, minimal=is_only_vertex), False
    data, dt = interop.read(vertex, "vertices")
    if isinstance(data, interop.Transfer):
        rounded = bool(data.den[0] != 1 or data.num[0])
        return System(data.matrices(), dt or 0.0, rounded=rounded), True
    return System(data, dt or 0.0), False


def realisation(plants: Uncertainty[Plant]) -> Uncertainty[System]:
    """Realise a set of transfer functions, with past outputs and inputs as the state."""
    model = Realised.of(plants) if isinstance(plants, Box) else None
    layout = model.layout if model else Layout.of(plants)
    return plants.converted(partial(System.realising, layout=layout), model)


def realised_plants(plants: Uncertainty[System]) -> tuple[Uncertainty[Plant], Layout] | None:
    """Undo `realisation`, whatever the outputs are now. Return None for any other systems."""
    model = model_of(plants)
    if model is not None:
        underlying = model.plain
        if isinstance(underlying, Realised):
            return plants.converted(System.to_plant, underlying.model), underlying.layout
        return None
    layout = plants.example.layout
    if layout is not None and all(vertex.layout == layout for vertex in plants.vertices):
        return plants.converted(System.to_plant), layout
    return None


def transfer_functions(plants: Uncertainty[System]) -> Uncertainty[Plant]:
    """Return the transfer functions of discrete systems with one input and one output."""
    if plants.example.plant:
        recovered = realised_plants(plants)
        if recovered is not None:
            fractions, _ = recovered
            return fractions
    if plants.box is None and not _polynomials_are_a_hull(plants.stacks):
        plants = hull_as_box(plants.example, plants.stacks)
    model = model_of(plants)
    return plants.converted(System.to_plant, model.state_model if model else None)


def _polynomials_are_a_hull(stacks: Stacks) -> bool:
    """Return whether the hull of these matrices maps onto the hull of their polynomials.

    The numerator and the denominator are determinants, and a determinant is linear in one row or
    column. So it is enough that only one row, or one column, of ``[[A, B], [C, D]]`` varies.
    """
    A, B, C, D = (np.ptp(stack, axis=0) > 0 for stack in stacks)
    varies = np.block([[A, B], [C, D]])
    varying_columns = varies.any(axis=0).sum()
    varying_rows = varies.any(axis=1).sum()
    return bool(min(varying_columns, varying_rows) <= 1)


def sampled(plants: Uncertainty[System], dt: float, method: SamplingMethod) -> Uncertainty[System]:
    """Discretise continuous plants. That keeps no hull, so a hull's plants become a box."""
    if plants.box is None and plants.count > 1:
        plants = hull_as_box(plants.example, plants.stacks)
    model = model_of(plants)
    if model is not None:
        model = Matrices(replace(model.state_model, dt=dt, method=method))
    return plants.converted(partial(System.sampled, dt=dt, method=method), model)


def with_outputs(plants: Uncertainty[System], C: Array) -> Uncertainty[System]:
    """Replace the outputs of plants that have no integrators by ``C x``."""
    model = model_of(plants)
    if model is not None:
        model = Rewired(model.plain, C)
    return plants.converted(partial(System.with_output, C=C), model)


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
        plant_outputs, _ = model.plain(plants.named(plants.centre)).signals
        if model.output is not None:
            model = Rewired(model.plain, model.output)
        elif plant_outputs:
            model = model.plain
        else:
            model = Rewired(model.plain, model.integrated)
    return plants.converted(System.without_integrator, model)


def shared_output(plants: Uncertainty[System]) -> Array:
    """Return the (p, n) matrix C that all the plants share, as integral action needs."""
    examples = plants.box.plants_at(plants.box.points) if plants.box else plants
    stacks = examples.stacks
    if len(stacks) < 4:
        raise ValueError("integral action needs an output: give C")
    model = model_of(plants)
    output_parameters = model.state_model.output_parameters if model else set()
    _, _, C, D = stacks
    if D.any():
        raise ValueError("integral action is on C x, but the output has direct feedthrough")
    # A formula for C may agree at all the examples, and still vary between them.
    if np.ptp(C, axis=0).any() or (plants.box and output_parameters & set(plants.box.uncertain)):
        raise ValueError("the members' C differ: give the one C to integrate")
    return plants.example.matrices[2]
