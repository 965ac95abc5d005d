"""This module lays out the state of a discrete transfer matrix with p outputs and m inputs.

The method is the non-minimal input-output realisation. Entry (i, j) is ``b / a``, ascending in
z^-1, and its contribution to output i is::

    y_ij[k] = b0 u_j[k] + b1 u_j[k-1] + ... - a1 y_ij[k-1] - a2 y_ij[k-2] - ...

The n states are shift registers: one for the past of each input, which all the entries of its
column share, and then one for the past outputs of each entry. So the matrices are::

    [[A, B], [C, D]] = shifts + injection @ rows,      rows[entry] = b @ on_b + a @ on_a

The coefficients enter them linearly, which a proof needs.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from polyrobust import Plant
from polyrobust.checks import Array
from polyrobust.plants.plant import real_polynomials
from polyrobust.polynomials.exact import Exact
from statespace_bridge.systems.matrices import Vertex, require_realisable, split_blocks


class FrameParts(NamedTuple):
    """These constant matrices turn the entries' coefficients into ``[[A, B], [C, D]]``.

    Attributes
    ----------
    shifts : ndarray, shape (n + p, n + m)
        Advances the shift registers, and stores each input.
    injection : ndarray, shape (n + p, entries)
        Adds each entry's output to its row's, and stores it.
    regressors : list of (on_b, on_a)
        For each entry, the signals that its b and its a multiply, as rows of length n + m.
    """

    shifts: Array
    injection: Array
    regressors: list[tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Frame:
    """A frame says where the coefficients of a transfer matrix stand in its realisation.

    Attributes
    ----------
    lengths : mapping of (row, column) to (int, int)
        The lengths of b and of a, in each entry that is not zero.
    shape : (int, int)
        The numbers p of outputs and m of inputs.
    """

    lengths: Mapping[tuple[int, int], tuple[int, int]]
    shape: tuple[int, int]

    @cached_property
    def _starts(self) -> list[int]:
        """Return the index at which each shift register starts, and then the end of the last."""
        past_inputs = [0] * self.shape[1]
        past_outputs = []
        for (_, j), (b_length, a_length) in self.lengths.items():
            past_inputs[j] = max(past_inputs[j], b_length - 1)
            past_outputs.append(a_length - 1)
        return [0, *np.cumsum(past_inputs + past_outputs).tolist()]

    @property
    def states(self) -> int:
        """Return the number n of states, which is at least 1."""
        return max(self._starts[-1], 1)

    @property
    def delays(self) -> int:
        """Return the number of states that hold past inputs."""
        return self._starts[self.shape[1]]

    @cached_property
    def parts(self) -> FrameParts:
        """Return the constant matrices of the realisation, or raise if it has too many states."""
        p, m = self.shape
        n = self.states
        starts = self._starts
        require_realisable(n, self.delays)

        shifts = np.zeros((n + p, n + m))
        for k, (start, stop) in enumerate(pairwise(starts)):
            shifts[start:stop, start:stop] = np.eye(stop - start, k=-1)
            if k < m and start < stop:
                shifts[start, n + k] = 1

        injection = np.zeros((n + p, len(self.lengths)))
        regressors = []
        signals = np.eye(n + m)
        for k, ((i, j), (b_length, _)) in enumerate(self.lengths.items()):
            past_outputs = np.arange(starts[m + k], starts[m + k + 1])
            past_inputs = range(starts[j], starts[j] + b_length - 1)
            injection[[n + i, *past_outputs[:1]], k] = 1
            on_b = signals[[n + j, *past_inputs]]
            on_a = np.pad(-signals[past_outputs], ((1, 0), (0, 0)))  # a0 multiplies nothing
            regressors.append((on_b, on_a))
        return FrameParts(shifts, injection, regressors)

    def matrices(self, entries: Iterable[Plant]) -> Vertex:
        """Return (A, B, C, D) for these entries, which are in the order of `lengths`."""
        shifts, injection, regressors = self.parts
        rows = [
            G.b @ on_b[: len(G.b)] + G.a @ on_a[: len(G.a)]
            for G, (on_b, on_a) in zip(entries, regressors)
        ]
        return split_blocks(shifts + injection @ np.array(rows), self.states)

    def in_differences(self, entries: Iterable[Plant]) -> Vertex:
        """Return (A, B, C, D), with the backward differences of each entry's output as its state.

        Under fast sampling the past outputs are nearly equal, and a projection would lose them. So
        would rounding, and therefore these matrices are formed exactly from the unrounded entries.
        """
        shifts, injection, regressors = self.parts
        p, m = self.shape
        T = self._to_differences()
        left = linalg.block_diag(T, np.eye(p))
        right = linalg.block_diag(T, np.eye(m))

        def weighted(coefficients: Exact, signals: Array) -> Exact:
            """Return the sum of each coefficient times its signal, in the new state."""
            return coefficients.padded(len(signals))[: len(signals)] @ Exact.of(signals @ right)

        rows = [
            weighted(b, on_b) + weighted(a, on_a)
            for (b, a), (on_b, on_a) in zip(map(real_polynomials, entries), regressors)
        ]
        whole = Exact.of(left @ shifts @ right) + Exact.of(left @ injection) @ Exact.stack(rows)
        return split_blocks(whole.rounded(), self.states)

    def _to_differences(self) -> Array:
        """Return the (n, n) change of state from past outputs to their backward differences.

        Its blocks are Pascal matrices with alternating signs, so it is its own inverse.
        """
        T = np.eye(self.states)
        for start, stop in pairwise(self._starts[self.shape[1] :]):
            size = stop - start
            T[start:stop, start:stop] = linalg.pascal(size, "lower") * (-1) ** np.arange(size)
        return T
