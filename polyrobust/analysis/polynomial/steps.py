"""The steps of a polynomial loop, in the form that their proof takes."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from polyrobust.algebra.exact import Exact
from polyrobust.algebra.taylor import Taylor
from polyrobust.analysis.loop import StepPiece
from polyrobust.analysis.pieces import MAX_MIXED, TOO_LARGE, cell_budget
from polyrobust.analysis.polynomial.box import enclosed
from polyrobust.checks import Array
from polyrobust.model.box import Box
from polyrobust.model.mixture import Mixture
from polyrobust.model.parametric import PolynomialModel
from polyrobust.model.steps import Source
from polyrobust.model.uncertainty import Stacked

if TYPE_CHECKING:
    from polyrobust.analysis.polynomial.loop import PolynomialLoop


def step_pieces(loop: PolynomialLoop, source: Source) -> list[StepPiece] | str:
    box = loop.plants
    if not isinstance(box, Box):
        return _on_hull(_polynomials(loop, source))
    model, pieces = cast(PolynomialModel, box.model), []
    for samples, limits, _ in model.stretches(box) or ():
        basis = _polynomials(loop.on(Stacked(model.basis(samples))), source)
        pieces.append(StepPiece(limits, partial(enclosed, box, samples), basis[0], basis[1:]))
    return pieces if pieces and cell_budget(box, model.states) else TOO_LARGE


def _polynomials(loop: PolynomialLoop, source: Source) -> Exact:
    return Exact.stack([loop.exact, *loop.step_numerators(source)])


def _on_hull(vertices: Exact) -> list[StepPiece] | str:
    """As the first vertex, plus shares of the way to others. Intervals take one share each."""
    count = vertices.numerators.shape[1]
    offsets = vertices.numerators - vertices.numerators[:, :1]
    sides = 2 ** np.arange(count.bit_length() - 1)
    on_side = (np.arange(count)[:, None] & sides > 0).astype(int).astype(object)

    if count == 2 ** len(sides) and np.all(on_side @ offsets[:, sides] == offsets):
        limits = np.array([(1.0, 1.0)] + [(0.0, 1.0)] * len(sides))

        def weights(shares: list[Taylor]) -> Taylor:
            return Taylor.concatenate([share[None] for share in shares])

    elif count <= MAX_MIXED:
        sides, mixture = (
            np.arange(1, count),
            Mixture((np.maximum(np.eye(count), np.eye(1, count)),)),
        )
        limits = np.array(list(mixture.ranges.values()))

        def weights(shares: list[Taylor]) -> Taylor:
            return mixture.enclose(dict(zip(mixture.ranges, shares)))[0]

    else:
        return TOO_LARGE

    def enclose(low: Array, high: Array) -> tuple[Taylor, Array]:
        return weights(Taylor.variables(low, high)), np.ones(len(low), dtype=bool)

    rows = np.concatenate([vertices.numerators[:, :1], offsets[:, sides]], axis=1)
    basis = Exact(rows, vertices.denominator)
    return [StepPiece(limits, enclose, basis[0], basis[1:])]
