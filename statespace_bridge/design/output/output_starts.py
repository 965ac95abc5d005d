"""Where the output-feedback search starts. The user gives no first controller.

The plant's gain at a frequency says how large each of the controller's gains is in a loop of that
bandwidth, in whatever units. The first start is a gentle one. At full order, an LQG controller is
the next. The rest are random, at bandwidths across the plant's own. Where a weight has a slow
pole, the best controller has it too, and so most starts are given it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from polyrobust.checks import Array
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.design.output.gain_structure import GainShape
from statespace_bridge.design.output.output_problem import OutputProblem
from statespace_bridge.design.output.output_search import Point
from statespace_bridge.design.output.riccati import Central, central_controller
from statespace_bridge.systems.matrices import Vertex, signal_sizes
from statespace_bridge.systems.norms import decay_shifted, lq_gain

_GENTLE = 0.05  # of the natural size of each gain
_MODELLING = 0.7  # the share of the starts that hold a slow weight's pole
_RANDOM_SIZES = (0.03, 3)
_OFF_AXIS = np.exp(0.4j * np.pi)  # the gain is read a little inside the right half-plane


def starting_points(problem: OutputProblem, open_loop: Interconnection) -> Iterator[Point]:
    structure, random = problem.structure, np.random.default_rng(0)
    on_diagonal = np.subtract(*(structure.places - structure.pattern.shape).T) == 0
    lags = (structure.roles == "A") & on_diagonal
    A, B, C, D = open_loop.channel("y", "d")
    n = len(A) - len(structure.sources)
    plant = A[:n, :n], B[:n], C[:, :n], D

    def start(rate: float, size: float, gentle: bool) -> Point:
        gain = gain_near(plant, rate, open_loop.dt)
        inputs, outputs = signal_sizes(np.abs(gain))
        sizes = structure.sizes(inputs, outputs, rate)
        unknowns = sizes * random.standard_normal(len(sizes)) * size
        unknowns[structure.roles == "A"] *= _GENTLE / size
        unknowns[lags] = -np.minimum(
            rate * random.uniform(0.5, 3, lags.sum()), 1 if open_loop.dt else np.inf
        )
        if problem.lowest_rate < problem.slowest and random.random() < _MODELLING:
            rows = structure.places[lags, 0][: len(outputs)]
            copies = (structure.roles == "A") & np.isin(structure.places[:, 0], rows)
            unknowns[copies] = -problem.lowest_rate * lags[copies]
        unknowns[structure.roles == "filter"] = min(10 * rate, 0.5 if open_loop.dt else np.inf)
        if gentle:  # integral action that decouples the plant, and no other
            unknowns[np.isin(structure.roles, ["kp", "kd"])] = 0
            scaled = (gain * inputs / outputs[:, None]).real
            inverse = np.linalg.pinv(
                scaled if structure.pattern.all() else scaled * structure.pattern.T
            )
            row, column = structure.places[structure.roles == "ki"].T
            signs = inverse[row, structure.sources[column - len(outputs)]]
            unknowns[structure.roles == "ki"] = size * signs * sizes[structure.roles == "ki"]
        return Point(unknowns, sizes)

    first = start(problem.slowest, _GENTLE, gentle=True)
    is_full = is_of_full_order(structure, open_loop)
    if is_full and (central := central_start(problem, open_loop)):
        yield first._replace(unknowns=_in_last_states(problem, central.law, first.unknowns))

    yield first
    if is_full:
        with suppress(ValueError):  # no solution of a Riccati equation
            yield first._replace(unknowns=_lqg(problem, plant, first.unknowns))
    while True:
        rate = np.exp(random.uniform(np.log(problem.slowest / 2), np.log(problem.fastest)))
        size = np.exp(random.uniform(*np.log(_RANDOM_SIZES)))
        integrating = (structure.roles == "ki").any() and random.random() < 0.5
        yield start(rate, size, gentle=bool(integrating))


def is_of_full_order(structure: GainShape, open_loop: Interconnection) -> bool:
    states = len(open_loop["x", "x"]) - len(structure.sources)
    return bool(structure.pattern.all()) and structure.order >= states


def central_start(problem: OutputProblem, open_loop: Interconnection) -> Central | None:
    """Where the objective is a generalised plant's H-infinity norm."""
    if (
        not problem.generalised
        or problem.objective != "hinf"
        or problem.goals
        or problem.structure.sums
    ):
        return None
    n, (m, p) = (
        len(open_loop["x", "x"]) - len(problem.structure.sources),
        problem.structure.pattern.shape,
    )
    whole = np.block([[open_loop[row, column] for column in ("x", "w", "d")] for row in "xzy"])
    whole = np.delete(np.delete(whole, own := slice(n, len(open_loop["x", "x"])), 0), own, 1)
    plant = whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
    return central_controller(plant, m, p, open_loop.dt)


def with_one_more_state(
    problem: OutputProblem, lower: GainShape, point: Point, like: Point
) -> Point:
    """The same law, beside a state that the errors drive and that drives nothing yet."""
    shape, rate = (
        problem.structure,
        max(2 * problem.decay, math.sqrt(problem.slowest * problem.fastest)),
    )
    F = np.pad(lower.gain(point.unknowns), (0, 1))
    F[-1, shape.sources[-1]] = rate = min(rate, 1) if shape.dt else rate
    F[-1, -1] = bool(shape.dt) - rate
    return like._replace(unknowns=shape.unknowns(F))


def gain_near(plant: Vertex, rate: float, dt: float) -> Array:
    A, B, C, D = plant
    point = np.exp(rate * _OFF_AXIS) if dt else rate * _OFF_AXIS
    return C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D


def _lqg(problem: OutputProblem, plant: Vertex, others: Array) -> Array:
    """A regulator and an observer that both decay as the spec asks, in the last states."""
    dt, structure, (A, B, C, D) = problem.target.dt, problem.structure, plant
    rate = max(problem.decay, problem.slowest / 2)
    inputs, outputs = signal_sizes(np.abs(gain_near(plant, rate, dt)))

    def regulator(A: Array, B: Array, C: Array) -> Array:
        return lq_gain(*decay_shifted(A, B, rate, dt), C.T @ C, np.eye(B.shape[1]), dt)

    scaled = B * inputs, C / outputs[:, None]
    K = inputs[:, None] * regulator(A, *scaled)
    L = regulator(A.T, scaled[1].T, scaled[0].T).T / outputs
    direct = structure.gain(others)[: len(K), : len(C)]
    return _in_last_states(problem, (A - B @ K - L @ (C - D @ K), L, K, direct), others)


def _in_last_states(problem: OutputProblem, law: Vertex, others: Array) -> Array:
    structure = problem.structure
    F, (m, p), n = structure.gain(others), structure.pattern.shape, len(law[0])
    F[-n:], F[:, -n:] = 0, 0
    F[-n:, -n:], F[-n:, :p], F[:m, -n:], F[:m, :p] = law
    return structure.unknowns(F)
