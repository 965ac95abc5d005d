"""A transfer matrix as it was given: entry by entry, with each dead time as a factor.

An output feedback works on this form, so dead times add no states to it. A state feedback needs the
matrices of `transfer_matrix`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from typing import Any, cast

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.enclosures.system_matrix import DeadTime, PolynomialTerm
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.formulas.domain import NO_PARAMETERS
from polyrobust.formulas.formula import Formulas, shared_divisors
from polyrobust.formulas.parameters import Parameters, Ranges
from polyrobust.plants.box import Box
from polyrobust.plants.dead_time import EnclosedFraction, degree_of, enclosed_fraction
from polyrobust.plants.parametric_models import SubBoxes
from polyrobust.plants.uncertainty import (
    Hull,
    ParameterSet,
    PlantModel,
    Stacks,
    Uncertainty,
    stacked,
    unstacked,
)
from statespace_bridge.systems.state_space import System
from statespace_bridge.transfer_matrix.common_poles import (
    Factor,
    factors_of,
    seems_to_have_copies,
    shared_poles,
)
from statespace_bridge.transfer_matrix.exact_realisation import LeastRealisation
from statespace_bridge.transfer_matrix.formula_matrix import TransferMatrix
from statespace_bridge.transfer_matrix.matrix_fractions import MatrixFraction, Wiring

_MAX_DEGREE = 12  # of an entry; powers of z - 1 do not suit more


@dataclass(frozen=True, eq=False)
class PlantMatrix:
    """One member. Its coefficients are its parameters, so a mixture of members mixes those."""

    model: EntrywiseModel
    parameters: Parameters
    integrated = None
    padded = True  # its dead times may add poles at z = 0

    @property
    def dt(self) -> float:
        return self.model.matrix.dt

    @property
    def states(self) -> int:
        return self.model.matrix.frame.states

    @property
    def signals(self) -> tuple[int, int]:
        return self.model.wiring.shape

    @cached_property
    def fractions(self) -> MatrixFraction:
        return fractions_of(Hull([self]))[0]

    def realised(self) -> System:
        return self.model.matrix(self.parameters)


@stacked.register
def _(example: PlantMatrix, members: Sequence[PlantMatrix]) -> Stacks:
    return (np.array([list(member.parameters.values()) for member in members], dtype=float),)


@unstacked.register
def _(example: PlantMatrix, stacks: Stacks) -> list[PlantMatrix]:
    return [
        PlantMatrix(example.model, dict(zip(example.parameters, at))) for at in stacks[0].tolist()
    ]


@dataclass(frozen=True, eq=False)
class EntrywiseModel(PlantModel[PlantMatrix]):
    """`factors` are those of all denominators, if any row or column shares one."""

    matrix: TransferMatrix
    factors: Sequence[Factor] = ()
    obstacle = ""

    @classmethod
    def of(cls, matrix: TransferMatrix, somewhere: Parameters) -> EntrywiseModel | None:
        """None if this form would have a pole more often than the plant does."""
        entries = matrix.entries
        if not entries or max(map(degree_of, entries.values())) > _MAX_DEGREE:
            return None
        if not len(shared_poles(entries.values(), somewhere)):
            return cls(matrix)
        factors = factors_of(entries, matrix.frame.shape)
        model = cls(matrix, factors if any(factor.lines.any() for factor in factors) else ())
        numerator = model(somewhere).fractions.numerator
        return None if seems_to_have_copies(factors, somewhere, numerator) else model

    def __call__(self, parameters: Parameters) -> PlantMatrix:
        return PlantMatrix(self, parameters)

    def over(self, ranges: Ranges) -> EntrywiseModel:
        return replace(self, matrix=self.matrix.over(ranges))

    def stacks_at(self, box: ParameterSet[Any], points: Array) -> Stacks:
        return (points,)

    @cached_property
    def wiring(self) -> Wiring:
        rows = np.flatnonzero(sum(factor.rows for factor in self.factors))
        return Wiring(self.matrix.frame.shape, tuple(self.matrix.entries), tuple(rows.tolist()))

    def enclose(self, cells: SubBoxes) -> list[PolynomialTerm]:
        """The terms of its equations, on some cells."""
        models, wiring = (
            [*self.matrix.entries.values(), *(f.model for f in self.factors)],
            self.wiring,
        )
        divisors = shared_divisors(
            (cast(Formulas, G.entries) for G in models), (G.delay for G in models)
        )
        fractions = [enclosed_fraction(G, cells, divisors) for G in models]
        entries, factors = fractions[: len(wiring.places)], fractions[len(wiring.places) :]
        one = fractions[0].a.constant([1])

        def product(powers: Iterable[int]) -> TaylorModel:
            own = (factor.a for factor, power in zip(factors, powers) for _ in range(power))
            return reduce(_convolved, own, one)

        bottoms = [product(f.columns[j] for f in self.factors) for j in range(wiring.shape[1])]
        tops = []
        for place, entry in zip(wiring.places, entries):
            surplus = np.array([f.entries[place] - f.lines[place] for f in self.factors])
            bottoms.append(product(surplus) if self.factors else entry.a)
            tops.append(_times(entry, product(-surplus)))
        bottoms += [product(f.rows[i] for f in self.factors) for i in wiring.shared_rows]
        rows, columns, _ = wiring.terms()
        polynomials = [*((-c, None) for c in bottoms), *tops]
        return [PolynomialTerm(i, j, *own) for i, j, own in zip(rows, columns, polynomials)]


def _convolved(x: TaylorModel, y: TaylorModel) -> TaylorModel:
    """The product of two polynomials."""
    lags = np.subtract.outer(np.arange(x.shape[-1] + y.shape[-1] - 1), np.arange(y.shape[-1]))
    padded = TaylorModel.concatenate([x, x.constant([0])])
    return (padded[np.where((lags >= 0) & (lags < x.shape[-1]), lags, -1)] @ y[:, None])[0]


def _times(entry: EnclosedFraction, factor: TaylorModel) -> tuple[TaylorModel, DeadTime]:
    if factor.shape[-1] == 1:
        return entry.b, entry.delay
    delay, sizes = entry.delay, factor.magnitude
    b, w, slope, jump = (
        np.array(list(map(np.convolve, x, sizes)))
        for x in (delay.b, delay.w, delay.slope, delay.jump)
    )
    size = delay.size * (sizes @ 2.0 ** np.arange(sizes.shape[1])[::-1, None])
    return _convolved(entry.b, factor), DeadTime(
        delay.samples, delay.offset, b, w, slope, jump, size
    )


def cells_of(example: PlantMatrix, sides: Sequence[TaylorModel]) -> SubBoxes:
    """The parameters by name. A fixed side follows them, since there may be none."""
    return dict(zip([*example.parameters, *NO_PARAMETERS], sides))


@lru_cache(maxsize=8)  # a tuning closes many loops around the same plants
def fractions_of(plants: Uncertainty[PlantMatrix]) -> list[MatrixFraction]:
    """Of each vertex."""
    example, points = plants.example, np.pad(plants.stacks[0], ((0, 0), (0, 1)))
    with np.errstate(all="ignore"):
        terms = example.model.enclose(cells_of(example, TaylorModel.variables(points, points)))
    polynomials = [term.polynomial.centre * (1 if term.delay else -1) for term in terms]
    checks.finite_array(np.hstack(polynomials), "the plant")
    samples = np.column_stack([term.delay.samples for term in terms if term.delay])
    members = zip(zip(*polynomials), samples)
    return [MatrixFraction(example.model.wiring, *member, example.dt) for member in members]


def for_output_feedback(plants: Uncertainty[Any]) -> Uncertainty[Any]:
    """A box of transfer matrices in a form that can be proved, if it has one."""
    if not (isinstance(plants, Box) and isinstance(plants.model, TransferMatrix)):
        return plants
    random = np.random.default_rng(0)
    somewhere = {name: random.uniform(*ends) for name, ends in plants.ranges.items()}
    model = EntrywiseModel.of(plants.model, somewhere)
    least = model or LeastRealisation.of(plants.model, plants.ranges, somewhere)
    return replace(plants, model=least) if least else plants


def is_entrywise(plants: Uncertainty[Any]) -> bool:
    if isinstance(plants, Box):
        return isinstance(plants.model, EntrywiseModel)
    return isinstance(plants.example, PlantMatrix)


def without_dead_times(member: PlantMatrix | System) -> System:
    """For a first look at its rates and its gains. A system's states may still hold some."""
    if isinstance(member, System):
        return member
    plant = replace(member.fractions, samples=0 * member.fractions.samples)
    return System(plant.realised()[0], member.dt)
