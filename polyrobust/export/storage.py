"""A design as versioned JSON. Floats are written in full, so no bit is lost."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from polyrobust import checks
from polyrobust.controllers.controller import BaseController, Controller, as_controller
from polyrobust.design.result import Design, verified
from polyrobust.export.box_records import Record, decode_box, decode_model, encode_box
from polyrobust.file_io import files
from polyrobust.file_io.files import PathLike
from polyrobust.plants.family import PlantFamily, as_family
from polyrobust.plants.plant import Plant, real_polynomials, rounded_from
from polyrobust.polynomials.exact import Exact
from polyrobust.specs.spec import (
    PoleSpec,
    SensitivityBound,
    SensitivityBounds,
    WeightedBound,
    as_spec,
    in_units,
    stated_bounds,
)
from polyrobust.specs.step_bounds import StepBound, StepBounds, stated
from polyrobust.specs.weights import Weight

FORMAT, VERSIONS = "polyrobust-design", (1, 2, 3, 4)
_ROUNDING = 1e-10  # the most by which a plant's floats may differ from its real coefficients


def save(design: Design[Controller], path: PathLike) -> None:
    """Write a polynomial design, with its plants and spec, atomically.

    A file holds no code. A box keeps its formula, or if its model is opaque, its samples.
    """
    files.write(path, design_text(design))


def design_text(design: Design[Controller]) -> str:
    """Return the content of a polynomial design's file."""
    design = polynomial_design(design, "save")
    return as_json(design, encode(design))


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
    if isinstance(design.controller, BaseController) and not isinstance(
        design.controller, Controller
    ):
        raise TypeError(f"design is in state space: use statespace_bridge.{function}")
    law, plants, spec = (
        as_controller(design.controller),
        as_family(design.plants),
        as_spec(design.spec),
    )
    return replace(design, controller=law, plants=plants, spec=spec)


def as_json(design: Design[Any], body: Record) -> str:
    """Under the lowest version that can hold the design, for the sake of older releases."""
    version = _lowest_version(body)
    record = {"format": FORMAT, "version": version, "method": design.method, "notes": design.notes}
    lines = (
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False, default=lambda v: v.tolist())}"
        for key, value in (record | body).items()
    )
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    advice = "It could not be loaded again. Give the plants as a formula, or keep fewer vertices"
    checks.within_limit(len(text), checks.MAX_FILE_BYTES, "the file's size, in bytes,", advice)
    return text


def _lowest_version(body: Record) -> int:
    bounds, by_state = body.get("sensitivity_bounds", ()), body["kind"] == "state-feedback"
    third = (
        any("weight" in bound or "scales" in bound for bound in bounds),
        by_state and bounds,
        {"Bw", "Dw"} & set(body["controller"]),
        body.get("step_bounds"),
        any(bound["kind"] in ("balanced", "crossover") for bound in bounds),
    )
    second = (
        "model" in (body.get("box") or ()),
        "ignore_faster_than" in (body.get("spec") or ()),
        any(bound["kind"] == "disturbance" or "per_sample" in bound for bound in bounds),
        "bound" in body and not by_state,
    )
    if "outputs" in body or ("plants" in body and body["kind"] != "polynomial"):
        return 4
    return 3 if any(third) else 2 if any(second) else 1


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
        raise ValueError(f"{path} has format version {found!r}, but this release reads 1 to 4")
    if record.get("kind") in ("state-feedback", "output-feedback") and len(decoders) == 1:
        kind = {"state-feedback": "a state", "output-feedback": "an output"}[record["kind"]]
        raise ValueError(f"{path} holds {kind} feedback: use statespace_bridge.load")
    try:
        return decoders[checks.choice(record["kind"], "kind", decoders)](record)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: the key {error} is missing") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def encode(design: Design[Controller]) -> Record:
    law = design.controller
    extras = {"bound": design.bound, "step_bounds": encode_steps(design)}
    return {
        "kind": "polynomial",
        "controller": {"q": law.q, "p": law.p, "t": law.t, "dt": law.dt},
        "spec": stated_bounds(design.spec),
        "sensitivity_bounds": encode_bounds(design.sensitivity_bounds),
        **encode_family(design.plants),
    } | {key: value for key, value in extras.items() if value is not None}


def encode_family(family: PlantFamily) -> Record:
    """Return the keys ``plants``, ``box`` and perhaps ``unrounded``, which describe a family."""
    box = family.box and encode_box(family.box, lambda plant: {"b": plant.b, "a": plant.a})
    vertices = () if box and box.get("model") else family.uncertainty.listed.vertices
    record: Record = {
        "plants": [{"b": plant.b, "a": plant.a, "dt": plant.dt} for plant in vertices],
        "box": box,
    }
    unrounded = None if box else _encode_unrounded(vertices)
    return record if unrounded is None else record | {"unrounded": unrounded}


def _encode_unrounded(vertices: Sequence[Plant]) -> list[Any] | None:
    """Each vertex's real b and a, as whole numbers over a denominator. Older releases skip them."""
    if not any(plant.unrounded for plant in vertices):
        return None
    return [[[c.numerators, c.denominator] for c in real_polynomials(G)] for G in vertices]


def _decode_vertex(record: Record, unrounded: Any) -> Plant:
    plant = Plant(**record)
    if unrounded is None:
        return plant
    real = [
        Exact(np.array(list(map(int, top)), dtype=object), int(below)) for top, below in unrounded
    ]
    for exact, floats in zip(real, (plant.b, plant.a), strict=True):
        gap = (exact - Exact.of(floats)).rounded() if exact.denominator > 0 else np.inf
        if np.abs(gap).max() > _ROUNDING * np.abs(floats).max():
            return plant  # the file has been edited, and its floats are what the user meant
    return rounded_from(plant, partial(tuple, real))


def encode_bounds(bounds: SensitivityBounds) -> list[Record]:
    def encoded(bound: SensitivityBound) -> Record:
        if isinstance(bound, WeightedBound):
            record = {"kind": bound.kind, "weight": asdict(bound.weight), "level": bound.level}
        else:
            record = {k: v for k, v in asdict(bound).items() if v is not False and k != "scales"}
        return record | ({"scales": bound.scales} if bound.scales else {})

    return list(map(encoded, bounds))


def encode_steps(design: Design[Any]) -> list[Record] | None:
    return list(map(stated, design.step_bounds)) or None


def decode_steps(record: Record) -> StepBounds:
    return tuple(StepBound(**bound) for bound in record.get("step_bounds") or ())


def decode_bounds(records: Iterable[Record]) -> SensitivityBounds:
    def decoded(record: Record) -> SensitivityBound:
        if "scales" in record:
            plain = {key: value for key, value in record.items() if key != "scales"}
            return in_units(decoded(plain), record["scales"])
        if "weight" not in record:
            return SensitivityBound(**record)
        level = checks.number(record["level"], "level", 0)
        return WeightedBound(record["kind"], Weight.checked(**record["weight"]), level)

    return tuple(map(decoded, records))


def decode_family(record: Record) -> PlantFamily:
    """Read the family that `encode_family` wrote."""
    plants, dt = record["plants"], record["controller"]["dt"]
    vertices = list(map(_decode_vertex, plants, record.get("unrounded") or [None] * len(plants)))
    box = record["box"] and decode_box(
        record["box"], decode_model, lambda s: Plant(s["b"], s["a"], dt), vertices
    )
    return PlantFamily(box or vertices)


def decode(record: Record) -> Design[Controller]:
    design = verified(
        decode_family(record),
        Controller(**record["controller"]),
        PoleSpec(**record["spec"]),
        str(record["method"]),
        tuple(map(str, record["notes"])),
        decode_bounds(record["sensitivity_bounds"]),
        step_bounds=decode_steps(record),
    )
    return replace(design, bound=decode_bound(record))


def decode_bound(record: Record) -> float | None:
    return None if record.get("bound") is None else checks.number(record["bound"], "bound")
