"""The check that judges every state feedback, from the system and the gain alone.

It first searches the family for a member that fails. If there is none, it looks for a proof: an
enclosure of the characteristic polynomials in the true region, or else an LMI certificate in a
convex region inside it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polyrobust import PoleSpec, Verdict, Witness, checks
from polyrobust.algebra.bounds import damping_angle, measure
from polyrobust.algebra.exact import Exact
from polyrobust.analysis.verdict import pole_reason
from polyrobust.analysis.verification import violation
from polyrobust.checks import Array
from polyrobust.model.spec import pole_bounds
from statespace_bridge.analysis import bernstein
from statespace_bridge.analysis.search import Members
from statespace_bridge.lmi.certificate import certify, work
from statespace_bridge.lmi.problem import CONDITIONS, Condition
from statespace_bridge.model.feedback import Gain, loop_for
from statespace_bridge.model.system import PolytopicSystem, Systems, as_system, mixtures
from statespace_bridge.regions.region import Region, region_excess
from statespace_bridge.regions.specs import as_target, candidates, continuous_region, with_stability

_PROOF_WORK = 3e8  # LMIs larger than this are not tried for a verdict alone
_MAX_CERTIFICATES = 20  # one for each piece of the hull
_MAX_BISECTED = 8  # vertices; halving a larger hull gains too little


def verify(system: Systems, K: Gain, spec: PoleSpec | Region | None = None) -> Verdict:
    """Judge ``u = -K x`` on every member of a hull of matrices.

    A search looks for a witness. If it finds none, the proof is a Bernstein enclosure in the
    true region, or a rechecked LMI certificate in a convex region inside it. Where neither
    succeeds the verdict says ``"sampled"``. Its radius and damping come from the search.

    Parameters
    ----------
    system : PolytopicSystem, or whatever makes one
    K : array_like or StateFeedback
    spec : PoleSpec or Region, optional
        Stability is always required.

    Examples
    --------
    Both matrices are nilpotent, but the one halfway between them is unstable:

    >>> ends = [([[0, 3], [0, 0]], [0, 0]), ([[0, 0], [3, 0]], [0, 0])]
    >>> verdict = verify(PolytopicSystem(ends), [[0, 0]])
    >>> verdict.holds, round(verdict.radius, 6)
    (False, 1.5)
    """
    plant, gain = loop_for(system, K)
    return judge(plant, gain, as_target(spec, plant.dt))


def lmi_analysis(
    system: Systems,
    spec: PoleSpec | Region | None = None,
    *,
    K: Gain | None = None,
    condition: Condition = "slack",
) -> bool:
    """Whether one LMI condition proves the poles of ``A - B K``, or of A, to lie in a region.

    True rests on a rechecked certificate. False proves nothing: use `verify` for a verdict,
    and this function to compare conditions, which are those of `lmi_design`.
    """
    plant = as_system(system)
    plant, gain = loop_for(plant, np.zeros((plant.inputs, plant.states)) if K is None else K)
    checks.choice(condition, "condition", CONDITIONS)
    regions = candidates(as_target(spec, plant.dt), plant.dt)
    return any((found := certify(plant, r, condition, gain)) and found.certified for r in regions)


@dataclass(frozen=True)
class Target:
    """A spec or region, as a test on poles."""

    spec: PoleSpec | Region
    dt: float
    region: Region | None

    @classmethod
    def of(cls, spec: PoleSpec | Region, dt: float) -> Target:
        if isinstance(spec, Region):
            return cls(spec, dt, with_stability(spec, dt))
        return cls(spec, dt, None if dt else continuous_region(spec))

    def excess(self, poles: Array) -> Array:
        """Negative inside."""
        if self.region:
            return region_excess(self.region, poles)
        assert isinstance(self.spec, PoleSpec)
        bounds = pole_bounds(self.spec, self.dt)
        return np.max([measure(b.kind, poles) / b.level for b in bounds], axis=0) - 1

    def violation(self, poles: Array) -> tuple[complex, str]:
        if isinstance(self.spec, PoleSpec) and not self.region:
            bounds = pole_bounds(self.spec, self.dt)
            bound = next(b for b in bounds if measure(b.kind, poles).max() >= b.level)
            return violation(bound, poles, self.dt)
        pole = complex(poles[self.excess(poles).argmax()])
        return pole, pole_reason(pole, f"outside {self.region}")


def judge(
    system: PolytopicSystem, K: Array, spec: PoleSpec | Region, certified: Region | None = None
) -> Verdict:
    """`certified` is a region for which the caller has rechecked a certificate of this gain."""
    with np.errstate(all="ignore"):
        closed = checks.finite_array(system.A - system.B @ K, "A - B K")
    exact = Exact.of(system.A) - Exact.of(system.B) @ Exact.of(K)
    target, members = Target.of(spec, system.dt), Members(closed)
    angle = (lambda z: measure("angle", z)) if system.dt else damping_angle
    for badness in (np.abs if system.dt else np.real, angle, target.excess):
        members.climb(badness)
    proof: str | None = None
    if target.excess(members.poles[members.confirmed_worst(exact, target.excess)]).max() < 0:
        proof = (
            f"a rechecked LMI certificate in {certified}"
            if certified
            else _prove(system, K, exact, target, members)
        )
    worst = members.confirmed_worst(exact, target.excess)
    poles, weights, witness = members.poles[worst], members.weights[worst], None
    # With no proof, a pole within rounding of the boundary is taken to be on it.
    nudges = 1e-13 * np.abs(poles).max() * np.array([1, -1, 1j, -1j])
    if target.excess(poles).max() >= 0:
        witness = Witness(system.member(weights), *target.violation(poles), weights)
    elif not proof and (near := target.excess(poles[:, None] + nudges).max(axis=1)).max() >= 0:
        pole = complex(poles[near.argmax()])
        witness = Witness(
            system.member(weights), pole, pole_reason(pole, "on the boundary"), weights
        )
    evidence = proof or f"no proof found, and no witness among {len(members.poles)} members"
    return Verdict(
        holds=witness is None,
        basis="proved" if witness or proof else "sampled",
        radius=float(np.abs(members.poles).max()),
        damping=math.cos(angle(members.poles).max()),
        witness=witness,
        evidence="a witness" if witness else evidence,
        abscissa=None if system.dt else float(members.poles.real.max()),
    )


def _prove(
    system: PolytopicSystem, K: Array, exact: Exact, target: Target, members: Members
) -> str | None:
    """The proof that succeeded, if any. A suspect that turns up joins `members`."""
    if isinstance(target.spec, PoleSpec) and system.dt:
        outcome = bernstein.enclose(exact, pole_bounds(target.spec, system.dt))
        if outcome is True:
            return "a Bernstein enclosure of the whole hull" if len(system) > 1 else "a root count"
        if len(system) == 1:  # its exact polynomial was too close to call, and no LMI does better
            return None
        if not isinstance(outcome, bool):
            members.add(outcome[None])
            if target.excess(members.poles[members.climb(target.excess)]).max() >= 0:
                return None
    for region in candidates(target.spec, system.dt, float(np.abs(members.poles - 1).min())):
        if region.contains(members.poles).all() and _certified(system, K, region, _PROOF_WORK):
            return f"a rechecked LMI certificate in {region}"
    return None


def _certified(system: PolytopicSystem, K: Array, region: Region, budget: float) -> bool:
    """By one certificate or, while the budget lasts, by one for each half of the hull."""
    if max(work(system, region), _PROOF_WORK / _MAX_CERTIFICATES) > budget:
        return False
    if any(
        (found := certify(system, region, c, K)) and found.certified for c in ("common", "slack")
    ):
        return True
    closed = system.A - system.B @ K
    if not 1 < len(system) <= _MAX_BISECTED:
        return False
    spread = np.maximum(np.ptp(closed, axis=0), 1e-300)
    _, halves = bernstein.bisected(np.eye(len(system)), closed / spread)
    return all(_certified(mixtures(system, half), K, region, budget / 2) for half in halves)
