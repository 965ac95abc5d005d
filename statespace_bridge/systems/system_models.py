"""The kinds of model that give a state-space system for some parameters."""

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
    """A model whose matrices can be enclosed on cells, unless it names an obstacle."""

    @property
    @abstractmethod
    def dt(self) -> float: ...

    @abstractmethod
    def enclose(self, cells: SubBoxes) -> tuple[TaylorModel, ...]: ...

    def stacks_at(self, box: ParameterSet[Any], points: Array) -> Stacks | None:
        return tuple(M.centre for M in self.enclose(box.sub_boxes(points, points)))

    @property
    def plain(self) -> SystemModel:
        """With its own outputs, and without integrators."""
        return self

    @property
    def state_model(self) -> StateModel:
        """The same matrices in the core's form, to be sampled or to give a transfer function."""
        return StateModel(self._matrices, self.dt)

    def _matrices(self, parameters: Parameters) -> list[Array]:
        return list(self(parameters).matrices)


@dataclass(frozen=True, eq=False)
class Matrices(SystemModel):
    """Matrices whose entries depend on the parameters. Any integrators are among them."""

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

    def enclose(self, cells: SubBoxes) -> tuple[TaylorModel, ...]:
        return self.model.enclose_matrices(cells)


@dataclass(frozen=True, eq=False)
class Realised(SystemModel):
    """Transfer functions, with past outputs and inputs as the state."""

    model: PlantModel[Plant]
    layout: Layout
    period: float

    @classmethod
    def of(cls, box: Box[Plant]) -> Realised:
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

    def enclose(self, cells: SubBoxes) -> tuple[TaylorModel, ...]:
        raise NotImplementedError("a loop around these is proved as polynomials")

    def stacks_at(self, box: ParameterSet[Any], points: Array) -> Stacks | None:
        polynomials = self.model.stacks_at(box, points)
        return polynomials and self.layout.realise(*polynomials)


@dataclass(frozen=True, eq=False)
class Rewired(SystemModel):
    """Another model with other outputs, or with integrators as more states, or with both.

    Attributes
    ----------
    model : SystemModel
    output : ndarray or None
        A matrix C that replaces the model's own outputs.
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
        """Without the integrators."""
        model = self.model.state_model
        return model if self.output is None else replace(model, output=self.output)

    def over(self, ranges: Ranges) -> Self:
        return replace(self, model=self.model.over(ranges))

    def _rewired(self, matrices: Vertex) -> Vertex:
        if self.output is not None:
            matrices = with_output(matrices, self.output)
        if self.integrated is not None:
            matrices = integrating(matrices, self.integrated, self.dt)
        return matrices

    def stacks_at(self, box: ParameterSet[Any], points: Array) -> Stacks | None:
        stacks = self.model.stacks_at(box, points)
        return stacks and self._rewired(stacks)

    def enclose(self, cells: SubBoxes) -> tuple[TaylorModel, ...]:
        A, B, *own_outputs = self.model.enclose(cells)
        added, _, C, D = self._rewired((np.zeros(A.shape[1:]), np.zeros(B.shape[1:])))
        more = (0, len(added) - A.shape[-1])
        A = A.mapped(lambda M: np.pad(M, [(0, 0), (0, 0), more, more])) + added
        B = B.mapped(lambda M: np.pad(M, [(0, 0), (0, 0), more, (0, 0)]))
        if self.output is not None or not own_outputs:
            return A, B, A.constant(C), A.constant(D)
        own_C, own_D = own_outputs
        return A, B, own_C.mapped(lambda M: np.pad(M, [(0, 0), (0, 0), (0, 0), more])), own_D


def model_of(plants: Uncertainty[System]) -> SystemModel | None:
    return cast(SystemModel, plants.model) if isinstance(plants, Box) else None


@hull_as_box.register
def _(example: System, stacks: Stacks) -> Mixtures[System]:
    shares = Mixture(stacks)
    model = Matrices(StateModel(shares, example.dt), example.integrated)
    return Mixtures(shares.ranges, model, shares)
