"""This module tunes a controller of any kind on its responses, by sequential quadratic programming.

A search for the poles gives a stable start. From there, the feedback and the reference path move
together. Every requirement is a constraint value of the `Loop` that must be negative, with a margin
for its proof. The start meets the hard constraints, and may violate the soft ones. Both phases are
minimax problems in epigraph form, in the unknowns x and a level:

    phase 1:  minimise level  subject to  hard(x) <= 0,  soft(x) <= level
    phase 2:  minimise level  subject to  hard(x) <= 0,  soft(x) <= 0,  costs(x) <= level

So phase 1 finds a feasible controller by minimising the largest constraint violation, and phase 2
minimises the worst cost. For a settling time, the level is the logarithm of the sample from which
the settling band holds.

Each phase is a trust-region method. The unknowns are scaled so that a unit of each changes the
responses alike, and one run of SLSQP stays within a few units. Then the scales, the frequencies and
the horizon are chosen anew.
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

MARGIN = 2.5e-3  # the tuning aims this fraction inside each limit, and twice that for a step
_UNPENALISED_VIOLATION = 0.4 * MARGIN  # the part of the margin that may be used up at no cost
_TOLERATED_VIOLATION = 0.6 * MARGIN  # that of a result, since a penalty lets it end a little beyond
_USEFUL_SLACK = 0.1  # a constraint with this much slack is as good as inactive
_SETTLING_RESERVE = 0.01  # added to the least settling time, since a proof may need over a sample
_SAMPLE_TOLERANCE = 1e-3  # a settling time this many samples after an instant is that instant

_MAX_RUNS = 12  # runs of SLSQP in one phase
_MAX_ITERATIONS = 25  # iterations in one run
_MIN_IMPROVEMENT = 2e-3  # a run that improves the merit by less than this fraction is the last
_UNIT_CHANGE = 0.15  # the relative change in the responses that one scaled unit causes
_MAX_TRUST_RADIUS = 4  # in scaled units
_MIN_TRUST_RADIUS = 1e-2  # in scaled units; a smaller one ends the phase
_DIFFERENCE_STEP = 1e-6  # the step of the finite differences, in scaled units
_REGULARISATION = 1e-2  # bounds the scale of an unknown that hardly changes the responses

_FREQUENCIES = 240  # the nominal size of the frequency grid
_PEAK_REFINEMENT = 6  # peaks are looked for on a grid this many times finer
_BANDS = 8  # each band of frequencies gives one constraint, by its maximum
_SPANS = 14  # each span of time gives one constraint, by its maximum
_MAX_SAMPLES = 40_000  # the longest horizon

_TRACKING_WEIGHT = 0.03  # the weight of a reference step's log IAE beside that of a load step
_PEAK_INPUT_WEIGHT = 0.15  # the weight of a reference step's log peak input beside its log IAE
_AT_LIMIT = 1e-9  # an unknown within this fraction of its size from its lower limit is put there
_LARGE = 30.0  # stands for a constraint value that has overflowed
_PENALTY = 30.0  # the weight of a constraint violation in the merit function
_LOG_FLOOR = 1e-3  # smaller gain ratios and pole radii count as this, before their logarithm
_MIN_DECAY = 1e-12  # a smaller decay rate counts as this, before its logarithm
_TINY = 1e-300  # keeps the logarithm of a zero noise gain finite


@dataclass(frozen=True)
class Parametrisation(Generic[ControllerT]):
    """A parametrisation gives a controller as a function of the unknowns x.

    Attributes
    ----------
    controller : callable
        Builds the controller of an x.
    start : ndarray, shape (unknowns,)
        The x from which the tuning starts.
    sizes : ndarray, shape (unknowns,)
        The typical size of each unknown.
    low, high : ndarray or float
        The limits of the unknowns.
    controller_poles : callable
        Gives those of the controller's poles that the unknowns move.
    reference_count : int
        How many unknowns, at the end of x, shape only the reference path.
    """

    controller: Callable[[Array], ControllerT]
    start: Array
    sizes: Array
    low: Array | float = -math.inf
    high: Array | float = math.inf
    controller_poles: Callable[[Array], Array] = lambda x: np.zeros(0)
    reference_count: int = 0

    def with_fixed_feedback(self, x: Array) -> Parametrisation[ControllerT]:
        """Return the parametrisation of the reference path alone, with the feedback of x."""
        feedback = x[: -self.reference_count]
        reference = slice(-self.reference_count, None)
        return Parametrisation(
            lambda weights: self.controller(np.r_[feedback, weights]),
            x[reference],
            self.sizes[reference],
            np.broadcast_to(self.low, x.shape)[reference],
            np.broadcast_to(self.high, x.shape)[reference],
        )


@dataclass(frozen=True)
class TuningProblem:
    """This holds the requirements and the objective of a tuning.

    Attributes
    ----------
    target : PoleRegion
        Where the poles must lie.
    peaks : tuple of SensitivityBound
        The bounds on the sensitivities.
    steps : tuple of StepBound
        The bounds on the step responses.
    objective : str
        The user's objective; or "tracking", for the reference step's IAE; or "", for none.
    goals : tuple of SensitivityBound
        The goals of "hinf".
    max_noise_gain : float or None
        The limit on the noise gain.
    stable_controller : bool
        Whether the controller's free poles must be stable.
    decay : float
        A least decay rate beside that of the pole region, per sample or per second.
    """

    target: PoleRegion
    peaks: SensitivityBounds
    steps: StepBounds
    objective: str
    goals: SensitivityBounds = ()
    max_noise_gain: float | None = None
    stable_controller: bool = False
    decay: float = 0.0

    @property
    def timed_steps(self) -> StepBounds:
        """Return the steps whose settling time is the objective: references, or else loads."""
        if self.objective != "settling":
            return ()
        references = tuple(bound for bound in self.steps if bound.kind == "reference")
        return references or tuple(bound for bound in self.steps if bound.max_error)

    def with_settling_time(self, time: float) -> TuningProblem:
        """Return the problem in which every timed step must settle by `time` at the latest."""

        def tightened(bound: StepBound) -> StepBound:
            """Limit a timed step's settling time, and leave any other step as it is."""
            if bound not in self.timed_steps:
                return bound
            return replace(bound, settling_time=min(time, bound.settling_time or time))

        return replace(self, steps=tuple(map(tightened, self.steps)))


class TuningResult(NamedTuple):
    """This is the outcome of a tuning from one start.

    Attributes
    ----------
    x : ndarray, shape (unknowns,)
        The tuned unknowns.
    achieved : TuningProblem
        The problem, with the settling time that was reached where that was the objective.
    violation : float
        The largest constraint violation beyond the tolerance. It is zero for a success.
    cost : float
        The logarithm of the objective.
    """

    x: Array
    achieved: TuningProblem
    violation: float
    cost: float


@np.errstate(all="ignore")  # a step that overflows is refused like any other bad step
def tune(
    parametrisation: Parametrisation[ControllerT],
    close_loop: Callable[[ControllerT], Loop],
    problem: TuningProblem,
) -> TuningResult:
    """Run both phases from one start. `close_loop` closes a controller around the working set."""
    start = _LocalProblem(parametrisation, close_loop, problem, parametrisation.start)
    local = _optimised(start, violation_goal=0)
    if local.violation <= _TOLERATED_VIOLATION:
        local = _optimised(local, violation_goal=None)
        if parametrisation.reference_count and problem.objective == "iae":
            # That objective is about loads, so the reference path is tuned on its own afterwards.
            reference_path = parametrisation.with_fixed_feedback(local.x)
            steps = tuple(bound for bound in problem.steps if bound.kind == "reference")
            tracking = TuningProblem(problem.target, (), steps, "tracking")
            start = _LocalProblem(reference_path, close_loop, tracking, reference_path.start)
            weights = _optimised(start, violation_goal=None).x
            feedback = local.x[: -parametrisation.reference_count]
            local = replace(local, x=np.r_[feedback, weights])
    elif any(bound.kind == "reference" and bound.settling_time for bound in problem.steps):
        # The closest attempt is then the quickest within the other bounds.
        steps = tuple(bound if bound.kind == "load" else untimed(bound) for bound in problem.steps)
        least_time = replace(problem, steps=steps, objective="settling")
        quickest = tune(parametrisation, close_loop, least_time)
        if not quickest.violation:
            local = replace(local, x=quickest.x)

    cost = local.cost
    if problem.timed_steps and local.violation <= _TOLERATED_VIOLATION and math.isfinite(cost):
        # Fix the settling time at a whole sample, and gain slack for its proof.
        samples = max(math.ceil(math.exp(cost) - _SAMPLE_TOLERANCE), 1)
        if not local.loop.dt:
            samples += 1
        samples += int(_SETTLING_RESERVE * samples)
        settled = replace(problem.with_settling_time(samples * local.loop.time_step), objective="")
        local = _optimised(replace(local, problem=settled), violation_goal=-_USEFUL_SLACK)

    violation = local.violation if math.isfinite(cost) else max(local.violation, 1)
    at_lower_limit = local.x < parametrisation.low + _AT_LIMIT * parametrisation.sizes
    x = np.where(at_lower_limit, parametrisation.low, np.minimum(local.x, parametrisation.high))
    return TuningResult(x, local.problem, max(violation - _TOLERATED_VIOLATION, 0), cost)


def _optimised(local: _LocalProblem, violation_goal: float | None) -> _LocalProblem:
    """Run one phase of the trust-region method, and return the problem around its result.

    With a `violation_goal`, this is phase 1, which lowers the soft constraints down to that value.
    With None it is phase 2, which lowers the cost.
    """

    def merit(point: _LocalProblem) -> float:
        """Return the phase's objective, with an exact penalty on its constraints."""
        if violation_goal is None:
            return point.cost + _PENALTY * max(point.violation - _UNPENALISED_VIOLATION, 0)
        penalty = _PENALTY * max(point.hard_violation - _UNPENALISED_VIOLATION, 0)
        return max(point.soft_violation, violation_goal) + penalty

    trust_radius = float(_MAX_TRUST_RADIUS)
    for _ in range(_MAX_RUNS):
        before = merit(local)
        if clock.expired() or not math.isfinite(before):
            break
        if violation_goal is not None and before <= violation_goal + _UNPENALISED_VIOLATION:
            break
        moved = replace(local, x=local.solve(violation_goal, trust_radius))
        improvement = before - merit(moved) if moved.loop.stable.all() else -math.inf
        if improvement > 0:
            local = moved
            trust_radius = min(2 * trust_radius, _MAX_TRUST_RADIUS)
        else:
            trust_radius /= 4
        # A cost is a logarithm, so its improvement is relative already.
        scale = 1 if violation_goal is None else max(abs(before), _USEFUL_SLACK)
        if abs(improvement) < _MIN_IMPROVEMENT * scale or trust_radius < _MIN_TRUST_RADIUS:
            break
    return local


class _OutOfTime(Exception):
    """The time limit stops SLSQP. The one argument is the point that it had reached."""


class _Evaluation(NamedTuple):
    """This holds the constraint values and costs of one controller on the working set.

    Attributes
    ----------
    soft : ndarray
        The values of the constraints that a start may violate. They are negative where met.
    hard : ndarray
        The values of the constraints that are kept throughout.
    costs : ndarray
        Logarithms, of which the largest is minimised.
    settling : ndarray, shape (signals, samples + 1)
        How far each timed signal is outside its settling band, at each sample and at infinity.
    responses : ndarray
        The normalised frequency and step responses, whose changes set the scales of the unknowns.
    """

    soft: Array
    hard: Array
    costs: Array
    settling: Array
    responses: Array


@dataclass(frozen=True)
class _LocalProblem:
    """This is the tuning problem around x, on frequencies and a horizon that suit that point."""

    parametrisation: Parametrisation[Any]
    close_loop: Callable[[Any], Loop]
    problem: TuningProblem
    x: Array

    @cached_property
    def loop(self) -> Loop:
        """Return the closed loop at x."""
        return self.close_loop(self.parametrisation.controller(self.x))

    @cached_property
    def omega(self) -> Array:
        """Return a grid of frequencies, with the top of each peak that is near its limit added."""
        omega = self.loop.frequencies(_FREQUENCIES)
        omega = omega[np.unique(np.linspace(0, len(omega) - 1, 3 * _FREQUENCIES).astype(int))]
        positions = np.arange(0, len(omega) - 1, 1 / _PEAK_REFINEMENT)
        fine = np.interp(positions, np.arange(len(omega)), omega)
        grids = [omega]
        for bound in self.problem.peaks:
            grid = limit_of(bound, self.loop.dt).grid(fine)
            ratios = _log_ratios(self.loop, bound, grid).max(axis=0)
            is_peak = (ratios[1:-1] > ratios[:-2]) & (ratios[1:-1] >= ratios[2:])
            grids.append(grid[1:-1][is_peak & (ratios[1:-1] > -_USEFUL_SLACK)])
        return np.unique(np.concatenate(grids))

    @cached_property
    def samples(self) -> int:
        """Return the horizon: long enough to settle, and to see every constraint come in force."""
        loop = self.loop
        first_samples = (
            constraint.first_sample(loop.time_step)
            for bound in self.problem.steps
            for constraint in envelope_constraints(bound)
        )
        latest = max(first_samples, default=0)
        poles = loop.poles if loop.dt else np.exp(loop.poles * loop.time_step)
        return min(max(horizon(poles), 2 * latest + 2), _MAX_SAMPLES)

    @cached_property
    def span_starts(self) -> Array:
        """Return the first sample of each span of time. The spans grow geometrically."""
        return np.unique(np.geomspace(1, self.samples, _SPANS, endpoint=False).astype(int) - 1)

    @cached_property
    def at_x(self) -> _Evaluation:
        """Return the evaluation of the controller at x."""
        return self.evaluate(self.x)

    @property
    def soft_violation(self) -> float:
        """Return the largest value of a soft constraint at x."""
        return self.at_x.soft.max(initial=-1)

    @property
    def hard_violation(self) -> float:
        """Return the largest value of a hard constraint at x."""
        return self.at_x.hard.max(initial=-1)

    @property
    def violation(self) -> float:
        """Return the largest value of any constraint at x."""
        return max(self.soft_violation, self.hard_violation)

    @cached_property
    def cost(self) -> float:
        """Return the logarithm of the objective at x, or 0 if there is none.

        A settling time is in samples, and is interpolated to where the band is last crossed.
        """
        if not self.problem.timed_steps:
            return self.at_x.costs.max() if len(self.at_x.costs) else 0.0
        excess = self.at_x.settling.max(axis=0) - _UNPENALISED_VIOLATION
        last = np.flatnonzero(excess > 0).max(initial=0)
        if last == self.samples:  # even the final value is outside the band
            return math.inf
        fraction = np.clip(excess[last] / (excess[last] - excess[last + 1]), 0, 1)
        return math.log(max(last + fraction, 0.5))

    def evaluate(self, x: Array) -> _Evaluation:
        """Evaluate the controller of any x, on this problem's frequencies and horizon."""
        problem = self.problem
        loop = self.close_loop(self.parametrisation.controller(x))
        loop = loop.at_time_step(self.loop.time_step)
        sources: set[Source] = {bound.kind for bound in problem.steps}
        if problem.objective == "iae":
            sources.add("load")
        steps = {source: loop.steps(source, self.samples) for source in sorted(sources)}
        with_final_values = {
            source: np.dstack([signals.rows, loop.final_values(source).rows])
            for source, signals in steps.items()
        }

        def excess(source: Source, constraint: EnvelopeConstraint) -> Array:
            """Return how far each bounded signal is over its limit: (signals, samples + 1)."""
            bounded = constraint.signals(*steps[source].sizes)
            signals = with_final_values[source][:, bounded].reshape(-1, self.samples + 1)
            margin = 2 * MARGIN * constraint.allowed
            return (constraint.sign * signals - constraint.level + margin) / constraint.scale

        hard = self._pole_constraints(loop)
        soft = []
        for bound in problem.steps:
            for constraint in envelope_constraints(bound):
                first = constraint.first_sample(loop.time_step)
                if not loop.dt:  # in continuous time, the bound holds from between two samples on
                    first -= 1
                starts = np.unique(np.maximum(self.span_starts, np.clip(first, 0, self.samples)))
                soft.append(np.maximum.reduceat(excess(bound.kind, constraint), starts, axis=1))

        settling = [np.zeros((0, self.samples + 1))]
        for bound in problem.timed_steps:
            # Any settling time will do here, since only the band matters.
            for constraint in envelope_constraints(replace(bound, settling_time=1)):
                if constraint.name == "settling_time":
                    settling.append(excess(bound.kind, constraint))

        for peak in problem.peaks:
            group = soft if peak.kind == "crossover" else hard
            group.append(self._band_maxima(loop, peak) + MARGIN)
        if problem.max_noise_gain:
            hard.append(self._log_noise_gains(loop) - math.log(problem.max_noise_gain) + MARGIN)
        if problem.stable_controller:
            growth = _growth_rates(self.parametrisation.controller_poles(x), loop.dt)
            soft.append(np.sort(growth) / self.rate_unit + 4 * MARGIN)

        costs = self._costs(loop, steps)
        responses = [loop.gains("output", self.omega), *chain(*steps.values())]
        # The arcsinh keeps each sign, and compresses large values.
        return _Evaluation(
            soft=np.arcsinh(_finite_vector(soft)),
            hard=np.arcsinh(_finite_vector(hard)),
            costs=costs,
            settling=np.nan_to_num(np.vstack(settling), nan=_LARGE),
            responses=_finite_vector([part / (np.linalg.norm(part) or 1) for part in responses]),
        )

    @property
    def rate_unit(self) -> float:
        """Return the unit in which the growth rates of the controller's poles are measured."""
        return 0.1 if self.loop.dt else float(np.abs(self.loop.poles.real).min())

    def _pole_constraints(self, loop: Loop) -> list[Array]:
        """Return the constraint values of the poles, with a row for each plant.

        The horizon must see the response settle, so it sets a least decay rate too.
        """
        region = self.problem.target
        horizon_decay = 2 / self.samples
        if not loop.dt:
            horizon_decay /= loop.time_step
        least_decay = max(region.decay, self.problem.decay, horizon_decay)
        slowest = _growth_rates(loop.poles, loop.dt).max(axis=1)
        return [
            slowest / least_decay + 1 + MARGIN,
            np.maximum(region.excess(loop.poles).max(axis=1), -1),
            np.maximum(region.scores(loop.poles)[:, 1:] + MARGIN, -1),
        ]

    def _band_maxima(self, loop: Loop, bound: SensitivityBound) -> Array:
        """Return the largest log ratio of a sensitivity to its limit: (plants, bands)."""
        omega = limit_of(bound, loop.dt).grid(self.omega)
        ratios = _log_ratios(loop, bound, omega)
        band_starts = np.unique(np.linspace(0, len(omega), _BANDS, endpoint=False).astype(int))
        return np.maximum.reduceat(ratios, band_starts, axis=1)

    def _log_noise_gains(self, loop: Loop) -> Array:
        """Return the logarithm of each plant's H2 norm from sensor noise to the input.

        In continuous time, the integral ends a decade above the fastest pole.
        """
        omega = self.omega
        if not loop.dt:
            omega = omega[omega < 10 * np.abs(self.loop.poles).max()]
        variance = np.trapezoid(loop.gains("input", omega) ** 2, omega) / np.pi
        return np.log(variance + _TINY) / 2

    def _costs(self, loop: Loop, steps: dict[Source, Signals]) -> Array:
        """Return the logarithms whose largest is the cost. With none, phase 2 does not move."""
        match self.problem.objective:
            case "effort":
                return self._log_noise_gains(loop)
            case "iae":
                costs = np.log(np.abs(steps["load"].y).sum(axis=(1, 2, 3)))
                if "reference" in steps:
                    costs += _TRACKING_WEIGHT * _tracking_cost(steps["reference"])
                return _finite_vector([costs])
            case "tracking" if steps:
                return _finite_vector([_tracking_cost(steps["reference"])])
            case "hinf":
                goals = self.problem.goals
                return _finite_vector([self._band_maxima(loop, goal) for goal in goals])
            case "speed":
                decay = -_growth_rates(loop.poles, loop.dt).max(axis=1)
                return -np.log(np.maximum(decay, _MIN_DECAY))
        return np.zeros(0)

    def _settling_constraints(self, settling: Array, instant: float) -> Array:
        """Return the constraint values that keep the signals in their band from an instant on.

        The instant is in samples, and may lie between two. Earlier samples take the interpolated
        value at the instant, lowered by their distance from it, so the values are continuous.
        """
        before = int(np.clip(instant, 0, self.samples - 1))
        at_instant = settling[:, before : before + 2] @ [before + 1 - instant, instant - before]
        lead = instant - np.arange(self.samples + 1)
        values = np.where(lead > 0, at_instant[:, None] - np.maximum(lead - 1, 0), settling)
        return np.arcsinh(np.maximum.reduceat(values, self.span_starts, axis=1).ravel())

    @cached_property
    def directions(self) -> Array:
        """Return the change in x for a unit of each scaled unknown, as the columns of a matrix.

        They make the Jacobian of the responses orthogonal. Further rows keep a unit within each
        unknown's range, and finite. A second pass refines the finite differences of the first.
        """
        sizes = self.parametrisation.sizes
        ranges = np.broadcast_to(self.parametrisation.high - self.parametrisation.low, self.x.shape)
        directions = np.diag(sizes)
        for step in (_DIFFERENCE_STEP / 100, _DIFFERENCE_STEP):
            changes = [
                self.evaluate(self.x + step * direction).responses - self.at_x.responses
                for direction in directions.T
            ]
            rows = np.vstack(
                [
                    np.transpose(changes) / step,
                    _UNIT_CHANGE * directions / ranges[:, None],
                    _REGULARISATION * _UNIT_CHANGE * directions / sizes[:, None],
                ]
            )
            directions = _UNIT_CHANGE * directions @ np.linalg.inv(np.linalg.qr(rows, mode="r"))
        return directions

    def solve(self, violation_goal: float | None, trust_radius: float) -> Array:
        """Run SLSQP once within the trust region, and return the x that it reaches.

        `violation_goal` selects the phase, as in `_optimised`. SLSQP's variables v are the scaled
        unknowns, and last the level that lies above the soft constraints or above the costs.
        """
        from scipy.optimize import minimize

        evaluations: dict[bytes, _Evaluation] = {}
        parametrisation = self.parametrisation
        low, high = np.broadcast_arrays(parametrisation.low, parametrisation.high, self.x)[:2]

        def slacks(v: Array) -> Array:
            """Return the slack of every constraint, which SLSQP keeps from being negative."""
            x = self.x + self.directions @ v[:-1]
            level = v[-1]
            key = x.tobytes()
            if key not in evaluations:
                try:
                    evaluations[key] = self.evaluate(x)._replace(responses=np.zeros(0))
                except (ValueError, np.linalg.LinAlgError):  # the loop is ill-posed there
                    return slacks(start) - _LARGE
            evaluation = evaluations[key]
            beyond_limits = np.r_[low - x, x - high] / np.tile(parametrisation.sizes, 2)
            values = [evaluation.hard, beyond_limits[np.isfinite(beyond_limits)]]
            if violation_goal is None:
                values.append(evaluation.soft)
                values.append(evaluation.costs - level)
                values.append(self._settling_constraints(evaluation.settling, math.exp(level)))
            else:
                values.append(evaluation.soft - level)
            return -np.concatenate(values)

        def slack_jacobian(v: Array) -> Array:
            """Return the Jacobian of the slacks by forward differences, unless time has run out."""
            if clock.expired():
                raise _OutOfTime(v.copy())
            changes = [slacks(v + step) - slacks(v) for step in _DIFFERENCE_STEP * np.eye(len(v))]
            return np.transpose(changes) / _DIFFERENCE_STEP

        level_range: tuple[float, float | None]
        if violation_goal is None:
            if not (self.problem.timed_steps or len(self.at_x.costs)):
                return self.x
            start = np.r_[0 * self.x, self.cost]
            level_range = (start[-1] - 2, start[-1] + 1)
        else:
            start = np.r_[0 * self.x, max(self.soft_violation, violation_goal)]
            level_range = (violation_goal, None)
        try:
            with muted():
                reached = minimize(
                    lambda v: v[-1],
                    start,
                    jac=lambda v: np.eye(len(v))[-1],
                    method="SLSQP",
                    bounds=[(-trust_radius, trust_radius)] * len(self.x) + [level_range],
                    constraints={"type": "ineq", "fun": slacks, "jac": slack_jacobian},
                    options={"maxiter": _MAX_ITERATIONS, "ftol": _UNPENALISED_VIOLATION / 10},
                ).x
        except _OutOfTime as stop:
            (reached,) = stop.args
        return self.x + self.directions @ np.nan_to_num(reached[:-1])


def _log_ratios(loop: Loop, bound: SensitivityBound, omega: Array) -> Array:
    """Return the log ratio of a sensitivity to its limit, with shape (plants, frequencies)."""
    gains = loop.in_units(bound.scales).gains(bound.kind, omega)
    return np.log(np.maximum(gains / limit_of(bound, loop.dt).at(omega), _LOG_FLOOR))


def _tracking_cost(steps: Signals) -> Array:
    """Return the logarithm of the worst IAE of reference steps, with a price on the peak input."""
    y, u = steps
    ideal = np.eye(*y.shape[1:3])[..., None]
    errors = np.abs(y - ideal).sum(axis=(1, 2, 3))
    return np.log(errors.max()) + _PEAK_INPUT_WEIGHT * np.log(np.abs(u).max())


def _growth_rates(poles: Array, dt: float) -> Array:
    """Return each pole's growth rate, per sample or per second. It is negative for a stable one."""
    return np.log(np.maximum(np.abs(poles), _LOG_FLOOR)) if dt else poles.real


def _finite_vector(parts: list[Array]) -> Array:
    """Join arrays into one vector, with a large number in place of each entry that overflowed."""
    values = np.concatenate([np.zeros(0), *map(np.ravel, parts)])
    return np.nan_to_num(values, nan=_LARGE, posinf=_LARGE, neginf=-_LARGE)
