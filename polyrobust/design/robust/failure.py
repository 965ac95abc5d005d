"""What to tell the user when the search finds nothing: the closest attempt, and what it breaks."""

from __future__ import annotations

import math
from dataclasses import dataclass

from polyrobust import formatting
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.pole_region import pole_scores, violation
from polyrobust.analysis.responses import noise_gain
from polyrobust.controllers.controller import Controller
from polyrobust.design.result import Design
from polyrobust.design.tuned import describe_violations
from polyrobust.errors import DesignError
from polyrobust.plants.family import PlantFamily
from polyrobust.specs.spec import pole_bounds

_DELAYED = 4  # samples of dead time, from which its poles get in the way of a low order


@dataclass(frozen=True)
class _Shortfall:
    """How an attempt misses the spec, on a few plants and its witness.

    Attributes
    ----------
    size : float
        The sum of the shares by which it misses each bound.
    broken : dict
        For each bound that it breaks, by its kind, the complaint.
    quoted : str
        The kind of bound that its witness breaks.
    """

    design: Design[Controller]
    size: float
    broken: dict[str, str]
    quoted: str = ""

    @classmethod
    def of(cls, design: Design[Controller]) -> _Shortfall:
        verdict = design.verdict
        if verdict.witness is None or verdict.radius >= 1:
            return cls(design, 0 if verdict.holds else math.inf, {})
        members = PlantFamily([*design.plants.uncertainty.first_plants(), verdict.witness.plant])
        loop = Loop.of(members, design.controller)
        radius, *others = bounds = pole_bounds(design.spec, loop.dt)
        shares = list(pole_scores(loop.poles, bounds).max(axis=0))
        if radius.level < 1:  # as a share of the decay rate, since all radii are near 1
            shares[0] = 1 - math.log(max(verdict.radius, radius.level)) / math.log(radius.level)
        broken: dict[str, str] = {
            bound.kind: violation(bound, loop.poles.ravel(), loop.dt)[1]
            for bound, share in zip(others, shares[1:])
            if share >= 0
        }
        for limit in design.sensitivity_bounds:
            shares.append(loop.ratios(limit).max() - 1)
            if shares[-1] >= 0:
                broken["sensitivity"] = (
                    f"the {limit.kind} sensitivity at {1 + shares[-1]:.3g} times its bound"
                )
        at_witness = zip(bounds, pole_scores(loop.poles, bounds)[-1])
        quoted = next((bound.kind for bound, share in at_witness if share >= 0), "sensitivity")
        return cls(design, sum(max(share, 0) for share in shares), broken, quoted)


def not_found(
    attempts: list[Design[Controller]], tried: str, richer: str, max_noise_gain: float | None
) -> DesignError:
    """`tried` names the controllers that were searched, and `richer` the next ones to try."""
    reason = f"{tried} met the spec"
    advice = f"Try {richer}, a wider spec, or a narrower family."
    if not attempts:
        return DesignError("not-found", reason, advice)
    best = min(map(_Shortfall.of, attempts), key=lambda s: (s.size, s.design.verdict.radius))
    closest, verdict = best.design, best.design.verdict
    if verdict.witness is None and not (
        max_noise_gain and noise_gain(closest.plants, closest.controller) > max_noise_gain
    ):
        return DesignError("not-found", reason, advice, closest)
    if steps := describe_violations(closest):
        return DesignError("not-found", reason + steps, advice, closest)
    reason += f". The closest reaches radius {formatting.radius(verdict.radius)}"
    if not closest.spec.ignore_faster_than:
        reason += f" and damping {verdict.damping:.3f}"
    reason += f", and {verdict.witness}"
    for kind, complaint in best.broken.items():
        if kind != best.quoted:
            reason += f". It also has {complaint}"
    if closest.sensitivity_bounds:
        advice += " The sensitivity bounds limit the speed too."
    delayed = not closest.plants.uncertainty.nominal.b[:_DELAYED].any()
    if delayed and set(best.broken) - {"sensitivity"} and not closest.spec.ignore_faster_than:
        advice += (
            " Dead time adds fast poles that a low order cannot damp: exempt them with "
            "ignore_faster_than, or ask for settling_time and max_sensitivity alone."
        )
    return DesignError("not-found", reason, advice, closest)
