"""Convex regions inside the discrete damping and frequency bounds, which are not convex.

The circles and ellipses are from Rosinova and Hypiusova (2019); the kite, the polygons and the
frequency shapes from Nascimento (2022).
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Literal, get_args

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array, number
from statespace_bridge.regions.region import Part, Region
from statespace_bridge.regions.shapes import disk, ellipse, half_plane, wedge

DampingShape = Literal[
    "circle",
    "ellipse",
    "half-plane-circle",
    "half-plane-ellipse",
    "angle-ellipse",
    "conic",
    "polygon",
]
FrequencyShape = Literal["conic", "elliptic", "polygon"]
DAMPING_SHAPES, FREQUENCY_SHAPES = get_args(DampingShape), get_args(FrequencyShape)
MAX_REFINEMENT = 5
MIN_ANGLE = 0.5  # degrees; below it the spiral's far end underflows


def checked_refinement(refinement: int) -> int:
    return checks.whole(refinement, "refinement", 0, MAX_REFINEMENT)


def spiral(phi: float, theta: Array | float) -> Array:
    """The point at polar angle `theta` whose damping is ``cos(phi)``."""
    return np.exp(theta * (1j - 1 / math.tan(phi)))


def damping(
    angle: float,
    shape: DampingShape = "angle-ellipse",
    *,
    xe: float | None = None,
    refinement: int = 2,
) -> Region:
    """A convex region of the z-plane in which the damping is above ``cos(angle)``.

    Where a published shape leaves the true region, it is shrunk until it fits.

    Parameters
    ----------
    angle : float
        In degrees, from 0.5 to under 90.
    shape : str
        ``"circle"``, ``"ellipse"``, ``"half-plane-circle"``, ``"half-plane-ellipse"``,
        ``"angle-ellipse"``, ``"conic"`` (a kite) or ``"polygon"``. The last three reach z = 1.
    xe : float, optional
        For the angle-ellipse, the real part of the point where its cone meets the spiral. By
        default, at half the polar angle of the spiral's top.
    refinement : int
        For the polygon, how often its two chords are bisected.

    Examples
    --------
    >>> round(damping(60, "angle-ellipse", xe=0.7).coverage, 2)
    0.77
    """
    phi = math.radians(number(angle, "angle", MIN_ANGLE, 90, "[)"))
    checks.choice(shape, "shape", DAMPING_SHAPES)
    refinement = checked_refinement(refinement)
    if xe is not None and shape != "angle-ellipse":
        raise ValueError(f"xe belongs to the angle-ellipse, not to shape={shape!r}")
    top, x0, label = complex(spiral(phi, phi)), _crossing(phi), str(shape)
    if shape == "angle-ellipse":
        xe = float(spiral(phi, phi / 2).real) if xe is None else number(xe, "xe", x0, 1)
        parts, label = _angle_ellipse(phi, x0, xe), f"{shape}, xe {xe:.4g}"
    elif shape == "conic":
        parts = wedge(1, top), wedge(top, x0)
    elif shape == "polygon":
        parts = spiral_chords(phi, np.linspace(0, 1, 2**refinement + 1), 2**refinement)
        label = f"{shape} of {len(parts) - 1} chords"
    else:
        parts = _oval(phi, top, x0, shape)
    return damping_region(parts, phi, label)


def damping_region(parts: tuple[Part, ...], phi: float, label: str) -> Region:
    area = -math.tan(phi) / 2 * math.expm1(-2 * math.pi / math.tan(phi))
    return Region(parts, f"damping({math.degrees(phi):.4g} degrees, {label})", area, discrete=True)


def _crossing(phi: float) -> float:
    """Where the spiral crosses the negative real axis."""
    return -math.exp(-math.pi / math.tan(phi))


def _polar_angle(phi: float, x: float) -> float:
    """Where the spiral first has the real part x. Its leftmost point is at phi + 90 degrees."""
    from scipy.optimize import brentq

    leftmost = phi + math.pi / 2
    if spiral(phi, leftmost).real >= x:
        return leftmost
    return float(brentq(lambda theta: spiral(phi, theta).real - x, 0, leftmost, xtol=1e-15))


def spiral_chords(phi: float, front: Array, behind: int) -> tuple[Part, ...]:
    """Chords with ends at the shares `front` of the way to the top, and evenly `behind` it.

    Right of its crossing x0 of the negative axis the true region is convex, so it is cut there.
    """
    x0 = _crossing(phi)
    # Past twenty time constants the spiral has reached the origin, for all that a chord can tell.
    last = min(_polar_angle(phi, x0), phi + 20 * math.tan(phi))
    points = spiral(phi, np.concatenate([phi * front, np.linspace(phi, last, behind + 1)[1:]]))
    cut = half_plane(max(x0, points[-1].real), side="right")
    return *(wedge(*ends) for ends in pairwise(points)), *cut.parts


def _outline(phi: float) -> Array:
    reach = min(math.pi, 40 * math.tan(phi))
    return spiral(phi, np.union1d(np.linspace(0, reach, 20_000), np.linspace(0, math.pi, 200))[1:])


_SAFETY = 1 - 2e-7  # covers the spiral between the points of its outline


def _oval(phi: float, top: complex, x0: float, shape: str) -> tuple[Part, ...]:
    """The circles and ellipses centred under the spiral's top, shrunk about their centre."""
    y3 = math.exp(-math.pi / (2 * math.tan(phi)))
    a, b = {
        "circle": (min(top.real - x0, top.imag),) * 2,
        "ellipse": (top.real - x0, top.imag),
        "half-plane-circle": (top.imag, top.imag),
        "half-plane-ellipse": (top.real / math.sqrt(1 - (y3 / top.imag) ** 2), top.imag),
    }[shape]
    cut = half_plane(0, side="right").parts if shape.startswith("half") else ()
    z = _outline(phi)
    z = z[z.real > -1e-3 * np.abs(z)] if cut else z
    fit = min(np.hypot((z.real - top.real) / a, z.imag / b).min(), 1) * _SAFETY
    oval = disk(top.real, fit * a) if "circle" in shape else ellipse(top.real, fit * a, fit * b)
    return cut + oval.parts


def _angle_ellipse(phi: float, x0: float, xe: float) -> tuple[Part, ...]:
    """An ellipse from x0 to 1 through the spiral's point at xe, and the cone from 1 to there.

    Where the ellipse sticks out it is made flatter or, failing that, shorter on the left.
    """
    corner = complex(spiral(phi, _polar_angle(phi, xe)))
    a = (1 - x0) / 2
    b = corner.imag * a / math.sqrt((1 - xe) * (xe - x0))
    z = _outline(phi)
    z = np.append(z[np.angle(z) > np.angle(corner)], corner)

    def flattened(a: float) -> float:
        under = (1 - z.real) * (z.real - 1 + 2 * a)
        return min(b, (z.imag[under > 0] * a / np.sqrt(under[under > 0])).min(initial=b)) * _SAFETY

    a = max(
        (a * _SAFETY * share for share in (1, 0.995, 0.98, 0.95, 0.9)),
        key=lambda a: a * flattened(a),
    )
    return *ellipse(1 - a, a, flattened(a)).parts, wedge(1, corner)


def frequency(
    omega: float, dt: float, shape: FrequencyShape = "polygon", *, refinement: int = 2
) -> Region:
    """A convex region of stable poles whose natural frequency is below `omega`, in rad/s.

    With ``theta = omega dt`` the true region is convex only up to ``theta = 1``. Beyond that,
    the conic and the polygon keep to the part right of ``exp(-theta)``.

    Parameters
    ----------
    omega, dt : float
    shape : {"polygon", "conic", "elliptic"}
    refinement : int
        For the polygon, how often the conic's one chord is bisected.
    """
    from scipy.integrate import quad

    theta = number(omega, "omega", 0) * number(dt, "dt", 0)
    checks.choice(shape, "shape", FREQUENCY_SHAPES)
    chords = 2 ** checked_refinement(refinement) if shape == "polygon" else 1
    apex, label = math.exp(-min(theta, 30)), str(shape)
    if shape == "elliptic":
        parts = ellipse(1, 1 - apex, (1 - apex) * math.sin(min(theta, math.pi / 2))).parts
    else:
        parts = _frequency_chords(theta, apex, chords)
        label = f"{shape} of {chords} chords" if shape == "polygon" else shape
    area = quad(lambda v: -math.expm1(-2 * math.sqrt(theta**2 - v**2)), 0, min(theta, math.pi))[0]
    return Region(
        parts + disk().parts, f"frequency({omega:.4g} rad/s, {label})", area, discrete=True
    )


def _frequency_chords(theta: float, apex: float, chords: int) -> tuple[Part, ...]:
    """Chords from the unit circle down to where the boundary is level with its apex."""
    from scipy.optimize import brentq

    def curve(psi: Array | float) -> Array:
        return np.exp(-theta * np.exp(-1j * psi))

    cut = half_plane(apex, side="right").parts if theta > 1 else ()
    start = 0.0
    if cut:
        if theta >= math.pi / 2 or math.cos(theta) <= apex:
            return cut
        inflection = math.acos(1 / theta)
        start = inflection
        if curve(inflection).real < apex:
            start = brentq(lambda psi: curve(psi).real - apex, inflection, math.pi / 2, xtol=1e-15)
    return *(
        wedge(*ends) for ends in pairwise(curve(np.linspace(math.pi / 2, start, chords + 1)))
    ), *cut
