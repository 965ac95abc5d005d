"""Matrices that are affine in matrix variables, so that a condition reads as it is printed.

An expression is kept as a sum of terms ``L X R``. It is never expanded entry by entry, which is
what lets the solver use the Kronecker structure.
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
    """A matrix of unknowns. A symmetric one is ``U + U'`` for an upper triangle U."""

    rows: int
    columns: int
    symmetric: bool = False

    @cached_property
    def _triangle(self) -> tuple[Array, Array]:
        i, j = np.triu_indices(self.rows)
        return i * self.rows + j, j * self.rows + i

    @property
    def size(self) -> int:
        return self.rows * (self.rows + 1) // 2 if self.symmetric else self.rows * self.columns

    def unpack(self, x: Array) -> Array:
        if not self.symmetric:
            return x.reshape(self.rows, self.columns)
        upper = np.zeros((self.rows, self.rows))
        upper.flat[self._triangle[0]] = x
        return upper + upper.T

    def pack(self, gradient: Array) -> Array:
        """The adjoint of `unpack`, on a first axis that runs over the flattened matrix."""
        return (
            gradient[self._triangle[0]] + gradient[self._triangle[1]]
            if self.symmetric
            else gradient
        )

    @cached_property
    def matrix(self) -> Affine:
        term = AffineTerm(self, np.eye(self.rows), np.eye(self.columns), False)
        return Affine({None: np.zeros((self.rows, self.columns))}, (term,))

    def times(self, matrix: Array) -> Affine:
        """This scalar times a constant matrix."""
        return Affine({None: 0 * matrix, self: matrix}, ())


class AffineTerm(NamedTuple):
    """``left X right``, or its transpose."""

    variable: Variable
    left: Array
    right: Array
    transposed: bool


Values = Mapping[Variable, Array]


@dataclass(frozen=True)
class Affine:
    """A constant (the key None), multiples of scalar variables, and terms."""

    scalars: dict[Variable | None, Array]
    terms: tuple[AffineTerm, ...]

    __array_ufunc__ = None  # so that ``array @ expression`` comes here

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.scalars[None].shape)

    @property
    def T(self) -> Affine:
        terms = tuple(AffineTerm(v, L, R, not flipped) for v, L, R, flipped in self.terms)
        return Affine({key: M.T for key, M in self.scalars.items()}, terms)

    def __add__(self, other: Affine | Array) -> Affine:
        other = other if isinstance(other, Affine) else Affine({None: other}, ())
        scalars = dict(self.scalars)
        for key, M in other.scalars.items():
            scalars[key] = scalars[key] + M if key in scalars else M
        return Affine(scalars, self.terms + other.terms)

    def __rmul__(self, factor: float) -> Affine:
        terms = tuple(AffineTerm(v, factor * L, R, flipped) for v, L, R, flipped in self.terms)
        return Affine({key: factor * M for key, M in self.scalars.items()}, terms)

    def __neg__(self) -> Affine:
        return -1.0 * self

    def __sub__(self, other: Affine | Array) -> Affine:
        return self + -other

    def __rmatmul__(self, M: Array) -> Affine:
        terms = tuple(
            AffineTerm(v, L, R @ M.T, True) if flipped else AffineTerm(v, M @ L, R, False)
            for v, L, R, flipped in self.terms
        )
        return Affine({key: M @ S for key, S in self.scalars.items()}, terms)

    def __matmul__(self, M: Array) -> Affine:
        return self.T.__rmatmul__(M.T).T

    def placed(self, row: int, column: int, shape: tuple[int, ...]) -> Affine:
        """This matrix as a block of a larger one, which is zero elsewhere."""
        return _assemble([(1.0, self, row, column)], shape)

    def __call__(self, values: Values) -> Array:
        total = self.scalars[None].copy()
        for key, M in self.scalars.items():
            if key is not None:
                total += M * values[key].item()
        for v, L, R, flipped in self.terms:
            total += (L @ values[v] @ R).T if flipped else L @ values[v] @ R
        return total


def he(M: Affine) -> Affine:
    return M + M.T


def kron(R: Array, M: Affine) -> Affine:
    rows, columns = M.shape
    pieces = [(R[i, j], M, i * rows, j * columns) for i, j in zip(*np.nonzero(R))]
    return _assemble(pieces, (len(R) * rows, R.shape[1] * columns))


def symmetric(upper: Sequence[Sequence[Affine | None]]) -> Affine:
    """A symmetric block matrix from its rows, each starting on the diagonal. None is zero."""
    starts = [0, *accumulate(row[0].shape[0] for row in upper if row[0] is not None)]
    pieces = [
        (1.0, block, starts[i], starts[j])
        for i, row in enumerate(upper)
        for j, block in enumerate(row, start=i)
        if block is not None
    ]
    mirrored = [(1.0, block.T, j, i) for _, block, i, j in pieces if i != j]
    return _assemble(pieces + mirrored, (starts[-1], starts[-1]))


def _assemble(pieces: Sequence[tuple[float, Affine, int, int]], shape: tuple[int, ...]) -> Affine:
    """The sum of multiples of matrices, each with its top left corner at a row and column."""
    scalars: dict[Variable | None, Array] = {None: np.zeros(shape)}
    terms = []
    for factor, M, row, column in pieces:
        rows, columns = slice(row, row + M.shape[0]), slice(column, column + M.shape[1])
        for key, S in M.scalars.items():
            scalars.setdefault(key, np.zeros(shape))[rows, columns] += factor * S
        for v, L, R, flipped in M.terms:
            left, right = (
                np.zeros((shape[flipped], v.rows)),
                np.zeros((v.columns, shape[not flipped])),
            )
            left[columns if flipped else rows], right[:, rows if flipped else columns] = (
                factor * L,
                R,
            )
            terms.append(AffineTerm(v, left, right, flipped))
    return Affine(scalars, tuple(terms))
