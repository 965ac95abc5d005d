"""A logged test: one input and one output over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.checks import Array

MAX_ROWS = 2_000_000
_FEWEST_ROWS = 10
_COARSE_STAMPS = 0.2  # where this share of the stamps repeats, the clock was too coarse
_GAP = 3.5  # times the usual step


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Log:
    """A test of a plant. Its input is held from each instant to the next.

    Rows without a time or an output are left out, and a missing input keeps its last value.

    Parameters
    ----------
    time : array_like
        In seconds, or as dates. It need not be regular.
    input, output : array_like
    input_before : float, optional
        The input before the log began, if that is not its first value.
    name : str
    notes : tuple of str
        How it was read, and what was skipped.
    """

    time: Array
    input: Array
    output: Array
    input_before: float | None
    name: str
    notes: tuple[str, ...]

    def __init__(
        self,
        time: ArrayLike,
        input: ArrayLike,
        output: ArrayLike,
        input_before: float | None = None,
        *,
        name: str = "the log",
        notes: tuple[str, ...] = (),
    ) -> None:
        t, u, y = _column(time, "time"), _column(input, "input"), _column(output, "output")
        if not len(t) == len(u) == len(y):
            raise ValueError(f"time, input and output have {len(t)}, {len(u)} and {len(y)} rows")
        checks.within_limit(len(t), MAX_ROWS, "the number of rows", "Thin the log, or cut it")
        u = u[np.maximum.accumulate(np.arange(len(u)) * np.isfinite(u))]
        kept = np.isfinite(t) & np.isfinite(u) & np.isfinite(y)
        if not kept.all():
            notes += (f"skipped {np.sum(~kept)} of {len(t)} rows, which lack a number",)
        if kept.sum() < _FEWEST_ROWS:
            raise ValueError(f"{name} has {kept.sum()} whole rows, and a fit needs {_FEWEST_ROWS}")
        rows, notes = _in_order(np.array([t, u, y])[:, kept], name, notes)
        rows.flags.writeable = False
        before = None if input_before is None else checks.number(input_before, "input_before")
        values = *rows, before, str(name), notes
        for field, value in zip(self.__dataclass_fields__, values):
            object.__setattr__(self, field, value)

    def __repr__(self) -> str:
        size = (
            f"{len(self.time)} rows over {np.ptp(self.time):.4g} s, about "
            f"{usual_step(self):.3g} s apart"
        )
        return "\n  ".join([f"{self.name}: {size}", *self.notes])


def usual_step(log: Log) -> float:
    steps = np.diff(log.time)
    return float(np.median(steps[steps > 0]))


def first_input(log: Log) -> float:
    return float(log.input[0] if log.input_before is None else log.input_before)


def _column(values: ArrayLike, name: str) -> Array:
    array = np.asarray(values)
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.ndim != 1 or not len(array):
        raise ValueError(f"{name} must be one column, but has the shape {array.shape}")
    if array.dtype.kind in "mM":
        return (array - array[np.argmin(np.isnat(array))]) / np.timedelta64(1, "s")
    try:
        return array.astype(float, casting="same_kind" if array.dtype.kind == "c" else "unsafe")
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold real numbers: `read_log` reads text and dates"
        ) from None


def _in_order(rows: Array, name: str, notes: tuple[str, ...]) -> tuple[Array, tuple[str, ...]]:
    steps = np.diff(rows[0])
    if not steps.any():
        raise ValueError(f"the time of {name} never changes: give dt in its place")
    if (steps <= 0).all():
        return _in_order(rows[:, ::-1].copy(), name, (*notes, "the rows ran backward in time"))
    usual = np.median(steps[steps > 0])
    if steps.min() < -_GAP * usual:
        row = int(steps.argmin()) + 2
        raise ValueError(
            f"the time of {name} jumps back at data row {row}: give each test as a log of its own"
        )
    if steps.min() < 0:
        rows, notes = (
            rows[:, np.argsort(rows[0], kind="stable")],
            (*notes, "sorted the rows by time"),
        )
    if np.mean(steps == 0) > _COARSE_STAMPS:
        stamps, firsts = np.unique(rows[0], return_index=True)
        rows[0] = np.interp(
            np.arange(len(steps) + 1), [*firsts, len(steps) + 1], [*stamps, stamps[-1] + usual]
        )
        notes += ("spread out the rows that share a time stamp",)
    elif (
        steps[0] > _GAP * usual
        and np.ptp(rows[1, 1:])
        and np.mean(steps > _GAP * usual) < _COARSE_STAMPS
    ):
        rows, notes = (
            rows[:, 1:],
            (*notes, f"skipped the first row, which stands {steps[0]:.3g} s before the rest"),
        )
    elif steps.max() > 10 * _GAP * usual:
        notes += (f"the input is taken as held over gaps of up to {steps.max():.3g} s",)
    return rows, notes
