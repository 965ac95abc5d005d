"""The steps of a loop in state space, in the form that the core's proof takes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from polyrobust.algebra import enclosures
from polyrobust.algebra.exact import EPS, Exact
from polyrobust.algebra.taylor import Taylor
from polyrobust.analysis.loop import StepPiece
from polyrobust.analysis.pieces import MAX_MIXED, TOO_LARGE
from polyrobust.checks import Array
from polyrobust.model.box import Box, hull_as_box
from polyrobust.model.parametric import delta_powers
from polyrobust.model.uncertainty import Uncertainty
from statespace_bridge.model.member import System
from statespace_bridge.model.parametric import model_of

Channel = Callable[[tuple[Taylor, ...]], tuple[Taylor, ...]]  # a plant's matrices, to the loop's

MAX_ENCLOSED = 12  # states; the determinant of more is too costly, and too loose
_ROUNDING = 8 * EPS  # of matrices that were computed


def enclosed_plants(plants: Uncertainty[System]) -> tuple[Array, Callable[[Array, Array], Any]]:
    """The limits of a box that holds the plants, and their matrices on any of its cells."""
    if plants.count == 1:

        def constants(low: Array, high: Array) -> tuple[Taylor, ...]:
            matrices = map(Taylor.variables(low, high)[0].constant, plants.example.matrices)
            return tuple(
                M.widened(plants.example.rounded * _ROUNDING * M.magnitude) for M in matrices
            )

        return np.zeros((1, 2)), constants
    box = plants if isinstance(plants, Box) else hull_as_box(plants.example, plants.stacks)
    model = model_of(box)
    assert model
    return box.limits, lambda low, high: model.enclose(box.cells(low, high))


def step_pieces(
    plants: Uncertainty[System], channel: Channel, states: int
) -> list[StepPiece] | str:
    """The coefficients are those of the determinant, and then of each signal's numerator."""
    limits, enclose_plant = enclosed_plants(plants)
    if states > MAX_ENCLOSED or len(limits) > MAX_MIXED:
        return TOO_LARGE

    def enclose(low: Array, high: Array) -> tuple[Taylor, Array]:
        A, B, C, D = channel(enclose_plant(low, high))
        tops = []
        for step in range(B.shape[-1]):
            c, adjugate = enclosures.resolvent(A - np.eye(states), B[step : step + 1])
            tops.append(C @ adjugate + D[step : step + 1] @ c)
        rows = Taylor.concatenate(tops).mapped(lambda x: x.reshape(*x.shape[:2], -1))
        return Taylor.concatenate([c[0, :], rows]), np.ones(len(low), dtype=bool)

    count = enclose(*limits.T[:, None])[0].shape[-1] // (states + 1)
    basis = Exact.of(np.kron(np.eye(count)[..., None], delta_powers(states)))
    return [StepPiece(limits, enclose, basis[0], basis[1:])]
