"""This module reads a matrix of formulas in s or z, and realises it in state space.

Each entry may have a dead time of its own. The state is that of `state_frame`, in which the
coefficients enter the matrices linearly, as a proof needs.

The price is that a pole which several entries share gives a mode in each of them, and no controller
can move the non-minimal ones. Where those would violate the pole region, each plant is projected
onto its minimal realisation.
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
from polyrobust.formulas.formula import Formulas, shared_divisors
from polyrobust.formulas.parameters import Parameters, Ranges
from polyrobust.formulas.tape import Tape
from polyrobust.plants.box import Box
from polyrobust.plants.model_reading import require_used, transfer_model
from polyrobust.plants.parametric_models import SubBoxes, TransferModel
from statespace_bridge.systems.matrices import Vertex, split_blocks
from statespace_bridge.systems.state_space import System
from statespace_bridge.systems.system_models import SystemModel
from statespace_bridge.transfer_matrix.common_poles import Position, shared_poles
from statespace_bridge.transfer_matrix.minimal import Description, exact_poles, reduced
from statespace_bridge.transfer_matrix.state_frame import Frame

STABILITY_TOLERANCE = 1e-6  # rounding moves a repeated integrator this far into the stable region


@dataclass(frozen=True, eq=False)
class TransferMatrix(SystemModel):
    """This model realises a matrix of transfer functions whose coefficients are formulas.

    Attributes
    ----------
    entries : mapping of (row, column) to TransferModel
        The entries that are not zero.
    frame : Frame
        The layout of the state, which all the plants share.
    minimal : bool
        Whether each plant's non-minimal modes are moved to z = 0. Such plants cannot be enclosed.
    """

    entries: Mapping[Position, TransferModel]
    frame: Frame
    minimal: bool = False

    @classmethod
    def of(
        cls, entries: Mapping[Position, TransferModel], shape: tuple[int, int], ranges: Ranges
    ) -> TransferMatrix:
        """Return the model of a (p, m) matrix, with enough states for the whole box `ranges`.

        It is minimal if it has no parameters, or if a non-minimal mode would not be stable.
        """
        lengths = {}
        for position, entry in entries.items():
            box = Box(dict(ranges or NO_PARAMETERS), entry)
            b, a = box.plants_at(box.points).stacks
            lengths[position] = (b.shape[1], a.shape[1])
        model = cls(entries, Frame(lengths, shape))
        pole_count = model.frame.states - model.frame.delays
        checks.within_limit(
            pole_count, checks.MAX_STATES, "the number of the entries' poles", FEWER_STATES
        )
        if not ranges:  # one plant needs no enclosure, so it loses nothing
            return replace(model, minimal=True)
        if model.frame.states > checks.MAX_REALISED:
            return model
        return model.without_non_minimal_modes(
            ranges, lambda poles: np.abs(poles) > 1 - STABILITY_TOLERANCE
        )

    @cached_property
    def dt(self) -> float:
        """Return the sampling period, which the entries must share."""
        return checks.common_period([entry.dt for entry in self.entries.values()], "the entries")

    @property
    def variables(self) -> set[str]:
        """Return which of "s" and "z" the entries that have poles are written in."""
        dynamic = (G for G in self.entries.values() if len(G.entries.present[1]) > 1)
        return {"s" if G.continuous else "z" for G in dynamic}

    def over(self, ranges: Ranges) -> TransferMatrix:
        """Return the model for other ranges, with more states if a dead time is longer there."""
        entries = {position: entry.over(ranges) for position, entry in self.entries.items()}
        needed = TransferMatrix.of(entries, self.frame.shape, ranges).frame
        lengths = {}
        for position, (b_length, a_length) in needed.lengths.items():
            old_b_length, old_a_length = self.frame.lengths[position]
            lengths[position] = (max(b_length, old_b_length), max(a_length, old_a_length))
        return TransferMatrix(entries, Frame(lengths, self.frame.shape), self.minimal)

    def without_non_minimal_modes(
        self, ranges: Ranges, is_outside: Callable[[Array], Array]
    ) -> TransferMatrix:
        """Return the minimal model if that removes a pole outside a region, and else this one.

        `is_outside` says of each of some poles whether it violates the region. The plants that are
        examined lie at the box's centre, and at its lowest and its highest corner.
        """
        if self.minimal:
            return self
        minimal = replace(self, minimal=True)
        box = Box(dict(ranges), self)

        def shares_a_pole_outside(parameters: Parameters) -> bool:
            """Return whether two entries seem to share a pole that violates the region."""
            return bool(is_outside(shared_poles(self.entries.values(), parameters)).any())

        def count_outside(model: TransferMatrix, parameters: Parameters) -> int:
            """Count the modes of a model's realisation that violate the region."""
            A = model(parameters).matrices[0]
            return int(is_outside(np.linalg.eigvals(A)).sum())

        examined = [box.named(point) for point in (box.centre, *box.limits.T)]
        suspect = [parameters for parameters in examined if shares_a_pole_outside(parameters)]
        for parameters in suspect:
            if count_outside(minimal, parameters) < count_outside(self, parameters):
                return minimal
        return self

    def __call__(self, parameters: Parameters) -> System:
        plants = {position: entry(parameters) for position, entry in self.entries.items()}
        if not self.minimal:
            return System(self.frame.matrices(plants.values()), self.dt, rounded=True, padded=True)
        matrices = self.frame.in_differences(plants.values())
        zeros = np.concatenate([G.zeros for G in plants.values()])
        # A box of minimal realisations is never proved, so only one plant is worth an exact count.
        poles = partial(np.linalg.eigvals, matrices[0]) if parameters else self._exact_poles
        system = reduced(matrices, self.dt, Description(zeros, poles), _projected)
        single_entry = plants[0, 0] if self.frame.shape == (1, 1) else None
        return replace(system, padded=True, plant=single_entry)

    def _exact_poles(self) -> Array:
        """Return the poles in z of a fixed matrix, each at least as often as it has them."""
        models = self.entries.values()
        if len(self.variables) > 1:
            return np.concatenate([G({}).poles for G in models])
        fractions = {position: G.entries.exactly({}) for position, G in self.entries.items()}
        dead_times = {G.delay({})[0].item() for G in models}
        poles = exact_poles(fractions, by_minors=len(dead_times) == 1)
        return np.exp(poles * self.dt) if "s" in self.variables else poles

    @property
    def obstacle(self) -> str:
        """Return why the matrices cannot be enclosed, or an empty string if they can."""
        if any(entry.delay.parameters for entry in self.entries.values()):
            return "In state space, a transfer matrix has no proof while a dead time is uncertain"
        if self.minimal:
            return "A determinant cancels a shared pole: for a proof, give (A, B, C, D)"
        return ""

    def enclose(self, sub_boxes: SubBoxes) -> tuple[TaylorModel, ...]:
        """Enclose ``[[A, B], [C, D]] = shifts + injection @ rows`` on each sub-box.

        An entry has the enclosed coefficients c, with ``b = c @ b_basis`` and ``a = c @ a_basis``.
        Its row is linear in c, apart from the division by a0 that makes a monic.
        """
        shifts, injection, regressors = self.frame.parts
        fractions: list[Any] = [entry.entries for entry in self.entries.values()]
        divisors = shared_divisors(fractions, (entry.delay for entry in self.entries.values()))
        entry_rows = []
        for entry, (on_b, on_a) in zip(self.entries.values(), regressors):
            samples = int(entry.samples_of_delay(sub_boxes)[0])  # the same on every sub-box
            b_basis, a_basis = entry.basis(samples)
            c = entry.enclose(sub_boxes, samples, divisors)[None, :]
            row_basis = b_basis @ on_b[: b_basis.shape[1]] + a_basis @ on_a[: a_basis.shape[1]]
            a0 = (c @ c.constant(a_basis[:, :1]))[0, 0]
            entry_rows.append((c @ c.constant(row_basis)) * (a0**-1)[None, None])
        rows = TaylorModel.concatenate(entry_rows, -2)
        return split_blocks(rows.constant(injection) @ rows + shifts, self.frame.states)


def _projected(plant: Vertex, projector: Array) -> Vertex:
    """Project a system's state. The modes that this drops stay as unused states at z = 0."""
    A, B, C, D = plant
    return projector @ A @ projector, projector @ B, C @ projector, D


def require_few_signals(count: int) -> None:
    """Raise a `ValueError` if a transfer matrix has too many inputs, or too many outputs."""
    advice = "Design for groups of loops that interact little"
    checks.within_limit(count, checks.MAX_STATES, "the number of inputs or outputs", advice)


def transfer_matrix(model: Any, ranges: Ranges, dt: float | None) -> TransferMatrix | None:
    """Read a user's model as rows of formulas in s or z. Return None if it is anything else."""
    rows = model.tolist() if hasattr(model, "tolist") else model
    if not _is_table_of_scalars(rows):
        return None
    require_few_signals(max(len(rows), *map(len, rows), 0))
    sources = {(i, j): entry for i, row in enumerate(rows) for j, entry in enumerate(row)}

    tape = Tape()
    formulas = {
        position: parser.read(source, tape, [*ranges, "s", "z"])
        for position, source in sources.items()
    }
    names_by_entry = {
        position: Formulas.of(tape, [formula]).parameters for position, formula in formulas.items()
    }
    names = set().union(*names_by_entry.values())
    has_s_or_z = bool(names - set(ranges))
    if not has_s_or_z:
        return None
    if len(set(map(len, rows))) > 1:
        raise ValueError("the matrix of transfer functions is ragged: its rows differ in length")
    if dt == 0:
        raise ValueError("a matrix of transfer functions is sampled: give its period dt")
    require_used(list(ranges), names)

    entries: dict[Position, Any] = {}
    for position, source in sources.items():
        if formulas[position].constant != 0:
            entry_ranges = {
                name: ranges[name] for name in ranges if name in names_by_entry[position]
            }
            expression = source if parser.is_expression(source) else str(source)
            entries[position] = transfer_model(expression, entry_ranges, dt, 0)
    return TransferMatrix.of(entries, (len(rows), len(rows[0])), ranges)


def _is_table_of_scalars(rows: Any) -> bool:
    """Return whether `rows` is a list of lists, whose entries are text or are not sequences."""
    if not isinstance(rows, list | tuple) or not all(isinstance(row, list | tuple) for row in rows):
        return False
    return not any(
        isinstance(entry, Sequence | np.ndarray) and not isinstance(entry, str)
        for row in rows
        for entry in row
    )
