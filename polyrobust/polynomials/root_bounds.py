"""One bound on where roots may lie: on their radius, damping angle or natural frequency.

With s = ln z these are a vertical line, a ray and an arc. A region is an intersection of
bounds, and a family lies in it exactly when it lies in each, so they are never combined.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.exact import EPS

Kind = Literal["radius", "angle", "frequency"]


def logarithm(z: Array) -> Array:
    """s = ln z, folded into the upper half-plane."""
    with np.errstate(divide="ignore"):
        return np.log(np.abs(z)) + 1j * np.abs(np.angle(z))


def damping_angle(s: Array) -> Array:
    """``arccos(-Re s / |s|)``. The origin counts as undamped."""
    return np.where(s == 0, np.pi / 2, np.arctan2(np.abs(s.imag), -s.real))


def measure(kind: Kind, z: Array) -> Array:
    """The bounded quantity, in radians per sample for a frequency. Larger is worse."""
    if kind == "radius":
        return np.abs(z)
    return damping_angle(logarithm(z)) if kind == "angle" else np.abs(logarithm(z))


@dataclass(frozen=True)
class RootBound:
    """The points z with ``measure(kind, z) < level``."""

    kind: Kind
    level: float

    def measure(self, z: Array) -> Array:
        return measure(self.kind, z)

    def at(self, level: float) -> RootBound:
        """The bound on the same measure at another level."""
        return RootBound(self.kind, level)

    @property
    def length(self) -> float:
        """The length in s of the upper half of the boundary."""
        if self.kind == "radius":
            return math.pi
        if self.kind == "angle":
            return math.pi / math.sin(self.level)
        return self.level * (math.pi if self.encloses else math.asin(math.pi / self.level))

    @property
    def encloses(self) -> bool:
        """False past the Nyquist frequency, where the boundary rings a hole around z = 0."""
        return self.kind != "frequency" or self.level < math.pi

    @property
    def least_radius(self) -> float:
        return self.level if self.kind == "radius" else 0.0

    def boundary(self, t: Array) -> Array:
        """The upper half of the boundary, from real axis to real axis as t goes from 0 to 1."""
        along = t * self.length
        if self.kind == "radius":
            return self.level * np.exp(1j * along)
        if self.kind == "angle":
            return np.exp(-along * np.exp(-1j * self.level))
        return np.exp(-self.level * np.exp(-1j * along / self.level))

    def arcs(self, t: Array, half: Array) -> tuple[Array, Array, Array]:
        """``(z, step, sag)``: the arc ``t +- half`` is within sag of the segment ``z +- step``."""
        z, along = self.boundary(t), self.length * (half + 4 * EPS)
        heading, bend = np.full(len(t), 1j), 0 * along  # of the boundary in s
        if self.kind == "angle":
            heading[:] = -np.exp(-1j * self.level)
        elif self.kind == "frequency":
            heading = 1j * np.exp(-1j * t * self.length / self.level)
            bend = along**2 / (2 * self.level)
        rounding = 4 * EPS * (1 + self.length * t + self.level)
        return z, z * heading * along, np.abs(z) * (np.expm1(along) - along + bend + rounding)

    def locate(self, z: Array) -> tuple[Array, Array]:
        """The nearest t to each point, and the point's distance from there in units of t."""
        s = logarithm(np.where(z == 0, 1e-300, z))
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
        """About `count` values of t, dense where the boundary passes close to `poles`."""
        t, distance = self.locate(poles[poles.imag >= 0])
        offsets = np.array([0, 0.3, 0.65, 1.1, 1.8, 3, 6, 15, 50])
        around = t[:, None] + distance[:, None] * np.concatenate([offsets, -offsets[1:]])
        crowd = np.sort(around[(around > 0) & (around < 1)])
        nearest = around[np.argsort(distance)[: max(count // 40, 2)]].ravel()
        even = np.linspace(0, 1, count // 3)
        thinned = crowd[:: 2 * len(crowd) // count + 1]
        return np.unique(np.concatenate([even, thinned, np.clip(nearest, 0, 1)]))


UNIT_CIRCLE = RootBound("radius", 1.0)
ANY_ANGLE = RootBound("angle", 2 * math.pi)  # never broken: it only names a measure


@dataclass(frozen=True, eq=False)
class Polygon:
    """A boundary through some points, from real axis to real axis. Each side has as much of t."""

    corners: Array
    encloses = True
    least_radius = 0.0

    def arcs(self, t: Array, half: Array) -> tuple[Array, Array, Array]:
        """As `RootBound.arcs`. A path lies in the ellipse that its length draws around its ends."""
        places = np.linspace(0, 1, len(self.corners))
        ends = np.array([t - half, t + half])
        start, stop = np.interp(ends, places, self.corners)
        lengths = np.append(0, np.cumsum(np.abs(np.diff(self.corners))))
        first, last = np.interp(ends, places, lengths)
        chord, path = np.abs(stop - start), last - first + 8 * EPS * last
        straight = np.searchsorted(places, ends[0], "right") >= np.searchsorted(places, ends[1])
        sag = np.where(straight, 0, np.sqrt(np.maximum(path**2 - chord**2, 0)) / 2)
        rounding = 8 * EPS * (np.abs(start) + np.abs(stop))
        return (start + stop) / 2, (stop - start) / 2, sag + rounding
