"""The one check that judges every polynomial controller, from the plant and controller alone.

It finds the worst member by each measure, and confirms its poles in exact arithmetic. If that
member breaks a bound, it is the witness. If not, zero exclusion proves each bound for all members.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from polyrobust.algebra import hull
from polyrobust.algebra.bounds import Bound, Kind, measure
from polyrobust.algebra.exact import Exact
from polyrobust.algebra.polynomials import confirmed_roots
from polyrobust.algebra.reflection import is_schur_exact
from polyrobust.analysis import sensitivity
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.verdict import Verdict, Witness, pole_reason
from polyrobust.checks import Array
from polyrobust.model import text
from polyrobust.model.box import Box, Sample
from polyrobust.model.controller import ControllerLike
from polyrobust.model.family import PlantFamily, Plants
from polyrobust.model.spec import (
    PoleSpec,
    SensitivityBound,
    SensitivityBounds,
    as_sensitivity_bounds,
    as_spec,
    pole_bounds,
)


def verify(
    plants: Plants,
    controller: ControllerLike,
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
    sensitivity_bounds = as_sensitivity_bounds(max_sensitivity, sensitivity_bounds)
    return judge(Loop.of(plants, controller), as_spec(spec), sensitivity_bounds)


def judge(loop: Loop, spec: PoleSpec, sensitivity_bounds: SensitivityBounds) -> Verdict:
    bounds = pole_bounds(spec, loop.dt)
    whole = _judge_hull(loop, bounds, sensitivity_bounds)
    if loop.family.box is None:
        return whole
    return with_box(whole, _judge_box(loop, loop.family.box, bounds, sensitivity_bounds))


def with_box(whole: Verdict, box: Verdict) -> Verdict:
    """One verdict from those on the hull and on the box."""
    decisive = box if whole.holds and not box.holds else whole
    radius, damping = max(whole.radius, box.radius), min(whole.damping, box.damping)
    return replace(decisive, hull=whole, box=box, radius=radius, damping=damping)


def violation(bound: Bound, poles: Array, dt: float) -> tuple[complex, str]:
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


def _excess(kind: str, peak: sensitivity.Peak, dt: float) -> str:
    where = f"{abs(np.angle(peak.point)) / dt:.4g} {'rad/sample' if dt is True else 'rad/s'}"
    return f"{kind} sensitivity {peak.value:.4g} at {where}, not under {peak.limit:.4g}"


def _judge_hull(
    loop: Loop, bounds: tuple[Bound, ...], sensitivity_bounds: SensitivityBounds
) -> Verdict:
    family, c = loop.family, loop.characteristic

    def witness(member: hull.Member, pole: complex, reason: str) -> Witness:
        weights = member.weights(len(family))
        return Witness(family.member(weights), pole, reason, weights)

    if singular := _ill_posed(c.about_zero[:, 0]):
        found = witness(singular, complex(math.inf), _ILL_POSED)
        return Verdict(False, "proved", math.inf, -1.0, found, "a witness")
    kinds: set[Kind] = {"angle", *(bound.kind for bound in bounds)}
    worst = {kind: _confirmed(loop, hull.worst_member(c, kind)) for kind in kinds}
    radius, damping = worst["radius"].worst("radius"), math.cos(worst["angle"].worst("angle"))
    proved = True
    for bound in bounds:
        outcome = _decide(loop, bound, worst[bound.kind])
        if isinstance(outcome, hull.Member):
            found = witness(outcome, *violation(bound, outcome.roots, loop.dt))
            radius = max(radius, outcome.worst("radius"))
            return Verdict(False, "proved", radius, damping, found, "a witness")
        proved &= outcome
    for sensitivity_bound in sensitivity_bounds:
        peak = sensitivity.peak(loop, sensitivity_bound)
        if peak.value >= peak.limit:
            found = witness(peak.member, peak.point, _excess(sensitivity_bound.kind, peak, loop.dt))
            return Verdict(False, "proved", radius, damping, found, "a witness")
        proved = proved and sensitivity.prove(loop, sensitivity_bound)
    if not proved:
        evidence = "no member found outside, but some are too near a bound for a proof"
        return Verdict(True, "sampled", radius, damping, None, evidence)
    evidence = "zero exclusion over the whole hull"
    return Verdict(
        True, "proved", radius, damping, None, evidence if len(c) > 1 else "a root count"
    )


def _confirmed(loop: Loop, member: hull.Member) -> hull.Member:
    """The member with roots that can be quoted: those of its exact polynomial."""
    ends = loop.exact[[member.start, member.end]]
    return replace(
        member, roots=confirmed_roots(ends[0] + (ends[1] - ends[0]) * Exact.of([member.share]))
    )


def _decide(loop: Loop, bound: Bound, worst: hull.Member) -> hull.Member | bool:
    """Zero exclusion, with its witness confirmed and any tie at a vertex settled exactly."""
    c, excess = loop.characteristic, worst.worst(bound.kind) - bound.level
    if excess >= 1e-12 or (excess >= 0 and (bound.kind != "radius" or 0 < worst.share < 1)):
        return worst
    outcome = c.degree == 0 or hull.zero_exclusion(c, bound)
    if isinstance(outcome, hull.Member):
        for member in (hull.worst_on_edge(c, bound.kind, outcome), outcome):
            if (member := _confirmed(loop, member)).worst(bound.kind) >= bound.level:
                return member
    if outcome is True or bound.kind != "radius":
        return outcome is True
    for j in range(len(c)):
        if not is_schur_exact(loop.exact[j], bound.level):
            return hull.Member(j, j, 0.0, confirmed_roots(loop.exact[j]))
    return len(c) == 1


_ILL_POSED = "an ill-posed loop: its direct feedthrough makes 1 + b0 q0 zero"


def _ill_posed(lead: Array) -> hull.Member | None:
    """The member whose leading coefficient vanishes, which sends a pole through infinity."""
    low, high = int(lead.argmin()), int(lead.argmax())
    if lead[low] > 0 or lead[high] < 0:
        return None
    share = lead[low] / (lead[low] - lead[high]) if lead[low] else 0.0
    return hull.Member(low, high, float(share), np.zeros(0))


def _judge_box(
    loop: Loop, box: Box, bounds: tuple[Bound, ...], sensitivity_bounds: SensitivityBounds
) -> Verdict:
    """Pick the box's worst plants by each measure, and judge each of them as a family of one."""
    samples = box.samples
    members = loop.on(PlantFamily(plant for _, plant in samples))
    lead = np.abs(members.characteristic.about_zero[:, 0])
    suspects = [samples[int(lead.argmin())]]
    if lead.all():
        kinds: set[Kind] = {"angle", *(bound.kind for bound in bounds)}
        worst = {k: samples[_worst_row(k, members.poles)] for k in sorted(kinds, reverse=True)}
        suspects = [_worse_nearby(loop, box, k, at) if box.model else at for k, at in worst.items()]
        suspects += [
            samples[sensitivity.worst_vertex(members, bound)] for bound in sensitivity_bounds
        ]
    verdicts = [
        _judge_hull(loop.on(PlantFamily(plant)), bounds, sensitivity_bounds)
        for _, plant in suspects
    ]
    radius, damping = max(v.radius for v in verdicts), min(v.damping for v in verdicts)
    for verdict, (parameters, _) in zip(verdicts, suspects):
        if verdict.witness:
            witness = replace(verdict.witness, weights=None, parameters=parameters)
            return replace(verdict, radius=radius, damping=damping, witness=witness)
    return Verdict(True, "sampled", radius, damping, None, f"{len(samples)} plants from the box")


def _worst_row(kind: Kind, poles: Array) -> int:
    return int(measure(kind, poles).max(axis=1, initial=0).argmax())


def _worse_nearby(loop: Loop, box: Box, kind: Kind, start: Sample) -> Sample:
    """A compass search for the parameters that are worst by one measure."""
    low, high = box.limits.T
    moves = np.diag(high - low)[low < high]
    for step in 0.5 ** np.arange(2, 8):
        here = np.array(list(start[0].values()))
        points = np.unique(np.clip(here + step * np.vstack([moves, -moves]), low, high), axis=0)
        tried = [start, *(box.at(point) for point in points if np.any(point != here))]
        poles = loop.on(PlantFamily(plant for _, plant in tried)).poles
        start = tried[_worst_row(kind, poles)]
    return start
