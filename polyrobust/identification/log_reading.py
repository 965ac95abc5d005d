"""Choose a file's time, input and output, where that leaves no doubt, and else ask."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.file_io.files import PathLike
from polyrobust.identification import column_values
from polyrobust.identification.log import Log
from polyrobust.identification.tables import Table, read_table

Column = str | int | None

_NAMES = {
    "time": r"ts?|epoch|time\w*|\w*stamp|date\w*|elapsed|"
    r"zeit|tiempo|temps|seconds?|millis|minutes?",
    "input": r"u|in|input|cv|co|op|mv|q|pwm|duty|heater|valve|command|controller",
    "output": r"y|out|output|pv|temp|temperature|level|speed|rpm|pressure|measure\w*|process",
    "neither": r"sp|set|setpoint|ref|reference|soll|index|sample|row|no|unnamed|auto|mode",
}
_STEADIER = 5  # an input that is told by its contents changes so many times less often


def read_log(
    path: PathLike,
    time: Column = None,
    input: Column = None,
    output: Column = None,
    *,
    dt: float | None = None,
    time_unit: str | None = None,
    input_before: float | None = None,
) -> Log:
    """Read a test from CSV, text, .xlsx or .mat. Print the result to see how it was read.

    Parameters
    ----------
    path : path
    time, input, output : str or int, optional
        A column's name, or its position from 0. One that is left out is chosen, if the names or
        the contents leave no doubt.
    dt : float, optional
        The seconds from row to row, in place of a column of time.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "d", "dmy", "mdy"}, optional
        Of the column of time, or the order of its day and month.
    input_before : float, optional
        The input before the log began. A log that starts after its step needs it.
    """
    if time_unit is not None:
        time_unit = checks.choice(
            column_values.unit_named(time_unit) or time_unit,
            "time_unit",
            (*column_values.SECONDS, *column_values.DATE_ORDERS),
        )
    if dt is not None and (time is not None or time_unit is not None):
        raise ValueError("dt is in seconds, and takes the place of time and time_unit")
    table = read_table(path)
    given = {"time": time, "input": input, "output": output}
    chosen = _Choice(
        table, {role: _position(table, x, role) for role, x in given.items() if x is not None}
    )
    if dt is None:
        column = chosen.time()
        heading = f"{table.names[column]} {table.units[column]}"
        instants, how = column_values.seconds(table.columns[column], heading, time_unit)
        said = f"time is {_label(table, column)}, {how}"
    else:
        instants, said = (
            np.arange(len(table.columns[0])) * checks.number(dt, "dt", 0),
            f"rows are {dt:g} s apart",
        )
    u, y = chosen.signals()
    notes = (
        said,
        f"the input is {_label(table, u)}, and the output {_label(table, y)}",
        *table.notes,
    )
    return Log(
        instants,
        chosen.values(u),
        chosen.values(y),
        input_before,
        name=Path(path).name,
        notes=notes,
    )


def _label(table: Table, column: int) -> str:
    return f"{table.names[column]!r:.40}" if table.names[column] else f"column {column}"


def _listed(table: Table) -> str:
    shown = [f"{i}" + f" {name!r:.40}" * bool(name) for i, name in enumerate(table.names[:30])]
    return f"The columns are {', '.join(shown)}"


def _position(table: Table, column: str | int, role: str) -> int:
    """A name may leave out its case, and its unit."""
    if isinstance(column, str):
        for plain in (
            str,
            str.casefold,
            lambda name: re.split(r"[(\[]", name)[0].strip().casefold(),
        ):
            if (
                len(
                    found := [
                        i
                        for i, name in enumerate(table.names)
                        if plain(name) == plain(column.strip())
                    ]
                )
                == 1
            ):
                return found[0]
    elif isinstance(column, int | np.integer) and 0 <= column < len(table.names):
        return int(column)
    raise ValueError(f"{role} {column!r:.40} names no one column. {_listed(table)}")


class _Choice:
    def __init__(self, table: Table, taken: dict[str, int]) -> None:
        if len(set(taken.values())) < len(taken):
            raise ValueError("time, input and output must be different columns")
        self._table, self._taken, self._values = table, taken, dict[int, Array]()

    def values(self, column: int) -> Array:
        if column not in self._values:
            self._values[column] = column_values.numbers(self._table.columns[column])
        return self._values[column]

    def _changes(self, column: int) -> Array:
        values = self.values(column)
        return np.diff(values[np.isfinite(values)])

    @property
    def _free(self) -> list[int]:
        return [i for i in range(len(self._table.names)) if i not in self._taken.values()]

    def _is_named(self, column: int, role: str) -> bool:
        name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.split(r"[(\[]", self._table.names[column])[0])
        words = re.findall(r"[^\W\d_]+", name.lower())
        return any(re.fullmatch(_NAMES[role], word) for word in words)

    def _counts_rows(self, column: int) -> bool:
        changes = self._changes(column)
        return len(changes) > 0 and bool(np.all(changes == 1))

    def _doubt(self, question: str) -> ValueError:
        return ValueError(f"{question}, by name or by position. {_listed(self._table)}")

    def time(self) -> int:
        if "time" not in self._taken:
            columns = self._table.columns
            stamps = [i for i in self._free if column_values.is_stamp(columns[i])]
            stamps = sorted(stamps, key=lambda i: -columns[i].nunique())[:1]
            rising = [
                i
                for i in self._free
                if i not in stamps
                and len(d := self._changes(i))
                and d.min() >= 0
                and np.mean(d > 0) > 0.3
            ]
            named = [
                i
                for i in rising
                if self._is_named(i, "time") or column_values.unit_named(self._table.units[i])
            ]
            unnamed = [i for i in rising if not self._table.names[i]]
            if any(self._table.names) or len(unnamed) > 1:
                unnamed = [i for i in unnamed if not self._counts_rows(i)]
            if len(found := named or stamps or unnamed) != 1:
                raise self._doubt(
                    "give the seconds between rows as dt (--log-dt), or say which column "
                    "is the time (--time)"
                )
            self._taken["time"] = found[0]
        return self._taken["time"]

    def signals(self) -> tuple[int, int]:
        def usable() -> list[int]:
            return [
                i
                for i in self._free
                if not (
                    column_values.is_stamp(self._table.columns[i])
                    or self._is_named(i, "neither")
                    or self._counts_rows(i)
                )
                and len(self._changes(i))
            ]

        for role in (role for role in ("input", "output") if role not in self._taken):
            named = [
                i
                for i in usable()
                if self._is_named(i, role) and (role == "input" or not self._is_named(i, "input"))
            ]
            if len(named) == 1:
                self._taken[role] = named[0]
        if missing := [role for role in ("input", "output") if role not in self._taken]:
            left = sorted(usable(), key=lambda i: np.count_nonzero(self._changes(i)))
            left = (
                left if len(left) == len(missing) else [i for i in left if self._changes(i).any()]
            )
            counts = [
                min(int(np.count_nonzero(self._changes(i))), len(np.unique(self.values(i))))
                for i in left
            ]
            if len(left) != len(missing) or (len(left) == 2 and counts[1] < _STEADIER * counts[0]):
                raise self._doubt(f"say which column is the {' and which the '.join(missing)}")
            self._taken |= zip(missing, left)
        return self._taken["input"], self._taken["output"]
