"""From a `PoleSpec` to D_R regions."""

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
from statespace_bridge.regions import approximations as inner
from statespace_bridge.regions.region import EmptyRegion, Region, is_bounded, real_span
from statespace_bridge.regions.shapes import cone, disk, half_plane

_OUTLINE_POINTS, _SURELY_INSIDE = 4000, 0.99  # a corner between those points adds far less


def checked_spec(spec: Any, dt: float) -> PoleSpec | Region:
    """Check a spec or region against a system's kind of time. None means stability."""
    if isinstance(spec, Region):
        if spec.discrete and not dt:
            raise ValueError(f"{spec} is a region of the z-plane, but the system is continuous")
        with_stability(spec, dt)
        return spec
    if spec is not None and not isinstance(spec, PoleSpec):
        raise TypeError(f"spec must be a PoleSpec or a region, not {spec!r:.60}")
    spec = spec or PoleSpec()
    _ = pole_bounds(spec, dt) if dt else continuous_region(spec)
    return spec


def stable_region(dt: float) -> Region:
    return disk() if dt else half_plane()


def with_stability(region: Region, dt: float) -> Region:
    """The stable part of a region."""
    stable = is_bounded(region) and _within_unit_disk(region) if dt else real_span(region)[1] <= 0
    return region if stable else region & stable_region(dt)


def _within_unit_disk(region: Region) -> bool:
    """Whether it surely is: by how it was made, by one of its parts, or with room to spare."""
    disks = [p for p in region.parts if p.R22.shape == (1, 1) and p.R22.item() > 0]
    if region.discrete or any(np.abs(part.crossings()).max() <= 1 for part in disks):
        return True
    return bool(np.abs(region.boundary(_OUTLINE_POINTS)).max() < _SURELY_INSIDE)


def continuous_region(spec: PoleSpec) -> Region:
    """In the s-plane every bound is convex, so this region is exact."""
    if spec.radius is not None:
        raise ValueError("radius is a bound on z: for a continuous system give settling_time")
    parts = [half_plane(-least_decay_rate(spec))]
    if widest_angle(spec) < math.pi / 2:
        parts.append(cone(math.degrees(widest_angle(spec))))
    if spec.max_frequency:
        parts.append(disk(0, spec.max_frequency))
    return reduce(and_, parts)


def approximate(
    spec: PoleSpec,
    dt: float,
    *,
    damping: inner.DampingShape = "polygon",
    frequency: inner.FrequencyShape = "polygon",
    refinement: int = 2,
    xe: float | None = None,
) -> Region:
    """A D_R region inside a spec, from the shapes named. For ``dt=0`` it is exact.

    Examples
    --------
    >>> approximate(PoleSpec(radius=0.99, damping=0.5), 0.001, damping="angle-ellipse", xe=0.7)
    disk(0, 0.99) & damping(60 degrees, angle-ellipse, xe 0.7)
    """
    if not checks.period(dt, continuous=True):
        return continuous_region(spec)
    parts = [disk(0, pole_bounds(spec, dt)[0].level)]
    if widest_angle(spec) < math.pi / 2:
        parts.append(inner.damping(_degrees(spec), damping, xe=xe, refinement=refinement))
    if spec.max_frequency:
        parts.append(inner.frequency(spec.max_frequency, dt, frequency, refinement=refinement))
    return reduce(and_, parts)


def _degrees(spec: PoleSpec) -> float:
    return min(math.degrees(widest_angle(spec)), 89.9)


def candidates(target: PoleSpec | Region, dt: float, scale: float = math.inf) -> Iterator[Region]:
    """Regions inside the target, from the cheapest to solve to the fullest.

    `scale` is how far from z = 1 the poles are expected to matter. Slow poles need a cone that
    hugs the spiral there, so the first angle-ellipse and the last polygon are shaped for it.
    """
    if isinstance(target, Region):
        yield with_stability(target, dt)
        return
    damped, phi = widest_angle(target) < math.pi / 2, math.radians(_degrees(target))
    ladder: list[dict[str, Any]] = [{}]
    if dt and damped:
        near = [float(inner.spiral(phi, scale).real)] if scale < phi / 3 else []
        ladder = [{"damping": "angle-ellipse", "xe": xe, "refinement": 1} for xe in (*near, None)]
        ladder.append({"refinement": 2})
    elif dt and target.max_frequency:
        ladder = [{"refinement": level} for level in (1, 3)]
    for options in ladder:
        with suppress(EmptyRegion):  # coarse shapes can miss each other
            yield approximate(target, dt, **options)
    if dt and damped:
        front = np.append(0, np.geomspace(min(scale / phi / 4, 1 / 16), 1, 7))
        graded = inner.damping_region(
            inner.spiral_chords(phi, front, 4), phi, "polygon of 11 chords"
        )
        rest = replace(target, damping=None, overshoot=None)
        with suppress(EmptyRegion):
            yield approximate(rest, dt, refinement=3) & graded
