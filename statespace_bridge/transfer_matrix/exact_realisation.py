"""The least realisation of a transfer matrix of formulas, in exact arithmetic on its parameters.

It serves where a determinant cancels a shared pole, as in a matrix that was derived from a
state-space model. Each column is realised on its own, and then only what the outputs show is kept.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, cast

import numpy as np

from polyrobust.formulas.expressions import Algebra
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.parameters import Parameters, Ranges
from polyrobust.plants.discretisation import SamplingMethod
from polyrobust.plants.parametric_models import StateModel
from statespace_bridge.systems.system_models import Matrices
from statespace_bridge.transfer_matrix.formula_matrix import TransferMatrix

_MAX_STATES = 16  # before the reduction; the algebra of more can take minutes
_AT_THE_ORIGIN = 0.05  # rounding scatters the poles of empty states less far


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastRealisation(Matrices):
    """Matrices of formulas, for the plants that `matrix` gives in other states."""

    matrix: TransferMatrix

    @classmethod
    def of(
        cls, matrix: TransferMatrix, ranges: Ranges, somewhere: Parameters
    ) -> LeastRealisation | None:
        """None if it has dead times or is large, or if the formulas are not defined on the box.

        So too if it seems to keep a copy, since the algebra does not know that ``sqrt(a)^2 = a``.
        """
        has_delay = any(G.delay.parameters or G.delay({})[0] for G in matrix.entries.values())
        if has_delay or len(matrix.variables) != 1:
            return None
        algebra = Algebra()
        if not (matrices := _reduced(matrix, algebra)):
            return None
        method: SamplingMethod | None = "zoh" if "s" in matrix.variables else None
        try:
            model = StateModel(algebra.formulas(matrices), matrix.dt, method).over(ranges)
        except ValueError:
            return None
        forms = model.matrices(somewhere), replace(matrix, minimal=True)(somewhere).matrices
        own, least = (np.sum(np.abs(np.linalg.eigvals(A)) > _AT_THE_ORIGIN) for A, *_ in forms)
        return cls(model, matrix=matrix) if own <= least else None


def _reduced(matrix: TransferMatrix, algebra: Algebra) -> list[Any] | None:
    import sympy
    from sympy.polys.matrices import DomainMatrix

    (p, m), x = matrix.frame.shape, sympy.Dummy()
    fractions = {
        place: [sympy.Poly(list(c), x) for c in algebra.expressions(cast(Formulas, G.entries))]
        for place, G in matrix.entries.items()
    }
    blocks, D = [], sympy.zeros(p, m)
    for j in range(m):
        own = {i: fractions[i, j] for i in range(p) if (i, j) in fractions}
        bottom = reduce(
            sympy.lcm, (den.to_field() for _, den in own.values()), sympy.Poly(1, x)
        ).monic()
        C = sympy.zeros(p, n := bottom.degree())
        for i, (num, den) in own.items():
            direct, rest = (num * bottom.div(den)[0]).div(bottom)
            D[i, j], C[i, :] = direct.as_expr(), sympy.Matrix(1, n, [rest.nth(k) for k in range(n)])
        A = sympy.Matrix.companion(bottom).T if n else sympy.zeros(0)
        blocks.append((A, sympy.Matrix(n, 1, lambda k, _, n=n: int(k == n - 1)), C))
    (A, B), C = (
        (sympy.diag(*(b[k] for b in blocks)) for k in (0, 1)),
        sympy.Matrix.hstack(*(b[2] for b in blocks)),
    )
    if A.rows > _MAX_STATES:
        return None
    A, B, C = (M.to_field() for M in DomainMatrix.unify(*map(DomainMatrix.from_Matrix, (A, B, C))))
    rows = [C]
    while True:  # the new states are the first independent derivatives of the outputs
        rows.append(rows[-1] * A)
        seen = DomainMatrix.vstack(*rows)
        in_pivots, pivots = seen.transpose().rref()
        if pivots[-1] < seen.shape[0] - p:
            break
    mixing = in_pivots.to_Matrix()[: len(pivots), :].T
    least = (
        mixing[[k + p for k in pivots], :],
        (seen * B).to_Matrix()[list(pivots), :],
        mixing[:p, :],
        D,
    )
    return [M.applyfunc(sympy.factor).tolist() for M in least]
