"""The step response of a ratio of polynomials, enclosed over a sub-box by a small-gain argument.

The response y obeys ``c * y = n * step``, where * is convolution. The polynomials c and n, in z^-1,
mix a known basis by coefficients that are Taylor models in the parameters x.

Let h be any finite sequence, and define D by ``h * c = 1 + D``. Here h is the impulse response of
``1 / c`` at the sub-box's centre, cut off where it has died away, so D is small. For any guess of
the response, the error ``e = y - guess`` then obeys

    (1 + D) * e = h * n * step - (1 + D) * guess,

and the right side is called the residual. If ``|D|_1 <= g < 1`` all over the sub-box, then

    |e|_inf <= |residual|_inf / (1 - g).

D is causal, so this holds on every finite horizon, and hence for all time.

The guess is the Taylor polynomial of y in x. Its coefficients are sequences that are constant from
some sample on. The residual is then constant from some sample on too, so a finite computation
covers the infinite tail. Nothing grows with the number of samples, as it would if Taylor models
were stepped through the difference equation.

Neither h nor the guess needs to be exact. Only g and the residual need bounds on their rounding.

In the arrays below, "polynomials" counts c and then the n of each signal.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.monomials import Monomials
from polyrobust.enclosures.steps.step_enclosure import (
    FFT_ERROR,
    MAX_NUMBERS,
    UPWARD,
    ResponseTooLong,
    StepEnclosure,
)
from polyrobust.polynomials.exact import EPS, Exact
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.recurrence import solve_recurrence

_MAX_GAIN = 0.999  # the largest g that is accepted
_DIED_AWAY = 1e-7  # what is left of h where it is cut off, relative to its first sample
_MAX_POLES_BY_ROOTS = 60  # with more, simulating h is quicker than finding the slowest pole
_FLOATS_SUFFICE = 1e-6  # if rounding could add more than this to g, h is computed in integers
_BITS = 200  # the binary places of those integers
_MAX_TAPS_BY_DIFFERENCES = 14  # with more, the binomials in powers of z^-1 - 1 grow too large


def enclose_ratio_steps(
    coefficients: Array, errors: Array, monomials: Monomials, denominator: Exact, numerators: Exact
) -> StepEnclosure:
    """Enclose the steps of ``(m @ numerators[i]) / (m @ denominator)`` on one sub-box.

    The mixing vector m is a Taylor model with one entry for each polynomial of the basis.

    Parameters
    ----------
    coefficients : ndarray, shape (monomials, basis)
        The polynomial part of m.
    errors : ndarray, shape (variables, basis)
        The parts of its remainder.
    monomials : Monomials
    denominator : Exact, shape (basis, taps)
    numerators : Exact, shape (signals, basis, taps)

    Raises
    ------
    ResponseTooLong
        If the loop at the sub-box's centre is unstable, or too slow.
    """
    signals = len(numerators.numerators)
    variables = monomials.variables
    if not np.isfinite(errors).all():
        return StepEnclosure.unbounded(signals, np.zeros(variables), monomials)
    basis = Exact.stack([denominator, *(numerators[i] for i in range(signals))])
    loop = _FilteredLoop.of(basis, coefficients, errors.sum(axis=0))

    # |D|_1 <= (the l1 norms of its Taylor coefficients) + (the remainders' part) + (rounding).
    D = loop.series[0].copy()
    D[0, 0] -= 1
    D_norms = np.abs(D).sum(axis=-1)
    g = D_norms.sum() + (loop.basis_norms[0] @ loop.remainders + loop.rounding[0])
    if not g < _MAX_GAIN:
        by_remainders = (errors @ loop.basis_norms[0])[:variables]
        scores = D_norms @ monomials.variable_fractions + by_remainders
        return StepEnclosure.unbounded(signals, scores, monomials)

    increments, within_degree, fft_length = _taylor_guess(loop.series, monomials)
    guess = increments.cumsum(axis=-1)
    guess_peaks = np.abs(guess).max(axis=-1)  # of shape (monomials, signals)
    guess_bound = guess_peaks.sum(axis=0)  # |guess|_inf all over the sub-box

    # Beside its terms `within_degree`, the residual has three more parts.
    # 1. Products whose monomial is above the degree: |D_a * guess_b|_inf <= |D_a|_1 |guess_b|_inf.
    above_degree = D_norms[:, None] * (monomials.beyond_degree @ guess_peaks)
    # 2. The remainder of m_k, times |h * n_k * step|_inf + |h * c_k|_1 |guess|_inf.
    numerator_steps = np.abs(loop.filtered_basis[1:].cumsum(axis=-1)).max(axis=-1)
    per_remainder = numerator_steps + guess_bound[:, None] * loop.basis_norms[0]
    # 3. The rounding of h * n and h * c, and that of the FFTs, summed over all their samples.
    # The 2 bounds |h * c|_1 <= 1 + g. The allowance covers the running sums' rounding too.
    rounding = loop.rounding[1:] + loop.rounding[0] * guess_bound
    total_variation = np.abs(increments).sum(axis=(0, 2))
    fft_factors = 2 * total_variation + loop.basis_norms[1:] @ loop.magnitudes
    rounding += fft_length * FFT_ERROR * fft_factors

    residual = within_degree + above_degree.sum(axis=0) + per_remainder @ loop.remainders + rounding
    radius = residual / (1 - g)

    signal_weights = 1 / np.maximum(guess_peaks[0], 1e-300)
    by_terms = above_degree @ signal_weights @ monomials.variable_fractions
    by_remainders = (errors @ per_remainder.T @ signal_weights)[:variables]
    return StepEnclosure(guess, radius[:, None] * UPWARD, by_terms + by_remainders, monomials)


@dataclass(frozen=True)
class _FilteredLoop:
    """The polynomials c and n, each convolved with h.

    Attributes
    ----------
    filtered_basis : ndarray, shape (polynomials, basis, samples)
        h times each polynomial of the basis.
    basis_norms : ndarray, shape (polynomials, basis)
        The l1 norms of those.
    series : ndarray, shape (polynomials, monomials, samples)
        The Taylor coefficients of ``h * c`` and of each ``h * n``.
    rounding : ndarray, shape (polynomials,)
        A bound on the l1 norm of the rounding error in `series`, anywhere on the sub-box.
    remainders, magnitudes : ndarray, shape (basis,)
        Bounds on the remainder of each mixing coefficient, and on the whole of it.
    """

    filtered_basis: Array
    basis_norms: Array
    series: Array
    rounding: Array
    remainders: Array
    magnitudes: Array

    @classmethod
    def of(cls, basis: Exact, coefficients: Array, remainders: Array) -> _FilteredLoop:
        """Filter a basis of shape (polynomials, basis, taps), and mix it."""
        magnitudes = np.abs(coefficients).sum(axis=0) + remainders
        signals = len(basis.numerators) - 1
        max_samples = MAX_NUMBERS / len(coefficients) / signals
        filtered, rounding = _filter_basis(basis, coefficients[0], magnitudes, max_samples)
        norms = np.abs(filtered).sum(axis=-1)
        # Mixing sums over the basis, and an l1 norm sums over the samples.
        summands = len(magnitudes) + filtered.shape[-1]
        rounding = rounding + summands * EPS * norms @ magnitudes
        return cls(filtered, norms, coefficients @ filtered, rounding, remainders, magnitudes)


def _taylor_guess(series: Array, monomials: Monomials) -> tuple[Array, Array, int]:
    """Solve ``(h * c) * increments = h * n`` by FFT, one monomial after another.

    The guess is the running sum of the increments, which are cut off with h.

    Returns
    -------
    increments : ndarray, shape (monomials, signals, samples)
    residual : ndarray, shape (signals,)
        A bound on the residual's terms up to the degree, at every sample. It is computed afresh
        from the increments as they were cut off, by an FFT that is long enough for nothing to wrap.
    length : int
        The length of that FFT.
    """
    from scipy import fft

    samples = series.shape[-1]
    length = fft.next_fast_len(2 * samples, real=True)
    spectra = fft.rfft(series, length)
    c = spectra[0]  # of shape (monomials, frequencies)
    n = spectra[1:].swapaxes(0, 1)  # of shape (monomials, signals, frequencies)

    solution = n.copy()
    for m, (a, b) in enumerate(monomials.factorisations):
        from_lower_orders = np.einsum("pf,psf->sf", c[a[1:]], solution[b[1:]])
        solution[m] = (n[m] - from_lower_orders) / c[0]
    increments = fft.irfft(solution, length)[..., :samples]

    cut_off = fft.rfft(increments, length)
    products = [np.einsum("pf,psf->sf", c[a], cut_off[b]) for a, b in monomials.factorisations]
    residuals = fft.irfft(n - np.array(products), length).cumsum(axis=-1)
    return increments, np.abs(residuals).max(axis=-1).sum(axis=0), length


def _filter_basis(
    basis: Exact, centre: Array, magnitudes: Array, max_samples: float
) -> tuple[Array, Array]:
    """Choose h, and convolve it with every polynomial of the basis.

    `centre` holds the mixing coefficients at the centre of the sub-box, and `magnitudes` bounds
    them all over it. The second result bounds the l1 norm of the rounding error in each mixture.
    """
    c = Exact.of(centre) @ basis[0]
    if not c.numerators[0]:
        raise ResponseTooLong
    rounded_basis = basis.rounded()
    taps = rounded_basis.shape[-1]
    samples = _decay_length(c.trimmed(), max_samples) + 2 * taps
    h = _impulse_response(c, samples)

    # A sample of h * p is a sum of so many products, so the l1 norm of its error is at most
    # summands EPS |h|_1 |p|_1.
    summands = np.count_nonzero(rounded_basis, axis=-1).max() + 2
    polynomial_norms = np.abs(rounded_basis).sum(axis=-1) @ magnitudes
    rounding = summands * EPS * np.abs(h).sum() * polynomial_norms
    if rounding[0] < _FLOATS_SUFFICE:
        rows = [np.convolve(row, h) for row in rounded_basis.reshape(-1, taps)]
        return np.reshape(rows, (*rounded_basis.shape[:-1], -1)), rounding

    # Under fast sampling h is huge and smooth, and the convolution cancels nearly all its digits.
    precise_h = _precise_impulse_response(c, samples)
    if taps > _MAX_TAPS_BY_DIFFERENCES:
        return (precise_h * basis).rounded(), 0 * rounding
    return _filter_by_differences(basis, precise_h, magnitudes)


def _filter_by_differences(basis: Exact, h: Exact, magnitudes: Array) -> tuple[Array, Array]:
    """Convolve in powers of ``z^-1 - 1``, where nothing cancels. Both are expanded exactly."""
    taps = basis.numerators.shape[-1]
    by_power = basis[..., ::-1].about_one().rounded()[..., ::-1]
    difference = h.padded(len(h.numerators) + taps).numerators
    differences = []
    for _ in range(taps):
        differences.append(difference.astype(float) / float(h.denominator))
        difference = np.concatenate([-difference[:1], difference[:-1] - difference[1:]])
    difference_norms = np.abs(differences).sum(axis=1)
    rounding = (taps + 4) * EPS * np.abs(by_power) @ difference_norms @ magnitudes
    return by_power @ np.array(differences), rounding


def _decay_length(c: Exact, max_samples: float) -> int:
    """Estimate after how many samples the impulse response of ``1 / c`` has died away.

    A poor estimate makes the enclosure wider, but never wrong.
    """
    taps = len(c.numerators)
    if taps <= _MAX_POLES_BY_ROOTS:
        slowest = np.abs(Polynomials.of(c[None]).roots()).max(initial=0.1)
        static_gain = max(abs(c.numerators[0] / (c.numerators.sum() or 1)), 1)
        samples = np.log(_DIED_AWAY / static_gain) / np.log(slowest) if slowest < 1 else math.inf
        if samples < max_samples:
            return int(samples)
        raise ResponseTooLong
    for length in (16 * taps, 64 * taps, 256 * taps, 1024 * taps):
        h = np.abs(_impulse_response(c, int(min(length, max_samples))))
        last_large = np.flatnonzero(~(h < _DIED_AWAY * h[0]))[-1]
        if last_large < 0.8 * len(h):
            return int(last_large)
    raise ResponseTooLong


def _impulse_response(c: Exact, samples: int) -> Array:
    """Return the impulse response of ``1 / c`` in floats."""
    return solve_recurrence(c.rounded(), np.eye(1, samples)[0])


def _precise_impulse_response(c: Exact, samples: int) -> Exact:
    """Return the impulse response of ``1 / c`` in fixed point, with `_BITS` binary places."""
    leading, *others = c.numerators.tolist()
    taps = [(lag, value) for lag, value in enumerate(others, start=1) if value]
    h = [0] * len(others) + [(c.denominator << _BITS) // leading]
    for _ in range(samples - 1):
        h.append(-sum(value * h[-lag] for lag, value in taps) // leading)
    return Exact(np.array(h[len(others) :], dtype=object), 1 << _BITS)
