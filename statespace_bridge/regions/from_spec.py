"""Turn a `PoleSpec` into D_R regions that lie inside it.

In the s-plane every bound of a spec is convex, so one region is exact. In the z-plane the bounds on
damping and frequency are not, so there are inner approximations of several sizes and costs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import and_
from typing import Any

import numpy as np

from polyrobust import PoleSpec, checks
from polyrobust.specs.spec import least_decay_rate, pole_bounds, widest_angle
from statespace_bridge.regions import approximations
from statespace_bridge.regions.approximations import DampingShape, FrequencyShape
from statespace_bridge.regions.region import EmptyRegion, Region, is_bounded, real_span
from statespace_bridge.regions.shapes import cone, disk, half_plane

_OUTLINE_POINTS = 4000  # on which a region's largest radius is measured
_SURELY_INSIDE = 0.99  # a corner between those points cannot carry this radius to 1
_MAX_DEGREES = 89.9  # the widest damping angle that is approximated
_FRONT_CHORDS = 7  # of the graded polygon, between z = 1 and the spiral's top
_BACK_CHORDS = 4  # of the graded polygon, past the top
_LONGEST_FIRST_CHORD = 1 / 16  # of the graded polygon, as a fraction of the top's polar angle


def checked_spec(spec: Any, dt: float) -> PoleSpec | Region:
    """Check a user's spec or region against the period, and return it. None means stability."""
    if isinstance(spec, Region):
        if spec.discrete and not dt:
            raise ValueError(f"{spec} is a region of the z-plane, but the system is continuous")
        with_stability(spec, dt)  # raises if no pole in it is stable
        return spec
    if spec is None:
        spec = PoleSpec()
    if not isinstance(spec, PoleSpec):
        raise TypeError(f"spec must be a PoleSpec or a region, not {spec!r:.60}")
    # Each of these raises if the spec is empty or has a bound for the other kind of time.
    if dt:
        pole_bounds(spec, dt)
    else:
        continuous_region(spec)
    return spec


def stable_region(dt: float) -> Region:
    """Return the unit disk for a discrete system, and the left half-plane for ``dt=0``."""
    return disk() if dt else half_plane()


def with_stability(region: Region, dt: float) -> Region:
    """Return the stable part of a region, which is the region itself if that is surely stable."""
    if dt:
        is_stable = is_bounded(region) and _within_unit_disk(region)
    else:
        _, right_end = real_span(region)
        is_stable = right_end <= 0
    return region if is_stable else region & stable_region(dt)


def _within_unit_disk(region: Region) -> bool:
    """Return whether a bounded region surely lies in the unit disk.

    It does if it was made for the z-plane, if one of its parts is a disk that does, or if its
    outline keeps well inside.
    """
    if region.discrete:
        return True
    disks = [part for part in region.parts if part.R22.shape == (1, 1) and part.R22.item() > 0]
    if any(np.abs(part.crossings()).max() <= 1 for part in disks):
        return True
    return bool(np.abs(region.boundary(_OUTLINE_POINTS)).max() < _SURELY_INSIDE)


def _bounds_damping(spec: PoleSpec) -> bool:
    """Return whether the spec bounds the damping ratio, directly or through the overshoot."""
    return widest_angle(spec) < math.pi / 2


def _damping_degrees(spec: PoleSpec) -> float:
    """Return the spec's damping angle in degrees, kept under 90 so that its spiral exists."""
    return min(math.degrees(widest_angle(spec)), _MAX_DEGREES)


def continuous_region(spec: PoleSpec) -> Region:
    """Return the spec's exact region in the s-plane: a half-plane, a cone and a disk at most."""
    if spec.radius is not None:
        raise ValueError("radius is a bound on z: for a continuous system give settling_time")
    regions = [half_plane(-least_decay_rate(spec))]
    if _bounds_damping(spec):
        regions.append(cone(math.degrees(widest_angle(spec))))
    if spec.max_frequency:
        regions.append(disk(0, spec.max_frequency))
    return reduce(and_, regions)


def approximate(
    spec: PoleSpec,
    dt: float,
    *,
    damping: DampingShape = "polygon",
    frequency: FrequencyShape = "polygon",
    refinement: int = 2,
    xe: float | None = None,
) -> Region:
    """Build a convex region that lies inside a pole specification.

    It is the intersection of one shape for each bound of the spec. For ``dt=0`` every bound is
    convex, so the region is exact and the choice of shapes has no effect.

    Parameters
    ----------
    spec : PoleSpec
        The bounds on the poles.
    dt : float
        The sampling period in seconds, or 0 for continuous time.
    damping : str, default "polygon"
        The shape for the bound on damping or overshoot, as in the function `damping`.
    frequency : {"polygon", "conic", "elliptic"}, default "polygon"
        The shape for the bound on frequency, as in the function `frequency`.
    refinement : int, default 2
        How often the chords of each polygon are bisected, from 0 to 5.
    xe : float, optional
        For the angle-ellipse, the real part of the point where its cone meets the spiral.

    Returns
    -------
    Region
        A region in which every pole meets the spec.

    Raises
    ------
    ValueError
        If the shapes have no point in common, or the spec does not suit `dt`.

    See Also
    --------
    damping : Approximate the bound on damping alone.
    frequency : Approximate the bound on frequency alone.

    Examples
    --------
    >>> import polyrobust as pr
    >>> from statespace_bridge import regions
    >>> spec = pr.PoleSpec(radius=0.99, damping=0.5)
    >>> regions.approximate(spec, 0.001, damping="angle-ellipse", xe=0.7)
    disk(0, 0.99) & damping(60 degrees, angle-ellipse, xe 0.7)
    """
    if not checks.period(dt, continuous=True):
        return continuous_region(spec)
    radius = pole_bounds(spec, dt)[0].level
    regions = [disk(0, radius)]
    if _bounds_damping(spec):
        angle = _damping_degrees(spec)
        regions.append(approximations.damping(angle, damping, xe=xe, refinement=refinement))
    if spec.max_frequency:
        omega = spec.max_frequency
        regions.append(approximations.frequency(omega, dt, frequency, refinement=refinement))
    return reduce(and_, regions)


def candidates(spec: PoleSpec | Region, dt: float, scale: float = math.inf) -> Iterator[Region]:
    """Yield stable regions inside a spec, from the cheapest to solve to the largest.

    `scale` is how far from z = 1 the poles are expected to matter. Slow poles need a cone that
    hugs the spiral there, so the first angle-ellipse and the last polygon are shaped for it.
    """
    if isinstance(spec, Region):
        yield with_stability(spec, dt)
        return
    for options in _shape_options(spec, dt, scale):
        with suppress(EmptyRegion):  # coarse shapes can miss each other
            yield approximate(spec, dt, **options)
    if dt and _bounds_damping(spec):
        polygon = _graded_polygon(math.radians(_damping_degrees(spec)), scale)
        other_bounds = replace(spec, damping=None, overshoot=None)
        with suppress(EmptyRegion):
            yield approximate(other_bounds, dt, refinement=3) & polygon


def _shape_options(spec: PoleSpec, dt: float, scale: float) -> list[dict[str, Any]]:
    """Return the keyword arguments of `approximate` for each candidate, the cheapest first."""
    if dt and _bounds_damping(spec):
        phi = math.radians(_damping_degrees(spec))
        options: list[dict[str, Any]] = []
        if scale < phi / 3:  # the poles are well short of the default corner, at phi / 2
            xe = float(approximations.spiral(phi, scale).real)
            options.append({"damping": "angle-ellipse", "xe": xe, "refinement": 1})
        options.append({"damping": "angle-ellipse", "refinement": 1})
        options.append({"damping": "polygon", "refinement": 2})
        return options
    if dt and spec.max_frequency:
        return [{"refinement": 1}, {"refinement": 3}]
    return [{}]  # the region is exact


def _graded_polygon(phi: float, scale: float) -> Region:
    """Return a damping polygon whose chords shrink toward z = 1, to under a quarter of `scale`."""
    first_chord = min(scale / phi / 4, _LONGEST_FIRST_CHORD)
    front = np.append(0, np.geomspace(first_chord, 1, _FRONT_CHORDS))
    parts = approximations.spiral_chords(phi, front, _BACK_CHORDS)
    label = f"polygon of {_FRONT_CHORDS + _BACK_CHORDS} chords"
    return approximations.damping_region(parts, phi, label)
