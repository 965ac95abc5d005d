"""The INTECO magnetic-levitation rig: (13) and Table 1 of Hypiusova and Rosinova (2021)."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.checks import Array
from statespace_bridge.analysis.simulation import Scenario
from statespace_bridge.model.nonlinear import NonlinearPlant
from statespace_bridge.model.system import PolytopicSystem

POSITIONS = (0.008, 0.010, 0.012)
DT = 0.001
OUTPUT = ((1.0, 0.0, 0.0),)
REFERENCE_RUN = Scenario(duration=1.0, step=0.001, anti_windup=False)


@dataclass(frozen=True, kw_only=True)
class Maglev:
    """A steel ball under an electromagnet, in SI units.

    The states are the ball's distance below the coil, its velocity, and the coil's current.
    The input is the amplifier's command. `travel` is not from the paper: a ball beyond it, or
    on the coil, counts as dropped.

    Examples
    --------
    >>> x0, u0 = Maglev().equilibrium(0.010)
    >>> x0.round(4)
    array([0.01  , 0.    , 0.9139])
    """

    mass: float = 0.023
    gravity: float = 9.81
    fem_p1: float = 0.017521
    fem_p2: float = 0.0058231
    fi_p1: float = 1.4142e-4
    fi_p2: float = 4.5626e-3
    ci: float = -0.4
    ki: float = 4.4
    i_min: float = 0.03884
    u_min: float = 0.00498
    u_max: float = 1.0
    travel: float = 0.02

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            signed = name in ("ci", "i_min", "u_min")
            checks.number(getattr(self, name), name, -np.inf if signed else 0)

    def dynamics(self, t: float, x: Array, u: Array, mass: ArrayLike | None = None) -> list[Any]:
        """The derivatives of the states. The current does not fall below `i_min`."""
        position, velocity, current = x
        force = current**2 * self.fem_p1 / self.fem_p2 * np.exp(-position / self.fem_p2)
        drive = (self.ki * u[0] + self.ci - current) / self._lag(position)
        drive = np.where(current > self.i_min, drive, np.maximum(drive, 0))
        return [velocity, self.gravity - force / 2 / (self.mass if mass is None else mass), drive]

    def _lag(self, position: Any) -> Any:
        return self.fi_p1 / self.fi_p2 * np.exp(-position / self.fi_p2)

    def equilibrium(self, position: float) -> tuple[Array, Array]:
        """The state and the input that hold the ball at `position`."""
        position = checks.number(position, "position", 0, self.travel)
        pull = self.fem_p1 / self.fem_p2 * np.exp(-position / self.fem_p2)
        current = np.sqrt(2 * self.mass * self.gravity / pull)
        return np.array([position, 0, current]), np.array([(current - self.ci) / self.ki])

    def linearize(self, positions: ArrayLike = POSITIONS, dt: float = DT) -> PolytopicSystem:
        """The linear model at each position, behind a zero-order hold; ``dt=0`` for continuous."""
        vertices: list[Any] = []
        for position in checks.finite_array(positions, "positions").ravel():
            current, lag = self.equilibrium(position)[0][2], self._lag(position)
            acceleration = [self.gravity / self.fem_p2, 0, -2 * self.gravity / current]
            vertices.append(
                ([[0, 1, 0], acceleration, [0, 0, -1 / lag]], [0, 0, self.ki / lag], OUTPUT)
            )
        system = PolytopicSystem(vertices, dt=0)
        return system.sample(dt) if checks.period(dt, continuous=True) else system

    def plant(
        self, positions: ArrayLike = POSITIONS, mass: ArrayLike | None = None
    ) -> NonlinearPlant:
        """The rig for `simulate`: a run per position, each at rest with its own ball `mass`."""
        places = checks.finite_array(positions, "positions").ravel()
        masses = checks.finite_array(self.mass if mass is None else mass, "mass").ravel()
        if len(masses) not in (1, len(places)):
            raise ValueError("mass must be one number, or one for each position")
        masses = np.broadcast_to(masses, places.shape)
        rest = [replace(self, mass=m).equilibrium(place) for place, m in zip(places, masses)]
        return NonlinearPlant(
            partial(self.dynamics, mass=masses),
            [x for x, _ in rest],
            [u for _, u in rest],
            OUTPUT,
            limits=(self.u_min, self.u_max),
            valid=self._holds_ball,
        )

    def _holds_ball(self, x: Array) -> Array:
        return (x[0] > 0) & (x[0] < self.travel)

    def to_control(self) -> Any:
        """The rig as a python-control ``nlsys`` from ``u`` to ``y``, input limits included."""
        import control

        return control.nlsys(
            lambda t, x, u, params: self.dynamics(t, x, np.clip(u, self.u_min, self.u_max)),
            lambda t, x, u, params: x[:1],
            inputs="u",
            outputs="y",
            states=["position", "velocity", "current"],
            name="maglev",
        )
