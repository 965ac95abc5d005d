"""Save and load a design of either kind."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, cast

import numpy as np

from polyrobust import Design, Plant, PlantFamily, PoleSpec, checks
from polyrobust.export import storage
from polyrobust.export.box_records import Record, decode_box, decode_model, encode_box, encode_model
from polyrobust.file_io import files
from polyrobust.file_io.files import PathLike
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.parameters import Ranges
from polyrobust.plants.box import Box
from polyrobust.plants.family import as_family, listed
from polyrobust.plants.parametric_models import TransferModel
from polyrobust.plants.uncertainty import Hull, Uncertainty
from polyrobust.specs.spec import stated_bounds
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.controllers.state_feedback import StateFeedback, loop_for
from statespace_bridge.families.conversions import checked_hull
from statespace_bridge.families.polytopic_system import PolytopicSystem, as_system, one_system
from statespace_bridge.regions.from_spec import checked_spec
from statespace_bridge.regions.region import Region
from statespace_bridge.systems.matrices import Vertex, matrix
from statespace_bridge.systems.realisation import Layout, recognised_realisation
from statespace_bridge.systems.state_space import System
from statespace_bridge.systems.system_models import (
    Matrices,
    Realised,
    Rewired,
    SystemModel,
    model_of,
)
from statespace_bridge.transfer_matrix.entrywise import EntrywiseModel, is_entrywise
from statespace_bridge.transfer_matrix.formula_matrix import TransferMatrix
from statespace_bridge.verification.state_space_verifying import verify


def save(design: Design[Any], path: PathLike) -> None:
    """Write a design of either kind, with its plants and spec, atomically and to the last bit."""
    files.write(path, design_text(design))


def design_text(design: Design[Any]) -> str:
    """Return the content of the file of a design of either kind."""
    law = getattr(design, "controller", None)
    if not isinstance(law, StateFeedback | OutputFeedback):
        return storage.design_text(design)
    by_state = isinstance(law, StateFeedback)
    plants = loop_for(design.plants, law)[0] if isinstance(law, StateFeedback) else design.plants
    family = None if by_state else _family_too_long_for_matrices(plants)
    plants = family or as_system(plants)
    design = replace(design, spec=checked_spec(design.spec, plants.dt))
    by_region = isinstance(design.spec, Region)
    body = {
        "kind": "state-feedback" if by_state else "output-feedback",
        "controller": controller_record(law),
        "spec": None if by_region else stated_bounds(design.spec),
        "spec_region": asdict(design.spec) if by_region else None,
        "region": design.region and asdict(design.region),
        "bound": design.bound,
    }
    body |= storage.encode_family(family) if family else _encode_system(as_system(plants), by_state)
    if design.sensitivity_bounds or not by_state:
        body["sensitivity_bounds"] = storage.encode_bounds(design.sensitivity_bounds)
    if design.step_bounds:
        body["step_bounds"] = storage.encode_steps(design)
    return storage.as_json(design, body)


def _family_too_long_for_matrices(plants: Any) -> PlantFamily | None:
    """Return the plants as transfer functions, if their dead time makes too many states."""
    if not isinstance(plants, Plant | PlantFamily):
        system = as_system(plants)
        if is_entrywise(system.described) or not system.described.example.plant:
            return None
        plants = system.to_family()
    family = as_family(plants)
    states = Layout.of(family.uncertainty, limit=sys.maxsize).states
    return family if states > checks.MAX_STATES else None


def _encode_system(system: PolytopicSystem, by_state: bool) -> Record:
    """Return the key ``system``, and those of ``box``, ``rounded`` and ``outputs`` that apply."""
    plants = system.uncertainty if by_state else system.described
    box, example = _encode_box(plants), plants.example
    has_model = bool(box and box.get("model"))
    vertices = [] if has_model else list(zip(*system.uncertainty.listed.stacks))
    record: Record = {
        "system": {"vertices": vertices, "dt": system.dt, "integrated": system.integrated}
    }
    if box:
        record["box"] = {"model": None} | box
    elif example.rounded:  # older releases skip these
        unreduced = example.unreduced and example.unreduced.matrices
        record["rounded"] = {"padded": example.padded, "unreduced": unreduced}
    if system.integrated is not None and not _integrates_its_outputs(system, vertices):
        record["outputs"] = "the plant's own"  # older releases take them for the integrated ones
    return record


def _integrates_its_outputs(system: PolytopicSystem, vertices: list[Vertex]) -> bool:
    """Tell whether a file's integrated signals are the outputs of its vertices and its model."""
    assert system.integrated is not None
    model = model_of(system.uncertainty)
    if isinstance(model, Rewired) and model.output is not None:
        return False
    integrated = np.pad(system.integrated, ((0, 0), (0, len(system.integrated))))
    return all(np.array_equal(C, integrated) and not D.any() for _, _, C, D in vertices)


def _encode_box(plants: Uncertainty[Any]) -> Record | None:
    """One transfer matrix is a box whose parameters are fixed, if it has any."""
    if is_entrywise(plants) and not plants.box:
        fixed = {name: (x, x) for name, x in plants.example.parameters.items()}
        plants = Box(fixed, plants.example.model)
    return encode_box(plants.box, lambda G: {"matrices": G.matrices}) if plants.box else None


def controller_record(law: Any) -> Record:
    """The arguments that build a controller. A reference path of zeros is left out."""
    return {k: v for k, v in asdict(law).items() if k not in ("Bw", "Dw") or v.any()}


def load(path: PathLike) -> Design[Any]:
    """Read a design of either kind and verify it afresh: check ``design.verdict``."""
    kinds = {"polynomial": storage.decode, "state-feedback": _decode, "output-feedback": _decode}
    return storage.read(path, kinds)


def _decode_system(record: Record) -> PolytopicSystem:
    saved = record["system"]
    integrated = saved["integrated"] and matrix(saved["integrated"], "integrated", None, None)
    dt, origin = checks.period(saved["dt"], continuous=True), record.get("rounded")

    def members(vertices: Any) -> Sequence[System]:
        if vertices and len(vertices[0][0]) > checks.MAX_STATES:
            read = [_long_member(vertex, dt, bool(origin)) for vertex in vertices]
        else:
            read = list(checked_hull(vertices, dt, integrated, bool(origin)).vertices)
        padded = bool(origin and origin["padded"])
        return [replace(member, padded=padded) for member in read]

    plants: Uncertainty[System]
    if record.get("box") and not record["box"]["ranges"]:
        plants = one_system(_decode_model(record["box"]["model"], {}))
    elif record.get("box"):
        vertices = members(saved["vertices"])
        plants = decode_box(
            record["box"], _decode_model, lambda s: members([s["matrices"]])[0], vertices
        )
    else:
        plants = Hull(members(listed(saved["vertices"], "vertices")))
    if origin and origin["unreduced"]:
        unreduced = checked_hull([origin["unreduced"]], dt, rounded=True).example
        plants = Hull([replace(plants.example, unreduced=unreduced)])
    return PolytopicSystem(plants)


def _long_member(vertex: Any, dt: float, rounded: bool) -> System:
    """Read matrices of over `checks.MAX_STATES` states, as versions 2 and 3 hold a long delay."""
    checks.within_limit(
        len(vertex[0]), checks.MAX_REALISED, "the number of states", checks.FEWER_STATES
    )
    matrices = tuple(checks.finite_array(M, "vertices") for M in vertex)
    realised = recognised_realisation(matrices, dt)
    if realised is None:
        return System(matrices, dt, rounded=rounded)
    return System.realising(*realised)


def _decode(record: Record) -> Design[Any]:
    kind = StateFeedback if record["kind"] == "state-feedback" else OutputFeedback
    law = kind(**record["controller"])
    system: PolytopicSystem | PlantFamily
    if "plants" in record:
        system = storage.decode_family(record)
        with suppress(ValueError):  # a dead time that is too long for any matrices stays a family
            system = PolytopicSystem(system)
    else:
        system = _decode_system(record)
    spec = _region(record["spec_region"]) if record["spec"] is None else PoleSpec(**record["spec"])
    bounds = storage.decode_bounds(record.get("sensitivity_bounds", ()))
    return Design(
        law,
        verify(
            system, law, spec, sensitivity_bounds=bounds, step_bounds=storage.decode_steps(record)
        ),
        system,
        spec,
        str(record["method"]),
        tuple(map(str, record["notes"])),
        bounds,
        region=record["region"] and _region(record["region"]),
        bound=storage.decode_bound(record),
        step_bounds=storage.decode_steps(record),
    )


def _region(record: Record) -> Region:
    parts = tuple(
        replace(Region.from_matrices(p["R11"], p["R12"], p["R22"]).parts[0], c=float(p["c"]))
        for p in record["parts"]
    )
    return Region(parts, str(record["name"]), record["true_area"], bool(record["discrete"]))


@encode_model.register
def _(model: SystemModel) -> Record | None:
    plain, rewired = model.plain, model if isinstance(model, Rewired) else None
    plant = (
        _encode_rows(plain)
        if isinstance(plain, TransferMatrix)
        else encode_model(cast(Matrices | Realised, plain).model)
    )
    if plant is None:
        return None
    record: Record = {"plant": plant, "realised": isinstance(plain, Realised)}
    if rewired is None or rewired.integrated is None:
        return record | {"output": rewired and rewired.output, "integrates": False}
    record |= {"output": rewired.integrated, "integrates": True}
    return record if rewired.output is None else record | {"plant_output": rewired.output}


@encode_model.register
def _(model: EntrywiseModel) -> Record | None:
    return encode_model(model.matrix)


def _encode_rows(model: TransferMatrix) -> Record:
    def entry(at: tuple[int, int], G: TransferModel) -> Record:
        uses = cast(Formulas, G.entries).parameters | G.delay.parameters
        return {"at": at, "uses": sorted(uses), **(encode_model(G) or {})}

    entries = [entry(*item) for item in model.entries.items()]
    return {"form": "transfer matrix", "shape": model.frame.shape, "entries": entries}


def _decode_model(record: Record, ranges: Ranges) -> SystemModel:
    if record["realised"]:
        plant: SystemModel = Realised.of(Box(ranges, decode_model(record["plant"], ranges)))
    elif record["plant"]["form"] == "transfer matrix":
        p, m = (checks.whole(n, "shape", 1, checks.MAX_STATES) for n in record["plant"]["shape"])
        entries = {
            (
                checks.whole(e["at"][0], "at", 0, p - 1),
                checks.whole(e["at"][1], "at", 0, m - 1),
            ): decode_model(e, {name: ranges[name] for name in e["uses"]})
            for e in record["plant"]["entries"]
        }
        plant = TransferMatrix.of(entries, (p, m), ranges)
    else:
        plant = Matrices(decode_model(record["plant"], ranges))
    if not record["output"]:
        return plant
    output = matrix(record["output"], "output", None, None)
    if not record["integrates"]:
        return Rewired(plant, output)
    replaced = record.get("plant_output") and matrix(
        record["plant_output"], "plant_output", None, None
    )
    return Rewired(plant, replaced, integrated=output)
