"""Closed-loop norms at the vertices, computed without any LMI."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import linalg

from polyrobust.checks import Array
from statespace_bridge.feedback import loop_for


def _balanced(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    return A, B / scale[:, None], C * scale


def h2_norm(A: Array, B: Array, C: Array, dt: float) -> float:
    """Of a stable, strictly proper system."""
    A, B, C = _balanced(A, B, C)
    if dt:
        gramian = linalg.solve_discrete_lyapunov(A, B @ B.T, method="bilinear")
    else:
        gramian = linalg.solve_continuous_lyapunov(A, -B @ B.T)
    return math.sqrt(max(np.trace(C @ gramian @ C.T), 0))


def frequencies(poles: Array, dt: float) -> Array:
    """Radians per sample, or per second in continuous time, that cover the poles."""
    s = np.log(poles[np.abs(poles) > 1e-9] + 0j) if dt else poles
    rates = np.append(np.maximum(np.abs(s), 1e-9), [1.0] if dt else [])
    top = np.pi if dt else 100 * rates.max()
    peaks = np.abs(s.imag)[:, None] + np.abs(s.real)[:, None] * np.linspace(-1, 1, 9)
    return np.union1d(
        np.geomspace(rates.min() / 100, top, 300), np.clip(peaks, rates.min() / 100, top)
    )


def gains(A: Array, B: Array, C: Array, D: Array | float, omega: Array, dt: float) -> Array:
    """The largest singular value at each frequency."""
    A, B, C = _balanced(A, B, C)
    points = np.exp(1j * omega) if dt else 1j * omega
    response = C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + D
    return np.linalg.norm(response, 2, axis=(1, 2))


def hinf_norm(A: Array, B: Array, C: Array, dt: float) -> float:
    """The peak over a grid that follows the poles: never above the true norm."""
    return float(gains(A, B, C, 0, np.append(0, frequencies(np.linalg.eigvals(A), dt)), dt).max())


def noise_gain(system: Any, controller: Any) -> float:
    """The RMS input per unit of white noise on the measured outputs, at the worst vertex.

    The noise enters the states that make up the outputs, and the integrators. Other sensors
    count as perfect, which flatters a state feedback beside an output feedback.
    """
    plant, K = loop_for(system, controller)
    if plant.C is None or not plant.dt:
        raise ValueError("a noise gain needs a discrete system with outputs C")
    worst, r = 0.0, 0 if plant.integrated is None else len(plant.integrated)
    for A, B, C in zip(plant.A, plant.B, plant.C):
        if np.abs(np.linalg.eigvals(A - B @ K)).max() >= 1:
            return math.inf
        direct = -K @ np.linalg.pinv(C)
        into = B @ direct + np.pad(np.eye(r, len(C)), ((len(A) - r, 0), (0, 0)))
        worst = max(worst, math.hypot(h2_norm(A - B @ K, into, K, True), np.linalg.norm(direct)))
    return worst
