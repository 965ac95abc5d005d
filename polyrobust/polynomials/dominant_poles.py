"""A bound on the dominant poles only: those inside a small circle are exempt from it.

The region is the union of the plain bound's and that circle's. Its boundary follows the plain one
to the corner where they meet, and then the circle to the negative real axis. Where they do not
meet, a slit along the real axis joins them. It lies outside the region, so it changes no count.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.exact import EPS
from polyrobust.polynomials.root_bounds import RootBound, logarithm


def on_dominant_poles(bound: RootBound, rate: float) -> RootBound | None:
    """The bound for poles that decay more slowly than `rate` per sample. None if all meet it."""
    if bound.kind == "radius":
        return bound.at(max(bound.level, math.exp(-rate)))
    if bound.kind == "frequency" and math.hypot(rate, math.pi) <= bound.level:
        return None
    if bound.kind == "angle" and rate * math.tan(bound.level) >= math.pi:
        return bound
    return DominantBound(bound.kind, bound.level, rate)


@dataclass(frozen=True)
class DominantBound(RootBound):
    """The points within an angle or a frequency, or that decay faster than `rate`."""

    rate: float

    def measure(self, z: Array) -> Array:
        """Continuous, so that a search can follow it, and under `level` just in the region."""
        s = logarithm(z)
        if self.kind == "angle":
            capped = np.minimum(s.imag, self.rate * math.tan(self.level))
            return np.where(s == 0, np.pi / 2, np.arctan2(capped, -s.real))
        return np.minimum(np.abs(s), self.level * self.rate / np.maximum(-s.real, 1e-300))

    def at(self, level: float) -> RootBound:
        ratio = self.level / level
        if self.kind == "angle":
            level = min(level, math.pi / 2)
            ratio = math.tan(self.level) / math.tan(level)
        return DominantBound(self.kind, level, self.rate * ratio)

    @cached_property
    def _corners(self) -> tuple[float, float, float]:
        """The lengths in s of the plain part, of the slit, and of the circle."""
        if self.kind == "angle":
            return self.rate / math.cos(self.level), 0, math.pi - self.rate * math.tan(self.level)
        turn = min(math.acos(min(self.rate / self.level, 1)) * self.level, self._plain.length)
        height = self.level * math.sin(turn / self.level)
        return self._plain.length - turn, max(self.rate - self.level, 0), math.pi - height

    @property
    def _plain(self) -> RootBound:
        return RootBound(self.kind, self.level)

    @property
    def least_radius(self) -> float:
        return math.exp(-self.rate) * (1 - 1e-12)

    @property
    def length(self) -> float:
        return sum(self._corners)

    def _on_plain(self, t: Array) -> Array:
        """The plain boundary's own t. A frequency's is followed backward, to its fast end."""
        share = t * self.length / self._plain.length
        return share if self.kind == "angle" else 1 - share

    def boundary(self, t: Array) -> Array:
        (plain, slit, _), along = self._corners, t * self.length
        on_circle = np.exp(-self.rate + 1j * (math.pi - self.length + along))
        beyond = np.where(along < plain + slit, np.exp(plain - along - self.level), on_circle)
        return np.where(along < plain, self._plain.boundary(self._on_plain(t)), beyond)

    def arcs(self, t: Array, half: Array) -> tuple[Array, Array, Array]:
        """An arc that holds a corner is enclosed in a disk."""
        (plain, slit, _), z = self._corners, self.boundary(t)
        along, reach = t * self.length, self.length * (half + 16 * EPS)
        own = self._plain.arcs(self._on_plain(t), reach / self._plain.length)
        rounding = 16 * EPS * (1 + self.length + self.level + self.rate) * np.abs(z)
        first, last = along + reach < plain, along - reach > plain + slit
        step = np.select([first, last], [own[1] * (-1) ** (self.kind != "angle"), 1j * z * reach])
        sag = np.where(first, own[2], np.abs(z) * (np.expm1(reach) - last * reach))
        return z, step, sag + rounding

    def locate(self, z: Array) -> tuple[Array, Array]:
        s = logarithm(np.where(z == 0, 1e-300, z))
        own = self._plain.locate(z)[0]
        along = (own if self.kind == "angle" else 1 - own) * self._plain.length
        around = self.length - np.minimum(math.pi - s.imag, self._corners[2])
        options = np.array([np.minimum(along, self._corners[0]), around]) / self.length
        distances = np.abs(logarithm(self.boundary(options)) - s) / self.length
        return np.choose(distances.argmin(axis=0), options), distances.min(axis=0)
