"""Render self-contained HTML pages from the Jinja templates in this folder."""

from __future__ import annotations

import base64
import math
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import jinja2

from polyrobust import Controller
from polyrobust.identification.fitting import described
from statespace_bridge.export.state_space_storage import controller_record
from statespace_bridge.study.definition.study import Study
from statespace_bridge.study.report import record_tables
from statespace_bridge.study.report.folder import Figures, Image
from statespace_bridge.study.report.gains import how_to_apply, pid_gain_lines
from statespace_bridge.study.report.record_tables import Record
from statespace_bridge.study.rows import MARGINS, METRICS, Row

# The page names the best controller by each of these metrics. Of each, less is better.
_RANKED_METRICS = (*METRICS, "radius", "peak")


def _render(template: str, **content: Any) -> str:
    """Fill a template, escaping all the text that goes into it."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("statespace_bridge.study", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.globals.update(
        cell=record_tables.cell, heading=record_tables.heading, python=_constructor_call
    )
    return environment.get_template(template).render(content)


def render_points(
    title: str,
    records: Sequence[Record],
    keys: Sequence[str],
    notes: Sequence[str],
    image: Image,
) -> str:
    """Return the page of a sweep or a Monte Carlo run: a table, its notes and one figure."""
    return _render(
        "points.html.j2", title=title, records=records, keys=keys, notes=notes, image=image
    )


def render_comparison(
    title: str, study: Study, rows: Sequence[Row], notes: Sequence[str], figures: Figures
) -> str:
    """Return the page of a comparison.

    It first says which controllers meet the spec. The responses and the table follow, and then
    each controller's details, folded away.
    """
    records = [_page_record(row, index) for index, row in enumerate(rows)]
    groups = _grouped_by_sensors(records)
    meeting_spec = {}
    for sensors, group in groups.items():
        holding = [record for record in group if record["status"] == "holds"]
        if holding:
            meeting_spec[sensors] = holding
    best = {
        sensors: _best_by_metric(group) for sensors, group in meeting_spec.items() if len(group) > 1
    }
    gains = {}
    for row in rows:
        lines = pid_gain_lines(row)
        if lines:
            gains[row.name] = lines
    fit = study.plant.fit
    return _render(
        "comparison.html.j2",
        title=title,
        description=study.description,
        rows=rows,
        records=records,
        groups=groups,
        met=meeting_spec,
        best=best,
        headings=record_tables.headings_with_units(study.plant),
        notes=notes,
        figures=figures,
        fit=described(fit, study.plant.spread) if fit else None,
        gains=gains,
        advice=how_to_apply(study),
    )


def _page_record(row: Row, index: int) -> Record:
    """Return a row's record with its index, and with infinite margins, which a page can show."""
    record = row.record() | {"number": index}
    if row.margins:
        for key in MARGINS:
            if record[key] is None:
                record[key] = math.inf
    return record


def _grouped_by_sensors(records: Sequence[Record]) -> dict[str, list[Record]]:
    """Group records by what their controllers measure. Those with no controller come last."""
    groups: dict[str, list[Record]] = {}
    for record in records:
        groups.setdefault(record["measures"], []).append(record)
    if "" in groups:
        groups[""] = groups.pop("")
    return groups


def _best_by_metric(records: Sequence[Record]) -> Mapping[str, Record]:
    """Return the record with the least value of each ranked metric that any record has."""
    best = {}
    for metric in _RANKED_METRICS:
        candidates = [record for record in records if record.get(metric) is not None]
        if candidates:
            best[metric] = min(candidates, key=itemgetter(metric))
    return best


def _constructor_call(controller: Any) -> str:
    """Return the Python call that rebuilds a controller, to the last bit."""
    package = "pr" if isinstance(controller, Controller) else "ssb"
    lines = [f"{package}.{type(controller).__name__}("]
    for key, value in controller_record(controller).items():
        if key != "dt" and hasattr(value, "tolist"):
            lines.append(f"    {key}={value.tolist()},")
    lines += [f"    dt={controller.dt},", ")"]
    return "\n".join(lines)
