"""A continuous nonlinear plant for the simulator."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.controllers.runner import Limits
from statespace_bridge.systems.matrices import matrix

_STEP = 0.25  # the longest Runge-Kutta step, in time constants of the fastest mode
_MAX_SUBSTEPS = 1000


Derivatives = Sequence[ArrayLike] | Array  # one entry per state


class NonlinearSystem(Protocol):
    """A python-control ``nlsys``."""

    @property
    def dt(self) -> float | None: ...

    def dynamics(self, t: float, x: Array, u: Array) -> Array: ...


@dataclass(frozen=True, init=False, eq=False)
class NonlinearPlant:
    """``x' = dynamics(t, x, u)`` and ``y = C x``, at one or more working points.

    Parameters
    ----------
    dynamics : callable
        Gets x and u with a column per run, so ``x[0]`` is the first state of every run, and
        returns the derivatives in the same way. Ordinary NumPy code does this by itself.
    x0, u0 : array_like
        The state and the input at rest: one vector, or a row per run.
    C : array_like
    limits : (low, high), or a pair per input, optional
    valid : callable, optional
        ``valid(x)`` is false for a run that has left the model's range.
    substeps : int, optional
        Fourth-order Runge-Kutta steps per sample. By default, four per time constant of the
        fastest mode at the working points. Raise it if the plant stiffens away from them.

    Examples
    --------
    >>> tank = NonlinearPlant(lambda t, x, u: [u[0] - np.sqrt(x[0])], x0=[4], u0=[2], C=[1])
    >>> tank.x0
    array([[4.]])
    """

    dynamics: Callable[[float, Array, Array], Derivatives]
    x0: Array
    u0: Array
    C: Array
    limits: Any
    valid: Callable[[Array], ArrayLike] | None
    substeps: int | None

    def __init__(
        self,
        dynamics: Callable[[float, Array, Array], Derivatives],
        x0: ArrayLike,
        u0: ArrayLike,
        C: ArrayLike,
        *,
        limits: Limits | None = None,
        valid: Callable[[Array], ArrayLike] | None = None,
        substeps: int | None = None,
    ) -> None:
        if not callable(dynamics):
            raise TypeError(f"dynamics must be a function of (t, x, u), not {dynamics!r:.60}")
        x, u = (np.atleast_2d(checks.finite_array(v, name)) for v, name in ((x0, "x0"), (u0, "u0")))
        if x.ndim > 2 or u.ndim > 2 or len(x) != len(u):
            raise ValueError(f"x0 and u0 must each have a row per run, not {x.shape} and {u.shape}")
        if substeps is not None:
            checks.whole(substeps, "substeps", 1, _MAX_SUBSTEPS)
        fields = dynamics, x, u, matrix(C, "C", None, x.shape[1]), limits, valid, substeps
        for name, value in zip(self.__dataclass_fields__, fields):
            object.__setattr__(self, name, value)

    @classmethod
    def from_control(
        cls,
        sys: NonlinearSystem,
        x0: ArrayLike,
        u0: ArrayLike,
        C: ArrayLike,
        *,
        limits: Limits | None = None,
    ) -> NonlinearPlant:
        """From a continuous python-control ``nlsys``, which is evaluated one run at a time."""
        if not hasattr(sys, "dynamics") or sys.dt:
            raise ValueError("sys must be a continuous python-control system with states")

        def dynamics(t: float, x: Array, u: Array) -> Array:
            return np.transpose([sys.dynamics(t, *run) for run in zip(x.T, u.T)])

        return cls(dynamics, x0, u0, C, limits=limits)


def in_range(plant: NonlinearPlant, x: Array) -> Any:
    """Whether each run, given as a row, is still within the model's range."""
    return True if plant.valid is None else plant.valid(x.T)


def stepper(plant: NonlinearPlant, dt: float) -> Callable[[float, Array, Array], Array]:
    """Advance every run, given as rows, by one sample under a held input."""
    count = plant.substeps or max(math.ceil(dt * _fastest_rate(plant) / _STEP), 2)
    advice = (
        f"It fits with a period under {dt * _MAX_SUBSTEPS / count:.3g}, or without its fastest mode"
    )
    checks.within_limit(count, _MAX_SUBSTEPS, "the plant is stiff: its substeps per sample", advice)
    h = dt / count

    def advance(start: float, states: Array, inputs: Array) -> Array:
        x, u = np.ascontiguousarray(states.T), inputs.T
        for t in start + h * np.arange(count):
            k1 = _slope(plant, t, x, u)
            k2 = _slope(plant, t + h / 2, x + h / 2 * k1, u)
            k3 = _slope(plant, t + h / 2, x + h / 2 * k2, u)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + _slope(plant, t + h, x + h * k3, u))
        return x.T

    return advance


def _slope(plant: NonlinearPlant, t: float, x: Array, u: Array) -> Array:
    slope, rows = np.empty(x.shape), plant.dynamics(t, x, u)
    if len(rows) != len(x):
        raise ValueError(f"dynamics must return {len(x)} derivatives, not {len(rows)}")
    for i, row in enumerate(rows):
        slope[i] = row
    return slope


def _fastest_rate(plant: NonlinearPlant) -> float:
    """The largest eigenvalue of the Jacobian at the working points, by finite differences."""
    x, u = plant.x0.T, plant.u0.T
    nudges = np.diag(1e-6 * np.maximum(np.abs(x).max(axis=1), 1e-3))[..., None]
    columns = [(_slope(plant, 0, x + d, u) - _slope(plant, 0, x, u)) / d.max() for d in nudges]
    jacobians = checks.finite_array(np.transpose(columns), "dynamics at x0")
    return float(np.abs(np.linalg.eigvals(jacobians)).max())
