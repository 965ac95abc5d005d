"""The convex hull of some models, written as a box of parameters.

Sampling does not keep a hull convex, so the real plants of a continuous polytope are its mixtures,
each sampled on its own. The vertices are mixed in pairs, those mixtures in pairs again, and so on.
Each pairing has a share between 0 and 1, and those shares are the sides of a box.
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
from polyrobust.polynomials.exact import EPS, Exact, mixed

SPREAD = "spread of the vertices"  # a fixed parameter: above 1, the hull is grown about its centre


@dataclass(frozen=True, eq=False)
class Mixture:
    """Arrays with one entry per vertex along their first axis. It is used as `Formulas` is."""

    stacks: tuple[Array, ...]
    divisors: ClassVar[frozenset[str]] = frozenset()

    def __len__(self) -> int:
        return len(self.stacks[0])

    @cached_property
    def shares(self) -> list[str]:
        return [f"share {i}" for i in range(1, len(self))]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return dict.fromkeys(self.shares, (0.0, 1.0)) | {SPREAD: (1.0, 1.0)}

    @cached_property
    def present(self) -> list[Array]:
        """Which entries of each array are not plain zeros."""
        return [np.asarray(stack.any(axis=0)) for stack in self.stacks]

    @cached_property
    def _factors(self) -> Array:
        """Indices into (1 - shares, shares, 1). A vertex's weight is the product down its column.

        The pairing that parts vertex i - 1 from vertex i has share i.
        """
        count, vertex = len(self), np.arange(len(self))
        first, last, levels = 0 * vertex, np.full(count, count), []
        while (last - first > 1).any():
            middle, alone = (first + last) // 2, last - first == 1
            right = vertex >= middle
            levels.append(np.where(alone, -1, middle - 1 + right * (count - 1)))
            first, last = np.where(right, middle, first), np.where(right, last, middle)
        return np.array(levels)

    def weights(self, parameters: Mapping[str, float]) -> Array:
        shares = np.array([parameters[name] for name in self.shares])
        weights = np.concatenate([1 - shares, shares, [1]])[self._factors].prod(axis=0)
        return weights + (parameters[SPREAD] - 1) * (weights - 1 / len(self))

    def shares_of(self, weights: Array) -> Array:
        """The shares that give each row of weights."""
        sides = np.zeros((2 * len(self) - 1, len(weights)))
        for level in self._factors:
            np.add.at(sides, level, weights.T)
        left, right = np.split(sides[:-1].T, 2, axis=1)
        return right / np.maximum(left + right, 1e-300)

    def __call__(self, parameters: Mapping[str, float]) -> list[Array]:
        weights = self.weights(parameters)
        return [
            np.where(np.ptp(stack, axis=0) == 0, stack[0], np.tensordot(weights, stack, 1))
            for stack in self.stacks
        ]

    def exactly(self, parameters: Mapping[str, float]) -> list[Exact]:
        weights = self.weights(parameters)[None]
        return [mixed(weights, Exact.of(stack))[0] for stack in self.stacks]

    def enclose(self, parameters: Mapping[str, TaylorModel]) -> list[TaylorModel]:
        shares = TaylorModel.concatenate([parameters[name][None] for name in self.shares])
        factors = TaylorModel.concatenate([-shares + 1.0, shares, shares.constant([1.0])])
        weights = reduce(mul, (factors[level] for level in self._factors))
        mean = 1 / len(self)
        weights = ((weights - mean) * parameters[SPREAD][None] + mean).widened(4 * EPS)
        return [_mixed(weights, stack) for stack in self.stacks]

    def enclose_in_reciprocals(
        self, parameters: Mapping[str, TaylorModel], names: Collection[str]
    ) -> list[TaylorModel]:
        """No share divides."""
        return self.enclose(parameters)


def _mixed(weights: TaylorModel, stack: Array) -> TaylorModel:
    """As offsets from the first vertex, so that an entry which all vertices share stays exact."""
    offsets = (stack - stack[0]).reshape(len(stack), -1)
    terms = len(stack) + 2
    errors = (weights.errors + terms * EPS * weights.magnitude) @ np.abs(offsets)
    mixed = TaylorModel(
        weights.monomials, weights.coefficients @ offsets, errors * (1 + terms * EPS)
    )
    return mixed.mapped(lambda x: x.reshape(*x.shape[:2], *stack.shape[1:])) + stack[0]
