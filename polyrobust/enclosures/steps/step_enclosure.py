"""The result of enclosing step responses, and the limits that both methods share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.monomials import Monomials
from polyrobust.polynomials.exact import EPS

MAX_NUMBERS = 3e7  # samples times monomials times signals, in one enclosure
# The error that is allowed to one sample of a convolution by FFT, relative to the product of the
# factors' l1 norms. The true error is a few eps times the logarithm of the length.
FFT_ERROR = 1e3 * EPS
UPWARD = 1 + 1e-9  # a factor on a radius, which covers the rounding in computing it


class ResponseTooLong(Exception):
    """The response is not stable, or it lasts too many samples to be held in memory."""


class StepEnclosure(NamedTuple):
    """Step responses on one sub-box: ``|y(x, k) - polynomial(x, k)| <= radius(k)`` for all k.

    Attributes
    ----------
    coefficients : ndarray, shape (monomials, signals, samples)
        The polynomial in the parameters. Its last sample stands for all later ones.
    radius : ndarray, shape (signals, samples) or (signals, 1)
        It is not finite if the sub-box is too large for the method.
    parameter_scores : ndarray, shape (variables,)
        An estimate of each parameter's part in the radius, which steers the branching.
    monomials : Monomials
    """

    coefficients: Array
    radius: Array
    parameter_scores: Array
    monomials: Monomials

    @classmethod
    def unbounded(cls, signals: int, scores: Array, monomials: Monomials) -> StepEnclosure:
        """Return the enclosure that says nothing, for a sub-box that must be halved first."""
        zeros = np.zeros((len(monomials), signals, 1))
        return cls(zeros, np.full((signals, 1), np.inf), np.nan_to_num(scores), monomials)
