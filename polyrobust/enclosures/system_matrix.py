"""A loop as linear equations between its signals, enclosed over cells of a box.

With M(z) the sum of a matrix and of some polynomial terms, the unknown signals X and the outputs
obey ``M(z) [X; w] = [0; outputs]``. That is Rosenbrock's system matrix. A state-space loop has no
terms. A transfer function has one for each of its polynomials, and its dead time is a factor of
one, so it costs the same at any delay.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.taylor import Monomials, TaylorModel

DEGREE = 2  # in the parameters
_HUGE = 1e9  # an entry of a gain that leaves no hope
_SQUARINGS = 4


class DeadTime(NamedTuple):
    """What delays a polynomial on each cell.

    Where a cell keeps to one whole number of samples, only `samples` is not zero. Where it spans
    several, the polynomial is that of the centre's dead time, and the rest bounds what that misses.
    `model.dead_time` derives it. The bounds are on coefficients, at any dead time of the cell.

    Attributes
    ----------
    samples : ndarray of int
    offset : Taylor
        How much longer the dead time is than at the centre, in samples.
    b, w, slope : ndarray
        On the polynomial, and on the w and the b + w in its derivative ``-(z - 1) (b + w)``.
    jump : ndarray
        At each whole number of samples, it jumps by z - 1 times this.
    size : ndarray
        On its l1 norm in powers of z.
    """

    samples: Array
    offset: TaylorModel
    b: Array
    w: Array
    slope: Array
    jump: Array
    size: Array


class PolynomialTerm(NamedTuple):
    """A polynomial in z - 1, descending, that is added to one entry of M.

    The signals' time is such that each term, divided by z to its degree, is causal.
    """

    row: int
    column: int
    polynomial: TaylorModel
    delay: DeadTime | None = None

    @property
    def degree(self) -> int:
        return self.polynomial.shape[-1] - 1


@dataclass(frozen=True, eq=False)
class SystemMatrix:
    """`matrix` is ``[[A, B], [C, D]]``. The last `states` of the unknowns have -z added to A."""

    matrix: TaylorModel
    unknowns: int
    states: int
    terms: Sequence[PolynomialTerm] = ()

    @classmethod
    def of(
        cls,
        matrices: Sequence[TaylorModel],
        states: int | None = None,
        terms: Sequence[PolynomialTerm] = (),
    ) -> SystemMatrix:
        A, B, C, D = matrices
        matrix = TaylorModel.concatenate(
            [TaylorModel.concatenate(row) for row in ((A, B), (C, D))], -2
        )
        return cls(matrix, A.shape[-1], A.shape[-1] if states is None else states, terms)

    def extended(self, monomials: Monomials) -> SystemMatrix:
        """With every model in all these variables, and of no more than `DEGREE`."""

        def fitted(model: TaylorModel) -> TaylorModel:
            return model.extended(monomials).truncated(DEGREE)

        terms = [
            term._replace(
                polynomial=fitted(term.polynomial),
                delay=term.delay and term.delay._replace(offset=fitted(term.delay.offset)),
            )
            for term in self.terms
        ]
        return replace(self, matrix=fitted(self.matrix), terms=terms)

    def with_outputs(self, outputs: Array) -> SystemMatrix:
        """Only some of them."""
        rows = [*range(self.unknowns), *(self.unknowns + outputs).tolist()]
        terms = [term._replace(row=rows.index(term.row)) for term in self.terms if term.row in rows]
        return replace(self, matrix=self.matrix[rows, :], terms=terms)

    @property
    def state_rows(self) -> Array:
        return np.arange(self.unknowns - self.states, self.unknowns)

    @property
    def degree(self) -> int:
        """Of the determinant. The terms that count stand on the diagonal."""
        return self.states + sum(term.degree for term in self.terms if term.row == term.column)


def fixed_point(E: Array, drive: Array) -> Array:
    """A positive w with ``E w + drive < w``, which shows that E contracts. NaN if there is none."""
    drive = drive + 1e-12 * drive.max(axis=1, keepdims=True) + 1e-200
    system = np.eye(E.shape[-1]) * (1 - 1e-6) - np.where(E < _HUGE**2, E, 0)
    w = np.linalg.solve(system, drive)
    holds = ((w > 0) & ((E @ w + drive) * (1 + 1e-12) < w)).all(axis=(1, 2))
    return np.where(holds[:, None, None], w, np.nan)


def capped(sizes: Array) -> Array:
    """For the estimates that steer a search: what has overflowed is just very large."""
    return np.fmin(sizes, _HUGE)


def influences(E: Array) -> Array:
    """About how much each entry of non-negative matrices adds to their spectral radius."""
    E = capped(E)
    radius = np.sqrt((E * E.swapaxes(1, 2)).sum(axis=(1, 2), keepdims=True)) + 1e-9
    power = E / radius + np.eye(E.shape[-1])
    for _ in range(_SQUARINGS):
        power = power @ power
        power /= np.trace(power, axis1=1, axis2=2)[:, None, None]
    return power.swapaxes(1, 2)
