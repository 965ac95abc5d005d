"""This module gives each plant a simplex of its own, which moves with its closed loop.

One simplex cannot hold a wide family. But each plant's closed loop is a generator too, and lies
inside its own simplex, so the present controller is always feasible. The method is an
interior-point continuation, and one step is this:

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
from polyrobust.design.robust import half_plane_costs, settings
from polyrobust.design.robust.half_plane_costs import Cost
from polyrobust.design.robust.half_plane_problem import HalfPlaneProblem, Levels
from polyrobust.design.robust.half_plane_step import Iterate
from polyrobust.design.robust.starts import starting_points
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.polytope import simplex_vertices, warp_matrix
from polyrobust.polynomials.reflection import reflection_jacobian

# A warp rule chooses the warp for the present poles, which are scaled into the unit disk.
WarpRule = Callable[[Array], float]

COSTLY_DEGREE = 60  # above this degree, a warp would lose the accuracy of the coefficients

_KEPT_WEIGHT = 0.1  # the fraction of each barycentric weight in its simplex that a step must leave
_FIRST_GAP = 0.2  # the first gap from the worst pole to its bound, relative to the way to the spec
_KEPT_GAP = 0.8  # the fraction of that gap which is left after each move of the bounds
_STALLED_GAP = 5e-3  # a gap under this fraction of its bound's scale ends the continuation
_MAX_MOVES = 300  # moves of the bounds in one continuation
_MAX_HALVINGS = 8  # step lengths that the line search tries
# One step for each move of the bounds stays near its start, but it ends in a crawl. So the closest
# attempts are continued with many steps for each move.
_CONTINUED_ATTEMPTS = 3
_CENTRING_STEPS = 30  # the most steps for each move in those
_CENTRED = 1e-3  # a step that lowers the log cost by less than this is the last before a move
_DAMPING = 1e-4  # the weight in a step on the change in the loops
_WARP_STRENGTHS = (1, 0.5)  # the first suits fast sampling, but it leans toward low gains
_MAX_WARP = 1 - 1e-9  # a warp of 1 would be singular
_EXPAND_ABOUT_ONE = 0.5  # above this warp, coefficients in powers of z - 1 are more accurate
_BOUNDARY_POINTS = 120  # points along each boundary other than the radius
_BARRIER_WEIGHTS = (0.3, 0.1)  # the barrier's weights against the noise gain, in turn
_NOISE_GAIN_STEPS = 15  # the most steps at each of those weights


@np.errstate(all="ignore")  # a step that overflows is refused like any other bad step
def search(
    problem: HalfPlaneProblem,
    noise_numerator: Polynomials,
    warp: float | None,
    warm_starts: Sequence[Array],
) -> Iterate | None:
    """Return an iterate that meets the spec, or else the closest, or None if no start is usable.

    `noise_numerator` is the basis of the noise gain's numerator. With no `warp`, one is chosen at
    each step. The unknowns in `warm_starts` are tried before the standard starts.
    """
    uses_default_decay = problem.bounds[0].level == 1
    if uses_default_decay:
        problem = problem.with_decay(problem.plant_rate / RATE_DIVISOR)
    rules: list[WarpRule]
    if warp is not None or problem.characteristic.degree > COSTLY_DEGREE:
        rules = [lambda _: warp or 0.0]
    else:
        rules = [partial(_spreading_warp, strength) for strength in _WARP_STRENGTHS]
    attempts: list[tuple[Iterate, WarpRule]] = []

    def closest_attempts() -> list[tuple[Iterate, WarpRule]]:
        """Return the few attempts so far that are nearest to the spec, the nearest first."""
        return sorted(attempts, key=lambda attempt: attempt[0].shortfall)[:_CONTINUED_ATTEMPTS]

    def starts() -> Iterator[tuple[Array, WarpRule, int]]:
        """Yield each start with its warp rule, and the number of steps for each move."""
        yield from product(warm_starts, rules, [1])
        yield from product(reversed(list(starting_points(problem))), rules, [1])
        for attempt, attempt_rule in closest_attempts():
            yield attempt.x, attempt_rule, _CENTRING_STEPS

    for x, rule, steps in starts():
        clock.report("moving a simplex with each member")
        reached = _continuation(problem, x, rule, steps)
        if reached:
            attempts.append((reached, rule))
        if (reached and not reached.shortfall) or clock.expired():
            break
    if not attempts:
        return None
    best, rule = closest_attempts()[0]
    if best.shortfall and uses_default_decay and best.levels.log_radius < 0:
        slower = problem.with_decay(-best.levels.log_radius / RATE_DIVISOR)
        best = _continuation(slower, best.x, rule, 1) or best
    if best.shortfall:
        return best
    return _lower_noise_gain(best, half_plane_costs.effort(noise_numerator), rule)


def _centre(
    current: Iterate, rule: WarpRule, steps: int, effort: Cost | None = None, weight: float = 1
) -> Iterate:
    """Take up to `steps` steps at fixed levels, while they lower the cost noticeably."""
    for _ in range(steps):
        if clock.expired():
            break
        moved = _step(current, rule, effort, weight)
        if moved is None:
            break
        current, improvement = moved
        if improvement < _CENTRED:
            break
    return current


def _worst_pole_levels(current: Iterate) -> Array:
    """Return the levels that the poles just meet: their log radius, and then each other bound's."""
    radius, *others = (bound.measure(current.poles).max() for bound in current.problem.bounds)
    return np.array([math.log(max(radius, settings.MIN_RADIUS)), *others])


def _with_levels(current: Iterate, levels: Array) -> Iterate:
    """Return the iterate with its pole bounds at these levels. An infinite one is not in force."""
    return replace(
        current,
        levels=Levels(levels[0], levels[1:], np.zeros(0)),
        earlier_poles=current.poles_by_plant,
    )


def _continuation(
    problem: HalfPlaneProblem, x: Array, rule: WarpRule, steps: int
) -> Iterate | None:
    """Move the bounds toward the spec while the poles follow, with up to `steps` for each move.

    The result carries the levels that it meets. It is None if the loop at x is ill-posed.
    """
    current = Iterate(problem, x, problem.goal)
    if not current.well_posed:
        return None
    # Each of these arrays has an entry for the log radius, and then one for each other bound.
    goal = np.r_[problem.goal.log_radius, problem.goal.pole_limits]
    ceilings = np.array([np.inf, *(settings.ENTRY_CEILINGS[b.kind] for b in problem.bounds[1:])])
    scales = np.abs(goal)
    scales[0] = max(scales[0], problem.plant_rate / RATE_DIVISOR)
    levels = np.full(len(goal), np.inf)
    for _ in range(_MAX_MOVES):
        worst = _worst_pole_levels(current)
        if np.all(worst < goal):
            return replace(current, levels=problem.goal)
        # The radius is in force from the start, and the other bounds once the loops are stable.
        may_enter = (worst[0] < 0) | np.isinf(ceilings)
        is_entering = np.isinf(levels) & (worst < ceilings) & may_enter
        first_gap = _FIRST_GAP * np.maximum(np.abs(worst - goal), scales)
        first_levels = np.minimum(worst + first_gap, ceilings)
        levels = np.where(is_entering, first_levels, worst + _KEPT_GAP * (levels - worst))
        levels = np.maximum(levels, goal)
        is_stalled = (levels - worst < _STALLED_GAP * scales) & (worst > goal)
        if np.any(is_stalled) or clock.expired():
            break
        current = _centre(_with_levels(current, levels), rule, steps)
    return _with_levels(current, _worst_pole_levels(current))


def _lower_noise_gain(current: Iterate, effort: Cost, rule: WarpRule) -> Iterate:
    """Lower ``log(effort) + weight log(barrier)`` within the spec, for falling weights."""
    for weight in _BARRIER_WEIGHTS:
        current = _centre(current, rule, _NOISE_GAIN_STEPS, effort, weight)
    return current


def _step(
    current: Iterate, rule: WarpRule, effort: Cost | None = None, weight: float = 1
) -> tuple[Iterate, float] | None:
    """Take a Gauss-Newton step inside every simplex, with a backtracking line search.

    Return the new iterate and the fall in ``weight log(barrier) + log(effort)``, or None if no
    step lowers that.
    """
    barrier = _Barrier.around(current, rule)
    direction = _gauss_newton_direction(current, barrier, effort, weight)
    if direction is None:
        return None

    def cost(iterate: Iterate) -> float:
        """Return the cost of an iterate, with the current barrier."""
        residual, _ = barrier.linearised(iterate.x)
        value = weight * np.log(np.sum(residual**2))
        if effort and np.isfinite(value):
            return value + np.log(effort(iterate).value)
        return value

    before = cost(current)
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        x = current.x + length * direction
        x = x / np.abs(x).max()
        trial = Iterate(current.problem, x, current.levels, current.poles_by_plant)
        if not trial.well_posed:
            continue
        improvement = before - cost(trial)
        if improvement > 0 and _poles_are_inside(trial):
            return trial, improvement
    return None


def _gauss_newton_direction(
    current: Iterate, barrier: _Barrier, effort: Cost | None, weight: float
) -> Array | None:
    """Return the change in x that minimises the cost's model inside every simplex, or None."""
    residual, jacobian = barrier.linearised(current.x)
    norm = np.linalg.norm(residual)
    if not 0 < norm < np.inf:
        return None
    rows = [jacobian * math.sqrt(weight) / norm]
    right_sides = [-residual * math.sqrt(weight) / norm]
    if effort:
        model = effort(current)
        if not model.value:
            return None
        rows.append(model.jacobian)
        right_sides.append(-model.residual)
    changes, faces = barrier.step_constraints(current.x)
    A = np.vstack([*rows, math.sqrt(_DAMPING / len(changes)) * changes])
    b = np.concatenate([*right_sides, np.zeros(len(changes))])
    # The constraint is faces (x + d) >= _KEPT_WEIGHT faces x.
    return qp.least_squares(A, b, faces, (_KEPT_WEIGHT - 1) * faces @ current.x)


def _poles_are_inside(iterate: Iterate) -> bool:
    """Return whether the poles meet every bound that is in force."""
    bounds = iterate.problem.boundaries(iterate.levels)
    return all(bound.measure(iterate.poles).max() < bound.level for bound in bounds)


@dataclass(frozen=True)
class _Barrier:
    """This is the barrier function at fixed levels, held as linear maps from the unknowns.

    Attributes
    ----------
    loops : ndarray, shape (plants, coefficients, unknowns)
        The map to the closed loops in w, the variable that is scaled and warped.
    values, derivatives : ndarray, shape (points, plants, unknowns)
        The maps to C and to a weighted C' on the boundaries other than the radius.
    """

    loops: Array
    values: Array
    derivatives: Array

    @classmethod
    def around(cls, current: Iterate, rule: WarpRule) -> _Barrier:
        """Build the barrier at an iterate's levels, with a warp and grids that suit its poles."""
        basis = current.problem.characteristic
        radius_bound, *other_bounds = current.problem.boundaries(current.levels)
        radius = radius_bound.level
        warp = rule(current.poles / radius)
        if warp > _EXPAND_ABOUT_ONE:
            loops = basis.about_one @ warp_matrix(basis.degree, warp, radius, 1).T
        else:
            loops = basis.about_zero @ warp_matrix(basis.degree, warp, radius, 0).T
        paths = [
            bound.boundary(bound.grid(current.poles, _BOUNDARY_POINTS)) for bound in other_bounds
        ]
        # The midpoint rule along each boundary, weighted so that a pole counts alike at any speed.
        z = np.concatenate([np.zeros(0), *((path[1:] + path[:-1]) / 2 for path in paths)])
        lengths = np.concatenate([np.zeros(0), *(np.abs(np.diff(path)) for path in paths)])
        root_weights = np.sqrt(lengths * np.abs(z * (1 - z)) / (2 * np.pi))[:, None, None]
        return cls(loops.swapaxes(1, 2), basis(z), basis.derivative()(z) * root_weights)

    def linearised(self, x: Array) -> tuple[Array, Array]:
        """Return the terms whose squares add up to the barrier, and their Jacobian in x."""
        r, dr = reflection_jacobian(self.loops @ x, self.loops)
        slack = np.sqrt(1 - r**2)
        radius_terms = (r / slack).ravel()
        radius_jacobian = (dr / slack[..., None] ** 3).reshape(-1, len(x))

        C = (self.values @ x)[..., None]
        log_derivative = (self.derivatives @ x)[..., None] / C
        boundary_terms = qp.real_rows(log_derivative)[:, 0]
        boundary_jacobian = qp.real_rows((self.derivatives - log_derivative * self.values) / C)
        return (
            np.concatenate([radius_terms, boundary_terms]),
            np.vstack([radius_jacobian, boundary_jacobian]),
        )

    def step_constraints(self, x: Array) -> tuple[Array, Array]:
        """Return rows that measure a change in the loops, and rows that confine a step from x.

        The latter are positive inside each loop's own simplex and half-planes.
        """
        monic = self.loops / (self.loops @ x)[:, :1, None]
        r, _ = reflection_jacobian(monic @ x, monic)
        barycentric = np.linalg.solve(simplex_vertices(r).swapaxes(1, 2), monic)
        half_planes = (self.values / (self.values @ x)[..., None]).real
        faces = np.vstack([barycentric.reshape(-1, len(x)), half_planes.reshape(-1, len(x))])
        return monic.reshape(-1, len(x)), faces


def _spreading_warp(strength: float, poles: Array) -> float:
    """Return a warp that spreads out stable poles. At a `strength` of 1, their middle goes to 0.

    The middle is the geometric mean of ``|(1 - z) / (1 + z)|``, their frequency by Tustin's map.
    """
    middle = np.exp(strength * np.log(np.abs((1 - poles) / (1 + poles))).mean())
    return float(np.clip((1 - middle) / (1 + middle), 0, _MAX_WARP))
