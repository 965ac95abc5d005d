"""Figures. All but `overview` draw on `ax`, or on a new figure, and return the axes."""

from __future__ import annotations

from itertools import combinations, product
from typing import TYPE_CHECKING, Any, Literal, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.analysis import responses
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.polynomial_loop import PolynomialLoop
from polyrobust.checks import Array
from polyrobust.controllers.controller import AnyController
from polyrobust.design.classical_pid import DPartition
from polyrobust.design.result import Design
from polyrobust.formulas.parameters import thinned
from polyrobust.identification.fitting import Fit
from polyrobust.plants.family import Plants
from polyrobust.plants.uncertainty import Uncertainty
from polyrobust.plots import drawing
from polyrobust.polynomials.polytope import reflection_polytope, target_simplex
from polyrobust.polynomials.reflection import from_reflection
from polyrobust.specs.spec import (
    SENSITIVITIES,
    PoleSpec,
    Sensitivity,
    as_spec,
    pole_bounds,
    scales_of,
)
from polyrobust.specs.step_bounds import Source, StepBound, envelope_constraints
from polyrobust.verification.summary import some_plants

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Signal = Literal["y", "u"]


_SEEN = 1e-2  # of a response's peak, the least motion that is worth drawing
_DRAWN_ROWS = 4000
_DOTS, _FEWEST = 1000, 8  # poles of a box that are drawn, and members whose poles those are
_MEMBERS = 100  # of a box, whose worst is drawn


def overview(design: Design[Any]) -> Figure:
    """The family's reference step, input, load step, sensitivity and poles, inside their bounds.

    What a bound forbids is shaded. It returns a new figure.
    """
    import matplotlib.pyplot as plt

    if not isinstance(design, Design):
        raise TypeError(f"design must be a Design, not {type(design).__name__}")
    layout = [["y", "y", "u", "u", "load", "load"], ["S", "S", "S", "poles", "poles", "poles"]]
    figure, axes = plt.subplot_mosaic(cast(Any, layout), figsize=(11, 6.5), layout="constrained")
    loop = Loop.of(design.plants, design.controller)
    members = some_plants(loop)
    for name, source, title in (
        ("y", "reference", "output, after a reference step"),
        ("u", "reference", "input, after a reference step"),
        ("load", "load", "output, after a load step"),
    ):
        bounds = [bound for bound in design.step_bounds if bound.kind == source]
        _steps_inside(axes[name], members, cast(Source, source), name == "u", bounds)
        axes[name].set_title(title, fontsize="medium")
    ax = worst_gain(loop.in_units(scales_of(design.sensitivity_bounds)), "output", None, axes["S"])
    drawing.forbidden_sensitivity(ax, design.sensitivity_bounds, loop.dt)
    poles(design.plants, design.controller, design.spec, ax=axes["poles"])
    return figure


def _steps_inside(
    ax: Axes, loop: Loop, source: Source, of_input: bool, bounds: list[StepBound]
) -> None:
    """For the size of the first bound. Those on another size are scaled to it."""
    size, steps = abs(bounds[0].size) if bounds else 1, responses.settled_steps(loop, source, _SEEN)
    signals = size * steps[of_input].reshape(-1, steps.y.shape[-1])
    limits = [
        edge
        for bound in bounds
        for edge in envelope_constraints(bound)
        if (edge.on == "u") == of_input
    ]
    moving = np.abs(signals - signals[:, -1:]).max(axis=0) > _SEEN * np.abs(signals).max()
    last = max(
        [np.flatnonzero(moving).max(initial=5), *(e.first_sample(loop.time_step) for e in limits)]
    )
    signals = signals[:, : int(1.5 * last) + 2]
    time = np.arange(signals.shape[1]) * loop.time_step
    drawing.curves(
        ax, time, signals, None, drawstyle="steps-post" if of_input else "default", alpha=0.4
    )
    limits = [edge for edge in limits if edge.on != "other"]
    levels = [edge.sign * edge.level * size for edge in limits]
    low, high = min([signals.min(), *levels]), max([signals.max(), *levels])
    room = 0.08 * (high - low) or 1
    for edge, level in zip(limits, levels):
        ax.fill_between(
            [edge.start, time[-1]],
            level,
            high + room if edge.sign > 0 else low - room,
            **drawing.FORBIDDEN,
        )
    ax.set(
        xlim=(0, time[-1]),
        ylim=(low - room, high + room),
        xlabel="sample" if loop.dt is True else "time, s",
    )


def fit(result: Fit, *, ax: Axes | None = None) -> Axes:
    """Each log's output with the model's over it, and its input on a second scale."""
    ax = drawing.axes(ax)
    inputs = ax.twinx()
    for i, run in enumerate(result.runs):
        log, colour = run.log, f"C{i}"
        every = slice(None, None, len(log.time) // _DRAWN_ROWS + 1)
        time = log.time[every] - log.time[0]
        inputs.plot(
            time,
            log.input[every],
            color=colour,
            alpha=0.6,
            linestyle="--",
            linewidth=1,
            drawstyle="steps-post",
        )
        ax.plot(
            time,
            log.output[every],
            ".",
            color=colour,
            alpha=0.5,
            markersize=3,
            label=drawing.plain(log.name),
        )
        ax.plot(
            time, run.output[every], color="k", linewidth=1.1, label=f"model, {run.percent:.1f}%"
        )
    inputs.set_ylabel("input (dashed)")
    ax.set(xlabel="time, s", ylabel="output", zorder=inputs.get_zorder() + 1, facecolor="none")
    ax.grid(True, alpha=0.3)
    drawing.legend(ax)
    return ax


def poles(
    plants: Plants,
    controller: AnyController,
    spec: PoleSpec | None = None,
    *,
    zoom: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The true region, the vertices' poles as crosses, and other members' as dots.

    With `zoom`, only the neighbourhood of z = 1.
    """
    loop, target = Loop.of(plants, controller).for_spec(spec)
    cloud, box = _drawn_poles(loop.listed), loop.plants.box
    count = len(cloud)
    others: Uncertainty[Any] | None = None
    if box:
        others = box.plants_at(thinned(box.points, max(_DOTS // cloud.shape[1], _FEWEST)))
    elif count > 1:
        others = loop.plants.mixed(drawing.cloud_weights(count))
    if others is not None:
        cloud = drawing.joined_rows(cloud, _drawn_poles(loop.on(others)))
    return drawing.poles_in(target, drawing.axes(ax), cloud, count, zoom, label)


def _drawn_poles(loop: Loop) -> Array:
    """Of a very long dead time, only those that outlast it."""
    if loop.degree <= checks.MAX_DEGREE:
        return loop.all_poles
    return np.hstack([loop.poles, loop.poles.conj()])


def step(
    plants: Plants,
    controller: AnyController,
    *,
    signal: Signal = "y",
    samples: int | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The output ``"y"`` or the input ``"u"`` of each vertex after a unit reference step."""
    checks.choice(signal, "signal", get_args(Signal))
    response, ax = responses.step_response(plants, controller, samples), drawing.axes(ax)
    rows = getattr(response, signal).reshape(-1, len(response.time))
    drawing.curves(ax, response.time, rows, label, drawstyle="steps-post")
    ax.set(
        xlabel="sample" if Loop.of(plants, controller).dt is True else "time, s",
        ylabel=signal,
    )
    return ax


def sensitivity(
    plants: Plants,
    controller: AnyController,
    *,
    kind: Sensitivity = "output",
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The family's worst sensitivity, of any `kind` that `SensitivityBound` takes.

    It is the largest singular value. For a state feedback, it is at the plant's input.
    """
    kind = checks.choice(kind, "kind", SENSITIVITIES)
    return worst_gain(Loop.of(plants, controller), kind, label, ax)


def worst_gain(loop: Loop, kind: Sensitivity, label: str | None, ax: Axes | None) -> Axes:
    listed, omega = loop.listed, loop.listed.frequencies()
    rates = np.abs(listed.poles - bool(loop.dt))
    omega = omega[omega > min(rates.min(initial=np.inf) / 20, 0.03 if loop.dt else np.inf)]
    omega = omega if loop.dt else omega[omega < 100 * rates.max()]
    if box := loop.plants.box:
        gain = loop.on(box.plants_at(box.seeds(_MEMBERS))).gains(kind, omega).max(axis=0)
    else:
        gain = listed.worst_gains(kind, omega)
    name = f"{kind} sensitivity"
    return drawing.magnitude(drawing.axes(ax), omega / (loop.dt or 1), gain, loop.dt, name, label)


def value_sets(
    plants: Plants,
    controller: AnyController,
    spec: PoleSpec | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The polygons of ``C(z) / C_centre(z)`` as z goes round the spec's radius.

    The family is inside that radius when its centre is and no polygon holds the origin.
    """
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import Normalize
    from scipy.spatial import ConvexHull

    loop = Loop.of(plants, controller).listed
    if not isinstance(loop, PolynomialLoop):
        raise ValueError("value sets are for a single loop of polynomials: use plots.poles")
    ax = drawing.axes(ax)
    bound = pole_bounds(as_spec(spec), loop.dt)[0]
    t = bound.grid(loop.poles.ravel(), 120)
    values = loop.characteristic(bound.boundary(t))
    scaled = values / values.mean(axis=1, keepdims=True)
    sets = list(np.stack([scaled.real, scaled.imag], axis=-1))
    if loop.plants.count > 3:
        sets = [points[ConvexHull(points, qhull_options="QJ").vertices] for points in sets]
    colours = colormaps["viridis"](t)
    ax.add_collection(PolyCollection(sets, facecolors="none", edgecolors=colours, linewidth=0.7))
    ax.plot(0, 0, "r+", markersize=14, zorder=3)
    ax.margins(0.1)
    ax.set(xlabel="Re", ylabel="Im")
    ax.figure.colorbar(ScalarMappable(Normalize(0, 180)), ax=ax, label="angle of z, degrees")
    return ax


def polytope(c: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """The reflection polytope and target simplex of `c` inside the stability domain.

    The axes are the coefficients. Degree 3 needs an `ax` with ``projection="3d"``.
    """
    full, simplex = reflection_polytope(c), target_simplex(c)
    k = len(full.reflection)
    if k not in (2, 3):
        raise ValueError(f"c must have degree 2 or 3 to be drawn, not {k}")
    ax = drawing.axes(ax, projection="3d" if k == 3 else None)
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
    drawing.legend(ax)
    return ax


def d_partition(result: DPartition, *, ax: Axes | None = None) -> Axes:
    """The admissible region of `d_partition_pid`, its boundaries, and the PID chosen."""
    ax = drawing.axes(ax)
    ax.contourf(
        result.kp, result.ki, result.admissible * 1.0, levels=[0.5, 2], colors=[drawing.GREEN]
    )
    ax.plot(*result.curves.T, color="0.4", linewidth=0.7)
    ax.plot(result.pid.kp, result.pid.ki, "o", label=f"chosen, kd = {result.pid.kd:.4g}")
    ax.set(xlim=result.kp[[0, -1]], ylim=result.ki[[0, -1]], xlabel="kp", ylabel="ki")
    drawing.legend(ax)
    return ax
