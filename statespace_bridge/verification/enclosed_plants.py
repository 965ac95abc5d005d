"""A family's plants on cells, and the equations of the loop around them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.system_matrix import PolynomialTerm, SystemMatrix
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.plants.box import Box, hull_as_box
from polyrobust.plants.uncertainty import Uncertainty
from polyrobust.polynomials.exact import EPS
from statespace_bridge.systems.state_space import System
from statespace_bridge.systems.system_models import SystemModel
from statespace_bridge.transfer_matrix.entrywise import PlantMatrix, cells_of

Channel = Callable[
    [tuple[TaylorModel, ...]], tuple[TaylorModel, ...]
]  # a plant's matrices, to the loop's
_ROUNDING = 8 * EPS  # of matrices that were computed


class EnclosedPlants(NamedTuple):
    """The limits of a box that holds them. `on` takes its sides as variables on some cells.

    It gives the matrices and, for a transfer matrix, the terms of which those are the skeleton.
    """

    limits: Array
    on: Callable[[list[TaylorModel]], tuple[tuple[TaylorModel, ...], Sequence[PolynomialTerm]]]

    @classmethod
    def of(cls, plants: Uncertainty[Any]) -> EnclosedPlants:
        example = plants.example
        if isinstance(example, PlantMatrix):
            point = np.array([[x, x] for x in example.parameters.values()]).reshape(-1, 2)
            limits = plants.limits if isinstance(plants, Box) else point
            return cls(np.vstack([limits, [0, 0]]), partial(_entrywise, example))
        if plants.count == 1:
            return cls(np.zeros((1, 2)), partial(_constant, example))
        box = plants if isinstance(plants, Box) else hull_as_box(example, plants.stacks)
        model = cast(SystemModel, box.model)
        return cls(box.limits, lambda sides: (model.enclose(dict(zip(box.ranges, sides))), ()))

    @property
    def sides(self) -> int:
        return int(np.sum(self.limits[:, 0] < self.limits[:, 1]))

    def equations(self, channel: Channel, sides: list[TaylorModel]) -> SystemMatrix:
        plant, terms = self.on(sides)
        loop = channel(plant)
        return SystemMatrix.of(loop, loop[0].shape[-1] - plant[0].shape[-1] * bool(terms), terms)


def _constant(
    member: System, sides: list[TaylorModel]
) -> tuple[tuple[TaylorModel, ...], Sequence[PolynomialTerm]]:
    matrices = map(sides[0].constant, member.matrices)
    return tuple(M.widened(member.rounded * _ROUNDING * M.magnitude) for M in matrices), ()


def _entrywise(
    member: PlantMatrix, sides: list[TaylorModel]
) -> tuple[tuple[TaylorModel, ...], Sequence[PolynomialTerm]]:
    skeleton = tuple(map(sides[0].constant, member.model.wiring.skeleton()))
    return skeleton, member.model.enclose(cells_of(member, sides))
