"""Design an observer-based controller: a gain by LMIs, and a Luenberger observer by their dual.

With the estimate x, of length n, and the running sums v of the outputs, the controller is

    v+ = v + y,     x+ = A x + B u + L (y - C x - D u),     u = -Kx x - Kv v.

The observer models the nominal plant (A, B, C, D). On any other plant the separation principle
fails, so the whole loop is verified, and the observer is made faster until the verdict holds.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from polyrobust import Design, DesignError, PoleSpec
from polyrobust.checks import Array
from polyrobust.design.result import verified
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.design.lmi_feedback import lmi_design
from statespace_bridge.families.polytopic_system import PolytopicSystem, hull_of, signal_counts

_OBSERVER_SPEEDS = (2, 5, 12, 30)  # the observer's decay rate, as multiples of the regulator's
_MIN_REGULATOR_RADIUS = 0.05  # a faster regulator counts as having this pole radius


def observer_design(
    system: PolytopicSystem, spec: PoleSpec, required: PoleSpec, integrator: bool
) -> Design[OutputFeedback]:
    """Return the first observer-based design that meets `required`, or else the closest.

    The system is discrete. The state feedback is designed for `spec`.
    """
    outputs, _ = signal_counts(system)
    integrators = outputs if integrator else 0
    regulator = lmi_design(system.with_integrator() if integrator else system, spec)
    plants = (plant.matrices for _, plant in system.uncertainty.outline)
    dual = hull_of(((A.T, C.T) for A, _, C, _ in plants), system.dt)

    attempts = []
    for speed in _OBSERVER_SPEEDS:
        radius = max(regulator.verdict.radius, _MIN_REGULATOR_RADIUS) ** speed
        with suppress(DesignError):
            L = lmi_design(dual, PoleSpec(radius=radius, damping=spec.damping)).controller.K.T
            controller = _observer_based_controller(system, regulator.controller.K, L, integrators)
            note = (
                f"the observer's poles are within radius {radius:.4g}, on the plant that it models"
            )
            design = verified(system, controller, required, "LMI and observer", (note,))
            if design.verdict.holds:
                return design
            attempts.append(design)
    if not attempts:
        raise DesignError("not-found", "the dual LMI gave no observer", "Widen the spec.")
    return min(attempts, key=lambda design: design.verdict.radius)


def _observer_based_controller(
    system: PolytopicSystem, K: Array, L: Array, integrators: int
) -> OutputFeedback:
    """Return the controller with the states (v, x), which acts on the error ``e = -y``.

    ``K = [Kx, Kv]`` has the shape (inputs, n + integrators), and L has (n, outputs).
    """
    A, B, C, D = system.uncertainty.nominal.matrices
    Kx, Kv = np.split(K, [system.states], axis=1)
    from_input = B - L @ D
    dynamics = np.block(
        [
            [np.eye(integrators), np.zeros((integrators, len(A)))],
            [-from_input @ Kv, A - L @ C - from_input @ Kx],
        ]
    )
    from_error = -np.vstack([np.eye(integrators, L.shape[1]), L])
    return OutputFeedback(dynamics, from_error, -np.hstack([Kv, Kx]), 0 * D.T, system.dt)
