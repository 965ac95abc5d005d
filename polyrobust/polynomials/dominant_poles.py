"""Bounds that apply to the dominant poles only, and exempt the poles that decay quickly.

A pole is exempt if ``|z| < exp(-rate)``, which is ``Re s < -rate`` for ``s = ln z``. The region is
the union of that small disk and the region of a plain `RootBound`. The upper half of its boundary
has three parts, which are traced in this order, at unit speed in s:

1. The plain boundary, as far as the corner where it meets ``Re s = -rate``.
2. A slit along the real axis from ``s = -level`` to ``s = -rate``. It exists only for a frequency
   with ``level < rate``, where the two regions do not meet. The whole boundary runs along it once
   in each direction, so it changes no root count.
3. The circle ``|z| = exp(-rate)``, as far as the negative real axis, where ``Im s = pi``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.exact import EPS
from polyrobust.polynomials.root_bounds import RootBound, finite_logarithm, logarithm


def on_dominant_poles(bound: RootBound, rate: float) -> RootBound | None:
    """Restrict a bound to the poles that decay more slowly than `rate` per sample.

    Return None if every stable pole then meets it.
    """
    if bound.kind == "radius":
        return bound.at(max(bound.level, math.exp(-rate)))
    # A stable pole with Re s >= -rate has |s| <= hypot(rate, pi).
    if bound.kind == "frequency" and math.hypot(rate, math.pi) <= bound.level:
        return None
    # The ray reaches Im s = pi before Re s = -rate, so the plain region holds the whole disk.
    if bound.kind == "angle" and rate * math.tan(bound.level) >= math.pi:
        return bound
    return DominantBound(bound.kind, bound.level, rate)


class _BoundaryLengths(NamedTuple):
    """The lengths of the three parts of the boundary, measured in the s-plane."""

    plain: float
    slit: float
    circle: float


@dataclass(frozen=True)
class DominantBound(RootBound):
    """The points that lie within an angle or a frequency, or that decay faster than `rate`."""

    rate: float

    def measure(self, z: Array) -> Array:
        """Return a quantity that is under `level` exactly inside the region.

        It is continuous across the exempt circle, so that a search can follow it.
        """
        s = logarithm(z)
        if self.kind == "angle":
            # This is under the level if Im s < -Re s tan(level), or if rate < -Re s.
            capped_height = np.minimum(s.imag, self.rate * math.tan(self.level))
            return np.where(s == 0, np.pi / 2, np.arctan2(capped_height, -s.real))
        # This is under the level if |s| < level, or if rate < -Re s.
        decay = np.maximum(-s.real, 1e-300)
        return np.minimum(np.abs(s), self.level * self.rate / decay)

    def at(self, level: float) -> RootBound:
        """Return the bound on the same measure at another level.

        The measure depends on ``rate * level``, or on ``rate * tan(level)`` for an angle, so the
        rate is scaled to keep that product.
        """
        if self.kind == "angle":
            level = min(level, math.pi / 2)
            ratio = math.tan(self.level) / math.tan(level)
        else:
            ratio = self.level / level
        return DominantBound(self.kind, level, self.rate * ratio)

    @cached_property
    def _lengths(self) -> _BoundaryLengths:
        """Return the lengths of the plain part, the slit and the circle."""
        if self.kind == "angle":
            corner_height = self.rate * math.tan(self.level)
            return _BoundaryLengths(self.rate / math.cos(self.level), 0, math.pi - corner_height)
        # The arc |s| = level is hidden in the exempt disk from s = -level up to the corner.
        corner_angle = math.acos(min(self.rate / self.level, 1))
        hidden_length = min(corner_angle * self.level, self._plain.length)
        corner_height = self.level * math.sin(hidden_length / self.level)
        return _BoundaryLengths(
            plain=self._plain.length - hidden_length,
            slit=max(self.rate - self.level, 0),
            circle=math.pi - corner_height,
        )

    @property
    def _plain(self) -> RootBound:
        """Return the same bound without the exemption."""
        return RootBound(self.kind, self.level)

    @property
    def least_radius(self) -> float:
        """Return the radius of the exempt disk, rounded down. No boundary point lies inside it."""
        return math.exp(-self.rate) * (1 - 1e-12)

    @property
    def length(self) -> float:
        """Return the length of the upper half of the boundary, measured in the s-plane."""
        return sum(self._lengths)

    def _plain_t(self, t: Array) -> Array:
        """Convert t to the parameter of the plain boundary.

        The boundary of a frequency is followed backward, so that it ends where poles decay fastest.
        """
        fraction = t * self.length / self._plain.length
        return fraction if self.kind == "angle" else 1 - fraction

    def boundary(self, t: Array) -> Array:
        """Return the points z of the upper half of the boundary, for t from 0 to 1."""
        lengths = self._lengths
        arc_length = t * self.length
        on_plain = self._plain.boundary(self._plain_t(t))
        on_slit = np.exp(lengths.plain - arc_length - self.level)
        on_circle = np.exp(-self.rate + 1j * (math.pi - self.length + arc_length))
        past_plain = np.where(arc_length < lengths.plain + lengths.slit, on_slit, on_circle)
        return np.where(arc_length < lengths.plain, on_plain, past_plain)

    def arcs(self, t: Array, half_width: Array) -> tuple[Array, Array, Array]:
        """Enclose each arc in a thickened segment, as ``(z, step, sag)``: see `RootBound.arcs`.

        An arc that holds a corner, or any of the slit, is enclosed in a disk: its step is zero.
        """
        lengths = self._lengths
        z = self.boundary(t)
        arc_length = t * self.length
        # In s, the arc stays within h of its middle. The term 16 EPS is for the rounding of t and
        # of the lengths of the parts.
        h = self.length * (half_width + 16 * EPS)
        all_on_plain = arc_length + h < lengths.plain
        all_on_circle = arc_length - h > lengths.plain + lengths.slit

        _, plain_step, plain_sag = self._plain.arcs(self._plain_t(t), h / self._plain.length)
        direction = 1 if self.kind == "angle" else -1
        step = np.select([all_on_plain, all_on_circle], [plain_step * direction, 1j * z * h])

        # On the circle, for real |u| <= h:  |z exp(j u) - (z + j z u)| <= |z| (exp(h) - 1 - h).
        # Anywhere, for complex |d| <= h:    |z exp(d) - z| <= |z| (exp(h) - 1).
        linear_term = np.where(all_on_circle, h, 0.0)
        sag = np.where(all_on_plain, plain_sag, np.abs(z) * (np.expm1(h) - linear_term))

        # The relative error of z is the absolute error of s, plus the rounding of the exponential.
        rounding = 16 * EPS * (1 + self.length + self.level + self.rate) * np.abs(z)
        return z, step, sag + rounding

    def locate(self, z: Array) -> tuple[Array, Array]:
        """Return the t nearest to each point, and the distance from there in units of t.

        Each point is projected on the plain part and on the circle, and the nearer one is taken.
        """
        s = finite_logarithm(z)
        plain_t, _ = self._plain.locate(z)
        fraction = plain_t if self.kind == "angle" else 1 - plain_t
        on_plain = np.minimum(fraction * self._plain.length, self._lengths.plain)
        on_circle = self.length - np.minimum(math.pi - s.imag, self._lengths.circle)
        projections = np.array([on_plain, on_circle]) / self.length
        distances = np.abs(logarithm(self.boundary(projections)) - s) / self.length
        return np.choose(distances.argmin(axis=0), projections), distances.min(axis=0)
