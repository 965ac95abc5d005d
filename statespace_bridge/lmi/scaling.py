"""Coordinates in which the LMIs are well conditioned, whatever the user's units and period."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polyrobust.checks import Array
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.regions.region import Region, real_span


@dataclass(frozen=True)
class Coordinates:
    """``x = diag(states) shape x'``, ``u = diag(inputs) mixing u'``, ``z = origin + unit z'``.

    The diagonal parts take out the user's units. The origin is the region's right end, where
    slow poles crowd.
    """

    system: PolytopicSystem
    origin: float
    unit: float
    states: Array
    inputs: Array
    shape: Array

    @classmethod
    def balanced(cls, system: PolytopicSystem, region: Region) -> Coordinates:
        origin, unit = origin_and_unit(system, region)
        n = system.states
        scales = balance(np.abs(np.concatenate([system.A, system.B], axis=2)).max(axis=0) / unit)
        return cls(system, origin, unit, scales[:n], scales[n:], np.eye(n))

    def reshaped(self, lyapunov: Array) -> Coordinates:
        """The coordinates in which this matrix is the identity, or as near as is safe."""
        values, vectors = np.linalg.eigh((lyapunov + lyapunov.T) / 2)
        return replace(
            self, shape=self.shape @ vectors * np.sqrt(np.maximum(values, 1e-7 * values[-1]))
        )

    def state_rows(self, M: Array) -> Array:
        """``T^-1 M``."""
        return np.linalg.solve(self.shape, M / self.states[:, None])

    def state_columns(self, M: Array) -> Array:
        """``M T``."""
        return M * self.states @ self.shape

    @cached_property
    def mixing(self) -> Array:
        """Makes the inputs' effects orthonormal, and drops any that have none."""
        stacked = np.vstack([*self.state_rows(self.system.B * self.inputs)]) / self.unit
        _, sigma, Vt = np.linalg.svd(stacked / math.sqrt(len(self.system)), full_matrices=False)
        useful = sigma > 1e-10 * sigma[0]
        return self.inputs[:, None] * Vt[useful].T / sigma[useful]

    @cached_property
    def B(self) -> Array:
        return self.state_rows(self.system.B @ self.mixing) / self.unit

    @cached_property
    def A(self) -> Array:
        shifted = self.system.A - self.origin * np.eye(self.system.states)
        return self.state_rows(self.state_columns(shifted)) / self.unit

    def gain(self, S: Array, H: Array) -> Array:
        """K in the user's units, from ``S = -K' H``."""
        return -self.mixing @ np.linalg.solve((self.shape @ H).T, S.T).T / self.states

    @property
    def rounding(self) -> float:
        """A generous bound on the relative error that the change of coordinates brings."""
        return float(1e-14 * np.linalg.cond(self.shape) * (1 + abs(self.origin) / self.unit))


def origin_and_unit(system: PolytopicSystem, region: Region) -> tuple[float, float]:
    """The region's right end, and how far from it the plant's poles reach."""
    low, high = real_span(region)
    origin = high if math.isfinite(high) else 0.0
    reach = float(np.abs(np.linalg.eigvals(system.A) - origin).max())
    unit = max(reach, abs(origin - bool(system.dt)))
    if unit > 1e-9 * min(high - low, 1):
        return origin, unit
    # Poles that all sit at the origin, such as integrators, have no scale of their own.
    return origin, min((high - low) / 4, 1)


def balance(magnitudes: Array) -> Array:
    """Scales of the states and inputs that bring the couplings ``|[A, B]|`` near to 1.

    Minimises the sum of ``e^2 / 2 - ln e`` over the scaled entries e. That is convex in the
    logarithms, gives the same scaled system in any units, and lets a negligible entry stay so.
    """
    rows, columns = np.nonzero(magnitudes * (1 - np.eye(*magnitudes.shape)))
    one = np.eye(magnitudes.shape[1])
    incidence, logs = one[columns] - one[rows], np.log(magnitudes[rows, columns])
    d: Array = np.zeros(len(one))
    if len(logs):
        d = -np.linalg.lstsq(incidence, logs)[0]
    for _ in range(300 if len(logs) else 0):
        squares = np.exp(np.minimum(2 * (logs + incidence @ d), 600))
        curvature = incidence.T * (2 * squares + 1e-3) @ incidence
        step = np.linalg.lstsq(curvature, incidence.T @ (1 - squares))[0]
        d += step / max(np.abs(incidence @ step).max(), 1)
        if np.abs(step).max() < 1e-6:
            break
    return np.exp(d)
