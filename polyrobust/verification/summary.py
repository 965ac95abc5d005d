"""What an engineer wants to know of a design at a glance, and what its spec left unsaid."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from polyrobust import formatting
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.margins import stable_margins
from polyrobust.analysis.responses import step_metrics
from polyrobust.specs.spec import PoleSpec, SensitivityBound, scales_of
from polyrobust.specs.step_bounds import ANY_STEP, StepBound
from polyrobust.verification.verdict import Verdict

ONLY_THE_POLES = "the spec bounds the poles"

_MEMBERS = 40  # of a box, beside its corners
_FRAGILE_PEAK, _FRAGILE_PHASE = 2.5, 35  # the usual advice is under 2, and over 45 degrees


def some_plants(loop: Loop, most: int = _MEMBERS) -> Loop:
    box = loop.plants.box
    return loop.on(box.plants_at(box.seeds(most))) if box else loop.listed


def _worst_step(loop: Loop, bound: StepBound) -> dict[str, float]:
    """Empty if the loop has no outputs, or no reference."""
    with suppress(ValueError):
        judged, _ = loop.for_spec(None)  # a step bound is about the outputs that a verdict sees
        members = some_plants(judged)
        if members.stable.all():
            worst = {name: float(x.max()) for name, x in step_metrics(members, bound).items()}
            return worst if worst["max_input"] else {}
    return {}


def summary(plants: Any, controller: Any, verdict: Verdict, bounds: Sequence[Any]) -> list[str]:
    """The worst figures that a search finds, each with any bound on it that is proved."""
    if not verdict.holds:
        return []
    try:
        loop = Loop.of(plants, controller)
        margins = stable_margins(loop.in_units(scales_of(bounds)))
    except (ValueError, TypeError):  # a design that a user has put together may be no loop
        return []
    proved = list(bounds) if verdict.proved else []
    references = [b for b in bounds if isinstance(b, StepBound) and b.kind == "reference"]
    step = references[0] if references else ANY_STEP
    unit = " samples" if loop.dt is True else " s"

    def with_proof(found: str, limit: float | None, show: Callable[[float], str]) -> str:
        return found if limit is None else f"{found} (proved {show(limit)})"

    def three_digits(limit: float) -> str:
        return f"{formatting.rounded_up(limit, 3):.3g}"

    def as_time(limit: float) -> str:
        return f"{formatting.rounded_up(limit, 4):.4g}{unit}"

    lines = []
    if worst := _worst_step(loop, step):
        limits = step if step in proved else ANY_STEP
        settling_time = worst["settling_time"]
        settling = "never" if math.isinf(settling_time) else f"{settling_time:.4g}{unit}"
        overshoot = f"overshoot {worst['overshoot']:.1%}"
        figures = [
            with_proof(overshoot, limits.overshoot, formatting.percent_rounded_up),
            with_proof(f"settling {settling}", limits.settling_time, as_time),
            with_proof(f"input {worst['max_input']:.3g}", limits.max_input, three_digits),
        ]
        lines.append(f"worst found: {', '.join(figures)}")
    peaks = [b for b in proved if isinstance(b, SensitivityBound) and b.band is None]
    limit = min((b.limit[0] for b in peaks if b.kind == "output"), default=None)
    peak = with_proof(f"peak sensitivity {1 / margins.modulus:.3g}", limit, three_digits)
    phase = f", phase margin {margins.phase:.0f} degrees" if math.isfinite(margins.phase) else ""
    lines.append(f"worst found: {peak}{phase}")
    if loop.is_single and 1 / margins.modulus > _FRAGILE_PEAK:
        lines.append("the loop is fragile: ask for max_sensitivity=2")
    elif loop.is_single and margins.phase < _FRAGILE_PHASE:
        lines.append("the loop is fragile: ask for SensitivityBound.margins(phase=45)")
    return lines


def missed_by_the_step(plants: Any, controller: Any, spec: Any) -> list[str]:
    """A `PoleSpec` names an overshoot and a settling time, but it bounds only the poles."""
    if not isinstance(spec, PoleSpec) or not (spec.overshoot or spec.settling_time):
        return []
    loop = Loop.of(plants, controller)
    worst, missed = _worst_step(loop, ANY_STEP), []
    if worst.get("overshoot", 0) > (spec.overshoot or math.inf):
        missed.append(f"overshoots by {worst['overshoot']:.1%}")
    if (time := worst.get("settling_time", 0)) > (spec.settling_time or math.inf) * (1 + 1e-9):
        missed.append(f"settles in {time:.3g} s" if time < math.inf else "keeps a steady error")
    note = f"{ONLY_THE_POLES}: a step {' and '.join(missed)}. To bound that, use StepBound"
    return [note] if missed else []
