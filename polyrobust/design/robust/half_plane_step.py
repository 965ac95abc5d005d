"""One step of the robust search: a quadratic program over half-planes.

Let C_j be the closed loop's polynomial at member j. All roots of their hull lie inside a boundary
exactly when, at each boundary point z, the values lie in one half-plane,
``Re(C_j(z) conj(u(z))) > 0``, and the direction u winds once per root. For a fixed u that is
linear in the unknowns x, whatever the boundary's shape. So a step takes u from the middle of the
present values, and solves for a new x within those half-planes.

A bound ``|N / C| < M`` says that ``C - N / w`` is not zero for any ``|w| >= M``. It enters the
same program, with a half-plane for each of a few phases of w.

On a box, the plants between two members are not their mixtures. There each member has a u of its
own, and the plants between them are left to the exchange loop.

The half-planes are imposed on a grid, so each new x is checked on a finer one. Every iterate is
thus feasible for the levels that it carries.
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
from polyrobust.design.robust.half_plane_problem import Levels, Problem
from polyrobust.polynomials.convex_hull import Sector, peak_ratio
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.root_bounds import UNIT_CIRCLE, RootBound
from polyrobust.specs.limits import limit_of

# Given the closed loop's scaled values, the poles' half-planes and the sensitivities': a new x.
Program = Callable[[Array, Array, Array], Array | None]


@dataclass(frozen=True)
class Iterate:
    """Unknowns x, and the levels that they are meant to meet."""

    problem: Problem
    x: Array
    levels: Levels
    earlier_poles: Array | None = None

    @cached_property
    def loop(self) -> Polynomials:
        """The closed loop of each member."""
        return self.problem.characteristic.mix(self.x)

    @cached_property
    def poles(self) -> Array:
        return self.loop.roots(self.earlier_poles).ravel()

    @cached_property
    def frequencies(self) -> Array:
        """Fractions of the Nyquist frequency, dense near the poles."""
        return UNIT_CIRCLE.grid(self.poles, self.problem.points)

    @property
    def shortfall(self) -> float:
        """How far the levels are from the spec; zero once they have reached it."""
        return self.levels.shortfall(self.problem.target)

    @property
    def well_posed(self) -> bool:
        """Whether the leading coefficient keeps one sign, so that no pole is infinite."""
        lead = self.loop.about_zero[:, 0] / np.abs(self.loop.about_zero).max()
        return bool(lead.min() > 1e-100 or lead.max() < -1e-100)

    @cached_property
    def _grids(self) -> list[tuple[RootBound, Array]]:
        bounds = self.problem.boundaries(self.levels)
        return [(bound, bound.grid(self.poles, self.problem.points)) for bound in bounds]

    @cached_property
    def _sector_widths(self) -> list[tuple[Array, Array]]:
        """For each boundary, a fine grid and the angle that the members' values span along it."""
        fine = ((bound, subdivide(t, settings.CHECK_REFINEMENT)) for bound, t in self._grids)
        return [(t, Sector.around(self.loop(bound.boundary(t))).width) for bound, t in fine]

    @cached_property
    def critical_points(self) -> list[Array]:
        """For each boundary, a grid with the points where the values come closest to failing."""
        if not self.problem.convex:
            return [t for _, t in self._grids]
        return [t[_thinned(width, settings.WIDE_SECTOR)] for t, width in self._sector_widths]

    @cached_property
    def peaks(self) -> list[tuple[Array, Array]]:
        """For each sensitivity bound, frequencies and the worst member's ratio to the limit."""
        found = []
        for bound, numerator in self.problem.sensitivities.items():
            parts = 4 if self.problem.performance else 2
            t, limit = self.problem.limits_on(bound, subdivide(self.frequencies, parts))
            z = UNIT_CIRCLE.boundary(t)
            top, bottom = numerator.mix(self.x)(z), self.loop(z)
            if self.problem.convex:
                ratio = peak_ratio(top, bottom)[0] / limit
            else:
                each = top / bottom
                ratio = each[np.arange(len(t)), np.abs(each).argmax(axis=1)] / limit
            kept = _thinned(np.abs(ratio), np.abs(ratio).max() / 2)
            found.append((t[kept], ratio[kept]))
        return found

    @property
    def log_peaks(self) -> Array:
        """Where the sensitivities stand, as `Levels` measures them."""
        return np.log([np.abs(ratio).max() + 1e-300 for _, ratio in self.peaks])

    @property
    def feasible(self) -> bool:
        """Whether the whole hull meets the levels, as far as the fine grid shows."""
        bounds = self.problem.boundaries(self.levels)
        allowed = self.levels.log_peaks + self.problem.slack
        return bool(
            self.well_posed
            and all(bound.measure(self.poles).max() < bound.level for bound in bounds)
            and (not self.problem.convex or all(w.max() < np.pi for _, w in self._sector_widths))
            and (np.isinf(allowed).all() or np.all(self.log_peaks < allowed))
        )


def centred_step(here: Iterate, levels: Levels) -> Iterate | None:
    """An iterate well inside the half-planes at new `levels`, if there is one."""

    def program(values: Array, poles: Array, peaks: Array) -> Array | None:
        depth = np.repeat([1, settings.SENSITIVITY_DEPTH], [len(poles), len(peaks)])
        own = here.problem.structure_rows(here.x)
        rows, depth = np.vstack([poles, peaks, own]), np.pad(depth, (0, len(own)))
        return qp.least_squares(values, np.zeros(len(values)), rows, depth)

    return _step(here, levels, program)


def descent_step(
    here: Iterate, slope: Array, residual: Array, metric: Array, damping: float
) -> Iterate | None:
    """A Levenberg-Marquardt step d on ``|slope d + residual|`` that keeps part of every margin."""

    def program(values: Array, poles: Array, peaks: Array) -> Array | None:
        changes = np.vstack([values * math.sqrt(2 / len(values)), metric.reshape(-1, len(here.x))])
        A, b = (
            np.vstack([slope, math.sqrt(damping) * changes]),
            np.pad(-residual, (0, len(changes))),
        )
        rows = np.vstack([poles, peaks, here.problem.structure_rows(here.x)])
        margin = rows @ here.x
        spendable = np.where(margin > 0, settings.MARGIN_SPENT, 1) * margin
        step = qp.least_squares(A, b, rows, -spendable)
        return None if step is None else here.x + step

    return _step(here, here.levels, program)


def _step(here: Iterate, levels: Levels, program: Program) -> Iterate | None:
    """Solve the program. An x that fails between the grid's points adds those, for another try."""
    trial, poles, peaks = here, [], []
    for active_share in settings.ACTIVE_SHARES:
        poles.append(_pole_half_planes(here, levels, trial))
        peaks.append(_sensitivity_half_planes(here, levels, trial, active_share))
        x = program(qp.real_rows(poles[0]), np.vstack(poles).real, np.vstack(peaks))
        if x is None:
            break
        trial = Iterate(
            here.problem, x / np.abs(x).max(), levels, here.poles.reshape(len(here.loop), -1)
        )
        if not trial.well_posed:
            break
        if trial.feasible:
            return trial
    return None


def _pole_half_planes(here: Iterate, levels: Levels, trial: Iterate) -> Array:
    """Rows ``C_j(z) conj(u)`` on the boundaries at `levels`, with u from the present boundaries.

    The points are those that are critical for `trial`. Each row is divided by the size that it
    would have if no pole were close to the boundary, which pushes such poles inward.
    """
    problem, rows = here.problem, []
    poles = here.poles.reshape(len(here.loop), -1)
    lead = np.abs(here.loop.about_zero[:, 0])
    clearance = settings.POLE_CLEARANCE * np.minimum(np.abs(poles - 1), 1)
    pairs = zip(problem.boundaries(here.levels), problem.boundaries(levels))
    for (old, new), t in zip(pairs, trial.critical_points):
        before, after = old.boundary(t), new.boundary(t)
        u = _directions(here.loop(before), problem.convex)
        distance = np.abs(before[:, None, None] - poles)
        size = np.hypot(distance, np.abs(before)[:, None, None] * clearance).prod(axis=-1)
        shrinkage = np.abs(after / before)[:, None] ** (here.loop.degree / 2)
        rows.append(problem.characteristic(after) / (u * lead * size * shrinkage)[..., None])
    return np.concatenate(rows).reshape(-1, len(here.x))


def _sensitivity_half_planes(
    here: Iterate, levels: Levels, trial: Iterate, active_share: float
) -> Array:
    """Rows ``Re((C_j - N_j / w) conj(u))``, wherever `trial` is within that share of a limit."""
    problem, rows = here.problem, [np.zeros((0, len(here.x)))]
    if np.isinf(here.levels.log_peaks).all():
        return rows[0]
    ratios = zip(np.exp(here.levels.log_peaks), np.exp(levels.log_peaks))
    for (bound, top), (t, ratio), (old, new) in zip(
        problem.sensitivities.items(), trial.peaks, ratios
    ):
        active = np.abs(ratio) > active_share * new
        z = UNIT_CIRCLE.boundary(t[active])
        limit = limit_of(bound, problem.dt).at(np.pi * t[active])
        phases = np.angle(ratio[active])[:, None] + settings.PHASE_OFFSETS
        w = (limit[:, None] * np.exp(1j * phases))[:, None]
        # The axes are frequency, member, and then phase or unknown.
        c, n = problem.characteristic(z), top(z)
        c_now, n_now = (c @ here.x)[..., None], (n @ here.x)[..., None]
        values = c_now - n_now / (w * old * (1 + problem.slack))
        u = _directions(values.swapaxes(1, 2), problem.convex).swapaxes(1, 2) * np.abs(c_now)
        of_c, of_n = 1 / u, -1 / (u * w * new)
        # The real part of ``of_c c + of_n n``, as one real product.
        mixing = np.stack([of_c.real, -of_c.imag, of_n.real, -of_n.imag], axis=-1)
        parts = np.stack([c.real, c.imag, n.real, n.imag], axis=-2)
        rows.append((mixing @ parts).reshape(-1, len(here.x)))
    return np.vstack(rows)


def _directions(values: Array, convex: bool) -> Array:
    """The u of each member, which is the last axis. In a hull, all members share one."""
    return Sector.around(values).direction[..., None] if convex else np.exp(1j * np.angle(values))


def subdivide(t: Array, parts: int) -> Array:
    """A grid with each interval cut into equal parts."""
    return np.interp(np.arange((len(t) - 1) * parts + 1) / parts, np.arange(len(t)), t)


def _thinned(values: Array, floor: float) -> Array:
    """Which points of a fine grid to keep: a coarse grid, and those around maxima above `floor`."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    maxima = (values > padded[:-2]) & (values >= padded[2:]) & (values > floor)
    maxima[[0, -1]] = True
    coarse = np.arange(len(values)) % settings.CHECK_REFINEMENT == 0
    return coarse | (np.convolve(maxima, [1, 1, 1])[1:-1] > 0)
