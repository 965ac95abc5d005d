"""The steps of a loop's equations, enclosed over a cell at every sample.

This is the argument of `sequences`, for a matrix. Let H be any finite sequence of matrices: here,
the impulse response of the inverse of -M at the cell's centre. For any guess of the signals, their
error obeys ``e = (I + H M) e + H M guess``. So if the l1 norms of the entries of ``I + H M``
contract, they bound the error by the largest values of the last term.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polyrobust.algebra.equations import Equations, fixed_point, influences
from polyrobust.algebra.exact import EPS
from polyrobust.algebra.sequences import FFT_ERROR, MAX_NUMBERS, Enclosure, TooSlow
from polyrobust.algebra.taylor import Taylor
from polyrobust.checks import Array


class _Taps(NamedTuple):
    """M as a sum of ``coefficient z^-lag (1 - z^-1)^power``, each in one entry.

    The outputs follow the unknowns among the columns, and the sources come last.
    """

    rows: Array
    columns: Array
    lags: Array
    powers: Array
    coefficients: Array  # by monomial
    errors: Array  # by variable

    @classmethod
    def on(cls, equations: Equations, cell: int) -> _Taps:
        matrix, n, states = equations.matrix, equations.unknowns, equations.state_rows
        outputs = np.arange(n, matrix.shape[1])
        rows, columns = np.nonzero(matrix.magnitude[cell] != 0)
        own = matrix[rows, columns]
        parts = [
            cls(rows, columns, np.isin(rows, states) * 1, 0 * rows, *_on_cell(own, cell)),
        ]
        for row, column, polynomial, delay in equations.terms:
            lags, (c, errors) = np.arange(polynomial.shape[-1]), _on_cell(polynomial, cell)
            place = row + 0 * lags, column + 0 * lags
            samples = delay.samples[cell] if delay else 0
            parts.append(cls(*place, lags + samples, lags[::-1], c, errors))
            if delay and delay.drift[cell].any():
                drift = delay.offset.causes[:, cell, None] * delay.drift[cell]
                parts.append(cls(*place, lags + samples, lags[::-1] + 1, 0 * c, drift))
        parts = [p._replace(columns=p.columns + len(outputs) * (p.columns >= n)) for p in parts]
        left = np.r_[states, outputs]  # the signals that stand alone on the left of their rows
        minus = -np.eye(len(matrix.coefficients), 1) + 0 * left
        exact = np.zeros((len(matrix.errors), len(left)))
        parts.append(cls(left, left, 0 * left, 0 * left, minus, exact))
        return cls(*(np.concatenate(column, axis=-1) for column in zip(*parts)))

    def spectra(self, length: int) -> Array:
        """Of each tap with a coefficient of 1, on the frequencies of an FFT."""
        k = np.arange(length // 2 + 1)
        forms, own = np.unique([self.lags, self.powers], axis=1, return_inverse=True)
        lags, powers = forms[..., None]
        turn = -2j * np.pi / length
        return (np.exp(turn * (lags * k % length)) * (-np.expm1(turn * k)) ** powers)[own.ravel()]

    def summed(self, values: Array, size: int) -> Array:
        """Values of the taps, which are the first axis, added up by column."""
        return np.tensordot(np.arange(size)[:, None] == self.columns, values, 1)


def _on_cell(model: Taylor, cell: int) -> tuple[Array, Array]:
    return model.coefficients[:, cell], model.errors[:, cell]


def enclose_signals(equations: Equations, cell: int, count: int) -> Enclosure:
    """Each output after a step in each source. They die away within about `count` samples."""
    from scipy import fft

    taps, monomials = _Taps.on(equations, cell), equations.matrix.monomials
    (n, inputs), v = equations.matrix.shape[1:], monomials.variables
    outputs, sources = slice(equations.unknowns, n), inputs - equations.unknowns
    signals, size = (n - equations.unknowns) * sources, n + sources
    if not (np.isfinite(taps.errors).all() and np.isfinite(taps.coefficients).all()):
        return Enclosure.in_doubt(signals, np.zeros(v), monomials)
    if count > MAX_NUMBERS:
        raise TooSlow
    count = fft.next_fast_len(count, real=True)
    length = fft.next_fast_len(2 * count + (taps.lags + taps.powers).max(), real=True)
    if length * n * max(n, len(monomials.orders) * sources) > MAX_NUMBERS:
        raise TooSlow

    def at_centre(spectra: Array) -> Array:
        M = np.zeros((spectra.shape[1], n, size), dtype=complex)
        for row, column, values in zip(
            taps.rows, taps.columns, taps.coefficients[0, :, None] * spectra
        ):
            M[:, row, column] += values
        return M

    h = fft.irfft(-np.linalg.inv(at_centre(taps.spectra(count))[..., :n]), count, axis=0)
    spectra, H = taps.spectra(length), fft.rfft(h, length, axis=0)
    centre, differences, norms = at_centre(spectra), h, []
    for _ in range(taps.powers.max() + 1):
        norms.append(np.abs(differences).sum(axis=0))
        differences = np.diff(differences, axis=0, prepend=0, append=0)
    # The l1 norms of H times each tap, and what the rounding of an FFT may add to those.
    gains = np.array(norms)[taps.powers, :, taps.rows]
    noise = np.linalg.norm(h, axis=0).T[taps.rows] * 2.0 ** taps.powers[:, None] + gains
    gains = (
        gains + 4 * taps.powers[:, None] * EPS * 2.0 ** taps.powers[:, None] * norms[0].T[taps.rows]
    )
    noise *= math.sqrt(length) * FFT_ERROR

    def norm_of(sizes: Array, unit: Array = gains) -> Array:
        """Of H times the matrices whose taps have these sizes, which are the last axis."""
        return taps.summed(sizes.T[..., None] * unit[:, None], size).transpose(1, 2, 0)

    by_monomial, by_rest = norm_of(np.abs(taps.coefficients)), norm_of(taps.errors)
    rounding = norm_of(np.abs(taps.coefficients).sum(axis=0)[None], noise)[0]
    slip = np.abs(fft.irfft(H @ centre[..., :n] + np.eye(n), length, axis=0)).sum(axis=0)
    E = (by_monomial[1:].sum(axis=0) + by_rest.sum(axis=0) + rounding)[:, :n] + slip
    by_side = (np.tensordot(monomials.shares.T, by_monomial, 1) + by_rest[:v])[..., :n]
    causes = (by_side * influences(E[None])).sum(axis=(1, 2))
    if not np.isfinite(fixed_point(E[None], np.ones((1, n, 1)))).all():
        return Enclosure.in_doubt(signals, causes, monomials)

    # The guess, one monomial after another. Each is cut off, and what that leaves is measured.
    guess = np.zeros((len(monomials.orders), len(H), size, sources), dtype=complex)
    guess[0, :, n:], increments, residual = np.eye(sources), [], np.zeros((n, sources))
    for m, (first, second) in enumerate(monomials.divisions):
        drive = centre[..., n:] * (m == 0)
        for a, b in zip(first[1:], second[1:]):
            for k in np.flatnonzero(taps.coefficients[a]):
                tap = taps.coefficients[a, k] * spectra[k, :, None]
                drive[:, taps.rows[k]] += tap * guess[b, :, taps.columns[k]]
        increments.append(fft.irfft(H @ drive, length, axis=0)[:count])
        guess[m, :, :n] = fft.rfft(increments[-1], length, axis=0)
        left = fft.irfft(H @ (drive + centre[..., :n] @ guess[m, :, :n]), length, axis=0)
        residual += np.abs(left.cumsum(axis=0)).max(axis=0)
    y = np.cumsum(increments, axis=1)
    peaks = np.pad(np.abs(y).max(axis=1), ((0, 0), (0, sources), (0, 0)))
    peaks[0, n:] = np.eye(sources)
    travel = np.vstack([np.abs(increments).sum(axis=(0, 1)), np.eye(sources)])
    beyond = monomials.orders[:, None] + monomials.orders > monomials.degree
    dropped, unknown = by_monomial @ np.tensordot(beyond, peaks, 1), by_rest @ peaks.sum(axis=0)
    lost = residual + dropped.sum(axis=0) + unknown.sum(axis=0) + rounding @ travel
    radius = fixed_point(E[None], lost[None])[0, outputs] + count * EPS * travel[outputs]

    weights = 1 / np.maximum(peaks[0, outputs].max(axis=1, keepdims=True), 1e-300)
    direct = np.tensordot(monomials.shares.T, dropped, 1) + unknown[:v]
    direct = (direct[:, outputs] * weights).sum(axis=(1, 2))
    indirect = max((radius * weights).sum() - direct.sum(), 0)
    coefficients = y[:, :, outputs].reshape(len(y), count, signals).swapaxes(1, 2)
    blame = direct + indirect * causes / (causes.sum() or 1)
    return Enclosure(coefficients, radius.ravel(), np.nan_to_num(blame), monomials)
