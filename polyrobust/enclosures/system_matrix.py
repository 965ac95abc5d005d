"""A loop as linear equations between its signals, enclosed over sub-boxes.

The unknown signals X, the inputs w and the outputs obey

    M(z) [X; w] = [0; outputs],

where M is Rosenbrock's system matrix. In state space it is ``[[A - z I, B], [C, D]]``. A transfer
function adds its polynomials to single entries instead, and its dead time is a factor of one of
them, so the size of M does not depend on the delay.

`singular_values` and `matrix_steps` prove things about M. Both show that an error obeys
``|e| <= E |e| + drive`` entry by entry, and then bound it with `contraction_bound`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.monomials import Monomials
from polyrobust.enclosures.taylor import TaylorModel

DEGREE = 2  # of the Taylor models in a proof on a system matrix
_HUGE = 1e9  # an entry of E that leaves no hope of a contraction
_SQUARINGS = 4  # in the estimate of a Perron vector


class DeadTime(NamedTuple):
    """The dead time of one `PolynomialTerm`, on each sub-box.

    Where a sub-box keeps to one whole number of samples, only `samples` is not zero, and the term's
    polynomial holds the fraction of a sample. Where it spans several, the polynomial is that of the
    dead time at its centre, and the other fields bound what that misses.

    `polyrobust.plants.dead_time` derives them. In its symbols, the numerator b changes with the
    dead time, within one sample, at the rate ``-(z - 1) (b + w)``. The bounds are on the
    coefficients in powers of z - 1, of shape (sub-boxes, degree + 1), at any dead time of the
    sub-box.

    Attributes
    ----------
    samples : ndarray of int, shape (sub-boxes,)
        The dead time at the centre, rounded up.
    offset : TaylorModel, shape (sub-boxes,)
        How much longer the dead time is than at the centre, in samples.
    b, w, slope : ndarray
        Bounds on b, on w and on b + w.
    jump : ndarray
        At each whole number of samples, direct feedthrough makes b jump by z - 1 times this.
    size : ndarray, shape (sub-boxes, 1)
        A bound on the l1 norm of the coefficients of b in powers of z.
    """

    samples: Array
    offset: TaylorModel
    b: Array
    w: Array
    slope: Array
    jump: Array
    size: Array


class PolynomialTerm(NamedTuple):
    """A polynomial that is added to one entry of M, perhaps behind a dead time.

    Its coefficients descend in powers of z - 1, and have the shape (sub-boxes, degree + 1). The
    signals are timed so that each term is causal once it is divided by z to its degree.
    """

    row: int
    column: int
    polynomial: TaylorModel
    delay: DeadTime | None = None

    @property
    def degree(self) -> int:
        """The degree of the polynomial in z."""
        return self.polynomial.shape[-1] - 1


@dataclass(frozen=True, eq=False)
class SystemMatrix:
    """The matrix M(z) of a loop: a constant part, -z for each state, and polynomial terms.

    Attributes
    ----------
    matrix : TaylorModel, shape (sub-boxes, unknowns + outputs, unknowns + inputs)
        The constant part, ``[[A, B], [C, D]]``.
    unknowns : int
        The size of A.
    states : int
        How many of the unknowns, counted from the last, have -z on their diagonal.
    terms : sequence of PolynomialTerm
    """

    matrix: TaylorModel
    unknowns: int
    states: int
    terms: Sequence[PolynomialTerm] = ()

    @classmethod
    def of(
        cls, matrices: Sequence[TaylorModel], states: int, terms: Sequence[PolynomialTerm] = ()
    ) -> SystemMatrix:
        """Assemble M from ``(A, B, C, D)``."""
        A, B, C, D = matrices
        rows = [TaylorModel.concatenate([A, B]), TaylorModel.concatenate([C, D])]
        return cls(TaylorModel.concatenate(rows, axis=-2), A.shape[-1], states, terms)

    def extended(self, monomials: Monomials) -> SystemMatrix:
        """Rewrite every model in these variables, and truncate it at `DEGREE`."""

        def rewritten(model: TaylorModel) -> TaylorModel:
            return model.extended(monomials).truncated(DEGREE)

        terms = []
        for term in self.terms:
            delay = term.delay
            if delay is not None:
                delay = delay._replace(offset=rewritten(delay.offset))
            terms.append(term._replace(polynomial=rewritten(term.polynomial), delay=delay))
        return replace(self, matrix=rewritten(self.matrix), terms=terms)

    def with_outputs(self, outputs: Array) -> SystemMatrix:
        """Keep only the outputs with these indices."""
        rows = [*range(self.unknowns), *(self.unknowns + outputs).tolist()]
        terms = [term._replace(row=rows.index(term.row)) for term in self.terms if term.row in rows]
        return replace(self, matrix=self.matrix[rows, :], terms=terms)

    @property
    def inputs(self) -> int:
        """The number of inputs w."""
        return self.matrix.shape[-1] - self.unknowns

    @property
    def state_rows(self) -> Array:
        """The indices of the unknowns that are states."""
        return np.arange(self.unknowns - self.states, self.unknowns)

    @property
    def degree(self) -> int:
        """The number of the loop's poles. The terms of highest degree stand on the diagonal."""
        return self.states + sum(term.degree for term in self.terms if term.row == term.column)


def contraction_bound(E: Array, drive: Array) -> Array:
    """Bound every finite e that obeys ``|e| <= E |e| + drive``. The result is NaN where that fails.

    E, of shape (batch, n, n), and `drive`, of shape (batch, n, k), are non-negative. The result is
    a positive w that passes the test ``E w + drive < w``. Such a w shows that the spectral radius
    of E is under 1 (Perron and Frobenius), and so ``|e| <= (I - E)^-1 drive <= w``. How w is found
    is no part of the proof.
    """
    drive = drive + 1e-12 * drive.max(axis=1, keepdims=True) + 1e-200
    shrunk_identity = np.eye(E.shape[-1]) * (1 - 1e-6)  # leaves slack for the strict inequality
    w = np.linalg.solve(shrunk_identity - np.where(E < _HUGE**2, E, 0), drive)
    # The factor covers the rounding of the test.
    passes = ((w > 0) & ((E @ w + drive) * (1 + 1e-12) < w)).all(axis=(1, 2))
    return np.where(passes[:, None, None], w, np.nan)


def contracts(E: Array) -> Array:
    """Prove for each non-negative matrix of a batch that its spectral radius is under 1."""
    return np.isfinite(contraction_bound(E, np.ones((*E.shape[:2], 1)))[:, 0, 0])


def capped(sizes: Array) -> Array:
    """Replace what has overflowed by a large number, in estimates that only steer the branching."""
    return np.fmin(sizes, _HUGE)


def spectral_sensitivities(E: Array) -> Array:
    """Estimate the derivative of the spectral radius of each matrix E by each of its entries.

    That is the product of the left and right Perron vectors, which a high power of E approaches.
    """
    E = capped(E)
    rough_radius = np.sqrt((E * E.swapaxes(1, 2)).sum(axis=(1, 2), keepdims=True)) + 1e-9
    power = E / rough_radius + np.eye(E.shape[-1])
    for _ in range(_SQUARINGS):
        power = power @ power
        power /= np.trace(power, axis1=1, axis2=2)[:, None, None]
    return power.swapaxes(1, 2)
