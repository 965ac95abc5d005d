"""Schur-Cohn reflection coefficients, and a stability test that is exact.

A polynomial ``c_0 + c_1 z^-1 + ... + c_k z^-k`` runs along the last axis of an array, and any
leading axes are a batch. The step-down recursion lowers its degree from i to i - 1::

    r_i = -c_i / c_0,    c_j <- c_j + r_i c_(i-j)   for j = 0 ... i - 1.

By the Schur-Cohn theorem, all roots lie strictly inside the unit circle exactly when every
``|r_i| < 1``. Scaling c between the steps changes no ``r_i``. The inverse, or step-up, recursion is
(26) of Ciganek and Kozak, "Robust controller design techniques for unstable systems".
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import MAX_DEGREE, Array, finite_array, within_limit
from polyrobust.polynomials.exact import Exact

_CHUNK = 8192  # polynomials that are tested at a time, so that the working arrays stay in cache
_UNDERFLOW = 1e-150  # an absolute error in each coefficient that covers every underflow
_LONG_DELAY_ADVICE = (
    "If the degree comes from a dead time, verify takes the plant and the controller"
)


def _checked_polynomials(c: ArrayLike) -> Array:
    """Return the argument `c` as an array of polynomials with nonzero leading coefficients."""
    array = np.atleast_1d(finite_array(c, "c"))
    within_limit(array.shape[-1] - 1, MAX_DEGREE, "the degree of c", _LONG_DELAY_ADVICE)
    if not array[..., 0].all():
        raise ValueError("c has a zero leading coefficient c[0]")
    return array


def _refuse_overflow(result: Array, name: str) -> None:
    """Raise a ValueError that names the argument if a recursion's result is not finite."""
    if not np.isfinite(result).all():
        raise ValueError(f"{name} is too large: the recursion overflows")


@np.errstate(all="ignore")
def reflection_coefficients(c: ArrayLike) -> Array:
    r"""Compute the reflection coefficients of a polynomial in z^-1.

    The polynomial is stable exactly when all ``|r_i| < 1``. Use `is_schur` to decide that, since
    this function rounds.

    Parameters
    ----------
    c : array_like, shape (..., k + 1)
        The coefficients, ascending in z^-1, with ``c[0]`` not zero. Leading axes are a batch.

    Returns
    -------
    ndarray, shape (..., k)
        The reflection coefficients ``r_1 ... r_k``.

    Raises
    ------
    ValueError
        If some ``|r_i| = 1`` with i > 1, which leaves the lower coefficients undefined. Also if
        ``c[0]`` is zero, or if the recursion overflows.

    See Also
    --------
    from_reflection : Build the polynomial from its reflection coefficients.
    is_schur : Decide stability exactly.

    Notes
    -----
    The polynomial is made monic, and its degree is lowered from :math:`i = k` down to 1 by

    .. math:: r_i = -c_i, \qquad c_j \leftarrow \frac{c_j + r_i c_{i-j}}{1 - r_i^2}.

    The sign is opposite to that of MATLAB's ``poly2rc``.

    References
    ----------
    J. Ciganek and S. Kozak, "Robust controller design techniques for unstable systems",
    equation (26).

    Examples
    --------
    >>> import polyrobust as pr
    >>> pr.reflection_coefficients([1, -0.375, -0.25])
    array([0.5 , 0.25])
    """
    poly = _checked_polynomials(c)
    poly = poly / poly[..., :1]
    r = np.empty_like(poly[..., 1:])
    for i in range(r.shape[-1], 0, -1):
        r[..., i - 1] = -poly[..., i]
        r_i = r[..., i - 1, None]
        if i > 1:
            if np.any(np.abs(r_i) == 1):
                raise ValueError(f"c has |r_{i}| = 1, so its lower coefficients are undefined")
            poly = (poly + r_i * poly[..., ::-1])[..., :i] / (1 - r_i**2)
    _refuse_overflow(r, "c")
    return r


@np.errstate(all="ignore")
def from_reflection(r: ArrayLike) -> Array:
    r"""Build the monic polynomial that has the given reflection coefficients.

    Parameters
    ----------
    r : array_like, shape (..., k)
        The reflection coefficients ``r_1 ... r_k``. Leading axes are a batch.

    Returns
    -------
    ndarray, shape (..., k + 1)
        The coefficients, ascending in z^-1. The first is 1.

    Raises
    ------
    ValueError
        If `r` is empty, is not finite, or is so large that the recursion overflows.

    See Also
    --------
    reflection_coefficients : Compute the reflection coefficients of a polynomial.

    Notes
    -----
    The step-up recursion starts from :math:`c = 1`. For :math:`i = 1, \ldots, k` it appends
    :math:`c_i = 0` and sets

    .. math:: c_j \leftarrow c_j - r_i c_{i-j}, \qquad j = 0, \ldots, i.

    References
    ----------
    J. Ciganek and S. Kozak, "Robust controller design techniques for unstable systems",
    equation (26).

    Examples
    --------
    >>> import polyrobust as pr
    >>> pr.from_reflection([0.5, 0.25])
    array([ 1.   , -0.375, -0.25 ])
    """
    reflection = np.atleast_1d(finite_array(r, "r"))
    degree = reflection.shape[-1]
    within_limit(degree, MAX_DEGREE, "the length of r", _LONG_DELAY_ADVICE)
    c = np.zeros((*reflection.shape[:-1], degree + 1))
    c[..., 0] = 1
    for i in range(1, degree + 1):
        c[..., : i + 1] -= reflection[..., i - 1, None] * c[..., i::-1]
    _refuse_overflow(c, "r")
    return c


@np.errstate(all="ignore")
def reflection_jacobian(c: Array, dc: Array) -> tuple[Array, Array]:
    """Return reflection coefficients and their Jacobian, by differentiating the step-down.

    `c` has the shape (rows, k + 1), and its Jacobian `dc` the shape (rows, k + 1, variables). The
    results have the shapes (rows, k) and (rows, k, variables).
    """
    r = np.empty_like(c[:, 1:])
    dr = np.empty_like(dc[:, 1:])
    for i in range(r.shape[1], 0, -1):
        # Make c monic, with the quotient rule for its Jacobian.
        monic = c / c[:, :1]
        dmonic = (dc - monic[..., None] * dc[:, :1]) / c[:, :1, None]
        r[:, i - 1] = -monic[:, i]
        dr[:, i - 1] = -dmonic[:, i]

        # Step down, with the product rule.
        r_i = r[:, i - 1, None]
        dr_i = dr[:, i - 1, None]
        c = (monic + r_i * monic[:, ::-1])[:, :i]
        dc = (dmonic + r_i[..., None] * dmonic[:, ::-1] + dr_i * monic[:, ::-1, None])[:, :i]
    return r, dr


def is_schur(c: ArrayLike) -> Any:
    """Decide whether all roots of a polynomial lie strictly inside the unit circle.

    The answer is exact for the floats that are given, however close a root is to the circle.

    Parameters
    ----------
    c : array_like, shape (..., k + 1)
        The coefficients, ascending in z^-1, with ``c[0]`` not zero. Leading axes are a batch.

    Returns
    -------
    bool or ndarray of bool
        Whether the polynomial is stable. A batch gives an array with the batch's shape.

    Raises
    ------
    ValueError
        If `c` is empty or not finite, or if ``c[0]`` is zero.

    See Also
    --------
    is_hurwitz : Decide stability in continuous time.
    reflection_coefficients : Compute the coefficients on which the test rests.

    Notes
    -----
    This is the Schur-Cohn test: every reflection coefficient must have :math:`|r_i| < 1`. The
    recursion runs in floating point with a bound on its own error. Only the polynomials that the
    bound leaves undecided go on to extended precision, and then to integers.

    Examples
    --------
    The first of these has a root at z = 1.

    >>> import polyrobust as pr
    >>> pr.is_schur([[1, -1.5, 0.5], [1, -1.5, 0.6]])
    array([False,  True])
    """
    poly = _checked_polynomials(c)
    rows = poly.reshape(-1, poly.shape[-1])
    stable = np.zeros(len(rows), dtype=bool)
    undecided = np.arange(len(rows))
    for precision in (np.float64, np.longdouble):
        decided = np.zeros(len(rows), dtype=bool)
        for start in range(0, len(undecided), _CHUNK):
            chunk = undecided[start : start + _CHUNK]
            columns = rows[chunk].T.astype(precision, order="C")
            stable[chunk], decided[chunk] = _step_down_with_error_bound(columns)
        undecided = undecided[~decided[undecided]]
    for index in undecided:
        stable[index] = is_schur_exact(Exact.of(rows[index]))
    if poly.ndim == 1:
        return bool(stable[0])
    return stable.reshape(poly.shape[:-1])


@np.errstate(all="ignore")  # an overflow gives NaN or infinity, which decide nothing
def _step_down_with_error_bound(c: Array) -> tuple[Array, Array]:
    """Run the Schur-Cohn test on the columns of `c` with a running error analysis.

    `c` has the shape (degree + 1, polynomials), and is overwritten. Return which polynomials are
    proved stable, and which are decided either way.

    Write ``C_j`` for the coefficients that exact arithmetic would give, and ``K = C_i / C_0`` for
    minus the true reflection coefficient. The invariant is ``|c_j - C_j| <= error_j``. It holds for
    as long as a column is marked as stable, and only then is anything concluded from it.
    """
    eps = np.finfo(c.dtype).eps
    stable = np.ones(c.shape[1], dtype=bool)  # every |K| so far is proved to be under 1
    unstable = np.zeros(c.shape[1], dtype=bool)  # some |K| is proved to be over 1
    c /= c[0].copy()
    abs_c = np.abs(c)
    error = _UNDERFLOW + 0 * abs_c  # NaN where the division has overflowed
    for i in range(len(c) - 1, 0, -1):
        # The division or subtraction that made c_j rounded it by at most eps |c_j|.
        error += eps * abs_c

        # |K - c_i / c_0| <= (error_i + |c_i / c_0| error_0) / (c_0 - error_0), if c_0 > error_0.
        # The factor 1.01 is for the rounding of the error bounds themselves. The term 2 eps |k| is
        # for the rounding of the quotient k, and of the products k c_(i-j) below.
        k = c[i] / c[0]
        abs_k = np.abs(k)
        k_error = 1.01 * (error[i] + abs_k * error[0]) / (c[0] - error[0]) + 2 * eps * abs_k
        stable &= c[0] > 2 * error[0]

        # |k| - k_error <= |K| <= |k| + k_error.
        unstable |= stable & (abs_k - k_error > 1)
        k_upper = abs_k + k_error
        stable &= k_upper < 1

        # |(c_j - k c_(i-j)) - (C_j - K C_(i-j))| <= error_j + |K| error_(i-j) + |k - K| |c_(i-j)|.
        error[:i] += k_upper * error[i:0:-1] + k_error * abs_c[i:0:-1]
        c[:i] -= k * c[i:0:-1]

        c = c[:i]
        error = error[:i]
        abs_c = np.abs(c, out=abs_c[:i])
    return stable, stable | unstable


def is_schur_exact(c: Exact, radius: float | Fraction = 1.0) -> bool:
    """Decide in integers whether one polynomial has all its roots strictly inside `radius`."""
    # Substituting z = radius w maps that disk onto the unit disk. Fractions are then cleared.
    numerator, denominator = radius.as_integer_ratio()
    degree = len(c.numerators) - 1
    row = [c_j * numerator ** (degree - j) * denominator**j for j, c_j in enumerate(c.numerators)]
    while len(row) > 1:
        if abs(row[-1]) >= abs(row[0]):  # |r_i| >= 1
            return False
        # This is the step-down times c_0. Dividing out the common factor keeps the integers short.
        row = [row[0] * c_j - row[-1] * mirrored for c_j, mirrored in zip(row, row[:0:-1])]
        common_factor = math.gcd(*row)
        row = [c_j // common_factor for c_j in row]
    return True
