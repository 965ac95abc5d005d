"""A set of LMIs is a linear map G from one vector of unknowns to one vector of matrix entries.

Each LMI is a symmetric `Block` of some size d::

    constant + sum_i x_i M_i + He(sum_t L_t X_t R_t)

G is all of this but the constants. Its argument holds the unknowns of every variable in turn, and
its result holds the d * d entries of every block in turn.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from polyrobust.checks import Array
from statespace_bridge.lmi.affine import Affine, Variable


class Block:
    """A block is one symmetric expression, with its terms grouped by variable.

    Attributes
    ----------
    constant : ndarray, shape (d, d)
        The value when every variable is zero.
    size : int
        The number of rows, d.
    scalars : dict
        The matrix M_i of each scalar variable.
    factors : dict
        For each matrix variable, its L_t side by side, of shape (d, terms * rows), and its R_t
        stacked, of shape (terms * columns, d).
    """

    def __init__(self, expression: Affine) -> None:
        """Group the terms of a symmetric expression, and merge those with the same X and R."""
        self.constant = expression.scalars[None]
        self.size = len(self.constant)
        self.scalars = {x: M for x, M in expression.scalars.items() if x is not None}

        # A symmetric M equals He(M / 2), and He is the same for a term as for its transpose.
        merged: dict[Variable, dict[bytes, list[Array]]] = defaultdict(dict)
        for X, L, R, _ in expression.terms:
            key = (R + 0.0).tobytes()  # adding zero turns -0.0 into 0.0
            left_and_right = merged[X].setdefault(key, [0 * L, R])
            left_and_right[0] += L / 2

        self.factors: dict[Variable, tuple[Array, Array]] = {}
        for X, terms in merged.items():
            lefts, rights = zip(*terms.values())
            self.factors[X] = np.hstack(lefts), np.vstack(rights)

    def apply(self, values: dict[Variable, Array]) -> Array:
        """Evaluate the block without its constant, as a matrix of shape (d, d)."""
        half = np.zeros((self.size, self.size))
        for X, (L, R) in self.factors.items():
            half += (L.reshape(-1, X.rows) @ values[X]).reshape(self.size, -1) @ R
        for x, M in self.scalars.items():
            half += M * (values[x].item() / 2)
        return half + half.T

    def adjoint(self, Z: Array, into: dict[Variable, Array]) -> None:
        """Add to `into` the gradient of ``trace(Z block)`` in each variable, for a symmetric Z."""
        for X, (L, R) in self.factors.items():
            into[X] += 2 * L.reshape(-1, X.rows).T @ (Z @ R.T).reshape(-1, X.columns)
        for x, M in self.scalars.items():
            into[x] += np.vdot(M, Z)

    @property
    def variables(self) -> list[Variable]:
        """Return the matrix variables, followed by the scalar ones."""
        return [*self.factors, *self.scalars]

    @property
    def unknowns(self) -> int:
        """Return the number of scalar unknowns that the block depends on."""
        return sum(variable.size for variable in self.variables)

    def entrywise(self) -> Array:
        """Return the matrix that multiplies each unknown of `variables`: (unknowns, d, d)."""
        d = self.size
        coefficients = []
        for X, (L, R) in self.factors.items():
            # half[a, b] is the derivative of sum_t L_t X R_t in X[a, b].
            half = np.einsum("ita,tbj->abij", L.reshape(d, -1, X.rows), R.reshape(-1, X.columns, d))
            coefficients.append(X.pack((half + half.swapaxes(2, 3)).reshape(-1, d, d)))
        return np.concatenate(coefficients + [M[None] for M in self.scalars.values()])


class BlockSystem:
    """A block system orders the blocks, and gives each variable its place among the unknowns.

    Attributes
    ----------
    blocks : list of Block
        The blocks, from the smallest to the largest.
    counts : Counter
        The number of blocks of each size, in the same order.
    local : list of Variable
        Variables, such as one vertex's Lyapunov matrix, of which no two appear in the same block.
        Their part of the Newton matrix is block diagonal. Their unknowns come last.
    shared : list of Variable
        All the other variables, the scalar ones among them. Their unknowns come first.
    slices : dict
        The position of each variable in the vector of unknowns.
    size : int
        The length of that vector.
    """

    def __init__(self, expressions: Sequence[Affine]) -> None:
        """Lay out the blocks and the unknowns of some symmetric expressions."""
        self.blocks = sorted(map(Block, expressions), key=lambda block: block.size)
        self.counts = Counter(block.size for block in self.blocks)

        uses = Counter(variable for block in self.blocks for variable in block.variables)
        self.local = _local_variables(self.blocks, uses)
        self.shared = [variable for variable in uses if variable not in self.local]

        self.slices: dict[Variable, slice] = {}
        self.size = 0
        for variable in self.shared + self.local:
            self.slices[variable] = slice(self.size, self.size + variable.size)
            self.size += variable.size

    def unpack(self, x: Array) -> dict[Variable, Array]:
        """Return the matrix of each variable, from the vector of unknowns."""
        return {variable: variable.unpack(x[where]) for variable, where in self.slices.items()}

    def pack(self, gradients: dict[Variable, Array]) -> Array:
        """Apply the adjoint of `unpack`. A variable that is left out contributes zeros."""
        x = np.zeros(self.size)
        for variable, gradient in gradients.items():
            x[self.slices[variable]] = variable.pack(gradient.ravel())
        return x

    def stacks(self, entries: Array) -> list[Array]:
        """Split a vector of entries into a stack of shape (count, d, d) for each block size d."""
        stacks = []
        start = 0
        for d, count in self.counts.items():
            stop = start + count * d * d
            stacks.append(entries[start:stop].reshape(count, d, d))
            start = stop
        return stacks


def _local_variables(blocks: list[Block], uses: Counter[Variable]) -> list[Variable]:
    """Choose matrix variables that never share a block, greedily from the least used.

    `uses` counts the blocks of each variable. One that is in half of them or more stays shared.
    """
    excluded = {variable for block in blocks for variable in block.scalars}
    local = []
    for variable in sorted(uses, key=uses.__getitem__):
        if variable in excluded or 2 * uses[variable] >= len(blocks):
            continue
        local.append(variable)
        for block in blocks:
            if variable in block.factors:
                excluded.update(block.factors)
    return local
