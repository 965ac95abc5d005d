"""The steps of a polynomial loop, in the form that their proof takes."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.system_matrix import PolynomialTerm, SystemMatrix
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.plants.box import Box
from polyrobust.plants.dead_time import enclosed_fraction
from polyrobust.plants.mixture import Mixture
from polyrobust.plants.parametric_models import PolynomialModel, TransferModel
from polyrobust.plants.plant import Plant
from polyrobust.plants.uncertainty import Stacked
from polyrobust.polynomials.exact import EPS, Exact
from polyrobust.specs.step_bounds import Source
from polyrobust.verification.polynomial.box_poles import enclosed
from polyrobust.verification.step_subdomains import StepSubdomain
from polyrobust.verification.subdomains import MAX_MIXED, TOO_LARGE, sub_box_budget

if TYPE_CHECKING:
    from polyrobust.analysis.polynomial_loop import PolynomialLoop


_MANY_STRETCHES = 60  # whole numbers of samples in a box; of more, looser cells span several
_SOME = 20  # points of a box that show how long its steps last


def step_subdomains(loop: PolynomialLoop, source: Source) -> list[StepSubdomain] | str:
    box = loop.plants
    if not isinstance(box, Box):
        return _on_hull(_polynomials(loop, source))
    model, pieces = cast(PolynomialModel, box.model), []
    delay_intervals, whole = model.delay_intervals(box) or (), None
    if len(delay_intervals) > 1 and isinstance(model, TransferModel):
        whole = partial(_across_stretches, loop, source, box, model)
        if len(delay_intervals) > _MANY_STRETCHES:
            return [whole()]
    for samples, limits, _ in delay_intervals:
        basis = _polynomials(loop.on(Stacked(model.basis(samples))), source)
        piece = StepSubdomain.of_ratios(
            limits, partial(enclosed, box, samples), basis[0], basis[1:]
        )
        pieces.append(piece._replace(whole=whole))
    return pieces if pieces and sub_box_budget(box, model.states) else TOO_LARGE


def _across_stretches(
    loop: PolynomialLoop, source: Source, box: Box[Plant], model: TransferModel
) -> StepSubdomain:
    members = loop.on(box.plants_at(box.seeds(_SOME)))
    enclose = partial(_equations, loop, source, box.ranges, model)
    return StepSubdomain.of_equations(box.limits, enclose, members.poles, members.memory)


def _equations(
    loop: PolynomialLoop,
    source: Source,
    names: Iterable[str],
    model: TransferModel,
    sides: list[TaylorModel],
) -> SystemMatrix:
    """The unknowns are y and the plant's input, which is u plus a load. The outputs are y and u."""
    b, a, delay = enclosed_fraction(model, dict(zip(names, sides)))

    def exact(c: Exact) -> TaylorModel:
        rounded = b.constant(c.about_one().rounded())
        return rounded.widened(EPS * rounded.magnitude)

    y, applied, step = range(3)
    terms = [PolynomialTerm(y, y, -a), PolynomialTerm(y, applied, b, delay)]
    terms += [
        PolynomialTerm(applied, applied, -exact(loop.p)),
        PolynomialTerm(applied, y, -exact(loop.q)),
    ]
    terms += [PolynomialTerm(applied, step, exact(loop.t if source == "reference" else loop.p))]
    matrix = np.vstack([np.zeros((2, 3)), [1, 0, 0], [0, 1, -(source == "load")]])
    return SystemMatrix(b.constant(matrix), 2, 0, terms)


def _polynomials(loop: PolynomialLoop, source: Source) -> Exact:
    return Exact.stack([loop.exact, *loop.step_numerators(source)])


def _on_hull(vertices: Exact) -> list[StepSubdomain] | str:
    """As the first vertex, plus shares of the way to others. Intervals take one share each."""
    count = vertices.numerators.shape[1]
    offsets = vertices.numerators - vertices.numerators[:, :1]
    sides = 2 ** np.arange(count.bit_length() - 1)
    on_side = (np.arange(count)[:, None] & sides > 0).astype(int).astype(object)

    if count == 2 ** len(sides) and np.all(on_side @ offsets[:, sides] == offsets):
        limits = np.array([(1.0, 1.0)] + [(0.0, 1.0)] * len(sides))

        def weights(shares: list[TaylorModel]) -> TaylorModel:
            return TaylorModel.concatenate([share[None] for share in shares])

    elif count <= MAX_MIXED:
        sides, mixture = (
            np.arange(1, count),
            Mixture((np.maximum(np.eye(count), np.eye(1, count)),)),
        )
        limits = np.array(list(mixture.ranges.values()))

        def weights(shares: list[TaylorModel]) -> TaylorModel:
            return mixture.enclose(dict(zip(mixture.ranges, shares)))[0]

    else:
        return TOO_LARGE

    def enclose(low: Array, high: Array) -> tuple[TaylorModel, Array]:
        return weights(TaylorModel.variables(low, high)), np.ones(len(low), dtype=bool)

    rows = np.concatenate([vertices.numerators[:, :1], offsets[:, sides]], axis=1)
    basis = Exact(rows, vertices.denominator)
    return [StepSubdomain.of_ratios(limits, enclose, basis[0], basis[1:])]
