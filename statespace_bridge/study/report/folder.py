"""The files of a comparison's folder: their names, and which an earlier run wrote."""

from __future__ import annotations

import base64
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from polyrobust.file_io import files

# Earlier releases wrote some that are now folded into the page.
_FIGURES = (
    "fit",
    "poles",
    "responses",
    "inputs",
    "sensitivity",
    "cost",
    "d-partition",
    "value-sets",
    "parameters",
)

Image = tuple[str, bytes]  # a caption and a PNG


class Figures(NamedTuple):
    """Those about all rows, which are files too; and those of each row, by its position."""

    shared: dict[str, Image]
    own: dict[int, list[Image]]


def design_name(number: int, name: str) -> str:
    slug = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:40]
    return f"design-{number}-{slug}.json"


def earlier_results(folder: Path) -> list[Path]:
    """The designs that the folder's results.json describes, and the figures that its page holds."""
    ours = []
    with suppress(OSError, ValueError, LookupError, TypeError):  # then nothing there is surely ours
        rows = json.loads(files.read_text(folder / "results.json"))["rows"]
        for number, row in enumerate(rows, start=1):
            path = folder / design_name(number, str(row["name"]))
            with suppress(OSError, ValueError, LookupError, TypeError):
                if json.loads(files.read_text(path))["controller"] == row["controller"]:
                    ours.append(path)
        page = files.read_bytes(folder / "report.html")
        ours += [
            p
            for p in folder.glob("*.png")
            if p.stem in _FIGURES and base64.b64encode(files.read_bytes(p)) in page
        ]
    return ours
