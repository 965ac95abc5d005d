"""The state of a realised transfer matrix."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from polyrobust import Plant
from polyrobust.checks import Array
from polyrobust.plants.plant import real_polynomials
from polyrobust.polynomials.exact import Exact
from statespace_bridge.systems.matrices import Vertex, require_realisable


@dataclass(frozen=True, eq=False)
class Frame:
    """Where the coefficients stand, given the lengths of b and a in each entry that is not zero."""

    lengths: Mapping[tuple[int, int], tuple[int, int]]
    shape: tuple[int, int]

    @cached_property
    def _starts(self) -> list[int]:
        """Where each input's past starts in the state, and then each entry's."""
        lines = [
            max([b - 1 for (_, j), (b, _) in self.lengths.items() if j == column], default=0)
            for column in range(self.shape[1])
        ]
        return [0, *np.cumsum(lines + [a - 1 for _, a in self.lengths.values()]).tolist()]

    @property
    def states(self) -> int:
        return max(self._starts[-1], 1)

    @property
    def delays(self) -> int:
        """The states that the past inputs take."""
        return self._starts[self.shape[1]]

    @cached_property
    def parts(self) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """``[[A, B], [C, D]]`` is the first, plus the second times a row for each entry.

        That row is the entry's b and a, times the two matrices in the third.
        """
        (p, m), n, starts = self.shape, self.states, self._starts
        require_realisable(n, self.delays)
        shifts, into, rows = np.zeros((n + p, n + m)), np.zeros((n + p, len(self.lengths))), []
        for k, (start, stop) in enumerate(pairwise(starts)):
            shifts[start:stop, start:stop] = np.eye(stop - start, k=-1)
            if k < m and start < stop:
                shifts[start, n + k] = 1
        signals = np.eye(n + m)
        for k, ((i, j), (b, _)) in enumerate(self.lengths.items()):
            own = np.arange(starts[m + k], starts[m + k + 1])
            into[[n + i, *own[:1]], k] = 1
            on_inputs = signals[[n + j, *range(starts[j], starts[j] + b - 1)]]
            rows.append((on_inputs, np.pad(-signals[own], ((1, 0), (0, 0)))))
        return shifts, into, rows

    def split(self, whole: Any) -> Any:
        first, last = slice(self.states), slice(self.states, None)
        return whole[first, first], whole[first, last], whole[last, first], whole[last, last]

    def matrices(self, plants: Iterable[Plant]) -> Vertex:
        shifts, into, frames = self.parts
        rows = [
            G.b @ on_b[: len(G.b)] + G.a @ on_a[: len(G.a)]
            for G, (on_b, on_a) in zip(plants, frames)
        ]
        return tuple(self.split(shifts + into @ np.array(rows)))

    def in_differences(self, plants: Iterable[Plant]) -> Vertex:
        """As `matrices`, with the differences of each entry's past outputs as its state.

        Under fast sampling the past outputs are nearly equal, and a projection would lose them. So
        would rounding, and therefore these matrices are formed from the real plants exactly.
        """
        (shifts, into, frames), T = self.parts, np.eye(self.states)
        for start, stop in pairwise(self._starts[self.shape[1] :]):
            size = stop - start
            T[start:stop, start:stop] = linalg.pascal(size, "lower") * (-1) ** np.arange(size)
        p, m = self.shape
        left, right = linalg.block_diag(T, np.eye(p)), linalg.block_diag(T, np.eye(m))  # T T = I

        def row(c: Exact, frame: Array) -> Exact:
            return c.padded(len(frame))[: len(frame)] @ Exact.of(frame @ right)

        pairs = zip(map(real_polynomials, plants), frames)
        rows = Exact.stack([row(b, on_b) + row(a, on_a) for (b, a), (on_b, on_a) in pairs])
        whole = Exact.of(left @ shifts @ right) + Exact.of(left @ into) @ rows
        return tuple(self.split(whole.rounded()))
