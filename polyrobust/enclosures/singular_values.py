"""Are a loop's equations solvable all over a patch, and is their gain under a limit there?

On a patch, M is a polynomial of degree 2 in the parameters and in the place along the arc, plus a
remainder in each entry. Times the inverse at the centre, the equations read ``X = N [X; w]`` with a
small N. If the sizes of its entries contract, no member has a pole on the arc. X is then a known
polynomial too, plus an error that the same contraction bounds. The largest singular value is
convex, so the linear terms peak at a corner. A norm bounds the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, product
from typing import NamedTuple, cast

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.system_matrix import (
    DEGREE,
    DeadTime,
    PolynomialTerm,
    SystemMatrix,
    capped,
    fixed_point,
    influences,
)
from polyrobust.enclosures.taylor import Monomials, TaylorModel
from polyrobust.enclosures.value_sets import (
    Contour,
    Nodes,
    ValueSet,
    delayed_values,
    largest_power,
    or_disk,
    values_on,
)
from polyrobust.enclosures.zero_exclusion import LINEAR_DOUBT, NodeTests
from polyrobust.polynomials.exact import EPS
from polyrobust.polynomials.expansions import Polynomials, delta_polynomials
from polyrobust.polynomials.root_bounds import logarithm

_MAX_BY_CORNERS = 6  # variables; of more, norms bound the linear terms too
_QUARTER_TURN = 0.21  # over exp(-pi / 2)


@dataclass(frozen=True)
class GainCondition:
    """Is the gain under a limit, on a band of a contour? With no limit: is it finite?

    `limit` gives its least on each arc ``t +- half``.
    """

    contour: Contour
    limit: Callable[[Array, Array], Array] | None = None
    band: tuple[float, float] = (0.0, 1.0)
    has_sectors = False

    def numbers(self, equations: SystemMatrix) -> int:
        return equations.matrix.coefficients[:, 0].size // 2

    def test(self, equations: SystemMatrix, patches: Nodes) -> NodeTests:
        solved = _Solved(_Pencil.on(equations, self.contour, patches), equations.unknowns)
        if self.limit is None:
            return solved.contraction()
        limit = self.limit(patches.t, patches.half)
        return solved.under(limit, self.limit(patches.t, 0 * patches.half) - limit)

    def degree(self, member: SystemMatrix) -> int:
        return member.degree

    def phases(self, member: SystemMatrix, patches: Nodes) -> tuple[Array, Array]:
        """``|ln det(I - N)|`` is under ``-ln det(I - |N|)``, term by term of its series."""
        pencil, n = _Pencil.on(member, self.contour, patches), member.unknowns
        solved = _Solved(pencil, n)
        turning = np.linalg.det(np.eye(n) - capped(solved.gain))
        clear = solved.contracts & (turning > _QUARTER_TURN)
        return np.linalg.slogdet(pencil.terms[:, 0, :n, :n])[0], clear


class _Pencil(NamedTuple):
    """M on each patch. The place along the arc is the last variable.

    Attributes
    ----------
    terms : ndarray, shape (patches, monomials, rows, columns)
    rests : ndarray, shape (patches, variables, rows, columns)
        The parts of the remainder.
    """

    terms: Array
    rests: Array
    monomials: Monomials

    @classmethod
    def on(cls, equations: SystemMatrix, contour: Contour, patches: Nodes) -> _Pencil:
        matrix, own, states = equations.matrix, equations.matrix.monomials, equations.state_rows
        v, count, shape = own.variables, len(patches), matrix.shape[1:]
        monomials = Monomials.of(tuple(range(v + 1)), DEGREE)
        places = [monomials.factors[factors] for factors in own.factors]
        on_arc = [monomials.factors[(*factors, v)] for factors in list(own.factors)[: 1 + v]]
        terms = np.zeros((count, len(monomials.orders), *shape), dtype=complex)
        rests = np.zeros((count, v + 1, *shape))
        terms[:, places] = matrix.coefficients.swapaxes(0, 1)[patches.cell]
        rests[:, : max(v, 1)] = matrix.errors.swapaxes(0, 1)[patches.cell]
        z, step, sag = contour.arcs(patches.t, patches.half)
        terms[:, 0, states, states] -= z[:, None]
        terms[:, on_arc[0], states, states] = -step[:, None]
        rests[:, v, states, states] += sag[:, None] + 4 * EPS * np.abs(z[:, None])
        for term, values in _values(equations.terms, contour, patches):
            entry, rest = terms[..., term.row, term.column], rests[..., term.row, term.column]
            entry[:, places] += values.polynomial
            entry[:, on_arc] += values.along[:, : 1 + v]
            rest[:, : max(v, 1)] += values.cell_radius
            rest[:, v] += values.arc_radius + np.abs(values.along[:, 1 + v :]).sum(axis=1)
        overflowed = ~np.isfinite(terms).all(axis=(1, 2, 3))
        terms[overflowed], rests[overflowed] = np.eye(shape[0], shape[1]), np.inf
        return cls(terms, rests, monomials)


def _values(
    terms: Sequence[PolynomialTerm], contour: Contour, patches: Nodes
) -> Iterator[tuple[PolynomialTerm, ValueSet]]:
    """Terms of one form are evaluated at once, as if each had cells of its own."""

    def form(term: PolynomialTerm) -> tuple[int, bool]:
        return term.degree, term.delay is not None

    def joined(models: Iterable[TaylorModel]) -> TaylorModel:
        return TaylorModel.concatenate(list(models), 1)

    for (degree, is_delayed), group in groupby(sorted(terms, key=form), form):
        alike = list(group)
        basis, cells = delta_polynomials(degree), alike[0].polynomial.shape[0]
        each = Nodes.joined(
            [replace(patches, cell=patches.cell + k * cells) for k in range(len(alike))]
        )
        c = joined(term.polynomial for term in alike)
        if is_delayed:
            samples, offsets, *sizes = zip(*(cast(DeadTime, term.delay) for term in alike))
            delay = DeadTime(np.concatenate(samples), joined(offsets), *map(np.vstack, sizes))
            values = _delayed(basis, contour, c, delay, each)
        else:
            values = values_on(basis, contour, c, each)
        yield from zip(alike, map(ValueSet, *(np.split(x, len(alike)) for x in values)))


def _delayed(
    basis: Polynomials, contour: Contour, c: TaylorModel, delay: DeadTime, patches: Nodes
) -> ValueSet:
    samples = delay.offset.shifted(delay.samples)
    values = delayed_values(basis, contour, c, samples[None], patches)
    if not delay.b.any():
        return values
    (z, step, sag), cell = contour.arcs(patches.t, patches.half), patches.cell
    reach = np.abs(step) + sag
    gap = np.abs(z - 1) + reach
    bend = np.abs(z - 1 - logarithm(z)) + reach * gap / np.maximum(np.abs(z) - reach, 0)
    around = np.minimum(delay.offset.radius, 0.5)[cell, None]  # aliasing repeats with each sample
    sizes = gap[:, None] * (around * delay.w[cell] + delay.jump[cell])
    sizes += bend[:, None] * around * delay.b[cell]
    longest = (delay.samples + delay.offset.radius + 1)[cell]
    missed = (np.vander(gap, c.shape[-1]) * sizes).sum(axis=1) + 8 * EPS * sizes.sum(axis=1)
    power, lasting = largest_power(contour, patches, longest)
    missed, by_arc = missed * power, 1 - lasting * (1 - reach / gap)
    causes = samples.attribution[:, cell].T
    values = values._replace(
        arc_radius=values.arc_radius + missed * by_arc,
        cell_radius=values.cell_radius + (missed * (1 - by_arc))[:, None] * causes,
    )
    disk = delay.size[cell, 0] * power * np.maximum(np.abs(z) + reach, 1) ** basis.degree
    is_better = (disk > 0) & ~(values.arc_radius + values.cell_radius.sum(axis=1) < disk)
    turning = delay.offset.radius[cell] * np.abs(logarithm(z))
    by_delay = lasting * turning / (turning + longest * reach)
    return or_disk(values, is_better, disk, by_delay, causes)


class _Solved:
    """``[X; outputs] = N [X; w]``, where N is `terms`, to within `loose`."""

    def __init__(self, pencil: _Pencil, unknowns: int) -> None:
        terms, self.rests, self.monomials = pencil
        n = self.n = unknowns
        inverse = -np.linalg.inv(terms[:, 0, :n, :n])
        self.inverse = np.abs(inverse)
        self.loose = self.rests.sum(axis=1)
        self.loose += 16 * (n + terms.shape[1]) * EPS * np.abs(terms).sum(axis=1)
        self.loose[:, :n] = self.inverse @ self.loose[:, :n]
        self.terms = terms.copy()
        self.terms[:, :, :n] = inverse[:, None] @ terms[:, :, :n]
        self.loose[:, :n, :n] += np.abs(self.terms[:, 0, :n, :n] + np.eye(n))
        self.terms[:, 0, :n, :n] = 0
        self.sizes = np.abs(self.terms)
        self.whole = self.sizes.sum(axis=1) + self.loose
        self.gain = self.whole[:, :n, :n]

    @cached_property
    def contracts(self) -> Array:
        return np.isfinite(fixed_point(self.gain, np.ones((*self.gain.shape[:2], 1)))[:, 0, 0])

    @cached_property
    def causes(self) -> Array:
        """Each variable's part in the spectral radius of `gain`."""
        n, weights = self.n, influences(self.gain)
        by_term = np.einsum("pmij,pij->pm", self.sizes[:, :, :n, :n], weights)
        on_rests = self.inverse.swapaxes(1, 2) @ weights
        by_rest = np.einsum("pvij,pij->pv", capped(self.rests[:, :, :n, :n]), on_rests)
        return np.nan_to_num(by_term @ self.monomials.shares + by_rest) + 1e-300

    def contraction(self) -> NodeTests:
        causes = self.causes
        margin = np.where(self.contracts, 1, np.minimum(1 - causes.sum(axis=1), 0))
        return NodeTests(margin, causes[:, -1], 0 * margin, causes[:, :-1], 0 * causes[:, :-1])

    def _series(self) -> tuple[Array, Array]:
        """``[X; outputs]`` by monomial, and the size of ``[X; w]`` by order."""
        n, v, N = self.n, self.monomials.variables, self.terms
        count, _, rows, columns = N.shape
        centre = np.concatenate([N[:, 0, :n, n:], np.tile(np.eye(columns - n), (count, 1, 1))], 1)
        Z = (N.reshape(count, -1, columns) @ centre).reshape(count, -1, rows, columns - n)
        linear = Z[:, 1 : 1 + v, :n].swapaxes(1, 2).reshape(count, n, -1)
        pairs = (N[:, 1 : 1 + v, :, :n].reshape(count, -1, n) @ linear).reshape(
            count, v, rows, v, -1
        )
        pairs, (i, j) = pairs.swapaxes(2, 3), np.triu_indices(v)
        Z[:, 1 + v :] += pairs[:, i, j] + pairs[:, j, i] * (i != j)[:, None, None]
        Z[:, 1:, n:] += N[:, :1, n:, :n] @ Z[:, 1:, :n]
        sizes = np.zeros((DEGREE + 1, count, columns, columns - n))
        sizes[:, :, :n] = np.tensordot(self.monomials.by_order, np.abs(Z[:, :, :n]), (1, 1))
        sizes[0] = np.abs(centre)
        return Z, sizes

    def under(self, limit: Array, lost_to_arc: Array) -> NodeTests:
        """`lost_to_arc` is what a shorter arc would add to the limit."""
        n, v, (Z, X) = self.n, self.monomials.variables, self._series()
        N = np.tensordot(self.monomials.by_order, self.sizes, (1, 1))
        lost = N[1] @ X[2] + N[2] @ (X[1] + X[2]) + self.loose @ X.sum(axis=0)
        radius = self.whole[:, n:, :n] @ fixed_point(self.gain, lost[:, :n]) + lost[:, n:]
        G, sizes = Z[:, :, n:], np.linalg.norm(Z[:, :, n:], axis=(2, 3))
        rest = _largest_gain(np.abs(G[:, 1 + v :]).sum(axis=1) + radius)
        bound = _largest_gain(np.abs(G).sum(axis=1) + radius)  # as if every phase were free
        bound = np.minimum(bound, _largest_gain(G[:, 0]) + sizes[:, 1 : 1 + v].sum(axis=1) + rest)
        corner, near = np.zeros((len(G), v)), (bound * (1 + 1e-12) >= limit) & np.isfinite(bound)
        peak, corner[near] = _linear_peak(G[near, : 1 + v])
        bound[near] = np.minimum(bound[near], peak + rest[near])
        margin = 1 - bound * (1 + 1e-12) / limit

        # A remainder acts on the outputs through its row, and is driven by its column.
        seen = (self.sizes[:, 0, n:, :n] @ self.inverse).sum(axis=1)
        seen = np.pad(seen, ((0, 0), (0, G.shape[2])), constant_values=1)
        direct = np.einsum("pvij,pi,pj->pv", capped(self.rests), seen, X[0].sum(axis=2))
        direct /= math.sqrt(G[0, 0].size)
        indirect = np.maximum(np.linalg.norm(radius, axis=(1, 2)) - direct.sum(axis=1), 0)
        weights = np.where(self.monomials.orders > 1, 1, LINEAR_DOUBT)
        causes = self.causes / self.causes.sum(axis=1, keepdims=True)
        doubts = (sizes * weights) @ self.monomials.shares + direct + indirect[:, None] * causes
        doubts[:, -1] += lost_to_arc
        tests = NodeTests(
            margin,
            doubts[:, -1] / limit,
            0 * margin,
            doubts[:, :-1] / limit[:, None],
            corner[:, :-1],
        )
        failed = ~np.isfinite(margin)
        unsolved = self.contraction()._replace(margin=-1 - self.causes.sum(axis=1))
        return NodeTests(*(np.where(failed, x.T, y.T).T for x, y in zip(unsolved, tests)))


def _largest_gain(M: Array) -> Array:
    """Infinite where an entry is not finite."""
    is_finite = np.isfinite(M).all(axis=(-2, -1))
    return np.where(is_finite, singular_values(np.nan_to_num(M, posinf=0))[..., 0], np.inf)


def singular_values(M: Array) -> Array:
    """The largest two of each matrix, or the only one."""
    if min(M.shape[-2:]) == 1:
        return np.linalg.norm(M, axis=(-2, -1))[..., None]
    tall = M if M.shape[-2] >= M.shape[-1] else M.swapaxes(-1, -2)
    if tall.shape[-1] > 2:
        return np.sqrt(np.abs(np.linalg.eigvalsh(tall.conj().swapaxes(-1, -2) @ tall)[..., :-3:-1]))
    left, right = tall[..., 0], tall[..., 1]
    first, second = np.vecdot(left, left).real, np.vecdot(right, right).real
    spread = np.hypot(first - second, 2 * np.abs(np.vecdot(left, right)))
    return np.sqrt(np.abs((first + second)[..., None] + spread[..., None] * [1, -1]) / 2)


def _linear_peak(G: Array) -> tuple[Array, Array]:
    """Of ``G[0] + x @ G[1:]`` on the cube, and the corner where that is. Patches come first."""
    loose = max(G.shape[1] - 1 - _MAX_BY_CORNERS, 0)
    signs = np.array(list(product((-1.0, 1.0), repeat=G.shape[1] - 1 - loose)))
    gains = _largest_gain(G[:, 0] + np.tensordot(signs, G[:, 1 + loose :], (1, 1)))
    others = np.linalg.norm(G[:, 1 : 1 + loose], axis=(2, 3)).sum(axis=1)
    return gains.max(axis=0) + others, np.pad(signs[gains.argmax(axis=0)], ((0, 0), (loose, 0)))
