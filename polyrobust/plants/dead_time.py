"""A transfer function on cells across which its dead time may span many samples.

Sampled, it is ``z^-N b(advance) / a``, where the dead time is ``N - advance`` samples. That is
``z^-(N - advance) h / a``, and ``h = z^-advance b`` hardly depends on the advance: only aliasing
makes it. So b is taken at the centre's advance, and bounds on two derivatives cover the rest:

    db / d advance = (z - 1) (b + w),    dh / d advance = z^-advance ((z - 1) w + (z - 1 - ln z) b),

where w is the numerator of ``C (z - Phi)^-1 (B - Gamma) - D``, with the outputs of that advance. At
a whole number of samples, h is continuous but for the feedthrough.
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
from polyrobust.plants.discretisation import WHOLE
from polyrobust.plants.enclosed_discretisation import delta_coefficients, held_coefficients
from polyrobust.plants.parametric_models import (
    SubBoxes,
    TransferModel,
)
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.expansions import delta_powers

_PIECES = (8, 64)  # the fewest and the most, of the advance's range


class EnclosedFraction(NamedTuple):
    """``b / a`` behind a dead time. Both descend in z - 1, are equally long, and a is monic."""

    b: TaylorModel
    a: TaylorModel
    delay: DeadTime


def degree_of(model: TransferModel) -> int:
    """Of its `EnclosedFraction`. In z, poles at the origin count as dead time if they can."""
    top, bottom = model.entries.present
    order = len(bottom) - 1
    return (
        order
        if model.continuous
        else max(order - int(np.argmax(top)), order - int(np.argmax(bottom[::-1])))
    )


def enclosed_fraction(
    model: TransferModel, cells: SubBoxes, divisors: Collection[str] | None = None
) -> EnclosedFraction:
    """Models that are enclosed together must be given the same `divisors`."""
    samples, n = model.samples_of_delay(cells), degree_of(model)
    nothing = np.zeros((len(samples), n + 1))
    delay = DeadTime(
        samples,
        next(iter(cells.values())).constant(0),
        nothing,
        nothing,
        nothing,
        nothing,
        nothing[:, :1],
    )
    if not model.continuous:
        num, den = model.fraction(cells, divisors)
        shift = den.constant(Exact.of(np.eye(n + 1)).about_one().rounded())
        b, a = ((c * (den[0] ** -1)[None])[None, :] @ shift for c in (num[-n - 1 :], den[: n + 1]))
        return EnclosedFraction(
            b[0, :], a[0, :], delay._replace(samples=samples + den.shape[-1] - 1 - n)
        )
    system, advance = model.unsampled(cells, divisors), model.advance(cells, samples)
    if advance is not None and advance.monomials.variables:
        exact = -(model.delay.enclose(cells)[0] * (1 / model.dt))
        exact, rounding = exact.shifted(samples), WHOLE * (samples + 1)
        ends = exact.centre + [[-1], [1]] * exact.radius
        spans = ~((ends[0] > -rounding / 2) & (ends[1] < 1 - rounding)) & (exact.radius != 0)
        if spans.any():
            offset = -exact.shifted(-exact.centre).replaced(~spans, 0 * rounding, 0 * rounding)
            delay = _across_samples(system, samples, offset)
            advance = advance.replaced(spans, advance.centre, 2 * rounding)
    both = held_coefficients(system, advance) * np.isin(np.arange(2 * n + 2), model.present)
    return EnclosedFraction(both[: n + 1], both[n + 1 :], delay)


def _across_samples(system: Sequence[TaylorModel], samples: Array, offset: TaylorModel) -> DeadTime:
    (b, w, slope, a, size), spans = _sizes(system), offset.radius[:, None] > 0
    bounds = b, w, slope, system[3].magnitude[:, 0] * a, size
    return DeadTime(samples, offset, *(np.where(spans, x * (1 + 1e-9), 0) for x in bounds))


def _sizes(system: Sequence[TaylorModel]) -> list[Array]:
    """Of the coefficients of b, w, b + w and a, and of b in all, at any advance. By intervals."""
    n, cells, plain = system[0].shape[-1], system[0].shape[0], Monomials.of((), 0)
    if not n:
        gain = system[3].magnitude[:, 0]
        return [gain, gain, 0 * gain, np.ones((cells, 1)), gain]
    fastest = np.abs(np.linalg.eigvals(np.nan_to_num(system[0].centre))).max()
    pieces = int(np.clip(_PIECES[0] * (1 + fastest), *_PIECES))
    A, B, C, D = intervals = [
        TaylorModel(plain, *(np.repeat(x, pieces, axis=0)[None] for x in (M.centre, M.radius)))
        for M in system
    ]
    middles = np.tile((np.arange(pieces) + 0.5) / pieces, cells)[None]
    advance = TaylorModel(plain, middles, 0 * middles + 0.501 / pieces)
    (step, entering), (C, D) = (
        matrix_functions.hold(A, B),
        matrix_functions.later_outputs(intervals, advance),
    )
    own, w = delta_coefficients(step, entering, C, D), delta_coefficients(step, B - entering, C, -D)
    b, a = own[: n + 1], own[n + 1 :]
    size = (b[None, :] @ b.constant(delta_powers(n))).magnitude.sum(axis=2)
    slope = delta_coefficients(step, B, C, D * 0.0)
    sizes = b.magnitude, w[: n + 1].magnitude, slope[: n + 1].magnitude, a.magnitude, size
    return [x.reshape(cells, pieces, -1).max(axis=1) for x in sizes]
