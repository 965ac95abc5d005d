"""Find a low-effort state feedback in a disk by Anderson-Moore descent with a barrier.

The LMIs for the effort are much larger than those that certify a given gain, and they minimise only
a bound. So the gain K, of shape (m, n), is found without them. It minimises

    log J + weight log barrier,     J = sum_i trace(K X_i K'),     barrier = sum_j trace(X_j).

Each X, of shape (n, n), is the controllability Gramian ``X = (A - B K) X (A - B K)' + I``. The
index i runs over the vertices, so J is the sum of their squared H2 norms from a disturbance of the
state to the input. The index j runs over the same vertices with the disk mapped to the unit disk,
so the barrier grows without bound as a pole nears the disk's boundary.

The observability Gramians are ``P = (A - B K)' P (A - B K) + Q``, with ``Q_i = K' K`` and
``Q_j = I``. With ``c_i = 1 / J``, ``c_j = weight / barrier``, ``R_i = I`` and ``R_j = 0``, the
gradient vanishes where

    sum c (B' P B + R) K X = sum c B' P A X.

Each step solves this linear equation for K with the Gramians held fixed, as in Anderson and Moore,
"Linear Optimal Control" (1971), and backtracks until the objective falls.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polyrobust import clock
from polyrobust.checks import Array
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.lmi.scaling import Coordinates
from statespace_bridge.regions.region import Region, real_span
from statespace_bridge.systems.norms import lq_gain

_BARRIER_WEIGHTS = (0.3, 0.1, 0.03)  # used in turn; the first only gives the second its start
_MAX_STEPS = 25  # descent steps for each weight
_MIN_DECREASE = 2e-3  # a step that lowers the objective by less is the last
_MAX_HALVINGS = 8  # trial lengths in the backtracking of one step
_MAX_DOUBLINGS = 32  # doublings of the number of terms in a Gramian's series
_CONVERGED = 1e-5  # a power of A with no larger entry adds nothing to the series
_DIVERGED = 1e12  # a power of A with an entry this large is taken for unstable


@np.errstate(all="ignore")
def low_effort_gains(system: PolytopicSystem, disk: Region) -> list[Array]:
    """Return gains of shape (m, n) that put each vertex's poles in the disk, least effort first.

    The system is discrete. The list may be empty.
    """
    coordinates = Coordinates.balanced(system, disk)
    state_scales = coordinates.states
    input_scales = coordinates.inputs
    A = system.A * state_scales / state_scales[:, None]
    B = system.B * input_scales / state_scales[:, None]
    _, n, m = B.shape

    left, right = real_span(disk)
    radius = (right - left) / 2
    A_disk = (A - (left + radius) * np.eye(n)) / radius
    B_disk = B / radius

    gains = []
    try:
        # The descent starts from the LQ regulator of the mean vertex.
        K = lq_gain(A_disk.mean(axis=0), B_disk.mean(axis=0), np.eye(n), np.eye(m), system.dt)
        objective = _BarrierObjective(np.vstack([A, A_disk]), np.vstack([B, B_disk]))
        for weight in _BARRIER_WEIGHTS:
            improved = _descend(objective, K, weight)
            if improved is None:
                break
            K = improved
            gains.append(K * input_scales[:, None] / state_scales)
    except ValueError:  # LinAlgError is one too
        return []
    return list(reversed(gains[1:]))


class _BarrierValue(NamedTuple):
    """The objective's value at one gain, with the Gramians X and the coefficients c there."""

    value: float
    X: Array
    c: Array


class _BarrierObjective:
    """The function ``log J + weight log barrier`` on N vertices.

    A has the shape (2 N, n, n), and B has (2 N, n, m). The first half of each stack holds the
    vertices, and the second half holds them with the disk mapped to the unit disk.
    """

    def __init__(self, A: Array, B: Array) -> None:
        """Keep the stacks, and mark which of their systems belong to J."""
        count, n, _ = B.shape
        self._A = A
        self._B = B
        self._identity = np.eye(n)
        self._is_effort = (np.arange(count) < count / 2)[:, None, None]
        self._in_effort = self._is_effort.astype(float)
        self._in_barrier = 1 - self._in_effort

    def evaluate(self, K: Array, weight: float) -> _BarrierValue | None:
        """Return the objective at K, or None if a loop is unstable or J is not positive."""
        X = _gramians(self._A - self._B @ K, self._identity)
        if X is None:
            return None
        J = np.sum(self._in_effort * (K @ X) * K)
        barrier = np.sum(self._in_barrier * X * self._identity)
        if not J > 0:
            return None
        value = math.log(J) + weight * math.log(barrier)
        return _BarrierValue(value, X, np.where(self._is_effort, 1 / J, weight / barrier))

    def observability_gramians(self, K: Array) -> Array | None:
        """Return the stack P, of shape (2 N, n, n), or None if a loop is unstable."""
        Q = np.where(self._is_effort, K.T @ K, self._identity)
        return _gramians((self._A - self._B @ K).swapaxes(1, 2), Q)

    def stationary_gain(self, P: Array, X: Array, c: Array) -> Array:
        """Solve ``sum c (B' P B + R) K X = sum c B' P A X`` for K, in Kronecker form."""
        _, n, m = self._B.shape
        cBP = self._B.swapaxes(1, 2) @ P * c
        left_factors = cBP @ self._B + self._in_effort * c * np.eye(m)
        kronecker = np.tensordot(left_factors, X, (0, 0)).transpose(0, 2, 1, 3)
        right_side = (cBP @ self._A @ X).sum(axis=0)
        return np.linalg.solve(kronecker.reshape(m * n, m * n), right_side.ravel()).reshape(m, n)


def _descend(objective: _BarrierObjective, K: Array, weight: float) -> Array | None:
    """Return the gain that the descent reaches from K, or None if K is no valid start."""
    current = objective.evaluate(K, weight)
    if current is None:
        return None
    for _ in range(_MAX_STEPS):
        P = objective.observability_gramians(K)
        if P is None or clock.expired():
            break
        step = objective.stationary_gain(P, current.X, current.c) - K
        for _ in range(_MAX_HALVINGS):
            trial = objective.evaluate(K + step, weight)
            if trial is not None and trial.value < current.value:
                break
            step /= 2
        else:
            break
        decrease = current.value - trial.value
        K = K + step
        current = trial
        if decrease < _MIN_DECREASE:
            break
    return K


def _gramians(A: Array, Q: Array) -> Array | None:
    """Solve ``X = A X A' + Q`` for a stack of shape (count, n, n), by Smith's doubling iteration.

    Return None if some A is unstable.
    """
    X = Q
    power = A
    for _ in range(_MAX_DOUBLINGS):
        X = X + power @ X @ power.swapaxes(1, 2)
        power = power @ power
        largest = np.abs(power).max()
        if largest <= _CONVERGED:
            return X
        if not largest < _DIVERGED:  # true for NaN too
            return None
    return None
