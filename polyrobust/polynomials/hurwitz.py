"""Kharitonov's theorem, which holds for continuous time only."""

from fractions import Fraction
from itertools import zip_longest

import numpy as np

from polyrobust.checks import Array, Intervals, intervals

# Which end of its interval each power of s takes, counted from s^0 and repeating.
_ENDS = np.array([[0, 0, 1, 1], [1, 1, 0, 0], [0, 1, 1, 0], [1, 0, 0, 1]])


def kharitonov(den: Intervals) -> Array:
    """The four Kharitonov polynomials of an interval polynomial, descending in s.

    Examples
    --------
    >>> kharitonov([1, (2, 3), (4, 5)])
    array([[1., 2., 4.],
           [1., 3., 5.],
           [1., 3., 4.],
           [1., 2., 5.]])
    """
    box = intervals(den, "den")
    index = np.arange(len(box))
    return box[index, _ENDS[:, index[::-1] % 4]]


def kharitonov_plants(num: Intervals, den: Intervals) -> list[tuple[Array, Array]]:
    """Every distinct pair of a Kharitonov polynomial of `num` and one of `den`."""
    tops = np.unique(kharitonov(intervals(num, "num")), axis=0)
    bottoms = dict.fromkeys(map(tuple, kharitonov(den)))
    return [(top, np.array(bottom)) for top in tops for bottom in bottoms]


def is_hurwitz(den: Intervals) -> bool:
    """Whether every polynomial in the intervals has all its roots left of the imaginary axis.

    Routh's test, in rational arithmetic, on the four Kharitonov polynomials. Plain numbers
    serve as intervals of no width.
    """
    corners = kharitonov(den)
    if corners[:, 0].min() <= 0 <= corners[:, 0].max():
        raise ValueError("den[0] must not be zero, nor an interval that holds zero")
    return all(routh([Fraction(x) for x in row * np.sign(row[0])]) for row in corners)


def routh(c: list[Fraction]) -> bool:
    """Whether a polynomial with a positive leading coefficient has all its roots on the left."""
    upper, lower = c[::2], c[1::2]
    while lower:
        if lower[0] <= 0:
            return False
        pairs = zip_longest(upper[1:], lower[1:], fillvalue=Fraction(0))
        upper, lower = lower, [x - y * upper[0] / lower[0] for x, y in pairs]
    return True
