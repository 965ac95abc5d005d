"""The search behind `robust_design`, for any closed loop that is linear in its unknowns.

All roots of a hull lie inside a boundary exactly when the values ``C_j(z)`` lie in a half-plane
``Re(C_j conj(u)) > 0`` at each of its points, with u winding once per root. For fixed u that is
linear in the unknowns x, whatever the boundary's shape. So the search alternates: it takes u
from the middle of the present values, moves the boundary toward the spec, and solves a QP for
an x that fits. Every iterate is feasible for the boundary that it has reached.

A bound ``|N / C| < M`` says that ``C - N / w`` is not zero for any ``|w| >= M``. It enters the
same QP, with a half-plane for each of a few phases of w.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polyrobust.algebra.bounds import UNIT_CIRCLE, Bound, measure
from polyrobust.algebra.hull import Sector, peak_ratio
from polyrobust.algebra.polynomials import Polynomials
from polyrobust.checks import Array
from polyrobust.design import qp
from polyrobust.model.spec import SensitivityBound

_PHASES = np.array([0, 0.25, -0.25, 0.7, -0.7, 1.6, -1.6])
_CLEARANCE = 0.05  # of a pole's distance from z = 1
_INSIDE = 2e-3  # the search aims this far inside each bound, so that a proof has room


@dataclass(frozen=True)
class Problem:
    """Polynomials of shape (vertices, unknowns), which x mixes into those of the loop.

    `effort` is the numerator whose H2 norm measures the controller's gentleness.
    """

    characteristic: Polynomials
    effort: Polynomials
    bounds: tuple[Bound, ...]
    templates: Mapping[SensitivityBound, Polynomials]
    dt: float

    @property
    def points(self) -> int:
        return 70 + 9 * self.characteristic.degree

    @cached_property
    def aim(self) -> Array:
        """The levels to reach: log radius, the other bounds, and log excess of the templates."""
        radius = math.log(self.bounds[0].level)
        others = [bound.level * (1 - _INSIDE) for bound in self.bounds[1:]]
        excess = [-5 * _INSIDE] * len(self.templates)
        return np.array([radius - min(_INSIDE * -radius, 2e-4) - 1e-9, *others, *excess])

    @cached_property
    def open_loop(self) -> Array:
        """The poles without feedback: the first unknown alone."""
        return self.characteristic[:, 0].roots()

    @cached_property
    def pace(self) -> float:
        """How far from z = 1 the plant's slowest pole lies, integrators aside."""
        gaps = np.abs(self.open_loop - 1)
        return float(gaps[gaps > 1e-9].min(initial=0.5))

    def boundaries(self, levels: Array) -> list[Bound]:
        """The pole bounds at these levels. An infinite level is not yet in force."""
        values = [math.exp(levels[0]), *levels[1:]]
        return [Bound(b.kind, float(v)) for b, v in zip(self.bounds, values) if math.isfinite(v)]


@dataclass(frozen=True)
class Iterate:
    """Unknowns x, and the levels that they are meant to meet."""

    problem: Problem
    x: Array
    levels: Array

    @cached_property
    def loop(self) -> Polynomials:
        return self.problem.characteristic.mix(self.x)

    @cached_property
    def poles(self) -> Array:
        return self.loop.roots().ravel()

    @cached_property
    def circle(self) -> Array:
        return UNIT_CIRCLE.grid(self.poles, self.problem.points)

    @property
    def posed(self) -> bool:
        """Whether the leading coefficient keeps one sign, so that no pole is infinite."""
        lead = self.loop.about_zero[:, 0] / np.abs(self.loop.about_zero).max()
        return bool(lead.min() > 1e-100 or lead.max() < -1e-100)

    @cached_property
    def _sectors(self) -> list[tuple[Array, Array]]:
        """For each boundary, a fine grid and the angle that the values span along it."""
        found = []
        for bound in self.problem.boundaries(self.levels):
            t = _subdivide(bound.grid(self.poles, self.problem.points), 4)
            found.append((t, Sector.around(self.loop(bound.boundary(t))).width))
        return found

    @cached_property
    def grids(self) -> list[Array]:
        """Points along each boundary, the narrow passes included."""
        return [
            t[(np.arange(len(t)) % 4 == 0) | _summits(width, 2.0)] for t, width in self._sectors
        ]

    @cached_property
    def peaks(self) -> list[tuple[Array, Array]]:
        """For each template, frequencies and the worst member's ratio to the limit there."""
        found = []
        for template, top in self.problem.templates.items():
            t, limit = template._on(_subdivide(self.circle, 2), self.problem.dt)
            z = UNIT_CIRCLE.boundary(t)
            ratio = peak_ratio(top.mix(self.x)(z), self.loop(z))[0] / limit
            size = np.abs(ratio)
            kept = (np.arange(len(t)) % 4 == 0) | _summits(size, size.max() / 2)
            found.append((t[kept], ratio[kept]))
        return found

    @property
    def excess(self) -> Array:
        return np.log([np.abs(ratio).max() + 1e-300 for _, ratio in self.peaks])

    @property
    def feasible(self) -> bool:
        bounds, allowed = (
            self.problem.boundaries(self.levels),
            self.levels[len(self.problem.bounds) :],
        )
        return bool(
            self.posed
            and all(measure(bound.kind, self.poles).max() < bound.level for bound in bounds)
            and all(width.max() < np.pi for _, width in self._sectors)
            and (np.isinf(allowed).all() or np.all(self.excess < allowed + 2 * _INSIDE))
        )

    @cached_property
    def effort(self) -> float:
        """The mean square of the effort's H2 norm over the vertices."""
        t = _subdivide(self.circle, 4)
        z = UNIT_CIRCLE.boundary(t)
        gain = np.abs(self.problem.effort.mix(self.x)(z) / self.loop(z)) ** 2
        return float(np.trapezoid(gain.mean(axis=1), t))

    def pole_rows(self, levels: Array, guide: Iterate) -> Array:
        """``C_j(z) conj(u)`` on the boundaries at `levels`, with u from the present boundaries.

        The points are those that `guide` finds critical. Each row is divided by the size that
        it would have if no pole were close to the boundary, which pushes such poles inward.
        """
        problem, rows = self.problem, []
        poles = self.poles.reshape(len(self.loop), -1)
        pairs = zip(problem.boundaries(self.levels), problem.boundaries(levels))
        for (old, new), t in zip(pairs, guide.grids):
            before, after = old.boundary(t), new.boundary(t)
            u = Sector.around(self.loop(before)).direction[:, None]
            clearance = (
                _CLEARANCE * np.minimum(np.abs(poles - 1), 1) * np.abs(before)[:, None, None]
            )
            size = np.hypot(np.abs(before[:, None, None] - poles), clearance).prod(axis=-1)
            size *= np.abs(
                self.loop.about_zero[:, 0] * (after / before)[:, None] ** (poles.shape[1] / 2)
            )
            rows.append(problem.characteristic(after) / (u * size)[..., None])
        return np.concatenate(rows).reshape(-1, len(self.x))

    def peak_rows(self, levels: Array, guide: Iterate, floor: float) -> Array:
        """``Re((C_j - N_j / w) conj(u))`` wherever `guide` comes within `floor` of a template."""
        problem, rows = self.problem, [np.zeros((0, len(self.x)))]
        now, wanted = (np.exp(v[len(problem.bounds) :]) for v in (self.levels, levels))
        in_force = (
            zip(problem.templates.items(), guide.peaks, now, wanted)
            if np.isfinite(now).any()
            else ()
        )
        for (template, top), (t, ratio), old, new in in_force:
            near = np.abs(ratio) > floor * new
            z = UNIT_CIRCLE.boundary(t[near])
            limit = np.interp(t[near], template._knots(problem.dt), template.limit)
            w = limit[:, None] * np.exp(1j * (np.angle(ratio[near])[:, None] + _PHASES))
            c, n = problem.characteristic(z), top(z)
            c_now, n_now = (c @ self.x)[..., None], (n @ self.x)[..., None]
            values = c_now - n_now / (w[:, None] * old * (1 + 2 * _INSIDE))
            turn = Sector.around(values.swapaxes(1, 2)).direction[:, None] * np.abs(c_now)
            of_c, of_n = 1 / turn, -1 / (turn * w[:, None] * new)
            mixing = np.stack([of_c.real, -of_c.imag, of_n.real, -of_n.imag], axis=-1)
            parts = np.stack([c.real, c.imag, n.real, n.imag], axis=-2)
            rows.append((mixing @ parts).reshape(-1, len(self.x)))
        return np.vstack(rows)

    def centred(self, levels: Array) -> Iterate | None:
        """An x well inside the half-planes at `levels`, if there is one.

        A solution that slips between the points adds its own critical ones, for another try.
        """
        guide, poles, peaks = self, [], []
        for floor in (0.45, 0.98, 0.98, 0.98):
            poles.append(self.pole_rows(levels, guide))
            peaks.append(self.peak_rows(levels, guide, floor))
            A, G = qp.real_rows(poles[0]), np.vstack([*(rows.real for rows in poles), *peaks])
            h = np.where(np.arange(len(G)) < sum(map(len, poles)), 1, 0.02)
            x = qp.least_squares(A, np.zeros(len(A)), G, h, qp.lawson_hanson)
            if x is None or not (guide := Iterate(self.problem, x / np.abs(x).max(), levels)).posed:
                break
            if guide.feasible:
                return guide
        return None

    def gentler(self, caution: float) -> Iterate | None:
        """A Gauss-Newton step on the effort that keeps part of every present margin."""
        poles, peaks = self.pole_rows(self.levels, self), self.peak_rows(self.levels, self, 0.3)
        t = _subdivide(self.circle, 2)
        z, weight = UNIT_CIRCLE.boundary(t), np.sqrt(np.gradient(t) / len(self.loop) / self.effort)
        top, bottom = self.problem.effort(z) * weight[:, None, None], self.problem.characteristic(z)
        c = (bottom @ self.x)[..., None]
        gain = (top @ self.x)[..., None] / c
        change = qp.real_rows(poles) * math.sqrt(caution / len(poles))
        A = np.vstack([qp.real_rows((top - gain * bottom) / c), change])
        b = np.concatenate([-qp.real_rows(gain)[:, 0], np.zeros(len(change))])
        G = np.vstack([poles.real, peaks])
        margin = G @ self.x
        step = qp.least_squares(A, b, G, -np.where(margin > 0, 0.7, 1) * margin, qp.lawson_hanson)
        if step is None or not (moved := replace(self, x=self.x + step)).feasible:
            return None
        return moved


def _subdivide(t: Array, parts: int) -> Array:
    return np.interp(np.arange((len(t) - 1) * parts + 1) / parts, np.arange(len(t)), t)


def _summits(values: Array, floor: float) -> Array:
    """The local maxima above `floor` and their neighbours, and both ends."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    top = (values > padded[:-2]) & (values >= padded[2:]) & (values > floor)
    top[[0, -1]] = True
    return np.convolve(top, [1, 1, 1])[1:-1] > 0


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


def advance(start: Iterate, goal: Array, *, precision: float, tries: int) -> list[Iterate]:
    """Move the levels in a line toward `goal`, lengthening steps that work and cutting others.

    Gives up when a step would cover less than `precision` of what is left.
    """
    path, share = [start], 0.2
    for _ in range(tries):
        here = path[-1]
        moving = np.isfinite(goal) & (here.levels > goal)
        if not moving.any() or share < precision:
            break
        levels = here.levels.copy()
        levels[moving] = goal[moving] + (1 - share) * (levels[moving] - goal[moving])
        if moved := here.centred(levels):
            path.append(moved)
            share = min(1.6 * share, 1.0)
        else:
            share /= 3
    return path


def reach(start: Iterate) -> Iterate:
    """Stabilise, bring the other bounds into force where they stand, and tighten them all.

    The radius starts tighter than a loose spec asks, and gives way only when it must: poles
    that are let onto the unit circle cancel against the controller, and are hard to bring back.
    """
    problem, aim = start.problem, start.problem.aim
    goal = np.array([min(aim[0], -problem.pace / 4), *start.levels[1:]])
    if len(aim) > 1:
        goal[0] = min(aim[0] / 20, -problem.pace / 20)
    here = advance(start, goal, precision=2e-4, tries=150)[-1]
    if len(aim) == 1 or here.levels[0] >= 0:
        return here
    for room in 0.02 * 2.0 ** np.arange(8):
        worst = [
            measure(b.kind, here.poles).max() * (1 + room) + 1e-3 * b.level for b in problem.bounds
        ]
        worst = [
            min(v, math.pi / 2 if b.kind == "angle" else 50) for v, b in zip(worst, problem.bounds)
        ]
        levels = np.maximum(
            [here.levels[0], *worst[1:], *(here.excess + room)], [-np.inf, *aim[1:]]
        )
        if (joined := replace(here, levels=levels)).feasible:
            break
    else:
        return here
    for _ in range(3):
        here = advance(joined, aim, precision=3e-3, tries=120)[-1]
        joined = replace(here, levels=np.array([min(here.levels[0] / 4, aim[0]), *here.levels[1:]]))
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


def soften(start: Iterate, precision: float) -> list[Iterate]:
    """Lower the effort, within the spec, by Levenberg-Marquardt steps."""
    if (loose := replace(start, levels=start.problem.aim)).feasible:
        start = loose
    path, caution, idle = [start], 1.0, 0
    for _ in range(120):
        here = path[-1]
        if idle >= 3 or caution > 1e5 or here.effort <= 1e-12 * start.effort:
            break
        moved = here.gentler(caution)
        if moved and moved.effort < here.effort:
            idle = idle + 1 if moved.effort > (1 - precision) * here.effort else 0
            path.append(moved)
            caution = max(caution / 4, 1e-6)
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
def search(problem: Problem, objective: str) -> list[Iterate]:
    """Iterates to offer for verification, the best first; or the closest, if none got there."""
    starts = (begin(problem, x) for x in starting_points(problem))
    reached = sorted((reach(start) for start in starts if start), key=shortfall)
    good = [iterate for iterate in reached if not shortfall(iterate)]
    if not good:
        return reached[:1]
    if objective == "effort" and problem.bounds[0].level == 1:
        # Nothing bounds the radius, so the gentlest loop would be one on the edge of stability.
        fastest = min((quicken(iterate, 3e-2)[-1] for iterate in good), key=lambda it: it.levels[0])
        radius = Bound("radius", math.exp(max(fastest.levels[0], -problem.pace) / 4))
        good = [replace(fastest, problem=replace(problem, bounds=(radius, *problem.bounds[1:])))]
    improve = quicken if objective == "speed" else soften

    def rank(path: list[Iterate]) -> float:
        return path[-1].levels[0] if objective == "speed" else path[-1].effort

    paths = [[iterate] for iterate in good]
    for precision, survivors in ((3e-2, len(paths)), (3e-3, 2), (4e-4, 1)):
        paths[:survivors] = [path + improve(path[-1], precision)[1:] for path in paths[:survivors]]
        paths.sort(key=rank)
    retreat = dict.fromkeys(max(len(paths[0]) - 2**k, 0) for k in range(10))
    return [paths[0][i] for i in retreat] + [path[0] for path in paths[1:]]
