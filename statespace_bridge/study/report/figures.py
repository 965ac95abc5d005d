"""The report's figures, laid out from the plot functions. pyplot and its state are not used."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from polyrobust import Controller, drawing
from polyrobust import plots as core
from statespace_bridge import plots
from statespace_bridge.study.definition.study import Study
from statespace_bridge.study.report.tables import Record, heading
from statespace_bridge.study.rows import MEASURES, Row

Image = tuple[str, bytes]  # a caption and a PNG

_COLOURS = [*colormaps["tab10"](range(10)), *colormaps["tab20b"](range(0, 20, 2))]


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _grid(lines: int, columns: int, size: tuple[float, float], **share: Any) -> tuple[Figure, Any]:
    """Axes within fixed margins, which draw twice as fast as a layout that is solved for."""
    width, height = size[0], size[1] * lines
    figure = Figure((width, height))
    margins = {
        "left": 0.9 / width,
        "right": 0.99,
        "top": 1 - 0.15 / height,
        "bottom": 0.55 / height,
    }
    margins |= {"hspace": 0.2, "wspace": 0.05 if share else 0.2}
    return figure, figure.subplots(lines, columns, squeeze=False, gridspec_kw=margins, **share)


def _short(name: str) -> str:
    return name if len(name) <= 36 else f"{name[:35]}\u2026"


def of_comparison(study: Study, rows: Sequence[Row]) -> dict[str, Image]:
    drawn = [row for row in rows if row.design and math.isfinite(row.design.verdict.radius)]
    stable = [row for row in drawn if row.design and row.design.verdict.radius < 1]
    images = {}
    if drawn:
        images["poles"] = (
            "Closed-loop poles, each map beside a zoom near z = 1. The true region is green, and "
            "darker where a method aimed at less of it. An LMI design's convex region is dashed. "
            "Crosses are vertices; dots are other members.",
            _png(_pole_maps(drawn)),
        )
    if simulated := [row for row in stable if row.simulation]:
        caption = "Step and control responses of the stable loops, one curve per run."
        images["responses"] = caption, _png(_responses(simulated, study.plant.dt is True))
    if stable:
        caption = (
            "The worst sensitivity over the family; for a state feedback, at the plant's input."
        )
        images["sensitivity"] = caption, _png(_sensitivities(stable))
    records = [row.record() | {"sweep": _short(row.name)} for row in simulated]
    if sum(None not in (r["iae"], r["noise_gain"]) for r in records) > 1:
        figure = Figure((11, 4.5), layout="constrained")
        ax = figure.subplots()
        ax.set_prop_cycle(color=_COLOURS)
        plots.pareto(records, ax=ax).set(
            xscale="log" if all(r["noise_gain"] != 0 for r in records) else "linear",
            yscale="linear",
        )
        ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
        images["cost"] = (
            "What a small error costs in noise gain. A cross misses the spec.",
            _png(figure),
        )
    for row in drawn:
        assert row.design is not None
        design = row.design
        if row.partition and "d-partition" not in images:
            figure = Figure((6.5, 4.5), layout="constrained")
            core.d_partition(row.partition, ax=figure.subplots())
            images["d-partition"] = (
                f"{row.name}: the gains that give every vertex both margins.",
                _png(figure),
            )
        elif (
            row.method == "robust"
            and row.status == "holds"
            and len(design.plants) > 1
            and "value-sets" not in images
        ):
            figure = Figure((6.5, 4.5), layout="constrained")
            ax = core.value_sets(
                design.plants, design.controller, design.spec, ax=figure.subplots()
            )
            ax.set_title(drawing.plain(_short(row.name)))
            caption = f"{row.name}: value sets along the spec's radius, clear of the origin (+)."
            images["value-sets"] = caption, _png(figure)
    return images


def _pole_maps(rows: list[Row]) -> Figure:
    lines = math.ceil(len(rows) / 2)
    height = 2.75 * lines + 0.55
    figure = Figure((11.5, height))
    margins = {"left": 0.06, "right": 0.99, "top": 1 - 0.7 / height, "bottom": 0.35 / height}
    key = "green: the spec;  darker: what the method aimed at;  dashed: its convex region"
    figure.suptitle(key, y=1 - 0.1 / height, fontsize="medium", color="darkgreen")
    grid = figure.add_gridspec(lines, 4, hspace=0.35, wspace=0.3, **margins)
    for i, row in enumerate(rows):
        design = row.design
        assert design is not None
        for zoom in (False, True):
            ax = figure.add_subplot(grid[i // 2, 2 * (i % 2) + zoom])
            draw: Any = core.poles if isinstance(design.controller, Controller) else plots.poles
            if design.region:
                plots.region(design.region, ax=ax)
            draw(design.plants, design.controller, design.spec, zoom=zoom, ax=ax)
            if row.aim:
                drawing.true_region(ax, row.aim, design.plants.dt, "#b5dcb5")
            ax.set(xlabel="", ylabel="")
            ax.tick_params(labelsize="small")
            title = f"{row.status}, near z = 1" if zoom else drawing.plain(_short(row.name))
            ax.set_title(title, fontsize="medium", y=1)
    return figure


def _groups(rows: list[Row]) -> list[list[Row]]:
    """Designed and given controllers apart, and few enough in each to tell apart."""
    if len(rows) <= 5:
        return [rows]
    kinds = [[row for row in rows if (row.method == "given") == given] for given in (False, True)]
    parts = [
        np.array_split(np.arange(len(kind)), math.ceil(len(kind) / 7)) if kind else []
        for kind in kinds
    ]
    return [[kind[i] for i in part] for kind, split in zip(kinds, parts) for part in split]


def _responses(rows: list[Row], in_samples: bool) -> Figure:
    groups = _groups(rows)
    figure, axes = _grid(len(groups), 2, (11.5, 3.5))
    for group, (left, right) in zip(groups, axes):
        for ax, signal in zip((left, right), get_args(core.Signal)):
            ax.set_prop_cycle(color=_COLOURS)
            for row in group:
                assert row.simulation is not None
                label = _short(row.name) if signal == "y" else None
                plots.response(row.simulation, signal=signal, label=label, ax=ax)
            ax.set(xlabel="sample" if in_samples else "time, s")
        left.legend(fontsize="small", loc="lower right")
    return figure


def _sensitivities(rows: list[Row]) -> Figure:
    groups = _groups(rows)
    figure, (axes,) = _grid(1, len(groups), (11.5 if len(groups) > 1 else 7.5, 4), sharey=True)
    for group, ax in zip(groups, axes):
        for row in group:
            assert row.design is not None
            law = row.design.controller
            draw: Any = core.sensitivity if isinstance(law, Controller) else plots.sensitivity
            draw(row.design.plants, law, label=_short(row.name), ax=ax)
        ax.set(ylabel="sensitivity, dB")
        ax.label_outer()
        ax.minorticks_off()
        ax.legend(fontsize="small", loc="lower right")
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
