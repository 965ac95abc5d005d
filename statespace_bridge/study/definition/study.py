"""Define a study: a plant, a spec, methods, controllers to compare against, and a scenario.

Everything is checked when the study is made, so that a mistake is reported before any design runs.
"""

from __future__ import annotations

import os
from collections import Counter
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
from statespace_bridge.families.polytopic_system import PolytopicSystem, regulated_plant
from statespace_bridge.simulation.simulator import Scenario, channel_signals
from statespace_bridge.study.definition import reader
from statespace_bridge.study.definition.arguments import Arguments
from statespace_bridge.study.definition.forms import fitted_plant, read_plant
from statespace_bridge.study.definition.given_controllers import (
    StudyController,
    as_controller_table,
    read_controllers,
)
from statespace_bridge.study.definition.reader import under_key
from statespace_bridge.study.definition.schema import (
    Method,
    PolesSection,
    ScenarioSection,
    Settings,
    SpecSection,
    SweepSection,
    printable,
)
from statespace_bridge.study.definition.study_plant import StudyPlant

# This folder holds the bundled studies.
_BUNDLED_FOLDER = Path(__file__).parent / "bundled"
# `init_study` writes a copy of this file.
_STARTER_FILE = Path(__file__).parent / "starter.toml"
# A scenario lasts at most this many samples.
_MAX_SCENARIO_SAMPLES = 200_000
# A study file has at most this many bytes.
_MAX_FILE_BYTES = 4 * 2**20
# A study that lists no methods runs these, unless its plant is a matrix of transfer functions.
_DEFAULT_METHODS = ("robust", "simplex", "lmi", "polynomial")
# The maglev's reference steps by this many metres by default. Any other plant's steps by 1.
_DEFAULT_RIG_STEP = 0.001


def bundled_names() -> list[str]:
    """Return the names of the bundled studies, in alphabetical order."""
    return sorted(path.stem for path in _BUNDLED_FOLDER.glob("*.toml"))


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A plant, its requirements, and the methods and controllers to compare on it.

    Make one with `load`, `from_dict` or `from_plants`, which check every setting. Each parameter
    is also an attribute.

    Parameters
    ----------
    name : str
        The title of the tables and the report.
    description : str
        A text that the report shows.
    plant : StudyPlant
        The uncertain plant. Its ``family`` is a `PlantFamily`, and its ``system`` is a
        `PolytopicSystem`.
    spec : PoleSpec
        The pole region against which every controller is verified.
    integrator : bool
        Whether the methods design with integral action, unless they say otherwise.
    sensitivity_bounds : tuple of SensitivityBound
        The requirements in the frequency domain, including those on margins.
    methods : tuple
        The settings of each design method.
    controllers : tuple of (str, controller)
        The name of each controller to compare against, and the controller.
    scenario : ScenarioSection
        The stated settings of the simulation.
    sweeps : tuple
        The sweeps that `sweep` runs by default.
    step_bounds : tuple of StepBound, optional
        The requirements on step responses.
    output_scales : list of float, optional
        The size of each output, in units of which the sensitivities are measured.

    See Also
    --------
    compare : Run a study.
    init_study : Write a commented study file to start from.

    Examples
    --------
    >>> import statespace_bridge as ssb
    >>> study = ssb.Study.from_dict({
    ...     "name": "lag",
    ...     "plant": {"dt": 0.1, "b": [0, [0.9, 1.1]], "a": [1, -0.9]},
    ...     "spec": {"radius": 0.8, "integrator": True},
    ... })
    >>> study.name, study.spec.radius, len(study.plant.family)
    ('lag', 0.8, 2)
    >>> [method.label for method in study.methods]
    ['robust', 'simplex', 'lmi', 'polynomial']
    """

    name: str
    description: str
    plant: StudyPlant
    spec: PoleSpec
    integrator: bool
    sensitivity_bounds: tuple[SensitivityBound, ...]
    methods: tuple[Method, ...]
    controllers: tuple[tuple[str, StudyController], ...]
    scenario: ScenarioSection
    sweeps: tuple[SweepSection, ...]
    step_bounds: tuple[StepBound, ...] = ()
    output_scales: list[float] | None = None

    @classmethod
    def load(cls, source: PathLike) -> Study:
        """Read a study from a TOML file. A study file runs no code.

        Parameters
        ----------
        source : str or path
            The path of the file, or the name of a bundled study. A file of that name comes first.

        Returns
        -------
        Study
            The checked study. If it states no name, it takes that of the file.

        Raises
        ------
        ValueError
            If there is no such study, or it has a mistake. The message names the key.
        """
        path = Path(source)
        if not path.is_file() and os.fspath(source) in bundled_names():
            path = _BUNDLED_FOLDER / f"{source}.toml"
        elif not path.exists():
            names = ", ".join(bundled_names())
            raise ValueError(f"{path} is no file, and no bundled study ({names})")
        text = files.read_text(path, _MAX_FILE_BYTES)
        with under_key(path.name):
            study = cls.from_dict(reader.parse(text), folder=path.parent)
        return study if study.name else replace(study, name=printable(path.stem))

    @classmethod
    def from_dict(cls, data: Mapping[str, object], *, folder: PathLike = ".") -> Study:
        """Make a study from the contents of a study file.

        Parameters
        ----------
        data : mapping
            The file's tables, as nested dicts and lists. Keys may be in any case.
        folder : str or path, optional
            Where to look for a .mat file or a log that the plant names.

        Returns
        -------
        Study
            The checked study.

        Raises
        ------
        ValueError
            If the data has a mistake. The message names the key.
        """
        settings = reader.validate(Settings, data)
        return cls._from_settings(settings, read_plant(settings.plant, Path(folder)))

    @classmethod
    def from_plants(
        cls, plants: Plants | PolytopicSystem, spec: PoleSpec | None = None, **sections: object
    ) -> Study:
        """Make a study from plants that were built in Python.

        Parameters
        ----------
        plants : PlantFamily or PolytopicSystem
            The discrete plants. A system that has integrators asks for integral action.
        spec : PoleSpec, optional
            The pole region. By default the loop need only be stable.
        **sections : object
            The other sections of a study file, such as ``methods=[{"method": "lmi"}]``, and also
            ``integrator=True`` and ``step_bounds``. Each of ``controllers`` may also be a
            controller, or a table with the keys ``name`` and ``controller``.

        Returns
        -------
        Study
            The checked study.

        Raises
        ------
        ValueError
            If the system is continuous, or a section has a mistake.
        """
        integrator: Any = sections.pop("integrator", False)
        step_bounds = as_step_bounds(cast(Any, sections.pop("step_bounds", ())))
        step_tables = [stated(bound) for bound in step_bounds]

        family = plants if isinstance(plants, PolytopicSystem) else as_family(plants)
        if isinstance(family, PolytopicSystem):
            if not family.dt:
                raise ValueError("plants is continuous: sample it first")
            integrator |= family.integrated is not None
            family = regulated_plant(family)

        controllers = sections.get("controllers")
        if isinstance(controllers, list | tuple):
            sections["controllers"] = [as_controller_table(entry, family) for entry in controllers]
        spec_table = stated_bounds(as_spec(spec)) | {"integrator": integrator, "step": step_tables}
        data = {"plant": {}, "spec": spec_table, **sections}
        return cls._from_settings(reader.validate(Settings, data), StudyPlant(family))

    @classmethod
    def _from_settings(cls, settings: Settings, plant: StudyPlant) -> Study:
        """Make a study from settings that fit the schema, and check them against the plant."""
        with under_key("spec"):
            spec = PoleSpec(**settings.spec.given(*PolesSection.model_fields))
            pole_bounds(spec, plant.dt)  # this raises if the spec does not suit the period
            listed_bounds = _listed_sensitivity_bounds(settings.spec, plant.dt)
            step_bounds = tuple(section.bound() for section in settings.spec.step)
            sensitivity_bounds = _checked_sensitivity_bounds(settings.spec, listed_bounds, plant)
        methods = _default_methods(plant) if settings.methods is None else settings.methods
        controllers: list[tuple[str, StudyController]] = []
        for index, table in enumerate(settings.controllers):
            with under_key(f"controllers[{index}]"):
                controllers += read_controllers(table, plant, f"controller {index + 1}")
        if not methods and not controllers:
            raise ValueError("methods: empty, and there are no controllers to judge either")
        study = cls(
            name=settings.name or "",
            description=settings.description,
            plant=plant,
            spec=spec,
            integrator=settings.spec.integrator,
            sensitivity_bounds=sensitivity_bounds,
            methods=tuple(_with_numbered_repeats(methods)),
            controllers=tuple(controllers),
            scenario=settings.scenario,
            sweeps=tuple(settings.sweeps),
            step_bounds=step_bounds,
            output_scales=settings.spec.output_scales,
        )
        _check_scenario_and_methods(study)
        return study

    @property
    def subject(self) -> StudyPlant:
        """The same object as `plant`, under another name."""
        return self.plant

    def __repr__(self) -> str:
        return f"Study {self.name!r}: {self.plant.given}, for {self.spec}"


def as_study(study: Study | PathLike) -> Study:
    """Return a study as it is, or load the one that a path or a name refers to."""
    return study if isinstance(study, Study) else Study.load(study)


def study_of_fit(fit: Fit, data: Mapping[str, object]) -> Study:
    """Make the study that `data` describes, whose logs have been fitted already."""
    settings = reader.validate(Settings, data)
    return Study._from_settings(settings, fitted_plant(fit, settings.plant))  # noqa: SLF001


def init_study(path: PathLike) -> Path:
    """Write a commented study file to start from.

    Parameters
    ----------
    path : str or path
        The new file. The suffix .toml is added if it is missing.

    Returns
    -------
    pathlib.Path
        The path of the file that was written.

    Raises
    ------
    ValueError
        If the file exists. It is never overwritten.

    See Also
    --------
    Study.load : Read a study file.
    compare : Run a study.

    Examples
    --------
    >>> import tempfile
    >>> import statespace_bridge as ssb
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = ssb.init_study(f"{folder}/heater")
    ...     study = ssb.Study.load(path)
    >>> path.name, study.name
    ('heater.toml', 'heater')
    """
    study_file = Path(path)
    if study_file.suffix.lower() != ".toml":
        study_file = study_file.with_name(f"{study_file.name}.toml")
    if study_file.exists():
        raise ValueError(f"{study_file} exists already")
    files.write(study_file, _STARTER_FILE.read_bytes())
    return study_file


def _listed_sensitivity_bounds(section: SpecSection, dt: float) -> list[SensitivityBound]:
    """Return the spec's sensitivity tables, its margins and its crossover, each as a bound."""
    bounds = [table.bound() for table in section.sensitivity]
    if section.delay_margin is not None:
        bounds.append(SensitivityBound.delay_margin(section.delay_margin, dt))
    if section.given("gain_margin", "phase_margin"):
        bounds.append(SensitivityBound.margins(section.gain_margin, section.phase_margin))
    if section.crossover is not None:
        bounds.append(SensitivityBound.crossover(section.crossover))
    return bounds


def _checked_sensitivity_bounds(
    section: SpecSection, listed_bounds: list[SensitivityBound], plant: StudyPlant
) -> tuple[SensitivityBound, ...]:
    """Add the spec's peak sensitivity and output scales to the bounds, and check all of them."""
    bounds = as_sensitivity_bounds(section.max_sensitivity, listed_bounds)
    if section.output_scales is not None:
        outputs, _ = plant.signals
        require_scales(section.output_scales, outputs)
        bounds = tuple(in_units(bound, section.output_scales) for bound in bounds)
    for bound in bounds:
        limit_of(bound, plant.dt)  # this raises if the bound does not suit the period
    return bounds


def _default_methods(plant: StudyPlant) -> list[Method]:
    """Return the methods of a study that lists none."""
    names = ("output",) if plant.transfer_matrix else _DEFAULT_METHODS
    return [Method(method=name) for name in names]


def _with_numbered_repeats(methods: list[Method]) -> Iterator[Method]:
    """Yield the methods, with a number added to each name that has come before."""
    counts: Counter[str] = Counter()
    for method in methods:
        counts[method.label] += 1
        count = counts[method.label]
        if count == 1:
            yield method
        else:
            yield method.model_copy(update={"name": f"{method.label} {count}"})


def _check_scenario_and_methods(study: Study) -> None:
    """Build the scenario and each method's arguments once, only to raise for a wrong value."""
    with under_key("scenario"):
        scenario = scenario_of(study, 1)
        simulated_plant(study)
        channel_signals(scenario, *study.plant.signals)
    for index, method in enumerate(study.methods):
        with under_key(f"methods[{index}]"):
            Arguments.of(method, study.spec, study.plant.dt)


def method_named(study: Study, name: str) -> Method:
    """Return the study's method of this name, in any case, or raise `ValueError`."""
    by_label = {method.label.lower(): method for method in study.methods}
    if name.lower() not in by_label:
        raise ValueError(
            f"the study has no method named {name!r}, only {', '.join(map(repr, by_label))}"
        )
    return by_label[name.lower()]


def scenario_of(study: Study, samples: int) -> Scenario:
    """Return the study's scenario, which lasts `samples` samples unless it states a duration."""
    dt = study.plant.dt
    defaults: dict[str, Any] = {
        "duration": samples * dt,
        "step": _DEFAULT_RIG_STEP if study.plant.rig else 1.0,
    }
    # The mass belongs to the simulated plant, not to the scenario.
    keys = [key for key in ScenarioSection.model_fields if key != "mass"]
    scenario = Scenario(**(defaults | study.scenario.given(*keys)))
    advice = f"A duration of {_MAX_SCENARIO_SAMPLES * dt:g} fits"
    checks.within_limit(
        scenario.duration / dt, _MAX_SCENARIO_SAMPLES, "duration, in samples,", advice
    )
    return scenario


def simulated_plant(study: Study, copies: int = 1) -> Any:
    """Return the plant to simulate: the linear vertices, or the nonlinear maglev rig.

    The rig runs each ball at each position, and all of that `copies` times: once for each of the
    controllers that are simulated side by side.
    """
    rig = study.plant.rig
    if rig is None:
        if study.scenario.mass is not None:
            raise ValueError("mass applies to model = 'maglev' only")
        return study.plant.given
    masses = np.tile(ball_masses(study), copies)
    positions = study.plant.positions
    return rig.plant(np.tile(positions, len(masses)), np.repeat(masses, len(positions)))


def ball_masses(study: Study) -> Array:
    """Return the masses in kg of the balls to simulate on the maglev rig, as a 1-D array.

    They are the scenario's, or else the ends of the rig's range of masses, or else its one mass.
    """
    rig = study.plant.rig
    box = study.plant.given.box
    assert rig is not None and box is not None
    masses = study.scenario.mass
    if masses is None:
        masses = box.ranges.get("mass", rig.mass)
    return checks.finite_array(masses, "mass").ravel()
