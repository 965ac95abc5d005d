"""An enclosure of a loop's system matrix M(z) on each node of the branch and bound.

On a node, every entry of M is a polynomial of degree 2 in the parameters x and in the position tau
along the arc, plus a disk. This is `value_sets` for a matrix, with tau as the last variable.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple, cast

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.monomials import Monomials
from polyrobust.enclosures.nodes import Contour, Nodes
from polyrobust.enclosures.system_matrix import DEGREE, DeadTime, PolynomialTerm, SystemMatrix
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.enclosures.value_sets import (
    ValueSet,
    delay_factor_bound,
    delayed_value_set,
    value_set,
)
from polyrobust.polynomials.exact import EPS
from polyrobust.polynomials.expansions import Polynomials, delta_polynomials
from polyrobust.polynomials.root_bounds import logarithm


class MatrixValueSet(NamedTuple):
    """The values of M on each node: a polynomial matrix in (x, tau), and a disk around each entry.

    Attributes
    ----------
    coefficients : ndarray of complex, shape (nodes, monomials, rows, columns)
    radii : ndarray, shape (nodes, variables, rows, columns)
        The parts of each disk's radius, one charged to each variable.
    monomials : Monomials
        Those of the parameters and of tau.
    """

    coefficients: Array
    radii: Array
    monomials: Monomials


def matrix_value_set(system: SystemMatrix, contour: Contour, nodes: Nodes) -> MatrixValueSet:
    """Enclose a system matrix on each node. Where anything overflows, the disks are infinite."""
    matrix = system.matrix
    rows, columns = matrix.shape[1:]
    tau = matrix.monomials.variables  # the index of the new variable, and the number of the others
    monomials = Monomials.of(tuple(range(tau + 1)), DEGREE)
    of_parameters = list(matrix.monomials.factors)
    without_tau = [monomials.factors[factors] for factors in of_parameters]
    # Only 1 and the parameters themselves can be multiplied by tau within the degree.
    with_tau = [monomials.factors[(*factors, tau)] for factors in of_parameters[: 1 + tau]]
    parameter_parts = slice(max(tau, 1))

    coefficients = np.zeros((len(nodes), len(monomials), rows, columns), dtype=complex)
    coefficients[:, without_tau] = matrix.coefficients.swapaxes(0, 1)[nodes.sub_box]
    radii = np.zeros((len(nodes), tau + 1, rows, columns))
    radii[:, parameter_parts] = matrix.errors.swapaxes(0, 1)[nodes.sub_box]

    # Each state has -z on its diagonal, and |z - z0 - tau step| <= sag.
    states = system.state_rows
    z, step, sag = contour.arcs(nodes.t, nodes.half)
    coefficients[:, 0, states, states] -= z[:, None]
    coefficients[:, with_tau[0], states, states] = -step[:, None]
    radii[:, tau, states, states] += sag[:, None] + 4 * EPS * np.abs(z[:, None])

    for term, values in _term_value_sets(system.terms, contour, nodes):
        entry = coefficients[..., term.row, term.column]
        entry[:, without_tau] += values.polynomial
        entry[:, with_tau] += values.along[:, : 1 + tau]
        entry_radii = radii[..., term.row, term.column]
        entry_radii[:, parameter_parts] += values.parameter_radii
        above_degree = np.abs(values.along[:, 1 + tau :]).sum(axis=1)
        entry_radii[:, tau] += values.arc_radius + above_degree

    has_overflowed = ~np.isfinite(coefficients).all(axis=(1, 2, 3))
    coefficients[has_overflowed] = np.eye(rows, columns)
    radii[has_overflowed] = np.inf
    return MatrixValueSet(coefficients, radii, monomials)


def _term_value_sets(
    terms: Sequence[PolynomialTerm], contour: Contour, nodes: Nodes
) -> Iterator[tuple[PolynomialTerm, ValueSet]]:
    """Enclose each term on the nodes.

    For speed, terms of one form are evaluated in one batch, as if each had sub-boxes of its own.
    """

    def form(term: PolynomialTerm) -> tuple[int, bool]:
        return term.degree, term.delay is not None

    for (degree, is_delayed), group in groupby(sorted(terms, key=form), form):
        batch = list(group)
        sub_boxes = batch[0].polynomial.shape[0]
        repeated_nodes = Nodes.joined(
            [replace(nodes, sub_box=nodes.sub_box + k * sub_boxes) for k in range(len(batch))]
        )
        basis = delta_polynomials(degree)
        c = TaylorModel.concatenate([term.polynomial for term in batch], axis=1)
        if is_delayed:
            delay = _joined_dead_times([cast(DeadTime, term.delay) for term in batch])
            values = _dead_time_value_set(basis, contour, c, delay, repeated_nodes)
        else:
            values = value_set(basis, contour, c, repeated_nodes)
        fields_by_term = (np.split(field, len(batch)) for field in values)
        yield from zip(batch, map(ValueSet, *fields_by_term))


def _joined_dead_times(delays: list[DeadTime]) -> DeadTime:
    """Join dead times along their sub-boxes."""
    samples, offsets, *bounds = zip(*delays)
    offset = TaylorModel.concatenate(offsets, axis=1)
    return DeadTime(np.concatenate(samples), offset, *map(np.vstack, bounds))


def _dead_time_value_set(
    basis: Polynomials, contour: Contour, c: TaylorModel, delay: DeadTime, nodes: Nodes
) -> ValueSet:
    """Enclose a numerator behind a dead time that may span several samples within a sub-box.

    With a dead time of ``N - advance`` samples, the term is ``z^-(N - advance) h``, where
    ``h = z^-advance b`` depends on the advance only through aliasing. So `delayed_value_set` takes
    h from the sub-box's centre, and this function adds a disk for the change in h. By the
    derivative in `polyrobust.plants.dead_time`, and the jump at whole samples, that is at most

        |z - 1| (shift |w| + |jump|)  +  |z - 1 - ln z| shift |b|,

    times a bound on ``|z^-(dead time + advance)|``, which is why `longest` has a sample added.
    Since h repeats with each sample, we take the shorter way round between the two advances. Its
    length, shift, is at most ``min(|offset|, 1 / 2)``, and it crosses at most one jump.
    """
    samples = delay.offset.shifted(delay.samples)
    values = delayed_value_set(basis, contour, c, samples[None], nodes)
    if not delay.b.any():  # no sub-box spans several samples
        return values

    z, step, sag = contour.arcs(nodes.t, nodes.half)
    sub_box = nodes.sub_box
    reach = np.abs(step) + sag  # |z - z0| <= reach
    from_one = np.abs(z - 1) + reach  # |z - 1| <= from_one
    # The derivative of z - 1 - ln z is (z - 1) / z.
    log_error = np.abs(z - 1 - logarithm(z)) + reach * from_one / np.maximum(np.abs(z) - reach, 0)
    shift = np.minimum(delay.offset.radius, 0.5)[sub_box, None]
    by_power = from_one[:, None] * (shift * delay.w[sub_box] + delay.jump[sub_box])
    by_power += log_error[:, None] * shift * delay.b[sub_box]
    rounding = 8 * EPS * by_power.sum(axis=1)
    change = (np.vander(from_one, c.shape[-1]) * by_power).sum(axis=1) + rounding

    longest = (delay.samples + delay.offset.radius + 1)[sub_box]
    power_bound, at_middle = delay_factor_bound(contour, nodes, longest)
    aliasing = change * power_bound
    arc_fraction = 1 - at_middle * (1 - reach / from_one)
    attribution = samples.attribution[:, sub_box].T
    charged_to_parameters = (aliasing * (1 - arc_fraction))[:, None] * attribution
    values = values._replace(
        arc_radius=values.arc_radius + aliasing * arc_fraction,
        parameter_radii=values.parameter_radii + charged_to_parameters,
    )

    # At high frequencies a plain disk is smaller: |b(z)| <= |b|_1 max(|z|, 1)^degree.
    largest_z = np.maximum(np.abs(z) + reach, 1)
    disk_radius = delay.size[sub_box, 0] * power_bound * largest_z**basis.degree
    disk_is_better = (disk_radius > 0) & ~(values.radius < disk_radius)
    turn_by_delay = delay.offset.radius[sub_box] * np.abs(logarithm(z))
    parameter_fraction = at_middle * turn_by_delay / (turn_by_delay + longest * reach)
    return values.replaced_by_disk(disk_is_better, disk_radius, parameter_fraction, attribution)
