"""The basic shapes are D_R regions that serve in the s-plane and in the z-plane alike."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.checks import number
from statespace_bridge.regions.region import Part, Region

_VERTICAL = 1e-15  # a line is vertical if its unit normal has a smaller imaginary part
_MAX_VERTICES = 256  # of a polygon, each of whose sides is an LMI


def wedge(start: complex, end: complex) -> Part:
    """Return the points that lie, with their conjugates, left of the line from `start` to `end`.

    With the outward unit normal n, they satisfy ``Re(conj(n) z) < offset`` and
    ``Re(n z) < offset``. The eigenvalues of the part's matrix are twice those two differences.
    """
    normal = (end - start) / abs(end - start) * -1j
    offset = (normal.conjugate() * start).real
    if abs(normal.imag) < _VERTICAL:  # the two inequalities are then the same
        return Part.of(-2 * offset, normal.real)
    R12 = [[normal.real, normal.imag], [-normal.imag, normal.real]]
    return Part.of(-2 * offset * np.eye(2), R12)


def half_plane(x: float = 0.0, *, side: Literal["left", "right"] = "left") -> Region:
    """Build the half-plane ``Re z < x``, or ``Re z > x``.

    In the s-plane, ``half_plane(-sigma)`` asks for a decay rate above sigma.

    Parameters
    ----------
    x : float, default 0
        Where the boundary crosses the real axis.
    side : {"left", "right"}, default "left"
        The side of the boundary that is kept.

    Returns
    -------
    Region
        The open half-plane.

    See Also
    --------
    strip : Bound the real part on both sides.

    Examples
    --------
    >>> from statespace_bridge import regions
    >>> regions.half_plane(-2).contains([-3 + 5j, -1]).tolist()
    [True, False]
    """
    x = number(x, "x")
    if checks.choice(side, "side", ("left", "right")) == "left":
        sign = 1
        relation = "<"
    else:
        sign = -1
        relation = ">"
    name = f"Re {relation} {x + 0:.6g}"  # adding zero turns -0.0 into 0.0
    return Region((Part.of(-2 * sign * x, sign),), name)


def strip(left: float, right: float) -> Region:
    """Build the vertical strip ``left < Re z < right``.

    Parameters
    ----------
    left, right : float
        The bounds on the real part.

    Returns
    -------
    Region
        The intersection of two half-planes.

    Raises
    ------
    ValueError
        If `right` is not greater than `left`.

    See Also
    --------
    horizontal_strip : Bound the imaginary part.

    Examples
    --------
    >>> from statespace_bridge import regions
    >>> regions.strip(-5, -1)
    Re > -5 & Re < -1
    """
    left = number(left, "left")
    right = number(right, "right", left)
    return half_plane(left, side="right") & half_plane(right)


def horizontal_strip(height: float) -> Region:
    """Build the horizontal strip ``|Im z| < height``.

    In the s-plane, this bounds the damped frequency of every pole.

    Parameters
    ----------
    height : float
        The positive bound on the imaginary part.

    Returns
    -------
    Region
        The open strip.

    See Also
    --------
    strip : Bound the real part.

    Examples
    --------
    >>> from statespace_bridge import regions
    >>> regions.horizontal_strip(2).contains([-1 + 1j, -1 + 3j]).tolist()
    [True, False]
    """
    top = 1j * number(height, "height", 0)
    return Region((wedge(1 + top, top),), f"|Im| < {height:.6g}")


def disk(center: float = 0.0, radius: float = 1.0) -> Region:
    """Build the disk ``|z - center| < radius``.

    Parameters
    ----------
    center : float, default 0
        The centre, on the real axis.
    radius : float, default 1
        The positive radius.

    Returns
    -------
    Region
        The open disk. By default it is the region of stable discrete poles.

    See Also
    --------
    ellipse : Give the two axes different lengths.

    Examples
    --------
    >>> from statespace_bridge import regions
    >>> round((regions.disk() & regions.half_plane(0)).area, 4)
    1.5708
    """
    center = number(center, "center")
    radius = number(radius, "radius", 0)
    name = f"disk({center:.6g}, {radius:.6g})"
    return Region((Part.of(center**2 - radius**2, -center, 1),), name)


def ellipse(center: float, a: float, b: float) -> Region:
    r"""Build an ellipse whose centre is on the real axis.

    Parameters
    ----------
    center : float
        The centre.
    a : float
        The positive semi-axis along the real axis.
    b : float
        The positive semi-axis along the imaginary axis.

    Returns
    -------
    Region
        The inside of the ellipse.

    See Also
    --------
    disk : Build a disk, whose LMIs are smaller.

    Notes
    -----
    With the centre :math:`c`, the region is

    .. math:: \frac{(\operatorname{Re} z - c)^2}{a^2} + \frac{(\operatorname{Im} z)^2}{b^2} < 1.

    Examples
    --------
    >>> from statespace_bridge import regions
    >>> regions.ellipse(0.5, 0.3, 0.1).contains([0.7, 0.5 + 0.2j]).tolist()
    [True, False]
    """
    center = number(center, "center")
    a = number(a, "a", 0)
    b = number(b, "b", 0)
    # f(z) = [[-1, conj(w)], [w, -1]] with w = (Re z - center) / a + j Im z / b, so |w| < 1.
    R11 = [[-1, -center / a], [-center / a, -1]]
    R12 = [[0, (1 / a - 1 / b) / 2], [(1 / a + 1 / b) / 2, 0]]
    return Region((Part.of(R11, R12),), f"ellipse({center:.6g}, {a:.6g}, {b:.6g})")


def cone(angle: float, apex: float = 0.0, *, opens: Literal["left", "right"] = "left") -> Region:
    """Build the cone of points within some angle of the real axis, as seen from an apex.

    In the s-plane, ``cone(angle)`` asks for a damping ratio above ``cos(angle)``.

    Parameters
    ----------
    angle : float
        The half-angle in degrees, above 0 and at most 90.
    apex : float, default 0
        The tip of the cone, on the real axis.
    opens : {"left", "right"}, default "left"
        The side of the apex on which the cone lies.

    Returns
    -------
    Region
        The open cone.

    See Also
    --------
    damping : Bound the damping ratio in the z-plane.

    Examples
    --------
    >>> from statespace_bridge import regions
    >>> regions.cone(45).contains([-2 + 1j, -1 + 2j]).tolist()
    [True, False]
    """
    half_angle = math.radians(number(angle, "angle", 0, 90, "(]"))
    apex = number(apex, "apex")
    sign = 1 if checks.choice(opens, "opens", ("left", "right")) == "left" else -1
    sin = sign * math.sin(half_angle)
    cos = math.cos(half_angle)
    part = Part.of(-2 * apex * sin * np.eye(2), [[sin, cos], [-cos, sin]])
    return Region((part,), f"cone({angle:.6g} degrees, {opens} of {apex:.6g})")


def polygon(vertices: ArrayLike) -> Region:
    """Build the convex hull of some complex points and their conjugates.

    Parameters
    ----------
    vertices : array_like of complex
        At most 256 points, in any order.

    Returns
    -------
    Region
        The inside of the polygon.

    Raises
    ------
    ValueError
        If the points and their conjugates all lie on one line.

    Examples
    --------
    >>> from statespace_bridge import regions
    >>> regions.polygon([1, 1j, -1])
    polygon of 4 corners
    """
    from scipy.spatial import ConvexHull, QhullError

    z = checks.finite_array(vertices, "vertices", kinds="biufc").ravel()
    advice = "Keep fewer points of the outline"
    checks.within_limit(len(z), _MAX_VERTICES, "the number of vertices", advice)
    z = np.concatenate([z, z.conj()])
    try:
        corners = z[ConvexHull(np.column_stack([z.real, z.imag])).vertices]
    except QhullError:
        raise ValueError("the region is empty: vertices lie on one line") from None
    # The corners run anticlockwise. A wedge covers a side and its mirror image.
    sides = pairwise([*corners, corners[0]])
    parts = tuple(wedge(start, end) for start, end in sides if (start + end).imag >= 0)
    return Region(parts, f"polygon of {len(corners)} corners")


def krokavec_disk(center: float, a: float, b: float, y: float | None = None) -> Region:
    r"""Build the disk that Krokavec and Filasova's conditions for an ellipse really describe.

    Use it with ``condition="krokavec"`` or ``"krokavec-slack"`` to reproduce their paper [1]_.

    Parameters
    ----------
    center : float
        The centre, on the real axis.
    a : float
        The positive semi-axis of their ellipse along the real axis.
    b : float
        The semi-axis along the imaginary axis, above 0 and at most `a`.
    y : float, optional
        Their tuning parameter, above 0 and at most `b`. By default it is `b`.

    Returns
    -------
    Region
        A disk, which also carries the parameter :math:`c` of their conditions.

    See Also
    --------
    ellipse : Build the true ellipse.

    Notes
    -----
    The radius is :math:`\sqrt{a^2 - c^2}`, where :math:`c = y \sqrt{a^2 / b^2 - 1}`. For
    :math:`y < b < a` the disk holds points outside the ellipse, and misses points inside it.

    References
    ----------
    .. [1] D. Krokavec and A. Filasova, "A new D-stability area for linear discrete-time
       systems", 2019.

    Examples
    --------
    >>> from statespace_bridge import regions
    >>> regions.krokavec_disk(0.5, 0.3, 0.1, y=0.095)
    disk(0.5, 0.133417)
    """
    a = number(a, "a", 0)
    b = number(b, "b", 0, a, "(]")
    y = number(b if y is None else y, "y", 0, b, "(]")
    c = y * math.sqrt(a**2 / b**2 - 1)
    region = disk(center, math.sqrt(a**2 - c**2))
    (part,) = region.parts
    return replace(region, parts=(replace(part, c=c),))
