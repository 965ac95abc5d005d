"""Taylor models: a function of parameters, enclosed over a cell of their box.

On a cell, each parameter is ``centre + half_width x`` with x in [-1, 1]. A Taylor model is a
polynomial of low degree in those x, and a remainder that bounds how far the true function can be
from it anywhere in the cell (Makino and Berz). Arithmetic keeps the terms up to that degree, and
adds the rest to the remainder, together with its own rounding. Unlike plain intervals, this keeps
track of which quantities move together, so the remainder shrinks with a power of the cell's size.

The remainder is kept as a sum of parts, one charged to each parameter. Only the sum matters to a
proof. The parts tell which side of a cell is worth halving.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain, combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import Array
from polyrobust.polynomials.exact import EPS

_DEGREES = ((0, 0), (2, 5), (4, 4), (14, 3), (math.inf, 2))  # for up to so many variables
_LIBRARY_ERROR = 8 * EPS  # allowed to NumPy's exp, log, sin and so on
_UPWARD = 1 + 1e-13  # covers the rounding in computing a remainder


@dataclass(frozen=True, eq=False)
class Monomials:
    """The monomials of some variables up to a degree: 1, then the variables, and so on.

    A model holds only those of the variables that it depends on, which `sides` lists.
    """

    sides: tuple[int, ...]
    degree: int

    @staticmethod
    @lru_cache(maxsize=4096)
    def of(sides: tuple[int, ...], degree: int) -> Monomials:
        return Monomials(sides, degree)

    @staticmethod
    def for_box(variables: int) -> Monomials:
        """Those of all the variables, up to the highest degree that is affordable."""
        degree = next(degree for most, degree in _DEGREES if variables <= most)
        return Monomials.of(tuple(range(variables)), degree)

    @property
    def variables(self) -> int:
        return len(self.sides)

    @cached_property
    def factors(self) -> dict[tuple[int, ...], int]:
        """Each monomial's place, by the sides that it is the product of."""
        orders = (combinations_with_replacement(self.sides, k) for k in range(self.degree + 1))
        return {factors: place for place, factors in enumerate(chain(*orders))}

    @cached_property
    def exponents(self) -> Array:
        return np.array([[f.count(side) for side in self.sides] for f in self.factors], dtype=int)

    @cached_property
    def orders(self) -> Array:
        return self.exponents.sum(axis=1)

    @cached_property
    def shares(self) -> Array:
        """Each variable's part in each monomial."""
        return self.exponents / np.maximum(self.orders, 1)[:, None]

    @cached_property
    def by_order(self) -> Array:
        """Sums the monomials of each order."""
        return (np.arange(self.degree + 1)[:, None] == self.orders) * 1.0

    @cached_property
    def divisions(self) -> list[tuple[Array, Array]]:
        """For each monomial, the pairs whose product it is. The first pair is 1 and itself."""
        i, j, summed = _product_table(self, self, self)
        pairs = map(np.sort, np.split(summed.indices, summed.indptr[1:-1]))
        return [(i[own], j[own]) for own in pairs]

    @cached_property
    def by_variable(self) -> Array:
        """Charges each monomial to its variables. Linear ones, which are exact, count little."""
        return (self.exponents * np.where(self.orders > 1, 1.0, 1e-3)[:, None]).T


@lru_cache(maxsize=4096)
def _places(own: Monomials, more: Monomials) -> tuple[list[int], list[int]]:
    """Where some monomials, and the parts of their remainder, go among more of them."""
    parts = [more.sides.index(side) for side in own.sides] or [0]
    return [more.factors[factors] for factors in own.factors], parts


def _union(models: Sequence[TaylorModel]) -> Monomials:
    if all(model.monomials is models[0].monomials for model in models):
        return models[0].monomials
    sides = sorted({side for model in models for side in model.monomials.sides})
    return Monomials.of(tuple(sides), models[0].monomials.degree)


@lru_cache(maxsize=4096)
def _product_table(left: Monomials, right: Monomials, both: Monomials) -> tuple[Array, Array, Any]:
    """The pairs of monomials whose product is kept, and the sparse matrix that adds them up."""
    from scipy.sparse import csr_array

    i, j = np.nonzero(left.orders[:, None] + right.orders <= both.degree)
    first, second = list(left.factors), list(right.factors)
    k = [both.factors[tuple(sorted(first[a] + second[b]))] for a, b in zip(i, j)]
    return i, j, csr_array((np.ones(len(k)), (k, np.arange(len(k)))), (len(both.factors), len(k)))


def _combine(weights: Array, stack: Array) -> Array:
    """Linear combinations along the first axis."""
    flat = stack.reshape(len(stack), math.prod(stack.shape[1:]))
    return (weights @ flat).reshape(weights.shape[0], *stack.shape[1:])


@dataclass(frozen=True, eq=False)
class TaylorModel:
    """An array of Taylor models. Its first axis runs over the cells; indexing is on the others.

    Attributes
    ----------
    coefficients : ndarray, shape (monomials, cells, ...)
    errors : ndarray, shape (variables, cells, ...)
        The parts of the remainder. They are not finite where the function may be undefined.
    """

    monomials: Monomials
    coefficients: Array
    errors: Array

    __array_ufunc__ = None  # so that ``array * model`` comes here

    @classmethod
    def variables(cls, low: Array, high: Array) -> list[TaylorModel]:
        """One model for each column of the cells' corners."""
        varying = np.flatnonzero((low < high).any(axis=0)).tolist()
        degree, centre = Monomials.for_box(len(varying)).degree, (low + high) / 2
        half = np.maximum(high - centre, centre - low) * (1 + 2 * EPS)
        models = []
        for column in range(low.shape[1]):
            sides = (varying.index(column),) if column in varying else ()
            coefficients = np.zeros((1 + degree * len(sides), len(low)))
            coefficients[:1], coefficients[1:2] = centre[:, column], half[:, column]
            models.append(cls(Monomials.of(sides, degree), coefficients, np.zeros((1, len(low)))))
        return models

    @classmethod
    def concatenate(cls, parts: Sequence[TaylorModel], axis: int = -1) -> TaylorModel:
        """Join along one of the last axes."""
        monomials = _union(parts)
        parts = [part.extended(monomials) for part in parts]
        coefficients = np.concatenate([part.coefficients for part in parts], axis)
        return cls(monomials, coefficients, np.concatenate([part.errors for part in parts], axis))

    def extended(self, monomials: Monomials) -> TaylorModel:
        """The same models, written in more variables."""
        if monomials is self.monomials:
            return self
        coefficients = np.zeros((len(monomials.factors), *self.shape))
        errors = np.zeros((max(monomials.variables, 1), *self.shape))
        places, parts = _places(self.monomials, monomials)
        coefficients[places], errors[parts] = self.coefficients, self.errors
        return TaylorModel(monomials, coefficients, errors)

    def truncated(self, degree: int) -> TaylorModel:
        """With the terms beyond a degree moved into the remainder."""
        if self.monomials.degree <= degree:
            return self
        kept, own = Monomials.of(self.monomials.sides, degree), self.monomials
        count = len(kept.orders)
        beyond = _combine(own.shares[count:].T, np.abs(self.coefficients[count:]))
        errors = self.errors + beyond if own.variables else self.errors
        return TaylorModel(kept, self.coefficients[:count], errors * _UPWARD)

    def constant(self, value: ArrayLike) -> TaylorModel:
        """An exact array, the same on each of these cells."""
        coefficients = np.zeros((1, self.shape[0], *np.shape(value)))
        coefficients[0] = value
        return TaylorModel(
            Monomials.of((), self.monomials.degree), coefficients, np.zeros_like(coefficients)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.coefficients.shape[1:]

    @property
    def centre(self) -> Array:
        """The polynomial's value at the middle of each cell."""
        return self.coefficients[0]

    @cached_property
    def remainder(self) -> Array:
        return self.errors.sum(axis=0)

    @cached_property
    def terms(self) -> Array:
        """Entry k bounds the terms of order k."""
        return _combine(self.monomials.by_order, np.abs(self.coefficients))

    @cached_property
    def sizes(self) -> Array:
        """Entry k bounds the terms of order k and above."""
        return np.cumsum(self.terms[::-1], axis=0)[::-1]

    @property
    def radius(self) -> Array:
        """How far the function can be from `centre`."""
        variation = self.sizes[1] if self.monomials.degree else 0
        return (variation + self.remainder) * _UPWARD

    @property
    def attribution(self) -> Array:
        """Each variable's share in `radius`, along the first axis."""
        parts = self.errors + 1e-300
        if self.monomials.variables:
            parts = parts + _combine(self.monomials.shares.T, np.abs(self.coefficients))
        return parts / parts.sum(axis=0)

    @property
    def magnitude(self) -> Array:
        """A bound on the function's absolute value."""
        return (self.sizes[0] + self.remainder) * _UPWARD

    def mapped(self, rearrange: Callable[[Array], Array]) -> TaylorModel:
        """The same models, moved about by a function that leaves the first two axes alone."""
        return TaylorModel(self.monomials, rearrange(self.coefficients), rearrange(self.errors))

    def __getitem__(self, index: Any) -> TaylorModel:
        last_axes = index if isinstance(index, tuple) else (index,)
        return self.mapped(lambda array: array[(..., *last_axes)])

    def widened(self, amount: Array | float) -> TaylorModel:
        """With more remainder, charged to the variables that the polynomial depends on most."""
        if not self.monomials.variables:
            return TaylorModel(self.monomials, self.coefficients, self.errors + amount * _UPWARD)
        shares = _combine(self.monomials.by_variable, np.abs(self.coefficients)) + 1e-200
        added = shares / shares.sum(axis=0) * (amount * _UPWARD)
        return TaylorModel(self.monomials, self.coefficients, self.errors + added)

    def replaced(self, where: Array, centre: Array, radius: Array) -> TaylorModel:
        """With ``centre +- radius`` in place of the model on some cells."""
        coefficients = np.where(where, 0, self.coefficients)
        coefficients[0] += np.where(where, centre, 0)
        # The interval's width is charged to the variables that made the model itself vary.
        causes = np.where(
            np.isfinite(self.attribution).all(axis=0), self.attribution, 1 / len(self.errors)
        )
        errors = np.where(where, radius * _UPWARD * causes, self.errors)
        return TaylorModel(self.monomials, coefficients, errors)

    def __neg__(self) -> TaylorModel:
        return TaylorModel(self.monomials, -self.coefficients, self.errors)

    def __add__(self, other: TaylorModel | ArrayLike) -> TaylorModel:
        if not isinstance(other, TaylorModel):
            total = self.coefficients.copy()
            total[0] += other
            rounding = EPS * np.abs(total[0]) / len(self.errors)
            return TaylorModel(self.monomials, total, (self.errors + rounding) * _UPWARD)
        monomials = _union([self, other])
        x, y = self.extended(monomials), other.extended(monomials)
        total = x.coefficients + y.coefficients
        rounding = EPS * np.abs(total).sum(axis=0) / len(x.errors)
        return TaylorModel(monomials, total, (x.errors + y.errors + rounding) * _UPWARD)

    def __sub__(self, other: TaylorModel | Array | float) -> TaylorModel:
        return self + -other

    def __mul__(self, other: TaylorModel | Array | float) -> TaylorModel:
        if isinstance(other, TaylorModel):
            return _product(self, other, np.multiply, 1)
        errors = (self.errors + EPS * self.sizes[0] / len(self.errors)) * np.abs(other)
        return TaylorModel(self.monomials, self.coefficients * other, errors * _UPWARD)

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, other: TaylorModel) -> TaylorModel:
        return _product(self, other, np.matmul, self.shape[-1])

    def __truediv__(self, other: TaylorModel) -> TaylorModel:
        return self * other**-1

    def __pow__(self, exponent: float) -> TaylorModel:
        if exponent >= 1 and exponent == int(exponent):
            return self._whole_power(int(exponent))
        d, (ratio, ends) = self.monomials.degree, self._over_centre()
        binomials = np.cumprod([1, *((exponent - np.arange(d + 1)) / np.arange(1, d + 2))])
        terms = [binomials[k] * ratio.centre ** (exponent - k) for k in range(d + 1)]
        next_term = abs(binomials[-1]) * (ends ** (exponent - d - 1)).max(axis=0)
        power = _composed(ratio, terms, next_term) * self.centre**exponent
        return power.widened(_LIBRARY_ERROR * power.magnitude)

    def _over_centre(self) -> tuple[TaylorModel, Array]:
        """The ratio to the centre, whose powers cannot underflow, and its least and most."""
        ratio = self * (1 / self.centre)
        ratio = ratio.widened(EPS * ratio.magnitude)
        ends = ratio.centre + [[-1], [1]] * ratio.radius
        return ratio, np.where(ends[0] > 0, ends, np.nan)

    def reciprocal_variable(self) -> TaylorModel:
        """For a plain variable: one that runs over the reciprocals of its values."""
        ends = 1 / (self.centre + [[-1], [1]] * self.radius)
        coefficients = np.zeros_like(self.coefficients)
        coefficients[0], coefficients[1:2] = ends.mean(axis=0), (ends[1] - ends[0]) / 2
        rounding = np.where(
            np.abs(self.centre) > self.radius, 4 * EPS * np.abs(ends).sum(0), np.inf
        )
        return TaylorModel(self.monomials, coefficients, rounding[None])

    def _whole_power(self, exponent: int) -> TaylorModel:
        power = self
        for bit in f"{exponent:b}"[1:]:
            power = power * power * self if bit == "1" else power * power
        return power

    def exp(self) -> TaylorModel:
        d = self.monomials.degree
        terms = [np.exp(self.centre) / math.factorial(k) for k in range(d + 1)]
        return _composed(self, terms, np.exp(self.centre + self.radius) / math.factorial(d + 1))

    def log(self) -> TaylorModel:
        d, (ratio, (least, _)) = self.monomials.degree, self._over_centre()
        terms = [np.log(self.centre), *(-((-ratio.centre) ** -k) / k for k in range(1, d + 1))]
        return _composed(ratio, terms, least ** -(d + 1) / (d + 1)).widened(2 * EPS)

    def sin(self) -> TaylorModel:
        return self._sinusoid(np.sin(self.centre), np.cos(self.centre))

    def cos(self) -> TaylorModel:
        return self._sinusoid(np.cos(self.centre), -np.sin(self.centre))

    def arctan(self) -> TaylorModel:
        d, pole = self.monomials.degree, 1j - self.centre
        terms = [np.arctan(self.centre), *(-(pole**-k).imag / k for k in range(1, d + 1))]
        return _composed(self, terms, 1 / (d + 1)).widened(_LIBRARY_ERROR * self.radius)

    def _sinusoid(self, value: Array, slope: Array) -> TaylorModel:
        d, derivatives = self.monomials.degree, (value, slope, -value, -slope)
        terms = [derivatives[k % 4] / math.factorial(k) for k in range(d + 1)]
        return _composed(self, terms, 1 / math.factorial(d + 1))

    def shifted(self, value: Array) -> TaylorModel:
        """Plus a number per cell. The constant term is zero before or after, so this is exact."""
        coefficients = self.coefficients.copy()
        coefficients[0] += value
        return TaylorModel(self.monomials, coefficients, self.errors)


def _composed(x: TaylorModel, terms: list[Array], next_term: Array | float) -> TaylorModel:
    """A function's series about `centre`, with Lagrange's bound on the next coefficient."""
    offset, radius = x.shifted(-x.centre), x.radius
    series = (offset * 0.0).shifted(terms[-1])
    for term in terms[-2::-1]:
        series = (series * offset).shifted(term)
    size = sum(np.abs(term) * radius**k for k, term in enumerate(terms))
    rounding = _LIBRARY_ERROR * (len(terms) + 1) * size
    return series.widened(next_term * radius ** len(terms) + rounding)


def _product(x: TaylorModel, y: TaylorModel, times: np.ufunc, inner: int) -> TaylorModel:
    """Entry by entry, or as matrices whose products are sums of `inner` terms."""
    monomials, d = _union([x, y]), x.monomials.degree
    if not monomials.variables:  # plain intervals, as at single points
        size_x, size_y = np.abs(x.coefficients), np.abs(y.coefficients)
        errors = times(x.errors, size_y + y.errors) + times(
            size_x, y.errors + (inner + 3) * EPS * size_y
        )
        return TaylorModel(monomials, times(x.coefficients, y.coefficients), errors * _UPWARD)
    i, j, summed = _product_table(x.monomials, y.monomials, monomials)
    coefficients = _combine(summed, times(x.coefficients[i], y.coefficients[j]))
    # The terms of x of order k meet those of y of order d + 1 - k and above.
    of_order = x.terms[1:]
    dropped = times(of_order, y.sizes[:0:-1]).sum(axis=0)
    rounding = (inner + 2**d + 2) * EPS * times(x.sizes[0], y.sizes[0])
    carried = np.zeros((max(monomials.variables, 1), *coefficients.shape[1:]))
    carried[_places(x.monomials, monomials)[1]] += times(x.errors, y.magnitude)
    carried[_places(y.monomials, monomials)[1]] += times(x.sizes[0], y.errors)
    return TaylorModel(monomials, coefficients, carried * _UPWARD).widened(dropped + rounding)
