"""Values, enclosures and roots of polynomials that stay accurate next to z = 1.

Fast sampling crowds the roots around z = 1, where the powers of z cancel to nothing. So each
polynomial of degree n is expanded exactly about both 0 and 1, and only then rounded::

    c(z) = sum(c_m x^m, m = 0 ... n),   with the offset x = z or x = z - 1.

The rounding error of a value is of the order of ``EPS sum(|c_m| |x|^m)``. Every point is evaluated
in the expansion for which that sum is smaller. Coefficients are stored in descending powers.

Enclosures use Taylor's theorem with a bound on the remainder: see `Polynomials.expanded`. They are
the only rigorous results here.

Roots are the eigenvalues of the companion matrix. Where those are too slow or too inaccurate, the
Aberth-Ehrlich iteration improves all the roots ``z_i`` of a polynomial at once::

    z_i <- z_i - 1 / (c'(z_i) / c(z_i) - sum(1 / (z_i - z_j), j != i)).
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

_TAYLOR_TERMS = 6  # the terms that `Polynomials.enclose` computes before it bounds the rest
_UNDERFLOW = 1e-300  # an absolute error that covers every underflow in an enclosure

_HIGH_DEGREE = 70  # from here on, eigenvalues are slow and powers of z - 1 grow very large
_NEAR_ONE = 0.5  # the distance from z = 1 within which a point counts as near it
_LOW_DEGREE = 10  # up to this degree, powers of z - 1 lose at most five digits near the circle
_NEAR_CIRCLE = 0.8  # the least |z| that counts as near the unit circle

_CROWDED_ERROR = 1e-7  # a root is refined if its error exceeds this fraction of |z - 1|
_CONFIRMED_ERROR = 1e-10  # a root with a smaller estimated error needs no exact arithmetic
_CONTINUATION_STEPS = 25  # the most Aberth steps from the roots of a nearby polynomial
_REFINEMENT_STEPS = 150  # the most Aberth steps on crowded roots
_REFINEMENT_WORK = 3000  # the same limit, counted as steps times the degree
_MIN_SUM_TOLERANCE = 1e-8  # an error that is always accepted in the sum of all roots
_MAX_SUM_TOLERANCE = 1e-2  # an error that is never accepted there


@dataclass(frozen=True)
class Polynomials:
    """A batch of real polynomials of one degree n, each held in two expansions.

    Most methods need a batch with a single axis, whose entries are called rows.

    Attributes
    ----------
    about_zero : ndarray, shape (..., n + 1)
        The coefficients in descending powers of z.
    about_one : ndarray, shape (..., n + 1)
        The coefficients in descending powers of z - 1.
    """

    about_zero: Array
    about_one: Array

    @classmethod
    def of(cls, c: Exact | Array) -> Polynomials:
        """Take coefficients that descend in z, shift them to z - 1 exactly, and round both."""
        exact = Exact.of(c)
        return cls(exact.rounded(), exact.about_one().rounded())

    @property
    def degree(self) -> int:
        """Return the common degree n, which counts any leading zeros."""
        return int(self.about_zero.shape[-1]) - 1

    def __len__(self) -> int:
        return len(self.about_zero)

    def __getitem__(self, index: Any) -> Polynomials:
        return Polynomials(self.about_zero[index], self.about_one[index])

    def mix(self, weights: Array) -> Polynomials:
        """Return the linear combinations ``weights @ c`` along the last axis of the batch."""
        return Polynomials(weights @ self.about_zero, weights @ self.about_one)

    def derivative(self) -> Polynomials:
        """Return the derivatives with respect to z."""
        powers = np.arange(self.degree, 0, -1)
        return Polynomials(self.about_zero[..., :-1] * powers, self.about_one[..., :-1] * powers)

    def __call__(self, z: Array) -> Array:
        """Evaluate every polynomial at every point, giving the shape (points, *batch)."""
        batch = self.about_zero.shape[:-1]
        if self.degree <= _LOW_DEGREE and np.abs(z).min(initial=1) > _NEAR_CIRCLE:
            values = _descending_powers(z - 1, self.degree) @ self._complex_about_one.T
        else:
            values = np.empty((len(z), math.prod(batch)), dtype=complex)
            for chosen, x, c in self._split_by_expansion(z):
                values[chosen] = _descending_powers(x, self.degree) @ c.T
        return values.reshape(len(z), *batch)

    def evaluate_rowwise(self, z: Array) -> Array:
        """Evaluate each row at its own points. `z` and the result have the shape (rows, points)."""
        use_one, _ = self._choose_expansion(z)
        return _values_in_expansion(self, z, use_one)

    def evaluate_about_one(self, z: Array) -> tuple[Array, Array]:
        """Return ``c(z)`` and ``c'(z)``, shaped as in `each`, from the powers of z - 1 alone.

        This is quick, and is accurate for a low degree.
        """
        return _horner(self.about_one, z - 1), _horner(self.derivative().about_one, z - 1)

    def evaluate(self, z: Array) -> tuple[Array, Array, Array]:
        """Return ``c(z)``, ``c'(z)`` and the size of the rounding in ``c(z)``, as in `each`."""
        use_one, error = self._choose_expansion(z)
        values = _values_in_expansion(self, z, use_one)
        derivatives = _values_in_expansion(self.derivative(), z, use_one)
        return values, derivatives, error

    def _choose_expansion(self, z: Array) -> tuple[Array, Array]:
        """Return where powers of z - 1 round less than those of z, and the smaller error."""
        size_about_zero = _horner(np.abs(self.about_zero), np.abs(z))
        size_about_one = _horner(np.abs(self.about_one), np.abs(z - 1))
        return size_about_one < size_about_zero, EPS * np.minimum(size_about_one, size_about_zero)

    def enclose(self, z: Array, radius: Array) -> tuple[Array, Array]:
        """Enclose the values that each row takes within `radius` of each point `z` in a disk.

        The arguments have the shape (points,). Return the centres and the radii of the disks, each
        of shape (points, rows).
        """
        terms = min(self.degree + 1, _TAYLOR_TERMS)
        taylor, remainder, h = self.expanded(z, radius, terms)
        # For |d| <= h:  |c(z + d) - T_0| <= remainder + sum(|T_k| h^k, 0 < k < terms).
        powers_of_h = np.vander(h, terms, increasing=True)
        variation = np.einsum("kt,ktj->kj", powers_of_h[:, 1:], np.abs(taylor[:, 1:]))
        return taylor[:, 0], remainder + variation

    def expanded(self, z: Array, radius: Array, terms: int) -> tuple[Array, Array, Array]:
        """Expand each row in a Taylor series about each point `z`, with a rigorous remainder.

        Return ``(T, remainder, h)``, of shapes (points, terms, rows), (points, rows) and (points,).
        The distance h is `radius` plus the rounding of `z`. With K = `terms`, all complex
        ``|d| <= h`` satisfy::

            |c(z + d) - sum(T_k d^k, k < K)| <= remainder.
        """
        n = self.degree
        binomials, exponents = _taylor_table(n, terms)
        taylor = np.empty((len(z), terms, len(self)), dtype=complex)
        remainder = np.empty((len(z), len(self)))
        distance = np.empty(len(z))
        for chosen, x, c in self._split_by_expansion(z):
            # The point z and its offset x are rounded, so the disk is widened to allow for both.
            h = radius[chosen] + 4 * EPS * (np.abs(z[chosen]) + np.abs(x))
            distance[chosen] = h

            # T_k = sum(c_m binom(m, k) x^(m - k)) over m.
            basis = np.vander(x, n + 1, increasing=True)[:, exponents[:-1]] * binomials[:-1]
            taylor[chosen] = (basis.reshape(-1, n + 1) @ c.T).reshape(len(x), terms, -1)

            # By Taylor's theorem, the terms of (x + d)^m from d^K on add up to at most
            #     binom(m, K) (|x| + h)^(m - K) h^K.
            largest_powers = np.vander(np.abs(x) + h, n + 1, increasing=True)
            truncation = largest_powers[:, exponents[-1]] * binomials[-1] * h[:, None] ** terms

            # Each term of T_k has a relative error of at most 4 (n + 2) EPS, from the rounding of
            # c_m, up to n complex products, and n additions. By the binomial theorem,
            #     sum(|error of T_k| h^k) <= 4 (n + 2) EPS sum(|c_m| (|x| + h)^m).
            rounding = 4 * (n + 2) * EPS * largest_powers[:, ::-1]

            remainder[chosen] = (truncation + rounding) @ np.abs(c).T + _UNDERFLOW
        return taylor, remainder, distance

    def roots(self, near: Array | None = None) -> Array:
        """Return the roots of each row, of shape (rows, n), refined where they crowd at z = 1.

        Eigenvalues are slow at a high degree. There, the roots are continued from the estimates
        `near`, or else from the roots of the first row.
        """
        c = self.about_zero
        n = self.degree
        if n == 0:
            return np.zeros((len(c), 0), dtype=complex)
        if n < _HIGH_DEGREE or (near is None and len(c) == 1):
            z = eigenvalues(c)
        else:
            estimates = eigenvalues(c[:1]) if near is None else near
            starts = np.broadcast_to(estimates, (len(c), n))
            z = np.array([_continue_roots(row, start) for row, start in zip(c, starts)])

        with np.errstate(all="ignore"):
            # Rounding the coefficients moves a root by about (the error of c(z)) / |c'(z)|, and
            # c'(z_i) is the leading coefficient times prod(z_i - z_j, j != i).
            derivative = np.abs(c[:, :1] * _pairwise_differences(z, diagonal=1).prod(axis=-1))
            value_error = EPS * _horner(np.abs(c), np.abs(z))
            distance_to_one = np.abs(z - 1)
            inaccurate = value_error > _CROWDED_ERROR * derivative * distance_to_one
            crowded = (inaccurate & (distance_to_one < _NEAR_ONE)).any(axis=1)
            if crowded.any():
                z[crowded] = _refine_roots(z[crowded], self[crowded].logarithmic_derivative)
        return z

    def logarithmic_derivative(self, z: Array) -> Array:
        """Return ``c'(z) / c(z)`` as in `each`, or infinity where ``c(z)`` is mere rounding."""
        value, derivative, error = self.evaluate(z)
        return np.where(np.abs(value) > error, derivative / value, np.inf)

    @cached_property
    def _complex_about_one(self) -> Array:
        """Return `about_one` as a complex matrix with one row for each polynomial."""
        return self.about_one.reshape(-1, self.degree + 1).astype(complex)

    @cached_property
    def _largest_coefficients(self) -> list[Array]:
        """Return the largest ``|c_m|`` in the batch for each power, about 0 and then about 1."""
        matrices = (c.reshape(-1, self.degree + 1) for c in (self.about_zero, self.about_one))
        return [np.abs(c).max(axis=0) for c in matrices]

    def _split_by_expansion(self, z: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Assign each point to the expansion that rounds less there, for the batch as a whole.

        For each expansion that is used, yield the mask of its points, their offsets x, and its
        coefficients as a matrix. The choice affects only the accuracy, and never a bound's truth.
        """
        length = self.degree + 1
        farthest_from_one = np.inf if length < _HIGH_DEGREE else _NEAR_ONE
        use_one = np.abs(z - 1) < farthest_from_one
        eligible = z[use_one]
        largest_about_zero, largest_about_one = self._largest_coefficients
        size_about_zero = _descending_powers(np.abs(eligible), self.degree) @ largest_about_zero
        size_about_one = _descending_powers(np.abs(eligible - 1), self.degree) @ largest_about_one
        use_one[use_one] = size_about_one < size_about_zero
        for chosen, centre, c in ((~use_one, 0, self.about_zero), (use_one, 1, self.about_one)):
            if chosen.any():
                yield chosen, z[chosen] - centre, c.reshape(-1, length)


# Evaluation


def _descending_powers(x: Array, degree: int) -> Array:
    """Return ``np.vander(x, degree + 1)``, several times as quickly for many points."""
    powers = np.ones((degree + 1, len(x)), dtype=x.dtype)
    for k in range(degree, 0, -1):
        np.multiply(powers[k], x, out=powers[k - 1])
    return powers.T


@cache
def _taylor_table(degree: int, terms: int) -> tuple[Array, Array]:
    """Return ``binom(m, k)`` and ``max(m - k, 0)``, each of shape (terms + 1, degree + 1).

    The row k runs from 0 to `terms`, and the column's power m descends from `degree` to 0.
    """
    powers = np.arange(degree, -1, -1)
    binomials = np.array([[math.comb(m, k) for m in powers] for k in range(terms + 1)], dtype=float)
    exponents = np.maximum(powers - np.arange(terms + 1)[:, None], 0)
    return binomials, exponents


def _values_in_expansion(c: Polynomials, z: Array, use_one: Array) -> Array:
    """Evaluate each row at its own points, about 1 where `use_one` holds and otherwise about 0."""
    return np.where(use_one, _horner(c.about_one, z - 1), _horner(c.about_zero, z))


def _horner(c: Array, z: Array) -> Array:
    """Evaluate each row of `c` at its own row of `z` by Horner's rule, giving (rows, points)."""
    value = np.zeros(np.broadcast_shapes(z.shape, (len(c), 1)), np.result_type(c, z))
    for column in c.T:
        value *= z
        value += column[:, None]
    return value


def delta_powers(order: int) -> Array:
    """Return the square matrix whose rows are ``(z - 1)^order`` down to 1, descending in z."""
    rows = []
    for k in range(order, -1, -1):
        coefficients = [(-1) ** i * math.comb(k, i) for i in range(k + 1)]
        rows.append([0] * (order - k) + coefficients)
    return np.array(rows, dtype=float)


@cache
def delta_polynomials(order: int) -> Polynomials:
    """Return the polynomials ``(z - 1)^order`` down to 1, ready to be evaluated."""
    return Polynomials(delta_powers(order), np.eye(order + 1))


# Roots


def roots(c: Array) -> Array:
    """Return the roots in z of one polynomial in z^-1. Leading zeros are a delay, and give none."""
    undelayed = np.trim_zeros(c, "f")
    integrators = count_integrators(c, exactly=True)
    if not len(undelayed):
        return np.zeros(0, dtype=complex)
    other_factor = without_integrators(Exact.of(undelayed), integrators)
    other_roots = Polynomials.of(other_factor[None]).roots()[0]
    return np.append(np.ones(integrators), other_roots)


def confirmed_roots(c: Exact) -> Array:
    """Return the roots of one polynomial, refined in exact arithmetic if floats leave them unsure.

    That is slow, and is kept for roots that a verdict will quote.
    """
    rounded = Polynomials.of(c[None])
    z = rounded.roots()
    with np.errstate(all="ignore"):
        value, derivative, error = rounded.evaluate(z)
        # Newton's step |c / c'| estimates the distance to the true root.
        accurate = np.abs(value) + error < _CONFIRMED_ERROR * np.abs(derivative)
        if np.all((z == 0) | accurate):
            return z[0]
        return _refine_roots(z, np.vectorize(c.logarithmic_derivative, otypes=[complex]))[0]


def eigenvalues(c: Array) -> Array:
    """Return the roots of each row of `c`, of shape (rows, n + 1), from its companion matrix."""
    n = c.shape[1] - 1
    companion = np.zeros((len(c), n, n))
    companion[:, 0] = -c[:, 1:] / c[:, :1]
    companion[:, range(1, n), range(n - 1)] = 1
    return np.linalg.eigvals(companion).astype(complex)


@np.errstate(all="ignore")
def _continue_roots(c: Array, start: Array) -> Array:
    """Find the roots of one polynomial by Aberth's iteration from those of a nearby one.

    A root stops moving once its value, or its step, is lost in rounding. If the iteration fails,
    the eigenvalues are returned instead.
    """
    reduced = np.trim_zeros(c, "b")  # without the roots at z = 0
    n = len(reduced) - 1
    if n == 0:
        return eigenvalues(c[None])[0]
    derivative = np.append(0, np.polyder(reduced))
    # The slight rotation breaks the symmetry, since a complex pair may have to become two reals.
    z = start[np.argsort(-np.abs(start))[:n]] * (1 + 1e-4j)
    moving = np.arange(n)
    for _ in range(_CONTINUATION_STEPS):
        powers = np.vander(z[moving], n + 1)
        value = powers @ reduced
        differences = z[moving, None] - z
        differences[np.arange(len(moving)), moving] = np.inf
        steps = 1 / (powers @ derivative / value - (1 / differences).sum(axis=1))

        at_root = np.abs(value) <= 8 * EPS * (np.abs(powers) @ np.abs(reduced))
        z[moving[~at_root]] -= steps[~at_root]
        stalled = np.abs(steps) <= 4 * EPS * np.abs(z[moving])
        moving = moving[~(at_root | stalled)]
        if not len(moving):
            z.imag[np.abs(z.imag) < 1e-10 * np.abs(z)] = 0
            if np.isfinite(z).all() and _are_all_roots(reduced, z):
                return np.pad(z, (0, len(c) - len(reduced)))
            break
    return eigenvalues(c[None])[0]


def _are_all_roots(c: Array, z: Array) -> bool:
    """Check that no root was found twice, by Vieta's formula ``sum(z) = -c[1] / c[0]``.

    The tolerance is the sum of the roots' estimated errors, which is larger for clustered roots.
    """
    powers = np.vander(z, len(c))
    root_errors = 8 * EPS * (np.abs(powers) @ np.abs(c)) / np.abs(powers[:, 1:] @ np.polyder(c))
    tolerance = np.clip(root_errors.sum(), _MIN_SUM_TOLERANCE, _MAX_SUM_TOLERANCE)
    return bool(abs(z.sum() + c[1] / c[0]) < tolerance)


def _refine_roots(start: Array, logarithmic_derivative: Callable[[Array], Array]) -> Array:
    """Refine roots of shape (rows, n) by Aberth's iteration, given a function for ``c' / c``.

    The tolerances are relative to each root's distance from 0 or 1, whichever is nearer.
    """
    n = start.shape[1]
    scale = np.minimum(np.abs(start - 1), np.abs(start))
    # Each root is nudged in its own direction, so that a false complex pair can become two reals.
    z = start + 1e-3 * scale * np.exp(1j * np.arange(1, n + 1))
    for _ in range(min(_REFINEMENT_STEPS, _REFINEMENT_WORK // n)):
        repulsion = (1 / _pairwise_differences(z, diagonal=np.inf)).sum(axis=-1)
        step = 1 / (logarithmic_derivative(z) - repulsion)
        step = np.where(np.isfinite(step) & (start != 0), step, 0)
        z = z - step
        if np.all(np.abs(step) < 1e-13 * scale + 2 * EPS):
            break
    is_real = np.abs(z.imag) < 1e-9 * scale + EPS
    return np.where(is_real, z.real, z)


def _pairwise_differences(z: Array, diagonal: float) -> Array:
    """Return ``z_i - z_j`` for each row, of shape (rows, n, n), with `diagonal` where i = j."""
    return np.where(np.eye(z.shape[1], dtype=bool), diagonal, z[:, :, None] - z[:, None, :])
