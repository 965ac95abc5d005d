"""The classical route to output feedback: an LMI gain, and an observer from the dual LMI.

The observer models the nominal plant. On any other the separation principle fails, so the whole
loop is judged, and the observer is made faster until it holds.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from polyrobust import Design, DesignError, PoleSpec
from polyrobust.design.result import verified
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.design.lmi_feedback import lmi_design
from statespace_bridge.families.polytopic_system import PolytopicSystem, hull_of, signal_counts

_SPEEDS = (2, 5, 12, 30)  # of the observer, as multiples of the regulator's decay rate


def observer_design(
    system: PolytopicSystem, spec: PoleSpec, required: PoleSpec, integrator: bool
) -> Design[OutputFeedback]:
    """The gain is for `spec`. Gives the first loop that meets `required`, or else the closest."""
    (p, _), dt = signal_counts(system), system.dt
    regulated = lmi_design(system.with_integrator() if integrator else system, spec)
    on_x, on_v = np.split(regulated.controller.K, [system.states], axis=1)
    A, B, C, D = system.uncertainty.nominal.matrices
    duals = (member.matrices for _, member in system.uncertainty.outline)
    dual, r = hull_of(((A.T, C.T) for A, _, C, _ in duals), dt), p * integrator
    attempts = []
    for speed in _SPEEDS:
        radius = max(regulated.verdict.radius, 0.05) ** speed
        with suppress(DesignError):
            L = lmi_design(dual, PoleSpec(radius=radius, damping=spec.damping)).controller.K.T
            # The states are the integrals of y = -e, and the estimate.
            driven = B - L @ D
            dynamics = np.block(
                [[np.eye(r), np.zeros((r, len(A)))], [-driven @ on_v, A - L @ C - driven @ on_x]]
            )
            law = OutputFeedback(
                dynamics, -np.vstack([np.eye(r, p), L]), -np.hstack([on_v, on_x]), 0 * D.T, dt
            )
            note = (
                f"the observer's poles are within radius {radius:.4g}, on the plant that it models"
            )
            attempts.append(verified(system, law, required, "LMI and observer", (note,)))
            if attempts[-1].verdict.holds:
                return attempts[-1]
    if not attempts:
        raise DesignError("not-found", "the dual LMI gave no observer", "Widen the spec.")
    return min(attempts, key=lambda design: design.verdict.radius)
