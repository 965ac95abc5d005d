"""Enclose a transfer function on sub-boxes across which its dead time may span many samples.

Time is in samples. The plant is ``x' = A x + B u``, ``y = C x + D u``, with n states, behind a
zero-order hold and a dead time of ``N - alpha``. N is whole, and the advance alpha lies in [0, 1).
Let ``Phi(t) = exp(A t)``, let Gamma(t) be the integral of ``Phi B`` from 0 to t, and write Phi and
Gamma for their values at t = 1. By the modified z-transform, the discretised plant is

    z^-N b / a,    b / a = C_alpha (z I - Phi)^-1 Gamma + D_alpha,    a = det(z I - Phi),

with ``C_alpha = C Phi(alpha)`` and ``D_alpha = C Gamma(alpha) + D``.

A sub-box within one N is enclosed by a Taylor model in which alpha varies too. Across several N
that fails, so the plant is written as a pure delay times ``h / a``:

    z^-(N - alpha) h / a,    h = z^-alpha b.

Here h hardly depends on alpha: only aliasing makes it. So b is enclosed at the advance of the
sub-box's centre, and what that misses is bounded through the derivative of h. From
``d C_alpha / d alpha = C_alpha A``, ``d D_alpha / d alpha = C_alpha B`` and
``A Gamma = (Phi - I) B``,

    db / d alpha = (z - 1) (b + w),                                                  (1)
    dh / d alpha = z^-alpha ((z - 1) w + (z - 1 - ln z) b),                          (2)

where

    w / a = C_alpha (z I - Phi)^-1 (B - Gamma) - D_alpha,                            (3)
    (b + w) / a = C_alpha (z I - Phi)^-1 B.                                          (4)

Where the dead time passes a whole number of samples, alpha wraps around between 0 and 1. There h is
continuous but for the feedthrough:

    h(alpha = 0) - h(alpha = 1) = z^-1 (z - 1) D a.                                  (5)

This module bounds the coefficients of b, w, b + w and D a, over the sub-box and all alpha in
[0, 1], by interval arithmetic. It returns them as a `DeadTime`. The enclosures of frequency and
step responses insert them in (1), (2) and (5). All polynomials descend in powers of z - 1.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures import matrix_functions
from polyrobust.enclosures.monomials import Monomials
from polyrobust.enclosures.system_matrix import DeadTime
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.plants.discretisation import WHOLE_SAMPLE_TOLERANCE
from polyrobust.plants.enclosed_discretisation import delta_coefficients, held_coefficients
from polyrobust.plants.parametric_models import SubBoxes, TransferModel
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.expansions import delta_powers

# The range [0, 1] of the advance is cut into subintervals. Their number affects only tightness.
_MIN_SUBINTERVALS = 8  # for a slow plant; as many are added for each unit of its fastest rate
_MAX_SUBINTERVALS = 64
_HALF_WIDTH = 0.501  # of a subinterval, in spacings; the excess over 1/2 covers rounding
_ROUND_UP = 1 + 1e-9  # covers the rounding of the few sums and products that form a bound


class EnclosedFraction(NamedTuple):
    """This encloses a transfer function ``b / a`` behind a dead time, on each sub-box.

    Attributes
    ----------
    b, a : TaylorModel, shape (sub-boxes, n + 1)
        The coefficients, descending in z - 1. The denominator a is monic.
    delay : DeadTime
        The whole samples N, and the bounds for sub-boxes that span several.
    """

    b: TaylorModel
    a: TaylorModel
    delay: DeadTime


class _CoefficientBounds(NamedTuple):
    """These bound absolute values, for every plant of a sub-box and every advance in [0, 1].

    Attributes
    ----------
    b, w, b_plus_w, a : ndarray, shape (sub-boxes, n + 1)
        Bounds on each coefficient, descending in z - 1.
    b_norm : ndarray, shape (sub-boxes, 1)
        A bound on the l1 norm of b's coefficients in powers of z.
    """

    b: Array
    w: Array
    b_plus_w: Array
    a: Array
    b_norm: Array


def degree_of(model: TransferModel) -> int:
    """Return the degree n of a model's `EnclosedFraction`.

    For a model in z, poles at the origin count as dead time as long as the rest stays proper.
    """
    num_mask, den_mask = model.entries.present
    order = len(den_mask) - 1
    if model.continuous:
        return order
    num_degree = order - int(np.argmax(num_mask))
    poles_at_origin = int(np.argmax(den_mask[::-1]))
    return max(num_degree, order - poles_at_origin)


def enclosed_fraction(
    model: TransferModel, sub_boxes: SubBoxes, divisors: Collection[str] | None = None
) -> EnclosedFraction:
    """Enclose the discretised transfer function of a model on each sub-box.

    `divisors` are the parameters whose reciprocals are the Taylor models' variables. Models that
    are enclosed together must be given the same ones.
    """
    samples = model.samples_of_delay(sub_boxes)
    if not model.continuous:
        return _enclosed_discrete_fraction(model, sub_boxes, divisors, samples)

    n = degree_of(model)
    system = model.continuous_system(sub_boxes, divisors)
    advance = model.advance(sub_boxes, samples)
    delay = _whole_sample_delay(sub_boxes, samples, n)
    if advance is not None and advance.monomials.variables:
        tolerance = WHOLE_SAMPLE_TOLERANCE * (samples + 1)
        is_spanning, offset = _spanning_offset(model, sub_boxes, samples, tolerance)
        if is_spanning.any():
            delay = _spanning_delay(system, samples, offset)
            # There b is taken at the centre's advance: |alpha - centre| <= 2 tolerance. That is the
            # term which `TransferModel.advance` adds for rounding.
            advance = advance.replaced(is_spanning, advance.centre, 2 * tolerance)

    # A root at s = 0 gives a root exactly at z = 1, so such coefficients are set to an exact zero.
    mask = np.isin(np.arange(2 * n + 2), model.present).astype(float)
    b_and_a = held_coefficients(system, advance) * mask
    return EnclosedFraction(b_and_a[: n + 1], b_and_a[n + 1 :], delay)


def _enclosed_discrete_fraction(
    model: TransferModel, sub_boxes: SubBoxes, divisors: Collection[str] | None, samples: Array
) -> EnclosedFraction:
    """Enclose a model in z, whose dead time is a fixed number of samples."""
    n = degree_of(model)
    num, den = model.fraction(sub_boxes, divisors)
    # Row k holds the binomial coefficients of z^(n - k) in powers of z - 1.
    to_delta = den.constant(Exact.of(np.eye(n + 1)).about_one().rounded())
    normaliser = (den[0] ** -1)[None]
    # By the choice of n, the coefficients that the slices leave out are plain zeros.
    b = (num[-n - 1 :] * normaliser)[None, :] @ to_delta
    a = (den[: n + 1] * normaliser)[None, :] @ to_delta
    poles_as_delay = den.shape[-1] - 1 - n
    delay = _whole_sample_delay(sub_boxes, samples + poles_as_delay, n)
    return EnclosedFraction(b[0, :], a[0, :], delay)


def _whole_sample_delay(sub_boxes: SubBoxes, samples: Array, n: int) -> DeadTime:
    """Return the pure delay ``z^-samples`` of polynomials of degree n, which misses nothing."""
    no_offset = next(iter(sub_boxes.values())).constant(0)
    zeros = np.zeros((len(samples), n + 1))
    return DeadTime(samples, no_offset, zeros, zeros, zeros, zeros, zeros[:, :1])


def _spanning_offset(
    model: TransferModel, sub_boxes: SubBoxes, samples: Array, tolerance: Array
) -> tuple[Array, TaylorModel]:
    """Find the sub-boxes whose dead time may not keep to the centre's N, which is `samples`.

    Returns their mask, and the offset: how many samples longer the dead time is than at the centre.
    On the other sub-boxes, the offset is exactly zero. Both have the shape (sub-boxes,).
    """
    # alpha = N - L / dt, for the dead time L. Here it is not reduced to [0, 1).
    (dead_time,) = model.delay.enclose(sub_boxes)
    alpha = (-(dead_time * (1 / model.dt))).shifted(samples)
    lowest = alpha.centre - alpha.radius
    highest = alpha.centre + alpha.radius
    # A sub-box keeps to N if -tolerance / 2 < alpha < 1 - tolerance all over it. A dead time within
    # rounding of a whole number counts as that number, so alpha just under 0 still belongs to N,
    # and alpha just under 1 belongs to N - 1. A radius that is not finite fails the test.
    keeps_to_n = (lowest > -tolerance / 2) & (highest < 1 - tolerance)
    is_spanning = ~keeps_to_n & (alpha.radius != 0)

    # offset = -(alpha - centre). Removing the constant term is exact.
    deviation = alpha.shifted(-alpha.centre)
    zeros = np.zeros_like(tolerance)
    return is_spanning, -deviation.replaced(~is_spanning, zeros, zeros)


def _spanning_delay(system: Sequence[TaylorModel], samples: Array, offset: TaylorModel) -> DeadTime:
    """Return a dead time with the bounds for (1), (2) and (5), which are zero where `offset` is."""
    bounds = _coefficient_bounds(system)
    D = system[3]
    jump = D.magnitude[:, 0] * bounds.a  # |D a_k| <= max |D| max |a_k|, for (5)
    is_spanning = offset.radius[:, None] > 0

    def where_spanning(bound: Array) -> Array:
        """Round a bound up, and set it to zero on the sub-boxes that need none."""
        return np.where(is_spanning, bound * _ROUND_UP, 0)

    return DeadTime(
        samples,
        offset,
        where_spanning(bounds.b),
        where_spanning(bounds.w),
        where_spanning(bounds.b_plus_w),
        where_spanning(jump),
        where_spanning(bounds.b_norm),
    )


def _coefficient_bounds(system: Sequence[TaylorModel]) -> _CoefficientBounds:
    """Bound the polynomials of a continuous ``(A, B, C, D)`` at any advance, by intervals."""
    sub_box_count, n, _ = system[0].shape
    if n == 0:
        # A static gain has b = D, w = -D and a = 1.
        gain = system[3].magnitude[:, 0]
        return _CoefficientBounds(
            b=gain, w=gain, b_plus_w=0 * gain, a=np.ones((sub_box_count, 1)), b_norm=gain
        )

    (A, B, C, D), alpha = _on_advance_subintervals(system)
    Phi, Gamma = matrix_functions.hold(A, B)
    C_alpha, D_alpha = matrix_functions.later_outputs((A, B, C, D), alpha)
    b_and_a = delta_coefficients(Phi, Gamma, C_alpha, D_alpha)
    b = b_and_a[: n + 1]
    a = b_and_a[n + 1 :]
    w = delta_coefficients(Phi, B - Gamma, C_alpha, -D_alpha)[: n + 1]  # by (3)
    b_plus_w = delta_coefficients(Phi, B, C_alpha, D_alpha * 0.0)[: n + 1]  # by (4)
    b_in_z = b[None, :] @ b.constant(delta_powers(n))

    def over_all_advances(bound: Array) -> Array:
        """Return the largest bound among the subintervals of each sub-box, which cover [0, 1]."""
        return bound.reshape(sub_box_count, -1, bound.shape[-1]).max(axis=1)

    # On each subinterval, |c_k| <= c.magnitude[k], rounding included.
    return _CoefficientBounds(
        b=over_all_advances(b.magnitude),
        w=over_all_advances(w.magnitude),
        b_plus_w=over_all_advances(b_plus_w.magnitude),
        a=over_all_advances(a.magnitude),
        b_norm=over_all_advances(b_in_z.magnitude.sum(axis=2)),
    )


def _on_advance_subintervals(
    system: Sequence[TaylorModel],
) -> tuple[list[TaylorModel], TaylorModel]:
    """Pair each sub-box with each of m subintervals of the advance, in plain intervals.

    Returns the matrices and alpha, as Taylor models without variables. Their first axis has the
    length ``sub-boxes * m``, and the subintervals of one sub-box are adjacent.
    """
    A = system[0]
    fastest_rate = np.abs(np.linalg.eigvals(np.nan_to_num(A.centre))).max()
    m = int(np.clip(_MIN_SUBINTERVALS * (1 + fastest_rate), _MIN_SUBINTERVALS, _MAX_SUBINTERVALS))
    no_variables = Monomials.of((), 0)

    # Each entry satisfies |M - M.centre| <= M.radius on its sub-box.
    matrices = [
        TaylorModel(
            no_variables, np.repeat(M.centre, m, axis=0)[None], np.repeat(M.radius, m, axis=0)[None]
        )
        for M in system
    ]
    # Subinterval j is |alpha - (j + 1/2) / m| <= 0.501 / m, which holds [j / m, (j + 1) / m].
    midpoints = np.tile((np.arange(m) + 0.5) / m, A.shape[0])[None]
    alpha = TaylorModel(no_variables, midpoints, np.full_like(midpoints, _HALF_WIDTH / m))
    return matrices, alpha
