"""Figures of one closed loop, each with its derivative in the controller's gain F.

A derivative is a function, because a line search asks for many values and few slopes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from polyrobust import SensitivityBound
from polyrobust.checks import Array
from polyrobust.enclosures.singular_values import singular_values
from polyrobust.polynomials.exact import EPS
from polyrobust.specs.limits import limit_of
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.systems.norms import gramian, impulses

NEGLIGIBLE = 1e-30
_BANDS = 24  # of frequency; the peak in each is a figure of its own
_POINTS_PER_BAND = 3
_TURNS, _PER_TURN = (16, 64), 6  # of a dead time, in a search and in a verdict; points in each
_RIVAL = (0.9, 0.5)  # of the highest peak, from which another is refined; likewise
_REFINEMENTS = 2  # of each peak, by a parabola
_BEYOND = 30  # the bands reach this factor beyond the plant's rates
_TIME_CONSTANTS = 10  # of the slowest pole, for which a step is followed
_STEPS = (64, 6000)  # the fewest and the most; a longer response is sampled more slowly
_FINEST_STEP = 0.1  # for a continuous loop, as a share of its fastest time constant
_SAME_MODE = 1e-4  # a pole this near to a fixed mode, as a share of its rate, is that mode
_IGNORED = 1e3  # taken off the figure of a pole that does not count


class Metrics(NamedTuple):
    """Some values, and a function that gives a matrix like F for each."""

    values: Array
    slopes: Callable[[], Array]


def band_edges(slowest: float, fastest: float, dt: float) -> Array:
    """Frequencies that part the bands, for a plant with these rates."""
    top = math.pi if dt else fastest * _BEYOND
    return np.geomspace(min(slowest, top) / _BEYOND, top, _BANDS + 1)[:-1]


def limit_at(bound: SensitivityBound | None, omega: Array, dt: float) -> Array:
    """Infinite outside the bound's band. No bound is a limit of 1."""
    if bound is None or bound.band is None:
        return np.full(np.shape(omega), bound.limit[0] if bound else 1.0)
    limit = limit_of(bound, dt)
    tested = (omega >= limit.low) & (omega <= limit.high) & ((omega > 0) | (not limit.integrators))
    return np.where(tested, limit.at(omega), np.inf)


def delay_ripples(delay: int, turns: int) -> Array:
    """Frequencies that resolve so many turns of a dead time's phase."""
    return np.arange(min(2 * turns, delay) * _PER_TURN // 2) * (
        2 * np.pi / _PER_TURN / (delay or 1)
    )


def _grid(loop: Interconnection, bound: SensitivityBound | None, edges: Array, fine: bool) -> Array:
    poles = loop.poles[loop.poles.imag >= -1e-3 * np.abs(loop.poles - bool(loop.dt))]
    s = np.log(poles[np.abs(poles) > 0.1]) if loop.dt else poles
    top = math.pi if loop.dt else _BEYOND**3 * max(edges[-1], np.abs(loop.poles).max())
    even = edges[0] * (edges[1] / edges[0]) ** (
        np.arange(_POINTS_PER_BAND * _BANDS + 1) / _POINTS_PER_BAND
    )
    around = s.imag[:, None] + s.real[:, None] * np.array([-1, -0.3, 0.3, 1, 3])
    knots = limit_of(bound, loop.dt).knots if bound and bound.band else np.zeros(0)
    knots = knots if fine else np.r_[knots[:: len(knots) // (3 * len(even)) + 1], knots[-1:]]
    ripples = delay_ripples(loop.longest_delay, _TURNS[fine])
    omega = np.unique(np.minimum(np.abs(np.r_[0, even, around.ravel(), knots, ripples, top]), top))
    return omega[np.r_[True, np.diff(omega) > 1e-9 * omega[1:]]]


def peak_frequencies(
    loop: Interconnection,
    bound: SensitivityBound | None,
    edges: Array,
    fine: bool = False,
    floor: float = 0,
) -> tuple[Array, Array]:
    """In each band, where each of the two largest singular values peaks, and its ratio there.

    With no bound, it is the generalised plant's channel. Both results have a row for each value.
    If `fine`, every knot of the bound is tried. A ratio under `floor` is not refined.
    """
    channel = loop.channel_of(bound)

    def ratios(omega: Array) -> Array:
        gains = singular_values(loop.response(*channel, omega))
        return gains / limit_at(bound, omega, loop.dt)[:, None]

    omega = _grid(loop, bound, edges, fine)
    values = ratios(omega)
    for _ in range(_REFINEMENTS):
        y = values[:, 0]
        least = max(y.max() * _RIVAL[fine], floor)
        i = 1 + np.flatnonzero((y[1:-1] > y[:-2]) & (y[1:-1] >= y[2:]) & (y[1:-1] > least))
        if not len(i):
            break
        left, right = omega[i] - omega[i - 1], omega[i + 1] - omega[i]
        rise, fall = (y[i] - y[i - 1]) / left, (y[i] - y[i + 1]) / right
        summit = omega[i] + (rise * right - fall * left) / (rise + fall) / 2
        reach = np.abs(summit - omega[i]) / 2 + np.minimum(left, right) / 50
        new = np.clip(np.r_[summit, summit - reach, summit + reach], 0, omega[-1])
        omega, order = np.unique(np.r_[omega, new], return_index=True)
        values = np.vstack([values, ratios(new)])[order]
    inside = np.searchsorted(edges[1:] * (1 - 1e-9), omega) == np.arange(len(edges))[:, None]
    best = np.where(inside, values.T[:, None], -1).argmax(axis=2)
    return omega[best], np.take_along_axis(values.T, best, axis=1)


def log_peaks(
    loop: Interconnection, bound: SensitivityBound | None, edges: Array, floor: float = 0
) -> Metrics:
    """The logarithms of those ratios."""
    loop = loop.in_units(bound.scales if bound else None)
    omega, ratios = peak_frequencies(loop, bound, edges, floor=floor)
    output, source = loop.channel_of(bound)

    def slopes() -> Array:
        (at, rows), rank = (
            np.unique(omega, return_inverse=True),
            np.arange(omega.size) // len(edges),
        )
        rows = rows.ravel()
        U, sigma, Vh = np.linalg.svd(loop.response(output, source, at), full_matrices=False)
        left = U[rows, :, rank].conj()[:, None] @ loop.response(output, "added", at)[rows]
        right = loop.response("seen", source, at)[rows] @ Vh[rows, rank].conj()[..., None]
        scale = (ratios.ravel() > NEGLIGIBLE) / (sigma[rows, rank] + 1e-300)
        return (right @ left).real.swapaxes(1, 2) * scale[:, None, None]

    return Metrics(np.log(np.maximum(ratios.ravel(), NEGLIGIBLE)), slopes)


def log_h2(loop: Interconnection, output: str, source: str) -> Metrics:
    """In continuous time, the channel's feedthrough must be zero."""
    A, B, C, D = loop.channel(output, source)
    A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    B, C = B / scale[:, None], C * scale

    P = gramian(A, B, loop.dt)
    square = max(np.trace(C @ P @ C.T) + bool(loop.dt) * np.sum(D**2), NEGLIGIBLE**2)

    def slopes() -> Array:
        seen, direct = P @ (loop["seen", "x"] * scale).T, loop["seen", source].T
        states = (A @ seen if loop.dt else seen) + B @ direct
        outputs = C @ seen + bool(loop.dt) * D @ direct
        into = loop["x", "added"] / scale[:, None]
        through_states = into.T @ gramian(A.T, C.T, loop.dt) @ states
        return (through_states + loop[output, "added"].T @ outputs)[None] / square

    return Metrics(np.array([math.log(square) / 2]), slopes)


def log_iae(loop: Interconnection) -> Metrics:
    """The IAE of all outputs, summed over a unit step at each input of the plant."""
    period, s = (
        loop.dt or 1,
        np.log(loop.poles + 1e-3 * (loop.poles == 0)) if loop.dt else loop.poles,
    )
    duration = _TIME_CONSTANTS / max(-s.real.max(), 1e-300)
    step = max(duration / _STEPS[1], 1 if loop.dt else _FINEST_STEP / np.abs(s).max())
    step = 2.0 ** math.ceil(math.log2(step))  # so that it seldom changes with the gain
    if step > 1 or not loop.dt:
        loop = (loop.unsampled() if loop.dt else loop).tustin(step)
    count = max(int(duration / step) + len(s), _STEPS[0])
    y = impulses(loop.channel("y", "d"), count).cumsum(axis=0)
    total = max(float(np.abs(y).sum()), NEGLIGIBLE)

    def slopes() -> Array:
        signals = np.sign(y), impulses(loop.channel("y", "added"), count)
        size = 2 ** math.ceil(math.log2(2 * count))
        signs, paths = (np.fft.rfft(signal, size, axis=0) for signal in signals)
        adjoint = np.fft.irfft(paths.conj().swapaxes(1, 2) @ signs, size, axis=0)[:count]
        seen = impulses(loop.channel("seen", "d"), count).cumsum(axis=0)
        return np.tensordot(adjoint, seen, ([0, 2], [0, 2]))[None] / total

    return Metrics(np.array([math.log(total * step * period)]), slopes)


def pole_excess(
    loop: Interconnection, excess: Callable[[Array], Array], count: int, fixed: ArrayLike = ()
) -> Metrics:
    """For each row of ``excess(poles)``, its largest values.

    A conjugate pair counts once, and a pole that is one of the `fixed` modes does not count.
    """
    poles, left, right = linalg.eig(loop["x", "x"], left=True, check_finite=False)
    near = _SAME_MODE * np.abs(poles - bool(loop.dt)) + 1e3 * EPS * np.abs(poles).max()
    counts = (poles.imag >= 0) & (np.abs(np.subtract.outer(fixed, poles)) > near).all(axis=0)
    values = excess(poles) - _IGNORED * ~counts
    worst = np.argsort(-values, axis=1)[:, :count]

    def slopes() -> Array:
        step = 1e-7 * (np.abs(poles - bool(loop.dt)) + 1e-6 * np.abs(poles).max() + 1e-30)
        along, across = (
            (excess(poles + unit * step) - excess(poles - unit * step)) / (2 * step)
            for unit in (1, 1j)
        )
        overlap = np.sum(left.conj() * right, axis=0)
        turn = (along - 1j * across) * counts / overlap
        into, seen = left.conj().T @ loop["x", "added"], (loop["seen", "x"] @ right).T
        each = turn[..., None, None] * into[:, :, None] * seen[:, None, :]
        chosen = each[np.arange(len(worst))[:, None], worst].real
        return np.nan_to_num(chosen.reshape(-1, *chosen.shape[2:]), posinf=0, neginf=0)

    return Metrics(np.take_along_axis(values, worst, axis=1).ravel(), slopes)
