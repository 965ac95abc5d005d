"""The one check that judges every polynomial controller, from the plant and controller alone."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from polyrobust.algebra import hull
from polyrobust.algebra.bounds import UNIT_CIRCLE, Bound, measure
from polyrobust.algebra.reflection import is_schur_exact
from polyrobust.analysis import sensitivity
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.verdict import Verdict, Witness, pole_reason
from polyrobust.checks import Array
from polyrobust.model import text
from polyrobust.model.box import Box, Sample
from polyrobust.model.family import PlantFamily
from polyrobust.model.spec import PoleSpec, SensitivityBound, as_sensitivity_bounds, as_spec

Templates = tuple[SensitivityBound, ...]


def verify(
    plants: Any,
    controller: Any,
    spec: PoleSpec | None = None,
    *,
    max_sensitivity: float | None = None,
    sensitivity_bounds: Iterable[SensitivityBound] = (),
) -> Verdict:
    """Judge a controller on every member of a family, against the true region.

    Parameters
    ----------
    plants : PlantFamily, Plant, or discrete systems
    controller : Controller, or a discrete system that acts on the error
    spec : PoleSpec, optional
        No spec means stability.
    max_sensitivity : float, optional
        A bound on the peak of the output sensitivity, as a ratio.
    sensitivity_bounds : iterable of SensitivityBound

    Examples
    --------
    Both plants are stable, but the one halfway between them is not:

    >>> import polyrobust as pr
    >>> ends = [pr.Plant([0, 1], [1, sign * 2.125, 1.5, 0, -1 / 3]) for sign in (-1, 1)]
    >>> verdict = pr.verify(ends, pr.Controller([0], [1]))
    >>> verdict.holds, round(verdict.radius, 4), verdict.witness.weights.round(3)
    (False, 1.3025, array([0.5, 0.5]))
    """
    templates = as_sensitivity_bounds(max_sensitivity, sensitivity_bounds)
    return judge(Loop.of(plants, controller), as_spec(spec), templates)


def judge(loop: Loop, spec: PoleSpec, templates: Templates) -> Verdict:
    bounds = spec._bounds(loop.dt)
    whole = _judge_hull(loop, bounds, templates)
    if loop.family.box is None:
        return whole
    box = _judge_box(loop, loop.family.box, bounds, templates)
    decisive = box if whole.holds and not box.holds else whole
    worst = {"radius": max(whole.radius, box.radius), "damping": min(whole.damping, box.damping)}
    return replace(decisive, hull=whole, box=box, **worst)  # type: ignore[arg-type]


def offence(bound: Bound, poles: Array, dt: float) -> tuple[complex, str]:
    """The pole that is worst by one bound, and what is wrong with it."""
    values = measure(bound.kind, poles)
    pole, value = complex(poles[values.argmax()]), float(values.max())
    if bound.kind == "radius":
        complaint = f"of radius {text.radius(value)}, not under {bound.level:.10g}"
    elif bound.kind == "angle":
        complaint = f"of damping {math.cos(value):.4f}, not over {math.cos(bound.level):.4g}"
    else:
        complaint = f"of frequency {value / dt:.5g} rad/s, not under {bound.level / dt:.5g}"
    return pole, pole_reason(pole, complaint)


def _excess(template: SensitivityBound, value: float, point: complex, dt: float) -> str:
    unit = "rad/sample" if dt is True else "rad/s"
    frequency = abs(np.angle(point))
    limit = np.interp(frequency / math.pi, template._knots(dt), template.limit)
    return (
        f"{template.kind} sensitivity {value:.4g} at {frequency / dt:.4g} {unit}, "
        f"not under {limit:.4g}"
    )


def _judge_hull(loop: Loop, bounds: tuple[Bound, ...], templates: Templates) -> Verdict:
    family, c = loop.family, loop.characteristic

    def witness(member: hull.Member, pole: complex, reason: str) -> Witness:
        weights = member.weights(len(family))
        return Witness(family.member(weights), pole, reason, weights)

    if singular := _ill_posed(c.about_zero[:, 0]):
        return _unbounded(witness(singular, complex(math.inf), _ILL_POSED))
    worst = {kind: hull.worst_member(c, kind) for kind in {"angle", *(b.kind for b in bounds)}}
    radius, damping = worst["radius"].worst("radius"), math.cos(worst["angle"].worst("angle"))
    proved = True
    for bound in bounds:
        outcome = _settle(loop, bound, worst[bound.kind])
        if isinstance(outcome, hull.Member):
            found = witness(outcome, *offence(bound, outcome.roots, loop.dt))
            radius = max(radius, outcome.worst("radius"))
            return Verdict(False, "proved", radius, damping, found, "a witness")
        proved &= outcome
    for template in templates:
        peak = sensitivity.peak(loop, template)
        if peak.value >= peak.limit:
            found = witness(
                peak.member, peak.point, _excess(template, peak.value, peak.point, loop.dt)
            )
            return Verdict(False, "proved", radius, damping, found, "a witness")
        proved = proved and sensitivity.prove(loop, template)
    if not proved:
        evidence = "no member found outside, but some are too near a bound for a proof"
        return Verdict(True, "sampled", radius, damping, None, evidence)
    evidence = f"zero exclusion over the hull of {text.vertices(len(family))}"
    return Verdict(
        True, "proved", radius, damping, None, evidence if len(c) > 1 else "a root count"
    )


def _settle(loop: Loop, bound: Bound, worst: hull.Member) -> hull.Member | bool:
    """As `hull.sweep`, with ties at the vertices left to exact arithmetic."""
    c, excess = loop.characteristic, worst.worst(bound.kind) - bound.level
    tie = bound.kind == "radius" and abs(excess) < 1e-12
    if excess >= 0 and not tie:
        return worst
    outcome = c.degree == 0 or (not tie and hull.sweep(c, bound))
    if isinstance(outcome, hull.Member):
        return hull.climb(c, bound.kind, outcome)
    if outcome or bound.kind != "radius":
        return outcome
    for j in range(len(c)):
        if not is_schur_exact(loop.exact[j], bound.level):
            return hull.Member(j, j, 0.0, loop.poles[j])
    return len(c) == 1 or (worst if tie and 0 < worst.share < 1 else hull.sweep(c, bound))


_ILL_POSED = "an ill-posed loop: its direct feedthrough makes 1 + b0 q0 zero"


def _ill_posed(lead: Array) -> hull.Member | None:
    """The member whose leading coefficient vanishes, which sends a pole through infinity."""
    low, high = int(lead.argmin()), int(lead.argmax())
    if lead[low] > 0 or lead[high] < 0:
        return None
    share = lead[low] / (lead[low] - lead[high]) if lead[low] else 0.0
    return hull.Member(low, high, float(share), np.zeros(0))


def _unbounded(witness: Witness) -> Verdict:
    return Verdict(False, "proved", math.inf, -1.0, witness, "a witness")


def _judge_box(loop: Loop, box: Box, bounds: tuple[Bound, ...], templates: Templates) -> Verdict:
    """Judge the box's samples, and those that a search adds around the worst of them."""
    samples = list(box.samples)
    members = loop.on(PlantFamily(plant for _, plant in samples))

    def witness(j: int, pole: complex, reason: str) -> Witness:
        return Witness(samples[j][1], pole, reason, parameters=samples[j][0])

    lead = members.characteristic.about_zero[:, 0]
    if not lead.all():
        return _unbounded(witness(int(np.abs(lead).argmin()), complex(math.inf), _ILL_POSED))
    for bound in bounds if box.model else ():
        start = samples[int(measure(bound.kind, members.poles).max(axis=1, initial=0).argmax())]
        samples.append(_worse_nearby(loop, box, bound, start))
    members = loop.on(PlantFamily(plant for _, plant in samples))
    poles = members.poles
    radius = float(np.abs(poles).max(initial=0))
    damping = math.cos(measure("angle", poles).max(initial=0))
    failures = []
    for bound in bounds:
        values = measure(bound.kind, poles).max(axis=1, initial=0)
        if values.max() >= bound.level:
            j = int(values.argmax())
            failures.append(witness(j, *offence(bound, poles[j], loop.dt)))
    for template in () if failures else templates:
        t, limit = template._on(members.frequencies(), loop.dt)
        z = UNIT_CIRCLE.boundary(t)
        top, bottom = members.sensitivity(template.kind)
        values = np.abs(top(z) / bottom(z))
        k, j = divmod(int((values / limit[:, None]).argmax()), len(samples))
        if values[k, j] >= limit[k]:
            failures.append(witness(j, z[k], _excess(template, values[k, j], z[k], loop.dt)))
    if failures:
        return Verdict(False, "proved", radius, damping, failures[0], "a witness")
    return Verdict(True, "sampled", radius, damping, None, f"{len(samples)} plants from the box")


def _worse_nearby(loop: Loop, box: Box, bound: Bound, start: Sample) -> Sample:
    """A compass search for the parameters that are worst by one bound."""
    low, high = box.limits.T
    moves = np.diag(high - low)[low < high]
    for step in 0.5 ** np.arange(2, 8):
        here = np.array(list(start[0].values()))
        points = np.unique(np.clip(here + step * np.vstack([moves, -moves]), low, high), axis=0)
        tried = [start, *(box.at(point) for point in points if np.any(point != here))]
        poles = loop.on(PlantFamily(plant for _, plant in tried)).poles
        start = tried[int(measure(bound.kind, poles).max(axis=1, initial=0).argmax())]
    return start
