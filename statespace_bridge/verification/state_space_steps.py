"""The steps of a loop in state space, in the form that the core's proof takes.

A continuous loop is sampled, and how far an instant lies between two samples is one more side of
the box. So its proof covers every instant.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures import matrix_functions
from polyrobust.enclosures.system_matrix import PolynomialTerm
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.expansions import delta_powers
from polyrobust.verification.step_subdomains import StepSubdomain
from statespace_bridge.verification.enclosed_plants import Channel, EnclosedPlants

MAX_AS_RATIOS = 12  # states; the determinant of more is too costly, and too loose


def sampled_plants(plants: EnclosedPlants, channel: Channel, step: float) -> EnclosedPlants:
    """A continuous loop's channel, as a discrete system that is read between its samples."""

    def on(sides: list[TaylorModel]) -> tuple[tuple[TaylorModel, ...], Sequence[PolynomialTerm]]:
        A, B, C, D = channel(plants.on(sides[:-1])[0])
        system = A * step, B * step, C, D
        return (
            *matrix_functions.hold(*system[:2]),
            *matrix_functions.later_outputs(system, sides[-1]),
        ), ()

    return EnclosedPlants(np.vstack([plants.limits, [0, 1]]), on)


def as_ratios(plants: EnclosedPlants, channel: Channel, states: int) -> StepSubdomain:
    """The coefficients are those of the determinant, and then of each signal's numerator."""

    def enclose(low: Array, high: Array) -> tuple[TaylorModel, Array]:
        A, B, C, D = channel(plants.on(TaylorModel.variables(low, high))[0])
        tops = []
        for step in range(B.shape[-1]):
            c, adjugate = matrix_functions.resolvent(A - np.eye(states), B[step : step + 1])
            tops.append(C @ adjugate + D[step : step + 1] @ c)
        rows = TaylorModel.concatenate(tops).mapped(lambda x: x.reshape(*x.shape[:2], -1))
        return TaylorModel.concatenate([c[0, :], rows]), np.ones(len(low), dtype=bool)

    corner = plants.limits[None, :, 0]
    count = enclose(corner, corner)[0].shape[-1] // (states + 1)
    basis = Exact.of(np.kron(np.eye(count)[..., None], delta_powers(states)))
    return StepSubdomain.of_ratios(plants.limits, enclose, basis[0], basis[1:])
