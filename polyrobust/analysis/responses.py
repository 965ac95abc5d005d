"""Step responses of the linear loop, and the measures of Hypiusova and Rosinova (2021)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.analysis.loop import Loop
from polyrobust.checks import Array
from polyrobust.model.controller import ControllerLike, as_controller
from polyrobust.model.family import Plants

_SETTLED = 2e-3  # of a response's peak
_LONGEST = 400_000  # samples


@dataclass(frozen=True, eq=False)
class StepResponse:
    """The output `y` and input `u` of each vertex (rows) at the instants `time` (columns)."""

    time: Array
    y: Array
    u: Array


def horizon(poles: Array) -> int:
    """Enough samples for the slowest stable pole to die away, if it is alone."""
    slowest = np.abs(poles).max(initial=0)
    decay = -8 / np.log(max(slowest, 0.1)) if slowest < 1 else 50
    return int(min(decay, _LONGEST // 8)) + 2 * poles.shape[-1] + 10


def through_poles(c: Array, poles: Array, signal: Array) -> Array:
    """Filter a signal by ``1 / c``, whose roots are `poles`.

    Those next to z = 1 go one at a time, because their joint coefficients would lose them.
    """
    from scipy.signal import lfilter

    for pole in poles[np.abs(poles - 1) < 0.05]:
        signal, c = lfilter([1], [1, -pole], signal), lfilter([1], [1, -pole], c)[:-1]
    return lfilter([1], c, signal).real


def through_loop(loop: Loop, numerators: Array, signal: Array) -> Array:
    """Filter one signal by ``numerators / (a p + b q)`` at each vertex."""
    vertices = zip(numerators, loop.characteristic.about_zero, loop.poles)
    return np.array(
        [through_poles(c, z, np.convolve(top, signal)[: len(signal)]) for top, c, z in vertices]
    )


def settled_steps(loop: Loop, numerators: Array, tolerance: float = _SETTLED) -> Array:
    """The step responses of ``numerators / (a p + b q)``, until all stay near their final values.

    Clustered poles outlast `horizon`, so it is doubled until the last quarter is within `tolerance`
    of each response's peak.
    """
    longest = min(_LONGEST, checks.MAX_SAMPLES // len(numerators))
    count = min(horizon(loop.poles) + numerators.shape[1], longest)
    if np.abs(loop.poles).max(initial=0) >= 1:
        return through_loop(loop, numerators, np.ones(count))
    final = np.array(list(map(math.fsum, numerators))) / loop.characteristic.about_one[:, -1]
    while True:
        y = through_loop(loop, numerators, np.ones(count))
        error = np.abs(y[:, -(count // 4) :] - final[:, None]).max(axis=1)
        if count == longest or np.all(error <= tolerance * np.abs(y).max(axis=1)):
            return y
        count = min(2 * count, longest)


def step_response(
    plants: Plants, controller: ControllerLike, samples: int | None = None
) -> StepResponse:
    """The response of each vertex to a unit step in the reference, until it has settled."""
    loop = Loop.at_vertices(plants, controller)
    limit = checks.MAX_SAMPLES // len(loop.family)
    t = as_controller(controller).t
    if samples is None:
        tops = (
            np.array([np.convolve(c, t) for c in rows]) for rows in (loop.family.b, loop.family.a)
        )
        samples = max(settled_steps(loop, top).shape[1] for top in tops)
    count = checks.whole(samples, "samples", 1, limit)
    drive = np.cumsum(np.pad(t, (0, count))[:count])
    y, u = (through_loop(loop, top, drive) for top in (loop.family.b, loop.family.a))
    return StepResponse(np.arange(count) * float(loop.dt), y, u)


def noise_gain(plants: Plants, controller: ControllerLike) -> float:
    """The RMS input per unit of white noise on the measurement, at the worst vertex."""
    loop = Loop.at_vertices(plants, controller)
    if np.abs(loop.poles).max(initial=0) >= 1:
        return math.inf
    return float(vertex_noise_gains(loop).max())


def load_iae(loop: Loop) -> Array:
    """Each vertex's IAE after a unit step at the plant's input."""
    stable = np.abs(loop.poles).max(axis=1, initial=0) < 1
    if not stable.all():
        return np.where(stable, 0, np.inf)
    y = settled_steps(loop, loop.sensitivity("disturbance")[0].about_zero, _SETTLED / 10)
    return np.abs(y).sum(axis=1) * loop.dt


def vertex_noise_gains(loop: Loop) -> Array:
    top, bottom = loop.sensitivity("input")
    t = loop.frequencies(3000)
    z = np.exp(1j * np.pi * t)
    return np.sqrt(np.trapezoid(np.abs(top(z) / bottom(z)) ** 2, t, axis=0))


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
