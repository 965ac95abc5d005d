"""Save and load a design of either kind."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, cast

from polyrobust import Design, PoleSpec, checks
from polyrobust.export import storage
from polyrobust.export.boxes import Record, decode_box, decode_model, encode_box, encode_model
from polyrobust.export.files import PathLike
from polyrobust.model.box import Box, Ranges
from polyrobust.model.family import listed
from polyrobust.model.formula import Formulas
from polyrobust.model.parametric import TransferModel
from polyrobust.model.spec import stated_bounds
from polyrobust.model.uncertainty import Hull, Uncertainty
from statespace_bridge.analysis.verification import verify
from statespace_bridge.model.conversions import checked_hull
from statespace_bridge.model.entrywise import EntrywiseModel, is_entrywise
from statespace_bridge.model.feedback import StateFeedback, loop_for
from statespace_bridge.model.matrices import matrix
from statespace_bridge.model.member import System
from statespace_bridge.model.output import OutputFeedback
from statespace_bridge.model.parametric import Matrices, Realised, Rewired, SystemModel
from statespace_bridge.model.system import PolytopicSystem, as_system, one_system
from statespace_bridge.model.transfer_matrix import TransferMatrix
from statespace_bridge.regions.region import Region
from statespace_bridge.regions.specs import checked_spec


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
    design = replace(design, spec=checked_spec(design.spec, system.dt))
    by_region = isinstance(design.spec, Region)
    plants = system.uncertainty if by_state else system.described
    box, example = _encode_box(plants), plants.example
    lists = not (box and box.get("model"))
    body = {
        "kind": "state-feedback" if by_state else "output-feedback",
        "controller": controller_record(law),
        "spec": None if by_region else stated_bounds(design.spec),
        "spec_region": asdict(design.spec) if by_region else None,
        "region": design.region and asdict(design.region),
        "bound": design.bound,
        "system": {
            "vertices": list(zip(*system.uncertainty.listed.stacks)) if lists else [],
            "dt": system.dt,
            "integrated": system.integrated,
        },
    }
    if design.sensitivity_bounds or not by_state:
        body["sensitivity_bounds"] = storage.encode_bounds(design.sensitivity_bounds)
    if design.step_bounds:
        body["step_bounds"] = storage.encode_steps(design)
    if box:
        body["box"] = {"model": None} | box
    elif example.rounded:  # older releases skip these
        unreduced = example.unreduced and example.unreduced.matrices
        body["rounded"] = {"padded": example.padded, "unreduced": unreduced}
    return storage.write(design, body, path)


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


def _decode(record: Record) -> Design[Any]:
    kind = StateFeedback if record["kind"] == "state-feedback" else OutputFeedback
    law, saved = kind(**record["controller"]), record["system"]
    integrated = saved["integrated"] and matrix(saved["integrated"], "integrated", None, None)
    dt, origin = checks.period(saved["dt"], continuous=True), record.get("rounded")

    def members(vertices: Any) -> Sequence[System]:
        hull, padded = (
            checked_hull(vertices, dt, integrated, bool(origin)),
            origin and origin["padded"],
        )
        return [replace(member, padded=bool(padded)) for member in hull.vertices]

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
    system = PolytopicSystem(plants)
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
    return plant and {
        "plant": plant,
        "realised": isinstance(plain, Realised),
        "output": rewired and rewired.output,
        "integrates": bool(rewired and rewired.integrates),
    }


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
    return Rewired(
        plant, matrix(record["output"], "output", None, None), bool(record["integrates"])
    )
