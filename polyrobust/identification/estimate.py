"""One formula on one log, by least squares on the simulated output.

The offset, any free modes and any drift enter linearly, and are projected out. A half-width is that
of the set of parameters whose squared error is within twice the least: ``sqrt(SSE
diag((J'J)^-1))``. The plain covariance is far narrower, because real residuals are not white.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polyrobust.checks import Array
from polyrobust.identification.log import Log
from polyrobust.identification.model_structure import Unknown
from polyrobust.identification.resampled_log import Record, Start

_SEARCHED_ROWS, _SEARCHED_CHANGES, _POLISHED_ROWS = 1500, 150, 200_000
_DRAWS_PER_UNKNOWN, _STARTS = 16, 2
_EVALUATIONS = 40
# The RMS error must fall to this share, for a start that has more freedom to be preferred.
_WORTH_MODES, _WORTH_BRIEF_MODES, _WORTH_A_DRIFT = 0.6, 0.97, 0.6
_BRIEF = 0.02  # of the log: modes this short bend only its start
_EXACT = 1e-3  # an error under this share of the output's spread is as good as none
_FASTEST_LAG = 1e-4  # as a share of its starting value


@dataclass(frozen=True, eq=False)
class Estimate:
    model: Unknown
    record: Record
    start: Start
    values: Array

    def explained(self, values: Array, gain: bool = False) -> tuple[Array, Array]:
        """The residual and the linear weights. With `gain`, the last scales the whole response."""
        record = self.record
        try:
            y, modes = record.response(*self.model(values))
            X = record.nuisance(modes, self.start, self.model.integrates)
            size = np.abs(y).max() or 1
            X, wanted = (
                (np.column_stack([X, y / size]), record.output) if gain else (X, record.output - y)
            )
            if np.isfinite(X).all() and size < 1e100:
                weights = np.linalg.lstsq(X, wanted, 1e-10)[0]
                return wanted - X @ weights, weights / np.r_[
                    np.ones(len(weights) - 1), size if gain else 1
                ]
        except (ValueError, ArithmeticError):  # no model has these values
            pass
        return 1e3 * (record.output - record.output.mean()), np.ones(1)

    @cached_property
    def residual(self) -> Array:
        return self.explained(self.values)[0]

    @cached_property
    def error(self) -> float:
        """The RMS residual, as a share of the output's spread."""
        return float(np.sqrt(np.mean(self.residual**2)) / self.record.output.std())

    @cached_property
    def sizes(self) -> Array:
        """What a large change in each parameter is. A dead time or a zero may be at 0."""
        rates = np.abs(np.roots(self.model(self.values)[1]))
        rate = max(
            rates[rates > 0].min(initial=10 / self.record.time[-1]), 1 / self.record.time[-1]
        )
        is_delay = np.equal(self.model.roles, "dead time")
        return np.abs(self.values) + 0.03 * is_delay * self.model.at_speed(rate) + 1e-300

    def refined(self) -> Estimate:
        from scipy.optimize import least_squares

        sizes, spread = self.sizes, self.record.output.std()
        low, high = self.model.limits.T / sizes
        low = np.where(np.equal(self.model.roles, "lag") & (low == 0), _FASTEST_LAG, low)
        start = np.clip(self.values / sizes, low + 1e-9, high - 1e-9)
        found = least_squares(
            lambda x: self.explained(x * sizes)[0] / spread,
            start,
            bounds=(low, high),
            ftol=1e-5,
            xtol=1e-5,
            diff_step=1e-5,
            max_nfev=_EVALUATIONS,
        )
        return replace(self, values=found.x * sizes)

    @cached_property
    def half_widths(self) -> Array:
        """A lag that the others can stand in for is held, and has none. Else all seem open."""
        steps = 1e-3 * self.sizes
        J = np.transpose(
            [self.explained(self.values + d)[0] - self.residual for d in np.diag(steps)]
        )
        floor = _EXACT * self.record.output.std() * math.sqrt(len(J))
        lags = [i for i in np.argsort(np.linalg.norm(J, axis=0)) if self.model.roles[i] == "lag"]
        free, widths = np.ones(len(steps), dtype=bool), np.zeros(len(steps))
        while True:
            _, strengths, directions = np.linalg.svd(J[:, free], full_matrices=False)
            loose = np.linalg.norm(directions / np.maximum(strengths, 1e-100)[:, None], axis=0)
            widths[free] = max(float(np.linalg.norm(self.residual)), floor) * loose * steps[free]
            spare = [i for i in lags if free[i] and not widths[i] < abs(self.values[i])]
            if not spare or free[lags].sum() < 2 or len(self.model(self.values)[1]) < 3:
                return widths
            free[spare[0]], widths[spare[0]] = False, 0

    @property
    def undetermined(self) -> list[str]:
        """The parameters whose very sign, or presence, the log leaves open."""
        open_ = ~((self.half_widths > 0) & (self.half_widths < np.abs(self.values))) & ~np.isfinite(
            np.ptp(self.model.limits, axis=1)
        )
        return [
            n
            for n, role, x in zip(self.model.names, self.model.roles, open_)
            if x and role != "dead time"
        ]

    @property
    def settles_soon(self) -> bool:
        rates = -np.roots(self.model(self.values)[1]).real
        return bool(np.all(rates * _BRIEF * self.record.time[-1] > 1))

    def is_better(self, other: Estimate, share: float) -> bool:
        return self.error < share * other.error - _EXACT


@np.errstate(all="ignore")
def search(model: Unknown, log: Log, hints: Sequence[Array] = ()) -> Estimate:
    """The best fit on a thinned log, with no more freedom at its start than it needs."""
    record = Record.of(log, _SEARCHED_ROWS, _SEARCHED_CHANGES)
    count = 2 ** math.ceil(math.log2(_DRAWS_PER_UNKNOWN * len(model.names)))
    draws = model.drawn(3 / record.time[-1], len(record.time) / record.time[-1] / 3, count)

    def best_from(start: Start, known: Sequence[Array], tries: int) -> Estimate:
        blank = Estimate(model, record, start, draws[0])
        trials = [
            (*blank.explained(values, gain=True), values)
            for values in draws[: None if tries else 0]
        ]
        trials.sort(key=lambda trial: float(trial[0] @ trial[0]))
        starts = [
            *known,
            *(model.with_gain(x, weights[-1] or 1) for _, weights, x in trials[:tries]),
        ]
        found = [replace(blank, values=values).refined() for values in starts]
        least = min(estimate.error for estimate in found)
        return next(estimate for estimate in found if estimate.error <= least * 1.001 + 1e-9)

    rest = best_from("rest", hints, _STARTS)
    free = best_from("free", [rest.values, *hints], 1)
    drift = best_from("drift", [free.values], 0)
    # Where the step came before the log, the free modes cannot be told from its response.
    if log.input_before is not None and len(free.undetermined) > len(rest.undetermined):
        return rest
    if drift.is_better(free, _WORTH_A_DRIFT) and len(drift.undetermined) <= len(free.undetermined):
        return drift
    worth = _WORTH_BRIEF_MODES if free.settles_soon else _WORTH_MODES
    return free if free.is_better(rest, worth) else rest


@np.errstate(all="ignore")
def polished(estimate: Estimate, log: Log) -> Estimate:
    """On the whole log, or nearly so."""
    if len(log.time) <= _SEARCHED_ROWS:
        return estimate
    return replace(estimate, record=Record.of(log, _POLISHED_ROWS)).refined()
