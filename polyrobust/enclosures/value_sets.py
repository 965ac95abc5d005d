"""Enclosures of the values that a family of polynomials takes on a node.

The family is ``c(z, x) = sum_k c_k(x) basis_k(z)``. The basis polynomials are known, and the
coefficients c_k are Taylor models in the parameters x. On a node, x runs over a sub-box, and z over
an arc, which is ``z0 + tau step + e`` with tau in [-1, 1] and ``|e| <= sag``. The set of all values
there is the *value set*. It is enclosed as

    polynomial(x) + along(x) tau + disk.

A long dead time stays a factor z^-d of a part of the basis. Its number of samples d can be
uncertain, and is then one more Taylor model.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.nodes import Contour, Nodes
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.polynomials.exact import EPS
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.quasi_polynomials import QuasiPolynomials

_PROJECTIONS = 12  # directions that bound a magnitude, which they overestimate by under 1%
_TERMS_IN_Z = 3  # of each basis polynomial's Taylor series about the middle of an arc


class ValueSet(NamedTuple):
    """The set ``polynomial(x) + along(x) tau + disk`` on each node, for x and tau in [-1, 1].

    The disk is centred at zero. Its radius is the sum of `arc_radius` and all `parameter_radii`.
    How the radius is split among those only steers the branching.

    Attributes
    ----------
    polynomial, along : ndarray of complex, shape (nodes, monomials)
    arc_radius : ndarray, shape (nodes,)
    parameter_radii : ndarray, shape (nodes, max(variables, 1))
    """

    polynomial: Array
    along: Array
    arc_radius: Array
    parameter_radii: Array

    @property
    def radius(self) -> Array:
        """The radius of the disk."""
        return self.arc_radius + self.parameter_radii.sum(axis=1)

    @property
    def magnitude(self) -> Array:
        """A bound on the magnitude of every value in the set."""
        terms = np.abs(self.polynomial).sum(axis=1) + np.abs(self.along).sum(axis=1)
        return terms + self.arc_radius + self.parameter_radii.sum(axis=1)

    def plus(self, other: ValueSet) -> ValueSet:
        """Enclose the sum of two functions on the same nodes."""
        return ValueSet(*map(np.add, self, other))

    def times(self, factor: Array) -> ValueSet:
        """Multiply by one complex number on each node."""
        size = np.abs(factor)
        return ValueSet(
            self.polynomial * factor[:, None],
            self.along * factor[:, None],
            self.arc_radius * size,
            self.parameter_radii * size[:, None],
        )

    def replaced_by_disk(
        self, where: Array, radius: Array, parameter_fraction: Array, attribution: Array
    ) -> ValueSet:
        """Put a plain disk about zero in place of the set on some nodes.

        `parameter_fraction` of its radius is charged to the parameters, in the proportions of
        `attribution`, of shape (nodes, variables). The rest is charged to the arc.
        """
        parameter_fraction = np.nan_to_num(parameter_fraction)
        zeros = np.zeros_like(self.polynomial)
        parameter_radii = np.nan_to_num(radius * parameter_fraction)[:, None] * attribution
        disk = ValueSet(zeros, zeros, radius * (1 - parameter_fraction), parameter_radii)
        return ValueSet(*(np.where(where, new.T, old.T).T for new, old in zip(disk, self)))


def value_set(basis: Polynomials, contour: Contour, c: TaylorModel, nodes: Nodes) -> ValueSet:
    """Enclose the values of ``sum_k c_k basis_k(z)`` on each node.

    `c` has the shape (sub-boxes, len(basis)). For `QuasiPolynomials`, which are
    ``head + z^-d tail``, it has one more entry at the end: the number of samples d.
    """
    if not isinstance(basis, QuasiPolynomials):
        return _polynomial_value_set(basis, contour, c, nodes)
    head = _polynomial_value_set(basis.head, contour, c[:-1], nodes)
    if not basis.tail.about_zero.any():
        return head
    return head.plus(delayed_value_set(basis.tail, contour, c[:-1], c[-1:], nodes))


def _polynomial_value_set(
    basis: Polynomials, contour: Contour, c: TaylorModel, nodes: Nodes
) -> ValueSet:
    """Enclose the values by the second-order Taylor series in z about the middle z0 of each arc.

    With ``h = z - z0 = tau step + e``, and ``|h| <= reach``, each basis polynomial is

        basis_k(z) = T0_k + T1_k h + T2_k h^2 + rest_k.

    Let P_k be the polynomial part of c_k, and ``Vi = sum_k P_k Ti_k``. Then the value is
    ``V0 + V1 step tau``, plus the rounding and the four terms that the comments below bound.
    """
    # Many nodes share an arc, so the series are computed once for each distinct one.
    arcs, arc_of_node = np.unique(nodes.t + 1j * nodes.half, return_inverse=True)
    z, step, sag = contour.arcs(arcs.real, arcs.imag)
    series, rest, reach = basis.expanded(z, np.abs(step) + sag, terms=_TERMS_IN_Z)
    # |basis_k(z)| <= sum_i |Ti_k| reach^i + |rest_k|, of shape (arcs, len(basis)).
    powers_of_reach = np.vander(reach, _TERMS_IN_Z, increasing=True)
    basis_bound = np.einsum("atk,at->ak", np.abs(series), powers_of_reach) + rest

    # The real and imaginary parts are stacked, because a real product is quicker.
    stacked_series = np.concatenate([series.real, series.imag], axis=1)[arc_of_node]
    mixed = stacked_series @ c.coefficients.transpose(1, 2, 0)[nodes.sub_box]
    V0, V1, V2 = (mixed[:, :_TERMS_IN_Z] + 1j * mixed[:, _TERMS_IN_Z:]).swapaxes(0, 1)

    # |V1 e| <= |V1|_1 (reach - |step|).
    off_the_segment = np.abs(V1).sum(axis=1) * (reach - np.abs(step))[arc_of_node]
    # |V2 h^2| <= |V2|_1 reach^2.
    second_order = np.abs(V2).sum(axis=1) * reach[arc_of_node] ** 2
    # |sum_k P_k rest_k| <= sum_k |P_k|_1 |rest_k|. The sums over k, and later ones over the
    # monomials, are rounded by at most their length times eps times their terms' magnitudes.
    rounding = (len(basis) + len(c.coefficients) + 8) * EPS * basis_bound
    higher_order = ((rest + rounding)[arc_of_node] * c.tail_norms[0][nodes.sub_box]).sum(axis=1)
    # |sum_k (c_k - P_k) basis_k| <= sum_k r_k |basis_k|, where r_k is the remainder of c_k.
    remainders = np.einsum("ipk,pk->pi", c.errors[:, nodes.sub_box], basis_bound[arc_of_node])

    arc_radius = off_the_segment + second_order + higher_order
    return ValueSet(V0, V1 * step[arc_of_node, None], arc_radius, remainders)


def delayed_value_set(
    basis: Polynomials, contour: Contour, c: TaylorModel, delay: TaylorModel, nodes: Nodes
) -> ValueSet:
    """Enclose the values of ``z^-d v(z, x)``, where ``v = sum_k c_k basis_k``.

    `delay` is the number of samples d, of shape (sub-boxes, 1). With ``d = d0 + offset``, and z0
    the middle of the arc, the factor is split into three:

        z^-d = z0^-d0  *  exp(-offset ln z0)  *  (z / z0)^-d.

    The first is a number. The second is expanded in the offset, and the third along the arc. Where
    the phase turns so far that those series are useless, the disk ``|z^-d| |v|`` is taken instead.
    """
    z, step, sag = contour.arcs(nodes.t, nodes.half)
    log_z = np.log(np.abs(z)) + 1j * np.abs(np.angle(z))
    d0 = delay.centre[nodes.sub_box, 0]
    spread = delay.radius[nodes.sub_box, 0]  # |offset| <= spread
    longest = d0 + spread
    attribution = delay.attribution[:, nodes.sub_box, 0].T
    values = value_set(basis, contour, c, nodes)
    undelayed_bound = _tight_magnitude(values)

    # exp(-u) = 1 - u + u^2 / 2 + rest for u = offset ln z0, with |rest| <= |u|^3 exp(|Re u|) / 6.
    if spread.any():
        offset = delay.shifted(-delay.centre)
        for power, factor in ((1, -log_z), (2, log_z**2 / 2)):
            values = values.plus(value_set(basis, contour, c * offset**power, nodes).times(factor))
    turn_by_delay = spread * np.abs(log_z)
    rest = turn_by_delay**3 / 6 * np.exp(spread * np.abs(log_z.real)) * undelayed_bound
    values = values._replace(parameter_radii=values.parameter_radii + rest[:, None] * attribution)

    # With z / z0 = 1 + w, where w = (tau step + e) / z0, the series of (1 + w)^-d is majorised by
    # that of (1 - |w|)^-longest, which is at most exp(turn_by_arc).
    relative_step = np.abs(step / z)
    largest_w = np.minimum(relative_step + sag / np.abs(z) + 4 * EPS, 1)
    turn_by_arc = longest * -np.log1p(-largest_w)
    # So (z / z0)^-d = 1 - tau d0 step / z0 + error. The error is at most the majorant less the
    # terms that are kept, plus the offset's part of the linear term, plus the rounding of z0^-d0.
    rounding = 32 * EPS * (1 + longest * np.abs(log_z))
    error = np.expm1(turn_by_arc) - longest * relative_step + spread * relative_step + rounding
    series = _times_linear_factor(values, d0 * step / z, error).times(np.exp(-d0 * log_z))

    power_bound, at_middle = delay_factor_bound(contour, nodes, longest)
    disk_radius = undelayed_bound * power_bound
    disk_is_better = ~(series.radius < disk_radius)
    parameter_fraction = at_middle * turn_by_delay / (turn_by_delay + turn_by_arc)
    return series.replaced_by_disk(disk_is_better, disk_radius, parameter_fraction, attribution)


def _tight_magnitude(values: ValueSet) -> Array:
    """Bound the magnitude of the values, more tightly than by adding up their terms' magnitudes.

    Of K directions u spread over a half turn, one is within ``pi / (2 K)`` of any value v or of -v.
    So ``|v| <= max |Re(v conj(u))| / cos(pi / (2 K))``. Each projection is at most the sum of the
    terms' projections, since no monomial exceeds 1.
    """
    angles = np.pi * np.arange(_PROJECTIONS) / _PROJECTIONS
    terms = np.hstack([values.polynomial, values.along])
    projections = np.stack([terms.real, terms.imag], axis=-1) @ [np.cos(angles), np.sin(angles)]
    longest = np.abs(projections).sum(axis=1).max(axis=1)
    # The projections' rounding is relative to the terms' magnitudes.
    rounding = (terms.shape[1] + 8) * EPS * values.magnitude
    bound = longest / np.cos(np.pi / (2 * _PROJECTIONS)) + rounding + values.radius
    return np.minimum(bound, values.magnitude)


def _times_linear_factor(values: ValueSet, slope: Array, error: Array) -> ValueSet:
    """Multiply a value set by a factor that is within `error` of ``1 - tau slope``."""
    magnitude = values.magnitude
    # tau slope times the polynomial is kept. Times the rest of the set, it goes into the disk.
    beyond_polynomial = magnitude - np.abs(values.polynomial).sum(axis=1)
    arc_radius = values.arc_radius + np.abs(slope) * beyond_polynomial
    return values._replace(
        along=values.along - slope[:, None] * values.polynomial,
        arc_radius=arc_radius + error * magnitude,
    )


def delay_factor_bound(contour: Contour, nodes: Nodes, delay: Array) -> tuple[Array, Array]:
    """Bound ``|z^-d|`` on each node's arc, for every d from 0 to `delay`.

    It is at most ``min(|z|, 1)^-delay``. The second result steers the branching: it is the fraction
    of the bound that would be left on an arc of no length.
    """
    z, step, sag = contour.arcs(nodes.t, nodes.half)
    # |z| is at least its component in the direction of z0.
    least_radius = np.abs(z) - np.abs((step * z.conj()).real / z) - sag
    least_radius = np.clip(least_radius, contour.least_radius, 1) * (1 - 8 * EPS)
    bound = least_radius**-delay * (1 + 1e-9)
    return bound, (least_radius / np.minimum(np.abs(z), 1)) ** delay
