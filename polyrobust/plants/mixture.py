"""Write the convex hull of some models as a box of parameters.

Discretisation does not keep a hull convex. So the real plants of a continuous polytope are the
mixtures ``sum w_i X_i`` of its m vertices X_i, each mixture discretised on its own.

The weights are parametrised by a balanced binary tree, as in stick breaking. The root holds all
the vertices and has the weight 1. Each inner node passes a fraction t of its weight to its right
half, and 1 - t to its left half. So w_i is the product of the factors t or 1 - t on the path to
vertex i. The m - 1 fractions map the box [0, 1]^(m - 1) onto the simplex of weights: every w_i is
non-negative, they sum to 1, and `Mixture.fractions_of` gives fractions for any such weights.

A fixed parameter, the spread sigma, grows the hull about the mean of its vertices:

    w_i  ->  1 / m + sigma (w_i - 1 / m).

These weights still sum to 1.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import mul
from typing import ClassVar

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.polynomials.exact import EPS, Exact, linear_combinations

SPREAD = "spread of the vertices"  # the name of sigma among the parameters

_TINY = 1e-300  # keeps 0 / 0 at zero


@dataclass(frozen=True, eq=False)
class Mixture:
    """This gives the mixtures of some arrays, with the interface of `Formulas`.

    Attributes
    ----------
    stacks : tuple of ndarray, each of shape (m, ...)
        The arrays of the m vertices, such as their numerators and their denominators.
    """

    stacks: tuple[Array, ...]
    divisors: ClassVar[frozenset[str]] = frozenset()  # no fraction divides

    def __len__(self) -> int:
        """Return the number of vertices, m."""
        return len(self.stacks[0])

    @cached_property
    def fraction_names(self) -> list[str]:
        """Return the names of the m - 1 fractions, which saved designs hold.

        Fraction i belongs to the node that parts vertex i - 1 from vertex i.
        """
        return [f"share {i}" for i in range(1, len(self))]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Return the box of the hull itself: each fraction in [0, 1], and then a spread of 1."""
        return dict.fromkeys(self.fraction_names, (0.0, 1.0)) | {SPREAD: (1.0, 1.0)}

    @cached_property
    def present(self) -> list[Array]:
        """Return a mask for each array, which is False where the entry is zero at every vertex."""
        return [np.asarray(stack.any(axis=0)) for stack in self.stacks]

    @cached_property
    def _paths(self) -> Array:
        """Return the factors on the path to each vertex, in the shape (tree levels, m).

        They are indices into the vector ``(1 - t, t, 1)``, of length 2 m - 1. A path that has
        reached its vertex goes on with the last entry, 1.
        """
        m = len(self)
        vertex = np.arange(m)
        # At each level, a vertex lies in the node that holds the vertices start to stop - 1.
        start = np.zeros_like(vertex)
        stop = np.full(m, m)
        levels = []
        while (stop - start > 1).any():
            middle = (start + stop) // 2
            goes_right = vertex >= middle
            fraction_index = middle - 1
            factor_index = np.where(goes_right, fraction_index + (m - 1), fraction_index)
            is_leaf = stop - start == 1
            levels.append(np.where(is_leaf, -1, factor_index))
            start = np.where(goes_right, middle, start)
            stop = np.where(goes_right, stop, middle)
        return np.array(levels)

    def weights(self, parameters: Mapping[str, float]) -> Array:
        """Return the weights of the vertices at a point of the box, in the shape (m,)."""
        t = np.array([parameters[name] for name in self.fraction_names])
        factors = np.concatenate([1 - t, t, [1]])
        w = factors[self._paths].prod(axis=0)
        # In this form, a spread of 1 causes no rounding.
        return w + (parameters[SPREAD] - 1) * (w - 1 / len(self))

    def fractions_of(self, weights: Array) -> Array:
        """Convert convex weights, of shape (points, m), to fractions, of shape (points, m - 1).

        A node's fraction is the weight of its right half over that of both halves.
        """
        half_weights = np.zeros((2 * len(self) - 1, len(weights)))
        for level in self._paths:
            np.add.at(half_weights, level, weights.T)
        left, right = np.split(half_weights[:-1].T, 2, axis=1)
        return right / np.maximum(left + right, _TINY)

    def __call__(self, parameters: Mapping[str, float]) -> list[Array]:
        """Mix each array in floats. An entry that all vertices have in common stays exact."""
        weights = self.weights(parameters)
        return [
            np.where(np.ptp(stack, axis=0) == 0, stack[0], np.tensordot(weights, stack, 1))
            for stack in self.stacks
        ]

    def exactly(self, parameters: Mapping[str, float]) -> list[Exact]:
        """Mix each array in exact arithmetic, with the weights as they are in floats."""
        weights = self.weights(parameters)[None]
        return [linear_combinations(weights, Exact.of(stack))[0] for stack in self.stacks]

    def enclose(self, parameters: Mapping[str, TaylorModel]) -> list[TaylorModel]:
        """Enclose each mixed array on each sub-box, in the shape (sub-boxes, ...)."""
        t = TaylorModel.concatenate([parameters[name][None] for name in self.fraction_names])
        factors = TaylorModel.concatenate([-t + 1.0, t, t.constant([1.0])])
        w = reduce(mul, (factors[level] for level in self._paths))
        mean = 1 / len(self)
        grown = (w - mean) * parameters[SPREAD][None] + mean
        # The Taylor models take `mean` as exact, but |mean - 1 / m| <= EPS / (2 m). That moves a
        # weight by at most |sigma - 1| EPS / (2 m), which is <= 4 EPS for |sigma - 1| <= 8 m.
        weights = grown.widened(4 * EPS)
        return [_enclose_weighted_sum(weights, stack) for stack in self.stacks]

    def enclose_in_reciprocals(
        self, parameters: Mapping[str, TaylorModel], names: Collection[str]
    ) -> list[TaylorModel]:
        """Return the result of `enclose`, since a mixture has no divisor to invert."""
        return self.enclose(parameters)


def _enclose_weighted_sum(weights: TaylorModel, stack: Array) -> TaylorModel:
    """Enclose ``sum w_i X_i``, for weights of shape (sub-boxes, m) and a stack of shape (m, ...).

    The weights sum to 1, so this is ``X_0 + sum w_i d_i`` with ``d_i = X_i - X_0``. In that form,
    an entry that all vertices have in common has d = 0, and does not vary.
    """
    m = len(stack)
    d = (stack - stack[0]).reshape(m, -1)
    # Forming d_i rounds once, and a dot product of length m at most m times. So (m + 2) EPS bounds
    # the relative error of each term. With R_i the remainder of w_i, that of the sum is at most
    #     sum_i (R_i + (m + 2) EPS |w_i|) |d_i|.
    # The remainder is kept in one part for each variable, and each part gets the rounding term.
    rounding = (m + 2) * EPS
    errors = (weights.errors + rounding * weights.magnitude) @ np.abs(d)
    # That bound is such a dot product too, so it is rounded up by 1 + (m + 2) EPS.
    total = TaylorModel(weights.monomials, weights.coefficients @ d, errors * (1 + rounding))
    return total.mapped(lambda x: x.reshape(*x.shape[:2], *stack.shape[1:])) + stack[0]
