"""Design a controller with one input and one output as an RST controller, by `robust_design`."""

from __future__ import annotations

from typing import Any

import numpy as np

import polyrobust as pr
from polyrobust import Design, DesignError
from polyrobust.design.policy import Structure
from polyrobust.design.problem.design_problem import DesignProblem
from polyrobust.design.problem.objectives import HInfinity
from polyrobust.design.result import verified
from statespace_bridge.controllers.output_feedback import (
    OutputFeedback,
    PIDGains,
    from_polynomials,
    with_reference,
)
from statespace_bridge.families.polytopic_system import PolytopicSystem


def design_single_loop(
    system: PolytopicSystem,
    family: pr.PlantFamily,
    order: int | None,
    structure: Structure | None,
    integrator: bool,
    problem: DesignProblem,
) -> Design[OutputFeedback]:
    """Design for `family`, which is `system` as transfer functions, and verify in state space.

    `order` includes the integrator. Raise `DesignError` if no controller passes verification.
    """
    spec = problem.pole_region.spec
    objective = problem.objective

    def in_state_space(design: Any) -> Design[OutputFeedback]:
        """Realise the RST controller of a design, and verify the realisation on the system."""
        rst = design.controller
        controller = from_polynomials(rst)
        if structure:
            pid = pr.Controller(rst.q, rst.p, system.dt).to_pid()
            kp, ki, kd = np.reshape([pid.kp, pid.ki, pid.kd], (3, 1, 1))
            controller = with_reference(PIDGains(kp, ki, kd, pid.tf).sample(system.dt), rst.t)
        notes = (*problem.notes, *design.notes, "one input and one output: found by robust_design")
        return verified(
            system,
            controller,
            spec,
            "output feedback",
            notes,
            design.sensitivity_bounds,
            bound=design.bound,
            step_bounds=design.step_bounds,
        )

    try:
        rst_design = pr.robust_design(
            family,
            spec,
            order,
            structure="PIDF" if structure == "PID" else structure,
            integrator=integrator,
            sensitivity_bounds=problem.sensitivity_bounds,
            step_bounds=problem.step_bounds,
            stable_controller=problem.stable_controller,
            objective=objective.name,
            goals=objective.goals if isinstance(objective, HInfinity) else (),
            max_noise_gain=problem.max_noise_gain,
        )
    except DesignError as error:
        closest = None if error.closest is None else in_state_space(error.closest)
        raise DesignError(error.kind, error.reason, error.advice, closest) from None
    design = in_state_space(rst_design)
    if not design.verdict.holds:
        reason = f"in state space, the controller is rounded, and {design.verdict.witness}"
        raise DesignError("not-found", reason, "Use robust_design, or a wider spec.", design)
    return design
