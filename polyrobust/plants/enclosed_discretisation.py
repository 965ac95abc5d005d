"""Enclose the transfer function of a discretised system whose matrices are Taylor models.

The systems have n states, one input and one output. A, B, C and D have the shapes (n, n), (n, 1),
(1, n) and (1, 1), after a first axis that runs over the sub-boxes.

The polynomials descend in powers of ``delta = z - 1``, where fast sampling does not make their
coefficients cancel. Since ``z I - A = delta I - (A - I)``, a discrete system has

    a = det(delta I - (A - I)),    b = C adj(delta I - (A - I)) B + D a.

Every operation here is one of Taylor models, which accounts for its own truncation and rounding.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polyrobust.enclosures import matrix_functions
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.plants.uncertainty import Stacks
from polyrobust.polynomials.expansions import delta_powers


def held_coefficients(system: Sequence[TaylorModel], advance: TaylorModel | None) -> TaylorModel:
    """Enclose b and a of a continuous ``(A, B, C, D)`` behind a zero-order hold.

    Time is in samples. The output is read `advance` of a sample late, which is the modified
    z-transform; None stands for zero. The result is laid out as that of `delta_coefficients`.
    """
    A, B, C, D = system
    if A.shape[-1] == 0:  # a static gain has b = D and a = 1
        return TaylorModel.concatenate([D, D.constant([[1.0]])])[0, :]
    if advance is not None:
        C, D = matrix_functions.later_outputs(system, advance)
    Phi, Gamma = matrix_functions.hold(A, B)
    return delta_coefficients(Phi, Gamma, C, D)


def delta_coefficients(
    A: TaylorModel, B: TaylorModel, C: TaylorModel, D: TaylorModel
) -> TaylorModel:
    """Enclose b and then a of a discrete system, side by side in the shape (sub-boxes, 2 n + 2)."""
    a, adjugate_times_B = matrix_functions.resolvent(A - np.eye(A.shape[-1]), B)
    b = C @ adjugate_times_B + a * D
    return TaylorModel.concatenate([b, a])[0, :]


def delta_basis(order: int, samples: int) -> Stacks:
    """Return the matrices that convert a row of `delta_coefficients` to b and a, ascending in z^-1.

    Each has ``2 order + 2`` rows. The one for b includes a delay of so many `samples`.
    """
    powers = delta_powers(order)
    to_b = np.pad(powers, ((0, order + 1), (samples, 0)))
    to_a = np.pad(powers, ((order + 1, 0), (0, 0)))
    return to_b, to_a
