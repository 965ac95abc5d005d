"""Find the peak gain of one loop on a grid, and prove a bound on it by the Hamiltonian test.

The gain is the largest singular value of one channel, ``G(s) = C (s I - A)^-1 B + D``. A `bound`
chooses the channel and its limit, and None stands for the generalised plant's channel with a limit
of 1. Frequencies are in rad/sample for a discrete loop, and in rad/s for a continuous one.

The Hamiltonian test
--------------------
`first_crossing` proves that the gain is under a constant gamma on a whole band of frequencies.
Divide C and D by gamma, so that the constant is 1. Then 1 is a singular value of ``G(j omega)``
exactly when ``G u = y`` and ``G* y = u`` for some u and y that are not zero. With a state x for G
and a state p for its adjoint, and ``s = j omega``, that reads::

    [ A    0    B    0  ] [x]       [x]
    [ 0   -A'   0   -C' ] [p]  = s  [p]
    [ C    0    D   -I  ] [u]       [0]
    [ 0    B'  -I    D' ] [y]       [0]

So the gain can equal gamma only where ``j omega`` is an eigenvalue of this Hamiltonian pencil. The
gain of a stable loop is continuous, and therefore stays on one side of gamma between two
neighbouring such frequencies. One evaluation in each of those intervals settles the whole band.

Rounding moves eigenvalues off the imaginary axis. So the band is cut at the imaginary part of every
finite eigenvalue, on the axis or not, since an extra cut does no harm. The test is made in floating
point, and a gain within a relative `_TOUCHING` of gamma is not accepted as being under it.

A discrete loop is first mapped by ``s = 2 (z - 1) / (z + 1)``. That keeps its gains, and its
frequency omega becomes ``2 tan(omega / 2)``.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from polyrobust import SensitivityBound
from polyrobust.checks import Array
from polyrobust.specs.limits import Limit, limit_of
from statespace_bridge.analysis import metrics
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.systems.matrices import Vertex

_MAX_HAMILTONIANS = 600  # the most bands that one proof tests
_TOUCHING = 1e-7  # a gain this near to a level, relatively, may be one that touches it
_UNIT_BOUND = SensitivityBound("output", 1)  # supplies a limit of 1 at every frequency
_BELOW_POLES = 1e4  # the slowest pole over this is as good as zero frequency
_BEYOND_POLES = 1e9  # the fastest pole times this is as good as an infinite frequency
_TINY = 1e-300  # keeps a rate positive


def peak(loop: Interconnection, bound: SensitivityBound | None) -> tuple[float, float]:
    """Return the largest ratio of gain to limit that a refined grid finds, and its frequency.

    The true peak may be higher, so this proves no bound.
    """
    loop = loop.in_units(bound.scales if bound else None)
    s = metrics.continuous_poles(loop.poles, loop.dt)
    rates = np.abs(s) + _TINY if len(s) else np.ones(1)
    edges = metrics.band_edges(rates.min(), rates.max(), loop.dt)
    omega, ratios = metrics.peak_frequencies(loop, bound, edges, fine=True)
    # Row 0 belongs to the largest singular value.
    return float(ratios[0].max()), float(omega[0, ratios[0].argmax()])


def ratio_at(loop: Interconnection, bound: SensitivityBound | None, omega: float) -> float:
    """Return the ratio of the gain to its limit at one frequency."""
    loop = loop.in_units(bound.scales if bound else None)
    frequencies = np.array([omega])
    gain = np.linalg.norm(loop.response(*loop.channel_of(bound), frequencies)[0], 2)
    return float(gain / metrics.limit_at(bound, frequencies, loop.dt)[0])


def first_crossing(
    loop: Interconnection, bound: SensitivityBound | None, level: float = 1
) -> float | None:
    """Prove that a stable loop's gain stays under `level` times the limit, or find where it fails.

    The result is None if that is proved, a frequency at which the gain reaches that value, or NaN
    if it is undecided. The frequency is the first that is found, and need not be the lowest.

    On each band, gamma is a lower bound of ``level * limit``, so ``gain < gamma`` proves the band.
    A band that is neither proved nor refuted is split, which brings gamma closer to the limit.
    """
    loop = loop.in_units(bound.scales if bound else None)
    channel = loop.channel_of(bound)
    continuous_loop = loop.inverse_tustin() if loop.dt else loop
    realisation = continuous_loop.channel(*channel)
    limit = limit_of(bound or _UNIT_BOUND, loop.dt)

    pending = [_whole_band(loop, limit)]
    for _ in range(_MAX_HAMILTONIANS):
        low, high = pending.pop()
        # gamma <= level * limit(omega) for every omega in [low, high].
        gamma = level * limit.least(np.array([low]), np.array([high])).item()
        if not gamma > 0:
            pending += _split_band(limit, low, high)
            continue

        omega = _decisive_frequencies(realisation, gamma, low, high, loop.dt)
        gains = np.linalg.norm(loop.response(*channel, omega), 2, axis=(1, 2))
        ratios = gains / (level * metrics.limit_at(bound, omega, loop.dt))
        if ratios.max() >= 1:  # gain >= level * limit there, which is a counterexample
            return float(omega[ratios.argmax()])
        # The band is proved if gain < gamma (1 - _TOUCHING) at all of these frequencies.
        if gains.max() >= gamma * (1 - _TOUCHING):
            pending += _split_band(limit, low, high)
        if not pending:
            # With integrators in the weight, `_whole_band` has left out the lowest frequencies.
            return np.nan if limit.integrators else None
    return np.nan


def _whole_band(loop: Interconnection, limit: Limit) -> tuple[float, float]:
    """Return the lowest and the highest frequency that the Hamiltonian test covers."""
    zero_frequency = 1.0 if loop.dt else 0.0
    rates = np.abs(loop.poles - zero_frequency)
    highest = np.pi if loop.dt else _BEYOND_POLES * max(rates.max(), limit.knots[-1])
    lowest = limit.low
    if limit.integrators:
        # The limit falls to zero with the frequency. There rounding hides the gain.
        lowest = min(rates.min(), limit.knots[1]) / _BELOW_POLES
    return lowest, min(limit.high, highest)


def _decisive_frequencies(
    realisation: Vertex, gamma: float, low: float, high: float, dt: float
) -> Array:
    """Return frequencies such that a gain under gamma at them all is under it on [low, high].

    They are the band's ends, each frequency at which the gain may equal gamma, and the midpoints
    between those. `realisation` is the continuous (A, B, C, D), even if `dt` is not zero.
    """
    A, B, C, D = realisation
    crossings = np.abs(_hamiltonian_eigenvalues(A, B, C / gamma, D / gamma).imag)
    if dt:
        crossings = 2 * np.arctan(crossings / 2)
    cuts = np.unique(np.clip(np.r_[low, high, crossings], low, high))
    midpoints = (cuts[1:] + cuts[:-1]) / 2
    return np.r_[cuts, midpoints]


def _split_band(limit: Limit, low: float, high: float) -> list[tuple[float, float]]:
    """Split a band at its middle knot of the limit or, if it has none, at its geometric mean."""
    knots = limit.knots[(limit.knots > low) & (limit.knots < high)]
    if len(knots):
        middle = knots[len(knots) // 2]
    else:
        middle = math.sqrt(low * high)
        if middle == 0:
            middle = high / 2
    return [(low, middle), (middle, high)]


def _hamiltonian_eigenvalues(A: Array, B: Array, C: Array, D: Array) -> Array:
    """Return the finite eigenvalues of the module's pencil, which is for a gain of 1.

    Unlike the Hamiltonian matrix, the pencil needs no inverse of ``I - D' D``.
    """
    n = len(A)
    outputs, inputs = D.shape
    # Giving B and C the same norm leaves G as it is.
    scale = np.sqrt((np.linalg.norm(C) or 1) / (np.linalg.norm(B) or 1))
    B = B * scale
    C = C / scale

    feedthrough = np.block([[D, -np.eye(outputs)], [-np.eye(inputs), D.T]])
    left_side = np.block(
        [
            [linalg.block_diag(A, -A.T), linalg.block_diag(B, -C.T)],
            [linalg.block_diag(C, B.T), feedthrough],
        ]
    )
    right_side = np.diag(np.r_[np.ones(2 * n), np.zeros(outputs + inputs)])
    # Balancing is a diagonal similarity, which leaves the diagonal right side unchanged.
    balanced, _ = linalg.matrix_balance(left_side, permute=False)
    eigenvalues = linalg.eigvals(balanced, right_side)
    return eigenvalues[np.isfinite(eigenvalues)]
