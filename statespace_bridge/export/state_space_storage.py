"""Save a design of any kind as JSON, and load it again.

The core writes the keys that all designs share, and the whole file of an RST controller. This
module adds the records of the state-space controllers, of their plants, and of LMI regions. No
verdict is read from a file: a loaded design is verified afresh.
"""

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
    """Write a design of any kind to a JSON file, with its plants and its spec.

    Every number is kept to the last bit, and the file is replaced atomically.

    Parameters
    ----------
    design : Design
        A design with a `StateFeedback`, an `OutputFeedback` or a `polyrobust.Controller`.
    path : str or os.PathLike
        The file to write.

    Raises
    ------
    OSError
        If the file cannot be written. An older file is then left as it was.

    See Also
    --------
    load : Read the file again.
    export_c : Write the controller as C.

    Examples
    --------
    >>> import json, pathlib, tempfile
    >>> import statespace_bridge as ssb
    >>> design = ssb.place(ssb.PolytopicSystem([([[1.1]], [[1]])], dt=0.1), [0.5])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "design.json")
    ...     ssb.save(design, path)
    ...     print(json.loads(path.read_text())["kind"])
    state-feedback
    """
    files.write(path, design_text(design))


def load(path: PathLike) -> Design[Any]:
    """Read a saved design of any kind, and verify it afresh.

    Parameters
    ----------
    path : str or os.PathLike
        A file that `save` or `polyrobust.save` wrote.

    Returns
    -------
    Design
        The design with its new verdict. It is returned even if that fails, so check
        ``design.verdict``.

    Raises
    ------
    ValueError
        If the file is not a saved design, is damaged, or has an unknown format version.

    See Also
    --------
    save : Write such a file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import statespace_bridge as ssb
    >>> design = ssb.place(ssb.PolytopicSystem([([[1.1]], [[1]])], dt=0.1), [0.5])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "design.json")
    ...     ssb.save(design, path)
    ...     loaded = ssb.load(path)
    >>> loaded.controller.K.round(6), loaded.verdict.proved
    (array([[0.6]]), True)
    """
    decoders = {
        "polynomial": storage.decode,
        "state-feedback": _decode_design,
        "output-feedback": _decode_design,
    }
    return storage.read(path, decoders)


def design_text(design: Design[Any]) -> str:
    """Return the content of the file of a design of any kind."""
    controller = getattr(design, "controller", None)
    plants: Any
    if isinstance(controller, StateFeedback):
        plants = loop_for(design.plants, controller)[0]
        transfer_functions = None
    elif isinstance(controller, OutputFeedback):
        plants = design.plants
        transfer_functions = _family_too_long_for_matrices(plants)
    else:
        return storage.design_text(design)
    is_state_feedback = isinstance(controller, StateFeedback)
    saved_plants = transfer_functions or as_system(plants)
    design = replace(design, spec=checked_spec(design.spec, saved_plants.dt))
    spec_is_region = isinstance(design.spec, Region)
    body: Record = {
        "kind": "state-feedback" if is_state_feedback else "output-feedback",
        "controller": controller_record(controller),
        "spec": None if spec_is_region else stated_bounds(design.spec),
        "spec_region": asdict(design.spec) if spec_is_region else None,
        "region": asdict(design.region) if design.region else None,
        "bound": design.bound,
    }
    if transfer_functions:
        body |= storage.encode_family(transfer_functions)
    else:
        body |= _encode_system(as_system(saved_plants), is_state_feedback)
    if design.sensitivity_bounds or not is_state_feedback:
        body["sensitivity_bounds"] = storage.encode_bounds(design.sensitivity_bounds)
    if design.step_bounds:
        body["step_bounds"] = storage.encode_steps(design)
    return storage.as_json(design, body)


def controller_record(controller: Any) -> Record:
    """Return the arguments that build a controller. A reference path of zeros is left out."""
    return {
        name: value
        for name, value in asdict(controller).items()
        if name not in ("Bw", "Dw") or value.any()
    }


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


def _encode_system(system: PolytopicSystem, is_state_feedback: bool) -> Record:
    """Return the key ``system``, and those of ``box``, ``rounded`` and ``outputs`` that apply."""
    plants = system.uncertainty if is_state_feedback else system.described
    box = _encode_box(plants)
    example = plants.example
    has_model = bool(box and box.get("model"))
    vertices = [] if has_model else list(zip(*system.uncertainty.listed.stacks))
    record: Record = {
        "system": {"vertices": vertices, "dt": system.dt, "integrated": system.integrated}
    }
    if box:
        record["box"] = {"model": None} | box
    elif example.rounded:  # older releases skip this key
        unreduced = example.unreduced.matrices if example.unreduced else None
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
    """Return the record of the plants' parameter box, or None if they have none.

    One transfer matrix is saved as a box whose parameters, if it has any, are fixed.
    """
    if is_entrywise(plants) and not plants.box:
        fixed = {name: (value, value) for name, value in plants.example.parameters.items()}
        plants = Box(fixed, plants.example.model)
    if not plants.box:
        return None
    return encode_box(plants.box, lambda plant: {"matrices": plant.matrices})


@encode_model.register
def _encode_system_model(model: SystemModel) -> Record | None:
    """Return the record of a parametric model, or None if it is not made of formulas.

    The key ``output`` holds the matrix of the integrated signals if there are any, and then
    ``plant_output`` holds a replaced output matrix. Otherwise ``output`` holds that.
    """
    plain = model.plain
    plant: Record | None
    if isinstance(plain, TransferMatrix):
        plant = _encode_transfer_matrix(plain)
    else:
        plant = encode_model(cast(Matrices | Realised, plain).model)
    if plant is None:
        return None
    record: Record = {"plant": plant, "realised": isinstance(plain, Realised)}
    if not isinstance(model, Rewired):
        return record | {"output": None, "integrates": False}
    if model.integrated is None:
        return record | {"output": model.output, "integrates": False}
    record |= {"output": model.integrated, "integrates": True}
    if model.output is not None:
        record["plant_output"] = model.output
    return record


@encode_model.register
def _encode_entrywise_model(model: EntrywiseModel) -> Record | None:
    """Return the record of the transfer matrix behind an entrywise model."""
    return encode_model(model.matrix)


def _encode_transfer_matrix(model: TransferMatrix) -> Record:
    """Return the record of a transfer matrix: its shape, and the formulas of its entries."""
    entries = [_encode_entry(position, entry) for position, entry in model.entries.items()]
    return {"form": "transfer matrix", "shape": model.frame.shape, "entries": entries}


def _encode_entry(position: tuple[int, int], entry: TransferModel) -> Record:
    """Return the record of the entry at (row, column), with the names of its parameters."""
    parameters = cast(Formulas, entry.entries).parameters | entry.delay.parameters
    return {"at": position, "uses": sorted(parameters), **(encode_model(entry) or {})}


def _decode_design(record: Record) -> Design[Any]:
    """Build a state-feedback or output-feedback design from its record, and verify it."""
    controller_type = StateFeedback if record["kind"] == "state-feedback" else OutputFeedback
    controller = controller_type(**record["controller"])
    plants: PolytopicSystem | PlantFamily
    if "plants" in record:
        plants = storage.decode_family(record)
        with suppress(ValueError):  # a dead time that is too long for any matrices stays a family
            plants = PolytopicSystem(plants)
    else:
        plants = _decode_system(record)
    spec: PoleSpec | Region
    if record["spec"] is None:
        spec = _decode_region(record["spec_region"])
    else:
        spec = PoleSpec(**record["spec"])
    bounds = storage.decode_bounds(record.get("sensitivity_bounds", ()))
    steps = storage.decode_steps(record)
    verdict = verify(plants, controller, spec, sensitivity_bounds=bounds, step_bounds=steps)
    method = str(record["method"])
    notes = tuple(map(str, record["notes"]))
    region = record["region"]
    if region:
        region = _decode_region(region)
    return Design(
        controller,
        verdict,
        plants,
        spec,
        method,
        notes,
        bounds,
        region=region,
        bound=storage.decode_bound(record),
        step_bounds=steps,
    )


def _decode_region(record: Record) -> Region:
    """Build an LMI region from its record, with the checks of `Region.from_matrices`."""
    parts = []
    for saved in record["parts"]:
        part = Region.from_matrices(saved["R11"], saved["R12"], saved["R22"]).parts[0]
        parts.append(replace(part, c=float(saved["c"])))
    return Region(tuple(parts), str(record["name"]), record["true_area"], bool(record["discrete"]))


def _decode_system(record: Record) -> PolytopicSystem:
    """Build the family of plants from the keys that `_encode_system` writes."""
    saved = record["system"]
    integrated = saved["integrated"]
    if integrated:
        integrated = matrix(integrated, "integrated", None, None)
    dt = checks.period(saved["dt"], continuous=True)
    rounding = record.get("rounded")
    box = record.get("box")

    def decode_plants(vertices: Any) -> Sequence[System]:
        """Build a plant from each saved list of matrices."""
        if vertices and len(vertices[0][0]) > checks.MAX_STATES:
            decoded = [_decode_long_plant(vertex, dt, bool(rounding)) for vertex in vertices]
        else:
            decoded = list(checked_hull(vertices, dt, integrated, bool(rounding)).vertices)
        padded = bool(rounding and rounding["padded"])
        return [replace(plant, padded=padded) for plant in decoded]

    plants: Uncertainty[System]
    if not box:
        plants = Hull(decode_plants(listed(saved["vertices"], "vertices")))
    elif not box["ranges"]:
        plants = one_system(_decode_system_model(box["model"], {}))
    else:
        vertices = decode_plants(saved["vertices"])
        plants = decode_box(
            box, _decode_system_model, lambda plant: decode_plants([plant["matrices"]])[0], vertices
        )
    if rounding and rounding["unreduced"]:
        unreduced = checked_hull([rounding["unreduced"]], dt, rounded=True).example
        plants = Hull([replace(plants.example, unreduced=unreduced)])
    return PolytopicSystem(plants)


def _decode_long_plant(vertex: Any, dt: float, rounded: bool) -> System:
    """Read matrices of over `checks.MAX_STATES` states, as versions 2 and 3 hold a long delay."""
    checks.within_limit(
        len(vertex[0]), checks.MAX_REALISED, "the number of states", checks.FEWER_STATES
    )
    matrices = tuple(checks.finite_array(M, "vertices") for M in vertex)
    realised = recognised_realisation(matrices, dt)
    if realised is None:
        return System(matrices, dt, rounded=rounded)
    return System.realising(*realised)


def _decode_system_model(record: Record, ranges: Ranges) -> SystemModel:
    """Build a parametric model from the record that `_encode_system_model` writes."""
    plant: SystemModel
    if record["realised"]:
        plant = Realised.of(Box(ranges, decode_model(record["plant"], ranges)))
    elif record["plant"]["form"] == "transfer matrix":
        plant = _decode_transfer_matrix(record["plant"], ranges)
    else:
        plant = Matrices(decode_model(record["plant"], ranges))
    if not record["output"]:
        return plant
    output = matrix(record["output"], "output", None, None)
    if not record["integrates"]:
        return Rewired(plant, output)
    plant_output = record.get("plant_output")
    if plant_output:
        plant_output = matrix(plant_output, "plant_output", None, None)
    return Rewired(plant, plant_output, integrated=output)


def _decode_transfer_matrix(record: Record, ranges: Ranges) -> TransferMatrix:
    """Build a transfer matrix from the record that `_encode_transfer_matrix` writes."""
    p, m = (checks.whole(size, "shape", 1, checks.MAX_STATES) for size in record["shape"])
    entries = {}
    for entry in record["entries"]:
        row = checks.whole(entry["at"][0], "at", 0, p - 1)
        column = checks.whole(entry["at"][1], "at", 0, m - 1)
        entries[row, column] = decode_model(entry, {name: ranges[name] for name in entry["uses"]})
    return TransferMatrix.of(entries, (p, m), ranges)
