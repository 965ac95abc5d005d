"""The basic shapes. They serve in the s-plane and in the z-plane alike."""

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


def wedge(start: complex, end: complex) -> Part:
    """What lies left of the line from `start` to `end`, and of its mirror image."""
    normal = (end - start) / abs(end - start) * -1j
    offset = (normal.conjugate() * start).real
    if abs(normal.imag) < 1e-15:
        return Part.of(-2 * offset, normal.real)
    R12 = [[normal.real, normal.imag], [-normal.imag, normal.real]]
    return Part.of(-2 * offset * np.eye(2), R12)


def half_plane(x: float = 0.0, *, side: Literal["left", "right"] = "left") -> Region:
    """``Re z < x``, or with ``side="right"``, ``Re z > x``."""
    x, sign = number(x, "x"), 1 if checks.choice(side, "side", ("left", "right")) == "left" else -1
    return Region((Part.of(-2 * sign * x, sign),), f"Re {'<' if sign > 0 else '>'} {x + 0:.6g}")


def strip(left: float, right: float) -> Region:
    """``left < Re z < right``."""
    left = number(left, "left")
    return half_plane(left, side="right") & half_plane(number(right, "right", left))


def horizontal_strip(height: float) -> Region:
    """``|Im z| < height``."""
    top = 1j * number(height, "height", 0)
    return Region((wedge(1 + top, top),), f"|Im| < {height:.6g}")


def disk(center: float = 0.0, radius: float = 1.0) -> Region:
    """``|z - center| < radius``.

    Examples
    --------
    >>> round((disk() & half_plane(0)).area, 4)
    1.5708
    """
    center, radius = number(center, "center"), number(radius, "radius", 0)
    name = f"disk({center:.6g}, {radius:.6g})"
    return Region((Part.of(center**2 - radius**2, -center, 1),), name)


def ellipse(center: float, a: float, b: float) -> Region:
    """The ellipse with semi-axis `a` along the real axis and `b` across it."""
    center, a, b = number(center, "center"), number(a, "a", 0), number(b, "b", 0)
    R11 = [[-1, -center / a], [-center / a, -1]]
    R12 = [[0, (1 / a - 1 / b) / 2], [(1 / a + 1 / b) / 2, 0]]
    return Region((Part.of(R11, R12),), f"ellipse({center:.6g}, {a:.6g}, {b:.6g})")


def cone(angle: float, apex: float = 0.0, *, opens: Literal["left", "right"] = "left") -> Region:
    """The points within `angle` degrees of the real axis, left or right of `apex`.

    In the s-plane, ``cone(angle)`` is a damping of more than ``cos(angle)``.
    """
    half, apex = math.radians(number(angle, "angle", 0, 90, "(]")), number(apex, "apex")
    sign = 1 if checks.choice(opens, "opens", ("left", "right")) == "left" else -1
    sin, cos = sign * math.sin(half), math.cos(half)
    part = Part.of(-2 * apex * sin * np.eye(2), [[sin, cos], [-cos, sin]])
    return Region((part,), f"cone({angle:.6g} degrees, {opens} of {apex:.6g})")


def polygon(vertices: ArrayLike) -> Region:
    """The convex hull of some complex points and their conjugates."""
    from scipy.spatial import ConvexHull, QhullError

    z = checks.finite_array(vertices, "vertices", kinds="biufc").ravel()
    checks.within_limit(len(z), 256, "the number of vertices", "Keep fewer points of the outline")
    z = np.concatenate([z, z.conj()])
    try:
        corners = z[ConvexHull(np.column_stack([z.real, z.imag])).vertices]
    except QhullError:
        raise ValueError("the region is empty: vertices lie on one line") from None
    sides = [ends for ends in pairwise([*corners, corners[0]]) if sum(ends).imag >= 0]
    return Region(tuple(wedge(*ends) for ends in sides), f"polygon of {len(corners)} corners")


def krokavec_disk(center: float, a: float, b: float, y: float | None = None) -> Region:
    """The region that Krokavec and Filasova (2019) call an ellipse with semi-axes a and b.

    Their inequalities describe a disk of radius ``sqrt(a^2 - c^2)``, where
    ``c = y sqrt(a^2 / b^2 - 1)`` and `y` is `b` by default. For the true shape use `ellipse`.
    """
    a = number(a, "a", 0)
    b = number(b, "b", 0, a, "(]")
    c = number(b if y is None else y, "y", 0, b, "(]") * math.sqrt(a**2 / b**2 - 1)
    region = disk(center, math.sqrt(a**2 - c**2))
    return replace(region, parts=(replace(region.parts[0], c=c),))
