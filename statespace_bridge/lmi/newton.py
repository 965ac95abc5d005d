"""Solve the normal equations of an interior-point step, in one of two ways.

Both classes give the linear map G of a `BlockSystem`, its adjoint G', and the inverse of the Newton
matrix N. For a positive definite weight Q on each block, ``N x = G'(Q G(x) Q)``. If F_i is the
matrix that multiplies unknown i in a block, that is::

    N[i, j] = sum over the blocks of trace(F_i Q F_j Q).

`Entrywise` evaluates this formula as it stands, and suits small blocks. `Kronecker` never forms the
F_i, and suits large ones. The weights come as one stack of shape (count, d, d) for each block size.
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
from statespace_bridge.lmi.blocks import Block, BlockSystem

# A function that solves ``N x = b`` for x.
Inverse = Callable[[Array], Array]


class Entrywise:
    """Write out the matrix F_i of every unknown, and handle blocks of one size together.

    The attribute `matrix` is G as a sparse matrix of shape (entries, unknowns).
    """

    def __init__(self, system: BlockSystem) -> None:
        """Tabulate the F_i, and the positions in N to which each block contributes."""
        self._size = system.size
        self._groups: list[tuple[Array, Array]] = []
        blocks = iter(system.blocks)
        rows_of_G = []
        for count in system.counts.values():
            F, unknowns = _stacked_coefficients(system, list(islice(blocks, count)))
            rows_of_G.append(_sparse_rows(F, unknowns, system.size))
            flat_positions = unknowns[:, :, None] * system.size + unknowns[:, None]
            self._groups.append((F, flat_positions.ravel()))
        self.matrix = sparse.vstack(rows_of_G, format="csr")
        self._transpose = self.matrix.T

    def apply(self, x: Array) -> Array:
        """Return ``G x``, the entries of all blocks without their constants."""
        return self.matrix @ x

    def adjoint(self, entries: Array) -> Array:
        """Return ``G' entries``, which has one number for each unknown."""
        return self._transpose @ entries

    def factor(self, weights: list[Array]) -> Inverse:
        """Form N, and return a function that solves with its Cholesky factor."""
        N = np.zeros(self._size**2)
        for (F, flat_positions), Q in zip(self._groups, weights):
            flattened = (*F.shape[:2], -1)
            QFQ = Q[:, None] @ F @ Q[:, None]
            traces = QFQ.reshape(flattened) @ F.reshape(flattened).swapaxes(1, 2)
            N += np.bincount(flat_positions, traces.ravel(), len(N))
        upper = cholesky(N.reshape(self._size, -1), check_finite=False)
        return lambda b: cho_solve((upper, False), b, check_finite=False)


def _stacked_coefficients(system: BlockSystem, blocks: list[Block]) -> tuple[Array, Array]:
    """Return the F_i of some blocks of one size d, and the index i of each among all unknowns.

    The shapes are (blocks, width, d, d) and (blocks, width). A block that has fewer than `width`
    unknowns is padded with zeros.
    """
    d = blocks[0].size
    width = max(block.unknowns for block in blocks)
    F = np.zeros((len(blocks), width, d, d))
    unknowns = np.zeros((len(blocks), width), dtype=int)
    all_indices = np.arange(system.size)
    for row, block in enumerate(blocks):
        indices = np.concatenate([all_indices[system.slices[X]] for X in block.variables])
        F[row, : len(indices)] = block.entrywise()
        unknowns[row, : len(indices)] = indices
    return F, unknowns


def _sparse_rows(F: Array, unknowns: Array, columns: int) -> sparse.coo_array:
    """Return the rows of G that belong to the blocks of `_stacked_coefficients`."""
    count, width, d, _ = F.shape
    flattened = F.reshape(count, width, -1)
    block, slot, entry = np.nonzero(flattened)
    positions = block * d * d + entry, unknowns[block, slot]
    return sparse.coo_array((flattened[block, slot, entry], positions), (count * d * d, columns))


class Kronecker:
    """Form N from Kronecker products of the terms ``L X R``, in n^4 work instead of n^6.

    Local variables never share a block, so N is an arrowhead matrix, in which the part `local` is
    block diagonal::

        N = [ shared     coupling' ]
            [ coupling   local     ]

    Eliminating the local variables first makes the work grow only linearly with the vertices.
    """

    def __init__(self, system: BlockSystem) -> None:
        self.system = system

    def apply(self, x: Array) -> Array:
        """Return ``G x``, the entries of all blocks without their constants."""
        values = self.system.unpack(x)
        return np.concatenate([block.apply(values) for block in self.system.blocks], axis=None)

    def adjoint(self, entries: Array) -> Array:
        """Return ``G' entries``, which has one number for each unknown."""
        gradients = {X: np.zeros((X.rows, X.columns)) for X in self.system.slices}
        for block, Z in zip(self.system.blocks, chain(*self.system.stacks(entries))):
            block.adjoint(Z, gradients)
        return self.system.pack(gradients)

    def factor(self, weights: list[Array]) -> Inverse:
        """Form N, and return a function that solves with its block Cholesky factor."""
        system = self.system
        block_weights = list(chain(*weights))
        border = self._border_of_scalars(block_weights)
        local_factors = []
        for (U, V), factors in self._factors_by_pair(block_weights).items():
            N_uv = _kronecker_sum(U, V, factors)
            if V in system.shared:
                border[system.slices[U], system.slices[V]] = N_uv
            else:  # two local variables meet only if they are the same one
                lower = cholesky(N_uv, lower=True, check_finite=False)
                local_factors.append((system.slices[V], lower))
        return _arrowhead_inverse(border, local_factors)

    def _border_of_scalars(self, block_weights: list[Array]) -> Array:
        """Return the shared columns of N, filled in only where a scalar variable takes part.

        The shape is (unknowns, shared unknowns).
        """
        system = self.system
        shared_count = system.slices[system.shared[-1]].stop
        border = np.zeros((system.size, shared_count))
        for x in system.shared:
            if not any(x in block.scalars for block in system.blocks):
                continue
            QMQ = [
                Q @ block.scalars.get(x, 0 * Q) @ Q
                for block, Q in zip(system.blocks, block_weights)
            ]
            column = self.adjoint(np.concatenate(QMQ, axis=None))
            index = system.slices[x].start
            border[:, index] = column
            border[index] = column[:shared_count]
        return border

    def _factors_by_pair(
        self, block_weights: list[Array]
    ) -> dict[tuple[Variable, Variable], list[list[Array]]]:
        """Collect the `_kronecker_factors` of every block for each pair of matrix variables.

        In a pair (U, V), U never comes before V, so the pairs cover the lower triangle of N.
        """
        system = self.system
        pairs: dict[tuple[Variable, Variable], list[list[Array]]] = defaultdict(list)
        for block, Q in zip(system.blocks, block_weights):
            last_first = sorted(block.factors, key=lambda X: system.slices[X].start, reverse=True)
            weighted = {X: (Q @ L, Q @ R.T) for X, (L, R) in block.factors.items()}
            for U, V in combinations_with_replacement(last_first, 2):
                pairs[U, V].append(_kronecker_factors(U, V, block.factors[U], weighted[V]))
        return pairs


def _arrowhead_inverse(border: Array, local_factors: list[tuple[slice, Array]]) -> Inverse:
    """Finish the Cholesky factorisation of an arrowhead matrix, and return its solver.

    `border` holds the shared columns, and is overwritten. `local_factors` holds the position and
    the lower Cholesky factor of each diagonal block of the rest.
    """
    shared_count = border.shape[1]
    shared = slice(None, shared_count)
    local = slice(shared_count, None)
    for where, L in local_factors:
        border[where] = solve_triangular(L, border[where], lower=True, check_finite=False)
    coupling = border[local]
    schur_complement = border[shared] - coupling.T @ coupling
    schur_factor = cholesky(schur_complement, lower=True, check_finite=False)

    def solve(b: Array) -> Array:
        """Substitute forward, solve for the shared unknowns, and substitute back."""
        x = b.copy()
        for where, L in local_factors:
            x[where] = solve_triangular(L, x[where], lower=True, check_finite=False)
        reduced = x[shared] - coupling.T @ x[local]
        x[shared] = cho_solve((schur_factor, True), reduced, check_finite=False)
        x[local] -= coupling @ x[shared]
        for where, L in local_factors:
            x[where] = solve_triangular(L, x[where], lower=True, trans="T", check_finite=False)
        return x

    return solve


def _kronecker_factors(
    U: Variable, V: Variable, factors_of_U: tuple[Array, Array], weighted_V: tuple[Array, Array]
) -> list[Array]:
    """Return ``L'QL``, ``RQR'``, ``L'QR'`` and ``RQL`` for each pair of a term of U and one of V.

    In each product the first factor is U's and the last is V's. `factors_of_U` is (L, R) and
    `weighted_V` is (QL, QR'). Each result has one flattened product in a row, for each pair.
    """
    L, R = factors_of_U
    QL, QRt = weighted_V
    return [
        _flattened_tiles(L.T @ QL, U.rows, V.rows),
        _flattened_tiles(R @ QRt, U.columns, V.columns),
        _flattened_tiles(L.T @ QRt, U.rows, V.columns),
        _flattened_tiles(R @ QL, U.columns, V.rows),
    ]


def _flattened_tiles(M: Array, rows: int, columns: int) -> Array:
    """Cut a matrix into tiles of shape (rows, columns), and flatten each tile into one row."""
    tiles = M.reshape(len(M) // rows, rows, -1, columns).swapaxes(1, 2)
    return tiles.reshape(-1, rows * columns)


def _kronecker_sum(U: Variable, V: Variable, factors: list[list[Array]]) -> Array:
    """Return the block of N that couples U with V, of shape (U.size, V.size).

    The entry for ``U[a, b]`` and ``V[c, d]`` is this, summed over the blocks and pairs of terms::

        2 (L'QL)[a, c] (RQR')[b, d] + 2 (L'QR')[a, d] (RQL)[b, c]
    """
    ac, bd, ad, bc = (np.vstack(stack) for stack in zip(*factors))
    straight = (2 * ac.T @ bd).reshape(U.rows, V.rows, U.columns, V.columns)
    crossed = (2 * ad.T @ bc).reshape(U.rows, V.columns, U.columns, V.rows)
    abcd = straight.transpose(0, 2, 1, 3) + crossed.transpose(0, 2, 3, 1)
    by_entry = abcd.reshape(U.rows * U.columns, V.rows * V.columns)
    return V.pack(U.pack(by_entry).T).T
