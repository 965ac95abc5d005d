"""Fixed-order design in the true pole region."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.algebra.integrators import static_gain
from polyrobust.algebra.polynomials import Polynomials
from polyrobust.algebra.sylvester import Order
from polyrobust.analysis.box import members_outside
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.polynomial_box import PolynomialBoxLoop, pole_scores
from polyrobust.analysis.responses import settled_steps
from polyrobust.checks import Array
from polyrobust.design.exchange import Candidate, exchange
from polyrobust.design.rates import default_speed_note, plant_rate
from polyrobust.design.result import Design, judged
from polyrobust.design.robust import objectives, settings
from polyrobust.design.robust.problem import Problem
from polyrobust.design.robust.search import search
from polyrobust.design.robust.starts import Hint
from polyrobust.design.robust.step import Iterate
from polyrobust.design.structure import Factors
from polyrobust.errors import DesignError
from polyrobust.model import text
from polyrobust.model.controller import Controller
from polyrobust.model.family import PlantFamily, Plants, as_family, first_members, nominal_plant
from polyrobust.model.parametric import enclosable
from polyrobust.model.plant import Plant
from polyrobust.model.spec import (
    PoleSpec,
    SensitivityBound,
    SensitivityBounds,
    as_sensitivity_bounds,
    as_spec,
    pole_bounds,
)

Structure = Literal["PI", "PID"]
Objective = Literal["effort", "speed", "rejection"]
REJECTION_TIME = checks.Range("rejection_time", 0)

_STRUCTURES = {"PI": (1, 1), "PID": (1, 2)}
_MAX_REJECTION = 2000  # samples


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
    objective: Objective = "effort",
    rejection_time: float | None = None,
) -> Design[Controller]:
    """One controller ``p u = t w - q y`` that puts every member's poles in the region.

    The search is local, from several starts of its own, and gives the same answer on every
    run. On a box, it designs for a few plants, adds the worst of the others, and repeats.

    Parameters
    ----------
    plants : PlantFamily, Plant, or discrete systems
    spec : PoleSpec, optional
        No spec means stability.
    order : int or (int, int)
        The degrees of the final p and q, integrator included.
    structure : {"PI", "PID"}, optional
        In place of `order` and `integrator`. `Controller.to_pid` gives the gains.
    integrator, fixed_p, fixed_q
        As in `place`.
    max_sensitivity : float, optional
        A bound on the peak of the output sensitivity, as a ratio. About 2 is usual.
    sensitivity_bounds : iterable of SensitivityBound
    objective : {"effort", "speed", "rejection"}
        The gentlest controller that meets the spec, by the H2 norm from sensor noise to the
        input; or the smallest pole radius, which can take huge gains. Where the spec leaves
        the radius open, "effort" keeps a quarter of the plant's own slowest rate if it can,
        and the notes say so. So does "rejection", which leaves the least of
        a step d in ``a y = b u + d`` after `rejection_time`, as a share of the peak that d causes.
    rejection_time : float, optional
        In seconds, or in samples where dt is True.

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
    checks.choice(objective, "objective", get_args(Objective))
    if (objective == "rejection") != (rejection_time is not None):
        raise ValueError("objective='rejection' and rejection_time go together")
    sensitivity_bounds = as_sensitivity_bounds(max_sensitivity, sensitivity_bounds)
    if (order is None) == (structure is None):
        raise ValueError("give either order or structure")
    if structure is not None:
        order, integrator = _STRUCTURES[checks.choice(structure, "structure", _STRUCTURES)], True
    factors = Factors.of(integrator, fixed_p, fixed_q)
    free = factors.free_order(order)
    given_radius = pole_bounds(region, family.dt)[0].level
    settled = 0
    if rejection_time is not None:
        samples = REJECTION_TIME(rejection_time) / family.dt
        checks.within_limit(samples, _MAX_REJECTION, "rejection_time, in samples,")
        settled = max(math.ceil(samples - 1e-9), 1)
        if static_gain(factors.p):
            raise ValueError(
                "objective='rejection' needs integrator=True, or a step never dies away"
            )
    notes = factors.require_possible(family, region)
    rate = plant_rate((G.b, G.a) for G in first_members(family))
    task = _Task(region, factors, sensitivity_bounds, objective, settled, rate)

    nominal, last = nominal_plant(family), list[Hint]()

    def propose(members: list[Plant], convex: bool) -> Iterator[Candidate[Controller]]:
        for iterate in task.search(PlantFamily(members), free, convex, last[-1:]):
            p, q = np.split(iterate.x, [free[0] + 1])
            if controller := factors.controller(q, p, nominal):
                last.append(Hint.of(iterate))
                own = notes
                if (radius := iterate.problem.bounds[0].level) < given_radius:
                    own += (default_speed_note(radius, family.dt),)
                design = partial(
                    judged, family, controller, region, "robust", own, sensitivity_bounds
                )
                missed = (
                    []
                    if iterate.shortfall
                    else _missed(family, controller, iterate, objective == "speed")
                )
                yield Candidate(design, not iterate.shortfall, missed)

    # Where a box may be beyond proof, its hull is not, so the hull is tried first.
    provable = family.box and enclosable(family.box.model) and not family.box.mixture
    hull_first = [] if provable else [True]
    for convex in (*hull_first, False) if family.box and family.box.model else hull_first:
        members = first_members(family, settings.ALL_VERTICES if convex else settings.BOX_CORNERS)
        last.clear()
        closest = exchange(members, partial(propose, convex=convex))
        if closest and closest.verdict.holds:
            break
    if closest and closest.verdict.holds:
        return _with_rejection(closest, settled) if settled else closest
    reason = f"none of order {order} met the spec"
    advice = "Try a higher order, a wider spec, or a narrower family."
    if closest:
        radius, damping = text.radius(closest.verdict.radius), closest.verdict.damping
        reason += f". The closest reaches radius {radius} and damping {damping:.3f}"
        reason += f", and {closest.verdict.witness}"
    if len(pole_bounds(region, family.dt)) > 1 and not nominal.b[:4].any():
        advice += (
            " Dead time adds fast poles that a low order cannot damp: ask for settling_time and "
            "max_sensitivity alone, or sample more slowly."
        )
    raise DesignError("not-found", reason, advice, closest)


def _missed(
    family: PlantFamily, controller: Controller, iterate: Iterate, fastest: bool
) -> list[Plant]:
    """Members that lie outside the levels which the search has reached."""
    loop, problem = Loop.of(family, controller), iterate.problem
    bounds, missed = problem.thresholds(iterate.levels), list[Plant]()
    if family.box:
        share = math.exp(-settings.SENSITIVITY_MARGIN / 3)
        limits = tuple(
            SensitivityBound(bound.kind, [share * x for x in bound.limit], bound.band)
            for bound in problem.sensitivities
        )
        # Verification will find what breaks the spec, but not what is merely slower than it seems.
        on_box = PolynomialBoxLoop(loop, family.box, bounds, limits)
        missed += members_outside(on_box, surely=fastest)
    if problem.convex and settings.ALL_VERTICES < len(family) <= checks.MAX_VERTICES:
        for excess in pole_scores(loop.poles, bounds).T:
            worst = np.argsort(-excess)[: settings.MISSES_PER_BOUND]
            missed += [family[j] for j in worst if excess[j] > 0]
    return missed


def _with_rejection(design: Design[Controller], settled: int) -> Design[Controller]:
    loop = Loop.at_vertices(design.plants, design.controller)
    tops = np.tile(np.pad(design.controller.p, (0, settled)), (len(loop.poles), 1))
    y = np.abs(settled_steps(loop, tops))
    left = (y[:, settled:].max(axis=1) / y.max(axis=1)).max()
    note = f"from sample {settled}, each vertex has at most {left:.1%} of a disturbance's peak"
    return replace(design, notes=(*design.notes, note))


@dataclass(frozen=True)
class _Task:
    """All of a design but its plants and its order."""

    spec: PoleSpec
    factors: Factors
    sensitivity_bounds: SensitivityBounds
    objective: Objective
    settled: int
    rate: float

    def search(
        self, family: PlantFamily, free: tuple[int, int], convex: bool, last: list[Hint]
    ) -> list[Iterate]:
        def linear(with_q: Array, with_p: Array) -> Polynomials:
            return Polynomials.of(self.factors.columns(with_q, with_p, free))

        b, a = family.b, family.a
        tops = {"output": (0 * b, a), "complementary": (b, 0 * a), "input": (a, 0 * a)}
        bounded = {template: linear(*tops[template.kind]) for template in self.sensitivity_bounds}
        problem = Problem(
            linear(b, a), pole_bounds(self.spec, family.dt), bounded, family.dt, self.rate, convex
        )
        cost = objectives.effort(linear(*tops["input"])) if self.objective == "effort" else None
        if self.objective == "rejection":
            cost = objectives.rejection(linear(0 * b, a[:, :1]), self.settled)
        if last:
            return search(problem, cost, last, fresh=False)
        # Coefficients to spare make poles and zeros that cancel, and trap the search. So the design
        # of one order less is a start, which also means that a higher order is never worse.
        placing = b.shape[1] + len(self.factors.q) - 3, a.shape[1] + len(self.factors.p) - 3
        spare = min(free[0] - placing[0], free[1] - placing[1])
        lower, hints = (max(free[0] - 1, 0), max(free[1] - 1, 0)), []
        if spare > 0 and lower != free:
            for best in self.search(family, lower, convex, [])[:1]:
                parts = zip(np.split(best.x, [lower[0] + 1]), free)
                x = np.concatenate([np.pad(c, (0, n + 1 - len(c))) for c, n in parts])
                hints.append(Hint.of(best)._replace(x=x))
        return search(problem, cost, hints, fresh=spare <= settings.SPARE_ORDERS or not hints)
