"""This module explains a failed search: it names the closest attempt, and what that violates."""

from __future__ import annotations

import math
from dataclasses import dataclass

from polyrobust import formatting
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.pole_region import pole_scores, violation
from polyrobust.controllers.controller import Controller
from polyrobust.design.result import Design
from polyrobust.design.tuned import describe_violations
from polyrobust.plants.family import PlantFamily
from polyrobust.specs.spec import pole_bounds

_LONG_DEAD_TIME = 4  # from this many samples on, a low order cannot damp the dead time's poles


@dataclass(frozen=True)
class _Shortfall:
    """This records how an attempt misses the spec, on a few plants and on its counterexample.

    Attributes
    ----------
    design : Design
        The attempt.
    size : float
        The sum of the fractions by which it misses each bound.
    violations : dict
        A description of each violation other than that of the radius, by the kind of bound.
    counterexample_kind : str
        The kind of bound that its counterexample violates.
    """

    design: Design[Controller]
    size: float
    violations: dict[str, str]
    counterexample_kind: str = ""

    @classmethod
    def of(cls, design: Design[Controller]) -> _Shortfall:
        """Measure an attempt. One that is unstable, or fails for no known plant, is infinite."""
        verdict = design.verdict
        if verdict.witness is None or verdict.radius >= 1:
            return cls(design, 0 if verdict.holds else math.inf, {})
        plants = PlantFamily([*design.plants.uncertainty.first_plants(), verdict.witness.plant])
        loop = Loop.of(plants, design.controller)
        bounds = pole_bounds(design.spec, loop.dt)
        scores = pole_scores(loop.poles, bounds)
        excesses = list(scores.max(axis=0))
        max_radius = bounds[0].level
        if max_radius < 1:  # as a fraction of the decay rate, since all radii are near 1
            excesses[0] = 1 - math.log(max(verdict.radius, max_radius)) / math.log(max_radius)
        violations: dict[str, str] = {
            bound.kind: violation(bound, loop.poles.ravel(), loop.dt)[1]
            for bound, excess in zip(bounds[1:], excesses[1:])
            if excess >= 0
        }
        for limit in design.sensitivity_bounds:
            excess = loop.ratios(limit).max() - 1
            excesses.append(excess)
            if excess >= 0:
                violations["sensitivity"] = (
                    f"the {limit.kind} sensitivity at {1 + excess:.3g} times its bound"
                )
        # The counterexample is the last plant.
        violated_kinds = (bound.kind for bound, score in zip(bounds, scores[-1]) if score >= 0)
        size = sum(max(excess, 0) for excess in excesses)
        return cls(design, size, violations, next(violated_kinds, "sensitivity"))

    def description(self) -> str:
        """Return the sentences that say what the attempt reaches, and what it violates."""
        verdict = self.design.verdict
        text = f". The closest reaches radius {formatting.radius(verdict.radius)}"
        if not self.design.spec.ignore_faster_than:
            text += f" and damping {verdict.damping:.3f}"
        text += f", and {verdict.witness}"
        for kind, complaint in self.violations.items():
            if kind != self.counterexample_kind:
                text += f". It also has {complaint}"
        return text

    def further_advice(self) -> str:
        """Return the sentences of advice that follow from the violations, if there are any."""
        design = self.design
        advice = ""
        if design.sensitivity_bounds:
            advice += " The sensitivity bounds limit the speed too."
        has_dead_time = not design.plants.uncertainty.nominal.b[:_LONG_DEAD_TIME].any()
        violates_pole_bound = any(kind != "sensitivity" for kind in self.violations)
        if has_dead_time and violates_pole_bound and not design.spec.ignore_faster_than:
            advice += (
                " Dead time adds fast poles that a low order cannot damp: exempt them with "
                "ignore_faster_than, or ask for settling_time and max_sensitivity alone."
            )
        return advice


def explained_failure(
    attempts: list[Design[Controller]], richer: str
) -> tuple[Design[Controller] | None, str, str]:
    """Return the closest attempt, sentences on what it reaches and violates, and advice.

    `richer` names the controllers to try next.
    """
    advice = f"Try {richer}, a wider spec, or a narrower family."
    if not attempts:
        return None, "", advice
    least = min(
        map(_Shortfall.of, attempts),
        key=lambda shortfall: (shortfall.size, shortfall.design.verdict.radius),
    )
    if least.design.verdict.witness and not describe_violations(least.design):
        advice += least.further_advice()
    return least.design, least.description(), advice
