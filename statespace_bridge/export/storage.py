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
from polyrobust.model.formula import Formulas
from polyrobust.model.plant import Plant
from polyrobust.model.spec import SensitivityBound, stated_bounds
from statespace_bridge.analysis.verification import verify
from statespace_bridge.model.feedback import StateFeedback, loop_for
from statespace_bridge.model.matrices import matrix
from statespace_bridge.model.output import OutputFeedback
from statespace_bridge.model.parametric import PlantModel, Realised
from statespace_bridge.model.realisation import Layout
from statespace_bridge.model.system import (
    PolytopicSystem,
    SystemModel,
    as_system,
    hull_of,
    listable,
    matrix_stacks,
    model_of,
    system_of_box,
)
from statespace_bridge.model.transfer_matrix import TransferMatrix
from statespace_bridge.regions.region import Region
from statespace_bridge.regions.specs import as_target


def save(design: Design[Any], path: PathLike) -> None:
    """Write a design of either kind, with its plants and spec, atomically and to the last bit."""
    law = getattr(design, "controller", None)
    if not isinstance(law, StateFeedback | OutputFeedback):
        return storage.save(design, path)
    by_state = isinstance(law, StateFeedback)
    system = (
        loop_for(design.plants, law)[0]
        if isinstance(law, StateFeedback)
        else as_system(design.plants)
    )
    design = replace(design, spec=as_target(design.spec, system.dt))
    by_region = isinstance(design.spec, Region)
    model = _encode_model(model_of(system))
    body = {
        "kind": "state-feedback" if by_state else "output-feedback",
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
    if not by_state:
        body["sensitivity_bounds"] = storage.encode_bounds(design.sensitivity_bounds)
    if system.box:
        body["box"] = encode_box(system.box, model, _encode_member) | {"model": model}
    return storage.write(design, body, path)


def load(path: PathLike) -> Design[Any]:
    """Read a design of either kind and verify it afresh: check ``design.verdict``."""
    kinds = {"polynomial": storage.decode, "state-feedback": _decode, "output-feedback": _decode}
    return storage.read(path, kinds)


def _decode(record: Record) -> Design[Any]:
    kind = StateFeedback if record["kind"] == "state-feedback" else OutputFeedback
    law, saved = kind(**record["controller"]), record["system"]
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
    bounds = tuple(SensitivityBound(**bound) for bound in record.get("sensitivity_bounds", ()))
    return Design(
        law,
        verify(system, law, spec, sensitivity_bounds=bounds),
        system,
        spec,
        str(record["method"]),
        tuple(map(str, record["notes"])),
        bounds,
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
    if isinstance(model.plant, TransferMatrix):
        entries = [
            {
                "at": at,
                "uses": sorted(G.entries.parameters | G.delay.parameters),
                **(encode_model(G) or {}),
            }
            for at, G in model.plant.entries.items()
            if isinstance(G.entries, Formulas)
        ]
        plant = {"form": "transfer matrix", "shape": model.plant.frame.shape, "entries": entries}
    own = {"realised": realised, "output": model.output, "integrates": model.integrates}
    return plant and {"plant": plant, **own}


def _decode_model(record: Record, ranges: Ranges) -> SystemModel:
    if record["realised"]:
        plants = decode_box(
            {"ranges": ranges, "model": record["plant"]}, decode_model, lambda s: Plant(**s)
        )
        family = family_of_box(plants)
        plant: PlantModel = Realised(plants, Layout.of(family), family.dt)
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
        plant = decode_model(record["plant"], ranges)
    output = record["output"] and matrix(record["output"], "output", None, None)
    return SystemModel(plant, output, bool(record["integrates"]))
