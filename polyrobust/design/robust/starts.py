"""This module chooses the starting points of the robust search.

The user gives no first controller. Any controller has its poles inside some circle, however
large, so any controller can be a start. Better ones come from approximate pole placement: the
closed loops are fitted by least squares to a repeated pole, or to the plant's own poles, moved no
more than the spec asks. The search is local, so it starts from several.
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
from polyrobust.design.robust.half_plane_problem import HalfPlaneProblem, Levels
from polyrobust.design.robust.half_plane_step import Iterate
from polyrobust.polynomials.root_bounds import UNIT_CIRCLE, RootBound
from polyrobust.specs.spec import SensitivityBound

_SAME_POLE = 1e-9  # poles this near to each other, or to the origin, coincide with it
_MIN_SPACING = 1e-4  # the least spacing of the poles that a start's margin is based on
_ENTRY_OFFSET = 1e-3  # a pole bound enters at least this fraction of its level beyond the poles


class Hint(NamedTuple):
    """A hint is a warm start for the search.

    Attributes
    ----------
    x : ndarray, shape (unknowns,)
        The starting point.
    log_radius : float
        The logarithm of a radius that x is known to have met, or infinity.
    active : tuple
        The bounds, beside the radius, that the search which found x had to impose.
    """

    x: Array
    log_radius: float = math.inf
    active: tuple[RootBound | SensitivityBound, ...] = ()

    @classmethod
    def of(cls, iterate: Iterate) -> Hint:
        """Return the warm start that continues from an iterate."""
        problem = iterate.problem
        return cls(
            iterate.x, iterate.levels.log_radius, (*problem.bounds[1:], *problem.sensitivities)
        )


def starting_points(problem: HalfPlaneProblem) -> Iterator[Array]:
    """Yield unknowns x that fit the loops to a few sets of poles, and last the x of no feedback."""
    basis = problem.characteristic
    rate = max(1 - problem.bounds[0].level, problem.plant_rate)
    plant_order = np.count_nonzero(np.abs(problem.open_loop_poles) > _SAME_POLE, axis=1).max()

    def repeated_pole(gap: float) -> Array:
        """Return poles at ``1 - gap``, with those that dead time adds at the origin."""
        poles = np.full(basis.degree, 1 - gap)
        poles[2 * plant_order + 1 :] = 0
        return poles

    fast_gap = min(2 * rate, settings.MAX_START_GAP)
    deadbeat_gap = 1.0
    middle_gap = 0.8 * math.sqrt(rate)
    slow_gap = rate / 2
    gaps = dict.fromkeys([fast_gap, deadbeat_gap, middle_gap, slow_gap])
    fast_poles, *other_poles = map(repeated_pole, gaps)
    # The first two starts are the least alike, since a search may end when they agree.
    for poles in (fast_poles, _low_gain_poles(problem, settings.REFLECTION_DEPTH), *other_poles):
        x = _fit_to_poles(problem, poles)
        if x is not None:
            yield x
    yield np.eye(basis.about_zero.shape[1])[0]


def _low_gain_poles(problem: HalfPlaneProblem, depth: float) -> Array:
    """Return the poles of a low-gain design: the plant's own, reflected and moved into the region.

    Each gets at least `depth` times the decay rate that the spec asks of it. An observer needs the
    moved poles a second time. Any further poles go to z = 0.
    """
    radius = min(problem.bounds[0].level, math.exp(-problem.plant_rate / RATE_DIVISOR))
    slowest_plant = np.abs(problem.open_loop_poles).sum(axis=1).argmax()
    open_loop = problem.open_loop_poles[slowest_plant]
    s = np.log(open_loop[np.abs(open_loop) > _SAME_POLE])
    decay = -depth * math.log(radius)
    for bound in problem.bounds[1:]:
        if bound.kind == "angle":
            decay = np.maximum(decay, depth * np.abs(s.imag) / math.tan(bound.level))
    is_outside = -s.real < decay
    moved = np.exp(-np.maximum(decay, np.abs(s.real)) + 1j * s.imag)
    poles = np.concatenate([moved, moved[is_outside], np.zeros(len(open_loop))])[: len(open_loop)]
    # Cutting the list may have split a conjugate pair. The pole that is left becomes real.
    multiplicity = (np.abs(poles[:, None] - poles) < _SAME_POLE).sum(axis=1)
    conjugate_multiplicity = (np.abs(poles[:, None] - poles.conj()) < _SAME_POLE).sum(axis=1)
    return np.where(conjugate_multiplicity < multiplicity, np.abs(poles), poles)


def _fit_to_poles(problem: HalfPlaneProblem, poles: Array) -> Array | None:
    """Return the x that minimises ``|C_j / E - 1|`` on the unit circle, where E has these poles."""
    z = UNIT_CIRCLE.boundary(UNIT_CIRCLE.grid(poles + 0j, problem.points))
    E = (z[:, None] - poles).prod(axis=1)
    A = qp.real_rows(problem.characteristic(z) / E[:, None, None])
    b = np.repeat([1.0, 0.0], len(A) // 2)  # the real parts, and then the imaginary parts
    return qp.least_squares(A, b, A[:0], b[:0])  # with no constraints


def first_iterate(problem: HalfPlaneProblem, hint: Hint) -> Iterate | None:
    """Return a feasible iterate at the hint, with a radius that holds all its poles, or None.

    No other bound is in force yet.
    """
    x = hint.x.copy()
    if problem.filtered and x[0]:
        filter_pole = np.clip(-x[1] / x[0], 0, settings.MAX_FILTER_POLE)
        x[1] = -x[0] * filter_pole
    start = Iterate(problem, x, problem.radius_only(hint.log_radius))
    if not start.well_posed:
        return None
    if math.isfinite(hint.log_radius) and start.feasible:
        return start
    log_radius = math.log(max(np.abs(start.poles).max(), settings.MIN_START_RADIUS))
    nearest_pole = np.abs(start.poles - math.exp(log_radius)).min()
    spacing = np.clip(nearest_pole, max(abs(log_radius), _MIN_SPACING), 1)
    for margin in settings.START_MARGIN * spacing * 2.0 ** np.arange(settings.START_DOUBLINGS):
        start = replace(start, levels=problem.radius_only(log_radius + margin))
        if start.feasible:
            return start
    return None


def with_all_bounds(current: Iterate) -> Iterate | None:
    """Bring the bounds other than the radius into force, just beyond the loop's present values.

    Return None if the iterate is feasible at no such levels.
    """
    goal = current.problem.goal
    for margin in settings.ENTRY_MARGIN * 2.0 ** np.arange(settings.ENTRY_DOUBLINGS):
        pole_limits = [
            min(
                bound.measure(current.poles).max() * (1 + margin) + _ENTRY_OFFSET * bound.level,
                settings.ENTRY_CEILINGS[bound.kind],
            )
            for bound in current.problem.bounds[1:]
        ]
        levels = Levels(
            current.levels.log_radius,
            np.maximum(pole_limits, goal.pole_limits),
            np.maximum(current.log_peaks + margin, goal.log_peaks),
        )
        bounded = replace(current, levels=levels)
        if bounded.feasible:
            return bounded
    return None
