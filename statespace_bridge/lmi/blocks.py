"""A set of LMIs as a linear map from one vector of unknowns to one vector of matrix entries."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from polyrobust.checks import Array
from statespace_bridge.lmi.affine import Affine, Variable


class Block:
    """One symmetric matrix: a constant, multiples of scalars, and ``He(sum of L_t X R_t)``."""

    def __init__(self, expression: Affine) -> None:
        self.constant = expression.scalars[None]
        self.size = len(self.constant)
        self.scalars = {v: M for v, M in expression.scalars.items() if v is not None}
        merged: dict[Variable, dict[bytes, list[Array]]] = defaultdict(dict)
        for variable, L, R, _ in expression.terms:
            merged[variable].setdefault((R + 0.0).tobytes(), [0 * L, R])[0] += L / 2
        # Each variable's L_t side by side, and its R_t stacked.
        self.factors = {
            variable: (np.hstack([L for L, _ in t.values()]), np.vstack([R for _, R in t.values()]))
            for variable, t in merged.items()
        }

    def apply(self, values: dict[Variable, Array]) -> Array:
        half = np.zeros((self.size, self.size))
        for v, (L, R) in self.factors.items():
            half += (L.reshape(-1, v.rows) @ values[v]).reshape(self.size, -1) @ R
        for v, M in self.scalars.items():
            half += M * (values[v].item() / 2)
        return half + half.T

    def adjoint(self, Z: Array, into: dict[Variable, Array]) -> None:
        for v, (L, R) in self.factors.items():
            into[v] += 2 * L.reshape(-1, v.rows).T @ (Z @ R.T).reshape(-1, v.columns)
        for v, M in self.scalars.items():
            into[v] += np.vdot(M, Z)

    @property
    def variables(self) -> list[Variable]:
        return [*self.factors, *self.scalars]

    def entrywise(self) -> Array:
        """The matrix that multiplies each unknown of `variables`."""
        d, rows = self.size, []
        for v, (L, R) in self.factors.items():
            half = np.einsum("ita,tbj->abij", L.reshape(d, -1, v.rows), R.reshape(-1, v.columns, d))
            rows.append(v.pack((half + half.swapaxes(2, 3)).reshape(-1, d, d)))
        return np.concatenate(rows + [M[None] for M in self.scalars.values()])


class BlockSystem:
    """Blocks, sorted by size, and the place of each variable among the unknowns.

    `local` variables, such as one vertex's Lyapunov matrix, never share a block. They come last.
    """

    def __init__(self, expressions: Sequence[Affine]) -> None:
        self.blocks = sorted(map(Block, expressions), key=lambda block: block.size)
        uses = Counter(v for block in self.blocks for v in block.variables)
        taken = {v for block in self.blocks for v in block.scalars}
        self.local: list[Variable] = []
        for v in sorted(uses, key=uses.__getitem__):
            if v not in taken and 2 * uses[v] < len(self.blocks):
                self.local.append(v)
                taken.update(u for b in self.blocks if v in b.factors for u in b.factors)
        self.shared = [v for v in uses if v not in self.local]
        ends = np.cumsum([v.size for v in self.shared + self.local]).tolist()
        self.slices = {
            v: slice(end - v.size, end) for v, end in zip(self.shared + self.local, ends)
        }
        self.size = ends[-1]
        self.counts = Counter(block.size for block in self.blocks)

    def unpack(self, x: Array) -> dict[Variable, Array]:
        return {v: v.unpack(x[where]) for v, where in self.slices.items()}

    def pack(self, gradients: dict[Variable, Array]) -> Array:
        x = np.zeros(self.size)
        for v, gradient in gradients.items():
            x[self.slices[v]] = v.pack(gradient.ravel())
        return x

    def stacks(self, entries: Array) -> list[Array]:
        """A vector of entries as one stack of matrices for each size of block."""
        stacks, start = [], 0
        for d, count in self.counts.items():
            stacks.append(entries[start : start + count * d * d].reshape(count, d, d))
            start += count * d * d
        return stacks
