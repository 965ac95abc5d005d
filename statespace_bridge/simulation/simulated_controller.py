"""To the simulator, every kind of controller is one function that it calls once per sample.

That function works in deviations from the working point, with a row for each run. It maps the
state x, the measurement y and the sensor's error to the limited input u.

If the plant has a feedthrough D, the measurement ``y + D u`` depends on the very input that is
being computed. The y that is passed in leaves ``D u`` out, and this algebraic loop is solved here.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from polyrobust.checks import Array
from polyrobust.controllers.runner import Runner
from polyrobust.plants.interop import require_siso
from statespace_bridge.analysis.output_feedback_loop import ILL_POSED
from statespace_bridge.controllers.output_feedback import OutputFeedback, OutputRunner
from statespace_bridge.controllers.state_feedback import (
    StateFeedback,
    StateFeedbackRunner,
    split_gains,
)
from statespace_bridge.simulation.simulated_plant import SimulatedPlant, times

# Maps x (runs, states), and y and the sensor's error (runs, outputs), to u (runs, inputs).
ControlStep = Callable[[Array, Array, Array], Array]
# The lower and the upper limits on the inputs.
_InputLimits = tuple[Array, Array]

_LOOP_TOLERANCE = 1e-9  # of the algebraic loop's solution, relative to the largest demanded input


def start_controller(
    controller: Any,
    plant: SimulatedPlant,
    runs: slice,
    limits: _InputLimits,
    w: Array,
    anti_windup: bool,
) -> ControlStep:
    """Check that a controller fits the plant, and start it from rest on some of the plant's runs.

    The `limits` are absolute, each of shape (inputs,). `w` is the reference's step: (outputs,).
    """
    low, high = limits
    deviation_limits = low - plant.u0[runs], high - plant.u0[runs]
    if isinstance(controller, StateFeedback):
        _require_state_feedback_fits(controller, plant)
        return _start_state_feedback(controller, plant.C[runs], deviation_limits, w, anti_windup)
    if isinstance(controller, OutputFeedback):
        return _start_output_feedback(controller, plant.D[runs], deviation_limits, w, anti_windup)
    return _start_rst(controller, plant.D[runs], deviation_limits, w, anti_windup)


def _require_state_feedback_fits(controller: StateFeedback, plant: SimulatedPlant) -> None:
    """Raise ValueError unless the gain has the plant's size and can track each of its outputs."""
    _, outputs, inputs = plant.D.shape
    state_gain, _, reference_gain, _ = split_gains(controller)
    if state_gain.shape != (inputs, plant.x0.shape[1]):
        raise ValueError(
            f"K acts on {state_gain.shape[1]} states and {len(state_gain)} inputs: not this plant's"
        )
    ignores_reference = controller.W is None and controller.integrated is None
    if reference_gain.shape[1] != outputs or ignores_reference:
        raise ValueError("the controller needs W or an integrator for each output")


def _start_state_feedback(
    controller: StateFeedback, C: Array, limits: _InputLimits, w: Array, anti_windup: bool
) -> ControlStep:
    """Start a state feedback, which sees the sensor's error as the least state that explains it."""
    runner = StateFeedbackRunner(controller, limits, anti_windup)
    C_pseudoinverse = np.linalg.pinv(C)

    def control(x: Array, y: Array, sensor_error: Array) -> Array:
        return runner.step(w, x + times(C_pseudoinverse, sensor_error))

    return control


def _start_rst(
    controller: Any, D: Array, limits: _InputLimits, w: Array, anti_windup: bool
) -> ControlStep:
    """Start an RST controller on a plant with one input and one output.

    With a feedthrough d, the unlimited input solves ``(1 + q[0] d) u = demand``. That needs a
    return difference that is not zero and, for a unique solution under limits, is positive.
    """
    _, outputs, inputs = D.shape
    require_siso(inputs, outputs, "the plant")
    low, high = (limit[:, 0] for limit in limits)
    d = D[:, 0, 0]
    return_difference = 1 + controller.q[0] * d
    is_limited = np.isfinite([low, high]).any(axis=0)
    if np.any(return_difference == 0) or np.any((return_difference < 0) & is_limited):
        raise ValueError(ILL_POSED)
    runner = Runner(controller.p, controller.q, controller.t, (low, high), anti_windup)

    def control(x: Array, y: Array, sensor_error: Array) -> Array:
        """Complete the measurement with its feedthrough, and step the controller."""
        measured = y[:, 0]
        if d.any():
            u = runner.demand(w[0], measured) / return_difference
            measured = measured + d * np.clip(u, low, high)
        return runner.step(w[0], measured)[:, None]

    return control


def _start_output_feedback(
    controller: OutputFeedback, D: Array, limits: _InputLimits, w: Array, anti_windup: bool
) -> ControlStep:
    """Start an output feedback on a plant whose feedthrough has shape (runs, outputs, inputs)."""
    if controller.D.shape[::-1] != D.shape[1:]:
        raise ValueError(
            "the controller must measure every output and drive every input: of a generalised "
            "plant, simulate the part from u to y"
        )
    runner = OutputRunner(controller, limits, anti_windup)
    loop_gain = controller.D @ D

    def control(x: Array, y: Array, sensor_error: Array) -> Array:
        """Complete the measurement with its feedthrough, and step the controller."""
        if D.any():
            u = _solve_algebraic_loop(runner.demand(w, y), loop_gain, limits)
            y = y + times(D, u)
        return runner.step(w, y)

    return control


def _solve_algebraic_loop(demand: Array, loop_gain: Array, limits: _InputLimits) -> Array:
    """Solve ``u = clip(demand - loop_gain u)`` by an active-set iteration, or raise ValueError.

    `demand` has shape (runs, inputs), and `loop_gain` has shape (runs, inputs, inputs). In each
    iteration the inputs at a limit stay there, and the linear equations are solved for the rest.
    """
    runs, inputs, _ = loop_gain.shape
    identity = np.eye(inputs)
    is_free = np.ones((runs, inputs), dtype=bool)
    u = 0 * demand
    for _ in range(2 * inputs + 1):
        equations = identity + np.where(is_free[..., None], loop_gain, 0.0)
        u = times(np.linalg.pinv(equations), np.where(is_free, demand, u))
        unlimited = demand - times(loop_gain, u)
        limited = np.clip(unlimited, *limits)
        if not (np.abs(limited - u) > _LOOP_TOLERANCE * np.abs(demand).max()).any():
            return u
        u = limited
        is_free = limited == unlimited
    raise ValueError(ILL_POSED)
