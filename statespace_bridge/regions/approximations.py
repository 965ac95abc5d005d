"""Approximate the discrete damping and frequency bounds, which are not convex, from the inside.

With ``s = ln z``, a pole's damping ratio is ``-Re s / |s|`` and its frequency is ``|s| / dt``.

The damping is above ``cos(phi)`` inside the logarithmic spiral and its mirror image::

    z = exp(theta (j - 1 / tan(phi))),        0 <= theta <= pi.

The spiral starts at z = 1, has its top at ``theta = phi``, is farthest left at ``phi + pi / 2``,
and meets the negative real axis at ``x0 = -exp(-pi / tan(phi))``, where the region has a notch.

With ``theta = omega dt``, the frequency of a stable pole is under omega to the right of::

    z = exp(-theta exp(-j psi)),              0 <= psi <= pi / 2.

That curve runs from its apex ``exp(-theta)`` on the real axis to the unit circle.

The circles and ellipses are from Rosinova and Hypiusova (2019). The kite, the polygons and the
frequency shapes are from Nascimento (2022).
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
DAMPING_SHAPES = get_args(DampingShape)
FREQUENCY_SHAPES = get_args(FrequencyShape)

MAX_REFINEMENT = 5  # the most times that a polygon's chords are bisected
MIN_ANGLE = 0.5  # degrees; below it the spiral's far end underflows

_ROOT_TOLERANCE = 1e-15  # of an angle that is solved for, in radians
_CHORD_DECAY = 20  # time constants past its top, the spiral is at 0 for all that a chord can tell
_OUTLINE_DECAY = 40  # the time constants for which the spiral's outline is dense
_DENSE_POINTS = 20_000  # on that stretch of the outline
_SPARSE_POINTS = 200  # on the whole outline
_SAFETY = 1 - 2e-7  # shrinks a shape enough to clear the spiral between the points of its outline
_NEAR_AXIS = 1e-3  # the outline is kept this far left of the imaginary axis, relative to |z|
_SHORTENINGS = (1, 0.995, 0.98, 0.95, 0.9)  # the fractions of an angle-ellipse's length to try
_MAX_APEX_DECAY = 30  # caps theta in the apex exp(-theta), which keeps the apex positive


def checked_refinement(refinement: int) -> int:
    """Return a user's number of bisections, or raise an error if it is out of range."""
    return checks.whole(refinement, "refinement", 0, MAX_REFINEMENT)


def spiral(phi: float, theta: Array | float) -> Array:
    """Return the point at the polar angle `theta` whose damping is ``cos(phi)``, in radians."""
    return np.exp(theta * (1j - 1 / math.tan(phi)))


def damping(
    angle: float,
    shape: DampingShape = "angle-ellipse",
    *,
    xe: float | None = None,
    refinement: int = 2,
) -> Region:
    r"""Build a convex region of the z-plane in which the damping ratio is above ``cos(angle)``.

    The true region is not convex, so each shape is an inner approximation. Where a published shape
    leaves the true region, it is shrunk until it fits.

    Parameters
    ----------
    angle : float
        The damping angle in degrees, from 0.5 to under 90.
    shape : str, default "angle-ellipse"
        One of ``"circle"``, ``"ellipse"``, ``"half-plane-circle"``, ``"half-plane-ellipse"`` and
        ``"angle-ellipse"`` [1]_, or ``"conic"`` (a kite) and ``"polygon"`` [2]_. Only the last
        three reach z = 1, where slow poles lie.
    xe : float, optional
        For the angle-ellipse, the real part of the point where its cone meets the spiral. By
        default, that point is at half the polar angle of the spiral's top.
    refinement : int, default 2
        For the polygon, how often its two chords are bisected, from 0 to 5.

    Returns
    -------
    Region
        The approximation. Its `Region.coverage` is the fraction of the true area that it holds.

    Raises
    ------
    ValueError
        If an argument is out of range, or `xe` is given for another shape.

    See Also
    --------
    frequency : Bound the natural frequency in the z-plane.
    cone : Bound the damping ratio in the s-plane.
    approximate : Build a region for a whole pole specification.

    Notes
    -----
    For the angle :math:`\varphi`, the true region is bounded by the logarithmic spiral

    .. math:: z = e^{-\theta / \tan\varphi} e^{\pm j \theta}, \qquad 0 \le \theta \le \pi.

    References
    ----------
    .. [1] D. Rosinova and M. Hypiusova, "LMI pole regions for a robust discrete-time pole
       placement controller design", 2019.
    .. [2] A. Nascimento, "Alocacao de polos em regioes do plano complexo para sistemas discretos
       via LMIs", 2022.

    Examples
    --------
    >>> from statespace_bridge import regions
    >>> round(regions.damping(60, "angle-ellipse", xe=0.7).coverage, 2)
    0.77
    """
    phi = math.radians(number(angle, "angle", MIN_ANGLE, 90, "[)"))
    checks.choice(shape, "shape", DAMPING_SHAPES)
    refinement = checked_refinement(refinement)
    if xe is not None and shape != "angle-ellipse":
        raise ValueError(f"xe belongs to the angle-ellipse, not to shape={shape!r}")

    top = complex(spiral(phi, phi))
    x0 = _negative_crossing(phi)
    label = str(shape)
    if shape == "angle-ellipse":
        xe = float(spiral(phi, phi / 2).real) if xe is None else number(xe, "xe", x0, 1)
        parts = _angle_ellipse(phi, x0, xe)
        label = f"{shape}, xe {xe:.4g}"
    elif shape == "conic":
        parts = wedge(1, top), wedge(top, x0)
    elif shape == "polygon":
        chords_per_side = 2**refinement
        parts = spiral_chords(phi, np.linspace(0, 1, chords_per_side + 1), chords_per_side)
        label = f"{shape} of {len(parts) - 1} chords"
    else:
        parts = _circle_or_ellipse(phi, top, x0, shape)
    return damping_region(parts, phi, label)


def damping_region(parts: tuple[Part, ...], phi: float, label: str) -> Region:
    """Name an inner approximation for the damping angle `phi`, and attach the true area."""
    # This is the integral of |z|^2 over theta from 0 to pi.
    true_area = -math.tan(phi) / 2 * math.expm1(-2 * math.pi / math.tan(phi))
    name = f"damping({math.degrees(phi):.4g} degrees, {label})"
    return Region(parts, name, true_area, discrete=True)


def _negative_crossing(phi: float) -> float:
    """Return x0, where the spiral crosses the negative real axis."""
    return -math.exp(-math.pi / math.tan(phi))


def _polar_angle(phi: float, x: float) -> float:
    """Return the first polar angle at which the spiral has the real part x, or comes nearest."""
    from scipy.optimize import brentq

    leftmost = phi + math.pi / 2
    if spiral(phi, leftmost).real >= x:
        return leftmost
    root = brentq(lambda theta: spiral(phi, theta).real - x, 0, leftmost, xtol=_ROOT_TOLERANCE)
    return float(root)


def spiral_chords(phi: float, front: Array, behind: int) -> tuple[Part, ...]:
    """Return chords of the spiral, and last the half-plane that closes them on the left.

    From z = 1 to the top, the chords end at the fractions `front` of the top's polar angle. After
    the top come `behind` chords of equal angle. To the right of x0 the true region is convex, so
    once it is cut there it holds all its chords.
    """
    x0 = _negative_crossing(phi)
    last_angle = min(_polar_angle(phi, x0), phi + _CHORD_DECAY * math.tan(phi))
    angles = np.concatenate([phi * front, np.linspace(phi, last_angle, behind + 1)[1:]])
    points = spiral(phi, angles)
    chords = tuple(wedge(start, end) for start, end in pairwise(points))
    return chords + half_plane(max(x0, points[-1].real), side="right").parts


def _spiral_outline(phi: float) -> Array:
    """Return closely spaced points of the spiral, without z = 1."""
    dense = np.linspace(0, min(math.pi, _OUTLINE_DECAY * math.tan(phi)), _DENSE_POINTS)
    sparse = np.linspace(0, math.pi, _SPARSE_POINTS)
    return spiral(phi, np.union1d(dense, sparse)[1:])


def _circle_or_ellipse(phi: float, top: complex, x0: float, shape: str) -> tuple[Part, ...]:
    """Return a shape that is centred under the spiral's top, shrunk about that centre to fit."""
    centre = top.real
    # The spiral crosses the imaginary axis at r times the height of its top. Near 90 degrees r
    # rounds to 1, so 1 - r^2 is found from ln r^2 = ln(1 + c^2) - 2 c atan(c), with c = cot(phi).
    c = 1 / math.tan(phi)
    one_minus_r_squared = -math.expm1(math.log1p(c**2) - 2 * c * math.atan(c))
    circle_radius = min(centre - x0, top.imag)
    semi_axes = {
        "circle": (circle_radius, circle_radius),
        "ellipse": (centre - x0, top.imag),
        "half-plane-circle": (top.imag, top.imag),
        # This one passes through the spiral's crossing of the imaginary axis.
        "half-plane-ellipse": (centre / math.sqrt(one_minus_r_squared), top.imag),
    }
    a, b = semi_axes[shape]

    z = _spiral_outline(phi)
    cut: tuple[Part, ...] = ()
    if shape.startswith("half-plane"):
        cut = half_plane(0, side="right").parts
        z = z[z.real > -_NEAR_AXIS * np.abs(z)]

    # With its axes times this factor, the shape holds no point of the outline.
    factor = min(np.hypot((z.real - centre) / a, z.imag / b).min(), 1) * _SAFETY
    if "circle" in shape:
        return cut + disk(centre, factor * a).parts
    return cut + ellipse(centre, factor * a, factor * b).parts


def _angle_ellipse(phi: float, x0: float, xe: float) -> tuple[Part, ...]:
    """Return an ellipse from x0 to 1 through the spiral's point at xe, and the cone from 1 to it.

    Where the ellipse leaves the true region it is made flatter, or shorter on the left if that
    keeps more of its area.
    """
    corner = complex(spiral(phi, _polar_angle(phi, xe)))
    published_a = (1 - x0) / 2
    published_b = corner.imag * published_a / math.sqrt((1 - xe) * (xe - x0))
    # Up to the corner, the cone keeps the shape inside the spiral.
    z = _spiral_outline(phi)
    z = np.append(z[np.angle(z) > np.angle(corner)], corner)

    def fitting_b(a: float) -> float:
        """Return the largest b for which the ellipse from 1 - 2 a to 1 holds none of z."""
        # Above x, that ellipse has the height (b / a) sqrt((1 - x) (x - 1 + 2 a)).
        radicand = (1 - z.real) * (z.real - 1 + 2 * a)
        is_over_ellipse = radicand > 0
        touching_b = z.imag[is_over_ellipse] * a / np.sqrt(radicand[is_over_ellipse])
        return touching_b.min(initial=published_b) * _SAFETY

    lengths = [published_a * _SAFETY * fraction for fraction in _SHORTENINGS]
    a = max(lengths, key=lambda length: length * fitting_b(length))
    return *ellipse(1 - a, a, fitting_b(a)).parts, wedge(1, corner)


def frequency(
    omega: float, dt: float, shape: FrequencyShape = "polygon", *, refinement: int = 2
) -> Region:
    r"""Build a convex region of stable discrete poles whose natural frequency is below `omega`.

    Each shape is an inner approximation of the true region, after Nascimento [1]_.

    Parameters
    ----------
    omega : float
        The positive bound on the natural frequency, in rad/s.
    dt : float
        The sampling period, in seconds.
    shape : {"polygon", "conic", "elliptic"}, default "polygon"
        Several chords of the true boundary, one chord, or an ellipse centred at z = 1. Each is
        intersected with the unit disk.
    refinement : int, default 2
        For the polygon, how often the conic's one chord is bisected, from 0 to 5.

    Returns
    -------
    Region
        The approximation. Its `Region.coverage` is the fraction of the true area that it holds.

    See Also
    --------
    damping : Bound the damping ratio in the z-plane.
    approximate : Build a region for a whole pole specification.

    Notes
    -----
    With :math:`\theta` for ``omega * dt``, the true region is :math:`|\ln z| < \theta` within the
    unit disk. It is convex only up to :math:`\theta = 1`. Beyond that, the conic and the polygon
    keep to the right of :math:`e^{-\theta}`.

    References
    ----------
    .. [1] A. Nascimento, "Alocacao de polos em regioes do plano complexo para sistemas discretos
       via LMIs", 2022.

    Examples
    --------
    At a period of 0.1 s, the poles 0.8 and 0.5 have frequencies of 2.2 and 6.9 rad/s.

    >>> from statespace_bridge import regions
    >>> regions.frequency(5, dt=0.1).contains([0.8, 0.5]).tolist()
    [True, False]
    """
    theta = number(omega, "omega", 0) * number(dt, "dt", 0)
    checks.choice(shape, "shape", FREQUENCY_SHAPES)
    apex = math.exp(-min(theta, _MAX_APEX_DECAY))
    label = str(shape)
    if shape == "elliptic":
        parts = ellipse(1, 1 - apex, (1 - apex) * math.sin(min(theta, math.pi / 2))).parts
    elif shape == "conic":
        parts = _frequency_chords(theta, apex, 1)
    else:
        chords = 2 ** checked_refinement(refinement)
        parts = _frequency_chords(theta, apex, chords)
        label = f"{shape} of {chords} chords"
    true_area = _frequency_area(theta)
    name = f"frequency({omega:.4g} rad/s, {label})"
    return Region(parts + disk().parts, name, true_area, discrete=True)


def _frequency_area(theta: float) -> float:
    """Return the area of the stable poles with ``|ln z| < theta``."""
    from scipy.integrate import quad

    def one_minus_squared_radius(polar_angle: float) -> float:
        return -math.expm1(-2 * math.sqrt(theta**2 - polar_angle**2))

    area, _ = quad(one_minus_squared_radius, 0, min(theta, math.pi))
    return area


def _frequency_chords(theta: float, apex: float, chords: int) -> tuple[Part, ...]:
    """Return chords of the frequency boundary, from the unit circle toward its apex.

    For ``theta > 1`` the boundary bends left from its apex, so the region is cut at the apex, and
    the chords cover only the convex stretch that lies to the right of the cut.
    """
    from scipy.optimize import brentq

    def curve(psi: Array | float) -> Array:
        return np.exp(-theta * np.exp(-1j * psi))

    cut: tuple[Part, ...] = ()
    last_psi = 0.0
    if theta > 1:
        cut = half_plane(apex, side="right").parts
        if theta >= math.pi / 2 or math.cos(theta) <= apex:  # all the curve is left of the cut
            return cut
        inflection = math.acos(1 / theta)
        last_psi = inflection
        if curve(inflection).real < apex:
            last_psi = brentq(
                lambda psi: curve(psi).real - apex, inflection, math.pi / 2, xtol=_ROOT_TOLERANCE
            )
    points = curve(np.linspace(math.pi / 2, last_psi, chords + 1))
    return tuple(wedge(start, end) for start, end in pairwise(points)) + cut
