"""A matrix of transfer functions, each with a dead time of its own, in state space.

The state holds the past values of each input, which all entries of its column share, and the past
outputs of each entry. The coefficients then enter the matrices linearly, which a proof needs.

The price is that a pole which several entries share has a copy in each, and no controller can move
the copies. Where they are in the way, each member is projected onto its minimal realisation.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from polyrobust import checks
from polyrobust.checks import FEWER_STATES, Array
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.formulas import parser
from polyrobust.formulas.domain import NO_PARAMETERS
from polyrobust.formulas.formula import Formulas, Tape, shared_divisors
from polyrobust.formulas.parameters import Parameters, Ranges
from polyrobust.plants.box import Box
from polyrobust.plants.model_reading import require_used, transfer_model
from polyrobust.plants.parametric_models import SubBoxes, TransferModel
from statespace_bridge.systems.matrices import Vertex
from statespace_bridge.systems.state_space import System
from statespace_bridge.systems.system_models import SystemModel
from statespace_bridge.transfer_matrix.common_poles import shared_poles
from statespace_bridge.transfer_matrix.minimal import (
    Description,
    exact_poles,
    reduced,
)
from statespace_bridge.transfer_matrix.state_frame import Frame

_ON_THE_EDGE = 1e-6  # rounding moves a repeated integrator this far
_IN_PARTS = "Design for groups of loops that interact little"


@dataclass(frozen=True, eq=False)
class TransferMatrix(SystemModel):
    """The entries that are not zero, by output and input. If `minimal`, copies move to z = 0."""

    entries: Mapping[tuple[int, int], TransferModel]
    frame: Frame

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
            box = Box(dict(ranges or NO_PARAMETERS), entry)
            b, a = box.plants_at(box.points).stacks
            lengths[place] = b.shape[1], a.shape[1]
        model = cls(entries, Frame(lengths, shape))
        own = model.frame.states - model.frame.delays
        checks.within_limit(
            own, checks.MAX_STATES, "the number of the entries' poles", FEWER_STATES
        )
        if not ranges:  # one plant needs no enclosure, so it loses nothing
            return replace(model, minimal=True)
        if model.frame.states > checks.MAX_REALISED:
            return model
        return model.without_copies(ranges, lambda poles: np.abs(poles) > 1 - _ON_THE_EDGE)

    @cached_property
    def dt(self) -> float:
        return checks.common_period([entry.dt for entry in self.entries.values()], "the entries")

    @property
    def variables(self) -> set[str]:
        """Which of s and z its entries are written in."""
        dynamic = (G for G in self.entries.values() if len(G.entries.present[1]) > 1)
        return {"s" if G.continuous else "z" for G in dynamic}

    def over(self, ranges: Ranges) -> TransferMatrix:
        """A longer dead time takes more states."""
        entries = {place: entry.over(ranges) for place, entry in self.entries.items()}
        grown = TransferMatrix.of(entries, self.frame.shape, ranges)
        lengths = {k: np.maximum(v, self.frame.lengths[k]) for k, v in grown.frame.lengths.items()}
        frame = Frame({k: (int(b), int(a)) for k, (b, a) in lengths.items()}, self.frame.shape)
        return TransferMatrix(entries, frame, self.minimal)

    def without_copies(
        self, ranges: Ranges, describe_violations: Callable[[Array], Array]
    ) -> TransferMatrix:
        """Minimal, if that removes a pole that is in the way at the box's centre or extremes."""
        if self.minimal:
            return self
        minimal, box = replace(self, minimal=True), Box(dict(ranges), self)

        def is_shared(parameters: Parameters) -> bool:
            return bool(describe_violations(shared_poles(self.entries.values(), parameters)).any())

        def count(model: TransferMatrix, point: Array) -> int:
            return int(
                describe_violations(np.linalg.eigvals(model(box.named(point)).matrices[0])).sum()
            )

        points = [at for at in (box.centre, *box.limits.T) if is_shared(box.named(at))]
        return minimal if any(count(minimal, at) < count(self, at) for at in points) else self

    def __call__(self, parameters: Parameters) -> System:
        plants = {place: entry(parameters) for place, entry in self.entries.items()}
        if not self.minimal:
            return System(self.frame.matrices(plants.values()), self.dt, rounded=True, padded=True)
        matrices = self.frame.in_differences(plants.values())
        zeros = np.concatenate([G.zeros for G in plants.values()])
        # A box of these is never proved, so only one plant is worth the exact count.
        poles = partial(np.linalg.eigvals, matrices[0]) if parameters else self._exact_poles
        system = reduced(matrices, self.dt, Description(zeros, poles), _projected)
        return replace(
            system, padded=True, plant=plants[0, 0] if self.frame.shape == (1, 1) else None
        )

    def _exact_poles(self) -> Array:
        """Of a matrix without parameters."""
        models = self.entries.values()
        if len(self.variables) > 1:
            return np.concatenate([G({}).poles for G in models])
        fractions = {place: G.entries.exactly({}) for place, G in self.entries.items()}
        poles = exact_poles(fractions, by_minors=len({G.delay({})[0].item() for G in models}) == 1)
        return np.exp(poles * self.dt) if "s" in self.variables else poles

    @property
    def obstacle(self) -> str:
        """Why the matrices cannot be enclosed. It is empty if they can."""
        if any(entry.delay.parameters for entry in self.entries.values()):
            return "In state space, a transfer matrix has no proof while a dead time is uncertain"
        if self.minimal:
            return "A determinant cancels a shared pole: for a proof, give (A, B, C, D)"
        return ""

    def enclose(self, cells: SubBoxes) -> tuple[TaylorModel, ...]:
        (shifts, into, frames), rows = self.frame.parts, []
        fractions: list[Any] = [entry.entries for entry in self.entries.values()]
        divisors = shared_divisors(fractions, (entry.delay for entry in self.entries.values()))
        for entry, (on_b, on_a) in zip(self.entries.values(), frames):
            samples = int(entry.samples_of_delay(cells)[0])
            in_b, in_a = entry.basis(samples)
            c = entry.enclose(cells, samples, divisors)[None, :]
            row = in_b @ on_b[: in_b.shape[1]] + in_a @ on_a[: in_a.shape[1]]
            lead = (c @ c.constant(in_a[:, :1]))[0, 0]
            rows.append((c @ c.constant(row)) * (lead**-1)[None, None])
        stacked = TaylorModel.concatenate(rows, -2)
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
    size = max(len(rows), *map(len, rows), 0)
    checks.within_limit(size, checks.MAX_STATES, "the number of inputs or outputs", _IN_PARTS)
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


def _projected(plant: Vertex, onto: Array) -> Vertex:
    A, B, C, D = plant
    return onto @ A @ onto, onto @ B, C @ onto, D
