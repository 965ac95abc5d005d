"""The self-contained HTML pages."""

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
from statespace_bridge.study.report.gains import gains, how_to_apply
from statespace_bridge.study.rows import MARGINS, MEASURES, Row

_RANKED = (*MEASURES, "radius", "peak")  # of each, less is better


def _render(template: str, **content: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("statespace_bridge.study", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.globals.update(
        cell=record_tables.cell, heading=record_tables.heading, python=_python
    )
    return environment.get_template(template).render(content)


def of_points(
    title: str,
    records: Sequence[record_tables.Record],
    keys: Sequence[str],
    notes: Sequence[str],
    image: Image,
) -> str:
    return _render(
        "points.html.j2", title=title, records=records, keys=keys, notes=notes, image=image
    )


def of_comparison(
    title: str, study: Study, rows: Sequence[Row], notes: Sequence[str], figures: Figures
) -> str:
    """The answer first, then the responses and the table, and each controller folded away."""
    records = [row.record() | {"number": i} for i, row in enumerate(rows)]
    for record, row in zip(records, rows):  # a record has no infinity, but the page shows it
        record |= {key: math.inf for key in MARGINS if row.margins and record[key] is None}
    sensors = sorted(dict.fromkeys(row.measures for row in rows), key=lambda name: not name)
    groups = {name: [r for r in records if r["measures"] == name] for name in sensors}
    met = {
        name: own
        for name in sensors
        if (own := [r for r in groups[name] if r["status"] == "holds"])
    }
    return _render(
        "comparison.html.j2",
        title=title,
        description=study.description,
        rows=rows,
        records=records,
        groups=groups,
        met=met,
        best={name: _best(own) for name, own in met.items() if len(own) > 1},
        headings=record_tables.headings(study.plant),
        notes=notes,
        figures=figures,
        fit=study.plant.fit and described(study.plant.fit, study.plant.spread),
        gains={row.name: lines for row in rows if (lines := gains(row))},
        advice=how_to_apply(study),
    )


def _best(records: Sequence[record_tables.Record]) -> Mapping[str, record_tables.Record]:
    known = {key: [r for r in records if r.get(key) is not None] for key in _RANKED}
    return {key: min(own, key=itemgetter(key)) for key, own in known.items() if own}


def _python(law: Any) -> str:
    """The call that builds the controller, to the last bit."""
    name = f"{'pr' if isinstance(law, Controller) else 'ssb'}.{type(law).__name__}"
    arrays = {
        key: value for key, value in controller_record(law).items() if hasattr(value, "tolist")
    }
    lines = [f"    {key}={value.tolist()}," for key, value in arrays.items() if key != "dt"]
    return "\n".join([f"{name}(", *lines, f"    dt={law.dt},", ")"])
