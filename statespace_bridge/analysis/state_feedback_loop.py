"""The loop of each kind of state-space controller."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from polyrobust import checks
from polyrobust.analysis.loop import AnyFails, Loop
from polyrobust.analysis.pole_region import PoleRegion
from polyrobust.analysis.polynomial_loop import PolynomialLoop
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures import matrix_functions
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.plants.box import Box, hull_as_box
from polyrobust.plants.discretisation import CrowdedPoles
from polyrobust.plants.family import PlantFamily
from polyrobust.plants.plant import Plant
from polyrobust.plants.uncertainty import ParameterSet, Uncertainty
from polyrobust.specs.limits import limit_of
from polyrobust.specs.spec import SensitivityBound
from polyrobust.verification.verdict import SEARCHED, Outcome, Verdict, amended
from statespace_bridge.analysis.interconnection import (
    Interconnection,
    closed_channel,
    closed_matrix,
)
from statespace_bridge.analysis.state_space_loop import MERGED, StateSpaceLoop
from statespace_bridge.controllers.output_feedback import OutputFeedback, polynomials
from statespace_bridge.controllers.state_feedback import Gain, StateFeedback, feedback_for, loop_for
from statespace_bridge.families.conversions import realised_plants
from statespace_bridge.families.polytopic_system import (
    PolytopicSystem,
    Systems,
    joined,
    signal_counts,
)
from statespace_bridge.regions.region import Region
from statespace_bridge.systems.matrices import Vertex
from statespace_bridge.systems.realisation import Layout
from statespace_bridge.systems.state_space import System
from statespace_bridge.transfer_matrix.formula_matrix import TransferMatrix
from statespace_bridge.verification.enclosed_plants import Channel

ILL_POSED = "the loop is ill-posed: its direct feedthrough leaves no one input"
UNIT_SHARES = {"complementary": 0.0, "balanced": 0.5, "output": 1.0}  # each is T less that of I
_UNMOVED = 1e-3  # a pole this near to one of the plant's own, as a share of its rate, may be a copy


@dataclass(frozen=True, eq=False)
class StateFeedbackLoop(StateSpaceLoop):
    """The loop under ``u = W w - K x``. The plants hold the law's integrators.

    Attributes
    ----------
    law : StateFeedback
    output_order : tuple of int or None
        The plant's outputs in the order in which the loop shows them, so that output i belongs to
        reference i. None keeps the plant's order.
    is_judged : bool
        Whether this is the loop of a verdict, which is about all the plant's outputs. Any other
        analysis shows the integrated signals if the outputs are not one for each reference.
    """

    law: StateFeedback
    output_order: tuple[int, ...] | None = None
    is_judged: bool = False

    @classmethod
    def closing(cls, system: Systems, K: Gain, certified: Region | None = None) -> Self:
        plant, gain = loop_for(system, K)
        law = K if isinstance(K, StateFeedback) else feedback_for(plant, gain)
        order = _regulated_outputs_first(plant.uncertainty)
        return cls(plant.uncertainty, plant.dt, law, order, certified=certified)

    def for_spec(self, spec: Any) -> tuple[Loop, PoleRegion]:
        _, target = super().for_spec(spec)
        return replace(self, is_judged=True), target

    def output_number(self, position: int) -> int:
        return position if self.output_order is None else self.output_order[position]

    def _with_shown_outputs(self, plant: Any, constant: Any = np.asarray) -> Any:
        """Give a plant's matrices, in floats or enclosed, the outputs that this loop shows."""
        example = self.plants.example
        integrated = example.integrated
        if integrated is None:
            return plant
        A, B, C, D = plant
        outputs, inputs = example.signals
        references = len(integrated)
        if outputs != references and not self.is_judged:
            C = constant(np.pad(integrated, ((0, 0), (0, references))))
            return A, B, C, constant(np.zeros((references, inputs)))
        if self.output_order is None:
            return plant
        order = list(self.output_order)
        return A, B, C[order, :], D[order, :]

    def scaled(self, factor: float) -> Self:
        return replace(self, law=replace(self.law, K=factor * self.law.K))

    def as_gain(self, plant: Any, constant: Any = np.asarray) -> tuple[Any, Any, Array]:
        return plant[0], plant[1], self.law.K

    def around(self, plant: Vertex) -> Interconnection:
        W, _ = self._reference
        shown = self._with_shown_outputs(plant)
        integrated = self.plants.example.integrated
        return Interconnection.of_state(shown, self.law.K, W, integrated, self.dt)

    @property
    def _reference(self) -> tuple[Array, int]:
        """W, and the number of integrators."""
        integrated, K = self.plants.example.integrated, self.law.K
        sums = 0 if integrated is None else len(integrated)
        return np.zeros((len(K), sums or 1)) if self.law.W is None else self.law.W, sums

    def enclosed_channel(
        self, source: str, plant: tuple[TaylorModel, ...]
    ) -> tuple[TaylorModel, ...]:
        A, B, C, D = self._with_shown_outputs(plant, plant[0].constant)
        (W, sums), (m, n) = self._reference, self.law.K.shape
        K, direct = A.constant(-self.law.K), A.constant(W if source == "reference" else np.eye(m))
        entering, u = B @ direct, direct
        if source == "reference":
            entering -= np.eye(n, W.shape[1], sums - n)
        else:
            u = A.constant(np.zeros((m, m)))
        outputs = (
            TaylorModel.concatenate([C + D @ K, K], -2),
            TaylorModel.concatenate([D @ direct, u], -2),
        )
        return A + B @ K, entering, *outputs

    def enclosed_sensitivity(
        self, bound: SensitivityBound | None, plant: tuple[TaylorModel, ...]
    ) -> tuple[TaylorModel, ...]:
        assert bound
        (m, n), constant = self.law.K.shape, plant[0].constant
        A, B, C, D = self.enclosed_channel(
            "load", (*plant, constant(np.eye(n)), constant(np.zeros((n, m))))[:4]
        )
        if bound.kind == "disturbance":
            return A, B, C[:-m, :], D[:-m, :]
        return A, B, C[-m:, :], D[-m:, :] + UNIT_SHARES[bound.kind] * np.eye(m)

    def prove_peak(
        self, bound: SensitivityBound, any_fails: AnyFails, budget: ProofBudget, own: bool = False
    ) -> Outcome:
        if bound.kind == "input":  # its noise enters through a pseudo-inverse
            return Outcome(undecided=SEARCHED)
        return super().prove_peak(bound, any_fails, budget)

    def to_control(self) -> list[Any]:
        return [loop.to_control({"reference": "w"}) for loop in self.members]

    @property
    def polynomial(self) -> PolynomialLoop | None:
        """A gain on past outputs and inputs is a polynomial law."""
        integrated, realised = self.plants.example.integrated, realised_plants(self.plants)
        if realised is None or (integrated is not None and len(integrated) > 1):
            return None
        plants, layout = realised
        law = layout.polynomials(self.law.K, self.law.W, integrated)
        return PolynomialLoop(plants, *law, self.dt, shown=partial(_realised, layout, integrated))

    @property
    def simplest(self) -> Loop:
        """With other outputs than its plant's, only its poles are those of the polynomials."""
        return super().simplest if self.plants.example.plant else self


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


def _realised(layout: Layout, integrated: Array | None, plant: Plant) -> PolytopicSystem:
    """In its family's states, or in its own if the family has grown beyond those."""
    try:
        system = System.realising(plant, layout)
    except ValueError:
        return PolytopicSystem(plant)
    return joined([system if integrated is None else system.with_integrator(integrated)])


@dataclass(frozen=True, eq=False)
class OutputFeedbackLoop(StateSpaceLoop):
    """Under a dynamic law on the last outputs, which drives the last inputs."""

    law: OutputFeedback

    def scaled(self, factor: float) -> Self:
        law = self.law
        return replace(self, law=replace(law, C=factor * law.C, D=factor * law.D))

    def as_gain(self, plant: Any, constant: Any = np.asarray) -> tuple[Any, Any, Array]:
        law, enclosed = self.law, isinstance(plant[0], TaylorModel)
        inverse = matrix_functions.inverse if enclosed else np.linalg.inv
        try:
            A = closed_matrix(plant, (law.A, law.B, law.C, law.D), constant, inverse)
        except np.linalg.LinAlgError:
            raise ValueError(ILL_POSED) from None
        checks.within_limit(
            n := A.shape[-1],
            checks.MAX_STATES,
            "the number of states of the closed loop",
            checks.FEWER_STATES,
        )
        B = constant(np.zeros((n, 1))) if enclosed else np.zeros((*A.shape[:-1], 1))
        return A, B, np.zeros((1, n))

    def around(self, plant: Vertex) -> Interconnection:
        return Interconnection.of(plant, self.law)

    def enclosed_channel(
        self, source: str, plant: tuple[TaylorModel, ...]
    ) -> tuple[TaylorModel, ...]:
        return closed_channel(plant, self.law, source, plant[0].constant, matrix_functions.inverse)

    def enclosed_sensitivity(
        self, bound: SensitivityBound | None, plant: tuple[TaylorModel, ...]
    ) -> tuple[TaylorModel, ...]:
        if bound is None:
            return self.enclosed_channel("w", plant)
        is_load, p = bound.kind == "disturbance", self.law.D.shape[1]
        A, B, C, D = self.enclosed_channel("load" if is_load else "r", plant)
        scales = np.array(bound.scales or np.ones(p))
        B, D = (B, D) if is_load else (B * scales, D * scales)
        if bound.kind == "input":
            return A, B, C[p:, :], D[p:, :]
        C, D = (M[:p, :] * (1 / scales[:, None]) for M in (C, D))
        return A, B, C, D if is_load else D - UNIT_SHARES[bound.kind] * np.eye(p)

    def enclosed_integral(self, bound: SensitivityBound) -> Channel | None:
        """The error is minus the disturbed output. Each must drive an integrator, and alone."""
        law, weight = self.law, limit_of(bound, self.dt)
        sums = ~(law.A - np.eye(law.order) * bool(self.dt)).any(axis=1)
        sums &= np.count_nonzero(law.B, axis=1) == 1
        driven = law.B * sums[:, None] != 0
        if (
            bound.kind not in ("output", "disturbance")
            or weight.integrators > 1
            or not driven.any(axis=0).all()
        ):
            return None
        own = driven.argmax(axis=0)
        sizes = law.B[own, np.arange(len(own))] * (bound.scales or 1)

        def channel(plant: tuple[TaylorModel, ...]) -> tuple[TaylorModel, ...]:
            A, B, _, D = self.enclosed_sensitivity(bound, plant)
            states = A.constant(np.eye(A.shape[-1])[own - law.order])
            return A, B, states * (1 / sizes[:, None]), D * 0.0

        return channel

    def to_control(self) -> list[Any]:
        return [loop.to_control({"reference": "w", "d": "d"}) for loop in self.members]

    @property
    def polynomial(self) -> PolynomialLoop | None:
        family = single_loop(PolytopicSystem(self.plants))
        if family is None:
            return None
        return PolynomialLoop(family.uncertainty, *polynomials(self.law), self.dt).suited

    def for_spec(self, spec: Any) -> tuple[Loop, PoleRegion]:
        _, target = super().for_spec(spec)
        return self.on(without_copies(self.plants, target)), target

    @property
    def box(self) -> ParameterSet[System] | None:
        """The loops of a hull are the hull of its vertices' loops only if they are affine in it."""
        if self.plants.box:
            return self.plants.box
        _, B, C, D = (np.ptp(stack, axis=0).any() for stack in self.plants.stacks)
        affine = not self.law.D.any() or not (D or (B and C))
        return None if affine else hull_as_box(self.plants.example, self.plants.stacks)

    corners_matter = False
    _is_rounded = True  # by closing the loop

    def _with_copies(
        self, verdict: Verdict, unreduced: System, target: PoleRegion, budget: ProofBudget | None
    ) -> Verdict:
        """The loop around all the modes decides, except by a pole that has not moved."""
        if len(unreduced.matrices) < 4:
            return super()._with_copies(verdict, unreduced, target, budget)
        whole = self.on_plant(unreduced).verify_poles(target, budget)
        if whole.witness is None:
            return verdict if whole.proved else amended(verdict, Outcome(undecided=whole.evidence))
        pole, own = whole.witness.pole, np.linalg.eigvals(unreduced.matrices[0])
        near = _UNMOVED * abs(pole - bool(self.dt)) + 1e-7 * (np.abs(own).max() or 1)
        moved = np.abs(own - pole).min() > near
        return whole if moved else amended(verdict, Outcome(undecided=MERGED))


def single_loop(system: PolytopicSystem) -> PlantFamily | None:
    """The plants as polynomials, if they have one input and one output and can be so written."""
    if system.dt and signal_counts(system) == (1, 1):
        with suppress(CrowdedPoles):
            return system.to_family()
    return None


def without_copies(plants: Uncertainty[System], target: PoleRegion) -> Uncertainty[System]:
    """A transfer matrix in its minimal form, if a copy of a shared pole would fail the spec."""
    if not (isinstance(plants, Box) and isinstance(model := plants.model, TransferMatrix)):
        return plants
    minimal = model.without_copies(plants.ranges, lambda z: target.excess(z) >= 0)
    return plants if minimal is model else replace(plants, model=minimal)
