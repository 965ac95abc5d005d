"""A part of a box on which a loop's step responses can be enclosed, in either of two ways.

A loop of low degree is a ratio of polynomials, whose enclosure is quick and stays tight under fast
sampling. Any other loop is enclosed as a system matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.branch_and_bound import Enclose
from polyrobust.enclosures.monomials import Monomials
from polyrobust.enclosures.steps.matrix_steps import enclose_matrix_steps
from polyrobust.enclosures.steps.ratio_steps import enclose_ratio_steps
from polyrobust.enclosures.steps.step_enclosure import StepEnclosure
from polyrobust.enclosures.system_matrix import SystemMatrix
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.polynomials.exact import Exact

NEVER = np.iinfo(int).max  # the first sample of a signal that stays at zero
_TIME_CONSTANTS = 12  # of the slowest pole, for which a system matrix's responses are followed
_MATRIX_COST = 2  # the cost of enclosing a system matrix, in units of a ratio of the same size


class StepSubdomain(NamedTuple):
    """A part of a box, with the means to enclose its steps. Signals are rows of `Signals.rows`.

    Attributes
    ----------
    limits : ndarray, shape (parameters, 2)
        The box's parameters, and after them any variables that the proof adds.
    enclose : callable
        It takes the corners (low, high) of some sub-boxes, and some signals. It yields each
        sub-box's enclosure, or None for one that holds no plant.
    first_nonzero : callable
        It takes some signals, and gives for each a sample before which it is exactly zero.
    cost : float
        The relative cost of an enclosure.
    whole_box : callable or None
        It gives one looser subdomain for the whole box, in case there are too many for the budget.
    """

    limits: Array
    enclose: Callable[[Array, Array, Array], Iterator[StepEnclosure | None]]
    first_nonzero: Callable[[Array], Array] = np.zeros_like
    cost: float = 1
    whole_box: Callable[[], StepSubdomain] | None = None

    @classmethod
    def of_ratios(
        cls, limits: Array, enclose_mixing: Enclose, denominator: Exact, numerators: Exact
    ) -> StepSubdomain:
        """Make a subdomain whose signal i is ``(m @ numerators[i]) / (m @ denominator)``.

        `enclose_mixing` encloses the vector m on sub-boxes.
        """

        def enclose(low: Array, high: Array, signals: Array) -> Iterator[StepEnclosure | None]:
            monomials = _monomials_of(limits)
            m, has_plants = enclose_mixing(low, high)
            m = m.extended(monomials)
            for k, has_any in enumerate(has_plants):
                if not has_any:
                    yield None
                    continue
                yield enclose_ratio_steps(
                    m.coefficients[:, k],
                    m.errors[:, k],
                    monomials,
                    denominator,
                    numerators[signals],
                )

        def first_nonzero(signals: Array) -> Array:
            is_nonzero = np.asarray((numerators[signals].numerators != 0).any(axis=1))
            return np.where(is_nonzero.any(axis=1), is_nonzero.argmax(axis=1), NEVER)

        return cls(limits, enclose, first_nonzero)

    @classmethod
    def of_system_matrix(
        cls,
        limits: Array,
        enclose_system: Callable[[list[TaylorModel]], SystemMatrix],
        poles: Array,
        memory: int,
    ) -> StepSubdomain:
        """Make a subdomain whose signals are the outputs of a system matrix.

        `enclose_system` takes the parameters as Taylor models. The `poles` of a few plants, and the
        loop's `memory`, show how long the responses last.
        """
        slowest = np.clip(np.abs(poles).max(), 0.5, 1 - 1e-12)
        samples = int(_TIME_CONSTANTS / -np.log(slowest)) + 2 * memory + 16

        def enclose(low: Array, high: Array, signals: Array) -> Iterator[StepEnclosure]:
            system = enclose_system(TaylorModel.variables(low, high)).extended(
                _monomials_of(limits)
            )
            output_of_signal, input_of_signal = np.divmod(signals, system.inputs)
            outputs, position = np.unique(output_of_signal, return_inverse=True)
            system = system.with_outputs(outputs)
            wanted = position * system.inputs + input_of_signal
            for sub_box in range(len(low)):
                y = enclose_matrix_steps(system, sub_box, samples)
                yield y._replace(coefficients=y.coefficients[:, wanted], radius=y.radius[wanted])

        return cls(limits, enclose, cost=_MATRIX_COST)


def _monomials_of(limits: Array) -> Monomials:
    """Return the monomials of a box's uncertain parameters."""
    return Monomials.for_box(int(np.sum(limits[:, 0] < limits[:, 1])))
