"""Search for an LMI certificate that a hull of systems has its poles in a region.

A certificate is a solution of one of the `conditions` that has passed `LmiProblem.rechecked`. The
conditions are only sufficient, so finding no certificate proves nothing.
"""

from __future__ import annotations

from dataclasses import replace

from polyrobust.checks import Array, within_limit
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.lmi.lmi_problem import EPSILONS, Condition, LmiProblem, Solution
from statespace_bridge.lmi.scaling import Coordinates
from statespace_bridge.regions.region import Region

_MAX_WORK = 2e9  # the largest `work` that is attempted
_OVERHEAD_STATES = 14  # a block's fixed cost, as a number of extra states
_ZERO_MARGIN = 1e-7  # a margin this small is an optimum of zero, which no epsilon changes


def work(system: PolytopicSystem, region: Region) -> float:
    """Estimate the cost of one solver iteration, in arbitrary units."""
    return len(system) * len(region.parts) * (system.states + _OVERHEAD_STATES) ** 4 * 2.0


def require_affordable(system: PolytopicSystem, region: Region) -> None:
    """Raise an error that says how many vertices would fit, if the LMIs are too large."""
    size = work(system, region)
    vertices_that_fit = int(len(system) * _MAX_WORK / size)
    advice = f"With these states and this region, {vertices_that_fit} vertices fit"
    within_limit(size, int(_MAX_WORK), "the LMIs' size, 2 vertices parts (states + 14)^4,", advice)


def certify(
    system: PolytopicSystem, region: Region, condition: Condition, K: Array | None = None
) -> Solution | None:
    """Look for a gain and its certificate or, given `K`, for a certificate of ``A - B K``.

    The result is a certified solution if one was found, and otherwise the one with the largest
    margin, so the caller must test its `certified`. It is None if the solver always broke down.
    """
    require_affordable(system, region)
    if K is not None:
        # A closed loop is a system on which no input acts, so no gain is left to find.
        system = PolytopicSystem(zip(system.A - system.B @ K, 0 * system.B), system.dt)
    return over_epsilons(LmiProblem(Coordinates.balanced(system, region), region, condition))


def over_epsilons(problem: LmiProblem) -> Solution | None:
    """Solve a problem for each value of its free multiplier epsilon, until one is certified.

    Only the slack condition uses epsilon, and only where R22 is singular. As epsilon shrinks, that
    condition comes to hold wherever the common one does. The result is as for `certify`.
    """
    has_zeros_in_R22 = not all(part.R22.all() for part in problem.region.parts)
    epsilons = EPSILONS if problem.condition == "slack" and has_zeros_in_R22 else EPSILONS[:1]
    uncertified = []
    for epsilon in epsilons:
        solution = replace(problem, epsilon=epsilon).feasible()
        if solution is None:
            continue
        if solution.certified:
            return solution
        uncertified.append(solution)
        if abs(solution.margin) < _ZERO_MARGIN:
            break
    return max(uncertified, key=lambda solution: solution.margin, default=None)
