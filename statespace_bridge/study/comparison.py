"""Every method and controller of a study, side by side."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from polyrobust import formatting
from polyrobust.file_io import files
from polyrobust.file_io.files import PathLike
from polyrobust.specs.spec import stated_bounds
from polyrobust.verification.summary import ONLY_THE_POLES
from statespace_bridge.export.state_space_storage import controller_record, design_text
from statespace_bridge.lmi.threads import single_threaded
from statespace_bridge.simulation.simulator import Scenario
from statespace_bridge.study import rows
from statespace_bridge.study.definition.study import Study, as_study
from statespace_bridge.study.methods import Proposal
from statespace_bridge.study.report import record_tables
from statespace_bridge.study.report.folder import Figures, Image, design_name, earlier_results
from statespace_bridge.study.rows import MARGINS, MEASURES, Row
from statespace_bridge.study.workers import SecondProcess

COLUMNS = ("name", "measures", "status", "radius", "damping", *MEASURES)


def compare(study: Study | PathLike, *, progress: bool | None = None) -> Comparison:
    """Design with every method of a study, and judge and simulate every controller.

    Parameters
    ----------
    study : Study, path, or the name of a bundled study
        Those are ``maglev``, ``pid``, ``tanks``, ``transmission``, ``two-input``,
        ``unstable`` and ``wood-berry``.
    progress : bool, optional
        By default it is shown if stderr is a terminal. Ctrl-C ends the work, and keeps the rows
        that are finished: ``complete`` is then false.
    """
    with SecondProcess() as second:
        return _compared(as_study(study), progress, second)


def reported(study: Study, folder: Path, progress: bool | None) -> tuple[Comparison, Path]:
    """`compare` and `Comparison.write`. The second process stays on, and draws some figures.

    That is for the command line: a script's own Matplotlib settings would not reach it.
    """
    with SecondProcess() as second:
        result = _compared(study, progress, second)
        return result, _written(result, folder, partial(_drawn, result, second))


def _compared(study: Study, progress: bool | None, second: SecondProcess) -> Comparison:
    names = [method.label for method in study.methods] + [name for name, _ in study.controllers]
    labels = [f"{name} ({i})" if names.count(name) > 1 else name for i, name in enumerate(names, 1)]
    work = [partial(rows.designed, study, method) for method in study.methods]
    work += [
        partial(rows.judged_row, study, n, "given", Proposal(law)) for n, law in study.controllers
    ]
    work = [partial(rows.with_margins, task) for task in work]
    finished: dict[str, Row] = {}
    shown = sys.stderr.isatty() if progress is None else progress
    complete = second.share(dict(zip(labels, work)), finished.__setitem__, shown)
    done = found = [finished[label] for label in labels if label in finished]
    scenario = rows.scenario_for(study, found)
    try:
        with single_threaded():
            done = rows.simulated(study, found, scenario)
            while longer := rows.longer_scenario(study, done, scenario):
                scenario, done = longer, rows.simulated(study, found, longer)
    except KeyboardInterrupt:
        complete = False
    if not complete:
        warnings.warn(f"interrupted after {len(done)} of {len(work)} rows", stacklevel=3)
    return Comparison(study, tuple(done), scenario, complete)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table, and ``comparison[name]`` is a `Row`."""

    study: Study
    rows: tuple[Row, ...]
    scenario: Scenario
    complete: bool = True

    @property
    def holds(self) -> bool:
        """Whether any controller meets the spec."""
        return any(row.status == "holds" for row in self.rows)

    def __getitem__(self, name: str) -> Row:
        return {row.name: row for row in self.rows}[name]

    def __repr__(self) -> str:
        reasons = [f"{row.name}: {row.reason}" for row in self.rows if row.status != "holds"]
        records = [row.record() for row in self.rows]
        return record_tables.terminal(
            _title(self), records, COLUMNS, [*_legend(self), "", *reasons]
        )

    def _repr_html_(self) -> str:
        keys = (*COLUMNS, "reason")
        cells = ([record_tables.cell(row.record(), key) for key in keys] for row in self.rows)
        return formatting.html_table(_title(self), cells, map(record_tables.heading, keys))

    @property
    def _records(self) -> list[dict[str, Any]]:
        """Each has every key, and None for a margin that is infinite or that it lacks."""
        records = (row.record() for row in self.rows)
        return [record | {key: record.get(key) for key in MARGINS} for record in records]

    def to_csv(self) -> str:
        """One line per row."""
        return record_tables.to_csv(self._records)

    def to_json(self) -> str:
        """The rows, with their controllers in full."""

        def details(row: Row) -> dict[str, Any]:
            design = row.design
            return {
                "notes": design and design.notes,
                "controller": design and controller_record(design.controller),
            }

        study = {
            "study": self.study.name,
            "spec": stated_bounds(self.study.spec),
            "holds": self.holds,
            "complete": self.complete,
        }
        body = {
            "scenario": asdict(self.scenario),
            "rows": [record | details(row) for record, row in zip(self._records, self.rows)],
        }
        return record_tables.to_json("comparison", study | body)

    def to_html(self) -> str:
        """One self-contained page."""
        return _page(self, self._figures)

    @cached_property
    def _figures(self) -> Figures:
        return _drawn(self)

    def write(self, folder: PathLike) -> Path:
        """Write JSON, CSV, figures, each design that holds, and the page, which it returns.

        Designs and figures that an earlier run wrote there are removed. No other file is. After
        Ctrl-C during the drawing, all but the figures is written before it takes effect.
        """
        return _written(self, folder, lambda: self._figures)


def _title(result: Comparison) -> str:
    title = f"{result.study.name or 'Study'}: {result.study.spec}"
    count = len(result.study.sensitivity_bounds)
    title += f", {count} sensitivity bound(s)" if count else ""
    return "; ".join([title, *map(str, result.study.step_bounds)])


def _legend(result: Comparison) -> list[str]:
    """How to read the table."""
    rig, lines = result.study.plant.rig, [str(result.study.plant)]
    if not result.complete:
        lines.insert(0, "Interrupted: these are the rows that were finished.")
    lines.append(f"Each controller is judged on {result.study.plant.given.described.covers}.")
    for row in result.rows:
        if row.design and row.design.verdict.holds and not row.design.verdict.proved:
            lines.append(f"{row.name}: {row.reason}")
    notes = (note for row in result.rows if row.design for note in row.design.notes)
    if any(note.startswith(ONLY_THE_POLES) for note in notes):
        lines.append(
            "The spec's settling_time and overshoot bound the poles, and some steps exceed "
            "them. To bound the step itself, add a [[spec.step]] table."
        )
    plant = "the nonlinear rig" if rig else "the vertices"
    unit = "samples" if result.study.plant.dt is True else "s"
    if runs := [row.simulation for row in result.rows if row.simulation]:
        lines.append(
            f"IAE, TV0 and TV1 are means over simulations of {plant}: a step of "
            f"{result.scenario.step}, for {result.scenario.duration:g} {unit}. Noise is the RMS "
            "input per unit of output noise."
        )
    if any(np.isfinite(run.lost).any() for run in runs):
        lines.append(f"'lost' means that a run {'dropped the ball' if rig else 'diverged'}.")
    return lines


def _drawn(result: Comparison, second: SecondProcess | None = None) -> Figures:
    tasks: dict[int | None, Callable[[], Any]] = {None: partial(_of_all, result)}
    tasks |= {i: partial(_of_row, row) for i, row in enumerate(result.rows)}
    images = {} if second else {key: task() for key, task in tasks.items()}
    if second and not second.share(tasks, images.__setitem__):
        raise KeyboardInterrupt
    return Figures(images.pop(None), cast(Any, images))


def _of_all(result: Comparison) -> dict[str, Image]:
    from statespace_bridge.study.report import report_figures

    return report_figures.of_comparison(result.study, result.rows)


def _of_row(row: Row) -> list[Image]:
    from statespace_bridge.study.report import report_figures

    return list(report_figures.of_row(row))


def _page(result: Comparison, figures: Figures) -> str:
    from statespace_bridge.study.report import page

    return page.of_comparison(_title(result), result.study, result.rows, _legend(result), figures)


def _written(result: Comparison, folder: PathLike, draw: Callable[[], Figures]) -> Path:
    target = files.make_folder(folder)
    try:
        figures = draw()
        page = _page(result, figures)
    except KeyboardInterrupt:
        _write(result, target, {"report.html": _page(result, Figures({}, {}))})
        raise
    images = {f"{name}.png": png for name, (_, png) in figures.shared.items()}
    _write(result, target, {**images, "report.html": page})
    return target / "report.html"


def _write(result: Comparison, target: Path, outputs: dict[str, str | bytes]) -> None:
    outputs |= {
        "results.csv": record_tables.for_excel(result.to_csv()),
        "results.json": result.to_json(),
    }
    for number, row in enumerate(result.rows, start=1):
        if row.design and row.status == "holds" and row.method != "given":
            outputs[design_name(number, row.name)] = design_text(row.design)
    outdated = [path for path in earlier_results(target) if path.name not in outputs]
    files.write_all(target, outputs, outdated)
