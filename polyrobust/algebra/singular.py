"""A bound on the largest singular value of ``D + C (zI - A)^-1 B``, over a cell and an arc.

The state's response X is guessed as a polynomial: of degree 2 in the parameters, and of degree 1
along the arc. With R the resolvent at the patch's centre, its error obeys ``e = R residual + R
Delta e``, which bounds it entry by entry once ``|R Delta|`` is a contraction. The largest singular
value is convex, so the linear terms peak at a corner. Norms bound the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from polyrobust.algebra.bounds import UNIT_CIRCLE
from polyrobust.algebra.cells import Tests, joined_tests
from polyrobust.algebra.exact import EPS
from polyrobust.algebra.patches import Patches
from polyrobust.algebra.taylor import Monomials, Taylor
from polyrobust.checks import Array

_DEGREE = 2
_MAX_BY_CORNERS = 6  # parameters; of more, norms bound the linear terms too
_HUGE = 1e12  # an entry of E that leaves no hope
_AT_ONCE = 200_000  # patches times states squared
_LINEAR_DOUBT = 0.02  # the weight of the exact, linear terms among a cell's causes of doubt


@dataclass(frozen=True)
class GainQuestion:
    """Is the gain of ``[[A, B], [C, D]]`` under a limit, on a band of the unit circle?

    `limit` gives its least on each arc ``t +- half``.
    """

    states: int
    limit: Callable[[Array, Array], Array]
    band: tuple[float, float]
    numerators = None

    def test(self, system: Taylor, patches: Patches) -> Tests:
        order, tests = np.argsort(patches.cell, kind="stable"), []
        for cell in np.unique(patches.cell):
            own = order[patches.cell[order] == cell]
            model = _Cell(
                system.coefficients[:, cell], system.errors[:, cell], system.monomials, self.states
            )
            for chunk in np.array_split(own, len(own) * self.states**2 // _AT_ONCE + 1):
                t, half = patches.t[chunk], patches.half[chunk]
                tests.append(
                    model.test(
                        *UNIT_CIRCLE.arcs(t, half), self.limit(t, half), self.limit(t, 0 * half)
                    )
                )
        return Tests(*(column[np.argsort(order)] for column in joined_tests(tests)))


class _Cell:
    """`terms` are the system's by monomial, and `rest` bounds all that they leave out."""

    def __init__(
        self, coefficients: Array, errors: Array, monomials: Monomials, states: int
    ) -> None:
        self.monomials = Monomials.of(monomials.sides, min(monomials.degree, _DEGREE))
        self.n, count = states, len(self.monomials.orders)
        self.terms = np.nan_to_num(coefficients[:count])
        self.rest = (
            errors.sum(axis=0)
            + 0 * coefficients[:count].sum(axis=0)
            + np.abs(coefficients[count:]).sum(axis=0)
        )
        self.rest += 8 * (states + count) * EPS * np.abs(self.terms).sum(axis=0)
        self.shares = self.monomials.exponents / np.maximum(self.monomials.orders, 1)[:, None]
        beyond = np.abs(coefficients[count:]).sum(axis=(1, 2)) @ monomials.exponents[count:]
        causes = np.nan_to_num(errors.sum(axis=(1, 2))[: monomials.variables] + beyond) + 1e-300
        self.causes = causes / causes.sum()

    def _series(self, R: Array, drives: Array) -> Array:
        """The X with ``(zI - A) X = drives``, by monomial and patch."""
        A, X = self.terms[:, None, : self.n, : self.n], np.zeros_like(drives)
        for m, (a, b) in enumerate(self.monomials.divisions):
            X[m] = R @ (drives[m] + (A[a[1:]] @ X[b[1:]]).sum(axis=0))
        return X

    def _applied(self, X: Array) -> tuple[Array, Array]:
        """``[A; C] X`` by monomial, and a bound on what that leaves out."""
        left, orders = self.terms[:, None, :, : self.n], self.monomials.orders
        kept = np.array([(left[a] @ X[b]).sum(axis=0) for a, b in self.monomials.divisions])
        beyond = np.tensordot(orders[:, None] + orders > self.monomials.degree, np.abs(X), 1)
        return kept, (np.abs(left) @ beyond).sum(axis=0) + self.rest[:, : self.n] @ np.abs(X).sum(
            axis=0
        )

    def test(self, z: Array, step: Array, sag: Array, limit: Array, at_middle: Array) -> Tests:
        n, v, unit = self.n, self.monomials.variables, np.eye(self.n)
        sag, z = sag + 4 * EPS, z[:, None, None]
        reach, A = (np.abs(step) + sag)[:, None, None], self.terms[:, :n, :n]
        R = np.linalg.inv(z * unit - A[0])
        inputs = self.terms[:, None, :, n:] + 0 * z
        X = self._series(R, inputs[:, :, :n])
        slope = self._series(R, -X)
        (G, lost), (along, lost_along) = self._applied(X), self._applied(slope)
        G, lost = G + inputs, lost + self.rest[:, n:] + reach * lost_along
        unsolved = np.abs(G[:, :, :n] - z * X) + reach * np.abs(along[:, :, :n] - z * slope - X)
        unsolved += 4 * EPS * (np.abs(X) + reach * np.abs(slope))

        size, linear = np.abs(R), np.abs(R @ A[1 : 1 + v, None])
        curved = np.abs(A[1 + v :]).sum(axis=0) + self.rest[:n, :n] + 8 * n * EPS * unit
        by_cell = linear.sum(axis=0) + size @ curved + np.abs(unit - R @ (z * unit - A[0]))
        residuals = (
            size @ (lost[:, :n] + unsolved.sum(axis=0)),
            reach**2 * np.abs(R @ slope).sum(axis=0),
        )
        errors = _fixed_point(by_cell + reach * size, np.concatenate(residuals, axis=-1))
        seen = np.abs(self.terms[:, n:, :n]).sum(axis=0) + self.rest[n:, :n]
        of_cell, of_arc = np.split(seen @ errors, 2, axis=-1)
        radius, arc = _norm(of_cell + lost[:, n:]), _norm(of_arc)

        G, along = G[:, :, n:], along[:, :, n:]
        peak, corner = _linear_peak(G[: 1 + v], along[0] * step[:, None, None])
        sizes, sweep = _norm(G), _norm(along)
        arc += sag * sweep[0] + reach[:, 0, 0] * sweep[1:].sum(axis=0)
        margin = limit - (peak + sizes[1 + v :].sum(axis=0) + radius + arc) * (1 + 1e-12)
        arc += at_middle - limit + peak - _linear_peak(G[: 1 + v], 0 * along[0])[0]
        weights = np.where(self.monomials.orders > 1, 1, _LINEAR_DOUBT)
        blame = (sizes.T * weights) @ self.shares + radius[:, None] * self.causes
        if (failed := ~np.isfinite(radius)).any():
            is_small = np.isfinite(_fixed_point(2 * by_cell[failed], size[failed, :, :1])).all(
                axis=(1, 2)
            )
            moves = linear[:, failed].sum(axis=(2, 3)).T + 1e-300
            arc[failed] = limit[failed] * is_small
            blame[failed] = (
                (moves / moves.sum(axis=1, keepdims=True) + self.causes) * limit[failed, None] / 100
            )
            margin[failed] = -limit[failed]
        return Tests(margin / limit, arc / limit, 0 * arc, blame / limit[:, None], corner)


def _norm(M: Array) -> Array:
    return np.linalg.norm(M, axis=(-2, -1))


def _fixed_point(E: Array, drive: Array) -> Array:
    """A positive w with ``E w + drive < w``, which shows that E contracts. NaN if there is none."""
    drive = drive + 1e-12 * drive.max(axis=1, keepdims=True) + 1e-200
    system = np.eye(E.shape[-1]) - np.where((E < _HUGE).all(axis=(1, 2), keepdims=True), E, 0)
    w = np.linalg.solve(system, 1.001 * drive)
    holds = ((w > 0) & ((E @ w + drive) * (1 + 1e-12) < w)).all(axis=(1, 2))
    return np.where(holds[:, None, None], w, np.nan)


def _linear_peak(G: Array, along: Array) -> tuple[Array, Array]:
    """Of ``G[0] + x @ G[1:] + tau along`` on the cube, and the corner where that is."""
    terms = np.nan_to_num(np.concatenate([G[1:], along[None]]))
    exact = min(len(terms), _MAX_BY_CORNERS)
    signs = np.array(list(product((-1.0, 1.0), repeat=exact)))
    values = G[0] + np.tensordot(signs, terms[-exact:], 1)
    square = values @ values.conj().swapaxes(-1, -2)
    gains = np.sqrt(np.linalg.eigvalsh(np.nan_to_num(square))[..., -1])
    corner = np.pad(signs[gains.argmax(axis=0), :-1], ((0, 0), (len(terms) - exact, 0)))
    bound = gains.max(axis=0) + _norm(terms[:-exact]).sum(axis=0)
    return np.where(np.isfinite(square).all(axis=(0, 2, 3)), bound, np.inf), corner
