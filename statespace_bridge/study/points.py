"""Hold, print and write the results of a sweep or a Monte Carlo run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from polyrobust.file_io import files
from polyrobust.file_io.files import PathLike
from statespace_bridge.study.report import record_tables
from statespace_bridge.study.report.record_tables import Record
from statespace_bridge.study.rows import METRICS, SIMULATION_METRICS, pareto_front

# Each of these costs has a Pareto front against IAE, which the table marks with this symbol.
_FRONT_SYMBOLS = {"tv0": "0", "tv1": "1", "noise_gain": "n"}
# The table of a Monte Carlo run has a line for each of these quantiles.
_QUANTILES = {"least": 0, "median": 0.5, "95%": 0.95, "most": 1}

# A table is a title, the records, the keys of the columns, and the notes beneath.
_Table = tuple[str, list[Record], tuple[str, ...], list[str]]


@dataclass(frozen=True, eq=False, repr=False)
class Points:
    """The records of a sweep, one per point, or of a Monte Carlo run, one per plant.

    It is made by `sweep` and `monte_carlo`, and prints as a table. Each parameter is also an
    attribute.

    Parameters
    ----------
    study : str
        The name of the study. For a Monte Carlo run it also names the controller.
    kind : str
        Either ``"sweep"`` or ``"monte-carlo"``.
    records : tuple of dict
        The results in the order asked for, whatever the executor. Each has its ``settings``,
        ``status`` and metrics. In a sweep, ``pareto`` lists the costs, of ``tv0``, ``tv1`` and
        ``noise_gain``, for which the point is on the Pareto front of IAE against that cost.
    complete : bool, optional
        False if Ctrl-C cut the work short.

    See Also
    --------
    sweep : Design at every combination of some settings.
    monte_carlo : Simulate one controller on plants drawn at random.

    Examples
    --------
    >>> import statespace_bridge as ssb
    >>> study = ssb.Study.from_dict({
    ...     "plant": {"dt": 0.1, "b": [0, [0.9, 1.1]], "a": [1, -0.9]},
    ...     "controllers": [{"name": "PI", "kp": 0.4, "ki": 1}],
    ... })
    >>> points = ssb.monte_carlo(study, "PI", runs=5)
    >>> points.kind, len(points.records), points.holds
    ('monte-carlo', 5, True)
    >>> points.to_csv().splitlines()[0]
    'set_weights,name,batch,status,iae,tv0,tv1'
    """

    study: str
    kind: str
    records: tuple[Record, ...]
    complete: bool = True

    @property
    def holds(self) -> bool:
        """Whether any point of a sweep met its spec, or every Monte Carlo run lasted."""
        statuses = {record["status"] for record in self.records}
        return "holds" in statuses or statuses == {"ran"}

    def __repr__(self) -> str:
        return record_tables.terminal_table(*_table(self))

    def to_json(self) -> str:
        """Return the records as JSON.

        Returns
        -------
        str
            A document with the study's name, whether the work is complete, and the ``points``.
        """
        content = {"study": self.study, "complete": self.complete, "points": self.records}
        return record_tables.to_json(self.kind, content)

    def to_csv(self) -> str:
        """Return the records as CSV.

        Returns
        -------
        str
            A header, and one line per record. Each setting has a column ``set_<key>``.
        """
        return record_tables.to_csv([_flattened(record) for record in self.records])

    def write(self, folder: PathLike) -> Path:
        """Write JSON, CSV, a figure and an HTML page, each named after `kind`.

        Parameters
        ----------
        folder : str or path
            Where to write the files. It is created if need be.

        Returns
        -------
        pathlib.Path
            The path of the page.
        """
        from statespace_bridge.study.report import page, report_figures

        contents: dict[str, str | bytes] = {
            f"{self.kind}.json": self.to_json(),
            f"{self.kind}.csv": record_tables.encode_for_excel(self.to_csv()),
        }
        try:
            caption, png = report_figures.draw_points(self.records, self.kind)
            contents[f"{self.kind}.png"] = png
            contents[f"{self.kind}.html"] = page.render_points(*_table(self), (caption, png))
        finally:  # the numbers are kept even if the drawing is interrupted
            files.write_all(folder, contents)
        return Path(folder) / f"{self.kind}.html"


def _flattened(record: Record) -> Record:
    """Return a record without nesting, with each setting under a key of its own, first."""
    flat = {f"set_{key}": value for key, value in record.get("settings", {}).items()}
    for key, value in record.items():
        if key == "pareto":
            flat[key] = " ".join(value)
        elif key != "settings":
            flat[key] = value
    return flat


def _table(points: Points) -> _Table:
    """Return the table that the terminal and the page both show."""
    problems = [
        f"{record['name']}: {record['reason']}"
        for record in points.records
        if record["status"] != "holds" and "reason" in record
    ]
    if not points.complete:
        problems.append("Interrupted: these are the points that had finished.")
    if points.kind == "sweep":
        return _sweep_table(points, problems)
    return _monte_carlo_table(points, problems)


def _sweep_table(points: Points, problems: list[str]) -> _Table:
    """Return a table with a line for each point, marked with its Pareto fronts."""
    marked = [
        record | {"front": " ".join(_FRONT_SYMBOLS[cost] for cost in record["pareto"])}
        for record in points.records
    ]
    legend = (
        "These are simulations. A point is on the Pareto front of IAE against "
        "TV0 (0), TV1 (1) or noise gain (n)."
    )
    columns = ("name", "status", "radius", "damping", *METRICS, "front")
    return f"{points.study or 'Study'}: sweep", marked, columns, [legend, *problems]


def _monte_carlo_table(points: Points, problems: list[str]) -> _Table:
    """Return a table of the metrics' quantiles over the runs that lasted."""
    lasted = [record for record in points.records if record["status"] == "ran"]
    lost = [record for record in points.records if record["status"] == "lost"]
    lines = []
    if lasted:
        lines = [{"name": name} | _quantiles(lasted, level) for name, level in _QUANTILES.items()]
    title = f"{points.study}: {len(lost)} lost of {len(lasted) + len(lost)} drawn at random"
    return title, lines, ("name", *SIMULATION_METRICS), problems


def _quantiles(records: Sequence[Record], level: float) -> Record:
    """Return the quantile at `level`, between 0 and 1, of each simulated metric."""
    return {
        metric: float(np.quantile([record[metric] for record in records], level))
        for metric in SIMULATION_METRICS
    }


def with_pareto_fronts(points: Points) -> Points:
    """Mark each point of a sweep with the Pareto fronts that it lies on.

    Only the points that meet their spec compete.
    """
    if points.kind != "sweep":
        return points
    fronts: list[list[str]] = [[] for _ in points.records]
    for cost in _FRONT_SYMBOLS:
        indices = []
        pairs = []
        for index, record in enumerate(points.records):
            if record["status"] == "holds" and None not in (record["iae"], record[cost]):
                indices.append(index)
                pairs.append((record["iae"], record[cost]))
        for position in pareto_front(pairs):
            fronts[indices[position]].append(cost)
    marked = (record | {"pareto": costs} for record, costs in zip(points.records, fronts))
    return replace(points, records=tuple(marked))
