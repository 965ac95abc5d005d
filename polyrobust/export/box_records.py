"""A box in a saved design. Its formulas are text, or lists of arithmetic steps, and never code."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import singledispatch
from typing import Any, get_args

import numpy as np

from polyrobust import checks
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.parameters import Ranges, checked_ranges
from polyrobust.plants.box import Box, Mixtures, Samples
from polyrobust.plants.discretisation import SamplingMethod
from polyrobust.plants.mixture import Mixture
from polyrobust.plants.model_reading import transfer_model
from polyrobust.plants.parametric_models import StateModel, TransferModel
from polyrobust.plants.uncertainty import Hull, ParameterSet, PlantModel, PlantT

Record = dict[str, Any]


def encode_box(box: ParameterSet[PlantT], member: Callable[[PlantT], Record]) -> Record:
    """With its model if that can be encoded, and otherwise with its samples."""
    if model := isinstance(box, Box) and encode_model(box.model):
        origin = {"origin": box.origin} if isinstance(box, Box) and box.origin else {}
        return {"ranges": dict(box.ranges), "model": model} | origin
    samples = [{"parameters": at, **member(plant)} for at, plant in box.samples]
    record = {"ranges": dict(box.ranges), "samples": samples}
    return record if isinstance(box, Samples) and box.hull_decides else record | {"model": None}


def decode_box(
    record: Record,
    model: Callable[[Record, Ranges], PlantModel[PlantT]],
    member: Callable[[Record], PlantT],
    vertices: Iterable[PlantT],
) -> ParameterSet[PlantT]:
    """The `vertices` are read only if the box has no model."""
    ranges = {str(name): checks.interval(ends, name) for name, ends in record["ranges"].items()}
    if record.get("model"):
        decoded, entries = model(record["model"], ranges), _innermost(record["model"])
        if "vertices" in entries:
            return Mixtures(ranges, decoded, _decode_mixture(entries, ranges))
        return Box(checked_ranges(ranges), decoded, origin=str(record.get("origin", "")))
    stored = tuple((sample["parameters"], member(sample)) for sample in record["samples"])
    if not stored or not (hull := Hull(vertices)).count:
        raise ValueError("the box has neither a model nor samples")
    samples = Samples(ranges, stored, hull, hull_decides="model" not in record)
    checks.finite_array(samples.points, "the parameters of the samples")
    return samples


def _innermost(model: Record) -> Record:
    """The entries of the model that a record holds, or wraps."""
    return _innermost(model["plant"]) if "plant" in model else model.get("entries", {})


@singledispatch
def encode_model(model: object) -> Record | None:
    """None for a model that is code. Each kind that is data registers here."""
    return None


@encode_model.register
def _(model: StateModel) -> Record | None:
    if not isinstance(model.entries, Formulas | Mixture):
        return None
    sampling = {"dt": model.dt, "method": model.method, "output": model.output}
    return {"form": "matrices", **sampling, "entries": _encode_entries(model.entries)}


@encode_model.register
def _(model: TransferModel) -> Record:
    if model.source:
        formula, delay = model.source
        return {"form": "formula", "formula": formula, "delay": delay, "dt": model.dt}
    return {
        "form": "transfer",
        "dt": model.dt,
        "continuous": model.continuous,
        "entries": _encode_entries(model.entries),
        "delay": _encode_entries(model.delay),
    }


def decode_model(record: Record, ranges: Ranges) -> Any:
    form = checks.choice(record["form"], "form", ("formula", "transfer", "matrices"))
    dt = checks.period(record["dt"], continuous=form == "matrices")
    if form == "formula":
        return transfer_model(str(record["formula"]), ranges, dt, record["delay"])
    entries = _decode_entries(record["entries"], ranges)
    shapes = [np.shape(x) for x in entries({name: low for name, (low, _) in ranges.items()})]
    if form == "transfer":
        delay = _decode_entries(record["delay"], ranges)
        if len(shapes) != 2 or shapes[0] != shapes[1] or not isinstance(delay, Formulas):
            raise ValueError("the model must have a numerator and a denominator of one length")
        return TransferModel(entries, delay, dt, bool(record["continuous"])).over(ranges)
    checks.within_limit(
        max(map(max, shapes)), checks.MAX_STATES, "the size of the model", checks.FEWER_STATES
    )
    method = record["method"] and checks.choice(
        record["method"], "method", get_args(SamplingMethod)
    )
    output = None if record["output"] is None else checks.finite_array(record["output"], "output")
    return StateModel(entries, dt, method, output).over(ranges)


def _encode_entries(entries: Formulas | Mixture) -> Record:
    if isinstance(entries, Mixture):
        return {"vertices": entries.stacks}
    return {"steps": entries.steps, "outputs": entries.outputs}


def _decode_mixture(record: Record, ranges: Ranges) -> Mixture:
    mixture = Mixture(tuple(checks.finite_array(stack, "vertices") for stack in record["vertices"]))
    checks.whole(len(mixture), "the number of vertices", 2, checks.MAX_VERTICES)
    if list(ranges.items())[: len(mixture)] != list(mixture.ranges.items()):
        raise ValueError("the ranges are not those of the model's vertices")
    return mixture


def _decode_entries(record: Record, ranges: Ranges) -> Formulas | Mixture:
    if "vertices" in record:
        return _decode_mixture(record, ranges)
    formulas = Formulas.from_record(record["steps"], record["outputs"])
    for name in formulas.parameters - set(ranges):
        raise ValueError(f"the model has an unknown name {name!r:.60}")
    return formulas
