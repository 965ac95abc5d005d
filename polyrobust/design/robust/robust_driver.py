"""This module holds `robust_design`, which designs a controller of fixed order for a family.

It tries each order in turn. At one order, the half-plane search meets the bounds on the poles and
the sensitivities, inside the exchange method, which extends it from a few plants to the family.
Some requirements are beyond that search: step bounds, a crossover, a stable controller, and a long
dead time. For those, and for a PID's IAE, its result starts a tuning on the responses.
"""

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
from polyrobust.design.robust.failure import not_found
from polyrobust.design.robust.half_plane_objective import Objective, ObjectiveChoice
from polyrobust.design.robust.half_plane_step import Iterate
from polyrobust.design.robust.parametrisations import (
    coefficient_parametrisation,
    pid_parametrisation,
)
from polyrobust.design.robust.polynomial_problem import PolynomialProblem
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

# After a structure has failed, the error suggests this one.
_RICHER_STRUCTURES = {"P": 'structure="PD"', "PI": 'structure="PID"', "PID": 'structure="PIDF"'}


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
    r"""Design one controller ``p u = t w - q y`` that meets the requirements on every plant.

    The search is local, from several starts of its own, and gives the same answer on every
    run. On a box, it designs for a few plants, adds the worst of the others, and repeats.

    Parameters
    ----------
    plants : PlantFamily, Plant, or discrete systems
        The family to design for.
    spec : PoleSpec, optional
        Where the closed-loop poles must lie. No spec means stability.
    order : int or (int, int), optional
        The degrees of the final p and q, integrator included. By default, the lowest that works.
    structure : {"P", "PD", "PI", "PID", "PIDF"}, optional
        A PID structure, in place of `order` and `integrator`. "PIDF" has a filter on its
        derivative. `Controller.to_pid` gives the gains.
    integrator : bool, optional
        Whether p must hold the factor ``1 - z^-1``.
    fixed_p, fixed_q : array_like, optional
        Factors that p and q must hold, ascending in z^-1.
    max_sensitivity : float, optional
        A bound on the peak of the output sensitivity, as a ratio. About 2 is usual.
    sensitivity_bounds : iterable of SensitivityBound, optional
        Further bounds on the sensitivities.
    step_bounds : iterable of StepBound, optional
        Bounds on the step responses. The feedback and t are then tuned together. For a PID, t is
        its two set-point weights.
    stable_controller : bool, optional
        Whether the controller must itself be stable, apart from its integrator and `fixed_p`.
    objective : {"effort", "speed", "rejection", "iae", "hinf", "settling"}, optional
        What to minimise within the requirements. The Notes define each.
    rejection_time : float, optional
        The time for "rejection", in seconds, or in samples where dt is True.
    goals : iterable of SensitivityBound, optional
        The goals for "hinf". Unlike `sensitivity_bounds`, they may be exceeded.
    max_noise_gain : float, optional
        A bound on `noise_gain`. It is searched for over the family, and is no part of the verdict.
    time_limit : float, optional
        The seconds after which the search stops, and its best design is verified and returned.
    progress : bool or callable, optional
        True prints a line on each stage to stderr. A function is given those lines instead.

    Returns
    -------
    Design
        The controller, with a verdict that holds for `spec` and all the bounds.

    Raises
    ------
    DesignError
        If no controller passed verification. Its `closest` is the best attempt, if there was one.
    ValueError
        If the arguments contradict each other, or the order cannot hold the fixed factors.

    See Also
    --------
    verify : Verify a given controller on a family.
    shape_feedforward : Improve a design's response to the reference.
    simplex_design : Design by reflection vectors.
    place : Place the poles of one plant exactly.

    Notes
    -----
    The objectives minimise the following.

    ``"effort"``
        The noise gain, which is the H2 norm from sensor noise to the input. Where the spec leaves
        the radius open, the loop keeps a quarter of the plant's own slowest rate if it can, and
        the notes say so.
    ``"speed"``
        The pole radius. This can take huge gains.
    ``"rejection"``
        What is left of a step d in ``a y = b u + d`` after `rejection_time`, as a fraction of the
        peak that d causes. The default radius is that of "effort".
    ``"iae"``
        The worst-case IAE after a unit step at the plant's input.
    ``"hinf"``
        The worst ratio of a sensitivity to its goal, which is proved as ``design.bound``.
    ``"settling"``
        The settling time of a step within its bounds, which is proved as ``design.bound``.

    The characteristic polynomial :math:`C_j = a_j p + b_j q` of plant :math:`j` is linear in the
    controller. By zero exclusion, no pole crosses the region's boundary while

    .. math:: \operatorname{Re}\left(C_j(z) \, \overline{u(z)}\right) > 0

    at each boundary point :math:`z`, for some direction :math:`u(z)`. The search alternates between
    choosing :math:`u` and solving a quadratic program, so the region need not be convex.

    Examples
    --------
    >>> import polyrobust as pr
    >>> plants = pr.PlantFamily.from_intervals(b=[0, (0.8, 1.2)], a=[1, (-1.1, -0.9)], dt=0.1)
    >>> design = pr.robust_design(plants, pr.PoleSpec(radius=0.8, damping=0.5), structure="PI")
    >>> design.verdict.proved, round(design.verdict.radius, 2)
    (True, 0.8)
    """
    family = as_family(plants)
    spec = as_spec(spec)
    check_structure(structure, order)
    structure_integrates = structure is not None and "I" in structure
    if structure is not None:
        order = ORDERS[structure]
        integrator = integrator or structure_integrates
    factors = Factors.of(integrator, fixed_p, fixed_q)
    if order is None:
        fixed_degree = max(len(factors.p), len(factors.q)) - 1
        orders: Sequence[Order] = searched_orders(*polynomial_orders(family, fixed_degree))
    else:
        orders = [order]
    factors.free_order(orders[0])  # raises if the order is too low
    pole_bounds(spec, family.dt)  # raises if the spec does not suit the period
    peaks = as_sensitivity_bounds(max_sensitivity, sensitivity_bounds)
    steps = steps_for(objective, step_bounds)

    first_plants = family.uncertainty.first_plants()
    delay = samples_of_delay(Hull(first_plants).stacks[0])
    choice = ObjectiveChoice.of(
        objective, rejection_time, goals, max_noise_gain, family.dt, factors, delay
    )
    is_plain_pid = fixed_p is None and fixed_q is None and integrator == structure_integrates
    problem = PolynomialProblem(
        spec=spec,
        factors=factors,
        sensitivity_bounds=tuple(bound for bound in peaks if bound.kind != "crossover"),
        objective=choice,
        filtered=structure == "PIDF",
        plant_rate=plant_rate((plant.b, plant.a) for plant in first_plants),
        structure=structure if is_plain_pid else None,
    )
    pole_region = DiscretePoleRegion.of(spec, family.dt)
    tuning_problem = TuningProblem(
        pole_region, peaks, steps, objective, choice.goals, choice.max_noise_gain, stable_controller
    )
    notes = factors.require_possible(family, spec)
    if integrator and structure and objective == "effort" and not (pole_region.decay or steps):
        notes += (
            "this is the gentlest controller; for the best load response, use objective='iae'",
        )

    attempts = []
    for tried_order in orders:
        clock.report(f"order {tried_order}")
        free_order = factors.free_order(tried_order)
        design = design_at_order(
            tuning_problem, family, first_plants, delay, problem, free_order, notes
        )
        if (
            design
            and design.verdict.holds
            and choice.meets_noise_limit(design)
            and _meets_controller_stability(design, problem, tuning_problem)
        ):
            if order is None:
                design = replace(design, notes=(order_note(orders, tried_order), *design.notes))
            design = choice.with_achieved_value(design)
            if design.verdict.holds:
                return design
        if design:
            attempts.append(design)
        if clock.expired():
            break

    searched = f"no {structure}" if structure else f"none of order {listed_orders(orders)}"
    if stable_controller:
        searched += " that is itself stable"
    richer = _RICHER_STRUCTURES.get(structure or "", "a higher order")
    raise not_found(attempts, searched, richer, max_noise_gain)


def _meets_controller_stability(
    design: Design[Controller], problem: PolynomialProblem, tuning_problem: TuningProblem
) -> bool:
    """Return whether the free part of p is stable, or else need not be."""
    free_p: Array = polydiv(design.controller.p, problem.factors.p)[0]
    return not tuning_problem.stable_controller or is_schur_exact(Exact.of(free_p))


def design_at_order(
    tuning_problem: TuningProblem,
    family: PlantFamily,
    first_plants: list[Plant],
    delay: int,
    problem: PolynomialProblem,
    free_order: tuple[int, int],
    notes: tuple[str, ...],
) -> Design[Controller] | None:
    """Return a design of one order that holds, or else the closest, or None if there is none.

    The half-plane search solves `problem`. Where `tuning_problem` requires more, a tuning starts
    from its result. `delay` is the longest dead time of `first_plants`, in samples.
    """
    nominal = family.uncertainty.nominal
    has_step_bounds = bool(tuning_problem.steps)

    def parametrised(start: Controller) -> Parametrisation[Controller]:
        """Return the unknowns of a tuning that starts from this controller."""
        if problem.structure:
            return pid_parametrisation(start, problem.structure, has_step_bounds)
        return coefficient_parametrisation(
            start, problem.factors, free_order, has_step_bounds, nominal
        )

    degree_estimate = delay + sum(free_order) + len(nominal.a) + len(problem.factors.p)
    is_time_domain_pid = bool(problem.structure) and tuning_problem.objective in ("iae", "settling")
    needs_coarse_start = delay >= LONG_DELAY and (
        degree_estimate > checks.MAX_DEGREE
        or (is_time_domain_pid and len(pole_bounds(problem.spec, family.dt)) == 1)
    )
    has_crossover_bound = tuning_problem.peaks != problem.sensitivity_bounds
    if not (has_step_bounds or needs_coarse_start or is_time_domain_pid or has_crossover_bound):
        design = _design_by_half_planes(family, problem, free_order, notes)
        if not design or not design.verdict.holds:
            return design
        if _meets_controller_stability(design, problem, tuning_problem):
            return design
        unstable_start = parametrised(design.controller)
        return tuned_design(family, first_plants, [unstable_start], tuning_problem, "robust", notes)

    def starts() -> Iterator[Parametrisation[Controller]]:
        """Yield stabilising starts for the tuning. Each is searched for only when it is needed."""
        for rough in problem.start_problems(tuning_problem):
            controllers: Iterable[Controller | None]
            if needs_coarse_start:
                controllers = coarse_starts(rough, first_plants, nominal, free_order)
            else:
                working_set = PlantFamily(first_plants)
                best = rough.search(working_set, free_order, convex=False, warm_starts=[])[:1]
                controllers = (
                    problem.controller(iterate.x, free_order, nominal) for iterate in best
                )
            for controller in controllers:
                if controller and Loop.of(first_plants, controller).stable.all():
                    yield parametrised(controller)

    tune = partial(tuned_design, family, first_plants, method="robust")
    return design_with_default_decay(tune, starts(), tuning_problem, problem.plant_rate, notes)


def _design_by_half_planes(
    family: PlantFamily,
    problem: PolynomialProblem,
    free_order: tuple[int, int],
    notes: tuple[str, ...],
) -> Design[Controller] | None:
    """Run the half-plane search in the exchange method, for a design that holds or the closest."""
    nominal = family.uncertainty.nominal
    spec_radius = pole_bounds(problem.spec, family.dt)[0].level
    objective = problem.objective
    warm_starts: list[Hint] = []

    def propose(plants: list[Plant], convex: bool) -> Iterator[Candidate[Controller]]:
        """Yield the search's controllers for a working set, the best first."""
        working_set = PlantFamily(plants)
        for iterate in problem.search(working_set, free_order, convex, warm_starts[-1:]):
            controller = problem.controller(iterate.x, free_order, nominal)
            if not controller:
                continue
            warm_starts.append(Hint.of(iterate))
            all_notes = notes
            imposed_radius = iterate.problem.bounds[0].level
            if imposed_radius < spec_radius and not objective.is_performance:
                all_notes += (default_speed_note(-math.log(imposed_radius), family.dt),)
            verify = partial(
                verified,
                family,
                controller,
                problem.spec,
                "robust",
                all_notes,
                problem.sensitivity_bounds,
            )
            missed = []
            if not iterate.shortfall:
                missed = _plants_beyond_levels(
                    family, controller, iterate, minimises_radius=objective.name == "speed"
                )
                missed += objective.costlier_plants(family, working_set, controller)
            yield Candidate(verify, not iterate.shortfall, missed)

    for convex in _convexity_of_attempts(family):
        plant_count = settings.ALL_VERTICES if convex else FIRST_PLANTS
        first_plants = family.uncertainty.first_plants(plant_count)
        warm_starts.clear()
        closest = exchange(first_plants, partial(propose, convex=convex))
        if closest and closest.verdict.holds:
            break
    return closest


def _convexity_of_attempts(family: PlantFamily) -> tuple[bool, ...]:
    """Return for each attempt whether it designs for the plants' hull, and not just for each."""
    box = family.box
    if not isinstance(box, Box):
        return (True,)
    if not box.model.obstacle and not isinstance(box, Mixtures):
        return (False,)
    return True, False  # the box may be beyond proof, and its hull is not


def _plants_beyond_levels(
    family: PlantFamily, controller: Controller, iterate: Iterate, minimises_radius: bool
) -> list[Plant]:
    """Return plants of the family that lie outside the levels which the search has reached."""
    loop = Loop.of(family, controller)
    problem = iterate.problem
    thresholds = problem.thresholds(iterate.levels)
    missed: list[Plant] = []
    if family.box:
        # A plant must leave a third of the search's margin on each sensitivity for the proof.
        limits = tuple(
            scaled(bound, math.exp(-problem.margin / 3)) for bound in problem.sensitivities
        )
        requirement = PoleRequirement(DiscretePoleRegion(None, family.dt, thresholds), limits)
        # Verification will find what breaks the spec, but not what is merely slower than it seems.
        budget = clock.proof_budget() if minimises_radius else None
        missed += plants_outside(loop, requirement, budget)
    if problem.convex and settings.ALL_VERTICES < len(family) <= checks.MAX_VERTICES:
        for excess in pole_scores(loop.poles, thresholds).T:
            worst = np.argsort(-excess)[: settings.MISSES_PER_BOUND]
            missed += [family[j] for j in worst if excess[j] > 0]
    return missed
