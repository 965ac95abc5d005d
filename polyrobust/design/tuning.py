"""Tune a controller of any kind against its responses, by sequential quadratic programming.

The searches for the poles give a stable start. From there, the feedback and the reference path move
together. Every demand is a figure of the `Loop` that must be negative, with a margin for its proof.
Those that a start may break are brought in first, by lowering the worst of them. The unknowns are
scaled so that a unit of each changes the responses alike, and a run stays within a few units. Then
the scales, the frequencies and the horizon are chosen anew.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, Generic, NamedTuple

import numpy as np

from polyrobust import clock
from polyrobust.analysis.loop import Loop, Signals
from polyrobust.analysis.pole_region import PoleRegion
from polyrobust.analysis.responses import horizon
from polyrobust.checks import Array
from polyrobust.design.result import ControllerT
from polyrobust.errors import muted
from polyrobust.specs.limits import limit_of
from polyrobust.specs.spec import SensitivityBound, SensitivityBounds
from polyrobust.specs.step_bounds import (
    EnvelopeConstraint,
    Source,
    StepBound,
    StepBounds,
    envelope_constraints,
    untimed,
)

MARGIN = 2.5e-3  # inside each limit, as a share of it; twice that for a step
_ACCEPTED = 0.4 * MARGIN  # of the margin, what may be used up
_TOLERATED = 0.6 * MARGIN  # of a result, since a penalty lets it end a little beyond that
_ROOM = 0.1  # the most that is worth gaining on the steps, once their settling time is fixed
_SPARE = 0.01  # of the least settling time: under fast sampling, its proof needs over a sample
_RUNS, _ITERATIONS, _GAIN = 12, 25, 2e-3  # a run that gains less than this share is the last
_UNIT, _REACH = 0.15, 4  # the relative change in the responses, and how many a run may take
_DIFFERENCE = 1e-6  # of a unit
_FREQUENCIES, _BANDS, _SPANS = 240, 8, 14  # each band, and each span of time, is one constraint
_FINER = 6  # times the grid of frequencies, to find its peaks
_TRACKING, _KICK = 0.03, 0.15  # the weight of a reference's IAE beside a load's, and of its input
_AT_LIMIT = 1e-9  # of its size: an unknown this near to its lower limit is there
_LONGEST = 40_000  # samples
_FAR = 30.0  # stands for a figure that has overflowed


@dataclass(frozen=True)
class Parametrisation(Generic[ControllerT]):
    """A controller as a function of some unknowns, with their start, typical sizes and limits.

    `own_poles` gives those of the controller that the unknowns move. The last `reference` of the
    unknowns shape only the reference path.
    """

    law: Callable[[Array], ControllerT]
    start: Array
    sizes: Array
    low: Array | float = -math.inf
    high: Array | float = math.inf
    own_poles: Callable[[Array], Array] = lambda x: np.zeros(0)
    reference: int = 0

    def of_reference(self, x: Array) -> Parametrisation[ControllerT]:
        """With the feedback fixed at that of x."""
        fixed, own = x[: -self.reference], slice(-self.reference, None)
        low, high = (np.broadcast_to(end, x.shape)[own] for end in (self.low, self.high))
        return Parametrisation(
            lambda r: self.law(np.r_[fixed, r]), x[own], self.sizes[own], low, high
        )


@dataclass(frozen=True)
class TuningProblem:
    """What a design must do. `decay` is the least rate to keep, beside the target's own."""

    target: PoleRegion
    peaks: SensitivityBounds
    steps: StepBounds
    objective: str
    goals: SensitivityBounds = ()
    max_noise_gain: float | None = None
    stable_controller: bool = False
    decay: float = 0.0

    @property
    def timed(self) -> StepBounds:
        """The steps whose settling time is the objective."""
        references = tuple(bound for bound in self.steps if bound.kind == "reference")
        chosen = references or tuple(bound for bound in self.steps if bound.max_error)
        return chosen if self.objective == "settling" else ()

    def settling_by(self, time: float) -> TuningProblem:
        def tightened(bound: StepBound) -> StepBound:
            return replace(bound, settling_time=min(time, bound.settling_time or time))

        return replace(
            self, steps=tuple(tightened(b) if b in self.timed else b for b in self.steps)
        )


class Tuned(NamedTuple):
    """The unknowns, the demands as they were reached, and the cost. A positive excess fails."""

    x: Array
    demands: TuningProblem
    excess: float
    cost: float


@np.errstate(all="ignore")  # a step that overflows is refused like any other bad step
def tune(
    knobs: Parametrisation[ControllerT],
    close: Callable[[ControllerT], Loop],
    demands: TuningProblem,
) -> Tuned:
    """`close` gives a law's loop around the working set."""
    run = _improved(_Run(knobs, close, demands, knobs.start), least=0)
    if run.excess <= _TOLERATED:
        run = _improved(run, least=None)
        if knobs.reference and demands.objective == "iae":  # which is about loads
            own = knobs.of_reference(run.x)
            steps = tuple(bound for bound in demands.steps if bound.kind == "reference")
            tracking = TuningProblem(demands.target, (), steps, "tracking")
            weights = _improved(_Run(own, close, tracking, own.start), least=None).x
            run = replace(run, x=np.r_[run.x[: -knobs.reference], weights])
    elif any(bound.kind == "reference" and bound.settling_time for bound in demands.steps):
        # The closest is then the quickest within the other bounds.
        steps = tuple(bound if bound.kind == "load" else untimed(bound) for bound in demands.steps)
        quickest = tune(knobs, close, replace(demands, steps=steps, objective="settling"))
        if not quickest.excess:
            run = replace(run, x=quickest.x)
    cost = run.cost
    if demands.timed and run.excess <= _TOLERATED and math.isfinite(cost):
        samples = max(math.ceil(math.exp(cost) - 1e-3), 1) + (not run.loop.dt)
        samples += int(_SPARE * samples)
        settled = demands.settling_by(samples * run.loop.time_step)
        run = _improved(replace(run, demands=replace(settled, objective="")), least=-_ROOM)
    excess = run.excess if math.isfinite(cost) else max(run.excess, 1)
    x = np.where(
        run.x < knobs.low + _AT_LIMIT * knobs.sizes, knobs.low, np.minimum(run.x, knobs.high)
    )
    return Tuned(x, run.demands, max(excess - _TOLERATED, 0), cost)


def _improved(run: _Run, least: float | None) -> _Run:
    """Lower the excess down to `least`, or with None, the cost."""

    def merit(run: _Run) -> float:
        if least is None:
            return run.cost + _FAR * max(run.excess - _ACCEPTED, 0)
        soft, hard = run.excesses
        return max(soft, least) + _FAR * max(hard - _ACCEPTED, 0)

    reach = float(_REACH)
    for _ in range(_RUNS):
        before = merit(run)
        if (
            clock.expired()
            or not math.isfinite(before)
            or (least is not None and before <= least + _ACCEPTED)
        ):
            break
        moved = replace(run, x=run.solved(least, reach))
        gain = before - merit(moved) if moved.loop.stable.all() else -math.inf
        if gain > 0:
            run, reach = moved, min(2 * reach, _REACH)
        else:
            reach /= 4
        if abs(gain) < _GAIN * (1 if least is None else max(abs(before), _ROOM)) or reach < 1e-2:
            break
    return run


class _OutOfTime(Exception):
    """The time limit stops SLSQP. The one argument is the point that it had reached."""


class _Figures(NamedTuple):
    """Of one controller. `settling` holds the excess of each timed signal at every sample."""

    soft: Array
    hard: Array
    costs: Array
    settling: Array
    features: Array


@dataclass(frozen=True)
class _Run:
    """The problem around the unknowns x, on frequencies and a horizon that suit them."""

    knobs: Parametrisation[Any]
    close: Callable[[Any], Loop]
    demands: TuningProblem
    x: Array

    @cached_property
    def loop(self) -> Loop:
        return self.close(self.knobs.law(self.x))

    @cached_property
    def omega(self) -> Array:
        """A grid, and the top of each peak, which may lie between its points."""
        omega = self.loop.frequencies(_FREQUENCIES)
        omega = omega[np.unique(np.linspace(0, len(omega) - 1, 3 * _FREQUENCIES).astype(int))]
        fine = np.interp(np.arange(0, len(omega) - 1, 1 / _FINER), np.arange(len(omega)), omega)
        tops = [omega]
        for bound in self.demands.peaks:
            grid = limit_of(bound, self.loop.dt).grid(fine)
            ratios = _log_ratios(self.loop, bound, grid).max(axis=0)
            is_top = (ratios[1:-1] > ratios[:-2]) & (ratios[1:-1] >= ratios[2:])
            tops.append(grid[1:-1][is_top & (ratios[1:-1] > -_ROOM)])
        return np.unique(np.concatenate(tops))

    @cached_property
    def count(self) -> int:
        loop, step = self.loop, self.loop.time_step
        latest = max(
            (e.first_sample(step) for b in self.demands.steps for e in envelope_constraints(b)),
            default=0,
        )
        poles = loop.poles if loop.dt else np.exp(loop.poles * step)
        return min(max(horizon(poles), 2 * latest + 2), _LONGEST)

    @cached_property
    def spans(self) -> Array:
        return np.unique(np.geomspace(1, self.count, _SPANS, endpoint=False).astype(int) - 1)

    @cached_property
    def here(self) -> _Figures:
        return self.figures(self.x)

    @property
    def excesses(self) -> tuple[float, float]:
        return self.here.soft.max(initial=-1), self.here.hard.max(initial=-1)

    @property
    def excess(self) -> float:
        return max(self.excesses)

    @cached_property
    def cost(self) -> float:
        """A logarithm. For a settling time, of the sample at which the last edge is crossed."""
        if not self.demands.timed:
            return self.here.costs.max(initial=-math.inf if len(self.here.costs) else 0)
        worst = self.here.settling.max(axis=0) - _ACCEPTED
        last = np.flatnonzero(worst > 0).max(initial=0)
        if last == self.count:
            return math.inf
        return math.log(
            max(last + np.clip(worst[last] / (worst[last] - worst[last + 1]), 0, 1), 0.5)
        )

    def figures(self, x: Array) -> _Figures:
        demands, loop = self.demands, self.close(self.knobs.law(x))
        loop = loop.at_time_step(self.loop.time_step)
        sources: set[Source] = {bound.kind for bound in demands.steps}
        if demands.objective == "iae":
            sources.add("load")
        steps = {source: loop.steps(source, self.count) for source in sorted(sources)}
        rows = {s: np.dstack([y.rows, loop.final_values(s).rows]) for s, y in steps.items()}

        def excess(source: Source, edge: EnvelopeConstraint) -> Array:
            signals = rows[source][:, edge.signals(*steps[source].sizes)].reshape(
                -1, self.count + 1
            )
            return (edge.sign * signals - edge.level + 2 * MARGIN * edge.allowed) / edge.scale

        soft, hard, settling = [], self._on_poles(loop), [np.zeros((0, self.count + 1))]
        for bound in demands.steps:
            for edge in envelope_constraints(bound):
                # In continuous time, the bound holds from between two samples on.
                first = np.clip(edge.first_sample(loop.time_step) - (not loop.dt), 0, self.count)
                spans = np.unique(np.maximum(self.spans, first))
                soft.append(np.maximum.reduceat(excess(bound.kind, edge), spans, axis=1))
        for bound in demands.timed:
            timed = envelope_constraints(replace(bound, settling_time=1))
            settling += [excess(bound.kind, edge) for edge in timed if edge.name == "settling_time"]
        for peak in demands.peaks:
            (soft if peak.kind == "crossover" else hard).append(self._ratios(loop, peak) + MARGIN)
        if demands.max_noise_gain:
            hard.append(self._noise(loop) - math.log(demands.max_noise_gain) + MARGIN)
        if demands.stable_controller:
            soft.append(
                np.sort(_growth(self.knobs.own_poles(x), loop.dt)) / self.rate_unit + 4 * MARGIN
            )
        costs = self._costs(loop, steps)
        features = [loop.gains("output", self.omega), *chain(*steps.values())]
        soft_rows, hard_rows = (np.arcsinh(_joined(parts)) for parts in (soft, hard))
        scaled = _joined([part / (np.linalg.norm(part) or 1) for part in features])
        return _Figures(
            soft_rows, hard_rows, costs, np.nan_to_num(np.vstack(settling), nan=_FAR), scaled
        )

    @property
    def rate_unit(self) -> float:
        return 0.1 if self.loop.dt else float(np.abs(self.loop.poles.real).min())

    def _on_poles(self, loop: Loop) -> list[Array]:
        """The horizon must see the response settle, so it asks for some decay too."""
        target = self.demands.target
        least = max(
            target.decay, self.demands.decay, 2 / self.count / (1 if loop.dt else loop.time_step)
        )
        slowest = _growth(loop.poles, loop.dt).max(axis=1)
        return [
            slowest / least + 1 + MARGIN,
            np.maximum(target.excess(loop.poles).max(axis=1), -1),
            np.maximum(target.scores(loop.poles)[:, 1:] + MARGIN, -1),
        ]

    def _ratios(self, loop: Loop, bound: SensitivityBound) -> Array:
        omega = limit_of(bound, loop.dt).grid(self.omega)
        ratios = _log_ratios(loop, bound, omega)
        bands = np.unique(np.linspace(0, len(omega), _BANDS, endpoint=False).astype(int))
        return np.maximum.reduceat(ratios, bands, axis=1)

    def _noise(self, loop: Loop) -> Array:
        omega = (
            self.omega if loop.dt else self.omega[self.omega < 10 * np.abs(self.loop.poles).max()]
        )
        return np.log(np.trapezoid(loop.gains("input", omega) ** 2, omega) / np.pi + 1e-300) / 2

    def _costs(self, loop: Loop, steps: dict[Source, Signals]) -> Array:
        """Their largest counts. With none, the tuning stays near its start."""
        match self.demands.objective:
            case "effort":
                return self._noise(loop)
            case "iae":
                costs = np.log(np.abs(steps["load"].y).sum(axis=(1, 2, 3)))
                if "reference" in steps:
                    costs += _TRACKING * _tracking(steps["reference"])
                return _joined([costs])
            case "tracking" if steps:
                return _joined([_tracking(steps["reference"])])
            case "hinf":
                return _joined([self._ratios(loop, goal) for goal in self.demands.goals])
            case "speed":
                return -np.log(np.maximum(-_growth(loop.poles, loop.dt).max(axis=1), 1e-12))
        return np.zeros(0)

    def _after(self, settling: Array, sample: float) -> Array:
        """The excess from an instant on, which may lie between two samples."""
        before = int(np.clip(sample, 0, self.count - 1))
        then = settling[:, before : before + 2] @ [before + 1 - sample, sample - before]
        early = sample - np.arange(self.count + 1)
        values = np.where(early > 0, then[:, None] - np.maximum(early - 1, 0), settling)
        return np.arcsinh(np.maximum.reduceat(values, self.spans, axis=1).ravel())

    @cached_property
    def directions(self) -> Array:
        """A column for each scaled unknown."""
        knobs = self.knobs
        directions, ranges = (
            np.diag(knobs.sizes),
            np.broadcast_to(knobs.high - knobs.low, self.x.shape),
        )
        for step in (_DIFFERENCE / 100, _DIFFERENCE):
            changes = [
                self.figures(self.x + step * d).features - self.here.features for d in directions.T
            ]
            rows = np.vstack(
                [
                    np.transpose(changes) / step,
                    _UNIT * directions / ranges[:, None],
                    1e-2 * _UNIT * directions / knobs.sizes[:, None],
                ]
            )
            directions = _UNIT * directions @ np.linalg.inv(np.linalg.qr(rows, mode="r"))
        return directions

    def solved(self, least: float | None, reach: float) -> Array:
        """By SLSQP. The last unknown lies over the excesses, or over the costs."""
        from scipy.optimize import minimize

        known: dict[bytes, _Figures] = {}
        low, high = np.broadcast_arrays(self.knobs.low, self.knobs.high, self.x)[:2]

        def room(v: Array) -> Array:
            x, level = self.x + self.directions @ v[:-1], v[-1]
            if (found := known.get(key := x.tobytes())) is None:
                try:
                    found = known[key] = self.figures(x)._replace(features=np.zeros(0))
                except (ValueError, np.linalg.LinAlgError):  # the loop is ill-posed there
                    return room(start) - _FAR
            limits = np.r_[low - x, x - high] / np.tile(self.knobs.sizes, 2)
            rows = [
                found.hard,
                limits[np.isfinite(limits)],
                found.soft - (0 if least is None else level),
            ]
            if least is None:
                rows += [found.costs - level, self._after(found.settling, math.exp(level))]
            return -np.concatenate(rows)

        def slopes(v: Array) -> Array:
            if clock.expired():
                raise _OutOfTime(v.copy())
            return (
                np.transpose([room(v + d) - room(v) for d in _DIFFERENCE * np.eye(len(v))])
                / _DIFFERENCE
            )

        if least is None and not (self.demands.timed or len(self.here.costs)):
            return self.x
        start = np.r_[0 * self.x, self.cost if least is None else max(self.excesses[0], least)]
        ends = (start[-1] - 2, start[-1] + 1) if least is None else (least, None)
        try:
            with muted():
                reached = minimize(
                    lambda v: v[-1],
                    start,
                    jac=lambda v: np.eye(len(v))[-1],
                    method="SLSQP",
                    bounds=[(-reach, reach)] * len(self.x) + [ends],
                    constraints={"type": "ineq", "fun": room, "jac": slopes},
                    options={"maxiter": _ITERATIONS, "ftol": _ACCEPTED / 10},
                ).x
        except _OutOfTime as stop:
            (reached,) = stop.args
        return self.x + self.directions @ np.nan_to_num(reached[:-1])


def _log_ratios(loop: Loop, bound: SensitivityBound, omega: Array) -> Array:
    gains = loop.in_units(bound.scales).gains(bound.kind, omega)
    return np.log(np.maximum(gains / limit_of(bound, loop.dt).at(omega), 1e-3))


def _tracking(steps: Signals) -> Array:
    """The logarithm of the worst IAE, with a small price on the peak input."""
    y, u = steps
    errors = np.abs(y - np.eye(*y.shape[1:3])[..., None]).sum(axis=(1, 2, 3))
    return np.log(errors.max()) + _KICK * np.log(np.abs(u).max())


def _growth(poles: Array, dt: float) -> Array:
    return np.log(np.maximum(np.abs(poles), 1e-3)) if dt else poles.real


def _joined(parts: list[Array]) -> Array:
    values = np.concatenate([np.zeros(0), *map(np.ravel, parts)])
    return np.nan_to_num(values, nan=_FAR, posinf=_FAR, neginf=-_FAR)
