"""The self-contained HTML page."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2

from polyrobust import Controller
from statespace_bridge.study.report import tables
from statespace_bridge.study.rows import Row

Images = Mapping[str, tuple[str, bytes]]


def render(
    title: str,
    records: Sequence[tables.Record],
    keys: Sequence[str],
    notes: Sequence[str],
    images: Images,
    introduction: Sequence[str] = (),
    rows: Sequence[Row] = (),
) -> str:
    """A table with its notes, the figures, and a section for each of `rows`."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("statespace_bridge.study", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.globals.update(cell=tables.cell, heading=tables.heading, python=_python)
    content = {"title": title, "records": records, "keys": keys, "notes": notes, "images": images}
    return environment.get_template("page.html.j2").render(
        content, introduction=introduction, rows=rows
    )


def _python(law: Any) -> str:
    """The call that builds the controller, to the last bit."""
    if isinstance(law, Controller):
        name, arrays = "pr.Controller", {"q": law.q, "p": law.p, "t": law.t}
    else:
        name, arrays = "ssb.StateFeedback", {"K": law.K, "W": law.W, "integrated": law.integrated}
    lines = [f"    {key}={value.tolist()}," for key, value in arrays.items() if value is not None]
    return "\n".join([f"{name}(", *lines, f"    dt={law.dt},", ")"])
