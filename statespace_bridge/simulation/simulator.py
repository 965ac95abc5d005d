"""Simulate a digital controller of any kind on many runs of a plant at once.

At each sample the simulator:

1. marks as lost any run that has diverged or left the plant's range;
2. measures the outputs, with the sensor's noise and resolution;
3. lets each controller compute its limited input;
4. records the true output and that input;
5. advances the plant under the held input plus the disturbance.

A simulation shows what happens in one scenario, and proves nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import polyrobust as pr
from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.controllers.controller import BaseController, ControllerLike, as_controller
from polyrobust.controllers.runner import Limits, input_limits
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.controllers.state_feedback import StateFeedback
from statespace_bridge.families.polytopic_system import Systems
from statespace_bridge.simulation.nonlinear import NonlinearPlant
from statespace_bridge.simulation.simulated_controller import ControlStep, start_controller
from statespace_bridge.simulation.simulated_plant import SimulatedPlant, times

_MAX_SEED = 2**63  # the largest seed of the noise
_DIVERGED_OUTPUT = 1e6  # a run is lost when an output moves by this multiple of the step
_DIVERGED_STATE = 1e100  # or when a state reaches this size
_TIME_TOLERANCE = 1e-9  # a time this fraction of a period after a sample falls on that sample


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The reference step, disturbance, sensor and input limits of a simulation.

    Every run starts at rest at its working point. Each parameter is also a read-only attribute.

    Parameters
    ----------
    duration : float
        The length of the simulation in seconds, or in samples where dt is True.
    step : float or array_like, default 1
        The change of the reference at time 0: one number, or one per output.
    limits : tuple or sequence of tuples, optional
        The limits ``(low, high)`` on the inputs, or one such pair per input. By default they are
        a nonlinear plant's own.
    anti_windup : bool, default True
        Whether the controller's states allow for an input that is at its limit.
    noise : float or array_like, default 0
        The standard deviation of white noise on the measured outputs: one number, or one per
        output.
    quantum : float or array_like, default 0
        The sensor's resolution: one number, or one per output. Noise and resolution reach a state
        feedback through the states that make up the outputs.
    disturbance : float or array_like, default 0
        A step that is added to the plant's input: one number, or one per input.
    disturbance_time : float, default 0
        When the disturbance starts, in the units of `duration`.
    seed : int, default 0
        The seed of the noise.

    See Also
    --------
    simulate : Run a controller through a scenario.

    Examples
    --------
    Here the reference stays where it is, and a load arrives after 2 s.

    >>> import statespace_bridge as ssb
    >>> load = ssb.Scenario(duration=10, step=0, disturbance=0.2, disturbance_time=2)
    >>> load.disturbance
    0.2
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
        """Check all that can be checked without knowing the plant."""
        checks.number(self.duration, "duration", 0)
        checks.number(self.disturbance_time, "disturbance_time", 0, ends="[)")
        checks.whole(self.seed, "seed", 0, _MAX_SEED)
        for name in ("step", "noise", "quantum", "disturbance"):
            values = checks.finite_array(getattr(self, name), name)
            if name in ("noise", "quantum") and values.min() < 0:
                raise ValueError(f"{name} must not be negative")
        if self.limits is not None:
            inputs = len(self.limits) if hasattr(self.limits, "__len__") else 1
            input_limits(self.limits, inputs)


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The signals of every run of a simulation, and their performance metrics.

    `simulate` returns it. Each parameter is also a read-only attribute. The metrics `iae`, `tv0`
    and `tv1` have one value per run, summed over the channels, and are infinite for a lost run.

    Parameters
    ----------
    time : ndarray, shape (samples,)
        The time of each sample, from 0.
    y : ndarray, shape (runs, outputs, samples)
        The true output, without the sensor's noise and resolution.
    u : ndarray, shape (runs, inputs, samples)
        The input as applied: within its limits, and without the disturbance.
    w : ndarray, shape (runs, outputs)
        The reference after its step.
    y0 : ndarray, shape (runs, outputs)
        The output at the working point.
    u0 : ndarray, shape (runs, inputs)
        The input at the working point.
    lost : ndarray, shape (runs,)
        The time at which a run diverged (to a million times the step) or left the plant's range,
        as a dropped ball does. Its signals are NaN from then on. For any other run it is NaN.

    See Also
    --------
    simulate : Run a controller on a plant.

    Examples
    --------
    >>> import polyrobust as pr
    >>> import statespace_bridge as ssb
    >>> plant = pr.Plant([0, 0.5], [1, -0.5], dt=1)
    >>> controller = pr.Controller([2, -1], [1, -1], dt=1)
    >>> result = ssb.simulate(plant, controller, ssb.Scenario(duration=3))
    >>> result.y.shape
    (1, 1, 4)
    >>> result.iae
    array([1.])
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
        """The integral of the absolute error, for each run."""
        dt = self.time[1]
        return self._per_run(lambda error: pr.iae(error, dt), self.w[..., None] - self.y)

    @property
    def tv0(self) -> Array:
        """The output's total variation beyond that of a monotonic response, for each run."""
        return self._per_run(pr.tv0, self.y)

    @property
    def tv1(self) -> Array:
        """The input's total variation beyond that of a single pulse, for each run."""
        return self._per_run(pr.tv1, self.u)

    def _per_run(self, metric: Callable[[Array], Array], signal: Array) -> Array:
        """Sum a metric over the channels of each run, and give infinity for a lost run."""
        totals = metric(np.nan_to_num(signal)).sum(axis=1)
        return np.where(np.isnan(self.lost), totals, np.inf)

    def __repr__(self) -> str:
        means = f"IAE {self.iae.mean():.4g}, TV0 {self.tv0.mean():.3g}, TV1 {self.tv1.mean():.3g}"
        return f"runs: {len(self.lost)}, lost: {np.isfinite(self.lost).sum()}; mean {means}"


def simulate(
    plant: NonlinearPlant | Systems,
    controller: ControllerLike | StateFeedback | OutputFeedback,
    scenario: Scenario,
) -> Simulation:
    """Run a digital controller on a nonlinear plant, or on each vertex of a linear family.

    The controller acts on deviations from each run's working point, and its input is held between
    samples. A run that diverges or leaves the plant's range is reported as lost, and is no error.

    Parameters
    ----------
    plant : NonlinearPlant, PolytopicSystem, PlantFamily or discrete systems
        The plant. There is one run for each of its working points or vertices.
    controller : Controller, StateFeedback or OutputFeedback
        A discrete controller, whose period is that of the simulation.
    scenario : Scenario
        The reference step, the disturbance, the sensor and the limits on the input.

    Returns
    -------
    Simulation
        The signals and the metrics of every run.

    Raises
    ------
    ValueError
        If the controller is continuous or does not fit the plant, or if the loop is ill-posed.

    See Also
    --------
    verify : Prove a specification for every plant of a linear family.

    Examples
    --------
    A deadbeat controller reaches the reference in one sample.

    >>> import polyrobust as pr
    >>> import statespace_bridge as ssb
    >>> plant = pr.Plant([0, 0.5], [1, -0.5], dt=1)
    >>> controller = pr.Controller([2, -1], [1, -1], dt=1)
    >>> ssb.simulate(plant, controller, ssb.Scenario(duration=3)).y[0, 0]
    array([0., 1., 1., 1.])
    """
    return simulate_side_by_side(plant, [controller], scenario)[0]


def simulate_side_by_side(
    plant: Any, controllers: list[Any], scenario: Scenario
) -> list[Simulation]:
    """Simulate several controllers in one pass, and return a `Simulation` for each.

    The plant's runs are dealt out in equal, consecutive groups, one to each controller. Every group
    gets the same noise.
    """
    controllers = [
        controller if isinstance(controller, BaseController) else as_controller(controller)
        for controller in controllers
    ]
    if not isinstance(scenario, Scenario):
        raise TypeError(f"scenario must be a Scenario, not {scenario!r:.60}")
    needs_states = any(isinstance(controller, StateFeedback) for controller in controllers)
    model = SimulatedPlant.of(plant, controllers[0].dt, needs_states)
    runs, outputs, _ = model.C.shape
    inputs = model.u0.shape[1]

    time = _sample_times(scenario.duration, model.dt, runs)
    limits = input_limits(model.limits if scenario.limits is None else scenario.limits, inputs)
    signals = channel_signals(scenario, outputs, inputs)
    groups = _equal_groups(runs, len(controllers))
    control_steps = [
        start_controller(controller, model, group, limits, signals.step, scenario.anti_windup)
        for controller, group in zip(controllers, groups)
    ]
    all_runs = _ClosedLoop(model, control_steps, groups, signals, scenario).run(time)
    return [_select_runs(all_runs, group) for group in groups]


class _ChannelSignals(NamedTuple):
    """These are a scenario's values for each output or, for the disturbance, for each input."""

    step: Array
    noise: Array
    quantum: Array
    disturbance: Array


def channel_signals(scenario: Scenario, outputs: int, inputs: int) -> _ChannelSignals:
    """Give a scenario's signals one value per channel, or raise ValueError if they do not fit."""

    def per_channel(name: str, count: int, channel: str) -> Array:
        """Broadcast one of the scenario's fields to the shape (count,)."""
        values = np.asarray(getattr(scenario, name), dtype=float)
        if values.shape not in ((), (1,), (count,)):
            raise ValueError(
                f"{name} must be one number, or one per {channel}: the plant has {count}"
            )
        return np.broadcast_to(values, count)

    return _ChannelSignals(
        step=per_channel("step", outputs, "output"),
        noise=per_channel("noise", outputs, "output"),
        quantum=per_channel("quantum", outputs, "output"),
        disturbance=per_channel("disturbance", inputs, "input"),
    )


def _sample_times(duration: float, dt: float, runs: int) -> Array:
    """Return at least two times from 0 to `duration`, or raise if the record would be too large."""
    advice = f"A duration of {checks.MAX_SAMPLES // runs * dt:g} fits"
    checks.within_limit(duration / dt * runs, checks.MAX_SAMPLES, "samples times runs", advice)
    periods = max(round(duration / dt), 1)
    return np.arange(periods + 1) * float(dt)


def _equal_groups(runs: int, count: int) -> list[slice]:
    """Divide the runs into `count` consecutive groups of equal size."""
    size = runs // count
    return [slice(i * size, (i + 1) * size) for i in range(count)]


def _select_runs(simulation: Simulation, runs: slice) -> Simulation:
    """Return the part of a simulation that belongs to some of its runs."""
    return Simulation(
        time=simulation.time,
        y=simulation.y[runs],
        u=simulation.u[runs],
        w=simulation.w[runs],
        y0=simulation.y0[runs],
        u0=simulation.u0[runs],
        lost=simulation.lost[runs],
    )


class _ClosedLoop:
    """A closed loop joins all runs of a plant to their sensor and controllers, and is run once.

    Within a sample, x, y and u have a row for each run.
    """

    def __init__(
        self,
        plant: SimulatedPlant,
        control_steps: list[ControlStep],
        groups: list[slice],
        signals: _ChannelSignals,
        scenario: Scenario,
    ) -> None:
        """Connect each of the `control_steps` to its group of runs."""
        self._plant = plant
        self._controllers = list(zip(control_steps, groups))
        self._signals = signals
        self._y0 = times(plant.C, plant.x0)
        self._random = np.random.default_rng(scenario.seed)
        self._quantum_or_one = np.where(signals.quantum > 0, signals.quantum, 1)
        self._disturbance_start = scenario.disturbance_time - _TIME_TOLERANCE * plant.dt

        # The step sets the outputs' scale only if it moves them all, and nothing else does.
        self._max_deviation = np.inf
        if signals.step.all() and not signals.disturbance.any():
            self._max_deviation = _DIVERGED_OUTPUT * np.abs(signals.step).max()

    def run(self, time: Array) -> Simulation:
        """Take the module's five steps at each of these times, and return all runs together."""
        plant = self._plant
        y_record = np.empty((len(time), *self._y0.shape))
        u_record = np.empty((len(time), *plant.u0.shape))
        lost = np.full(len(plant.x0), np.nan)
        x = plant.x0
        with np.errstate(all="ignore"):  # a run that diverges is reported as lost
            for k, t in enumerate(time):
                y = times(plant.C, x)
                is_lost = self._is_lost(x, y)
                if is_lost.any():
                    # Note the first such time, and reset the run so that its numbers stay finite.
                    lost = np.fmin(lost, np.where(is_lost, t, np.nan))
                    x = np.where(is_lost[:, None], plant.x0, x)
                    y = np.where(is_lost[:, None], self._y0, y)

                disturbance = self._disturbance_at(t)
                y = y + plant.D @ disturbance
                u_deviation = self._control(x, y, self._measure(y))
                y_record[k] = y + times(plant.D, u_deviation)
                u_record[k] = plant.u0 + u_deviation
                x = plant.advance(t, x, u_record[k] + disturbance)
        return self._result(time, y_record, u_record, lost)

    def _is_lost(self, x: Array, y: Array) -> Array:
        """Return whether each run has diverged, holds a NaN, or has left the plant's range."""
        state_is_bounded = (np.abs(x) < _DIVERGED_STATE).all(axis=1)
        output_is_bounded = (np.abs(y - self._y0) < self._max_deviation).all(axis=1)
        return ~(state_is_bounded & output_is_bounded & self._plant.valid(x))

    def _disturbance_at(self, t: float) -> Array:
        """Return what is added to the plant's inputs at the time t, with shape (inputs,)."""
        if t >= self._disturbance_start:
            return self._signals.disturbance.copy()
        return 0.0 * self._signals.disturbance

    def _measure(self, y: Array) -> Array:
        """Add the sensor's noise, which is the same in every group, and round to its resolution."""
        noise = self._signals.noise
        quantum = self._signals.quantum
        measured = y
        if noise.any():
            runs, outputs = y.shape
            groups = len(self._controllers)
            group_noise = noise * self._random.standard_normal((runs // groups, outputs))
            measured = y + np.tile(group_noise, (groups, 1))
        if quantum.any():
            rounded = np.round(measured / self._quantum_or_one) * self._quantum_or_one
            measured = np.where(quantum > 0, rounded, measured)
        return measured

    def _control(self, x: Array, y: Array, measured: Array) -> Array:
        """Step every controller, and return the inputs as deviations from the working points."""
        x_deviation = x - self._plant.x0
        y_deviation = measured - self._y0
        sensor_error = measured - y
        return np.concatenate(
            [
                control(x_deviation[group], y_deviation[group], sensor_error[group])
                for control, group in self._controllers
            ]
        )

    def _result(self, time: Array, y_record: Array, u_record: Array, lost: Array) -> Simulation:
        """Blank each run from the time at which it was lost, and move time to the last axis."""
        is_after_loss = time[:, None] >= lost
        y_record[is_after_loss] = np.nan
        u_record[is_after_loss] = np.nan
        return Simulation(
            time=time,
            y=y_record.transpose(1, 2, 0),
            u=u_record.transpose(1, 2, 0),
            w=self._y0 + self._signals.step,
            y0=self._y0,
            u0=self._plant.u0,
            lost=lost,
        )
