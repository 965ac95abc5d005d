"""The results of a sweep or a Monte Carlo run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from polyrobust.file_io import files
from polyrobust.file_io.files import PathLike
from statespace_bridge.study.report import record_tables
from statespace_bridge.study.report.record_tables import Record
from statespace_bridge.study.rows import MEASURES, pareto_front

_FRONTS = {"tv0": "0", "tv1": "1", "noise_gain": "n"}


@dataclass(frozen=True, eq=False, repr=False)
class Points:
    """One record per point of a sweep, or per Monte Carlo run. It prints as a table.

    Attributes
    ----------
    records : tuple of dict
        In the order asked for, whatever the executor. Each has its ``settings``, ``status`` and
        measures. In a sweep, ``pareto`` lists the measures, of ``tv0``, ``tv1`` and
        ``noise_gain``, against which no other point has as low an IAE for as little.
    complete : bool
        False after Ctrl-C.
    """

    study: str
    kind: str
    records: tuple[Record, ...]
    complete: bool = True

    @property
    def holds(self) -> bool:
        """Whether a point of a sweep met its spec, or every Monte Carlo run lasted."""
        statuses = {record["status"] for record in self.records}
        return "holds" in statuses or statuses == {"ran"}

    @property
    def _summary(self) -> tuple[str, list[Record], tuple[str, ...], list[str]]:
        """A title, records, their keys, and notes."""
        problems = [
            f"{r['name']}: {r['reason']}"
            for r in self.records
            if r["status"] != "holds" and "reason" in r
        ]
        if not self.complete:
            problems.append("Interrupted: these are the points that had finished.")
        if self.kind == "sweep":
            marked = [
                r | {"front": " ".join(_FRONTS[cost] for cost in r["pareto"])} for r in self.records
            ]
            key = (
                "These are simulations. A point is on the Pareto front of IAE against "
                "TV0 (0), TV1 (1) or noise gain (n)."
            )
            columns = ("name", "status", "radius", "damping", *MEASURES, "front")
            return f"{self.study or 'Study'}: sweep", marked, columns, [key, *problems]
        ran = [r for r in self.records if r["status"] == "ran"]
        quantiles = {"least": 0, "median": 0.5, "95%": 0.95, "most": 1} if ran else {}
        spread = [
            {"name": label, **{m: float(np.quantile([r[m] for r in ran], q)) for m in MEASURES[:3]}}
            for label, q in quantiles.items()
        ]
        lost = sum(r["status"] == "lost" for r in self.records)
        title = f"{self.study}: {lost} lost of {len(ran) + lost} drawn at random"
        return title, spread, ("name", *MEASURES[:3]), problems

    def __repr__(self) -> str:
        return record_tables.terminal(*self._summary)

    def to_json(self) -> str:
        return record_tables.to_json(
            self.kind, {"study": self.study, "complete": self.complete, "points": self.records}
        )

    def to_csv(self) -> str:
        """One line per record, with a column for each setting."""
        return record_tables.to_csv(
            [
                {f"set_{key}": value for key, value in record.get("settings", {}).items()}
                | {
                    k: " ".join(v) if k == "pareto" else v
                    for k, v in record.items()
                    if k != "settings"
                }
                for record in self.records
            ]
        )

    def write(self, folder: PathLike) -> Path:
        """Write JSON, CSV, a figure and a page, named after the kind. Returns the page's path."""
        from statespace_bridge.study.report import page, report_figures

        contents: dict[str, str | bytes] = {
            f"{self.kind}.json": self.to_json(),
            f"{self.kind}.csv": record_tables.for_excel(self.to_csv()),
        }
        try:
            figure = report_figures.of_points(self.records, self.kind)
            contents[f"{self.kind}.png"] = figure[1]
            contents[f"{self.kind}.html"] = page.of_points(*self._summary, figure)
        finally:  # the numbers are kept even if the drawing is interrupted
            files.write_all(folder, contents)
        return Path(folder) / f"{self.kind}.html"


def with_pareto_fronts(points: Points) -> Points:
    """Mark each point of a sweep with the Pareto fronts that it lies on."""
    if points.kind != "sweep":
        return points
    fronts: list[list[str]] = [[] for _ in points.records]
    for cost in _FRONTS:
        rows = [
            (i, (r["iae"], r[cost]))
            for i, r in enumerate(points.records)
            if r["status"] == "holds" and None not in (r["iae"], r[cost])
        ]
        for k in pareto_front([pair for _, pair in rows]):
            fronts[rows[k][0]].append(cost)
    return replace(points, records=tuple(r | {"pareto": f} for r, f in zip(points.records, fronts)))
