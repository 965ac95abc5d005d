"""The rates of a system's own poles, per sample or per second."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import Array
from polyrobust.design.rates import bounded_rate
from polyrobust.polynomials.exact import Exact, characteristic
from polyrobust.polynomials.integrators import count_integrators
from statespace_bridge.families.polytopic_system import PolytopicSystem

_EXACT_STATES, _EXACT_VERTICES = 12, 8  # within these, integrators are counted exactly
_SAME_RATE = 1e-3  # relative
_SLIGHT = 1e-14  # a coupling under this is rounding
_NEGLIGIBLE = 1e-7  # beyond them, a rate under this share of the fastest is an integrator's


def rates_of(poles: ArrayLike, dt: float) -> Array:
    """``|s|`` of each."""
    with np.errstate(divide="ignore"):
        return np.abs(np.log(np.asarray(poles, dtype=complex)) if dt else poles)


def pole_rates(system: PolytopicSystem) -> Array:
    """Those of the vertices' poles. Integrators, and the poles of a delay, are left out."""
    rates = np.sort(rates_of(np.linalg.eigvals(system.A), system.dt), axis=1)
    if system.states <= _EXACT_STATES and len(system) <= _EXACT_VERTICES:
        for row, A in zip(rates, system.A):
            c = characteristic(Exact.of(A[None]))[0].rounded()
            row[: count_integrators(c) if system.dt else len(c) - len(np.trim_zeros(c, "b"))] = 0
    rates = rates[rates < -math.log(1e-9)] if system.dt else rates.ravel()
    return rates[rates > _NEGLIGIBLE * rates.max(initial=0) + (1e-12 if system.dt else 0)]


def slowest_rate(system: PolytopicSystem, apart_from: ArrayLike = ()) -> float:
    """As the core's `plant_rate`. A chain of integrators gives the frequency of unit gain.

    The poles `apart_from` do not count.
    """
    ignored = rates_of(apart_from, system.dt)
    rates = [r for r in pole_rates(system) if not np.isclose(r, ignored, _SAME_RATE, 0).any()]
    if not rates:
        A, reached = system.A[0] - np.eye(system.states) * bool(system.dt), system.B[0]
        if system.integrated is not None:  # a running sum has the period as its unit
            A[-len(system.integrated) :] = 0
        for length in range(1, system.states + 1):
            if length == 1 or np.abs(reached).max() > _SLIGHT * np.abs(system.B).max():
                rates = [np.abs(reached).max() ** (1 / length)]
            reached = A @ reached
    return bounded_rate(min(rates)) if system.dt else float(min(rates)) or 1.0
