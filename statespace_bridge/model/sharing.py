"""Give a pole that several entries of a transfer matrix share to their row, or to their column.

The matrix is then ``L^-1 N R^-1``, where L and R are diagonal, and the entries of N keep only the
poles that are theirs alone. For each irreducible factor, the rows and columns are the fewest that
cover it. That is as often as the plant has it, unless a determinant cancels (Egervary's theorem).
The factors are found in exact arithmetic, so they are shared on the whole box.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple, cast

import numpy as np

from polyrobust.checks import Array
from polyrobust.model.box import Parameters
from polyrobust.model.dead_time import degree_of
from polyrobust.model.expressions import Algebra
from polyrobust.model.formula import Formulas, Tape
from polyrobust.model.parametric import TransferModel
from polyrobust.model.reading import delay_formula

Place = tuple[int, int]
_ALIKE = 1e-4  # poles that are further apart than this share differ, and SymPy is spared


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


def shared_poles(entries: Mapping[Place, TransferModel], parameters: Parameters) -> Array:
    """The poles in z that two entries seem to have in common at one point."""

    def poles(entry: TransferModel) -> Array:
        roots = np.roots(entry.entries(parameters)[1]) + 0j
        return np.exp(roots * entry.dt) if entry.continuous else roots[roots != 0]

    found = [np.zeros(0, dtype=complex)]
    for own, other in combinations(map(poles, entries.values()), 2):
        near = np.abs(own[:, None] - other) <= _ALIKE * np.abs(other - 1) + 1e-7
        found.append(other[near.any(axis=0)])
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
                fraction = algebra.formulas([[0] * (len(c) - 1) + [1], key[1]])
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
