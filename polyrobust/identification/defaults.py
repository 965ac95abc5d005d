"""What a fitted model suggests for a design: a period, and a bound on the noise gain."""

from __future__ import annotations

import math

import numpy as np

from polyrobust.checks import Array
from polyrobust.identification.fitting import Fit
from polyrobust.identification.log import usual_step
from polyrobust.identification.model_structure import Unknown

_PER_DELAY, _PER_RESPONSE = 8, 60  # samples in the apparent dead time, and in all the lags together
_FEWEST = 15  # samples there, if the log's own period allows
_NOISE = 10  # the controller's noise gain, over the gain that the plant's own speed calls for


def _plant(fit: Fit) -> tuple[Unknown, tuple[Array, Array, float]]:
    """The model, with its fitted numerator, denominator and dead time."""
    model = Unknown.of(fit.model, None)
    return model, model(np.array([fit.parameters[name] for name in model.names]))


def _times(fit: Fit) -> tuple[float, float]:
    """The apparent dead time, by Skogestad's half rule, and the time of the whole response."""
    model, (_, den, delay) = _plant(fit)
    lags = np.sort(1 / np.abs(np.roots(np.trim_zeros(den, "b"))))[::-1]
    minor = lags if model.integrates else lags[1:]
    apparent = delay + minor.sum() - minor[:1].sum() / 2
    whole = delay + lags.sum()
    return apparent, max(whole, np.ptp(fit.logs[0].time) / 20) if model.integrates else whole


def usual_period(fit: Fit) -> float:
    """1, 2 or 5 times a power of ten, and no shorter than the logs' own."""
    apparent, whole = _times(fit)
    wanted = min(max(apparent / _PER_DELAY, whole / _PER_RESPONSE), whole / _FEWEST)
    wanted = max(wanted, *map(usual_step, fit.logs))
    rounds = 10.0 ** math.floor(math.log10(wanted)) * np.array([1, 2, 5, 10])
    return float(f"{rounds[np.abs(np.log(rounds / wanted)).argmin()]:.1g}")


def usual_noise_gain(fit: Fit) -> float:
    _, (num, den, _) = _plant(fit)
    s = 1j / _times(fit)[1]
    return float(f"{_NOISE * abs(np.polyval(den, s) / np.polyval(num, s)):.2g}")
