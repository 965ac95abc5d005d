"""Roots at z = 1. This is the one place that counts them, takes them out, and keeps them exact.

Rounding a polynomial's coefficients splits a double root at z = 1 by 1e-8, and a triple one by
1e-5, often to outside the unit circle. So a known factor ``(1 - z^-1)^k`` is kept exact: the other
factor is rounded to a grid on which the product needs no rounding. In coefficients from elsewhere,
a root counts as lying at z = 1 if rounding alone could have moved it from there.
"""

from __future__ import annotations

import math

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.exact import EPS, Exact, from_roots

_ROUNDINGS = 8  # that coefficients from elsewhere may have been through


def static_gain(c: Array) -> float:
    """``c(1)``, or zero where that is no more than the rounding of the coefficients."""
    total = math.fsum(c)
    return total if abs(total) > EPS * np.abs(c).sum() else 0.0


def count_integrators(c: Array, *, exactly: bool = False) -> int:
    """How many roots a polynomial has at z = 1: to within rounding, or `exactly`."""
    core = np.trim_zeros(c)
    if len(core) < 2 or abs(core.sum()) > 1e-9 * np.abs(core).sum():
        return 0
    values, sizes = (Exact.of(x).about_one().rounded()[::-1] for x in (core, np.abs(core)))
    return int(np.argmax(np.abs(values) > (0 if exactly else _ROUNDINGS * EPS) * sizes))


def without_integrators(c: Exact, count: int) -> Exact:
    """The quotient by ``(1 - z^-1)^count``. The remainder, which is rounding, is dropped."""
    for _ in range(count):
        c = Exact(np.cumsum(c.numerators, axis=-1)[..., :-1], c.denominator)
    return c


def split_integrators(c: Array) -> tuple[int, Array]:
    """Their number, to within rounding, and the other factor."""
    count = count_integrators(c)
    return count, without_integrators(
        Exact.of(np.trim_zeros(c, "b")), count
    ).rounded() if count else c


def with_exact_integrators(c: Exact, count: int) -> Array:
    """The floats near `c` that have exactly the factor ``(1 - z^-1)^count``."""
    if not count or not c.numerators.any():
        return c.rounded()
    other = without_integrators(c, count).rounded()
    grid = math.ulp(1.01 * max(np.abs(c.rounded()).max(), np.abs(other).max()))
    product = Exact.of(np.round(other / grid) * grid)
    for _ in range(count):
        product *= Exact.of([1, -1])
    return product.rounded()


def exact_integrators(c: Exact) -> int:
    """How many roots lie exactly at z = 1."""
    return int(np.argmax(c.about_one().numerators[::-1] != 0))


def in_two_floats(c: Exact, integrators: int) -> Exact:
    """To some 32 digits, with so many roots exactly at z = 1."""
    if not c.numerators.any():
        return c
    other = without_integrators(c, integrators)
    first = Exact.of(other.rounded())
    return (first + Exact.of((other - first).rounded())) * from_roots(np.ones(integrators))


def integrating_modes(rates: Array, characteristic: Array, entries: float = 0.0) -> int:
    """How many eigenvalues of A, or in discrete time of A - I, are zero to within rounding.

    `rates` is that matrix, balanced. A trailing coefficient of its characteristic polynomial counts
    as zero if rounding the matrix, or `entries` of that size if larger, could have made it.
    """
    singular = np.linalg.svd(rates, compute_uv=False)
    rounding = _ROUNDINGS * len(rates) * EPS * max(singular[0], entries)
    noise = rounding * np.cumprod(np.append(1, singular[:-1]))
    return int(np.argmax(np.append((np.abs(characteristic[1:]) > noise)[::-1], True)))
