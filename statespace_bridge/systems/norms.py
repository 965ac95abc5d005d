"""Frequency responses, norms and the LQ regulator of one system, computed without any LMI."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from polyrobust.checks import Array
from statespace_bridge.systems.matrices import Vertex


def balanced(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    return A, B / scale[:, None], C * scale


def gramian(A: Array, B: Array, dt: float) -> Array:
    """The controllability Gramian of a stable system."""
    if dt:
        return linalg.solve_discrete_lyapunov(A, B @ B.T, method="bilinear")
    return linalg.solve_continuous_lyapunov(A, -B @ B.T)


def h2_norm(A: Array, B: Array, C: Array, dt: float) -> float:
    """Of a stable, strictly proper system."""
    A, B, C = balanced(A, B, C)
    return math.sqrt(max(np.trace(C @ gramian(A, B, dt) @ C.T), 0))


def decay_shifted(A: Array, B: Array, rate: float, dt: float) -> tuple[Array, Array]:
    """A gain that makes this pair stable gives the original that decay rate."""
    return (A * math.exp(rate), B * math.exp(rate)) if dt else (A + rate * np.eye(len(A)), B)


def lq_gain(A: Array, B: Array, Q: Array, R: Array, dt: float) -> Array:
    """The K of the LQ regulator ``u = -K x``. A `ValueError` says that there is none."""
    if not dt:
        return np.linalg.solve(R, B.T @ linalg.solve_continuous_are(A, B, Q, R))
    P = linalg.solve_discrete_are(A, B, Q, R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def frequencies(poles: Array, dt: float, count: int = 300) -> Array:
    """Radians per sample, or per second in continuous time, that cover the poles."""
    s = np.log(poles[np.abs(poles) > 1e-9] + 0j) if dt else poles
    rates = np.append(np.maximum(np.abs(s), 1e-9), [1.0] if dt else [])
    top = np.pi if dt else 100 * rates.max()
    s = s[s.imag > 0]
    s = s[np.argsort(np.abs(s.real / s))][: max(count // 4, 60)]  # the least damped
    peaks = s.imag[:, None] + s.real[:, None] * np.linspace(-1, 1, 9)
    lowest = rates.min() / 100
    return np.union1d(np.geomspace(lowest, top, count), np.clip(peaks, lowest, top))


def gains(A: Array, B: Array, C: Array, D: Array | float, omega: Array, dt: float) -> Array:
    """The largest singular value at each frequency."""
    A, B, C = balanced(A, B, C)
    points = np.exp(1j * omega) if dt else 1j * omega
    response = C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + D
    return np.linalg.norm(response, 2, axis=(1, 2))


def hinf_norm(A: Array, B: Array, C: Array, dt: float) -> float:
    """The peak over a grid that follows the poles: never above the true norm."""
    return float(gains(A, B, C, 0, np.append(0, frequencies(np.linalg.eigvals(A), dt)), dt).max())


def impulses(channel: Vertex, count: int) -> Array:
    """The impulse response, with time along the first axis.

    It is ``(C A^jk) (A^i B)`` for i under k, which is about the root of `count`.
    """
    A, states, seen, D = channel
    p, m = D.shape
    while (states.shape[1] // m) ** 2 < count:
        states, A = np.hstack([states, A @ states]), A @ A
    while len(seen) * states.shape[1] < count * p * m:
        seen, A = np.vstack([seen, seen @ A]), A @ A
    later = (seen @ states).reshape(len(seen) // p, p, -1, m).swapaxes(1, 2).reshape(-1, p, m)
    return np.concatenate([D[None], later[: count - 1]])
