"""What a step response must do, and the envelope that this draws around it."""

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

RISEN = 0.9  # of the step
_TOLERANCE = 0.02
_A_PERCENTAGE = 2  # an overshoot of this or more was meant as one

_LEAST_SCALE = 0.01  # of the step; stands in for a limit of zero


@dataclass(frozen=True, kw_only=True, repr=False)
class StepBound:
    """Limits on the response to a step, at every sample and for every plant.

    With several references or inputs, each is stepped in turn.

    Parameters
    ----------
    kind : {"reference", "load"}
        A load is added to the plant's input.
    size : float
        Of the step.
    overshoot, undershoot : float, optional
        Shares of `size`. They are measured from the reference and from zero, so a steady error
        counts.
    rise_time : float, optional
        From then on, the output is past 90% of the reference. In seconds, dead time included, or
        in samples where dt is True.
    settling_time : float, optional
        From then on, the output is within `tolerance`.
    tolerance : float
        A share of `size`, or for a load, of `max_error`.
    max_error : float, optional
        On an output that should stay at zero: any after a load, and the other outputs after a step
        in one reference.
    max_input : float, optional
        On the magnitude of the controller's output.

    Examples
    --------
    >>> print(StepBound(overshoot=0.05, settling_time=1.5))
    a reference step with overshoot 0.05, settling_time 1.5
    """

    kind: Source = "reference"
    size: float = 1.0
    overshoot: float | None = None
    undershoot: float | None = None
    rise_time: float | None = None
    settling_time: float | None = None
    tolerance: float = _TOLERANCE
    max_error: float | None = None
    max_input: float | None = None

    def __post_init__(self) -> None:
        checks.choice(self.kind, "kind", get_args(Source))
        given = {name: value for name, value in stated(self).items() if name != "kind"}
        for name, value in given.items():
            low, high = -math.inf if name == "size" else 0, 1 if name == "tolerance" else math.inf
            ends = "[)" if name.endswith("shoot") else "()"
            object.__setattr__(self, name, checks.number(value, name, low, high, ends))
        if self.size == 0:
            raise ValueError("size must not be zero")
        if not set(given) - {"size"}:
            raise ValueError("a StepBound needs a limit, such as overshoot or settling_time")
        if (self.overshoot or 0) >= _A_PERCENTAGE:
            raise ValueError("overshoot is a share of the step, such as 0.05, and not a percentage")
        if self.kind == "load":
            if stray := {"overshoot", "undershoot", "rise_time"} & set(given):
                raise ValueError(f"{min(stray)} is for a reference step. For a load, use max_error")
            if {"settling_time", "tolerance"} & set(given) and not self.max_error:
                raise ValueError("a load settles to within a share of max_error, so give that too")

    def __repr__(self) -> str:
        return f"StepBound({', '.join(f'{k}={v!r}' for k, v in stated(self).items())})"

    def __str__(self) -> str:
        limits = (f"{name} {value:g}" for name, value in stated(self).items() if name != "kind")
        return f"a {self.kind} step with {', '.join(limits)}"


StepBounds = tuple[StepBound, ...]


def stated(bound: StepBound) -> dict[str, float | str]:
    """What differs from the defaults, by name."""
    values = ((own, getattr(bound, own.name)) for own in fields(bound))
    return {own.name: value for own, value in values if np.any(value != own.default)}


def as_step_bounds(bounds: Iterable[StepBound] | StepBound) -> StepBounds:
    given = tuple(bounds) if isinstance(bounds, Iterable) else (bounds,)
    if not all(isinstance(bound, StepBound) for bound in given):
        raise TypeError("step_bounds must be a list of StepBound")
    return given


class EnvelopeConstraint(NamedTuple):
    """``sign signal <= level`` from the instant `start` on, after a step of 1.

    Attributes
    ----------
    name : str
        The argument that asked for it.
    on : {"tracking", "other", "y", "u"}
        The output whose reference was stepped, the other outputs, all of them, or the inputs.
    allowed : float
        How far the level lies from the ideal response.
    """

    name: str
    on: str
    sign: int
    level: float
    allowed: float
    start: float = 0.0

    @property
    def scale(self) -> float:
        """The unit of an excess."""
        return max(self.allowed, _LEAST_SCALE) if self.on == "tracking" else self.allowed

    def first_sample(self, time_step: float) -> int:
        return math.ceil(min(self.start / time_step, 1e15) - 1e-9)

    def signals(self, outputs: int, inputs: int, stepped: int) -> Array:
        """Those that it bounds, where each output and then each input has a row for each step."""
        channel, step = np.divmod(np.arange((outputs + inputs) * stepped), stepped)
        is_output = channel < outputs
        own = is_output & (channel == step)
        chosen = {"tracking": own, "other": is_output & ~own, "y": is_output, "u": ~is_output}
        return np.flatnonzero(chosen[self.on])


def envelope_constraints(bound: StepBound) -> list[EnvelopeConstraint]:
    size, settled, found = abs(bound.size), bound.settling_time, list[EnvelopeConstraint]()

    def around(
        name: str, on: str, middle: float, allowed: float, start: float = 0
    ) -> list[EnvelopeConstraint]:
        allowed = min(allowed, 1e300)
        return [
            EnvelopeConstraint(name, on, sign, sign * middle + allowed, allowed, start)
            for sign in (1, -1)
        ]

    if bound.overshoot is not None:
        found.append(
            EnvelopeConstraint("overshoot", "tracking", 1, 1 + bound.overshoot, bound.overshoot)
        )
    if bound.undershoot is not None:
        found.append(
            EnvelopeConstraint("undershoot", "tracking", -1, bound.undershoot, bound.undershoot)
        )
    if bound.rise_time:
        found.append(
            EnvelopeConstraint("rise_time", "tracking", -1, -RISEN, 1 - RISEN, bound.rise_time)
        )
    if bound.max_error:
        on = "y" if bound.kind == "load" else "other"
        found += around("max_error", on, 0, bound.max_error / size)
    if settled and bound.kind == "reference":
        found += around("settling_time", "tracking", 1, bound.tolerance, settled)
    elif settled and bound.max_error:
        found += around("settling_time", "y", 0, bound.tolerance * bound.max_error / size, settled)
    if bound.max_input:
        found += around("max_input", "u", 0, bound.max_input / size)
    return found


def untimed(bound: StepBound) -> StepBound:
    """Without its settling time. If that leaves no limit, the step is only there to be measured."""
    object.__setattr__(step := copy(bound), "settling_time", None)
    return step


ANY_STEP = untimed(StepBound(settling_time=1))
