"""A convex `Region` can serve as the `PoleRegion` that a loop is verified against.

In continuous time every bound of a `PoleSpec` is convex, so such a spec is handled here too.
"""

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

_WINDOW = 4  # a contour is cut off at this multiple of the largest pole


@dataclass(frozen=True)
class ConvexPoleRegion(PoleRegion):
    """The poles must lie in `region`, which is the stable part of what `spec` describes."""

    region: Region

    @property
    def decay(self) -> float:
        """Return the least decay rate that a `PoleSpec` asks for, in 1/s, or 0 for a region."""
        return least_decay_rate(self.spec) if isinstance(self.spec, PoleSpec) else 0.0

    @property
    def bounds_decay_alone(self) -> bool:
        """Return whether the spec asks only for stability or a settling time: a half-plane."""
        return isinstance(self.spec, PoleSpec) and {*stated_bounds(self.spec)} <= {"settling_time"}

    def excess(self, poles: Array) -> Array:
        """Return a number for each pole that is negative if it is inside, or fast and so exempt."""
        rate = exempt_rate(self.spec) if isinstance(self.spec, PoleSpec) else math.inf
        # This is negative where Re s < -rate.
        exemption_excess = poles.real / rate + 1 if math.isfinite(rate) else math.inf
        return np.minimum(region_excess(self.region, poles), exemption_excess)

    def violation(self, poles: Array) -> tuple[complex, str]:
        """Return the worst of some poles, and a text that says what is wrong with it."""
        excess = self.excess(poles)
        pole = complex(poles[excess.argmax()])
        complaint = f"outside {self.region}" if excess.max() >= 0 else "on the boundary"
        return pole, pole_reason(pole, complaint)

    def contours(self, poles: Callable[[], Array]) -> Sequence[Contour]:
        """Return one polygon inside the region, which is cut off well beyond the `poles`."""
        radius = _WINDOW * max(float(np.abs(poles()).max()), farthest_end(self.region))
        bounded_region = self.region & disk(0, radius or 1.0)
        return [Polygon(inscribed_polygon(bounded_region))]


def pole_region_of(spec: Any, dt: float) -> PoleRegion:
    """Check a user's `PoleSpec`, `Region` or None against a period, and return its pole region."""
    spec = checked_spec(spec, dt)
    if isinstance(spec, Region):
        return ConvexPoleRegion(spec, dt, with_stability(spec, dt))
    if dt:
        return DiscretePoleRegion.of(spec, dt)
    return ConvexPoleRegion(spec, dt, continuous_region(spec))
