"""The verdict on a hull of matrices.

It first searches the hull for a member that fails. If there is none, it looks for a proof: an
enclosure of the characteristic polynomials in the true region, or else an LMI certificate in a
convex region inside it.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from polyrobust import checks, clock
from polyrobust.analysis.pole_region import DiscretePoleRegion, PoleRegion
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.polynomials.exact import Exact, characteristic
from polyrobust.verification.verdict import Verdict, Witness
from statespace_bridge.analysis.convex_pole_region import ConvexPoleRegion
from statespace_bridge.analysis.matrix_search import Members
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.lmi.certificate import certify, work
from statespace_bridge.regions.from_spec import candidates
from statespace_bridge.regions.region import Region
from statespace_bridge.verification import bernstein

_PROOF_WORK = 3e8  # LMIs larger than this are not tried for a verdict alone
_MAX_CERTIFICATES = 20  # one for each piece of the hull
_MAX_BISECTED = 8  # vertices; halving a larger hull gains too little


def verify_matrix_hull(
    system: PolytopicSystem,
    K: Array,
    target: PoleRegion,
    certified: Region | None = None,
    budget: ProofBudget | None = None,
) -> Verdict:
    """`certified` is a region for which the caller has rechecked a certificate of this gain.

    With no allowance, it only looks for a witness.
    """
    with np.errstate(all="ignore"):
        closed = checks.finite_array(system.A - system.B @ K, "A - B K")
    exact = Exact.of(system.A) - Exact.of(system.B) @ Exact.of(K)
    members, angle = Members(closed), target.damping_angle
    for measured in (np.abs if system.dt else np.real, angle, target.excess):
        members.climb(measured)
    proof, witness = None, None
    worst = members.confirmed_outside(exact, target)
    if worst is None and budget:
        if certified:
            proof = f"a rechecked LMI certificate in {certified}"
        else:
            with clock.handed(budget):
                proof = _prove(system, K, exact, target, members)
            worst = None if proof else members.confirmed_outside(exact, target)
    poles = members.poles if worst is not None else members.trusted_poles(target)
    poles = poles if poles.size else members.poles
    if worst is not None:
        weights = members.weights[worst]
        witness = Witness(system.member(weights), *target.violation(members.poles[worst]), weights)
    evidence = proof or f"no proof found, and no witness among {len(members.poles)} members"
    return Verdict(
        holds=witness is None,
        basis="proved" if witness or proof else "sampled",
        radius=float(np.abs(poles).max()),
        damping=math.cos(angle(poles).max()),
        witness=witness,
        evidence="a witness" if witness else evidence,
        abscissa=None if system.dt else float(poles.real.max()),
    )


def _prove(
    system: PolytopicSystem, K: Array, exact: Exact, target: PoleRegion, members: Members
) -> str | None:
    """The proof that succeeded, if any. A suspect that turns up joins `members`."""
    continuous = isinstance(target, ConvexPoleRegion) and not system.dt
    if len(system) == 1 and continuous and cast(ConvexPoleRegion, target).bounds_decay_alone:
        return None if target.fails_exactly(characteristic(exact)[0]) else "Routh's test, exactly"
    if isinstance(target, DiscretePoleRegion):
        outcome = bernstein.enclose(exact, target.bounds)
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


def _certified(system: PolytopicSystem, K: Array, region: Region, work_left: float) -> bool:
    """By one certificate or, while the budget lasts, by one for each half of the hull."""
    if max(work(system, region), _PROOF_WORK / _MAX_CERTIFICATES) > work_left:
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
    parts = (PolytopicSystem(system.uncertainty.mixed(half)) for half in halves)
    return all(_certified(part, K, region, work_left / 2) for part in parts)
