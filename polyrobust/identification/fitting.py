"""A model for some logs, and the box of parameters that covers them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polyrobust import checks, formatting
from polyrobust.checks import Array, Interval
from polyrobust.identification.estimate import Estimate, polished, search
from polyrobust.identification.log import MAX_ROWS, Log, first_input, usual_step
from polyrobust.identification.model_structure import Unknown
from polyrobust.identification.resampled_log import Record
from polyrobust.plants.box import Box
from polyrobust.plants.family import PlantFamily

SPREAD = 0.2  # a convention: real runs of one rig differ by about this much
PROCESS_MODELS = (  # the simplest first
    "k*exp(-L*s)/s",
    "k*exp(-L*s)/(T*s + 1)",
    "k*exp(-L*s)/(s*(T*s + 1))",
    "k*exp(-L*s)/((T1*s + 1)*(T2*s + 1))",
    "k*exp(-L*s)/(T^2*s^2 + 2*zeta*T*s + 1)",
    "k*(Tz*s + 1)*exp(-L*s)/((T1*s + 1)*(T2*s + 1))",
)
_WORTH_MORE = 0.85  # a richer model must lower the RMS error to this share
_POOR, _HOPELESS = 70, 35  # percent
_SETTLES = 3  # time constants
_LEAST_LAG = 0.2  # of its value: a range stops there, since a lag of zero is another model
_STARTS = {"rest": "from rest", "free": "not at rest", "drift": "not at rest, with a drift"}


class Range(NamedTuple):
    """Of one parameter, with what set it."""

    low: float
    high: float
    reason: str


class Run(NamedTuple):
    """The fit of one log: its own parameters, its output, and its working point."""

    log: Log
    parameters: dict[str, float]
    percent: float
    output: Array
    working_point: tuple[float, float]
    start: str


def fit(
    logs: Log | Iterable[Log],
    model: str | None = None,
    *,
    bounds: Mapping[str, Interval] | None = None,
) -> Fit:
    """Fit a formula in s to each log. It needs no starting values.

    An offset is always fitted. So is a plant that was not at rest, or a drift, where the log shows
    it.

    Parameters
    ----------
    logs : Log, or several
        Steps, a PRBS or a record in closed loop.
    model : str, optional
        By default, the simplest process model that the logs support.
    bounds : mapping, optional
        A range or a fixed value for some parameters. Otherwise, only those of the numerator can be
        negative.

    Raises
    ------
    ValueError
        If a log does not determine the model.
    """
    tests = tuple(logs) if isinstance(logs, Iterable) and not isinstance(logs, str) else (logs,)
    if not tests or not all(isinstance(log, Log) for log in tests):
        raise TypeError("logs must be a Log, or a list of them: see read_log")
    if bounds and model is None:
        raise ValueError("bounds are on the parameters of a model: give that too")
    checked = tuple(_excited(log) for log in tests if isinstance(log, Log))
    tried = {}
    for formula in PROCESS_MODELS if model is None else (model,):
        unknown, found = Unknown.of(formula, bounds), list[Estimate]()
        for log in checked:
            found.append(search(unknown, log, [estimate.values for estimate in found[:1]]))
        tried[formula] = found
    chosen = _simplest(list(tried.values()))
    for log, estimate in zip(checked, chosen):
        _require_determined(log, estimate)
    others = tuple(
        _outcome(formula, found) for formula, found in tried.items() if found is not chosen
    )
    return Fit(checked, tuple(map(polished, chosen, checked)), others)


def _excited(log: Log) -> Log:
    if np.all(log.input[:-1] == first_input(log)):
        raise ValueError(
            f"the input of {log.name} never changes. If the log starts after its step, give "
            "the earlier input as input_before (--input-before)"
        )
    if not np.ptp(log.output):
        raise ValueError(f"the output of {log.name} never changes")
    return log


def _stays_away(log: Log) -> bool:
    """Whether the input ends further from its start than half its range."""
    first = first_input(log)
    return bool(abs(log.input[-1] - first) > np.ptp(np.append(log.input, first)) / 2)


def _simplest(fits: list[list[Estimate]]) -> list[Estimate]:
    """The first that no sound one clearly beats on any log."""

    def is_sound(estimate: Estimate) -> bool:
        return (
            not estimate.undetermined and estimate.model.named(estimate.values).get("zeta", 0) < 1
        )

    sound = [found for found in fits if all(map(is_sound, found))] or fits

    def is_beaten(found: list[Estimate]) -> bool:
        worst = max(found, key=lambda e: e.error)
        return any(
            max(other, key=lambda e: e.error).is_better(worst, _WORTH_MORE) for other in sound
        )

    return next(found for found in sound if not is_beaten(found))


def _outcome(formula: str, found: list[Estimate]) -> str:
    open_ = ", ".join(dict.fromkeys(name for e in found for name in e.undetermined))
    return (
        f"{formula}: {100 - 100 * max(e.error for e in found):.1f}%"
        + f", and {open_} not determined" * bool(open_)
    )


def _require_determined(log: Log, estimate: Estimate) -> None:
    """A lag or a zero that is in doubt still leaves a plant, but such a gain leaves none."""
    record, percent = estimate.record, 100 - 100 * estimate.error
    with np.errstate(all="ignore"):
        y, modes = record.response(*estimate.model(estimate.values))
        X = record.nuisance(modes, estimate.start, estimate.model.integrates)
        caused = np.linalg.norm(y - X @ np.linalg.lstsq(X, np.nan_to_num(y))[0])
        gains = np.abs(estimate.model.with_gain(estimate.values, 2) / estimate.values - 1) > 0.1
    open_ = set(estimate.undetermined) & set(np.array(estimate.model.names)[gains])
    if open_ or percent < _HOPELESS or not caused > np.linalg.norm(estimate.residual):
        reason = (
            f"it leaves {', '.join(sorted(open_))} open"
            if open_
            else "the input explains less than the residual"
        )
        raise ValueError(
            f"{log.name} does not determine {estimate.model.text}: the fit is "
            f"{percent:.0f}%, and {reason}. "
            "Use larger steps and let each settle, or give a simpler model, or bounds"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model of some logs. Print it for its figures, its box, and its warnings.

    Attributes
    ----------
    logs : tuple of Log
    tried : tuple of str
        The other models, if none was given.
    """

    logs: tuple[Log, ...]
    _estimates: tuple[Estimate, ...]
    tried: tuple[str, ...] = ()

    @property
    def model(self) -> str:
        """The formula."""
        return self._unknown.text

    @property
    def parameters(self) -> dict[str, float]:
        """The mean over the logs. Times are in seconds."""
        return self._unknown.named(self._values.mean(axis=0))

    @property
    def percent(self) -> float:
        """``100 (1 - |residual| / |y - mean y|)``, of the worst log."""
        return min(run.percent for run in self.runs)

    @property
    def _unknown(self) -> Unknown:
        return self._estimates[0].model

    @property
    def _values(self) -> Array:
        return np.array([estimate.values for estimate in self._estimates])

    @cached_property
    def runs(self) -> tuple[Run, ...]:
        """Each has its `log`, `parameters`, `percent`, model `output` and `working_point`."""

        def run(log: Log, estimate: Estimate) -> Run:
            whole = replace(estimate, record=Record.of(log, MAX_ROWS))
            residual, weights = whole.explained(whole.values)
            output = log.output - residual
            point = first_input(log), float(output[0] if whole.model.integrates else weights[0])
            percent = 100 - 100 * math.sqrt(np.mean(residual**2)) / log.output.std()
            return Run(
                log,
                whole.model.named(whole.values),
                float(percent),
                output,
                point,
                _STARTS[whole.start],
            )

        return tuple(map(run, self.logs, self._estimates))

    def ranges(self, spread: float = SPREAD) -> dict[str, Range]:
        """The box of `family`: each parameter's `low` and `high`, and the `reason` for them."""
        share, unknown = checks.number(spread, "spread", 0, 1, "[)"), self._unknown
        found, sample = {}, max(map(usual_step, self.logs))
        for i, (name, role) in enumerate(zip(unknown.names, unknown.roles)):
            values = self._values[:, i]
            widths = {
                "the residual": np.array([estimate.half_widths[i] for estimate in self._estimates]),
                f"the spread of {share:.0%}": share * np.abs(values),
                "one sample of the log": np.full(len(values), sample * (role == "dead time")),
            }
            reason, width = (
                max(widths, key=lambda key: widths[key].max()),
                np.max(list(widths.values()), axis=0),
            )
            if role == "lag":
                width = np.minimum(width, np.abs(values) / _LEAST_LAG)
            lows = (
                np.maximum(values - width, _LEAST_LAG * values)
                if role == "lag" and values.min() > 0
                else values - width
            )
            low, high = np.clip([lows.min(), (values + width).max()], *unknown.limits[i]).tolist()
            found[name] = Range(
                low, high, "the runs, and " * bool(np.ptp(values) > width.max() / 2) + reason
            )
        return found

    def family(self, dt: float, spread: float = SPREAD) -> PlantFamily:
        """The box that covers every log, sampled at `dt`.

        It is an estimate, and has no confidence level. Each parameter gets the wider of what the
        residual leaves open and of `spread`, as a share of its value.
        """
        ranges = self.parameters | {name: own[:2] for name, own in self.ranges(spread).items()}
        box = PlantFamily.from_parameters(self.model, ranges, dt=dt).box
        assert isinstance(box, Box)
        names = ", ".join(dict.fromkeys(log.name for log in self.logs))
        return PlantFamily(replace(box, origin=f"estimated from {names}"))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._warnings()))

    def _warnings(self) -> Iterator[str]:
        unknown = self._unknown
        for (log, _, percent, *_), estimate in zip(self.runs, self._estimates):
            _, den, delay = unknown(estimate.values)
            poles = np.roots(np.trim_zeros(den, "b"))
            needed = delay + _SETTLES / np.abs(poles.real).min(initial=math.inf).clip(1e-300)
            if (
                lasted := log.time[-1] - log.time[np.argmax(log.input != first_input(log))]
            ) < needed:
                yield (
                    f"{log.name} ended too early: the plant needs {needed:.3g} s to settle, and "
                    f"had {lasted:.3g} s"
                )
            if self.tried and unknown.integrates and _stays_away(log):
                yield (
                    f"the model integrates, but in {log.name} a slow lag would look the same. "
                    "If the plant settles, log it for longer, or step the input back"
                )
            if percent < _POOR:
                yield (
                    f"{log.name} fits poorly: look at the plot for noise, a disturbance or a "
                    "nonlinearity"
                )
            for name in estimate.undetermined:
                yield f"{log.name} does not determine {name}: a simpler model may do"
            at_end = (
                np.abs(estimate.values[:, None] - unknown.limits) < 1e-3 * estimate.sizes[:, None]
            ).any(axis=1)
            for name in np.array(unknown.names)[at_end]:
                yield (
                    f"{name} is at its bound"
                    if name in unknown.given
                    else f"{name} is at its bound of zero"
                )
        widths = np.max([e.half_widths for e in self._estimates], axis=0)
        for name, values, width in zip(unknown.names, self._values.T, widths):
            if np.ptp(values) > max(2 * SPREAD * np.abs(values).mean(), 2 * width):
                yield (
                    f"the runs disagree on {name}, from {values.min():.4g} to "
                    f"{values.max():.4g}: the plant may be nonlinear"
                )

    def __repr__(self) -> str:
        return "\n  ".join(described(self, SPREAD))

    def _repr_html_(self) -> str:
        ranges, (title, *lines) = self.ranges(), described(self, SPREAD)
        rows = [
            (k, *(f"{x:.4g}" for x in (self.parameters[k], *r[:2])), r.reason)
            for k, r in ranges.items()
        ]
        table = formatting.html_table(title, rows, ("parameter", "value", "low", "high", "set by"))
        return table + formatting.html_table("", zip(lines[len(ranges) :]))


def described(fit: Fit, spread: float) -> list[str]:
    return [
        f"{fit.model} fits to {fit.percent:.1f}%",
        *(
            f"{k} = {fit.parameters[k]:.4g}, in [{r.low:.4g}, {r.high:.4g}], set by {r.reason}"
            for k, r in fit.ranges(spread).items()
        ),
        *(f"{run.log.name}: {run.percent:.1f}%, {run.start}" for run in fit.runs),
        *(f"also tried {outcome}" for outcome in fit.tried),
        *(f"warning: {warning}" for warning in fit.warnings),
    ]
