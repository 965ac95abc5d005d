"""Search over a condition's free choices for a rechecked solution."""

from __future__ import annotations

from dataclasses import replace

from polyrobust.checks import Array, within_limit
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.lmi.lmi_problem import EPSILONS, Condition, LmiProblem, Solution
from statespace_bridge.lmi.scaling import Coordinates
from statespace_bridge.regions.region import Region

_MAX_WORK = 2e9


def work(system: PolytopicSystem, region: Region) -> float:
    """Roughly how an iteration's time grows; small blocks cost their overhead."""
    return len(system) * len(region.parts) * (system.states + 14) ** 4 * 2.0


def require_affordable(system: PolytopicSystem, region: Region) -> None:
    size = work(system, region)
    advice = (
        f"With these states and this region, {int(len(system) * _MAX_WORK / size)} vertices fit"
    )
    within_limit(size, int(_MAX_WORK), "the LMIs' size, 2 vertices parts (states + 14)^4,", advice)


def certify(
    system: PolytopicSystem, region: Region, condition: Condition, K: Array | None = None
) -> Solution | None:
    """A certified solution, or else the closest. None if the solver always broke down."""
    require_affordable(system, region)
    closed = (
        system
        if K is None
        else PolytopicSystem(zip(system.A - system.B @ K, 0 * system.B), system.dt)
    )
    return over_epsilons(LmiProblem(Coordinates.balanced(closed, region), region, condition))


def over_epsilons(problem: LmiProblem) -> Solution | None:
    """As epsilon shrinks, the slack condition comes to hold wherever the common one does."""
    free = problem.condition == "slack" and not all(part.R22.all() for part in problem.region.parts)
    attempts = []
    for epsilon in EPSILONS if free else EPSILONS[:1]:
        if not (found := replace(problem, epsilon=epsilon).feasible()):
            continue
        if found.certified:
            return found
        attempts.append(found)
        if abs(found.margin) < 1e-7:  # an optimum of zero, which no epsilon changes
            break
    return max(attempts, key=lambda attempt: attempt.margin, default=None)
