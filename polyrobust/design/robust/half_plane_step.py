"""One step of the robust search is a quadratic program over half-planes.

The method is a sequential convex inner approximation of the zero exclusion condition. Let C_j be
the characteristic polynomial of plant j. All roots of their convex hull lie inside a boundary
exactly when, at each boundary point z, the values lie in one half-plane,

    Re(C_j(z) conj(u(z))) > 0,

and the direction u winds once per root. For a fixed u that is linear in the unknowns x, whatever
the boundary's shape. So a step takes u from the middle of the present value set, and solves for a
new x within those half-planes.

A bound ``|N / C| < M`` says that ``C - N / w`` is not zero for any ``|w| >= M``. It enters the
same program, with a half-plane for each of a few phases of w.

On a box, the plants between two others are not their convex combinations. There each plant has its
own u, and the plants between them are left to the exchange method.

The half-planes are imposed on a grid, so each new x is checked on a finer one. Every iterate is
thus feasible for the levels that it carries. A grid t holds values of a boundary's parameter. On
the unit circle, they are fractions of the Nyquist frequency.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polyrobust.checks import Array
from polyrobust.design import qp
from polyrobust.design.robust import settings
from polyrobust.design.robust.half_plane_problem import HalfPlaneProblem, Levels
from polyrobust.polynomials.convex_hull import Sector, peak_ratio
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.root_bounds import UNIT_CIRCLE, RootBound
from polyrobust.specs.limits import limit_of

# A program takes three matrices with a column for each unknown: the closed loops' scaled values,
# the poles' half-planes, and the sensitivities' half-planes. It returns a new x, or None.
Program = Callable[[Array, Array, Array], Array | None]

_MIN_LEADING_COEFFICIENT = 1e-100  # relative to the largest; under it, a pole counts as infinite
_TINY = 1e-300  # keeps the logarithm of a zero gain finite


@dataclass(frozen=True)
class Iterate:
    """An iterate is a point x of the search, with the levels that it is meant to meet.

    Attributes
    ----------
    problem : Problem
        The problem that is being solved.
    x : ndarray, shape (unknowns,)
        The controller's free coefficients, up to a common factor.
    levels : Levels
        How tight each bound is at this point of the continuation.
    earlier_poles : ndarray of shape (plants, degree), or None
        The poles of a nearby iterate, from which the root finder starts.
    """

    problem: HalfPlaneProblem
    x: Array
    levels: Levels
    earlier_poles: Array | None = None

    @cached_property
    def loop(self) -> Polynomials:
        """Return the characteristic polynomial of each plant."""
        return self.problem.characteristic.mix(self.x)

    @cached_property
    def poles(self) -> Array:
        """Return the closed-loop poles of all the plants, as one flat array."""
        return self.loop.roots(self.earlier_poles).ravel()

    @property
    def poles_by_plant(self) -> Array:
        """Return the closed-loop poles with shape (plants, degree)."""
        return self.poles.reshape(len(self.loop), -1)

    @cached_property
    def frequencies(self) -> Array:
        """Return a grid of fractions of the Nyquist frequency that is dense near the poles."""
        return UNIT_CIRCLE.grid(self.poles, self.problem.points)

    @property
    def shortfall(self) -> float:
        """Return how far the levels are from the spec, which is zero once they have reached it."""
        return self.levels.shortfall(self.problem.goal)

    @property
    def well_posed(self) -> bool:
        """Return whether the leading coefficient keeps one sign, so that no pole is infinite."""
        leading = self.loop.about_zero[:, 0] / np.abs(self.loop.about_zero).max()
        return bool(
            leading.min() > _MIN_LEADING_COEFFICIENT or leading.max() < -_MIN_LEADING_COEFFICIENT
        )

    @cached_property
    def _grids(self) -> list[tuple[RootBound, Array]]:
        """Return each boundary that is in force, with a grid that is dense near the poles."""
        bounds = self.problem.boundaries(self.levels)
        return [(bound, bound.grid(self.poles, self.problem.points)) for bound in bounds]

    @cached_property
    def _sector_widths(self) -> list[tuple[Array, Array]]:
        """Return for each boundary a fine grid, and the angle that the value set spans along it."""
        widths = []
        for bound, coarse in self._grids:
            t = subdivide(coarse, settings.CHECK_REFINEMENT)
            widths.append((t, Sector.around(self.loop(bound.boundary(t))).width))
        return widths

    @cached_property
    def critical_points(self) -> list[Array]:
        """Return for each boundary a grid that includes where the value set is nearest to zero."""
        if not self.problem.convex:
            return [t for _, t in self._grids]
        return [t[_coarse_or_peak(width, settings.WIDE_SECTOR)] for t, width in self._sector_widths]

    @cached_property
    def peaks(self) -> list[tuple[Array, Array]]:
        """Return for each sensitivity bound a grid, and the worst complex ratio to its limit."""
        refinement = 4 if self.problem.performance else 2
        peaks = []
        for bound, numerator in self.problem.sensitivities.items():
            t, limit = self.problem.limits_on(bound, subdivide(self.frequencies, refinement))
            z = UNIT_CIRCLE.boundary(t)
            N = numerator.mix(self.x)(z)
            C = self.loop(z)
            if self.problem.convex:
                ratio = peak_ratio(N, C)[0] / limit
            else:
                by_plant = N / C
                ratio = by_plant[np.arange(len(t)), np.abs(by_plant).argmax(axis=1)] / limit
            kept = _coarse_or_peak(np.abs(ratio), np.abs(ratio).max() / 2)
            peaks.append((t[kept], ratio[kept]))
        return peaks

    @property
    def log_peaks(self) -> Array:
        """Return the logarithm of each sensitivity's largest ratio to its limit."""
        return np.log([np.abs(ratio).max() + _TINY for _, ratio in self.peaks])

    @property
    def feasible(self) -> bool:
        """Return whether the plants, or their hull, meet the levels as far as the grid shows."""
        bounds = self.problem.boundaries(self.levels)
        if not self.well_posed:
            return False
        if not all(bound.measure(self.poles).max() < bound.level for bound in bounds):
            return False
        # A value set excludes zero where it spans less than half a turn.
        if self.problem.convex and not all(width.max() < np.pi for _, width in self._sector_widths):
            return False
        allowed = self.levels.log_peaks + self.problem.slack
        return bool(np.isinf(allowed).all() or np.all(self.log_peaks < allowed))


def centred_step(current: Iterate, levels: Levels) -> Iterate | None:
    """Return an iterate well inside the half-planes at new `levels`, or None if none is found.

    It has the smallest closed-loop values that lie at a given depth inside every half-plane.
    """

    def program(values: Array, pole_rows: Array, peak_rows: Array) -> Array | None:
        """Minimise ``|values x|`` subject to ``rows x >= depth``."""
        structure_rows = current.problem.structure_rows(current.x)
        rows = np.vstack([pole_rows, peak_rows, structure_rows])
        depth = np.repeat(
            [1, settings.SENSITIVITY_DEPTH, 0],
            [len(pole_rows), len(peak_rows), len(structure_rows)],
        )
        return qp.least_squares(values, np.zeros(len(values)), rows, depth)

    return _step(current, levels, program)


def descent_step(
    current: Iterate, jacobian: Array, residual: Array, metric: Array, damping: float
) -> Iterate | None:
    """Take a Levenberg-Marquardt step d on ``|jacobian d + residual|``, within the half-planes.

    `damping` weights the relative change in the closed loops, and ``|metric d|``. The step keeps
    part of its present margin to every half-plane. Return None if it is not feasible.
    """
    x = current.x

    def program(values: Array, pole_rows: Array, peak_rows: Array) -> Array | None:
        """Solve the damped least-squares problem for d, and return ``x + d``."""
        changes = np.vstack([values * math.sqrt(2 / len(values)), metric.reshape(-1, len(x))])
        A = np.vstack([jacobian, math.sqrt(damping) * changes])
        b = np.pad(-residual, (0, len(changes)))
        rows = np.vstack([pole_rows, peak_rows, current.problem.structure_rows(x)])
        margin = rows @ x
        spendable = np.where(margin > 0, settings.MARGIN_SPENT, 1) * margin
        d = qp.least_squares(A, b, rows, -spendable)
        return None if d is None else x + d

    return _step(current, current.levels, program)


def _step(current: Iterate, levels: Levels, program: Program) -> Iterate | None:
    """Solve the program, and return its solution if that is feasible at `levels`.

    If a solution fails between the grid's points, those points are added for another try.
    """
    trial = current
    pole_rows = []
    peak_rows = []
    for active_fraction in settings.ACTIVE_FRACTIONS:
        pole_rows.append(_pole_half_planes(current, levels, trial))
        peak_rows.append(_sensitivity_half_planes(current, levels, trial, active_fraction))
        x = program(qp.real_rows(pole_rows[0]), np.vstack(pole_rows).real, np.vstack(peak_rows))
        if x is None:
            break
        trial = Iterate(current.problem, x / np.abs(x).max(), levels, current.poles_by_plant)
        if not trial.well_posed:
            break
        if trial.feasible:
            return trial
    return None


def _pole_half_planes(current: Iterate, levels: Levels, trial: Iterate) -> Array:
    """Return complex rows that map x to ``C_j(z) conj(u)``, on the boundaries at `levels`.

    u comes from the current iterate on its own boundaries, and the points are those that are
    critical for `trial`. Each row is divided by the size that it would have if no pole were close
    to the boundary, which pushes such poles inward. The shape is (points times plants, unknowns).
    """
    problem = current.problem
    poles = current.poles_by_plant
    leading = np.abs(current.loop.about_zero[:, 0])
    clearance = settings.POLE_CLEARANCE * np.minimum(np.abs(poles - 1), 1)
    rows = []
    for old_bound, new_bound, t in zip(
        problem.boundaries(current.levels), problem.boundaries(levels), trial.critical_points
    ):
        z_old = old_bound.boundary(t)
        z_new = new_bound.boundary(t)
        u = _directions(current.loop(z_old), problem.convex)
        distance = np.abs(z_old[:, None, None] - poles)
        size = np.hypot(distance, np.abs(z_old)[:, None, None] * clearance).prod(axis=-1)
        shrinkage = np.abs(z_new / z_old)[:, None] ** (current.loop.degree / 2)
        rows.append(problem.characteristic(z_new) / (u * leading * size * shrinkage)[..., None])
    return np.concatenate(rows).reshape(-1, len(current.x))


def _sensitivity_half_planes(
    current: Iterate, levels: Levels, trial: Iterate, active_fraction: float
) -> Array:
    """Return real rows that map x to ``Re((C_j - N_j / w) conj(u))``, for all sensitivity bounds.

    They cover the frequencies at which `trial` is over `active_fraction` of the new level.
    """
    problem = current.problem
    rows = [np.zeros((0, len(current.x)))]
    if np.isinf(current.levels.log_peaks).all():
        return rows[0]
    for (bound, numerator), (t, ratio), old_level, new_level in zip(
        problem.sensitivities.items(),
        trial.peaks,
        np.exp(current.levels.log_peaks),
        np.exp(levels.log_peaks),
    ):
        active = np.abs(ratio) > active_fraction * new_level
        z = UNIT_CIRCLE.boundary(t[active])
        limit = limit_of(bound, problem.dt).at(np.pi * t[active])
        phases = np.angle(ratio[active])[:, None] + settings.PHASE_OFFSETS
        w = (limit[:, None] * np.exp(1j * phases))[:, None]
        rows.append(
            _rows_of_one_bound(
                current, problem.characteristic(z), numerator(z), w, old_level, new_level
            )
        )
    return np.vstack(rows)


def _rows_of_one_bound(
    current: Iterate, C: Array, N: Array, w: Array, old_level: float, new_level: float
) -> Array:
    """Return the half-planes of one sensitivity bound, with a column for each unknown.

    The bases C and N have shape (frequencies, plants, unknowns). w has shape
    (frequencies, 1, phases), and the modulus of the limit. The levels are factors on that limit:
    u comes from the old one, and the rows impose the new one.
    """
    problem = current.problem
    C_now = (C @ current.x)[..., None]
    N_now = (N @ current.x)[..., None]
    values = C_now - N_now / (w * old_level * (1 + problem.slack))
    u = _directions(values.swapaxes(1, 2), problem.convex).swapaxes(1, 2) * np.abs(C_now)
    weight_C = 1 / u
    weight_N = -1 / (u * w * new_level)
    # This is the real part of ``weight_C C + weight_N N``, as one real matrix product.
    weights = np.stack([weight_C.real, -weight_C.imag, weight_N.real, -weight_N.imag], axis=-1)
    parts = np.stack([C.real, C.imag, N.real, N.imag], axis=-2)
    return (weights @ parts).reshape(-1, len(current.x))


def _directions(values: Array, convex: bool) -> Array:
    """Return the unit directions u, for values whose last axis is the plants.

    In a convex hull, all plants share the direction of the middle of their sector.
    """
    if convex:
        return Sector.around(values).direction[..., None]
    return np.exp(1j * np.angle(values))


def subdivide(t: Array, parts: int) -> Array:
    """Return the grid t with each interval cut into equal parts."""
    positions = np.arange((len(t) - 1) * parts + 1) / parts
    return np.interp(positions, np.arange(len(t)), t)


def _coarse_or_peak(values: Array, threshold: float) -> Array:
    """Return a mask that thins a fine grid to a coarse one, and keeps the points around peaks.

    The peaks are both ends, and the local maxima of `values` above `threshold`.
    """
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    is_peak = (values > padded[:-2]) & (values >= padded[2:]) & (values > threshold)
    is_peak[[0, -1]] = True
    is_near_peak = np.convolve(is_peak, [1, 1, 1])[1:-1] > 0
    is_coarse = np.arange(len(values)) % settings.CHECK_REFINEMENT == 0
    return is_coarse | is_near_peak
