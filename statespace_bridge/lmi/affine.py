"""Matrices that are affine in matrix variables let an LMI be written as it is printed.

An `Affine` expression has the form::

    M_0 + sum_i x_i M_i + sum_t L_t X_t R_t

where the x_i are scalar variables, the X_t are matrix variables, and the rest are constant. Each
term ``L X R`` may also appear transposed. The terms are never expanded entry by entry, which is
what lets the solver use their Kronecker structure.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable is a matrix of unknowns, and is equal only to itself.

    A symmetric one is ``U + U'``, and its unknowns are the entries of the upper triangle U.
    """

    rows: int
    columns: int
    symmetric: bool = False

    @cached_property
    def _triangle(self) -> tuple[Array, Array]:
        """Return the flat indices of the upper triangle, and those of its mirror image."""
        i, j = np.triu_indices(self.rows)
        return i * self.rows + j, j * self.rows + i

    @property
    def size(self) -> int:
        """Return the number of scalar unknowns."""
        if self.symmetric:
            return self.rows * (self.rows + 1) // 2
        return self.rows * self.columns

    def unpack(self, x: Array) -> Array:
        """Return the matrix, of shape (rows, columns), for unknowns of shape (size,)."""
        if not self.symmetric:
            return x.reshape(self.rows, self.columns)
        upper_indices, _ = self._triangle
        U = np.zeros((self.rows, self.rows))
        U.flat[upper_indices] = x
        return U + U.T

    def pack(self, gradient: Array) -> Array:
        """Apply the adjoint of `unpack`, from shape (rows * columns, ...) to (size, ...)."""
        if not self.symmetric:
            return gradient
        upper_indices, lower_indices = self._triangle
        return gradient[upper_indices] + gradient[lower_indices]

    @cached_property
    def matrix(self) -> Affine:
        """Return the expression ``I X I``, which is this variable alone."""
        term = AffineTerm(self, np.eye(self.rows), np.eye(self.columns), transposed=False)
        return Affine({None: np.zeros((self.rows, self.columns))}, (term,))

    def times(self, matrix: Array) -> Affine:
        """Return the product of this scalar variable and a constant matrix."""
        return Affine({None: 0 * matrix, self: matrix}, ())


class AffineTerm(NamedTuple):
    """A term is the product ``left @ variable @ right``, or the transpose of that product."""

    variable: Variable
    left: Array
    right: Array
    transposed: bool


# The matrix that each variable takes.
Values = Mapping[Variable, Array]


@dataclass(frozen=True)
class Affine:
    """An affine expression supports ``+``, ``-``, ``.T``, and products with constants.

    `scalars` maps None to the constant M_0, and each scalar variable x_i to its matrix M_i.
    `terms` holds the products ``L X R``.
    """

    scalars: dict[Variable | None, Array]
    terms: tuple[AffineTerm, ...]

    # This makes NumPy hand ``array @ expression`` to `__rmatmul__`.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the numbers of rows and columns."""
        return tuple(self.scalars[None].shape)

    @property
    def T(self) -> Affine:
        """Return the transpose."""
        terms = tuple(AffineTerm(X, L, R, not transposed) for X, L, R, transposed in self.terms)
        return Affine({key: M.T for key, M in self.scalars.items()}, terms)

    def __add__(self, other: Affine | Array) -> Affine:
        """Return the sum with an expression or a constant matrix of the same shape."""
        if not isinstance(other, Affine):
            other = Affine({None: other}, ())
        scalars = dict(self.scalars)
        for key, M in other.scalars.items():
            scalars[key] = scalars[key] + M if key in scalars else M
        return Affine(scalars, self.terms + other.terms)

    def __rmul__(self, factor: float) -> Affine:
        """Return ``factor * self`` for a number."""
        terms = tuple(
            AffineTerm(X, factor * L, R, transposed) for X, L, R, transposed in self.terms
        )
        return Affine({key: factor * M for key, M in self.scalars.items()}, terms)

    def __neg__(self) -> Affine:
        return -1.0 * self

    def __sub__(self, other: Affine | Array) -> Affine:
        return self + -other

    def __rmatmul__(self, factor: Array) -> Affine:
        """Return ``factor @ self`` for a constant matrix."""
        terms = []
        for X, L, R, transposed in self.terms:
            if transposed:  # factor (L X R)' = (L X R factor')'
                terms.append(AffineTerm(X, L, R @ factor.T, transposed))
            else:
                terms.append(AffineTerm(X, factor @ L, R, transposed))
        return Affine({key: factor @ M for key, M in self.scalars.items()}, tuple(terms))

    def __matmul__(self, factor: Array) -> Affine:
        """Return ``self @ factor`` for a constant matrix."""
        return self.T.__rmatmul__(factor.T).T

    def placed(self, row: int, column: int, shape: tuple[int, ...]) -> Affine:
        """Return a zero matrix of `shape`, with this block's top left corner at (row, column)."""
        return _assemble([(1.0, self, row, column)], shape)

    def __call__(self, values: Values) -> Array:
        """Evaluate the expression at the given values of its variables."""
        total = self.scalars[None].copy()
        for key, M in self.scalars.items():
            if key is not None:
                total += M * values[key].item()
        for X, L, R, transposed in self.terms:
            product = L @ values[X] @ R
            total += product.T if transposed else product
        return total


# A factor, the block that it multiplies, and the row and column of that block's top left corner.
_Placement = tuple[float, Affine, int, int]


def he(M: Affine) -> Affine:
    """Return ``He(M) = M + M'``."""
    return M + M.T


def kron(R: Array, M: Affine) -> Affine:
    """Return the Kronecker product ``R (x) M``, whose block (i, j) is ``R[i, j] M``."""
    rows, columns = M.shape
    placements = [(R[i, j], M, i * rows, j * columns) for i, j in zip(*np.nonzero(R))]
    return _assemble(placements, (len(R) * rows, R.shape[1] * columns))


def symmetric(upper: Sequence[Sequence[Affine | None]]) -> Affine:
    """Build a symmetric block matrix from its upper triangle.

    Each row of `upper` starts on the diagonal, so ``[[A, B], [C]]`` gives ``[[A, B], [B', C]]``.
    Off the diagonal, None stands for a zero block.
    """
    block_sizes = [row[0].shape[0] for row in upper if row[0] is not None]
    starts = [0, *accumulate(block_sizes)]
    above = [
        (1.0, block, starts[i], starts[j])
        for i, row in enumerate(upper)
        for j, block in enumerate(row, start=i)
        if block is not None
    ]
    below = [(1.0, block.T, column, row) for _, block, row, column in above if row != column]
    size = starts[-1]
    return _assemble(above + below, (size, size))


def _assemble(placements: Sequence[_Placement], shape: tuple[int, ...]) -> Affine:
    """Add multiples of blocks, each at its own position, into a zero matrix of `shape`."""
    scalars: dict[Variable | None, Array] = {None: np.zeros(shape)}
    terms = []
    for factor, block, row, column in placements:
        rows = slice(row, row + block.shape[0])
        columns = slice(column, column + block.shape[1])
        for key, M in block.scalars.items():
            scalars.setdefault(key, np.zeros(shape))[rows, columns] += factor * M
        terms += [_padded_term(term, factor, rows, columns, shape) for term in block.terms]
    return Affine(scalars, tuple(terms))


def _padded_term(
    term: AffineTerm, factor: float, rows: slice, columns: slice, shape: tuple[int, ...]
) -> AffineTerm:
    """Scale a term, and pad L and R with zeros so that it lands on these rows and columns."""
    X, L, R, transposed = term
    if transposed:  # L then makes the columns, and R the rows
        rows, columns = columns, rows
        shape = shape[::-1]
    left = np.zeros((shape[0], X.rows))
    left[rows] = factor * L
    right = np.zeros((X.columns, shape[1]))
    right[:, columns] = R
    return AffineTerm(X, left, right, transposed)
