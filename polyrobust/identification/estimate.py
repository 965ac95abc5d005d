"""This module fits one model structure to one log, by the output-error method.

With the logged output y, of shape (rows,), and the parameters theta, the residual is::

    r = y - G(theta) u - X c

The columns of X are an offset, any free modes and any drift. Their weights c enter linearly, and
are projected out (variable projection). SciPy's trust-region least squares then minimises ``|r|``
over theta, from the best of some quasi-random starts.

A parameter's half-width is that of the set whose squared error is within twice the least:
``|r| sqrt(diag((J' J)^-1))``, with the Jacobian J of r. The plain covariance is far narrower,
because real residuals are not white.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polyrobust.checks import Array
from polyrobust.identification.log import Log
from polyrobust.identification.model_structure import ModelStructure
from polyrobust.identification.resampled_log import ResampledLog, Start

_SEARCH_ROWS = 1500  # the search runs on a log that is thinned to so many rows
_SEARCH_CHANGES = 150  # and that is cut after so many large changes of the input
_POLISH_ROWS = 200_000  # the final refinement uses up to so many rows
_DRAWS_PER_UNKNOWN = 16  # starting values are drawn, at least so many for each parameter
_STARTS_FROM_REST = 2  # so many of the best draws are refined for a plant at rest
_TIE_RATIO = 1.001  # an error within this factor of the least is a tie, which the first start wins
_TIE_OFFSET = 1e-9  # so is one within this of the least

_MAX_EVALUATIONS = 40  # the budget of one refinement
_SOLVER_TOLERANCE = 1e-5  # its relative tolerance, and the step of its finite differences
_INSIDE_BOUNDS = 1e-9  # it starts this far inside the bounds on the scaled parameters
_LEAST_LAG = 1e-4  # it keeps a lag above this fraction of its starting value
_DELAY_SCALE = 0.03  # a dead time's scale is at least this fraction of its starting value
_JACOBIAN_STEP = 1e-3  # the half-widths use differences over this fraction of each scale

_RCOND = 1e-10  # the regressors' singular values count as zero under this fraction of the largest
_MAX_RESPONSE = 1e100  # a larger simulated output has diverged
_PENALTY = 1e3  # a model that cannot be simulated gets this many times the residual of a constant
_NEGLIGIBLE_ERROR = 1e-3  # an error under this fraction of the output's deviation counts as none

# More freedom at the start of the log is accepted if it lowers the RMS error to this fraction.
_RATIO_FOR_MODES = 0.6  # for the free modes
_RATIO_FOR_BRIEF_MODES = 0.97  # for free modes that bend only the start of the log
_RATIO_FOR_DRIFT = 0.6  # for a drift
_BRIEF = 0.02  # a mode is brief if its time constant is under this fraction of the log


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate gives `values` to a model's parameters, for one log and one kind of `start`."""

    model: ModelStructure
    data: ResampledLog
    start: Start
    values: Array

    def project(self, values: Array, fit_gain: bool = False) -> tuple[Array, Array]:
        """Return the residual r and the linear weights c, for any `values` of the parameters.

        With `fit_gain`, the model's response is one more regressor, so that the last weight is the
        best factor on its gain. Values that give no usable model get a large residual.
        """
        output = self.data.output
        try:
            response, modes = self.data.response(*self.model(values), self.start)
            X = self.data.nuisance_regressors(modes, self.start, self.model.integrates)
            peak = np.abs(response).max() or 1
            if fit_gain:
                X = np.column_stack([X, response / peak])
                unexplained = output
            else:
                unexplained = output - response
            if np.isfinite(X).all() and peak < _MAX_RESPONSE:
                weights = np.linalg.lstsq(X, unexplained, _RCOND)[0]
                residual = unexplained - X @ weights
                if fit_gain:
                    weights[-1] /= peak
                return residual, weights
        except (ValueError, ArithmeticError):  # no model has these values
            pass
        return _PENALTY * (output - output.mean()), np.ones(1)

    def _residual_at(self, values: Array) -> Array:
        """Return the residual, of shape (rows,), for any values of the parameters."""
        residual, _ = self.project(values)
        return residual

    @cached_property
    def residual(self) -> Array:
        """Return the residual of this estimate, of shape (rows,)."""
        return self._residual_at(self.values)

    @cached_property
    def error(self) -> float:
        """Return the RMS residual, as a fraction of the output's standard deviation."""
        return float(np.sqrt(np.mean(self.residual**2)) / self.data.output.std())

    @cached_property
    def scales(self) -> Array:
        """Return the size of a large change in each parameter, which is never zero.

        It is the parameter's magnitude. A dead time may be 0, so it gets more, in proportion to the
        slowest time constant.
        """
        duration = self.data.time[-1]
        rates = np.abs(self.model.poles(self.values))
        slowest_rate = max(rates[rates > 0].min(initial=10 / duration), 1 / duration)
        fractions = np.where(np.equal(self.model.roles, "dead time"), _DELAY_SCALE, 0.0)
        return np.abs(self.values) + fractions * self.model.at_speed(slowest_rate) + 1e-300

    def refined(self) -> Estimate:
        """Return the local least-squares optimum that is reached from this estimate."""
        from scipy.optimize import least_squares

        scales = self.scales
        deviation = self.data.output.std()
        low, high = self.model.limits.T / scales
        low = np.where(np.equal(self.model.roles, "lag") & (low == 0), _LEAST_LAG, low)
        start = np.clip(self.values / scales, low + _INSIDE_BOUNDS, high - _INSIDE_BOUNDS)
        solution = least_squares(
            lambda x: self._residual_at(x * scales) / deviation,
            start,
            bounds=(low, high),
            ftol=_SOLVER_TOLERANCE,
            xtol=_SOLVER_TOLERANCE,
            diff_step=_SOLVER_TOLERANCE,
            max_nfev=_MAX_EVALUATIONS,
        )
        return replace(self, values=solution.x * scales)

    @cached_property
    def half_widths(self) -> Array:
        """Return each parameter's half-width, ``|r| sqrt(diag((J' J)^-1))``.

        Lags that can stand in for each other would all seem undetermined. So such lags are held
        fixed, the least influential first, and get a half-width of zero.
        """
        steps = _JACOBIAN_STEP * self.scales
        J = np.transpose(
            [self._residual_at(self.values + step) - self.residual for step in np.diag(steps)]
        )
        least_norm = _NEGLIGIBLE_ERROR * self.data.output.std() * math.sqrt(len(J))
        residual_norm = max(float(np.linalg.norm(self.residual)), least_norm)
        by_influence = np.argsort(np.linalg.norm(J, axis=0))
        lags = [i for i in by_influence if self.model.roles[i] == "lag"]

        is_free = np.ones(len(steps), dtype=bool)
        widths = np.zeros(len(steps))
        while True:
            widths[is_free] = residual_norm * _unit_deviations(J[:, is_free]) * steps[is_free]
            loose_lags = [i for i in lags if is_free[i] and not widths[i] < abs(self.values[i])]
            if not loose_lags or is_free[lags].sum() < 2 or self._order < 2:
                break
            is_free[loose_lags[0]] = False
            widths[loose_lags[0]] = 0

        for index, role in enumerate(self.model.roles):
            if role == "dead time" and widths[index] > self.data.time[-1]:
                widths[index] = self._scanned_half_width(index, residual_norm)
        return widths

    def _scanned_half_width(self, index: int, residual_norm: float) -> float:
        """Return the change in a dead time that moves the residual by `residual_norm`, either way.

        With no lag, the response is a staircase, and the Jacobian is zero between its steps. So the
        change is doubled until it is large enough, or the model is delayed beyond the whole log.
        """
        direction = np.eye(len(self.values))[index]
        change = float(self.data.grid[1])
        while change < self.data.time[-1]:
            residuals = [
                self._residual_at(self.values + sign * change * direction) for sign in (1, -1)
            ]
            if np.linalg.norm(residuals - self.residual, axis=1).min() >= residual_norm:
                return change
            change *= 2
        return float(self.data.time[-1])

    @property
    def _order(self) -> int:
        """Return the degree of the model's denominator."""
        _, den, _ = self.model(self.values)
        return len(den) - 1

    @property
    def undetermined(self) -> list[str]:
        """List the parameters whose very sign, or presence, the log leaves open.

        A dead time may well be zero, and a parameter with finite bounds is the user's choice, so
        neither is listed.
        """
        is_determined = (self.half_widths > 0) & (self.half_widths < np.abs(self.values))
        is_bounded = np.isfinite(np.ptp(self.model.limits, axis=1))
        is_open = ~is_determined & ~is_bounded
        return [
            name
            for index, name in enumerate(self.model.names)
            if is_open[index] and self.model.roles[index] != "dead time"
        ]

    @property
    def has_brief_modes(self) -> bool:
        """Tell whether every free mode dies away within the very start of the log."""
        decay_rates = -self.model.poles(self.values).real
        return bool(np.all(decay_rates * _BRIEF * self.data.time[-1] > 1))

    def is_better(self, other: Estimate, ratio: float) -> bool:
        """Tell whether the error is under `ratio` times the other's, by more than a trifle."""
        return self.error < ratio * other.error - _NEGLIGIBLE_ERROR


def _unit_deviations(J: Array) -> Array:
    """Compute ``sqrt(diag((J' J)^-1))`` by the SVD, so that it stays finite for a singular J."""
    _, singular_values, Vt = np.linalg.svd(J, full_matrices=False)
    return np.linalg.norm(Vt / np.maximum(singular_values, 1e-100)[:, None], axis=0)


@np.errstate(all="ignore")
def search(model: ModelStructure, log: Log, hints: Sequence[Array] = ()) -> Estimate:
    """Find the best fit to a thinned log, with no more freedom at its start than it needs.

    `hints` are further starting values, such as the fit to another log.
    """
    data = ResampledLog.of(log, _SEARCH_ROWS, _SEARCH_CHANGES)
    draws = _draw_starting_values(model, data)

    def best_fit(start: Start, known: Sequence[Array], draw_count: int) -> Estimate:
        """Refine some `known` values and the best few draws, and return the best result."""
        template = Estimate(model, data, start, draws[0])
        starting_values = [*known, *_best_draws(template, draws, draw_count)]
        fits = [replace(template, values=values).refined() for values in starting_values]
        least = min(fit.error for fit in fits)
        return next(fit for fit in fits if fit.error <= least * _TIE_RATIO + _TIE_OFFSET)

    rest = best_fit("rest", hints, _STARTS_FROM_REST)
    free = best_fit("free", [rest.values, *hints], 1)
    drift = best_fit("drift", [free.values], 0)

    # Where the step came before the log, the free modes cannot be told from its response.
    if log.input_before is not None and len(free.undetermined) > len(rest.undetermined):
        return rest
    drift_helps = drift.is_better(free, _RATIO_FOR_DRIFT)
    if drift_helps and len(drift.undetermined) <= len(free.undetermined):
        return drift
    ratio = _RATIO_FOR_BRIEF_MODES if free.has_brief_modes else _RATIO_FOR_MODES
    return free if free.is_better(rest, ratio) else rest


def _draw_starting_values(model: ModelStructure, data: ResampledLog) -> Array:
    """Draw values for time constants from a third of the log down to three of its rows."""
    duration = data.time[-1]
    count = 2 ** math.ceil(math.log2(_DRAWS_PER_UNKNOWN * len(model.names)))  # as Sobol points need
    return model.starting_values(3 / duration, len(data.time) / duration / 3, count)


def _best_draws(template: Estimate, draws: Array, count: int) -> list[Array]:
    """Return the `count` draws that fit best, each scaled to its best gain."""
    if not count:
        return []
    trials = []
    for values in draws:
        residual, weights = template.project(values, fit_gain=True)
        trials.append((float(residual @ residual), values, weights[-1] or 1))
    trials.sort(key=lambda trial: trial[0])
    return [template.model.with_gain(values, gain) for _, values, gain in trials[:count]]


@np.errstate(all="ignore")
def polished(estimate: Estimate, log: Log) -> Estimate:
    """Refine an estimate on the whole log, or nearly so, if the search had thinned it."""
    if len(log.time) <= _SEARCH_ROWS:
        return estimate
    return replace(estimate, data=ResampledLog.of(log, _POLISH_ROWS)).refined()
