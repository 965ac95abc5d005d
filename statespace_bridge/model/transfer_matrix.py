"""A matrix of transfer functions, each with a dead time of its own, in state space.

The state holds the past values of each input, which all entries of its column share, and the past
outputs of each entry. The coefficients then enter the matrices linearly. A pole that several
entries share counts once for each, so a plant that shares an unstable one is better given as
matrices. One python-control system has no parameters, and is reduced to its minimal order.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from polyrobust import checks
from polyrobust.algebra.taylor import Taylor
from polyrobust.checks import Array
from polyrobust.model import parser
from polyrobust.model.box import Box, Parameters
from polyrobust.model.domain import NO_PARAMETERS, Ranges
from polyrobust.model.formula import Formulas, Tape
from polyrobust.model.parametric import Cells, TransferModel, coefficients_at
from polyrobust.model.reading import require_used, transfer_model
from polyrobust.model.systems import Transfer
from statespace_bridge.model.matrices import Vertex

_UNREACHED = 1e-9  # a direction this weak, after scaling, is not part of a minimal realisation


@dataclass(frozen=True, eq=False)
class TransferMatrix:
    """The entries that are not zero, by output and input, and the lengths of their b and a."""

    entries: Mapping[tuple[int, int], TransferModel]
    lengths: Mapping[tuple[int, int], tuple[int, int]]
    shape: tuple[int, int]
    dt: float

    @classmethod
    def of(
        cls,
        entries: Mapping[tuple[int, int], TransferModel],
        shape: tuple[int, int],
        ranges: Ranges,
    ) -> TransferMatrix:
        lengths = {}
        for place, entry in entries.items():
            box: Box[Any] = Box(dict(ranges or NO_PARAMETERS), entry)
            found = coefficients_at(box, box.points)
            lengths[place] = found.b.shape[1], found.a.shape[1]
        dt = checks.common_period([entry.dt for entry in entries.values()], "the entries")
        model = cls(entries, lengths, shape, dt)
        checks.within_limit(
            model.states, checks.MAX_STATES, "the number of states, dead time included,"
        )
        return model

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

    @cached_property
    def _frame(self) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """``[[A, B], [C, D]]`` is the first, plus the second times a row for each entry.

        That row is the entry's b and a, times the two matrices in the third.
        """
        (p, m), n, starts = self.shape, self.states, self._starts
        shifts, into, rows = np.zeros((n + p, n + m)), np.zeros((n + p, len(self.entries))), []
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

    def _split(self, whole: Any) -> Any:
        first, last = slice(self.states), slice(self.states, None)
        return whole[first, first], whole[first, last], whole[last, first], whole[last, last]

    def matrices(self, parameters: Parameters) -> Vertex:
        shifts, into, frames = self._frame
        plants = (entry(parameters) for entry in self.entries.values())
        rows = [
            G.b @ on_b[: len(G.b)] + G.a @ on_a[: len(G.a)]
            for G, (on_b, on_a) in zip(plants, frames)
        ]
        return tuple(self._split(shifts + into @ np.array(rows)))

    @property
    def has_formulas(self) -> bool:
        """An uncertain dead time changes which states matter, and is not enclosed."""
        return not any(entry.delay.parameters for entry in self.entries.values())

    def enclose_matrices(self, cells: Cells) -> tuple[Taylor, ...]:
        (shifts, into, frames), rows = self._frame, []
        for entry, (on_b, on_a) in zip(self.entries.values(), frames):
            samples = int(entry.samples_of_delay(cells)[0])
            basis, c = entry.basis(samples), entry.enclose(cells, samples)[None, :]
            row = basis.b @ on_b[: basis.b.shape[1]] + basis.a @ on_a[: basis.a.shape[1]]
            lead = (c @ c.constant(basis.a[:, :1]))[0, 0]
            rows.append((c @ c.constant(row)) * (lead**-1)[None, None])
        stacked = Taylor.concatenate(rows, -2)
        return tuple(self._split(stacked.constant(into) @ stacked + shifts))


def transfer_matrix(model: Any, ranges: Ranges, dt: float | None) -> TransferMatrix | None:
    """The model, if it is rows of formulas in s or z."""
    rows = model.tolist() if hasattr(model, "tolist") else model
    if not isinstance(rows, list | tuple) or not all(isinstance(row, list | tuple) for row in rows):
        return None
    given = {(i, j): entry for i, row in enumerate(rows) for j, entry in enumerate(row)}
    if any(
        isinstance(entry, Sequence | np.ndarray) and not isinstance(entry, str)
        for entry in given.values()
    ):
        return None
    tape = Tape()
    formulas = {
        place: parser.read(entry, tape, [*ranges, "s", "z"]) for place, entry in given.items()
    }
    used = {place: Formulas.of(tape, [formula]).parameters for place, formula in formulas.items()}
    names = set().union(*used.values())
    if not names - set(ranges):
        return None
    if len(set(map(len, rows))) > 1:
        raise ValueError("the matrix of transfer functions is ragged: its rows differ in length")
    if dt == 0:
        raise ValueError("a matrix of transfer functions is sampled: give its period dt")
    require_used(list(ranges), names)
    entries: dict[tuple[int, int], Any] = {}
    for place in (place for place in given if formulas[place].constant != 0):
        own = {name: ranges[name] for name in ranges if name in used[place]}
        entry = given[place] if parser.is_expression(given[place]) else str(given[place])
        entries[place] = transfer_model(entry, own, dt, 0)
    return TransferMatrix.of(entries, (len(rows), len(rows[0])), ranges)


def realised(system: Any, minimal: bool) -> Vertex:
    """The matrices of a python-control transfer function with several inputs or outputs."""
    p, m = system.noutputs, system.ninputs
    parts = [
        Transfer.of(system.num[i][j], system.den[i][j]).matrices() for i, j in np.ndindex(p, m)
    ]
    A, B, C, D = (linalg.block_diag(*matrices) for matrices in zip(*parts))
    spread, summed = np.tile(np.eye(m), (p, 1)), np.repeat(np.eye(p), m, axis=1)
    A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    B, C = B @ spread / scale[:, None], summed @ C * scale
    if minimal:
        shift = np.eye(len(A)) * bool(system.dt)
        V = _reached(A - shift, B)
        W = V @ _reached((V.T @ (A - shift) @ V).T, (C @ V).T)
        if W.shape[1] < len(A):
            A, B, C = W.T @ A @ W, W.T @ B, C @ W
    return A, B, C, summed @ D @ spread


def _reached(A: Array, B: Array) -> Array:
    """An orthonormal basis of the states that B reaches."""
    basis, new = np.zeros((len(A), 0)), B / (np.linalg.norm(B, axis=0) + 1e-300)
    while new.size and basis.shape[1] < len(A):
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        vectors, sizes, _ = np.linalg.svd(new, full_matrices=False)
        vectors = vectors[:, sizes > _UNREACHED]
        basis, new = np.hstack([basis, vectors]), A @ vectors / (np.linalg.norm(A, 2) or 1)
    return basis
