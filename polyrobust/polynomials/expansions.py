"""Values and roots of polynomials that stay accurate next to z = 1.

Fast sampling crowds the roots around z = 1, where powers of z cancel to nothing. So each
polynomial is expanded exactly about both 0 and 1, and only then rounded. Every point is
evaluated in the expansion that has the smaller rounding error there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.exact import EPS, Exact
from polyrobust.polynomials.integrators import count_integrators, without_integrators

_TAYLOR_TERMS = 6
_HIGH_DEGREE = 70
_LOW_DEGREE, _NEAR_CIRCLE = 10, 0.8  # with these, powers of z - 1 lose at most five digits
_FOLLOWING_STEPS = 25
_SUM_ERRORS = (1e-8, 1e-2)  # the least and the most that is allowed in the sum of followed roots


@dataclass(frozen=True)
class Polynomials:
    """Polynomials of one length, in descending powers of z and of z - 1."""

    about_zero: Array
    about_one: Array

    @classmethod
    def of(cls, c: Exact | Array) -> Polynomials:
        exact = c if isinstance(c, Exact) else Exact.of(c)
        return cls(exact.rounded(), exact.about_one().rounded())

    @property
    def degree(self) -> int:
        return int(self.about_zero.shape[-1]) - 1

    def __len__(self) -> int:
        return len(self.about_zero)

    def __getitem__(self, index: Any) -> Polynomials:
        return Polynomials(self.about_zero[index], self.about_one[index])

    def mix(self, weights: Array) -> Polynomials:
        """Linear combinations along the last axis of the batch."""
        return Polynomials(weights @ self.about_zero, weights @ self.about_one)

    def derivative(self) -> Polynomials:
        powers = np.arange(self.degree, 0, -1)
        return Polynomials(self.about_zero[..., :-1] * powers, self.about_one[..., :-1] * powers)

    def __call__(self, z: Array) -> Array:
        """Values at the points `z`, which become the first axis."""
        batch = self.about_zero.shape[:-1]
        if self.degree <= _LOW_DEGREE and np.abs(z).min(initial=1) > _NEAR_CIRCLE:
            return (_powers(z - 1, self.degree) @ self._flat.T).reshape(len(z), *batch)
        values = np.empty((len(z), math.prod(batch)), dtype=complex)
        for chosen, offset, c in self._expansions(z):
            values[chosen] = _powers(offset, self.degree) @ c.T
        return values.reshape(len(z), *batch)

    def each(self, z: Array) -> Array:
        """The values of each polynomial at its own row of points."""
        return _values(self, z, self._nearer(z)[0])

    def sloped(self, z: Array) -> tuple[Array, Array]:
        """As `each`, with the slopes. It is quick, and for a low degree."""
        return _horner(self.about_one, z - 1), _horner(self.derivative().about_one, z - 1)

    def evaluate(self, z: Array) -> tuple[Array, Array, Array]:
        """As `each`, with the slopes and a bound on the rounding errors."""
        near_one, error = self._nearer(z)
        return _values(self, z, near_one), _values(self.derivative(), z, near_one), error

    def _nearer(self, z: Array) -> tuple[Array, Array]:
        """Where powers of z - 1 round less than those of z, and the lesser error."""
        error_zero = _horner(np.abs(self.about_zero), np.abs(z))
        error_one = _horner(np.abs(self.about_one), np.abs(z - 1))
        return error_one < error_zero, EPS * np.minimum(error_one, error_zero)

    def enclose(self, z: Array, reach: Array) -> tuple[Array, Array]:
        """Centres and radii of disks holding every value within `reach` of each point `z`."""
        terms = min(self.degree + 1, _TAYLOR_TERMS)
        taylor, rest, step = self.expanded(z, reach, terms)
        steps = np.vander(step, terms, increasing=True)
        return taylor[:, 0], rest + np.einsum("kt,ktj->kj", steps[:, 1:], np.abs(taylor[:, 1:]))

    def expanded(self, z: Array, reach: Array, terms: int) -> tuple[Array, Array, Array]:
        """The first Taylor coefficients about each point `z`, of shape (points, terms, rows).

        With them come a bound on the rest of the series and on all rounding, and the distance
        within which it holds, which is `reach` and the rounding of `z`.
        """
        n = self.degree
        binomials, powers = _taylor_table(n, terms)
        taylor = np.empty((len(z), terms, len(self)), dtype=complex)
        rests, steps = np.empty((len(z), len(self))), np.empty(len(z))
        for chosen, offset, c in self._expansions(z):
            step = reach[chosen] + 4 * EPS * (np.abs(z[chosen]) + np.abs(offset))
            basis = np.vander(offset, n + 1, increasing=True)[:, powers[:-1]] * binomials[:-1]
            far = np.vander(np.abs(offset) + step, n + 1, increasing=True)
            rest = far[:, powers[-1]] * binomials[-1] * step[:, None] ** terms
            rounding = 4 * (n + 2) * EPS * far[:, ::-1]
            taylor[chosen] = (basis.reshape(-1, n + 1) @ c.T).reshape(len(offset), terms, -1)
            rests[chosen], steps[chosen] = (rest + rounding) @ np.abs(c).T + 1e-300, step
        return taylor, rests, steps

    def roots(self, near: Array | None = None) -> Array:
        """The roots of each row, refined where the plain coefficients lose them.

        They are eigenvalues. Those are slow at a high degree, so there they are followed from
        `near`, or from the first row's.
        """
        c, n = self.about_zero, self.degree
        if n == 0:
            return np.zeros((len(c), 0), dtype=complex)
        if n < _HIGH_DEGREE or (near is None and len(c) == 1):
            z = eigenvalues(c)
        else:
            starts = np.broadcast_to(eigenvalues(c[:1]) if near is None else near, (len(c), n))
            z = np.array(list(map(_followed, c, starts)))
        with np.errstate(all="ignore"):
            slope = np.abs(c[:, :1] * _differences(z, 1).prod(axis=-1))
            lost = EPS * _horner(np.abs(c), np.abs(z)) > 1e-7 * slope * np.abs(z - 1)
            crowded = (lost & (np.abs(z - 1) < 0.5)).any(axis=1)
            if crowded.any():
                z[crowded] = _aberth(z[crowded], self[crowded].logarithmic_derivative)
        return z

    def logarithmic_derivative(self, z: Array) -> Array:
        """``c' / c``; infinite where the value is lost in its own rounding."""
        value, slope, error = self.evaluate(z)
        return np.where(np.abs(value) > error, slope / value, np.inf)

    @cached_property
    def _flat(self) -> Array:
        return self.about_one.reshape(-1, self.degree + 1).astype(complex)

    @cached_property
    def _sizes(self) -> list[Array]:
        flat = (c.reshape(-1, self.degree + 1) for c in (self.about_zero, self.about_one))
        return [np.abs(c).max(axis=0) for c in flat]

    def _expansions(self, z: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For each expansion: the points it suits, their offsets from it, its coefficients."""
        length = self.degree + 1
        near_one = np.abs(z - 1) < (np.inf if length < _HIGH_DEGREE else 0.5)
        error_zero, error_one = (
            _powers(np.abs(z[near_one] - centre), self.degree) @ self._sizes[centre]
            for centre in (0, 1)
        )
        near_one[near_one] = error_one < error_zero
        for chosen, centre, c in ((~near_one, 0, self.about_zero), (near_one, 1, self.about_one)):
            if chosen.any():
                yield chosen, z[chosen] - centre, c.reshape(-1, length)


def _powers(x: Array, degree: int) -> Array:
    """Descending. For many points, this is several times as quick as ``np.vander``."""
    powers = np.ones((degree + 1, len(x)), dtype=x.dtype)
    for k in range(degree, 0, -1):
        np.multiply(powers[k], x, out=powers[k - 1])
    return powers.T


def eigenvalues(c: Array) -> Array:
    n = c.shape[1] - 1
    companion = np.zeros((len(c), n, n))
    companion[:, 0] = -c[:, 1:] / c[:, :1]
    companion[:, range(1, n), range(n - 1)] = 1
    return np.linalg.eigvals(companion).astype(complex)


@np.errstate(all="ignore")
def _followed(c: Array, start: Array) -> Array:
    """Aberth's iteration, until every value is lost in its own rounding; or else eigenvalues."""
    core = np.trim_zeros(c, "b")
    n = len(core) - 1
    z = start[np.argsort(-np.abs(start))[:n]] * (1 + 1e-4j)  # a pair may have to turn real
    moving, slopes = np.arange(n), np.append(0, np.polyder(core))
    for _ in range(_FOLLOWING_STEPS if n else 0):
        powers = np.vander(z[moving], n + 1)
        value, gaps = powers @ core, z[moving, None] - z
        gaps[np.arange(len(moving)), moving] = np.inf
        unsettled = ~(np.abs(value) <= 8 * EPS * (np.abs(powers) @ np.abs(core)))
        steps = 1 / (powers @ slopes / value - (1 / gaps).sum(axis=1))
        z[moving[unsettled]] -= steps[unsettled]
        if not len(moving := moving[unsettled & ~(np.abs(steps) <= 4 * EPS * np.abs(z[moving]))]):
            z.imag[np.abs(z.imag) < 1e-10 * np.abs(z)] = 0
            if np.isfinite(z).all() and _are_all_roots(core, z):
                return np.pad(z, (0, len(c) - len(core)))
            break
    return eigenvalues(c[None])[0]


def _are_all_roots(c: Array, z: Array) -> bool:
    """Whether no root was found twice: their sum is right, but for the blur of clustered ones."""
    powers = np.vander(z, len(c))
    blur = 8 * EPS * (np.abs(powers) @ np.abs(c)) / np.abs(powers[:, 1:] @ np.polyder(c))
    return bool(abs(z.sum() + c[1] / c[0]) < np.clip(blur.sum(), *_SUM_ERRORS))


def roots(c: Array) -> Array:
    """The roots in z of one polynomial in z^-1. Leading zeros, the delay, give none."""
    core, ones = np.trim_zeros(c, "f"), count_integrators(c, exactly=True)
    if not len(core):
        return np.zeros(0, dtype=complex)
    others = Polynomials.of(without_integrators(Exact.of(core), ones)[None]).roots()[0]
    return np.append(np.ones(ones), others)


def confirmed_roots(c: Exact) -> Array:
    """The roots of one polynomial, refined in exact arithmetic where floats leave them in doubt.

    That is slow, and is kept for roots that a verdict will quote.
    """
    rounded = Polynomials.of(c[None])
    z = rounded.roots()
    with np.errstate(all="ignore"):
        value, slope, error = rounded.evaluate(z)
        if np.all((z == 0) | (np.abs(value) + error < 1e-10 * np.abs(slope))):
            return z[0]
        return _aberth(z, np.vectorize(c.logarithmic_derivative, otypes=[complex]))[0]


def _aberth(start: Array, rate: Callable[[Array], Array]) -> Array:
    """Refine each row of roots at once. The nudge lets a false complex pair become two reals."""
    scale = np.minimum(np.abs(start - 1), np.abs(start))
    z = start + 1e-3 * scale * np.exp(1j * np.arange(1, start.shape[1] + 1))
    for _ in range(min(150, 3000 // start.shape[1])):
        step = 1 / (rate(z) - (1 / _differences(z, np.inf)).sum(axis=-1))
        step = np.where(np.isfinite(step) & (start != 0), step, 0)
        z = z - step
        if np.all(np.abs(step) < 1e-13 * scale + 2 * EPS):
            break
    return np.where(np.abs(z.imag) < 1e-9 * scale + EPS, z.real, z)


@cache
def _taylor_table(degree: int, terms: int) -> tuple[Array, Array]:
    """The binomial and the power by which each coefficient enters each Taylor term."""
    own = np.arange(degree, -1, -1)
    binomials = np.array([[math.comb(m, k) for m in own] for k in range(terms + 1)], dtype=float)
    return binomials, np.maximum(own - np.arange(terms + 1)[:, None], 0)


def _values(c: Polynomials, z: Array, near_one: Array) -> Array:
    return np.where(near_one, _horner(c.about_one, z - 1), _horner(c.about_zero, z))


def _horner(c: Array, z: Array) -> Array:
    """The value of each row of `c` at its own row of points."""
    value = np.zeros(np.broadcast_shapes(z.shape, (len(c), 1)), np.result_type(c, z))
    for column in c.T:
        value *= z
        value += column[:, None]
    return value


def _differences(z: Array, diagonal: float) -> Array:
    return np.where(np.eye(z.shape[1], dtype=bool), diagonal, z[:, :, None] - z[:, None, :])


def delta_powers(order: int) -> Array:
    """Rows ``(z - 1)^order`` down to 1, descending in z."""
    powers = [[(-1) ** i * math.comb(k, i) for i in range(k + 1)] for k in range(order, -1, -1)]
    return np.array([[0] * (order + 1 - len(row)) + row for row in powers], dtype=float)


@cache
def delta_polynomials(order: int) -> Polynomials:
    """`delta_powers`, ready to be evaluated."""
    return Polynomials(delta_powers(order), np.eye(order + 1))
