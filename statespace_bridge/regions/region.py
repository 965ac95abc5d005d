"""D_R regions (Peaucelle, Arzelier, Bachelier and Bernussou, 2000)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from polyrobust import checks
from polyrobust.checks import Array
from statespace_bridge.systems.matrices import matrix

_POLYGON_SIDES = 1024
_CORNER_BISECTIONS = 30
_INSET = 1e-10  # of a region's width: far above rounding, and far below any margin


class EmptyRegion(ValueError):
    """No point lies in all the parts."""


@dataclass(frozen=True, eq=False)
class Part:
    """One inequality ``R11 + R12 z + R12' conj(z) + R22 |z|^2 < 0``.

    `c` is the parameter of Krokavec and Filasova's conditions, which only their disk has.
    """

    R11: Array
    R12: Array
    R22: Array
    c: float = 0.0

    @classmethod
    def of(cls, R11: ArrayLike, R12: ArrayLike, R22: float = 0.0) -> Part:
        first, second = (np.atleast_2d(np.asarray(R, dtype=float)) for R in (R11, R12))
        return cls(first, second, np.zeros(first.shape) + R22)

    def __call__(self, z: Array) -> Array:
        z = z[..., None, None]
        return self.R11 + self.R12 * z + self.R12.T * z.conj() + self.R22 * np.abs(z) ** 2

    def moved(self, origin: float, unit: float) -> Part:
        """The same inequality in the variable ``(z - origin) / unit``."""
        R12 = (self.R12 + origin * self.R22) * unit
        return Part(self(np.array(origin)), R12, self.R22 * unit**2, self.c / unit)

    def normalised(self) -> Part:
        size = self.size
        return Part(self.R11 / size, self.R12 / size, self.R22 / size, self.c)

    @property
    def size(self) -> float:
        return float(np.abs([self.R11, self.R12, self.R22]).max())

    def crossings(self) -> Array:
        """Where the boundary may meet the real axis."""
        one, zero = np.eye(len(self.R11)), 0 * self.R11
        pencil = np.block([[zero, one], [-self.R11, -self.R12 - self.R12.T]])
        x = linalg.eigvals(pencil, linalg.block_diag(one, self.R22))
        return x[np.isfinite(x)].real

    def height(self, x: Array) -> Array:
        """How far the part reaches above the real points x, which must lie inside it.

        With ``z = x + j / m``, the boundary is a quadratic eigenvalue problem in m.
        """
        d = len(self.R11)
        lower = np.hstack([self.R22, 1j * (self.R12 - self.R12.T)])
        companion = np.zeros((len(x), 2 * d, 2 * d), dtype=complex)
        companion[:, :d, d:] = np.eye(d)
        companion[:, d:] = -np.linalg.inv(self(x)) @ lower
        with np.errstate(divide="ignore"):
            return 1 / np.abs(np.linalg.eigvals(companion)).max(axis=1)


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """An open convex region, symmetric about the real axis. Intersect two with ``&``.

    The functions of `statespace_bridge.regions` make them.

    Attributes
    ----------
    name : str
    """

    parts: tuple[Part, ...]
    name: str
    true_area: float | None = None
    discrete: bool = False

    @classmethod
    def from_matrices(cls, R11: ArrayLike, R12: ArrayLike, R22: ArrayLike) -> Region:
        """The points with ``R11 + R12 z + R12' conj(z) + R22 |z|^2 < 0``."""
        d = len(matrix(R11, "R11", None, None))
        given = {"R11": R11, "R12": R12, "R22": R22}
        part = Part(*(matrix(value, name, d, d) for name, value in given.items()))  # type: ignore[arg-type]
        if not part.size:
            raise EmptyRegion("the region is empty: R11, R12 and R22 are zero")
        if np.any(part.R11 != part.R11.T) or np.any(part.R22 != part.R22.T):
            raise ValueError("R11 and R22 must be symmetric")
        if np.linalg.eigvalsh(part.R22)[0] < -1e-12 * part.size:
            raise ValueError("R22 must be positive semidefinite, for a convex region")
        return _nonempty(cls((part,), "D_R region"))

    @property
    def R11(self) -> Array:
        return linalg.block_diag(*(part.R11 for part in self.parts))

    @property
    def R12(self) -> Array:
        return linalg.block_diag(*(part.R12 for part in self.parts))

    @property
    def R22(self) -> Array:
        return linalg.block_diag(*(part.R22 for part in self.parts))

    def __and__(self, other: Region) -> Region:
        if not isinstance(other, Region):
            return NotImplemented
        name, discrete = f"{self.name} & {other.name}", self.discrete or other.discrete
        return _nonempty(Region(self.parts + other.parts, name, None, discrete))

    def contains(self, z: ArrayLike) -> Any:
        """Whether each point lies inside."""
        return region_excess(self, np.asarray(z, dtype=complex)) < 0

    def boundary(self, points: int = 400, *, within: float | None = None) -> Array:
        """The closed outline, as complex points. An unbounded region needs a radius `within`."""
        region = self
        if within is not None:
            region &= Region((Part.of(-(checks.number(within, "within", 0) ** 2), 0, 1),), "window")
        x, y = _profile(region, checks.whole(points, "points", 8, 10**6) // 2)
        if not np.isfinite(y).all():
            raise ValueError("the region is unbounded: give within, the radius of a window")
        low, high = real_span(region)
        upper = np.concatenate([[high], x + 1j * y, [low]])
        return np.concatenate([upper, upper[-2::-1].conj()])

    @cached_property
    def area(self) -> float:
        """Infinite if the region is unbounded."""
        x, y = _profile(self, 2000)
        if not np.isfinite(y).all():
            return math.inf
        low, high = real_span(self)
        return float(2 * np.pi * np.mean(y * np.sqrt((x - low) * (high - x))))

    @property
    def coverage(self) -> float | None:
        """For an inner approximation, the share of its true region's area that it covers."""
        return self.true_area and self.area / self.true_area

    def __repr__(self) -> str:
        return self.name


def region_excess(region: Region, z: Array) -> Array:
    """How far each point lies outside the region: negative inside."""
    worst = [np.linalg.eigvalsh(part(z))[..., -1] / part.size for part in region.parts]
    return np.max(worst, axis=0)


@lru_cache(maxsize=128)
def real_span(region: Region) -> tuple[float, float]:
    """The region's stretch of the real axis, which is empty only if the region is."""
    cuts = np.unique(np.concatenate([[0.0], *(part.crossings() for part in region.parts)]))
    beyond = 2 * np.abs(cuts).max() + 1
    middles = np.array([-beyond, *((cuts[1:] + cuts[:-1]) / 2), beyond])
    pieces = zip(pairwise([-math.inf, *cuts.tolist(), math.inf]), region.contains(middles))
    inside = [ends for ends, is_inside in pieces if is_inside]
    if not inside:
        raise EmptyRegion(f"the region is empty: no point lies in {region.name}")
    return inside[0][0], inside[-1][1]


def farthest_end(region: Region) -> float:
    """How far from zero the finite ends of `real_span` lie; 0 if it has none."""
    return max((abs(end) for end in real_span(region) if math.isfinite(end)), default=0.0)


def is_bounded(region: Region) -> bool:
    return bool(np.isfinite(_profile(region, 1)[1]).all())


def _profile(region: Region, count: int) -> tuple[Array, Array]:
    """Heights over Chebyshev points of the real axis, from right to left."""
    low, high = real_span(region)
    if not math.isfinite(high - low):
        return np.zeros(1), np.full(1, np.inf)
    x = (high + low) / 2 + (high - low) / 2 * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return x, np.min([part.height(x) for part in region.parts], axis=0)


def _nonempty(region: Region) -> Region:
    real_span(region)  # raises if it is empty
    return region


def inscribed_polygon(region: Region) -> Array:
    """Points just inside the upper half of a bounded region's outline, its corners among them.

    The region is convex, so it holds the polygon through them.
    """
    low, high = real_span(region)

    def heights(x: Array) -> Array:
        return np.array([part.height(x) for part in region.parts])

    near_ends = np.geomspace(_INSET, 0.5, _POLYGON_SIDES // 4)
    shares = np.sin(np.linspace(0, np.pi / 2, _POLYGON_SIDES)[1:-1]) ** 2
    x = high - (high - low) * np.unique([*near_ends, *shares, *(1 - near_ends)])
    lowest = heights(x).argmin(axis=0)
    (turns,) = np.nonzero(np.diff(lowest))
    right, left = x[turns], x[turns + 1]
    for _ in range(_CORNER_BISECTIONS if len(turns) else 0):
        middle = (right + left) / 2
        same = heights(middle).argmin(axis=0) == lowest[turns]
        right, left = np.where(same, middle, right), np.where(same, left, middle)
    x = np.union1d(x, right)[::-1]
    top, centre = x + 1j * heights(x).min(axis=0), (low + high) / 2
    right_side = high + (top[0] - high) * np.geomspace(1e-6, 1, _POLYGON_SIDES // 2)[:-1]
    outline = np.r_[high, right_side, top, low]  # that side is long where it is vertical
    points = centre + (outline - centre) * (1 - _INSET)
    inside = points[region.contains(points)]
    return np.r_[inside[0].real, inside[inside.imag > 0], inside[-1].real]
