"""The verdict on an output feedback, from the system and the controller alone.

With one input and one output in discrete time, the law is a polynomial one, and the core judges it.
Otherwise the closed loop is a system of its own, whose poles are judged like any other's. A bound
on a singular value is proved for one plant, by the Hamiltonian test. On a family, it is searched.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from polyrobust import PlantFamily, PoleSpec, SensitivityBound, Verdict, checks
from polyrobust.analysis import verification as polynomial
from polyrobust.analysis.box import judge_box
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.verdict import Witness, peak_reason
from polyrobust.analysis.worst_case import Effort, worst_members
from polyrobust.checks import Array
from polyrobust.model.box import Box, some_points
from polyrobust.model.sampling import CrowdedPoles
from polyrobust.model.spec import SensitivityBounds
from statespace_bridge.analysis import measures
from statespace_bridge.analysis.box import StateBoxLoop
from statespace_bridge.analysis.hull import judge_hull
from statespace_bridge.analysis.peaks import first_crossing, peak, ratio_at
from statespace_bridge.analysis.target import Target
from statespace_bridge.model.feedback import Gain, loop_for
from statespace_bridge.model.interconnection import Interconnection
from statespace_bridge.model.matrices import Vertex
from statespace_bridge.model.output import OutputFeedback, polynomials
from statespace_bridge.model.parametric import Closed, closed_matrix
from statespace_bridge.model.system import (
    PolytopicSystem,
    SystemModel,
    Systems,
    as_box,
    as_state_model,
    as_system,
    first_members,
    first_points,
    hull_of,
    matrix_stacks,
    model_of,
    nominal_system,
    system_of_box,
)
from statespace_bridge.model.transfer_matrix import TransferMatrix
from statespace_bridge.regions.region import Region

_SEEDS = 20  # points of a box, beside its corners, from which its worst plant is searched for
_SEARCH = Effort(0, 1, ((1, 5), (1 / 6, 3)))
_MAX_MIXED = 16  # vertices; of more, only they are searched
_ROUNDING = 1e-12  # the closed loop's matrix is rounded, so a pole this near the edge has no proof


def require_fit(system: PolytopicSystem, law: OutputFeedback) -> None:
    checks.common_period([system.dt, law.dt], "the system and the controller")
    (outputs, inputs), (m, p) = signal_counts(system), law.D.shape
    if p > outputs or m > inputs or (p < outputs) != (m < inputs):
        raise ValueError(
            f"the controller has {p} measurements and {m} inputs to drive, but the system has "
            f"{outputs} outputs and {inputs} inputs"
        )


def signal_counts(system: PolytopicSystem) -> tuple[int, int]:
    """The numbers of outputs and inputs."""
    direct = nominal_system(system).D
    if direct is None:
        raise ValueError("output feedback needs outputs: build the system with C")
    return direct.shape[1], direct.shape[2]


def vertex_of(member: Systems) -> Vertex:
    return tuple(stack[0] for stack in matrix_stacks(as_system(member)))


def single_loop(system: PolytopicSystem) -> PlantFamily | None:
    """The plants as polynomials, if they have one input and one output and can be so written."""
    if system.dt and signal_counts(system) == (1, 1):
        with suppress(CrowdedPoles):
            return system.to_family()
    return None


def without_copies(system: PolytopicSystem, target: Target) -> PolytopicSystem:
    """A transfer matrix in its minimal form, if a copy of a shared pole would fail the spec."""
    model, box = model_of(system), system.box
    if not (box and model and isinstance(model.plant, TransferMatrix)):
        return system
    plant = model.plant.without_copies(box.ranges, lambda z: target.excess(z) >= 0)
    if plant is model.plant:
        return system
    return system_of_box(replace(box, model=replace(model, plant=plant)))


def judge_output(
    system: PolytopicSystem, law: OutputFeedback, spec: PoleSpec | Region, bounds: SensitivityBounds
) -> Verdict:
    require_fit(system, law)
    if isinstance(spec, PoleSpec) and (family := single_loop(system)):
        return polynomial.judge(Loop(family, *polynomials(law), system.dt), spec, bounds)
    target = Target.of(spec, system.dt)
    system = without_copies(system, target)
    verdict = _judge_poles(system, law, target)
    for bound in bounds:
        if not verdict.holds:
            break
        verdict = _judge_bound(system, law, bound, verdict)
    return verdict


def closed_system(system: PolytopicSystem, law: OutputFeedback) -> tuple[PolytopicSystem, Array]:
    """The family of closed loops, as a system and the gain of zero that goes with it."""
    require_fit(system, law)
    matrices, box = (law.A, law.B, law.C, law.D), searched_box(system, all_mixtures=True)
    K = np.zeros((1, system.states + law.order))
    checks.within_limit(K.size, checks.MAX_STATES, "the number of states of the closed loop")
    if box is None or (system.box is None and _is_affine(system, law)):
        return hull_of(
            ((A, K.T) for A in closed_matrix(matrix_stacks(system), matrices)), system.dt
        ), K
    assert isinstance(box.model, SystemModel)
    plant = box.model.plant if box.model.output is None else as_state_model(box.model)
    return system_of_box(replace(box, model=SystemModel(Closed(plant, matrices)))), K


def _judge_poles(system: PolytopicSystem, law: OutputFeedback, target: Target) -> Verdict:
    try:
        closed, K = closed_system(system, law)
        if closed.box is None:
            verdict = judge_hull(closed, K, target)
        else:
            whole = judge_box(StateBoxLoop(closed, closed.box, K, target, with_hull=False))
            verdict = whole.box if whole.box is not None else whole
    except np.linalg.LinAlgError:
        raise ValueError(
            "the loop is ill-posed: its direct feedthrough leaves no one input"
        ) from None
    if (witness := verdict.witness) is not None:
        box = searched_box(system, all_mixtures=True)
        if box is not None and witness.parameters and not box.mixture:
            member = box.member(np.array([witness.parameters[name] for name in box.ranges]))
        else:
            member = _mixed(system, box, witness)
        return replace(verdict, witness=replace(witness, plant=member))
    edge = 1 - verdict.radius if system.dt else -(verdict.abscissa or 0) / verdict.radius
    if system.box and not system.box.model:
        return _sampled(verdict, "the box has no model, so only its vertices' hull was judged")
    return (
        verdict if edge > _ROUNDING else _sampled(verdict, "a pole is within rounding of the edge")
    )


def _mixed(
    system: PolytopicSystem, box: Box[PolytopicSystem] | None, witness: Witness
) -> PolytopicSystem:
    """The plant that a witness's weights mix. Those of a sampled hull mix continuous vertices."""
    assert witness.weights is not None
    if box is None or not model_of(system):
        return system.member(witness.weights)
    assert box.mixture is not None
    return box.member(np.append(box.mixture.shares_of(witness.weights[None])[0], 1))


def _is_affine(system: PolytopicSystem, law: OutputFeedback) -> bool:
    """Whether the loops of the hull are the hull of the vertices' loops."""
    _, B, C, D = (np.ptp(stack, axis=0).any() for stack in matrix_stacks(system))
    return not law.D.any() or not (D or (B and C))


def _sampled(verdict: Verdict, reason: str) -> Verdict:
    evidence = f"the poles are proved by {verdict.evidence}" if verdict.proved else verdict.evidence
    evidence = evidence if reason in evidence else f"{evidence}; {reason}"
    return replace(verdict, basis="sampled", evidence=evidence)


def searched_box(
    system: PolytopicSystem, all_mixtures: bool = False
) -> Box[PolytopicSystem] | None:
    """The system's box, or its hull as a box of shares. None where only vertices can be tried."""
    if model_of(system):
        return system.box
    box, model = as_box(system)
    if box is None or not (all_mixtures or len(system) <= _MAX_MIXED):
        return None
    return replace(box, model=SystemModel(model))


def worst_plants(
    system: PolytopicSystem, law: OutputFeedback, figures: Callable[[Interconnection], Array]
) -> list[tuple[float, Witness]]:
    """For each figure of a loop, the largest that a search finds, and a blank witness to it."""

    def scores(members: list[PolytopicSystem]) -> Array:
        return np.array([figures(Interconnection.of(vertex_of(G), law)) for G in members])

    box = searched_box(system)
    if box is None:
        members = first_members(system)
        values, unit = scores(members), np.eye(len(members))
        return [
            (column[j], Witness(members[j], 0, "", unit[j] if len(unit) > 1 else None))
            for column, j in zip(values.T, values.argmax(axis=0))
        ]
    seeds = np.vstack([first_points(box), some_points(box, _SEEDS)])
    found = worst_members(
        box, lambda points: scores(list(map(box.member, points))), _SEARCH, 0, seeds
    )
    worst = []
    for column in found.scores.T:
        at, member = box.at(found.points[column.argmax()])
        weights = box.mixture.weights(at) if box.mixture else None
        worst.append((column.max(), Witness(member, 0, "", weights, box.physical(at) or None)))
    return worst


def _judge_bound(
    system: PolytopicSystem, law: OutputFeedback, bound: SensitivityBound, verdict: Verdict
) -> Verdict:
    ((ratio, witness),) = worst_plants(system, law, lambda loop: np.array(peak(loop, bound)[:1]))
    loop = Interconnection.of(vertex_of(witness.plant), law)
    if ratio < 1:
        outcome = first_crossing(loop, bound)
        if outcome is None and len(system) == 1:
            return verdict
        if outcome is None or np.isnan(outcome):
            return _sampled(verdict, "the singular values were searched, and are not proved")
        omega = outcome
    else:
        omega = peak(loop, bound)[1]
    limit = float(measures.limit_at(bound, np.array(omega), loop.dt))
    value = ratio_at(loop, bound, omega) * limit
    reason = peak_reason(bound.kind, value, limit, omega, loop.dt)
    found = replace(witness, pole=np.exp(1j * omega) if loop.dt else 1j * omega, reason=reason)
    return replace(verdict, holds=False, basis="proved", witness=found, evidence="a witness")


def under_feedback(system: Systems, law: Gain | OutputFeedback) -> tuple[PolytopicSystem, Array]:
    """A system and a K such that the loop is ``A - B K``, for either kind of controller."""
    if isinstance(law, OutputFeedback):
        return closed_system(as_system(system).without_integrator(), law)
    return loop_for(system, law)
