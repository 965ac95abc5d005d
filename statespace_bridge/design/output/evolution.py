"""Search globally for the fastest poles under a few gains, by differential evolution.

The decay rate is greatest where several poles meet. It has no gradient there, and it lies at the
end of a narrow, curved valley, so sequential quadratic programming stops short. There are often
several such valleys too. Differential evolution needs no gradient, and its steps take the shape of
the valley (Storn and Price, "Differential evolution", 1997). It is affordable here, since a whole
generation is one batch of small eigenvalue problems.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from polyrobust import clock
from polyrobust.checks import Array
from polyrobust.design.problem.objectives import Speed
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.design.output.output_problem import OutputProblem

_MAX_UNKNOWNS = 8  # with more, the population would need too many generations
_MAX_STATES = 40  # the same for the states of all the working set's loops together
_RUNS = 4  # independent runs, since each finds one valley
_POPULATION = 30
_GENERATIONS = 1000
_RECOMBINATION = 0.95  # a high rate moves all unknowns together, as a slanted valley needs
_TOLERANCE = 2e-5  # a run ends when the population's costs agree to this fraction
_RANGE = 7  # each unknown is its typical size times sinh(v), with |v| under this
_FIRST_SPREADS = (0.3, 3)  # the range of the first population's standard deviations, in v
_RESTART_SPREAD = 0.1  # that of the last population, around the best point
_PENALTY = 100  # the weight of a pole's excess over the region, beside its decay rate


def suits_evolution(problem: OutputProblem, loops: list[Interconnection]) -> bool:
    """Tell whether the problem is small, seeks the fastest poles, and bounds no sensitivity."""
    return (
        isinstance(problem.objective, Speed)
        and not problem.sensitivity_bounds
        and 0 < len(problem.structure.roles) <= _MAX_UNKNOWNS
        and "filter" not in problem.structure.roles
        and all(type(loop) is Interconnection for loop in loops)
        and sum(len(loop["x", "x"]) for loop in loops) <= _MAX_STATES
    )


def evolved_unknowns(problem: OutputProblem, loops: list[Interconnection], sizes: Array) -> Array:
    """Return the best unknowns of several runs. `sizes` are their typical sizes."""
    from scipy.optimize import differential_evolution

    def costs(population: Array) -> Array:
        """Return the penalised cost of each column of variables v."""
        try:
            poles = _closed_loop_poles(problem, loops, sizes * np.sinh(population.T))
        except np.linalg.LinAlgError:  # a member's loop is ill-posed
            return np.full(population.shape[1], np.inf)
        slowness = problem.decay_shortfall(poles.ravel()).reshape(poles.shape).max(axis=1)
        excess = problem.pole_excess(poles.ravel()).max(axis=0).reshape(poles.shape).max(axis=1)
        cost = np.maximum(slowness, problem.cost_floor) + _PENALTY * np.maximum(excess, 0)
        return np.nan_to_num(cost, nan=np.inf)

    def is_out_of_time(intermediate_result: Any) -> bool:
        """Tell SciPy to stop once the design's time has run out."""
        return clock.expired()

    random = np.random.default_rng(0)
    shape = (_POPULATION, len(sizes))

    def evolved(first_population: Array) -> Any:
        """Run the evolution from a population, which has a row of variables for each member."""
        return differential_evolution(
            costs,
            [(-_RANGE, _RANGE)] * len(sizes),
            strategy="best2bin",
            maxiter=_GENERATIONS,
            tol=_TOLERANCE,
            recombination=_RECOMBINATION,
            rng=random,
            callback=is_out_of_time,
            polish=False,
            init=first_population,
            updating="deferred",
            vectorized=True,
        )

    spreads = random.uniform(*_FIRST_SPREADS, size=(_RUNS, _POPULATION, 1))
    runs = [evolved(spread * random.standard_normal(shape)) for spread in spreads]
    best = min(runs, key=lambda run: run.fun).x
    # A population can collapse before the end of its valley, so a fresh one starts around the best.
    around_best = best + _RESTART_SPREAD * random.standard_normal(shape)
    around_best[0] = best
    return sizes * np.sinh(evolved(around_best).x)


def _closed_loop_poles(
    problem: OutputProblem, loops: list[Interconnection], unknowns: Array
) -> Array:
    """Return a row for each row of unknowns, with the poles of all the plants under it."""
    F = problem.structure.gain(unknowns)
    poles = []
    for loop in loops:
        gain = np.linalg.solve(np.eye(F.shape[1]) - F @ loop["seen", "added"], F)
        poles.append(
            np.linalg.eigvals(loop["x", "x"] + loop["x", "added"] @ gain @ loop["seen", "x"])
        )
    return np.hstack(poles).astype(complex)
