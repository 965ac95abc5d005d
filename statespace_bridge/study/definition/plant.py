"""A study's plant, in the forms that each paradigm needs."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from polyrobust import Plant, PlantFamily, checks
from polyrobust.algebra.hurwitz import kharitonov_plants
from polyrobust.checks import Array
from polyrobust.model import text
from polyrobust.model.box import corners
from polyrobust.model.family import family_of_box
from polyrobust.model.sampling import to_polynomials
from polyrobust.model.systems import require_siso
from statespace_bridge.maglev.rig import DT, POSITIONS, Maglev
from statespace_bridge.model.system import PolytopicSystem
from statespace_bridge.study.definition import matfile
from statespace_bridge.study.definition.matrix_box import MatrixBox, split
from statespace_bridge.study.definition.reader import under
from statespace_bridge.study.definition.schema import Model, PlantSection

Fraction = tuple[Array, Array]


@dataclass(frozen=True)
class StudyPlant:
    """The plant as it was given, sampled. A form that it lacks raises, and says why.

    Attributes
    ----------
    given : PlantFamily or PolytopicSystem
    unsampled : PolytopicSystem, list of (num, den), or None
    """

    given: PlantFamily | PolytopicSystem
    unsampled: PolytopicSystem | list[Fraction] | None = None
    delay: float = 0.0
    typical: Any = None
    rig: Maglev | None = None
    positions: tuple[float, ...] = POSITIONS
    box: MatrixBox | None = None

    @property
    def dt(self) -> float:
        return self.given.dt

    @property
    def is_realised(self) -> bool:
        """Whether `system`'s states are past outputs and inputs, which need no more sensors."""
        return isinstance(self.given, PlantFamily)

    @cached_property
    def family(self) -> PlantFamily:
        if isinstance(self.given, PlantFamily):
            return self.given
        corners = self.given.to_family()
        return family_of_box(self.box.of_plants(), corners) if self.box else corners

    @cached_property
    def system(self) -> PolytopicSystem:
        return PolytopicSystem(self.given) if isinstance(self.given, PlantFamily) else self.given

    @property
    def fractions(self) -> list[Fraction]:
        """The continuous transfer functions of the vertices."""
        if self.unsampled is None:
            raise ValueError("it needs a continuous plant")
        if isinstance(self.unsampled, list):
            return self.unsampled
        system = self.unsampled
        if system.C is None or system.D is None:
            raise ValueError("a transfer function needs an output: give C")
        require_siso(system.inputs, system.C.shape[1], "the system")
        return [to_polynomials(vertex) for vertex in zip(system.A, system.B, system.C, system.D)]

    @property
    def nominal_fraction(self) -> Fraction:
        if isinstance(self.typical, tuple):
            return self.typical
        length = max(len(den) for _, den in self.fractions)
        padded = [
            [np.pad(c / den[0], (length - len(c), 0)) for c in (num, den)]
            for num, den in self.fractions
        ]
        num, den = np.mean(padded, axis=0)
        return num, den

    @property
    def nominal(self) -> Plant:
        """The plant for methods that take only one."""
        if self.typical is None:
            return self.family.center
        return Plant.from_control(self.typical, dt=self.dt, delay=self.delay)

    def __str__(self) -> str:
        """How the plant was read, with a figure that shows a misreading."""
        poles = (
            [p.poles for p in self.given]
            if isinstance(self.given, PlantFamily)
            else np.linalg.eigvals(self.given.A)
        )
        radius = text.radius(max(np.abs(row).max(initial=0) for row in poles))
        time = "discrete as given" if self.unsampled is None else "continuous, and sampled"
        period = "no period" if self.dt is True else text.period(self.dt)
        return f"The plant is {time}, with {period}. Its largest open-loop pole radius is {radius}."

    def covers(self, by_state: bool) -> str:
        """The family that a verdict on this kind of controller is about."""
        hull = (
            f"the hull of {text.vertices(len(self.given))}" if len(self.given) > 1 else "one plant"
        )
        form, box = ("matrices", self.box) if by_state else ("transfer functions", self.family.box)
        return f"{hull}, as {form}, and samples of the box" if box else f"{hull}, as {form}"


def read_plant(section: PlantSection, folder: Path) -> StudyPlant:
    if section.dt is not None and section.dt <= 0:
        raise ValueError(
            "plant.dt: must be the sampling period, above 0; for continuous matrices also write "
            "continuous = true"
        )
    typed = section.given(*Model.model_fields)
    sources = [*section.given("model", "file", "vertices"), *list(typed)[:1]]
    if len(sources) != 1:
        forms = "num and den, b and a, A and B, vertices, file or model"
        found = f"; it has {' and '.join(sources)}" if sources else ""
        raise ValueError(f"plant: give exactly one of {forms}{found}")
    if section.model:
        return _rig(section)
    models, dt = section.vertices or [Model(**typed)], section.dt
    if section.file:
        with under("plant.file"):
            models, stored = matfile.read(folder / section.file.replace("\\", "/"))
            if stored and models[0].den is not None and not section.continuous:
                raise ValueError(
                    "num and den are in s, but the file has a period. If they are in z, pad them "
                    "to one length and save them as b and a; if in s, add continuous = true"
                )
            if stored is not None and stored > 0:
                dt = checks.common_period([dt or True, stored], "the study and the file")
            if stored == 0 and _kind(models[0]) == "matrices":
                section = section.model_copy(update={"continuous": True})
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
    _refuse(section, ("positions", "parameters"), kind)
    if kind != "matrices" and section.continuous not in (None, kind == "num and den"):
        raise ValueError(
            "plant.continuous: num and den are always in s, and b and a always in z^-1"
        )
    if dt is None and (section.continuous or kind == "num and den"):
        raise ValueError(
            "plant.dt: missing; a continuous plant needs the controller's sampling period"
        )
    with under("plant"):
        return (_state_space if kind == "matrices" else _transfer)(section, models, dt or True)


def _refuse(section: PlantSection, keys: tuple[str, ...], kind: str) -> None:
    for key in section.given(*keys):
        raise ValueError(f"plant.{key}: does not apply to a plant given by {kind}")


def _kind(model: Model) -> str:
    """Keys have no case, so A is told from a by its shape: a matrix is a list of rows."""
    keys = set(model.given(*Model.model_fields))
    if keys == {"num", "den"}:
        return "num and den"
    if not {"a", "b"} <= keys <= {"a", "b", "c", "d"}:
        raise ValueError(f"needs num and den, or b and a, or A and B, but has {sorted(keys)}")
    flat = isinstance(model.a, list) and not (model.a and isinstance(model.a[0], list))
    return "b and a" if flat and keys == {"a", "b"} else "matrices"


def _rig(section: PlantSection) -> StudyPlant:
    _refuse(section, ("delay", "continuous", "sampling", "kharitonov", "nominal"), "model")
    known, positions = [f.name for f in fields(Maglev)], tuple(section.positions or POSITIONS)
    for key in set(section.parameters or ()) - set(known):
        raise ValueError(f"plant.parameters.{key}: unknown key; the rig has {', '.join(known)}")
    with under("plant"):
        rig = Maglev(**section.parameters or {})
        unsampled = rig.linearize(positions, dt=0)
        return StudyPlant(
            unsampled.sample(section.dt or DT), unsampled, rig=rig, positions=positions
        )


def _transfer(section: PlantSection, models: list[Model], dt: float) -> StudyPlant:
    delay, continuous = section.delay or 0.0, models[0].den is not None
    options = [model.given(*Model.model_fields) | {"dt": dt, "delay": delay} for model in models]
    unsampled: list[Fraction] = []
    for model in models if continuous else ():
        num, den = checks.intervals(model.num, "num"), checks.intervals(model.den, "den")
        if section.kharitonov:
            unsampled += kharitonov_plants(num, den)
        else:
            unsampled += [(c[: len(num)], c[len(num) :]) for c in corners(np.vstack([num, den]))]
        checks.within_limit(len(unsampled), checks.MAX_VERTICES, "the number of vertices")
    make: Any = PlantFamily.from_kharitonov if section.kharitonov else PlantFamily.from_intervals
    family = make(**options[0])
    if len(models) > 1 or len(family) == 1:
        others = (plant for option in options[1:] for plant in make(**option))
        family = PlantFamily(chain(family, others))
    typical: Any = None
    if section.nominal:
        with under("nominal"):
            if _kind(section.nominal) != _kind(models[0]):
                raise ValueError("must have the same form as the plant")
            given = section.nominal
            typical = (given.num, given.den) if continuous else Plant(given.b, given.a, dt)
            Plant.from_control(typical, dt=dt)
    return StudyPlant(family, unsampled or None, checks.interval(delay, "delay")[1], typical)


def _state_space(section: PlantSection, models: list[Model], dt: float) -> StudyPlant:
    vertices: list[Any] = []
    for model in models:
        if model.d is not None and model.c is None:
            raise ValueError("D needs C")
        boxes = [_interval_matrix(v, k.upper()) for k, v in model.given("a", "b", "c", "d").items()]
        vertices += [split(c, boxes) for c in corners(np.vstack([b.reshape(-1, 2) for b in boxes]))]
        checks.within_limit(len(vertices), checks.MAX_VERTICES, "the number of vertices")
    if not section.continuous:
        _refuse(section, ("sampling",), "discrete matrices")
        return StudyPlant(PolytopicSystem(vertices, dt))
    unsampled = PolytopicSystem(vertices, 0)
    method = section.sampling or "zoh"
    box = MatrixBox(tuple(boxes), dt, method) if len(models) == 1 < len(vertices) else None
    return StudyPlant(unsampled.sample(dt, method), unsampled, box=box)


def _interval_matrix(value: Any, name: str) -> Array:
    """The shape of the matrix, with a last axis for (low, high)."""
    if not isinstance(value, list):
        return np.array(checks.interval(value, name))
    if not any(isinstance(row, list) for row in value):
        return checks.intervals(value, name)
    if not all(isinstance(row, list) and len(row) == len(value[0]) for row in value):
        raise ValueError(f"{name} is ragged: its rows differ in length")
    return np.array([checks.intervals(row, f"{name}[{i}]") for i, row in enumerate(value)])
