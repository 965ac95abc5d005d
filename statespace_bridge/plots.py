"""Figures of the bridge. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, Literal, cast, get_args

import numpy as np

from polyrobust import PoleSpec, checks
from polyrobust import plots as core
from polyrobust.checks import Array
from polyrobust.controllers.controller import AnyController
from polyrobust.plots.figures import Signal, drawing, step
from statespace_bridge.analysis.closing import plants_for
from statespace_bridge.analysis.convex_pole_region import ConvexPoleRegion
from statespace_bridge.families.polytopic_system import Systems
from statespace_bridge.regions.region import Region, farthest_end, is_bounded
from statespace_bridge.simulation.simulator import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Cost = Literal["tv0", "tv1", "noise_gain"]
Record = Mapping[str, Any]

__all__ = ["pareto", "poles", "region", "response", "sensitivity", "step"]


def region(
    shape: Region, *, within: float = 2.0, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The outline of a region. An unbounded one is cut at the radius `within`."""
    ax = drawing.axes(ax)
    outline = shape.boundary(800, within=None if is_bounded(shape) else within)
    ax.plot(
        outline.real,
        outline.imag,
        "--",
        color="darkgreen",
        linewidth=0.9,
        label=drawing.plain(label),
    )
    ax.set(aspect="equal")
    drawing.legend(ax)
    return ax


def poles(
    system: Systems,
    K: AnyController,
    spec: PoleSpec | Region | None = None,
    *,
    approximation: Region | None = None,
    zoom: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """`polyrobust.plots.poles` in state space, with a convex `approximation` dashed."""
    ax = drawing.axes(ax)
    if approximation:
        region(approximation, within=3 * _window(approximation, np.zeros(1)), ax=ax)
    return core.poles(plants_for(system, K), K, cast(Any, spec), zoom=zoom, label=label, ax=ax)


@drawing.poles_in.register
def _(
    target: ConvexPoleRegion, ax: Any, cloud: Array, vertices: int, zoom: bool, label: str | None
) -> Any:
    shape = target.spec if isinstance(target.spec, Region) else target.region
    reach = _window(shape, cloud)
    region(shape, within=3 * reach, ax=ax)
    if target.dt:
        return drawing.pole_map(ax, cloud, vertices, None, target.dt, zoom, label)
    drawing.pole_cloud(ax, cloud, vertices, label)
    right = max(reach / 4, 1.1 * cloud.real.max())
    ax.set(xlabel="Re s", ylabel="Im s", xlim=(-reach, right), ylim=(-reach, reach))
    return ax


def _window(shape: Region, cloud: Any) -> float:
    """A radius that shows both the poles and the region's near end."""
    return 1.3 * max(np.abs(cloud).max(), farthest_end(shape)) or 1.0


def response(
    simulation: Simulation,
    *,
    signal: Signal = "y",
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The change in the outputs ``"y"`` or the inputs ``"u"``, for every run."""
    ax, values = (
        drawing.axes(ax),
        getattr(simulation, checks.choice(signal, "signal", get_args(Signal))),
    )
    rest = simulation.y0 if signal == "y" else simulation.u0
    channels = (values - rest[..., None]).swapaxes(0, 1)
    style: dict[str, Any] = {"drawstyle": "steps-post"}
    for rows, dashes in zip(channels, cycle(("-", "--", ":", "-."))):
        drawing.curves(ax, simulation.time, rows, label, linestyle=dashes, **style)
        label, style["color"] = None, ax.lines[-1].get_color()
    key = " (first solid, then dashed)" if len(channels) > 1 else ""
    ax.set(xlabel="time", ylabel=f"change in {signal}{key}")
    return ax


def sensitivity(
    system: Systems, K: AnyController, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The largest singular value of the sensitivity, at its worst in the family.

    For a state feedback it is the one at the input, ``(I + K (zI - A)^-1 B)^-1``.
    """
    return core.sensitivity(plants_for(system, K), K, label=label, ax=ax)


def pareto(
    records: Sequence[Record],
    cost: Cost = "noise_gain",
    *,
    ax: Axes | None = None,
) -> Axes:
    """IAE against ``"tv0"``, ``"tv1"`` or ``"noise_gain"`` for the records of a sweep.

    Each sweep has a colour, and the points on the Pareto front are ringed and named.
    """
    ax, cost = drawing.axes(ax), checks.choice(cost, "cost", get_args(Cost))
    shown = [r for r in records if r.get("iae") is not None and r.get(cost) is not None]
    for group in dict.fromkeys(r.get("sweep") for r in shown):
        x, y = np.transpose([(r[cost], r["iae"]) for r in shown if r.get("sweep") == group])
        failed = all(r["status"] != "holds" for r in shown if r.get("sweep") == group)
        ax.plot(x, y, "x" if failed else "o", markersize=6, label=drawing.plain(group))
    front = sorted((r[cost], r["iae"], r["name"]) for r in shown if cost in r.get("pareto", ()))
    if front:
        x, y, _ = zip(*front)
        ax.plot(
            x,
            y,
            "o--",
            color="0.3",
            fillstyle="none",
            markersize=10,
            linewidth=0.8,
            label="Pareto front",
        )
    ax.set(xlabel={"noise_gain": "noise gain"}.get(cost, cost.upper()), ylabel="IAE")
    ax.margins(0.15)
    ax.ticklabel_format(scilimits=(-2, 4))
    ax.grid(True, alpha=0.3)
    drawing.legend(ax)
    drawing.name_points(ax, front)
    return ax
