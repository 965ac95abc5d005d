"""Step responses of the linear loop, and the measures of Hypiusova and Rosinova (2021)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.analysis.loop import Loop, Signals
from polyrobust.checks import Array
from polyrobust.controllers.controller import AnyController
from polyrobust.plants.family import Plants
from polyrobust.specs.step_bounds import RISEN, EnvelopeConstraint, Source, StepBound

_SETTLED = 2e-3  # of a response's peak
_LONGEST = 400_000  # samples

# The start of a continuous response is simulated again on finer and finer grids of time.
EARLY_SAMPLES = 2000  # on each grid
_REFINEMENT = 10  # from one grid to the next
_FINEST_ANGLE = 0.02  # radians that the fastest pole turns in a step; a peak is missed by 5e-5


@dataclass(frozen=True, eq=False)
class StepResponse:
    """The output `y` and input `u` of each vertex (rows) at the instants `time` (columns).

    With several inputs or outputs, the axes are vertex, signal, stepped reference, and time.
    """

    time: Array
    y: Array
    u: Array


def horizon(poles: Array) -> int:
    """Enough samples for the slowest stable pole to die away, if it is alone."""
    slowest = np.abs(poles).max(initial=0)
    decay = -8 / np.log(max(slowest, 0.1)) if slowest < 1 else 50
    return int(min(decay, _LONGEST // 8)) + 2 * poles.shape[-1] + 10


def settled_steps(loop: Loop, source: Source, tolerance: float = _SETTLED) -> Signals:
    """The steps of the vertices, until all stay near their final values.

    Clustered poles outlast `horizon`, so it is doubled until the last quarter is within `tolerance`
    of each response's peak.
    """
    longest = min(_LONGEST, checks.MAX_SAMPLES // loop.plants.count)
    poles = loop.poles if loop.dt else np.exp(loop.poles * loop.time_step)
    count = min(horizon(poles) + loop.memory, longest)
    if not loop.stable.all():
        return loop.steps(source, count)
    finals = loop.final_values(source)

    def has_settled(signal: Array, final: Array) -> bool:
        error = np.abs(signal[..., -(count // 4) :] - final[..., None]).max(axis=-1)
        return bool(np.all(error <= tolerance * np.abs(signal).max(axis=-1)))

    while True:
        signals = loop.steps(source, count)
        if count == longest or all(map(has_settled, signals, finals)):
            return signals
        count = min(2 * count, longest)


def finer_time_steps(loop: Loop) -> list[float]:
    """List the falling time steps that resolve a continuous loop's fast modes.

    A stiff loop's own time step follows its slow modes, and the fast ones can peak and die away
    between two of those samples. A discrete loop needs none.
    """
    if loop.dt:
        return []
    finest = _FINEST_ANGLE / (np.abs(loop.poles).max() or 1.0)
    time_steps = [loop.time_step]
    while time_steps[-1] > finest:
        time_steps.append(max(time_steps[-1] / _REFINEMENT, finest))
    return time_steps[1:]


def resolved_steps(loop: Loop, source: Source, tolerance: float) -> tuple[Array, Signals]:
    """Return the instants and the signals of `settled_steps`, with every fast mode resolved.

    The instants of a continuous loop are not evenly spaced: they lie closer near the start.
    """
    signals = settled_steps(loop, source, tolerance)
    time = np.arange(signals.y.shape[-1]) * loop.time_step
    for time_step in finer_time_steps(loop):
        early_time = np.arange(EARLY_SAMPLES) * time_step
        early = loop.at_time_step(time_step).steps(source, EARLY_SAMPLES)
        is_later = time > early_time[-1]
        time = np.concatenate([early_time, time[is_later]])
        signals = Signals(
            y=np.concatenate([early.y, signals.y[..., is_later]], axis=-1),
            u=np.concatenate([early.u, signals.u[..., is_later]], axis=-1),
        )
    return time, signals


def step_response(
    plants: Plants, controller: AnyController, samples: int | None = None
) -> StepResponse:
    """The response of each vertex to a unit step in the reference, until it has settled."""
    loop = Loop.of(plants, controller).listed
    if samples is None:
        y, u = settled_steps(loop, "reference")
    else:
        limit = checks.MAX_SAMPLES // loop.plants.count
        y, u = loop.steps("reference", checks.whole(samples, "samples", 1, limit))
    if not u.any():
        raise ValueError("the reference does not enter this law: give it a t, a W or an integrator")
    if y.shape[1:3] == u.shape[1:3] == (1, 1):
        y, u = y[:, 0, 0], u[:, 0, 0]
    return StepResponse(np.arange(y.shape[-1]) * loop.time_step, y, u)


def noise_gain(plants: Plants, controller: AnyController) -> float:
    """The RMS input per unit of white noise on the measurement, at the worst vertex.

    For a state feedback, the noise enters the states that make up the outputs, and the integrators.
    Other sensors count as perfect, which flatters it beside an output feedback.
    """
    loop = Loop.of(plants, controller).listed
    if not loop.dt:
        raise ValueError("a noise gain needs a discrete system with outputs C")
    return float(loop.noise_gains().max()) if loop.stable.all() else math.inf


def load_iae(loop: Loop) -> Array:
    """Each vertex's IAE after a unit step at the plant's input."""
    if not loop.stable.all():
        return np.where(loop.stable, 0, np.inf)
    y = settled_steps(loop, "load", _SETTLED / 10).y
    return np.abs(y).sum(axis=(1, 2, 3)) * loop.time_step


def iae(error: ArrayLike, dt: float) -> Any:
    """The integral of the absolute error, along the last axis."""
    return np.abs(_signal(error, "error")).sum(axis=-1) * checks.period(dt)


def tv0(y: ArrayLike) -> Any:
    """How much further `y` travels than a monotonic signal would, along the last axis.

    Examples
    --------
    >>> float(tv0([0, 1.25, 1]))
    0.5
    """
    signal = _signal(y, "y")
    return _beyond(signal, np.abs(signal[..., -1] - signal[..., 0]))


def tv1(u: ArrayLike) -> Any:
    """How much further `u` travels than a single pulse to its extreme would.

    Examples
    --------
    >>> float(tv1([0, -2, 1.25, 1]))
    0.5
    """
    signal = _signal(u, "u")
    pulse = np.abs(2 * signal - signal[..., :1] - signal[..., -1:]).max(axis=-1)
    return _beyond(signal, pulse)


def _signal(values: ArrayLike, name: str) -> Array:
    return np.atleast_1d(checks.finite_array(values, name))


def _beyond(signal: Array, ideal: Array) -> Array:
    """The travel beyond the ideal, with what is mere rounding counted as none."""
    excess = np.abs(np.diff(signal)).sum(axis=-1) - ideal
    return np.maximum(excess, 0) * (excess > 1e-12 * ideal)


def step_metrics(loop: Loop, bound: StepBound) -> dict[str, Array]:
    """What each stable vertex reaches, by the names of a `StepBound`, for this one's step."""
    time, steps = resolved_steps(loop, bound.kind, _SETTLED / 10)
    size = abs(bound.size)
    instants = np.append(time, [time[-1] + loop.time_step, np.inf])  # last, the steady state
    rows = np.concatenate([steps.rows, loop.final_values(bound.kind).rows], axis=-1)

    def signals(on: str) -> Array:
        return rows[:, EnvelopeConstraint("", on, 1, 0, 0).signals(*steps.sizes)]

    def largest(values: Array) -> Array:
        return values.max(axis=(1, 2), initial=0)

    def time_after(outside: Array) -> Array:
        last = largest(outside * np.arange(1, rows.shape[-1] + 1))
        return instants[last]

    y, figures = signals("tracking"), {"max_input": size * largest(np.abs(signals("u")))}
    if bound.kind == "load":
        errors = size * np.abs(signals("y"))
        band = bound.tolerance * (bound.max_error or errors.max())
        return figures | {"max_error": largest(errors), "settling_time": time_after(errors > band)}
    return figures | {
        "overshoot": largest(y - 1),
        "undershoot": largest(-y),
        "rise_time": time_after(y < RISEN),
        "settling_time": time_after(np.abs(y - 1) > bound.tolerance),
        "max_error": size * largest(np.abs(signals("other"))),
    }
