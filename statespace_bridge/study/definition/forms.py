"""Read the ``[plant]`` section of a study, in each of the forms that it can take.

A plant is given by logs, by a ``model`` (a formula, a matrix of formulas, or the maglev rig), or by
vertices. Vertices are typed in the section itself, listed under ``vertices``, or read from a .mat
file. Each is a continuous transfer function, a discrete one, or state-space matrices, and any of
its coefficients may be an interval. A single typed vertex may have formulas as coefficients.
"""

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
from polyrobust.formulas.parameters import corners
from polyrobust.formulas.tape import Tape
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
from statespace_bridge.study.definition.reader import normalise, under_key
from statespace_bridge.study.definition.schema import PlantSection, VertexSection
from statespace_bridge.study.definition.study_plant import Fraction, StudyPlant

# A vertex has one of three forms, which error messages call by these names.
_CONTINUOUS_TF = "num and den"  # polynomials, descending in s
_DISCRETE_TF = "b and a"  # polynomials, ascending in z^-1
_STATE_SPACE = "matrices"  # A and B, and perhaps C and D

# These keys of the section have no meaning for vertices of each form.
_INAPPLICABLE_KEYS = {
    _CONTINUOUS_TF: ("sampling", "positions"),
    _DISCRETE_TF: ("sampling", "kharitonov", "positions"),
    _STATE_SPACE: ("delay", "kharitonov", "nominal", "positions"),
}


def read_plant(section: PlantSection, folder: Path) -> StudyPlant:
    """Build the plant that a section describes. Its files are looked for in `folder`."""
    if section.dt is not None and section.dt <= 0:
        raise ValueError(
            "plant.dt: must be the sampling period, above 0; for continuous matrices also write "
            "continuous = true"
        )
    if section.logs:
        return fitted_plant(_fit_logs(section, folder), section)
    _refuse_keys(section, ("spread",), "anything but logs")
    _require_one_source(section)

    if section.file:
        with under_key("plant.file"):
            section, vertices = _read_mat_file(section, _file_path(folder, section.file))
    else:
        vertices = section.vertices or [VertexSection(**_coefficients(section))]

    if isinstance(section.model, list):
        return _plant_from_formula_matrix(section, section.model)
    if section.model:
        return _plant_from_model(section, section.model)
    return _plant_from_vertices(section, vertices)


def _require_one_source(section: PlantSection) -> None:
    """Raise `ValueError` unless the section gives the plant in exactly one way."""
    sources = list(section.given("model", "file", "vertices"))
    # Typed coefficients are one source together, which their first key stands for.
    sources += list(_coefficients(section))[:1]
    if len(sources) != 1:
        forms = "num and den, b and a, A and B, vertices, file or model"
        detail = f"; it has {' and '.join(sources)}" if sources else ""
        raise ValueError(f"plant: give exactly one of {forms}{detail}")


def _refuse_keys(section: PlantSection, keys: tuple[str, ...], form: str) -> None:
    """Raise `ValueError` for the first of these keys that the section has."""
    present = list(section.given(*keys))
    if present:
        raise ValueError(f"plant.{present[0]}: does not apply to a plant given by {form}")


def _coefficients(vertex: VertexSection) -> dict[str, Any]:
    """Return those of num, den, a, b, c and d that have a value, by key."""
    return vertex.given(*VertexSection.model_fields)


def _file_path(folder: Path, name: str) -> Path:
    """Return the path of a file that a study names, with either kind of slash."""
    return folder / name.replace("\\", "/")


# Plants from logs and from .mat files


def _fit_logs(section: PlantSection, folder: Path) -> Fit:
    """Read the section's logs, and fit its model to them within its parameters' ranges."""
    inapplicable = (
        *VertexSection.model_fields,
        "file",
        "vertices",
        "delay",
        "continuous",
        "sampling",
        "kharitonov",
        "nominal",
        "positions",
    )
    _refuse_keys(section, inapplicable, "logs")
    if isinstance(section.model, list):
        raise ValueError("plant.model: logs are fitted by one formula")
    with under_key("plant.logs"):
        logs = [
            read_log(_file_path(folder, log.file), **log.model_dump(exclude={"file"}))
            for log in section.logs or ()
        ]
        return fit(logs, section.model, bounds=section.parameters)


def fitted_plant(model_fit: Fit, section: PlantSection) -> StudyPlant:
    """Build the box of plants around a fit, with the section's period and spread."""
    spread = SPREAD if section.spread is None else section.spread
    with under_key("plant"):
        family = model_fit.family(section.dt or usual_period(model_fit), spread)
    return replace(_plant_from_formula_family(family), fit=model_fit, spread=spread)


def _read_mat_file(section: PlantSection, path: Path) -> tuple[PlantSection, list[VertexSection]]:
    """Return the section, updated with the file's time base, and the file's vertices.

    A matrix of transfer functions has no vertices. It becomes the section's ``model`` instead.
    """
    contents, file_period = matfile.read(path)
    dt = section.dt
    continuous = section.continuous
    if file_period is not None and file_period > 0:
        dt = checks.common_period([dt or True, file_period], "the study and the file")
    if file_period == 0:
        if continuous is False:
            raise ValueError("the file has Ts = 0, but the study says continuous = false")
        continuous = True

    if isinstance(contents, matfile.TransferRows):
        if continuous is None:
            continuous = not file_period
        return section.model_copy(update={"dt": dt, "model": contents.formulas(continuous)}), []

    vertices = contents
    has_num_and_den = vertices[0].den is not None
    if has_num_and_den and file_period and continuous is None:
        raise ValueError(
            "num and den are in s, but the file has a period. If they are in z, add continuous = "
            "false, or save them as b and a; if in s, add continuous = true"
        )
    if has_num_and_den and continuous is False:
        transfers = (Transfer.of(vertex.num, vertex.den) for vertex in vertices)
        vertices = [VertexSection(b=G.num.tolist(), a=G.den.tolist()) for G in transfers]
    return section.model_copy(update={"dt": dt, "continuous": continuous}), vertices


# Plants from the key ``model``


def _plant_from_formula_matrix(section: PlantSection, rows: list[list[Any]]) -> StudyPlant:
    """Build a MIMO plant from the formulas of its transfer functions, one row per output."""
    inapplicable = ("sampling", "kharitonov", "nominal", "positions", "delay")
    _refuse_keys(section, inapplicable, "a matrix of formulas")
    with under_key("plant"):
        system = PolytopicSystem.from_parameters(rows, section.parameters or {}, dt=section.dt)
        return StudyPlant(system, transfer_matrix=True)


def _plant_from_model(section: PlantSection, model: str) -> StudyPlant:
    """Build the plant that `model` stands for: the maglev rig, or one transfer function."""
    if model.strip().lower() == "maglev":
        return _maglev_plant(section)
    _refuse_keys(section, ("continuous", "sampling", "kharitonov", "nominal", "positions"), "model")
    with under_key("plant"):
        return _plant_from_formula(section, model)


def _maglev_plant(section: PlantSection) -> StudyPlant:
    """Linearise the maglev rig over its range of positions, and discretise it.

    Any of the rig's parameters may be a range too. Their names may be written in any case.
    """
    _refuse_keys(section, ("delay", "continuous", "sampling", "kharitonov", "nominal"), "model")
    known_names = [field.name for field in fields(Maglev)]
    positions = tuple(section.positions or POSITIONS)
    parameters = normalise({"rig": section.parameters or {}})["rig"]
    unknown_names = set(parameters) - set(known_names)
    if unknown_names:
        name = next(iter(unknown_names))
        raise ValueError(
            f"plant.parameters.{name}: unknown key; the rig has {', '.join(known_names)}"
        )
    with under_key("plant"):
        ranges = {name: checks.interval(value, name) for name, value in parameters.items()}
        rig = Maglev(**{name: (low + high) / 2 for name, (low, high) in ranges.items()})
        uncertain = {name: (low, high) for name, (low, high) in ranges.items() if low < high}
        continuous_system = rig.linearize(positions, dt=0, parameters=uncertain)
        discrete_system = continuous_system.sample(section.dt or DT)
        return StudyPlant(discrete_system, continuous_system, rig=rig, positions=positions)


def _plant_from_formula(section: PlantSection, formula: str) -> StudyPlant:
    """Build the family of a transfer function in s or z, over the section's parameters."""
    parameters: dict[str, Any] = {}
    # A comma is probably a decimal comma, which the message about parameters explains.
    if section.parameters or _parameter_names(formula) or "," in formula:
        parameters = _required_parameters(section)
    delay = section.delay or 0
    family = PlantFamily.from_parameters(formula, parameters, dt=section.dt, delay=delay)
    return _plant_from_formula_family(family)


def _parameter_names(formula: str) -> set[str]:
    """Return the names in a formula, apart from its variable and the reserved words."""
    return set(parser.names_in(formula)) - {"s", "z", *parser.RESERVED}


def _required_parameters(section: PlantSection) -> dict[str, Any]:
    """Return the section's parameters, or raise `ValueError` if it has none."""
    if not section.parameters:
        raise ValueError(
            "a formula needs [plant.parameters], with a value or a range for each of its names; "
            "write plain numbers without quotes, and with a decimal point, not a decimal comma"
        )
    return section.parameters


def _plant_from_formula_family(family: PlantFamily) -> StudyPlant:
    """Wrap a formula's family, and keep the continuous plants that the PID rules need."""
    box = family.box
    if box is None:
        return StudyPlant(family)
    assert isinstance(box, Box) and isinstance(box.model, TransferModel)
    if not box.model.continuous:
        return StudyPlant(family)
    # The first point is the centre of the box, which is the nominal plant.
    points = [box.named(point) for point in (box.centre, *box.first_points())]
    fractions = [(num, den) for num, den in map(box.model.entries, points)]
    delays = [box.model.delay(parameters)[0].item() for parameters in points]
    return StudyPlant(
        family,
        unsampled=fractions[1:],
        delay=max(delays),
        typical=fractions[0],
        nominal_delay=delays[0],
    )


# Plants from vertices


def _plant_from_vertices(section: PlantSection, vertices: list[VertexSection]) -> StudyPlant:
    """Build the plant from vertices that were typed or read from a file."""
    form = _common_form(section, vertices)
    _refuse_keys(section, _INAPPLICABLE_KEYS[form], form)
    if len(vertices) > 1 or section.file or section.kharitonov:
        _refuse_keys(section, ("parameters",), "vertices, a file or kharitonov")
    _check_time_base(section, form)
    with under_key("plant"):
        if section.parameters is not None or _has_text(list(_coefficients(section).values())):
            return _plant_from_formula_coefficients(section, vertices[0], form)
        if form == _STATE_SPACE:
            return _plant_from_matrices(section, vertices, section.dt or True)
        return _plant_from_polynomials(section, vertices, section.dt or True)


def _common_form(section: PlantSection, vertices: list[VertexSection]) -> str:
    """Return the form that all vertices share, or raise `ValueError` if they differ."""
    forms = set()
    for index, vertex in enumerate(vertices):
        with under_key(f"plant.vertices[{index}]" if section.vertices else "plant"):
            forms.add(_form_of(vertex))
    if len(forms) > 1:
        raise ValueError("plant.vertices: all must have the same form")
    return forms.pop()


def _form_of(vertex: VertexSection) -> str:
    """Return the form of one vertex.

    Keys have no case, so the matrix A is told from the polynomial a by being a list of rows.
    """
    keys = set(_coefficients(vertex))
    if keys == {"num", "den"}:
        return _CONTINUOUS_TF
    if not {"a", "b"} <= keys <= {"a", "b", "c", "d"}:
        raise ValueError(f"needs num and den, or b and a, or A and B, but has {sorted(keys)}")
    is_flat_list = isinstance(vertex.a, list) and not (vertex.a and isinstance(vertex.a[0], list))
    return _DISCRETE_TF if is_flat_list and keys == {"a", "b"} else _STATE_SPACE


def _check_time_base(section: PlantSection, form: str) -> None:
    """Raise `ValueError` if ``continuous`` contradicts the form, or a needed period is missing."""
    is_in_s = form == _CONTINUOUS_TF
    if form != _STATE_SPACE and section.continuous not in (None, is_in_s):
        raise ValueError(
            "plant.continuous: num and den are always in s, and b and a always in z^-1"
        )
    if section.dt is None and (section.continuous or is_in_s):
        raise ValueError(
            "plant.dt: missing; a continuous plant needs the controller's sampling period"
        )


def _has_text(value: Any) -> bool:
    """Tell whether a value is a string, or a nested list that holds one."""
    if isinstance(value, list):
        return any(map(_has_text, value))
    return isinstance(value, str)


def _plant_from_formula_coefficients(
    section: PlantSection, vertex: VertexSection, form: str
) -> StudyPlant:
    """Build a plant whose coefficients or matrix entries may be formulas in its parameters."""
    _refuse_keys(section, ("nominal",), "formulas")
    if form != _STATE_SPACE:
        continuous = form == _CONTINUOUS_TF
        numerator = _polynomial_formula(vertex.num if continuous else vertex.b, continuous)
        denominator = _polynomial_formula(vertex.den if continuous else vertex.a, continuous)
        return _plant_from_formula(section, f"({numerator}) / ({denominator})")

    matrices = _matrices(vertex)
    parameters = _required_parameters(section)
    if section.continuous:
        system = PolytopicSystem.from_parameters(matrices, parameters, dt=0)
        return _discretised_plant(system, section, section.dt or True)
    _refuse_keys(section, ("sampling",), "discrete matrices")
    system = PolytopicSystem.from_parameters(matrices, parameters, dt=section.dt, discrete=True)
    return StudyPlant(system)


def _polynomial_formula(coefficients: Any, continuous: bool) -> str:
    """Write coefficients as one formula, descending in s or ascending in z^-1."""
    entries = coefficients if isinstance(coefficients, list) else [coefficients]
    if not entries or any(isinstance(entry, list) for entry in entries):
        raise ValueError("beside formulas, give an interval a name in [plant.parameters]")
    degree = len(entries) - 1
    terms = []
    for index, entry in enumerate(entries):
        # This raises unless the entry is a formula on its own.
        parser.read(entry, Tape(), re.findall(r"\w+", str(entry)))
        power = f"s^{degree - index}" if continuous else f"z^-{index}"
        terms.append(f"({entry}) * {power}")
    return " + ".join(terms)


def _check_vertex_count(count: int) -> None:
    """Raise `ValueError` if a family would have too many vertices."""
    checks.within_limit(count, checks.MAX_VERTICES, "the number of vertices", checks.FEWER_VERTICES)


def _plant_from_polynomials(
    section: PlantSection, vertices: list[VertexSection], dt: float
) -> StudyPlant:
    """Build a family from transfer functions whose coefficients are numbers or intervals."""
    delay = section.delay or 0.0
    continuous = vertices[0].den is not None
    fractions = _corner_fractions(section, vertices) if continuous else []

    build: Any = PlantFamily.from_kharitonov if section.kharitonov else PlantFamily.from_intervals
    subfamilies = [build(**_coefficients(vertex), dt=dt, delay=delay) for vertex in vertices]
    family = subfamilies[0]
    if len(subfamilies) > 1 or len(family) == 1:
        family = PlantFamily(chain(*subfamilies))
    if len(subfamilies) > 1 and continuous and not section.kharitonov:
        # The plants between continuous vertices are mixed in s, before they are discretised.
        box = continuous_hull(fractions, dt, delay)
        if box:
            family = PlantFamily(box)
        elif any(len(subfamily) > 1 for subfamily in subfamilies):
            family = PlantFamily(_pooled_samples(subfamilies, Hull(family)))

    nominal = _nominal_plant(section.nominal, vertices[0], dt) if section.nominal else None
    _, longest_delay = checks.interval(delay, "delay")
    return StudyPlant(family, fractions or None, longest_delay, nominal)


def _corner_fractions(section: PlantSection, vertices: list[VertexSection]) -> list[Fraction]:
    """Return (num, den) at each corner of the vertices' intervals, or of each Kharitonov plant."""
    fractions: list[Fraction] = []
    for vertex in vertices:
        num = checks.intervals(vertex.num, "num")
        den = checks.intervals(vertex.den, "den")
        if section.kharitonov:
            fractions += kharitonov_plants(num, den)
        else:
            for corner in corners(np.vstack([num, den])):
                fractions.append((corner[: len(num)], corner[len(num) :]))
        _check_vertex_count(len(fractions))
    return fractions


def _nominal_plant(nominal: VertexSection, vertex: VertexSection, dt: float) -> Any:
    """Check a stated nominal plant, and return it as a continuous (num, den) or as a `Plant`."""
    with under_key("nominal"):
        if _form_of(nominal) != _form_of(vertex):
            raise ValueError("must have the same form as the plant")
        continuous = vertex.den is not None
        plant: Any = (nominal.num, nominal.den) if continuous else Plant(nominal.b, nominal.a, dt)
        Plant.from_control(plant, dt=dt)  # this raises if it is not a valid plant
    return plant


def _pooled_samples(subfamilies: list[PlantFamily], corner_hull: Hull[Plant]) -> Samples[Plant]:
    """Pool the samples of boxes of different orders, which have no plants between them."""
    samples: list[tuple[dict[str, float], Plant]] = []
    for vertex, subfamily in enumerate(subfamilies):
        if subfamily.box:
            for _, plant in subfamily.box.samples:
                samples.append(({"vertex": float(vertex), "sample": float(len(samples))}, plant))
    ranges = {"vertex": (0.0, len(subfamilies) - 1.0), "sample": (0.0, len(samples) - 1.0)}
    return Samples(ranges, tuple(samples), corner_hull, hull_decides=True)


def _plant_from_matrices(
    section: PlantSection, vertices: list[VertexSection], dt: float
) -> StudyPlant:
    """Build a system from state-space matrices whose entries are numbers or intervals."""
    corner_systems: list[Any] = []
    for vertex in vertices:
        intervals = [_interval_matrix(M, name) for M, name in zip(_matrices(vertex), "ABCD")]
        ranges = _uncertain_entries(intervals)
        matrices_at = partial(_matrices_at, intervals)
        if section.continuous and len(vertices) == 1 and ranges:
            # Discretisation is not affine in the entries, so the whole box is kept.
            system = PolytopicSystem.from_parameters(matrices_at, ranges, dt=0)
            return _discretised_plant(system, section, dt)
        for corner in corners(np.array(list(ranges.values())).reshape(-1, 2)):
            corner_systems.append(matrices_at(**dict(zip(ranges, corner))))
        _check_vertex_count(len(corner_systems))
    if section.continuous:
        return _discretised_plant(PolytopicSystem(corner_systems, 0), section, dt)
    _refuse_keys(section, ("sampling",), "discrete matrices")
    return StudyPlant(PolytopicSystem(corner_systems, dt))


def _matrices(vertex: VertexSection) -> list[Any]:
    """Return A and B, followed by C and D where the vertex has them."""
    if vertex.d is not None and vertex.c is None:
        raise ValueError("D needs C")
    return list(vertex.given("a", "b", "c", "d").values())


def _discretised_plant(system: PolytopicSystem, section: PlantSection, dt: float) -> StudyPlant:
    """Discretise a continuous system by the section's method, a zero-order hold by default."""
    return StudyPlant(system.sample(dt, section.sampling or "zoh"), system)


def _interval_matrix(value: Any, name: str) -> Array:
    """Return a number, vector or matrix as an array with an added last axis for (low, high)."""
    if not isinstance(value, list):
        return np.array(checks.interval(value, name))
    if not any(isinstance(row, list) for row in value):
        return checks.intervals(value, name)
    if not all(isinstance(row, list) and len(row) == len(value[0]) for row in value):
        raise ValueError(f"{name} is ragged: its rows differ in length")
    return np.array([checks.intervals(row, f"{name}[{i}]") for i, row in enumerate(value)])


def _uncertain_entries(intervals: list[Array]) -> dict[str, Any]:
    """Return (low, high) for each entry that is not one number, by a name such as ``A[1][0]``."""
    ranges = {}
    for name, matrix in zip("ABCD", intervals):
        for index in np.ndindex(matrix.shape[:-1]):
            if np.ptp(matrix[index]):
                subscripts = "".join(f"[{i}]" for i in index)
                ranges[name + subscripts] = tuple(matrix[index])
    return ranges


def _matrices_at(intervals: list[Array], /, **values: Any) -> list[Any]:
    """Return interval matrices as nested lists, with `values` for their uncertain entries.

    The values are taken in order, which must be that of `_uncertain_entries`.
    """
    unused_values = iter(values.values())
    matrices = []
    for matrix in intervals:
        entries = [
            next(unused_values) if low < high else low
            for low, high in matrix.reshape(-1, 2).tolist()
        ]
        matrices.append(np.array(entries, dtype=object).reshape(matrix.shape[:-1]).tolist())
    return matrices
