"""The monomials of a Taylor model, and the tables that multiply them.

A polynomial in the variables x_i is stored as one coefficient for each monomial, in graded order:
first 1, then the variables, then the products of two, and so on up to the degree. The *order* of a
monomial is its total degree.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain, combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from polyrobust.checks import Array

# Pairs (most variables, degree). More variables get a lower degree, to keep the monomials few.
_AFFORDABLE_DEGREES = ((0, 0), (2, 5), (4, 4), (14, 3), (math.inf, 2))
# A linear term is held exactly, so it counts for little when a remainder is charged to variables.
_LINEAR_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Monomials:
    """All monomials of some variables up to a degree.

    Use `of` to make one. It returns the same object for the same arguments, so that two models
    can be compared by identity.

    Attributes
    ----------
    indices : tuple of int
        Which of a box's uncertain parameters the variables stand for. A model holds only those
        that it depends on.
    degree : int
    """

    indices: tuple[int, ...]
    degree: int

    @staticmethod
    @lru_cache(maxsize=4096)
    def of(indices: tuple[int, ...], degree: int) -> Monomials:
        """Return the monomials of these variables up to this degree."""
        return Monomials(indices, degree)

    @staticmethod
    def for_box(variables: int) -> Monomials:
        """Return the monomials of so many variables, up to the highest affordable degree."""
        degree = next(degree for most, degree in _AFFORDABLE_DEGREES if variables <= most)
        return Monomials.of(tuple(range(variables)), degree)

    def __len__(self) -> int:
        return len(self.factors)

    @property
    def variables(self) -> int:
        """The number of variables."""
        return len(self.indices)

    @cached_property
    def factors(self) -> dict[tuple[int, ...], int]:
        """The position of each monomial, keyed by its variables: ``(0, 0, 2)`` is x_0^2 x_2."""
        by_order = (
            combinations_with_replacement(self.indices, order) for order in range(self.degree + 1)
        )
        return {factors: position for position, factors in enumerate(chain(*by_order))}

    @cached_property
    def exponents(self) -> Array:
        """The power of each variable in each monomial, of shape (monomials, variables)."""
        rows = [[factors.count(index) for index in self.indices] for factors in self.factors]
        return np.array(rows, dtype=int)

    @cached_property
    def orders(self) -> Array:
        """The total degree of each monomial."""
        return self.exponents.sum(axis=1)

    @cached_property
    def variable_fractions(self) -> Array:
        """`exponents` divided by `orders`, which splits a term's size among its variables."""
        return self.exponents / np.maximum(self.orders, 1)[:, None]

    @cached_property
    def sum_by_order(self) -> Array:
        """The matrix of shape (degree + 1, monomials) that adds up the terms of each order."""
        return (np.arange(self.degree + 1)[:, None] == self.orders).astype(float)

    @cached_property
    def beyond_degree(self) -> Array:
        """Whether the product of monomials i and j exceeds the degree, as a square matrix."""
        return self.orders[:, None] + self.orders > self.degree

    @cached_property
    def factorisations(self) -> list[tuple[Array, Array]]:
        """For each monomial m, the positions (a, b) of all pairs with ``a b = m``.

        The first pair is always (1, m).
        """
        table = product_table(self, self, self)
        pairs_of_each = np.split(table.summation.indices, table.summation.indptr[1:-1])
        return [(table.left[pairs], table.right[pairs]) for pairs in map(np.sort, pairs_of_each)]

    @cached_property
    def remainder_weights(self) -> Array:
        """How far each term makes a variable answer for a remainder: (variables, monomials)."""
        return (self.exponents * np.where(self.orders > 1, 1.0, _LINEAR_WEIGHT)[:, None]).T


class Embedding(NamedTuple):
    """Where a model's arrays go when it is rewritten in more variables."""

    coefficients: list[int]
    errors: list[int]


@lru_cache(maxsize=4096)
def embedding(fewer: Monomials, more: Monomials) -> Embedding:
    """Locate some monomials, and their variables, among more of them."""
    variables = [more.indices.index(index) for index in fewer.indices]
    # A constant has no variable, and keeps its whole remainder in the first part.
    return Embedding([more.factors[factors] for factors in fewer.factors], variables or [0])


class ProductTable(NamedTuple):
    """The pairs of monomials whose product stays within the degree.

    Attributes
    ----------
    left, right : ndarray of int, shape (pairs,)
        The positions of each pair's two factors.
    summation : sparse matrix, shape (monomials, pairs)
        It adds the product of each pair to the coefficient of its monomial.
    """

    left: Array
    right: Array
    summation: Any


@lru_cache(maxsize=4096)
def product_table(left: Monomials, right: Monomials, product: Monomials) -> ProductTable:
    """Tabulate the multiplication of two polynomials, truncated at the degree of `product`."""
    from scipy.sparse import csr_array

    i, j = np.nonzero(left.orders[:, None] + right.orders <= product.degree)
    left_factors = list(left.factors)
    right_factors = list(right.factors)
    rows = [
        product.factors[tuple(sorted(left_factors[a] + right_factors[b]))] for a, b in zip(i, j)
    ]
    pairs = len(rows)
    summation = csr_array((np.ones(pairs), (rows, np.arange(pairs))), (len(product), pairs))
    return ProductTable(i, j, summation)
