"""Factor common poles into diagonal row and column denominators, ``G = L^-1 N R^-1``.

G and N are (p, m), L is (p, p) and R is (m, m). The entries of N keep only the poles that no row or
column shares. Let an irreducible factor occur ``c[i, j]`` times in the denominator of entry (i, j).
Its powers ``l[i]`` in L and ``r[j]`` in R solve a minimum weighted vertex cover problem::

    minimise sum(l) + sum(r)   subject to   l[i] + r[j] >= c[i, j]

That minimum is the factor's multiplicity in the plant, unless a determinant cancels it (Egervary's
theorem). The factors are found in exact arithmetic, so they are shared on the whole box.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations, permutations
from typing import Any, NamedTuple, cast

import numpy as np

from polyrobust.checks import Array
from polyrobust.formulas.expressions import Algebra
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.parameters import Parameters
from polyrobust.formulas.tape import Tape
from polyrobust.plants.dead_time import degree_of
from polyrobust.plants.model_reading import delay_formula
from polyrobust.plants.parametric_models import TransferModel
from statespace_bridge.systems.matrices import signal_sizes

Position = tuple[int, int]  # the row (output) and the column (input) of an entry

_ZERO_TOLERANCE = 1e-7  # a sum below this fraction of the size of its terms seems to be zero
_ROUNDING = 1e-14  # the relative error in the value of a polynomial in z, near z = 1
_HUGE = 1e100  # a pole whose mode decays by this factor within a dead time can be ignored


class Factor(NamedTuple):
    """A factor is an irreducible divisor of some denominators, with its multiplicities.

    Attributes
    ----------
    model : TransferModel
        A transfer function that has the factor as its denominator.
    entries : ndarray of int, shape (p, m)
        Its multiplicity c in the denominator of each entry of G.
    rows, columns : ndarray of int, shapes (p,) and (m,)
        Its powers l in L, and r in R.
    """

    model: TransferModel
    entries: Array
    rows: Array
    columns: Array

    @property
    def covered(self) -> Array:
        """Return ``l[i] + r[j]``, the (p, m) multiplicities that L and R give to the entries."""
        return self.rows[:, None] + self.columns


def _poles(entry: TransferModel, parameters: Parameters) -> Array:
    """Return the poles of one entry in z, apart from those of its dead time."""
    _, denominator = entry.entries(parameters)
    roots = np.roots(denominator) + 0j
    return np.exp(roots * entry.dt) if entry.continuous else roots[roots != 0]


def shared_poles(entries: Iterable[TransferModel], parameters: Parameters) -> Array:
    """Return the poles in z that two entries seem to have in common at one point of the box.

    Rounding scatters a repeated pole, so the poles are not compared with each other. Instead, each
    is substituted into the other entry's denominator, which is taken as a polynomial in z - 1.
    """
    shared = [np.zeros(0, dtype=complex)]
    shifted_poles = [(_poles(entry, parameters) - 1, entry.continuous) for entry in entries]
    for (poles, _), (other_poles, other_is_continuous) in permutations(shifted_poles, 2):
        residual = np.abs(poles[:, None] - other_poles).prod(axis=1)
        term_size = (np.abs(poles)[:, None] + np.abs(other_poles)).prod(axis=1)
        rounding = 0 if other_is_continuous else _ROUNDING * 2 ** len(other_poles)
        shared.append(1 + poles[residual <= _ZERO_TOLERANCE * term_size + rounding])
    return np.concatenate(shared)


def factors_of(entries: Mapping[Position, TransferModel], shape: tuple[int, int]) -> list[Factor]:
    """Return all the irreducible factors of the entries' denominators.

    A factor that occurs at most once in each row and in each column stays in N.
    """
    import sympy  # first, since importing it within the algebra's ufunc raises a NumPy warning

    variable = sympy.Dummy()
    algebra = Algebra()
    # A factor's key is whether it is in s, and its monic coefficients.
    multiplicities: dict[Any, Array] = {}
    models: dict[Any, TransferModel] = {}
    for position, entry in entries.items():
        _, denominator = algebra.expressions(cast(Formulas, entry.entries))
        for coefficients, power in _monic_factors(denominator[: degree_of(entry) + 1], variable):
            key = (entry.continuous, coefficients)
            multiplicities.setdefault(key, np.zeros(shape, dtype=int))[position] += power
            # The factor is the numerator too, so that no 1 / z is read as a dead time.
            fraction = algebra.formulas([coefficients, coefficients])
            no_delay = delay_formula(Tape(), {}, 0)
            models[key] = TransferModel(fraction, no_delay, entry.dt, entry.continuous)
    return [
        Factor(models[key], counts, *_minimum_cover(counts))
        for key, counts in multiplicities.items()
    ]


def _monic_factors(polynomial: Iterable[Any], variable: Any) -> list[tuple[tuple[Any, ...], int]]:
    """Return the monic irreducible factors of a polynomial, each with its multiplicity.

    All coefficients are SymPy expressions in the parameters, in descending order.
    """
    import sympy

    expression = sympy.Poly(list(polynomial), variable).as_expr()
    without_fractions, _ = sympy.fraction(sympy.together(expression))
    _, factors = sympy.factor_list(without_fractions)
    monic_factors = []
    for factor, power in factors:
        coefficients = sympy.Poly(factor, variable).all_coeffs()
        if len(coefficients) > 1:
            monic = tuple(sympy.cancel(c / coefficients[0]) for c in coefficients)
            monic_factors.append((monic, power))
    return monic_factors


def _minimum_cover(multiplicities: Array) -> list[Array]:
    """Return the powers l (p,) and r (m,) that solve the vertex cover problem for c (p, m)."""
    from scipy.optimize import LinearConstraint, milp

    p, m = multiplicities.shape
    present = multiplicities > 0
    if max(present.sum(axis=0).max(), present.sum(axis=1).max()) == 1:
        return [np.zeros(p, dtype=int), np.zeros(m, dtype=int)]
    row_of_entry = np.repeat(np.eye(p), m, axis=0)
    column_of_entry = np.tile(np.eye(m), (p, 1))
    covering = LinearConstraint(np.hstack([row_of_entry, column_of_entry]), multiplicities.ravel())
    powers = milp(np.ones(p + m), constraints=covering, integrality=1).x
    return np.split(powers.round().astype(int), [p])


def seems_non_minimal(
    factors: Sequence[Factor], parameters: Parameters, numerator: Callable[[complex], Array]
) -> bool:
    """Return whether ``L^-1 N R^-1`` seems to have a pole more often than the plant does.

    That happens where two factors in one row or column agree in value, though not in form. It also
    happens where the rows of N that have a factor, or the columns, are dependent at its root.
    `numerator` gives N at a point z.
    """
    for first, second in combinations(factors, 2):
        in_one_column = (first.entries.any(axis=0) & second.entries.any(axis=0)).any()
        in_one_row = (first.entries.any(axis=1) & second.entries.any(axis=1)).any()
        only_in_one_entry = np.count_nonzero(first.entries + second.entries) == 1
        can_be_shared = (in_one_column or in_one_row) and not only_in_one_entry
        if can_be_shared and len(shared_poles([first.model, second.model], parameters)):
            return True
    for factor in factors:
        if not factor.covered.any():
            continue
        for pole in _poles(factor.model, parameters):
            # An entry that L and R cover more than enough has the factor in its numerator.
            N = np.where(factor.entries == factor.covered, numerator(pole), 0)
            if _are_dependent(N[factor.rows > 0]) or _are_dependent(N.T[factor.columns > 0]):
                return True
    return False


def _are_dependent(rows: Array) -> bool:
    """Return whether some rows are linearly dependent, by their equilibrated numerical rank."""
    if len(rows) < 2 or not np.abs(rows).max() < _HUGE:
        return False
    column_scales, row_scales = signal_sizes(np.abs(rows))
    equilibrated = rows * column_scales / row_scales[:, None]
    return np.linalg.matrix_rank(equilibrated, _ZERO_TOLERANCE) < len(rows)
