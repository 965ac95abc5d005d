"""With one input and one output, a controller is a polynomial one, and the core designs it."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

import polyrobust as pr
from polyrobust import Design, DesignError
from polyrobust.design.policy import Structure
from polyrobust.design.result import verified
from polyrobust.design.tuning import TuningProblem
from statespace_bridge.controllers.output_feedback import (
    OutputFeedback,
    PIDGains,
    from_polynomials,
    with_reference,
)
from statespace_bridge.families.polytopic_system import PolytopicSystem


def by_polynomials(
    plant: PolytopicSystem,
    family: pr.PlantFamily,
    order: int | None,
    structure: Structure | None,
    integrator: bool,
    demands: TuningProblem,
) -> Design[OutputFeedback]:
    spec = demands.target.spec

    def converted(design: Any) -> Design[OutputFeedback]:
        law = from_polynomials(design.controller)
        if structure:
            pid = pr.Controller(design.controller.q, design.controller.p, plant.dt).to_pid()
            kp, ki, kd = np.reshape([pid.kp, pid.ki, pid.kd], (3, 1, 1))
            law = with_reference(PIDGains(kp, ki, kd, pid.tf).sample(plant.dt), design.controller.t)
        notes = (*design.notes, "one input and one output: found by robust_design")
        limits, extras = (
            design.sensitivity_bounds,
            {"bound": design.bound, "step_bounds": design.step_bounds},
        )
        return verified(plant, law, spec, "output feedback", notes, limits, **extras)

    try:
        found = pr.robust_design(
            family,
            spec,
            order,
            structure="PIDF" if structure == "PID" else structure,
            integrator=integrator,
            sensitivity_bounds=demands.peaks,
            step_bounds=demands.steps,
            stable_controller=demands.stable_controller,
            objective=cast(Any, demands.objective),
            goals=demands.goals,
            max_noise_gain=demands.max_noise_gain,
        )
    except DesignError as error:
        raise DesignError(
            error.kind, error.reason, error.advice, error.closest and converted(error.closest)
        ) from None
    if not (design := converted(found)).verdict.holds:
        reason = f"in state space, the controller is rounded, and {design.verdict.witness}"
        raise DesignError("not-found", reason, "Use robust_design, or a wider spec.", design)
    return design
