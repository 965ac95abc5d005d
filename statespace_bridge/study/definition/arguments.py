"""A method's settings as arguments for the library, checked before any plant is involved.

So a wrong value is bad input, while a method that does not suit the plant is a row that says so.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

from polyrobust import PoleSpec, checks
from polyrobust.clock import TIME_LIMIT
from polyrobust.design.classical_pid import GAIN_MARGIN, PHASE_MARGIN
from polyrobust.design.placement import stable_poles
from polyrobust.design.reflection.reflection_design import ALPHA, WARP
from polyrobust.design.robust.objective_choice import MAX_NOISE_GAIN, REJECTION_TIME, Objective
from polyrobust.polynomials.sylvester import degrees
from polyrobust.specs.spec import MAX_SENSITIVITY, pole_bounds
from statespace_bridge import regions
from statespace_bridge.design.lmi_feedback import LmiObjective
from statespace_bridge.design.output.output_problem import OutputObjective
from statespace_bridge.design.polynomial_route import PoleObjective
from statespace_bridge.regions import Region
from statespace_bridge.regions.approximations import (
    DAMPING_SHAPES,
    FREQUENCY_SHAPES,
    checked_refinement,
)
from statespace_bridge.regions.region import EmptyRegion
from statespace_bridge.study.definition.schema import Method, PolesSection

# The library's own checks, by the key that each is for.
_CHECKS: dict[str, Callable[[Any], object]] = {
    **{
        r.name: r
        for r in (
            ALPHA,
            WARP,
            MAX_SENSITIVITY,
            GAIN_MARGIN,
            PHASE_MARGIN,
            REJECTION_TIME,
            MAX_NOISE_GAIN,
            TIME_LIMIT,
        )
    },
    "order": partial(degrees, limit=checks.MAX_ORDER),
    "refinement": checked_refinement,
    "shape": partial(checks.choice, name="shape", options=DAMPING_SHAPES),
    "frequency_shape": partial(checks.choice, name="frequency_shape", options=FREQUENCY_SHAPES),
}
_OBJECTIVES = {
    "robust": Objective,
    "lmi": LmiObjective,
    "emulation": LmiObjective,
    "polynomial": PoleObjective,
    "output": OutputObjective,
}
_KEYWORDS = (
    *("order", "structure", "objective", "rejection_time", "max_sensitivity", "alpha", "warp"),
    *(
        "gain_margin",
        "phase_margin",
        "kd",
        "condition",
        "max_noise_gain",
        "pattern",
        "stable_controller",
    ),
)


@dataclass(frozen=True)
class Arguments:
    """What a method designs for, and its keywords."""

    method: Method
    spec: PoleSpec
    dt: float
    options: dict[str, Any]

    @classmethod
    def of(cls, method: Method, spec: PoleSpec, dt: float) -> Arguments:
        changes = method.given(*PolesSection.model_fields)
        if method.angle is not None:
            changes["damping"] = max(math.cos(math.radians(method.angle)), 0)
        spec = replace(spec, **changes)
        pole_bounds(spec, dt)
        for name, value in method.given(*_CHECKS).items():
            _CHECKS[name](value)
        if method.objective is not None:
            checks.choice(method.objective, "objective", get_args(_OBJECTIVES[method.method]))
        options = method.given(*_KEYWORDS)
        options |= {name.upper(): weight for name, weight in method.given("q", "r").items()}
        if method.goals is not None:
            options["goals"] = [goal.bound() for goal in method.goals]
        if method.poles is not None:
            options["poles"] = stable_poles(_with_conjugates(method.poles))
        arguments = cls(method, spec, dt, options)
        with suppress(EmptyRegion):  # shapes that miss each other are the method's failure
            arguments.target()
        return arguments

    def target(self) -> PoleSpec | Region:
        """The region, if the method names its shape, or else the spec."""
        method = self.method
        if method.ellipse:
            return regions.ellipse(method.ellipse.center, method.ellipse.a, method.ellipse.b)
        if method.krokavec_disk:
            return regions.krokavec_disk(**dict(method.krokavec_disk))
        if not method.given("shape", "frequency_shape", "xe", "refinement"):
            return self.spec
        shapes: dict[str, Any] = {
            "damping": method.shape or ("polygon" if method.xe is None else "angle-ellipse"),
            "frequency": method.frequency_shape or "polygon",
        }
        return regions.approximate(
            self.spec,
            self.dt,
            **shapes,
            **method.given("xe", "refinement"),
        )


def _with_conjugates(poles: Any) -> list[complex]:
    """An entry [re, im] stands for a conjugate pair."""
    entries = [checks.finite_array(e, "poles") for e in poles] if isinstance(poles, list) else []
    if not entries or any(entry.shape not in ((), (2,)) for entry in entries):
        raise ValueError("poles must be a list of numbers, and of [re, im] for conjugate pairs")
    pairs = ([e.item()] if e.ndim == 0 else [complex(*e), complex(*e).conjugate()] for e in entries)
    return [pole for pair in pairs for pole in pair]
