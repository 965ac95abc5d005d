"""A column's cells as numbers, or as seconds."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from polyrobust.checks import Array
from polyrobust.errors import muted

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
DATE_ORDERS = ("dmy", "mdy")

_SPELLINGS = {
    "ns": "ns|nanos\\w*",
    "us": "us|[\u00b5\u03bc]s|usecs?|micros\\w*",
    "ms": "ms|msecs?|millis\\w*",
    "s": "s|secs?|seconds?|sek\\w*",
    "min": "mins?|minute[ns]?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_UNIT = "time_unit (--time-unit)"
_CLOCK = r"\d+:\d\d(:\d\d)?([.,]\d+)?"
_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}"
_EPOCHS = ((1e17, "ns"), (1e14, "us"), (1e11, "ms"))  # a count since 1970 that is over this size


def _texts(column: Any) -> Any:
    return column.astype(str).str.strip().where(column.notna(), "")


def is_stamp(column: Any) -> bool:
    """Whether it holds dates or clock times."""
    if column.dtype.kind in "biufmM":
        return column.dtype.kind in "mM"
    return bool(_texts(column.dropna().head(20)).str.match(f"{_CLOCK}|{_DATE}").mean() > 0.5)


def numbers(column: Any) -> Array:
    """NaN where a cell is none. Of a point and a comma, the later one is the decimal mark."""
    import pandas as pd

    if column.dtype.kind in "biuf":
        return column.to_numpy(float)
    cells = _texts(column).str.replace("[\\s'%\u202f]", "", regex=True).str.replace("\u2212", "-")
    if cells.str.contains(r",\d+\.\d|\d,\d{3},\d").any() or (
        cells.str.contains(r"\.\d").any() and not cells.str.contains(r",(?!\d{3}$)|\.\d+,").any()
    ):
        cells = cells.str.replace(",", "")
    elif cells.str.contains(",").any():
        cells = cells.str.replace(r"\.(?=\d{3}(\D|$))", "", regex=True).str.replace(",", ".")
    return pd.to_numeric(cells, errors="coerce").to_numpy(float)


def unit_named(text: str) -> str | None:
    """The unit of time that ends a heading, such as "Time (min)" or "time_ms"."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).lower()) or [""]
    return next(
        (unit for unit, names in _SPELLINGS.items() if re.fullmatch(names, words[-1])), None
    )


def seconds(column: Any, heading: str, time_unit: str | None) -> tuple[Array, str]:
    """With a phrase that says how the column was read."""
    if is_stamp(column):
        return _stamps(column, time_unit)
    values = numbers(column)
    if unit := time_unit if time_unit in SECONDS else unit_named(heading):
        return values * SECONDS[unit], f"in {unit}"
    for size, unit in _EPOCHS:
        if np.nanmedian(values) > size:
            return (values - np.nanmin(values)) * SECONDS[
                unit
            ], f"taken as {unit} since 1970, from its size"
    return values, f"taken as seconds, since it names no unit: else give {_UNIT}"


def _stamps(column: Any, time_unit: str | None) -> tuple[Array, str]:
    import pandas as pd

    if column.dtype.kind in "mM":
        return (column - column.min()).dt.total_seconds().to_numpy(float), "as dates"
    cells = _texts(column).str.replace(r"(?<=:\d\d),", ".", regex=True)
    first = cells[cells.str.match(r"\d")].iloc[0]
    if re.fullmatch(_CLOCK, first):
        return _clock_times(cells, first.count(":"), time_unit)
    orders = [time_unit] if time_unit in DATE_ORDERS else DATE_ORDERS
    readings = {}
    for order in ("ymd",) if re.match(r"\d{4}|\d+:", first) else orders:
        with muted():  # pandas warns of the very doubt that is settled below
            dates = pd.to_datetime(
                cells, format=_date_format(first, order), errors="coerce", utc=True
            )
        readings[order] = (dates - dates.min()).dt.total_seconds().to_numpy(float)
    most = max(np.isfinite(t).sum() for t in readings.values())
    readings = {order: t for order, t in readings.items() if np.isfinite(t).sum() == most}
    (order, time), *others = readings.items()
    if others and not np.array_equal(time, others[0][1], equal_nan=True):
        raise ValueError(
            f"the date {first!r:.40} may have the day or the month first: give {_UNIT} "
            "'dmy' or 'mdy'"
        )
    return time, "as dates" + f", in the order {order}" * (order != "ymd" and not others)


def _date_format(cell: str, order: str) -> str:
    found = re.fullmatch(
        r"\d+([-/.])\d+[-/.](\d+)(\D+)\d+:\d+(:\d+)?(\.\d+)?(\s*[AaPp][Mm])?", cell
    )
    if order == "ymd" or not found:
        return "ISO8601" if re.match(r"\d{4}-\d\d-\d\d", cell) else "mixed"
    mark, year, between, second, fraction, half = found.groups()
    date = mark.join(f"%{part}" for part in (*order[:2], "Y" if len(year) > 2 else "y"))
    clock = ("%I" if half else "%H") + ":%M" + ":%S" * bool(second) + ".%f" * bool(fraction)
    return date + between + clock + (half[:-2] + "%p" if half else "")


def _clock_times(cells: Any, colons: int, time_unit: str | None) -> tuple[Array, str]:
    import pandas as pd

    if (
        colons == 1
        and time_unit not in ("h", "min")
        and not cells.str.contains(".", regex=False).any()
    ):
        raise ValueError(
            f"times such as 12:30 may start with hours or minutes: give {_UNIT} 'h' or 'min'"
        )
    unit = SECONDS["h" if colons == 2 or time_unit == "h" else "min"]
    parts = (
        cells.str.split(":", expand=True)
        .iloc[:, : colons + 1]
        .apply(pd.to_numeric, errors="coerce")
    )
    time = parts.to_numpy(float) @ (unit / 60.0 ** np.arange(colons + 1))
    known, day = np.isfinite(time), SECONDS["d" if unit == SECONDS["h"] else "h"]
    time[known] += day * np.cumsum(np.diff(time[known], prepend=0) < -0.75 * day)
    return time, "as clock times"
