"""This module finds a minimal realisation of a transfer matrix of formulas, in exact arithmetic.

It serves where a determinant cancels a shared pole, as in a matrix that was derived from a
state-space model. The arithmetic is in the field of rational functions of the parameters.

1. Each column is realised in controllable canonical form, over its least common denominator. Side
   by side, these blocks are a controllable (A, B, C, D) with n states, m inputs and p outputs.
2. The unobservable part is removed. The new state is ``T x``, where T holds the first linearly
   independent rows of the observability matrix ``O = [C; C A; C A^2; ...]``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, cast

import numpy as np

from polyrobust.checks import Array
from polyrobust.formulas.expressions import Algebra
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.parameters import Parameters, Ranges
from polyrobust.plants.discretisation import SamplingMethod
from polyrobust.plants.parametric_models import StateModel
from statespace_bridge.systems.system_models import Matrices
from statespace_bridge.transfer_matrix.formula_matrix import TransferMatrix

_MAX_STATES = 16  # before the reduction; the algebra of more can take minutes
_AT_THE_ORIGIN = 0.05  # rounding scatters the poles of unused states less far from z = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class MinimalRealisation(Matrices):
    """This model has matrices of formulas that are a minimal realisation of `matrix`."""

    matrix: TransferMatrix

    @classmethod
    def of(
        cls, matrix: TransferMatrix, ranges: Ranges, generic_point: Parameters
    ) -> MinimalRealisation | None:
        """Return the minimal realisation, or None if this method does not apply.

        It does not if the matrix has dead times, mixes s and z or is large, or if the new formulas
        are not defined on the whole box. Nor does it if a non-minimal mode seems to remain at
        `generic_point`, since the algebra does not know that ``sqrt(a)^2 = a``.
        """
        has_delay = any(
            entry.delay.parameters or entry.delay({})[0] for entry in matrix.entries.values()
        )
        if has_delay or len(matrix.variables) != 1:
            return None
        algebra = Algebra()
        A, B, C, D = _controllable_realisation(matrix, algebra)
        if A.rows > _MAX_STATES:
            return None
        minimal = (*_observable_part(A, B, C), D)
        expressions = [_factored_entries(M) for M in minimal]
        method: SamplingMethod | None = "zoh" if "s" in matrix.variables else None
        try:
            model = StateModel(algebra.formulas(expressions), matrix.dt, method).over(ranges)
        except ValueError:
            return None

        algebraic_A = model.matrices(generic_point)[0]
        numerical_A = replace(matrix, minimal=True)(generic_point).matrices[0]
        if _count_nonzero_poles(algebraic_A) > _count_nonzero_poles(numerical_A):
            return None
        return cls(model, matrix=matrix)


def _count_nonzero_poles(A: Array) -> int:
    """Count the eigenvalues of A that lie clear of z = 0."""
    return int(np.sum(np.abs(np.linalg.eigvals(A)) > _AT_THE_ORIGIN))


def _factored_entries(M: Any) -> list[list[Any]]:
    """Return the rows of a SymPy matrix as lists, with each entry factored."""
    import sympy

    return M.applyfunc(sympy.factor).tolist()


def _controllable_realisation(matrix: TransferMatrix, algebra: Algebra) -> tuple[Any, ...]:
    """Return a controllable (A, B, C, D) as SymPy matrices, with a block for each column."""
    import sympy

    p, m = matrix.frame.shape
    variable = sympy.Dummy()
    fractions = {}
    for position, entry in matrix.entries.items():
        polynomials = algebra.expressions(cast(Formulas, entry.entries))
        fractions[position] = [sympy.Poly(list(c), variable) for c in polynomials]
    blocks = []
    for j in range(m):
        column = {i: fractions[i, j] for i in range(p) if (i, j) in fractions}
        blocks.append(_canonical_form(column, p, variable))
    A, B, C, D = zip(*blocks)
    return sympy.diag(*A), sympy.diag(*B), sympy.Matrix.hstack(*C), sympy.Matrix.hstack(*D)


def _canonical_form(column: Mapping[int, Sequence[Any]], p: int, variable: Any) -> tuple[Any, ...]:
    """Return (A, B, C, D) in controllable canonical form, for one input and p outputs.

    `column` holds the numerator and the denominator of each entry that is not zero, by its row.
    """
    import sympy

    denominators = (denominator.to_field() for _, denominator in column.values())
    common = reduce(sympy.lcm, denominators, sympy.Poly(1, variable)).monic()
    n = common.degree()
    A = sympy.Matrix.companion(common).T if n else sympy.zeros(0)
    B = sympy.Matrix(n, 1, lambda k, _: 1 if k == n - 1 else 0)
    C = sympy.zeros(p, n)
    D = sympy.zeros(p, 1)
    for i, (numerator, denominator) in column.items():
        cofactor, _ = common.div(denominator)
        feedthrough, remainder = (numerator * cofactor).div(common)
        C[i, :] = sympy.Matrix(1, n, [remainder.nth(k) for k in range(n)])
        D[i, 0] = feedthrough.as_expr()
    return A, B, C, D


def _observable_part(A: Any, B: Any, C: Any) -> tuple[Any, Any, Any]:
    """Return the observable part of a system of SymPy matrices.

    Its states are the first independent derivatives, or future values, of the outputs.
    """
    from sympy.polys.matrices import DomainMatrix

    p = C.rows
    in_one_domain = DomainMatrix.unify(*map(DomainMatrix.from_Matrix, (A, B, C)))
    A, B, C = (M.to_field() for M in in_one_domain)
    block_rows = [C]
    while True:
        block_rows.append(block_rows[-1] * A)
        observability = DomainMatrix.vstack(*block_rows)
        echelon_form, pivots = observability.transpose().rref()
        last_block_is_dependent = pivots[-1] < observability.shape[0] - p
        if last_block_is_dependent:
            break

    # With T = O[pivots], O = coordinates T. Row k of O times A is row k + p of O.
    coordinates = echelon_form.to_Matrix()[: len(pivots), :].T
    reduced_A = coordinates[[k + p for k in pivots], :]
    reduced_B = (observability * B).to_Matrix()[list(pivots), :]
    reduced_C = coordinates[:p, :]
    return reduced_A, reduced_B, reduced_C
