"""Save and load a design of either kind."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

from polyrobust import Design, PoleSpec, checks
from polyrobust.export import storage
from polyrobust.export.files import PathLike
from polyrobust.export.storage import Record
from polyrobust.model.spec import stated_bounds
from statespace_bridge.analysis.verification import judge
from statespace_bridge.model.feedback import StateFeedback, gain_for
from statespace_bridge.model.system import as_system, augmented_system, matrix, matrix_stacks
from statespace_bridge.regions.region import Region
from statespace_bridge.regions.specs import as_target


def save(design: Design[Any], path: PathLike) -> None:
    """Write a design of either kind, with its plants and spec, atomically and to the last bit."""
    law = getattr(design, "controller", None)
    if not isinstance(law, StateFeedback):
        return storage.save(design, path)
    system, by_region = as_system(design.plants), isinstance(design.spec, Region)
    body = {
        "kind": "state-feedback",
        "controller": asdict(law),
        "spec": None if by_region else stated_bounds(design.spec),
        "spec_region": asdict(design.spec) if by_region else None,
        "region": design.region and asdict(design.region),
        "bound": design.bound,
        "system": {
            "vertices": list(zip(*matrix_stacks(system))),
            "dt": system.dt,
            "integrated": system.integrated,
        },
    }
    return storage.write(design, body, path)


def load(path: PathLike) -> Design[Any]:
    """Read a design of either kind and verify it afresh: check ``design.verdict``."""
    return storage.read(path, {"polynomial": storage.decode, "state-feedback": _decode})


def _decode(record: Record) -> Design[StateFeedback]:
    law, saved = StateFeedback(**record["controller"]), record["system"]
    integrated = saved["integrated"] and matrix(saved["integrated"], "integrated", None, None)
    system = augmented_system(saved["vertices"], saved["dt"], integrated)
    spec = _region(record["spec_region"]) if record["spec"] is None else PoleSpec(**record["spec"])
    return Design(
        law,
        judge(system, gain_for(system, law), as_target(spec, system.dt)),
        system,
        spec,
        str(record["method"]),
        tuple(map(str, record["notes"])),
        region=record["region"] and _region(record["region"]),
        bound=None if record["bound"] is None else checks.number(record["bound"], "bound"),
    )


def _region(record: Record) -> Region:
    parts = tuple(
        replace(Region.from_matrices(p["R11"], p["R12"], p["R22"]).parts[0], c=float(p["c"]))
        for p in record["parts"]
    )
    return Region(parts, str(record["name"]), record["true_area"], bool(record["discrete"]))
