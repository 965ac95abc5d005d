"""Output feedback of a fixed structure, for any number of inputs and outputs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, cast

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
    noise_gain,
)
from polyrobust.analysis.loop import Loop
from polyrobust.checks import FEWER_STATES, Array
from polyrobust.clock import Progress
from polyrobust.design.exchange import Candidate, exchange
from polyrobust.design.policy import (
    RATE_DIVISOR,
    SPARE_ORDERS,
    Structure,
    check_objective,
    check_structure,
    listed_orders,
    searched_orders,
)
from polyrobust.design.rates import default_speed_note
from polyrobust.design.result import timed, verified
from polyrobust.design.robust.aim import MAX_NOISE_GAIN
from polyrobust.design.tuned import at_a_useful_speed, in_the_way, steps_for, tuned_design
from polyrobust.design.tuning import Demands, Knobs
from polyrobust.errors import muted
from polyrobust.model.spec import as_sensitivity_bounds, in_units
from statespace_bridge.analysis.closing import output_loop
from statespace_bridge.analysis.entrywise import bounds_fast_poles
from statespace_bridge.analysis.feedback import single_loop, without_copies
from statespace_bridge.analysis.target import target_of
from statespace_bridge.design.output import settings
from statespace_bridge.design.output.arguments import (
    checked_pattern,
    feedthrough_allowed,
    fixed_modes,
    require_possible,
)
from statespace_bridge.design.output.knobs import output_knobs
from statespace_bridge.design.output.problem import OutputObjective, OutputProblem
from statespace_bridge.design.output.report import reported
from statespace_bridge.design.output.search import Point, Search
from statespace_bridge.design.output.single_loop import by_polynomials
from statespace_bridge.design.output.starts import gain_near, starting_points
from statespace_bridge.design.output.structure import GainShape
from statespace_bridge.design.rates import pole_rates, slowest_rate
from statespace_bridge.lmi.threads import single_threaded
from statespace_bridge.model.delayed import DelayedInterconnection
from statespace_bridge.model.entrywise import PlantMatrix, without_dead_times
from statespace_bridge.model.interconnection import Interconnection, require_scales
from statespace_bridge.model.member import System
from statespace_bridge.model.output import OutputFeedback
from statespace_bridge.model.system import (
    PolytopicSystem,
    Systems,
    as_system,
    joined,
    outline,
    signal_counts,
)
from statespace_bridge.regions.region import Region
from statespace_bridge.regions.specs import checked_spec

_TUNED_FROM = 2  # starts of the search whose result is then tuned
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
    plant = plant.without_integrator()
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
    judged_by = target_of(target, plant.dt)
    demands = Demands(judged_by, bounds, steps, objective, aims, noise, stable_controller)
    if objective != "h2" and isinstance(target, PoleSpec) and (family := single_loop(plant)):
        searched = None if len(orders) > 1 or structure else orders[0] + integrator
        return by_polynomials(plant, family, searched, structure, integrator, demands)

    plant = PolytopicSystem(without_copies(plant.described, judged_by))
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
        closest = _meeting(demands, plant, problem, integrator)
        if closest and closest.verdict.holds and _is_allowed(closest, demands, problem):
            notes = _notes(orders, tried, objective, allowed, integrator)
            notes += _units_note(plant, problem)
            return reported(replace(closest, notes=notes + closest.notes), problem)
        if clock.expired():
            break
    what = f"no {structure}" if structure else f"none of order {listed_orders(orders)}"
    found = ""
    if closest and closest.verdict.witness:
        found = in_the_way(closest) or f". In the closest, {closest.verdict.witness}"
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


def _is_allowed(design: Design[OutputFeedback], demands: Demands, problem: OutputProblem) -> bool:
    """By the demands on the controller itself, which are no part of a verdict."""
    law, shape = design.controller, problem.structure
    own = np.linalg.eigvals(law.A[shape.sums :, shape.sums :])
    if demands.stable_controller and np.any(np.abs(own) >= 1 if law.dt else own.real >= 0):
        return False
    return not demands.max_noise_gain or noise_gain(design.plants, law) <= demands.max_noise_gain


def _meeting(
    demands: Demands, plant: PolytopicSystem, problem: OutputProblem, integrator: bool
) -> Design[OutputFeedback] | None:
    """The search for the poles and the peaks, and where more is demanded, a tuning from there."""
    shape, members = problem.structure, _first_members(plant)
    if not demands.steps:
        design = _at_a_useful_speed(plant, problem)
        if not design or not design.verdict.holds or _is_allowed(design, demands, problem):
            return design

    def starts() -> Iterator[Knobs[OutputFeedback]]:
        brisk = "iae" if integrator and demands.peaks else "effort"
        objectives = [brisk if demands.objective == "settling" else problem.objective, "effort"]
        for objective in dict.fromkeys(objectives):
            decay = problem.target.decay or problem.slowest / RATE_DIVISOR**2
            simpler = replace(problem, objective=cast(OutputObjective, objective), decay=decay)
            loops = _open_loops(members, problem)
            points, _ = Search(simpler, loops).best(starting_points(simpler, loops[0]), _TUNED_FROM)
            for point in points[:1]:
                if Loop.of(joined(members), shape.controller(point.unknowns)).stable.all():
                    yield output_knobs(shape, point, bool(demands.steps))

    tuned = partial(tuned_design, plant, members, method="output feedback")
    with _quietly():
        return at_a_useful_speed(tuned, starts, demands, problem.slowest, ())


def _first_members(plant: PolytopicSystem) -> list[System]:
    members = outline(plant)
    return members if len(members) <= settings.FIRST_PLANTS else [plant.described.nominal]


def _open_loops(members: list[Any], problem: OutputProblem) -> list[Interconnection]:
    shape, every_pole = problem.structure, bounds_fast_poles(problem.target)
    (m, p), order = shape.pattern.shape, len(shape.sources)
    around = partial(Interconnection.around, inputs=m, outputs=p, order=order, dt=shape.dt)
    if isinstance(members[0], PlantMatrix):
        return [DelayedInterconnection.made_by(around, G.fractions, every_pole) for G in members]
    return [around(G.matrices) for G in members]


@contextmanager
def _quietly() -> Iterator[None]:
    """A step may overflow, and is refused like any bad step."""
    with np.errstate(all="ignore"), muted(), single_threaded():
        yield


def _at_a_useful_speed(
    plant: PolytopicSystem, problem: OutputProblem
) -> Design[OutputFeedback] | None:
    """Where the spec sets no speed, the gentlest loop would be one on the edge of stability."""
    asked, least = problem.target.decay, settings.LEAST_DECAY * problem.slowest
    rates = [asked or least]
    if not asked and problem.objective == "effort":
        rates[:0] = [problem.slowest / RATE_DIVISOR**k for k in (1, 3)]
    for rate in rates:
        closest = _design(plant, replace(problem, decay=rate), last_try=rate == rates[-1])
        if closest and closest.verdict.holds:
            notes = (default_speed_note(rate, plant.dt),) if rate != rates[-1] else ()
            return replace(closest, notes=notes + closest.notes)
    return closest


def _design(
    plant: PolytopicSystem, problem: OutputProblem, last_try: bool
) -> Design[OutputFeedback] | None:
    structure, last = problem.structure, list[Point]()

    def design_of(law: OutputFeedback) -> Design[OutputFeedback]:
        spec, bounds = problem.target.spec, problem.sensitivity_bounds
        return verified(plant, law, spec, "output feedback", (), bounds)

    def propose(members: list[System]) -> Iterator[Candidate[OutputFeedback]]:
        loops = _open_loops(members, problem)
        search, large = Search(problem, loops), plant.states * len(loops) >= settings.LARGE
        points, meets = search.best(last[-1:], 1) if last else ([], False)
        if not meets:
            wanted = settings.STARTS // 3 if large else settings.STARTS
            points, meets = search.best(starting_points(problem, loops[0]), wanted)
        for point in points if meets or last_try else ():
            last.append(point)
            law = structure.controller(point.unknowns)
            missed = _missed(plant, problem, law, point.value) if meets else []
            yield Candidate(partial(design_of, law), meets, missed)

    with _quietly():
        return exchange(_first_members(plant), propose)


def _missed(
    plant: PolytopicSystem, problem: OutputProblem, law: OutputFeedback, cost: float
) -> list[System]:
    """Plants of the family that use up too much of a margin, or cost more than the working set."""

    def excess(loop: Interconnection) -> Array:
        if not loop.stable:
            return np.full(
                len(problem.sensitivity_bounds) + 2,
                settings.UNSTABLE + problem.poles(loop)[0].values.max(),
            )
        limits = [found.values.max() - 1.5 * problem.tolerance for found in problem.limits(loop)]
        worst = max(found.values.max() for found in problem.cost(loop))
        return np.array([*limits, worst - cost - settings.COST_TOLERANCE])

    worst = output_loop(plant, law).worst(excess) if len(plant) > 1 else []
    return list(dict.fromkeys(w.member for w in worst if w.value > 0))
