"""Figures. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from itertools import combinations, product
from typing import Any

import numpy as np

from polyrobust import checks
from polyrobust.algebra.bounds import UNIT_CIRCLE
from polyrobust.algebra.hull import peak_ratio
from polyrobust.algebra.polytope import reflection_polytope, target_simplex
from polyrobust.algebra.reflection import from_reflection
from polyrobust.analysis import responses
from polyrobust.analysis.loop import Loop
from polyrobust.checks import Array
from polyrobust.design.pid import DPartition
from polyrobust.model.spec import SENSITIVITIES, PoleSpec, as_spec

__all__ = ["d_partition", "poles", "polytope", "sensitivity", "step", "value_sets"]

_REGION = "#dcefdc"


def _axes(ax: Any, **subplot: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained", subplot_kw=subplot)[1]


def _plain(label: str | None) -> str:
    """A user's text, kept from being read as mathematics or hidden from the legend."""
    text = label or ""
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")


def _legend(ax: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")


def _lines(ax: Any, x: Array, rows: Array, label: str | None, **style: Any) -> None:
    """Several curves in one colour, under one label."""
    (first,) = ax.plot(x, rows[0], label=_plain(label), linewidth=1.2, **style)
    ax.plot(x, rows[1:].T, linewidth=1.2, **style | {"color": first.get_color()})
    ax.grid(True, alpha=0.3)
    _legend(ax)


def _cloud_weights(count: int) -> Array:
    """The vertices, then seeded members along edges and inside the hull."""
    if count == 1:
        return np.ones((1, 1))
    random, vertices = np.random.default_rng(0), np.eye(count)
    share = random.uniform(size=(300, 1))
    start = random.integers(count, size=300)
    end = (start + random.integers(1, count, size=300)) % count
    edges = share * vertices[start] + (1 - share) * vertices[end]
    return np.vstack([vertices, edges, random.dirichlet(np.full(count, 1 / count**0.5), 100)])


def _true_region(ax: Any, spec: PoleSpec, dt: float, color: str = _REGION) -> None:
    """At each polar angle the region is one stretch of radii, from an inner to an outer rim."""
    from matplotlib.collections import PolyCollection

    radius, *others = spec._bounds(dt)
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
    ax.add_collection(PolyCollection(halves, color=color, linewidth=0.5, zorder=0))


def _cloud(ax: Any, cloud: Array, vertices: int, label: str | None) -> None:
    """Poles, one row per member. The first rows are the vertices'."""
    own, others = cloud[:vertices].ravel(), cloud[vertices:].ravel()
    (marks,) = ax.plot(own.real, own.imag, "x", markersize=6, label=_plain(label), zorder=3)
    ax.plot(others.real, others.imag, ".", markersize=1.5, alpha=0.4, color=marks.get_color())
    _legend(ax)


def _pole_map(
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
        _true_region(ax, spec, dt)
    _cloud(ax, cloud, vertices, label)
    if zoom:
        gaps = np.abs(cloud[:vertices] - 1)
        reach = min(1.3 * gaps[gaps <= 8 * gaps.min()].max(), 0.7) or 0.1
        ax.set(xlim=(1 - 1.2 * reach, 1 + 0.4 * reach), ylim=(-0.8 * reach, 0.8 * reach))
    ax.locator_params(nbins=4)
    ax.set(xlabel="Re z", ylabel="Im z", aspect="equal")
    return ax


def poles(
    plants: Any,
    controller: Any,
    spec: PoleSpec | None = None,
    *,
    zoom: bool = False,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """The true region, the vertices' poles as crosses, and other members' as dots.

    With `zoom`, only the neighbourhood of z = 1.
    """
    loop = Loop.of(plants, controller)
    cloud = loop.characteristic.mix(_cloud_weights(len(loop.poles))).roots()
    return _pole_map(_axes(ax), cloud, len(loop.poles), as_spec(spec), loop.dt, zoom, label)


def step(
    plants: Any,
    controller: Any,
    *,
    signal: str = "y",
    samples: int | None = None,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """The output ``"y"`` or the input ``"u"`` of each vertex after a unit reference step."""
    checks.choice(signal, "signal", ("y", "u"))
    response, ax = responses.step_response(plants, controller, samples), _axes(ax)
    _lines(ax, response.time, getattr(response, signal), label, drawstyle="steps-post")
    ax.set(xlabel="sample" if Loop.of(plants, controller).dt is True else "time, s", ylabel=signal)
    return ax


def _magnitude(ax: Any, omega: Array, gain: Array, dt: float, name: str, label: str | None) -> Any:
    _lines(ax, omega, 20 * np.log10(np.maximum(gain, 1e-12))[None], label)
    unit = "rad/sample" if dt is True else "rad/s"
    ax.set(xscale="log", xlabel=f"frequency, {unit}", ylabel=f"{name}, dB")
    return ax


def sensitivity(
    plants: Any, controller: Any, *, kind: str = "output", label: str | None = None, ax: Any = None
) -> Any:
    """The hull's worst ``"output"``, ``"input"`` or ``"complementary"`` sensitivity."""
    loop = Loop.of(plants, controller)
    top, bottom = loop.sensitivity(checks.choice(kind, "kind", SENSITIVITIES))
    t = loop.frequencies()
    t = t[t > min(np.abs(loop.poles - 1).min(initial=1) / 60, 0.01)]
    z = UNIT_CIRCLE.boundary(t)
    gain = np.abs(peak_ratio(top(z), bottom(z))[0])
    return _magnitude(_axes(ax), np.pi * t / loop.dt, gain, loop.dt, f"{kind} sensitivity", label)


def value_sets(
    plants: Any, controller: Any, spec: PoleSpec | None = None, *, ax: Any = None
) -> Any:
    """The polygons of ``C(z) / C_centre(z)`` as z goes round the spec's radius.

    The family is inside that radius when its centre is and no polygon holds the origin.
    """
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import Normalize
    from scipy.spatial import ConvexHull

    loop, ax = Loop.of(plants, controller), _axes(ax)
    bound = as_spec(spec)._bounds(loop.dt)[0]
    t = bound.grid(loop.poles.ravel(), 120)
    values = loop.characteristic(bound.boundary(t))
    scaled = values / values.mean(axis=1, keepdims=True)
    sets = list(np.stack([scaled.real, scaled.imag], axis=-1))
    if len(loop.family) > 3:
        sets = [points[ConvexHull(points, qhull_options="QJ").vertices] for points in sets]
    colours = colormaps["viridis"](t)
    ax.add_collection(PolyCollection(sets, facecolors="none", edgecolors=colours, linewidth=0.7))
    ax.plot(0, 0, "r+", markersize=14)
    ax.set(xlabel="Re", ylabel="Im")
    ax.figure.colorbar(ScalarMappable(Normalize(0, 180)), ax=ax, label="angle of z, degrees")
    return ax


def polytope(c: Any, *, ax: Any = None) -> Any:
    """The reflection polytope and target simplex of `c` inside the stability domain.

    The axes are the coefficients. Degree 3 needs an `ax` with ``projection="3d"``.
    """
    full, simplex = reflection_polytope(c), target_simplex(c)
    k = len(full.reflection)
    if k not in (2, 3):
        raise ValueError(f"c must have degree 2 or 3 to be drawn, not {k}")
    ax = _axes(ax, projection="3d" if k == 3 else None)
    if (ax.name == "3d") != (k == 3):
        raise ValueError("ax must be 3D for degree 3, and 2D for degree 2")
    grid = np.array(list(product(*[np.linspace(-1, 1, 9)] * (k - 1))))
    rulings = [
        from_reflection([np.insert(others, axis, end) for end in (-1, 1)])
        for axis in range(k)
        for others in grid[np.abs(grid).max(axis=1) == 1]
    ]
    outline = [full.vertices[[i, j]] for i, j in combinations(range(2 * k), 2) if i // 2 != j // 2]
    for segments, name, color, width in (
        (rulings, "stability domain", "0.7", 0.6),
        (outline, "reflection polytope", "C0", 1.5),
        (list(combinations(simplex.vertices, 2)), "target simplex", "C1", 1.2),
    ):
        joined = np.vstack([[*ends, np.full(k + 1, np.nan)] for ends in segments])
        ax.plot(*joined[:, 1:].T, color=color, linewidth=width, label=name)
    ax.plot(*full.generator[1:, None], "ko", markersize=4, label="generator")
    ax.set(**{f"{axis}label": f"$c_{i + 1}$" for i, axis in enumerate("xyz"[:k])})
    _legend(ax)
    return ax


def d_partition(result: DPartition, *, ax: Any = None) -> Any:
    """The admissible region of `d_partition_pid`, its boundaries, and the PID chosen."""
    ax = _axes(ax)
    ax.contourf(result.kp, result.ki, result.admissible * 1.0, levels=[0.5, 2], colors=[_REGION])
    ax.plot(*result.curves.T, color="0.4", linewidth=0.7)
    ax.plot(result.pid.kp, result.pid.ki, "o", label=f"chosen, kd = {result.pid.kd:.4g}")
    ax.set(xlim=result.kp[[0, -1]], ylim=result.ki[[0, -1]], xlabel="kp", ylabel="ki")
    _legend(ax)
    return ax
