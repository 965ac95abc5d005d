"""A study: a plant, a spec, methods, controllers to compare against, and a scenario."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from polyrobust import Fit, PoleSpec, SensitivityBound, checks
from polyrobust.checks import Array
from polyrobust.file_io import files
from polyrobust.file_io.files import PathLike
from polyrobust.plants.family import Plants, as_family
from polyrobust.specs.limits import limit_of
from polyrobust.specs.spec import (
    as_sensitivity_bounds,
    as_spec,
    in_units,
    pole_bounds,
    stated_bounds,
)
from polyrobust.specs.step_bounds import StepBound, as_step_bounds, stated
from statespace_bridge.analysis.interconnection import require_scales
from statespace_bridge.families.polytopic_system import (
    PolytopicSystem,
    regulated_plant,
)
from statespace_bridge.simulation.simulator import Scenario, channel_signals
from statespace_bridge.study.definition import reader
from statespace_bridge.study.definition.arguments import Arguments
from statespace_bridge.study.definition.forms import fitted_plant, read_plant
from statespace_bridge.study.definition.given_controllers import Law, _as_table, _controllers
from statespace_bridge.study.definition.reader import under
from statespace_bridge.study.definition.schema import (
    Method,
    PolesSection,
    ScenarioSection,
    Settings,
    SweepSection,
    printable,
)
from statespace_bridge.study.definition.study_plant import StudyPlant

_HERE = Path(__file__).parent
_MAX_STEPS = 200_000
_MAX_BYTES = 4 * 2**20
_DEFAULT_METHODS = ("robust", "simplex", "lmi", "polynomial")


def bundled() -> list[str]:
    return sorted(path.stem for path in (_HERE / "bundled").glob("*.toml"))


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Everything that `compare` needs, checked. Make one with the class methods.

    Attributes
    ----------
    name, description : str
    spec : PoleSpec
    """

    name: str
    description: str
    plant: StudyPlant
    spec: PoleSpec
    integrator: bool
    sensitivity_bounds: tuple[SensitivityBound, ...]
    methods: tuple[Method, ...]
    controllers: tuple[tuple[str, Law], ...]
    scenario: ScenarioSection
    sweeps: tuple[SweepSection, ...]
    step_bounds: tuple[StepBound, ...] = ()
    output_scales: list[float] | None = None

    @classmethod
    def load(cls, source: PathLike) -> Study:
        """Read a TOML file, or the bundled study of that name. A study file runs no code."""
        path = Path(source)
        if not path.is_file() and os.fspath(source) in bundled():
            path = _HERE / "bundled" / f"{source}.toml"
        elif not path.exists():
            raise ValueError(f"{path} is no file, and no bundled study ({', '.join(bundled())})")
        content = files.read_text(path, _MAX_BYTES)
        with under(path.name):
            study = cls.from_dict(reader.parse(content), folder=path.parent)
        return study if study.name else replace(study, name=printable(path.stem))

    @classmethod
    def from_dict(cls, data: Mapping[str, object], *, folder: PathLike = ".") -> Study:
        """From the contents of a study file. A .mat file or a log is looked for in `folder`."""
        settings = reader.validate(Settings, data)
        return cls._of(settings, read_plant(settings.plant, Path(folder)))

    @classmethod
    def from_plants(
        cls, plants: Plants | PolytopicSystem, spec: PoleSpec | None = None, **sections: object
    ) -> Study:
        """From a `PlantFamily` or a discrete `PolytopicSystem`.

        The keywords are the file's other sections, such as ``methods=[{"method": "lmi"}]``, and
        ``integrator=True`` and `step_bounds`. Each of `controllers` may also be a controller, or a
        table with the keys ``name`` and ``controller``.
        """
        extra: dict[str, Any] = {"integrator": sections.pop("integrator", False)}
        extra["step"] = list(
            map(stated, as_step_bounds(cast(Any, sections.pop("step_bounds", ()))))
        )
        given = plants if isinstance(plants, PolytopicSystem) else as_family(plants)
        if isinstance(given, PolytopicSystem):
            if not given.dt:
                raise ValueError("plants is continuous: sample it first")
            extra["integrator"] |= given.integrated is not None
            given = regulated_plant(given)
        if isinstance(listed := sections.get("controllers"), list | tuple):
            sections["controllers"] = [_as_table(entry, given) for entry in listed]
        data = {"plant": {}, "spec": stated_bounds(as_spec(spec)) | extra, **sections}
        return cls._of(reader.validate(Settings, data), StudyPlant(given))

    @classmethod
    def _of(cls, settings: Settings, plant: StudyPlant) -> Study:
        with under("spec"):
            spec = PoleSpec(**settings.spec.given(*PolesSection.model_fields))
            pole_bounds(spec, plant.dt)
            bounds = [section.bound() for section in settings.spec.sensitivity]
            if settings.spec.delay_margin is not None:
                bounds.append(SensitivityBound.delay_margin(settings.spec.delay_margin, plant.dt))
            if settings.spec.given("gain_margin", "phase_margin"):
                bounds.append(
                    SensitivityBound.margins(settings.spec.gain_margin, settings.spec.phase_margin)
                )
            if settings.spec.crossover is not None:
                bounds.append(SensitivityBound.crossover(settings.spec.crossover))
            steps = tuple(section.bound() for section in settings.spec.step)
            sensitivity_bounds = as_sensitivity_bounds(settings.spec.max_sensitivity, bounds)
            if (scales := settings.spec.output_scales) is not None:
                require_scales(scales, plant.signals[0])
                sensitivity_bounds = tuple(in_units(b, scales) for b in sensitivity_bounds)
            for bound in sensitivity_bounds:
                limit_of(bound, plant.dt)
        methods = settings.methods
        if methods is None:
            names = ("output",) if plant.transfer_matrix else _DEFAULT_METHODS
            methods = [Method(method=name) for name in names]
        controllers: list[tuple[str, Law]] = []
        for i, given in enumerate(settings.controllers):
            with under(f"controllers[{i}]"):
                controllers += _controllers(given, plant, f"controller {i + 1}")
        if not methods and not controllers:
            raise ValueError("methods: empty, and there are no controllers to judge either")
        study = cls(
            settings.name or "",
            settings.description,
            plant,
            spec,
            settings.spec.integrator,
            sensitivity_bounds,
            tuple(_named_apart(methods)),
            tuple(controllers),
            settings.scenario,
            tuple(settings.sweeps),
            steps,
            scales,
        )
        with under("scenario"):
            scenario, _ = scenario_of(study, 1), simulated_plant(study)
            channel_signals(scenario, *plant.signals)
        for i, method in enumerate(study.methods):
            with under(f"methods[{i}]"):
                Arguments.of(method, spec, plant.dt)
        return study

    @property
    def subject(self) -> StudyPlant:
        """Another name for `plant`."""
        return self.plant

    def __repr__(self) -> str:
        return f"Study {self.name!r}: {self.plant.given}, for {self.spec}"


def as_study(study: Study | PathLike) -> Study:
    return study if isinstance(study, Study) else Study.load(study)


def init_study(path: PathLike) -> Path:
    """Write a commented starter to `path`, with .toml added if need be. Never overwrites."""
    target = Path(path)
    if target.suffix.lower() != ".toml":
        target = target.with_name(f"{target.name}.toml")
    if target.exists():
        raise ValueError(f"{target} exists already")
    files.write(target, (_HERE / "starter.toml").read_bytes())
    return target


def _named_apart(methods: list[Method]) -> Iterator[Method]:
    seen: list[str] = []
    for method in methods:
        seen.append(method.label)
        count = seen.count(method.label)
        yield (
            method if count == 1 else method.model_copy(update={"name": f"{method.label} {count}"})
        )


def method_named(study: Study, name: str) -> Method:
    by_label = {method.label.lower(): method for method in study.methods}
    if name.lower() not in by_label:
        raise ValueError(
            f"the study has no method named {name!r}, only {', '.join(map(repr, by_label))}"
        )
    return by_label[name.lower()]


def scenario_of(study: Study, samples: int) -> Scenario:
    """The scenario, lasting `samples` unless it says otherwise."""
    keys = [key for key in ScenarioSection.model_fields if key != "mass"]
    usual: dict[str, Any] = {
        "duration": samples * study.plant.dt,
        "step": 0.001 if study.plant.rig else 1.0,
    }
    scenario = Scenario(**usual | study.scenario.given(*keys))
    dt = study.plant.dt
    longest = f"A duration of {_MAX_STEPS * dt:g} fits"
    checks.within_limit(scenario.duration / dt, _MAX_STEPS, "duration, in samples,", longest)
    return scenario


def simulated_plant(study: Study, copies: int = 1) -> Any:
    """The nonlinear rig, with each ball at each position; or the linear vertices."""
    rig, mass = study.plant.rig, study.scenario.mass
    if rig is None:
        if mass is not None:
            raise ValueError("mass applies to model = 'maglev' only")
        return study.plant.given
    masses = ball_masses(study)
    places, masses = study.plant.positions, np.tile(masses, copies)
    return rig.plant(np.tile(places, len(masses)), np.repeat(masses, len(places)))


def ball_masses(study: Study) -> Array:
    """The scenario's, or else the ends of the rig's range of masses, or its one mass."""
    rig, box, mass = study.plant.rig, study.plant.given.box, study.scenario.mass
    assert rig is not None and box is not None
    return checks.finite_array(
        box.ranges.get("mass", rig.mass) if mass is None else mass, "mass"
    ).ravel()


def study_of_fit(found: Fit, data: Mapping[str, object]) -> Study:
    """The study that `data` describes, whose logs have been fitted already."""
    settings = reader.validate(Settings, data)
    return Study._of(settings, fitted_plant(found, settings.plant))  # noqa: SLF001
