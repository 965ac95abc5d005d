"""Lower bounds on real polynomials over the cube [-1, 1]^v.

A polynomial is an array of coefficients whose last axis runs over `Monomials`.
"""

from __future__ import annotations

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.monomials import Monomials


def monomials_at(corners: Array, monomials: Monomials) -> Array:
    """Evaluate the monomials at corners of the cube, which are rows of signs. Each is +1 or -1."""
    negative_factors = (corners < 0).astype(float) @ monomials.exponents.T
    return 1.0 - 2 * (negative_factors.astype(int) % 2)


def lower_bound(f: Array, monomials: Monomials) -> tuple[Array, Array]:
    """Bound polynomials from below on the cube, and find where their linear part is least.

    The bound is the better of two.

    The first takes each term at its worst. A monomial lies in [0, 1] if all its exponents are even,
    and in [-1, 1] otherwise.

    The second starts from that corner x*. Along variable i, away from x*, the linear term makes f
    rise at the rate ``|f_i|``. The other terms change it no faster than ``sum(exponent |f_m|)``. So
    f falls at most at the rate s_i, the excess of that sum over ``|f_i|``, over a distance of 2:

        f(x) >= f(x*) - 2 sum(max(s_i, 0)).

    This one is exact where f is clearly monotonic in each variable, as it mostly is.

    Returns
    -------
    bound : ndarray, shape (...)
    corner : ndarray, shape (..., variables)
    """
    sizes = np.abs(f)
    is_even = ~(monomials.exponents % 2).any(axis=1)
    worst_terms = np.where(is_even, np.minimum(f, 0), -sizes)
    term_by_term = f[..., 0] + worst_terms[..., 1:].sum(axis=-1)

    linear = f[..., 1 : 1 + monomials.variables]
    corner = np.where(linear > 0, -1.0, 1.0)
    nonlinear_exponents = np.where(monomials.orders[:, None] > 1, monomials.exponents, 0)
    fall_rates = sizes @ nonlinear_exponents - np.abs(linear)
    at_corner = (f * monomials_at(corner, monomials)).sum(axis=-1)
    from_corner = at_corner - 2 * np.maximum(fall_rates, 0).sum(axis=-1)
    return np.maximum(term_by_term, from_corner), corner
