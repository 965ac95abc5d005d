"""What a study file may say. Keys are lower case here; the reader folds them."""

from __future__ import annotations

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from polyrobust.design.policy import Structure
from polyrobust.plants.discretisation import SamplingMethod
from polyrobust.specs.spec import SensitivityBound
from polyrobust.specs.step_bounds import Source, StepBound
from statespace_bridge.lmi.lmi_problem import Condition

VERSION = 1
MAX_ROWS = 60  # methods, or controllers


def printable(text: str) -> str:
    """Text without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]+", " ", text).strip()


Text = Annotated[str, AfterValidator(printable)]
Name = Annotated[Text, Field(max_length=120)]
Numbers = Any  # nested lists of numbers and intervals; the library checks them, by name


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    def given(self, *names: str) -> dict[str, Any]:
        """Those of the named keys that have a value."""
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


class VertexSection(Section):
    """One plant: num and den, or b and a, or the matrices a, b, c and d."""

    num: Numbers = None
    den: Numbers = None
    a: Numbers = None
    b: Numbers = None
    c: Numbers = None
    d: Numbers = None


class LogSection(Section):
    file: str
    time: str | int | None = None
    input: str | int | None = None
    output: str | int | None = None
    dt: float | None = None
    time_unit: str | None = None
    input_before: float | None = None


class PlantSection(VertexSection):
    dt: float | None = None
    delay: Numbers = None
    vertices: list[VertexSection] | None = Field(default=None, min_length=1)
    file: str | None = None
    continuous: bool | None = None
    sampling: SamplingMethod | None = None
    kharitonov: bool | None = None
    nominal: VertexSection | None = None
    model: str | list[list[str | float]] | None = None
    logs: list[LogSection] | None = Field(default=None, min_length=1, max_length=MAX_ROWS)
    spread: float | None = None
    positions: list[float] | None = None
    parameters: dict[str, Numbers] | None = None


class PolesSection(Section):
    radius: float | None = None
    damping: float | None = None
    max_frequency: float | None = None
    settling_time: float | None = None
    overshoot: float | None = None
    ignore_faster_than: float | None = None


class SensitivitySection(Section):
    kind: str
    limit: Numbers = None
    band: Numbers = None
    weight: str | None = None

    def bound(self) -> SensitivityBound:
        kind: Any = self.kind
        if set(self.given("limit", "band", "weight")) == {"weight"} and self.weight:
            return SensitivityBound.from_weight(kind, self.weight)
        if self.limit is None or self.weight is not None:
            raise ValueError("a sensitivity needs a limit, perhaps with a band; or else a weight")
        return SensitivityBound(kind, self.limit, self.band)


class StepSection(Section):
    kind: Source | None = None
    size: float | None = None
    overshoot: float | None = None
    undershoot: float | None = None
    rise_time: float | None = None
    settling_time: float | None = None
    tolerance: float | None = None
    max_error: float | None = None
    max_input: float | None = None

    def bound(self) -> StepBound:
        return StepBound(**self.given(*StepSection.model_fields))


class SpecSection(PolesSection):
    integrator: bool = False
    max_sensitivity: float | None = None
    delay_margin: float | None = None
    gain_margin: float | None = None
    phase_margin: float | None = None
    crossover: float | None = None
    output_scales: list[float] | None = None

    sensitivity: list[SensitivitySection] = []
    step: list[StepSection] = []


class Feedforward(Section):
    degree: int | None = None
    overshoot: float | None = None
    settling_time: float | None = None
    tolerance: float | None = None
    max_input: float | None = None
    ramp: bool | None = None


class Oval(Section):
    center: float
    a: float
    b: float
    y: float | None = None


_TARGET = {*PolesSection.model_fields, "angle", "integrator", "time_limit"}
_POLYNOMIAL = {"order", "integrator", "feedforward"}
_REFLECTION = _TARGET | _POLYNOMIAL | {"poles", "warp", "alpha"}
_TUNED = {
    "structure",
    "objective",
    "max_sensitivity",
    "goals",
    "max_noise_gain",
    "stable_controller",
}
_SHAPES = {"shape", "frequency_shape", "xe", "refinement", "ellipse", "krokavec_disk"}
OPTIONS = {
    "robust": _TARGET | _POLYNOMIAL | _TUNED | {"rejection_time"},
    "simplex": _REFLECTION,
    "polytope": _REFLECTION,
    "place": _POLYNOMIAL | {"poles", "vertex"},
    "deadbeat": _POLYNOMIAL | {"vertex"},
    "modulus-optimum": set(),
    "d-partition": {"gain_margin", "phase_margin", "kd"},
    "lmi": _TARGET | _SHAPES | {"condition", "objective", "q", "r"},
    "polynomial": _TARGET | {"objective"},
    "output": _TARGET | _TUNED | {"order", "pattern"},
    "observer": _TARGET,
    "emulation": _TARGET | {"condition", "objective"},
}


class Method(PolesSection):
    """A design. Pole bounds given here replace the spec's for the design, not for the verdict."""

    method: str
    name: Name | None = None
    angle: float | None = Field(default=None, gt=0, le=90)
    integrator: bool | None = None
    time_limit: float | None = None
    order: Numbers = None
    structure: Structure | None = None
    pattern: Numbers = None
    objective: str | None = None
    rejection_time: float | None = None
    max_sensitivity: float | None = None
    max_noise_gain: float | None = None
    stable_controller: bool | None = None

    goals: list[SensitivitySection] | None = None
    feedforward: Feedforward | None = None
    poles: Numbers = None
    warp: float | None = None
    alpha: float | None = None
    vertex: int | None = Field(default=None, ge=0)
    gain_margin: float | None = None
    phase_margin: float | None = None
    kd: float | None = None
    condition: Condition | None = None
    shape: str | None = None
    frequency_shape: str | None = None
    xe: float | None = None
    refinement: int | None = None
    ellipse: Oval | None = None
    krokavec_disk: Oval | None = None
    q: Numbers = None
    r: Numbers = None

    @model_validator(mode="after")
    def _options_belong(self) -> Method:
        if self.method not in OPTIONS:
            raise ValueError(f"method must be one of {', '.join(OPTIONS)}, not {self.method!r}")
        allowed = OPTIONS[self.method]
        if stray := self.model_fields_set - allowed - {"method", "name"}:
            takes = ", ".join(sorted(allowed)) or "no options"
            raise ValueError(f"{min(stray)} is not for method {self.method}, which takes {takes}")
        if self.angle is not None and self.damping is not None:
            raise ValueError("give angle or damping, not both")
        if self.method == "place" and self.poles is None:
            raise ValueError("method place needs poles")
        return self

    @property
    def label(self) -> str:
        return self.name or self.method


class Given(Section):
    """A controller to compare against: q and p, k, kp, a to d, or published ones."""

    name: Name | None = None
    q: Numbers = None
    p: Numbers = None
    t: Numbers = None
    k: Numbers = None
    w: Numbers = None
    integrated: Numbers = None
    a: Numbers = None
    b: Numbers = None
    c: Numbers = None
    d: Numbers = None
    bw: Numbers = None
    dw: Numbers = None
    kp: Numbers = None
    ki: Numbers = None
    kd: Numbers = None
    tf: float | None = None
    published: Text | None = None


class ScenarioSection(Section):
    duration: float | None = None
    step: Numbers = None
    limits: Numbers = None
    anti_windup: bool | None = None
    noise: Numbers = None
    quantum: Numbers = None
    disturbance: Numbers = None
    disturbance_time: float | None = None
    seed: int | None = None
    mass: Numbers = None


class SweepSection(Section):
    method: Text
    vary: dict[str, list[Any]] = Field(min_length=1)


class Settings(Section):
    version: int = VERSION
    name: Name | None = None
    description: Text = ""
    plant: PlantSection
    spec: SpecSection = SpecSection()
    methods: list[Method] | None = Field(default=None, max_length=MAX_ROWS)
    controllers: list[Given] = Field(default=[], max_length=MAX_ROWS)
    scenario: ScenarioSection = ScenarioSection()
    sweeps: list[SweepSection] = []
