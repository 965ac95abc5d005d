"""A file as named columns, however it was saved."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from polyrobust import checks
from polyrobust.file_io import files, matlab
from polyrobust.identification.log import MAX_ROWS

MAX_BYTES = 200 * 2**20
_SAMPLE = 400  # lines in which the header is looked for
_SEPARATORS = ("\t", ";", "|", ",", " ")
_VALUE = re.compile(
    r"[-+\u2212]?[.,]?\d[\d\s.,:/'+-]*(?:[eET][-+]?[\d:.+-]+)?\s*(?:Z|[AaPp][Mm]|%)?"
)
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}


class Table(NamedTuple):
    """`columns` are pandas Series. A name or a unit is empty where the file has none."""

    columns: list[Any]
    names: list[str]
    units: list[str]
    notes: tuple[str, ...] = ()


def read_table(path: files.PathLike) -> Table:
    with io.BytesIO(files.read_bytes(path, MAX_BYTES)) as data:
        start = data.read(8)
        if start.startswith(b"PK"):
            return _workbook(data, path)
        if start.startswith(b"\xd0\xcf"):
            raise ValueError(f"{path} is an old Excel file: save it as .xlsx or .csv")
    if start.startswith(b"MATLAB") or Path(path).suffix.lower() == ".mat":
        return _variables(path)
    return _text(unicodedata.normalize("NFKC", files.read_text(path, MAX_BYTES)), path)


def _no_table(path: files.PathLike) -> ValueError:
    return ValueError(
        f"{path} has no table with two or more columns of numbers. A cell such as '21.5 C' is no "
        "number: move its unit to the header"
    )


def _is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell.strip()))


def _split(lines: list[str], separator: str) -> list[list[str]]:
    if separator == " ":
        return [line.split() for line in lines]
    return [
        next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines
    ]


def _text(text: str, path: files.PathLike) -> Table:
    import pandas as pd

    checks.within_limit(
        text.count("\n") - _SAMPLE,
        MAX_ROWS,
        f"the number of rows of {path}",
        "Thin the log, or cut it",
    )
    lines = [line[:10_000] for line in text[: 2**20].split("\n")[:_SAMPLE]]
    body = [line for line in lines[:-1] if line.strip()][-20:]

    def fits(separator: str) -> bool:
        """A comma between digits may be a decimal one, so it separates only if no blank does."""
        rows = _split(body, separator)
        counts = [sum(map(_is_value, row)) for row in rows]
        blanks = separator == "," and all(
            re.search(r"^\s*[^\s,]+(,\d+)?\s+-?\d+,\d+(\s|$)", x) for x in body
        )
        return bool(counts) and bool(np.median(counts) >= 2) and not blanks

    if (separator := next(filter(fits, _SEPARATORS), None)) is None:
        raise _no_table(path)
    rows = _split(lines, separator)
    first, names, units = _header(rows, path)
    width = max(map(len, rows[first:]))
    frame = pd.read_csv(
        io.StringIO(text),
        sep=r"\s+" if separator == " " else separator,
        header=None,
        skiprows=first,
        names=range(width),
        usecols=range(width),
        skipinitialspace=True,
        low_memory=False,
    )
    return _table(frame, first, names, units)


def _header(rows: list[list[str]], path: files.PathLike) -> tuple[int, list[str], list[str]]:
    """The first row of data, and the names and units above it."""
    patterns = Counter(tuple(np.flatnonzero(list(map(_is_value, row)))) for row in rows)
    usual = max(patterns, key=lambda pattern: patterns[pattern] * (len(pattern) > 1), default=())

    def is_data(row: list[str]) -> bool:
        cells = [row[i].strip() for i in usual if i < len(row)]
        return sum(map(_is_value, cells)) > 1 and all(
            _is_value(c) or c.lower() in _MISSING for c in cells
        )

    if (first := next((i for i, row in enumerate(rows) if is_data(row)), None)) is None:
        raise _no_table(path)
    counts = [sum(map(_is_value, row)) for row in rows[:first]]
    if first > 1 and counts[-1] >= max(len(usual) - 1, 1) and not counts[-2]:
        first -= 1  # a row of data with a bad cell, right under the header
    above = [
        [c.strip().lstrip("#").strip() for c in row]
        for row in rows[:first]
        if any(c.strip() for c in row)
    ]
    above = [row[1:] if len(row) > len(rows[first]) and not row[0] else row for row in above]
    if len(above) > 1 and sum(map(bool, above[-2])) >= len(usual) and _are_units(above[-1]):
        return first, above[-2], above[-1]
    return (
        first,
        above[-1] if above and sum(map(bool, above[-1])) >= max(len(usual) - 1, 2) else [],
        [],
    )


def _are_units(row: list[str]) -> bool:
    units = r"[\[(].*[\])]|.*[%\u00b0/].*|m?s|sec\w*|min\w*|h|hours?|m?[VA]|volts?|K|deg\w*|rpm|bar"
    return any(re.fullmatch(units, cell, re.IGNORECASE) for cell in row)


def _table(frame: Any, first: int, names: list[str], units: list[str]) -> Table:
    count, skipped = frame.shape[1], first - bool(names) - bool(units)
    names, units = ([*row, *[""] * count][:count] for row in (names, units))
    notes = (f"skipped {skipped} line(s) above the table",) * (skipped > 0)
    return Table([frame.iloc[:, i] for i in range(count)], names, units, notes)


def _workbook(data: io.BytesIO, path: files.PathLike) -> Table:
    """Its longest sheet."""
    import pandas as pd

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(data).infolist())
        sheets = (
            pd.read_excel(data, None, header=None, engine="openpyxl") if size < MAX_BYTES else {}
        )
    except Exception as error:  # the reader raises many kinds on a damaged file
        raise ValueError(f"{path} is not a workbook that can be read: {error}") from None
    checks.within_limit(size, MAX_BYTES, f"the unpacked size of {path}", "Save it as .csv")
    name, sheet = max(sheets.items(), key=lambda item: len(item[1]))
    rows = [["" if pd.isna(x) else str(x) for x in row] for row in sheet.head(_SAMPLE).to_numpy()]
    first, names, units = _header(rows, path)
    table = _table(sheet.iloc[first:].infer_objects(), first, names, units)
    return table._replace(notes=table.notes + (f"read the sheet {name!r}",) * (len(sheets) > 1))


def _variables(path: files.PathLike) -> Table:
    """The longest vectors of a .mat file, and the columns of matrices as long, also in structs."""
    import pandas as pd

    found: dict[str, Any] = {}

    for name, value in matlab.variables(path).items():
        if value.dtype.kind in "biuf" and value.ndim == 2:
            own = value.T if value.shape[0] >= value.shape[1] else value
            found |= {name + f"({i})" * (len(own) > 1): row for i, row in enumerate(own[:100], 1)}
    longest = max(map(len, found.values()), default=0)
    names = [name for name, row in found.items() if len(row) == longest]
    if len(names) < 2:
        raise ValueError(
            f"{path} has no two vectors of one length. In MATLAB: save('log.mat', 't', 'u', "
            "'y', '-v7')"
        )
    return Table([pd.Series(found[name].astype(float)) for name in names], names, [""] * len(names))
