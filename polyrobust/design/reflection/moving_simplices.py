"""A simplex for each member, which moves with it.

One simplex cannot hold a wide family. But each member's closed loop is a generator too, and lies
inside its own simplex, so the present controller is always feasible. One step is this:

1. Scale z by a radius a little above the worst pole, and warp it, so that every loop is stable.
2. With r the reflection coefficients of all those loops, take a Gauss-Newton step on the barrier
   ``sum r^2 / (1 - r^2)``, by quadprog, in which each loop stays inside its own simplex.
3. Move the radius toward the new worst pole.

A bound on the damping or the frequency moves in the same way. Its barrier is the mean square of
``C' / C`` along its boundary, and its half-planes ``Re(C_new / C) > 0`` join the simplices. Once
the spec is met, the same steps lower the noise gain, while the barrier keeps the poles inside.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from polyrobust import clock
from polyrobust.checks import Array
from polyrobust.design import qp
from polyrobust.design.policy import RATE_DIVISOR
from polyrobust.design.robust import objectives, settings
from polyrobust.design.robust.half_plane_problem import Levels, Problem
from polyrobust.design.robust.half_plane_step import Iterate
from polyrobust.design.robust.objectives import Cost
from polyrobust.design.robust.starts import starting_points
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.polytope import simplex_vertices, warp_matrix
from polyrobust.polynomials.reflection import reflection_slopes

Warp = Callable[[Array], float]  # chooses one for the poles

COSTLY_DEGREE = 60  # above it, a warp would lose the coefficients

_KEPT_WEIGHT = 0.1  # the share of each weight in its simplex that a step must leave
_FIRST_GAP = 0.2  # from the worst pole to its bound, as a share of the way to the spec
_KEPT_GAP = 0.8  # the share of the gap from the worst pole to its bound that is left after a step
_STALLED = 5e-3  # a gap under this share of its first size ends the approach
_STEPS, _HALVINGS = 300, 8
# One step for each move of the bounds stays near its start, but it ends in a crawl. The closest
# attempts go on with many: then the bounds wait until a step lowers the cost by less than a share.
_PURSUED, _CENTRING_STEPS, _CENTRED = 3, 30, 1e-3
_DAMPING = 1e-4  # of a step, on the change in the loops
_WARP_STRENGTHS = (1, 0.5)  # the first suits fast sampling, but it leans toward low gains
_BOUNDARY_POINTS = 120
_BARRIER_WEIGHTS, _GENTLE_STEPS = (0.3, 0.1), 15  # against the noise gain, in turn


@np.errstate(all="ignore")  # a step that overflows is refused like any other bad step
def search(
    problem: Problem,
    noise: Polynomials,
    warp: float | None,
    earlier: Sequence[Array],
) -> Iterate | None:
    """An iterate at the spec, or else the closest. `noise` is the numerator of the noise gain."""
    aim = problem
    if problem.bounds[0].level == 1:
        aim = problem.with_decay(problem.plant_rate / RATE_DIVISOR)
    attempts = list[tuple[Iterate, Warp]]()
    warps: list[Warp] = [partial(_spreading_warp, strength) for strength in _WARP_STRENGTHS]
    if warp is not None or aim.characteristic.degree > COSTLY_DEGREE:
        warps = [lambda _: warp or 0.0]

    def closest() -> list[tuple[Iterate, Warp]]:
        return sorted(attempts, key=lambda attempt: attempt[0].shortfall)[:_PURSUED]

    def starts() -> Iterator[tuple[Array, Warp, int]]:
        yield from product(earlier, warps, [1])
        yield from product(reversed(list(starting_points(aim))), warps, [1])
        yield from ((here.x, used, _CENTRING_STEPS) for here, used in closest())

    for x, used, steps in starts():
        clock.report("moving a simplex with each member")
        if reached := _approach(aim, x, used, steps):
            attempts.append((reached, used))
        if (reached and not reached.shortfall) or clock.expired():
            break
    if not attempts:
        return None
    best, used = closest()[0]
    if best.shortfall and aim is not problem and best.levels.log_radius < 0:
        slower = problem.with_decay(-best.levels.log_radius / RATE_DIVISOR)
        best = _approach(slower, best.x, used, 1) or best
    return best if best.shortfall else _gentle(best, objectives.effort(noise), used)


def _centred(
    here: Iterate, warp: Warp, steps: int, effort: Cost | None = None, weight: float = 1
) -> Iterate:
    for _ in range(steps):
        if clock.expired() or not (moved := _step(here, warp, effort, weight)):
            break
        here, gain = moved
        if gain < _CENTRED:
            break
    return here


def _worst(here: Iterate) -> Array:
    """Where the poles stand: the logarithm of their radius, and then by each other bound."""
    radius, *others = (bound.measure(here.poles).max() for bound in here.problem.bounds)
    return np.array([math.log(max(radius, 1e-3)), *others])


def _at(here: Iterate, levels: Array) -> Iterate:
    """With bounds at these levels. An infinite one is not in force."""
    moved = replace(here, levels=Levels(levels[0], levels[1:], np.zeros(0)))
    return replace(moved, earlier_poles=here.poles.reshape(len(here.loop), -1))


def _approach(problem: Problem, x: Array, warp: Warp, steps: int) -> Iterate | None:
    """Move the bounds toward the spec, each time after `steps`, while the poles give way."""
    here = Iterate(problem, x, problem.target)
    if not here.well_posed:
        return None
    target = np.r_[problem.target.log_radius, problem.target.pole_limits]
    ceilings = np.array([np.inf, *(settings.ENTRY_CEILINGS[b.kind] for b in problem.bounds[1:])])
    sizes = np.maximum(np.abs(target), np.eye(len(target))[0] * problem.plant_rate / RATE_DIVISOR)
    levels = np.full(len(target), np.inf)
    for _ in range(_STEPS):
        worst = _worst(here)
        if np.all(worst < target):
            return replace(here, levels=problem.target)
        entering = np.isinf(levels) & (worst < ceilings) & ((worst[0] < 0) | np.isinf(ceilings))
        first = np.minimum(worst + _FIRST_GAP * np.maximum(np.abs(worst - target), sizes), ceilings)
        levels = np.where(entering, first, worst + _KEPT_GAP * (levels - worst))
        levels = np.maximum(levels, target)
        if np.any((levels - worst < _STALLED * sizes) & (worst > target)) or clock.expired():
            break
        here = _centred(_at(here, levels), warp, steps)
    return _at(here, _worst(here))


def _gentle(here: Iterate, effort: Cost, warp: Warp) -> Iterate:
    """Lower ``log(noise gain) + weight log(barrier)``."""
    for weight in _BARRIER_WEIGHTS:
        here = _centred(here, warp, _GENTLE_STEPS, effort, weight)
    return here


def _step(
    here: Iterate, warp: Warp, effort: Cost | None = None, weight: float = 1
) -> tuple[Iterate, float] | None:
    """A Gauss-Newton step inside every simplex, halved until the cost falls, and by how much."""
    barrier = _Barrier.around(here, warp)
    residual, slope = barrier.linearised(here.x)
    size = np.linalg.norm(residual)
    if not 0 < size < np.inf or (effort and not effort(here).value):
        return None
    rows, right = [slope * math.sqrt(weight) / size], [-residual * math.sqrt(weight) / size]
    if effort:
        model = effort(here)
        rows.append(model.slope)
        right.append(-model.residual)
    changes, faces = barrier.confinement(here.x)
    A = np.vstack([*rows, math.sqrt(_DAMPING / len(changes)) * changes])
    b = np.concatenate([*right, np.zeros(len(changes))])
    step = qp.least_squares(A, b, faces, (_KEPT_WEIGHT - 1) * faces @ here.x)

    def cost(iterate: Iterate) -> float:
        value = weight * np.log(np.sum(barrier.linearised(iterate.x)[0] ** 2))
        return value + np.log(effort(iterate).value) if effort and np.isfinite(value) else value

    before, poles = cost(here), here.poles.reshape(len(here.loop), -1)
    for share in 0.5 ** np.arange(0 if step is None else _HALVINGS):
        x = here.x + share * step
        trial = Iterate(here.problem, x / np.abs(x).max(), here.levels, poles)
        if trial.well_posed and (gain := before - cost(trial)) > 0 and _inside(trial):
            return trial, gain
    return None


def _inside(here: Iterate) -> bool:
    return all(b.measure(here.poles).max() < b.level for b in here.problem.boundaries(here.levels))


@dataclass(frozen=True)
class _Barrier:
    """Linear maps from the unknowns.

    Attributes
    ----------
    loops : ndarray, shape (members, coefficients, unknowns)
        To the closed loops in w, the variable that is scaled and warped.
    values, slopes : ndarray, shape (points, members, unknowns)
        To C and to a weighted C' on the other boundaries.
    """

    loops: Array
    values: Array
    slopes: Array

    @classmethod
    def around(cls, here: Iterate, warp: Warp) -> _Barrier:
        basis, (radius, *others) = here.problem.characteristic, here.problem.boundaries(here.levels)
        shift = warp(here.poles / radius.level)
        about_one = shift > 0.5
        coefficients = basis.about_one if about_one else basis.about_zero
        loops = coefficients @ warp_matrix(basis.degree, shift, radius.level, about_one).T
        paths = [bound.boundary(bound.grid(here.poles, _BOUNDARY_POINTS)) for bound in others]
        z = np.concatenate([np.zeros(0), *((path[1:] + path[:-1]) / 2 for path in paths)])
        lengths = np.concatenate([np.zeros(0), *(np.abs(np.diff(path)) for path in paths)])
        # Weighted so that a pole counts alike at any speed.
        roots = np.sqrt(lengths * np.abs(z * (1 - z)) / (2 * np.pi))[:, None, None]
        return cls(loops.swapaxes(1, 2), basis(z), basis.derivative()(z) * roots)

    def linearised(self, x: Array) -> tuple[Array, Array]:
        """The terms whose squares add up to the barrier, and their derivatives."""
        r, dr = reflection_slopes(self.loops @ x, self.loops)
        room = np.sqrt(1 - r**2)
        c = (self.values @ x)[..., None]
        rate = (self.slopes @ x)[..., None] / c
        residuals = (r / room).ravel(), qp.real_rows(rate)[:, 0]
        slopes = (dr / room[..., None] ** 3).reshape(-1, len(x))
        along = qp.real_rows((self.slopes - rate * self.values) / c)
        return np.concatenate(residuals), np.vstack([slopes, along])

    def confinement(self, x: Array) -> tuple[Array, Array]:
        """Rows that measure a change in the loops, and rows that are positive in the simplices."""
        monic = self.loops / (self.loops @ x)[:, :1, None]
        simplices = simplex_vertices(reflection_slopes(monic @ x, monic)[0])
        weights = np.linalg.solve(simplices.swapaxes(1, 2), monic)
        half_planes = (self.values / (self.values @ x)[..., None]).real
        faces = [rows.reshape(-1, len(x)) for rows in (weights, half_planes)]
        return monic.reshape(-1, len(x)), np.vstack(faces)


def _spreading_warp(strength: float, poles: Array) -> float:
    """At a strength of 1, the warp that takes the middle of some stable poles to w = 0."""
    spread = np.exp(strength * np.log(np.abs((1 - poles) / (1 + poles))).mean())
    return float(np.clip((1 - spread) / (1 + spread), 0, 1 - 1e-9))
