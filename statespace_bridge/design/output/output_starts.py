"""Generate the starts of the output-feedback multistart, so that the user need give none.

The plant's gain at a frequency says how large each of the controller's gains is in a loop of that
bandwidth, in whatever units. The starts come in this order:

1. At full order, for the H-infinity norm of a generalised plant, the central controller.
2. A low-gain controller, whose integral action decouples the plant.
3. At full order, an LQG controller.
4. Random controllers, at bandwidths across the plant's own.

Where a weight has a slow pole, the best controller has it too, so most starts are given that pole.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from polyrobust.checks import Array
from polyrobust.design.problem.objectives import HInfinity
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.design.output.gain_structure import GainStructure
from statespace_bridge.design.output.output_problem import OutputProblem
from statespace_bridge.design.output.output_search import Point
from statespace_bridge.design.output.riccati import CentralController, central_controller
from statespace_bridge.design.system_rates import integrator_pole
from statespace_bridge.systems.matrices import Vertex, signal_sizes
from statespace_bridge.systems.norms import decay_shifted, lq_gain

_LOW_GAIN = 0.05  # a low gain is this fraction of its typical size
_RANDOM_GAINS = (0.03, 3)  # the range of a random start's gains, over their typical sizes
_LAG_RATES = (0.5, 3)  # the range of the rates of the controller's poles, over the bandwidth
_FILTER_RATE = 10  # the rate of a derivative's filter, over the bandwidth
_MAX_DISCRETE_FILTER_RATE = 0.5  # per sample
_INTERNAL_MODEL_PROBABILITY = 0.7  # that a start holds a slow weight's pole
_INTEGRAL_ONLY_PROBABILITY = 0.5  # that a random start has the decoupling integral action
_OFF_AXIS = np.exp(0.4j * np.pi)  # the gain is read a little inside the right half-plane


def starting_points(problem: OutputProblem, open_loop: Interconnection) -> Iterator[Point]:
    """Yield starts without end, the same on every run, for the plant of this open loop."""
    structure = problem.structure
    roles = structure.roles
    m, p = structure.pattern.shape
    rows, columns = structure.positions.T
    is_lag = (roles == "A") & (rows - m == columns - p)  # the diagonal of the dynamic part's A
    random = np.random.default_rng(0)

    A, B, C, D = open_loop.channel("y", "d")
    n = len(A) - structure.states
    plant = A[:n, :n], B[:n], C[:, :n], D
    max_lag_rate = 1 if open_loop.dt else np.inf
    max_filter_rate = _MAX_DISCRETE_FILTER_RATE if open_loop.dt else np.inf

    def random_start(rate: float, relative_gain: float, integral_only: bool) -> Point:
        """Draw a controller for the bandwidth `rate`, with this multiple of the typical gains.

        With `integral_only`, kp and kd are zero, and ki decouples the plant.
        """
        gain = gain_near(plant, rate, open_loop.dt)
        input_sizes, output_sizes = signal_sizes(np.abs(gain))
        sizes = structure.typical_sizes(input_sizes, output_sizes, rate)
        unknowns = sizes * random.standard_normal(len(sizes)) * relative_gain

        # The dynamic part is a set of stable lags that are weakly coupled.
        unknowns[roles == "A"] *= _LOW_GAIN / relative_gain
        lag_rates = rate * random.uniform(*_LAG_RATES, size=is_lag.sum())
        unknowns[is_lag] = -np.minimum(lag_rates, max_lag_rate)
        has_slow_weight = problem.slowest_mode_rate < problem.slowest_rate
        if has_slow_weight and random.random() < _INTERNAL_MODEL_PROBABILITY:
            in_model = (roles == "A") & np.isin(rows, rows[is_lag][:p])
            unknowns[in_model] = -problem.slowest_mode_rate * is_lag[in_model].astype(float)
        unknowns[roles == "filter"] = min(_FILTER_RATE * rate, max_filter_rate)

        if integral_only:
            unknowns[np.isin(roles, ["kp", "kd"])] = 0
            scaled_gain = (gain * input_sizes / output_sizes[:, None]).real
            decoupler = np.linalg.pinv(scaled_gain * structure.pattern.T.astype(float))
            is_ki = roles == "ki"
            integrated_outputs = structure.state_sources[columns[is_ki] - p]
            directions = decoupler[rows[is_ki], integrated_outputs]
            unknowns[is_ki] = relative_gain * directions * sizes[is_ki]
        return Point(unknowns, sizes)

    low_gain = random_start(problem.slowest_rate, _LOW_GAIN, integral_only=True)
    is_full_order = is_of_full_order(structure, open_loop)
    central = central_start(problem, open_loop) if is_full_order else None
    if central is not None:
        unknowns = _embed_controller(structure, central.matrices, low_gain.unknowns)
        yield low_gain._replace(unknowns=unknowns)
    yield low_gain
    if is_full_order:
        with suppress(ValueError):  # a Riccati equation has no solution
            yield low_gain._replace(unknowns=_lqg_unknowns(problem, plant, low_gain.unknowns))
    while True:
        log_rate = random.uniform(np.log(problem.slowest_rate / 2), np.log(problem.fastest_rate))
        log_gain = random.uniform(*np.log(_RANDOM_GAINS))
        integral_only = "ki" in roles and random.random() < _INTEGRAL_ONLY_PROBABILITY
        yield random_start(np.exp(log_rate), np.exp(log_gain), integral_only)


def is_of_full_order(structure: GainStructure, open_loop: Interconnection) -> bool:
    """Tell whether the controller has a full pattern, and at least the plant's order."""
    plant_states = len(open_loop["x", "x"]) - structure.states
    return bool(structure.pattern.all()) and structure.order >= plant_states


def central_start(problem: OutputProblem, open_loop: Interconnection) -> CentralController | None:
    """Return the central controller, if the problem is the standard H-infinity one, or None."""
    structure = problem.structure
    is_standard = problem.generalised and problem.objective == HInfinity(goals=())
    if not is_standard or structure.integrators:
        return None
    loop_states = len(open_loop["x", "x"])
    n = loop_states - structure.states
    blocks = [[open_loop[row, column] for column in ("x", "w", "d")] for row in ("x", "z", "y")]
    controller_states = slice(n, loop_states)
    matrix: Array = np.delete(np.block(blocks), controller_states, axis=0)
    matrix = np.delete(matrix, controller_states, axis=1)
    plant = matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:]
    m, p = structure.pattern.shape
    return central_controller(plant, m, p, open_loop.dt)


def with_one_more_state(
    problem: OutputProblem, lower: GainStructure, point: Point, template: Point
) -> Point:
    """Return the controller `point` of the structure `lower` as a start of the next order.

    The new state is a lag that an error drives, and that drives nothing yet. The typical sizes are
    those of `template`.
    """
    structure = problem.structure
    rate = max(2 * problem.decay, math.sqrt(problem.slowest_rate * problem.fastest_rate))
    if structure.dt:
        rate = min(rate, 1)
    F = np.pad(lower.gain(point.unknowns), (0, 1))
    F[-1, structure.state_sources[-1]] = rate
    F[-1, -1] = integrator_pole(structure.dt) - rate
    return template._replace(unknowns=structure.nearest_unknowns(F))


def gain_near(plant: Vertex, rate: float, dt: float) -> Array:
    """Return the complex gain, of shape (outputs, inputs), near the frequency `rate`.

    It is taken off the frequency axis, where no undamped pole or zero can lie.
    """
    A, B, C, D = plant
    point = np.exp(rate * _OFF_AXIS) if dt else rate * _OFF_AXIS
    return C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D


def _lqg_unknowns(problem: OutputProblem, plant: Vertex, base: Array) -> Array:
    """Return the unknowns `base` with an LQG controller in their last states.

    Its regulator and its observer both decay at least as fast as the spec demands.
    """
    A, B, C, D = plant
    dt = problem.pole_region.dt
    rate = max(problem.decay, problem.slowest_rate / 2)
    input_sizes, output_sizes = signal_sizes(np.abs(gain_near(plant, rate, dt)))

    def regulator(A: Array, B: Array, C: Array) -> Array:
        """Return the LQ gain with unit weights on ``C x`` and u, and with the decay rate."""
        return lq_gain(*decay_shifted(A, B, rate, dt), C.T @ C, np.eye(B.shape[1]), dt)

    B_scaled = B * input_sizes
    C_scaled = C / output_sizes[:, None]
    K = input_sizes[:, None] * regulator(A, B_scaled, C_scaled)
    L = regulator(A.T, C_scaled.T, B_scaled.T).T / output_sizes
    feedthrough = problem.structure.gain(base)[: len(K), : len(C)]
    controller = A - B @ K - L @ (C - D @ K), L, K, feedthrough
    return _embed_controller(problem.structure, controller, base)


def _embed_controller(structure: GainStructure, controller: Vertex, base: Array) -> Array:
    """Return the unknowns `base` with a controller's (A, B, C, D) in their last states and D."""
    A, B, C, D = controller
    n = len(A)
    m, p = structure.pattern.shape
    F = structure.gain(base)
    F[-n:] = 0
    F[:, -n:] = 0
    F[-n:, -n:] = A
    F[-n:, :p] = B
    F[:m, -n:] = C
    F[:m, :p] = D
    return structure.nearest_unknowns(F)
