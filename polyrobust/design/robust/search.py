"""The search behind `robust_design`: from several starts to the spec, then to the objective."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from polyrobust.algebra.bounds import UNIT_CIRCLE, Bound, measure
from polyrobust.checks import Array
from polyrobust.design import qp
from polyrobust.design.robust.objectives import Cost
from polyrobust.design.robust.step import Iterate, Problem


def begin(problem: Problem, x: Array) -> Iterate | None:
    """Any x is feasible for a large enough radius. Find one."""
    levels = np.full(len(problem.aim), np.inf)
    start = Iterate(problem, x, levels)
    if not start.posed:
        return None
    widest = math.log(max(np.abs(start.poles).max(), 0.05))
    room = 0.1 * np.clip(np.abs(start.poles - math.exp(widest)).min(), max(abs(widest), 1e-4), 1)
    for _ in range(16):
        start = replace(start, levels=np.array([widest + room, *levels[1:]]))
        if start.feasible:
            return start
        room *= 2
    return None


def advance(here: Iterate, goal: Array, *, precision: float, tries: int) -> Iterate:
    """Move the levels in a line toward `goal`, lengthening steps that work and cutting others.

    Gives up when a step would cover less than `precision` of what is left.
    """
    share = 0.2
    for _ in range(tries):
        moving = np.isfinite(goal) & (here.levels > goal)
        if not moving.any() or share < precision:
            break
        levels = here.levels.copy()
        levels[moving] = goal[moving] + (1 - share) * (levels[moving] - goal[moving])
        if moved := here.centred(levels):
            here, share = moved, min(1.6 * share, 1.0)
        else:
            share /= 3
    return here


def _with_all_bounds(here: Iterate) -> Iterate | None:
    """Bring the bounds other than the radius into force, just beyond where the loop stands."""
    problem, ceilings = here.problem, {"angle": math.pi / 2, "frequency": 50}
    for room in 0.02 * 2.0 ** np.arange(8):
        others = [
            min(measure(b.kind, here.poles).max() * (1 + room) + 1e-3 * b.level, ceilings[b.kind])
            for b in problem.bounds[1:]
        ]
        levels = np.maximum([*others, *(here.excess + room)], problem.aim[1:])
        if (joined := replace(here, levels=np.append(here.levels[0], levels))).feasible:
            return joined
    return None


def reach(start: Iterate) -> Iterate:
    """Stabilise, and then tighten all the bounds together.

    The radius starts tighter than a loose spec asks, and gives way only when it must: poles
    that are let onto the unit circle cancel against the controller, and are hard to bring back.
    """
    problem, aim = start.problem, start.problem.aim
    radius_only = len(aim) == 1
    radius = min(aim[0], -problem.pace / 4) if radius_only else min(aim[0], -problem.pace) / 20
    here = advance(start, np.append(radius, start.levels[1:]), precision=2e-4, tries=150)
    if radius_only or here.levels[0] >= 0 or not (joined := _with_all_bounds(here)):
        return here
    for _ in range(3):
        here = advance(joined, aim, precision=3e-3, tries=120)
        joined = replace(here, levels=np.append(min(here.levels[0] / 4, aim[0]), here.levels[1:]))
        if not shortfall(here) or here.levels[0] >= aim[0] or not joined.feasible:
            break
    return here


def shortfall(iterate: Iterate) -> float:
    """How far the levels are from the aim; zero once they have reached it."""
    return float(np.minimum(np.maximum(iterate.levels - iterate.problem.aim, 0), 10).sum())


def quicken(start: Iterate, precision: float) -> list[Iterate]:
    """Shrink the radius until a step gains less than `precision` of the decay rate."""
    path, step = [start], max(-0.5 * start.levels[0], start.problem.pace / 50)
    for _ in range(int(4 / math.sqrt(precision))):
        here = path[-1]
        if step < -precision * here.levels[0] or here.levels[0] < math.log(1e-3):
            break
        if moved := here.centred(np.array([here.levels[0] - step, *here.levels[1:]])):
            path.append(moved)
            step = min(1.5 * step, 0.5)
        else:
            step /= 3
    return path


def descend(start: Iterate, precision: float, cost: Cost) -> list[Iterate]:
    """Lower a cost, within the spec, by Levenberg-Marquardt steps."""
    if (loose := replace(start, levels=start.problem.aim)).feasible:
        start = loose
    path, here, caution, idle = [start], cost(start), 1.0, 0
    negligible = 1e-12 * here.value
    for _ in range(120):
        if idle >= 3 or caution > 1e5 or here.value <= negligible:
            break
        moved = path[-1].descended(here.slope, here.residual, caution)
        if moved and (there := cost(moved)).value < here.value:
            idle = idle + 1 if there.value > (1 - precision) * here.value else 0
            path.append(moved)
            here, caution = there, max(caution / 4, 1e-6)
        else:
            caution *= 8
    return path


def starting_points(problem: Problem) -> Iterator[Array]:
    """Controllers that fit the loop to a repeated pole, at a few speeds, and none at all."""
    basis, n = problem.characteristic, problem.characteristic.degree
    pace = max(1 - problem.bounds[0].level, problem.pace)
    moving = np.count_nonzero(np.abs(problem.open_loop) > 1e-9, axis=1).max()
    for gap in dict.fromkeys([min(2 * pace, 0.6), 1.0, math.sqrt(pace) * 0.8, pace / 2]):
        poles = np.full(n, 1 - gap)
        poles[2 * moving + 1 :] = 0  # dead time
        z = UNIT_CIRCLE.boundary(UNIT_CIRCLE.grid(poles + 0j, problem.points))
        rows = qp.real_rows(basis(z) / (z[:, None] - poles).prod(axis=1)[:, None, None])
        ones = np.repeat([1.0, 0.0], len(rows) // 2)
        if (x := qp.least_squares(rows, ones, rows[:0], ones[:0], qp.lawson_hanson)) is not None:
            yield x
    yield np.eye(basis.about_zero.shape[1])[0]


@np.errstate(all="ignore")  # a step that overflows is refused like any other bad step
def search(problem: Problem, cost: Cost | None, hints: Sequence[Array] = ()) -> list[Iterate]:
    """Iterates to offer for verification, the best first; or the closest, if none got there.

    With no cost, the objective is the radius. `hints` are further starting points.
    """
    starts = (begin(problem, x) for x in (*hints, *starting_points(problem)))
    reached = sorted((reach(start) for start in starts if start), key=shortfall)
    good = [iterate for iterate in reached if not shortfall(iterate)]
    if not good:
        return reached[:1]
    if cost and problem.bounds[0].level == 1:
        # Nothing bounds the radius, so the cheapest loop may be one on the edge of stability.
        fastest = min((quicken(iterate, 3e-2)[-1] for iterate in good), key=lambda it: it.levels[0])
        radius = Bound("radius", math.exp(max(fastest.levels[0], -problem.pace) / 4))
        good = [replace(fastest, problem=replace(problem, bounds=(radius, *problem.bounds[1:])))]

    def improve(start: Iterate, precision: float) -> list[Iterate]:
        return descend(start, precision, cost) if cost else quicken(start, precision)

    def rank(path: list[Iterate]) -> float:
        return cost(path[-1]).value if cost else path[-1].levels[0]

    paths = [[iterate] for iterate in good]
    for precision, survivors in ((3e-2, len(paths)), (3e-3, 2), (4e-4, 1)):
        paths[:survivors] = [path + improve(path[-1], precision)[1:] for path in paths[:survivors]]
        paths.sort(key=rank)
    retreat = dict.fromkeys(max(len(paths[0]) - 2**k, 0) for k in range(10))
    return [paths[0][i] for i in retreat] + [path[0] for path in paths[1:]]
