"""A method's settings as arguments for the library, checked before any plant is involved.

So a wrong value is bad input, while a method that does not suit the plant is a row that says so.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from polyrobust import PoleSpec, checks
from polyrobust.algebra.sylvester import degrees
from polyrobust.design.placement import stable_poles
from polyrobust.model.spec import pole_bounds
from statespace_bridge import regions
from statespace_bridge.regions import Region
from statespace_bridge.regions.approximations import (
    DAMPING_SHAPES,
    FREQUENCY_SHAPES,
    MAX_REFINEMENT,
)
from statespace_bridge.regions.region import EmptyRegion
from statespace_bridge.study.definition.schema import Method, Poles

_RANGES: dict[str, tuple[float, float, str]] = {
    "alpha": (0, 1, "[]"),
    "warp": (-1, 1, "()"),
    "max_sensitivity": (1, math.inf, "()"),
    "gain_margin": (1, math.inf, "[)"),
    "phase_margin": (0, 90, "[)"),
    "rejection_time": (0, math.inf, "()"),
    "xe": (-1, 1, "()"),
}
_PASSED_ON = (
    "order",
    "structure",
    "objective",
    "condition",
    "kd",
    *(k for k in _RANGES if k != "xe"),
)


@dataclass(frozen=True)
class Recipe:
    """What a method designs for, and its keywords."""

    method: Method
    spec: PoleSpec
    dt: float
    options: dict[str, Any]

    @classmethod
    def of(cls, method: Method, spec: PoleSpec, dt: float) -> Recipe:
        changes = method.given(*Poles.model_fields)
        if method.angle is not None:
            changes["damping"] = max(math.cos(math.radians(method.angle)), 0)
        spec = replace(spec, **changes)
        pole_bounds(spec, dt)
        for name, value in method.given(*_RANGES).items():
            checks.number(value, name, *_RANGES[name])
        for name, shapes in (("shape", DAMPING_SHAPES), ("frequency_shape", FREQUENCY_SHAPES)):
            checks.choice(getattr(method, name) or "polygon", name, shapes)
        checks.whole(method.refinement or 0, "refinement", 0, MAX_REFINEMENT)
        own = {"lmi": ("h2", "hinf"), "robust": ("rejection",)}.get(method.method, ())
        checks.choice(method.objective or "effort", "objective", ("effort", "speed", *own))
        options = method.given(*_PASSED_ON) | {
            k.upper(): v for k, v in method.given("q", "r").items()
        }
        if method.order is not None:
            degrees(method.order, checks.MAX_ORDER)
        if method.poles is not None:  # an entry [re, im] stands for a conjugate pair
            entries = (
                [checks.finite_array(e, "poles") for e in method.poles]
                if isinstance(method.poles, list)
                else []
            )
            if not entries or any(entry.shape not in ((), (2,)) for entry in entries):
                raise ValueError(
                    "poles must be a list of numbers, and of [re, im] for conjugate pairs"
                )
            pairs = (
                [e.item()] if e.ndim == 0 else [complex(*e), complex(*e).conjugate()]
                for e in entries
            )
            options["poles"] = stable_poles([pole for pair in pairs for pole in pair])
        recipe = cls(method, spec, dt, options)
        with suppress(EmptyRegion):  # shapes that miss each other are the method's failure
            recipe.target()
        return recipe

    def target(self) -> PoleSpec | Region:
        """The region, if the method names its shape, or else the spec."""
        method = self.method
        if method.ellipse:
            return regions.ellipse(method.ellipse.center, method.ellipse.a, method.ellipse.b)
        if method.krokavec_disk:
            return regions.krokavec_disk(**dict(method.krokavec_disk))
        if not method.given("shape", "frequency_shape", "xe", "refinement"):
            return self.spec
        return regions.approximate(
            self.spec,
            self.dt,
            damping=method.shape or ("polygon" if method.xe is None else "angle-ellipse"),
            frequency=method.frequency_shape or "polygon",
            **method.given("xe", "refinement"),
        )
