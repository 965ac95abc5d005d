"""A matrix of transfer functions, each with a dead time of its own, in state space.

The state holds the past values of each input, which all entries of its column share, and the past
outputs of each entry. The coefficients then enter the matrices linearly, which a proof needs.

The price is that a pole which several entries share has a copy in each, and no controller can move
the copies. Where they are in the way, each member is projected onto its minimal realisation.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from polyrobust import Plant, checks
from polyrobust.algebra.taylor import Taylor
from polyrobust.checks import Array
from polyrobust.model import parser
from polyrobust.model.box import Box, Parameters
from polyrobust.model.domain import NO_PARAMETERS, Ranges
from polyrobust.model.formula import Formulas, Tape, shared_divisors
from polyrobust.model.parametric import Cells, TransferModel, coefficients_at
from polyrobust.model.reading import require_used, transfer_model
from polyrobust.model.systems import Transfer
from statespace_bridge.model.matrices import Vertex
from statespace_bridge.model.minimal import minimal_projector
from statespace_bridge.model.response import balanced

_ON_THE_EDGE = 1e-6  # rounding moves a repeated integrator this far


@dataclass(frozen=True, eq=False)
class Frame:
    """Where the coefficients stand, given the lengths of b and a in each entry that is not zero."""

    lengths: Mapping[tuple[int, int], tuple[int, int]]
    shape: tuple[int, int]

    def __post_init__(self) -> None:
        checks.within_limit(
            self.states, checks.MAX_STATES, "the number of states, dead time included,"
        )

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
    def parts(self) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """``[[A, B], [C, D]]`` is the first, plus the second times a row for each entry.

        That row is the entry's b and a, times the two matrices in the third.
        """
        (p, m), n, starts = self.shape, self.states, self._starts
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

    def in_differences(self, plant: Vertex) -> Vertex:
        """With the differences of each entry's past outputs as its state.

        Under fast sampling the past outputs are nearly equal, and a projection would lose them.
        """
        (A, B, C, D), T = plant, np.eye(self.states)
        for start, stop in pairwise(self._starts[self.shape[1] :]):
            size = stop - start
            T[start:stop, start:stop] = linalg.pascal(size, "lower") * (-1) ** np.arange(size)
        return T @ A @ T, T @ B, C @ T, D  # T is its own inverse


@dataclass(frozen=True, eq=False)
class TransferMatrix:
    """The entries that are not zero, by output and input. If `minimal`, copies move to z = 0."""

    entries: Mapping[tuple[int, int], TransferModel]
    frame: Frame
    dt: float
    minimal: bool = False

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
        model = cls(entries, Frame(lengths, shape), dt)
        if not ranges:  # one plant needs no enclosure, so it loses nothing
            return replace(model, minimal=True)
        return model.without_copies(ranges, lambda poles: np.abs(poles) > 1 - _ON_THE_EDGE)

    def without_copies(
        self, ranges: Ranges, in_the_way: Callable[[Array], Array]
    ) -> TransferMatrix:
        """Minimal, if that removes a pole that is in the way at the box's centre or extremes."""
        if self.minimal:
            return self
        minimal, box = replace(self, minimal=True), Box[Any](dict(ranges), None)

        def count(model: TransferMatrix, point: Array) -> int:
            return int(in_the_way(np.linalg.eigvals(model.matrices(box.named(point))[0])).sum())

        points = box.centre, *box.limits.T
        return minimal if any(count(minimal, at) < count(self, at) for at in points) else self

    def matrices(self, parameters: Parameters) -> Vertex:
        plant = self.frame.matrices(entry(parameters) for entry in self.entries.values())
        if not self.minimal:
            return plant
        A, B, C, D = self.frame.in_differences(plant)
        onto = minimal_projector((A, B, C, D), self.dt)
        return onto @ A @ onto, onto @ B, C @ onto, D

    @property
    def obstacle(self) -> str:
        """Why the matrices cannot be enclosed. It is empty if they can."""
        if any(entry.delay.parameters for entry in self.entries.values()):
            return "A matrix of transfer functions has no proof while a dead time is uncertain"
        if self.minimal:
            return "The entries share a pole: for a proof, give the plant as (A, B, C, D)"
        return ""

    def enclose_matrices(self, cells: Cells) -> tuple[Taylor, ...]:
        (shifts, into, frames), rows = self.frame.parts, []
        fractions: list[Any] = [entry.entries for entry in self.entries.values()]
        divisors = shared_divisors(fractions, (entry.delay for entry in self.entries.values()))
        for entry, (on_b, on_a) in zip(self.entries.values(), frames):
            samples = int(entry.samples_of_delay(cells)[0])
            basis, c = entry.basis(samples), entry.enclose(cells, samples, divisors)[None, :]
            row = basis.b @ on_b[: basis.b.shape[1]] + basis.a @ on_a[: basis.a.shape[1]]
            lead = (c @ c.constant(basis.a[:, :1]))[0, 0]
            rows.append((c @ c.constant(row)) * (lead**-1)[None, None])
        stacked = Taylor.concatenate(rows, -2)
        return tuple(self.frame.split(stacked.constant(into) @ stacked + shifts))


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
    """The matrices of a python-control transfer function with several inputs or outputs.

    The vertices of a hull must have the same states, so they cannot be `minimal`.
    """
    (p, m), dt = (system.noutputs, system.ninputs), system.dt or 0
    entries = {(i, j): Transfer.of(system.num[i][j], system.den[i][j]) for i, j in np.ndindex(p, m)}
    if not any(G.num.any() and len(G.den) > 1 for G in entries.values()):
        raise ValueError("the transfer matrix is a constant, so it has no state")
    if dt and minimal:
        plants = {at: Plant(G.num, G.den, dt) for at, G in entries.items() if G.num.any()}
        frame = Frame({at: (len(G.b), len(G.a)) for at, G in plants.items()}, (p, m))
        A, B, C, D = frame.in_differences(frame.matrices(plants.values()))
    else:
        parts = (G.matrices() for G in entries.values())
        A, B, C, D = (linalg.block_diag(*matrices) for matrices in zip(*parts))
        spread, summed = np.tile(np.eye(m), (p, 1)), np.repeat(np.eye(p), m, axis=1)
        (A, B, C), D = balanced(A, B @ spread, summed @ C), summed @ D @ spread
    onto = minimal_projector((A, B, C, D), dt)
    order = round(np.trace(onto))
    if order == len(A):
        return A, B, C, D
    if minimal:
        basis = np.linalg.svd(onto)[0][:, :order]
        return basis.T @ onto @ A @ basis, basis.T @ onto @ B, C @ basis, D
    copies = linalg.svd(np.eye(len(A)) - onto)[0][:, : len(A) - order]
    poles = np.linalg.eigvals(copies.T @ (np.eye(len(A)) - onto) @ A @ copies)
    if np.max(np.abs(poles) - 1 if dt else poles.real) > -_ON_THE_EDGE:
        raise ValueError(
            "the entries of a vertex share a pole that is not stable, and each would get a copy "
            "of it: give the vertices in state space, or use from_parameters"
        )
    return A, B, C, D
