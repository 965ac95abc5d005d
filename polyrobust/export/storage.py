"""A design as versioned JSON. Floats are written in full, so no bit is lost."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

from polyrobust import checks
from polyrobust.design.result import Design, judged
from polyrobust.export import files
from polyrobust.export.boxes import Record, decode_box, decode_model, encode_box, encode_model
from polyrobust.export.files import PathLike
from polyrobust.model.controller import Controller, as_controller
from polyrobust.model.family import PlantFamily, as_family, family_of_box, listable
from polyrobust.model.plant import Plant
from polyrobust.model.spec import (
    PoleSpec,
    SensitivityBound,
    SensitivityBounds,
    as_spec,
    stated_bounds,
)

FORMAT, VERSIONS = "polyrobust-design", (1, 2)


def save(design: Design[Controller], path: PathLike) -> None:
    """Write a polynomial design, with its plants and spec, atomically.

    A file holds no code. A box keeps its formula, or if its model is opaque, its samples.
    """
    design = polynomial_design(design, "save")
    write(design, encode(design), path)


def load(path: PathLike) -> Design[Controller]:
    """Read a polynomial design and verify it afresh: check ``design.verdict``."""
    return read(path, {"polynomial": decode})


def polynomial_design(design: Any, function: str) -> Design[Controller]:
    """The design, with its plants and spec in their usual types, since a user may have built it."""
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a Design, not {type(design).__name__}. To make one of your own "
            'controller: Design(controller, verify(plants, controller, spec), plants, spec, "mine")'
        )
    if type(design.controller).__module__.startswith("statespace_bridge"):
        raise TypeError(f"design is in state space: use statespace_bridge.{function}")
    law, plants, spec = (
        as_controller(design.controller),
        as_family(design.plants),
        as_spec(design.spec),
    )
    return replace(design, controller=law, plants=plants, spec=spec)


def write(design: Design[Any], body: Record, path: PathLike) -> None:
    """Under the lowest version that can hold the design, for the sake of older releases."""
    is_new = (
        "model" in (body.get("box") or ()),
        "ignore_faster_than" in (body.get("spec") or ()),
        any(
            b["kind"] == "disturbance" or "per_sample" in b
            for b in body.get("sensitivity_bounds", ())
        ),
        "bound" in body and body["kind"] != "state-feedback",
    )
    version = 2 if any(is_new) else 1
    record = {"format": FORMAT, "version": version, "method": design.method, "notes": design.notes}
    lines = (
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False, default=lambda v: v.tolist())}"
        for key, value in (record | body).items()
    )
    files.write(path, "{\n" + ",\n".join(lines) + "\n}\n")


def read(path: PathLike, decoders: Mapping[str, Callable[[Record], Design[Any]]]) -> Design[Any]:
    text = files.read_text(path)
    try:
        record = json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved design: its format is not {FORMAT!r}")
    if record.get("version") not in VERSIONS:
        found = record.get("version")
        raise ValueError(f"{path} has format version {found!r}, but this release reads 1 and 2")
    if record.get("kind") in ("state-feedback", "output-feedback") and len(decoders) == 1:
        kind = {"state-feedback": "a state", "output-feedback": "an output"}[record["kind"]]
        raise ValueError(f"{path} holds {kind} feedback: use statespace_bridge.load")
    try:
        return decoders[checks.choice(record["kind"], "kind", decoders)](record)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: the key {error} is missing") from None
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def encode(design: Design[Controller]) -> Record:
    law, family = design.controller, design.plants
    model = encode_model(family.box.model) if family.box else None
    box = family.box and encode_box(family.box, model, lambda plant: {"b": plant.b, "a": plant.a})
    vertices = () if model else listable(family)
    return {
        "kind": "polynomial",
        "controller": {"q": law.q, "p": law.p, "t": law.t, "dt": law.dt},
        "spec": stated_bounds(design.spec),
        "sensitivity_bounds": encode_bounds(design.sensitivity_bounds),
        "plants": [{"b": plant.b, "a": plant.a, "dt": plant.dt} for plant in vertices],
        "box": box,
    } | ({} if design.bound is None else {"bound": design.bound})


def encode_bounds(bounds: SensitivityBounds) -> list[Record]:
    return [{k: v for k, v in asdict(bound).items() if v is not False} for bound in bounds]


def decode(record: Record) -> Design[Controller]:
    vertices, dt = [Plant(**vertex) for vertex in record["plants"]], record["controller"]["dt"]
    if record["box"]:
        box = decode_box(record["box"], decode_model, lambda s: Plant(s["b"], s["a"], dt))
        family = family_of_box(box, None if box.model else vertices)
    else:
        family = PlantFamily(vertices)
    design = judged(
        family,
        Controller(**record["controller"]),
        PoleSpec(**record["spec"]),
        str(record["method"]),
        tuple(map(str, record["notes"])),
        tuple(SensitivityBound(**bound) for bound in record["sensitivity_bounds"]),
    )
    return replace(design, bound=decode_bound(record))


def decode_bound(record: Record) -> float | None:
    return None if record.get("bound") is None else checks.number(record["bound"], "bound")
