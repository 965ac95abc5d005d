"""The verdict on the convex hull of some plants.

It finds the worst member by each measure, and confirms its poles in exact arithmetic. If that
member breaks a bound, it is the witness. If not, zero exclusion proves each bound for all members.
"""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from polyrobust.analysis.pole_region import violation
from polyrobust.checks import Array
from polyrobust.polynomials import convex_hull
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.expansions import confirmed_roots
from polyrobust.polynomials.reflection import is_schur_exact
from polyrobust.polynomials.root_bounds import ANY_ANGLE, UNIT_CIRCLE, RootBound
from polyrobust.verification.verdict import TOO_NEAR, Verdict

if TYPE_CHECKING:
    from polyrobust.analysis.polynomial_loop import PolynomialLoop

_TIE = 1e-9
# A plant that was sampled or converted is not known exactly. These shares of a radius allow for it.
_ON_THE_BOUNDARY, _SURELY_IN = Fraction(1, 2**60), Fraction(1, 2**46)
_ILL_POSED = "an ill-posed loop: its direct feedthrough makes 1 + b0 q0 zero"


def verify_poles(loop: PolynomialLoop, bounds: tuple[RootBound, ...], prove: bool) -> Verdict:
    """Without `prove`, only a tie is settled, and the verdict is not to be quoted as a proof."""
    c = loop.characteristic
    if singular := _ill_posed(c.about_zero[:, 0]):
        witness = loop.witness(singular.weights(len(c)), complex(math.inf), _ILL_POSED)
        return Verdict(False, "proved", math.inf, -1.0, witness, "a witness")

    def worst_by(measured: RootBound) -> convex_hull.EdgePolynomial:
        return _confirmed(loop, convex_hull.worst_polynomial(c, measured))

    slowest = worst_by(UNIT_CIRCLE)
    least_damped = worst_by(ANY_ANGLE) if len(c) > 1 else slowest
    radius, damping = slowest.worst(UNIT_CIRCLE), math.cos(least_damped.worst(ANY_ANGLE))
    proved = True
    for bound in bounds:
        known = {UNIT_CIRCLE.at(bound.level): slowest, ANY_ANGLE.at(bound.level): least_damped}
        outcome = _decide(loop, bound, known.get(bound) or worst_by(bound), prove)
        if isinstance(outcome, convex_hull.EdgePolynomial):
            member = _off_padding(loop, bound, outcome)
            witness = loop.witness(member.weights(len(c)), *violation(bound, member.roots, loop.dt))
            radius = max(radius, member.worst(UNIT_CIRCLE))
            return Verdict(False, "proved", radius, damping, witness, "a witness")
        proved &= outcome
    if not proved:
        return Verdict(True, "sampled", radius, damping, None, TOO_NEAR)
    evidence = "zero exclusion over the whole hull" if len(c) > 1 else "a root count"
    return Verdict(True, "proved", radius, damping, None, evidence)


def _off_padding(
    loop: PolynomialLoop, bound: RootBound, member: convex_hull.EdgePolynomial
) -> convex_hull.EdgePolynomial:
    """A vertex of a lower order only seems to have a pole at z = 0. Its neighbours have it."""
    last = np.abs(loop.characteristic.about_zero[:, -1])
    weights = member.weights(len(last))
    if bound.kind != "frequency" or weights.max() < 1 or last[weights.argmax()] or not last.any():
        return member
    near = _confirmed(
        loop, convex_hull.EdgePolynomial(int(weights.argmax()), int(last.argmax()), 2**-40, last)
    )
    return near if near.worst(bound) >= bound.level else member


def _confirmed(
    loop: PolynomialLoop, member: convex_hull.EdgePolynomial
) -> convex_hull.EdgePolynomial:
    """The member with roots that can be quoted: those of its exact polynomial."""
    ends = loop.exact[[member.start, member.end]]
    return replace(
        member, roots=confirmed_roots(ends[0] + (ends[1] - ends[0]) * Exact.of([member.share]))
    )


def _decide(
    loop: PolynomialLoop, bound: RootBound, worst: convex_hull.EdgePolynomial, prove: bool
) -> convex_hull.EdgePolynomial | bool:
    """Zero exclusion, with its witness confirmed and any tie at a vertex settled exactly."""
    c, excess = loop.characteristic, worst.worst(bound) - bound.level
    if excess >= 1e-12 or (excess >= 0 and (bound.kind != "radius" or 0 < worst.share < 1)):
        return worst
    if not prove and excess < -_TIE:
        return False
    outcome = c.degree == 0 or convex_hull.zero_exclusion(c, bound)
    if isinstance(outcome, convex_hull.EdgePolynomial):
        for member in (convex_hull.worst_on_edge(c, bound, outcome), outcome):
            if (member := _confirmed(loop, member)).worst(bound) >= bound.level:
                return member
    if outcome is True or bound.kind != "radius":
        return outcome is True
    level, rounded = Fraction(bound.level), any(G.unrounded for G in loop.plants.vertices)
    for j in range(len(c)):
        if not is_schur_exact(loop.exact[j], level * (1 - rounded * _ON_THE_BOUNDARY)):
            return convex_hull.EdgePolynomial(j, j, 0.0, confirmed_roots(loop.exact[j]))
    return len(c) == 1 and (not rounded or is_schur_exact(loop.exact[0], level * (1 - _SURELY_IN)))


def _ill_posed(lead: Array) -> convex_hull.EdgePolynomial | None:
    """The member whose leading coefficient vanishes, which sends a pole through infinity."""
    low, high = int(lead.argmin()), int(lead.argmax())
    if lead[low] > 0 or lead[high] < 0:
        return None
    share = lead[low] / (lead[low] - lead[high]) if lead[low] else 0.0
    return convex_hull.EdgePolynomial(low, high, float(share), np.zeros(0))
