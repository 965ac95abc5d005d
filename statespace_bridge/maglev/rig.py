"""The INTECO magnetic-levitation rig: (13) and Table 1 of Hypiusova and Rosinova (2021)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.checks import Array, Interval
from polyrobust.formulas.parameters import checked_ranges
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.simulation.nonlinear import NonlinearPlant
from statespace_bridge.simulation.simulator import Scenario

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
        drive = (self.ki * u[0] + self.ci - current) / _lag(position, self.fi_p1, self.fi_p2)
        drive = np.where(current > self.i_min, drive, np.maximum(drive, 0))
        return [velocity, self.gravity - force / 2 / (self.mass if mass is None else mass), drive]

    def equilibrium(self, position: float) -> tuple[Array, Array]:
        """The state and the input that hold the ball at `position`."""
        position = checks.number(position, "position", 0, self.travel)
        current = _holding_current(position, self.mass, self.gravity, self.fem_p1, self.fem_p2)
        return np.array([position, 0, current]), np.array([(current - self.ci) / self.ki])

    def linearize(
        self,
        positions: ArrayLike = POSITIONS,
        dt: float = DT,
        *,
        parameters: Mapping[str, Interval] | None = None,
    ) -> PolytopicSystem:
        """The linear model at each position, behind a zero-order hold; ``dt=0`` for continuous.

        With `parameters` it is a box instead, of ``"position"`` and any of the rig's own fields.
        Unless it is given there, the position ranges from the least of `positions` to the most.

        Examples
        --------
        >>> print(Maglev().linearize(parameters={"mass": (0.016, 0.039)}).box)
        position in [0.008, 0.012], mass in [0.016, 0.039]
        """
        places = checks.finite_array(positions, "positions").ravel()
        if parameters is None:
            for position in places:
                self.equilibrium(position)
            system = PolytopicSystem([_linear(**asdict(self), position=x) for x in places], dt=0)
            return system.sample(dt) if checks.period(dt, continuous=True) else system
        ranges = checked_ranges({"position": (places.min(), places.max()), **parameters})
        for end in (0, 1):
            values = {name: ends[end] for name, ends in ranges.items()}
            for name in values.keys() - {"position", *asdict(self)}:
                raise ValueError(
                    f"the rig has no {name!r}, only position, {', '.join(asdict(self))}"
                )
            position = values.pop("position")
            replace(self, **values).equilibrium(position)
        return PolytopicSystem.from_parameters(partial(_linear, **asdict(self)), ranges, dt=dt)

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


def _holding_current(position: Any, mass: Any, gravity: Any, fem_p1: Any, fem_p2: Any) -> Any:
    pull = fem_p1 / fem_p2 * np.exp(-position / fem_p2)
    return np.sqrt(2 * mass * gravity / pull)


def _lag(position: Any, fi_p1: Any, fi_p2: Any) -> Any:
    """The coil's time constant."""
    return fi_p1 / fi_p2 * np.exp(-position / fi_p2)


def _linear(*, position: Any, **rig: Any) -> tuple[Any, Any, Any]:
    """The continuous ``(A, B, C)`` about an equilibrium, in numbers or in formulas."""
    gravity, lag = rig["gravity"], _lag(position, rig["fi_p1"], rig["fi_p2"])
    current = _holding_current(position, rig["mass"], gravity, rig["fem_p1"], rig["fem_p2"])
    acceleration = [gravity / rig["fem_p2"], 0, -2 * gravity / current]
    return [[0, 1, 0], acceleration, [0, 0, -1 / lag]], [0, 0, rig["ki"] / lag], OUTPUT
