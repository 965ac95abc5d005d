"""Compute the central H-infinity controller of full order (Glover and Doyle, 1988), as a start.

The generalised plant has n states, m control inputs u and p measured outputs y:

    x' = A x + B1 w + B2 u,     z = C1 x + D11 w + D12 u,     y = C2 x + D21 w + D22 u.

One Riccati equation solves the full-information game at the level gamma, and a second solves the
estimation of that game's best input. Gamma is bisected, and a controller counts only if its closed
loop really keeps under that level. A discrete plant goes through Tustin's map, which keeps the
norm.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from polyrobust.checks import Array
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.analysis.peaks import peak
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.systems.matrices import Vertex

_GAMMA_BRACKET = (1e-8, 1e8)  # the levels between which the bisection starts
_BISECTIONS = 18  # steps of the geometric bisection
_BACK_OFF = 1.003  # at this multiple of the least level, the controller's gains are still moderate
_REGULARISATIONS = (1e-6, 1e-4, 1e-2)  # weights on each input and noises on each output, in turn
_S_TO_Z = 1  # the direction of Tustin's map from continuous to discrete time
_Z_TO_S = -1  # the opposite direction


class CentralController(NamedTuple):
    """A closed loop's H-infinity norm, and the (A, B, C, D) of its controller on ``e = -y``."""

    norm: float
    matrices: Vertex


def central_controller(plant: Vertex, m: int, p: int, dt: float) -> CentralController | None:
    """Return the best controller from the last p outputs to the last m inputs, or None."""
    continuous = _tustin(plant, _Z_TO_S) if dt else plant

    def at_level(gamma: float, epsilon: float) -> CentralController | None:
        """Return the central controller for gamma, if it exists and keeps to that level."""
        with suppress(ValueError, FloatingPointError):  # no solution at this level
            matrices = _central_matrices(continuous, m, p, gamma, epsilon)
            if dt:
                matrices = _tustin(matrices, _S_TO_Z)
            Ak, Bk, Ck, Dk = matrices
            loop = Interconnection.of(plant, OutputFeedback(Ak, Bk, Ck, Dk, dt))
            if loop.stable:
                norm = peak(loop, None)[0]
                if norm < gamma * _BACK_OFF:
                    return CentralController(norm, matrices)
        return None

    controllers = []
    for epsilon in _REGULARISATIONS:
        low, high = _GAMMA_BRACKET
        for _ in range(_BISECTIONS):
            gamma = math.sqrt(low * high)
            if at_level(gamma, epsilon) is None:
                low = gamma
            else:
                high = gamma
        controller = at_level(high * _BACK_OFF, epsilon) or at_level(high, epsilon)
        if controller is not None:
            controllers.append(controller)
    return min(controllers, key=lambda central: central.norm, default=None)


def _tustin(system: Vertex, direction: int) -> Vertex:
    """Transform (A, B, C, D) by ``z = (1 + s) / (1 - s)``, in either direction."""
    A, B, C, D = system
    identity = np.eye(len(A))
    inverse = np.linalg.pinv(identity - direction * A)
    return (
        (A + direction * identity) @ inverse,
        2**0.5 * inverse @ B,
        2**0.5 * C @ inverse,
        D + direction * C @ inverse @ B,
    )


def _saddle_point_gain(
    A: Array, B: Array, C: Array, D: Array, maximisers: int, gamma: float
) -> Array:
    """Return the gain F of the saddle point ``v = F x`` of a linear-quadratic zero-sum game.

    The system is ``x' = A x + B v``, and the payoff is the integral of
    ``|C x + D v|^2 - gamma^2 |v1|^2``. The part v1, the first `maximisers` entries of v, maximises
    it, and the rest minimises it. F has the shape of B'.
    """
    maximises = (np.arange(B.shape[1]) < maximisers).astype(float)
    R = D.T @ D - np.diag(maximises) * gamma**2
    scale = 1 / np.sqrt(np.abs(np.diag(R)))
    X = linalg.solve_continuous_are(
        A, B * scale, C.T @ C, R * scale * scale[:, None], s=C.T @ D * scale
    )
    return -np.linalg.solve(R, D.T @ C + B.T @ X)


def _central_matrices(plant: Vertex, m: int, p: int, gamma: float, epsilon: float) -> Vertex:
    """Return the (A, B, C, D) of the central controller of a continuous plant, on ``e = -y``."""
    # Append epsilon u to z, and a sensor noise of size epsilon to w. D12 and D21 get full rank.
    A, B, C, D = plant
    B1 = np.pad(B[:, :-m], ((0, 0), (0, p)))
    B2 = B[:, -m:]
    C1 = np.pad(C[:-p], ((0, m), (0, 0)))
    C2 = C[-p:]
    D11 = np.pad(D[:-p, :-m], ((0, m), (0, p)))
    D12 = np.vstack([D[:-p, -m:], epsilon * np.eye(m)])
    D21 = np.hstack([D[-p:, :-m], epsilon * np.eye(p)])
    D22 = D[-p:, -m:]

    # With full information, the worst disturbance is w = F1 x, and the best input is u = F2 x.
    disturbances = B1.shape[1]
    F = _saddle_point_gain(A, np.hstack([B1, B2]), C1, np.hstack([D11, D12]), disturbances, gamma)
    F1, F2 = np.split(F, [disturbances])

    # Completing the square turns the payoff into |z_e|^2 - |w_e|^2, with
    #     z_e = W22 (u - F2 x) + W21 (w - F1 x),     w_e = W11 (w - F1 x).
    W22 = np.linalg.cholesky(D12.T @ D12).T
    W21 = np.linalg.solve(W22.T, D12.T @ D11)
    W11 = np.linalg.cholesky(gamma**2 * np.eye(disturbances) - D11.T @ D11 + W21.T @ W21).T
    W11_inverse = np.linalg.inv(W11)

    # What is left is an output estimation problem from w_e to z_e: the dual game at level 1.
    A_e = A + B1 @ F1
    B1_e = B1 @ W11_inverse
    C2_e = C2 + D21 @ F1
    D11_e = W21 @ W11_inverse
    D21_e = D21 @ W11_inverse
    C_e = np.vstack([-W22 @ F2, C2_e])
    D_e = np.vstack([D11_e, D21_e])
    L = _saddle_point_gain(A_e.T, C_e.T, B1_e.T, D_e.T, m, 1).T
    N = D11_e @ D21_e.T @ np.linalg.inv(D21_e @ D21_e.T)
    D0 = -np.linalg.solve(W22, N)
    B0 = B2 @ D0 - L[:, :m] @ N - L[:, m:]
    A0 = A_e + B2 @ F2 - B0 @ C2_e
    C0 = F2 - D0 @ C2_e

    # (A0, B0, C0, D0) acts on y - D22 u. Close that algebraic loop, and change the sign of y.
    loop_inverse = np.linalg.inv(np.eye(m) + D0 @ D22)
    Ck = loop_inverse @ C0
    Dk = loop_inverse @ D0
    Ak = A0 - B0 @ D22 @ Ck
    Bk = B0 - B0 @ D22 @ Dk
    return Ak, -Bk, Ck, -Dk
