"""This module holds the drawing routines that the figures of both packages share.

Matplotlib is imported inside the functions, so that importing the package stays quick.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import singledispatch
from itertools import product
from typing import Any

import numpy as np

from polyrobust.checks import Array
from polyrobust.specs.limits import limit_of
from polyrobust.specs.spec import PoleSpec, SensitivityBound, exempt_rate, pole_bounds

GREEN = "#dcefdc"  # the colour of what a specification allows
FORBIDDEN: dict[str, Any] = {"color": "C3", "alpha": 0.15, "linewidth": 0}  # and of what it forbids

_EDGE_PLANTS = 300  # a hull's cloud of poles has so many plants on its edges
_INNER_PLANTS = 100  # and so many inside it
_RIM_POINTS = 400  # the size of a grid of angles along a region's boundary
_ZOOM_CLUSTER = 8  # a zoom shows the poles up to so many times as far from z = 1 as the nearest
_LIMIT_POINTS = 200  # the frequencies at which a sensitivity's limit is drawn
_HEADROOM_DB = 3  # the axes reach at least this far above the lowest point of a limit
_CEILING_DB = 1e3  # shading ends here, far above any axes
_LEAST_GAIN = 1e-12  # a smaller gain is drawn as this one

# Labels are laid out in points, of which an inch has 72.
_POINTS_PER_INCH = 72
_LETTER_WIDTH = 3.9  # the mean width of a label's letters
_LINE_HEIGHT = 8  # the height of a label
_MARKER_RADIUS = 4  # labels keep this far from every marker
_LABEL_OFFSETS = sorted(  # the places that a label may take from its marker, the nearest first
    product((6, -6, 20, -20, 45, -45), np.arange(-72, 73, 4.5)),
    key=lambda offset: np.hypot(*offset),
)


def axes(ax: Any, **subplot: Any) -> Any:
    """Return `ax`, or if it is None, the axes of a new figure with these subplot options."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    _, new_axes = plt.subplots(layout="constrained", subplot_kw=subplot)
    return new_axes


def plain(label: str | None) -> str:
    """Escape a user's text, so that it is neither read as mathematics nor left out of a legend."""
    text = (label or "").replace("$", r"\$")
    if text.startswith("_"):  # Matplotlib would hide it, so put a zero-width space first
        return f"\u200b{text}"
    return text


def legend(ax: Any) -> None:
    """Add a legend, if anything on the axes has a label."""
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        ax.legend(fontsize="small")


def curves(ax: Any, x: Array, rows: Array, label: str | None, **style: Any) -> None:
    """Draw `rows`, of shape (curves, len(x)), in one colour and under one label."""
    (first,) = ax.plot(x, rows[0], label=plain(label), linewidth=1.2, **style)
    same_colour = style | {"color": first.get_color()}
    ax.plot(x, rows[1:].T, linewidth=1.2, **same_colour)
    ax.grid(True, alpha=0.3)
    legend(ax)


def cloud_weights(count: int) -> Array:
    """Return seeded random weights, of shape (plants, count), on a hull's edges and inside it."""
    rng = np.random.default_rng(0)
    vertices = np.eye(count)
    position = rng.uniform(size=(_EDGE_PLANTS, 1))
    start = rng.integers(count, size=_EDGE_PLANTS)
    end = (start + rng.integers(1, count, size=_EDGE_PLANTS)) % count
    on_edges = position * vertices[start] + (1 - position) * vertices[end]
    inside = rng.dirichlet(np.full(count, 1 / count**0.5), _INNER_PLANTS)
    return np.vstack([on_edges, inside])


def joined_rows(*poles: Array) -> Array:
    """Stack arrays of shape (plants, poles). A shorter dead time gets more poles at z = 0."""
    width = max(rows.shape[1] for rows in poles)
    return np.vstack([np.pad(rows, ((0, 0), (0, width - rows.shape[1]))) for rows in poles])


def true_region(ax: Any, spec: PoleSpec, dt: float, color: str = GREEN) -> None:
    """Shade the exact region of a pole specification in the z-plane."""
    from matplotlib.collections import PolyCollection

    outline = _upper_half_outline(spec, dt)
    polygons = [np.column_stack([outline.real, sign * outline.imag]) for sign in (1, -1)]
    if spec.ignore_faster_than:
        angle = np.linspace(0, 2 * np.pi, _RIM_POINTS)
        exempt_radius = np.exp(-exempt_rate(spec) * dt)
        polygons.append(exempt_radius * np.column_stack([np.cos(angle), np.sin(angle)]))
    ax.add_collection(PolyCollection(polygons, color=color, linewidth=0.5, zorder=0))


def _upper_half_outline(spec: PoleSpec, dt: float) -> Array:
    """Return complex points around the part of a pole region above the real axis.

    At each polar angle, the region is one interval of ``ln |z|``. The radius and the damping spiral
    bound it from outside, and the frequency from inside.
    """
    radius_bound, *other_bounds = pole_bounds(spec, dt)
    # The logarithmic grid resolves a region that is crowded near z = 1.
    angle = np.pi * np.union1d(np.linspace(0, 1, _RIM_POINTS), np.geomspace(1e-6, 1, _RIM_POINTS))
    log_outer = np.full(len(angle), np.log(radius_bound.level))
    log_inner = np.full(len(angle), -np.inf)
    for bound in other_bounds:
        if bound.kind == "angle":
            log_outer = np.minimum(log_outer, -angle / np.tan(bound.level))
        else:
            log_inner = -np.sqrt(np.maximum(bound.level**2 - angle**2, 0))

    is_open = log_inner < log_outer
    outer_rim = np.exp(log_outer[is_open] + 1j * angle[is_open])
    inner_rim = np.exp(log_inner[is_open] + 1j * angle[is_open])
    return np.concatenate([outer_rim, inner_rim[::-1]])


def pole_cloud(ax: Any, cloud: Array, vertices: int, label: str | None) -> None:
    """Mark poles of shape (plants, poles): crosses for the first `vertices` rows, and else dots."""
    vertex_poles = cloud[:vertices].ravel()
    other_poles = cloud[vertices:].ravel()
    (crosses,) = ax.plot(
        vertex_poles.real, vertex_poles.imag, "x", markersize=6, label=plain(label), zorder=3
    )
    colour = crosses.get_color()
    ax.plot(other_poles.real, other_poles.imag, ".", markersize=1.5, alpha=0.4, color=colour)
    legend(ax)


@singledispatch
def poles_in(
    region: Any, ax: Any, cloud: Array, vertices: int, zoom: bool, label: str | None
) -> Any:
    """Draw a cloud of poles over their `PoleRegion`. The bridge registers its own regions."""
    return pole_map(ax, cloud, vertices, region.spec, region.dt, zoom, label)


def pole_map(
    ax: Any,
    cloud: Array,
    vertices: int,
    spec: PoleSpec | None,
    dt: float,
    zoom: bool,
    label: str | None,
) -> Any:
    """Draw the unit circle, the region of `spec` and a `pole_cloud`, and return the axes."""
    circle = np.exp(1j * np.pi * np.linspace(-1, 1, 801) ** 3)  # the cube crowds points at z = 1
    ax.plot(circle.real, circle.imag, color="0.5", linewidth=0.8)
    if spec:
        true_region(ax, spec, dt)
    pole_cloud(ax, cloud, vertices, label)
    if zoom:
        _zoom_to_slow_poles(ax, cloud[:vertices])
    ax.locator_params(nbins=4)
    ax.set(xlabel="Re z", ylabel="Im z", aspect="equal")
    return ax


def _zoom_to_slow_poles(ax: Any, poles: Array) -> None:
    """Set the limits to a square that holds z = 1 and the cluster of poles nearest to it."""
    distances = np.abs(poles - 1)
    cluster_radius = distances[distances <= _ZOOM_CLUSTER * distances.min()].max()
    extent = min(1.3 * cluster_radius, 0.7) or 0.1
    ax.set(xlim=(1 - 1.2 * extent, 1 + 0.4 * extent), ylim=(-0.8 * extent, 0.8 * extent))


def forbidden_sensitivity(ax: Any, bounds: Iterable[SensitivityBound], dt: float) -> None:
    """Shade what the bounds on the output sensitivity forbid, on axes in rad/s and dB."""
    left, right = ax.get_xlim()
    bottom, top = ax.get_ylim()
    period = dt or 1
    for bound in bounds:
        if bound.kind != "output":
            continue
        limit = limit_of(bound, dt)
        omega = limit.grid(np.geomspace(left, right, _LIMIT_POINTS) * period)
        decibels = 20 * np.log10(limit.at(omega))
        top = max(top, decibels.min() + _HEADROOM_DB)
        ax.fill_between(omega / period, decibels, _CEILING_DB, **FORBIDDEN)
    ax.set(xlim=(left, right), ylim=(bottom, top))


def magnitude(ax: Any, omega: Array, gain: Array, dt: float, name: str, label: str | None) -> Any:
    """Draw the Bode magnitude plot of one `gain`, and return the axes."""
    decibels = 20 * np.log10(np.maximum(gain, _LEAST_GAIN))
    curves(ax, omega, decibels[None], label)
    unit = "rad/sample" if dt is True else "rad/s"
    ax.set(xscale="log", xlabel=f"frequency, {unit}", ylabel=f"{name}, dB")
    ax.xaxis.set_major_formatter("{x:g}")
    return ax


def name_points(ax: Any, points: Sequence[tuple[float, float, str]]) -> None:
    """Label each point (x, y, name) at the nearest free place. The limits must be final."""
    from matplotlib.transforms import Bbox

    ax.autoscale_view()
    pixels_per_point = ax.figure.dpi / _POINTS_PER_INCH
    coordinates = np.reshape([point[:2] for point in points], (-1, 2))
    markers = ax.transData.transform(coordinates) / pixels_per_point
    frame = Bbox(ax.bbox.get_points() / pixels_per_point)
    occupied = [Bbox([marker - _MARKER_RADIUS, marker + _MARKER_RADIUS]) for marker in markers]
    for marker, (x, y, name) in zip(markers, points):
        offset, label_box = _place_label(marker, name, frame, occupied)
        occupied.append(label_box)
        _annotate(ax, name, (x, y), offset)


def _place_label(marker: Array, name: str, frame: Any, occupied: list[Any]) -> tuple[Any, Any]:
    """Return the nearest offset at which a label is free and inside `frame`, and its box.

    If there is none, return the nearest offset of all, with the last box that was tried.
    """
    from matplotlib.transforms import Bbox

    size = np.array([_LETTER_WIDTH * len(name), _LINE_HEIGHT])
    for offset in _LABEL_OFFSETS:
        corner = marker + offset - size * _label_anchor(offset)
        label_box = Bbox([corner, corner + size])
        is_inside = all(frame.contains(*end) for end in label_box.get_points())
        if is_inside and not label_box.count_overlaps(occupied):
            return offset, label_box
    return _LABEL_OFFSETS[0], label_box


def _label_anchor(offset: tuple[float, float]) -> tuple[float, float]:
    """Return the middle of the label's end that faces its marker, in fractions of its size."""
    return (1, 0.5) if offset[0] < 0 else (0, 0.5)


def _annotate(ax: Any, name: str, point: tuple[float, float], offset: tuple[float, float]) -> None:
    """Write a label at an offset from its point, with a line to it if that is far."""
    line = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.5, "relpos": _label_anchor(offset)}
    ax.annotate(
        plain(name),
        point,
        offset,
        textcoords="offset points",
        size=7,
        ha="right" if offset[0] < 0 else "left",
        va="center",
        arrowprops=line if np.hypot(*offset) > _LINE_HEIGHT else None,
    )
