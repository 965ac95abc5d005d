"""This module keeps a transfer matrix entry by entry, with each dead time as a factor.

The form is ``G = L^-1 N R^-1`` of `common_poles`. An output feedback works on it, so dead times add
no states. A state feedback needs the matrices of `formula_matrix`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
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
    seems_non_minimal,
    shared_poles,
)
from statespace_bridge.transfer_matrix.exact_realisation import MinimalRealisation
from statespace_bridge.transfer_matrix.formula_matrix import TransferMatrix
from statespace_bridge.transfer_matrix.matrix_fractions import MatrixFraction, Wiring

_MAX_DEGREE = 12  # of an entry; above it, powers of z - 1 are too ill-conditioned


@dataclass(frozen=True, eq=False)
class PlantMatrix:
    """A plant matrix is one plant of an `EntrywiseModel`, given by the values of its parameters.

    The parameters stand for its coefficients, so a mixture of such plants mixes the parameters.
    """

    model: EntrywiseModel
    parameters: Parameters
    integrated = None
    padded = True  # its dead times may add poles at z = 0

    @property
    def dt(self) -> float:
        """Return the sampling period."""
        return self.model.matrix.dt

    @property
    def states(self) -> int:
        """Return the number of states of the realisation, dead times included."""
        return self.model.matrix.frame.states

    @property
    def signals(self) -> tuple[int, int]:
        """Return the numbers of outputs and of inputs."""
        return self.model.wiring.shape

    @cached_property
    def fractions(self) -> MatrixFraction:
        """Return the polynomials and the dead times of the plant, as numbers."""
        return fractions_of(Hull([self]))[0]

    def realised(self) -> System:
        """Return the plant in state space, with a state for each sample of dead time."""
        return self.model.matrix(self.parameters)


@stacked.register
def _(example: PlantMatrix, plants: Sequence[PlantMatrix]) -> Stacks:
    """Return one stack, with a row of parameter values for each plant."""
    return (np.array([list(plant.parameters.values()) for plant in plants], dtype=float),)


@unstacked.register
def _(example: PlantMatrix, stacks: Stacks) -> list[PlantMatrix]:
    """Return a plant like `example` for each row of parameter values."""
    names = list(example.parameters)
    return [PlantMatrix(example.model, dict(zip(names, point))) for point in stacks[0].tolist()]


@dataclass(frozen=True, eq=False)
class EntrywiseModel(PlantModel[PlantMatrix]):
    """This model gives a transfer matrix in the form ``L^-1 N R^-1``.

    Attributes
    ----------
    matrix : TransferMatrix
        The entries, as formulas.
    factors : sequence of Factor
        The factors of all the denominators, if any row or column shares one. Otherwise there are
        none, and L and R are identities.
    """

    matrix: TransferMatrix
    factors: Sequence[Factor] = ()
    obstacle = ""

    @classmethod
    def of(cls, matrix: TransferMatrix, generic_point: Parameters) -> EntrywiseModel | None:
        """Return the model, or None if a degree is too high or this form would not be minimal.

        Common poles and ranks are examined at `generic_point`, an arbitrary point of the box.
        """
        entries = matrix.entries
        if not entries or max(map(degree_of, entries.values())) > _MAX_DEGREE:
            return None
        if not len(shared_poles(entries.values(), generic_point)):
            return cls(matrix)
        factors = factors_of(entries, matrix.frame.shape)
        any_is_shared = any(factor.covered.any() for factor in factors)
        model = cls(matrix, factors if any_is_shared else ())
        numerator = model(generic_point).fractions.numerator
        return None if seems_non_minimal(factors, generic_point, numerator) else model

    def __call__(self, parameters: Parameters) -> PlantMatrix:
        return PlantMatrix(self, parameters)

    def over(self, ranges: Ranges) -> EntrywiseModel:
        return replace(self, matrix=self.matrix.over(ranges))

    def stacks_at(self, box: ParameterSet[Any], points: Array) -> Stacks:
        return (points,)

    @cached_property
    def wiring(self) -> Wiring:
        """Return the structure of the plant's equations, which is the same on the whole box."""
        shared_rows = np.flatnonzero(sum(factor.rows for factor in self.factors))
        positions = tuple(self.matrix.entries)
        return Wiring(self.matrix.frame.shape, positions, tuple(shared_rows.tolist()))

    def enclose(self, sub_boxes: SubBoxes) -> list[PolynomialTerm]:
        """Enclose the terms of the equations on each sub-box, in the order of `Wiring.terms`."""
        wiring = self.wiring
        entries, factors = self._enclosed_fractions(sub_boxes)
        one = entries[0].a.constant([1])

        def product(powers: Iterable[int]) -> TaylorModel:
            """Multiply the factors, each to its power. A negative power counts as 0."""
            result = one
            for factor, power in zip(factors, powers):
                for _ in range(power):
                    result = _convolved(result, factor.a)
            return result

        # The denominators are those of R, then those of N, and then those of L.
        denominators = [
            product(factor.columns[j] for factor in self.factors) for j in range(wiring.shape[1])
        ]
        numerators = []
        for position, entry in zip(wiring.places, entries):
            # What L and R leave uncovered stays in the denominator. An excess joins the numerator.
            uncovered = np.array(
                [factor.entries[position] - factor.covered[position] for factor in self.factors]
            )
            denominators.append(product(uncovered) if self.factors else entry.a)
            numerators.append(_numerator_times(entry, product(-uncovered)))
        for i in wiring.shared_rows:
            denominators.append(product(factor.rows[i] for factor in self.factors))

        rows, columns, _ = wiring.terms()
        terms = [*((-denominator, None) for denominator in denominators), *numerators]
        return [
            PolynomialTerm(row, column, polynomial, delay)
            for row, column, (polynomial, delay) in zip(rows, columns, terms)
        ]

    def _enclosed_fractions(
        self, sub_boxes: SubBoxes
    ) -> tuple[list[EnclosedFraction], list[EnclosedFraction]]:
        """Enclose the entries, and the factors, in the same variables on each sub-box."""
        entries = list(self.matrix.entries.values())
        models = entries + [factor.model for factor in self.factors]
        divisors = shared_divisors(
            (cast(Formulas, model.entries) for model in models), (model.delay for model in models)
        )
        fractions = [enclosed_fraction(model, sub_boxes, divisors) for model in models]
        return fractions[: len(entries)], fractions[len(entries) :]


def _convolved(x: TaylorModel, y: TaylorModel) -> TaylorModel:
    """Enclose the product of two polynomials, as the Toeplitz matrix of x times y."""
    x_length = x.shape[-1]
    y_length = y.shape[-1]
    lags = np.subtract.outer(np.arange(x_length + y_length - 1), np.arange(y_length))
    x_then_zero = TaylorModel.concatenate([x, x.constant([0])])
    toeplitz = x_then_zero[np.where((lags >= 0) & (lags < x_length), lags, -1)]
    return (toeplitz @ y[:, None])[0]


def _numerator_times(entry: EnclosedFraction, factor: TaylorModel) -> tuple[TaylorModel, DeadTime]:
    """Enclose an entry's numerator times a monic polynomial f in z - 1, with its dead time."""
    if factor.shape[-1] == 1:
        return entry.b, entry.delay
    delay = entry.delay
    magnitudes = factor.magnitude  # (sub-boxes, coefficients), with |f_k| <= magnitudes[:, k]

    # For a polynomial g, |(g f)_k| <= sum_i |g_i| |f_(k-i)|, so the bounds are convolved.
    b, w, derivative, jump = (
        np.array(list(map(np.convolve, bounds, magnitudes)))
        for bounds in (delay.b, delay.w, delay.slope, delay.jump)
    )
    # In powers of z, ||g f||_1 <= ||g||_1 sum_k |f_k| 2^k, because ||(z - 1)^k||_1 = 2^k.
    power_norms = 2.0 ** np.arange(magnitudes.shape[1])[::-1, None]
    l1_norm = delay.size * (magnitudes @ power_norms)
    scaled_delay = DeadTime(delay.samples, delay.offset, b, w, derivative, jump, l1_norm)
    return _convolved(entry.b, factor), scaled_delay


def sub_boxes_of(example: PlantMatrix, variables: Sequence[TaylorModel]) -> SubBoxes:
    """Return sub-boxes, by giving the names of a plant's parameters to some Taylor variables.

    The last variable is a fixed dummy parameter, since the plant may have no other.
    """
    return dict(zip([*example.parameters, *NO_PARAMETERS], variables))


@lru_cache(maxsize=8)  # a tuning closes many loops around the same plants
def fractions_of(plants: Uncertainty[PlantMatrix]) -> list[MatrixFraction]:
    """Return the polynomials and the dead times of each vertex, as numbers."""
    example = plants.example
    points = np.pad(plants.stacks[0], ((0, 0), (0, 1)))  # with the dummy parameter
    with np.errstate(all="ignore"):
        terms = example.model.enclose(sub_boxes_of(example, TaylorModel.variables(points, points)))
    # A term without a dead time is a denominator, which was negated.
    polynomials = [term.polynomial.centre * (1 if term.delay else -1) for term in terms]
    checks.finite_array(np.hstack(polynomials), "the plant")
    samples = np.column_stack([term.delay.samples for term in terms if term.delay])
    return [
        MatrixFraction(example.model.wiring, vertex_polynomials, vertex_samples, example.dt)
        for vertex_polynomials, vertex_samples in zip(zip(*polynomials), samples)
    ]


def for_output_feedback(plants: Uncertainty[Any]) -> Uncertainty[Any]:
    """Return a box of transfer matrices in a minimal form that allows a proof, if it has one.

    The entrywise form is tried first, and then the exact minimal realisation. Any other set of
    plants is returned as it is.
    """
    if not (isinstance(plants, Box) and isinstance(plants.model, TransferMatrix)):
        return plants
    random = np.random.default_rng(0)
    generic_point = {name: random.uniform(*limits) for name, limits in plants.ranges.items()}
    entrywise = EntrywiseModel.of(plants.model, generic_point)
    model = entrywise or MinimalRealisation.of(plants.model, plants.ranges, generic_point)
    return replace(plants, model=model) if model else plants


def is_entrywise(plants: Uncertainty[Any]) -> bool:
    """Return whether the plants are of the type `PlantMatrix`."""
    if isinstance(plants, Box):
        return isinstance(plants.model, EntrywiseModel)
    return isinstance(plants.example, PlantMatrix)


def without_dead_times(plant: PlantMatrix | System) -> System:
    """Return a plant in state space without its dead times, to estimate its rates and its gains.

    A `System` is returned as it is, so its states may still hold a dead time.
    """
    if isinstance(plant, System):
        return plant
    undelayed = replace(plant.fractions, samples=np.zeros_like(plant.fractions.samples))
    matrices, _ = undelayed.realised()
    return System(matrices, plant.dt)
