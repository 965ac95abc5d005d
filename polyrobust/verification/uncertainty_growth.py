"""How far the uncertainty can grow before the spec is lost.

The family is stretched about its centre, and the factor is found by bisection. On a box, each step
of that is only a search for failing plants, which is much quicker than a proof. A proof then
confirms the lower end of the bracket, and a counterexample the upper one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import numpy as np

from polyrobust import formatting
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.worst_case import SearchEffort, on_points, worst_plants
from polyrobust.controllers.controller import AnyController
from polyrobust.plants.box import Box
from polyrobust.plants.family import Plants
from polyrobust.specs.spec import PoleSpec
from polyrobust.verification.requirements import PoleRequirement
from polyrobust.verification.verdict import Verdict, Witness
from polyrobust.verification.verifying import verify_loop

Result = TypeVar("Result")

_BISECTION_SEARCH = SearchEffort(0, 1, ((1, 9), (1 / 8, 5), (1 / 32, 5)))
_MAX_GROWTH = 1024.0
_TOLERANCE = 2e-5  # of the bisection, relative
# The fractions by which the factor is lowered from the bisection's end, until a proof succeeds.
_RETREATS = (2e-4, 4e-3, 0.03, 0.2, 0.6)
_NUDGE = 1e-3  # the fraction of the way to the centre that a parameter moves, to show its influence


class UncertaintyMargin(float):
    """The factor by which a family's uncertainty can grow while the spec holds.

    It is the result of `uncertainty_margin`. As a number, it is `lower`.

    Parameters
    ----------
    x : float, optional
        The factor.

    Attributes
    ----------
    proved : bool
        Whether the spec is proved on the family grown by `lower`, and not just sampled.
    upper : float
        At this factor the spec is lost, or the model stops being defined.
    witness : Witness or None
        The plant that fails at `upper`.
    influence : dict
        For a box, each parameter's fraction of that plant's failure, the largest first.

    Examples
    --------
    >>> import polyrobust as pr
    >>> plants = pr.PlantFamily.from_parameters("k / (z - 1)", {"k": (0.9, 1.1)})
    >>> margin = pr.uncertainty_margin(plants, pr.Controller([1.6], [1]))
    >>> margin > 2, margin.proved, margin.parameter
    (True, True, 'k')
    """

    proved: bool = False
    upper: float = math.inf
    witness: Witness | None = None
    influence: dict[str, float]

    @property
    def lower(self) -> float:
        """The spec holds on the family grown by this factor."""
        return float(self)

    @property
    def parameter(self) -> str | None:
        """The name of the parameter that matters most, or None if the family is no box."""
        return next(iter(self.influence), None)

    __str__ = float.__repr__

    def __repr__(self) -> str:
        basis = "proved" if self.proved else "sampled"
        lower = formatting.rounded_down(self.lower, 5)
        upper = formatting.rounded_up(self.upper, 5)
        lines = [f"the uncertainty can grow by {lower:.5g} ({basis})"]
        if self.witness:
            lines.append(f"at {upper:.5g}, {self.witness}")
        elif math.isfinite(upper):
            lines.append(f"at {upper:.5g} the model is no longer defined")
        if self.parameter:
            lines.append(f"{self.parameter} matters most")
        return "\n  ".join(lines)


def uncertainty_margin(
    plants: Plants, controller: AnyController, spec: PoleSpec | None = None
) -> UncertaintyMargin:
    """Find the largest factor by which the uncertainty can grow while the spec holds.

    A box or a hull grows about its centre, for as long as the model accepts the values.

    Parameters
    ----------
    plants : PlantFamily or PolytopicSystem
        The family, which a factor of 1 stands for.
    controller : Controller, StateFeedback, OutputFeedback or system
        The controller. A linear system acts on the error.
    spec : PoleSpec, optional
        The region for the closed-loop poles. By default they must only be stable.

    Returns
    -------
    UncertaintyMargin
        A float whose ``lower`` and ``upper`` bracket the true factor. It is 0 if the centre fails,
        and infinite if a factor of 1024 passes.

    See Also
    --------
    verify : Check the family as it is.
    margins : Find the worst classical margins.

    Examples
    --------
    This loop is stable for k under 1.25, which is 2.5 half-widths from the centre:

    >>> import polyrobust as pr
    >>> plants = pr.PlantFamily.from_parameters("k / (z - 1)", {"k": (0.9, 1.1)})
    >>> margin = pr.uncertainty_margin(plants, pr.Controller([1.6], [1]))
    >>> round(margin, 2), margin.proved, round(margin.witness.parameters["k"], 3)
    (2.5, True, 1.25)
    """
    loop, region = Loop.of(plants, controller).for_spec(spec)
    poles = PoleRequirement(region)

    @cache
    def grown(factor: float) -> Loop:
        return loop.on(loop.plants.grown(factor))

    @_within_domain
    def verdict_at(factor: float) -> Verdict:
        return verify_loop(grown(factor), spec)

    if not isinstance(loop.plants, Box):
        low, high = _bisect(verdict_at)
        return _confirm(verdict_at, low, high, can_be_proved=loop.plants.box is None)

    degree = loop.on_plant(loop.plants.example).degree

    @_within_domain
    def passes_a_search(factor: float) -> bool:
        box = grown(factor).plants
        assert isinstance(box, Box)
        scores = on_points(loop, box, poles.scores)
        return not len(worst_plants(box, scores, _BISECTION_SEARCH, degree).outside)

    low, high = _bisect(passes_a_search)
    margin = _confirm(verdict_at, low, high, can_be_proved=not loop.plants.model.obstacle)
    if margin.witness and margin.witness.weights is None and margin.upper:
        margin.influence = _influence(grown(margin.upper), poles, margin.witness)
    return margin


def _within_domain(test: Callable[[float], Result]) -> Callable[[float], Result | None]:
    """Remember a test's results, and make it give None where the model is no longer defined."""

    @cache
    def attempt(factor: float) -> Result | None:
        try:
            return test(factor)
        except (ValueError, ArithmeticError):
            return None

    return attempt


def _bisect(passes: Callable[[float], object], high: float | None = None) -> tuple[float, float]:
    """Return a factor that passes, or 0, and one just above it that does not.

    `high` is a factor that is known to fail. Without it, one is looked for first.
    """
    low = 0.0
    if not passes(low):
        return 0.0, 0.0
    if high is None:
        high = 1.0
        while passes(high):
            if high >= _MAX_GROWTH:
                return high, math.inf
            low = high
            high = 4 * high
    while high - low > _TOLERANCE * low + 1e-9:
        middle = (low + high) / 2
        if passes(middle):
            low = middle
        else:
            high = middle
    return low, high


def _confirm(
    verdict_at: Callable[[float], Verdict | None], low: float, high: float, can_be_proved: bool
) -> UncertaintyMargin:
    """Confirm a bracket by full verdicts, stepping back from its lower end until that is proved."""
    first_try = low if math.isinf(high) else low * (1 - _RETREATS[0])
    if low and not verdict_at(first_try):  # the proof has found a plant that the search had missed
        low, high = _bisect(verdict_at, first_try)

    factors = [low * (1 - retreat) for retreat in _RETREATS]
    if math.isinf(high):
        factors[0] = low
    is_proved = False
    for factor in factors if can_be_proved else ():
        verdict = verdict_at(factor)
        if verdict is not None and verdict.proved:
            is_proved = True
            low = factor
            break

    margin = UncertaintyMargin(math.inf if low >= _MAX_GROWTH else low)
    failure = verdict_at(high) if math.isfinite(high) else None
    margin.proved = is_proved
    margin.upper = high
    margin.witness = None if failure is None else failure.witness
    margin.influence = {}
    return margin


def _influence(loop: Loop, poles: PoleRequirement, counterexample: Witness) -> dict[str, float]:
    """Measure how much of a counterexample's excess goes as each parameter moves to its centre."""
    box = loop.plants
    assert isinstance(box, Box)
    point = np.array([(counterexample.parameters or {})[name] for name in box.ranges])
    moves = np.diag(_NUDGE * (box.centre - point))[box.varying]
    scores = poles.scores(loop.on(box.plants_at(np.vstack([point, point + moves]))))
    failing_measure = scores[0].argmax()
    relief = np.maximum(np.nan_to_num(scores[0] - scores[1:])[:, failing_measure], 0)
    if not relief.any():
        return {}
    names = [name for name, varies in zip(box.ranges, box.varying) if varies]
    return {names[i]: float(relief[i] / relief.sum()) for i in np.argsort(-relief)}
