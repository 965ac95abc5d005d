"""Pole placement by state feedback, on one system."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import Design, DesignError, PoleSpec
from polyrobust.checks import Array
from polyrobust.design.placement import stable_poles
from polyrobust.errors import muted
from polyrobust.polynomials.exact import from_roots, transfer
from statespace_bridge.controllers.state_feedback import StateFeedback
from statespace_bridge.design.state_feedback_result import require_reachable, verified_gain
from statespace_bridge.families.polytopic_system import Systems, as_system, require_few_states
from statespace_bridge.lmi.scaling import Coordinates
from statespace_bridge.regions.from_spec import stable_region

_PLACED = 1e-4
_MISS = 0.01  # of a pole's distance from z = 1, or from s = 0; more than this gets a note


def place(system: Systems, poles: ArrayLike) -> Design[StateFeedback]:
    """The gain ``u = -K x`` that gives one system these poles, by SciPy's ``place_poles``.

    Parameters
    ----------
    system : PolytopicSystem of one vertex, or whatever makes one
        Discrete or continuous, with any integrator already added.
    poles : array_like
        One per state, and stable. Repeats are fine.

    Examples
    --------
    >>> from statespace_bridge import PolytopicSystem
    >>> system = PolytopicSystem([([[1, 1], [0, 1]], [[0], [1]])])
    >>> place(system, [0.5, 0.5]).controller.K.round(6)
    array([[0.25, 1.  ]])
    """
    plant = as_system(system)
    require_few_states(plant)
    if len(plant) > 1:
        raise ValueError("system must be a single system: pass system.center, or use lmi_design")
    wanted = stable_poles(poles, continuous=not plant.dt)
    if len(wanted) != plant.states:
        raise ValueError(f"poles must have one entry per state, {plant.states}, not {len(wanted)}")
    require_reachable(plant, PoleSpec())
    scaled = Coordinates.balanced(plant, stable_region(plant.dt))
    try:
        gain = _placed(scaled.A[0], scaled.B[0], (wanted - scaled.origin) / scaled.unit)
    except ValueError:  # LinAlgError is one too
        reason = "some mode cannot be reached from the inputs, and so cannot be placed"
        raise DesignError(
            "impossible", reason, "Use lmi_design, which leaves such modes alone."
        ) from None
    design = verified_gain(
        plant, scaled.gain(-gain, np.eye(plant.states)), PoleSpec(), "pole placement"
    )
    if not design.verdict.holds:
        reason = f"rounding left the loop unstable: {design.verdict.witness}"
        raise DesignError("solver", reason, "Choose poles nearer to the plant's own.", design)
    reached = np.linalg.eigvals(plant.A[0] - plant.B[0] @ design.controller.K)
    miss = max(np.abs(reached - pole).min() / abs(pole - bool(plant.dt)) for pole in wanted)
    notes = (f"rounding moved poles by up to {miss:.0%}",) if miss > _MISS else ()
    return replace(design, notes=notes)


def _placed(A: Array, B: Array, poles: Array) -> Array:
    from scipy.signal import place_poles

    n, m = B.shape
    repeats = (np.abs(poles[:, None] - poles) < 1e-9).sum(axis=1).max()
    if repeats <= m:
        with muted(), suppress(*[ValueError] * int(repeats > 1)):  # placed, if not most robustly
            gain = place_poles(A, B, poles).gain_matrix
            gaps = np.abs(np.linalg.eigvals(A - B @ gain)[:, None] - poles) / np.abs(poles)
            if repeats == 1 or max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < _PLACED:
                return gain
    # SciPy builds no Jordan block, which a repeated pole may need. Almost any feedback lets one mix
    # of the inputs reach every state, and with one input the polynomial is linear in the gain.
    random = np.random.default_rng(0)
    first = random.normal(size=(m, n)) if m > 1 else np.zeros((m, n))
    mix = random.normal(size=(m, 1))
    adjugate, determinant = transfer(A - B @ first, B @ mix, np.eye(n))
    change = (from_roots(poles) - determinant).rounded()[1:]
    return first + mix * np.linalg.solve(adjugate.rounded()[:, 0, 1:].T, change)
