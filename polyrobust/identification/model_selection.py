"""This module chooses among model structures, and refuses logs that determine no model.

The choice is by parsimony: a richer model must lower the RMS error clearly, and the logs must
determine its parameters. Each candidate is a list with one `Estimate` for each log.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polyrobust.identification.estimate import Estimate, search
from polyrobust.identification.log import Log, first_input
from polyrobust.identification.model_structure import ModelStructure

PROCESS_MODELS = (  # these are tried if the user gives no model, and the simplest comes first
    "k*exp(-L*s)/s",
    "k*exp(-L*s)/(T*s + 1)",
    "k*exp(-L*s)/(s*(T*s + 1))",
    "k*exp(-L*s)/((T1*s + 1)*(T2*s + 1))",
    "k*exp(-L*s)/(T^2*s^2 + 2*zeta*T*s + 1)",
    "k*(Tz*s + 1)*exp(-L*s)/((T1*s + 1)*(T2*s + 1))",
)

_RATIO_FOR_RICHER_MODEL = 0.85  # a richer model must lower the RMS error to this fraction
_LEAST_PERCENT = 35  # a worse fit is refused
_GAIN_PARAMETER_CHANGE = 0.1  # a parameter sets the gain if doubling that moves it by this fraction


def require_excitation(log: Log) -> None:
    """Raise unless both the input and the output of a log change."""
    if np.all(log.input[:-1] == first_input(log)):
        raise ValueError(
            f"the input of {log.name} never changes. If the log starts after its step, give "
            "the earlier input as input_before (--input-before)"
        )
    if not np.ptp(log.output):
        raise ValueError(f"the output of {log.name} never changes")


def fit_each_log(model: ModelStructure, logs: Sequence[Log]) -> list[Estimate]:
    """Fit a model to each log. The first log's fit is a starting value for the others."""
    first = search(model, logs[0])
    return [first, *(search(model, log, [first.values]) for log in logs[1:])]


def simplest_adequate(candidates: list[list[Estimate]]) -> list[Estimate]:
    """Return the first candidate that no other clearly beats, each on its worst log.

    Only sound candidates take part, unless there are none.
    """
    sound = [estimates for estimates in candidates if all(map(_is_sound, estimates))] or candidates
    worst_fits = [max(estimates, key=lambda estimate: estimate.error) for estimates in sound]
    return next(
        estimates
        for estimates, worst in zip(sound, worst_fits)
        if not any(other.is_better(worst, _RATIO_FOR_RICHER_MODEL) for other in worst_fits)
    )


def _is_sound(estimate: Estimate) -> bool:
    """Tell whether every parameter is determined, and an oscillating model does oscillate."""
    return not estimate.undetermined and estimate.model.named(estimate.values).get("zeta", 0) < 1


def describe_candidate(formula: str, estimates: list[Estimate]) -> str:
    """Summarise in one line how well a model that was not chosen fits."""
    percent = 100 - 100 * max(estimate.error for estimate in estimates)
    undetermined = dict.fromkeys(name for estimate in estimates for name in estimate.undetermined)
    if undetermined:
        return f"{formula}: {percent:.1f}%, and {', '.join(undetermined)} not determined"
    return f"{formula}: {percent:.1f}%"


def require_determined(log: Log, estimate: Estimate) -> None:
    """Raise if the fit is hopeless, or the log leaves the plant's gain open.

    An undetermined lag or zero still leaves a plant, but an undetermined gain leaves none.
    """
    percent = 100 - 100 * estimate.error
    explained_norm = _norm_explained_by_input(estimate)
    open_gains = _gain_parameters(estimate) & set(estimate.undetermined)
    if open_gains:
        reason = f"it leaves {', '.join(sorted(open_gains))} open"
    elif percent < _LEAST_PERCENT or not explained_norm > np.linalg.norm(estimate.residual):
        reason = "the input explains less than the residual"
    else:
        return
    raise ValueError(
        f"{log.name} does not determine {estimate.model.text}: the fit is "
        f"{percent:.0f}%, and {reason}. "
        "Use larger steps and let each settle, or give a simpler model, or bounds"
    )


@np.errstate(all="ignore")
def _norm_explained_by_input(estimate: Estimate) -> float:
    """Return the norm of the part of the model's response that no nuisance term could give."""
    response, modes = estimate.data.response(*estimate.model(estimate.values), estimate.start)
    X = estimate.data.nuisance_regressors(modes, estimate.start, estimate.model.integrates)
    weights = np.linalg.lstsq(X, np.nan_to_num(response))[0]
    return float(np.linalg.norm(response - X @ weights))


@np.errstate(all="ignore")
def _gain_parameters(estimate: Estimate) -> set[str]:
    """Return the names of the parameters that move when the model's gain is doubled."""
    changes = np.abs(estimate.model.with_gain(estimate.values, 2) / estimate.values - 1)
    return {
        name
        for name, change in zip(estimate.model.names, changes)
        if change > _GAIN_PARAMETER_CHANGE
    }
