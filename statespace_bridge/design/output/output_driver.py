"""Output feedback of a fixed structure, for any number of inputs and outputs."""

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
from polyrobust.design.robust.objective_choice import MAX_NOISE_GAIN
from polyrobust.design.tuned import describe_violations, steps_for
from polyrobust.design.tuning import TuningProblem
from polyrobust.specs.spec import as_sensitivity_bounds, in_units
from statespace_bridge.analysis.convex_pole_region import pole_region_of
from statespace_bridge.analysis.interconnection import require_scales
from statespace_bridge.analysis.output_feedback_loop import single_loop, without_non_minimal_modes
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.design.output.family_search import is_allowed, meeting
from statespace_bridge.design.output.gain_structure import GainShape
from statespace_bridge.design.output.output_arguments import (
    checked_pattern,
    feedthrough_allowed,
    fixed_modes,
    require_possible,
)
from statespace_bridge.design.output.output_notes import reported
from statespace_bridge.design.output.output_problem import OutputObjective, OutputProblem
from statespace_bridge.design.output.output_starts import gain_near
from statespace_bridge.design.output.single_loop import by_polynomials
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

_UNLIKE = 10  # a ratio of the outputs' gains
_COSTLY_ORDER = 6  # where no order is given, the search ends here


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
    """One controller on the measured outputs that puts every member's poles in the region.

    The search is local, from several starts of its own, and gives the same answer on every run.
    For a discrete plant with one input and one output, it is that of `polyrobust.robust_design`.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
        Discrete or continuous. It needs C, and may have D.
    spec : PoleSpec or Region, optional
        No spec means stability.
    order : int, optional
        The number of the controller's states, apart from integrators. 0 is a static gain. By
        default, the lowest that works.
    structure : {"P", "PD", "PI", "PID", "PIDF"}, optional
        In place of `order`. Under either name, a PID has a filter, which is tuned too.
    pattern : array_like of bool, shape (inputs, outputs), optional
        Which outputs may drive which inputs. The identity gives decentralised loops.
    integrator : bool
        Whether each measured output gets one.
    max_sensitivity, sensitivity_bounds, goals
        As in `polyrobust.robust_design`, on the largest singular value.
    step_bounds, stable_controller, max_noise_gain
        As there. With step bounds, each reference gets two set-point weights, in `Bw` and `Dw`.
    objective : {"effort", "speed", "iae", "hinf", "h2", "settling"}
        As there. "iae" sums over all outputs, and over a step at each input. "h2" is the norm from
        a disturbance at the inputs to the outputs and the inputs. On a generalised plant, "h2" and
        "hinf" are the norm from w to z. Either is reported as ``design.bound``.
    output_scales : array_like, optional
        A change in each measured output that matters equally. The sensitivities and the objective
        are taken in those units. Without them, the outputs' own units weigh them.
    nmeas, ncon : int, optional

        For a generalised plant, as in ``control.hinfsyn``: how many of the last outputs are
        measured, and how many of the last inputs are driven. The controller acts on ``e = -y``.
    time_limit, progress
        As in `polyrobust.robust_design`.

    Raises
    ------
    DesignError
        If no controller passed verification.

    Examples
    --------
    >>> system = PolytopicSystem([([[0, 1], [2, -1]], [0, 1], [1, 0])], dt=0)
    >>> design = output_design(system, PoleSpec(settling_time=10), order=0)
    >>> design.controller.D.round(1), design.verdict.proved
    (array([[2.4]]), True)
    """
    plant = as_system(system)
    integrator = integrator or plant.integrated is not None or "I" in (structure or "")
    plant = regulated_plant(plant)
    target = checked_spec(spec, plant.dt)
    bounds = as_sensitivity_bounds(max_sensitivity, sensitivity_bounds)
    aims = as_sensitivity_bounds(None, goals, "goals")
    allowed = checked_pattern(plant, pattern, nmeas, ncon)
    scales = in_units(SensitivityBound("output", 1), output_scales).scales
    if output_scales is not None:
        require_scales(np.ravel(output_scales), allowed.shape[1])
        bounds, aims = (tuple(in_units(b, output_scales) for b in own) for own in (bounds, aims))
    generalised = allowed.shape[::-1] != signal_counts(plant)
    check_objective(
        objective, OutputObjective, integrates=integrator, goals=aims, own_norm=generalised
    )
    check_structure(structure, order)
    derivative, steps = "D" in (structure or ""), steps_for(objective, step_bounds)
    if max_noise_gain is not None and not plant.dt:
        raise ValueError("max_noise_gain needs a discrete system")
    noise = None if max_noise_gain is None else MAX_NOISE_GAIN(max_noise_gain)
    orders = searched_orders(0, min(plant.states, _COSTLY_ORDER) - SPARE_ORDERS)
    if order is not None or structure is not None:
        orders = [checks.whole(0 if order is None else order, "order", 0, checks.MAX_ORDER)]
    judged_by = pole_region_of(target, plant.dt)
    demands = TuningProblem(judged_by, bounds, steps, objective, aims, noise, stable_controller)
    if objective != "h2" and isinstance(target, PoleSpec) and (family := single_loop(plant)):
        searched = None if len(orders) > 1 or structure else orders[0] + integrator
        return by_polynomials(plant, family, searched, structure, integrator, demands)

    plant = PolytopicSystem(without_non_minimal_modes(plant.described, judged_by))
    own, members = without_dead_times(plant.described.nominal), outline(plant)
    states = own.states + orders[0] + allowed.shape[1] * (integrator + derivative)
    checks.within_limit(
        states, checks.MAX_STATES, "the number of states of the closed loop", FEWER_STATES
    )
    require_possible(plant, target, allowed, integrator)
    direct = feedthrough_allowed(plant, allowed, generalised) if objective == "h2" else allowed
    if len(orders) > 1 and not integrator and not direct.any():
        orders = orders[1:]
    fixed = fixed_modes(plant, allowed)
    slowest = slowest_rate(joined(map(without_dead_times, members)), apart_from=fixed)
    fastest = max(pole_rates(joined([own])).max(initial=0), slowest, judged_by.decay)
    fastest = min(fastest, 1.0) if plant.dt else fastest
    for tried in orders:
        if len(orders) > 1:
            clock.report(f"order {tried}")
        shape = GainShape.of(allowed, direct, tried, integrator, derivative, plant.dt)
        problem = OutputProblem(
            shape,
            judged_by,
            0,
            bounds,
            aims,
            objective,
            generalised,
            slowest,
            fastest,
            fixed,
            scales,
        )
        closest = meeting(demands, plant, problem, integrator)
        if closest and closest.verdict.holds and is_allowed(closest, demands, problem):
            notes = _notes(orders, tried, objective, allowed, integrator)
            notes += _units_note(plant, problem)
            return reported(replace(closest, notes=notes + closest.notes), problem)
        if clock.expired():
            break
    what = f"no {structure}" if structure else f"none of order {listed_orders(orders)}"
    found = ""
    if closest and closest.verdict.witness:
        found = describe_violations(closest) or f". In the closest, {closest.verdict.witness}"
    elif closest:
        found = ", with the controller's own stability and noise gain as asked"
    advice = "Try a higher order, a fuller pattern, a wider spec, or a narrower family."
    raise DesignError("not-found", f"{what} met the spec{found}", advice, closest)


def _notes(
    orders: list[int], order: int, objective: str, pattern: Array, integrator: bool
) -> tuple[str, ...]:
    notes = []
    if len(orders) > 1:
        notes.append(f"order {order} is the lowest that was found to meet the spec")
        if objective != "effort":
            notes[0] += f"; a higher order may do much better on '{objective}'"
    if integrator:
        unused = np.flatnonzero(~pattern.any(axis=0)) + 1
        notes += [f"the pattern leaves no integral action on output {i}" for i in unused]
    return tuple(notes)


def _units_note(plant: PolytopicSystem, problem: OutputProblem) -> tuple[str, ...]:
    if problem.scales or problem.generalised:
        return ()
    gains = np.abs(
        gain_near(without_dead_times(plant.described.nominal).matrices, problem.slowest, plant.dt)
    )
    sizes = np.linalg.norm(gains, axis=1)
    if not sizes.max() > _UNLIKE * sizes.min() > 0:
        return ()
    ratio = f"the outputs' gains differ {sizes.max() / sizes.min():.0f}-fold"
    return (
        f"{ratio}, so their units decide the sensitivities and the objective: give output_scales",
    )
