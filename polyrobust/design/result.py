"""The one result type of every design method, in both paradigms."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, Generic, ParamSpec, TypeVar

from polyrobust import clock, formatting
from polyrobust.analysis.loop import Loop
from polyrobust.controllers.controller import own_poles
from polyrobust.controllers.runner import instability_note
from polyrobust.plants.family import PlantFamily
from polyrobust.specs.spec import PoleSpec, SensitivityBound, SensitivityBounds, widest_angle
from polyrobust.specs.step_bounds import StepBound, StepBounds
from polyrobust.verification.summary import missed_by_the_step, summary
from polyrobust.verification.verdict import FromBridge, Verdict
from polyrobust.verification.verifying import verify_loop

ControllerT = TypeVar("ControllerT")
Arguments = ParamSpec("Arguments")

_EXEMPT = "the least damping is that of a fast pole, which ignore_faster_than exempts"
_STOPPED = "the time limit ran out, so a longer search may do better"


@dataclass(frozen=True, eq=False, repr=False)
class Design(Generic[ControllerT]):
    """A controller, its verdict, and the problem that it solves.

    Attributes
    ----------
    controller : Controller, StateFeedback or OutputFeedback
    verdict : Verdict
    plants : PlantFamily or PolytopicSystem
    spec : PoleSpec or Region
    method : str
    notes : tuple of str
        What the method chose by itself, and anything else that the user should know.
    sensitivity_bounds : tuple of SensitivityBound
        Those that the verdict covers, the peak bound included.
    region : Region or None
        The convex region that an LMI design used in place of the spec.
    bound : float or None
        The guaranteed H2 or H-infinity norm, or settling time, where that was the objective.
    step_bounds : tuple of StepBound
        Those that the verdict covers.

    """

    controller: ControllerT
    verdict: Verdict
    plants: PlantFamily | FromBridge
    spec: PoleSpec | FromBridge
    method: str
    notes: tuple[str, ...] = ()
    sensitivity_bounds: SensitivityBounds = ()
    region: FromBridge | None = None
    bound: float | None = None
    step_bounds: StepBounds = ()

    def _parts(self) -> tuple[str, dict[str, str]]:
        asked = "; ".join(map(str, (self.spec, *self.step_bounds)))
        figures = summary(self.plants, self.controller, self.verdict, bounds_of(self))
        parts: dict[str, Sequence[object]] = {
            "law": [self.controller],
            "notes": self.notes,
            "verdict": [self.verdict],
            "figures": figures,
        }
        shown = {name: "\n".join(map(str, lines)) for name, lines in parts.items() if lines}
        return f"{self.method} design for {asked}", shown

    def __repr__(self) -> str:
        title, parts = self._parts()
        return "\n  ".join([title, *"\n".join(parts.values()).split("\n")])

    def _repr_html_(self) -> str:
        title, parts = self._parts()
        return formatting.html_table(title, parts.items())


def verified(
    plants: Any,
    controller: ControllerT,
    spec: Any,
    method: str,
    notes: tuple[str, ...] = (),
    sensitivity_bounds: SensitivityBounds = (),
    *,
    loop: Loop | None = None,
    **extras: Any,
) -> Design[ControllerT]:
    """A design with its verdict, whatever that is. `extras` are its other fields."""
    loop = loop or Loop.of(plants, controller)
    bounds = *sensitivity_bounds, *extras.get("step_bounds", ())
    verdict = verify_loop(loop, spec, bounds, clock.proof_budget())
    exempts = isinstance(spec, PoleSpec) and spec.ignore_faster_than
    if exempts and verdict.holds and verdict.damping < math.cos(widest_angle(spec)):
        notes += (_EXEMPT,)
    notes = tuple(dict.fromkeys((*notes, *instability_note(own_poles(controller)))))
    return Design(controller, verdict, plants, spec, method, notes, sensitivity_bounds, **extras)


def bounds_of(design: Design[Any]) -> tuple[SensitivityBound | StepBound, ...]:
    """All that its verdict covers, beside the spec."""
    return *design.sensitivity_bounds, *design.step_bounds


def with_note(design: Design[ControllerT], note: str) -> Design[ControllerT]:
    return replace(design, notes=tuple(dict.fromkeys((*design.notes, note))))


def timed(
    method: Callable[Arguments, Design[ControllerT]],
) -> Callable[Arguments, Design[ControllerT]]:
    """Run a design function under the `time_limit` and `progress` among its keywords."""

    @wraps(method)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Design[ControllerT]:
        given: dict[str, Any] = dict(keywords)
        with clock.watched(given.get("time_limit"), given.get("progress", False)):
            design = method(*arguments, **keywords)
            stopped = clock.expired()
        for note in missed_by_the_step(design.plants, design.controller, design.spec):
            design = with_note(design, note)
        return with_note(design, _STOPPED) if stopped else design

    return run
