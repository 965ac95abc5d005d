"""The verdict on the poles of the convex hull of some transfer functions.

The characteristic polynomial ``a p + b q`` is linear in the plant. So the hull of the plants gives
the hull of the vertices' polynomials, and `polyrobust.polynomials.convex_hull` applies.

For each bound of the region, a search finds the worst polynomial of the hull, and its roots are
confirmed in exact arithmetic. If they break the bound, its plant is the counterexample. If not,
zero exclusion proves the bound for the whole hull. A tie on the radius at a vertex is settled by
the Schur-Cohn test in integers.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from polyrobust.analysis.pole_region import violation
from polyrobust.analysis.polynomial_loop import PolynomialLoop
from polyrobust.checks import Array
from polyrobust.polynomials import convex_hull
from polyrobust.polynomials.convex_hull import EdgePolynomial
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.expansions import confirmed_roots
from polyrobust.polynomials.reflection import is_schur_exact
from polyrobust.polynomials.root_bounds import ANY_ANGLE, UNIT_CIRCLE, RootBound
from polyrobust.verification.verdict import (
    TOO_NEAR,
    Outcome,
    Verdict,
    Witness,
    failing_verdict,
    holding_verdict,
)

_CLEARLY_OUTSIDE = 1e-12  # an excess over a bound that rounding cannot explain
_CLEARLY_INSIDE = 1e-9  # a root that is nearer than this to a bound is a tie
# A plant that was discretised or converted is not known exactly. Its root counts as lying on a
# radius within the first of these fractions, and is proved inside only beyond the second.
_ON_THE_BOUNDARY = Fraction(1, 2**60)
_SURELY_INSIDE = Fraction(1, 2**46)
_JUST_OFF_A_VERTEX = 2**-40  # of the way along an edge
_ILL_POSED = "an ill-posed loop: its direct feedthrough makes 1 + b0 q0 zero"


def verify_hull_poles(
    loop: PolynomialLoop,
    bounds: tuple[RootBound, ...],
    make_witness: Callable[[Array, complex, str], Witness],
    prove: bool,
) -> Verdict:
    """Decide whether the poles of every plant of the hull meet all the bounds.

    Without `prove`, it only looks for a counterexample and settles ties. `make_witness` takes a
    plant's weights on the vertices, its pole, and the reason.
    """
    c = loop.characteristic
    vertices = len(c)
    ill_posed = _vanishing_leading_coefficient(c.about_zero[:, 0])
    if ill_posed:
        witness = make_witness(ill_posed.weights(vertices), complex(math.inf), _ILL_POSED)
        return failing_verdict(math.inf, -1.0, witness)

    def worst_by(bound: RootBound) -> EdgePolynomial:
        return _with_confirmed_roots(loop, convex_hull.worst_polynomial(c, bound))

    slowest = worst_by(UNIT_CIRCLE)
    least_damped = worst_by(ANY_ANGLE) if vertices > 1 else slowest
    radius = slowest.worst(UNIT_CIRCLE)
    damping = math.cos(least_damped.worst(ANY_ANGLE))

    is_proved = True
    for bound in bounds:
        if bound == UNIT_CIRCLE.at(bound.level):
            worst = slowest
        elif bound == ANY_ANGLE.at(bound.level):
            worst = least_damped
        else:
            worst = worst_by(bound)
        result = _decide_bound(loop, bound, worst, prove)
        if isinstance(result, EdgePolynomial):
            failing = _away_from_padding(loop, bound, result)
            pole, reason = violation(bound, failing.roots, loop.dt)
            witness = make_witness(failing.weights(vertices), pole, reason)
            return failing_verdict(max(radius, failing.worst(UNIT_CIRCLE)), damping, witness)
        is_proved = is_proved and result

    if not is_proved:
        return holding_verdict(radius, damping, Outcome(undecided=TOO_NEAR))
    proof = "zero exclusion over the whole hull" if vertices > 1 else "a root count"
    return holding_verdict(radius, damping, Outcome(proof))


def _decide_bound(
    loop: PolynomialLoop, bound: RootBound, worst: EdgePolynomial, prove: bool
) -> EdgePolynomial | bool:
    """Return a polynomial that breaks one bound, or else whether the bound is proved.

    `worst` is the worst polynomial that the search has found.
    """
    c = loop.characteristic
    excess = worst.worst(bound) - bound.level
    has_exact_test = bound.kind == "radius" and not 0 < worst.fraction < 1
    if excess >= _CLEARLY_OUTSIDE or (excess >= 0 and not has_exact_test):
        return worst
    if not prove and excess < -_CLEARLY_INSIDE:
        return False
    if c.degree == 0:
        return True

    result = convex_hull.zero_exclusion(c, bound)
    if result is True:
        return True
    if isinstance(result, EdgePolynomial):
        for suspect in (convex_hull.worst_on_edge(c, bound, result), result):
            confirmed = _with_confirmed_roots(loop, suspect)
            if confirmed.worst(bound) >= bound.level:
                return confirmed
    if bound.kind != "radius":
        return False
    return _decide_radius_exactly(loop, Fraction(bound.level))


def _decide_radius_exactly(loop: PolynomialLoop, radius: Fraction) -> EdgePolynomial | bool:
    """Apply the exact Schur-Cohn test to each vertex. It refutes any hull, and proves one plant."""
    c = loop.exact_characteristic
    vertices = len(loop.characteristic)
    is_rounded = any(plant.unrounded for plant in loop.plants.vertices)
    failing_radius = radius * (1 - _ON_THE_BOUNDARY) if is_rounded else radius
    for j in range(vertices):
        if not is_schur_exact(c[j], failing_radius):
            return EdgePolynomial(j, j, 0.0, confirmed_roots(c[j]))
    if vertices > 1:
        return False
    return not is_rounded or is_schur_exact(c[0], radius * (1 - _SURELY_INSIDE))


def _with_confirmed_roots(loop: PolynomialLoop, point: EdgePolynomial) -> EdgePolynomial:
    """Replace a polynomial's roots by those of its exact coefficients, for a verdict to quote."""
    start = loop.exact_characteristic[point.start]
    end = loop.exact_characteristic[point.end]
    return replace(point, roots=confirmed_roots(start + (end - start) * Exact.of([point.fraction])))


def _away_from_padding(
    loop: PolynomialLoop, bound: RootBound, point: EdgePolynomial
) -> EdgePolynomial:
    """Move a counterexample off a vertex whose offending pole at z = 0 is only padding.

    A vertex of lower order is padded with zeros, so it seems to have a pole at z = 0, which breaks
    a bound on the frequency. The plants just beside it really have such a fast pole.
    """
    last_coefficients = np.abs(loop.characteristic.about_zero[:, -1])
    weights = point.weights(len(last_coefficients))
    vertex = int(weights.argmax())
    is_padded_vertex = weights[vertex] >= 1 and not last_coefficients[vertex]
    if bound.kind != "frequency" or not is_padded_vertex or not last_coefficients.any():
        return point
    of_full_order = int(last_coefficients.argmax())
    beside = EdgePolynomial(vertex, of_full_order, _JUST_OFF_A_VERTEX, np.zeros(0))
    beside = _with_confirmed_roots(loop, beside)
    return beside if beside.worst(bound) >= bound.level else point


def _vanishing_leading_coefficient(leading: Array) -> EdgePolynomial | None:
    """Find a polynomial of the hull whose leading coefficient is zero. Its loop is ill-posed."""
    low = int(leading.argmin())
    high = int(leading.argmax())
    if leading[low] > 0 or leading[high] < 0:
        return None
    fraction = leading[low] / (leading[low] - leading[high]) if leading[low] else 0.0
    return EdgePolynomial(low, high, float(fraction), np.zeros(0))
