"""Exact arithmetic on arrays of floats, as polynomials and as matrices.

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

EPS = float(np.finfo(float).eps)  # 2^-52; one rounding has a relative error of at most half of it

_REAL_POLE = 1e-9  # a pole with a smaller imaginary part counts as real
_EXPONENTIAL_BITS = 160  # binary places of a matrix exponential
_EXTRA_HALVINGS = 8  # its matrix is scaled to a norm of at most 2^-8
_SERIES_TERMS = 16  # the highest power in its Taylor series

_Monomial = tuple[int, ...]  # the exponent of each weight


@dataclass(frozen=True)
class Exact:
    """An array of rational numbers with a common denominator.

    As polynomials, they run along the last axis and ascend in z^-1. The operators ``+``, ``-`` and
    ``*`` are those of polynomials, and ``@`` is the matrix product.

    Attributes
    ----------
    numerators : ndarray of object
        Python integers, which never overflow.
    denominator : int
        A positive integer. The fractions are not reduced.
    """

    numerators: Array
    denominator: int

    @classmethod
    def of(cls, values: Any) -> Exact:
        """Convert an array of floats without any rounding. An `Exact` is returned as it is."""
        if isinstance(values, Exact):
            return values
        array = np.asarray(values, dtype=float)
        ratios = [x.as_integer_ratio() for x in array.ravel().tolist()]
        # The denominators are powers of two, so the largest is a multiple of all the others.
        common = max((d for _, d in ratios), default=1)
        numerators = np.array([n * (common // d) for n, d in ratios], dtype=object)
        return cls(numerators.reshape(array.shape), common)

    @classmethod
    def of_fractions(cls, values: Sequence[Fraction]) -> Exact:
        """Put a list of fractions over their least common denominator."""
        common = math.lcm(*(x.denominator for x in values))
        return cls(np.array([int(x * common) for x in values], dtype=object), common)

    @classmethod
    def stack(cls, parts: Sequence[Exact], axis: int = 0) -> Exact:
        """Stack arrays along a new axis, after padding their last axes with zeros to one length."""
        common = math.lcm(*(part.denominator for part in parts))
        length = max(part.numerators.shape[-1] for part in parts)
        scaled = [part.padded(length).numerators * (common // part.denominator) for part in parts]
        return cls(np.stack(np.broadcast_arrays(*scaled), axis), common)

    def __getitem__(self, index: Any) -> Exact:
        return Exact(self.numerators[index], self.denominator)

    def __neg__(self) -> Exact:
        return Exact(-self.numerators, self.denominator)

    def __add__(self, other: Exact) -> Exact:
        """Add polynomials, whose lengths may differ."""
        both = Exact.stack([self, other])
        return Exact(both.numerators.sum(axis=0), both.denominator)

    def __sub__(self, other: Exact) -> Exact:
        return self + -other

    def __matmul__(self, other: Exact) -> Exact:
        return Exact(self.numerators @ other.numerators, self.denominator * other.denominator)

    def __mul__(self, other: Exact) -> Exact:
        """Multiply polynomials: convolve along the last axis, and broadcast the others."""
        left = self.numerators
        right = other.numerators
        batch = np.broadcast_shapes(left.shape[:-1], right.shape[:-1])
        product = np.zeros((*batch, left.shape[-1] + right.shape[-1] - 1), dtype=object)
        for power in range(right.shape[-1]):
            product[..., power : power + left.shape[-1]] += left * right[..., power, None]
        return Exact(product, self.denominator * other.denominator)

    def padded(self, length: int, delay: int = 0) -> Exact:
        """Multiply by z^-delay, and append zeros until there are at least `length` coefficients."""
        *batch, size = self.numerators.shape
        numerators = np.zeros((*batch, max(length, size + delay)), dtype=object)
        numerators[..., delay : delay + size] = self.numerators
        return Exact(numerators, self.denominator)

    def trimmed(self) -> Exact:
        """Drop the trailing zeros of one polynomial, but keep at least one coefficient."""
        last_nonzero = np.flatnonzero(self.numerators).max(initial=0)
        return self[: last_nonzero + 1]

    def over(self, divisor: Exact) -> Exact:
        """Divide by a single number, which must not be zero."""
        numerator = int(divisor.numerators.item())
        scale = divisor.denominator if numerator > 0 else -divisor.denominator
        return Exact(self.numerators * scale, self.denominator * abs(numerator))

    def about_one(self) -> Exact:
        """Rewrite descending powers of z as descending powers of z - 1.

        This is the Taylor shift by repeated synthetic division: a running sum divides by z - 1,
        and leaves the remainder in its last place.
        """
        c = self.numerators.copy()
        for end in range(c.shape[-1], 1, -1):
            c[..., :end] = np.cumsum(c[..., :end], axis=-1)
        return Exact(c, self.denominator)

    def logarithmic_derivative(self, z: complex) -> complex:
        """Return ``c'(z) / c(z)`` for one polynomial that descends in z, with a single rounding.

        The result is infinite at a root.
        """
        # With z = (x + j y) / d, Horner's rule in integers gives d^n c(z) and d^(n - 1) c'(z).
        point = Exact.of([z.real, z.imag])
        x, y = point.numerators
        d = point.denominator
        power_of_d = 1
        value_re = value_im = derivative_re = derivative_im = 0
        for coefficient in self.numerators:
            derivative_re, derivative_im = (
                derivative_re * x - derivative_im * y + value_re,
                derivative_re * y + derivative_im * x + value_im,
            )
            value_re, value_im = (
                value_re * x - value_im * y + coefficient * power_of_d,
                value_re * y + value_im * x,
            )
            power_of_d *= d

        # c' / c = c' conj(c) / |c|^2.
        product_re = derivative_re * value_re + derivative_im * value_im
        product_im = derivative_im * value_re - derivative_re * value_im
        squared_modulus = value_re * value_re + value_im * value_im
        try:
            return complex(product_re * d / squared_modulus, product_im * d / squared_modulus)
        except (ZeroDivisionError, OverflowError):
            return complex(math.inf)

    def rounded(self) -> Array:
        """Return the nearest floats, or raise a ValueError if they would overflow."""
        try:
            return np.asarray(self.numerators / self.denominator, dtype=float)
        except OverflowError:
            raise ValueError("the coefficients are too large: their products overflow") from None


def from_roots(poles: Array) -> Exact:
    """Return ``prod(1 - pole z^-1)`` exactly, since rounding would scatter poles near z = 1.

    Complex poles must come in conjugate pairs. The upper one of each pair stands for both.
    """
    c = Exact.of([1])
    for pole in poles[(poles != 0) & (poles.imag > -_REAL_POLE)]:
        real_part = Exact.of([1, -pole.real])
        if pole.imag >= _REAL_POLE:
            imaginary_part = Exact.of([0, pole.imag])
            c *= real_part * real_part + imaginary_part * imaginary_part
        else:
            c *= real_part
    return c


def linear_combinations(weights: Array, matrices: Exact) -> Exact:
    """Return ``sum(w_j A_j)`` for each row w of weights, where j is the first axis of A."""
    w = Exact.of(weights)
    numerators = np.tensordot(w.numerators, matrices.numerators, 1)
    return Exact(numerators, w.denominator * matrices.denominator)


def characteristic(matrices: Exact) -> Exact:
    """Return the Bernstein coefficients of ``det(zI - sum(w_j A_j))`` on the simplex of weights w.

    `matrices` has the shape (count, n, n), and the result has one row of n + 1 coefficients for
    each monomial of degree n in w. The characteristic polynomial of every convex combination of
    the matrices is a convex combination of those rows. A single matrix gives a single row.

    The method is the Faddeev-LeVerrier recursion for ``A = sum(w_j A_j)``, from ``M_0 = I``::

        c_k = -trace(A M_(k-1)) / k,    M_k = A M_(k-1) + c_k I.

    ``M_k`` and ``c_k`` are homogeneous of degree k in w, and are held as dictionaries by monomial.
    Each step multiplies the earlier c by ``sum(w_j) = 1``, so that all reach the degree n.
    """
    count, n, _ = matrices.numerators.shape
    identity = np.eye(n, dtype=int).astype(object)
    constant: _Monomial = (0,) * count
    # After step k, M and c hold numerators over the k-th power of the matrices' denominator.
    M = {constant: identity}
    c = {constant: np.array([1] + [0] * n, dtype=object)}
    for k in range(1, n + 1):
        AM: dict[_Monomial, Array] = {}
        next_c: dict[_Monomial, Array] = {}
        for monomial, matrix in M.items():
            for j in range(count):
                times_w_j = (*monomial[:j], monomial[j] + 1, *monomial[j + 1 :])
                AM[times_w_j] = AM.get(times_w_j, 0) + matrices.numerators[j] @ matrix
                next_c[times_w_j] = next_c.get(times_w_j, 0) + c[monomial] * matrices.denominator
        c = next_c
        for monomial, matrix in AM.items():
            c[monomial][k] = -np.trace(matrix) // k  # an integer matrix leaves no remainder
        M = {monomial: matrix + c[monomial][k] * identity for monomial, matrix in AM.items()}

    # The Bernstein polynomial with the exponents e is n! / prod(e_j!) times their monomial.
    rows = [row * math.prod(map(math.factorial, monomial)) for monomial, row in c.items()]
    return Exact(np.array(rows), matrices.denominator**n * math.factorial(n))


def exponential(M: Array) -> Exact:
    """Return ``exp(M)`` to some 45 decimals, by scaling and squaring in fixed point.

    A Taylor series gives ``exp(M / 2^s)``, which is squared s times. Each squaring about doubles
    the error, so the work is done with s more binary places than the result has.
    """
    norm = np.abs(M).sum(axis=1).max()
    squarings = math.ceil(math.log2(max(norm, 1))) + _EXTRA_HALVINGS
    bits = _EXPONENTIAL_BITS + squarings
    exact = Exact.of(M)
    # This is M / 2^s, with `bits` binary places.
    scaled = (exact.numerators << _EXPONENTIAL_BITS) // exact.denominator

    term = np.eye(len(M), dtype=int).astype(object) << bits
    total = term
    for k in range(1, _SERIES_TERMS + 1):
        term = ((term @ scaled) >> bits) // k
        total = total + term
    for _ in range(squarings):
        total = (total @ total) >> bits
    return Exact(total >> squarings, 1 << _EXPONENTIAL_BITS)


def transfer(A: Array | Exact, B: Array | Exact, C: Array) -> tuple[Exact, Exact]:
    """Return the numerators ``C adj(zI - A) B`` and the denominator ``det(zI - A)`` exactly.

    Their shapes are (outputs, inputs, n + 1) and (n + 1,). The numerators are the denominator times
    the series of Markov parameters, ``sum(C A^(k - 1) B z^-k, k >= 1)``, which cancels after z^-n.
    """
    exact_A = Exact.of(A)
    power_times_B = Exact.of(B)
    exact_C = Exact.of(C)
    n, inputs = power_times_B.numerators.shape
    denominator = characteristic(exact_A[None])[0]
    markov = [Exact.of(np.zeros((len(C), inputs)))]
    for _ in range(n):
        markov.append(exact_C @ power_times_B)
        power_times_B = exact_A @ power_times_B
    numerators = (Exact.stack(markov, axis=-1) * denominator)[..., : n + 1]
    return numerators, denominator
