"""The output-feedback controller, in state space."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from polyrobust import Controller, checks, formatting
from polyrobust.checks import Array
from polyrobust.controllers.controller import BaseController, own_poles
from polyrobust.controllers.runner import ON_THE_CIRCLE, Chain, Limits, input_limits
from polyrobust.plants.discretisation import unrounded_discrete
from polyrobust.polynomials.exact import Exact, transfer
from statespace_bridge.controllers.state_feedback import VectorRunner, signal_names, symbols
from statespace_bridge.systems.matrices import matrix

_TRACKING_RADIUS = 0.95


class PIDGains(NamedTuple):
    """The matrices of ``u = (kp + ki / s + kd s / (tf s + 1)) e``."""

    kp: Array
    ki: Array
    kd: Array
    tf: float

    def sample(self, dt: float) -> OutputFeedback:
        """By backward differences, with an integrator and a filter for each output that has one."""
        unit, lag = np.eye(self.kp.shape[1]), self.tf + dt
        sums, filters = self.ki.any(axis=0), self.kd.any(axis=0)
        A = np.diag(np.repeat([1, 1 - dt / lag], [sums.sum(), filters.sum()]))
        B = np.vstack([unit[sums], unit[filters] * dt / lag])
        C = np.hstack([self.ki[:, sums] * dt, -self.kd[:, filters] / lag])
        return OutputFeedback(A, B, C, self.kp + self.ki * dt + self.kd / lag, dt)


@dataclass(frozen=True, init=False, eq=False)
class OutputFeedback(BaseController):
    """The control law ``x+ = A x + B e + Bw w``, ``u = C x + D e + Dw w``, with ``e = w - y``.

    On a plant with more signals, it measures the last outputs and drives the last inputs.

    Parameters
    ----------
    A, B, C, D : array_like
        For a static gain, the first three are empty.
    dt : float or True
        0 is continuous.
    Bw, Dw : array_like, optional
        The reference's own path, beside the error's. It moves no pole. By default there is none.

    Examples
    --------
    >>> print(OutputFeedback([[1]], [[1]], [[0.5]], [[2]], dt=0.1))
    u[k] = 0.5 x[k] + 2 e[k]
    x[k+1] = x[k] + e[k]
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float
    Bw: Array
    Dw: Array

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike,
        dt: float = True,
        *,
        Bw: ArrayLike | None = None,
        Dw: ArrayLike | None = None,
    ) -> None:
        direct, n = matrix(D, "D", None, None), len(np.atleast_1d(A)) * bool(np.size(A))
        m, p = direct.shape
        given: dict[str, Any] = {"A": A, "B": B, "C": C, "Bw": Bw, "Dw": Dw}
        for (name, value), shape in zip(given.items(), [(n, n), (n, p), (m, n), (n, p), (m, p)]):
            empty = value is None or (0 in shape and not np.size(value))
            object.__setattr__(
                self, name, np.zeros(shape) if empty else matrix(value, name, *shape)
            )
        object.__setattr__(self, "D", direct)
        object.__setattr__(self, "dt", checks.period(dt, continuous=True))

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    def to_control(self) -> Any:
        """A python-control ``StateSpace`` from ``e`` to ``u``, for ``control.feedback``.

        It leaves out the reference's own path, so for responses to that use `to_state_space`.
        """
        import control

        u, e = (signal_names(*signal) for signal in zip("ue", self.D.shape))
        return control.ss(self.A, self.B, self.C, self.D, self.dt, inputs=e, outputs=u)

    def to_state_space(self) -> Any:
        """The whole law as one ``StateSpace``, with inputs ``w`` and ``y`` and output ``u``."""
        import control

        (m, p), pairs = self.D.shape, ((self.B, self.Bw), (self.D, self.Dw))
        B, D = (np.hstack([on_e + on_w, -on_e]) for on_e, on_w in pairs)
        inputs = signal_names("w", p) + signal_names("y", p)
        return control.ss(
            self.A, B, self.C, D, self.dt, inputs=inputs, outputs=signal_names("u", m)
        )

    def to_pid(self) -> PIDGains:
        """The feedback gains of a PID design, without `Bw` and `Dw`. By backward differences."""
        rates = bool(self.dt) - np.diag(self.A)
        sums, filters = rates == 0, np.unique(rates[rates != 0])
        if np.any(self.A - np.diag(np.diag(self.A))) or len(filters) > 1:
            raise ValueError("this is no PID: its states must be integrators, and equal filters")
        rate, period = filters[0] if len(filters) else 1.0, float(self.dt)
        integral, lagging = (self.C[:, own] @ self.B[own] for own in (sums, ~sums))
        kick, lag = -lagging / rate + 0.0, (period or 1) / rate
        kp = self.D - kick - integral * bool(period)
        return PIDGains(kp, integral / (period or 1), kick * lag, (lag - period) * len(filters))

    def difference_equation(self, digits: int = 17) -> str:
        """The law, a line per input and state. The default digits lose no bit."""
        now, following = ("[k]", "[k+1]") if self.dt else ("", "'")

        (m, p), n = self.D.shape, self.order
        known = symbols("x", n, now) + symbols("e", p, now) + symbols("w", p, now)
        rows = np.block([[self.C, self.D, self.Dw], [self.A, self.B, self.Bw]])
        return "\n".join(
            f"{name} = {formatting.signed_sum(zip(row, known), digits)}"
            for name, row in zip(symbols("u", m, now) + symbols("x", n, following), rows)
        )

    def start(self, *, limits: Limits | None = None, anti_windup: bool = True) -> OutputRunner:
        """Start the controller from rest. Call ``step(w, y)`` on the result once per sample.

        Signals and `limits` are deviations from the working point. `limits` is one pair
        ``(low, high)``, or a pair per input. The anti-windup is by back-calculation.
        """
        if not self.dt:
            raise ValueError("the controller is continuous: design it on the sampled plant")
        return OutputRunner(self, input_limits(limits, len(self.D)), anti_windup)

    def __str__(self) -> str:
        return self.difference_equation(6)


@own_poles.register
def _(law: OutputFeedback) -> Array:
    return np.linalg.eigvals(law.A) if law.dt else np.zeros(0)


def from_polynomials(law: Controller) -> OutputFeedback:
    """The same law, with the links of its chain as the states."""
    if max(*law.order, len(law.t) - 1) == 0:
        return OutputFeedback([], [], [], [law.q], law.dt, Dw=[law.t - law.q])
    chain = Chain.of(law.p, law.q, law.t, anti_windup=False)
    n = len(chain.p) - 1
    sums = np.diag(np.arange(n) >= n - chain.sums)
    A = np.eye(n, k=1) + sums - np.outer(chain.p[1:], np.eye(1, n))
    B, Bw = ((c[1:] - chain.p[1:] * c[0])[:, None] for c in (chain.q, chain.t - chain.q))
    D, Dw = [chain.q[:1]], [chain.t[:1] - chain.q[:1]]
    return OutputFeedback(A, B, np.eye(1, n), D, law.dt, Bw=Bw, Dw=Dw)


def with_reference(law: OutputFeedback, t: Array) -> OutputFeedback:
    """A single loop's law, with the reference path that makes it ``p u = t w - q y``."""
    q, p, _ = polynomials(law)
    wanted = Exact.of(t) - q
    Dw = wanted.rounded()[:1]
    paths = transfer(law.A, np.eye(law.order), law.C)[0].rounded()[0].T
    rest = (wanted - p * Exact.of(Dw)).rounded()
    Bw = np.linalg.lstsq(np.pad(paths, ((0, len(rest) - len(paths)), (0, 0))), rest)[0]
    return replace(law, Bw=Bw[:, None], Dw=Dw[None])


def polynomials(law: OutputFeedback) -> tuple[Exact, Exact, Exact]:
    """The q, p and t of a law with one input and one output, exactly."""
    q, p = unrounded_discrete((law.A, law.B, law.C, law.D))
    return q, p, q + unrounded_discrete((law.A, law.Bw, law.C, law.Dw))[0]


def tracking_gain(law: OutputFeedback) -> Array:
    """The L through which ``u - demand`` enters the states, with ``A - L C`` stable.

    Where the controller's zeros are stable, its poles move onto them at a limit: Hanus's
    conditioning, which for a PI is tracking in one integral time. Otherwise, the poles that wind
    up are mirrored in a circle, and the others stay.
    """

    def stable(A: Array) -> bool:
        return bool(np.abs(np.linalg.eigvals(A)).max(initial=0) < 1 - ON_THE_CIRCLE)

    if stable(law.A):
        return np.zeros(law.C.T.shape)
    if stable(law.A - (gain := law.B @ np.linalg.pinv(law.D)) @ law.C):
        return gain
    A, (scale, _) = linalg.matrix_balance(law.A, permute=False, separate=True)
    T, U, count = linalg.schur(A, sort=lambda x, y: math.hypot(x, y) >= 1 - ON_THE_CIRCLE)
    modes = scale[:, None] * U[:, :count]
    F, C = T[:count, :count] / _TRACKING_RADIUS, law.C @ modes
    # With no process noise, the Riccati equation is a Lyapunov equation in the inverse.
    back = np.linalg.inv(F)
    seen = linalg.solve_discrete_lyapunov(back.T, back.T @ C.T @ C @ back)
    gain = modes @ (_TRACKING_RADIUS * F @ np.linalg.pinv(seen + C.T @ C, 1e-15) @ C.T)
    if not stable(law.A - gain @ law.C):
        raise ValueError("a state of the controller winds up unseen: use anti_windup=False")
    return gain


class OutputRunner(VectorRunner):
    """A running output feedback."""

    def __init__(self, law: OutputFeedback, limits: tuple[Array, Array], anti_windup: bool) -> None:
        super().__init__(law.order, len(law.D), limits)
        self._law, limited = law, anti_windup and np.isfinite(limits).any()
        self._tracking = tracking_gain(law) if limited else np.zeros(law.C.T.shape)

    def _signals(self, w: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """The error, and a reference for each output."""
        reference = np.zeros(self._law.D.shape[1]) + np.asarray(w)
        return reference - np.asarray(y), reference

    def demand(self, w: ArrayLike, y: ArrayLike) -> Array:
        """What `step` would return without limits. The controller does not advance."""
        law, (error, reference) = self._law, self._signals(w, y)
        return self._state @ law.C.T + error @ law.D.T + reference @ law.Dw.T

    @np.errstate(all="ignore")
    def step(self, w: ArrayLike, y: ArrayLike) -> Array:
        """Advance by one sample: the inputs for the references `w` and the measurements `y`."""
        demand = self.demand(w, y)
        u = self._limited(demand)
        law, (error, reference) = self._law, self._signals(w, y)
        x = self._state @ law.A.T + error @ law.B.T + reference @ law.Bw.T
        return self._advance(demand, x + (u - demand) @ self._tracking.T, u)
