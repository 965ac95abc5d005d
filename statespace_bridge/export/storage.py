"""Save and load a design of either kind."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

from polyrobust import Design, PoleSpec, checks
from polyrobust.export import storage
from polyrobust.export.boxes import Record, decode_box, decode_model, encode_box, encode_model
from polyrobust.export.files import PathLike
from polyrobust.model.domain import Ranges
from polyrobust.model.family import family_of_box, listed
from polyrobust.model.plant import Plant
from polyrobust.model.spec import stated_bounds
from statespace_bridge.analysis.verification import judge
from statespace_bridge.model.feedback import StateFeedback, gain_for, loop_for
from statespace_bridge.model.matrices import matrix
from statespace_bridge.model.parametric import PlantModel, Realised
from statespace_bridge.model.realisation import Layout
from statespace_bridge.model.system import (
    PolytopicSystem,
    SystemModel,
    hull_of,
    listable,
    matrix_stacks,
    model_of,
    system_of_box,
)
from statespace_bridge.regions.region import Region
from statespace_bridge.regions.specs import as_target


def save(design: Design[Any], path: PathLike) -> None:
    """Write a design of either kind, with its plants and spec, atomically and to the last bit."""
    law = getattr(design, "controller", None)
    if not isinstance(law, StateFeedback):
        return storage.save(design, path)
    system, _ = loop_for(design.plants, law)
    design = replace(design, spec=as_target(design.spec, system.dt))
    by_region = isinstance(design.spec, Region)
    model = _encode_model(model_of(system))
    body = {
        "kind": "state-feedback",
        "controller": asdict(law),
        "spec": None if by_region else stated_bounds(design.spec),
        "spec_region": asdict(design.spec) if by_region else None,
        "region": design.region and asdict(design.region),
        "bound": design.bound,
        "system": {
            "vertices": [] if model else list(zip(*matrix_stacks(listable(system)))),
            "dt": system.dt,
            "integrated": system.integrated,
        },
    }
    if system.box:
        body["box"] = encode_box(system.box, model, _encode_member) | {"model": model}
    return storage.write(design, body, path)


def load(path: PathLike) -> Design[Any]:
    """Read a design of either kind and verify it afresh: check ``design.verdict``."""
    return storage.read(path, {"polynomial": storage.decode, "state-feedback": _decode})


def _decode(record: Record) -> Design[StateFeedback]:
    law, saved = StateFeedback(**record["controller"]), record["system"]
    integrated = saved["integrated"] and matrix(saved["integrated"], "integrated", None, None)
    dt, box = checks.period(saved["dt"], continuous=True), None
    if record.get("box"):
        box = decode_box(
            record["box"], _decode_model, lambda s: hull_of([s["matrices"]], dt, integrated)
        )
    if box and box.model:
        system = system_of_box(box)
    else:
        system = hull_of(listed(saved["vertices"], "vertices"), dt, integrated, box)
    spec = _region(record["spec_region"]) if record["spec"] is None else PoleSpec(**record["spec"])
    return Design(
        law,
        judge(system, gain_for(system, law), as_target(spec, system.dt)),
        system,
        spec,
        str(record["method"]),
        tuple(map(str, record["notes"])),
        region=record["region"] and _region(record["region"]),
        bound=storage.decode_bound(record),
    )


def _region(record: Record) -> Region:
    parts = tuple(
        replace(Region.from_matrices(p["R11"], p["R12"], p["R22"]).parts[0], c=float(p["c"]))
        for p in record["parts"]
    )
    return Region(parts, str(record["name"]), record["true_area"], bool(record["discrete"]))


def _encode_member(member: PolytopicSystem) -> Record:
    return {"matrices": [stack[0] for stack in matrix_stacks(member)]}


def _encode_model(model: SystemModel | None) -> Record | None:
    if model is None:
        return None
    realised = isinstance(model.plant, Realised)
    plant = encode_model(
        model.plant.plants.model if isinstance(model.plant, Realised) else model.plant
    )
    own = {"realised": realised, "output": model.output, "integrates": model.integrates}
    return plant and {"plant": plant, **own}


def _decode_model(record: Record, ranges: Ranges) -> SystemModel:
    if record["realised"]:
        plants = decode_box(
            {"ranges": ranges, "model": record["plant"]}, decode_model, lambda s: Plant(**s)
        )
        family = family_of_box(plants)
        plant: PlantModel = Realised(plants, Layout.of(family), family.dt)
    else:
        plant = decode_model(record["plant"], ranges)
    output = record["output"] and matrix(record["output"], "output", None, None)
    return SystemModel(plant, output, bool(record["integrates"]))
