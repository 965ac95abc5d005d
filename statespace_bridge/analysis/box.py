"""A state feedback on a box: how its members are scored, and what proves them all.

The proof is the core's, on ``det(zI - A + B K)``. Where the states are past outputs and inputs,
the gain is a polynomial law, and is proved as one. For many states the determinant is costly, so
Gershgorin's theorem is tried first.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polyrobust import checks
from polyrobust.algebra import enclosures
from polyrobust.algebra.cells import Question
from polyrobust.algebra.exact import Exact
from polyrobust.algebra.polynomials import Polynomials
from polyrobust.algebra.taylor import Taylor
from polyrobust.analysis.box import (
    OUT_OF_CELLS,
    AnyFails,
    Outcome,
    Piece,
    cell_budget,
    extent,
    prove_pieces,
)
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.polynomial_box import pole_scores, smooth_pieces, with_damping
from polyrobust.analysis.verdict import Verdict
from polyrobust.checks import Array
from polyrobust.model.box import Box, some_points
from polyrobust.model.parametric import NO_FORMULA, StateModel, delta_powers
from polyrobust.model.spec import PoleSpec
from statespace_bridge.analysis.gershgorin import stays_inside
from statespace_bridge.analysis.hull import judge_hull
from statespace_bridge.analysis.target import Target
from statespace_bridge.model.matrices import with_integrals
from statespace_bridge.model.parametric import Closed, Realised, obstacle_to_proof
from statespace_bridge.model.system import PolytopicSystem, dynamics_at, model_of
from statespace_bridge.model.transfer_matrix import TransferMatrix
from statespace_bridge.regions.region import Region

_MAX_BY_DETERMINANT = 12  # states
_SOME = 50  # points of the box that show how far its poles reach
_NEVER = 1e3  # taken off a score that only steers the search


@dataclass(frozen=True)
class StateBoxLoop:
    """The `BoxLoop` of a system that has a box. `certified` is as for `judge_hull`.

    Without `with_hull`, the hull of the corners has no meaning, and is not judged.
    """

    system: PolytopicSystem
    box: Box[PolytopicSystem]
    K: Array
    target: Target
    certified: Region | None = None
    with_hull: bool = True

    @property
    def degree(self) -> int:
        return self.system.states

    @property
    def obstacle(self) -> str:
        model = model_of(self.system)
        return NO_FORMULA if model is None else obstacle_to_proof(model.plant)

    def poles(self, points: Array) -> Array:
        A, B = dynamics_at(self.box, points)
        with np.errstate(all="ignore"):
            return np.linalg.eigvals(checks.finite_array(A - B @ self.K, "A - B K"))

    def scores(self, points: Array) -> Array:
        poles, target = self.poles(points), self.target
        if target.bounds:
            return pole_scores(poles, with_damping(target.bounds))
        slowest = np.abs(poles) if target.dt else np.arcsinh(poles.real)
        columns = target.excess(poles), slowest - _NEVER, target.damping_angle(poles) - _NEVER
        return np.max(columns, axis=2).T

    def judge_member(self, member: PolytopicSystem) -> Verdict:
        return judge_hull(member, self.K, self.target, prove=False)

    def judge_hull(self) -> Verdict | None:
        if not self.with_hull:
            return None
        return judge_hull(self.system, self.K, self.target, self.certified)

    def within(self, radius: float) -> StateBoxLoop | None:
        if not self.target.bounds or radius >= self.target.bounds[0].level:
            return None
        return replace(self, target=Target.of(PoleSpec(radius=radius), self.system.dt))

    def prove(self, worst: Array, any_fails: AnyFails, share: float) -> Outcome:
        model, n = model_of(self.system), self.system.states
        assert model is not None
        contours = self.target.contours(
            self.poles(np.vstack([worst, some_points(self.box, _SOME)]))
        )

        def questions(basis: Exact) -> Iterator[Question]:
            polynomials = Polynomials.of(basis.padded(n + 1))
            return (Question(contour, polynomials) for contour in contours)

        if isinstance(model.plant, Realised):
            plants = replace(model.plant.plants, ranges=self.box.ranges)
            law = model.plant.layout.polynomials(self.K, model.integrated)
            pieces = smooth_pieces(
                plants, Loop(None, *law, self.system.dt), lambda basis: questions(basis.exact)
            )
            one_integrator = model.integrated is None or len(model.integrated) == 1
            return prove_pieces(self.box, pieces if one_integrator else None, any_fails, share)
        dynamics = partial(self._dynamics, model.plant, model.integrated)

        def closed_loop(low: Array, high: Array) -> Taylor:
            A, B = dynamics(low, high)
            return A - B @ A.constant(self.K)

        def determinant(low: Array, high: Array) -> tuple[Taylor, Array]:
            A, B = dynamics(low, high)
            shifted = A - np.eye(n) if self.system.dt else A
            found = enclosures.closed_loop_determinant(shifted, B, A.constant(self.K))
            return found[0, :], np.ones(len(low), dtype=bool)

        if n > enclosures.MAX_BY_MINORS:
            share /= 2
            cells = share * cell_budget(self.box, n)
            if stays_inside(closed_loop, self.box.limits, contours, cells, any_fails):
                return Outcome(f"Gershgorin's theorem over {extent(self.box)}")
            if n > _MAX_BY_DETERMINANT:
                return Outcome(None, OUT_OF_CELLS)
        basis = Exact.of(delta_powers(n) if self.system.dt else np.eye(n + 1))
        piece = Piece(self.box.limits, determinant, list(questions(basis)), self.box.centre, n)
        return prove_pieces(self.box, [piece], any_fails, share)

    def _dynamics(
        self,
        plant: StateModel | TransferMatrix | Closed,
        integrated: Array | None,
        low: Array,
        high: Array,
    ) -> tuple[Taylor, Taylor]:
        """A and B on some cells, with any integrators."""
        A, B, *_ = plant.enclose_matrices(self.box.cells(low, high))
        if integrated is None:
            return A, B
        (r, n), m = integrated.shape, B.shape[-1]
        sums, _ = with_integrals(np.zeros((n, n)), np.zeros((n, m)), integrated, plant.dt)
        A = Taylor.concatenate([A, A.constant(np.zeros((n, r)))])
        below = A.constant(sums[n:]), B.constant(np.zeros((r, m)))
        return Taylor.concatenate([A, below[0]], -2), Taylor.concatenate([B, below[1]], -2)
