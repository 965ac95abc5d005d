"""One polytope for the whole family: equations (10) to (19) of Ciganek and Kozak.

A stable generator polynomial has a polytope of stable polynomials around it. The closed loop is
linear in the controller, so putting every vertex's loop inside that polytope is a quadratic
program.

The polytope bounds the radius alone. For the spec's other bounds, their half-planes
``Re(C / E) > 0`` join the program: C then has as many roots inside as the generator E.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polyrobust import clock
from polyrobust.checks import Array
from polyrobust.design import qp
from polyrobust.polynomials.polytope import Faces, warp_matrix
from polyrobust.polynomials.reflection import reflection_coefficients
from polyrobust.polynomials.root_bounds import RootBound

_HALF_PLANES_PER_ROUND = 2  # for each vertex
_BOUNDARY_POINTS = 300
_FACE_ROUNDS = 60  # of adding broken faces to one quadratic program


@dataclass(frozen=True)
class PolytopeFit:
    """Warped closed loops ``C_j = offset_j + slope_j y`` against one polytope.

    The controller is ``x = origin + directions y``, so that C is monic on average.
    """

    offset: Array
    slope: Array
    origin: Array
    directions: Array
    warp: float
    polytope: Faces
    half_planes: Array

    @classmethod
    def of(
        cls, columns: Array, bounds: tuple[RootBound, ...], simplex: bool, warp: float, r: Array
    ) -> PolytopeFit:
        """`columns` holds each vertex's Sylvester matrix, and r the generator's reflections."""
        G = warp_matrix(columns.shape[1] - 1, warp, bounds[0].level) @ columns
        scale = 1 / np.maximum(np.abs(G).max(axis=(0, 1)), 1e-300)
        lead = G[:, 0].mean(axis=0) * scale
        origin = scale * lead / (lead @ lead)
        directions = scale[:, None] * np.linalg.svd(lead[None])[2][1:].T
        polytope = Faces(r, simplex)
        half_planes = _half_planes(polytope.generator, warp, bounds)
        return cls(G @ origin, G @ directions, origin, directions, warp, polytope, half_planes)

    def solve(self, cost: Array, target: Array, floor: float | None) -> tuple[Array, float] | None:
        """The x that minimises ``|cost C - target|``, and how far inside it puts the family.

        Every face is kept at `floor` or more. With no floor, one more unknown stands for it and
        is drawn upward. Faces join as they are found broken, so the 2^k are never listed.
        """
        unknowns = self.slope.shape[-1]
        A = np.pad((cost @ self.slope).reshape(len(self.slope) * len(cost), unknowns), (0, 1))
        A[-1, -1] = 1
        b = np.append(target - self.offset @ cost.T, float(floor is None))
        G, h = np.zeros((0, unknowns + 1)), np.zeros(0)
        for _ in range(0 if clock.proof_budget().expired else _FACE_ROUNDS):
            solution = qp.least_squares(A, b, G, h)
            if solution is None:
                break
            y, wanted = solution[:-1], solution[-1] - 1e-4 if floor is None else floor / 2
            c = self.offset + self.slope @ y
            faces = self.polytope.near(c)
            if len(self.half_planes):
                tightest = np.argsort(c @ self.half_planes.T)[:, :_HALF_PLANES_PER_ROUND]
                faces = np.concatenate([faces, self.half_planes[tightest]], axis=1)
            margin = float((faces @ c[..., None]).min())
            if margin > wanted:
                return self.origin + self.directions @ y, margin
            bare = (faces @ self.offset[..., None]).ravel()
            rows = (faces @ self.slope).reshape(len(bare), unknowns)
            G = np.vstack([G, np.column_stack([rows, np.full(len(rows), -float(floor is None))])])
            h = np.append(h, (floor or 0) - bare)
        return None

    @cached_property
    def deepest(self) -> tuple[Array, float]:
        """The x that puts the family furthest inside, and how far: negative if it sticks out."""
        tie_break = 1e-3 * np.eye(self.offset.shape[1]) / np.sqrt(len(self.offset))
        found = self.solve(tie_break, tie_break @ self.polytope.generator, None)
        return found or (self.origin, -1e9)

    def best(self, alpha: float, share: float) -> Array:
        """The paper's QP, keeping a `share` of the margin."""
        generator, weights = self.polytope.generator, np.linalg.pinv(self.polytope.vertices.T)
        cost = np.vstack([np.sqrt(1 - alpha) * weights, np.sqrt(alpha) * np.eye(len(generator))])
        target = np.concatenate([np.zeros(len(weights)), np.sqrt(alpha) * generator])
        return (self.solve(cost, target, share * self.deepest[1]) or self.deepest)[0]


def _half_planes(generator: Array, warp: float, bounds: tuple[RootBound, ...]) -> Array:
    """Rows f with ``f @ C = Re(C / E)`` along the boundaries other than the radius, all in w."""
    radius, rows = bounds[0].level, [np.zeros((0, len(generator)))]
    for bound in bounds[1:]:
        w = np.roots(generator) + 0j
        poles = radius * (w + warp) / (1 + warp * w)
        if bound.measure(poles).max() >= bound.level:
            return -np.eye(1, len(generator))  # which no monic polynomial meets
        z = bound.boundary(bound.grid(poles, _BOUNDARY_POINTS)) / radius
        top, bottom = (np.vander(c, len(generator)) for c in (z - warp, 1 - warp * z))
        powers = top * bottom[:, ::-1]
        rows.append((powers / (powers @ generator)[:, None]).real)
    return np.vstack(rows)


def gain_of_fit(free: tuple[int, int], fit: PolytopeFit) -> float:
    p, q = np.split(fit.deepest[0], [free[0] + 1])
    return float(np.abs(q).max() / np.abs(p).max())


def generator_of(poles: Array, degree: int, warp: float, radius: float) -> Array:
    """The reflection coefficients, in w, of the user's generator."""
    if len(poles) > degree:
        raise ValueError(f"poles has {len(poles)} entries, but the closed loop has degree {degree}")
    if np.abs(poles).max() >= radius:
        raise ValueError(f"poles must lie inside the spec's radius of {radius:g}")
    z = np.pad(poles, (0, degree - len(poles))) / radius
    return reflection_coefficients(np.poly((z - warp) / (1 - warp * z)).real)
