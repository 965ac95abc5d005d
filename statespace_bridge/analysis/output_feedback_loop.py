"""The loop under a dynamic output feedback, which acts on the error."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from polyrobust import checks
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.pole_region import PoleRegion
from polyrobust.analysis.polynomial_closing import close_polynomials
from polyrobust.analysis.polynomial_loop import PolynomialLoop
from polyrobust.checks import Array
from polyrobust.enclosures import matrix_functions
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.plants.box import Box, hull_as_box
from polyrobust.plants.discretisation import CrowdedPoles
from polyrobust.plants.family import PlantFamily
from polyrobust.plants.uncertainty import ParameterSet, Uncertainty
from polyrobust.specs.limits import limit_of
from polyrobust.specs.spec import SensitivityBound
from statespace_bridge.analysis.interconnection import (
    Interconnection,
    closed_channel,
    closed_matrix,
)
from statespace_bridge.analysis.state_space_loop import (
    IDENTITY_WEIGHTS,
    Channel,
    EnclosedMatrices,
    StateSpaceLoop,
)
from statespace_bridge.controllers.output_feedback import OutputFeedback, polynomials
from statespace_bridge.families.polytopic_system import PolytopicSystem, signal_counts
from statespace_bridge.systems.matrices import Vertex
from statespace_bridge.systems.state_space import System
from statespace_bridge.transfer_matrix.formula_matrix import TransferMatrix

ILL_POSED = "the loop is ill-posed: its direct feedthrough leaves no one input"


@dataclass(frozen=True, eq=False)
class OutputFeedbackLoop(StateSpaceLoop):
    """An output feedback that measures the plant's last outputs, and drives its last inputs.

    Any others are the z and w of a generalised plant. The loop is broken at the plant's output.
    """

    controller: OutputFeedback

    def scaled(self, factor: float) -> Self:
        K = self.controller
        return replace(self, controller=replace(K, C=factor * K.C, D=factor * K.D))

    def to_control(self) -> list[Any]:
        return [loop.to_control({"reference": "w", "d": "d"}) for loop in self.interconnections]

    def as_gain(self, plant: Any, constant: Any = np.asarray) -> tuple[Any, Any, Array]:
        """Return the closed loop's state matrix as A, with a B and a K of zeros."""
        K = self.controller
        is_enclosed = isinstance(plant[0], TaylorModel)
        inverse = matrix_functions.inverse if is_enclosed else np.linalg.inv
        try:
            A = closed_matrix(plant, (K.A, K.B, K.C, K.D), constant, inverse)
        except np.linalg.LinAlgError:
            raise ValueError(ILL_POSED) from None
        states = A.shape[-1]
        what = "the number of states of the closed loop"
        checks.within_limit(states, checks.MAX_STATES, what, checks.FEWER_STATES)
        B = constant(np.zeros((states, 1))) if is_enclosed else np.zeros((*A.shape[:-1], 1))
        return A, B, np.zeros((1, states))

    def around(self, plant: Vertex) -> Interconnection:
        return Interconnection.of(plant, self.controller)

    def enclosed_channel(self, source: str, plant: EnclosedMatrices) -> EnclosedMatrices:
        constant = plant[0].constant
        return closed_channel(plant, self.controller, source, constant, matrix_functions.inverse)

    def enclosed_sensitivity(
        self, bound: SensitivityBound | None, plant: EnclosedMatrices
    ) -> EnclosedMatrices:
        """Enclose a sensitivity, with each output and its reference divided by its scale."""
        if bound is None:
            return self.enclosed_channel("w", plant)
        outputs = self.controller.D.shape[1]
        scales = np.array(bound.scales or np.ones(outputs))
        if bound.kind == "disturbance":
            A, B, C, D = self.enclosed_channel("load", plant)
        else:
            A, B, C, D = self.enclosed_channel("r", plant)
            B = B * scales
            D = D * scales
        if bound.kind == "input":
            return A, B, C[outputs:, :], D[outputs:, :]
        C = C[:outputs, :] * (1 / scales[:, None])
        D = D[:outputs, :] * (1 / scales[:, None])
        if bound.kind == "disturbance":
            return A, B, C, D
        return A, B, C, D - IDENTITY_WEIGHTS[bound.kind] * np.eye(outputs)

    def enclosed_integral(self, bound: SensitivityBound) -> Channel | None:
        """Read the integral of the error off the controller's own integrators.

        The error is S times the reference, and minus the output after a load. So its integral is
        the sensitivity divided by s or z - 1. Each error must drive an integrator of its own for
        that.
        """
        K = self.controller
        if bound.kind not in ("output", "disturbance") or limit_of(bound, self.dt).integrators > 1:
            return None
        pure_integration = np.eye(K.order) if self.dt else np.zeros((K.order, K.order))
        is_integrator = ~(K.A - pure_integration).any(axis=1)
        has_one_input = np.count_nonzero(K.B, axis=1) == 1
        integrates = (is_integrator & has_one_input)[:, None] & (K.B != 0)  # by state and error
        if not integrates.any(axis=0).all():
            return None
        integrators = integrates.argmax(axis=0)
        gains = K.B[integrators, np.arange(len(integrators))] * (bound.scales or 1)

        def channel(plant: EnclosedMatrices) -> EnclosedMatrices:
            A, B, _, D = self.enclosed_sensitivity(bound, plant)
            # The controller's states are the loop's last.
            selection = A.constant(np.eye(A.shape[-1])[integrators - K.order])
            return A, B, selection * (1 / gains[:, None]), D * 0.0

        return channel

    @property
    def polynomial(self) -> PolynomialLoop | None:
        family = single_loop(PolytopicSystem(self.plants))
        if family is None:
            return None
        return close_polynomials(family, *polynomials(self.controller), self.dt)

    def for_spec(self, spec: Any) -> tuple[Loop, PoleRegion]:
        _, region = super().for_spec(spec)
        return self.on(without_non_minimal_modes(self.plants, region)), region

    @property
    def box(self) -> ParameterSet[System] | None:
        """The plants' box. A hull becomes a box of weights, unless the loop is affine in the plant.

        With direct feedthrough D_K in the controller, the loop holds ``B (I + D_K D)^-1 D_K C``.
        That is affine only if D is fixed, and at most one of B and C varies.
        """
        if self.plants.box:
            return self.plants.box
        _, B_varies, C_varies, D_varies = (np.ptp(M, axis=0).any() for M in self.plants.stacks)
        if self.controller.D.any() and (D_varies or (B_varies and C_varies)):
            return hull_as_box(self.plants.example, self.plants.stacks)
        return None


def single_loop(system: PolytopicSystem) -> PlantFamily | None:
    """Convert plants with one input and one output to polynomials, if rounding allows that."""
    if system.dt and signal_counts(system) == (1, 1):
        with suppress(CrowdedPoles):
            return system.to_family()
    return None


def without_non_minimal_modes(
    plants: Uncertainty[System], region: PoleRegion
) -> Uncertainty[System]:
    """Put a transfer matrix in its minimal form, if one of its non-minimal modes fails the spec.

    No controller can move such a mode, and the real plant does not have it.
    """
    if not (isinstance(plants, Box) and isinstance(plants.model, TransferMatrix)):
        return plants
    minimal = plants.model.without_non_minimal_modes(plants.ranges, lambda z: region.excess(z) >= 0)
    return plants if minimal is plants.model else replace(plants, model=minimal)
