"""Exact arithmetic on arrays of floats.

Every float is an integer over a power of two, so sums and products need only Python's integers
and one shared denominator. That is some twenty times as fast as arrays of ``Fraction``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from polyrobust.checks import Array

EPS = float(np.finfo(float).eps)
_BITS = 160  # binary places of an exponential
_HALVINGS, _TERMS = 8, 16  # of its matrix to below a norm of 1, and then of its series


@dataclass(frozen=True)
class Exact:
    """An array of rationals. As polynomials, they run along the last axis, ascending in z^-1."""

    numerators: Array
    denominator: int

    @classmethod
    def of(cls, values: Any) -> Exact:
        if isinstance(values, Exact):
            return values
        array = np.asarray(values, dtype=float)
        ratios = [x.as_integer_ratio() for x in array.ravel().tolist()]
        common = max((d for _, d in ratios), default=1)
        numerators = np.array([n * (common // d) for n, d in ratios], dtype=object)
        return cls(numerators.reshape(array.shape), common)

    @classmethod
    def of_fractions(cls, values: Sequence[Fraction]) -> Exact:
        common = math.lcm(*(x.denominator for x in values))
        return cls(np.array([int(x * common) for x in values], dtype=object), common)

    @classmethod
    def stack(cls, parts: Sequence[Exact], axis: int = 0) -> Exact:
        """Stack along a new axis, padding the last one with zeros."""
        common = math.lcm(*(part.denominator for part in parts))
        length = max(part.numerators.shape[-1] for part in parts)
        scaled = [p.padded(length).numerators * (common // p.denominator) for p in parts]
        return cls(np.stack(np.broadcast_arrays(*scaled), axis), common)

    def __getitem__(self, index: Any) -> Exact:
        return Exact(self.numerators[index], self.denominator)

    def __neg__(self) -> Exact:
        return Exact(-self.numerators, self.denominator)

    def __add__(self, other: Exact) -> Exact:
        both = Exact.stack([self, other])
        return Exact(both.numerators.sum(axis=0), both.denominator)

    def __sub__(self, other: Exact) -> Exact:
        return self + -other

    def __matmul__(self, other: Exact) -> Exact:
        return Exact(self.numerators @ other.numerators, self.denominator * other.denominator)

    def __mul__(self, other: Exact) -> Exact:
        """The product of polynomials."""
        x, y = self.numerators, other.numerators
        batch = np.broadcast_shapes(x.shape[:-1], y.shape[:-1])
        product = np.zeros((*batch, x.shape[-1] + y.shape[-1] - 1), dtype=object)
        for power in range(y.shape[-1]):
            product[..., power : power + x.shape[-1]] += x * y[..., power, None]
        return Exact(product, self.denominator * other.denominator)

    def padded(self, length: int, delay: int = 0) -> Exact:
        """Multiply by z^-delay, and append zeros up to `length` coefficients."""
        *batch, size = self.numerators.shape
        out = np.zeros((*batch, max(length, size + delay)), dtype=object)
        out[..., delay : delay + size] = self.numerators
        return Exact(out, self.denominator)

    def trimmed(self) -> Exact:
        """One polynomial, without its trailing zeros."""
        return self[: np.flatnonzero(self.numerators).max(initial=0) + 1]

    def over(self, divisor: Exact) -> Exact:
        """Divided by one number, which is not zero."""
        top = int(divisor.numerators.item())
        scale = divisor.denominator if top > 0 else -divisor.denominator
        return Exact(self.numerators * scale, self.denominator * abs(top))

    def about_one(self) -> Exact:
        """Rewrite descending powers of z as descending powers of z - 1."""
        c = self.numerators.copy()
        for end in range(c.shape[-1], 1, -1):
            c[..., :end] = np.cumsum(c[..., :end], axis=-1)
        return Exact(c, self.denominator)

    def logarithmic_derivative(self, z: complex) -> complex:
        """``c'(z) / c(z)`` of one polynomial, rounded once. Infinite at a root."""
        point = Exact.of([z.real, z.imag])
        (x, y), scale = point.numerators, 1
        re = im = slope_re = slope_im = 0
        for n in self.numerators:
            slope_re, slope_im = slope_re * x - slope_im * y + re, slope_re * y + slope_im * x + im
            re, im, scale = re * x - im * y + n * scale, re * y + im * x, scale * point.denominator
        try:
            parts = slope_re * re + slope_im * im, slope_im * re - slope_re * im
            return complex(*(part * point.denominator / (re * re + im * im) for part in parts))
        except (ZeroDivisionError, OverflowError):
            return complex(math.inf)

    def rounded(self) -> Array:
        """The nearest floats."""
        try:
            return np.asarray(self.numerators / self.denominator, dtype=float)
        except OverflowError:
            raise ValueError("the coefficients are too large: their products overflow") from None


def from_roots(poles: Array) -> Exact:
    """The polynomial in exact arithmetic: rounding it would scatter poles near z = 1."""
    c = Exact.of([1])
    for pole in poles[(poles != 0) & (poles.imag > -1e-9)]:
        real, imaginary = Exact.of([1, -pole.real]), Exact.of([0, pole.imag])
        c *= real * real + imaginary * imaginary if pole.imag >= 1e-9 else real
    return c


def mixed(weights: Array, matrices: Exact) -> Exact:
    """One combination of the matrices for each row of weights."""
    w = Exact.of(weights)
    return Exact(
        np.tensordot(w.numerators, matrices.numerators, 1), w.denominator * matrices.denominator
    )


def characteristic(matrices: Exact) -> Exact:
    """Bernstein coefficients of ``det(zI - sum(w_j A_j))`` over the simplex of weights w.

    The characteristic polynomial of every convex combination of the matrices is a convex
    combination of the rows returned. For a single matrix, the one row is its polynomial.
    This is the Faddeev-LeVerrier recursion on matrices whose entries are forms in w.
    """
    count, n, _ = matrices.numerators.shape
    identity = np.eye(n, dtype=int).astype(object)
    adjugate = {(0,) * count: identity}
    form = {(0,) * count: np.array([1] + [0] * n, dtype=object)}
    for k in range(1, n + 1):
        products: dict[tuple[int, ...], Array] = {}
        raised: dict[tuple[int, ...], Array] = {}
        for powers, matrix in adjugate.items():
            for j in range(count):
                higher = (*powers[:j], powers[j] + 1, *powers[j + 1 :])
                products[higher] = products.get(higher, 0) + matrices.numerators[j] @ matrix
                raised[higher] = raised.get(higher, 0) + form[powers] * matrices.denominator
        for powers, matrix in products.items():
            raised[powers][k] = -np.trace(matrix) // k
        adjugate = {powers: m + raised[powers][k] * identity for powers, m in products.items()}
        form = raised
    rows = [row * math.prod(map(math.factorial, powers)) for powers, row in form.items()]
    return Exact(np.array(rows), matrices.denominator**n * math.factorial(n))


def exponential(M: Array) -> Exact:
    """``exp(M)`` to some 45 decimals, in fixed point."""
    squarings = math.ceil(math.log2(max(np.abs(M).sum(axis=1).max(), 1))) + _HALVINGS
    bits, given = _BITS + squarings, Exact.of(M)
    scaled = (given.numerators << _BITS) // given.denominator
    term = total = np.eye(len(M), dtype=int).astype(object) << bits
    for k in range(1, _TERMS + 1):
        term = (term @ scaled >> bits) // k
        total = total + term
    for _ in range(squarings):
        total = total @ total >> bits
    return Exact(total >> squarings, 1 << _BITS)


def transfer(A: Array | Exact, B: Array | Exact, C: Array) -> tuple[Exact, Exact]:
    """Numerators ``C adj(zI - A) B``, indexed by output and input, and ``det(zI - A)``."""
    dynamics, reached, outputs = Exact.of(A), Exact.of(B), Exact.of(C)
    n, inputs = reached.numerators.shape
    a = characteristic(dynamics[None])[0]
    markov = [Exact.of(np.zeros((len(C), inputs)))]
    for _ in range(n):
        markov.append(outputs @ reached)
        reached = dynamics @ reached
    return (Exact.stack(markov, axis=-1) * a)[..., : n + 1], a
