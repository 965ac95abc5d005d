"""What the state-feedback methods share: their result, and the test for the impossible."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from polyrobust import Design, DesignError, PoleSpec, checks, formatting
from polyrobust.checks import Array
from polyrobust.design.result import verified
from statespace_bridge.analysis.convex_pole_region import pole_region_of
from statespace_bridge.analysis.state_feedback_loop import StateFeedbackLoop
from statespace_bridge.controllers.state_feedback import StateFeedback, feedback_for
from statespace_bridge.families.polytopic_system import PolytopicSystem, hull_of
from statespace_bridge.lmi.scaling import Coordinates
from statespace_bridge.regions.from_spec import stable_region
from statespace_bridge.regions.region import Region
from statespace_bridge.systems.state_space import System
from statespace_bridge.transfer_matrix.entrywise import without_dead_times

Pair = Callable[..., tuple[Array, Array]]

_ON_THE_EDGE = 1e-12  # a mode this near to the spec's edge is not inside it
_AT_ORIGIN = 0.03  # rounding scatters repeated poles at z = 0 this far
_RANK_LOST = 1e-11  # a singular value under this is zero


def verified_gain(
    system: PolytopicSystem,
    K: Array,
    spec: PoleSpec | Region,
    method: str,
    certified: Region | None = None,
    **extras: Any,
) -> Design[StateFeedback]:
    """In the region `certified`, the caller has a certificate for the hull of the vertices."""
    law = feedback_for(system, K)
    loop = StateFeedbackLoop.closing(system, law, certified).simplest
    return verified(system, law, spec, method, loop=loop, **extras)


def require_reachable(
    system: PolytopicSystem,
    spec: PoleSpec | Region,
    pair: Pair = lambda A, B, *outputs: (A, B),
    complaint: str = "that no input can reach",
    remedy: str = "an actuator",
) -> None:
    """Raise if a member has a mode outside the spec that no input reaches (the Hautus test).

    `pair` takes a member's matrices, and gives the A and B to test: for an observer, their duals.
    """
    target = pole_region_of(spec, system.dt)
    outside = unreachable_modes(system, pair, lambda z: target.excess(z) >= -_ON_THE_EDGE)
    for name, pole in outside:
        raise DesignError(
            "impossible",
            f"{name} has a mode at {formatting.pole(pole)} {complaint}, and it "
            f"lies outside the spec ({spec})",
            f"Add or move {remedy}, or widen the spec to include that mode.",
        )


def unreachable_modes(
    system: PolytopicSystem, pair: Pair, chosen: Callable[[Array], Array]
) -> Iterator[tuple[str, complex]]:
    """Those of the `chosen` poles that no input reaches, each with the name of its member."""
    names, systems = zip(*system.described.outline)
    members = hull_of((pair(*without_dead_times(G).matrices) for G in systems), system.dt)
    scaled = Coordinates.balanced(members, stable_region(system.dt))
    for name, A, B, given, member in zip(names, scaled.A, scaled.B, members.vertices, systems):
        modes = np.linalg.eigvals(A).astype(complex)
        for mode in modes[chosen(scaled.origin + scaled.unit * modes)]:
            pole = scaled.origin + scaled.unit * mode
            # A rank is lost in all units. Scaling alone can feign it, from entries that are noise.
            if not (_loses_rank(A, B, mode) and _loses_rank(*given, pole)):
                continue
            # Dead times can restore it, and they have states at z = 0 that are no modes.
            if isinstance(member, System) or (
                abs(pole) > _AT_ORIGIN
                and _loses_rank(*pair(*member.fractions.approximated(0, checks.MAX_STATES)), pole)
            ):
                yield name, pole


def _loses_rank(A: Array, B: Array, mode: complex) -> bool:
    sigma = np.linalg.svd(np.hstack([A - mode * np.eye(len(A)), B]), compute_uv=False)
    return bool(sigma[-1] <= _RANK_LOST * max(sigma[0], 1))
