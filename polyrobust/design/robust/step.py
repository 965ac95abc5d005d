"""One step of the search behind `robust_design`, for any loop that is linear in its unknowns.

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
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polyrobust.algebra.bounds import UNIT_CIRCLE, Bound, measure
from polyrobust.algebra.hull import Sector, peak_ratio
from polyrobust.algebra.polynomials import Polynomials
from polyrobust.checks import Array
from polyrobust.design import qp
from polyrobust.model.spec import SensitivityBound, band_knots, limits_on

_PHASES = np.array([0, 0.25, -0.25, 0.7, -0.7, 1.6, -1.6])
_CLEARANCE = 0.05  # of a pole's distance from z = 1
_INSIDE = 2e-3  # the search aims this far inside each bound, so that a proof has room


@dataclass(frozen=True)
class Problem:
    """Polynomials of shape (vertices, unknowns), which x mixes into those of the loop."""

    characteristic: Polynomials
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
            t = subdivide(bound.grid(self.poles, self.problem.points), 4)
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
            t, limit = limits_on(template, subdivide(self.circle, 2), self.problem.dt)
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
        bounds = self.problem.boundaries(self.levels)
        allowed = self.levels[len(self.problem.bounds) :]
        return bool(
            self.posed
            and all(measure(bound.kind, self.poles).max() < bound.level for bound in bounds)
            and all(width.max() < np.pi for _, width in self._sectors)
            and (np.isinf(allowed).all() or np.all(self.excess < allowed + 2 * _INSIDE))
        )

    def pole_rows(self, levels: Array, guide: Iterate) -> Array:
        """``C_j(z) conj(u)`` on the boundaries at `levels`, with u from the present boundaries.

        The points are those that `guide` finds critical. Each row is divided by the size that
        it would have if no pole were close to the boundary, which pushes such poles inward.
        """
        problem, rows = self.problem, []
        poles = self.poles.reshape(len(self.loop), -1)
        lead = np.abs(self.loop.about_zero[:, 0])
        clearance = _CLEARANCE * np.minimum(np.abs(poles - 1), 1)
        pairs = zip(problem.boundaries(self.levels), problem.boundaries(levels))
        for (old, new), t in zip(pairs, guide.grids):
            before, after = old.boundary(t), new.boundary(t)
            u = Sector.around(self.loop(before)).direction[:, None]
            distance = np.abs(before[:, None, None] - poles)
            size = np.hypot(distance, np.abs(before)[:, None, None] * clearance).prod(axis=-1)
            shrinkage = np.abs(after / before)[:, None] ** (self.loop.degree / 2)
            rows.append(problem.characteristic(after) / (u * lead * size * shrinkage)[..., None])
        return np.concatenate(rows).reshape(-1, len(self.x))

    def peak_rows(self, levels: Array, guide: Iterate, floor: float) -> Array:
        """``Re((C_j - N_j / w) conj(u))`` wherever `guide` comes within `floor` of a template."""
        problem, rows = self.problem, [np.zeros((0, len(self.x)))]
        now, wanted = (np.exp(v[len(problem.bounds) :]) for v in (self.levels, levels))
        if np.isinf(now).all():
            return rows[0]
        in_force = zip(problem.templates.items(), guide.peaks, now, wanted)
        for (template, top), (t, ratio), old, new in in_force:
            near = np.abs(ratio) > floor * new
            z = UNIT_CIRCLE.boundary(t[near])
            limit = np.interp(t[near], band_knots(template, problem.dt), template.limit)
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
        """An x well inside the half-planes at `levels`, if there is one."""

        def solve(weighted: Array, poles: Array, peaks: Array) -> Array | None:
            h = np.repeat([1, 0.02], [len(poles), len(peaks)])
            G = np.vstack([poles, peaks])
            return qp.least_squares(weighted, np.zeros(len(weighted)), G, h, qp.lawson_hanson)

        return self._moved(levels, solve)

    def descended(self, slope: Array, residual: Array, caution: float) -> Iterate | None:
        """A damped Gauss-Newton step that keeps part of every present margin."""

        def solve(weighted: Array, poles: Array, peaks: Array) -> Array | None:
            A = np.vstack([slope, weighted * math.sqrt(2 * caution / len(weighted))])
            b, G = np.pad(-residual, (0, len(weighted))), np.vstack([poles, peaks])
            margin = G @ self.x
            step = qp.least_squares(
                A, b, G, -np.where(margin > 0, 0.7, 1) * margin, qp.lawson_hanson
            )
            return None if step is None else self.x + step

        return self._moved(self.levels, solve)

    def _moved(
        self, levels: Array, solve: Callable[[Array, Array, Array], Array | None]
    ) -> Iterate | None:
        """A solution that slips between the points adds its own critical ones, for another try."""
        guide, poles, peaks = self, [], []
        for floor in (0.45, 0.98, 0.98, 0.98):
            poles.append(self.pole_rows(levels, guide))
            peaks.append(self.peak_rows(levels, guide, floor))
            x = solve(
                qp.real_rows(poles[0]), np.vstack([rows.real for rows in poles]), np.vstack(peaks)
            )
            if x is None or not (guide := Iterate(self.problem, x / np.abs(x).max(), levels)).posed:
                break
            if guide.feasible:
                return guide
        return None


def subdivide(t: Array, parts: int) -> Array:
    return np.interp(np.arange((len(t) - 1) * parts + 1) / parts, np.arange(len(t)), t)


def _summits(values: Array, floor: float) -> Array:
    """The local maxima above `floor` and their neighbours, and both ends."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    top = (values > padded[:-2]) & (values >= padded[2:]) & (values > floor)
    top[[0, -1]] = True
    return np.convolve(top, [1, 1, 1])[1:-1] > 0
