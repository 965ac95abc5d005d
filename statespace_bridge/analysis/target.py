"""A spec or a region, as a test on poles and as the boundaries that a proof goes along."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from polyrobust.algebra.bounds import Bound, Polygon, damping_angle, measure
from polyrobust.algebra.cells import Contour
from polyrobust.algebra.exact import Exact
from polyrobust.algebra.hurwitz import routh
from polyrobust.algebra.reflection import is_schur_exact
from polyrobust.analysis.hull import violation
from polyrobust.analysis.verdict import pole_reason
from polyrobust.checks import Array
from polyrobust.model.spec import (
    PoleSpec,
    exempt_rate,
    least_decay_rate,
    pole_bounds,
    stated_bounds,
)
from statespace_bridge.regions.region import (
    Region,
    farthest_end,
    inscribed_polygon,
    region_excess,
)
from statespace_bridge.regions.shapes import disk
from statespace_bridge.regions.specs import continuous_region, with_stability

_WINDOW = 4  # times the largest pole found


@dataclass(frozen=True)
class Target:
    """Bounds in z for a discrete `PoleSpec`, and for anything else a convex region."""

    spec: PoleSpec | Region
    dt: float
    region: Region | None
    bounds: tuple[Bound, ...] = ()

    @classmethod
    def of(cls, spec: PoleSpec | Region, dt: float) -> Target:
        if isinstance(spec, Region):
            return cls(spec, dt, with_stability(spec, dt))
        if not dt:
            return cls(spec, dt, continuous_region(spec))
        return cls(spec, dt, None, pole_bounds(spec, dt))

    @property
    def decay(self) -> float:
        """The least rate that a `PoleSpec` asks for, per sample or per second."""
        if not isinstance(self.spec, PoleSpec):
            return 0.0
        return -math.log(self.bounds[0].level) if self.dt else least_decay_rate(self.spec)

    @property
    def bounds_decay_alone(self) -> bool:
        return isinstance(self.spec, PoleSpec) and set(stated_bounds(self.spec)) <= {
            "settling_time"
        }

    def excess(self, poles: Array) -> Array:
        """Negative inside."""
        if self.region:
            rate = exempt_rate(self.spec) if isinstance(self.spec, PoleSpec) else math.inf
            too_slow = poles.real / rate + 1 if math.isfinite(rate) else math.inf
            return np.minimum(region_excess(self.region, poles), too_slow)
        return np.max([b.measure(poles) / b.level for b in self.bounds], axis=0) - 1

    def violation(self, poles: Array) -> tuple[complex, str]:
        for bound in self.bounds:
            if bound.measure(poles).max() >= bound.level:
                return violation(bound, poles, self.dt)
        pole = complex(poles[self.excess(poles).argmax()])
        outside = self.excess(poles).max() >= 0
        return pole, pole_reason(pole, f"outside {self.region}" if outside else "on the boundary")

    def fails_exactly(self, c: Exact) -> bool:
        """Whether a polynomial breaks the bound on the decay rate. This settles a tie."""
        spec = self.spec if isinstance(self.spec, PoleSpec) else PoleSpec()
        if self.dt:
            return not is_schur_exact(c, pole_bounds(spec, self.dt)[0].level)
        shifted, decay = [Fraction(n) for n in c.numerators], Fraction(least_decay_rate(spec))
        for end in range(len(shifted), 1, -1):
            for i in range(1, end):
                shifted[i] -= decay * shifted[i - 1]
        return not routh(shifted)

    def damping_angle(self, poles: Array) -> Array:
        return measure("angle", poles) if self.dt else damping_angle(poles)

    def contours(self, poles: Array) -> Sequence[Contour]:
        """Whatever lies inside them all meets the target. An open region is cut beyond `poles`."""
        if self.region is None:
            return self.bounds
        window = _WINDOW * max(float(np.abs(poles).max()), farthest_end(self.region))
        return [Polygon(inscribed_polygon(self.region & disk(0, window or 1.0)))]
