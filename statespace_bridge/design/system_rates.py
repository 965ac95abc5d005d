"""Compute the rates of a system's open-loop poles, which set a design's default speed.

The rate of a continuous pole s is ``|s|``, per second. That of a discrete pole z is ``|ln z|``,
per sample.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import Array
from polyrobust.design.rates import bounded_rate
from polyrobust.polynomials.exact import Exact, characteristic
from polyrobust.polynomials.integrators import count_integrators
from statespace_bridge.families.polytopic_system import PolytopicSystem

DELAY_RADIUS = 1e-9  # a discrete pole this near to z = 0 belongs to a delay
_MAX_EXACT_STATES = 12  # integrators are counted in exact arithmetic up to this many states
_MAX_EXACT_VERTICES = 8  # and up to this many vertices
_INTEGRATOR_FRACTION = 1e-7  # a rate under this fraction of the fastest is an integrator's
_INTEGRATOR_RATE = 1e-12  # per sample; added to that threshold, for the rounding of z near 1
_SAME_RATE = 1e-3  # the relative tolerance within which two rates are equal
_NEGLIGIBLE_COUPLING = 1e-14  # a coupling under this fraction of B is rounding


def integrator_pole(dt: float) -> int:
    """Return the pole of an integrator: z = 1 in discrete time, and s = 0 in continuous time."""
    return 1 if dt else 0


def rates_of(poles: ArrayLike, dt: float) -> Array:
    """Return the rate of each pole. It is infinite at z = 0."""
    with np.errstate(divide="ignore"):
        s = np.log(np.asarray(poles, dtype=complex)) if dt else poles
        return np.abs(s)


def pole_rates(system: PolytopicSystem) -> Array:
    """Return the rates of all the vertices' poles in one vector, without integrators and delays."""
    rates = np.sort(rates_of(np.linalg.eigvals(system.A), system.dt), axis=1)
    if system.states <= _MAX_EXACT_STATES and len(system) <= _MAX_EXACT_VERTICES:
        for vertex_rates, A in zip(rates, system.A):
            vertex_rates[: _integrator_count(A, system.dt)] = 0
    if system.dt:
        rates = rates[rates < -math.log(DELAY_RADIUS)]
        threshold = _INTEGRATOR_FRACTION * rates.max(initial=0) + _INTEGRATOR_RATE
    else:
        rates = rates.ravel()
        threshold = _INTEGRATOR_FRACTION * rates.max(initial=0)
    return rates[rates > threshold]


def _integrator_count(A: Array, dt: float) -> int:
    """Count the integrators of A from its exact characteristic polynomial."""
    coefficients = characteristic(Exact.of(A[None]))[0].rounded()
    if dt:
        return count_integrators(coefficients)
    return len(coefficients) - len(np.trim_zeros(coefficients, "b"))


def slowest_rate(system: PolytopicSystem, apart_from: ArrayLike = ()) -> float:
    """Return the slowest rate of a system, as the core's `plant_rate` does for polynomials.

    The poles `apart_from` do not count. A chain of integrators gives its crossover frequency.
    """
    ignored = rates_of(apart_from, system.dt)
    rates = [
        rate
        for rate in pole_rates(system)
        if not np.isclose(rate, ignored, rtol=_SAME_RATE, atol=0).any()
    ]
    slowest = min(rates) if rates else _integrator_chain_crossover(system)
    if system.dt:
        return bounded_rate(slowest)
    return float(slowest) or 1.0


def _integrator_chain_crossover(system: PolytopicSystem) -> float:
    """Return the frequency at which the first vertex's longest chain of integrators has gain 1.

    A chain of k integrators has the gain ``|A^(k-1) B| / omega^k``. In discrete time, ``A - I``
    takes the place of A.
    """
    A = system.A[0] - integrator_pole(system.dt) * np.eye(system.states)
    if system.integrated is not None:  # a running sum has the period as its unit
        A[-len(system.integrated) :] = 0
    coupling = system.B[0]
    for length in range(1, system.states + 1):
        gain = np.abs(coupling).max()
        if length == 1 or gain > _NEGLIGIBLE_COUPLING * np.abs(system.B).max():
            crossover = gain ** (1 / length)
        coupling = A @ coupling
    return crossover
