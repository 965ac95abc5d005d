"""The state-feedback controller."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks, formatting
from polyrobust.checks import Array
from polyrobust.controllers.controller import BaseController, own_poles
from polyrobust.controllers.runner import Limits, input_limits
from polyrobust.plants.interop import is_system
from statespace_bridge.families.polytopic_system import (
    PolytopicSystem,
    Systems,
    as_system,
    has_outputs,
    require_few_states,
)
from statespace_bridge.systems.matrices import matrix


def symbols(signal: str, count: int, when: str) -> list[str]:
    """As a law's text has them, such as ``x1[k]``."""
    return [f"{signal}{i + 1 if count > 1 else ''}{when}" for i in range(count)]


def signal_names(signal: str, count: int) -> list[str]:
    return [signal] if count == 1 else [f"{signal}[{i}]" for i in range(count)]


@dataclass(frozen=True, init=False, eq=False)
class StateFeedback(BaseController):
    """The control law ``u = W w - K x``.

    With integral action the last entries of x are the controller's own states v, and
    ``v+ = v + integrated x - w``.

    Parameters
    ----------
    K : array_like, shape (inputs, states)
    dt : float or True
        0 is continuous.
    W : array_like, shape (inputs, references), optional
    integrated : array_like, shape (references, plant states), optional
    """

    K: Array
    dt: float
    W: Array | None
    integrated: Array | None

    def __init__(
        self,
        K: ArrayLike,
        dt: float = True,
        *,
        W: ArrayLike | None = None,
        integrated: ArrayLike | None = None,
    ) -> None:
        gain = matrix(K, "K", None, None)
        outputs = None if integrated is None else matrix(integrated, "integrated", None, None)
        if outputs is not None and sum(outputs.shape) != gain.shape[1]:
            raise ValueError(f"K must have {sum(outputs.shape)} columns: states, then integrators")
        references = None if outputs is None else len(outputs)
        object.__setattr__(self, "K", gain)
        object.__setattr__(self, "dt", checks.period(dt, continuous=True))
        object.__setattr__(self, "W", None if W is None else matrix(W, "W", len(gain), references))
        object.__setattr__(self, "integrated", outputs)

    def sample(self, dt: float) -> StateFeedback:
        """A continuous law run every `dt`. The integral becomes a sum, so its gain is scaled."""
        if self.dt:
            raise ValueError("the controller is discrete already")
        on_x, on_v, _, _ = split_gains(self)
        gain = np.hstack([on_x, on_v * checks.number(dt, "dt", 0)])
        return StateFeedback(gain, dt, W=self.W, integrated=self.integrated)

    def to_control(self) -> Any:
        """The law as a python-control ``StateSpace``, with inputs ``w`` and ``x``, output ``u``."""
        import control

        on_x, on_v, on_w, outputs = split_gains(self)
        r, references = len(outputs), on_w.shape[1]
        return control.ss(
            np.eye(r) * bool(self.dt),
            np.hstack([-np.eye(r, references), outputs]),
            -on_v,
            np.hstack([on_w, -on_x]),
            self.dt,
            inputs=signal_names("w", references) + [f"x[{i}]" for i in range(on_x.shape[1])],
            outputs=signal_names("u", len(on_x)),
        )

    def difference_equation(self, digits: int = 17) -> str:
        """The law, a line per input and integrator. The default digits lose no bit."""
        on_x, _on_v, on_w, outputs = split_gains(self)
        now = "[k]" if self.dt else ""

        x, v = symbols("x", on_x.shape[1], now), symbols("v", len(outputs), now)
        w = symbols("w", on_w.shape[1], now)
        lines = [
            f"{u} = {formatting.signed_sum(zip(gains, w + x + v), digits)}"
            for u, gains in zip(symbols("u", len(on_x), now), np.hstack([on_w, -self.K]))
        ]
        for state, reference, row in zip(v, w, outputs):
            terms = [(float(bool(self.dt)), state), *zip(row, x), (-1.0, reference)]
            following = state.replace("[k]", "[k+1]") if self.dt else f"{state}'"
            lines.append(f"{following} = {formatting.signed_sum(terms, digits)}")
        return "\n".join(lines)

    def start(
        self, *, limits: Limits | None = None, anti_windup: bool = True
    ) -> StateFeedbackRunner:
        """Start the controller from rest. Call ``step(w, x)`` on the result once per sample.

        Signals and `limits` are deviations from the working point. `limits` is one pair
        ``(low, high)``, or a pair per input. With `anti_windup`, the integrators stand still
        while they would drive a saturated input further out.
        """
        if not self.dt:
            raise ValueError("the controller is continuous: sample it first")
        return StateFeedbackRunner(self, input_limits(limits, len(self.K)), anti_windup)

    def __str__(self) -> str:
        return self.difference_equation(6)


Gain = StateFeedback | ArrayLike


class Gains(NamedTuple):
    """A state feedback's gains by signal, and its integrated outputs. Absent ones are empty."""

    on_x: Array
    on_v: Array
    on_w: Array
    outputs: Array


def split_gains(law: StateFeedback) -> Gains:
    m, n = law.K.shape
    outputs = np.zeros((0, n)) if law.integrated is None else law.integrated
    on_w = np.zeros((m, len(outputs) or 1)) if law.W is None else law.W
    return Gains(law.K[:, : outputs.shape[1]], law.K[:, outputs.shape[1] :], on_w, outputs)


@own_poles.register
def _(law: StateFeedback) -> Array:
    return np.ones(len(split_gains(law).outputs) * bool(law.dt))


class VectorRunner:
    """A running law with limited inputs. Signals are vectors, or have one row per run.

    Attributes
    ----------
    fault : bool, or one per run
        Whether the last step met a number that is not finite, and so held the output.
    """

    def __init__(self, states: int, inputs: int, limits: tuple[Array, Array]) -> None:
        self._low, self._high = limits
        self._state, self._u = np.zeros(states), self._limited(np.zeros(inputs))
        self.fault: Any = False

    def _limited(self, demand: Array) -> Array:
        return np.minimum(np.maximum(demand, self._low), self._high)

    def _advance(self, demand: Array, state: Array, u: Array) -> Array:
        """Take on a new state and inputs, except in the runs that have a fault."""
        self.fault = ~np.isfinite(demand.sum(axis=-1) + state.sum(axis=-1))
        if self.fault.any():
            held = self.fault[..., None]
            state, u = np.where(held, self._state, state), np.where(held, self._u, u)
        self._state, self._u = state, u.copy()
        return u


class StateFeedbackRunner(VectorRunner):
    """A running state feedback. Its own state is that of its integrators."""

    def __init__(self, law: StateFeedback, limits: tuple[Array, Array], anti_windup: bool) -> None:
        self._on_x, self._on_v, self._on_w, self._outputs = split_gains(law)
        self._anti_windup = anti_windup
        super().__init__(len(self._outputs), len(self._on_x), limits)

    @np.errstate(all="ignore")
    def step(self, w: ArrayLike, x: ArrayLike) -> Array:
        """Advance by one sample: the inputs for the references `w` and the plant's state `x`."""
        reference, state = np.zeros(self._on_w.shape[1]) + np.asarray(w), np.atleast_1d(x)
        v = self._state
        demand = reference @ self._on_w.T - state @ self._on_x.T - v @ self._on_v.T
        u = self._limited(demand)
        if len(self._outputs):
            error = state @ self._outputs.T - reference
            winding = self._anti_windup & ((u - demand) @ self._on_v * error > 0)
            v = v + np.where(winding, 0, error)
        return self._advance(demand, v, u)


def gain_for(system: PolytopicSystem, controller: Gain) -> Array:
    """K, from a `StateFeedback` or an array, checked against the system."""
    if isinstance(controller, StateFeedback):
        checks.common_period([system.dt, controller.dt], "the system and the controller")
        controller = controller.K
    elif isinstance(controller, BaseController) or is_system(controller):
        raise TypeError("K must be a gain on the state here: for a dynamic controller, use verify")
    require_few_states(system)
    return matrix(controller, "K", system.inputs, system.states)


def loop_for(system: Systems, controller: Gain) -> tuple[PolytopicSystem, Array]:
    """The system, with the controller's integrators if it lacks them, and K."""
    plant = as_system(system)
    integrated = getattr(controller, "integrated", None)
    if integrated is not None and not np.array_equal(integrated, cast(Array, plant.integrated)):
        alone = plant.without_integrator()
        plant = alone.with_integrator(integrated) if alone.states == integrated.shape[1] else plant
    return plant, gain_for(plant, controller)


def reference_gain(system: Systems, K: Gain) -> Array:
    """The W of ``u = W w - K x`` that gives the family's centre unit static gain from w to y.

    In discrete time and without feedthrough, ``W = (C (I - A + B K)^-1 B)^-1``.
    """
    plant = as_system(system)
    gain = gain_for(plant, K)
    if not has_outputs(plant):
        raise ValueError("a reference gain needs outputs: build the system with C")
    A, B, C, D = plant.uncertainty.nominal.matrices
    try:
        settled = np.linalg.solve(np.eye(len(A)) * bool(plant.dt) - A + B @ gain, B)
    except np.linalg.LinAlgError:
        raise ValueError("the closed loop integrates, so it has no static gain") from None
    static = (C - D @ gain) @ settled + D
    size = np.abs(C - D @ gain) @ np.abs(settled) + np.abs(D)
    rows = np.maximum(size.max(axis=1, keepdims=True), 1e-300)
    columns = np.maximum((size / rows).max(axis=0), 1e-300)
    if np.linalg.matrix_rank(static / rows / columns, 1e-10) < len(C):
        raise ValueError("the inputs cannot hold every output at a value of its own")
    return np.linalg.pinv(static / rows / columns) / columns[:, None] / rows.T


def feedback_for(system: PolytopicSystem, K: Array) -> StateFeedback:
    """A gain with its integrators or, where there is one, its reference gain."""
    try:
        W = reference_gain(system, K) if system.integrated is None else None
    except ValueError:
        W = None
    return StateFeedback(K, system.dt, W=W, integrated=system.integrated)
