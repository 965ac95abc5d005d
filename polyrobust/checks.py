"""Checks on arguments, and the limits on their size.

Most checks take a value and the `name` by which the user knows it. They return the value in its
usual type, or raise a TypeError or a ValueError whose message names the argument.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Interval = float | tuple[float, float] | Sequence[float] | Array  # a number, or (low, high)
Intervals = float | Sequence[Interval] | Array  # coefficients that may each be an interval
Name = TypeVar("Name", bound=str)

MAX_DEGREE = 200  # of a polynomial, or of a loop whose poles are all placed
MAX_DELAY = 2000  # samples of dead time
MAX_ORDER = 50  # of a designed controller
MAX_STATES = 60  # of a plant or a loop, apart from the dead times of transfer functions
MAX_REALISED = 1000  # states of matrices that hold those dead times too
MAX_VERTICES = 4096  # of a family of plants
MAX_PARAMETERS = 32  # uncertain parameters in a box
MAX_SAMPLES = 20_000_000  # time steps times runs in one simulation
MAX_FILE_BYTES = 64 * 2**20  # of a file that is read

# Advice for the messages that refuse a size.
FEWER_STATES = "Reduce the model first, as control.balred does"
FEWER_VERTICES = "Keep the extreme plants, or give a formula with the ranges of its parameters"

_PERIOD_TOLERANCE = 1e-9  # the relative difference up to which two sampling periods are the same


def within_limit(count: float, limit: int, what: str, advice: str) -> None:
    """Refuse a size before anything of that size is built. `advice` says what would fit."""
    if count > limit:
        shown = f"{count:,.0f}" if count < 1e15 else "over 1e15"
        raise ValueError(f"{what} is {shown}, above the limit of {limit:,}. {advice}")


def within_samples(samples: float, limit: int, what: str, dt: float) -> None:
    """Refuse a time that has too many samples, and name the shortest period that fits."""
    if dt is True:
        advice = "It fits if the plant is sampled less often"
    else:
        shortest_period = 1.001 * samples * dt / limit  # still fits when rounded to four digits
        advice = f"It fits with dt={shortest_period:.4g} or more"
    within_limit(samples, limit, f"{what}, in samples,", advice)


def finite_array(value: Any, name: str, *, kinds: str = "biuf") -> Array:
    """Return a read-only copy of an array, which must be finite and not empty.

    `kinds` lists the NumPy dtype kinds that are accepted. The copy is complex if they include
    ``"c"``, and otherwise holds floats.
    """
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged: its rows differ in length") from None
    if array.dtype == object and all(isinstance(entry, Real) for entry in array.flat):
        array = array.astype(float)
    if array.dtype.kind == "c" and "c" not in kinds:
        if np.any(array.imag):
            raise ValueError(f"{name} must be real, but has complex entries")
        array = array.real
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name} must hold numbers, not {value!r:.60}")
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    array = array.astype(complex if "c" in kinds else float)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    array.flags.writeable = False
    return array


def coefficients(value: Any, name: str) -> Array:
    """Return the coefficients of one polynomial as a one-dimensional array.

    In a plant's numerator, whose `name` starts with the word "b", zeros stand for dead time and
    do not count toward the limit on the degree.
    """
    array = np.atleast_1d(finite_array(value, name))
    if array.ndim != 1:
        raise ValueError(f"{name} must be one list of coefficients, but has shape {array.shape}")
    degree = len(array) - 1
    if name.split()[0] == "b":
        degree -= min(int(np.sum(array == 0)), MAX_DELAY + 1)
    within_limit(degree, MAX_DEGREE, f"the degree of {name}", FEWER_STATES)
    return array


def number(
    value: Any, name: str, low: float = -math.inf, high: float = math.inf, ends: str = "()"
) -> float:
    """Return a finite float, which must lie in the interval from `low` to `high`.

    `ends` holds the interval's two brackets: ``"[)"``, for example, includes `low` but not `high`.
    """
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {value!r:.60}")
    x = float(value)
    if not math.isfinite(x):
        raise ValueError(f"{name} must be finite, not {x}")
    at_closed_end = (x == low and ends[0] == "[") or (x == high and ends[1] == "]")
    if not (low < x < high or at_closed_end):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, not {x:g}")
    return x


@dataclass(frozen=True)
class ArgumentRange:
    """The name and the range of a numeric argument, for functions that share its check."""

    name: str
    low: float = -math.inf
    high: float = math.inf
    ends: str = "()"

    def __call__(self, value: object) -> float:
        """Check a value as `number` does, and return it as a float."""
        return number(value, self.name, self.low, self.high, self.ends)


def whole(value: Any, name: str, low: int, limit: int) -> int:
    """Return an int, which must lie from `low` to `limit`, both included."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r:.60}")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, not {value}")
    within_limit(int(value), limit, name, f"It may be from {low} to {limit:,}")
    return int(value)


def interval(value: Any, name: str) -> tuple[float, float]:
    """Return a pair ``(low, high)`` in that order. A single number is an interval of no width."""
    ends = finite_array(value, name)
    if ends.shape not in ((), (2,)):
        raise ValueError(f"{name} must be a number or an interval (low, high), not {value!r:.60}")
    low, high = np.broadcast_to(ends, 2).tolist()
    if low > high:
        raise ValueError(f"{name} is a reversed interval: {low:g} is above {high:g}")
    return low, high


def intervals(values: Any, name: str) -> Array:
    """Return n coefficients, each a number or an interval, as rows ``(low, high)``."""
    entries = [values] if isinstance(values, Real) else values
    if not hasattr(entries, "__len__"):
        raise TypeError(f"{name} must be a list of numbers and intervals, not {values!r:.60}")
    within_limit(len(entries) - 1, MAX_DEGREE, f"the degree of {name}", FEWER_STATES)
    rows = [interval(entry, f"{name}[{index}]") for index, entry in enumerate(entries)]
    return finite_array(rows, name)


def choice(value: Any, name: str, options: Collection[Name]) -> Name:
    """Return a string, which must be one of the `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return cast(Name, value)


def period(dt: Any, *, continuous: bool = False) -> float:
    """Return a sampling period in seconds, or True for an unspecified one.

    The value 0 means continuous time, and is accepted only if `continuous` is set.
    """
    if dt is True or dt is np.True_:
        return True
    if dt is None:
        raise ValueError("dt is None: give the sampling period, or True if there is none")
    if not continuous and isinstance(dt, Real) and dt == 0:
        raise ValueError("dt=0 means continuous time, but a sampling period is needed here")
    return number(dt, "dt", 0, ends="[)")


def common_period(periods: Collection[float], what: str) -> float:
    """Return the sampling period that all share. True goes with any period but continuous time."""
    stated = [dt for dt in periods if dt is not True]
    if not stated:
        return True
    continuous_and_discrete = stated[0] == 0 and len(stated) < len(periods)
    all_close = all(math.isclose(dt, stated[0], rel_tol=_PERIOD_TOLERANCE) for dt in stated)
    if continuous_and_discrete or not all_close:
        listed = ", ".join(dict.fromkeys(map(repr, periods)))
        raise ValueError(f"{what} have different sampling periods: dt = {listed}")
    return stated[0]
