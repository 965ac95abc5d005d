"""Sampled-data simulation of either kind of controller, with many runs at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import polyrobust as pr
from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.controllers.controller import BaseController, ControllerLike, as_controller
from polyrobust.controllers.runner import Limits, Runner, input_limits
from polyrobust.plants.interop import require_siso
from statespace_bridge.analysis.output_feedback_loop import ILL_POSED
from statespace_bridge.controllers.output_feedback import OutputFeedback, OutputRunner
from statespace_bridge.controllers.state_feedback import StateFeedback, split_gains
from statespace_bridge.controllers.state_feedback import StateFeedbackRunner as StateRunner
from statespace_bridge.families.polytopic_system import Systems
from statespace_bridge.simulation.nonlinear import NonlinearPlant
from statespace_bridge.simulation.simulated_plant import SimulatedPlant, times


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """What happens in a simulation. Every run starts at rest at its working point.

    Parameters
    ----------
    duration : float
        In seconds, or in samples where dt is True.
    step : float or one per output
        The change of the reference at time 0.
    limits : (low, high), or a pair per input, optional
        On the input. By default a nonlinear plant's own.
    anti_windup : bool
    noise : float or one per output
        The standard deviation of white noise on the measured outputs.
    quantum : float or one per output
        The sensor's resolution. Noise and resolution reach a state feedback through the states
        that make up the outputs.
    disturbance : float or one per input
        A step added to the plant's input at `disturbance_time`.
    seed : int
    """

    duration: float
    step: ArrayLike = 1.0
    limits: Limits | None = None
    anti_windup: bool = True
    noise: ArrayLike = 0.0
    quantum: ArrayLike = 0.0
    disturbance: ArrayLike = 0.0
    disturbance_time: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        checks.number(self.duration, "duration", 0)
        checks.number(self.disturbance_time, "disturbance_time", 0, ends="[)")
        checks.whole(self.seed, "seed", 0, 2**63)
        for name in ("step", "noise", "quantum", "disturbance"):
            values = checks.finite_array(getattr(self, name), name)
            if name in ("noise", "quantum") and values.min() < 0:
                raise ValueError(f"{name} must not be negative")
        if self.limits is not None:
            input_limits(self.limits, len(self.limits) if hasattr(self.limits, "__len__") else 1)


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The signals of every run. The measures are per run, and infinite for a run that was lost.

    Attributes
    ----------
    time : ndarray, shape (samples,)
    y, u : ndarray, shape (runs, channels, samples)
        The true output, and the input as applied.
    w, y0, u0 : ndarray, shape (runs, channels)
        The reference, and the working point.
    lost : ndarray, shape (runs,)
        When a run diverged (to a million times the step) or left the plant's range, such as a
        dropped ball; else NaN. Its signals are NaN from then on.
    """

    time: Array
    y: Array
    u: Array
    w: Array
    y0: Array
    u0: Array
    lost: Array

    @property
    def iae(self) -> Array:
        """The integral of the absolute error."""
        return self._measure(lambda e: pr.iae(e, self.time[1]), self.w[..., None] - self.y)

    @property
    def tv0(self) -> Array:
        """The output's travel beyond a monotonic response."""
        return self._measure(pr.tv0, self.y)

    @property
    def tv1(self) -> Array:
        """The input's travel beyond a single pulse."""
        return self._measure(pr.tv1, self.u)

    def _measure(self, measure: Callable[[Array], Array], signal: Array) -> Array:
        return np.where(np.isnan(self.lost), measure(np.nan_to_num(signal)).sum(axis=1), np.inf)

    def __repr__(self) -> str:
        means = f"IAE {self.iae.mean():.4g}, TV0 {self.tv0.mean():.3g}, TV1 {self.tv1.mean():.3g}"
        return f"runs: {len(self.lost)}, lost: {np.isfinite(self.lost).sum()}; mean {means}"


def simulate(
    plant: NonlinearPlant | Systems,
    controller: ControllerLike | StateFeedback | OutputFeedback,
    scenario: Scenario,
) -> Simulation:
    """Run a digital controller on a nonlinear plant, or on each vertex of a linear family.

    Parameters
    ----------
    plant : NonlinearPlant, PolytopicSystem, PlantFamily, or discrete systems
    controller : Controller, StateFeedback or OutputFeedback
    scenario : Scenario

    Examples
    --------
    >>> plant, law = pr.Plant([0, 0.5], [1, -0.5], dt=1), pr.Controller([2, -1], [1, -1], dt=1)
    >>> simulate(plant, law, Scenario(duration=3)).y[0, 0]
    array([0., 1., 1., 1.])
    """
    return simulate_side_by_side(plant, [controller], scenario)[0]


def simulate_side_by_side(
    plant: Any, controllers: list[Any], scenario: Scenario
) -> list[Simulation]:
    """Give each controller an equal stretch of the plant's runs, and the same noise."""
    laws = [c if isinstance(c, BaseController) else as_controller(c) for c in controllers]
    if not isinstance(scenario, Scenario):
        raise TypeError(f"scenario must be a Scenario, not {scenario!r:.60}")
    model = SimulatedPlant.of(
        plant, laws[0].dt, any(isinstance(law, StateFeedback) for law in laws)
    )
    (total, outputs, _), inputs = model.C.shape, model.u0.shape[1]
    runs = total // len(laws)
    samples = scenario.duration / model.dt * total
    longest = f"A duration of {checks.MAX_SAMPLES // total * model.dt:g} fits"
    checks.within_limit(samples, checks.MAX_SAMPLES, "samples times runs", longest)
    time = np.arange(max(round(scenario.duration / model.dt), 1) + 1) * float(model.dt)
    limits = input_limits(model.limits if scenario.limits is None else scenario.limits, inputs)
    step, noise, quantum, disturbance = channel_signals(scenario, outputs, inputs)
    delay_intervals = [slice(i * runs, (i + 1) * runs) for i in range(len(laws))]
    loops = [
        (_controller(law, model, own, limits, step, scenario.anti_windup), own)
        for law, own in zip(laws, delay_intervals)
    ]
    random, grain = np.random.default_rng(scenario.seed), np.where(quantum > 0, quantum, 1)

    x, y0 = model.x0, times(model.C, model.x0)
    ys, us = np.empty((len(time), total, outputs)), np.empty((len(time), total, inputs))
    lost = np.full(total, np.nan)
    astray = 1e6 * np.abs(step).max() if step.all() and not disturbance.any() else np.inf
    with np.errstate(all="ignore"):  # a run that diverges is reported as lost
        for k, t in enumerate(time):
            y = times(model.C, x)
            bounded = (np.abs(x) < 1e100).all(axis=1) & (np.abs(y - y0) < astray).all(axis=1)
            gone = ~(bounded & model.valid(x))
            if gone.any():
                lost = np.fmin(lost, np.where(gone, t, np.nan))
                x, y = np.where(gone[:, None], model.x0, x), np.where(gone[:, None], y0, y)
            push = disturbance * (t >= scenario.disturbance_time - 1e-9 * model.dt)
            measured = y = y + model.D @ push
            if noise.any():
                measured = y + np.tile(
                    noise * random.standard_normal((runs, outputs)), (len(laws), 1)
                )
            if quantum.any():
                measured = np.where(quantum > 0, np.round(measured / grain) * grain, measured)
            seen = x - model.x0, measured - y0, measured - y
            u = np.concatenate(
                [control(*(signal[own] for signal in seen)) for control, own in loops]
            )
            ys[k], us[k] = y + times(model.D, u), model.u0 + u
            x = model.advance(t, x, us[k] + push)
    after = time[:, None] >= lost
    ys[after], us[after] = np.nan, np.nan
    signals = ys.transpose(1, 2, 0), us.transpose(1, 2, 0), y0 + step, y0, model.u0, lost
    return [Simulation(time, *(signal[own] for signal in signals)) for own in delay_intervals]


def _controller(
    law: Any,
    model: SimulatedPlant,
    runs: slice,
    limits: tuple[Array, Array],
    w: Array,
    anti_windup: bool,
) -> Callable[[Array, Array, Array], Array]:
    """The input from the deviations of the state and the measurement, and the sensor's error."""
    (outputs, inputs), (low, high) = model.D.shape[1:], (end - model.u0[runs] for end in limits)
    if isinstance(law, StateFeedback):
        on_x, _, on_w, _ = split_gains(law)
        if on_x.shape != (inputs, model.x0.shape[1]):
            raise ValueError(
                f"K acts on {on_x.shape[1]} states and {len(on_x)} inputs: not this plant's"
            )
        if on_w.shape[1] != outputs or (law.W is None and law.integrated is None):
            raise ValueError("the controller needs W or an integrator for each output")
        feedback, spread = StateRunner(law, (low, high), anti_windup), np.linalg.pinv(model.C[runs])
        return lambda x, y, error: feedback.step(w, x + times(spread, error))
    if isinstance(law, OutputFeedback):
        return _on_outputs(law, model.D[runs], (low, high), w, anti_windup)
    require_siso(inputs, outputs, "the plant")
    low, high, direct = low[:, 0], high[:, 0], model.D[runs, 0, 0]
    loop = 1 + law.q[0] * direct
    if np.any(loop == 0) or np.any((loop < 0) & np.isfinite([low, high]).any(axis=0)):
        raise ValueError(ILL_POSED)
    runner = Runner(law.p, law.q, law.t, (low, high), anti_windup)

    def control(x: Array, y: Array, error: Array) -> Array:
        seen = y[:, 0]
        if direct.any():  # the measurement depends on this very input: solve for both
            u = runner.demand(w[0], seen) / loop
            seen = seen + direct * np.clip(u, low, high)
        return runner.step(w[0], seen)[:, None]

    return control


def _on_outputs(
    law: OutputFeedback, direct: Array, limits: tuple[Array, Array], w: Array, anti_windup: bool
) -> Callable[[Array, Array, Array], Array]:
    """With feedthrough, the measurement depends on this very input, so both are solved for."""
    if law.D.shape[::-1] != direct.shape[1:]:
        raise ValueError(
            "the controller must measure every output and drive every input: of a generalised "
            "plant, simulate the part from u to y"
        )
    runner, loop, unit = OutputRunner(law, limits, anti_windup), law.D @ direct, np.eye(len(law.D))

    def control(x: Array, y: Array, error: Array) -> Array:
        if not direct.any():
            return runner.step(w, y)
        demand, free = runner.demand(w, y), np.ones(loop.shape[:2], dtype=bool)
        u = 0 * demand
        for _ in range(2 * len(unit) + 1):  # inputs at a limit stay there, and the rest follow
            u = times(np.linalg.pinv(unit + free[..., None] * loop), np.where(free, demand, u))
            wanted = demand - times(loop, u)
            limited = np.clip(wanted, *limits)
            if not (np.abs(limited - u) > 1e-9 * np.abs(demand).max()).any():
                return runner.step(w, y + times(direct, u))
            u, free = limited, limited == wanted
        raise ValueError(ILL_POSED)

    return control


def channel_signals(scenario: Scenario, outputs: int, inputs: int) -> list[Array]:
    """The step, noise, quantum and disturbance, with one value per channel."""
    signals = []
    for name in ("step", "noise", "quantum", "disturbance"):
        count, of = (inputs, "input") if name == "disturbance" else (outputs, "output")
        values = np.asarray(getattr(scenario, name), dtype=float)
        if values.shape not in ((), (1,), (count,)):
            raise ValueError(f"{name} must be one number, or one per {of}: the plant has {count}")
        signals.append(np.broadcast_to(values, count))
    return signals
