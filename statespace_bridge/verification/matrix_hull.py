"""Verify that a state feedback puts the poles of a whole hull of systems in a region.

The claim is that ``sum_j w_j (A_j - B_j K)`` has all its eigenvalues in the pole region, for all
fixed weights ``w >= 0`` that sum to 1. The vertices alone do not settle it: the matrices
``[[0, 3], [0, 0]]`` and ``[[0, 0], [3, 0]]`` are nilpotent, and their mean has radius 1.5.

A search first looks for a counterexample, which counts only once rounding is ruled out as its
cause. If it finds none, these proofs are tried in turn:

1. For one continuous system and a bound on the decay rate alone, Routh's test is applied to the
   exact characteristic polynomial.
2. For a discrete `PoleSpec`, `bernstein` encloses all the characteristic polynomials, and proves
   them in the true region.
3. An LMI certificate, rechecked as in `lmi_problem`, proves a convex region inside the true one.
   The hull may be cut into smaller hulls that cover it, with a certificate for each.

With neither a counterexample nor a proof, the verdict holds but is only "sampled".
"""

from __future__ import annotations

import math

import numpy as np

from polyrobust import checks, clock
from polyrobust.analysis.pole_region import DiscretePoleRegion, PoleRegion
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.polynomials.exact import Exact, characteristic
from polyrobust.verification.verdict import Verdict, Witness
from statespace_bridge.analysis.convex_pole_region import ConvexPoleRegion
from statespace_bridge.analysis.matrix_search import HullSearch
from statespace_bridge.families.polytopic_system import PolytopicSystem
from statespace_bridge.lmi.certificate import certify, work
from statespace_bridge.regions.from_spec import candidates
from statespace_bridge.regions.region import Region
from statespace_bridge.verification import bernstein

_PROOF_WORK = 3e8  # LMIs of more `work` than this are not tried for a verdict alone
_MAX_CERTIFICATES = 20  # the most sub-hulls, with one certificate each
_MAX_BISECTED = 8  # vertices; halving a larger hull gains too little
_TINY = 1e-300  # avoids a division by zero


def verify_matrix_hull(
    system: PolytopicSystem,
    K: Array,
    pole_region: PoleRegion,
    certified: Region | None = None,
    budget: ProofBudget | None = None,
) -> Verdict:
    """Return the verdict on the poles of ``A - B K`` over the hull of the system's vertices.

    `K` has shape (inputs, states). `certified` is a region inside `pole_region` for which the
    caller has already rechecked a certificate of this gain. Without a `budget` no proof is tried,
    and only a counterexample is looked for.
    """
    with np.errstate(all="ignore"):
        closed_loops = checks.finite_array(system.A - system.B @ K, "A - B K")
    exact_loops = Exact.of(system.A) - Exact.of(system.B) @ Exact.of(K)

    # The first two searches find the radius or abscissa and the damping that the verdict reports.
    search = HullSearch(closed_loops)
    search.maximise(np.abs if system.dt else np.real)
    search.maximise(pole_region.damping_angle)
    search.maximise(pole_region.excess)
    counterexample = search.confirmed_outside(exact_loops, pole_region)

    proof = None
    if counterexample is None and budget:
        if certified:
            proof = f"a rechecked LMI certificate in {certified}"
        else:
            with clock.under_budget(budget):
                proof = _prove(system, K, exact_loops, pole_region, search)
            if proof is None:  # the attempt may have turned up a matrix that fails
                counterexample = search.confirmed_outside(exact_loops, pole_region)
    return _verdict(system, pole_region, search, counterexample, proof)


def _verdict(
    system: PolytopicSystem,
    pole_region: PoleRegion,
    search: HullSearch,
    counterexample: int | None,
    proof: str | None,
) -> Verdict:
    """Report the outcome, given the index of a confirmed counterexample or the name of a proof."""
    if counterexample is None:
        witness = None
        evidence = proof or f"no proof found, and no witness among {len(search.poles)} members"
        poles = search.trusted_poles(pole_region)
        if poles.size == 0:
            poles = search.poles
    else:
        weights = search.weights[counterexample]
        pole, reason = pole_region.violation(search.poles[counterexample])
        witness = Witness(system.member(weights), pole, reason, weights)
        evidence = "a witness"
        poles = search.poles
    return Verdict(
        holds=witness is None,
        basis="proved" if witness or proof else "sampled",
        radius=float(np.abs(poles).max()),
        damping=math.cos(pole_region.damping_angle(poles).max()),
        witness=witness,
        evidence=evidence,
        abscissa=None if system.dt else float(poles.real.max()),
    )


def _prove(
    system: PolytopicSystem,
    K: Array,
    exact_loops: Exact,
    pole_region: PoleRegion,
    search: HullSearch,
) -> str | None:
    """Try the module's three proofs, and return the name of the one that succeeds, or None.

    A matrix that seems to fail is added to `search`, for the caller to confirm.
    """
    is_single = len(system) == 1
    if (
        is_single
        and not system.dt
        and isinstance(pole_region, ConvexPoleRegion)
        and pole_region.bounds_decay_alone
    ):
        polynomial = characteristic(exact_loops)[0]
        return None if pole_region.fails_exactly(polynomial) else "Routh's test, exactly"

    if isinstance(pole_region, DiscretePoleRegion):
        outcome = bernstein.enclose(exact_loops, pole_region.bounds)
        if outcome is True:
            return "a root count" if is_single else "a Bernstein enclosure of the whole hull"
        if is_single:  # its exact polynomial was too close to call, and no LMI does better
            return None
        if not isinstance(outcome, bool):
            search.add(outcome[None])
            worst = search.maximise(pole_region.excess)
            if pole_region.excess(search.poles[worst]).max() >= 0:
                return None

    distance_from_one = float(np.abs(search.poles - 1).min())
    for region in candidates(pole_region.spec, system.dt, distance_from_one):
        # A region that misses a known pole can have no certificate.
        if region.contains(search.poles).all() and _is_certified(system, K, region, _PROOF_WORK):
            return f"a rechecked LMI certificate in {region}"
    return None


def _is_certified(system: PolytopicSystem, K: Array, region: Region, work_left: float) -> bool:
    """Return whether LMI certificates prove the hull, either whole or by recursive bisection.

    The two halves of a hull cover it, so a proof of both is a proof of the whole. Each half gets
    half of `work_left`, which ends the recursion.
    """
    if max(work(system, region), _PROOF_WORK / _MAX_CERTIFICATES) > work_left:
        return False
    for condition in ("common", "slack"):
        solution = certify(system, region, condition, K)
        if solution is not None and solution.certified:
            return True
    if not 1 < len(system) <= _MAX_BISECTED:
        return False

    # Each entry is measured against its own range, so that units do not decide which edge is cut.
    closed_loops = system.A - system.B @ K
    entry_ranges = np.maximum(np.ptp(closed_loops, axis=0), _TINY)
    _, halves = bernstein.bisected(np.eye(len(system)), closed_loops / entry_ranges)
    sub_hulls = (PolytopicSystem(system.uncertainty.mixed(half)) for half in halves)
    return all(_is_certified(sub_hull, K, region, work_left / 2) for sub_hull in sub_hulls)
