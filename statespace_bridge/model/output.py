"""The output-feedback controller, in state space."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from polyrobust import Controller, checks
from polyrobust.algebra.exact import Exact
from polyrobust.checks import Array
from polyrobust.model import text
from polyrobust.model.runner import ON_THE_CIRCLE, Chain, Limits, input_limits
from polyrobust.model.sampling import exact_polynomials
from statespace_bridge.model.feedback import VectorRunner, signal_names, symbols
from statespace_bridge.model.matrices import matrix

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
class OutputFeedback:
    """The control law ``x+ = A x + B e``, ``u = C x + D e``, on the error ``e = w - y``.

    On a plant with more signals, it measures the last outputs and drives the last inputs.

    Parameters
    ----------
    A, B, C, D : array_like
        For a static gain, the first three are empty.
    dt : float or True
        0 is continuous.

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

    def __init__(
        self, A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike, dt: float = True
    ) -> None:
        direct, n = matrix(D, "D", None, None), len(np.atleast_1d(A)) * bool(np.size(A))
        m, p = direct.shape
        for name, value, shape in (("A", A, (n, n)), ("B", B, (n, p)), ("C", C, (m, n))):
            empty = not n and not np.size(value)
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
        """A python-control ``StateSpace`` from ``e`` to ``u``, for ``control.feedback``."""
        import control

        u, e = (signal_names(*signal) for signal in zip("ue", self.D.shape))
        return control.ss(self.A, self.B, self.C, self.D, self.dt, inputs=e, outputs=u)

    def to_pid(self) -> PIDGains:
        """The gains of a PI or PID design. A discrete one is by backward differences."""
        rates = bool(self.dt) - np.diag(self.A)
        sums, filters = rates == 0, np.unique(rates[rates != 0])
        if np.any(self.A - np.diag(np.diag(self.A))) or not sums.any() or len(filters) > 1:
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
        known = symbols("x", n, now) + symbols("e", p, now)
        rows = np.block([[self.C, self.D], [self.A, self.B]])
        return "\n".join(
            f"{name} = {text.signed_sum(zip(row, known), digits)}"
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


def from_polynomials(law: Controller) -> OutputFeedback:
    """The feedback ``q / p``, with the links of its chain as the states."""
    if law.order == (0, 0):
        return OutputFeedback([], [], [], [law.q], law.dt)
    chain = Chain.of(law.p, law.q, law.q, anti_windup=False)
    n = len(chain.p) - 1
    A = (
        np.eye(n, k=1)
        + np.diag(np.arange(n) >= n - chain.sums)
        - np.outer(chain.p[1:], np.eye(1, n))
    )
    B = chain.q[1:] - chain.p[1:] * chain.q[0]
    return OutputFeedback(A, B[:, None], np.eye(1, n), [chain.q[:1]], law.dt)


def polynomials(law: OutputFeedback) -> tuple[Exact, Exact]:
    """The q and p of a law with one input and one output, exactly."""
    if not law.order:
        return Exact.of(law.D[0]), Exact.of([1])
    return exact_polynomials((law.A, law.B, law.C, law.D))


def tracking_gain(law: OutputFeedback) -> Array:
    """The L through which ``u - demand`` enters the states, with ``A - L C`` stable.

    Where the controller's zeros are stable, its poles move onto them at a limit: Hanus's
    conditioning, which for a PI is tracking in one integral time. Otherwise, poles outside a circle
    are mirrored in it.
    """

    def stable(A: Array) -> bool:
        return bool(np.abs(np.linalg.eigvals(A)).max(initial=0) < 1 - ON_THE_CIRCLE)

    if stable(law.A):
        return np.zeros(law.C.T.shape)
    if stable(law.A - (gain := law.B @ np.linalg.pinv(law.D)) @ law.C):
        return gain
    A, (scale, _) = linalg.matrix_balance(law.A / _TRACKING_RADIUS, permute=False, separate=True)
    size = np.linalg.norm(law.C * scale, axis=1) + 1e-300
    C, identity = law.C * scale / size[:, None], np.eye(len(size))
    try:
        P = linalg.solve_discrete_are(A.T, C.T, 1e-9 * np.eye(len(A)), identity)
    except ValueError:
        raise ValueError(
            "a state of the controller winds up unseen: use anti_windup=False"
        ) from None
    gain = A @ P @ C.T @ np.linalg.inv(identity + C @ P @ C.T)
    return _TRACKING_RADIUS * scale[:, None] * gain / size


class OutputRunner(VectorRunner):
    """A running output feedback."""

    def __init__(self, law: OutputFeedback, limits: tuple[Array, Array], anti_windup: bool) -> None:
        super().__init__(law.order, len(law.D), limits)
        self._law, limited = law, anti_windup and np.isfinite(limits).any()
        self._tracking = tracking_gain(law) if limited else np.zeros(law.C.T.shape)

    def _error(self, w: ArrayLike, y: ArrayLike) -> Array:
        return np.zeros(self._law.D.shape[1]) + np.asarray(w) - np.asarray(y)

    def demand(self, w: ArrayLike, y: ArrayLike) -> Array:
        """What `step` would return without limits. The controller does not advance."""
        return self._state @ self._law.C.T + self._error(w, y) @ self._law.D.T

    @np.errstate(all="ignore")
    def step(self, w: ArrayLike, y: ArrayLike) -> Array:
        """Advance by one sample: the inputs for the references `w` and the measurements `y`."""
        demand = self.demand(w, y)
        u = self._limited(demand)
        x = self._state @ self._law.A.T + self._error(w, y) @ self._law.B.T
        return self._advance(demand, x + (u - demand) @ self._tracking.T, u)
