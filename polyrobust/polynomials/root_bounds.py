"""Bounds on where roots may lie: on their radius, damping angle or natural frequency.

With ``s = ln z``, each bound is a simple curve in the s-plane. Its upper half is traced at unit
speed by the arc length ``l = t * length``, for t from 0 to 1::

    kind        region                        boundary s(l)                length
    radius      |z| < level                   ln(level) + j l              pi
    angle       arccos(-Re s / |s|) < level   -l exp(-j level)             pi / sin(level)
    frequency   |s| < level                   -level exp(-j l / level)     level pi

These are a vertical line, a ray and a circular arc. In z, each runs from the real axis to the real
axis. A frequency of pi or more is the exception in length: its arc stops where ``Im s = pi``.

A pole region is an intersection of bounds. A family of plants lies in it exactly when it lies
within each bound, so the bounds are proved one at a time and are never combined.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.exact import EPS

Kind = Literal["radius", "angle", "frequency"]

# Where a grid has points on either side of a pole, in units of its distance from the boundary.
_GRID_OFFSETS = np.array([0, 0.3, 0.65, 1.1, 1.8, 3, 6, 15, 50])
_POINTS_PER_CLOSE_POLE = 40  # a grid keeps all the offsets of one pole for every so many points


def logarithm(z: Array) -> Array:
    """Return ``s = ln z``, folded into the upper half-plane."""
    with np.errstate(divide="ignore"):
        return np.log(np.abs(z)) + 1j * np.abs(np.angle(z))


def finite_logarithm(z: Array) -> Array:
    """Return `logarithm`, with z = 0 moved to a tiny positive number so that s is finite."""
    return logarithm(np.where(z == 0, 1e-300, z))


def damping_angle(s: Array) -> Array:
    """Return ``arccos(-Re s / |s|)``, in radians. The point s = 0 counts as undamped."""
    return np.where(s == 0, np.pi / 2, np.arctan2(np.abs(s.imag), -s.real))


def measure(kind: Kind, z: Array) -> Array:
    """Return the radius, the damping angle or the frequency of each point. Larger is worse.

    An angle is in radians, and a frequency in radians per sample.
    """
    if kind == "radius":
        return np.abs(z)
    if kind == "angle":
        return damping_angle(logarithm(z))
    return np.abs(logarithm(z))


@dataclass(frozen=True)
class RootBound:
    """The open region of the points z with ``measure(kind, z) < level``."""

    kind: Kind
    level: float

    def measure(self, z: Array) -> Array:
        """Return the quantity that is under `level` inside the region, for each point."""
        return measure(self.kind, z)

    def at(self, level: float) -> RootBound:
        """Return the bound on the same measure at another level."""
        return RootBound(self.kind, level)

    @property
    def length(self) -> float:
        """Return the length of the upper half of the boundary, measured in the s-plane."""
        if self.kind == "radius":
            return math.pi
        if self.kind == "angle":
            return math.pi / math.sin(self.level)
        if self.encloses:
            return self.level * math.pi
        return self.level * math.asin(math.pi / self.level)

    @property
    def encloses(self) -> bool:
        """Return whether the region lies inside its boundary, and not around it.

        From the Nyquist frequency on, the boundary rings a hole around z = 0. The region's outer
        rim then lies beyond the unit circle, and is not traced.
        """
        return self.kind != "frequency" or self.level < math.pi

    @property
    def least_radius(self) -> float:
        """Return a lower bound on ``|z|`` along the boundary."""
        return self.level if self.kind == "radius" else 0.0

    def boundary(self, t: Array) -> Array:
        """Return the points z of the upper half of the boundary, for t from 0 to 1."""
        arc_length = t * self.length
        if self.kind == "radius":
            return self.level * np.exp(1j * arc_length)
        if self.kind == "angle":
            return np.exp(-arc_length * np.exp(-1j * self.level))
        return np.exp(-self.level * np.exp(-1j * arc_length / self.level))

    def arcs(self, t: Array, half_width: Array) -> tuple[Array, Array, Array]:
        """Enclose each arc ``t +- half_width`` of the boundary in a thickened line segment.

        Return ``(z, step, sag)``, each of shape (arcs,). Every point of an arc lies within `sag` of
        the segment from ``z - step`` to ``z + step``.
        """
        z = self.boundary(t)
        # The arc is s(l + u) for |u| <= h. The term 4 EPS is for the rounding of t and the length.
        h = self.length * (half_width + 4 * EPS)

        # Let d = s(l + u) - s(l). Then |d| <= h and |d - tangent u| <= bend.
        tangent = np.full(len(t), 1j)
        bend = np.zeros_like(h)
        if self.kind == "angle":
            tangent[:] = -np.exp(-1j * self.level)
        elif self.kind == "frequency":
            tangent = 1j * np.exp(-1j * t * self.length / self.level)
            bend = h**2 / (2 * self.level)  # Taylor's remainder, with |s''| = 1 / level

        # The relative error of z is the absolute error of s, plus the rounding of the exponential.
        rounding = 4 * EPS * (1 + self.length * t + self.level)
        # The arc's point is z exp(d), and |exp(d) - 1 - d| <= exp(h) - 1 - h. Hence
        #     |z exp(d) - (z + z tangent u)| <= |z| (exp(h) - 1 - h + bend + rounding).
        sag = np.abs(z) * (np.expm1(h) - h + bend + rounding)
        return z, z * tangent * h, sag

    def locate(self, z: Array) -> tuple[Array, Array]:
        """Return the t nearest to each point, and the distance from there in units of t."""
        s = finite_logarithm(z)
        # The real part of `position` runs along the boundary, and the imaginary part across it.
        if self.kind == "radius":
            position = s.imag + 1j * (s.real - math.log(self.level))
        elif self.kind == "angle":
            position = -s * np.exp(1j * self.level)
        else:
            position = self.level * damping_angle(s) + 1j * (np.abs(s) - self.level)
        position = position / self.length
        t = np.clip(position.real, 0, 1)
        return t, np.abs(position - t)

    def grid(self, poles: Array, count: int) -> Array:
        """Return about `count` sorted values of t, dense where the boundary is close to `poles`."""
        t, distance = self.locate(poles[poles.imag >= 0])
        offsets = np.concatenate([_GRID_OFFSETS, -_GRID_OFFSETS[1:]])
        clusters = t[:, None] + distance[:, None] * offsets  # shape (poles, offsets)

        # A third of the points are evenly spaced, and up to half are drawn from all the clusters.
        uniform = np.linspace(0, 1, count // 3)
        clustered = np.sort(clusters[(clusters > 0) & (clusters < 1)])
        thinned = clustered[:: 2 * len(clustered) // count + 1]

        # The poles that are closest to the boundary keep their whole clusters.
        closest_poles = np.argsort(distance)[: max(count // _POINTS_PER_CLOSE_POLE, 2)]
        closest = np.clip(clusters[closest_poles].ravel(), 0, 1)
        return np.unique(np.concatenate([uniform, thinned, closest]))


UNIT_CIRCLE = RootBound("radius", 1.0)  # the bound that means stability
ANY_ANGLE = RootBound("angle", 2 * math.pi)  # never violated: it only names a measure


@dataclass(frozen=True, eq=False)
class Polygon:
    """The upper half of a boundary that joins complex `corners` by straight lines.

    It runs from the real axis to the real axis, and every side takes an equal interval of t.
    """

    corners: Array
    encloses = True
    least_radius = 0.0

    def arcs(self, t: Array, half_width: Array) -> tuple[Array, Array, Array]:
        """Enclose each arc in a thickened chord, as ``(z, step, sag)``: see `RootBound.arcs`."""
        corner_t = np.linspace(0, 1, len(self.corners))
        end_t = np.array([t - half_width, t + half_width])
        start, stop = np.interp(end_t, corner_t, self.corners)
        chord = np.abs(stop - start)

        # The arc's length is at most `path`. The last term is for the rounding of the running sum.
        corner_lengths = np.append(0, np.cumsum(np.abs(np.diff(self.corners))))
        start_length, stop_length = np.interp(end_t, corner_t, corner_lengths)
        path = stop_length - start_length + 8 * EPS * stop_length

        # Each point x of the arc has |x - start| + |x - stop| <= path. That is an ellipse, which
        # lies within its semi-minor axis of the chord. An arc without a corner is its own chord.
        semi_minor_axis = np.sqrt(np.maximum(path**2 - chord**2, 0)) / 2
        next_corner = np.searchsorted(corner_t, end_t[0], "right")
        straight = next_corner >= np.searchsorted(corner_t, end_t[1])
        sag = np.where(straight, 0, semi_minor_axis)

        rounding = 8 * EPS * (np.abs(start) + np.abs(stop))  # of the two interpolated ends
        return (start + stop) / 2, (stop - start) / 2, sag + rounding
