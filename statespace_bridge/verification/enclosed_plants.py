"""A family's matrices as Taylor models on sub-boxes, and their loop's system matrix."""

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
from statespace_bridge.analysis.state_space_loop import Channel, EnclosedMatrices
from statespace_bridge.systems.state_space import System
from statespace_bridge.systems.system_models import SystemModel
from statespace_bridge.transfer_matrix.entrywise import PlantMatrix, sub_boxes_of

# A plant's matrices. For a transfer matrix they are only its wiring, and the terms hold its
# entries.
EnclosedPlant = tuple[EnclosedMatrices, Sequence[PolynomialTerm]]

_ROUNDING = 8 * EPS  # the relative error that is allowed to matrices which were computed


class EnclosedPlants(NamedTuple):
    """Any family as a box: a box itself, a hull as a box of weights, or one plant as a point.

    Attributes
    ----------
    limits : ndarray, shape (parameters, 2)
    enclose : callable
        It takes the parameters as Taylor models on some sub-boxes, and encloses the plant there.
    """

    limits: Array
    enclose: Callable[[list[TaylorModel]], EnclosedPlant]

    @classmethod
    def of(cls, plants: Uncertainty[Any]) -> EnclosedPlants:
        """Write a family as a box. A fixed parameter is added where it might have none."""
        example = plants.example
        if isinstance(example, PlantMatrix):
            point = np.array([[x, x] for x in example.parameters.values()]).reshape(-1, 2)
            limits = plants.limits if isinstance(plants, Box) else point
            return cls(np.vstack([limits, [0, 0]]), partial(_enclose_transfer_matrix, example))
        if plants.count == 1:
            return cls(np.zeros((1, 2)), partial(_enclose_one_system, example))
        box = plants if isinstance(plants, Box) else hull_as_box(example, plants.stacks)
        return cls(box.limits, partial(_enclose_box, box))

    @property
    def uncertain_count(self) -> int:
        """The number of parameters that vary."""
        return int(np.sum(self.limits[:, 0] < self.limits[:, 1]))

    def system_matrix(self, channel: Channel, parameters: list[TaylorModel]) -> SystemMatrix:
        """Enclose one channel of the loop around the plants, as a system matrix."""
        plant, terms = self.enclose(parameters)
        loop = channel(plant)
        states = loop[0].shape[-1]
        if terms:  # a transfer matrix's unknowns come first, and are signals instead of states
            states -= plant[0].shape[-1]
        return SystemMatrix.of(loop, states, terms)


def _enclose_box(box: Box[System], parameters: list[TaylorModel]) -> EnclosedPlant:
    """Enclose a box's matrices by its model."""
    return cast(SystemModel, box.model).enclose(dict(zip(box.ranges, parameters))), ()


def _enclose_one_system(system: System, parameters: list[TaylorModel]) -> EnclosedPlant:
    """Enclose fixed matrices, with their rounding if they were computed."""
    rounding = _ROUNDING if system.rounded else 0.0
    matrices = map(parameters[0].constant, system.matrices)
    return tuple(M.widened(rounding * M.magnitude) for M in matrices), ()


def _enclose_transfer_matrix(plant: PlantMatrix, parameters: list[TaylorModel]) -> EnclosedPlant:
    """Enclose a transfer matrix, entry by entry."""
    wiring = tuple(map(parameters[0].constant, plant.model.wiring.skeleton()))
    return wiring, plant.model.enclose(sub_boxes_of(plant, parameters))
