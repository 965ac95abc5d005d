"""Reflection vectors, their polytope, and the target simplex.

The method is that of Ciganek and Kozak, "Robust controller design techniques for unstable systems",
section 2. A stable monic polynomial of degree k, the *generator*, has reflection coefficients
``r_1 ... r_k`` in (-1, 1). Its reflection vectors ``v_i+`` and ``v_i-`` are the polynomials that
result from moving ``r_i`` alone to +1 or to -1. They lie on the boundary of the stable set. Their
convex hull stands in for that set, which is not convex, but it does not always lie inside it.
"""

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

_RADIUS_TOLERANCE = 1e-6  # for the rounding of vertices, whose roots lie on the unit circle


def _reflection_vector_pairs(r: Array) -> Array:
    """Return the pairs ``(v_i+, v_i-)``, of shape (..., k, 2, k + 1), for r of shape (..., k)."""
    is_moved = np.eye(r.shape[-1], dtype=bool)[:, None]
    return from_reflection(np.where(is_moved, [[1.0], [-1.0]], r[..., None, None, :]))


def simplex_vertices(r: Array) -> Array:
    """Return the target simplex's vertices, of shape (..., k + 1, k + 1), for r of shape (..., k).

    They are ``v_1+, v_2-, v_3+`` and so on, and lastly the mean of the other k reflection vectors.
    """
    pairs = _reflection_vector_pairs(r)
    index = np.arange(r.shape[-1])
    chosen_end = index % 2
    mean_of_others = pairs[..., index, 1 - chosen_end, :].mean(axis=-2, keepdims=True)
    return np.concatenate([pairs[..., index, chosen_end, :], mean_of_others], axis=-2)


@dataclass(frozen=True, eq=False)
class Faces:
    """The target simplex, or the full polytope, as linear inequalities on a polynomial.

    Attributes
    ----------
    reflection : ndarray, shape (k,)
        The generator's reflection coefficients.
    simplex : bool
        Whether this is the target simplex.
    """

    reflection: Array
    simplex: bool

    @cached_property
    def generator(self) -> Array:
        """Return the generating polynomial, of shape (k + 1,)."""
        return from_reflection(self.reflection)

    @cached_property
    def vertices(self) -> Array:
        """Return the vertices as rows: k + 1 of them for the simplex, and otherwise 2k."""
        if self.simplex:
            return simplex_vertices(self.reflection)
        pairs = _reflection_vector_pairs(self.reflection)
        return pairs.reshape(-1, pairs.shape[-1])

    def deciding_faces(self, points: Array) -> Array:
        """Return the faces that decide whether each point is inside, as rows f with ``f @ c > 0``.

        `points` has the shape (points, k + 1), and the result the shape (points, faces, k + 1).
        The simplex gives all its k + 1 faces. The polytope gives one of its 2^k.
        """
        coordinates = self._coordinate_map
        if self.simplex:
            return np.broadcast_to(coordinates, (len(points), *coordinates.shape))
        # A polynomial is affine in each r_i. So with d_i = (v_i+ - v_i-) / 2, the vertices are
        # generator + (+-1 - r_i) d_i, and the polytope is a skewed cross-polytope. The point
        # x_0 generator + sum(x_i d_i) is inside if sum(|x_i| / (1 - sign(x_i) r_i)) < x_0.
        signs = np.where(points @ coordinates[1:].T >= 0, 1.0, -1.0)
        weights = signs / (1 - signs * self.reflection)
        return (coordinates[0] - weights @ coordinates[1:])[:, None]

    @cached_property
    def _coordinate_map(self) -> Array:
        """Return the matrix that takes a polynomial to its coordinates.

        They are barycentric for the simplex. For the polytope they are the x of `near`.
        """
        if self.simplex:
            return np.linalg.inv(self.vertices.T)
        half_diagonals = (self.vertices[::2] - self.vertices[1::2]) / 2
        return np.linalg.inv(np.vstack([self.generator, half_diagonals]).T)


@dataclass(frozen=True, eq=False)
class Polytope:
    """A polytope of monic polynomials around a stable generator.

    Get one from `reflection_polytope` or `target_simplex`. It converts to an array of its
    vertices, one in each row.

    Parameters
    ----------
    vertices : ndarray
        The vertices, as rows.
    reflection : ndarray
        The generator's reflection coefficients.
    _faces : object
        The inequalities that describe the polytope. They are internal.

    Attributes
    ----------
    vertices : ndarray, shape (2k, k + 1), or (k + 1, k + 1) for the simplex
        One polynomial of degree k in each row, ascending in z^-1.
    reflection : ndarray, shape (k,)
        The generator's reflection coefficients.

    See Also
    --------
    reflection_polytope : Build the convex hull of all the reflection vectors.
    target_simplex : Build a simplex inside that hull.

    Examples
    --------
    >>> import polyrobust as pr
    >>> polytope = pr.reflection_polytope([1, -0.5, 0])
    >>> polytope.vertices.shape
    (4, 3)
    >>> polytope.contains([1, -0.6, 0.1]), polytope.contains([1, -2, 1.5])
    (True, False)
    """

    vertices: Array
    reflection: Array
    _faces: Faces = field(repr=False)

    def __array__(self, dtype: None = None, copy: bool | None = None) -> Array:
        """Return a copy of the vertices."""
        return np.array(self.vertices, dtype=dtype)

    @property
    def generator(self) -> Array:
        """The monic generating polynomial, ascending in z^-1."""
        return self._faces.generator

    @cached_property
    def radius(self) -> float:
        """The largest root radius of any polynomial in the polytope.

        It is found by a search along the edges. The vertices make it at least 1.
        """
        worst = worst_polynomial(Polynomials.of(self.vertices), UNIT_CIRCLE)
        return worst.worst(UNIT_CIRCLE)

    @property
    def is_stable(self) -> bool:
        """Whether every inner point is a stable polynomial.

        Theorem 1 of Ciganek and Kozak says so where ``r_2 ... r_(k-1)`` vanish. Any other polytope
        has its edges tested, which allows 1e-6 for the rounding of vertices on the boundary.
        """
        theorem_applies = not self.reflection[1:-1].any()
        return theorem_applies or self.radius < 1 + _RADIUS_TOLERANCE

    def contains(self, c: ArrayLike) -> bool:
        """Test whether a polynomial is an inner point, once it is made monic.

        Parameters
        ----------
        c : array_like, shape (k + 1,)
            The coefficients, ascending in z^-1.

        Returns
        -------
        bool
            Whether the polynomial lies strictly inside every face, in floating point.

        Raises
        ------
        ValueError
            If `c` differs from the generator in length, or if ``c[0]`` is zero.
        """
        point = coefficients(c, "c")
        if point.shape != self.generator.shape or point[0] == 0:
            raise ValueError(f"c must have {len(self.generator)} coefficients, the first not zero")
        point = point / point[0]
        return bool(np.all(self._faces.deciding_faces(point[None]) @ point > 0))


def _polytope_around(c: ArrayLike, simplex: bool) -> Polytope:
    """Check that the generator `c` is stable, and build its simplex or its full polytope."""
    generator = coefficients(c, "c")
    if len(generator) < 2 or not is_schur(generator):
        raise ValueError("c must be a stable polynomial of degree 1 or more")
    faces = Faces(reflection_coefficients(generator), simplex)
    return Polytope(faces.vertices, faces.reflection, faces)


def reflection_vectors(c: ArrayLike) -> Array:
    """Return the polynomials that have one reflection coefficient of `c` moved to +1 or -1.

    Each has a root on the unit circle, so they mark the boundary of the stable set around `c`.

    Parameters
    ----------
    c : array_like, shape (k + 1,)
        A stable polynomial of degree 1 or more, ascending in z^-1.

    Returns
    -------
    ndarray, shape (2k, k + 1)
        The monic polynomials ``v1+, v1-, v2+, v2-`` and so on, as rows.

    Raises
    ------
    ValueError
        If `c` is unstable or is a constant.

    See Also
    --------
    reflection_polytope : Build the convex hull of these vectors.
    reflection_coefficients : Compute the coefficients that are moved.

    References
    ----------
    J. Ciganek and S. Kozak, "Robust controller design techniques for unstable systems", section 2.

    Examples
    --------
    >>> import polyrobust as pr
    >>> pr.reflection_vectors([1, 0, 0]) + 0
    array([[ 1., -1.,  0.],
           [ 1.,  1.,  0.],
           [ 1.,  0., -1.],
           [ 1.,  0.,  1.]])
    """
    return reflection_polytope(c).vertices


def reflection_polytope(c: ArrayLike) -> Polytope:
    """Build the convex hull of the reflection vectors of a stable polynomial.

    The hull can hold unstable polynomials, so check `Polytope.is_stable` before relying on it.

    Parameters
    ----------
    c : array_like, shape (k + 1,)
        The generator: a stable polynomial of degree 1 or more, ascending in z^-1.

    Returns
    -------
    Polytope
        The polytope, with 2k vertices.

    Raises
    ------
    ValueError
        If `c` is unstable or is a constant.

    See Also
    --------
    reflection_vectors : Return the vertices alone.
    target_simplex : Build a simplex inside this polytope.
    polytope_design : Design a controller that keeps the closed loops in such a polytope.

    References
    ----------
    J. Ciganek and S. Kozak, "Robust controller design techniques for unstable systems", section 2.

    Examples
    --------
    This generator is stable, but its polytope is not.

    >>> import polyrobust as pr
    >>> polytope = pr.reflection_polytope(pr.from_reflection([0.5, 0.5, 0.5, 0.5]))
    >>> polytope.is_stable, round(polytope.radius, 3)
    (False, 1.028)
    """
    return _polytope_around(c, simplex=False)


def target_simplex(c: ArrayLike) -> Polytope:
    """Build the target simplex of a stable polynomial from its reflection vectors.

    The vertices are ``v_i+`` for odd i, ``v_i-`` for even i, and the mean of the other k vectors.

    Parameters
    ----------
    c : array_like, shape (k + 1,)
        The generator: a stable polynomial of degree 1 or more, ascending in z^-1.

    Returns
    -------
    Polytope
        The simplex, with k + 1 vertices.

    Raises
    ------
    ValueError
        If `c` is unstable or is a constant.

    See Also
    --------
    reflection_polytope : Build the hull of all the reflection vectors.
    simplex_design : Design a controller that keeps the closed loops in such simplices.

    References
    ----------
    J. Ciganek and S. Kozak, "Robust controller design techniques for unstable systems", section 2.

    Examples
    --------
    >>> import polyrobust as pr
    >>> pr.target_simplex([1, 0, 0]).vertices + 0
    array([[ 1. , -1. ,  0. ],
           [ 1. ,  0. ,  1. ],
           [ 1. ,  0.5, -0.5]])
    """
    return _polytope_around(c, simplex=True)


def warp_matrix(degree: int, warp: float, radius: float = 1.0, origin: float = 0.0) -> Array:
    """Return the matrix that substitutes ``z = radius (w + warp) / (1 + warp w)`` in a polynomial.

    This Moebius map takes the disk ``|z| < radius`` onto the unit disk of w, and spreads out roots
    near z = 1. The matrix is square, of size ``degree + 1``. It takes coefficients that descend in
    powers of ``z - origin`` to coefficients that descend in w.
    """
    # With z - origin = N(w) / D(w), multiplying through by D^degree turns (z - origin)^m into
    # N^m D^(degree - m).
    N = [1 - origin * warp / radius, warp - origin / radius]
    D = [warp / radius, 1 / radius]
    powers_of_N = [np.ones(1)]
    powers_of_D = [np.ones(1)]
    for _ in range(degree):
        powers_of_N.append(np.convolve(powers_of_N[-1], N))
        powers_of_D.append(np.convolve(powers_of_D[-1], D))
    return np.column_stack([np.convolve(n, d) for n, d in zip(powers_of_N[::-1], powers_of_D)])
