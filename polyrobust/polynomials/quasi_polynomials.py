"""Polynomials with a long dead time, which stays a factor: ``head(z) + z^-d tail(z)``.

The head and the tail have one low degree. So a value costs the same at any delay d, and the roots
cost in proportion to d, and not to its cube.

The roots come from Newton's method in ``s = ln z``, on ``head(exp(s)) + exp(-d s) tail(exp(s))``.
It starts from three sets of points: the roots of a Pade approximation, which are good near z = 1;
the roots of the head; and one point on each branch of the chain of roots that the delay creates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.expansions import Polynomials, eigenvalues

_PADE_ORDER = 6  # of the approximation whose roots start the search for the slowest roots
_CHAIN_STEPS = 2  # fixed-point iterations that place the starts on the chain of roots
_SLOWEST_BRANCHES = 20  # of that chain, which `slowest_roots` keeps
_NEWTON_STEPS = 24  # the most iterations of Newton's method

# These two limit Newton's last step, as a fraction of the distance to z = 1 or to the next root.
_CONVERGED = 1e-6  # below this, the iteration stops
_ACCEPTED = 1e-4  # below this, the point still counts as a root, since a double root is slow


@dataclass(frozen=True)
class QuasiPolynomials(Polynomials):
    """Rows ``head(z) + z^-d tail(z)``. The inherited fields hold the head.

    Attributes
    ----------
    tail : Polynomials
        The delayed part, with the same shape as the head.
    delays : ndarray, shape (rows,)
        The delay d of each row, in samples.
    """

    tail: Polynomials
    delays: Array

    @property
    def head(self) -> Polynomials:
        """Return the part that is not delayed."""
        return Polynomials(self.about_zero, self.about_one)

    def __call__(self, z: Array) -> Array:
        """Evaluate every row at every point, giving the shape (points, rows)."""
        if not self.tail.about_zero.any():
            return self.head(z)
        distinct_delays, index_of_row = np.unique(self.delays, return_inverse=True)
        delay_factors = np.exp(-np.log(z)[:, None] * distinct_delays)
        return self.head(z) + delay_factors[:, index_of_row] * self.tail(z)

    def evaluate_rowwise(self, z: Array) -> Array:
        """Evaluate each row at its own points. `z` and the result have the shape (rows, points)."""
        return self.head.evaluate_rowwise(z) + z ** -self.delays[
            :, None
        ] * self.tail.evaluate_rowwise(z)

    def roots(self, near: Array | None = None) -> Array:
        """Return the roots of each row in the upper half-plane, of shape (rows, starts).

        Some roots come twice, and a start that does not converge gives 0. Roots that die away
        within a fraction of the dead time may be missing. The estimates `near` are not used.
        """
        return self._roots_from(np.arange(max(self.delays.max(), 1) // 2 + 2))

    @np.errstate(all="ignore")
    def slowest_roots(self) -> Array:
        """Return those of `roots` that may be the slowest, at a cost that hardly grows with d.

        A root of the chain is slow where the loop gain is high, so only such branches are kept.
        """
        d = np.maximum(self.delays, 1)[:, None]
        branches = np.arange(d.max() // 2 + 2)
        z = np.exp(2j * np.pi * (branches + 1 / 4) / d.max())
        loop_gains = np.abs(self.tail(z) / self.head(z)).max(axis=1)
        return self._roots_from(np.argsort(-loop_gains)[:_SLOWEST_BRANCHES])

    @np.errstate(all="ignore")
    def _roots_from(self, branches: Array) -> Array:
        """Run Newton's method from the usual starts, and from these branches of the chain."""
        d = np.maximum(self.delays, 1)[:, None]
        starts = [
            self._pade_roots(d) * (1 + 1e-3j),  # rotated, so that a real start can turn complex
            np.log(self.head.roots()),
            self._chain_starts(d, branches),
        ]
        s = np.nan_to_num(np.hstack(starts), posinf=-1, neginf=-1)
        step = np.full(s.shape, np.inf + 0j)
        moving = np.arange(s.shape[1])  # the columns in which some row has not converged
        for _ in range(_NEWTON_STEPS):
            step[:, moving] = self._newton_step(s[:, moving])
            s[:, moving] -= step[:, moving]
            relative_step = np.abs(step) / (np.minimum(np.abs(s), 1 / d) + 1e-300)
            moving = np.flatnonzero((relative_step > _CONVERGED).any(axis=0))
            if not len(moving):
                break
        z = np.where(relative_step < _ACCEPTED, np.exp(s), 0)
        is_real = np.abs(z.imag) < 1e-7 * np.abs(z - 1)
        return z.real + 1j * np.where(is_real, 0, np.abs(z.imag))

    @np.errstate(all="ignore")
    def roots_next_to(self, z: Array) -> Array:
        """Return the roots, given those of a very slightly different row, by one Newton step."""
        step = self._newton_step(np.log(z))
        return z * np.exp(-np.where(np.isfinite(step), step, 0))

    def _newton_step(self, s: Array) -> Array:
        """Return ``f(s) / f'(s)`` for ``f = head + exp(-d s) tail``, of shape (rows, points)."""
        d = self.delays[:, None]
        z = np.exp(s)
        delay_factor = np.exp(-d * s)
        head, dhead = self.head.evaluate_about_one(z)
        tail, dtail = self.tail.evaluate_about_one(z)
        return (head + delay_factor * tail) / (z * dhead + delay_factor * (z * dtail - d * tail))

    def _chain_starts(self, d: Array, branches: Array) -> Array:
        """Estimate one root s on each branch k of ``d s = ln(-tail / head) + 2 pi j k``.

        The delays `d` have the shape (rows, 1). A row with a shorter one repeats its last branch.
        """
        turns = 2j * np.pi * np.minimum(branches, d // 2 + 1)
        s = (turns + 1j * np.pi / 2) / d
        for _ in range(_CHAIN_STEPS):
            z = np.exp(s)
            tail, _ = self.tail.evaluate_about_one(z)
            head, _ = self.head.evaluate_about_one(z)
            s = (np.log(-tail / head) + turns) / d
        return s

    def _pade_roots(self, d: Array) -> Array:
        """Estimate the roots near z = 1, as values of s, for delays `d` of shape (rows, 1).

        With ``x = d (z - 1)``, the delay is about ``exp(-x)``, and its Pade approximant is
        ``P(-x) / P(x)``. The estimates are the roots of ``P(x) head + P(-x) tail``.
        """
        n = self.degree
        powers = np.arange(_PADE_ORDER, -1, -1)
        pade = np.array([math.comb(_PADE_ORDER, k) / math.perm(2 * _PADE_ORDER, k) for k in powers])
        mirrored_pade = pade * (-1.0) ** powers
        scales = d.astype(float) ** np.arange(n + 1)  # from powers of z - 1 to powers of x
        c = np.zeros((len(d), n + _PADE_ORDER + 1))
        for i, (of_head, of_tail) in enumerate(zip(pade, mirrored_pade)):
            c[:, i : i + n + 1] += (
                of_head * self.about_one + of_tail * self.tail.about_one
            ) * scales
        return np.log1p(eigenvalues(np.nan_to_num(c)) / d)
