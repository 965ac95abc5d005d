"""A part of a box on which a loop's steps can be enclosed, in either of the two ways."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.matrix_steps import enclose_signals
from polyrobust.enclosures.ratio_steps import StepEnclosure, enclose_steps
from polyrobust.enclosures.system_matrix import SystemMatrix
from polyrobust.enclosures.taylor import Monomials, TaylorModel
from polyrobust.enclosures.zero_exclusion import Enclose
from polyrobust.polynomials.exact import Exact

NEVER = np.iinfo(int).max  # the sample at which a signal that stays at zero first moves
_TIME_CONSTANTS = 12  # of the slowest pole, for which the equations are followed
_EQUATIONS_COST = 2  # times that of a ratio, for an enclosure of the same size


class StepSubdomain(NamedTuple):
    """Signals are numbered as in `Signals.rows`.

    Attributes
    ----------
    limits : ndarray
        The box's sides, and after them any that the proof adds.
    enclose : callable
        Takes the corners of some cells, and some signals. Gives each cell's enclosure, or None if
        it has no member.
    at_rest : callable
        For some signals, the sample up to which each is exactly zero.
    whole : callable, optional
        Gives one looser piece for the whole box, in case its pieces are too many for the budget.
    """

    limits: Array
    enclose: Callable[[Array, Array, Array], Iterator[StepEnclosure | None]]
    at_rest: Callable[[Array], Array] = np.zeros_like
    cost: float = 1
    whole: Callable[[], StepSubdomain] | None = None

    @classmethod
    def of_ratios(
        cls, limits: Array, enclose: Enclose, bottoms: Exact, tops: Exact
    ) -> StepSubdomain:
        """Each signal is ``(x @ tops[signal]) / (x @ bottoms)``, where `enclose` gives x."""

        def steps(low: Array, high: Array, signals: Array) -> Iterator[StepEnclosure | None]:
            (x, has_plants), monomials = enclose(low, high), _monomials(limits)
            x = x.extended(monomials)
            for cell, has_any in enumerate(has_plants):
                own = x.coefficients[:, cell], x.errors[:, cell], monomials, bottoms, tops[signals]
                yield enclose_steps(*own) if has_any else None

        def at_rest(signals: Array) -> Array:
            moving = np.asarray((tops[signals].numerators != 0).any(axis=1))
            return np.where(moving.any(axis=1), moving.argmax(axis=1), NEVER)

        return cls(limits, steps, at_rest)

    @classmethod
    def of_equations(
        cls,
        limits: Array,
        enclose: Callable[[list[TaylorModel]], SystemMatrix],
        poles: Array,
        memory: int,
    ) -> StepSubdomain:
        """`enclose` takes the sides as variables. `poles` show how long the steps last."""
        slowest = np.clip(np.abs(poles).max(), 0.5, 1 - 1e-12)
        count = int(_TIME_CONSTANTS / -np.log(slowest)) + 2 * memory + 16

        def steps(low: Array, high: Array, signals: Array) -> Iterator[StepEnclosure]:
            equations = enclose(TaylorModel.variables(low, high)).extended(_monomials(limits))
            sources = equations.matrix.shape[-1] - equations.unknowns
            outputs, places = np.unique(signals // sources, return_inverse=True)
            equations, kept = equations.with_outputs(outputs), places * sources + signals % sources
            for cell in range(len(low)):
                y = enclose_signals(equations, cell, count)
                yield y._replace(coefficients=y.coefficients[:, kept], radius=y.radius[kept])

        return cls(limits, steps, cost=_EQUATIONS_COST)


def _monomials(limits: Array) -> Monomials:
    return Monomials.for_box(int(np.sum(limits[:, 0] < limits[:, 1])))
