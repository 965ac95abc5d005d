"""The report's figures, laid out from the plot functions. pyplot and its state are not used."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator, Sequence
from typing import Any, get_args

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from polyrobust import Design, PoleSpec
from polyrobust.analysis.loop import Loop
from polyrobust.errors import muted
from polyrobust.plants.box import Box, Mixtures
from polyrobust.plots import drawing
from polyrobust.plots import figures as core
from polyrobust.specs.spec import pole_bounds, scales_of
from statespace_bridge import plots
from statespace_bridge.analysis.robustness import radius_profiles
from statespace_bridge.study.definition.study import Study
from statespace_bridge.study.report.folder import Image
from statespace_bridge.study.report.record_tables import Record, heading, headings
from statespace_bridge.study.rows import MEASURES, Row, pareto_front

_COLOURS = [*colormaps["tab10"](range(10)), *colormaps["tab20b"](range(0, 20, 2))]
_WIDTH = 5.7  # inches: two figures stand side by side on a desk, and one fills a phone
_PER_PANEL = 7  # curves that can be told apart
_MAX_SIDES = 8  # of a box, that are drawn


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with muted("Glyph .* missing"):  # a name in a script the font lacks
        figure.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def _column(lines: int, height: float, top: float = 0.3) -> tuple[Figure, Any]:
    """Axes within fixed margins, which draw twice as fast as a layout that is solved for."""
    total = height * lines
    figure = Figure((_WIDTH, total))
    margins = {"left": 0.16, "right": 0.98, "top": 1 - top / total, "bottom": 0.5 / total}
    spacing = {"hspace": (0.5 + top) / (height - 0.5 - top)}
    return figure, figure.subplots(lines, squeeze=False, gridspec_kw=margins | spacing)[:, 0]


def _short(name: str) -> str:
    return name if len(name) <= 36 else f"{name[:35]}\u2026"


def of_comparison(study: Study, rows: Sequence[Row]) -> dict[str, Image]:
    """The figures about all rows, by the names of their files."""
    stable = [row for row in rows if row.design and row.design.verdict.radius < 1]
    simulated, shared = [row for row in stable if row.simulation], {}
    if study.plant.fit:
        figure = Figure((_WIDTH, 3.4), layout="constrained")
        core.fit(study.plant.fit, ax=figure.subplots())
        shared["fit"] = (
            "The logged output, and the model's response to the logged input.",
            _png(figure),
        )
    signals = {"responses": "The outputs", "inputs": "The inputs"} if simulated else {}
    for (name, what), signal in zip(signals.items(), get_args(core.Signal)):
        figure = _responses(simulated, signal, study.plant.dt is True)
        shared[name] = f"{what} of the stable loops, one curve per run.", _png(figure)
    priced = [row.record() for row in simulated]
    if len(priced := [r for r in priced if r["iae"] and r["noise_gain"]]) > 1:
        caption = "What a small error costs in noise. A cross misses the spec."
        shared["cost"] = caption, _png(_costs(priced, study))
    box = study.plant.given.box
    if isinstance(box, Box) and not isinstance(box, Mixtures) and box.uncertain and stable:
        caption = (
            "The worst pole radius found at each value of a parameter. A star is the worst plant."
        )
        shared["parameters"] = caption, _png(_parameters(stable, study))
    if stable:
        caption = "The worst sensitivity; for a state feedback, at the plant's input."
        shared["sensitivity"] = caption, _png(_sensitivities(stable, study))
    return shared


def of_row(row: Row) -> Iterator[Image]:
    design = row.design
    if design is None or not math.isfinite(design.verdict.radius):
        return
    caption = (
        "Closed-loop poles, and a zoom near z = 1. The spec is green, and darker where the method "
        "aimed at less of it. A convex region that it used is dashed. Crosses are vertices."
    )
    yield caption, _png(_pole_map(design, row.aim))
    if row.partition:
        figure, (ax,) = _column(1, 4)
        core.d_partition(row.partition, ax=ax)
        yield "The gains that give every vertex both margins.", _png(figure)
    elif row.method == "robust" and row.status == "holds" and len(design.plants) > 1:
        figure, (ax,) = _column(1, 4)
        core.value_sets(design.plants, design.controller, design.spec, ax=ax)
        yield "Value sets along the spec's radius, clear of the origin (+).", _png(figure)


def _pole_map(design: Design[Any], aim: PoleSpec | None) -> Figure:
    figure = Figure((_WIDTH, 2.7))
    margins = {"left": 0.08, "right": 0.98, "top": 0.97, "bottom": 0.1, "wspace": 0.3}

    for zoom, ax in zip((False, True), figure.subplots(1, 2, gridspec_kw=margins)):
        if design.region:
            plots.region(design.region, ax=ax)
        core.poles(design.plants, design.controller, design.spec, zoom=zoom, ax=ax)
        if aim:
            drawing.true_region(ax, aim, design.plants.dt, "#b5dcb5")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_label_text("")
            axis.set_label_coords(0, 0)  # or every tick is measured, to make room for it
        ax.tick_params(labelsize="small")
    return figure


def _groups(rows: list[Row]) -> list[tuple[str, list[Row]]]:
    """By their sensors, and few enough in each panel to tell apart."""
    groups = []
    for sensors in dict.fromkeys(row.measures for row in rows):
        own = [row for row in rows if row.measures == sensors]
        parts = np.array_split(np.arange(len(own)), math.ceil(len(own) / _PER_PANEL))
        groups += [(f"measuring {sensors}", [own[i] for i in part]) for part in parts]
    return groups


def _responses(rows: list[Row], signal: core.Signal, in_samples: bool) -> Figure:
    groups = _groups(rows)
    figure, axes = _column(len(groups), 3.4)
    for (title, group), ax in zip(groups, axes):
        for row in group:
            assert row.simulation is not None
            plots.response(row.simulation, signal=signal, label=_short(row.name), ax=ax)
        ax.set_title(title, fontsize="medium", loc="right", y=1)
        ax.set(xlabel="sample" if in_samples else "time, s")
        ax.ticklabel_format(scilimits=(-2, 4))
        ends_low = np.nanmean([line.get_ydata()[-1] for line in ax.lines]) < np.mean(ax.get_ylim())
        ax.legend(fontsize="x-small", loc="upper right" if ends_low else "lower right")
    return figure


def _sensitivities(rows: list[Row], study: Study) -> Figure:
    groups = _groups(rows)
    figure, axes = _column(len(groups), 3.2)
    for (title, group), ax in zip(groups, axes):
        for row in group:
            assert row.design is not None
            loop = Loop.of(row.design.plants, row.design.controller)
            scales = scales_of(row.design.sensitivity_bounds)
            core.worst_gain(loop.in_units(scales), "output", _short(row.name), ax)
        drawing.forbidden_sensitivity(ax, study.sensitivity_bounds, study.plant.dt)
        ax.set_title(title, fontsize="medium", loc="right", y=1)
        ax.set(ylabel="sensitivity, dB")
        ax.minorticks_off()
        ax.legend(fontsize="x-small", loc="lower right")
    return figure


def _costs(records: list[Record], study: Study) -> Figure:
    """Each set of sensors has its own front, because noise on other sensors is not counted."""
    figure, (ax,) = _column(1, 6, top=0.1)
    for sensors, colour in zip(dict.fromkeys(r["measures"] for r in records), _COLOURS):
        own = [r for r in records if r["measures"] == sensors]
        met, missed = (
            [(r["noise_gain"], r["iae"]) for r in own if (r["status"] == "holds") == holds]
            for holds in (True, False)
        )
        front = sorted(met[i] for i in pareto_front(met))
        for points, style in ((met, "o"), (missed, "x"), (front, "-")):
            label = f"Pareto front, measuring {sensors}" if style == "-" and points else None
            ax.plot(*np.reshape(points, (-1, 2)).T, style, color=colour, markersize=4, label=label)
    labels = headings(study.plant)
    ax.set(xscale="log", yscale="log", xlabel=labels["noise_gain"], ylabel=labels["iae"])
    ax.margins(0.2, 0.1)
    for axis in (ax.xaxis, ax.yaxis):
        decades = np.ptp(np.log10(axis.get_data_interval()))
        subs = (1,) if decades > 3 else (1, 3) if decades > 1.2 else (1, 1.5, 2, 3, 5, 7)
        axis.set_major_locator(LogLocator(subs=subs) if decades > 0.4 else MaxNLocator(5))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    ax.grid(True, alpha=0.3)
    drawing.legend(ax)
    drawing.name_points(ax, [(r["noise_gain"], r["iae"], _short(r["name"])) for r in records])
    return figure


def _parameters(rows: list[Row], study: Study) -> Figure:
    box = study.plant.given.box
    assert box is not None
    sides = np.flatnonzero(box.varying)[:_MAX_SIDES].tolist()
    figure, axes = _column(len(sides), 3 if len(sides) < 4 else 2.2, top=0.1)
    for row in rows[:_PER_PANEL]:
        assert row.design is not None
        for ax, (values, radii) in zip(axes, radius_profiles(row.design, sides)):
            (line,) = ax.plot(values, radii, label=drawing.plain(_short(row.name)))
            ax.plot(values[radii.argmax()], radii.max(), "*", color=line.get_color(), markersize=10)
    limit = pole_bounds(study.spec, study.plant.dt)[0].level
    for side, ax in zip(sides, axes):
        ax.axhline(limit, color="black", linestyle="--", linewidth=0.9, label="the spec")
        ax.set(xlabel=drawing.plain(list(box.ranges)[side]), ylabel="worst pole radius")
        ax.locator_params(nbins=5)
        ax.grid(True, alpha=0.3)
    axes[0].legend(fontsize="x-small")
    return figure


def of_points(records: Sequence[Record], kind: str) -> Image:
    figure = Figure((11.5, 4), layout="constrained")
    for ax, cost, measure in zip(figure.subplots(1, 3), get_args(plots.Cost), MEASURES):
        if kind == "sweep":
            plots.pareto(records, cost, ax=ax)
            if legend := ax.get_legend():
                legend.remove()
            if cost == MEASURES[-1] and legend:
                figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4)
        else:
            values = [r[measure] for r in records if r.get(measure) is not None]
            ax.hist(
                np.array(values, dtype=float),
                bins=np.unique(
                    np.linspace(min(values, default=0), max(values, default=0) * 1.001 + 1e-300, 31)
                ),
            )
            ax.set(xlabel=heading(measure), ylabel="runs")
            ax.ticklabel_format(scilimits=(-2, 4))
    caption = (
        "IAE against total variation and noise gain."
        if kind == "sweep"
        else "The runs that lasted."
    )
    return caption, _png(figure)
