"""A box in a saved design. Its formulas are text, or lists of arithmetic steps, and never code."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, get_args

import numpy as np

from polyrobust import checks
from polyrobust.model.box import Box, Member, checked_ranges
from polyrobust.model.domain import Ranges, require_defined
from polyrobust.model.formula import Formulas
from polyrobust.model.mixture import Mixture
from polyrobust.model.parametric import StateModel, TransferModel, enclosable
from polyrobust.model.reading import checked, transfer_model
from polyrobust.model.sampling import SamplingMethod

Record = dict[str, Any]


def encode_box(
    box: Box[Member], model: Record | None, member: Callable[[Member], Record]
) -> Record:
    """With its `model` if that could be encoded, and otherwise with its samples."""
    if model is not None:
        return {"ranges": dict(box.ranges), "model": model}
    samples = [{"parameters": at, **member(plant)} for at, plant in box.samples]
    record = {"ranges": dict(box.ranges), "samples": samples}
    return record if box.hull_decides else record | {"model": None}


def decode_box(
    record: Record, model: Callable[[Record, Ranges], Any], member: Callable[[Record], Member]
) -> Box[Member]:
    ranges = {str(name): checks.interval(ends, name) for name, ends in record["ranges"].items()}
    if record.get("model"):
        found, entries = model(record["model"], ranges), _innermost(record["model"])
        mixture = _decode_entries(entries, ranges) if "vertices" in entries else None
        assert mixture is None or isinstance(mixture, Mixture)
        return Box(ranges if mixture else checked_ranges(ranges), found, mixture=mixture)
    samples = tuple((sample["parameters"], member(sample)) for sample in record["samples"])
    if not samples:
        raise ValueError("the box has neither a model nor samples")
    box = Box(ranges, None, samples, hull_decides="model" not in record)
    checks.finite_array(box.points, "the parameters of the samples")
    return box


def _innermost(model: Record) -> Record:
    """The entries of the model that a record holds, or wraps."""
    return _innermost(model["plant"]) if "plant" in model else model.get("entries", {})


def encode_model(model: object) -> Record | None:
    """None for a model that is code."""
    known = enclosable(model)
    if known is None:
        return None
    assert isinstance(known.entries, Formulas | Mixture)
    if isinstance(known, StateModel):
        sampling = {"dt": known.dt, "method": known.method, "output": known.output}
        return {"form": "matrices", **sampling, "entries": _encode_entries(known.entries)}
    if known.source:
        return {
            "form": "formula",
            "formula": known.source[0],
            "delay": known.source[1],
            "dt": known.dt,
        }
    return {
        "form": "transfer",
        "dt": known.dt,
        "continuous": known.continuous,
        "entries": _encode_entries(known.entries),
        "delay": _encode_entries(known.delay),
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
        return checked(TransferModel(entries, delay, dt, bool(record["continuous"])), ranges)
    if isinstance(entries, Formulas):
        require_defined(entries, ranges)
    checks.within_limit(max(map(max, shapes)), checks.MAX_STATES, "the size of the model")
    method = record["method"] and checks.choice(
        record["method"], "method", get_args(SamplingMethod)
    )
    output = None if record["output"] is None else checks.finite_array(record["output"], "output")
    return StateModel(entries, dt, method, output)


def _encode_entries(entries: Formulas | Mixture) -> Record:
    if isinstance(entries, Mixture):
        return {"vertices": entries.stacks}
    return {"steps": entries.steps, "outputs": entries.outputs}


def _decode_entries(record: Record, ranges: Ranges) -> Formulas | Mixture:
    if "vertices" in record:
        mixture = Mixture(
            tuple(checks.finite_array(stack, "vertices") for stack in record["vertices"])
        )
        checks.whole(len(mixture), "the number of vertices", 2, checks.MAX_VERTICES)
        if list(ranges.items())[: len(mixture)] != list(mixture.ranges.items()):
            raise ValueError("the ranges are not those of the model's vertices")
        return mixture
    formulas = Formulas.from_record(record["steps"], record["outputs"])
    for name in formulas.parameters - set(ranges):
        raise ValueError(f"the model has an unknown name {name!r:.60}")
    return formulas
