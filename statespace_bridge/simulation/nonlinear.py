"""Describe a continuous nonlinear plant, and integrate it between the controller's samples.

The integrator is the classical fourth-order Runge-Kutta method with a fixed step. All runs advance
together. The user's functions get a column for each run, and the simulator keeps a row for each.
"""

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

_LONGEST_STEP = 0.25  # of the Runge-Kutta method, in time constants of the fastest mode
_MIN_SUBSTEPS = 2  # the fewest Runge-Kutta steps per sample, unless the user sets them
_MAX_SUBSTEPS = 1000  # the most Runge-Kutta steps per sample
_DIFFERENCE_STEP = 1e-6  # of the Jacobian's finite differences, relative to the state's size
_LEAST_STATE_SIZE = 1e-3  # stands in for the size of a state that is near zero

# The derivatives of the states, with one entry per state.
Derivatives = Sequence[ArrayLike] | Array
# Maps the time, the states (runs, n) and the held inputs (runs, m) to the states one sample later.
Stepper = Callable[[float, Array, Array], Array]


class NonlinearSystem(Protocol):
    """This is the part of a python-control ``nlsys`` that the simulator uses."""

    @property
    def dt(self) -> float | None: ...

    def dynamics(self, t: float, x: Array, u: Array) -> Array: ...


@dataclass(frozen=True, init=False, eq=False)
class NonlinearPlant:
    """A continuous plant ``x' = dynamics(t, x, u)``, ``y = C x``, at one or more working points.

    `simulate` makes one run from each working point.

    Parameters
    ----------
    dynamics : callable
        The function ``dynamics(t, x, u)``. It gets x and u with a column per run, so ``x[0]`` is
        the first state of every run, and returns the derivatives in the same way. Ordinary NumPy
        code does this by itself.
    x0 : array_like, shape (states,) or (runs, states)
        The state at rest.
    u0 : array_like, shape (inputs,) or (runs, inputs)
        The input that holds the plant there.
    C : array_like, shape (outputs, states)
        The matrix that gives the outputs.
    limits : tuple or sequence of tuples, optional
        The limits ``(low, high)`` on the inputs, or one such pair per input.
    valid : callable, optional
        The function ``valid(x)``, which is false for a run that has left the model's range.
    substeps : int, optional
        The number of fourth-order Runge-Kutta steps per sample. By default there are four per time
        constant of the fastest mode at the working points. Raise it if the plant stiffens away
        from them.

    Attributes
    ----------
    x0, u0 : ndarray
        The working points, with a row per run.
    C : ndarray, shape (outputs, states)
        The matrix that gives the outputs.

    See Also
    --------
    simulate : Run a controller on the plant.

    Examples
    --------
    A tank drains at a rate that is the square root of its level.

    >>> import numpy as np
    >>> import statespace_bridge as ssb
    >>> tank = ssb.NonlinearPlant(lambda t, x, u: [u[0] - np.sqrt(x[0])], x0=[4], u0=[2], C=[1])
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
        x = np.atleast_2d(checks.finite_array(x0, "x0"))
        u = np.atleast_2d(checks.finite_array(u0, "u0"))
        if x.ndim > 2 or u.ndim > 2 or len(x) != len(u):
            raise ValueError(f"x0 and u0 must each have a row per run, not {x.shape} and {u.shape}")
        if substeps is not None:
            checks.whole(substeps, "substeps", 1, _MAX_SUBSTEPS)
        fields = {
            "dynamics": dynamics,
            "x0": x,
            "u0": u,
            "C": matrix(C, "C", None, x.shape[1]),
            "limits": limits,
            "valid": valid,
            "substeps": substeps,
        }
        for name, value in fields.items():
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
        """Build a plant from a continuous system of python-control.

        The system is evaluated one run at a time, which is slower than a function of all runs.

        Parameters
        ----------
        sys : control.NonlinearIOSystem
            A continuous system with states. Its own output function is not used.
        x0 : array_like, shape (states,) or (runs, states)
            The state at rest.
        u0 : array_like, shape (inputs,) or (runs, inputs)
            The input that holds the plant there.
        C : array_like, shape (outputs, states)
            The matrix that gives the outputs.
        limits : tuple or sequence of tuples, optional
            The limits ``(low, high)`` on the inputs, or one such pair per input.

        Returns
        -------
        NonlinearPlant
            The plant, with a run for each working point.

        Raises
        ------
        ValueError
            If `sys` is discrete, or has no ``dynamics``.
        """
        if not hasattr(sys, "dynamics") or sys.dt:
            raise ValueError("sys must be a continuous python-control system with states")

        def dynamics(t: float, x: Array, u: Array) -> Array:
            return np.transpose([sys.dynamics(t, state, inputs) for state, inputs in zip(x.T, u.T)])

        return cls(dynamics, x0, u0, C, limits=limits)


def in_range(plant: NonlinearPlant, x: Array) -> Any:
    """Return whether each run is still within the model's range, for x of shape (runs, states)."""
    return True if plant.valid is None else plant.valid(x.T)


def stepper(plant: NonlinearPlant, dt: float) -> Stepper:
    """Return a function that advances every run by `dt` seconds under a held input."""
    substeps = plant.substeps
    if substeps is None:
        substeps = max(math.ceil(dt * _fastest_rate(plant) / _LONGEST_STEP), _MIN_SUBSTEPS)
    longest_period = dt * _MAX_SUBSTEPS / substeps
    checks.within_limit(
        substeps,
        _MAX_SUBSTEPS,
        "the plant is stiff: its substeps per sample",
        f"It fits with a period under {longest_period:.3g}, or without its fastest mode",
    )
    h = dt / substeps

    def advance(start: float, states: Array, inputs: Array) -> Array:
        """Take the Runge-Kutta steps of the sample that begins at the time `start`."""
        x = np.ascontiguousarray(states.T)
        u = inputs.T
        for t in start + h * np.arange(substeps):
            k1 = _derivatives(plant, t, x, u)
            k2 = _derivatives(plant, t + h / 2, x + h / 2 * k1, u)
            k3 = _derivatives(plant, t + h / 2, x + h / 2 * k2, u)
            k4 = _derivatives(plant, t + h, x + h * k3, u)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return x.T

    return advance


def _derivatives(plant: NonlinearPlant, t: float, x: Array, u: Array) -> Array:
    """Return the user's derivatives with the shape of x, which is (states, runs)."""
    rows = plant.dynamics(t, x, u)
    if len(rows) != len(x):
        raise ValueError(f"dynamics must return {len(x)} derivatives, not {len(rows)}")
    derivatives = np.empty(x.shape)
    for i, row in enumerate(rows):
        derivatives[i] = row  # a single number serves all runs
    return derivatives


def _fastest_rate(plant: NonlinearPlant) -> float:
    """Return the Jacobian's largest spectral radius over the working points, in 1/s."""
    x = plant.x0.T
    u = plant.u0.T
    state_sizes = np.maximum(np.abs(x).max(axis=1), _LEAST_STATE_SIZE)
    perturbations = np.diag(_DIFFERENCE_STEP * state_sizes)[..., None]
    columns = [
        (_derivatives(plant, 0, x + dx, u) - _derivatives(plant, 0, x, u)) / dx.max()
        for dx in perturbations
    ]
    jacobians = checks.finite_array(np.transpose(columns), "dynamics at x0")
    return float(np.abs(np.linalg.eigvals(jacobians)).max())
