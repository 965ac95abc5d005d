"""The strokes that the figures of both packages share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import singledispatch
from typing import Any

import numpy as np

from polyrobust.checks import Array
from polyrobust.specs.limits import limit_of
from polyrobust.specs.spec import PoleSpec, SensitivityBound, exempt_rate, pole_bounds

GREEN = "#dcefdc"
FORBIDDEN: dict[str, Any] = {"color": "C3", "alpha": 0.15, "linewidth": 0}

_LETTER_WIDTH, _LINE_HEIGHT = 3.9, 8  # of a label, in points
_LABEL_OFFSETS = sorted(
    ((x, y) for x in (6, -6, 20, -20, 45, -45) for y in np.arange(-72, 73, 4.5)),
    key=lambda offset: np.hypot(*offset),
)


def axes(ax: Any, **subplot: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained", subplot_kw=subplot)[1]


def plain(label: str | None) -> str:
    """A user's text, kept from being read as mathematics or hidden from the legend."""
    text = (label or "").replace("$", r"\$")
    return f"\u200b{text}" if text.startswith("_") else text


def legend(ax: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")


def curves(ax: Any, x: Array, rows: Array, label: str | None, **style: Any) -> None:
    """Several curves in one colour, under one label."""
    (first,) = ax.plot(x, rows[0], label=plain(label), linewidth=1.2, **style)
    ax.plot(x, rows[1:].T, linewidth=1.2, **style | {"color": first.get_color()})
    ax.grid(True, alpha=0.3)
    legend(ax)


def cloud_weights(count: int) -> Array:
    """Seeded members along the edges of a hull, and inside it."""
    random, vertices = np.random.default_rng(0), np.eye(count)
    share = random.uniform(size=(300, 1))
    start = random.integers(count, size=300)
    end = (start + random.integers(1, count, size=300)) % count
    edges = share * vertices[start] + (1 - share) * vertices[end]
    return np.vstack([edges, random.dirichlet(np.full(count, 1 / count**0.5), 100)])


def joined_rows(*poles: Array) -> Array:
    """Rows of poles as one array. Those of a shorter dead time get more poles at z = 0."""
    width = max(rows.shape[1] for rows in poles)
    return np.vstack([np.pad(rows, ((0, 0), (0, width - rows.shape[1]))) for rows in poles])


def true_region(ax: Any, spec: PoleSpec, dt: float, color: str = GREEN) -> None:
    """At each polar angle the region is one stretch of radii, from an inner to an outer rim."""
    from matplotlib.collections import PolyCollection

    radius, *others = pole_bounds(spec, dt)
    angle = np.pi * np.union1d(np.linspace(0, 1, 400), np.geomspace(1e-6, 1, 400))
    outer, inner = np.full(len(angle), np.log(radius.level)), np.full(len(angle), -np.inf)
    for bound in others:
        if bound.kind == "angle":
            outer = np.minimum(outer, -angle / np.tan(bound.level))
        else:
            inner = -np.sqrt(np.maximum(bound.level**2 - angle**2, 0))
    rim = [np.exp(edge[inner < outer] + 1j * angle[inner < outer]) for edge in (outer, inner)]
    upper = np.concatenate([rim[0], rim[1][::-1]])
    halves = [np.column_stack([upper.real, sign * upper.imag]) for sign in (1, -1)]
    if spec.ignore_faster_than:
        around = np.linspace(0, 2 * np.pi, 400)
        exempt = np.exp(-exempt_rate(spec) * dt)
        halves.append(exempt * np.column_stack([np.cos(around), np.sin(around)]))
    ax.add_collection(PolyCollection(halves, color=color, linewidth=0.5, zorder=0))


def pole_cloud(ax: Any, cloud: Array, vertices: int, label: str | None) -> None:
    """Poles, one row per member. The first rows are the vertices'."""
    own, others = cloud[:vertices].ravel(), cloud[vertices:].ravel()
    (marks,) = ax.plot(own.real, own.imag, "x", markersize=6, label=plain(label), zorder=3)
    ax.plot(others.real, others.imag, ".", markersize=1.5, alpha=0.4, color=marks.get_color())
    legend(ax)


@singledispatch
def poles_in(
    target: Any, ax: Any, cloud: Array, vertices: int, zoom: bool, label: str | None
) -> Any:
    """A cloud of poles and the `Target` that they should lie in. The bridge adds its regions."""
    return pole_map(ax, cloud, vertices, target.spec, target.dt, zoom, label)


def pole_map(
    ax: Any,
    cloud: Array,
    vertices: int,
    spec: PoleSpec | None,
    dt: float,
    zoom: bool,
    label: str | None,
) -> Any:
    circle = np.exp(1j * np.pi * np.linspace(-1, 1, 801) ** 3)
    ax.plot(circle.real, circle.imag, color="0.5", linewidth=0.8)
    if spec:
        true_region(ax, spec, dt)
    pole_cloud(ax, cloud, vertices, label)
    if zoom:
        gaps = np.abs(cloud[:vertices] - 1)
        reach = min(1.3 * gaps[gaps <= 8 * gaps.min()].max(), 0.7) or 0.1
        ax.set(xlim=(1 - 1.2 * reach, 1 + 0.4 * reach), ylim=(-0.8 * reach, 0.8 * reach))
    ax.locator_params(nbins=4)
    ax.set(xlabel="Re z", ylabel="Im z", aspect="equal")
    return ax


def forbidden_sensitivity(ax: Any, bounds: Iterable[SensitivityBound], dt: float) -> None:
    """Shade what the bounds on the output sensitivity forbid."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    for bound in (bound for bound in bounds if bound.kind == "output"):
        limit = limit_of(bound, dt)
        omega = limit.grid(np.geomspace(left, right, 200) * (dt or 1))
        decibels = 20 * np.log10(limit.at(omega))
        top = max(top, decibels.min() + 3)
        ax.fill_between(omega / (dt or 1), decibels, 1e3, **FORBIDDEN)
    ax.set(xlim=(left, right), ylim=(bottom, top))


def magnitude(ax: Any, omega: Array, gain: Array, dt: float, name: str, label: str | None) -> Any:
    curves(ax, omega, 20 * np.log10(np.maximum(gain, 1e-12))[None], label)
    unit = "rad/sample" if dt is True else "rad/s"
    ax.set(xscale="log", xlabel=f"frequency, {unit}", ylabel=f"{name}, dB")
    ax.xaxis.set_major_formatter("{x:g}")
    return ax


def name_points(ax: Any, points: Sequence[tuple[float, float, str]]) -> None:
    """Write each name at the nearest free place to its point. The limits must be final."""
    from matplotlib.transforms import Bbox

    ax.autoscale_view()
    dots = ax.figure.dpi / 72
    places = ax.transData.transform(np.reshape([point[:2] for point in points], (-1, 2))) / dots
    frame = Bbox(ax.bbox.get_points() / dots)
    taken = [Bbox([place - 4, place + 4]) for place in places]
    for place, (x, y, name) in zip(places, points):
        size = np.array([_LETTER_WIDTH * len(name), _LINE_HEIGHT])
        for offset in _LABEL_OFFSETS:
            corner = place + offset - size * [offset[0] < 0, 0.5]
            label = Bbox([corner, corner + size])
            inside = all(frame.contains(*end) for end in label.get_points())
            if inside and not label.count_overlaps(taken):
                break
        else:
            offset = _LABEL_OFFSETS[0]
        taken.append(label)
        side = int(offset[0] < 0)
        line = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.5, "relpos": (side, 0.5)}
        ax.annotate(
            plain(name),
            (x, y),
            offset,
            textcoords="offset points",
            size=7,
            ha=("left", "right")[side],
            va="center",
            arrowprops=line if np.hypot(*offset) > _LINE_HEIGHT else None,
        )
