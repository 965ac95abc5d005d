"""Draw regions, poles, responses and trade-offs of state-space designs.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, Literal, cast, get_args

import numpy as np

from polyrobust import PoleSpec, checks
from polyrobust import plots as core
from polyrobust.checks import Array
from polyrobust.controllers.controller import AnyController
from polyrobust.plots import drawing
from polyrobust.plots.figures import Signal, step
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

_OUTLINE_POINTS = 800  # points on the outline of a region
_VIEW_MARGIN = 1.3  # the view's radius, over that of the farthest pole or end of the region
_CUT_FACTOR = 3  # an unbounded region is cut at this multiple of the view's radius
_LINE_STYLES = ("-", "--", ":", "-.")  # those of the channels of a signal, in turn


def region(
    shape: Region, *, within: float = 2.0, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the outline of an LMI region as a dashed line.

    Parameters
    ----------
    shape : Region
        The region, in the z-plane or the s-plane.
    within : float, optional
        The radius at which an unbounded region is cut.
    label : str, optional
        The entry in the legend.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    poles : Draw a region together with the closed-loop poles.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import statespace_bridge as ssb
    >>> ax = ssb.plots.region(ssb.regions.disk(0.5, 0.3), label="disk")
    >>> ax.lines[0].get_label()
    'disk'
    >>> plt.close(ax.figure)
    """
    ax = drawing.axes(ax)
    outline = shape.boundary(_OUTLINE_POINTS, within=None if is_bounded(shape) else within)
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
    """Draw the closed-loop poles of a family, and the region in which they must lie.

    The poles of the vertices are crosses, and those of other plants are dots.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        The family of plants, discrete or continuous.
    K : StateFeedback, OutputFeedback, Controller or array_like
        The controller. An array is the gain of ``u = -K x``.
    spec : PoleSpec or Region, optional
        The region to draw. No spec means stability.
    approximation : Region, optional
        A convex approximation of the spec, such as ``design.region``, which is drawn dashed.
    zoom : bool, optional
        Whether to show only the neighbourhood of z = 1.
    label : str, optional
        The entry in the legend.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    polyrobust.plots.poles : The same figure, without the approximation.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import statespace_bridge as ssb
    >>> system = ssb.PolytopicSystem([([[-1]], [[1]]), ([[1]], [[1]])], dt=0)
    >>> ax = ssb.plots.poles(system, [[3]], ssb.regions.half_plane(-1))
    >>> ax.get_xlabel()
    'Re s'
    >>> plt.close(ax.figure)
    """
    ax = drawing.axes(ax)
    if approximation:
        view_radius = _view_radius(approximation, np.zeros(1))
        region(approximation, within=_CUT_FACTOR * view_radius, ax=ax)
    return core.poles(plants_for(system, K), K, cast(Any, spec), zoom=zoom, label=label, ax=ax)


@drawing.poles_in.register
def _draw_poles_in_convex_region(
    pole_region: ConvexPoleRegion,
    ax: Any,
    cloud: Array,
    vertices: int,
    zoom: bool,
    label: str | None,
) -> Any:
    """Draw an LMI region and the poles `cloud`, which has a row for each plant, vertices first."""
    shape = pole_region.spec if isinstance(pole_region.spec, Region) else pole_region.region
    radius = _view_radius(shape, cloud)
    region(shape, within=_CUT_FACTOR * radius, ax=ax)
    if pole_region.dt:
        return drawing.pole_map(ax, cloud, vertices, None, pole_region.dt, zoom, label)
    drawing.pole_cloud(ax, cloud, vertices, label)
    right = max(radius / 4, 1.1 * cloud.real.max())
    ax.set(xlabel="Re s", ylabel="Im s", xlim=(-radius, right), ylim=(-radius, radius))
    return ax


def _view_radius(shape: Region, cloud: Any) -> float:
    """Return a radius that shows both the poles and the region's finite ends."""
    return _VIEW_MARGIN * max(np.abs(cloud).max(), farthest_end(shape)) or 1.0


def response(
    simulation: Simulation,
    *,
    signal: Signal = "y",
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the deviation of the outputs or the inputs from rest, for every run of a simulation.

    All curves have one colour. The first channel is solid, and the others are dashed or dotted.

    Parameters
    ----------
    simulation : Simulation
        The result of `statespace_bridge.simulate`.
    signal : {"y", "u"}, optional
        Whether to draw the outputs or the inputs.
    label : str, optional
        The entry in the legend.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    step : Draw the linear step responses of a family.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import statespace_bridge as ssb
    >>> system = ssb.PolytopicSystem([([[0.9]], [[0.1]], [[1]])], dt=0.1)
    >>> controller = ssb.place(system, [0.7]).controller
    >>> simulation = ssb.simulate(system, controller, ssb.Scenario(step=1, duration=2))
    >>> ax = ssb.plots.response(simulation, signal="u")
    >>> ax.get_ylabel()
    'change in u'
    >>> plt.close(ax.figure)
    """
    ax = drawing.axes(ax)
    values = getattr(simulation, checks.choice(signal, "signal", get_args(Signal)))
    at_rest = simulation.y0 if signal == "y" else simulation.u0
    channels = (values - at_rest[..., None]).swapaxes(0, 1)  # (channels, runs, samples)
    style: dict[str, Any] = {"drawstyle": "steps-post"}
    for runs, line_style in zip(channels, cycle(_LINE_STYLES)):
        drawing.curves(ax, simulation.time, runs, label, linestyle=line_style, **style)
        # Later channels share the first one's colour and its entry in the legend.
        label = None
        style["color"] = ax.lines[-1].get_color()
    key = " (first solid, then dashed)" if len(channels) > 1 else ""
    ax.set(xlabel="time", ylabel=f"change in {signal}{key}")
    return ax


def sensitivity(
    system: Systems, K: AnyController, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the largest singular value of the sensitivity, at its worst in the family.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        The family of plants, discrete or continuous.
    K : StateFeedback, OutputFeedback, Controller or array_like
        The controller. An array is the gain of ``u = -K x``.
    label : str, optional
        The entry in the legend.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    polyrobust.plots.sensitivity : Draw any of the sensitivities.

    Notes
    -----
    For a state feedback, it is the sensitivity at the plant's input,
    :math:`(I + K (zI - A)^{-1} B)^{-1}`.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import statespace_bridge as ssb
    >>> system = ssb.PolytopicSystem([([[1.1]], [[1]]), ([[1.3]], [[1]])], dt=0.1)
    >>> ax = ssb.plots.sensitivity(system, [[0.6]])
    >>> ax.get_xscale()
    'log'
    >>> plt.close(ax.figure)
    """
    return core.sensitivity(plants_for(system, K), K, label=label, ax=ax)


def pareto(
    records: Sequence[Record],
    cost: Cost = "noise_gain",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the IAE of each point of a sweep against another cost, with the Pareto front.

    Each sweep has a colour, and one in which no point holds is drawn as crosses. The points on
    the Pareto front are ringed and named.

    Parameters
    ----------
    records : sequence of mapping
        The ``records`` of the result of `statespace_bridge.sweep`. Those that lack either cost are
        left out.
    cost : {"noise_gain", "tv0", "tv1"}, optional
        The cost on the horizontal axis.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    statespace_bridge.sweep : Compute the records.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import statespace_bridge as ssb
    >>> records = [
    ...     {"name": "slow", "status": "holds", "iae": 2.0, "tv1": 0.1, "pareto": ["tv1"]},
    ...     {"name": "fast", "status": "holds", "iae": 0.5, "tv1": 0.8, "pareto": ["tv1"]},
    ... ]
    >>> ax = ssb.plots.pareto(records, "tv1")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('TV1', 'IAE')
    >>> plt.close(ax.figure)
    """
    ax = drawing.axes(ax)
    cost = checks.choice(cost, "cost", get_args(Cost))
    shown = [
        record
        for record in records
        if record.get("iae") is not None and record.get(cost) is not None
    ]
    for sweep in dict.fromkeys(record.get("sweep") for record in shown):
        in_sweep = [record for record in shown if record.get("sweep") == sweep]
        x, y = np.transpose([(record[cost], record["iae"]) for record in in_sweep])
        all_failed = all(record["status"] != "holds" for record in in_sweep)
        ax.plot(x, y, "x" if all_failed else "o", markersize=6, label=drawing.plain(sweep))
    front = sorted(
        (record[cost], record["iae"], record["name"])
        for record in shown
        if cost in record.get("pareto", ())
    )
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
    ax.set(xlabel="noise gain" if cost == "noise_gain" else cost.upper(), ylabel="IAE")
    ax.margins(0.15)
    ax.ticklabel_format(scilimits=(-2, 4))
    ax.grid(True, alpha=0.3)
    drawing.legend(ax)
    drawing.name_points(ax, front)
    return ax
