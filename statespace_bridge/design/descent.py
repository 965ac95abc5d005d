"""The gain of least effort in a disk, by descent on the vertices' own H2 norms.

The LMIs for the effort are much larger than those that certify a given gain, and they minimise only
a bound. So the gain is found without them. It minimises ``log J + weight log barrier``. J is the
sum of the vertices' squared norms. The barrier is the same sum for the states, with the disk
scaled to the unit circle, so it grows without bound as a pole nears the edge. Each step solves for
the gain at which the gradient would vanish if the Gramians stood still, as in Anderson and Moore,
"Linear Optimal Control" (1971).
"""

from __future__ import annotations

import math

import numpy as np

from polyrobust import clock
from polyrobust.checks import Array
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.lmi.scaling import Coordinates
from statespace_bridge.regions.region import Region, real_span
from statespace_bridge.systems.norms import lq_gain

_WEIGHTS = (0.3, 0.1, 0.03)  # of the barrier, in turn; the first only leads the way
_STEPS = 25  # for each weight
_GAIN = 2e-3  # a step that gains less of the logarithm is the last
_HALVINGS = 8  # of one step
_DOUBLINGS = 32  # of the number of terms in a Gramian


def _gramians(A: Array, Q: Array) -> Array | None:
    """The X with ``X = A X A' + Q`` for each of a stack, or None if one is unstable."""
    for _ in range(_DOUBLINGS):
        Q, A = Q + A @ Q @ A.swapaxes(1, 2), A @ A
        if not 1e-5 < (size := np.abs(A).max()) < 1e12:
            return Q if size < 1 else None
    return None


@np.errstate(all="ignore")
def gentle_gains(system: PolytopicSystem, disk: Region) -> list[Array]:
    """Gains that put each vertex's poles in the disk, the gentlest first. There may be none."""
    scaled, (left, right) = Coordinates.balanced(system, disk), real_span(disk)
    states, inputs = scaled.states, scaled.inputs
    A, B = system.A * states / states[:, None], system.B * inputs / states[:, None]
    (n, m), radius = B.shape[1:], (right - left) / 2
    in_disk = (A - (left + radius) * np.eye(n)) / radius, B / radius
    try:
        F, G = (M.mean(axis=0) for M in in_disk)  # the start is the centre's LQ regulator
        K = lq_gain(F, G, np.eye(n), np.eye(m), system.dt)
        A, B = np.vstack([A, in_disk[0]]), np.vstack([B, in_disk[1]])
        found = []
        for weight in _WEIGHTS:
            if (descended := _descended(A, B, K, weight)) is None:
                break
            K = descended
            found.append(K * inputs[:, None] / states)
    except ValueError:  # LinAlgError is one too
        return []
    return found[:0:-1]


def _descended(A: Array, B: Array, K: Array, weight: float) -> Array | None:
    """The second half of each stack has the disk as its unit circle."""
    (twice, n, m), unit = B.shape, np.eye(A.shape[-1])
    own = (np.arange(twice) < twice / 2)[:, None, None]

    def evaluated(K: Array) -> tuple[float, Array, Array] | None:
        if (X := _gramians(A - B @ K, unit)) is None:
            return None
        effort, barrier = np.sum(own * (K @ X) * K), np.sum(~own * X * unit)
        if not effort > 0:
            return None
        return (
            math.log(effort) + weight * math.log(barrier),
            X,
            np.where(own, 1 / effort, weight / barrier),
        )

    if (here := evaluated(K)) is None:
        return None
    for _ in range(_STEPS):
        value, X, shares = here
        P = _gramians((A - B @ K).swapaxes(1, 2), np.where(own, K.T @ K, unit))
        if P is None or clock.expired():
            break
        BP = B.swapaxes(1, 2) @ P * shares
        left = BP @ B + own * shares * np.eye(m)
        normal = np.tensordot(left, X, (0, 0)).transpose(0, 2, 1, 3).reshape(m * n, m * n)
        step = np.linalg.solve(normal, (BP @ A @ X).sum(axis=0).ravel()).reshape(m, n) - K
        for _ in range(_HALVINGS):
            if (there := evaluated(K + step)) and there[0] < value:
                break
            step /= 2
        else:
            break
        K, here = K + step, there
        if value - there[0] < _GAIN:
            break
    return K
