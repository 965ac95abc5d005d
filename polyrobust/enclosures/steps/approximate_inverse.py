"""The finite impulse response H that nearly inverts a loop's equations, and bounds on its products.

`matrix_steps` needs the size of ``H * T`` for matrices T of `Taps`. A tap in row r and column c
adds ``coefficient z^-lag (1 - z^-1)^power H[:, r]`` to column c of that product. A lag changes no
norm. So the norms of the differences of H are computed once, and each bound is a weighted sum of
those.

Below, n is the number of signals, and "columns" is n plus the number of inputs.
"""

from __future__ import annotations

import math

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.steps.decay_envelopes import Blocks
from polyrobust.enclosures.steps.filter_taps import Taps, tap_spectrum
from polyrobust.enclosures.steps.step_enclosure import FFT_ERROR
from polyrobust.polynomials.exact import EPS


class ApproximateInverse:
    """A matrix H of sequences with ``H * M = -I``, nearly, on the signals at the sub-box's centre.

    H is the inverse FFT of ``-M^-1`` at `samples` frequencies. Its aliasing and rounding do not
    matter, because the proof holds for any H, and measures how far ``I + H * M`` is from zero.

    Attributes
    ----------
    shape : (int, int)
        The shape of M, which is (n, columns).
    samples : int
        The length of H.
    length : int
        The length of the FFTs for products, in which nothing wraps around.
    spectrum : ndarray of complex, shape (n, n, frequencies)
        The spectrum of H.
    centre_spectrum : ndarray of complex, shape (n, columns, frequencies)
        The spectrum of M at the centre of the sub-box.
    blocks : Blocks
    """

    def __init__(
        self, taps: Taps, shape: tuple[int, int], samples: int, length: int, blocks: Blocks
    ) -> None:
        from scipy import fft

        self.shape = shape
        self.samples = samples
        self.length = length
        self.blocks = blocks
        on_signals = np.moveaxis(self._spectrum_at_centre(taps, samples)[:, : shape[0]], -1, 0)
        H = fft.irfft(np.moveaxis(-np.linalg.inv(on_signals), 0, -1).copy(), samples)
        self.spectrum = fft.rfft(H, length)
        self.centre_spectrum = self._spectrum_at_centre(taps, length)
        self._l2_norms = np.linalg.norm(H, axis=-1)
        # One power more than the taps have serves the change of a spanning dead time.
        self._tabulate_differences(H, highest_power=taps.powers.max() + 1)

    def _spectrum_at_centre(self, taps: Taps, length: int) -> Array:
        """Evaluate M at the sub-box's centre, at the frequencies of a real FFT of this length."""
        M = np.zeros((*self.shape, length // 2 + 1), dtype=complex)
        for k, coefficient in enumerate(taps.coefficients[0]):
            spectrum = tap_spectrum(taps.lags[k], taps.powers[k], length)
            M[taps.rows[k], taps.columns[k]] += coefficient * spectrum
        return M

    def _tabulate_differences(self, H: Array, highest_power: int) -> None:
        """Store the envelopes of ``(1 - z^-1)^power H``, each of shape (powers, n, n, blocks)."""
        blocks = self.blocks
        l1_norms = np.abs(H).sum(axis=-1, keepdims=True)
        # A running sum over N samples is rounded by at most N eps |H|_1.
        peaks_of_step = blocks.peaks(H.cumsum(axis=-1)) + H.shape[-1] * EPS * l1_norms
        peaks = []
        sums = []
        difference = H
        for power in range(highest_power + 1):
            # Each difference at most doubles the l1 norm, and rounds it by eps. The error can fall
            # at any time, so it goes into every peak, and into the block that never ends.
            rounding = power * 2.0**power * EPS * l1_norms
            peaks.append(blocks.peaks(difference) + rounding)
            sums.append(blocks.sums(difference))
            sums[-1][..., -1:] += rounding
            difference = np.diff(difference, prepend=0, append=0)
        self._sums = np.array(sums)
        self._peaks = np.array(peaks)
        self._step_peaks = np.array([peaks_of_step, *peaks[:-1]])  # a step undoes one difference
        self._l1_norms = self._sums.sum(axis=-1)

    def convolve(self, spectra: Array) -> Array:
        """Multiply a matrix of spectra by H, and return the product as sequences."""
        from scipy import fft

        return fft.irfft(np.einsum("ijf,jkf->ikf", self.spectrum, spectra), self.length)

    def l1_norms(self, taps: Taps, sizes: Array) -> Array:
        """Bound the l1 norms of the entries of ``H * T``, for several matrices T at once.

        `sizes`, of shape (matrices, taps), bounds the coefficients of each T. The result has the
        shape (matrices, n, columns).
        """
        return self._sum_by_column(taps, sizes, self._l1_norms[taps.powers, :, taps.rows])

    def sums(self, taps: Taps, sizes: Array) -> Array:
        """Bound the `Blocks.sums` of ``H * T``, of shape (n, columns, blocks), lags aside."""
        return self._envelope(taps, sizes, self._sums)

    def peaks(self, taps: Taps, sizes: Array) -> Array:
        """Bound the `Blocks.peaks` of ``H * T``, of shape (n, columns, blocks), lags aside."""
        return self._envelope(taps, sizes, self._peaks)

    def step_peaks(self, taps: Taps, sizes: Array) -> Array:
        """Bound the `Blocks.peaks` of the step response of ``H * T``, lags aside."""
        return self._envelope(taps, sizes, self._step_peaks)

    def fft_rounding(self, taps: Taps) -> Array:
        """Bound the l1 norm of the error of computing ``H * T`` by FFT, of shape (n, columns).

        An FFT's error is relative in the l2 norm, and ``|e|_1 <= sqrt(length) |e|_2``. The error in
        the spectrum of H is passed on by the tap, whose gain is at most 2^power. The product's own
        error is relative to its l2 norm, which is under its l1 norm.
        """
        from_H = self._l2_norms.T[taps.rows] * 2.0 ** taps.powers[:, None]
        per_tap = (from_H + self._l1_norms[taps.powers, :, taps.rows]) * math.sqrt(self.length)
        by_monomial = self._sum_by_column(taps, np.abs(taps.coefficients), per_tap)
        return FFT_ERROR * by_monomial.sum(axis=0)

    def _envelope(self, taps: Taps, sizes: Array, table: Array) -> Array:
        """Weight a table of envelopes by the `sizes` of one matrix's taps, and add them up."""
        by_power = np.zeros((len(table), *self.shape))
        np.add.at(by_power, (taps.powers, taps.rows, taps.columns), sizes)
        return np.tensordot(table, by_power, ((0, 2), (0, 1))).swapaxes(1, 2)

    def _sum_by_column(self, taps: Taps, sizes: Array, per_tap: Array) -> Array:
        """Weight `per_tap`, of shape (taps, n), by `sizes`, and add up the taps of each column."""
        is_in_column = taps.columns[:, None] == np.arange(self.shape[1])
        return (sizes[:, None] * per_tap.T) @ is_in_column
