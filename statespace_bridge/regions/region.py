"""A D_R region is a convex set of poles that a matrix inequality describes.

After Peaucelle, Arzelier, Bachelier and Bernussou (2000), it is the set of complex z for which::

    f(z) = R11 + R12 z + R12' conj(z) + R22 |z|^2

is negative definite. The three matrices are real and of shape (d, d), R11 is symmetric, and R22 is
positive semidefinite. Such a set is open, convex, and symmetric about the real axis. So it is known
from its interval on that axis and its height above each point of the interval.

A `Part` is one such inequality, and a `Region` is an intersection of parts.
"""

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

_SEMIDEFINITE_TOLERANCE = 1e-12  # R22 may have an eigenvalue this far under 0, relative to the part
_MIN_BOUNDARY_POINTS = 8  # the fewest that a user may ask for
_MAX_BOUNDARY_POINTS = 10**6  # the most that a user may ask for
_AREA_NODES = 2000  # of the quadrature
_POLYGON_SIDES = 1024  # sets the number of vertices of an inscribed polygon
_CORNER_BISECTIONS = 30  # the steps that locate a corner of the outline
_INSET = 1e-10  # as a fraction of a region's width: far above rounding, and far below any margin
_NEAREST_TO_END = 1e-6  # the first vertex past the right end, as a fraction of the way to the next


class EmptyRegion(ValueError):
    """No point lies in all the parts."""


@dataclass(frozen=True, eq=False)
class Part:
    """A part is one inequality ``f(z) = R11 + R12 z + R12' conj(z) + R22 |z|^2 < 0``.

    `c` is the parameter of Krokavec and Filasova's conditions, which only their disk has.
    """

    R11: Array
    R12: Array
    R22: Array
    c: float = 0.0

    @classmethod
    def of(cls, R11: ArrayLike, R12: ArrayLike, R22: float = 0.0) -> Part:
        """Build a part from numbers or nested lists, with `R22` in every entry of that matrix."""
        constant = np.atleast_2d(np.asarray(R11, dtype=float))
        linear = np.atleast_2d(np.asarray(R12, dtype=float))
        return cls(constant, linear, np.zeros(constant.shape) + R22)

    def __call__(self, z: Array) -> Array:
        """Evaluate the Hermitian matrix f at each point, with shape (*z.shape, d, d)."""
        z = z[..., None, None]
        return self.R11 + self.R12 * z + self.R12.T * z.conj() + self.R22 * np.abs(z) ** 2

    def moved(self, origin: float, unit: float) -> Part:
        """Return the same inequality in the variable ``(z - origin) / unit``."""
        return Part(
            R11=self(np.array(origin)),
            R12=(self.R12 + origin * self.R22) * unit,
            R22=self.R22 * unit**2,
            c=self.c / unit,
        )

    def normalised(self) -> Part:
        """Return the same set, with its inequality divided by `size`."""
        size = self.size
        return Part(self.R11 / size, self.R12 / size, self.R22 / size, self.c)

    @property
    def size(self) -> float:
        """Return the largest magnitude of an entry of the three matrices."""
        return float(np.abs([self.R11, self.R12, self.R22]).max())

    def crossings(self) -> Array:
        """Return real points that include all those where the boundary meets the real axis.

        There ``R11 + (R12 + R12') x + R22 x^2`` is singular. This quadratic eigenvalue problem is
        solved in companion form, and the real part of every finite eigenvalue is returned.
        """
        identity = np.eye(len(self.R11))
        companion = np.block([[0 * self.R11, identity], [-self.R11, -self.R12 - self.R12.T]])
        x = linalg.eigvals(companion, linalg.block_diag(identity, self.R22))
        return x[np.isfinite(x)].real

    def height(self, x: Array) -> Array:
        """Return how far the part extends above the real points x, which must lie inside it.

        With ``z = x + j / m``, the matrix ``m^2 f(z) = m^2 f(x) + j m (R12 - R12') + R22`` is
        singular on the boundary. The largest eigenvalue m of that quadratic problem gives the
        nearest such point. The height is infinite if all are zero.
        """
        d = len(self.R11)
        lower_coefficients = np.hstack([self.R22, 1j * (self.R12 - self.R12.T)])
        companion = np.zeros((len(x), 2 * d, 2 * d), dtype=complex)
        companion[:, :d, d:] = np.eye(d)
        companion[:, d:] = -np.linalg.inv(self(x)) @ lower_coefficients
        with np.errstate(divide="ignore"):
            return 1 / np.abs(np.linalg.eigvals(companion)).max(axis=1)


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    r"""An open convex region of the complex plane, symmetric about the real axis.

    Make one with the functions of `statespace_bridge.regions` or with `from_matrices`, and
    intersect two with ``&``. An intersection that is empty raises ValueError.

    Parameters
    ----------
    parts : tuple
        The inequalities that are intersected, in an internal form.
    name : str
        The text that the region prints as.
    true_area : float, optional
        For an inner approximation, the area of the region that it approximates.
    discrete : bool, default False
        Whether the region was made for the z-plane, and lies inside the unit circle.

    Attributes
    ----------
    name : str
        The text that the region prints as.

    See Also
    --------
    approximate : Build a region inside a pole specification.

    Notes
    -----
    This is a :math:`D_R` region [1]_: the set of points at which the matrix

    .. math:: R_{11} + R_{12} z + R_{12}^T \bar z + R_{22} |z|^2

    is negative definite.

    References
    ----------
    .. [1] D. Peaucelle, D. Arzelier, O. Bachelier and J. Bernussou, "A new robust D-stability
       condition for real convex polytopic uncertainty", 2000.

    Examples
    --------
    >>> from statespace_bridge import regions
    >>> region = regions.disk(0, 0.9) & regions.half_plane(0.2, side="right")
    >>> region
    disk(0, 0.9) & Re > 0.2
    >>> region.contains([0.5 + 0.3j, 0.1]).tolist()
    [True, False]
    """

    parts: tuple[Part, ...]
    name: str
    true_area: float | None = None
    discrete: bool = False

    @classmethod
    def from_matrices(cls, R11: ArrayLike, R12: ArrayLike, R22: ArrayLike) -> Region:
        """Build the region where ``R11 + R12 z + R12' conj(z) + R22 |z|^2`` is negative definite.

        Parameters
        ----------
        R11 : array_like, shape (d, d)
            The constant term, which must be symmetric.
        R12 : array_like, shape (d, d)
            The coefficient of z.
        R22 : array_like, shape (d, d)
            The coefficient of ``|z|^2``, which must be symmetric and positive semidefinite.

        Returns
        -------
        Region
            The points that satisfy the inequality.

        Raises
        ------
        ValueError
            If a matrix is not as described, or the region is empty.

        Examples
        --------
        >>> from statespace_bridge.regions import Region
        >>> unit_disk = Region.from_matrices([[-1]], [[0]], [[1]])
        >>> round(unit_disk.area, 4)
        3.1416
        """
        d = len(matrix(R11, "R11", None, None))
        part = Part(matrix(R11, "R11", d, d), matrix(R12, "R12", d, d), matrix(R22, "R22", d, d))
        if part.size == 0:
            raise EmptyRegion("the region is empty: R11, R12 and R22 are zero")
        if np.any(part.R11 != part.R11.T) or np.any(part.R22 != part.R22.T):
            raise ValueError("R11 and R22 must be symmetric")
        if np.linalg.eigvalsh(part.R22)[0] < -_SEMIDEFINITE_TOLERANCE * part.size:
            raise ValueError("R22 must be positive semidefinite, for a convex region")
        return _nonempty(cls((part,), "D_R region"))

    @property
    def R11(self) -> Array:
        """The constant term of the inequality, block diagonal for an intersection."""
        return linalg.block_diag(*(part.R11 for part in self.parts))

    @property
    def R12(self) -> Array:
        """The coefficient of z in the inequality, block diagonal for an intersection."""
        return linalg.block_diag(*(part.R12 for part in self.parts))

    @property
    def R22(self) -> Array:
        """The coefficient of ``|z|^2`` in the inequality, block diagonal for an intersection."""
        return linalg.block_diag(*(part.R22 for part in self.parts))

    def __and__(self, other: Region) -> Region:
        """Return the intersection of two regions, or raise ValueError if it is empty."""
        if not isinstance(other, Region):
            return NotImplemented
        intersection = Region(
            parts=self.parts + other.parts,
            name=f"{self.name} & {other.name}",
            discrete=self.discrete or other.discrete,
        )
        return _nonempty(intersection)

    def contains(self, z: ArrayLike) -> Any:
        """Test whether each point lies inside the region.

        Parameters
        ----------
        z : array_like
            Complex points, in an array of any shape.

        Returns
        -------
        ndarray of bool
            One answer for each point. The region is open, so its boundary is outside.
        """
        return region_excess(self, np.asarray(z, dtype=complex)) < 0

    def boundary(self, points: int = 400, *, within: float | None = None) -> Array:
        """Compute the closed outline of the region, for plotting.

        Parameters
        ----------
        points : int, default 400
            About how many points to return, from 8 to a million.
        within : float, optional
            The radius of a disk about the origin to which the region is clipped. An unbounded
            region needs it.

        Returns
        -------
        ndarray of complex
            Points that run anticlockwise from the region's right end, and back to it.

        Raises
        ------
        ValueError
            If the region is unbounded and `within` is not given, or nothing lies within it.
        """
        region = self
        if within is not None:
            radius = checks.number(within, "within", 0)
            region &= Region((Part.of(-(radius**2), 0, 1),), "window")
        count = checks.whole(points, "points", _MIN_BOUNDARY_POINTS, _MAX_BOUNDARY_POINTS)
        x, y = _profile(region, count // 2)
        if not np.isfinite(y).all():
            raise ValueError("the region is unbounded: give within, the radius of a window")
        left, right = real_span(region)
        upper_half = np.concatenate([[right], x + 1j * y, [left]])
        lower_half = upper_half[-2::-1].conj()
        return np.concatenate([upper_half, lower_half])

    @cached_property
    def area(self) -> float:
        """The area of the region, which is infinite if it is unbounded."""
        x, y = _profile(self, _AREA_NODES)
        if not np.isfinite(y).all():
            return math.inf
        left, right = real_span(self)
        # This is twice the integral of the height, by Gauss-Chebyshev quadrature.
        return float(2 * np.pi * np.mean(y * np.sqrt((x - left) * (right - x))))

    @property
    def coverage(self) -> float | None:
        """The fraction of the true region's area that an inner approximation covers.

        It is None for any other region, and for an intersection.
        """
        if not self.true_area:
            return self.true_area
        return self.area / self.true_area

    def __repr__(self) -> str:
        return self.name


def region_excess(region: Region, z: Array) -> Array:
    """Return the largest eigenvalue of any normalised part at each point: negative inside."""
    by_part = [np.linalg.eigvalsh(part(z))[..., -1] / part.size for part in region.parts]
    return np.max(by_part, axis=0)


@lru_cache(maxsize=128)
def real_span(region: Region) -> tuple[float, float]:
    """Return the ends of the region's interval on the real axis, which may be infinite.

    A region holds the real part of each of its points. So if there is no such interval the region
    is empty, and EmptyRegion is raised.
    """
    # Between two neighbouring cuts the axis is wholly inside or outside, so one point decides.
    cuts = np.unique(np.concatenate([[0.0], *(part.crossings() for part in region.parts)]))
    beyond = 2 * np.abs(cuts).max() + 1
    test_points = np.array([-beyond, *((cuts[1:] + cuts[:-1]) / 2), beyond])
    intervals = pairwise([-math.inf, *cuts.tolist(), math.inf])
    inside = [ends for ends, is_inside in zip(intervals, region.contains(test_points)) if is_inside]
    if not inside:
        raise EmptyRegion(f"the region is empty: no point lies in {region.name}")
    return inside[0][0], inside[-1][1]


def farthest_end(region: Region) -> float:
    """Return the largest magnitude of a finite end of `real_span`, or 0 if it has none."""
    return max((abs(end) for end in real_span(region) if math.isfinite(end)), default=0.0)


def is_bounded(region: Region) -> bool:
    """Return whether the region is bounded. By convexity, one finite height settles that."""
    _, heights = _profile(region, 1)
    return bool(np.isfinite(heights).all())


def _part_heights(region: Region, x: Array) -> Array:
    """Return the height of each part above real points in the region: (parts, points)."""
    return np.array([part.height(x) for part in region.parts])


def _profile(region: Region, count: int) -> tuple[Array, Array]:
    """Return `count` Chebyshev points of the real span, from right to left, and the heights there.

    An infinite span gives a single infinite height.
    """
    left, right = real_span(region)
    if not math.isfinite(right - left):
        return np.zeros(1), np.full(1, np.inf)
    x = (right + left) / 2 + (right - left) / 2 * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return x, _part_heights(region, x).min(axis=0)


def _nonempty(region: Region) -> Region:
    """Return the region, or raise EmptyRegion."""
    real_span(region)
    return region


def inscribed_polygon(region: Region) -> Array:
    """Return points just inside the upper half of a bounded region's outline, from right to left.

    The first and the last are real, and the outline's corners are among them. Each point is tested
    to be inside, so by convexity the region holds the polygon through them and their conjugates.
    """
    left, right = real_span(region)
    near_ends = np.geomspace(_INSET, 0.5, _POLYGON_SIDES // 4)
    chebyshev = np.sin(np.linspace(0, np.pi / 2, _POLYGON_SIDES)[1:-1]) ** 2
    x = right - (right - left) * np.unique([*near_ends, *chebyshev, *(1 - near_ends)])
    x = np.union1d(x, _corners(region, x))[::-1]
    top = x + 1j * _part_heights(region, x).min(axis=0)

    # The side from the right end to the first of those points is long if it is vertical.
    fractions = np.geomspace(_NEAREST_TO_END, 1, _POLYGON_SIDES // 2)[:-1]
    right_side = right + (top[0] - right) * fractions
    outline = np.r_[right, right_side, top, left]

    centre = (left + right) / 2
    points = centre + (outline - centre) * (1 - _INSET)
    inside = points[region.contains(points)]
    return np.r_[inside[0].real, inside[inside.imag > 0], inside[-1].real]


def _corners(region: Region, x: Array) -> Array:
    """Bisect for the real points at which the lowest part changes, between decreasing points x."""
    lowest_part = _part_heights(region, x).argmin(axis=0)
    (changes,) = np.nonzero(np.diff(lowest_part))
    right = x[changes]
    left = x[changes + 1]
    if len(changes) == 0:
        return right
    for _ in range(_CORNER_BISECTIONS):
        middle = (right + left) / 2
        is_right_of_corner = _part_heights(region, middle).argmin(axis=0) == lowest_part[changes]
        right = np.where(is_right_of_corner, middle, right)
        left = np.where(is_right_of_corner, left, middle)
    return right
