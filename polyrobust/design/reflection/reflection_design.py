"""Design by reflection vectors, after Ciganek and Kozak.

First, one polytope is tried for the whole family. Where the user names no generator, a grid is
searched for one that leaves the family a margin, and for a warp of the z-plane that spreads out the
poles near z = 1. Where none holds the family, each member gets a simplex of its own.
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
from polyrobust.design.reflection.shared_polytope import PolytopeFit, gain_of_fit, generator_of
from polyrobust.design.result import Design, timed, verified
from polyrobust.design.robust.half_plane_problem import Problem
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

# The grid of generators and warps.
_WARPS = (0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.97, 0.99, 0.997, 0.999)
_FIRST_REFLECTIONS = (0, 0.4, 0.8, -0.4)
_GOOD_SHARE = 0.25  # of the best margin; candidates with more are ranked by their gain
_ATTEMPTS = 12  # of those, how many go on to verification


_KEPT_MARGIN = 1e-6  # the share of the largest margin that the paper's QP must keep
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
    """Put every closed-loop polynomial C inside the target simplex S of a generator E.

    Minimises ``(1 - alpha) |S^-1 C|^2 + alpha |C - E|^2``, summed over the vertices, subject
    to ``S^-1 C > 0``. Where no one simplex holds the family and `poles` is not given, each
    member gets a simplex of its own, which moves with it until the spec is met.

    Parameters
    ----------
    plants : PlantFamily, Plant, or discrete systems
    order : int or (int, int)
        The degrees of the final p and q, integrator included.
    spec : PoleSpec, optional
        Its radius scales z, and its other bounds add half-planes where they are needed.
    poles : array_like, optional
        The roots of the generator, in z; any left out are at 0. By default they are searched
        for, to give the family a margin with a gentle controller.
    warp : float in (-1, 1), optional
        Design in w, where ``z = (w + warp) / (1 + warp w)``. By default 0 if `poles` is given,
        and searched for otherwise.
    alpha : float in [0, 1]
        0 aims at the middle of the simplex, and 1 at the generator.
    integrator, fixed_p, fixed_q
        As in `place`.
    time_limit, progress
        As in `polyrobust.robust_design`.

    Examples
    --------
    >>> import polyrobust as pr
    >>> plant = pr.Plant.from_control(([3.5], [1, -0.6, 0.8]), dt=0.6, delay=0.6)
    >>> design = pr.simplex_design(plant, 2, poles=[0.3 + 0.2j, 0.3 - 0.2j, 0.2, -0.3, -0.4])
    >>> design.controller.p.round(2)
    array([1.  , 1.92, 1.32])
    """
    task = _Task.of(plants, spec, order, Factors.of(integrator, fixed_p, fixed_q), warp, "simplex")
    return _design(task, poles, alpha)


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
    """`simplex_design` over the polytope V of all the reflection vectors, which is roomier.

    The constraint is ``C = V w`` with positive weights, and the pseudo-inverse of V takes the
    place of ``S^-1`` in the cost. With ``alpha=1`` this is (10) to (13) of the paper.
    """
    task = _Task.of(plants, spec, order, Factors.of(integrator, fixed_p, fixed_q), warp, "polytope")
    return _design(task, poles, alpha)


@dataclass(frozen=True)
class _Task:
    """`free` has the degrees that are left to choose, and `shape` names the polytope."""

    family: PlantFamily
    spec: PoleSpec
    order: Order
    factors: Factors
    free: tuple[int, int]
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
    ) -> _Task:
        free, checked_warp = factors.free_order(order), None if warp is None else WARP(warp)
        return cls(as_family(plants), as_spec(spec), order, factors, free, checked_warp, shape)

    @property
    def bounds(self) -> tuple[RootBound, ...]:
        return pole_bounds(self.spec, self.family.dt)

    def controller(self, x: Array) -> Controller | None:
        p, q = np.split(x, [self.free[0] + 1])
        return self.factors.controller(q, p, self.family.uncertainty.nominal)

    def verified(self, controller: Controller, *notes: str) -> Design[Controller]:
        fixed_modes = self.factors.require_possible(self.family, self.spec)
        method = f"reflection {self.shape}"
        return verified(self.family, controller, self.spec, method, (*fixed_modes, *notes))


def _design(task: _Task, poles: ArrayLike | None, alpha: float) -> Design[Controller]:
    alpha, roots = ALPHA(alpha), None if poles is None else stable_poles(poles)
    pole_bounds(task.spec, task.family.dt)
    task.factors.require_possible(task.family, task.spec)
    closest, fitted = _in_one_polytope(task, roots, alpha)
    if closest and fitted and closest.verdict.holds:
        return closest
    if roots is None:
        closest = _in_moving_simplices(task) or closest
        if closest and closest.verdict.holds:
            return closest
        reason = (
            f"no controller of order {task.order} was found, even with a simplex for each member"
        )
        reason += f". In the closest, {closest.verdict.witness}" if closest else ""
    elif closest and fitted:
        reason = f"the family fits in the {task.shape}, but {closest.verdict.witness}"
    else:
        reason = (
            f"the closed loops of order {task.order} do not fit in the {task.shape} of these poles"
        )
    advice = "Leave out poles" if poles is not None else "Try robust_design, a wider spec"
    raise DesignError("not-found", reason, f"{advice}, or use a higher order.", closest)


def _in_one_polytope(
    task: _Task, roots: Array | None, alpha: float
) -> tuple[Design[Controller] | None, bool]:
    """The first design that holds or else the closest, and whether its members fit."""
    fitted = False

    def propose(
        members: list[Plant], imposed: tuple[RootBound, ...]
    ) -> Iterator[Candidate[Controller]]:
        nonlocal fitted
        working, fitted = PlantFamily(members), False
        columns = task.factors.columns(working.b, working.a, task.free).rounded().swapaxes(1, 2)
        fit, degree = (
            partial(PolytopeFit.of, columns, imposed, task.shape == "simplex"),
            columns.shape[1] - 1,
        )
        if roots is None:
            fits = _from_grid(task, fit, degree)
        else:
            warp = task.warp or 0
            fits = [fit(warp, generator_of(roots, degree, warp, imposed[0].level))]
        for trial in fits:
            x, margin = trial.deepest
            if controller := task.controller(trial.best(alpha, _KEPT_MARGIN) if margin > 0 else x):
                r = ", ".join(f"{value:.3g}" for value in trial.polytope.reflection)
                used = f"warp {trial.warp:.4g}, generator with reflection coefficients ({r})"
                fitted = margin > 0
                meets = fitted and verify_loop(Loop.of(working, controller), task.spec).holds
                yield Candidate(partial(task.verified, controller, used), meets)

    most = FIRST_PLANTS if isinstance(task.family.box, Box) else _ALL_VERTICES
    members = task.family.uncertainty.first_plants(most)
    for imposed in dict.fromkeys([task.bounds[:1], task.bounds]):
        closest = exchange(members, partial(propose, imposed=imposed))
        if not fitted or (closest and closest.verdict.holds):
            break
    return closest, fitted


def _from_grid(
    task: _Task, fit: Callable[[float, Array], PolytopeFit], degree: int
) -> list[PolytopeFit]:
    """Generators of Theorem 1, which are stable: of those with a good margin, the gentlest."""
    warps = _WARPS[: 1 if degree > COSTLY_DEGREE else None] if task.warp is None else (task.warp,)
    grid = [fit(a, r * np.eye(degree)[0]) for a in warps for r in _FIRST_REFLECTIONS]
    clock.report(f"trying {len(grid)} generators")
    grid.sort(key=lambda candidate: -candidate.deepest[1])
    least = max(grid[0].deepest[1], 0) * _GOOD_SHARE
    good = [candidate for candidate in grid if candidate.deepest[1] > least]
    return sorted(good, key=partial(gain_of_fit, task.free))[:_ATTEMPTS]


def _in_moving_simplices(task: _Task) -> Design[Controller] | None:
    family, last = task.family, list[Array]()
    members = family.uncertainty.first_plants()
    rate = plant_rate((G.b, G.a) for G in members)

    def propose(members: list[Plant]) -> Iterator[Candidate[Controller]]:
        working = PlantFamily(members)
        loops, noise = (task.factors.basis(working, task.free, parts) for parts in (None, "aq"))
        problem = Problem(loops, task.bounds, {}, family.dt, rate, convex=False)
        result = moving_simplices.search(problem, noise, task.warp, last[-1:])
        if result is None or not (controller := task.controller(result.x)):
            return
        last.append(result.x)
        notes = [f"no one {task.shape} holds the family, so each member has a simplex of its own"]
        if (radius := result.problem.bounds[0].level) < task.bounds[0].level:
            notes.append(default_speed_note(-math.log(radius), family.dt))
        missed = []
        if not result.shortfall:
            for_spec = DiscretePoleRegion(None, family.dt, result.problem.thresholds(result.levels))
            missed = _outside(Loop.of(family, controller), for_spec)
        yield Candidate(partial(task.verified, controller, *notes), not result.shortfall, missed)

    return exchange(members, propose)


def _outside(loop: Loop, target: DiscretePoleRegion) -> list[Plant]:
    if loop.box:
        return plants_outside(loop, PoleRequirement(target), None)
    witness = verifier_for(loop).verify_poles(target, None).witness
    return [witness.plant] if witness else []
