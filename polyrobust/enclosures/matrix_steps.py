"""The steps of a loop's equations, enclosed over a cell at every sample.

This is the argument of `sequences`, for a matrix. Let H be any finite sequence of matrices: here,
the impulse response of the inverse of -M at the cell's centre. For any guess of the signals, their
error obeys ``e = (I + H M) e + H M guess``. So if the l1 norms of the entries of ``I + H M``
contract, they bound the error by the largest values of the last term.

Where a dead time spans several samples, the guess is linear in it. A step has a kink where it
arrives, so what that misses is large at a few instants only, and is bounded at each. ``I + H M``
spreads it thin: the result is under the largest value of that, times the l1 norm of the kinks.

A settling time is about late samples, where the error has died away with the response. So the
bound is then carried through time by `envelopes`. There, ``H M guess`` is taken as the step of
``H M`` times the guess's increments: under integral action, both die away in the output.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.decay_envelopes import Blocks
from polyrobust.enclosures.ratio_steps import FFT_ERROR, MAX_NUMBERS, StepEnclosure, TooSlow
from polyrobust.enclosures.system_matrix import SystemMatrix, fixed_point, influences
from polyrobust.enclosures.taylor import Monomials, TaylorModel
from polyrobust.polynomials.exact import EPS


class _Taps(NamedTuple):
    """Parts of M, each ``coefficient z^-lag (1 - z^-1)^power`` in one entry.

    The outputs follow the unknowns among the columns, and the sources come last.
    """

    rows: Array
    columns: Array
    lags: Array
    powers: Array
    coefficients: Array  # by monomial
    errors: Array  # by variable

    @classmethod
    def joined(cls, parts: Sequence[_Taps]) -> _Taps:
        return cls(*(np.concatenate(column, axis=-1) for column in zip(*parts)))

    def spectra(self, length: int) -> Array:
        """Of each tap with a coefficient of 1, on the frequencies of an FFT."""
        forms = zip(self.lags.tolist(), self.powers.tolist())
        return np.array([_spectrum(*form, length) for form in forms])


@lru_cache(maxsize=32)
def _spectrum(lag: int, power: int, length: int) -> Array:
    k, turn = np.arange(length // 2 + 1), -2j * np.pi / length
    return np.exp(turn * (lag * k % length)) * (-np.expm1(turn * k)) ** power


class _Span(NamedTuple):
    """A term whose dead time spans so many samples each way. `taps` are those of its polynomial."""

    taps: _Taps
    reach: float
    causes: Array
    b: Array
    w: Array
    slope: Array
    jump: Array

    @property
    def whole_change(self) -> _Taps:
        """Each tap's error is the l1 norm of a filter."""
        sizes = self.reach * self.slope + (self.reach + 1) * self.jump
        return self.taps._replace(
            powers=self.taps.powers + 1,
            coefficients=0 * self.taps.coefficients,
            errors=self.causes[:, None] * sizes,
        )

    def beyond_linear(self) -> Iterator[tuple[int, int, Array]]:
        """Taps' lags and powers, with bounds on filters that reach equally far both ways."""
        shifts = np.abs(np.arange(-int(self.reach) - 3, int(self.reach) + 4))
        tent = np.clip(self.reach + 3 - shifts, 0, self.reach)
        middle, share = max(self.reach, 1) * (shifts < 2), min(self.reach, 1)
        for lag, power, b, w, slope, jump in zip(
            *self.taps[2:4], self.b, self.w, self.slope, self.jump
        ):
            yield lag, power + 1, np.full(len(shifts), share * w + jump)
            yield (
                lag,
                power + 2,
                share * (tent * slope + middle * np.maximum(b, slope)) + (tent + middle) * jump,
            )


def _taps_on(equations: SystemMatrix, cell: int) -> tuple[_Taps, list[_Taps], list[_Span]]:
    """M on one cell. Of dead times that span samples, the linear terms and the rest come apart."""
    matrix, n, states = equations.matrix, equations.unknowns, equations.state_rows
    outputs = np.arange(n, matrix.shape[1])

    def taps(rows: Any, columns: Any, lags: Any, powers: Any, c: TaylorModel) -> _Taps:
        places = np.broadcast_arrays(rows, columns + len(outputs) * (columns >= n), lags, powers)
        return _Taps(
            places[0], places[1], places[2], places[3], c.coefficients[:, cell], c.errors[:, cell]
        )

    rows, columns = np.nonzero(matrix.magnitude[cell] != 0)
    left = np.r_[states, outputs]  # the signals that stand alone on the left of their rows
    minus = matrix.constant(-np.ones(len(left))).extended(matrix.monomials)
    parts = [taps(rows, columns, np.isin(rows, states) * 1, 0, matrix[rows, columns])]
    parts.append(taps(left, left, 0, 0, minus)._replace(columns=left))
    linear, spans = [], []
    for row, column, polynomial, delay in equations.terms:
        powers = np.arange(polynomial.shape[-1])[::-1]
        lags = powers[::-1] + (delay.samples[cell] if delay else 0)
        parts.append(taps(row, column, lags, powers, polynomial))
        if delay and (reach := delay.offset.radius[cell]):
            linear.append(taps(row, column, lags, powers + 1, polynomial * -delay.offset[None]))
            bounds = (x[cell] for x in (delay.b, delay.w, delay.slope, delay.jump))
            spans.append(_Span(parts[-1], reach, delay.offset.attribution[:, cell], *bounds))
    return _Taps.joined(parts), linear, spans


class _Inverse:
    """H, and the l1 norms of its products with taps. Frequency and time are the last axis."""

    def __init__(
        self, taps: _Taps, shape: tuple[int, int], count: int, length: int, blocks: Blocks
    ) -> None:
        from scipy import fft

        self.shape, self.length, self.blocks = shape, length, blocks
        at_centre = np.moveaxis(self._at_centre(taps, count)[:, : shape[0]], -1, 0)
        h = fft.irfft(np.moveaxis(-np.linalg.inv(at_centre), 0, -1).copy(), count)
        self.spectrum, self.centre = fft.rfft(h, length), self._at_centre(taps, length)
        self._energies, total = np.linalg.norm(h, axis=-1), np.abs(h).sum(axis=-1, keepdims=True)
        # Of H's step, of H and of its differences. Their rounding may fall at any time.
        peaks, sums, differences = [blocks.peaks(h.cumsum(axis=-1)) + count * EPS * total], [], h
        for power in range(taps.powers.max() + 2):
            rounding = power * 2.0**power * EPS * total
            peaks.append(blocks.peaks(differences) + rounding)
            sums.append(blocks.sums(differences))
            sums[-1][..., -1:] += rounding
            differences = np.diff(differences, prepend=0, append=0)
        self._sums, self._peaks, self._step_peaks = map(np.array, (sums, peaks[1:], peaks[:-1]))
        self._norms = self._sums.sum(axis=-1)

    def _at_centre(self, taps: _Taps, length: int) -> Array:
        M = np.zeros((*self.shape, length // 2 + 1), dtype=complex)
        for row, column, lag, power, c in zip(*taps[:4], taps.coefficients[0]):
            M[row, column] += c * _spectrum(lag, power, length)
        return M

    def __call__(self, spectra: Array) -> Array:
        """H times a matrix, as sequences."""
        from scipy import fft

        return fft.irfft(_times(self.spectrum, spectra), self.length)

    def norms(self, taps: _Taps, sizes: Array) -> Array:
        """Of H times the matrices whose taps have these sizes, which are the last axis."""
        return self._by_column(taps, sizes, self._norms[taps.powers, :, taps.rows])

    def sums(self, taps: _Taps, sizes: Array) -> Array:
        """As `norms`, for one matrix, in each block of time."""
        return self._in_blocks(taps, sizes, self._sums)

    def peaks(self, taps: _Taps, sizes: Array) -> Array:
        """As `sums`, but the largest values from each block on."""
        return self._in_blocks(taps, sizes, self._peaks)

    def step_peaks(self, taps: _Taps, sizes: Array) -> Array:
        """As `peaks`, of the product's step."""
        return self._in_blocks(taps, sizes, self._step_peaks)

    def _in_blocks(self, taps: _Taps, sizes: Array, units: Array) -> Array:
        matrices = np.zeros((len(units), *self.shape))
        np.add.at(matrices, (taps.powers, taps.rows, taps.columns), sizes)
        return np.tensordot(units, matrices, ((0, 2), (0, 1))).swapaxes(1, 2)

    def rounding(self, taps: _Taps) -> Array:
        """What an FFT may add to those."""
        noise = self._energies.T[taps.rows] * 2.0 ** taps.powers[:, None]
        noise = (noise + self._norms[taps.powers, :, taps.rows]) * math.sqrt(self.length)
        return FFT_ERROR * self._by_column(taps, np.abs(taps.coefficients), noise).sum(axis=0)

    def _by_column(self, taps: _Taps, sizes: Array, units: Array) -> Array:
        in_column = taps.columns[:, None] == np.arange(self.shape[1])
        return (sizes[:, None] * units.T) @ in_column


def _times(left: Array, right: Array) -> Array:
    return np.einsum("ijf,jkf->ikf", left, right)


def enclose_signals(equations: SystemMatrix, cell: int, count: int) -> StepEnclosure:
    """Each output after a step in each source. They die away within about `count` samples."""
    from scipy import fft

    (own, linear, spans), monomials = _taps_on(equations, cell), equations.matrix.monomials
    (n, inputs), v = equations.matrix.shape[1:], monomials.variables
    outputs, sources = slice(equations.unknowns, n), inputs - equations.unknowns
    signals, taps = (n - equations.unknowns) * sources, _Taps.joined([own, *linear])
    real = _Taps.joined([own, *(span.whole_change for span in spans)])
    if not all(np.isfinite(part).all() for part in (*taps[-2:], real.errors)):
        return StepEnclosure.in_doubt(signals, np.zeros(v), monomials)
    if 2 * count * n * max(n, len(monomials.orders) * sources) > MAX_NUMBERS:
        raise TooSlow
    count = fft.next_fast_len(count, real=True)
    length = fft.next_fast_len(2 * (count + (taps.lags + taps.powers).max()) + 10, real=True)
    blocks = Blocks.over(count, int(taps.lags.max() + max((s.reach + 4 for s in spans), default=0)))
    H = _Inverse(own, (n, n + sources), count, length, blocks)

    slip = H(H.centre[:, :n])
    slip[..., 0] += np.eye(n)
    slips = np.abs(slip).sum(axis=-1)
    by_side = np.tensordot(monomials.shares.T, H.norms(real, np.abs(real.coefficients)), 1)
    rests, rounding = H.norms(real, real.errors), H.rounding(taps)
    E = (by_side.sum(axis=0) + rests.sum(axis=0) + rounding)[:, :n] + slips
    causes = ((by_side + rests[:v])[..., :n] * influences(E[None])).sum(axis=(1, 2))
    if not np.isfinite(fixed_point(E[None], np.ones((1, n, 1)))).all():
        return StepEnclosure.in_doubt(signals, causes, monomials)

    guess, increments, residual = _guessed(H, taps, monomials, count)
    y = increments.cumsum(axis=-1)
    peaks = np.pad(np.abs(y).max(axis=-1), ((0, 0), (0, sources), (0, 0)))
    peaks[0, n:] = np.eye(sources)
    residual += slips @ peaks[:, :n].sum(axis=0)
    travel = np.vstack([np.abs(increments).sum(axis=(0, -1)), np.eye(sources)])
    beyond = monomials.orders[:, None] + monomials.orders > monomials.degree
    dropped = H.norms(taps, np.abs(taps.coefficients)) @ np.tensordot(beyond, peaks, 1)
    unknown = H.norms(taps, taps.errors) @ peaks.sum(axis=0)
    kinks, at_kinks = np.zeros((n, sources, 1)), np.zeros_like(unknown)
    for span in spans:
        change = span.whole_change  # the linear term is no larger, so twice this bounds the rest
        unknown += 2 * H.norms(change, change.errors) @ peaks[1 + v :].sum(axis=0)
        missed = _missed_by_linear(H, span, guess[: 1 + v, span.taps.columns[0]])
        kinks = kinks + missed
        at_kinks += span.causes[:, None, None] * missed.mean(axis=-1)
    lost = residual + dropped.sum(axis=0) + unknown.sum(axis=0) + rounding @ travel
    sizes = np.abs(real.coefficients[1:]).sum(axis=0) + real.errors.sum(axis=0)
    heights = H.peaks(real, sizes)[:, :n] + (rounding[:, :n] + np.abs(slip).max(axis=-1))[..., None]
    spread = np.minimum(E[..., None] * kinks.max(axis=-1), heights[..., :1] * kinks.sum(axis=-1))
    spread = spread.sum(axis=1)
    worst = fixed_point(E[None], (lost + spread)[None])[0]

    fading = _left_by_the_guess(H, taps, spans, increments, monomials)
    fading = np.minimum(fading + (residual + rounding @ travel)[..., None], lost[..., None])
    fading += np.minimum(blocks.convolved(heights, blocks.sums(kinks)), spread[..., None])
    gains = H.sums(real, sizes)[:, :n]
    gains[..., -1] += rounding[:, :n] + slips  # which may fall at any time
    later = blocks.by_sample(blocks.fed_back(gains, fading, worst)[outputs], count)
    later += count * EPS * travel[outputs, :, None]
    radius = later + kinks[outputs, :, :count]
    radius[..., -1] += kinks[outputs, :, count:].max(axis=-1, initial=0)

    weights = 1 / np.maximum(peaks[0, outputs].max(axis=1, keepdims=True), 1e-300)
    direct = np.tensordot(monomials.shares.T, dropped, 1) + (unknown + at_kinks)[:v]
    direct = (direct[:, outputs] * weights).sum(axis=(1, 2))
    indirect = ((worst - lost)[outputs] * weights).sum()
    blame = np.nan_to_num(direct + indirect * causes / (causes.sum() or 1))
    coefficients = y[:, outputs].reshape(len(y), signals, count)
    return StepEnclosure(coefficients, radius.reshape(signals, -1) * (1 + 1e-9), blame, monomials)


def _guessed(H: _Inverse, taps: _Taps, monomials: Monomials, count: int) -> tuple[Array, ...]:
    """The signals' spectra and increments, by monomial, and what cutting them off leaves."""
    from scipy import fft

    (n, size), spectra = H.shape, taps.spectra(H.length)
    guess = np.zeros((len(monomials.orders), size, size - n, spectra.shape[1]), dtype=complex)
    guess[0, n:] = np.eye(size - n)[..., None]
    increments, residual = [], np.zeros((n, size - n))
    for m, (first, second) in enumerate(monomials.divisions):
        drive = H.centre[:, n:] * (m == 0)
        for a, b in zip(first[1:], second[1:]):
            for k in np.flatnonzero(taps.coefficients[a]):
                drive[taps.rows[k]] += (
                    taps.coefficients[a, k] * spectra[k] * guess[b, taps.columns[k]]
                )
        whole = H(drive)
        increments.append(whole[..., :count])
        guess[m, :n] = fft.rfft(increments[-1], H.length)
        residual += np.abs(whole[..., count:].cumsum(axis=-1)).max(axis=-1)
    return guess, np.array(increments), residual


def _left_by_the_guess(
    H: _Inverse, taps: _Taps, spans: list[_Span], increments: Array, monomials: Monomials
) -> Array:
    """The peaks of what the taps' remainders, and products beyond the degree, add to the error."""
    n, sources = increments.shape[1:3]
    moves = np.pad(H.blocks.sums(increments), ((0, 0), (0, sources), (0, 0), (0, 0)))
    moves[0, n:, :, 0] = np.eye(sources)
    left = []
    for order in range(monomials.degree + 1):
        beyond = np.abs(taps.coefficients[monomials.orders + order > monomials.degree])
        steps = H.step_peaks(taps, beyond.sum(axis=0) + taps.errors.sum(axis=0))
        for change in (span.whole_change for span in spans if order > 1):
            steps += 2 * H.step_peaks(change, change.errors.sum(axis=0))
        left.append(H.blocks.convolved(steps, moves[monomials.orders == order].sum(axis=0)))
    return np.sum(left, axis=0)


def _missed_by_linear(H: _Inverse, span: _Span, inputs: Array) -> Array:
    """A bound at each sample, for signals of these spectra that enter the dead time."""
    from scipy import fft

    into, total = H.spectrum[:, None, None, span.taps.rows[0]] * inputs, np.zeros(1)
    for lag, power, weights in span.beyond_linear():
        steps = fft.irfft(into * _spectrum(lag, power, H.length), H.length).cumsum(axis=-1)
        sizes, half = np.abs(steps).sum(axis=1), len(weights) // 2
        spread = fft.irfft(
            fft.rfft(sizes)
            * fft.rfft(np.roll(np.pad(weights, (0, H.length - len(weights))), -half)),
            H.length,
        )
        total = (
            total + np.abs(spread) + FFT_ERROR * weights.sum() * sizes.sum(axis=-1, keepdims=True)
        )
    return total
