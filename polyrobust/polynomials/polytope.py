"""Reflection vectors, their polytope and the target simplex (Ciganek and Kozak, section 2)."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import Array, coefficients
from polyrobust.polynomials.convex_hull import worst_polynomial
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.reflection import from_reflection, is_schur, reflection_coefficients
from polyrobust.polynomials.root_bounds import UNIT_CIRCLE


def _vector_pairs(r: Array) -> Array:
    """By any leading axes of r, and then by coefficient moved, end, and power."""
    moved = np.eye(r.shape[-1], dtype=bool)[:, None]
    return from_reflection(np.where(moved, [[1.0], [-1.0]], r[..., None, None, :]))


def simplex_vertices(r: Array) -> Array:
    """Of the target simplex of each row of reflection coefficients."""
    pairs, i = _vector_pairs(r), np.arange(r.shape[-1])
    others = pairs[..., i, 1 - i % 2, :].mean(axis=-2, keepdims=True)
    return np.concatenate([pairs[..., i, i % 2, :], others], axis=-2)


@dataclass(frozen=True, eq=False)
class Faces:
    """The target simplex, or the full polytope, as linear inequalities on a polynomial."""

    reflection: Array
    simplex: bool

    @cached_property
    def generator(self) -> Array:
        return from_reflection(self.reflection)

    @cached_property
    def vertices(self) -> Array:
        pairs = _vector_pairs(self.reflection)
        return (
            simplex_vertices(self.reflection)
            if self.simplex
            else pairs.reshape(-1, pairs.shape[-1])
        )

    def near(self, points: Array) -> Array:
        """For each point, rows f with ``f @ c > 0`` inside, the one that binds it among them.

        A polynomial is affine in each reflection coefficient, so the generator lies between
        each pair of vectors. The full polytope is thus a skewed octahedron: of its 2^k faces,
        the one that matters is read off the signs of a point's coordinates.
        """
        if self.simplex:
            return np.broadcast_to(self._axes, (len(points), *self._axes.shape))
        side = np.where(points @ self._axes[1:].T >= 0, 1.0, -1.0)
        return (self._axes[0] - side / (1 - side * self.reflection) @ self._axes[1:])[:, None]

    @cached_property
    def _axes(self) -> Array:
        if self.simplex:
            return np.linalg.inv(self.vertices.T)
        diagonals = (self.vertices[::2] - self.vertices[1::2]) / 2
        return np.linalg.inv(np.vstack([self.generator, diagonals]).T)


@dataclass(frozen=True, eq=False)
class Polytope:
    """A polytope of monic polynomials around a stable generator.

    It comes from `reflection_polytope` or `target_simplex`, and converts to an array of its
    vertices, one per row.

    Attributes
    ----------
    vertices : ndarray, shape (2k, k + 1), or (k + 1, k + 1) for the simplex
    reflection : ndarray, shape (k,)
        The generator's reflection coefficients.
    """

    vertices: Array
    reflection: Array
    _faces: Faces = field(repr=False)

    def __array__(self, dtype: None = None, copy: bool | None = None) -> Array:
        return np.array(self.vertices, dtype=dtype)

    @property
    def generator(self) -> Array:
        """The generating polynomial."""
        return self._faces.generator

    @cached_property
    def radius(self) -> float:
        """The largest root radius of any member. The vertices make it at least 1."""
        return worst_polynomial(Polynomials.of(self.vertices), UNIT_CIRCLE).worst(UNIT_CIRCLE)

    @property
    def is_stable(self) -> bool:
        """Whether every inner point is stable.

        Theorem 1 of the paper says so where r_2 ... r_(k-1) vanish. Any other polytope has its
        edges tested, which allows 1e-6 for the rounding of vertices that lie on the boundary.
        """
        return not self.reflection[1:-1].any() or self.radius < 1 + 1e-6

    def contains(self, c: ArrayLike) -> bool:
        """Whether the polynomial `c` is an inner point, once it is made monic."""
        point = coefficients(c, "c")
        if point.shape != self.generator.shape or point[0] == 0:
            raise ValueError(f"c must have {len(self.generator)} coefficients, the first not zero")
        point = point / point[0]
        return bool(np.all(self._faces.near(point[None]) @ point > 0))


def _around(c: ArrayLike, simplex: bool) -> Polytope:
    generator = coefficients(c, "c")
    if len(generator) < 2 or not is_schur(generator):
        raise ValueError("c must be a stable polynomial of degree 1 or more")
    faces = Faces(reflection_coefficients(generator), simplex)
    return Polytope(faces.vertices, faces.reflection, faces)


def reflection_vectors(c: ArrayLike) -> Array:
    """The 2k polynomials that have one reflection coefficient of `c` moved to +1 or -1.

    The rows are v1+, v1-, v2+, v2-, and so on.

    Examples
    --------
    >>> reflection_vectors([1, 0, 0]) + 0
    array([[ 1., -1.,  0.],
           [ 1.,  1.,  0.],
           [ 1.,  0., -1.],
           [ 1.,  0.,  1.]])
    """
    return reflection_polytope(c).vertices


def reflection_polytope(c: ArrayLike) -> Polytope:
    """The convex hull of the reflection vectors of `c`. It is not always stable.

    Examples
    --------
    >>> polytope = reflection_polytope(from_reflection([0.5, 0.5, 0.5, 0.5]))
    >>> polytope.is_stable, round(polytope.radius, 3)
    (False, 1.028)
    """
    return _around(c, simplex=False)


def target_simplex(c: ArrayLike) -> Polytope:
    """The simplex of v+ for odd i, v- for even i, and the mean of the other k vectors."""
    return _around(c, simplex=True)


def warp_matrix(degree: int, warp: float, radius: float = 1.0, origin: float = 0.0) -> Array:
    """The linear map on coefficients of ``z = radius (w + warp) / (1 + warp w)``.

    It takes the disk of that radius onto the unit disk, and spreads out roots near z = 1. The
    coefficients that it takes descend in powers of ``z - origin``.
    """
    top, bottom = [np.ones(1)], [np.ones(1)]
    for _ in range(degree):
        top.append(np.convolve(top[-1], [1 - origin * warp / radius, warp - origin / radius]))
        bottom.append(np.convolve(bottom[-1], [warp / radius, 1 / radius]))
    return np.column_stack([np.convolve(t, b) for t, b in zip(top[::-1], bottom)])
