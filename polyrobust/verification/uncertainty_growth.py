"""How far the uncertainty can grow before the spec is lost.

The family is stretched about its centre, and the factor is bisected. On a box, a search for failing
members narrows it down first, because that is much quicker than a proof. A proof then confirms the
lower end, and a witness the upper one.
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

_GLANCE = SearchEffort(
    0, 1, ((1, 9), (1 / 8, 5), (1 / 32, 5))
)  # the search at each step of the bisection
_MAX_GROWTH = 1024.0
_TOLERANCE = 2e-5  # of the bisection, relative
_RETREATS = (2e-4, 4e-3, 0.03, 0.2, 0.6)  # below the bisection's end, until a proof succeeds
_NUDGE = 1e-3  # the share by which a parameter is moved back, to see how much it matters


class UncertaintyMargin(float):
    """The factor by which the uncertainty can grow. As a number, it is `lower`.

    Attributes
    ----------
    lower : float
        The spec holds on the family grown by this factor.
    proved : bool
        Whether that is proved, and not just sampled.
    upper : float
        At this factor the spec is lost, or the model stops being defined.
    witness : Witness or None
        The plant that fails at `upper`.
    influence : dict
        For a box, each parameter's share in the witness's failure, the largest first.
    parameter : str or None
        The one that matters most.
    """

    proved: bool = False
    upper: float = math.inf
    witness: Witness | None = None
    influence: dict[str, float]

    @property
    def lower(self) -> float:
        return float(self)

    @property
    def parameter(self) -> str | None:
        return next(iter(self.influence), None)

    __str__ = float.__repr__

    def __repr__(self) -> str:
        basis = "proved" if self.proved else "sampled"
        lines = [
            f"the uncertainty can grow by {formatting.rounded_down(self.lower, 5):.5g} ({basis})"
        ]
        upper = formatting.rounded_up(self.upper, 5)
        if self.witness:
            lines.append(f"at {upper:.5g}, {self.witness}")
        elif math.isfinite(self.upper):
            lines.append(f"at {upper:.5g} the model is no longer defined")
        if self.parameter:
            lines.append(f"{self.parameter} matters most")
        return "\n  ".join(lines)


def uncertainty_margin(
    plants: Plants, controller: AnyController, spec: PoleSpec | None = None
) -> UncertaintyMargin:
    """The largest factor by which the uncertainty can grow while the spec holds.

    A box or a hull grows about its centre, for as long as the model accepts the values. The
    factor is 0 if the centre fails, and infinite if 1024 passes.

    Returns
    -------
    float
        With the attributes ``lower`` and ``upper``, which bracket the true factor; ``proved``, for
        the lower one; ``witness``, for the upper one; and ``parameter`` and ``influence``, which
        tell what matters most.

    Examples
    --------
    >>> import polyrobust as pr
    >>> plants = pr.PlantFamily.from_parameters("k / (z - 1)", {"k": (0.9, 1.1)})
    >>> margin = pr.uncertainty_margin(plants, pr.Controller([1.6], [1]))
    >>> round(margin, 2), margin.proved, round(margin.witness.parameters["k"], 3)
    (2.5, True, 1.25)
    """
    loop, target = Loop.of(plants, controller).for_spec(spec)

    @cache
    def grown(factor: float) -> Loop:
        return loop.on(loop.plants.grown(factor))

    @_within_domain
    def looks_fine(factor: float) -> bool:
        box = grown(factor).plants
        assert isinstance(box, Box)
        scores = on_points(loop, box, PoleRequirement(target).scores)
        return not len(worst_plants(box, scores, _GLANCE, degree).outside)

    verdict_at = _within_domain(lambda factor: verify_loop(grown(factor), spec))
    if not isinstance(loop.plants, Box):
        bracket = _bisected(lambda factor: bool(verdict_at(factor)))
        return _confirmed(verdict_at, *bracket, proof=loop.plants.box is None)
    degree = loop.on_plant(loop.plants.example).degree
    margin = _confirmed(verdict_at, *_bisected(looks_fine), proof=not loop.plants.model.obstacle)
    if margin.witness and margin.witness.weights is None and margin.upper:
        margin.influence = _influence(grown(margin.upper), PoleRequirement(target), margin.witness)
    return margin


def _within_domain(test: Callable[[float], Result]) -> Callable[[float], Result | None]:
    @cache
    def attempt(factor: float) -> Result | None:
        try:
            return test(factor)
        except (ValueError, ArithmeticError):  # the family has left the model's domain
            return None

    return attempt


def _bisected(passes: Callable[[float], object], high: float | None = None) -> tuple[float, float]:
    """A factor that passes, or 0, and one just above it that does not."""
    low = 0.0
    if not passes(low):
        return 0.0, 0.0
    if high is None:
        high = 1.0
        while passes(high):
            if high >= _MAX_GROWTH:
                return high, math.inf
            low, high = high, 4 * high
    while high - low > _TOLERANCE * low + 1e-9:
        middle = (low + high) / 2
        low, high = (middle, high) if passes(middle) else (low, middle)
    return low, high


def _confirmed(
    verdict_at: Callable[[float], Verdict | None], low: float, high: float, proof: bool
) -> UncertaintyMargin:
    """Step back from a bracket's lower end until the verdict there is as good as it can be."""
    trial = low if math.isinf(high) else low * (1 - _RETREATS[0])
    if low and not verdict_at(trial):  # the proof has found a plant that the search had missed
        low, high = _bisected(verdict_at, trial)
    factors = [low * (1 - retreat) for retreat in _RETREATS]
    factors = [low, *factors[1:]] if math.isinf(high) else factors
    proved = (f for f in factors if proof and (v := verdict_at(f)) and v.proved)
    lower = next(proved, None)
    found = low if lower is None else lower
    margin = UncertaintyMargin(math.inf if found >= _MAX_GROWTH else found)
    failure = verdict_at(high) if math.isfinite(high) else None
    margin.proved, margin.upper, margin.influence = lower is not None, high, {}
    margin.witness = None if failure is None else failure.witness
    return margin


def _influence(loop: Loop, poles: PoleRequirement, witness: Witness) -> dict[str, float]:
    """How much of the witness's excess goes away as each parameter moves toward its centre."""
    box = loop.plants
    assert isinstance(box, Box)
    point = np.array([(witness.parameters or {})[name] for name in box.ranges])
    moves = np.diag(_NUDGE * (box.centre - point))[box.varying]
    scores = poles.scores(loop.on(box.plants_at(np.vstack([point, point + moves]))))
    relief = np.maximum(np.nan_to_num(scores[0] - scores[1:])[:, scores[0].argmax()], 0)
    names = [name for name, varies in zip(box.ranges, box.varying) if varies]
    return {names[i]: float(relief[i] / relief.sum()) for i in np.argsort(-relief) if relief.any()}
