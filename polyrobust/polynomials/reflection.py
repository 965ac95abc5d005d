"""Schur-Cohn reflection coefficients, and an exact stability test.

The recursion is (26) of Ciganek and Kozak, "Robust controller design techniques for unstable
systems". Polynomials ascend in z^-1 along the last axis; leading axes are a batch.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import MAX_DEGREE, Array, finite_array, within_limit
from polyrobust.polynomials.exact import Exact

_CHUNK = 8192  # polynomials at a time: keeps the working arrays in cache
_LONG_DELAY = "If the degree comes from a dead time, verify takes the plant and the controller"


def _polynomials(c: ArrayLike) -> Array:
    array = np.atleast_1d(finite_array(c, "c"))
    within_limit(array.shape[-1] - 1, MAX_DEGREE, "the degree of c", _LONG_DELAY)
    if not array[..., 0].all():
        raise ValueError("c has a zero leading coefficient c[0]")
    return array


def _unless_overflown(result: Array, name: str) -> Array:
    if not np.isfinite(result).all():
        raise ValueError(f"{name} is too large: the recursion overflows")
    return result


@np.errstate(all="ignore")
def reflection_coefficients(c: ArrayLike) -> Array:
    """Reflection coefficients r_1 ... r_k of a polynomial of degree k.

    The sign is ``r_k = -c_k``, opposite to MATLAB's ``poly2rc``. The polynomial is stable
    exactly when all ``|r_i| < 1``; use `is_schur` for that, since this function rounds.

    Raises
    ------
    ValueError
        If some ``|r_i| = 1`` with i > 1, which leaves the lower coefficients undefined.

    Examples
    --------
    >>> reflection_coefficients([1, -0.375, -0.25])
    array([0.5 , 0.25])
    """
    poly = _polynomials(c)
    poly = poly / poly[..., :1]
    r = np.empty_like(poly[..., 1:])
    for i in range(r.shape[-1], 0, -1):
        r[..., i - 1] = -poly[..., i]
        last = r[..., i - 1, None]
        if i > 1:
            if np.any(np.abs(last) == 1):
                raise ValueError(f"c has |r_{i}| = 1, so its lower coefficients are undefined")
            poly = (poly + last * poly[..., ::-1])[..., :i] / (1 - last**2)
    return _unless_overflown(r, "c")


@np.errstate(all="ignore")
def from_reflection(r: ArrayLike) -> Array:
    """The monic polynomial with reflection coefficients `r`.

    Examples
    --------
    >>> from_reflection([0.5, 0.25])
    array([ 1.   , -0.375, -0.25 ])
    """
    steps = np.atleast_1d(finite_array(r, "r"))
    within_limit(steps.shape[-1], MAX_DEGREE, "the length of r", _LONG_DELAY)
    c = np.zeros((*steps.shape[:-1], steps.shape[-1] + 1))
    c[..., 0] = 1
    for i in range(steps.shape[-1]):
        c[..., : i + 2] -= steps[..., i, None] * c[..., i + 1 :: -1]
    return _unless_overflown(c, "r")


@np.errstate(all="ignore")
def reflection_slopes(c: Array, dc: Array) -> tuple[Array, Array]:
    """The reflection coefficients of rows c, and their derivatives along the last axis of dc."""
    r, dr = np.empty_like(c[:, 1:]), np.empty_like(dc[:, 1:])
    for i in range(r.shape[1], 0, -1):
        c, dc = c / c[:, :1], (dc - (c / c[:, :1])[..., None] * dc[:, :1]) / c[:, :1, None]
        r[:, i - 1], dr[:, i - 1] = -c[:, i], -dc[:, i]
        last, dlast = r[:, i - 1, None], dr[:, i - 1, None]
        dc = (dc + last[..., None] * dc[:, ::-1] + dlast * c[:, ::-1, None])[:, :i]
        c = (c + last * c[:, ::-1])[:, :i]
    return r, dr


def is_schur(c: ArrayLike) -> Any:
    """Whether all roots lie strictly inside the unit circle: exact for the floats given.

    The recursion runs in floating point with a bound on its own error. Only polynomials that
    the bound leaves in doubt go on to extended precision, and then to integers.

    Returns
    -------
    bool, or an array of bool for a batch

    Examples
    --------
    >>> is_schur([[1, -1.5, 0.5], [1, -1.5, 0.6]])
    array([False,  True])
    """
    poly = _polynomials(c)
    rows = poly.reshape(-1, poly.shape[-1])
    stable = np.zeros(len(rows), dtype=bool)
    doubtful = np.arange(len(rows))
    for precision in (np.float64, np.longdouble):
        decided = np.zeros(len(rows), dtype=bool)
        for start in range(0, len(doubtful), _CHUNK):
            chunk = doubtful[start : start + _CHUNK]
            stable[chunk], decided[chunk] = _step_down(rows[chunk].T.astype(precision, order="C"))
        doubtful = doubtful[~decided[doubtful]]
    for index in doubtful:
        stable[index] = is_schur_exact(Exact.of(rows[index]))
    return stable.reshape(poly.shape[:-1]) if poly.ndim > 1 else bool(stable[0])


def _step_down(c: Array) -> tuple[Array, Array]:
    """Which columns are surely stable, and which are sure either way."""
    eps = np.finfo(c.dtype).eps
    stable = np.ones(c.shape[1], dtype=bool)
    unstable = ~stable
    with np.errstate(all="ignore"):  # overflow gives NaN or infinity, which decide nothing
        c /= c[0].copy()
        sizes = np.abs(c)
        error = 1e-150 + 0 * sizes  # beside each coefficient's own last rounding
        for i in range(len(c) - 1, 0, -1):
            error += eps * sizes
            k = c[i] / c[0]
            size = np.abs(k)
            doubt = 1.01 * (error[i] + size * error[0]) / (c[0] - error[0]) + 2 * eps * size
            stable &= c[0] > 2 * error[0]
            unstable |= stable & (size - doubt > 1)
            size += doubt
            stable &= size < 1
            error[:i] += size * error[i:0:-1] + doubt * sizes[i:0:-1]
            c[:i] -= k * c[i:0:-1]
            c, error, sizes = c[:i], error[:i], np.abs(c[:i], out=sizes[:i])
    return stable, stable | unstable


def is_schur_exact(c: Exact, radius: float | Fraction = 1.0) -> bool:
    """Whether one polynomial has all its roots strictly inside `radius`, in integers."""
    top, bottom = radius.as_integer_ratio()
    degree = len(c.numerators) - 1
    row = [n * top ** (degree - i) * bottom**i for i, n in enumerate(c.numerators)]
    while len(row) > 1:
        if abs(row[-1]) >= abs(row[0]):
            return False
        row = [row[0] * x - row[-1] * y for x, y in zip(row, row[:0:-1])]
        common = math.gcd(*row)
        row = [x // common for x in row]
    return True
