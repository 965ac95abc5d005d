"""The loop under a state feedback ``u = W w - K x``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from polyrobust.analysis.loop import Loop
from polyrobust.analysis.pole_region import PoleRegion
from polyrobust.analysis.polynomial_loop import PolynomialLoop
from polyrobust.checks import Array
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.plants.plant import Plant
from polyrobust.plants.uncertainty import Uncertainty
from polyrobust.specs.spec import SensitivityBound
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.analysis.state_space_loop import (
    IDENTITY_WEIGHTS,
    EnclosedMatrices,
    StateSpaceLoop,
)
from statespace_bridge.controllers.state_feedback import Gain, StateFeedback, feedback_for, loop_for
from statespace_bridge.families.conversions import realised_plants
from statespace_bridge.families.polytopic_system import PolytopicSystem, Systems, joined
from statespace_bridge.regions.region import Region
from statespace_bridge.systems.matrices import Vertex
from statespace_bridge.systems.realisation import Layout
from statespace_bridge.systems.state_space import System


@dataclass(frozen=True, eq=False)
class StateFeedbackLoop(StateSpaceLoop):
    """A state feedback on plants whose last states are its integrators.

    The loop is broken at the plant's input, so its sensitivities are those at the input.

    Attributes
    ----------
    controller : StateFeedback
    output_order : tuple of int or None
        The plant's outputs in the order in which the loop shows them, so that output i belongs to
        reference i. None keeps the plant's order.
    is_for_verdict : bool
        A verdict is about all the plant's outputs. Any other analysis shows the integrated signals
        if the outputs are not one for each reference.
    """

    controller: StateFeedback
    output_order: tuple[int, ...] | None = None
    is_for_verdict: bool = False

    @classmethod
    def closing(cls, system: Systems, K: Gain, certified: Region | None = None) -> Self:
        """Close a state feedback, or a plain gain, around a user's system."""
        plant, gain = loop_for(system, K)
        controller = K if isinstance(K, StateFeedback) else feedback_for(plant, gain)
        order = _regulated_outputs_first(plant.uncertainty)
        return cls(plant.uncertainty, plant.dt, controller, order, certified=certified)

    def for_spec(self, spec: Any) -> tuple[Loop, PoleRegion]:
        _, region = super().for_spec(spec)
        return replace(self, is_for_verdict=True), region

    def output_number(self, position: int) -> int:
        return position if self.output_order is None else self.output_order[position]

    def scaled(self, factor: float) -> Self:
        return replace(self, controller=replace(self.controller, K=factor * self.controller.K))

    def to_control(self) -> list[Any]:
        return [loop.to_control({"reference": "w"}) for loop in self.interconnections]

    def as_gain(self, plant: Any, constant: Any = np.asarray) -> tuple[Any, Any, Array]:
        return plant[0], plant[1], self.controller.K

    def around(self, plant: Vertex) -> Interconnection:
        shown = self._with_shown_outputs(plant)
        integrated = self.plants.example.integrated
        return Interconnection.of_state(shown, self.controller.K, self._W, integrated, self.dt)

    def enclosed_channel(self, source: str, plant: EnclosedMatrices) -> EnclosedMatrices:
        constant = plant[0].constant
        A, B, C, D = self._with_shown_outputs(plant, constant)
        inputs, states = self.controller.K.shape
        minus_K = constant(-self.controller.K)
        if source == "reference":
            to_plant = to_u = constant(self._W)
            # Each integrator, among the last states, subtracts its reference.
            to_state = B @ to_plant - np.eye(states, self._W.shape[1], self._integrators - states)
        else:
            to_plant = constant(np.eye(inputs))
            to_u = constant(np.zeros((inputs, inputs)))
            to_state = B @ to_plant
        return (
            A + B @ minus_K,
            to_state,
            TaylorModel.concatenate([C + D @ minus_K, minus_K], axis=-2),
            TaylorModel.concatenate([D @ to_plant, to_u], axis=-2),
        )

    def enclosed_sensitivity(
        self, bound: SensitivityBound | None, plant: EnclosedMatrices
    ) -> EnclosedMatrices:
        """Enclose a sensitivity. The channel from a load to u is -T, and ``S = I - T``."""
        assert bound is not None
        inputs, states = self.controller.K.shape
        if len(plant) == 2:  # with no C, the outputs are the states
            constant = plant[0].constant
            plant = (*plant, constant(np.eye(states)), constant(np.zeros((states, inputs))))
        A, B, C, D = self.enclosed_channel("load", plant)
        if bound.kind == "disturbance":
            return A, B, C[:-inputs, :], D[:-inputs, :]
        identity = IDENTITY_WEIGHTS[bound.kind] * np.eye(inputs)
        return A, B, C[-inputs:, :], D[-inputs:, :] + identity

    @property
    def polynomial(self) -> PolynomialLoop | None:
        """The RST controller that a gain is, if the state holds past outputs and inputs."""
        realised = realised_plants(self.plants)
        if realised is None or self._integrators > 1:
            return None
        plants, layout = realised
        integrated = self.plants.example.integrated
        q, p, t = layout.polynomials(self.controller.K, self.controller.W, integrated)
        to_given_form = partial(_as_system, layout, integrated)
        return PolynomialLoop(plants, q, p, t, self.dt, to_given_form=to_given_form)

    @property
    def simplest(self) -> Loop:
        """The polynomial form, unless the outputs are no longer those of the transfer functions."""
        return super().simplest if self.plants.example.plant else self

    @property
    def _integrators(self) -> int:
        """The number of the controller's integrators."""
        integrated = self.plants.example.integrated
        return 0 if integrated is None else len(integrated)

    @property
    def _W(self) -> Array:
        """The gain on the references, which is zero if the controller has none."""
        if self.controller.W is not None:
            return self.controller.W
        return np.zeros((len(self.controller.K), max(self._integrators, 1)))

    def _with_shown_outputs(self, plant: Any, constant: Any = np.asarray) -> Any:
        """Give a plant's matrices, in floats or enclosed, the outputs that this loop shows."""
        example = self.plants.example
        integrated = example.integrated
        if integrated is None:
            return plant
        A, B, C, D = plant
        outputs, inputs = example.signals
        references = len(integrated)
        if outputs != references and not self.is_for_verdict:
            C = constant(np.pad(integrated, ((0, 0), (0, references))))
            return A, B, C, constant(np.zeros((references, inputs)))
        if self.output_order is None:
            return plant
        order = list(self.output_order)
        return A, B, C[order, :], D[order, :]


def _regulated_outputs_first(plants: Uncertainty[System]) -> tuple[int, ...] | None:
    """Order the outputs so that each reference meets the output that it integrates.

    A reference that integrates none of the outputs takes the first that is left. The result is
    None if the plant's own order serves.
    """
    integrated = plants.example.integrated
    if integrated is None:
        return None
    _, _, C, _ = plants.example.matrices
    on_plant_states = C[:, : integrated.shape[1]]
    unmatched = list(range(len(C)))
    matches: dict[int, int] = {}
    for reference, row in enumerate(integrated[: len(C)]):
        equal = [j for j in unmatched if np.array_equal(on_plant_states[j], row)]
        if equal:
            matches[reference] = equal[0]
            unmatched.remove(equal[0])
    order = [matches[i] if i in matches else unmatched.pop(0) for i in range(len(C))]
    return None if order == sorted(order) else tuple(order)


def _as_system(layout: Layout, integrated: Array | None, plant: Plant) -> PolytopicSystem:
    """Realise a plant in its family's states, or in its own if the family has outgrown those."""
    try:
        system = System.realising(plant, layout)
    except ValueError:
        return PolytopicSystem(plant)
    return joined([system if integrated is None else system.with_integrator(integrated)])
