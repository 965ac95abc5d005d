"""Verify a state-feedback gain, and detect the specs that no controller can meet.

The second job is the Popov-Belevitch-Hautus test: no feedback moves a mode z of (A, B) at which the
matrix ``[A - z I, B]``, of shape (n, n + m), has a rank below n.
"""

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

# A function from a plant's (A, B, C, D) to the pair whose reachability is tested.
PairSelector = Callable[..., tuple[Array, Array]]

_BOUNDARY_TOLERANCE = 1e-12  # a mode this near to the spec's boundary is not inside it
_ORIGIN_RADIUS = 0.03  # rounding scatters repeated poles at z = 0 this far
_RANK_TOLERANCE = 1e-11  # a singular value under this fraction of the largest, or of 1, is zero


def verified_gain(
    system: PolytopicSystem,
    K: Array,
    spec: PoleSpec | Region,
    method: str,
    certified: Region | None = None,
    **extras: Any,
) -> Design[StateFeedback]:
    """Return the design ``u = -K x`` with its verdict on the whole system.

    `certified` is a region for which the caller has a certificate on the hull of the vertices.
    The `extras` are further fields of the design.
    """
    controller = feedback_for(system, K)
    loop = StateFeedbackLoop.closing(system, controller, certified).simplest
    return verified(system, controller, spec, method, loop=loop, **extras)


def require_reachable(
    system: PolytopicSystem,
    spec: PoleSpec | Region,
    select_pair: PairSelector = lambda A, B, *outputs: (A, B),
    complaint: str = "that no input can reach",
    remedy: str = "an actuator",
) -> None:
    """Raise `DesignError` if some plant has a mode outside the spec that no input reaches.

    To test observability, let `select_pair` return the dual pair (A', C'). The `complaint` and
    the `remedy` go into the error's message.
    """
    pole_region = pole_region_of(spec, system.dt)

    def is_outside(poles: Array) -> Array:
        """Mark the poles that are not strictly inside the spec."""
        return pole_region.excess(poles) >= -_BOUNDARY_TOLERANCE

    first = next(unreachable_modes(system, select_pair, is_outside), None)
    if first is None:
        return
    name, pole = first
    raise DesignError(
        "impossible",
        f"{name} has a mode at {formatting.pole(pole)} {complaint}, and it "
        f"lies outside the spec ({spec})",
        f"Add or move {remedy}, or widen the spec to include that mode.",
    )


def unreachable_modes(
    system: PolytopicSystem, select_pair: PairSelector, is_tested: Callable[[Array], Array]
) -> Iterator[tuple[str, complex]]:
    """Yield the plant's name and the pole, for each tested mode that no input reaches.

    `is_tested` maps an array of poles to a mask of those to test.
    """
    names, plants = zip(*system.described.outline)
    pairs = hull_of((select_pair(*without_dead_times(G).matrices) for G in plants), system.dt)
    scaled = Coordinates.balanced(pairs, stable_region(system.dt))
    for name, plant, unscaled_pair, A, B in zip(names, plants, pairs.vertices, scaled.A, scaled.B):
        modes = np.linalg.eigvals(A).astype(complex)
        for mode in modes[is_tested(scaled.origin + scaled.unit * modes)]:
            pole = scaled.origin + scaled.unit * mode
            # A true loss of rank shows in all units. Scaling can feign one, from rounding noise.
            if not (_loses_rank(A, B, mode) and _loses_rank(*unscaled_pair, pole)):
                continue
            if isinstance(plant, System) or _loses_rank_with_dead_times(plant, select_pair, pole):
                yield name, pole


def _loses_rank_with_dead_times(plant: Any, select_pair: PairSelector, pole: complex) -> bool:
    """Repeat the test on a transfer matrix with its dead times, which can restore the rank."""
    if not abs(pole) > _ORIGIN_RADIUS:  # dead times have states at z = 0 that are no modes
        return False
    matrices = plant.fractions.approximated(0, checks.MAX_STATES)
    return _loses_rank(*select_pair(*matrices), pole)


def _loses_rank(A: Array, B: Array, mode: complex) -> bool:
    """Tell whether ``[A - mode I, B]`` is numerically rank deficient."""
    sigma = np.linalg.svd(np.hstack([A - mode * np.eye(len(A)), B]), compute_uv=False)
    return bool(sigma[-1] <= _RANK_TOLERANCE * max(sigma[0], 1))
