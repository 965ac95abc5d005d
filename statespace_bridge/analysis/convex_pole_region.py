"""A convex region as a `PoleRegion`. In continuous time, a `PoleSpec` is one too."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyrobust.analysis.pole_region import DiscretePoleRegion, PoleRegion, pole_reason
from polyrobust.checks import Array
from polyrobust.enclosures.nodes import Contour
from polyrobust.polynomials.root_bounds import Polygon
from polyrobust.specs.spec import PoleSpec, exempt_rate, least_decay_rate, stated_bounds
from statespace_bridge.regions.from_spec import checked_spec, continuous_region, with_stability
from statespace_bridge.regions.region import Region, farthest_end, inscribed_polygon, region_excess
from statespace_bridge.regions.shapes import disk

_WINDOW = 4  # times the largest pole found


@dataclass(frozen=True)
class ConvexPoleRegion(PoleRegion):
    region: Region

    @property
    def decay(self) -> float:
        return least_decay_rate(self.spec) if isinstance(self.spec, PoleSpec) else 0.0

    @property
    def bounds_decay_alone(self) -> bool:
        return isinstance(self.spec, PoleSpec) and {*stated_bounds(self.spec)} <= {"settling_time"}

    def excess(self, poles: Array) -> Array:
        rate = exempt_rate(self.spec) if isinstance(self.spec, PoleSpec) else math.inf
        too_slow = poles.real / rate + 1 if math.isfinite(rate) else math.inf
        return np.minimum(region_excess(self.region, poles), too_slow)

    def violation(self, poles: Array) -> tuple[complex, str]:
        pole = complex(poles[self.excess(poles).argmax()])
        outside = self.excess(poles).max() >= 0
        return pole, pole_reason(pole, f"outside {self.region}" if outside else "on the boundary")

    def contours(self, poles: Callable[[], Array]) -> Sequence[Contour]:
        window = _WINDOW * max(float(np.abs(poles()).max()), farthest_end(self.region))
        return [Polygon(inscribed_polygon(self.region & disk(0, window or 1.0)))]


def pole_region_of(spec: Any, dt: float) -> PoleRegion:
    """A user's spec or region, checked against a system's kind of time."""
    spec = checked_spec(spec, dt)
    if isinstance(spec, Region):
        return ConvexPoleRegion(spec, dt, with_stability(spec, dt))
    return (
        DiscretePoleRegion.of(spec, dt)
        if dt
        else ConvexPoleRegion(spec, dt, continuous_region(spec))
    )
