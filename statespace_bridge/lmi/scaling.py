"""Choose coordinates in which the LMIs are well conditioned, whatever the units and the period.

With a tilde for the scaled quantities, the states, the inputs and the complex plane change by::

    x = T x~,  T = diag(states) shape;        u = mixing u~;        z = origin + unit z~.

The scaled system is ``A~ = T^-1 (A - origin I) T / unit`` and ``B~ = T^-1 B mixing / unit``. Under
the gain ``K = mixing K~ T^-1``, the eigenvalues z of ``A - B K`` and z~ of ``A~ - B~ K~`` are
related as above. So a certificate for the scaled system and region holds for the user's too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polyrobust.checks import Array
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.regions.region import Region, real_span

_EIGENVALUE_FLOOR = 1e-7  # in one reshaping, as a fraction of the largest eigenvalue
_RANK_TOLERANCE = 1e-10  # an input direction weaker than this fraction of the strongest is dropped
_ROUNDING = 1e-14  # the relative error of a block in perfectly conditioned coordinates
_NEGLIGIBLE_UNIT = 1e-9  # as a fraction of the region's width, or of 1 if that is less

_NEWTON_STEPS = 300  # the most that balancing takes
_NEWTON_TOLERANCE = 1e-6  # balancing stops at a step this small, in the logarithms of the scales
_CURVATURE_FLOOR = 1e-3  # keeps the Newton step finite where an entry is negligible
_MAX_EXPONENT = 600  # keeps exp from overflowing


@dataclass(frozen=True)
class Coordinates:
    """Coordinates scale a system with n states and m inputs, as the module describes.

    Attributes
    ----------
    system : PolytopicSystem
        The system in the user's units.
    origin, unit : float
        The shift and the scale of the complex plane. The origin is the region's right end, where
        slow poles crowd.
    states, inputs : ndarray, shapes (n,) and (m,)
        The diagonal scales that take out the user's units.
    shape : ndarray, shape (n, n)
        A further change of the states, which makes a Lyapunov matrix the identity.
    """

    system: PolytopicSystem
    origin: float
    unit: float
    states: Array
    inputs: Array
    shape: Array

    @classmethod
    def balanced(cls, system: PolytopicSystem, region: Region) -> Coordinates:
        """Return diagonal coordinates that balance the largest entries over all vertices."""
        origin, unit = origin_and_unit(system, region)
        n = system.states
        magnitudes = np.abs(np.concatenate([system.A, system.B], axis=2)).max(axis=0)
        scales = balance(magnitudes / unit)
        return cls(system, origin, unit, states=scales[:n], inputs=scales[n:], shape=np.eye(n))

    def reshaped(self, lyapunov: Array) -> Coordinates:
        """Return the coordinates that make this matrix the identity, or as near as is safe."""
        eigenvalues, vectors = np.linalg.eigh((lyapunov + lyapunov.T) / 2)
        eigenvalues = np.maximum(eigenvalues, _EIGENVALUE_FLOOR * eigenvalues[-1])
        return replace(self, shape=(self.shape @ vectors) * np.sqrt(eigenvalues))

    def state_rows(self, M: Array) -> Array:
        """Return ``T^-1 M``, for matrices with a row for each state."""
        return np.linalg.solve(self.shape, M / self.states[:, None])

    def state_columns(self, M: Array) -> Array:
        """Return ``M T``, for matrices with a column for each state."""
        return (M * self.states) @ self.shape

    @cached_property
    def mixing(self) -> Array:
        """Return the map from the scaled inputs to the user's, of shape (m, rank).

        It makes the columns of B~ orthonormal on average over the vertices, and drops any
        combination of inputs that has no effect.
        """
        stacked_B = np.vstack([*self.state_rows(self.system.B * self.inputs)]) / self.unit
        _, sigma, Vt = np.linalg.svd(stacked_B / math.sqrt(len(self.system)), full_matrices=False)
        has_effect = sigma > _RANK_TOLERANCE * sigma[0]
        return self.inputs[:, None] * Vt[has_effect].T / sigma[has_effect]

    @cached_property
    def B(self) -> Array:
        """Return B~, of shape (vertices, n, rank)."""
        return self.state_rows(self.system.B @ self.mixing) / self.unit

    @cached_property
    def A(self) -> Array:
        """Return A~, of shape (vertices, n, n)."""
        shifted = self.system.A - self.origin * np.eye(self.system.states)
        return self.state_rows(self.state_columns(shifted)) / self.unit

    def gain(self, S: Array, H: Array) -> Array:
        """Return K in the user's units, of shape (m, n), from ``S = -K~ H``."""
        return -self.mixing @ np.linalg.solve((self.shape @ H).T, S.T).T / self.states

    def scaled_gain(self, K: Array) -> Array:
        """Return K~, of shape (rank, n), by solving ``mixing K~ = K T`` in balanced inputs."""
        input_scales = self.inputs[:, None]
        on_user_states = np.linalg.lstsq(self.mixing / input_scales, K / input_scales)[0]
        return self.state_columns(on_user_states)

    @property
    def rounding(self) -> float:
        """Return a generous estimate of the relative error that these coordinates bring.

        Solving with `shape` amplifies errors by its condition number. Subtracting the origin from
        A cancels digits, which amplifies them by up to ``1 + |origin| / unit``.
        """
        return float(_ROUNDING * np.linalg.cond(self.shape) * (1 + abs(self.origin) / self.unit))


def origin_and_unit(system: PolytopicSystem, region: Region) -> tuple[float, float]:
    """Return the region's right end, and the distance from it that the poles must travel.

    That distance is to the farthest open-loop pole, or to the point of zero frequency if that is
    farther. A region without a right end gets the origin 0.
    """
    left, right = real_span(region)
    origin = right if math.isfinite(right) else 0.0
    zero_frequency = 1.0 if system.dt else 0.0
    farthest_pole = float(np.abs(np.linalg.eigvals(system.A) - origin).max())
    unit = max(farthest_pole, abs(origin - zero_frequency))
    if unit > _NEGLIGIBLE_UNIT * min(right - left, 1):
        return origin, unit
    # Poles that all sit at the origin, such as integrators, have no scale of their own.
    return origin, min((right - left) / 4, 1)


def balance(magnitudes: Array) -> Array:
    """Return scales of the states and inputs that bring the couplings ``|[A, B]|`` near to 1.

    `magnitudes` has shape (n, n + m), and the result has shape (n + m,). With the scales
    ``exp(d)``, an entry off the diagonal becomes ``e = magnitudes[i, j] exp(d[j] - d[i])``. A
    damped Newton method minimises the sum of ``e^2 / 2 - ln e`` over those that are not zero. That
    is convex in d, gives the same scaled system in any units, and lets a negligible entry stay so.
    """
    scale_count = magnitudes.shape[1]
    rows, columns = np.nonzero(magnitudes * (1 - np.eye(*magnitudes.shape)))
    if len(rows) == 0:
        return np.ones(scale_count)

    # ln e = log_entries + incidence @ d
    identity = np.eye(scale_count)
    incidence = identity[columns] - identity[rows]
    log_entries = np.log(magnitudes[rows, columns])

    d = -np.linalg.lstsq(incidence, log_entries)[0]
    for _ in range(_NEWTON_STEPS):
        e_squared = np.exp(np.minimum(2 * (log_entries + incidence @ d), _MAX_EXPONENT))
        hessian = (incidence.T * (2 * e_squared + _CURVATURE_FLOOR)) @ incidence
        negative_gradient = incidence.T @ (1 - e_squared)
        step = np.linalg.lstsq(hessian, negative_gradient)[0]
        d += step / max(np.abs(incidence @ step).max(), 1)  # no ln e changes by more than 1
        if np.abs(step).max() < _NEWTON_TOLERANCE:
            break
    return np.exp(d)
