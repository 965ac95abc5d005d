"""The H-infinity controller of full order, as a start (Glover and Doyle, 1988).

One Riccati equation gives the game with full information, and a second estimates its best input.
The level is bisected, and a controller counts only if its closed loop really keeps under that
level. A discrete plant goes through Tustin's map, which keeps the norm.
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

_LEVELS, _BISECTIONS = (1e-8, 1e8), 18
_ABOVE = 1.003  # times the least level, at which the controller's gains are still moderate
_REGULARISED = (1e-6, 1e-4, 1e-2)  # weights on each input and noises on each output, in turn


class Central(NamedTuple):
    """A law on the error, and the norm of its closed loop."""

    norm: float
    law: Vertex


def central_controller(plant: Vertex, m: int, p: int, dt: float) -> Central | None:
    """The best that is found for the last m inputs and p outputs."""
    continuous = _bilinear(plant, -1) if dt else plant

    def tried(level: float, small: float) -> Central | None:
        with suppress(ValueError, FloatingPointError):  # no solution at this level
            law = _central(continuous, m, p, level, small)
            law = _bilinear(law, 1) if dt else law
            loop = Interconnection.of(plant, OutputFeedback(law[0], law[1], law[2], law[3], dt))
            if loop.stable and (norm := peak(loop, None)[0]) < level * _ABOVE:
                return Central(norm, law)
        return None

    found = list[Central]()

    for small in _REGULARISED:
        low, high = _LEVELS
        for _ in range(_BISECTIONS):
            level = math.sqrt(low * high)
            low, high = (low, level) if tried(level, small) else (level, high)
        found += filter(None, [tried(high * _ABOVE, small) or tried(high, small)])
    return min(found, key=lambda central: central.norm, default=None)


def _bilinear(system: Vertex, way: int) -> Vertex:
    """By ``z = (1 + s) / (1 - s)``: from s to z if `way` is 1, and back if it is -1."""
    A, B, C, D = system
    unit = np.eye(len(A))
    inverse = np.linalg.pinv(unit - way * A)
    return (
        (A + way * unit) @ inverse,
        2**0.5 * inverse @ B,
        2**0.5 * C @ inverse,
        D + way * C @ inverse @ B,
    )


def _game(A: Array, B: Array, C: Array, D: Array, opponents: int, level: float) -> Array:
    """The gain of all players, of whom the first maximise ``|C x + D v|^2 - level^2 |v|^2``."""
    R = D.T @ D - np.diag(np.arange(B.shape[1]) < opponents) * level**2
    scale = 1 / np.sqrt(np.abs(np.diag(R)))
    X = linalg.solve_continuous_are(
        A, B * scale, C.T @ C, R * scale * scale[:, None], s=C.T @ D * scale
    )
    return -np.linalg.solve(R, D.T @ C + B.T @ X)


def _central(plant: Vertex, m: int, p: int, level: float, small: float) -> Vertex:
    A, B, C, D = plant
    B1, B2 = np.pad(B[:, :-m], ((0, 0), (0, p))), B[:, -m:]
    C1, C2 = np.pad(C[:-p], ((0, m), (0, 0))), C[-p:]
    D11, D22 = np.pad(D[:-p, :-m], ((0, m), (0, p))), D[-p:, -m:]
    D12, D21 = (
        np.vstack([D[:-p, -m:], small * np.eye(m)]),
        np.hstack([D[-p:, :-m], small * np.eye(p)]),
    )
    w = B1.shape[1]
    F1, F2 = np.split(_game(A, np.hstack([B1, B2]), C1, np.hstack([D11, D12]), w, level), [w])

    # What is left is to estimate F2 x, against the disturbance's departure from its worst.
    W22 = np.linalg.cholesky(D12.T @ D12).T
    W21 = np.linalg.solve(W22.T, D12.T @ D11)
    back = np.linalg.inv(np.linalg.cholesky(level**2 * np.eye(w) - D11.T @ D11 + W21.T @ W21).T)
    A, C2, on_z, on_y = A + B1 @ F1, C2 + D21 @ F1, W21 @ back, D21 @ back
    L = _game(A.T, np.vstack([-W22 @ F2, C2]).T, (B1 @ back).T, np.vstack([on_z, on_y]).T, m, 1).T
    N = on_z @ on_y.T @ np.linalg.inv(on_y @ on_y.T)
    direct = -np.linalg.solve(W22, N)
    into = B2 @ direct - L[:, :m] @ N - L[:, m:]
    Ak, Ck = A + B2 @ F2 - into @ C2, F2 - direct @ C2

    # That acts on y less the plant's feedthrough, and ours on -y.
    closing = np.linalg.inv(np.eye(m) + direct @ D22)
    Ck, Dk = closing @ Ck, closing @ direct
    return Ak - into @ D22 @ Ck, -(into - into @ D22 @ Dk), Ck, -Dk
