"""The polynomial controller, and the continuous PID of the classical baselines."""

from __future__ import annotations

from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.algebra.integrators import static_gain
from polyrobust.algebra.polynomials import roots
from polyrobust.checks import Array
from polyrobust.model import systems, text
from polyrobust.model.plant import Plant, stack, transfer_function
from polyrobust.model.runner import Runner, input_limits
from polyrobust.model.systems import LinearSystem


class ControlLaw:
    """A law from the reference and the measurement to the plant's input, of any kind."""

    dt: float


@dataclass(frozen=True, init=False, eq=False)
class Controller(ControlLaw):
    """The control law ``p u = t w - q y``, with reference w and measurement y.

    Parameters
    ----------
    q, p : array_like
        Coefficients ascending in z^-1. All three polynomials are divided by ``p[0]``.
    dt : float or True
    t : array_like, optional
        The feed-forward. By default it is `q`: the controller acts on the error ``w - y``.

    Examples
    --------
    >>> print(Controller([2, -1.5], [1, -1], dt=0.1, t=[0.5]))
    u[k] = u[k-1] + 0.5 w[k] - 2 y[k] + 1.5 y[k-1]
    """

    q: Array
    p: Array
    dt: float
    t: Array

    def __init__(
        self, q: ArrayLike, p: ArrayLike, dt: float = True, *, t: ArrayLike | None = None
    ) -> None:
        lead = checks.coefficients(p, "p")[0]
        if lead == 0:
            raise ValueError("p has a zero leading coefficient p[0]")
        for name, value in (("q", q), ("p", p), ("t", q if t is None else t)):
            with np.errstate(over="ignore"):
                scaled = checks.coefficients(value, name) / lead
            object.__setattr__(self, name, checks.coefficients(scaled, f"{name} / p[0]"))
        object.__setattr__(self, "dt", checks.period(dt))

    @classmethod
    def from_control(cls, sys: LinearSystem) -> Controller:
        """The controller that applies a discrete system to the error ``w - y``."""
        data, dt = systems.read_siso(sys, "controller")
        if dt == 0 and (len(data.den) > 1 if isinstance(data, systems.Transfer) else len(data[0])):
            raise ValueError("controller is continuous (dt=0): sample it first")
        fraction = Plant.from_control(sys)
        return cls(fraction.b, fraction.a, fraction.dt)

    @property
    def order(self) -> tuple[int, int]:
        """``(deg p, deg q)``."""
        return len(self.p) - 1, len(self.q) - 1

    @property
    def has_integrator(self) -> bool:
        """Whether ``p(1) = 0``."""
        return static_gain(self.p) == 0

    def to_control(self) -> Any:
        """The feedback part ``q / p``, as a ``TransferFunction`` from ``e`` to ``u``.

        Use it in ``control.feedback`` and ``control.stability_margins``. It leaves out `t`, so
        for responses to the reference use `to_state_space`.
        """
        return transfer_function(self.q, self.p, self.dt, ("e", "u"))

    def to_state_space(self) -> Any:
        """The whole law as one ``StateSpace``, with inputs ``w`` and ``y`` and output ``u``."""
        import control

        p, t, q = stack([self.p, self.t, self.q])
        forward, backward = (systems.Transfer(top, p).matrices() for top in (t, -q))
        B, D = (np.vstack([forward[i], backward[i]]).T for i in (2, 3))
        A, C = forward[0].T, forward[1].T
        return control.ss(A, B, C, D, self.dt, inputs=["w", "y"], outputs="u")

    def to_pid(self) -> PID:
        """The gains of a PI or a PID, and its filter if it has one, as `PID.sample` takes them.

        They describe the feedback ``q / p``, and not `t`. In a design, the reference enters through
        the integral alone, so its proportional and derivative terms act on the measurement.
        """
        pole = self.p[2] if len(self.p) == 3 else 0.0
        if not self.has_integrator or max(self.order) > 2 or not 0 <= pole < 1:
            raise ValueError(
                "this is no PID: that needs q of degree 2 or less, and p = (1, -1), perhaps times "
                "a filter's (1, -pole) with the pole in [0, 1)"
            )
        q0, q1, q2 = np.pad(self.q, (0, 3 - len(self.q)))
        integral = (q0 + q1 + q2) / (1 - pole)
        kp = -(q1 + 2 * q2 + pole * integral) / (1 - pole)
        lag = self.dt / (1 - pole)
        return PID(kp, integral / self.dt, (q2 - pole * kp) * lag, pole * lag)

    def difference_equation(self, digits: int = 17) -> str:
        """The law solved for ``u[k]``. The default digits reproduce every coefficient."""
        terms = [
            (gain, f"{signal}[k-{lag}]" if lag else f"{signal}[k]")
            for signal, gains in (("u", -self.p), ("w", self.t), ("y", -self.q))
            for lag, gain in enumerate(gains)
        ]
        return f"u[k] = {text.signed_sum(terms[1:], digits)}"

    def start(
        self, *, limits: tuple[float, float] | None = None, anti_windup: bool = True
    ) -> Runner:
        """Start the controller from rest. Call ``step(w, y)`` on the result once per sample.

        Signals and `limits` are deviations from the working point. A signal that is not finite
        changes no state: the last output is held, and the result's ``fault`` is true.

        Examples
        --------
        >>> running = Controller([0.5], [1, -1]).start(limits=(-1.2, 1.2))
        >>> [float(running.step(w=1, y=0)) for _ in range(4)]
        [0.5, 1.0, 1.2, 1.2]
        """
        return Runner(self.p, self.q, self.t, np.ravel(input_limits(limits)), anti_windup)

    def __str__(self) -> str:
        return self.difference_equation(6)


ControllerLike = Controller | LinearSystem  # a system acts on the error
AnyController = ControlLaw | LinearSystem | ArrayLike  # an array is a gain on a system's state


def as_controller(controller: Any) -> Controller:
    """Take a `Controller`, or a discrete system that acts on the error."""
    if systems.is_system(controller):
        return Controller.from_control(controller)
    if not isinstance(controller, Controller):
        hint = {"Design": ": pass design.controller", "PID": ": pass pid.sample(dt)"}
        name = type(controller).__name__
        raise TypeError(f"controller must be a Controller, not {name}{hint.get(name, '')}")
    return controller


@singledispatch
def own_poles(law: Any) -> Array:
    """The poles in z of the controller alone. A continuous one gives none."""
    return roots(law.p)


@dataclass(frozen=True)
class PID:
    """The continuous law ``u = (kp + ki / s + kd s / (tf s + 1)) (w - y)``."""

    kp: float
    ki: float = 0.0
    kd: float = 0.0
    tf: float = 0.0

    def __post_init__(self) -> None:
        for name in ("kp", "ki", "kd"):
            object.__setattr__(self, name, checks.number(getattr(self, name), name))
        object.__setattr__(self, "tf", checks.number(self.tf, "tf", 0, ends="[)"))

    def __repr__(self) -> str:
        lag = f", tf={self.tf!r}" if self.tf else ""
        return f"PID(kp={self.kp!r}, ki={self.ki!r}, kd={self.kd!r}{lag})"

    def sample(self, dt: float) -> Controller:
        """The digital PID, by backward differences: ``s = (1 - z^-1) / dt``."""
        lag = checks.period(dt) + self.tf
        rate, pole = self.kd / lag, (1 + self.tf / lag) - 1  # so that 1 + pole is exact
        kp, step = self.kp, self.ki * dt
        if self.ki:
            q = [kp + step + rate, -kp - pole * (kp + step) - 2 * rate, pole * kp + rate]
            p = [1, -1 - pole, pole]
        else:
            q, p = [kp + rate, -pole * kp - rate], [1, -pole]
        return Controller(stack([np.array(q)])[0], stack([np.array(p)])[0], dt)

    def to_control(self) -> Any:
        """The continuous ``TransferFunction`` from ``e`` to ``u``."""
        import control

        num = [self.kd + self.kp * self.tf, self.kp + self.ki * self.tf, self.ki]
        den = [self.tf, 1, 0]
        kept = slice(None if self.ki else -1)
        return control.tf(num[kept], den[kept], 0, inputs="e", outputs="u")
