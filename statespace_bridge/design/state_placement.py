"""Place the poles of one system by state feedback.

SciPy's robust pole assignment serves wherever the closed loop can be diagonalised. A pole that is
repeated more often than there are inputs needs a Jordan block. Then the system is reduced to one
input, by Heymann's lemma, and the gain follows from matching the coefficients of

    det(zI - A + b k) = det(zI - A) + k adj(zI - A) b,

where b has the shape (n, 1) and k has (1, n).
"""

from __future__ import annotations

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
from statespace_bridge.design.system_rates import integrator_pole
from statespace_bridge.families.polytopic_system import (
    PolytopicSystem,
    Systems,
    as_system,
    require_few_states,
)
from statespace_bridge.lmi.scaling import Coordinates
from statespace_bridge.regions.from_spec import stable_region

_SAME_POLE = 1e-9  # scaled poles that are this close count as one repeated pole
_PLACEMENT_TOLERANCE = 1e-4  # the relative error up to which SciPy has placed repeated poles
_NOTED_ERROR = 0.01  # an error over this fraction of the distance from z = 1 or s = 0 gets a note


def place(system: Systems, poles: ArrayLike) -> Design[StateFeedback]:
    """Compute the state feedback ``u = -K x`` that gives one system the specified poles.

    The states and inputs are balanced first, so they may be in any units.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        One system, discrete or continuous, with any integrator already added.
    poles : array_like
        The closed-loop poles, one for each state. They must be stable, and may be repeated.

    Returns
    -------
    Design
        The `StateFeedback` with its verdict on stability. A note says if rounding has moved a
        pole by more than 1% of its distance from z = 1, or from s = 0.

    Raises
    ------
    ValueError
        If the system has several vertices, or the poles are unstable or of the wrong number.
    DesignError
        If some mode cannot be reached from the inputs, or rounding leaves the loop unstable.

    See Also
    --------
    lmi_design : Put the poles of a whole family in a region.
    polyrobust.place : Place poles with a polynomial controller.

    Notes
    -----
    The gain comes from ``scipy.signal.place_poles``. Where that cannot place a repeated pole, the
    inputs are combined into one, and the coefficients of the characteristic polynomial are matched.

    Examples
    --------
    >>> import statespace_bridge as ssb
    >>> system = ssb.PolytopicSystem([([[1, 1], [0, 1]], [[0], [1]])])
    >>> ssb.place(system, [0.5, 0.5]).controller.K.round(6)
    array([[0.25, 1.  ]])
    """
    plant = as_system(system)
    require_few_states(plant)
    if len(plant) > 1:
        raise ValueError("system must be a single system: pass system.center, or use lmi_design")
    desired = stable_poles(poles, continuous=not plant.dt)
    if len(desired) != plant.states:
        raise ValueError(f"poles must have one entry per state, {plant.states}, not {len(desired)}")
    require_reachable(plant, PoleSpec())

    scaled = Coordinates.balanced(plant, stable_region(plant.dt))
    try:
        scaled_poles = (desired - scaled.origin) / scaled.unit
        scaled_gain = _placing_gain(scaled.A[0], scaled.B[0], scaled_poles)
    except ValueError:  # LinAlgError is one too
        reason = "some mode cannot be reached from the inputs, and so cannot be placed"
        advice = "Use lmi_design, which leaves such modes alone."
        raise DesignError("impossible", reason, advice) from None

    K = scaled.gain(-scaled_gain, np.eye(plant.states))
    design = verified_gain(plant, K, PoleSpec(), "pole placement")
    if not design.verdict.holds:
        reason = f"rounding left the loop unstable: {design.verdict.witness}"
        raise DesignError("solver", reason, "Choose poles nearer to the plant's own.", design)
    return replace(design, notes=_accuracy_notes(plant, design.controller.K, desired))


def _accuracy_notes(plant: PolytopicSystem, K: Array, desired: Array) -> tuple[str, ...]:
    """Return a note if the poles under the gain K are far from the desired ones."""
    achieved = np.linalg.eigvals(plant.A[0] - plant.B[0] @ K)
    origin = integrator_pole(plant.dt)
    error = max(np.abs(achieved - pole).min() / abs(pole - origin) for pole in desired)
    if error > _NOTED_ERROR:
        return (f"rounding moved poles by up to {error:.0%}",)
    return ()


def _placing_gain(A: Array, B: Array, poles: Array) -> Array:
    """Return a K of shape (m, n) for which ``A - B K`` has these poles, or raise ValueError."""
    multiplicity = (np.abs(poles[:, None] - poles) < _SAME_POLE).sum(axis=1).max()
    if multiplicity <= B.shape[1]:
        K = _robust_assignment(A, B, poles, has_repeats=multiplicity > 1)
        if K is not None:
            return K
    return _single_input_assignment(A, B, poles)


def _robust_assignment(A: Array, B: Array, poles: Array, has_repeats: bool) -> Array | None:
    """Return SciPy's gain, or None if it fails to place repeated poles."""
    from scipy.signal import place_poles

    try:
        with muted():  # SciPy warns if the poles are placed, but not most robustly
            K = place_poles(A, B, poles).gain_matrix
            errors = np.abs(np.linalg.eigvals(A - B @ K)[:, None] - poles) / np.abs(poles)
    except ValueError:
        if has_repeats:
            return None
        raise
    hausdorff_distance = max(errors.min(axis=0).max(), errors.min(axis=1).max())
    if not has_repeats or hausdorff_distance < _PLACEMENT_TOLERANCE:
        return K
    return None


def _single_input_assignment(A: Array, B: Array, poles: Array) -> Array:
    """Return the gain ``K0 + v k``, which places poles of any multiplicity.

    For almost any K0 of shape (m, n) and v of shape (m, 1), the one input ``b = B v`` reaches
    every reachable state of ``A - B K0``. The characteristic polynomial is then affine in k.
    """
    n, m = B.shape
    random = np.random.default_rng(0)
    K0 = random.normal(size=(m, n)) if m > 1 else np.zeros((m, n))
    v = random.normal(size=(m, 1))
    adjugate, determinant = transfer(A - B @ K0, B @ v, np.eye(n))
    coefficient_change = (from_roots(poles) - determinant).rounded()[1:]
    k = np.linalg.solve(adjugate.rounded()[:, 0, 1:].T, coefficient_change)
    return K0 + v * k
