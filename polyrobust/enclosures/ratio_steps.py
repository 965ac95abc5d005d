"""Step responses, enclosed over a cell of parameters at every sample.

Let ``c y = n step``, where c and n mix some known polynomials by coefficients that are Taylor
models. Let h be any finite sequence: here, the impulse response of ``1 / c`` at the cell's centre,
cut off where it has died away. Then ``h c = 1 + D``. For any guess of y, the error e obeys

    (1 + D) e = h (n step - c guess).

So if the l1 norm of D is at most g < 1 all over the cell, then at every sample e is under the
largest value of the right side, divided by ``1 - g``. The guess is a polynomial in the parameters
whose coefficients are sequences, constant from some sample on. Everything on the right is then
constant from some sample on too, so the bound covers the infinite tail. Nothing needs h or the
guess to be exact, and only the rounding of the right side and of g has to be added.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.taylor import Monomials
from polyrobust.polynomials.exact import EPS, Exact
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.recurrence import solved

_DIED_AWAY = 1e-7  # what is left of h where it is cut off, relative to its first sample
MAX_NUMBERS = 3e7  # samples times monomials times signals
_FLOATS_SUFFICE = 1e-6  # where filtering in floats may be further off, whole numbers are used
_FEW_POLES = 60  # of more, the roots cost more than the response
_FEW_TAPS = 14  # of more, the binomials in those differences grow too large
_BITS = 200  # of those
FFT_ERROR = 1e3 * EPS  # of one sample of a convolution, relative to the product of l1 norms


class TooSlow(Exception):
    """The response is not stable, or it lasts too long to be held."""


class StepEnclosure(NamedTuple):
    """Each signal is within its `radius` of a polynomial in the parameters, at every sample.

    Attributes
    ----------
    coefficients : ndarray, shape (monomials, signals, samples)
        The last sample stands for all later ones.
    radius : ndarray, shape (signals, samples or 1)
        Infinite if the cell is too large.
    blame : ndarray
        For each parameter, its part in the radius.
    monomials : Monomials
    """

    coefficients: Array
    radius: Array
    blame: Array
    monomials: Monomials

    @classmethod
    def in_doubt(cls, signals: int, blame: Array, monomials: Monomials) -> StepEnclosure:
        nothing = np.zeros((len(monomials.orders), signals, 1))
        return cls(nothing, np.full((signals, 1), np.inf), np.nan_to_num(blame), monomials)


def enclose_steps(
    mixing: Array, errors: Array, monomials: Monomials, bottoms: Exact, tops: Exact
) -> StepEnclosure:
    """The steps of ``(x @ tops) / (x @ bottoms)``, with a row of `tops` for each signal.

    x is a `Taylor` model on one cell, with the coefficients `mixing` and these `errors`.
    """
    from scipy import fft

    signals, remainders, orders = len(tops.numerators), errors.sum(axis=0), monomials.orders
    if not np.isfinite(errors).all():
        return StepEnclosure.in_doubt(signals, np.zeros(monomials.variables), monomials)
    basis = Exact.stack([bottoms, *(tops[i] for i in range(signals))])
    sizes = np.abs(mixing).sum(axis=0) + remainders
    through, rounding = _filtered(basis, mixing[0], sizes, MAX_NUMBERS / len(mixing) / signals)
    norms, count = np.abs(through).sum(axis=-1), through.shape[-1]
    rounding = rounding + (len(sizes) + count) * EPS * norms @ sizes
    series = mixing @ through  # by polynomial, monomial and sample
    D = series[0].copy()
    D[0, 0] -= 1
    gains, unknown = np.abs(D).sum(axis=-1), norms[0] @ remainders + rounding[0]
    g = gains.sum() + unknown
    blame = gains @ monomials.shares + (errors @ norms[0])[: monomials.variables]
    if not g < 0.999:
        return StepEnclosure.in_doubt(signals, blame, monomials)

    length = fft.next_fast_len(2 * count, real=True)
    spectra = fft.rfft(series, length)
    c, n = spectra[0], spectra[1:].swapaxes(0, 1)
    guess = n.copy()
    for m, (a, b) in enumerate(monomials.divisions):
        guess[m] = (n[m] - np.einsum("pf,psf->sf", c[a[1:]], guess[b[1:]])) / c[0]
    increments = fft.irfft(guess, length)[..., :count]
    guess = fft.rfft(increments, length)
    left = n - np.array([np.einsum("pf,psf->sf", c[a], guess[b]) for a, b in monomials.divisions])
    residual = np.abs(fft.irfft(left, length).cumsum(axis=-1)).max(axis=-1).sum(axis=0)

    y = increments.cumsum(axis=-1)
    peaks, travel = np.abs(y).max(axis=-1), np.abs(increments).sum(axis=(0, 2))
    beyond = orders[:, None] + orders > monomials.degree
    dropped = gains[:, None] * (beyond @ peaks)  # by monomial of D, and signal
    each = np.abs(through[1:].cumsum(axis=-1)).max(axis=-1) + peaks.sum(axis=0)[:, None] * norms[0]
    rounding = rounding[1:] + rounding[0] * peaks.sum(axis=0)
    rounding += length * FFT_ERROR * (2 * travel + norms[1:] @ sizes)
    radius = (residual + dropped.sum(axis=0) + each @ remainders + rounding) / (1 - g)
    weights = 1 / np.maximum(peaks[0], 1e-300)
    blame = dropped @ weights @ monomials.shares + (errors @ each.T @ weights)[: len(blame)]
    return StepEnclosure(y, radius[:, None] * (1 + 1e-9), blame, monomials)


def _filtered(basis: Exact, centre: Array, sizes: Array, most: float) -> tuple[Array, Array]:
    """Each polynomial times h, and a bound on the l1 norm of the error in their mixtures."""
    c = Exact.of(centre) @ basis[0]
    floats, taps = basis.rounded(), basis.numerators.shape[-1]
    if not c.numerators[0]:
        raise TooSlow
    count = _length(c.trimmed(), most) + 2 * taps
    h = solved(c.rounded(), np.eye(1, count)[0])
    terms = np.count_nonzero(floats, axis=-1).max() + 2
    scales = np.abs(floats).sum(axis=-1) @ sizes
    rounding = terms * EPS * np.abs(h).sum() * scales
    if rounding[0] < _FLOATS_SUFFICE:
        rows = [np.convolve(row, h) for row in floats.reshape(-1, taps)]
        return np.reshape(rows, (*floats.shape[:-1], -1)), rounding
    exact = _impulse(c, count)
    if taps > _FEW_TAPS:
        return (exact * basis).rounded(), 0 * rounding
    # In powers of z^-1 - 1 nothing cancels, so only the differences of h need to be exact.
    powers, differences = basis[..., ::-1].about_one().rounded()[..., ::-1], []
    sequence = exact.padded(count + taps).numerators
    for _ in range(taps):
        differences.append(sequence.astype(float) / float(exact.denominator))
        sequence = np.concatenate([-sequence[:1], sequence[:-1] - sequence[1:]])
    norms = np.abs(differences).sum(axis=1)
    return powers @ np.array(differences), (taps + 4) * EPS * np.abs(powers) @ norms @ sizes


def _length(c: Exact, most: float) -> int:
    """The samples after which the impulse response of ``1 / c`` has died away."""
    count = math.inf
    if len(c.numerators) <= _FEW_POLES:
        slowest = np.abs(Polynomials.of(c[None]).roots()).max(initial=0.1)
        gain = max(abs(c.numerators[0] / (c.numerators.sum() or 1)), 1)
        count = np.log(_DIED_AWAY / gain) / np.log(slowest) if slowest < 1 else count
    for length in (
        len(c.numerators) * 4 ** np.arange(2, 6) if len(c.numerators) > _FEW_POLES else ()
    ):
        h = np.abs(solved(c.rounded(), np.eye(1, int(min(int(length), most)))[0]))
        if (last := np.flatnonzero(~(h < _DIED_AWAY * h[0]))[-1]) < 0.8 * len(h):
            return int(last)
    if not count < most:
        raise TooSlow
    return int(count)


def _impulse(c: Exact, count: int) -> Exact:
    """Of ``1 / c``, in fixed point. Under fast sampling, floats lose its differences."""
    lead, *others = c.numerators.tolist()
    lags = [(lag, value) for lag, value in enumerate(others, 1) if value]
    h = [0] * len(others) + [(c.denominator << _BITS) // lead]
    for _ in range(count - 1):
        h.append(-sum(value * h[-lag] for lag, value in lags) // lead)
    return Exact(np.array(h[len(others) :], dtype=object), 1 << _BITS)
