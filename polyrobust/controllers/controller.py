"""The polynomial controller, and the continuous PID of the classical baselines."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks, formatting
from polyrobust.checks import Array
from polyrobust.controllers.runner import Runner, input_limits
from polyrobust.plants import interop
from polyrobust.plants.interop import LinearSystem
from polyrobust.plants.plant import Plant, stack, transfer_function
from polyrobust.polynomials.expansions import roots
from polyrobust.polynomials.integrators import static_gain

_ROUNDING, _WEIGHTED = 1e-13, 1e-8  # as shares of q: a term that is none, and a t that is the same


class BaseController:
    """A law from the reference and the measurement to the plant's input, of any kind."""

    dt: float


@dataclass(frozen=True, init=False, eq=False)
class Controller(BaseController):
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
        data, dt = interop.read_siso(sys, "controller")
        if dt == 0 and (len(data.den) > 1 if isinstance(data, interop.Transfer) else len(data[0])):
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
        forward, backward = (interop.Transfer(top, p).matrices() for top in (t, -q))
        B, D = (np.vstack([forward[i], backward[i]]).T for i in (2, 3))
        A, C = forward[0].T, forward[1].T
        return control.ss(A, B, C, D, self.dt, inputs=["w", "y"], outputs="u")

    def to_pid(self) -> PID:
        """The whole law as a P, PD, PI or PID, with its filter and its set-point weights.

        `PID.sample` gives the controller back. If no weights give this `t`, a warning says so.
        """
        others = np.trim_zeros(np.cumsum(self.p)[:-1] if self.has_integrator else self.p, "b")
        pole = -others[1] if len(others) == 2 else 0.0
        if len(others) > 2 or len(self.q) > 2 + self.has_integrator or not 0 <= pole < 1:
            raise ValueError(
                "this is no PID: that needs q of degree 2 or less, and p = (1, -1), perhaps times "
                "a filter's (1, -pole) with the pole in [0, 1)"
            )
        lag = self.dt / (1 - pole)

        def gains(top: Array) -> tuple[float, float, float]:
            top = top if self.has_integrator else np.convolve(top, [1, -1])
            powers, total = np.arange(len(top)), math.fsum(top) * self.has_integrator
            integral = total / (1 - pole)
            kp = -(top @ powers + pole * integral) / (1 - pole)
            kd = (top @ (powers * (powers - 1) / 2) - pole * kp) * lag
            return float(kp), integral / self.dt, kd if abs(kd) > _ROUNDING * abs(kp) * lag else 0.0

        (kp, ki, kd), (bkp, _, ckd) = gains(self.q), gains(self.t)
        b, c = (round(x / gain, 12) + 0.0 if gain else 1.0 for x, gain in ((bkp, kp), (ckd, kd)))
        pid = PID(kp, ki, kd, pole * lag, b, c)
        wanted, given = stack([self.t, pid.sample(self.dt).t])
        if np.abs(wanted - given).max() > _WEIGHTED * np.abs(self.q).max():
            warnings.warn(
                "no set-point weights give this t: b and c only come near it", stacklevel=2
            )
        return pid

    def difference_equation(self, digits: int = 17) -> str:
        """The law solved for ``u[k]``. The default digits reproduce every coefficient."""
        terms = [
            (gain, f"{signal}[k-{lag}]" if lag else f"{signal}[k]")
            for signal, gains in (("u", -self.p), ("w", self.t), ("y", -self.q))
            for lag, gain in enumerate(gains)
        ]
        return f"u[k] = {formatting.signed_sum(terms[1:], digits)}"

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
AnyController = BaseController | LinearSystem | ArrayLike  # an array is a gain on a system's state


def as_controller(controller: Any) -> Controller:
    """Take a `Controller`, or a discrete system that acts on the error."""
    if interop.is_system(controller):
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
    """The continuous law ``u = kp (b w - y) + ki / s (w - y) + kd s / (tf s + 1) (c w - y)``.

    b and c are the set-point weights. In the standard form, the gain is kp, with `ti` and `td`.

    Examples
    --------
    >>> print(PID(2, 0.5, 1, b=0.4, c=0))
    parallel form: kp 2, ki 0.5, kd 1
    standard form: Kp 2, Ti 4, Td 0.5
    set-point weights: b 0.4, c 0
    """

    kp: float
    ki: float = 0.0
    kd: float = 0.0
    tf: float = 0.0
    b: float = 1.0
    c: float = 1.0

    def __post_init__(self) -> None:
        for name in ("kp", "ki", "kd", "b", "c"):
            object.__setattr__(self, name, checks.number(getattr(self, name), name))
        object.__setattr__(self, "tf", checks.number(self.tf, "tf", 0, ends="[)"))

    @property
    def ti(self) -> float:
        """The integral time. Infinite without integral action."""
        return self.kp / self.ki if self.ki else math.inf

    @property
    def td(self) -> float:
        """The derivative time."""
        return self.kd / self.kp if self.kp else math.inf if self.kd else 0.0

    def __repr__(self) -> str:
        usual = {"tf": 0, "b": 1, "c": 1}
        given = (f"{k}={v!r}" for k, v in vars(self).items() if v != usual.get(k))
        return f"PID({', '.join(given)})"

    def __str__(self) -> str:
        def listed(always: str, integral: str = "", derivative: str = "") -> str:
            return ", ".join(
                filter(None, [always, integral * bool(self.ki), derivative * bool(self.kd)])
            )

        lag = f", filter time {self.tf:.5g}" if self.tf else ""
        parallel = listed(f"kp {self.kp:.5g}", f"ki {self.ki:.5g}", f"kd {self.kd:.5g}{lag}")
        standard = listed(f"Kp {self.kp:.5g}", f"Ti {self.ti:.5g}", f"Td {self.td:.5g}{lag}")
        weights = listed(f"b {self.b:.4g}", derivative=f"c {self.c:.4g}")
        return f"parallel form: {parallel}\nstandard form: {standard}\nset-point weights: {weights}"

    def sample(self, dt: float) -> Controller:
        """The digital PID, by backward differences: ``s = (1 - z^-1) / dt``."""
        return sampled_pid(checks.period(dt), *vars(self).values())

    def to_control(self) -> Any:
        """The continuous ``TransferFunction`` from ``e`` to ``u``, without the weights."""
        import control

        num = [self.kd + self.kp * self.tf, self.kp + self.ki * self.tf, self.ki]
        den = [self.tf, 1, 0]
        kept = slice(None if self.ki else -1)
        return control.tf(num[kept], den[kept], 0, inputs="e", outputs="u")


def sampled_pid(
    dt: float, kp: float, ki: float, kd: float, tf: float, b: float, c: float
) -> Controller:
    lag, step = dt + tf, ki * dt
    pole = (1 + tf / lag) - 1  # so that 1 + pole is exact

    def top(kp: float, rate: float) -> Array:
        if ki:
            return np.array(
                [kp + step + rate, -kp - pole * (kp + step) - 2 * rate, pole * kp + rate]
            )
        return np.array([kp + rate, -pole * kp - rate])

    q, t, p = (
        top(kp, kd / lag),
        top(b * kp, c * kd / lag),
        [1, -1 - pole, pole] if ki else [1, -pole],
    )
    if ki:  # the static gain stays 1 under fast sampling
        t[0] += math.fsum(q) - math.fsum(t)
    q, p, t = (stack([np.array(part)])[0] for part in (q, p, t))
    return Controller(q, p, dt, t=t)
