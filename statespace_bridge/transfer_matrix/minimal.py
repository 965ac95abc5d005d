"""Remove the copies of a pole that several entries of a transfer matrix share.

Each repeated pole is treated alone. Integrals of the resolvent around it give the Hankel matrix of
its partial fractions, whose rank is how often the plant really has that pole (Ho and Kalman,
"Effective construction of linear state-variable models from input/output functions", 1966). The
other poles are not touched. A staircase form would lose them to rounding when sampling is fast.

That rank rests on a tolerance, so no proof may rest on it. A copy is certain only where exact
arithmetic on the user's own coefficients leaves no more poles there than were kept.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, reduce
from itertools import chain, combinations, product
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from polyrobust.checks import Array
from polyrobust.polynomials.exact import Exact
from statespace_bridge.systems.matrices import Vertex, signal_sizes
from statespace_bridge.systems.state_space import System

_ALIKE = 1e-3  # poles this near, as a share of their rate, are examined together
_SPLIT = 1e-5  # rounding parts a repeated integrator by this share of the fastest rate
_BLUR, _CLEAR = 1e-12, 10  # a zero is apart from a pole at so many times its uncertainty
_MAX_BY_MINORS = 16  # entries
_POINTS = 64  # on each circle; the integral's error halves with each
_HIDDEN = 1e-7  # a mode that gives less than this share of the gain around its pole is a copy
_DIED_AWAY = 1e-3  # a pole that decays to this within the dead time is left as it is


class Description(NamedTuple):
    """What the user gave, beside a realisation.

    Attributes
    ----------
    zeros : ndarray
        Those of the entries.
    poles : callable
        Gives all the plant's poles, each at least as often as it has it.
    """

    zeros: Array
    poles: Callable[[], Array]


Fractions = Mapping[tuple[int, int], Sequence[Exact]]  # num and den, equally long and descending


def exact_poles(entries: Fractions, by_minors: bool) -> Array:
    """The roots of the least common denominator of all minors, which is MacFarlane's rule.

    Dead times can raise a rank. Without `by_minors`, only a row or a column shares a pole.
    """
    import sympy
    from sympy.polys.matrices import DomainMatrix

    field, _ = sympy.field("x", sympy.QQ)
    p, m = np.max(list(entries), axis=0) + 1
    G = np.full((p, m), field.zero)
    for place, fraction in entries.items():
        num, den = (
            field(field.ring.from_list(c.numerators.tolist())) / c.denominator for c in fraction
        )
        G[place] = num / den

    def common_denominator(values: Iterable[Any]) -> Any:
        return reduce(lambda x, y: x.lcm(y), (value.denom for value in values))

    def minor(rows: Any, columns: Any) -> Any:
        return DomainMatrix(
            G[np.ix_(rows, columns)].tolist(), (len(rows),) * 2, field.to_domain()
        ).det()

    if by_minors and p * m <= _MAX_BY_MINORS:
        sizes = range(1, min(p, m) + 1)
        places = (product(combinations(range(p), k), combinations(range(m), k)) for k in sizes)
        polynomial = common_denominator(minor(*place) for place in chain(*places))
    else:
        by_row, by_column = (reduce(operator.mul, map(common_denominator, M)) for M in (G, G.T))
        polynomial = by_row.gcd(by_column)
    factors = polynomial.sqf_list()[1]
    roots = (np.tile(np.roots(list(map(float, c.monic().to_dense()))), k) for c, k in factors)
    return np.concatenate([np.zeros(0, dtype=complex), *roots])


def reduced(
    plant: Vertex, dt: float, given: Description, project: Callable[[Vertex, Array], Vertex]
) -> System:
    """The system without its copies. If some were not certain, it keeps the one that has them."""
    likely, certain = minimal_projectors(plant, dt, given)
    system, unreduced = (System(project(plant, P), dt, rounded=True) for P in (likely, certain))
    return system if np.array_equal(likely, certain) else replace(system, unreduced=unreduced)


def minimal_projectors(plant: Vertex, dt: float, given: Description) -> tuple[Array, Array]:
    """Projectors that keep the response. One drops all copies, and one those that are certain."""
    A, n = plant[0], len(plant[0])
    poles, zeros = np.linalg.eigvals(A), given.zeros
    rates = np.abs(poles - bool(dt))
    distances, scale = np.abs(poles[:, None] - poles), 1 if dt else rates.max() or 1
    count, groups = connected_components(distances <= _ALIKE * rates + _SPLIT * scale)
    likely, certain = np.eye(n, dtype=complex), np.eye(n, dtype=complex)
    real_poles = cache(given.poles)
    for own in (groups == group for group in range(count)):
        centre = poles[own].mean()
        delay = max(np.sum(np.abs(poles) < abs(centre) / 2), 1)
        if own.sum() == 1 or (dt and abs(centre) ** delay < _DIED_AWAY):
            continue
        gap = np.abs(poles[~own] - centre).min(initial=abs(centre) / n if dt else scale)
        # From beyond a zero, the pole next to it would seem to be hidden.
        to_zeros, blur = np.abs(zeros - centre), np.abs(poles[own] - centre).max() + _BLUR * scale
        gap = to_zeros[to_zeros > _CLEAR * blur].min(initial=gap)
        copies = _copies(plant, centre, gap / 2, own.sum())
        likely -= copies
        dropped = round(np.trace(copies).real)
        if dropped and np.sum(np.abs(real_poles() - centre) < gap / 2) <= own.sum() - dropped:
            certain -= copies
    return likely.real, certain.real


def _copies(plant: Vertex, centre: complex, radius: float, repeats: int) -> Array:
    """The projector onto the hidden modes among those inside a circle."""
    A, B, C, _ = plant
    turns = np.exp(2j * np.pi * np.arange(_POINTS) / _POINTS)
    resolvents = np.linalg.inv((centre + radius * turns)[:, None, None] * np.eye(len(A)) - A)
    moments = np.tensordot(turns ** np.arange(1, repeats + 1)[:, None], resolvents, 1) / _POINTS
    inputs, outputs = signal_sizes(np.abs(C @ resolvents @ B).mean(axis=0))
    reached = np.hstack(list(moments @ B * inputs))
    seen = np.vstack(list(C / outputs[:, None] @ moments)) * radius
    left, hankel, right = np.linalg.svd(seen @ reached, full_matrices=False)
    real = hankel > _HIDDEN
    if real.sum() >= repeats:
        return np.zeros(A.shape)
    kept = reached @ right[real].conj().T / hankel[real] @ left[:, real].conj().T @ seen
    return moments[0] * radius - kept
