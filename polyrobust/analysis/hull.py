"""The verdict on the convex hull of some plants.

It finds the worst member by each measure, and confirms its poles in exact arithmetic. If that
member breaks a bound, it is the witness. If not, zero exclusion proves each bound for all members.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from polyrobust.algebra import hull
from polyrobust.algebra.bounds import ANY_ANGLE, UNIT_CIRCLE, Bound, measure
from polyrobust.algebra.exact import Exact
from polyrobust.algebra.polynomials import confirmed_roots
from polyrobust.algebra.reflection import is_schur_exact
from polyrobust.analysis import sensitivity
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.verdict import Verdict, Witness, peak_reason, pole_reason
from polyrobust.checks import Array
from polyrobust.model import text
from polyrobust.model.spec import SensitivityBounds

_ILL_POSED = "an ill-posed loop: its direct feedthrough makes 1 + b0 q0 zero"


def judge_hull(
    loop: Loop, bounds: tuple[Bound, ...], sensitivity_bounds: SensitivityBounds
) -> Verdict:
    family, c = loop.family, loop.characteristic

    def witness(member: hull.Member, pole: complex, reason: str) -> Witness:
        weights = member.weights(len(family))
        return Witness(family.member(weights), pole, reason, weights)

    if singular := _ill_posed(c.about_zero[:, 0]):
        found = witness(singular, complex(math.inf), _ILL_POSED)
        return Verdict(False, "proved", math.inf, -1.0, found, "a witness")
    slowest, least_damped = (
        _confirmed(loop, hull.worst_member(c, measured)) for measured in (UNIT_CIRCLE, ANY_ANGLE)
    )
    radius, damping = slowest.worst(UNIT_CIRCLE), math.cos(least_damped.worst(ANY_ANGLE))
    proved = True
    for bound in bounds:
        known = {UNIT_CIRCLE.at(bound.level): slowest, ANY_ANGLE.at(bound.level): least_damped}
        worst = known.get(bound) or _confirmed(loop, hull.worst_member(c, bound))
        outcome = _decide(loop, bound, worst)
        if isinstance(outcome, hull.Member):
            found = witness(outcome, *violation(bound, outcome.roots, loop.dt))
            radius = max(radius, outcome.worst(UNIT_CIRCLE))
            return Verdict(False, "proved", radius, damping, found, "a witness")
        proved &= outcome
    for sensitivity_bound in sensitivity_bounds:
        peak = sensitivity.peak(loop, sensitivity_bound)
        if peak.value >= peak.limit:
            omega = abs(np.angle(peak.point))
            reason = peak_reason(sensitivity_bound.kind, peak.value, peak.limit, omega, loop.dt)
            found = witness(peak.member, peak.point, reason)
            return Verdict(False, "proved", radius, damping, found, "a witness")
        proved = proved and sensitivity.prove(loop, sensitivity_bound)
    if not proved:
        evidence = "no member found outside, but some are too near a bound for a proof"
        return Verdict(True, "sampled", radius, damping, None, evidence)
    evidence = "zero exclusion over the whole hull"
    return Verdict(
        True, "proved", radius, damping, None, evidence if len(c) > 1 else "a root count"
    )


def _confirmed(loop: Loop, member: hull.Member) -> hull.Member:
    """The member with roots that can be quoted: those of its exact polynomial."""
    ends = loop.exact[[member.start, member.end]]
    return replace(
        member, roots=confirmed_roots(ends[0] + (ends[1] - ends[0]) * Exact.of([member.share]))
    )


def _decide(loop: Loop, bound: Bound, worst: hull.Member) -> hull.Member | bool:
    """Zero exclusion, with its witness confirmed and any tie at a vertex settled exactly."""
    c, excess = loop.characteristic, worst.worst(bound) - bound.level
    if excess >= 1e-12 or (excess >= 0 and (bound.kind != "radius" or 0 < worst.share < 1)):
        return worst
    outcome = c.degree == 0 or hull.zero_exclusion(c, bound)
    if isinstance(outcome, hull.Member):
        for member in (hull.worst_on_edge(c, bound, outcome), outcome):
            if (member := _confirmed(loop, member)).worst(bound) >= bound.level:
                return member
    if outcome is True or bound.kind != "radius":
        return outcome is True
    for j in range(len(c)):
        if not is_schur_exact(loop.exact[j], bound.level):
            return hull.Member(j, j, 0.0, confirmed_roots(loop.exact[j]))
    return len(c) == 1


def _ill_posed(lead: Array) -> hull.Member | None:
    """The member whose leading coefficient vanishes, which sends a pole through infinity."""
    low, high = int(lead.argmin()), int(lead.argmax())
    if lead[low] > 0 or lead[high] < 0:
        return None
    share = lead[low] / (lead[low] - lead[high]) if lead[low] else 0.0
    return hull.Member(low, high, float(share), np.zeros(0))


def violation(bound: Bound, poles: Array, dt: float) -> tuple[complex, str]:
    """The pole that is worst by one bound, and what is wrong with it."""
    values = bound.measure(poles)
    pole = complex(poles[values.argmax()])
    value = float(measure(bound.kind, np.array(pole)))
    if bound.kind == "radius":
        complaint = f"of radius {text.radius(value)}, not under {bound.level:.10g}"
    elif bound.kind == "angle":
        complaint = f"of damping {math.cos(value):.4f}, not over {math.cos(bound.level):.4g}"
    else:
        complaint = f"of frequency {value / dt:.5g} rad/s, not under {bound.level / dt:.5g}"
    return pole, pole_reason(pole, complaint)
