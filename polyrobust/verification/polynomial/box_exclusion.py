"""Zero exclusion for a polynomial loop over a box, one whole number of samples of delay at a time.

The box's model encloses a plant as a mixture ``sum_k m_k (b_k, a_k)`` of a basis of plants, where
the m_k are Taylor models. The characteristic polynomial is linear in the plant. So it is the same
mixture of ``a_k p + b_k q``, which is the loop closed around each plant of the basis, and likewise
for the numerator of a sensitivity. That is the form that `PolynomialCondition` takes.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from polyrobust.analysis.pole_region import PoleRegion
from polyrobust.analysis.polynomial_loop import PolynomialLoop
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures.branch_and_bound import AnyFails
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.enclosures.zero_exclusion import PolynomialCondition
from polyrobust.plants.box import Box
from polyrobust.plants.parametric_models import PolynomialModel
from polyrobust.plants.plant import Plant
from polyrobust.plants.uncertainty import Stacked
from polyrobust.polynomials.root_bounds import UNIT_CIRCLE, Polygon
from polyrobust.specs.limits import limit_of
from polyrobust.specs.spec import SensitivityBound, SensitivityBounds
from polyrobust.verification.polynomial.hull_peaks import reduced_numerator
from polyrobust.verification.subdomains import Subdomain, prove_subdomains
from polyrobust.verification.verdict import Outcome

NO_INTEGRATOR = "A weight integrates, and the loop has no exact integrator to cancel that"
POLE_PROBES = 50  # points of a box that show how far its poles reach
_ORIGIN = Polygon(np.zeros(2, dtype=complex))  # the contour that is just the point z = 0


def prove_box(
    loop: PolynomialLoop,
    region: PoleRegion,
    peaks: SensitivityBounds,
    any_fails: AnyFails,
    budget: ProofBudget,
) -> Outcome:
    """Prove the poles and some bounds on sensitivities, over a box whose model can be enclosed."""
    box = loop.plants
    assert isinstance(box, Box)
    model = cast(PolynomialModel, box.model)
    contours = region.contours(lambda: loop.on(box.plants_at(box.seeds(POLE_PROBES))).poles)

    subdomains = []
    for samples, limits, anchor in model.delay_intervals(box) or ():
        basis = loop.on(Stacked(model.basis(samples)))
        on_poles = [PolynomialCondition(contour, basis.characteristic) for contour in contours]
        on_peaks = peak_conditions(basis, peaks)
        if on_peaks is None:
            return Outcome(undecided=NO_INTEGRATOR)
        enclose = partial(enclose_mixture, box, samples)
        subdomains.append(Subdomain(limits, enclose, on_poles, on_peaks, anchor))

    # Each further sample of delay starts a new pole at z = 0, which a count that is carried over
    # has not seen. If the region excludes z = 0, no plant may have a pole there.
    counts_carry_over = any(subdomain.anchor is None for subdomain in subdomains)
    if counts_carry_over and region.excess(np.zeros(1, complex)) >= 0:
        subdomains = [_excluding_the_origin(subdomain) for subdomain in subdomains]
    return prove_subdomains(box, subdomains, model.states, any_fails, budget)


def enclose_mixture(
    box: Box[Plant], samples: int, low: Array, high: Array
) -> tuple[TaylorModel, Array]:
    """Enclose the m_k on some sub-boxes, and tell which may hold a plant with this much delay."""
    model = cast(PolynomialModel, box.model)
    sub_boxes = box.sub_boxes(low, high)
    return model.enclose(sub_boxes, samples), model.has_plants(sub_boxes, samples)


def peak_conditions(
    basis: PolynomialLoop, peaks: SensitivityBounds
) -> list[PolynomialCondition] | None:
    """Turn bounds on sensitivities into conditions on the unit circle, where t is omega / pi.

    The result is None if a weight integrates and the loop cannot cancel that.
    """
    conditions = []
    for bound in peaks:
        numerators = reduced_numerator(basis, bound)
        if numerators is None:
            return None
        limit = limit_of(bound, basis.dt)
        conditions.append(
            PolynomialCondition(
                UNIT_CIRCLE,
                basis.denominator(bound.kind),
                numerators,
                limit=partial(_least_limit, bound, basis.dt),
                band=(limit.low / np.pi, limit.high / np.pi),
            )
        )
    return conditions


def _least_limit(bound: SensitivityBound, dt: float, t: Array, half: Array) -> Array:
    """Bound a limit from below on the arcs ``t +- half`` of the unit circle."""
    low = np.pi * np.maximum(t - half, 0)
    high = np.pi * (t + half)
    return limit_of(bound, dt).least(low, high, reduced=True)


def _excluding_the_origin(subdomain: Subdomain) -> Subdomain:
    """Add the condition that the characteristic polynomial is not zero at z = 0."""
    at_origin = PolynomialCondition(_ORIGIN, subdomain.pole_conditions[0].basis)
    return replace(subdomain, other_conditions=[*subdomain.other_conditions, at_origin])
