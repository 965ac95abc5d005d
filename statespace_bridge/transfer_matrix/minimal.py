"""This module removes the non-minimal modes that arise when entries of a matrix share a pole.

Each cluster of poles is treated alone. On a circle of radius r around its centre c, the trapezoidal
rule gives the contour integrals of the resolvent, each of shape (n, n)::

    M_k = mean over |t| = 1 of  t^(k+1) ((c + r t) I - A)^-1,      k = 0, 1, ...

``r M_0`` is the spectral projector onto the cluster. With ``R = [M_0 B, M_1 B, ...]`` and
``O = r [C M_0; C M_1; ...]``, ``H = O R`` is the Hankel matrix of the cluster's partial fractions.
Its rank is how often the plant really has that pole (Ho and Kalman, "Effective construction of
linear state-variable models from input/output functions", 1966), and ``R H^+ O`` projects onto
those modes. The other poles are not touched. A staircase form would lose them to rounding when
sampling is fast.

That rank rests on a tolerance, so no proof may rest on it. A mode is certainly non-minimal only
where exact arithmetic on the user's coefficients leaves no more poles there than were kept.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, reduce
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from polyrobust.checks import Array
from polyrobust.polynomials.exact import Exact
from statespace_bridge.systems.matrices import Vertex, signal_sizes
from statespace_bridge.systems.state_space import System

_CLUSTER_WIDTH = 1e-3  # poles this near, as a fraction of their rate, form one cluster
_INTEGRATOR_SCATTER = 1e-5  # rounding splits a repeated integrator by this, times the fastest rate
_POLE_ROUNDING = 1e-12  # the least uncertainty of a pole, as a fraction of the fastest rate
_ZERO_SEPARATION = 10  # a zero is distinct from a pole at so many times the pole's uncertainty
_MAX_ENTRIES_FOR_MINORS = 16  # a larger matrix has too many minors to compute exactly
_QUADRATURE_POINTS = 64  # on each circle; the integral's error halves with each
_RANK_TOLERANCE = 1e-7  # a mode below this fraction of the gain around its pole is non-minimal
_DIED_AWAY = 1e-3  # a mode that decays to this within the dead time is left as it is


class Description(NamedTuple):
    """A description holds what the user's transfer functions tell, apart from any realisation.

    Attributes
    ----------
    zeros : ndarray
        The zeros of all the entries.
    poles : callable
        Returns all the plant's poles, each at least as often as the plant has it.
    """

    zeros: Array
    poles: Callable[[], Array]


# The numerator and the denominator of each entry, equally long and descending, by row and column.
Fractions = Mapping[tuple[int, int], Sequence[Exact]]


def exact_poles(entries: Fractions, by_minors: bool) -> Array:
    """Return the poles of a transfer matrix, with multiplicities from exact arithmetic.

    They are the roots of the least common denominator of all minors, which is MacFarlane's rule.
    Dead times can raise a rank, so without `by_minors` only a row or a column shares a pole, and
    the multiplicities are upper bounds. So they are for a large matrix.
    """
    import sympy

    field, _ = sympy.field("x", sympy.QQ)
    p, m = np.max(list(entries), axis=0) + 1
    G = np.full((p, m), field.zero)
    for position, fraction in entries.items():
        numerator, denominator = (
            field(field.ring.from_list(c.numerators.tolist())) / c.denominator for c in fraction
        )
        G[position] = numerator / denominator

    if by_minors and p * m <= _MAX_ENTRIES_FOR_MINORS:
        pole_polynomial = _common_denominator(_minors(G, field))
    else:
        # The pole polynomial divides the product of the rows' denominators, and of the columns'.
        by_row = reduce(operator.mul, map(_common_denominator, G))
        by_column = reduce(operator.mul, map(_common_denominator, G.T))
        pole_polynomial = by_row.gcd(by_column)

    poles = [np.zeros(0, dtype=complex)]
    _, square_free_factors = pole_polynomial.sqf_list()
    for factor, multiplicity in square_free_factors:
        roots = np.roots([float(c) for c in factor.monic().to_dense()])
        poles.append(np.tile(roots, multiplicity))
    return np.concatenate(poles)


def _common_denominator(fractions: Iterable[Any]) -> Any:
    """Return the least common denominator of some elements of a SymPy field of fractions."""
    return reduce(lambda x, y: x.lcm(y), (fraction.denom for fraction in fractions))


def _minors(G: Array, field: Any) -> Iterator[Any]:
    """Yield the minors of every size of a (p, m) array of elements of a SymPy field."""
    from sympy.polys.matrices import DomainMatrix

    p, m = G.shape
    for size in range(1, min(p, m) + 1):
        for rows, columns in product(combinations(range(p), size), combinations(range(m), size)):
            submatrix = G[np.ix_(rows, columns)].tolist()
            yield DomainMatrix(submatrix, (size, size), field.to_domain()).det()


def reduced(
    plant: Vertex, dt: float, description: Description, project: Callable[[Vertex, Array], Vertex]
) -> System:
    """Return the system without its non-minimal modes. `project` applies a projector to it.

    If some of those modes are not certainly non-minimal, its `unreduced` still has them.
    """
    likely, certain = minimal_projectors(plant, dt, description)
    system = System(project(plant, likely), dt, rounded=True)
    unreduced = System(project(plant, certain), dt, rounded=True)
    return system if np.array_equal(likely, certain) else replace(system, unreduced=unreduced)


def minimal_projectors(plant: Vertex, dt: float, description: Description) -> tuple[Array, Array]:
    """Return two (n, n) projectors of the state that keep the system's transfer matrix.

    The first drops every mode that seems non-minimal, and the second only those that certainly are.
    """
    n = len(plant[0])
    poles = np.linalg.eigvals(plant[0])
    clusters, fastest_rate = _clusters(poles, dt)
    likely = np.eye(n, dtype=complex)
    certain = np.eye(n, dtype=complex)
    true_poles = cache(description.poles)
    for in_cluster in clusters:
        size = in_cluster.sum()
        centre = poles[in_cluster].mean()
        if size == 1 or (dt and _dies_within_dead_time(centre, poles)):
            continue
        radius = _contour_radius(poles, in_cluster, description.zeros, dt, fastest_rate)
        non_minimal = _non_minimal_projector(plant, centre, radius, size)
        likely -= non_minimal
        dropped = round(np.trace(non_minimal).real)
        if dropped and np.sum(np.abs(true_poles() - centre) < radius) <= size - dropped:
            certain -= non_minimal
    return likely.real, certain.real


def _clusters(poles: Array, dt: float) -> tuple[list[Array], float]:
    """Return a mask for each cluster of nearly equal poles, and the fastest rate of the system.

    In discrete time that rate is taken as 1 per sample.
    """
    if dt:
        rates = np.abs(poles - 1)
        fastest_rate = 1
    else:
        rates = np.abs(poles)
        fastest_rate = rates.max() or 1
    distances = np.abs(poles[:, None] - poles)
    are_near = distances <= _CLUSTER_WIDTH * rates + _INTEGRATOR_SCATTER * fastest_rate
    count, labels = connected_components(are_near)
    return [labels == label for label in range(count)], fastest_rate


def _dies_within_dead_time(pole: complex, poles: Array) -> bool:
    """Return whether a discrete mode dies away within the delay that much faster poles make."""
    delay_samples: Any = max(np.sum(np.abs(poles) < abs(pole) / 2), 1)
    return bool(abs(pole) ** delay_samples < _DIED_AWAY)


def _contour_radius(
    poles: Array, in_cluster: Array, zeros: Array, dt: float, fastest_rate: float
) -> float:
    """Return half the distance from a cluster's centre to the nearest other pole or zero."""
    centre = poles[in_cluster].mean()
    largest_gap = abs(centre) / len(poles) if dt else fastest_rate
    gap = np.abs(poles[~in_cluster] - centre).min(initial=largest_gap)
    # From beyond a zero, the pole next to it would seem to be cancelled.
    to_zeros = np.abs(zeros - centre)
    uncertainty = np.abs(poles[in_cluster] - centre).max() + _POLE_ROUNDING * fastest_rate
    gap = to_zeros[to_zeros > _ZERO_SEPARATION * uncertainty].min(initial=gap)
    return gap / 2


def _non_minimal_projector(plant: Vertex, centre: complex, radius: float, size: int) -> Array:
    """Return the projector ``r M_0 - R H^+ O`` onto the non-minimal modes inside a circle.

    The circle holds `size` eigenvalues of A. The inputs and outputs are scaled to unit gain on it.
    """
    A, B, C, _ = plant
    t = np.exp(2j * np.pi * np.arange(_QUADRATURE_POINTS) / _QUADRATURE_POINTS)
    resolvents = np.linalg.inv((centre + radius * t)[:, None, None] * np.eye(len(A)) - A)
    M = np.tensordot(t ** np.arange(1, size + 1)[:, None], resolvents, 1) / _QUADRATURE_POINTS
    input_scales, output_scales = signal_sizes(np.abs(C @ resolvents @ B).mean(axis=0))
    reachability = np.hstack(list(M @ B * input_scales))
    observability = np.vstack(list(C / output_scales[:, None] @ M)) * radius
    U, sigma, Vh = np.linalg.svd(observability @ reachability, full_matrices=False)
    kept = sigma > _RANK_TOLERANCE
    if kept.sum() >= size:
        return np.zeros(A.shape)
    minimal = reachability @ Vh[kept].conj().T / sigma[kept] @ U[:, kept].conj().T @ observability
    return M[0] * radius - minimal
