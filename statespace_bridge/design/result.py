"""What the state-feedback methods share: their result, and the test for the impossible."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from polyrobust import Design, DesignError, PoleSpec
from polyrobust.checks import Array
from polyrobust.model import text
from statespace_bridge.analysis.target import Target
from statespace_bridge.analysis.verification import judge
from statespace_bridge.lmi.scaling import Coordinates
from statespace_bridge.model.feedback import StateFeedback, feedback_for
from statespace_bridge.model.system import (
    PolytopicSystem,
    first_members,
    first_points,
    hull_of,
    joined,
    matrix_stacks,
)
from statespace_bridge.regions.region import Region
from statespace_bridge.regions.specs import stable_region


def judged(
    system: PolytopicSystem,
    K: Array,
    spec: PoleSpec | Region,
    method: str,
    certified: Region | None = None,
    **extras: Any,
) -> Design[StateFeedback]:
    """A design with its verdict, whatever that is."""
    verdict = judge(system, K, spec, certified)
    return Design(feedback_for(system, K), verdict, system, spec, method, **extras)


def require_reachable(
    system: PolytopicSystem,
    spec: PoleSpec | Region,
    pair: Callable[..., tuple[Array, Array]] = lambda A, B, *outputs: (A, B),
    complaint: str = "that no input can reach",
    remedy: str = "an actuator",
) -> None:
    """Raise if a member has a mode outside the spec that no input reaches (the Hautus test).

    `pair` takes a member's matrices, and gives the A and B to test: for an observer, their duals.
    """
    vertices = zip(*matrix_stacks(joined(first_members(system))))
    members, box = hull_of((pair(*vertex) for vertex in vertices), system.dt), system.box
    names = [f"vertex {j}" if len(system) > 1 else "the system" for j in range(len(members))]
    if box and box.model and not box.mixture:
        names = [f"the plant with {text.assignments(box.named(p))}" for p in first_points(box)]
    scaled = Coordinates.balanced(members, stable_region(system.dt))
    target = Target.of(spec, system.dt)
    for name, A, B in zip(names, scaled.A, scaled.B):
        for mode in np.linalg.eigvals(A):
            pole = scaled.origin + scaled.unit * complex(mode)
            if target.excess(np.array([pole])).max() < -1e-12:
                continue
            sigma = np.linalg.svd(np.hstack([A - mode * np.eye(len(A)), B]), compute_uv=False)
            if sigma[-1] <= 1e-11 * max(sigma[0], 1):
                raise DesignError(
                    "impossible",
                    f"{name} has a mode at {text.pole(pole)} {complaint}, and it "
                    f"lies outside the spec ({spec})",
                    f"Add or move {remedy}, or widen the spec to include that mode.",
                )
