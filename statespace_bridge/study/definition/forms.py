"""Read the ``[plant]`` section, in each of the forms that it can take."""

from __future__ import annotations

import re
from dataclasses import fields, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from polyrobust import Fit, checks, fit, read_log
from polyrobust.checks import Array
from polyrobust.formulas import parser
from polyrobust.formulas.formula import Tape
from polyrobust.formulas.parameters import corners
from polyrobust.identification.defaults import usual_period
from polyrobust.identification.fitting import SPREAD
from polyrobust.plants.box import Box, Samples
from polyrobust.plants.family import PlantFamily, continuous_hull
from polyrobust.plants.interop import Transfer
from polyrobust.plants.parametric_models import TransferModel
from polyrobust.plants.plant import Plant
from polyrobust.plants.uncertainty import Hull
from polyrobust.polynomials.hurwitz import kharitonov_plants
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.maglev.rig import DT, POSITIONS, Maglev
from statespace_bridge.study.definition import matfile
from statespace_bridge.study.definition.reader import fold, under
from statespace_bridge.study.definition.schema import PlantSection, VertexSection
from statespace_bridge.study.definition.study_plant import Fraction, StudyPlant


def read_plant(section: PlantSection, folder: Path) -> StudyPlant:
    if section.dt is not None and section.dt <= 0:
        raise ValueError(
            "plant.dt: must be the sampling period, above 0; for continuous matrices also write "
            "continuous = true"
        )
    if section.logs:
        return fitted_plant(_fit(section, folder), section)
    _refuse(section, ("spread",), "anything but logs")
    typed = section.given(*VertexSection.model_fields)

    sources = [*section.given("model", "file", "vertices"), *list(typed)[:1]]
    if len(sources) != 1:
        forms = "num and den, b and a, A and B, vertices, file or model"
        found = f"; it has {' and '.join(sources)}" if sources else ""
        raise ValueError(f"plant: give exactly one of {forms}{found}")
    if section.file:
        with under("plant.file"):
            section, from_file = _from_file(section, folder / section.file.replace("\\", "/"))
    if isinstance(section.model, list):
        _refuse(
            section,
            ("sampling", "kharitonov", "nominal", "positions", "delay"),
            "a matrix of formulas",
        )
        with under("plant"):
            given = section.parameters or {}
            return StudyPlant(
                PolytopicSystem.from_parameters(section.model, given, dt=section.dt),
                transfer_matrix=True,
            )
    if section.model and section.model.strip().lower() == "maglev":
        return _rig(section)
    if section.model:
        _refuse(section, ("continuous", "sampling", "kharitonov", "nominal", "positions"), "model")
        with under("plant"):
            return _formula(section.model, section, section.dt)
    models, dt = (
        from_file if section.file else section.vertices or [VertexSection(**typed)],
        section.dt,
    )
    kinds = set()
    for j, model in enumerate(models):
        with under(f"plant.vertices[{j}]" if section.vertices else "plant"):
            kinds.add(_kind(model))
    if len(kinds) > 1:
        raise ValueError("plant.vertices: all must have the same form")
    kind = kinds.pop()
    _refuse(
        section,
        {"matrices": ("delay", "kharitonov", "nominal"), "b and a": ("sampling", "kharitonov")}.get(
            kind, ("sampling",)
        ),
        kind,
    )
    _refuse(section, ("positions",), kind)
    if len(models) > 1 or section.file or section.kharitonov:
        _refuse(section, ("parameters",), "vertices, a file or kharitonov")
    if kind != "matrices" and section.continuous not in (None, kind == "num and den"):
        raise ValueError(
            "plant.continuous: num and den are always in s, and b and a always in z^-1"
        )
    if dt is None and (section.continuous or kind == "num and den"):
        raise ValueError(
            "plant.dt: missing; a continuous plant needs the controller's sampling period"
        )
    with under("plant"):
        if section.parameters is not None or _has_text(list(typed.values())):
            return _with_formulas(section, models[0], kind, dt)
        return (_state_space if kind == "matrices" else _transfer)(section, models, dt or True)


def _fit(section: PlantSection, folder: Path) -> Fit:
    others = (
        "file",
        "vertices",
        "delay",
        "continuous",
        "sampling",
        "kharitonov",
        "nominal",
        "positions",
    )
    _refuse(section, (*VertexSection.model_fields, *others), "logs")
    if isinstance(section.model, list):
        raise ValueError("plant.model: logs are fitted by one formula")
    with under("plant.logs"):
        logs = [
            read_log(folder / log.file.replace("\\", "/"), **log.model_dump(exclude={"file"}))
            for log in section.logs or ()
        ]
        return fit(logs, section.model, bounds=section.parameters)


def fitted_plant(found: Fit, section: PlantSection) -> StudyPlant:
    spread = SPREAD if section.spread is None else section.spread
    with under("plant"):
        family = found.family(section.dt or usual_period(found), spread)
    return replace(_of_formula(family), fit=found, spread=spread)


def _from_file(section: PlantSection, path: Path) -> tuple[PlantSection, list[VertexSection]]:
    """The file's models, and the section with what the file says about time."""
    models, stored = matfile.read(path)
    dt, continuous = section.dt, section.continuous
    if stored is not None and stored > 0:
        dt = checks.common_period([dt or True, stored], "the study and the file")
    if stored == 0:
        if continuous is False:
            raise ValueError("the file has Ts = 0, but the study says continuous = false")
        continuous = True
    if isinstance(models, matfile.TransferRows):
        if stored and continuous is None:
            continuous = False
        rows = models.formulas(continuous is not False)
        return section.model_copy(update={"dt": dt, "model": rows}), []
    if models[0].den is not None and stored and continuous is None:
        raise ValueError(
            "num and den are in s, but the file has a period. If they are in z, add continuous = "
            "false, or save them as b and a; if in s, add continuous = true"
        )
    if models[0].den is not None and continuous is False:
        fractions = (Transfer.of(model.num, model.den) for model in models)
        models = [VertexSection(b=G.num.tolist(), a=G.den.tolist()) for G in fractions]
    return section.model_copy(update={"dt": dt, "continuous": continuous}), models


def _refuse(section: PlantSection, keys: tuple[str, ...], kind: str) -> None:
    for key in section.given(*keys):
        raise ValueError(f"plant.{key}: does not apply to a plant given by {kind}")


def _kind(model: VertexSection) -> str:
    """Keys have no case, so A is told from a by its shape: a matrix is a list of rows."""
    keys = set(model.given(*VertexSection.model_fields))
    if keys == {"num", "den"}:
        return "num and den"
    if not {"a", "b"} <= keys <= {"a", "b", "c", "d"}:
        raise ValueError(f"needs num and den, or b and a, or A and B, but has {sorted(keys)}")
    flat = isinstance(model.a, list) and not (model.a and isinstance(model.a[0], list))
    return "b and a" if flat and keys == {"a", "b"} else "matrices"


def _rig(section: PlantSection) -> StudyPlant:
    """Its positions are a range, and any parameter may be one. Their names have no case."""
    _refuse(section, ("delay", "continuous", "sampling", "kharitonov", "nominal"), "model")
    known, positions = [f.name for f in fields(Maglev)], tuple(section.positions or POSITIONS)
    given = fold({"rig": section.parameters or {}})["rig"]
    for key in set(given) - set(known):
        raise ValueError(f"plant.parameters.{key}: unknown key; the rig has {', '.join(known)}")
    with under("plant"):
        ranges = {name: checks.interval(value, name) for name, value in given.items()}
        rig = Maglev(**{name: (low + high) / 2 for name, (low, high) in ranges.items()})
        uncertain = {name: ends for name, ends in ranges.items() if ends[0] < ends[1]}
        unsampled = rig.linearize(positions, dt=0, parameters=uncertain)
        return StudyPlant(
            unsampled.sample(section.dt or DT), unsampled, rig=rig, positions=positions
        )


def _has_text(value: Any) -> bool:
    return any(map(_has_text, value)) if isinstance(value, list) else isinstance(value, str)


def _parameters(section: PlantSection) -> dict[str, Any]:
    if not section.parameters:
        raise ValueError(
            "a formula needs [plant.parameters], with a value or a range for each of its names; "
            "write plain numbers without quotes, and with a decimal point, not a decimal comma"
        )
    return section.parameters


def _formula(model: str, section: PlantSection, dt: float | None) -> StudyPlant:
    delay = section.delay or 0
    if (
        section.parameters
        or set(parser.words(model)) - {"s", "z", *parser.RESERVED}
        or "," in model
    ):
        return _of_formula(
            PlantFamily.from_parameters(model, _parameters(section), dt=dt, delay=delay)
        )
    return _of_formula(PlantFamily.from_parameters(model, {}, dt=dt, delay=delay))


def _of_formula(family: PlantFamily) -> StudyPlant:
    if (box := family.box) is None:
        return StudyPlant(family)
    assert isinstance(box, Box) and isinstance(box.model, TransferModel)
    if not box.model.continuous:
        return StudyPlant(family)
    points = [box.named(point) for point in (box.centre, *box.first_points())]
    nominal, *fractions = ((num, den) for num, den in map(box.model.entries, points))
    longest = max(box.model.delay(parameters)[0].item() for parameters in points)
    return StudyPlant(
        family, fractions, longest, nominal, nominal_delay=box.model.delay(points[0])[0].item()
    )


def _with_formulas(
    section: PlantSection, model: VertexSection, kind: str, dt: float | None
) -> StudyPlant:
    """A plant whose coefficients or entries may be text."""
    _refuse(section, ("nominal",), "formulas")
    if kind != "matrices":
        continuous = kind == "num and den"
        top, bottom = (model.num, model.den) if continuous else (model.b, model.a)
        return _formula(
            f"({_sum_of(top, continuous)}) / ({_sum_of(bottom, continuous)})", section, dt
        )
    matrices, parameters = _matrices(model), _parameters(section)
    if section.continuous:
        return _sampled(
            PolytopicSystem.from_parameters(matrices, parameters, dt=0), section, dt or True
        )
    _refuse(section, ("sampling",), "discrete matrices")
    return StudyPlant(PolytopicSystem.from_parameters(matrices, parameters, dt=dt, discrete=True))


def _sum_of(coefficients: Any, continuous: bool) -> str:
    entries = coefficients if isinstance(coefficients, list) else [coefficients]
    if not entries or any(isinstance(entry, list) for entry in entries):
        raise ValueError("beside formulas, give an interval a name in [plant.parameters]")
    for entry in entries:  # each must be a formula on its own
        parser.read(entry, Tape(), re.findall(r"\w+", str(entry)))
    powers = (f"s^{len(entries) - 1 - i}" if continuous else f"z^-{i}" for i in range(len(entries)))
    return " + ".join(f"({entry}) * {power}" for entry, power in zip(entries, powers))


def _matrices(model: VertexSection) -> list[Any]:
    if model.d is not None and model.c is None:
        raise ValueError("D needs C")
    return list(model.given("a", "b", "c", "d").values())


def _sampled(unsampled: PolytopicSystem, section: PlantSection, dt: float) -> StudyPlant:
    return StudyPlant(unsampled.sample(dt, section.sampling or "zoh"), unsampled)


def _transfer(section: PlantSection, models: list[VertexSection], dt: float) -> StudyPlant:
    delay, continuous = section.delay or 0.0, models[0].den is not None
    options = [
        model.given(*VertexSection.model_fields) | {"dt": dt, "delay": delay} for model in models
    ]
    unsampled: list[Fraction] = []
    for model in models if continuous else ():
        num, den = checks.intervals(model.num, "num"), checks.intervals(model.den, "den")
        if section.kharitonov:
            unsampled += kharitonov_plants(num, den)
        else:
            unsampled += [(c[: len(num)], c[len(num) :]) for c in corners(np.vstack([num, den]))]
        checks.within_limit(
            len(unsampled), checks.MAX_VERTICES, "the number of vertices", checks.FEWER_VERTICES
        )
    make: Any = PlantFamily.from_kharitonov if section.kharitonov else PlantFamily.from_intervals
    parts = [make(**option) for option in options]
    family = parts[0]
    if len(parts) > 1 or len(family) == 1:
        family = PlantFamily(chain(*parts))
    if len(parts) > 1 and continuous and not section.kharitonov:
        if box := continuous_hull(unsampled, dt, delay):
            family = PlantFamily(box)
        elif any(len(part) > 1 for part in parts):
            family = PlantFamily(_samples_of(parts, Hull(family)))
    typical: Any = None
    if section.nominal:
        with under("nominal"):
            if _kind(section.nominal) != _kind(models[0]):
                raise ValueError("must have the same form as the plant")
            given = section.nominal
            typical = (given.num, given.den) if continuous else Plant(given.b, given.a, dt)
            Plant.from_control(typical, dt=dt)
    return StudyPlant(family, unsampled or None, checks.interval(delay, "delay")[1], typical)


def _samples_of(parts: list[PlantFamily], corners: Hull[Plant]) -> Samples[Plant]:
    """Boxes of different orders have no plants between them, so each is sampled on its own."""
    samples = [
        (j, G) for j, part in enumerate(parts) for _, G in (part.box.samples if part.box else ())
    ]
    stored = tuple(
        ({"vertex": float(j), "sample": float(i)}, G) for i, (j, G) in enumerate(samples)
    )
    ranges = {"vertex": (0.0, len(parts) - 1.0), "sample": (0.0, len(samples) - 1.0)}
    return Samples(ranges, stored, corners, hull_decides=True)


def _state_space(section: PlantSection, models: list[VertexSection], dt: float) -> StudyPlant:
    vertices: list[Any] = []
    for model in models:
        boxes = [_interval_matrix(M, name) for M, name in zip(_matrices(model), "ABCD")]
        ranges = {
            name + "".join(f"[{i}]" for i in index): tuple(box[index])
            for name, box in zip("ABCD", boxes)
            for index in np.ndindex(box.shape[:-1])
            if np.ptp(box[index])
        }
        filled = partial(_filled, boxes)
        if section.continuous and len(models) == 1 and ranges:
            return _sampled(PolytopicSystem.from_parameters(filled, ranges, dt=0), section, dt)
        points = corners(np.array(list(ranges.values())).reshape(-1, 2))
        vertices += [filled(**dict(zip(ranges, point))) for point in points]
        checks.within_limit(
            len(vertices), checks.MAX_VERTICES, "the number of vertices", checks.FEWER_VERTICES
        )
    if section.continuous:
        return _sampled(PolytopicSystem(vertices, 0), section, dt)
    _refuse(section, ("sampling",), "discrete matrices")
    return StudyPlant(PolytopicSystem(vertices, dt))


def _filled(boxes: list[Array], /, **values: Any) -> list[Any]:
    """Interval matrices with these values for their uncertain entries, in order."""
    entries, matrices = iter(values.values()), []
    for box in boxes:
        flat = [next(entries) if low < high else low for low, high in box.reshape(-1, 2).tolist()]
        matrices.append(np.array(flat, dtype=object).reshape(box.shape[:-1]).tolist())
    return matrices


def _interval_matrix(value: Any, name: str) -> Array:
    """The shape of the matrix, with a last axis for (low, high)."""
    if not isinstance(value, list):
        return np.array(checks.interval(value, name))
    if not any(isinstance(row, list) for row in value):
        return checks.intervals(value, name)
    if not all(isinstance(row, list) and len(row) == len(value[0]) for row in value):
        raise ValueError(f"{name} is ragged: its rows differ in length")
    return np.array([checks.intervals(row, f"{name}[{i}]") for i, row in enumerate(value)])
