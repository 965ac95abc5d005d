"""This module states what a step response must do, and turns that into envelope constraints.

An envelope constraint is a one-sided bound on some signals after a unit step:
``sign * signal(t) <= level`` for all ``t >= start``. Every limit of a `StepBound` is one or two of
them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, fields
from typing import Literal, NamedTuple, get_args

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array

Source = Literal["reference", "load"]  # a step in w, or one that is added to the plant's input

RISEN = 0.9  # the rise time ends at this fraction of the step
_DEFAULT_TOLERANCE = 0.02  # the settling band, as a fraction of the step
_PERCENTAGE_THRESHOLD = 2  # an overshoot of this or more was meant as a percentage
_LEAST_SCALE = 0.01  # this fraction of the step scales a violation where the limit is zero
_MAX_DEVIATION = 1e300  # a limit over a tiny step size is capped here, to stay finite
_MAX_SAMPLE = 1e15  # the index of a sample is capped here, to stay an exact integer
_SAMPLE_ROUNDING = 1e-9  # an instant this little after a sample, in samples, counts as on it


@dataclass(frozen=True, kw_only=True, repr=False)
class StepBound:
    """Limits on the response to a step, at every sample and for every plant.

    With several references or inputs, each is stepped in turn. Times are in seconds from the step,
    dead time included, or in samples where the plant's `dt` is True.

    Parameters
    ----------
    kind : {"reference", "load"}, optional
        What is stepped. A load is added to the plant's input.
    size : float, optional
        The height of the step.
    overshoot : float, optional
        How far the output may pass the reference, as a fraction of `size`. It is measured from the
        reference, so a steady error counts.
    undershoot : float, optional
        How far the output may move from zero in the wrong direction, as a fraction of `size`.
    rise_time : float, optional
        From this time on, the output is past 90% of the reference.
    settling_time : float, optional
        From this time on, the output is within `tolerance`.
    tolerance : float, optional
        The half-width of the settling band, as a fraction of `size`, or for a load, of `max_error`.
    max_error : float, optional
        The limit on an output that should stay at zero: any after a load, and the other outputs
        after a step in one reference.
    max_input : float, optional
        The limit on the magnitude of the controller's output.

    Attributes
    ----------
    kind : str
        What is stepped.
    size, tolerance : float
        The parameters above.
    overshoot, undershoot, rise_time, settling_time, max_error, max_input : float or None
        The limits, with None for each that was not given.

    Raises
    ------
    ValueError
        If no limit is given, or one is out of range or does not apply to this kind of step.

    See Also
    --------
    PoleSpec : Bounds on the closed-loop poles.
    SensitivityBound : A bound on a frequency response.
    verify : Prove or refute the bounds for a controller.

    Examples
    --------
    >>> import polyrobust as pr
    >>> print(pr.StepBound(overshoot=0.05, settling_time=1.5))
    a reference step with overshoot 0.05, settling_time 1.5
    >>> print(pr.StepBound(kind="load", size=0.2, max_error=0.1))
    a load step with size 0.2, max_error 0.1
    """

    kind: Source = "reference"
    size: float = 1.0
    overshoot: float | None = None
    undershoot: float | None = None
    rise_time: float | None = None
    settling_time: float | None = None
    tolerance: float = _DEFAULT_TOLERANCE
    max_error: float | None = None
    max_input: float | None = None

    def __post_init__(self) -> None:
        """Check each number, store it as a float, and check that the limits suit each other."""
        checks.choice(self.kind, "kind", get_args(Source))
        numbers = {name: value for name, value in stated(self).items() if name != "kind"}
        for name, value in numbers.items():
            low = -math.inf if name == "size" else 0
            high = 1 if name == "tolerance" else math.inf
            ends = "[)" if name in ("overshoot", "undershoot") else "()"
            object.__setattr__(self, name, checks.number(value, name, low, high, ends))

        limits = set(numbers) - {"size"}
        if self.size == 0:
            raise ValueError("size must not be zero")
        if not limits:
            raise ValueError("a StepBound needs a limit, such as overshoot or settling_time")
        if (self.overshoot or 0) >= _PERCENTAGE_THRESHOLD:
            raise ValueError("overshoot is a share of the step, such as 0.05, and not a percentage")
        if self.kind == "load":
            misplaced = limits & {"overshoot", "undershoot", "rise_time"}
            if misplaced:
                raise ValueError(
                    f"{min(misplaced)} is for a reference step. For a load, use max_error"
                )
            if limits & {"settling_time", "tolerance"} and not self.max_error:
                raise ValueError("a load settles to within a share of max_error, so give that too")

    def __repr__(self) -> str:
        arguments = (f"{name}={value!r}" for name, value in stated(self).items())
        return f"StepBound({', '.join(arguments)})"

    def __str__(self) -> str:
        limits = (f"{name} {value:g}" for name, value in stated(self).items() if name != "kind")
        return f"a {self.kind} step with {', '.join(limits)}"


StepBounds = tuple[StepBound, ...]


def stated(bound: StepBound) -> dict[str, float | str]:
    """Return the fields that differ from their defaults, by name."""
    return {
        field.name: getattr(bound, field.name)
        for field in fields(bound)
        if np.any(getattr(bound, field.name) != field.default)  # it may be an unchecked array
    }


def as_step_bounds(bounds: Iterable[StepBound] | StepBound) -> StepBounds:
    """Check a user's step bound, or several of them, and return a tuple."""
    step_bounds = tuple(bounds) if isinstance(bounds, Iterable) else (bounds,)
    if not all(isinstance(bound, StepBound) for bound in step_bounds):
        raise TypeError("step_bounds must be a list of StepBound")
    return step_bounds


class EnvelopeConstraint(NamedTuple):
    """After a unit step, ``sign * signal <= level`` must hold from the instant `start` on.

    Attributes
    ----------
    name : str
        The argument of `StepBound` that asked for it.
    on : {"tracking", "other", "y", "u"}
        The output whose reference was stepped, the other outputs, all outputs, or the inputs.
    sign : {1, -1}
        It is 1 for an upper bound, and -1 for a lower one.
    level : float
        The bound on the signed signal.
    allowed : float
        How far the level lies from the ideal response.
    start : float
        The time from which it holds, in seconds, or in samples where dt is True.
    """

    name: str
    on: str
    sign: int
    level: float
    allowed: float
    start: float = 0.0

    @property
    def scale(self) -> float:
        """Return the unit in which a violation of the constraint is measured."""
        return max(self.allowed, _LEAST_SCALE) if self.on == "tracking" else self.allowed

    def first_sample(self, time_step: float) -> int:
        """Return the index of the first sample that the constraint applies to."""
        return math.ceil(min(self.start / time_step, _MAX_SAMPLE) - _SAMPLE_ROUNDING)

    def signals(self, outputs: int, inputs: int, stepped: int) -> Array:
        """Return the indices of the rows that the constraint applies to; see `signal_rows`."""
        return signal_rows(self.on, outputs, inputs, stepped)


def signal_rows(group: str, outputs: int, inputs: int, stepped: int) -> Array:
    """Return the row indices of a group of signals, which is named as in `EnvelopeConstraint.on`.

    Each output, and then each input, has one row for each of the `stepped` channels.
    """
    channel, stepped_channel = np.divmod(np.arange((outputs + inputs) * stepped), stepped)
    is_output = channel < outputs
    is_tracking = is_output & (channel == stepped_channel)
    masks = {
        "tracking": is_tracking,
        "other": is_output & ~is_tracking,
        "y": is_output,
        "u": ~is_output,
    }
    return np.flatnonzero(masks[group])


def envelope_constraints(bound: StepBound) -> list[EnvelopeConstraint]:
    """List the envelope constraints of a step bound, scaled to a unit step."""
    size = abs(bound.size)
    constraints = []
    if bound.overshoot is not None:
        constraints.append(
            EnvelopeConstraint("overshoot", "tracking", 1, 1 + bound.overshoot, bound.overshoot)
        )
    if bound.undershoot is not None:
        constraints.append(
            EnvelopeConstraint("undershoot", "tracking", -1, bound.undershoot, bound.undershoot)
        )
    if bound.rise_time:
        constraints.append(
            EnvelopeConstraint("rise_time", "tracking", -1, -RISEN, 1 - RISEN, bound.rise_time)
        )
    if bound.max_error:
        group = "y" if bound.kind == "load" else "other"
        constraints += _band("max_error", group, 0, bound.max_error / size)
    if bound.settling_time and bound.kind == "reference":
        constraints += _band("settling_time", "tracking", 1, bound.tolerance, bound.settling_time)
    elif bound.settling_time and bound.max_error:
        half_width = bound.tolerance * bound.max_error / size
        constraints += _band("settling_time", "y", 0, half_width, bound.settling_time)
    if bound.max_input:
        constraints += _band("max_input", "u", 0, bound.max_input / size)
    return constraints


def _band(
    name: str, group: str, centre: float, half_width: float, start: float = 0
) -> list[EnvelopeConstraint]:
    """Return the upper and the lower constraint of ``|signal - centre| <= half_width``."""
    half_width = min(half_width, _MAX_DEVIATION)
    return [
        EnvelopeConstraint(name, group, sign, sign * centre + half_width, half_width, start)
        for sign in (1, -1)
    ]


def untimed(bound: StepBound) -> StepBound:
    """Return a copy of the bound without its settling time.

    That may leave no limit, which the constructor would refuse. Such a step is only measured.
    """
    result = copy(bound)
    object.__setattr__(result, "settling_time", None)
    return result


ANY_STEP = untimed(StepBound(settling_time=1))  # a unit reference step with no limits
