"""This module defines the models that map the values of parameters to a state-space system.

`Matrices` has formulas for the entries of A, B, C and D. `Realised` realises a parametric transfer
function. `Rewired` changes the outputs of another model, or appends integrators to it.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.formulas.parameters import Parameters, Ranges
from polyrobust.plants.box import Box, Mixtures, hull_as_box
from polyrobust.plants.mixture import Mixture
from polyrobust.plants.parametric_models import StateModel, SubBoxes
from polyrobust.plants.plant import Plant
from polyrobust.plants.uncertainty import ParameterSet, PlantModel, Stacks, Uncertainty
from statespace_bridge.systems.matrices import Vertex, integrating, with_output
from statespace_bridge.systems.realisation import Layout
from statespace_bridge.systems.state_space import System


class SystemModel(PlantModel[System]):
    """The matrices of such a model can be enclosed on sub-boxes, unless it names an obstacle."""

    @property
    @abstractmethod
    def dt(self) -> float:
        """Return the sampling period, True if there is none, or 0 in continuous time."""

    @abstractmethod
    def enclose(self, sub_boxes: SubBoxes) -> tuple[TaylorModel, ...]:
        """Return Taylor models that contain (A, B) or (A, B, C, D) on each sub-box."""

    def stacks_at(self, box: ParameterSet[Any], points: Array) -> Stacks | None:
        """Return stacks of the matrices, with one system for each row of `points`."""
        enclosures = self.enclose(box.sub_boxes(points, points))
        return tuple(enclosure.centre for enclosure in enclosures)

    @property
    def plain(self) -> SystemModel:
        """Return the underlying model, with its original outputs and no appended integrators."""
        return self

    @property
    def state_model(self) -> StateModel:
        """Return the core's form of the model, which can be discretised or made a fraction."""
        return StateModel(self._matrices, self.dt)

    def _matrices(self, parameters: Parameters) -> list[Array]:
        """Return the matrices of the system at these values of the parameters."""
        return list(self(parameters).matrices)


@dataclass(frozen=True, eq=False)
class Matrices(SystemModel):
    """This model has matrices whose entries depend on the parameters.

    Attributes
    ----------
    model : StateModel
        The matrices. They include the states of any integrators.
    integrated : ndarray or None
        The matrix whose product with the plant's state is integrated by the last states.
    """

    model: StateModel
    integrated: Array | None = None

    def __call__(self, parameters: Parameters) -> System:
        return System(self.model.matrices(parameters), self.dt, self.integrated, rounded=True)

    @property
    def dt(self) -> float:
        return self.model.dt

    @property
    def obstacle(self) -> str:
        return self.model.obstacle

    @property
    def state_model(self) -> StateModel:
        return self.model

    def over(self, ranges: Ranges) -> Self:
        return replace(self, model=self.model.over(ranges))

    def enclose(self, sub_boxes: SubBoxes) -> tuple[TaylorModel, ...]:
        return self.model.enclose_matrices(sub_boxes)


@dataclass(frozen=True, eq=False)
class Realised(SystemModel):
    """This model realises transfer functions, with past outputs and inputs as the state.

    Attributes
    ----------
    model : PlantModel
        The transfer function at each point of the box.
    layout : Layout
        The layout of the state, which all the plants share.
    period : float
        The sampling period in seconds, or True if there is none.
    """

    model: PlantModel[Plant]
    layout: Layout
    period: float

    @classmethod
    def of(cls, box: Box[Plant]) -> Realised:
        """Return the model that realises every transfer function of a box."""
        return cls(box.model, Layout.of(box), box.example.dt)

    def __call__(self, parameters: Parameters) -> System:
        return System.realising(self.model(parameters), self.layout)

    @property
    def dt(self) -> float:
        return self.period

    @property
    def obstacle(self) -> str:
        return self.model.obstacle

    def over(self, ranges: Ranges) -> Self:
        return replace(self, model=self.model.over(ranges))

    def enclose(self, sub_boxes: SubBoxes) -> tuple[TaylorModel, ...]:
        raise NotImplementedError("a loop around these is proved as polynomials")

    def stacks_at(self, box: ParameterSet[Any], points: Array) -> Stacks | None:
        polynomials = self.model.stacks_at(box, points)
        if polynomials is None:
            return None
        return self.layout.realise(*polynomials)


@dataclass(frozen=True, eq=False)
class Rewired(SystemModel):
    """This model replaces the outputs of another, or appends integrators to it, or does both.

    Attributes
    ----------
    model : SystemModel
        The underlying model.
    output : ndarray or None
        A matrix C that replaces the outputs of the underlying model.
    integrated : ndarray or None
        The matrix whose product with the model's state is integrated.
    """

    model: SystemModel
    output: Array | None = None
    integrated: Array | None = None

    def __call__(self, parameters: Parameters) -> System:
        system = self.model(parameters)
        if self.output is not None:
            system = system.with_output(self.output)
        if self.integrated is not None:
            system = system.with_integrator(self.integrated)
        return system

    @property
    def dt(self) -> float:
        return self.model.dt

    @property
    def obstacle(self) -> str:
        return self.model.obstacle

    @property
    def plain(self) -> SystemModel:
        return self.model

    @property
    def state_model(self) -> StateModel:
        """Return the core's form of the model, with the new outputs but without integrators."""
        model = self.model.state_model
        return model if self.output is None else replace(model, output=self.output)

    def over(self, ranges: Ranges) -> Self:
        return replace(self, model=self.model.over(ranges))

    def _rewired(self, matrices: Vertex) -> Vertex:
        """Apply the new outputs and the integrators to matrices, or to stacks of them."""
        if self.output is not None:
            matrices = with_output(matrices, self.output)
        if self.integrated is not None:
            matrices = integrating(matrices, self.integrated, self.dt)
        return matrices

    def stacks_at(self, box: ParameterSet[Any], points: Array) -> Stacks | None:
        stacks = self.model.stacks_at(box, points)
        if stacks is None:
            return None
        return self._rewired(stacks)

    def enclose(self, sub_boxes: SubBoxes) -> tuple[TaylorModel, ...]:
        """Enclose the underlying model, and add the rows and columns that are constant."""
        A, B, *plant_outputs = self.model.enclose(sub_boxes)
        # Rewiring a system of zeros leaves only the entries that no parameter affects.
        constant_A, _, C, D = self._rewired((np.zeros(A.shape[1:]), np.zeros(B.shape[1:])))
        integrators = len(constant_A) - A.shape[-1]
        A = _padded(A, rows=integrators, columns=integrators) + constant_A
        B = _padded(B, rows=integrators, columns=0)
        if self.output is not None or not plant_outputs:
            return A, B, A.constant(C), A.constant(D)
        plant_C, plant_D = plant_outputs
        return A, B, _padded(plant_C, rows=0, columns=integrators), plant_D


def _padded(enclosure: TaylorModel, rows: int, columns: int) -> TaylorModel:
    """Append rows and columns of zeros to an enclosed matrix."""
    return enclosure.mapped(lambda M: np.pad(M, [(0, 0), (0, 0), (0, rows), (0, columns)]))


def model_of(plants: Uncertainty[System]) -> SystemModel | None:
    """Return the model of a box of systems, or None for any other set of plants."""
    return cast(SystemModel, plants.model) if isinstance(plants, Box) else None


@hull_as_box.register
def _(example: System, stacks: Stacks) -> Mixtures[System]:
    """Return the hull of some matrices as a box, whose parameters set the vertices' weights."""
    mixture = Mixture(stacks)
    model = Matrices(StateModel(mixture, example.dt), example.integrated)
    return Mixtures(mixture.ranges, model, mixture)
