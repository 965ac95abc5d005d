"""Zero exclusion for a polynomial loop on a box, one whole number of samples of delay at a time."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from polyrobust.analysis.loop import AnyFails
from polyrobust.analysis.pole_region import PoleRegion
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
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

if TYPE_CHECKING:
    from polyrobust.analysis.polynomial_loop import PolynomialLoop


_ORIGIN = Polygon(np.zeros(2, dtype=complex))
_SOME = 50  # points of the box that show how far its poles reach
NO_INTEGRATOR = "A weight integrates, and the loop has no exact integrator to cancel that"


def exclude_zero(
    loop: PolynomialLoop,
    target: PoleRegion,
    peaks: SensitivityBounds,
    any_fails: AnyFails,
    budget: ProofBudget,
) -> Outcome:
    box = loop.plants
    assert isinstance(box, Box)
    model = cast(PolynomialModel, box.model)
    contours = target.contours(lambda: loop.on(box.plants_at(box.seeds(_SOME))).poles)
    pieces = []
    for samples, limits, anchor in model.delay_intervals(box) or ():
        basis = loop.on(Stacked(model.basis(samples)))
        counted = [PolynomialCondition(contour, basis.characteristic) for contour in contours]
        others = [on_peak(basis, bound) for bound in peaks]
        if not all(others):
            return Outcome(undecided=NO_INTEGRATOR)
        enclose = partial(enclosed, box, samples)
        pieces.append(Subdomain(limits, enclose, counted, list(filter(None, others)), anchor))
    if any(piece.anchor is None for piece in pieces) and target.excess(np.zeros(1, complex)) >= 0:
        # Each further sample of delay starts a pole at z = 0, which no count has seen.
        pieces = [_without_origin(piece) for piece in pieces]
    return prove_subdomains(box, pieces, model.states, any_fails, budget)


def enclosed(box: Box[Plant], samples: int, low: Array, high: Array) -> tuple[TaylorModel, Array]:
    """The model's coefficients on some cells, and which of those hold any member."""
    model, cells = cast(PolynomialModel, box.model), box.sub_boxes(low, high)
    return model.enclose(cells, samples), model.has_plants(cells, samples)


def _without_origin(piece: Subdomain) -> Subdomain:
    return replace(
        piece, others=[*piece.others, PolynomialCondition(_ORIGIN, piece.counted[0].basis)]
    )


def on_peak(basis: PolynomialLoop, bound: SensitivityBound) -> PolynomialCondition | None:
    top, limit = reduced_numerator(basis, bound), limit_of(bound, basis.dt)

    def least(t: Array, half: Array) -> Array:
        return limit.least(np.pi * np.maximum(t - half, 0), np.pi * (t + half), reduced=True)

    band = limit.low / np.pi, limit.high / np.pi
    return (
        None
        if top is None
        else PolynomialCondition(UNIT_CIRCLE, basis.denominator(bound.kind), top, least, band)
    )
