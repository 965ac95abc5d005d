"""Polynomials with a long dead time, which stays a factor: ``head(z) + z^-delay tail(z)``.

The head and the tail are of one low degree. So a value costs the same at any delay, and the roots
cost in proportion to it, and not to its cube.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.expansions import Polynomials, eigenvalues

_PADE = 6  # the order of the approximation whose roots start the search for the slowest
_BRANCH_STEPS, _NEWTON_STEPS = 2, 24
# The last step, as a share of the distance to z = 1 or to the next root. A double root is slow.
_CONVERGED, _NEARLY = 1e-6, 1e-4


@dataclass(frozen=True)
class QuasiPolynomials(Polynomials):
    """The inherited fields are the head's. `delays` has the samples of each row."""

    tail: Polynomials
    delays: Array

    @property
    def head(self) -> Polynomials:
        return Polynomials(self.about_zero, self.about_one)

    def __call__(self, z: Array) -> Array:
        if not self.tail.about_zero.any():
            return self.head(z)
        delays, own = np.unique(self.delays, return_inverse=True)
        return self.head(z) + np.exp(-np.log(z)[:, None] * delays)[:, own] * self.tail(z)

    def each(self, z: Array) -> Array:
        return self.head.each(z) + z ** -self.delays[:, None] * self.tail.each(z)

    @np.errstate(all="ignore")
    def roots(self, near: Array | None = None) -> Array:
        """Those in the upper half-plane, by Newton's method in ``s = ln z``. Some come twice.

        Roots that die away within a fraction of the dead time may be missing.
        """
        d = np.maximum(self.delays, 1)[:, None]
        turns = 2j * np.pi * np.minimum(np.arange(d.max() // 2 + 2), d // 2 + 1)
        chain = (turns + 1j * np.pi / 2) / d
        for _ in range(_BRANCH_STEPS):
            z = np.exp(chain)
            chain = (np.log(-self.tail.sloped(z)[0] / self.head.sloped(z)[0]) + turns) / d
        own = np.log(self.head.roots())
        s = np.nan_to_num(
            np.hstack([self._near_one(d) * (1 + 1e-3j), own, chain]), posinf=-1, neginf=-1
        )
        step, moving = np.full(s.shape, np.inf + 0j), np.arange(s.shape[1])
        for _ in range(_NEWTON_STEPS):
            z, lag = np.exp(s[:, moving]), np.exp(-self.delays[:, None] * s[:, moving])
            (a, da), (b, db) = self.head.sloped(z), self.tail.sloped(z)
            step[:, moving] = (a + lag * b) / (z * da + lag * (z * db - self.delays[:, None] * b))
            s[:, moving] -= step[:, moving]
            doubt = np.abs(step) / (np.minimum(np.abs(s), 1 / d) + 1e-300)
            if not len(moving := np.flatnonzero((doubt > _CONVERGED).any(axis=0))):
                break
        z = np.where(doubt < _NEARLY, np.exp(s), 0)
        return z.real + 1j * np.where(np.abs(z.imag) < 1e-7 * np.abs(z - 1), 0, np.abs(z.imag))

    def _near_one(self, d: Array) -> Array:
        """From a Pade approximation in ``x = d (z - 1)``, as values of s."""
        k, n = np.arange(_PADE, -1, -1), self.degree
        pade = np.array([math.comb(_PADE, i) / math.perm(2 * _PADE, i) for i in k])
        scales = (1.0 * d) ** np.arange(n + 1)
        c = np.zeros((len(d), n + _PADE + 1))
        for i, (even, signed) in enumerate(zip(pade, pade * (-1.0) ** k)):
            c[:, i : i + n + 1] += (even * self.about_one + signed * self.tail.about_one) * scales
        return np.log1p(eigenvalues(np.nan_to_num(c)) / d)
