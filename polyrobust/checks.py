"""Checks on arguments, and the limits on their size."""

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
MAX_DELAY = 2000  # samples
MAX_ORDER = 50  # of a designed controller
MAX_STATES = 60  # of a plant or a loop, apart from the dead times of transfer functions
MAX_REALISED = 1000  # states of matrices that hold those dead times too
MAX_VERTICES = 4096
MAX_PARAMETERS = 32  # uncertain ones, in a box
MAX_SAMPLES = 20_000_000  # time steps times runs in one simulation
MAX_FILE_BYTES = 64 * 2**20
FEWER_STATES = "Reduce the model first, as control.balred does"
FEWER_VERTICES = "Keep the extreme plants, or give a formula with the ranges of its parameters"


def within_limit(count: float, limit: int, what: str, advice: str) -> None:
    """Refuse a size before anything of that size is built. `advice` says what would fit."""
    if count > limit:
        shown = f"{count:,.0f}" if count < 1e15 else "over 1e15"
        raise ValueError(f"{what} is {shown}, above the limit of {limit:,}. {advice}")


def within_samples(samples: float, limit: int, what: str, dt: float) -> None:
    """Refuse a time that has too many samples, and name the shortest period that fits."""
    shortest = f"It fits with dt={1.001 * samples * dt / limit:.4g} or more"
    advice = "It fits if the plant is sampled less often" if dt is True else shortest
    within_limit(samples, limit, f"{what}, in samples,", advice)


def finite_array(value: Any, name: str, *, kinds: str = "biuf") -> Array:
    """Return a read-only, non-empty, finite copy; real unless `kinds` includes ``"c"``."""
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
    """One polynomial."""
    array = np.atleast_1d(finite_array(value, name))
    if array.ndim != 1:
        raise ValueError(f"{name} must be one list of coefficients, but has shape {array.shape}")
    delay = min(int(np.sum(array == 0)), MAX_DELAY + 1) if name.split()[0] == "b" else 0
    within_limit(len(array) - 1 - delay, MAX_DEGREE, f"the degree of {name}", FEWER_STATES)
    return array


def number(
    value: Any, name: str, low: float = -math.inf, high: float = math.inf, ends: str = "()"
) -> float:
    """A finite number in the interval from `low` to `high`, whose brackets are `ends`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {value!r:.60}")
    x = float(value)
    if not math.isfinite(x):
        raise ValueError(f"{name} must be finite, not {x}")
    if not (low < x < high or (x == low and ends[0] == "[") or (x == high and ends[1] == "]")):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, not {x:g}")
    return x


@dataclass(frozen=True)
class ArgumentRange:
    """An argument's name and range. Called on a value, it checks it as `number` does."""

    name: str
    low: float = -math.inf
    high: float = math.inf
    ends: str = "()"

    def __call__(self, value: object) -> float:
        return number(value, self.name, self.low, self.high, self.ends)


def whole(value: Any, name: str, low: int, limit: int) -> int:
    """An integer from `low` to `limit`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r:.60}")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, not {value}")
    within_limit(int(value), limit, name, f"It may be from {low} to {limit:,}")
    return int(value)


def interval(value: Any, name: str) -> tuple[float, float]:
    """A pair ``(low, high)``. A single number is an interval of no width."""
    ends = finite_array(value, name)
    if ends.shape not in ((), (2,)):
        raise ValueError(f"{name} must be a number or an interval (low, high), not {value!r:.60}")
    low, high = np.broadcast_to(ends, 2).tolist()
    if low > high:
        raise ValueError(f"{name} is a reversed interval: {low:g} is above {high:g}")
    return low, high


def intervals(values: Any, name: str) -> Array:
    """Coefficients that may each be an interval, as an array of shape (n, 2)."""
    entries = [values] if isinstance(values, Real) else values
    if not hasattr(entries, "__len__"):
        raise TypeError(f"{name} must be a list of numbers and intervals, not {values!r:.60}")
    within_limit(len(entries) - 1, MAX_DEGREE, f"the degree of {name}", FEWER_STATES)
    return finite_array([interval(v, f"{name}[{i}]") for i, v in enumerate(entries)], name)


def choice(value: Any, name: str, options: Collection[Name]) -> Name:
    """One of a few names."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return cast(Name, value)


def period(dt: Any, *, continuous: bool = False) -> float:
    """A sampling period in seconds, ``True`` for none, or 0 where `continuous` allows it."""
    if dt is True or dt is np.True_:
        return True
    if dt is None:
        raise ValueError("dt is None: give the sampling period, or True if there is none")
    if not continuous and isinstance(dt, Real) and dt == 0:
        raise ValueError("dt=0 means continuous time, but a sampling period is needed here")
    return number(dt, "dt", 0, ends="[)")


def common_period(periods: Collection[float], what: str) -> float:
    """The period that all share. ``True`` goes with any discrete period."""
    stated = [dt for dt in periods if dt is not True]
    if not stated:
        return True
    mixed = stated[0] == 0 and len(stated) < len(periods)
    if mixed or not all(math.isclose(dt, stated[0], rel_tol=1e-9) for dt in stated):
        found = ", ".join(dict.fromkeys(map(repr, periods)))
        raise ValueError(f"{what} have different sampling periods: dt = {found}")
    return stated[0]
