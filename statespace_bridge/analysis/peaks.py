"""The peak of a singular value of one loop: found on a grid, and proved by the Hamiltonian test."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from polyrobust import SensitivityBound
from polyrobust.checks import Array
from polyrobust.model.spec import band_in_radians
from statespace_bridge.analysis import measures
from statespace_bridge.model.interconnection import Interconnection, channel_of

_LEVEL_TESTS = 600  # Hamiltonians in one proof
_LEVEL_ROOM = 1e-7  # a gain this near to a level may be one that touches it
_BEYOND_POLES = 1e9  # times the fastest pole: an infinite frequency


def peak(loop: Interconnection, bound: SensitivityBound | None) -> tuple[float, float]:
    """The largest ratio to the limit that a grid finds, and its frequency."""
    s = np.log(loop.poles[np.abs(loop.poles) > 0.1]) if loop.dt else loop.poles
    rates = np.abs(s) + 1e-300 if len(s) else np.ones(1)
    edges = measures.band_edges(rates.min(), rates.max(), loop.dt)
    omega, ratios = measures.peak_frequencies(loop, bound, edges)
    return float(ratios[0].max()), float(omega[0, ratios[0].argmax()])


def ratio_at(loop: Interconnection, bound: SensitivityBound | None, omega: float) -> float:
    at = np.array([omega])
    gain = np.linalg.norm(loop.response(*channel_of(bound), at)[0], 2)
    return float(gain / measures.limit_at(bound, at, loop.dt)[0])


def first_crossing(
    loop: Interconnection, bound: SensitivityBound | None, level: float = 1
) -> float | None:
    """A frequency where the gain reaches `level` times the limit. None if there is provably none.

    A singular value can pass a constant only at the frequency of an eigenvalue of that constant's
    Hamiltonian, so one test between each two of those settles a band. A band whose limit varies is
    halved until its least limit will do. NaN says that the budget ran out.
    """
    channel, dt = channel_of(bound), loop.dt
    A, B, C, D = (loop.unsampled() if dt else loop).channel(*channel)
    top = np.pi if dt else _BEYOND_POLES * np.abs(loop.poles).max()
    knots = band_in_radians(bound, dt) if bound and bound.band else np.array([0, top])
    pending = [(knots[0], min(knots[-1], top) if dt else knots[-1])]
    for _ in range(_LEVEL_TESTS):
        low, high = pending.pop()
        ends = np.r_[low, knots[(knots > low) & (knots < high)], high]
        least = level * measures.limit_at(bound, ends, dt).min()
        crossings = np.abs(_hamiltonian_eigenvalues(A, B, C / least, D / least).imag)
        cuts = np.unique(
            np.clip(np.r_[low, high, 2 * np.arctan(crossings / 2) if dt else crossings], low, high)
        )
        omega = np.r_[cuts, (cuts[1:] + cuts[:-1]) / 2]
        gains = np.linalg.norm(loop.response(*channel, omega), 2, axis=(1, 2))
        ratios = gains / (level * measures.limit_at(bound, omega, dt))
        if ratios.max() >= 1:
            return float(omega[ratios.argmax()])
        if gains.max() >= least * (1 - _LEVEL_ROOM):
            middle = ends[len(ends) // 2] if len(ends) > 2 else (low + high) / 2
            pending += [(low, middle), (middle, high)]
        if not pending:
            return None
    return np.nan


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
