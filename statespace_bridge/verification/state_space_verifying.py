"""The core's analyses under the bridge's names, which also take plain matrices and gains."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

import polyrobust as pr
from polyrobust import PoleSpec, UncertaintyMargin, Verdict, checks
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.polynomial_loop import PolynomialLoop
from polyrobust.controllers.controller import AnyController, Controller
from polyrobust.specs.spec import SensitivityBound, as_sensitivity_bounds, in_units
from polyrobust.specs.step_bounds import StepBound, as_step_bounds
from polyrobust.verification.verifying import verify_loop
from statespace_bridge.analysis.closing import plants_for
from statespace_bridge.analysis.interconnection import require_scales
from statespace_bridge.controllers.output_feedback import from_polynomials
from statespace_bridge.controllers.state_feedback import Gain, loop_for
from statespace_bridge.families.polytopic_system import Systems, as_system
from statespace_bridge.lmi.certificate import certify
from statespace_bridge.lmi.lmi_problem import CONDITIONS, Condition
from statespace_bridge.regions.from_spec import candidates, checked_spec
from statespace_bridge.regions.region import Region
from statespace_bridge.verification import feedback_verifiers  # noqa: F401  (registers them)


def verify(
    system: Systems,
    K: AnyController,
    spec: PoleSpec | Region | None = None,
    *,
    max_sensitivity: float | None = None,
    sensitivity_bounds: Iterable[SensitivityBound] = (),
    step_bounds: Iterable[StepBound] = (),
    output_scales: ArrayLike | None = None,
) -> Verdict:
    """Decide whether a feedback meets its requirements on every system of a box or a hull.

    This is `polyrobust.verify` for state space. It also takes a plain gain, a convex region, and
    systems with several inputs and outputs.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        The family of plants.
    K : array_like, StateFeedback, OutputFeedback, Controller or system
        The controller. An array is the gain of ``u = -K x``, and a linear system acts on the error.
    spec : PoleSpec or Region, optional
        The region for the closed-loop poles. Stability is always required.
    max_sensitivity : float, optional
        A bound on the largest singular value of the sensitivity. A state feedback's sensitivities
        are at the plant's input, and an output feedback's at its output.
    sensitivity_bounds : iterable of SensitivityBound, optional
        Bounds on the largest singular value of any of the sensitivities.
    step_bounds : iterable of StepBound, optional
        Bounds on the plant's outputs and inputs, after a step in each reference or load.
    output_scales : array_like, optional
        A typical size of each output, by which it is divided in the sensitivities.

    Returns
    -------
    Verdict
        ``verdict.proved`` is true if every requirement is proved for every plant. If one fails,
        ``verdict.witness`` is the counterexample. The radius and the damping come from a search.

    Raises
    ------
    ValueError
        If the system and the controller do not fit together, or the loop is too large.

    See Also
    --------
    lmi_analysis : Try just one LMI condition.

    Notes
    -----
    A box is proved by zero exclusion, or with many states by Gershgorin's theorem. A hull is proved
    by a Bernstein enclosure of its characteristic polynomials, or by a rechecked LMI certificate in
    a convex region inside the spec.

    Examples
    --------
    >>> import polyrobust as pr
    >>> import statespace_bridge as ssb
    >>> system = ssb.PolytopicSystem([([[1.1]], [[1]]), ([[1.2]], [[0.8]])], dt=0.1)
    >>> ssb.verify(system, [[1]], pr.PoleSpec(radius=0.5)).proved
    True

    Both of these matrices are nilpotent, but the one halfway between them is unstable:

    >>> ends = [([[0, 3], [0, 0]], [0, 0]), ([[0, 0], [3, 0]], [0, 0])]
    >>> verdict = ssb.verify(ssb.PolytopicSystem(ends), [[0, 0]])
    >>> verdict.holds, round(verdict.radius, 6)
    (False, 1.5)
    """
    peaks = as_sensitivity_bounds(max_sensitivity, sensitivity_bounds)
    loop = Loop.of(*_plants_and_controller(system, K, spec))
    if output_scales is not None:
        outputs, _, _ = loop.on_plant(loop.plants.example).steps("load", 1).sizes
        require_scales(np.ravel(output_scales), outputs)
    scaled_peaks = [in_units(bound, output_scales) for bound in peaks]
    return verify_loop(loop, spec, (*scaled_peaks, *as_step_bounds(step_bounds)))


def lmi_analysis(
    system: Systems,
    spec: PoleSpec | Region | None = None,
    *,
    K: Gain | None = None,
    condition: Condition = "slack",
) -> bool:
    """Test whether one LMI condition proves that the poles of a hull lie in a region.

    Use this to compare the conditions of `lmi_design`. For a verdict, use `verify`.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        The test is on the convex hull of its vertices.
    spec : PoleSpec or Region, optional
        The region. By default the poles must only be stable.
    K : array_like or StateFeedback, optional
        The poles are those of ``A - B K``, or without a gain, those of A.
    condition : str, optional
        One of the conditions of `lmi_design`.

    Returns
    -------
    bool
        True rests on a certificate that was rechecked. False proves nothing, because the conditions
        are only sufficient.

    Examples
    --------
    >>> import polyrobust as pr
    >>> import statespace_bridge as ssb
    >>> system = ssb.PolytopicSystem([([[0.5]], [[1]]), ([[0.8]], [[1]])], dt=0.1)
    >>> ssb.lmi_analysis(system, pr.PoleSpec(radius=0.9))
    True
    """
    plant = as_system(system)
    if K is None:
        K = np.zeros((plant.inputs, plant.states))
    plant, gain = loop_for(plant, K)
    checks.choice(condition, "condition", CONDITIONS)
    for region in candidates(checked_spec(spec, plant.dt), plant.dt):
        solution = certify(plant, region, condition, gain)
        if solution and solution.certified:
            return True
    return False


def uncertainty_margin(
    system: Systems, K: AnyController | None = None, spec: PoleSpec | Region | None = None
) -> UncertaintyMargin:
    """Find the largest factor by which a system's uncertainty can grow while the spec holds.

    This is `polyrobust.uncertainty_margin` for state space.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        The family, which a factor of 1 stands for.
    K : array_like, StateFeedback, OutputFeedback, Controller or system, optional
        The controller, as in `verify`. Without one, A is the closed loop.
    spec : PoleSpec or Region, optional
        The region for the closed-loop poles. By default they must only be stable.

    Returns
    -------
    UncertaintyMargin
        A float whose ``lower`` and ``upper`` bracket the true factor.

    Examples
    --------
    >>> import statespace_bridge as ssb
    >>> system = ssb.PolytopicSystem.from_parameters(([["k - 3"]], [[1]]), {"k": (0.5, 1.5)}, dt=0)
    >>> round(ssb.uncertainty_margin(system), 2)
    4.0
    """
    if K is None:
        system = as_system(system)
        K = np.zeros((system.inputs, system.states))
    plants, controller = _plants_and_controller(system, K, spec)
    return pr.uncertainty_margin(plants, controller, cast(Any, spec))


def noise_gain(system: Systems, controller: AnyController) -> float:
    """Compute the RMS input per unit of white measurement noise, at the worst vertex.

    This is `polyrobust.noise_gain` for state space.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        A discrete system with outputs.
    controller : array_like, StateFeedback, OutputFeedback, Controller or system
        The controller, as in `verify`.

    Returns
    -------
    float
        The H2 norm from the noise to the input. It is infinite if some vertex's loop is unstable.

    Raises
    ------
    ValueError
        If the system is continuous, or has no outputs.

    Examples
    --------
    >>> import statespace_bridge as ssb
    >>> system = ssb.PolytopicSystem([([[1]], [[1]], [[1]])], dt=0.1)
    >>> round(ssb.noise_gain(system, [[1]]), 4)
    1.4142
    """
    return pr.noise_gain(plants_for(system, controller), controller)


def closed_loop(system: Systems, controller: AnyController) -> list[Any]:
    """Close the loop around each vertex, as python-control systems.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        The family of plants.
    controller : array_like, StateFeedback, OutputFeedback, Controller or system
        The controller, as in `verify`.

    Returns
    -------
    list of control.StateSpace
        Each goes from the reference ``w`` to ``y`` and ``u``. Except under a state feedback, it has
        a second input, ``d``, which is added to the plant's.

    Examples
    --------
    >>> import statespace_bridge as ssb
    >>> system = ssb.PolytopicSystem([([[a]], [[1]], [[1]]) for a in (1.0, 1.25)], dt=0.1)
    >>> [float(loop.A[0, 0]) for loop in ssb.closed_loop(system, [[0.75]])]
    [0.25, 0.5]
    """
    loop = Loop.of(plants_for(system, controller), controller)
    if isinstance(loop, PolynomialLoop) and loop.in_state_space:  # in the user's own states
        loop = loop.in_state_space()
    return loop.listed.to_control()


def _plants_and_controller(system: Systems, K: Any, spec: Any) -> tuple[Any, Any]:
    """Choose the forms that are closed. A convex region is verified in state space."""
    needs_state_space = isinstance(K, Controller) and isinstance(spec, Region)
    controller = from_polynomials(K) if needs_state_space else K
    return plants_for(system, controller), controller
