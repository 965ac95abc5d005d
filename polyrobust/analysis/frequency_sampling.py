"""Time responses of a polynomial loop by frequency sampling, which is quick for a search.

The inverse z-transform of X is a contour integral around any circle that encloses its poles. The
trapezoidal rule on N points of the circle ``|z| = r`` is an inverse FFT, and gives

    x[k] + r^-N x[k + N] + r^-2N x[k + 2N] + ...

The later terms are negligible for a response that has died away by sample N / 2. Many loops take
one FFT together, and a dead time is only a factor z^-d.

Behind a long dead time the responses are smooth. Then the lowest frequencies alone give every m-th
sample, so the work does not grow with the sampling rate. No verdict rests on these approximations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polyrobust.analysis.delayed_loop import DelayedLoop
from polyrobust.analysis.polynomial_loop import PolynomialLoop
from polyrobust.checks import Array
from polyrobust.polynomials.expansions import Polynomials

_ALIAS_ATTENUATION = 1e3  # this is r^N
_BLOCKS_PER_DELAY = 12  # a stride leaves at least so many points within the dead time
_FIRST_BLOCKS = 512  # the first horizon of an IAE, in strides
_MAX_BLOCKS = 2**15  # its longest horizon
_NEGLIGIBLE_TAIL = 2e-4  # an IAE is complete when its last quarter adds only this fraction


@dataclass(frozen=True)
class SamplingCircle:
    """These are the points z that give `count` values of a response, `stride` samples apart."""

    count: int
    stride: int = 1

    @cached_property
    def _length(self) -> int:
        """Return the length of the FFT: at least twice the count, and with small prime factors."""
        unit = 2 ** max(int(math.log2(self.count)) - 1, 1)
        return unit * math.ceil(2 * self.count / unit)

    @cached_property
    def z(self) -> Array:
        """Return the points on the upper half of the circle, or on its first 1 / stride."""
        angles = 2 * np.pi * np.arange(self._length // 2 + 1)
        return np.exp((math.log(_ALIAS_ATTENUATION) + 1j * angles) / (self._length * self.stride))

    @cached_property
    def _growth(self) -> Array:
        """Return the factors r^k that undo the circle's radius, over the stride."""
        return _ALIAS_ATTENUATION ** (np.arange(self.count) / self._length) / self.stride

    def inverse(self, transform: Array) -> Array:
        """Return the signals whose z-transforms at `z` lie along the last axis."""
        return np.fft.irfft(transform, self._length)[..., : self.count] * self._growth

    def summed_step(self, transfer: Array) -> Array:
        """Return a step response that dies away, summed over each stride."""
        return self.inverse(transfer * self._summed_unit_step)

    @cached_property
    def _summed_unit_step(self) -> Array:
        """Return the z-transform of a unit step, times that of a moving sum over one stride."""
        return (1 - self.z**-self.stride) / (1 - 1 / self.z) ** 2


@dataclass(frozen=True)
class PlantPolynomials:
    """These are the plants ``z^-d b / a`` of a loop, ready to be evaluated.

    Attributes
    ----------
    b, a : Polynomials, shape (plants,)
        They are of one length, so their ratio is the same in z as in z^-1.
    delays : ndarray, shape (plants,)
        The samples d of dead time that b does not hold.
    """

    b: Polynomials
    a: Polynomials
    delays: Array

    @classmethod
    def of(cls, loop: PolynomialLoop) -> PlantPolynomials:
        """Take the plants at a loop's vertices."""
        undelayed, delays = loop.without_delays
        b, a = undelayed.exact_plants
        length = max(b.numerators.shape[-1], a.numerators.shape[-1])
        return cls(Polynomials.of(b.padded(length)), Polynomials.of(a.padded(length)), delays)

    @property
    def stride(self) -> int:
        """Return the number of samples over which these plants' responses hardly change."""
        return max(int(self.delays.max()) // _BLOCKS_PER_DELAY, 1)

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """Return the values of ``z^-d b`` and of a, each of shape (plants, points)."""
        distinct_delays, index_of_plant = np.unique(self.delays, return_inverse=True)
        delay_factors = np.exp(-np.outer(distinct_delays, np.log(z)))
        return self.b(z).T * delay_factors[index_of_plant], self.a(z).T


def estimated_load_iae(loop: DelayedLoop) -> Array:
    """Estimate each vertex's IAE after a unit load step, for a stable loop with an integrator.

    This needs no poles. The horizon is doubled until the responses have died away.
    """
    plants = PlantPolynomials.of(loop)
    count = _FIRST_BLOCKS
    while True:
        circle = SamplingCircle(count, plants.stride)
        b, a = plants(circle.z)
        q, p = (np.polyval(c.rounded()[::-1], 1 / circle.z) for c in (loop.q, loop.p))
        errors = np.abs(circle.summed_step(b * p / (a * p + b * q)))
        totals = errors.sum(axis=1)
        tails = errors[:, -count // 4 :].sum(axis=1)
        if count >= _MAX_BLOCKS or np.all(tails <= _NEGLIGIBLE_TAIL * totals):
            return totals * loop.time_step
        count *= 2
