"""Stability of interval polynomials in continuous time, by Kharitonov's theorem and Routh's test.

Let each coefficient of a real polynomial in s vary independently in an interval, where the leading
one excludes zero. Kharitonov's theorem says that all these polynomials are stable exactly when four
particular ones are. It does not hold in discrete time.
"""

from fractions import Fraction
from itertools import zip_longest

import numpy as np

from polyrobust.checks import Array, Intervals, intervals

# Each row is a Kharitonov polynomial. It says whether the coefficients of s^0, s^1, s^2 and s^3
# take the low end (0) or the high end (1) of their intervals. Higher powers repeat the pattern.
_KHARITONOV_ENDS = np.array([[0, 0, 1, 1], [1, 1, 0, 0], [0, 1, 1, 0], [1, 0, 0, 1]])


def kharitonov(den: Intervals) -> Array:
    """Return the four Kharitonov polynomials of an interval polynomial in s.

    Parameters
    ----------
    den : sequence of float or (float, float)
        The n + 1 coefficients, descending in s. Each is a number or an interval ``(low, high)``.

    Returns
    -------
    ndarray, shape (4, n + 1)
        One polynomial in each row, descending in s.

    Raises
    ------
    ValueError
        If an interval is reversed or is not finite.

    See Also
    --------
    is_hurwitz : Decide whether all polynomials in the intervals are stable.

    Notes
    -----
    From the constant term upward, the rows take these ends of the intervals, and then repeat::

        low,  low,  high, high
        high, high, low,  low
        low,  high, high, low
        high, low,  low,  high

    The four stand for the whole family in continuous time only. Kharitonov's theorem does not hold
    for polynomials in z.

    Examples
    --------
    >>> import polyrobust as pr
    >>> pr.kharitonov([1, (2, 3), (4, 5)])
    array([[1., 2., 4.],
           [1., 3., 5.],
           [1., 3., 4.],
           [1., 2., 5.]])
    """
    ends = intervals(den, "den")
    positions = np.arange(len(ends))
    powers = positions[::-1]
    return ends[positions, _KHARITONOV_ENDS[:, powers % 4]]


def kharitonov_plants(num: Intervals, den: Intervals) -> list[tuple[Array, Array]]:
    """Return every distinct pair of a Kharitonov polynomial of `num` and one of `den`."""
    numerators = np.unique(kharitonov(intervals(num, "num")), axis=0)
    denominators = dict.fromkeys(map(tuple, kharitonov(den)))  # distinct, and in their order
    return [(b, np.array(a)) for b in numerators for a in denominators]


def is_hurwitz(den: Intervals) -> bool:
    """Decide whether every polynomial in the intervals is stable in continuous time.

    The answer is exact for the floats that are given.

    Parameters
    ----------
    den : sequence of float or (float, float)
        The coefficients, descending in s. Each is a number or an interval ``(low, high)``.

    Returns
    -------
    bool
        Whether all roots of all the polynomials lie strictly left of the imaginary axis.

    Raises
    ------
    ValueError
        If the leading coefficient can be zero, or if an interval is reversed or is not finite.

    See Also
    --------
    kharitonov : Return the four polynomials that decide the answer.
    is_schur : Decide stability in discrete time.

    Notes
    -----
    Routh's test is applied to the four Kharitonov polynomials in rational arithmetic.

    Examples
    --------
    The polynomial ``s^3 + a s^2 + b s + c`` with positive coefficients is stable if ``a b > c``.

    >>> import polyrobust as pr
    >>> pr.is_hurwitz([1, (2, 3), (2, 3), (1, 3)])
    True
    >>> pr.is_hurwitz([1, (2, 3), (2, 3), (1, 4)])
    False
    """
    polynomials = kharitonov(den)
    leading = polynomials[:, 0]
    if leading.min() <= 0 <= leading.max():
        raise ValueError("den[0] must not be zero, nor an interval that holds zero")
    return all(routh([Fraction(x) for x in c * np.sign(c[0])]) for c in polynomials)


def routh(c: list[Fraction]) -> bool:
    """Decide whether a polynomial that descends in s, with ``c[0] > 0``, is stable.

    It is stable exactly when the first column of its Routh array is positive.
    """
    upper_row = c[::2]
    lower_row = c[1::2]
    while lower_row:
        if lower_row[0] <= 0:
            return False
        pairs = zip_longest(upper_row[1:], lower_row[1:], fillvalue=Fraction(0))
        next_row = [upper - lower * upper_row[0] / lower_row[0] for upper, lower in pairs]
        upper_row = lower_row
        lower_row = next_row
    return True
