"""Design by emulation: find a state feedback in continuous time, and apply it through a hold."""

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

_TIGHTENINGS = (1, 1.03, 1.1, 1.25, 1.5)  # the factors by which the spec is tightened, in turn
_FREQUENCY_PER_DECAY = 4  # the default frequency bound is at least this multiple of the decay rate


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
    """Design a state feedback in continuous time, and verify it on the discretised system.

    In continuous time the damping cone is convex, so it needs no approximation. But the lag of
    the hold costs damping and speed. If the discrete loop misses the spec, the continuous design
    is repeated, up to four times, for a tighter one.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        The family of plants, which must be continuous.
    spec : PoleSpec
        The requirement on the poles of the discrete loop.
    dt : float
        The sampling period, in seconds.
    condition : {"slack", "common", "krokavec", "krokavec-slack"}, optional
        The LMI condition, as in `lmi_design`.
    objective : {"effort", "speed", "h2", "hinf"}, optional
        What the continuous design minimises, as in `lmi_design`.
    time_limit : float, optional
        The seconds after which the search stops, and its best design is verified.
    progress : bool or callable, optional
        True prints a line on each stage to stderr. A function is given those lines instead.

    Returns
    -------
    Design
        The discrete `StateFeedback`, with its verdict on the discretised system. A note gives the
        continuous spec that was used.

    Raises
    ------
    ValueError
        If the system is discrete.
    TypeError
        If the spec is not a `PoleSpec`.
    DesignError
        If no gain passed verification.

    See Also
    --------
    lmi_design : Design directly in discrete time.

    Examples
    --------
    >>> import statespace_bridge as ssb
    >>> from polyrobust import PoleSpec
    >>> system = ssb.PolytopicSystem([([[0.8]], [[1]]), ([[1.2]], [[1]])], dt=0)
    >>> design = ssb.emulation_design(system, PoleSpec(settling_time=4), dt=0.05)
    >>> design.controller.dt, design.verdict.proved
    (0.05, True)
    """
    family = as_system(system)
    if family.dt:
        raise ValueError("system must be continuous (dt=0) for this method")
    if not isinstance(spec, PoleSpec):
        raise TypeError(
            f"spec must be a PoleSpec, which has a meaning in s and in z, not {spec!r:.60}"
        )
    discretised = family.sample(dt)
    radius = pole_bounds(spec, dt)[0].level
    decay = -math.log(radius) / dt

    closest = None
    for tightening in _TIGHTENINGS:
        try:
            tightened = _continuous_spec(spec, decay, dt, tightening)
            continuous = lmi_design(family, tightened, condition=condition, objective=objective)
        except (DesignError, ValueError):
            if closest is None:
                raise
            break
        K = continuous.controller.sample(dt).K
        notes = (f"designed in continuous time for {tightened}",)
        closest = verified_gain(discretised, K, spec, "emulation", notes=notes)
        if closest.verdict.holds:
            return closest
    assert closest is not None
    reason = f"once sampled, {closest.verdict.witness}"
    advice = "Sample faster, or use lmi_design in discrete time."
    raise DesignError("not-found", reason, advice, closest)


def _continuous_spec(spec: PoleSpec, decay: float, dt: float, tightening: float) -> PoleSpec:
    """Return the spec in s, with its decay rate, damping angle and frequency bound tightened.

    `decay` is the rate that the spec demands, per second.
    """
    settling_time = TIME_CONSTANTS_TO_SETTLE / (decay * tightening) if decay else None
    angle = widest_angle(spec)
    damping = math.cos(angle / tightening) if angle < math.pi / 2 else None
    max_frequency = spec.max_frequency or max(1 / dt, _FREQUENCY_PER_DECAY * decay)
    return PoleSpec(
        settling_time=settling_time, damping=damping, max_frequency=max_frequency / tightening
    )
