"""Records as a terminal table, CSV and JSON. A user's text stays text in each."""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from polyrobust import formatting
from statespace_bridge.study.definition.schema import printable
from statespace_bridge.study.definition.study_plant import StudyPlant

Record = dict[str, Any]
WIDTH = 100
_HEADINGS = {"status": "verdict", "iae": "IAE", "tv0": "TV0", "tv1": "TV1", "noise_gain": "noise"}


def heading(key: str) -> str:
    return _HEADINGS.get(key, key)


def headings(plant: StudyPlant) -> dict[str, str]:
    """The report's columns, with units. Where the plant names none, y and u stand for its own."""
    y, u = "m" if plant.rig else "y", "u"
    return {
        "name": "controller",
        "status": "verdict",
        "radius": "pole radius",
        "damping": "damping",
        "iae": f"IAE, {y}\u00b7{'samples' if plant.dt is True else 's'}",
        "tv0": f"TV0, {y}",
        "tv1": f"TV1, {u}",
        "noise_gain": f"noise gain, {u}/{y}",
        "peak": "peak sensitivity",
        "gain_margin": "gain margin, dB",
        "phase_margin": "phase margin, \u00b0",
    }


def cell(record: Record, key: str) -> str:
    """One value, for people."""
    value = record.get(key)
    if key == "status" and record.get("basis"):
        basis = "proved" if record["proved"] else "sampled"
        return f"{value}, {basis}" if value == "holds" else str(value)
    if value is None:
        return "lost" if key == "iae" and record.get("lost") else ""
    if not isinstance(value, float):
        return printable(str(value))
    if key in ("radius", "damping"):
        return formatting.radius(value) if key == "radius" else f"{value:.3f}"
    if key in ("peak", "gain_margin", "phase_margin"):
        return f"{value:.{1 + (key == 'peak')}f}"
    if value and not 0.01 <= abs(value) < 1e4:
        return re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.2e}")
    return f"{value:.4g}"


def terminal(
    title: str, records: Sequence[Record], keys: Sequence[str], notes: Sequence[str]
) -> str:
    """A table within 100 columns, and notes beneath it."""
    roomy = all(len(cell(record, keys[0])) < 21 for record in records)
    table = Table(
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        show_edge=False,
        padding=(0, 0, 0, int(roomy)),
        collapse_padding=True,
    )
    for key in keys:
        numeric = any(isinstance(record.get(key), float) for record in records)
        table.add_column(
            Text(heading(key)),
            justify="right" if numeric else "left",
            no_wrap=key != keys[0] and len(keys) < 11,
            overflow="fold",
        )
    for record in records:
        table.add_row(*(Text(cell(record, key)) for key in keys))
    buffer = io.StringIO()
    console = Console(
        file=buffer, width=WIDTH, color_system=None, force_jupyter=False, legacy_windows=False
    )
    for item in (
        Text(printable(title) + "\n"),
        table,
        Text(""),
        *(Text(printable(note)) for note in notes),
    ):
        console.print(item)
    return "\n".join(
        line.rstrip() for line in buffer.getvalue().replace("\u2500", "-").splitlines()
    ).rstrip()


def to_csv(records: Sequence[Record]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def safe(value: Any) -> Any:
        return (
            f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value
        )

    buffer = io.StringIO()
    keys = list(dict.fromkeys(key for record in records for key in record))
    csv.writer(buffer).writerows(
        [keys, *([safe(record.get(key)) for key in keys] for record in records)]
    )
    return buffer.getvalue()


def for_excel(csv_text: str) -> bytes:
    """Excel reads accents only after a byte-order mark. Plain ASCII needs none."""
    return csv_text.encode("ascii" if csv_text.isascii() else "utf-8-sig")


def to_json(kind: str, content: Record) -> str:
    document = {"format": f"polyrobust-{kind}", "version": 1, **content}
    return (
        json.dumps(document, indent=1, allow_nan=False, default=lambda array: array.tolist()) + "\n"
    )
