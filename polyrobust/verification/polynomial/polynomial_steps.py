"""The step responses of a polynomial loop, in the forms that their proof takes.

Both y and u are a numerator over ``a p + b q``, and all three polynomials are linear in the plant.
So each is a mixture of a basis, by weights that can be enclosed, as `ratio_steps` needs. Only where
the dead time spans very many samples is the loop written as a system matrix instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import cast

import numpy as np

from polyrobust.analysis.polynomial_loop import PolynomialLoop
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
from polyrobust.verification.polynomial.box_exclusion import enclose_mixture
from polyrobust.verification.step_subdomains import StepSubdomain
from polyrobust.verification.subdomains import MAX_MIXED, TOO_LARGE, sub_box_budget

_MAX_DELAY_INTERVALS = 60  # whole numbers of samples that are proved one by one
_DURATION_PROBES = 20  # points of a box that show how long its steps last


def polynomial_step_subdomains(loop: PolynomialLoop, source: Source) -> list[StepSubdomain] | str:
    """Cover a hull or a box by subdomains whose steps can be enclosed, or say why that fails."""
    box = loop.plants
    if not isinstance(box, Box):
        return _hull_subdomains(_step_polynomials(loop, source))
    model = cast(PolynomialModel, box.model)
    intervals = model.delay_intervals(box) or ()
    whole_box = None
    if len(intervals) > 1 and isinstance(model, TransferModel):
        whole_box = partial(across_delay_intervals, loop, source, box, model)
        if len(intervals) > _MAX_DELAY_INTERVALS:
            return [whole_box()]

    subdomains = []
    for samples, limits, _ in intervals:
        basis = _step_polynomials(loop.on(Stacked(model.basis(samples))), source)
        enclose = partial(enclose_mixture, box, samples)
        subdomain = StepSubdomain.of_ratios(limits, enclose, basis[0], basis[1:])
        subdomains.append(subdomain._replace(whole_box=whole_box))
    if not subdomains or not sub_box_budget(box, model.states):
        return TOO_LARGE
    return subdomains


def across_delay_intervals(
    loop: PolynomialLoop, source: Source, box: Box[Plant], model: TransferModel
) -> StepSubdomain:
    """Make one subdomain of the whole box, whose sub-boxes may span many samples of delay."""
    probes = loop.on(box.plants_at(box.seeds(_DURATION_PROBES)))
    enclose = partial(_system_matrix, loop, source, box.ranges, model)
    return StepSubdomain.of_system_matrix(box.limits, enclose, probes.poles, probes.memory)


def _step_polynomials(loop: PolynomialLoop, source: Source) -> Exact:
    """Stack the denominator and the numerators of y and u, of shape (3, vertices, taps)."""
    return Exact.stack([loop.exact_characteristic, *loop.step_numerators(source)])


def _system_matrix(
    loop: PolynomialLoop,
    source: Source,
    names: Iterable[str],
    model: TransferModel,
    parameters: list[TaylorModel],
) -> SystemMatrix:
    """Write the loop as two equations in y and in the plant's input v, which is u plus any load.

    They are ``-a y + z^-d b v = 0`` and ``-p v - q y + f step = 0``, where f is t for a step in the
    reference, and p for a load. The outputs are y and u.
    """
    b, a, delay = enclosed_fraction(model, dict(zip(names, parameters)))

    def enclosed(c: Exact) -> TaylorModel:
        """Round a controller's polynomial in powers of z - 1, and enclose that rounding."""
        rounded = b.constant(c.about_one().rounded())
        return rounded.widened(EPS * rounded.magnitude)

    y, v, step = range(3)
    f = loop.t if source == "reference" else loop.p
    terms = [
        PolynomialTerm(y, y, -a),
        PolynomialTerm(y, v, b, delay),
        PolynomialTerm(v, v, -enclosed(loop.p)),
        PolynomialTerm(v, y, -enclosed(loop.q)),
        PolynomialTerm(v, step, enclosed(f)),
    ]
    output_y = [1, 0, 0]
    output_u = [0, 1, -1] if source == "load" else [0, 1, 0]
    constants = np.vstack([np.zeros((2, 3)), output_y, output_u])
    return SystemMatrix(b.constant(constants), unknowns=2, states=0, terms=terms)


def _hull_subdomains(vertices: Exact) -> list[StepSubdomain] | str:
    """Write a hull as a box: the first vertex, plus weights times the offsets to other vertices.

    The corners of k intervals need only the k offsets along their edges, each with a free weight in
    [0, 1]. Any other hull needs the offset of every vertex, with convex weights.
    """
    count = vertices.numerators.shape[1]
    offsets = vertices.numerators - vertices.numerators[:, :1]
    enclose_weights: Callable[[list[TaylorModel]], TaylorModel]

    # The corners of intervals are listed in binary order, so vertex 2^i is one edge from the first.
    used = 2 ** np.arange(count.bit_length() - 1)
    binary_digits = (np.arange(count)[:, None] & used > 0).astype(int).astype(object)
    if count == 2 ** len(used) and np.all(binary_digits @ offsets[:, used] == offsets):
        limits = np.array([(1.0, 1.0)] + [(0.0, 1.0)] * len(used))
        enclose_weights = _as_vector
    elif count <= MAX_MIXED:
        used = np.arange(1, count)
        # Vertex j has the weight 1 on the first vertex, and the weight 1 on its own offset.
        mixture = Mixture((np.maximum(np.eye(count), np.eye(1, count)),))
        limits = np.array(list(mixture.ranges.values()))
        enclose_weights = partial(_convex_weights, mixture)
    else:
        return TOO_LARGE

    def enclose(low: Array, high: Array) -> tuple[TaylorModel, Array]:
        return enclose_weights(TaylorModel.variables(low, high)), np.ones(len(low), dtype=bool)

    rows = np.concatenate([vertices.numerators[:, :1], offsets[:, used]], axis=1)
    basis = Exact(rows, vertices.denominator)
    return [StepSubdomain.of_ratios(limits, enclose, basis[0], basis[1:])]


def _as_vector(parameters: list[TaylorModel]) -> TaylorModel:
    """Join scalar models into one vector."""
    return TaylorModel.concatenate([parameter[None] for parameter in parameters])


def _convex_weights(mixture: Mixture, parameters: list[TaylorModel]) -> TaylorModel:
    """Enclose the one array of a mixture, from its parameters."""
    return mixture.enclose(dict(zip(mixture.ranges, parameters)))[0]
