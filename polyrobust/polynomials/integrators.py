"""Roots at z = 1. This is the one place that counts them, divides them out, and keeps them exact.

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

_ROUNDINGS = 8  # how many roundings coefficients from elsewhere may have been through
_CLEARLY_NONZERO = 1e-9  # if |c(1)| exceeds this fraction of sum(|c|), there is no root at z = 1


def static_gain(c: Array) -> float:
    """Return ``c(1)``, or zero if that is no more than the rounding of the coefficients."""
    total = math.fsum(c)
    return total if abs(total) > EPS * np.abs(c).sum() else 0.0


def count_integrators(c: Array, *, exactly: bool = False) -> int:
    """Count the roots of a polynomial at z = 1, either to within rounding or `exactly`.

    That is the number of its lowest Taylor coefficients about z = 1 that vanish.
    """
    trimmed = np.trim_zeros(c)
    if len(trimmed) < 2 or abs(trimmed.sum()) > _CLEARLY_NONZERO * np.abs(trimmed).sum():
        return 0
    taylor = Exact.of(trimmed).about_one().rounded()[::-1]
    # Each Taylor coefficient is a sum of the c_j with positive weights. So relative errors of at
    # most e in the c_j change it by at most e times the Taylor coefficient of |c|.
    taylor_of_moduli = Exact.of(np.abs(trimmed)).about_one().rounded()[::-1]
    tolerance = 0 if exactly else _ROUNDINGS * EPS
    return int(np.argmax(np.abs(taylor) > tolerance * taylor_of_moduli))


def without_integrators(c: Exact, count: int) -> Exact:
    """Divide by ``(1 - z^-1)^count``, and drop the remainder, which is only rounding."""
    for _ in range(count):
        c = Exact(np.cumsum(c.numerators, axis=-1)[..., :-1], c.denominator)
    return c


def split_integrators(c: Array) -> tuple[int, Array]:
    """Return the number of roots at z = 1, to within rounding, and the other factor of `c`."""
    count = count_integrators(c)
    if count == 0:
        return 0, c
    other_factor = without_integrators(Exact.of(np.trim_zeros(c, "b")), count)
    return count, other_factor.rounded()


def with_exact_integrators(c: Exact, count: int) -> Array:
    """Round `c` to nearby floats that have exactly the factor ``(1 - z^-1)^count``."""
    if count == 0 or not c.numerators.any():
        return c.rounded()
    other_factor = without_integrators(c, count).rounded()
    # Differences of multiples of `spacing` are multiples of it, and every multiple up to the
    # largest coefficient is a float. The factor 1.01 allows for that coefficient growing a little.
    largest = max(np.abs(c.rounded()).max(), np.abs(other_factor).max())
    spacing = math.ulp(1.01 * largest)
    product = Exact.of(np.round(other_factor / spacing) * spacing)
    for _ in range(count):
        product *= Exact.of([1, -1])
    return product.rounded()


def exact_integrators(c: Exact) -> int:
    """Count the roots of one polynomial that lie exactly at z = 1."""
    taylor = c.about_one().numerators[::-1]
    return int(np.argmax(taylor != 0))


def in_two_floats(c: Exact, integrators: int) -> Exact:
    """Round `c` to some 32 digits, keeping that many roots exactly at z = 1.

    Each coefficient of the other factor becomes a sum of two floats, as in double-double numbers.
    """
    if not c.numerators.any():
        return c
    other_factor = without_integrators(c, integrators)
    high = Exact.of(other_factor.rounded())
    low = Exact.of((other_factor - high).rounded())
    return (high + low) * from_roots(np.ones(integrators))


def integrating_modes(rates: Array, characteristic: Array, entries: float = 0.0) -> int:
    """Count the eigenvalues of A, or in discrete time of A - I, that are zero to within rounding.

    `rates` is that matrix, balanced, and `characteristic` is its monic characteristic polynomial.
    A trailing coefficient counts as zero if rounding could have produced it. The rounding is
    relative to the norm of the matrix, or to the size `entries` if that is larger.
    """
    singular_values = np.linalg.svd(rates, compute_uv=False)
    perturbation = _ROUNDINGS * len(rates) * EPS * max(singular_values[0], entries)
    # Coefficient k is a sum of minors of order k. To first order, each changes by about the
    # perturbation times the product of the k - 1 largest singular values.
    noise = perturbation * np.cumprod(np.append(1, singular_values[:-1]))
    significant = np.abs(characteristic[1:]) > noise
    # Count from the constant term up. The leading coefficient is always significant.
    return int(np.argmax(np.append(significant[::-1], True)))
