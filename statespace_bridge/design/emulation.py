"""Continuous-time design followed by sampling, the 2019 paper's point of comparison."""

from __future__ import annotations

import math

from polyrobust import Design, DesignError, PoleSpec
from polyrobust.clock import Progress
from polyrobust.design.result import timed
from polyrobust.specs.spec import TIME_CONSTANTS_TO_SETTLE, pole_bounds, widest_angle
from statespace_bridge.controllers.state_feedback import StateFeedback
from statespace_bridge.design.lmi_feedback import LmiObjective, lmi_design
from statespace_bridge.design.state_feedback_result import verified_gain
from statespace_bridge.families.polytopic_system import Systems, as_system
from statespace_bridge.lmi.lmi_problem import Condition


@timed
def emulation_design(
    system: Systems,
    spec: PoleSpec,
    *,
    dt: float,
    condition: Condition = "slack",
    objective: LmiObjective = "effort",
    time_limit: float | None = None,
    progress: Progress = False,
) -> Design[StateFeedback]:
    """Design in continuous time, where the damping cone is exact, and then sample the gain.

    The verdict is on the sampled system. The hold's lag costs damping and speed, so if the
    spec is lost the continuous design is repeated, up to four times, for a tighter one.
    """
    plant = as_system(system)
    if plant.dt:
        raise ValueError("system must be continuous (dt=0) for this method")
    if not isinstance(spec, PoleSpec):
        raise TypeError(
            f"spec must be a PoleSpec, which has a meaning in s and in z, not {spec!r:.60}"
        )
    sampled, closest = plant.sample(dt), None
    decay = -math.log(pole_bounds(spec, dt)[0].level) / dt
    for tighter in (1, 1.03, 1.1, 1.25, 1.5):
        try:
            continuous = PoleSpec(
                settling_time=TIME_CONSTANTS_TO_SETTLE / (decay * tighter) if decay else None,
                damping=math.cos(widest_angle(spec) / tighter)
                if widest_angle(spec) < math.pi / 2
                else None,
                max_frequency=(spec.max_frequency or max(1 / dt, 4 * decay)) / tighter,
            )
            law = lmi_design(plant, continuous, condition=condition, objective=objective).controller
        except (DesignError, ValueError):
            if closest is None:
                raise
            break
        notes = (f"designed in continuous time for {continuous}",)
        closest = verified_gain(sampled, law.sample(dt).K, spec, "emulation", notes=notes)
        if closest.verdict.holds:
            return closest
    assert closest is not None
    reason = f"once sampled, {closest.verdict.witness}"
    raise DesignError(
        "not-found", reason, "Sample faster, or use lmi_design in discrete time.", closest
    )
