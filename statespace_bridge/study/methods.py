"""Run one of a study's methods on its plant."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import polyrobust as pr
from polyrobust import clock, formatting
from polyrobust.design.policy import SPARE_ORDERS, usual_order
from polyrobust.design.structure import feedforward
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.integrators import with_exact_integrators
from statespace_bridge.controllers.output_feedback import polynomials
from statespace_bridge.design.emulation import emulation_design
from statespace_bridge.design.lmi_feedback import lmi_design
from statespace_bridge.design.observer import observer_design
from statespace_bridge.design.output.output_driver import output_design
from statespace_bridge.design.polynomial_route import polynomial_design
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.regions import Region
from statespace_bridge.study.definition.arguments import Arguments
from statespace_bridge.study.definition.schema import Feedforward
from statespace_bridge.study.definition.study import Law, Study
from statespace_bridge.study.definition.study_plant import StudyPlant
from statespace_bridge.systems.realisation import output_feedback

_MAX_REALISED_STATES = 14  # a long dead time makes many states, and LMIs on them take minutes


@dataclass(frozen=True)
class Proposal:
    """A controller, and what its method has to say about it.

    `verdict` is there if the method was verified on just what the study asks for.
    """

    controller: Law
    notes: tuple[str, ...] = ()
    region: Region | None = None
    partition: pr.DPartition | None = None
    verdict: pr.Verdict | None = None


def propose(study: Study, arguments: Arguments) -> Proposal:
    """Raises `DesignError` if the method fails, and `ValueError` if it does not apply."""
    method = arguments.method
    integrator = study.integrator if method.integrator is None else method.integrator
    with clock.watched(method.time_limit, progress=False):
        return _METHODS[method.method](study, arguments, integrator)


def _polynomial(
    design: pr.Design[pr.Controller], study: Study, arguments: Arguments, *notes: str
) -> Proposal:
    if shaping := arguments.method.feedforward:
        design = pr.shape_feedforward(design, **shaping.given(*Feedforward.model_fields))

    notes = (*notes, *_aimed_at(design, study), *design.notes)
    return Proposal(
        design.controller, notes, verdict=_verdict_for(study, study.plant.family, design)
    )


def _verdict_for(study: Study, plants: Any, design: pr.Design[Any]) -> pr.Verdict | None:
    """The design's own, if it is about just what the study asks for."""
    asked = plants.described, study.spec, study.sensitivity_bounds, study.step_bounds
    own = design.plants.described, design.spec, design.sensitivity_bounds, design.step_bounds
    return design.verdict if own == asked else None


def _aimed_at(design: pr.Design[Any], study: Study) -> tuple[str, ...]:
    if design.spec in (study.spec, pr.PoleSpec()):
        return ()
    return (f"designed for {design.spec} ({'proved' if design.verdict.proved else 'sampled'})",)


def _robust(study: Study, arguments: Arguments, integrator: bool) -> Proposal:
    options: dict[str, Any] = arguments.options | {"sensitivity_bounds": study.sensitivity_bounds}
    options["step_bounds"] = () if arguments.method.feedforward else study.step_bounds
    design = partial(pr.robust_design, study.plant.family, arguments.spec, integrator=integrator)
    if {"order", "structure"} & set(options):
        return _polynomial(design(**options), study, arguments)
    usual = usual_order(study.plant.family, integrator)
    try:
        return _polynomial(design(usual, **options), study, arguments, f"order {usual}")
    except pr.DesignError:
        richer = usual + SPARE_ORDERS
        return _polynomial(design(richer, **options), study, arguments, f"order {richer}")


def _output(study: Study, arguments: Arguments, integrator: bool) -> Proposal:
    plant = study.plant
    if arguments.method.method == "observer":
        _require_small(plant)
        design = observer_design(plant.system, arguments.spec, study.spec, integrator)
    else:
        options: dict[str, Any] = arguments.options | {
            "sensitivity_bounds": study.sensitivity_bounds,
            "step_bounds": study.step_bounds,
            "output_scales": study.output_scales if plant.signals[0] > 1 else None,
        }
        design = output_design(plant.system, arguments.spec, integrator=integrator, **options)
    law, notes = design.controller, (*_aimed_at(design, study), *design.notes)
    if plant.signals != (1, 1):
        return Proposal(law, notes, verdict=_verdict_for(study, plant.system, design))
    # The reference then enters as it does in the polynomial rows, so that responses compare.
    q, p, t = (c.rounded() for c in polynomials(law))
    p = with_exact_integrators(Exact.of(p), int(integrator))
    if not (law.Bw.any() or law.Dw.any() or design.step_bounds):
        t = feedforward(plant.nominal, q, p)
    return Proposal(pr.Controller(q, p, plant.dt, t=t), notes)


def _require_small(plant: StudyPlant) -> None:
    states = plant.system.states
    if (plant.is_realised or plant.transfer_matrix) and states > _MAX_REALISED_STATES:
        raise ValueError(
            f"the plant and its dead time take {states} states, "
            f"and a study allows {_MAX_REALISED_STATES}"
        )


def _reflection(study: Study, arguments: Arguments, integrator: bool) -> Proposal:
    method = pr.simplex_design if arguments.method.method == "simplex" else pr.polytope_design
    options: dict[str, Any] = {
        "order": usual_order(study.plant.family, integrator)
    } | arguments.options
    found = method(study.plant.family, spec=arguments.spec, integrator=integrator, **options)
    return _polynomial(found, study, arguments)


def _placement(study: Study, arguments: Arguments, integrator: bool) -> Proposal:
    family, vertex = study.plant.vertices, arguments.method.vertex
    if vertex is not None and vertex >= len(family):
        raise ValueError(f"there is no vertex {vertex}: they count from 0 to {len(family) - 1}")
    plant = study.plant.nominal if vertex is None else family[vertex]
    method: Any = pr.place if arguments.method.method == "place" else pr.deadbeat
    note = f"designed for {'the nominal plant' if vertex is None else f'vertex {vertex}'} alone"
    return _polynomial(
        method(plant, integrator=integrator, **arguments.options), study, arguments, note
    )


def _pid(study: Study, arguments: Arguments, integrator: bool) -> Proposal:
    plant, partition = study.plant, None
    if arguments.method.method == "d-partition":
        partition = pr.d_partition_pid(plant.fractions, delay=plant.delay, **arguments.options)
        pid = partition.pid
    else:
        pid = pr.modulus_optimum_pid(plant.nominal_fraction, delay=plant.typical_delay)
    note = f"continuous kp {pid.kp:.5g}, ki {pid.ki:.5g}, kd {pid.kd:.5g}, by backward differences"
    return Proposal(pid.sample(plant.dt), (note,), partition=partition)


def _state_feedback(study: Study, arguments: Arguments, integrator: bool) -> Proposal:
    plant, name = study.plant, arguments.method.method
    system: Any = plant.unsampled if name == "emulation" else plant.system
    if not isinstance(system, PolytopicSystem):
        raise ValueError("it needs a plant given by continuous matrices")
    _require_small(plant)
    system = system.with_integrator() if integrator else system
    if name == "emulation":
        design = emulation_design(system, arguments.spec, dt=plant.dt, **arguments.options)
    elif name == "lmi":
        design = lmi_design(system, arguments.target(), **arguments.options)
    else:
        design = polynomial_design(system, arguments.spec, **arguments.options)
    law, notes = design.controller, (*_aimed_at(design, study), *design.notes)
    if design.bound is not None:
        bound = formatting.rounded_up(design.bound, 5)
        notes += (f"{arguments.method.objective} norm at most {bound:.5g}",)
    if not plant.is_realised:
        return Proposal(law, notes, design.region)
    notes += ("a gain on past outputs and inputs, written as polynomials",)
    return Proposal(output_feedback(plant.family, law.K, law.W), notes, design.region)


_METHODS: dict[str, Callable[[Study, Arguments, bool], Proposal]] = {
    "robust": _robust,
    "simplex": _reflection,
    "polytope": _reflection,
    "place": _placement,
    "deadbeat": _placement,
    "modulus-optimum": _pid,
    "d-partition": _pid,
    "lmi": _state_feedback,
    "polynomial": _state_feedback,
    "emulation": _state_feedback,
    "output": _output,
    "observer": _output,
}
