"""Give a pole that several entries of a transfer matrix share to their row, or to their column.

The matrix is then ``L^-1 N R^-1``, where L and R are diagonal, and the entries of N keep only the
poles that are theirs alone. For each irreducible factor, the rows and columns are the fewest that
cover it. That is as often as the plant has it, unless a determinant cancels (Egervary's theorem).
The factors are found in exact arithmetic, so they are shared on the whole box.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations, permutations
from typing import Any, NamedTuple, cast

import numpy as np

from polyrobust.checks import Array
from polyrobust.formulas.expressions import Algebra
from polyrobust.formulas.formula import Formulas, Tape
from polyrobust.formulas.parameters import Parameters
from polyrobust.plants.dead_time import degree_of
from polyrobust.plants.model_reading import delay_formula
from polyrobust.plants.parametric_models import TransferModel
from statespace_bridge.systems.matrices import signal_sizes

Place = tuple[int, int]
_ALIKE = 1e-7  # a sum that is less than this share of its terms seems to be zero
_ROUNDING = 1e-14  # of a polynomial in z, near z = 1
_HUGE = 1e100  # a pole that decays so much within a dead time is never in the way


class Factor(NamedTuple):
    """The denominator of `model`, and how often each entry, row and column has it."""

    model: TransferModel
    entries: Array
    rows: Array
    columns: Array

    @property
    def lines(self) -> Array:
        """How often each entry has it through its row and its column."""
        return self.rows[:, None] + self.columns


def _poles(entry: TransferModel, parameters: Parameters) -> Array:
    roots = np.roots(entry.entries(parameters)[1]) + 0j
    return np.exp(roots * entry.dt) if entry.continuous else roots[roots != 0]


def shared_poles(entries: Iterable[TransferModel], parameters: Parameters) -> Array:
    """The poles in z that two entries seem to have in common at one point.

    Rounding scatters a repeated pole, so each is put into the other's denominator.
    """
    found = [np.zeros(0, dtype=complex)]
    poles = [(_poles(entry, parameters) - 1, entry.continuous) for entry in entries]
    for (own, _), (other, continuous) in permutations(poles, 2):
        value = np.abs(own[:, None] - other).prod(axis=1)
        size = (np.abs(own)[:, None] + np.abs(other)).prod(axis=1)
        rounding = 0 if continuous else _ROUNDING * 2 ** len(other)
        found.append(1 + own[value <= _ALIKE * size + rounding])
    return np.concatenate(found)


def factors_of(entries: Mapping[Place, TransferModel], shape: Place) -> list[Factor]:
    """All the factors of the denominators. One that no line shares is in no row or column."""
    import sympy

    variable, counts, models = sympy.Dummy(), dict[Any, Array](), dict[Any, TransferModel]()
    algebra = Algebra()
    for place, entry in entries.items():
        den = algebra.expressions(cast(Formulas, entry.entries))[1][: degree_of(entry) + 1]
        top = sympy.fraction(sympy.together(sympy.Poly(list(den), variable).as_expr()))[0]
        for factor, power in sympy.factor_list(top)[1]:
            if len(c := sympy.Poly(factor, variable).all_coeffs()) > 1:
                key = entry.continuous, tuple(sympy.cancel(x / c[0]) for x in c)
                counts.setdefault(key, np.zeros(shape, dtype=int))[place] += power
                fraction = algebra.formulas([key[1], key[1]])  # so that 1 / z is no dead time
                no_delay = delay_formula(Tape(), {}, 0)
                models[key] = TransferModel(fraction, no_delay, entry.dt, entry.continuous)
    return [Factor(models[key], own, *_cover(own)) for key, own in counts.items()]


def _cover(counts: Array) -> list[Array]:
    """The least sum of powers for the rows and the columns that leaves no entry short."""
    from scipy.optimize import LinearConstraint, milp

    (p, m), present = counts.shape, counts > 0
    if max(present.sum(axis=0).max(), present.sum(axis=1).max()) == 1:
        return [np.zeros(p, dtype=int), np.zeros(m, dtype=int)]
    lines = np.hstack([np.repeat(np.eye(p), m, axis=0), np.tile(np.eye(m), (p, 1))])
    enough = LinearConstraint(lines, counts.ravel())
    powers = milp(np.ones(p + m), constraints=enough, integrality=1).x
    return np.split(powers.round().astype(int), [p])


def seems_to_have_copies(
    factors: Sequence[Factor], parameters: Parameters, numerator: Callable[[complex], Array]
) -> bool:
    """Whether ``L^-1 N R^-1`` has a pole more often than the plant. `numerator` gives N.

    It does where two factors in one line agree in value, though not in form, and where the rows of
    N that have a factor, or the columns, are dependent at its root.
    """
    for f, g in combinations(factors, 2):
        meet = any((f.entries.any(axis) & g.entries.any(axis)).any() for axis in (0, 1))
        alone = np.count_nonzero(f.entries + g.entries) == 1
        if meet and not alone and len(shared_poles([f.model, g.model], parameters)):
            return True
    for f in (factor for factor in factors if factor.lines.any()):
        for pole in _poles(f.model, parameters):
            N = np.where(f.entries == f.lines, numerator(pole), 0)
            if _are_dependent(N[f.rows > 0]) or _are_dependent(N.T[f.columns > 0]):
                return True
    return False


def _are_dependent(rows: Array) -> bool:
    if len(rows) < 2 or not np.abs(rows).max() < _HUGE:
        return False
    inputs, outputs = signal_sizes(np.abs(rows))
    return np.linalg.matrix_rank(rows * inputs / outputs[:, None], _ALIKE) < len(rows)
