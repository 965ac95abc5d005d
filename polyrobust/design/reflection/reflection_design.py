"""This module designs by reflection vectors, after Ciganek and Kozak.

First, one polytope is tried for the whole family. Where the user names no generator, a grid is
searched for one that leaves the family a margin, and for a warp of the z-plane that spreads out the
poles near z = 1. Where none holds the family, each plant gets a simplex of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks, clock
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.pole_region import DiscretePoleRegion
from polyrobust.checks import Array
from polyrobust.clock import Progress
from polyrobust.controllers.controller import Controller
from polyrobust.design.exchange import Candidate, exchange
from polyrobust.design.placement import stable_poles
from polyrobust.design.rates import default_speed_note, plant_rate
from polyrobust.design.reflection import moving_simplices
from polyrobust.design.reflection.moving_simplices import COSTLY_DEGREE
from polyrobust.design.reflection.shared_polytope import (
    PolytopeFit,
    gain_of_fit,
    generator_reflections,
)
from polyrobust.design.result import Design, timed, verified
from polyrobust.design.robust.half_plane_problem import HalfPlaneProblem
from polyrobust.design.structure import Factors
from polyrobust.errors import DesignError
from polyrobust.plants.box import Box
from polyrobust.plants.family import PlantFamily, Plants, as_family
from polyrobust.plants.plant import Plant
from polyrobust.plants.uncertainty import FIRST_PLANTS
from polyrobust.polynomials.root_bounds import RootBound
from polyrobust.polynomials.sylvester import Order
from polyrobust.specs.spec import PoleSpec, as_spec, pole_bounds
from polyrobust.verification.box_verdict import plants_outside
from polyrobust.verification.requirements import PoleRequirement
from polyrobust.verification.verifier import verifier_for
from polyrobust.verification.verifying import verify_loop

ALPHA = checks.ArgumentRange("alpha", 0, 1, "[]")
WARP = checks.ArgumentRange("warp", -1, 1)

_WARPS = (0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.97, 0.99, 0.997, 0.999)  # the warps of the grid
_FIRST_REFLECTIONS = (0, 0.4, 0.8, -0.4)  # the generators of the grid, whose other r_i are zero
_GOOD_MARGIN = 0.25  # fits with over this fraction of the best margin are ranked by their gain
_MAX_VERIFIED_FITS = 12  # how many of those go on to verification
_KEPT_MARGIN = 1e-6  # the fraction of the largest margin that the paper's program must keep
_ALL_VERTICES = 128  # up to this many are taken at once; of more, those that are needed


@timed
def simplex_design(
    plants: Plants,
    order: Order,
    *,
    spec: PoleSpec | None = None,
    poles: ArrayLike | None = None,
    warp: float | None = None,
    alpha: float = 0.1,
    integrator: bool = False,
    fixed_p: ArrayLike | None = None,
    fixed_q: ArrayLike | None = None,
    time_limit: float | None = None,
    progress: Progress = False,
) -> Design[Controller]:
    r"""Design a controller that puts every closed-loop polynomial inside a stable simplex.

    The simplex is made of the reflection vectors of a stable generator polynomial. Where no one
    simplex holds the family and `poles` is not given, each plant gets a simplex of its own, which
    moves with it until the spec is met.

    Parameters
    ----------
    plants : PlantFamily, Plant, or discrete systems
        The family to design for.
    order : int or (int, int)
        The degrees of the final p and q, integrator included.
    spec : PoleSpec, optional
        Where the poles must lie. Its radius scales z, and its other bounds add half-planes where
        they are needed. No spec means stability.
    poles : array_like, optional
        The roots of the generator, in z; any left out are at 0. By default they are searched
        for, to give the family a margin with a controller of low gain.
    warp : float, optional
        Design in w, where ``z = (w + warp) / (1 + warp w)``. It lies in (-1, 1). By default it is
        0 if `poles` is given, and is searched for otherwise.
    alpha : float, optional
        A weight in [0, 1]. 0 aims at the middle of the simplex, and 1 at the generator.
    integrator : bool, optional
        Whether p must hold the factor ``1 - z^-1``.
    fixed_p, fixed_q : array_like, optional
        Factors that p and q must hold, ascending in z^-1.
    time_limit : float, optional
        The seconds after which the search stops, and its best design is verified and returned.
    progress : bool or callable, optional
        True prints a line on each stage to stderr. A function is given those lines instead.

    Returns
    -------
    Design
        The controller ``p u = t w - q y``, with a verdict that holds for `spec`.

    Raises
    ------
    DesignError
        If the closed loops do not fit in the simplex of `poles`, or no controller passed
        verification.
    ValueError
        If there are too many `poles`, or one lies outside the spec's radius.

    See Also
    --------
    polytope_design : Use the larger polytope of all the reflection vectors.
    target_simplex : Compute the simplex of a generator.
    robust_design : Design in the true pole region.

    Notes
    -----
    Let the columns of :math:`S` be the vertices of the target simplex of the generator :math:`E`,
    and let :math:`C_j` be the closed-loop polynomial at vertex :math:`j` of the family. The
    controller solves the quadratic program

    .. math::

        \min \sum_j (1 - \alpha) \|S^{-1} C_j\|^2 + \alpha \|C_j - E\|^2
        \quad \text{subject to} \quad S^{-1} C_j > 0.

    References
    ----------
    J. Ciganek and S. Kozak, "Robust controller design techniques for unstable systems".

    Examples
    --------
    >>> import polyrobust as pr
    >>> plant = pr.Plant.from_control(([3.5], [1, -0.6, 0.8]), dt=0.6, delay=0.6)
    >>> design = pr.simplex_design(plant, 2, poles=[0.3 + 0.2j, 0.3 - 0.2j, 0.2, -0.3, -0.4])
    >>> design.controller.p.round(2)
    array([1.  , 1.92, 1.32])
    """
    factors = Factors.of(integrator, fixed_p, fixed_q)
    problem = _ReflectionProblem.of(plants, spec, order, factors, warp, "simplex")
    return _design(problem, poles, alpha)


@timed
def polytope_design(
    plants: Plants,
    order: Order,
    *,
    spec: PoleSpec | None = None,
    poles: ArrayLike | None = None,
    warp: float | None = None,
    alpha: float = 0.1,
    integrator: bool = False,
    fixed_p: ArrayLike | None = None,
    fixed_q: ArrayLike | None = None,
    time_limit: float | None = None,
    progress: Progress = False,
) -> Design[Controller]:
    r"""Design a controller that puts every closed-loop polynomial inside a reflection polytope.

    This is `simplex_design` over the polytope of all the generator's reflection vectors, which
    holds a wider family than the simplex does.

    Parameters
    ----------
    plants : PlantFamily, Plant, or discrete systems
        The family to design for.
    order : int or (int, int)
        The degrees of the final p and q, integrator included.
    spec : PoleSpec, optional
        Where the poles must lie. Its radius scales z, and its other bounds add half-planes where
        they are needed. No spec means stability.
    poles : array_like, optional
        The roots of the generator, in z; any left out are at 0. By default they are searched
        for, to give the family a margin with a controller of low gain.
    warp : float, optional
        Design in w, where ``z = (w + warp) / (1 + warp w)``. It lies in (-1, 1). By default it is
        0 if `poles` is given, and is searched for otherwise.
    alpha : float, optional
        A weight in [0, 1]. 0 aims at the middle of the polytope, and 1 at the generator.
    integrator : bool, optional
        Whether p must hold the factor ``1 - z^-1``.
    fixed_p, fixed_q : array_like, optional
        Factors that p and q must hold, ascending in z^-1.
    time_limit : float, optional
        The seconds after which the search stops, and its best design is verified and returned.
    progress : bool or callable, optional
        True prints a line on each stage to stderr. A function is given those lines instead.

    Returns
    -------
    Design
        The controller ``p u = t w - q y``, with a verdict that holds for `spec`.

    Raises
    ------
    DesignError
        If the closed loops do not fit in the polytope of `poles`, or no controller passed
        verification.
    ValueError
        If there are too many `poles`, or one lies outside the spec's radius.

    See Also
    --------
    simplex_design : Use the target simplex.
    reflection_polytope : Compute the polytope of a generator.
    robust_design : Design in the true pole region.

    Notes
    -----
    Let the columns of :math:`V` be the reflection vectors of the generator :math:`E`, and let
    :math:`V^+` be its pseudo-inverse. For the closed-loop polynomials :math:`C_j`, the controller
    solves

    .. math::

        \min \sum_j (1 - \alpha) \|V^+ C_j\|^2 + \alpha \|C_j - E\|^2
        \quad \text{subject to} \quad C_j = V \lambda_j, \; \lambda_j > 0.

    With ``alpha=1`` this is (10) to (13) of Ciganek and Kozak.

    References
    ----------
    J. Ciganek and S. Kozak, "Robust controller design techniques for unstable systems".

    Examples
    --------
    >>> import polyrobust as pr
    >>> plants = pr.PlantFamily.from_intervals(b=[0, (0.8, 1.2)], a=[1, (-1.1, -0.9)], dt=0.1)
    >>> design = pr.polytope_design(plants, 1, poles=[0.3], integrator=True)
    >>> design.verdict.proved, design.controller.order
    (True, (1, 1))
    """
    factors = Factors.of(integrator, fixed_p, fixed_q)
    problem = _ReflectionProblem.of(plants, spec, order, factors, warp, "polytope")
    return _design(problem, poles, alpha)


@dataclass(frozen=True)
class _ReflectionProblem:
    """This holds the checked arguments of a design by reflection vectors.

    Attributes
    ----------
    family : PlantFamily
        The plants.
    spec : PoleSpec
        Where the poles must lie.
    order : int or (int, int)
        The order as the user gave it.
    factors : Factors
        The fixed factors of p and q.
    free_order : (int, int)
        The degrees of the free parts of p and q.
    warp : float or None
        The user's warp, if there is one.
    shape : {"simplex", "polytope"}
        The set of polynomials that must hold the closed loops.
    """

    family: PlantFamily
    spec: PoleSpec
    order: Order
    factors: Factors
    free_order: tuple[int, int]
    warp: float | None
    shape: str

    @classmethod
    def of(
        cls,
        plants: Plants,
        spec: PoleSpec | None,
        order: Order,
        factors: Factors,
        warp: float | None,
        shape: str,
    ) -> _ReflectionProblem:
        """Check and convert the user's arguments."""
        free_order = factors.free_order(order)
        if warp is not None:
            warp = WARP(warp)
        return cls(as_family(plants), as_spec(spec), order, factors, free_order, warp, shape)

    @property
    def bounds(self) -> tuple[RootBound, ...]:
        """Return the spec's bounds on the poles in z. The first is on the radius."""
        return pole_bounds(self.spec, self.family.dt)

    def controller(self, x: Array) -> Controller | None:
        """Return the controller whose free parts of p and q are x, or None if it is not causal."""
        p, q = np.split(x, [self.free_order[0] + 1])
        return self.factors.controller(q, p, self.family.uncertainty.nominal)

    def verified(self, controller: Controller, *notes: str) -> Design[Controller]:
        """Verify a controller on the whole family, and return its design."""
        fixed_mode_notes = self.factors.require_possible(self.family, self.spec)
        method = f"reflection {self.shape}"
        return verified(self.family, controller, self.spec, method, (*fixed_mode_notes, *notes))


def _design(
    problem: _ReflectionProblem, poles: ArrayLike | None, alpha: float
) -> Design[Controller]:
    """Try one polytope and then, without `poles`, moving simplices. Raise if both fail."""
    alpha = ALPHA(alpha)
    generator_poles = None if poles is None else stable_poles(poles)
    pole_bounds(problem.spec, problem.family.dt)  # raises if the spec does not suit the period
    problem.factors.require_possible(problem.family, problem.spec)
    closest, fits = _design_in_one_polytope(problem, generator_poles, alpha)
    if closest and fits and closest.verdict.holds:
        return closest

    if generator_poles is not None:
        if closest and fits:
            reason = f"the family fits in the {problem.shape}, but {closest.verdict.witness}"
        else:
            reason = (
                f"the closed loops of order {problem.order} do not fit in the {problem.shape} "
                "of these poles"
            )
        raise DesignError("not-found", reason, "Leave out poles, or use a higher order.", closest)

    closest = _design_in_moving_simplices(problem) or closest
    if closest and closest.verdict.holds:
        return closest
    reason = (
        f"no controller of order {problem.order} was found, even with a simplex for each member"
    )
    if closest:
        reason += f". In the closest, {closest.verdict.witness}"
    advice = "Try robust_design, a wider spec, or use a higher order."
    raise DesignError("not-found", reason, advice, closest)


def _design_in_one_polytope(
    problem: _ReflectionProblem, generator_poles: Array | None, alpha: float
) -> tuple[Design[Controller] | None, bool]:
    """Return the first design that holds or else the closest, and whether its working set fits.

    The radius is imposed alone at first. The spec's other bounds join if that design fails.
    """
    fits = False

    def propose(
        plants: list[Plant], imposed: tuple[RootBound, ...]
    ) -> Iterator[Candidate[Controller]]:
        """Yield a controller for each generator, and record whether the last one's loops fit."""
        nonlocal fits
        fits = False
        working_set = PlantFamily(plants)
        for fit in _polytope_fits(problem, working_set, imposed, generator_poles):
            x, margin = fit.deepest
            if margin > 0:
                x = fit.optimum(alpha, _KEPT_MARGIN)
            controller = problem.controller(x)
            if not controller:
                continue
            reflections = ", ".join(f"{value:.3g}" for value in fit.polytope.reflection)
            note = f"warp {fit.warp:.4g}, generator with reflection coefficients ({reflections})"
            fits = margin > 0
            meets_spec = fits and verify_loop(Loop.of(working_set, controller), problem.spec).holds
            yield Candidate(partial(problem.verified, controller, note), meets_spec)

    plant_count = FIRST_PLANTS if isinstance(problem.family.box, Box) else _ALL_VERTICES
    first_plants = problem.family.uncertainty.first_plants(plant_count)
    for imposed in dict.fromkeys([problem.bounds[:1], problem.bounds]):
        closest = exchange(first_plants, partial(propose, imposed=imposed))
        if not fits or (closest and closest.verdict.holds):
            break
    return closest, fits


def _polytope_fits(
    problem: _ReflectionProblem,
    working_set: PlantFamily,
    imposed: tuple[RootBound, ...],
    generator_poles: Array | None,
) -> list[PolytopeFit]:
    """Return the fits to try in turn: that of the user's generator, or the best on the grid."""
    columns = problem.factors.columns(working_set.b, working_set.a, problem.free_order)
    sylvester = columns.rounded().swapaxes(1, 2)
    degree = sylvester.shape[1] - 1
    fit_for = partial(PolytopeFit.of, sylvester, imposed, problem.shape == "simplex")
    if generator_poles is None:
        return _best_fits_on_grid(problem, fit_for, degree)
    warp = problem.warp or 0
    return [fit_for(warp, generator_reflections(generator_poles, degree, warp, imposed[0].level))]


def _best_fits_on_grid(
    problem: _ReflectionProblem, fit_for: Callable[[float, Array], PolytopeFit], degree: int
) -> list[PolytopeFit]:
    """Return the fits on the grid that have a good margin, with the lowest gain first.

    `fit_for` takes a warp and reflection coefficients. Only the first of those is not zero, so
    every polytope is stable by Theorem 1 of the paper.
    """
    warps: tuple[float, ...]
    if problem.warp is not None:
        warps = (problem.warp,)
    elif degree > COSTLY_DEGREE:
        warps = (0,)
    else:
        warps = _WARPS
    fits = [fit_for(warp, r1 * np.eye(degree)[0]) for warp in warps for r1 in _FIRST_REFLECTIONS]
    clock.report(f"trying {len(fits)} generators")
    fits.sort(key=lambda fit: -fit.largest_margin)
    good_margin = max(fits[0].largest_margin, 0) * _GOOD_MARGIN
    good_fits = [fit for fit in fits if fit.largest_margin > good_margin]
    return sorted(good_fits, key=partial(gain_of_fit, problem.free_order))[:_MAX_VERIFIED_FITS]


def _design_in_moving_simplices(problem: _ReflectionProblem) -> Design[Controller] | None:
    """Run the moving simplices in the exchange method, for a design that holds or the closest."""
    family = problem.family
    first_plants = family.uncertainty.first_plants()
    rate = plant_rate((plant.b, plant.a) for plant in first_plants)
    warm_starts: list[Array] = []

    def propose(plants: list[Plant]) -> Iterator[Candidate[Controller]]:
        """Yield the search's controller for a working set, if it finds one."""
        basis = partial(problem.factors.basis, PlantFamily(plants), problem.free_order)
        search_problem = HalfPlaneProblem(
            basis(None), problem.bounds, {}, family.dt, rate, convex=False
        )
        best = moving_simplices.search(search_problem, basis("aq"), problem.warp, warm_starts[-1:])
        if best is None:
            return
        controller = problem.controller(best.x)
        if not controller:
            return
        warm_starts.append(best.x)
        notes = [
            f"no one {problem.shape} holds the family, so each member has a simplex of its own"
        ]
        imposed_radius = best.problem.bounds[0].level
        if imposed_radius < problem.bounds[0].level:
            notes.append(default_speed_note(-math.log(imposed_radius), family.dt))
        missed = []
        if not best.shortfall:
            region = DiscretePoleRegion(None, family.dt, best.problem.thresholds(best.levels))
            missed = _plants_outside_region(Loop.of(family, controller), region)
        yield Candidate(partial(problem.verified, controller, *notes), not best.shortfall, missed)

    return exchange(first_plants, propose)


def _plants_outside_region(loop: Loop, region: DiscretePoleRegion) -> list[Plant]:
    """Return some plants of the loop's family that have a pole outside the region."""
    if loop.box:
        return plants_outside(loop, PoleRequirement(region), None)
    counterexample = verifier_for(loop).verify_poles(region, None).witness
    return [counterexample.plant] if counterexample else []
