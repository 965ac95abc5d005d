"""The core's analyses under the bridge's names, which also take plain matrices and gains."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

import polyrobust as pr
from polyrobust import PoleSpec, Verdict, checks
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.polynomial_loop import PolynomialLoop
from polyrobust.controllers.controller import AnyController, Controller
from polyrobust.specs.spec import SensitivityBound, as_sensitivity_bounds, in_units
from polyrobust.specs.step_bounds import StepBound, as_step_bounds
from polyrobust.verification.uncertainty_growth import UncertaintyMargin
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
    """Judge ``u = -K x``, or an output feedback, on every member of a box or a hull of matrices.

    A search looks for a witness. If it finds none, a box is proved by zero exclusion. A hull is
    proved by a Bernstein enclosure in the true region, or by a rechecked LMI certificate in a
    convex region inside it. Where no proof succeeds the verdict says ``"sampled"``. Its radius and
    damping come from the search.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
    K : array_like, StateFeedback, OutputFeedback, Controller, or a system on the error
    spec : PoleSpec or Region, optional
        Stability is always required.
    max_sensitivity, sensitivity_bounds
        As in `polyrobust.verify`, on the largest singular value. A state feedback's sensitivities
        are at the plant's input.
    step_bounds : iterable of StepBound
    output_scales : array_like, optional
        As in `output_design`.



    Examples
    --------
    Both matrices are nilpotent, but the one halfway between them is unstable:

    >>> from statespace_bridge import PolytopicSystem
    >>> ends = [([[0, 3], [0, 0]], [0, 0]), ([[0, 0], [3, 0]], [0, 0])]
    >>> verdict = verify(PolytopicSystem(ends), [[0, 0]])
    >>> verdict.holds, round(verdict.radius, 6)
    (False, 1.5)
    """
    peaks = as_sensitivity_bounds(max_sensitivity, sensitivity_bounds)
    loop = Loop.of(*_closable(system, K, spec))
    if output_scales is not None:
        outputs = len(loop.on_plant(loop.plants.example).steps("load", 1).y[0])
        require_scales(np.ravel(output_scales), outputs)
    return verify_loop(
        loop, spec, (*(in_units(b, output_scales) for b in peaks), *as_step_bounds(step_bounds))
    )


def lmi_analysis(
    system: Systems,
    spec: PoleSpec | Region | None = None,
    *,
    K: Gain | None = None,
    condition: Condition = "slack",
) -> bool:
    """Whether one LMI condition proves the poles of ``A - B K``, or of A, to lie in a region.

    True rests on a rechecked certificate, for the hull of the vertices. False proves nothing:
    use `verify` for a verdict, and this function to compare the conditions of `lmi_design`.
    """
    plant = as_system(system)
    plant, gain = loop_for(plant, np.zeros((plant.inputs, plant.states)) if K is None else K)
    checks.choice(condition, "condition", CONDITIONS)
    regions = candidates(checked_spec(spec, plant.dt), plant.dt)
    return any((found := certify(plant, r, condition, gain)) and found.certified for r in regions)


def uncertainty_margin(
    system: Systems, K: AnyController | None = None, spec: PoleSpec | Region | None = None
) -> UncertaintyMargin:
    """`polyrobust.uncertainty_margin` for ``u = -K x``. With no K, A is the closed loop.

    Examples
    --------
    >>> from statespace_bridge import PolytopicSystem
    >>> system = PolytopicSystem.from_parameters(([["k - 3"]], [[1]]), {"k": (0.5, 1.5)}, dt=0)
    >>> round(uncertainty_margin(system), 2)
    4.0
    """
    if K is None:
        system = as_system(system)
        K = np.zeros((system.inputs, system.states))
    return pr.uncertainty_margin(*_closable(system, K, spec), cast(Any, spec))


def noise_gain(system: Systems, controller: AnyController) -> float:
    """`polyrobust.noise_gain`."""
    return pr.noise_gain(plants_for(system, controller), controller)


def closed_loop(system: Systems, controller: AnyController) -> list[Any]:
    """The loop around each vertex, as a ``StateSpace`` from ``w`` to ``y`` and ``u``.

    Except under a state feedback, it has a second input, ``d``, which is added to the plant's.
    """
    loop = Loop.of(plants_for(system, controller), controller)
    if isinstance(loop, PolynomialLoop) and loop.matrices:  # in the states that the user gave
        loop = loop.matrices()
    return loop.listed.to_control()


def _closable(system: Systems, K: Any, spec: Any) -> tuple[Any, Any]:
    """A region is judged in state space."""
    law = from_polynomials(K) if isinstance(K, Controller) and isinstance(spec, Region) else K
    return plants_for(system, law), law
