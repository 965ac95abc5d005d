"""Fixed-order design in the true pole region."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial.polynomial import polydiv
from numpy.typing import ArrayLike

from polyrobust import checks, clock
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.pole_region import DiscretePoleRegion, pole_scores
from polyrobust.analysis.polynomial_loop import LONG_DELAY
from polyrobust.checks import Array
from polyrobust.clock import Progress
from polyrobust.controllers.controller import Controller
from polyrobust.design.exchange import Candidate, exchange
from polyrobust.design.policy import (
    ORDERS,
    Structure,
    check_structure,
    listed_orders,
    order_note,
    polynomial_orders,
    searched_orders,
)
from polyrobust.design.rates import default_speed_note, plant_rate
from polyrobust.design.result import Design, timed, verified
from polyrobust.design.robust import settings
from polyrobust.design.robust.coarse_start import coarse_starts
from polyrobust.design.robust.design_problem import Task
from polyrobust.design.robust.failure import not_found
from polyrobust.design.robust.half_plane_step import Iterate
from polyrobust.design.robust.objective_choice import Aim, Objective
from polyrobust.design.robust.parametrisations import coefficient_knobs, pid_knobs
from polyrobust.design.robust.starts import Hint
from polyrobust.design.structure import Factors
from polyrobust.design.tuned import design_with_default_decay, steps_for, tuned_design
from polyrobust.design.tuning import Parametrisation, TuningProblem
from polyrobust.plants.box import Box, Mixtures
from polyrobust.plants.family import PlantFamily, Plants, as_family
from polyrobust.plants.plant import Plant, samples_of_delay
from polyrobust.plants.uncertainty import FIRST_PLANTS, Hull
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.reflection import is_schur_exact
from polyrobust.polynomials.sylvester import Order
from polyrobust.specs.spec import (
    PoleSpec,
    SensitivityBound,
    as_sensitivity_bounds,
    as_spec,
    pole_bounds,
    scaled,
)
from polyrobust.specs.step_bounds import StepBound
from polyrobust.verification.box_verdict import plants_outside
from polyrobust.verification.requirements import PoleRequirement


@timed
def robust_design(
    plants: Plants,
    spec: PoleSpec | None = None,
    order: Order | None = None,
    *,
    structure: Structure | None = None,
    integrator: bool = False,
    fixed_p: ArrayLike | None = None,
    fixed_q: ArrayLike | None = None,
    max_sensitivity: float | None = None,
    sensitivity_bounds: Iterable[SensitivityBound] = (),
    step_bounds: Iterable[StepBound] = (),
    stable_controller: bool = False,
    objective: Objective = "effort",
    rejection_time: float | None = None,
    goals: Iterable[SensitivityBound] = (),
    max_noise_gain: float | None = None,
    time_limit: float | None = None,
    progress: Progress = False,
) -> Design[Controller]:
    """One controller ``p u = t w - q y`` that puts every member's poles in the region.

    The search is local, from several starts of its own, and gives the same answer on every
    run. On a box, it designs for a few plants, adds the worst of the others, and repeats.

    Parameters
    ----------
    plants : PlantFamily, Plant, or discrete systems
    spec : PoleSpec, optional
        No spec means stability.
    order : int or (int, int), optional
        The degrees of the final p and q, integrator included. By default, the lowest that works.
    structure : {"P", "PD", "PI", "PID", "PIDF"}, optional
        In place of `order` and `integrator`. "PIDF" has a filter on its derivative.
        `Controller.to_pid` gives the gains.
    integrator, fixed_p, fixed_q
        As in `place`.
    max_sensitivity : float, optional
        A bound on the peak of the output sensitivity, as a ratio. About 2 is usual.
    sensitivity_bounds : iterable of SensitivityBound
    step_bounds : iterable of StepBound
        The feedback and t are then tuned together. For a PID, t is its two set-point weights.
    stable_controller : bool
        Whether the controller must itself be stable, apart from its integrator and `fixed_p`.
    objective : {"effort", "speed", "rejection", "iae", "hinf", "settling"}
        The gentlest controller that meets the spec, by the H2 norm from sensor noise to the
        input; or the smallest pole radius, which can take huge gains. Where the spec leaves
        the radius open, "effort" keeps a quarter of the plant's own slowest rate if it can,
        and the notes say so. So does "rejection", which leaves the least of
        a step d in ``a y = b u + d`` after `rejection_time`, as a share of the peak that d causes.
        "iae" gives the least worst-case IAE after a unit step at the plant's input. "hinf" gives
        the least worst ratio of a sensitivity to its goal, and proves it as ``design.bound``.
        "settling" gives the quickest step within its bounds, and proves that time likewise.

    rejection_time : float, optional
        In seconds, or in samples where dt is True.
    goals : iterable of SensitivityBound
        For "hinf". Unlike `sensitivity_bounds`, they may be exceeded.
    max_noise_gain : float, optional
        A bound on `noise_gain`. It is searched for over the family, and is no part of the verdict.
    time_limit : float, optional
        In seconds. Then the search stops, and its best design is verified and returned.
    progress : bool or callable
        True prints a line on each stage to stderr. A function is given those lines instead.

    Raises
    ------
    DesignError
        If no controller passed verification.

    Examples
    --------
    >>> import polyrobust as pr
    >>> plants = pr.PlantFamily.from_intervals(b=[0, (0.8, 1.2)], a=[1, (-1.1, -0.9)], dt=0.1)
    >>> design = pr.robust_design(plants, pr.PoleSpec(radius=0.8, damping=0.5), structure="PI")
    >>> design.verdict.holds, design.verdict.basis
    (True, 'proved')
    """
    family, region = as_family(plants), as_spec(spec)
    check_structure(structure, order)
    if structure is not None:
        order, integrator = ORDERS[structure], integrator or "I" in structure
    factors = Factors.of(integrator, fixed_p, fixed_q)
    fixed = max(len(factors.p), len(factors.q)) - 1
    orders: Sequence[Order] = (
        [order] if order is not None else searched_orders(*polynomial_orders(family, fixed))
    )
    factors.free_order(orders[0])
    pole_bounds(region, family.dt)
    peaks, steps = (
        as_sensitivity_bounds(max_sensitivity, sensitivity_bounds),
        steps_for(objective, step_bounds),
    )
    is_pid = fixed_p is None and fixed_q is None and integrator == ("I" in (structure or ""))
    members = family.uncertainty.first_plants()
    delay = samples_of_delay(Hull(members).stacks[0])
    task = Task(
        region,
        factors,
        tuple(bound for bound in peaks if bound.kind != "crossover"),
        Aim.of(objective, rejection_time, goals, max_noise_gain, family.dt, factors, delay),
        structure == "PIDF",
        plant_rate((G.b, G.a) for G in members),
        structure if is_pid else None,
    )
    aim, target = task.aim, DiscretePoleRegion.of(region, family.dt)
    demands = TuningProblem(
        target, peaks, steps, objective, aim.goals, aim.max_noise_gain, stable_controller
    )
    notes = factors.require_possible(family, region)
    if integrator and structure and objective == "effort" and not (target.decay or steps):
        notes += (
            "this is the gentlest controller; for the best load response, use objective='iae'",
        )
    attempts = []
    for tried in orders:
        clock.report(f"order {tried}")
        closest = _meeting(demands, family, members, delay, task, factors.free_order(tried), notes)
        if (
            closest
            and closest.verdict.holds
            and aim.allows(closest)
            and _is_stable(closest, task, demands)
        ):
            if order is None:
                closest = replace(closest, notes=(order_note(orders, tried), *closest.notes))
            if (closest := task.aim.reported(closest)).verdict.holds:
                return closest
        attempts += [closest] if closest else []
        if clock.expired():
            break
    searched = f"no {structure}" if structure else f"none of order {listed_orders(orders)}"
    if stable_controller:
        searched += " that is itself stable"
    richer = {"P": 'structure="PD"', "PI": 'structure="PID"', "PID": 'structure="PIDF"'}.get(
        structure or "", "a higher order"
    )
    raise not_found(attempts, searched, richer, max_noise_gain)


def _is_stable(design: Design[Controller], task: Task, demands: TuningProblem) -> bool:
    """As far as that is demanded."""
    free: Array = polydiv(design.controller.p, task.factors.p)[0]
    return not demands.stable_controller or is_schur_exact(Exact.of(free))


def _meeting(
    demands: TuningProblem,
    family: PlantFamily,
    members: list[Plant],
    delay: int,
    task: Task,
    free: tuple[int, int],
    notes: tuple[str, ...],
) -> Design[Controller] | None:
    """The search for the poles and the peaks, and where more is demanded, a tuning from there."""
    nominal = family.uncertainty.nominal

    def knobs(law: Controller) -> Parametrisation[Controller]:
        if task.structure:
            return pid_knobs(law, task.structure, bool(demands.steps))
        return coefficient_knobs(law, task.factors, free, bool(demands.steps), nominal)

    is_beyond = delay + sum(free) + len(nominal.a) + len(task.factors.p) > checks.MAX_DEGREE
    is_process = task.structure and demands.objective in ("iae", "settling")
    is_long = delay >= LONG_DELAY and bool(
        is_beyond or (is_process and len(pole_bounds(task.spec, family.dt)) == 1)
    )
    if not (demands.steps or is_long or is_process) and demands.peaks == task.sensitivity_bounds:
        design = _design(family, task, free, notes)
        if not design or not design.verdict.holds or _is_stable(design, task, demands):
            return design
        return tuned_design(family, members, [knobs(design.controller)], demands, "robust", notes)

    def starts() -> Iterator[Parametrisation[Controller]]:
        for start in task.starts(demands):
            laws: Iterable[Controller | None] = coarse_starts(start, members, nominal, free)
            if not is_long:
                found = start.search(PlantFamily(members), free, False, [])[:1]
                laws = (task.controller(iterate.x, free, nominal) for iterate in found)
            yield from (knobs(law) for law in laws if law and Loop.of(members, law).stable.all())

    return design_with_default_decay(
        partial(tuned_design, family, members, method="robust"), starts(), demands, task.rate, notes
    )


def _design(
    family: PlantFamily, task: Task, free: tuple[int, int], notes: tuple[str, ...]
) -> Design[Controller] | None:
    """A design of one order that holds, or else the closest."""
    nominal, last = family.uncertainty.nominal, list[Hint]()
    given_radius = pole_bounds(task.spec, family.dt)[0].level

    def propose(members: list[Plant], convex: bool) -> Iterator[Candidate[Controller]]:
        working = PlantFamily(members)
        for iterate in task.search(working, free, convex, last[-1:]):
            if controller := task.controller(iterate.x, free, nominal):
                last.append(Hint.of(iterate))
                own, radius = notes, iterate.problem.bounds[0].level
                if radius < given_radius and not task.aim.is_performance:
                    own += (default_speed_note(-math.log(radius), family.dt),)
                design = partial(
                    verified, family, controller, task.spec, "robust", own, task.sensitivity_bounds
                )
                missed = []
                if not iterate.shortfall:
                    missed = _missed(family, controller, iterate, task.aim.objective == "speed")
                    missed += task.aim.costlier(family, working, controller)
                yield Candidate(design, not iterate.shortfall, missed)

    for convex in _convex_in_turn(family):
        members = family.uncertainty.first_plants(settings.ALL_VERTICES if convex else FIRST_PLANTS)
        last.clear()
        closest = exchange(members, partial(propose, convex=convex))
        if closest and closest.verdict.holds:
            break
    return closest


def _convex_in_turn(family: PlantFamily) -> tuple[bool, ...]:
    """For each attempt, whether it designs for the members' whole hull, and not just for each."""
    box = family.box
    if not isinstance(box, Box):
        return (True,)
    if not box.model.obstacle and not isinstance(box, Mixtures):
        return (False,)
    return True, False  # the box may be beyond proof, and its hull is not


def _missed(
    family: PlantFamily, controller: Controller, iterate: Iterate, fastest: bool
) -> list[Plant]:
    """Members that lie outside the levels which the search has reached."""
    loop, problem = Loop.of(family, controller), iterate.problem
    bounds, missed = problem.thresholds(iterate.levels), list[Plant]()
    if family.box:
        limits = tuple(scaled(b, math.exp(-problem.margin / 3)) for b in problem.sensitivities)
        # Verification will find what breaks the spec, but not what is merely slower than it seems.
        reached = PoleRequirement(DiscretePoleRegion(None, family.dt, bounds), limits)
        missed += plants_outside(loop, reached, clock.proof_budget() if fastest else None)
    if problem.convex and settings.ALL_VERTICES < len(family) <= checks.MAX_VERTICES:
        for excess in pole_scores(loop.poles, bounds).T:
            worst = np.argsort(-excess)[: settings.MISSES_PER_BOUND]
            missed += [family[j] for j in worst if excess[j] > 0]
    return missed
