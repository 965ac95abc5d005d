"""The minimax optimiser, which both the tuning and the output-feedback search use.

The largest of several smooth functions f_i is not smooth in the unknowns x. Its epigraph form is:

    minimise level    subject to    f_i(x) <= level,    g_j(x) <= 0.

`solve_epigraph` gives that to SciPy's SLSQP, a method of sequential quadratic programming. One run
is reliable only near its start, and it stops at kinks, such as where two poles meet. So `descend`
is a trust-region method around it: each run starts from the best point so far, in a fresh scaling,
and a run that gains nothing is repeated with shorter steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from polyrobust import clock
from polyrobust.checks import Array
from polyrobust.errors import muted

_MIN_TRUST = 2.5e-3  # steps that are shorter than this fraction of the usual end a descent


class DescentBudget(NamedTuple):
    """These settings say how long a descent goes on.

    Attributes
    ----------
    runs, iterations : int
        The most runs of SLSQP, and the most iterations in each.
    min_decrease : float
        A run that changes the merit by less than this has stalled.
    patience : int
        So many stalled runs in a row end the descent.
    trust_divisor : float
        Steps are so many times shorter after a run that failed, and longer after one that worked.
    """

    runs: int
    iterations: int
    min_decrease: float
    patience: int = 3
    trust_divisor: float = 8


class LocalMinimax(Protocol):
    """A minimax problem around one point, in a scaling that suits that point."""

    @property
    def merit(self) -> float:
        """Return the value that is to be lowered. It is infinite at a point that is of no use."""

    @property
    def merit_unit(self) -> float:
        """Return the unit in which a change of the merit counts."""

    def solved(self, trust: float, iterations: int) -> Self:
        """Run SLSQP once, with steps `trust` times the usual, and move to its result."""


Local = TypeVar("Local", bound=LocalMinimax)


def descend(local: Local, floor: float, budget: DescentBudget) -> tuple[Local, bool]:
    """Lower the merit, but no further than `floor`.

    Return the problem around the best point, and whether that was still improving at the end.
    """
    trust = 1.0
    stalled_runs = 0
    for _ in range(budget.runs):
        if not floor < local.merit < math.inf or clock.expired():
            return local, False
        least_decrease = budget.min_decrease * local.merit_unit
        moved = local.solved(trust, budget.iterations)
        decrease = local.merit - moved.merit
        if decrease > 0:
            local = moved
        if decrease >= least_decrease:
            trust = min(trust * budget.trust_divisor, 1)
        else:
            trust /= budget.trust_divisor
        stalled_runs = stalled_runs + 1 if abs(decrease) < least_decrease else 0
        if stalled_runs == budget.patience or trust < _MIN_TRUST:
            return local, False
    return local, stalled_runs == 0 and local.merit > floor


class StopRun(Exception):
    """A callback raises this to end a run of SLSQP at its last iterate."""


def solve_epigraph(
    slacks: Callable[[Array], Array],
    slack_jacobian: Callable[[Array], Array],
    start: Array,
    limits: Sequence[tuple[float, float]],
    iterations: int,
    tolerance: float,
) -> Array:
    """Minimise the last variable, which is the level, while no slack is negative.

    `limits` has the range of each variable. The run ends early if the design's time runs out.
    """
    from scipy.optimize import minimize

    last_iterate = start
    level_gradient = np.eye(len(start))[-1]

    def jacobian_at_iterate(variables: Array) -> Array:
        """Return the Jacobian. SLSQP asks for it only at the points that it accepts."""
        nonlocal last_iterate
        last_iterate = variables.copy()
        if clock.expired():
            raise StopRun
        return slack_jacobian(variables)

    try:
        with muted():
            return minimize(
                lambda variables: variables[-1],
                start,
                jac=lambda variables: level_gradient,
                method="SLSQP",
                bounds=limits,
                constraints={"type": "ineq", "fun": slacks, "jac": jacobian_at_iterate},
                options={"maxiter": iterations, "ftol": tolerance},
            ).x
    except StopRun:
        return last_iterate
