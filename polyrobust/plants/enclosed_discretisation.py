"""Enclose the transfer function of a discretised system."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polyrobust.enclosures import matrix_functions
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.plants.uncertainty import Stacks
from polyrobust.polynomials.expansions import delta_powers


def held_coefficients(system: Sequence[TaylorModel], advance: TaylorModel | None) -> TaylorModel:
    """`delta_coefficients` behind a hold, with the output read so much of a period later."""
    A, B, _, D = system
    if not A.shape[-1]:
        return TaylorModel.concatenate([D, D.constant([[1.0]])])[0, :]
    outputs = system[2:] if advance is None else matrix_functions.later_outputs(system, advance)
    return delta_coefficients(*matrix_functions.hold(A, B), *outputs)


def delta_coefficients(
    A: TaylorModel, B: TaylorModel, C: TaylorModel, D: TaylorModel
) -> TaylorModel:
    """The numerator and then the denominator of a discrete system, descending in z - 1."""
    a, adjugate = matrix_functions.resolvent(A - np.eye(A.shape[-1]), B)
    return TaylorModel.concatenate([C @ adjugate + a * D, a])[0, :]


def delta_basis(order: int, samples: int) -> Stacks:
    powers = delta_powers(order)
    delayed = np.pad(powers, ((0, order + 1), (samples, 0)))
    return delayed, np.pad(powers, ((order + 1, 0), (0, 0)))
