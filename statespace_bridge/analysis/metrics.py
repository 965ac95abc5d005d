"""Compute the metrics of one closed loop, each with its gradient in the controller's gain F.

The controller is a static gain F, as `interconnection` describes. The loop has an input "added" to
what F gives, and an output of what is "seen" by F. So a change dF changes any channel G by::

    dG = G(output <- added) dF G(seen <- source),

and every gradient here follows from that. Gradients are computed only on request, because a line
search asks for many values and few gradients. The metrics steer a search, and prove nothing.

Frequencies are in rad/sample for a discrete loop, and in rad/s for a continuous one.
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

NEGLIGIBLE = 1e-30  # a metric is raised to this before its logarithm is taken
_TINY = 1e-300  # avoids a division by zero

# The grid of frequencies
_BANDS = 24  # the peak in each band of frequency is a metric of its own
_POINTS_PER_BAND = 3  # evenly spaced in the logarithm
_BEYOND = 30  # the bands extend by this factor beyond the plant's rates
_MIN_RADIUS = 0.1  # a discrete pole that is nearer to z = 0 shapes no peak
_NEARLY_REAL = 1e-3  # a pole this little under the real axis, relative to its rate, counts as real
_AROUND_A_POLE = np.array([-1, -0.3, 0.3, 1, 3])  # offsets from Im s, in units of Re s
_KNOTS_PER_POINT = 3  # a search keeps about this many of a limit's knots for each even point
_SEARCH_TURNS = 16  # the turns of a dead time's phase that a search resolves
_FINE_TURNS = 64  # the turns that a verdict resolves
_POINTS_PER_TURN = 6  # of that phase
_SAME_FREQUENCY = 1e-9  # two frequencies that are relatively this close are one

# The refinement of peaks
_REFINEMENTS = 2  # of each peak, by a parabola
_SEARCH_RIVAL = 0.9  # a search refines the local maxima above this fraction of the highest
_FINE_RIVAL = 0.5  # a verdict refines those above this fraction
_BRACKET_DIVISOR = 50  # new points lie at least the grid's spacing over this from a summit

# The step responses of the IAE
_TIME_CONSTANTS = 10  # of the slowest pole, for which a step is followed
_MIN_STEPS = 64  # the fewest time steps
_MAX_STEPS = 6000  # a longer response is computed with a longer time step
_FINEST_STEP = 0.1  # for a continuous loop, as a fraction of its fastest time constant
_DEADBEAT_RADIUS = 1e-3  # stands in for a pole at z = 0, which has no logarithm

# The poles
_SAME_MODE = 1e-4  # a pole this near to a fixed mode, as a fraction of its rate, is that mode
_POLE_ROUNDING = 1e3 * EPS  # and so is one this near, as a fraction of the largest pole
_IGNORED = 1e3  # is subtracted from the metric of a pole that does not count
_DIFFERENCE_STEP = 1e-7  # of a central difference, as a fraction of the pole's rate
_LEAST_RATE = 1e-6  # is added to that rate, as a fraction of the largest pole


class Metrics(NamedTuple):
    """Metrics are values of shape (k,), with a function for their gradients: (k, *F.shape)."""

    values: Array
    gradients: Callable[[], Array]


def _rates(poles: Array, dt: float) -> Array:
    """Return each pole's distance from zero frequency, which is z = 1 or s = 0."""
    zero_frequency = 1.0 if dt else 0.0
    return np.abs(poles - zero_frequency)


def continuous_poles(poles: Array, dt: float) -> Array:
    """Return the poles as values of s. For discrete ones that is ``ln z``, unless z is near 0."""
    if not dt:
        return poles
    return np.log(poles[np.abs(poles) > _MIN_RADIUS])


def band_edges(slowest: float, fastest: float, dt: float) -> Array:
    """Return the lower edge of each band of frequency, for a plant with these rates."""
    highest = math.pi if dt else fastest * _BEYOND
    return np.geomspace(min(slowest, highest) / _BEYOND, highest, _BANDS + 1)[:-1]


def limit_at(bound: SensitivityBound | None, omega: Array, dt: float) -> Array:
    """Return the limit at each frequency: infinite outside the bound's band, and 1 for no bound."""
    if bound is None:
        return np.full(np.shape(omega), 1.0)
    if bound.band is None:
        return np.full(np.shape(omega), bound.limit[0])
    limit = limit_of(bound, dt)
    applies = (omega >= limit.low) & (omega <= limit.high)
    if limit.integrators:  # the limit is zero at zero frequency, where no ratio can be formed
        applies = applies & (omega > 0)
    return np.where(applies, limit.at(omega), np.inf)


def delay_ripples(delay: int, turns: int) -> Array:
    """Return frequencies that resolve the first `turns` of the phase of `delay` samples."""
    half_turns = min(2 * turns, delay)  # there are only `delay` up to the Nyquist frequency
    spacing = 2 * np.pi / _POINTS_PER_TURN / (delay or 1)
    return np.arange(half_turns * _POINTS_PER_TURN // 2) * spacing


def _frequency_grid(
    loop: Interconnection, bound: SensitivityBound | None, edges: Array, fine: bool
) -> Array:
    """Return increasing frequencies that cover the bands, the resonances and the limit's knots."""
    highest = math.pi if loop.dt else _BEYOND**3 * max(edges[-1], np.abs(loop.poles).max())
    exponents = np.arange(_POINTS_PER_BAND * _BANDS + 1) / _POINTS_PER_BAND
    even = edges[0] * (edges[1] / edges[0]) ** exponents

    upper_poles = loop.poles[loop.poles.imag >= -_NEARLY_REAL * _rates(loop.poles, loop.dt)]
    s = continuous_poles(upper_poles, loop.dt)
    resonances = s.imag[:, None] + s.real[:, None] * _AROUND_A_POLE

    knots = limit_of(bound, loop.dt).knots if bound and bound.band else np.zeros(0)
    if not fine:
        stride = len(knots) // (_KNOTS_PER_POINT * len(even)) + 1
        knots = np.r_[knots[::stride], knots[-1:]]
    ripples = delay_ripples(loop.longest_delay, _FINE_TURNS if fine else _SEARCH_TURNS)

    omega = np.r_[0, even, resonances.ravel(), knots, ripples, highest]
    omega = np.unique(np.minimum(np.abs(omega), highest))
    is_distinct = np.r_[True, np.diff(omega) > _SAME_FREQUENCY * omega[1:]]
    return omega[is_distinct]


def _around_summits(omega: Array, y: Array, threshold: float) -> Array:
    """Return three new frequencies for each local maximum of y that is above `threshold`.

    They are the summit of the parabola through the maximum and its neighbours, and a point on
    either side of that.
    """
    inner = y[1:-1]
    i = 1 + np.flatnonzero((inner > y[:-2]) & (inner >= y[2:]) & (inner > threshold))
    if len(i) == 0:
        return np.zeros(0)
    left_gap = omega[i] - omega[i - 1]
    right_gap = omega[i + 1] - omega[i]
    rise = (y[i] - y[i - 1]) / left_gap
    fall = (y[i] - y[i + 1]) / right_gap
    summit = omega[i] + (rise * right_gap - fall * left_gap) / (rise + fall) / 2
    offset = np.abs(summit - omega[i]) / 2 + np.minimum(left_gap, right_gap) / _BRACKET_DIVISOR
    return np.clip(np.r_[summit, summit - offset, summit + offset], 0, omega[-1])


def peak_frequencies(
    loop: Interconnection,
    bound: SensitivityBound | None,
    edges: Array,
    fine: bool = False,
    floor: float = 0,
) -> tuple[Array, Array]:
    """Return where each of the two largest singular values peaks in each band, and its ratio there.

    The ratio is to the bound's limit. With no bound, the channel is the generalised plant's. Both
    results have shape (singular values, bands). If `fine`, the grid is that of a verdict, with
    every knot of the bound. A ratio under `floor` is not refined.
    """
    channel = loop.channel_of(bound)

    def ratios_at(omega: Array) -> Array:
        """Return the ratios, with shape (frequencies, singular values)."""
        gains = singular_values(loop.response(*channel, omega))
        return gains / limit_at(bound, omega, loop.dt)[:, None]

    omega = _frequency_grid(loop, bound, edges, fine)
    ratios = ratios_at(omega)
    rival_fraction = _FINE_RIVAL if fine else _SEARCH_RIVAL
    for _ in range(_REFINEMENTS):
        largest = ratios[:, 0]
        new_omega = _around_summits(omega, largest, max(largest.max() * rival_fraction, floor))
        if len(new_omega) == 0:
            break
        omega, order = np.unique(np.r_[omega, new_omega], return_index=True)
        ratios = np.vstack([ratios, ratios_at(new_omega)])[order]

    band_of_frequency = np.searchsorted(edges[1:] * (1 - _SAME_FREQUENCY), omega)
    in_band = band_of_frequency == np.arange(len(edges))[:, None]
    peak_indices = np.where(in_band, ratios.T[:, None], -1).argmax(axis=2)
    return omega[peak_indices], np.take_along_axis(ratios.T, peak_indices, axis=1)


def log_peaks(
    loop: Interconnection, bound: SensitivityBound | None, edges: Array, floor: float = 0
) -> Metrics:
    """Return the logarithms of the ratios of `peak_frequencies`, flattened.

    For a singular value sigma with the vectors u and v, ``d ln sigma = Re(u* dG v) / sigma``. The
    peak's frequency may be held fixed, since the ratio is at a maximum there.
    """
    loop = loop.in_units(bound.scales if bound else None)
    omega, ratios = peak_frequencies(loop, bound, edges, floor=floor)
    output, source = loop.channel_of(bound)

    def gradients() -> Array:
        """Differentiate each singular value at the frequency of its peak."""
        frequencies, rows = np.unique(omega, return_inverse=True)
        rows = rows.ravel()
        rank = np.arange(omega.size) // len(edges)  # 0 for the largest singular value
        G = loop.response(output, source, frequencies)
        U, sigma, Vh = np.linalg.svd(G, full_matrices=False)
        left = U[rows, :, rank].conj()[:, None] @ loop.response(output, "added", frequencies)[rows]
        right = loop.response("seen", source, frequencies)[rows] @ Vh[rows, rank].conj()[..., None]
        scale = np.where(ratios.ravel() > NEGLIGIBLE, 1 / (sigma[rows, rank] + _TINY), 0.0)
        return (right @ left).real.swapaxes(1, 2) * scale[:, None, None]

    return Metrics(np.log(np.maximum(ratios.ravel(), NEGLIGIBLE)), gradients)


def log_h2(loop: Interconnection, output: str, source: str) -> Metrics:
    """Return the logarithm of one channel's H2 norm.

    Its square is ``trace(C P C') + trace(D D')``, with the controllability Gramian P. In continuous
    time D must be zero, and is taken to be.
    """
    A, B, C, D = loop.channel(output, source)
    A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    B = B / scale[:, None]
    C = C * scale
    D = np.copy(D) if loop.dt else np.zeros_like(D)

    P = gramian(A, B, loop.dt)
    squared_norm = max(np.trace(C @ P @ C.T) + np.sum(D**2), NEGLIGIBLE**2)

    def gradients() -> Array:
        """Differentiate the norm through the observability Gramian Q."""
        # Under white noise, these are the covariances of four signals with what F sees.
        state_covariance = P @ (loop["seen", "x"] * scale).T
        source_covariance = loop["seen", source].T
        propagated = A @ state_covariance if loop.dt else state_covariance
        update_covariance = propagated + B @ source_covariance
        output_covariance = C @ state_covariance + D @ source_covariance

        B_added = loop["x", "added"] / scale[:, None]
        Q = gramian(A.T, C.T, loop.dt)
        through_states = B_added.T @ Q @ update_covariance
        through_output = loop[output, "added"].T @ output_covariance
        return (through_states + through_output)[None] / squared_norm

    return Metrics(np.array([math.log(squared_norm) / 2]), gradients)


def _time_grid(loop: Interconnection) -> tuple[float, int]:
    """Return a time step, in samples or seconds, and the steps that the loop takes to settle."""
    if loop.dt:
        s = np.log(loop.poles + np.where(loop.poles == 0, _DEADBEAT_RADIUS, 0.0))
        shortest_step = 1
    else:
        s = loop.poles
        shortest_step = _FINEST_STEP / np.abs(s).max()
    duration = _TIME_CONSTANTS / max(-s.real.max(), _TINY)
    step = max(duration / _MAX_STEPS, shortest_step)
    step = 2.0 ** math.ceil(math.log2(step))  # a power of two seldom changes with the gain
    return step, max(int(duration / step) + len(s), _MIN_STEPS)


def log_iae(loop: Interconnection) -> Metrics:
    """Return the logarithm of the IAE of all outputs, summed over a step at each plant input.

    The steps are of size 1. A loop that is continuous or very slow is first discretised by Tustin's
    method, at a time step that suits it.
    """
    period = loop.dt or 1
    step, count = _time_grid(loop)
    if not loop.dt:
        loop = loop.tustin(step)
    elif step > 1:
        loop = loop.inverse_tustin().tustin(step)
    y = impulses(loop.channel("y", "d"), count).cumsum(axis=0)
    absolute_sum = max(float(np.abs(y).sum()), NEGLIGIBLE)

    def gradients() -> Array:
        """Differentiate by the adjoint method: ``d sum |y| = sum sign(y) dy``."""
        # The adjoint signal correlates sign(y) with the impulse response from "added" to y.
        fft_size = 2 ** math.ceil(math.log2(2 * count))
        sign_spectrum = np.fft.rfft(np.sign(y), fft_size, axis=0)
        path_spectrum = np.fft.rfft(impulses(loop.channel("y", "added"), count), fft_size, axis=0)
        cross_spectrum = path_spectrum.conj().swapaxes(1, 2) @ sign_spectrum
        adjoint = np.fft.irfft(cross_spectrum, fft_size, axis=0)[:count]
        seen = impulses(loop.channel("seen", "d"), count).cumsum(axis=0)
        return np.tensordot(adjoint, seen, ([0, 2], [0, 2]))[None] / absolute_sum

    return Metrics(np.array([math.log(absolute_sum * step * period)]), gradients)


def pole_excess(
    loop: Interconnection, excess: Callable[[Array], Array], count: int, fixed: ArrayLike = ()
) -> Metrics:
    """Return the `count` largest values in each row of ``excess(poles)``, flattened.

    `excess` maps the n poles to shape (constraints, n). A conjugate pair counts once, and a pole
    that is one of the `fixed` modes does not count. A pole with the left and right eigenvectors y
    and x moves by ``y* dA x / (y* x)``, and `excess` is differentiated by central differences.
    """
    poles, left, right = linalg.eig(loop["x", "x"], left=True, check_finite=False)
    rates = _rates(poles, loop.dt)
    largest = np.abs(poles).max()
    tolerance = _SAME_MODE * rates + _POLE_ROUNDING * largest
    is_movable = (np.abs(np.subtract.outer(fixed, poles)) > tolerance).all(axis=0)
    is_counted = (poles.imag >= 0) & is_movable
    values = excess(poles) - np.where(is_counted, 0.0, _IGNORED)
    worst = np.argsort(-values, axis=1)[:, :count]

    def gradients() -> Array:
        """Apply the chain rule through each pole. A defective pole's gradient is set to zero."""
        step = _DIFFERENCE_STEP * (rates + _LEAST_RATE * largest + NEGLIGIBLE)
        d_real = (excess(poles + step) - excess(poles - step)) / (2 * step)
        d_imaginary = (excess(poles + 1j * step) - excess(poles - 1j * step)) / (2 * step)
        alignment = np.sum(left.conj() * right, axis=0)
        weights = (d_real - 1j * d_imaginary) * is_counted.astype(float) / alignment

        modal_inputs = left.conj().T @ loop["x", "added"]
        modal_outputs = (loop["seen", "x"] @ right).T
        by_pole = weights[..., None, None] * modal_inputs[:, :, None] * modal_outputs[:, None, :]
        of_worst = by_pole[np.arange(len(worst))[:, None], worst].real
        return np.nan_to_num(of_worst.reshape(-1, *of_worst.shape[2:]), posinf=0, neginf=0)

    return Metrics(np.take_along_axis(values, worst, axis=1).ravel(), gradients)
