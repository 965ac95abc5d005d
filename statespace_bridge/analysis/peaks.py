"""The peak of a singular value of one loop: found on a grid, and proved by the Hamiltonian test."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from polyrobust import SensitivityBound
from polyrobust.checks import Array
from polyrobust.specs.limits import Limit, limit_of
from statespace_bridge.analysis import metrics
from statespace_bridge.analysis.interconnection import Interconnection

_LEVEL_TESTS = 600  # Hamiltonians in one proof
_LEVEL_ROOM = 1e-7  # a gain this near to a level may be one that touches it
_UNIT = SensitivityBound("output", 1)
_BELOW_POLES = 1e4  # the slowest pole over this is as good as zero frequency
_BEYOND_POLES = 1e9  # times the fastest pole: an infinite frequency


def peak(loop: Interconnection, bound: SensitivityBound | None) -> tuple[float, float]:
    """The largest ratio to the limit that a grid finds, and its frequency."""
    loop = loop.in_units(bound.scales if bound else None)
    s = np.log(loop.poles[np.abs(loop.poles) > 0.1]) if loop.dt else loop.poles
    rates = np.abs(s) + 1e-300 if len(s) else np.ones(1)
    edges = metrics.band_edges(rates.min(), rates.max(), loop.dt)
    omega, ratios = metrics.peak_frequencies(loop, bound, edges, fine=True)
    return float(ratios[0].max()), float(omega[0, ratios[0].argmax()])


def ratio_at(loop: Interconnection, bound: SensitivityBound | None, omega: float) -> float:
    loop, at = loop.in_units(bound.scales if bound else None), np.array([omega])

    gain = np.linalg.norm(loop.response(*loop.channel_of(bound), at)[0], 2)
    return float(gain / metrics.limit_at(bound, at, loop.dt)[0])


def first_crossing(
    loop: Interconnection, bound: SensitivityBound | None, level: float = 1
) -> float | None:
    """A frequency where the gain reaches `level` times the limit. None if there is provably none.

    A singular value can pass a constant only at the frequency of an eigenvalue of that constant's
    Hamiltonian, so one test between each two of those settles a band. A band whose limit varies is
    halved until its least limit will do. NaN says that the budget ran out.
    """
    loop = loop.in_units(bound.scales if bound else None)
    channel, dt = loop.channel_of(bound), loop.dt
    A, B, C, D = (loop.unsampled() if dt else loop).channel(*channel)
    limit, rates = limit_of(bound or _UNIT, dt), np.abs(loop.poles - bool(dt))
    top = np.pi if dt else _BEYOND_POLES * max(rates.max(), limit.knots[-1])
    # Where the limit falls to zero, rounding hides the gain, and nothing is proved.
    bottom = min(rates.min(), limit.knots[1]) / _BELOW_POLES if limit.integrators else limit.low
    pending = [(bottom, min(limit.high, top))]
    for _ in range(_LEVEL_TESTS):
        low, high = pending.pop()
        least = level * limit.least(np.array([low]), np.array([high])).item()
        if not least > 0:
            pending += _halves(limit, low, high)
            continue
        crossings = np.abs(_hamiltonian_eigenvalues(A, B, C / least, D / least).imag)
        cuts = np.unique(
            np.clip(np.r_[low, high, 2 * np.arctan(crossings / 2) if dt else crossings], low, high)
        )
        omega = np.r_[cuts, (cuts[1:] + cuts[:-1]) / 2]
        gains = np.linalg.norm(loop.response(*channel, omega), 2, axis=(1, 2))
        ratios = gains / (level * metrics.limit_at(bound, omega, dt))
        if ratios.max() >= 1:
            return float(omega[ratios.argmax()])
        if gains.max() >= least * (1 - _LEVEL_ROOM):
            pending += _halves(limit, low, high)
        if not pending:
            return np.nan if limit.integrators else None
    return np.nan


def _halves(limit: Limit, low: float, high: float) -> list[tuple[float, float]]:
    knots = limit.knots[(limit.knots > low) & (limit.knots < high)]
    middle = knots[len(knots) // 2] if len(knots) else math.sqrt(low * high) or high / 2
    return [(low, middle), (middle, high)]


def _hamiltonian_eigenvalues(A: Array, B: Array, C: Array, D: Array) -> Array:
    """For the level 1. As a pencil, it needs no inverse of ``I - D' D``."""
    n, (p, m) = len(A), D.shape
    size = np.sqrt((np.linalg.norm(C) or 1) / (np.linalg.norm(B) or 1))
    pencil = np.block(
        [
            [linalg.block_diag(A, -A.T), linalg.block_diag(B * size, -C.T / size)],
            [
                linalg.block_diag(C / size, B.T * size),
                np.block([[D, -np.eye(p)], [-np.eye(m), D.T]]),
            ],
        ]
    )
    balanced = linalg.matrix_balance(pencil, permute=False)[0]
    values = linalg.eigvals(balanced, np.diag(np.arange(len(pencil)) < 2 * n) * 1.0)
    return values[np.isfinite(values)]
