"""This module fits a whole family into one polytope: equations (10) to (19) of Ciganek and Kozak.

A stable generator polynomial E has a polytope of stable polynomials around it, whose vertices V are
reflection vectors. The characteristic polynomial ``C_j = G_j x`` of plant j is linear in the
controller x, where G_j is its Sylvester matrix. So this is a quadratic program:

    minimise    sum_j (1 - alpha) |V^+ C_j|^2 + alpha |C_j - E|^2
    subject to  f C_j > 0 for every face f of the polytope.

All polynomials are in w, where ``z = radius (w + warp) / (1 + warp w)``.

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

_HALF_PLANES_PER_ROUND = 2  # the tightest half-planes of each plant that join the program at once
_BOUNDARY_POINTS = 300  # half-planes along each boundary
_MAX_FACE_ROUNDS = 60  # of adding violated faces to one quadratic program
_MARGIN_TOLERANCE = 1e-4  # the largest margin is found to within this
_TIE_BREAK_WEIGHT = 1e-3  # the weight on |C - E| that makes the deepest fit unique
_NO_FIT = -1e9  # the margin where the program has no solution
_TINY = 1e-300  # keeps the scale of a zero column finite


@dataclass(frozen=True)
class PolytopeFit:
    """This fits the warped closed loops ``C_j = offset_j + jacobian_j y`` into one polytope.

    The controller is ``x = origin + directions y``, so that C is monic on average.

    Attributes
    ----------
    offset : ndarray, shape (plants, coefficients)
        The closed loops at ``y = 0``.
    jacobian : ndarray, shape (plants, coefficients, unknowns - 1)
        Their derivatives in y.
    origin : ndarray, shape (unknowns,)
        The controller at ``y = 0``.
    directions : ndarray, shape (unknowns, unknowns - 1)
        The changes in the controller that keep the mean leading coefficient.
    warp : float
        The warp of the z-plane.
    polytope : Faces
        The simplex or full polytope of the generator.
    half_planes : ndarray, shape (points, coefficients)
        Further rows f with ``f @ C > 0``, for the bounds other than the radius.
    """

    offset: Array
    jacobian: Array
    origin: Array
    directions: Array
    warp: float
    polytope: Faces
    half_planes: Array

    @classmethod
    def of(
        cls,
        sylvester: Array,
        bounds: tuple[RootBound, ...],
        simplex: bool,
        warp: float,
        reflections: Array,
    ) -> PolytopeFit:
        """Set up the fit for the generator with these reflection coefficients.

        `sylvester` has shape (plants, coefficients, unknowns). The first bound is on the radius.
        """
        G = warp_matrix(sylvester.shape[1] - 1, warp, bounds[0].level) @ sylvester
        scale = 1 / np.maximum(np.abs(G).max(axis=(0, 1)), _TINY)
        leading = G[:, 0].mean(axis=0) * scale
        origin = scale * leading / (leading @ leading)
        null_space = np.linalg.svd(leading[None])[2][1:].T
        directions = scale[:, None] * null_space
        polytope = Faces(reflections, simplex)
        half_planes = _half_planes(polytope.generator, warp, bounds)
        return cls(G @ origin, G @ directions, origin, directions, warp, polytope, half_planes)

    def solve(
        self, weights: Array, desired: Array, min_margin: float | None
    ) -> tuple[Array, float] | None:
        """Return the x that minimises ``|weights C - desired|`` and its margin, or None.

        The margin is the least value of any face. It is kept at `min_margin` or more. If that is
        None, one more unknown stands for the margin, and is drawn toward 1. Faces join the program
        as they are found violated, so the 2^k of a full polytope are never listed.
        """
        maximises_margin = min_margin is None
        plants, _, unknowns = self.jacobian.shape
        # The last row and column belong to the margin.
        A = np.pad((weights @ self.jacobian).reshape(plants * len(weights), unknowns), (0, 1))
        A[-1, -1] = 1
        margin_weight = 1.0 if maximises_margin else 0.0
        b = np.append(desired - self.offset @ weights.T, margin_weight)
        G = np.zeros((0, unknowns + 1))
        h = np.zeros(0)
        if clock.proof_budget().expired:
            return None
        for _ in range(_MAX_FACE_ROUNDS):
            solution = qp.least_squares(A, b, G, h)
            if solution is None:
                break
            y = solution[:-1]
            C = self.offset + self.jacobian @ y
            faces = self._tightest_faces(C)
            margin = float((faces @ C[..., None]).min())
            accepted = solution[-1] - _MARGIN_TOLERANCE if min_margin is None else min_margin / 2
            if margin > accepted:
                return self.origin + self.directions @ y, margin
            at_origin = (faces @ self.offset[..., None]).ravel()
            rows = (faces @ self.jacobian).reshape(len(at_origin), unknowns)
            G = np.vstack([G, np.column_stack([rows, np.full(len(rows), -margin_weight)])])
            h = np.append(h, (min_margin or 0) - at_origin)
        return None

    def _tightest_faces(self, C: Array) -> Array:
        """Return the faces and half-planes that bind each C: (plants, faces, coefficients)."""
        faces = self.polytope.deciding_faces(C)
        if not len(self.half_planes):
            return faces
        tightest = np.argsort(C @ self.half_planes.T)[:, :_HALF_PLANES_PER_ROUND]
        return np.concatenate([faces, self.half_planes[tightest]], axis=1)

    @cached_property
    def deepest(self) -> tuple[Array, float]:
        """Return the x with the largest margin, and that margin: negative if a loop is outside."""
        plants, coefficients = self.offset.shape
        tie_break = _TIE_BREAK_WEIGHT * np.eye(coefficients) / np.sqrt(plants)
        solution = self.solve(tie_break, tie_break @ self.polytope.generator, None)
        return solution or (self.origin, _NO_FIT)

    @property
    def largest_margin(self) -> float:
        """Return the margin of the deepest fit."""
        return self.deepest[1]

    def optimum(self, alpha: float, margin_fraction: float) -> Array:
        """Return the x of the paper's program, which keeps a fraction of the largest margin."""
        E = self.polytope.generator
        V_inverse = np.linalg.pinv(self.polytope.vertices.T)
        weights = np.vstack([np.sqrt(1 - alpha) * V_inverse, np.sqrt(alpha) * np.eye(len(E))])
        desired = np.concatenate([np.zeros(len(V_inverse)), np.sqrt(alpha) * E])
        x, _ = self.solve(weights, desired, margin_fraction * self.largest_margin) or self.deepest
        return x


def _half_planes(generator: Array, warp: float, bounds: tuple[RootBound, ...]) -> Array:
    """Return rows f with ``f @ C = Re(C / E)`` along the boundaries other than the radius."""
    radius = bounds[0].level
    length = len(generator)
    rows = [np.zeros((0, length))]
    for bound in bounds[1:]:
        w = np.roots(generator) + 0j
        poles = radius * (w + warp) / (1 + warp * w)
        if bound.measure(poles).max() >= bound.level:
            # The generator itself violates the bound. No monic polynomial meets this row.
            return -np.eye(1, length)
        z = bound.boundary(bound.grid(poles, _BOUNDARY_POINTS)) / radius
        # These are the powers of w = (z - warp) / (1 - warp z), on a common denominator.
        powers = np.vander(z - warp, length) * np.vander(1 - warp * z, length)[:, ::-1]
        rows.append((powers / (powers @ generator)[:, None]).real)
    return np.vstack(rows)


def gain_of_fit(free_order: tuple[int, int], fit: PolytopeFit) -> float:
    """Return the size of q relative to p, for the controller of a fit's largest margin."""
    x, _ = fit.deepest
    p, q = np.split(x, [free_order[0] + 1])
    return float(np.abs(q).max() / np.abs(p).max())


def generator_reflections(poles: Array, degree: int, warp: float, radius: float) -> Array:
    """Return the reflection coefficients, in w, of the generator with these poles in z."""
    if len(poles) > degree:
        raise ValueError(f"poles has {len(poles)} entries, but the closed loop has degree {degree}")
    if np.abs(poles).max() >= radius:
        raise ValueError(f"poles must lie inside the spec's radius of {radius:g}")
    z = np.pad(poles, (0, degree - len(poles))) / radius
    w = (z - warp) / (1 - warp * z)
    return reflection_coefficients(np.poly(w).real)
