"""Where the robust search starts.

The user gives no first controller. Any controller has its poles inside some circle, however
large, so any controller can be a start. Better ones fit the closed loop to a repeated pole by
least squares, or to the plant's own poles, moved no more than the spec asks.
The search is local, so it starts from several.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.design import qp
from polyrobust.design.policy import RATE_DIVISOR
from polyrobust.design.robust import settings
from polyrobust.design.robust.half_plane_problem import Levels, Problem
from polyrobust.design.robust.half_plane_step import Iterate
from polyrobust.polynomials.root_bounds import UNIT_CIRCLE, RootBound
from polyrobust.specs.spec import SensitivityBound


class Hint(NamedTuple):
    """A starting point, with the radius that it is known to have met and the bounds it needed."""

    x: Array
    log_radius: float = math.inf
    active: tuple[RootBound | SensitivityBound, ...] = ()

    @classmethod
    def of(cls, iterate: Iterate) -> Hint:
        problem = iterate.problem
        return cls(
            iterate.x, iterate.levels.log_radius, (*problem.bounds[1:], *problem.sensitivities)
        )


def starting_points(problem: Problem) -> Iterator[Array]:
    """Controllers that fit the loop to a repeated pole, at a few speeds, and no control at all."""
    basis = problem.characteristic
    rate = max(1 - problem.bounds[0].level, problem.plant_rate)
    plant_order = np.count_nonzero(np.abs(problem.open_loop_poles) > 1e-9, axis=1).max()
    brisk, deadbeat, between = min(2 * rate, settings.MAX_START_GAP), 1.0, 0.8 * math.sqrt(rate)

    def repeated(gap: float) -> Array:
        poles = np.full(basis.degree, 1 - gap)
        poles[2 * plant_order + 1 :] = 0  # those that dead time adds
        return poles

    # The first two are the least alike, since a search may end when they agree.
    first, *others = map(repeated, dict.fromkeys([brisk, deadbeat, between, rate / 2]))
    for poles in (first, _least_moved(problem, settings.REFLECTION_DEPTH), *others):
        if (x := _fitted(problem, poles)) is not None:
            yield x
    yield np.eye(basis.about_zero.shape[1])[0]


def _least_moved(problem: Problem, depth: float) -> Array:
    """The poles of a gentle design: the plant's own, with those outside the spec moved inside.

    An observer needs those a second time. Any further poles go to z = 0.
    """
    radius = min(problem.bounds[0].level, math.exp(-problem.plant_rate / RATE_DIVISOR))
    poles = problem.open_loop_poles[np.abs(problem.open_loop_poles).sum(axis=1).argmax()]
    s = np.log(poles[np.abs(poles) > 1e-9])
    decay = -depth * math.log(radius)
    for bound in problem.bounds[1:]:
        if bound.kind == "angle":
            decay = np.maximum(decay, depth * np.abs(s.imag) / math.tan(bound.level))
    outside = -s.real < decay
    moved = np.exp(-np.maximum(decay, np.abs(s.real)) + 1j * s.imag)
    wanted = np.concatenate([moved, moved[outside], np.zeros(len(poles))])[: len(poles)]
    unpaired = np.abs(wanted[:, None] - wanted.conj()) < 1e-9
    lonely = unpaired.sum(axis=1) < (np.abs(wanted[:, None] - wanted) < 1e-9).sum(axis=1)
    return np.where(lonely, np.abs(wanted), wanted)


def _fitted(problem: Problem, poles: Array) -> Array | None:
    """The x whose closed loops, divided by the polynomial of `poles`, are nearest to 1."""
    z = UNIT_CIRCLE.boundary(UNIT_CIRCLE.grid(poles + 0j, problem.points))
    wanted = (z[:, None] - poles).prod(axis=1)
    rows = qp.real_rows(problem.characteristic(z) / wanted[:, None, None])
    ones = np.repeat([1.0, 0.0], len(rows) // 2)
    return qp.least_squares(rows, ones, rows[:0], ones[:0])


def first_iterate(problem: Problem, hint: Hint) -> Iterate | None:
    """A start with a radius that holds all its poles. No other bound is in force yet."""
    x = hint.x.copy()
    if problem.filtered and x[0]:
        x[1] = -x[0] * np.clip(-x[1] / x[0], 0, settings.MAX_FILTER_POLE)
    start = Iterate(problem, x, problem.radius_only(hint.log_radius))
    if not start.well_posed:
        return None
    if math.isfinite(hint.log_radius) and start.feasible:
        return start
    widest = math.log(max(np.abs(start.poles).max(), settings.MIN_START_RADIUS))
    spacing = np.clip(np.abs(start.poles - math.exp(widest)).min(), max(abs(widest), 1e-4), 1)
    for margin in settings.START_MARGIN * spacing * 2.0 ** np.arange(settings.START_DOUBLINGS):
        start = replace(start, levels=problem.radius_only(widest + margin))
        if start.feasible:
            return start
    return None


def with_all_bounds(here: Iterate) -> Iterate | None:
    """Bring the bounds other than the radius into force, just beyond where the loop stands."""
    target = here.problem.target
    for margin in settings.ENTRY_MARGIN * 2.0 ** np.arange(settings.ENTRY_DOUBLINGS):
        pole_limits = [
            min(
                bound.measure(here.poles).max() * (1 + margin) + 1e-3 * bound.level,
                settings.ENTRY_CEILINGS[bound.kind],
            )
            for bound in here.problem.bounds[1:]
        ]
        levels = Levels(
            here.levels.log_radius,
            np.maximum(pole_limits, target.pole_limits),
            np.maximum(here.log_peaks + margin, target.log_peaks),
        )
        if (bounded := replace(here, levels=levels)).feasible:
            return bounded
    return None
