"""The linear algebra of an interior-point step, in one way for small blocks and one for large.

Both give the map G of a `BlockSystem`, its adjoint, and the inverse of the Newton matrix
``x -> G'(Q G(x) Q)`` for a weight Q on each block.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from itertools import chain, combinations_with_replacement, islice

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky, solve_triangular

from polyrobust.checks import Array
from statespace_bridge.lmi.affine import Variable
from statespace_bridge.lmi.blocks import BlockSystem

Inverse = Callable[[Array], Array]


class Entrywise:
    """Every unknown's matrix is written out, and blocks of one size are handled together."""

    def __init__(self, system: BlockSystem) -> None:
        self._size, self._groups = system.size, []
        blocks, index, pieces = iter(system.blocks), np.arange(system.size), []
        for d, count in system.counts.items():
            group = list(islice(blocks, count))
            width = max(sum(v.size for v in block.variables) for block in group)
            F, where = np.zeros((count, width, d, d)), np.zeros((count, width), dtype=int)
            for i, block in enumerate(group):
                own = np.concatenate([index[system.slices[v]] for v in block.variables])
                F[i, : len(own)], where[i, : len(own)] = block.entrywise(), own
            b, k, entry = np.nonzero(F.reshape(count, width, -1))
            values, shape = F.reshape(count, width, -1)[b, k, entry], (count * d * d, system.size)
            pieces.append(sparse.coo_array((values, (b * d * d + entry, where[b, k])), shape))
            self._groups.append((F, (where[:, :, None] * system.size + where[:, None]).ravel()))
        self.matrix = sparse.vstack(pieces, format="csr")
        self._transpose = self.matrix.T

    def apply(self, x: Array) -> Array:
        return self.matrix @ x

    def adjoint(self, entries: Array) -> Array:
        return self._transpose @ entries

    def factor(self, weights: list[Array]) -> Inverse:
        newton = np.zeros(self._size**2)
        for (F, where), Q in zip(self._groups, weights):
            flat = (*F.shape[:2], -1)
            products = (Q[:, None] @ F @ Q[:, None]).reshape(flat) @ F.reshape(flat).swapaxes(1, 2)
            newton += np.bincount(where, products.ravel(), len(newton))
        root = cholesky(newton.reshape(self._size, -1), check_finite=False)
        return lambda right: cho_solve((root, False), right, check_finite=False)


class Kronecker:
    """For terms ``L X R`` the Newton matrix is a sum of Kronecker products: n^4 work, not n^6.

    Local variables are eliminated first, so the work grows linearly with the vertices.
    """

    def __init__(self, system: BlockSystem) -> None:
        self.system = system

    def apply(self, x: Array) -> Array:
        values = self.system.unpack(x)
        return np.concatenate([block.apply(values) for block in self.system.blocks], axis=None)

    def adjoint(self, entries: Array) -> Array:
        gradients = {v: np.zeros((v.rows, v.columns)) for v in self.system.slices}
        for block, Z in zip(self.system.blocks, chain(*self.system.stacks(entries))):
            block.adjoint(Z, gradients)
        return self.system.pack(gradients)

    def factor(self, weights: list[Array]) -> Inverse:
        system, each = self.system, list(chain(*weights))
        pairs: dict[tuple[Variable, Variable], list[list[Array]]] = defaultdict(list)
        for block, Q in zip(system.blocks, each):
            ordered = sorted(block.factors, key=lambda v: system.slices[v].start, reverse=True)
            weighted = {v: (Q @ L, Q @ R.T) for v, (L, R) in block.factors.items()}
            for u, v in combinations_with_replacement(ordered, 2):
                pairs[u, v].append(_kronecker_factors(u, v, block.factors[u], weighted[v]))
        shared = system.slices[system.shared[-1]].stop
        border = np.zeros((system.size, shared))  # the columns of the shared unknowns
        for v in system.shared:
            if any(v in block.scalars for block in system.blocks):
                spread = [Q @ b.scalars.get(v, 0 * Q) @ Q for b, Q in zip(system.blocks, each)]
                column = self.adjoint(np.concatenate(spread, axis=None))
                border[:, system.slices[v].start], border[system.slices[v].start] = (
                    column,
                    column[:shared],
                )
        corners = {}
        for (u, v), factors in pairs.items():
            newton = _kronecker_sum(u, v, factors)
            if v in system.shared:
                border[system.slices[u], system.slices[v]] = newton
            else:
                corners[system.slices[v].start] = cholesky(newton, lower=True, check_finite=False)
        eliminated = [(slice(start, start + len(L)), L) for start, L in corners.items()]
        for where, L in eliminated:
            border[where] = solve_triangular(L, border[where], lower=True, check_finite=False)
        coupling = border[shared:]
        core = cholesky(border[:shared] - coupling.T @ coupling, lower=True, check_finite=False)

        def solve(right: Array) -> Array:
            x = right.copy()
            for where, L in eliminated:
                x[where] = solve_triangular(L, x[where], lower=True, check_finite=False)
            x[:shared] = cho_solve(
                (core, True), x[:shared] - coupling.T @ x[shared:], check_finite=False
            )
            x[shared:] -= coupling @ x[:shared]
            for where, L in eliminated:
                x[where] = solve_triangular(L, x[where], lower=True, trans="T", check_finite=False)
            return x

        return solve


def _kronecker_factors(
    u: Variable, v: Variable, of_u: tuple[Array, Array], weighted_v: tuple[Array, Array]
) -> list[Array]:
    """``L'QL, RQR', L'QR', RQL`` for each pair of a term of u and one of v, flattened in rows."""
    (L, R), (QL, QR) = of_u, weighted_v
    products = (
        (L.T @ QL, u.rows, v.rows),
        (R @ QR, u.columns, v.columns),
        (L.T @ QR, u.rows, v.columns),
        (R @ QL, u.columns, v.rows),
    )
    return [
        M.reshape(len(M) // r, r, -1, c).swapaxes(1, 2).reshape(-1, r * c) for M, r, c in products
    ]


def _kronecker_sum(u: Variable, v: Variable, factors: list[list[Array]]) -> Array:
    """The part of the Newton matrix that couples u's entries (a, b) to v's entries (c, d)."""
    ac, bd, ad, bc = (np.vstack(stack) for stack in zip(*factors))
    a, b, c, d = u.rows, u.columns, v.rows, v.columns
    straight = (2 * ac.T @ bd).reshape(a, c, b, d).transpose(0, 2, 1, 3)
    crossed = (2 * ad.T @ bc).reshape(a, d, b, c).transpose(0, 2, 3, 1)
    return v.pack(u.pack((straight + crossed).reshape(a * b, c * d)).T).T
