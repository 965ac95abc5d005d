"""Model the INTECO magnetic-levitation rig, by (13) and Table 1 of Hypiusova and Rosinova (2021).

The equations are in the docstring of `Maglev`. The private functions take numbers or formulas, so
that a box of the rig's parameters can be traced and proved.
"""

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

POSITIONS = (0.008, 0.010, 0.012)  # the paper's working points, in metres
DT = 0.001  # the paper's sampling period, in seconds
OUTPUT = ((1.0, 0.0, 0.0),)  # the matrix C, which measures the position
# A step of 1 mm, followed for 1 s. The published controllers have no anti-windup.
REFERENCE_RUN = Scenario(duration=1.0, step=0.001, anti_windup=False)

_SIGNED_FIELDS = ("ci", "i_min", "u_min")  # all the other parameters must be positive


@dataclass(frozen=True, kw_only=True)
class Maglev:
    r"""A steel ball that is held under an electromagnet, in SI units.

    The states are the ball's distance below the coil, its velocity, and the coil's current. The
    input is the amplifier's command. The defaults describe the INTECO rig of [1]_. Each parameter
    is also a read-only attribute.

    Parameters
    ----------
    mass : float, default 0.023
        The ball's mass :math:`m`, in kg.
    gravity : float, default 9.81
        The acceleration of gravity :math:`g`, in m/s^2.
    fem_p1 : float, default 0.017521
        The magnetic force's coefficient :math:`F_1`, in H.
    fem_p2 : float, default 0.0058231
        The distance :math:`F_2` over which that force decays, in m.
    fi_p1 : float, default 1.4142e-4
        The coefficient :math:`f_1` of the coil's time constant, in m s.
    fi_p2 : float, default 4.5626e-3
        The distance :math:`f_2` over which that time constant decays, in m.
    ci : float, default -0.4
        The amplifier's offset :math:`c_i`, in A.
    ki : float, default 4.4
        The amplifier's gain :math:`k_i`, in A per unit of input.
    i_min : float, default 0.03884
        The current below which the coil's current does not fall, in A.
    u_min, u_max : float, default 0.00498 and 1
        The limits on the input.
    travel : float, default 0.02
        A ball beyond this distance in m, or on the coil, counts as dropped. It is not from the
        paper.

    See Also
    --------
    published_gains : Return the state feedbacks that were published for the rig.

    Notes
    -----
    With the position :math:`x` and the current :math:`i`, the model is

    .. math::

        \ddot x = g - \frac{i^2}{2 m} \frac{F_1}{F_2} e^{-x / F_2}, \qquad
        \frac{f_1}{f_2} e^{-x / f_2} \frac{di}{dt} = k_i u + c_i - i.

    References
    ----------
    .. [1] M. Hypiusova and D. Rosinova, "Discrete-time pole-region robust controller for magnetic
       levitation plant", 2021.

    Examples
    --------
    >>> from statespace_bridge.maglev import Maglev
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
        """Check that every parameter is a finite number of the right sign."""
        for field in fields(self):
            lower_limit = -np.inf if field.name in _SIGNED_FIELDS else 0
            checks.number(getattr(self, field.name), field.name, lower_limit)

    def dynamics(self, t: float, x: Array, u: Array, mass: ArrayLike | None = None) -> list[Any]:
        """Compute the derivatives of the states.

        The current does not fall below `i_min`. The input is not limited here.

        Parameters
        ----------
        t : float
            The time, on which the rig does not depend.
        x : ndarray, shape (3,) or (3, runs)
            The position, the velocity and the current.
        u : ndarray, shape (1,) or (1, runs)
            The amplifier's command.
        mass : float or array_like, optional
            A mass to use instead of the rig's own, or one for each run.

        Returns
        -------
        list
            The three derivatives, each a number or an array of shape (runs,).
        """
        position, velocity, current = x
        if mass is None:
            mass = self.mass
        twice_force = current**2 * self.fem_p1 / self.fem_p2 * np.exp(-position / self.fem_p2)
        acceleration = self.gravity - twice_force / 2 / mass

        time_constant = _coil_time_constant(position, self.fi_p1, self.fi_p2)
        current_rate = (self.ki * u[0] + self.ci - current) / time_constant
        current_rate = np.where(current > self.i_min, current_rate, np.maximum(current_rate, 0))
        return [velocity, acceleration, current_rate]

    def equilibrium(self, position: float) -> tuple[Array, Array]:
        """Compute the state and the input that hold the ball at rest.

        Parameters
        ----------
        position : float
            The ball's distance below the coil, in m.

        Returns
        -------
        x0 : ndarray, shape (3,)
            The position, a velocity of zero, and the current.
        u0 : ndarray, shape (1,)
            The amplifier's command.

        Raises
        ------
        ValueError
            If the position is not between 0 and `travel`.
        """
        position = checks.number(position, "position", 0, self.travel)
        current = _holding_current(position, self.mass, self.gravity, self.fem_p1, self.fem_p2)
        command = (current - self.ci) / self.ki
        return np.array([position, 0, current]), np.array([command])

    def linearize(
        self,
        positions: ArrayLike = POSITIONS,
        dt: float = DT,
        *,
        parameters: Mapping[str, Interval] | None = None,
    ) -> PolytopicSystem:
        """Linearise the rig at several positions, or over a box of its parameters.

        Parameters
        ----------
        positions : array_like, default (0.008, 0.010, 0.012)
            The working points, in m.
        dt : float, default 0.001
            The period of the zero-order hold in seconds, or 0 for continuous time.
        parameters : mapping of str to (low, high), optional
            Ranges of ``"position"`` and of any of the rig's own parameters. Unless it is given
            here, the position ranges from the least of `positions` to the greatest.

        Returns
        -------
        PolytopicSystem
            The hull with a vertex for each position or, with `parameters`, the box. Its output is
            the position.

        Raises
        ------
        ValueError
            If a name is unknown, or a value is out of its range.

        Examples
        --------
        >>> from statespace_bridge.maglev import Maglev
        >>> print(Maglev().linearize(parameters={"mass": (0.016, 0.039)}).box)
        position in [0.008, 0.012], mass in [0.016, 0.039]
        """
        points = checks.finite_array(positions, "positions").ravel()
        model = partial(_linear_model, **asdict(self))
        if parameters is not None:
            ranges = checked_ranges({"position": (points.min(), points.max()), **parameters})
            self._check_ranges(ranges)
            return PolytopicSystem.from_parameters(model, ranges, dt=dt)

        for position in points:
            self.equilibrium(position)  # raises if it is out of range
        system = PolytopicSystem([model(position=position) for position in points], dt=0)
        return system.sample(dt) if checks.period(dt, continuous=True) else system

    def _check_ranges(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        """Raise ValueError unless all names are known, and the lows and the highs are valid."""
        unknown = ranges.keys() - {"position", *asdict(self)}
        if unknown:
            name = next(iter(unknown))
            raise ValueError(f"the rig has no {name!r}, only position, {', '.join(asdict(self))}")
        for end in (0, 1):
            values = {name: ends[end] for name, ends in ranges.items()}
            position = values.pop("position")
            replace(self, **values).equilibrium(position)

    def plant(
        self, positions: ArrayLike = POSITIONS, mass: ArrayLike | None = None
    ) -> NonlinearPlant:
        """Build the nonlinear rig for `~statespace_bridge.simulate`, with a run for each position.

        Parameters
        ----------
        positions : array_like, default (0.008, 0.010, 0.012)
            The position at which each run starts at rest, in m.
        mass : float or array_like, optional
            The ball's mass in kg, or one for each position. By default it is the rig's own.

        Returns
        -------
        NonlinearPlant
            The rig with its input limits. A run is lost if its ball is dropped.

        Raises
        ------
        ValueError
            If a position is out of range, or the masses do not match the positions.
        """
        points = checks.finite_array(positions, "positions").ravel()
        masses = checks.finite_array(self.mass if mass is None else mass, "mass").ravel()
        if len(masses) not in (1, len(points)):
            raise ValueError("mass must be one number, or one for each position")
        masses = np.broadcast_to(masses, points.shape)
        equilibria = [
            replace(self, mass=ball_mass).equilibrium(position)
            for position, ball_mass in zip(points, masses)
        ]
        return NonlinearPlant(
            partial(self.dynamics, mass=masses),
            x0=[x0 for x0, _ in equilibria],
            u0=[u0 for _, u0 in equilibria],
            C=OUTPUT,
            limits=(self.u_min, self.u_max),
            valid=self._holds_ball,
        )

    def _holds_ball(self, x: Array) -> Array:
        """Return whether the ball is between the coil and `travel`, for x of shape (3, runs)."""
        position = x[0]
        return (position > 0) & (position < self.travel)

    def to_control(self) -> Any:
        """Convert the rig to a nonlinear system of python-control.

        Returns
        -------
        control.NonlinearIOSystem
            The continuous rig from ``u`` to the position ``y``, with its input limits.
        """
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
    """Return the current, in A, whose force ``coefficient i^2 / 2`` equals the ball's weight."""
    coefficient = fem_p1 / fem_p2 * np.exp(-position / fem_p2)
    return np.sqrt(2 * mass * gravity / coefficient)


def _coil_time_constant(position: Any, fi_p1: Any, fi_p2: Any) -> Any:
    """Return the time constant of the coil's current, in seconds."""
    return fi_p1 / fi_p2 * np.exp(-position / fi_p2)


def _linear_model(*, position: Any, **rig: Any) -> tuple[Any, Any, Any]:
    """Return the continuous (A, B, C) about the equilibrium at `position`, for the rig's fields."""
    gravity = rig["gravity"]
    time_constant = _coil_time_constant(position, rig["fi_p1"], rig["fi_p2"])
    current = _holding_current(position, rig["mass"], gravity, rig["fem_p1"], rig["fem_p2"])
    A = [
        [0, 1, 0],
        [gravity / rig["fem_p2"], 0, -2 * gravity / current],
        [0, 0, -1 / time_constant],
    ]
    B = [0, 0, rig["ki"] / time_constant]
    return A, B, OUTPUT
