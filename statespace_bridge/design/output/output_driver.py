"""Design a fixed-structure output feedback, for any number of inputs and outputs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import (
    Design,
    DesignError,
    PoleSpec,
    SensitivityBound,
    StepBound,
    checks,
    clock,
)
from polyrobust.checks import FEWER_STATES, Array
from polyrobust.clock import Progress
from polyrobust.design.policy import (
    SPARE_ORDERS,
    Structure,
    check_objective,
    check_structure,
    listed_orders,
    searched_orders,
)
from polyrobust.design.result import timed
from polyrobust.design.robust.half_plane_objective import MAX_NOISE_GAIN
from polyrobust.design.tuned import describe_violations, steps_for
from polyrobust.design.tuning import TuningProblem
from polyrobust.specs.spec import as_sensitivity_bounds, in_units
from statespace_bridge.analysis.convex_pole_region import pole_region_of
from statespace_bridge.analysis.interconnection import require_scales
from statespace_bridge.analysis.output_feedback_loop import single_loop, without_non_minimal_modes
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.design.output.family_search import design_at_order, meets_controller_limits
from statespace_bridge.design.output.gain_structure import GainStructure
from statespace_bridge.design.output.output_arguments import (
    checked_pattern,
    fixed_modes,
    h2_feedthrough_pattern,
    require_possible,
)
from statespace_bridge.design.output.output_notes import with_achieved_cost
from statespace_bridge.design.output.output_problem import OutputObjective, OutputProblem
from statespace_bridge.design.output.output_starts import gain_near
from statespace_bridge.design.output.single_loop import design_single_loop
from statespace_bridge.design.system_rates import pole_rates, slowest_rate
from statespace_bridge.families.polytopic_system import (
    PolytopicSystem,
    Systems,
    as_system,
    joined,
    outline,
    regulated_plant,
    signal_counts,
)
from statespace_bridge.regions.from_spec import checked_spec
from statespace_bridge.regions.region import Region
from statespace_bridge.transfer_matrix.entrywise import without_dead_times

_NOTED_GAIN_RATIO = 10  # outputs whose gains differ by more than this factor get a note
_MAX_DEFAULT_ORDER = 6  # where no order is given, the search ends at this one
_MAX_DISCRETE_RATE = 1.0  # per sample; no discrete plant counts as faster


@timed
def output_design(
    system: Systems,
    spec: PoleSpec | Region | None = None,
    order: int | None = None,
    *,
    structure: Structure | None = None,
    pattern: ArrayLike | None = None,
    integrator: bool = False,
    max_sensitivity: float | None = None,
    sensitivity_bounds: Iterable[SensitivityBound] = (),
    step_bounds: Iterable[StepBound] = (),
    stable_controller: bool = False,
    max_noise_gain: float | None = None,
    objective: OutputObjective = "effort",
    goals: Iterable[SensitivityBound] = (),
    output_scales: ArrayLike | None = None,
    nmeas: int | None = None,
    ncon: int | None = None,
    time_limit: float | None = None,
    progress: Progress = False,
) -> Design[OutputFeedback]:
    r"""Design one controller on the measured outputs that puts every plant's poles in a region.

    The search is local, from several starts of its own, and gives the same answer on every run.
    For a discrete plant with one input and one output, it is that of `polyrobust.robust_design`.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        The family of plants, discrete or continuous. It needs C, and may have D.
    spec : PoleSpec or Region, optional
        Where the poles must lie. No spec means stability.
    order : int, optional
        The number of the controller's states, apart from integrators. 0 is a static gain. By
        default, it is the lowest that works.
    structure : {"P", "PD", "PI", "PID", "PIDF"}, optional
        A standard structure, in place of `order`. Under either name, a PID has a filter, which is
        tuned too.
    pattern : array_like of bool, shape (inputs, outputs), optional
        Which outputs may drive which inputs. The identity gives decentralised loops.
    integrator : bool, optional
        Whether each measured output gets integral action.
    max_sensitivity : float, optional
        A bound on the peak of the output sensitivity's largest singular value, as a ratio.
    sensitivity_bounds : iterable of SensitivityBound, optional
        Further bounds on the sensitivities, each on the largest singular value.
    step_bounds : iterable of StepBound, optional
        Bounds on the step responses. With them, each reference gets two set-point weights, which
        appear in the controller's ``Bw`` and ``Dw``.
    stable_controller : bool, optional
        Whether the controller must itself be stable, apart from its integrators.
    max_noise_gain : float, optional
        A bound on `noise_gain`, for a discrete system. It is searched for over the family, and is
        no part of the verdict.
    objective : {"effort", "speed", "iae", "hinf", "h2", "settling"}, optional
        What is minimised, as in `polyrobust.robust_design`. "iae" sums over all outputs, and over
        a step at each input. "h2" is the norm from a disturbance at the inputs to the outputs and
        the inputs. On a generalised plant, "h2" and "hinf" are the norm from w to z. Either is
        reported as ``design.bound``.
    goals : iterable of SensitivityBound, optional
        The limits against which "hinf" measures the sensitivities. They may be exceeded.
    output_scales : array_like, optional
        A change in each measured output that matters equally. The sensitivities and the objective
        are taken in those units. Without them, the outputs' own units weigh them.
    nmeas, ncon : int, optional
        For a generalised plant, as in ``control.hinfsyn``: how many of the last outputs are
        measured, and how many of the last inputs are driven. The controller acts on ``e = -y``.
    time_limit : float, optional
        The seconds after which the search stops, and its best design is verified.
    progress : bool or callable, optional
        True prints a line on each stage to stderr. A function is given those lines instead.

    Returns
    -------
    Design
        The `OutputFeedback`, with a verdict that holds.

    Raises
    ------
    DesignError
        If a mode outside the spec is unreachable or unobservable, or no controller passed
        verification.

    See Also
    --------
    lmi_design : Design a feedback of the whole state.
    polyrobust.robust_design : Design an RST controller for one loop.

    Notes
    -----
    A controller with the state :math:`x` and the error :math:`e` is the static gain

    .. math::

        \begin{pmatrix} u \\ x^+ \end{pmatrix} =
        \begin{pmatrix} D & C \\ B & A \end{pmatrix}
        \begin{pmatrix} e \\ x \end{pmatrix}.

    Sequential quadratic programming minimises the worst objective on a few plants over the free
    entries of that gain. The family's worst plants then join those few, and the search runs again.
    A failure to find a controller does not prove that there is none.

    Examples
    --------
    >>> import statespace_bridge as ssb
    >>> from polyrobust import PoleSpec
    >>> system = ssb.PolytopicSystem([([[0, 1], [2, -1]], [0, 1], [1, 0])], dt=0)
    >>> design = ssb.output_design(system, PoleSpec(settling_time=10), order=0)
    >>> design.controller.D.round(1), design.verdict.proved
    (array([[2.4]]), True)
    """
    # Check the arguments.
    family = as_system(system)
    integrator = integrator or family.integrated is not None or "I" in (structure or "")
    family = regulated_plant(family)
    pole_spec = checked_spec(spec, family.dt)
    bounds = as_sensitivity_bounds(max_sensitivity, sensitivity_bounds)
    goal_bounds = as_sensitivity_bounds(None, goals, "goals")
    gain_pattern = checked_pattern(family, pattern, nmeas, ncon)
    m, p = gain_pattern.shape
    scales = in_units(SensitivityBound("output", 1), output_scales).scales
    if output_scales is not None:
        require_scales(np.ravel(output_scales), p)
        bounds = tuple(in_units(bound, output_scales) for bound in bounds)
        goal_bounds = tuple(in_units(goal, output_scales) for goal in goal_bounds)
    generalised = (p, m) != signal_counts(family)
    check_objective(
        objective, OutputObjective, integrates=integrator, goals=goal_bounds, own_norm=generalised
    )
    check_structure(structure, order)
    derivative = "D" in (structure or "")
    steps = steps_for(objective, step_bounds)
    if max_noise_gain is not None and not family.dt:
        raise ValueError("max_noise_gain needs a discrete system")
    noise_limit = None if max_noise_gain is None else MAX_NOISE_GAIN(max_noise_gain)
    if order is not None:
        orders = [checks.whole(order, "order", 0, checks.MAX_ORDER)]
    elif structure is not None:
        orders = [0]
    else:
        orders = searched_orders(0, min(family.states, _MAX_DEFAULT_ORDER) - SPARE_ORDERS)
    pole_region = pole_region_of(pole_spec, family.dt)
    tuning = TuningProblem(
        pole_region, bounds, steps, objective, goal_bounds, noise_limit, stable_controller
    )

    # One discrete loop is designed as polynomials, whose order includes the integrator.
    if objective != "h2" and isinstance(pole_spec, PoleSpec):
        siso_family = single_loop(family)
        if siso_family:
            rst_order = None
            if len(orders) == 1 and not structure:
                rst_order = orders[0] + 1 if integrator else orders[0]
            return design_single_loop(family, siso_family, rst_order, structure, integrator, tuning)

    # Refuse what is too large or impossible, and find the plant's rates.
    family = PolytopicSystem(without_non_minimal_modes(family.described, pole_region))
    nominal = without_dead_times(family.described.nominal)
    plants = outline(family)
    loop_states = nominal.states + orders[0]
    if integrator:
        loop_states += p
    if derivative:
        loop_states += p
    checks.within_limit(
        loop_states, checks.MAX_STATES, "the number of states of the closed loop", FEWER_STATES
    )
    require_possible(family, pole_spec, gain_pattern, integrator)
    feedthrough = gain_pattern
    if objective == "h2":
        feedthrough = h2_feedthrough_pattern(family, gain_pattern, generalised)
    if len(orders) > 1 and not integrator and not feedthrough.any():
        orders = orders[1:]  # a static gain would have nothing to tune
    immovable = fixed_modes(family, gain_pattern)
    slowest = slowest_rate(joined(map(without_dead_times, plants)), apart_from=immovable)
    fastest = max(pole_rates(joined([nominal])).max(initial=0), slowest, pole_region.decay)
    if family.dt:
        fastest = min(fastest, _MAX_DISCRETE_RATE)

    # Try each order in turn.
    for trial_order in orders:
        if len(orders) > 1:
            clock.report(f"order {trial_order}")
        problem = OutputProblem(
            structure=GainStructure.of(
                gain_pattern, feedthrough, trial_order, integrator, derivative, family.dt
            ),
            pole_region=pole_region,
            decay=0,
            sensitivity_bounds=bounds,
            goals=goal_bounds,
            objective=objective,
            generalised=generalised,
            slowest_rate=slowest,
            fastest_rate=fastest,
            fixed_modes=immovable,
            output_scales=scales,
        )
        closest = design_at_order(tuning, family, problem, integrator)
        if closest and closest.verdict.holds and meets_controller_limits(closest, tuning, problem):
            notes = _structure_notes(orders, trial_order, objective, gain_pattern, integrator)
            notes += _units_notes(family, problem)
            return with_achieved_cost(replace(closest, notes=notes + closest.notes), problem)
        if clock.expired():
            break

    searched = f"no {structure}" if structure else f"none of order {listed_orders(orders)}"
    detail = ""
    if closest and closest.verdict.witness:
        detail = describe_violations(closest) or f". In the closest, {closest.verdict.witness}"
    elif closest:
        detail = ", with the controller's own stability and noise gain as asked"
    advice = "Try a higher order, a fuller pattern, a wider spec, or a narrower family."
    raise DesignError("not-found", f"{searched} met the spec{detail}", advice, closest)


def _structure_notes(
    orders: list[int], order: int, objective: str, pattern: Array, integrator: bool
) -> tuple[str, ...]:
    """Return notes on the choice of `order` among `orders`, and on outputs with no integrator."""
    notes = []
    if len(orders) > 1:
        note = f"order {order} is the lowest that was found to meet the spec"
        if objective != "effort":
            note += f"; a higher order may do much better on '{objective}'"
        notes.append(note)
    if integrator:
        unused_outputs = np.flatnonzero(~pattern.any(axis=0)) + 1
        notes += [f"the pattern leaves no integral action on output {i}" for i in unused_outputs]
    return tuple(notes)


def _units_notes(family: PolytopicSystem, problem: OutputProblem) -> tuple[str, ...]:
    """Return a note if the outputs have no scales, although their gains differ widely."""
    if problem.output_scales or problem.generalised:
        return ()
    nominal = without_dead_times(family.described.nominal)
    gains = np.abs(gain_near(nominal.matrices, problem.slowest_rate, family.dt))
    output_gains = np.linalg.norm(gains, axis=1)
    if not output_gains.max() > _NOTED_GAIN_RATIO * output_gains.min() > 0:
        return ()
    ratio = output_gains.max() / output_gains.min()
    return (
        f"the outputs' gains differ {ratio:.0f}-fold, so their units decide the sensitivities and "
        "the objective: give output_scales",
    )
