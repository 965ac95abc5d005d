"""This module chooses the costs by which the half-plane search minimises an objective."""

from __future__ import annotations

from collections.abc import Callable

from polyrobust.design.problem.design_problem import DesignProblem
from polyrobust.design.problem.objectives import HInfinity, LoadIae, Rejection, Speed
from polyrobust.design.robust import half_plane_costs, settings
from polyrobust.design.robust.half_plane_costs import Cost
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.specs.spec import NUMERATORS


def staged_costs(
    problem: DesignProblem, basis: Callable[[str], Polynomials], plant_count: int
) -> list[Cost | None]:
    """Return the costs to minimise in turn. None stands for the pole radius.

    Each is closer to the true worst case, and less smooth, than the one before. `basis` gives the
    basis of a numerator by its name, as in `Factors.basis`. Effort stands in for any objective that
    has no cost here.
    """
    objective = problem.objective
    if isinstance(objective, Speed):
        return [None]

    def stage_cost(power: float, penalty_weight: float) -> Cost:
        """Return the cost with this p in its p-norms, and this weight on excess noise."""
        match objective:
            case Rejection(start):
                cost = half_plane_costs.rejection(basis("1p"), start)
            case LoadIae():
                cost = half_plane_costs.iae(basis("bp"), power)
            case HInfinity(goals):
                numerators = {goal: basis(NUMERATORS[goal.kind]) for goal in goals}
                cost = half_plane_costs.peak(numerators, power)
            case _:
                cost = half_plane_costs.effort(basis("aq"))
        if problem.max_noise_gain is None:
            return cost
        limit = problem.max_noise_gain * (1 - settings.NOISE_GAIN_MARGIN)
        return half_plane_costs.with_noise_limit(cost, basis("aq"), limit, power, penalty_weight)

    is_smoothed = (
        problem.max_noise_gain
        or isinstance(objective, HInfinity)
        or (isinstance(objective, LoadIae) and plant_count > 1)
    )
    stages = settings.SMOOTHING_STAGES if is_smoothed else settings.SMOOTHING_STAGES[:1]
    return [stage_cost(power, penalty_weight) for power, penalty_weight in stages]
