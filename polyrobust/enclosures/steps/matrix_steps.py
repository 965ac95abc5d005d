"""The step responses of a system matrix, enclosed over a sub-box by a small-gain argument.

This is the argument of `ratio_steps` for a matrix of filters. It serves loops with several inputs,
with many states, or with a dead time that spans several samples. `filter_taps` writes the loop as

    M * [Y; step] = 0,

where * is convolution, and Y holds the n signals, with one column for each input that is stepped.
Let H be the `ApproximateInverse`, and ``D = I + H * M_YY``, which is small. For any guess of Y, the
error obeys

    e = D * e + residual,    residual = H * M * [guess; step].

The proof has four steps, which are the methods of `_Proof`.

1. Let E bound the l1 norms of the entries of D all over the sub-box. E must be a contraction.
2. The guess is the Taylor polynomial of Y in the parameters, constant from some sample on.
3. Bound the residual at all times. Then ``|e|_inf <= E |e|_inf + |residual|_inf`` bounds e. D is
   causal, so that holds on every finite horizon, and e need not be known to be bounded.
4. A settling time is about late samples, where the error has died away with the response. So the
   same inequality is carried through time by `decay_envelopes`, starting from that bound.

Where a dead time spans several samples, the guess is linear in it. A step has a kink where it
arrives, so what the linear term misses is large at a few instants only. That part K of the residual
is kept apart, and bounded at each sample. With ``e = K + e'``, the rest obeys

    e' = D * e' + D * K + (the residual without K),

and D spreads the kinks thin: ``|D * K|_inf`` is also at most ``|D|_inf |K|_1``.

Bounds on the residual and on the error have the shape (n, inputs), with any axis of time after
that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.steps.approximate_inverse import ApproximateInverse
from polyrobust.enclosures.steps.decay_envelopes import Blocks
from polyrobust.enclosures.steps.filter_taps import (
    SpanningDelay,
    Taps,
    tap_spectrum,
    tapped_matrix,
)
from polyrobust.enclosures.steps.step_enclosure import (
    FFT_ERROR,
    MAX_NUMBERS,
    UPWARD,
    ResponseTooLong,
    StepEnclosure,
)
from polyrobust.enclosures.system_matrix import (
    SystemMatrix,
    contraction_bound,
    contracts,
    spectral_sensitivities,
)
from polyrobust.polynomials.exact import EPS

_SPAN_LAG = 4  # samples that a spanning dead time's filters reach beyond its largest offset


def enclose_matrix_steps(system: SystemMatrix, sub_box: int, samples: int) -> StepEnclosure:
    """Enclose the response of each output to a step in each input, on one sub-box.

    The signals of the result are ordered by output, and then by input. `samples` estimates how long
    the responses take to die away. A poor estimate makes the enclosure wider, but never wrong.

    Raises
    ------
    ResponseTooLong
        If so many samples do not fit in memory.
    """
    proof = _Proof(system, sub_box)
    monomials = proof.monomials
    outputs = slice(system.unknowns, proof.n)
    signals = (proof.n - system.unknowns) * proof.inputs
    if not (proof.taps.is_finite and proof.true_taps.is_finite):
        return StepEnclosure.unbounded(signals, np.zeros(monomials.variables), monomials)

    H = proof.approximate_inverse(samples)
    gain = proof.loop_gain(H)
    if not contracts(gain.E[None])[0]:
        return StepEnclosure.unbounded(signals, gain.parameter_scores, monomials)

    guess = proof.taylor_guess(H)
    residual = proof.residual(H, gain, guess)
    error = contraction_bound(gain.E[None], (residual.total + residual.spread_kinks)[None])[0]
    fading_error = proof.error_over_time(H, gain, guess, residual, error)

    # |Y - guess| <= |e'| + |K| + the rounding of the running sum that gives the guess.
    samples = guess.values.shape[-1]
    radius = H.blocks.by_sample(fading_error[outputs], samples)
    radius += samples * EPS * guess.total_variation[outputs, :, None]
    radius = radius + residual.kinks[outputs, :, :samples]
    radius[..., -1] += residual.kinks[outputs, :, samples:].max(axis=-1, initial=0)

    return StepEnclosure(
        coefficients=guess.values[:, outputs].reshape(len(monomials), signals, samples),
        radius=radius.reshape(signals, -1) * UPWARD,
        parameter_scores=_parameter_scores(gain, guess, residual, error, outputs),
        monomials=monomials,
    )


class _LoopGain(NamedTuple):
    """Bounds on ``D = I + H * M_YY``, all over the sub-box.

    Attributes
    ----------
    E : ndarray, shape (n, n)
        On the l1 norms of its entries.
    peaks, sums : ndarray, shape (n, n, blocks)
        On its envelopes in time.
    at_centre : ndarray, shape (n, n)
        The l1 norms at the centre of the sub-box, which are only the error of H.
    fft_rounding : ndarray, shape (n, n + inputs)
        On the l1 norms of the error in any product ``H * M`` that an FFT computes.
    parameter_scores : ndarray, shape (variables,)
        An estimate of each parameter's part in the spectral radius of E.
    """

    E: Array
    peaks: Array
    sums: Array
    at_centre: Array
    fft_rounding: Array
    parameter_scores: Array


class _Guess(NamedTuple):
    """The Taylor polynomial of the step responses.

    In `spectra`, `peaks` and `total_variation`, the n signals are followed by the steps themselves.

    Attributes
    ----------
    values, increments : ndarray, shape (monomials, n, inputs, samples)
        The responses, and their first differences. The increments are zero after the last sample.
    spectra : ndarray of complex, shape (monomials, n + inputs, inputs, frequencies)
        The spectra of the increments.
    peaks : ndarray, shape (monomials, n + inputs, inputs)
        The largest magnitude of each Taylor coefficient over time.
    total_variation : ndarray, shape (n + inputs, inputs)
        A bound on the l1 norm of the increments, all over the sub-box.
    cut_off : ndarray, shape (n, inputs)
        What cutting off the increments adds to the residual, at any time.
    """

    values: Array
    increments: Array
    spectra: Array
    peaks: Array
    total_variation: Array
    cut_off: Array


class _Residual(NamedTuple):
    """Bounds on the residual, all over the sub-box.

    Attributes
    ----------
    total : ndarray, shape (n, inputs)
        On the residual without K, at all times.
    numerical : ndarray, shape (n, inputs)
        On the part of that which comes from cutting off and rounding, and need not die away.
    kinks : ndarray, shape (n, inputs, H.length or 1)
        On K, at each sample. K is zero afterwards.
    spread_kinks : ndarray, shape (n, inputs)
        On ``D * K``, at all times.
    by_parameter : ndarray, shape (variables, n, inputs)
        An estimate of each parameter's part in the residual.
    """

    total: Array
    numerical: Array
    kinks: Array
    spread_kinks: Array
    by_parameter: Array


class _Proof:
    """The steps of the proof on one sub-box.

    Attributes
    ----------
    n, inputs : int
        The numbers of signals and of inputs.
    taps : Taps
        M as the guess takes it, with each spanning dead time linearised.
    true_taps : Taps
        An enclosure of the true M, with the whole change of such a dead time as a remainder.
    """

    def __init__(self, system: SystemMatrix, sub_box: int) -> None:
        self.monomials = system.matrix.monomials
        self.n = system.matrix.shape[1]
        self.inputs = system.inputs
        self.fixed_delay, linear_in_delay, self.spans = tapped_matrix(system, sub_box)
        self.taps = Taps.joined([self.fixed_delay, *linear_in_delay])
        changes = [span.whole_change for span in self.spans]
        self.true_taps = Taps.joined([self.fixed_delay, *changes])

    def approximate_inverse(self, samples: int) -> ApproximateInverse:
        """Compute an H of at least so many samples."""
        from scipy import fft

        n = self.n
        if 2 * samples * n * max(n, len(self.monomials) * self.inputs) > MAX_NUMBERS:
            raise ResponseTooLong
        samples = fft.next_fast_len(samples, real=True)
        # The longest product is H times a tap times a guess. The 10 spare samples hold the spill of
        # a spanning dead time's weights.
        longest_tap = (self.taps.lags + self.taps.powers).max()
        length = fft.next_fast_len(2 * (samples + longest_tap) + 10, real=True)
        span_lag = max((span.max_offset + _SPAN_LAG for span in self.spans), default=0)
        blocks = Blocks.over(samples, lag=int(self.taps.lags.max() + span_lag))
        return ApproximateInverse(self.fixed_delay, (n, n + self.inputs), samples, length, blocks)

    def loop_gain(self, H: ApproximateInverse) -> _LoopGain:
        """Step 1: bound D, which is its value at the centre plus H times the variation of M_YY."""
        n, taps = self.n, self.true_taps
        D_at_centre = H.convolve(H.centre_spectrum[:, :n])
        D_at_centre[..., 0] += np.eye(n)
        at_centre = np.abs(D_at_centre).sum(axis=-1)
        fft_rounding = H.fft_rounding(self.taps)

        # |D|_1 <= sum over the monomials m != 1 of |H * M_m|_1, plus the same for the remainders,
        # plus the rounding, plus |D at the centre|_1. The fractions of the constant monomial are
        # zero.
        by_monomial = H.l1_norms(taps, np.abs(taps.coefficients))
        by_terms = np.tensordot(self.monomials.variable_fractions.T, by_monomial, 1)
        by_remainders = H.l1_norms(taps, taps.errors)
        E = (by_terms.sum(axis=0) + by_remainders.sum(axis=0) + fft_rounding)[:, :n] + at_centre

        # The same terms as envelopes. Rounding and the error of H can fall at any time.
        variation = np.abs(taps.coefficients[1:]).sum(axis=0) + taps.errors.sum(axis=0)
        at_any_time = fft_rounding[:, :n] + np.abs(D_at_centre).max(axis=-1)
        peaks = H.peaks(taps, variation)[:, :n] + at_any_time[..., None]
        sums = H.sums(taps, variation)[:, :n]
        sums[..., -1] += fft_rounding[:, :n] + at_centre

        by_parameter = (by_terms + by_remainders[: self.monomials.variables])[..., :n]
        scores = (by_parameter * spectral_sensitivities(E[None])).sum(axis=(1, 2))
        return _LoopGain(E, peaks, sums, at_centre, fft_rounding, scores)

    def taylor_guess(self, H: ApproximateInverse) -> _Guess:
        """Step 2: compute the guess, one monomial after another.

        Write V for ``[Y; step]``. A subscript names the monomial of a Taylor coefficient, and 1 is
        the constant monomial. Then the guess is

            Y_1 = H * M_1,inputs * step,    Y_m = H * (sum over a b = m, a != 1, of M_a * V_b).
        """
        from scipy import fft

        n, inputs, taps = self.n, self.inputs, self.taps
        tap_spectra = taps.spectra(H.length)
        frequencies = tap_spectra.shape[1]
        spectra = np.zeros((len(self.monomials), n + inputs, inputs, frequencies), dtype=complex)
        spectra[0, n:] = np.eye(inputs)[..., None]  # the increments of a step are an impulse
        increments = np.empty((len(self.monomials), n, inputs, H.samples))
        cut_off = np.zeros((n, inputs))
        for m, (left, right) in enumerate(self.monomials.factorisations):
            drive = H.centre_spectrum[:, n:] if m == 0 else np.zeros_like(spectra[m, :n])
            for a, b in zip(left[1:], right[1:]):
                for k in np.flatnonzero(taps.coefficients[a]):
                    tap = taps.coefficients[a, k] * tap_spectra[k]
                    drive[taps.rows[k]] += tap * spectra[b, taps.columns[k]]
            uncut = H.convolve(drive)
            increments[m] = uncut[..., : H.samples]
            spectra[m, :n] = fft.rfft(increments[m], H.length)
            cut_off += np.abs(uncut[..., H.samples :].cumsum(axis=-1)).max(axis=-1)

        values = increments.cumsum(axis=-1)
        peaks = np.pad(np.abs(values).max(axis=-1), ((0, 0), (0, inputs), (0, 0)))
        peaks[0, n:] = np.eye(inputs)
        total_variation = np.vstack([np.abs(increments).sum(axis=(0, -1)), np.eye(inputs)])
        return _Guess(values, increments, spectra, peaks, total_variation, cut_off)

    def residual(self, H: ApproximateInverse, gain: _LoopGain, guess: _Guess) -> _Residual:
        """Step 3: bound the residual, by ``|H * T|_1 |guess|_inf`` for each matrix T of taps."""
        n, taps, monomials = self.n, self.taps, self.monomials
        first_nonlinear = 1 + monomials.variables

        # Up to the degree the terms cancel, but for the cutting off and for (D at the centre) *
        # guess.
        within_degree = guess.cut_off + gain.at_centre @ guess.peaks[:, :n].sum(axis=0)
        # The products M_a * V_b whose monomial is above the degree.
        partner_peaks = np.tensordot(monomials.beyond_degree, guess.peaks, 1)
        above_degree = H.l1_norms(taps, np.abs(taps.coefficients)) @ partner_peaks
        # The remainders of M, times the whole guess.
        remainders = H.l1_norms(taps, taps.errors) @ guess.peaks.sum(axis=0)
        rounding = gain.fft_rounding @ guess.total_variation

        # What the linear term misses of a spanning dead time. On the guess's constant and linear
        # terms that is K. On its small higher terms it is at most twice the whole change, as the
        # linear term is no larger than that in norm: b is an average, over one sample, of delayed
        # copies of b + w, plus the feedthrough.
        kinks = np.zeros((n, self.inputs, 1))
        kinks_by_parameter = np.zeros_like(remainders)
        for span in self.spans:
            change = span.whole_change
            higher_terms = guess.peaks[first_nonlinear:].sum(axis=0)
            remainders += 2 * H.l1_norms(change, change.errors) @ higher_terms
            delayed_signal = guess.spectra[:first_nonlinear, span.taps.columns[0]]
            its_kinks = _kinks(H, span, delayed_signal)
            kinks = kinks + its_kinks
            kinks_by_parameter += span.attribution[:, None, None] * its_kinks.mean(axis=-1)

        # |D * K|_inf <= min(|D|_1 |K|_inf, |D|_inf |K|_1), for each entry of D.
        by_peak = gain.E[..., None] * kinks.max(axis=-1)
        by_sum = gain.peaks[..., :1] * kinks.sum(axis=-1)
        spread_kinks = np.minimum(by_peak, by_sum).sum(axis=1)

        total = within_degree + above_degree.sum(axis=0) + remainders.sum(axis=0) + rounding
        by_parameter = np.tensordot(monomials.variable_fractions.T, above_degree, 1)
        by_parameter = by_parameter + (remainders + kinks_by_parameter)[: monomials.variables]
        return _Residual(total, within_degree + rounding, kinks, spread_kinks, by_parameter)

    def error_over_time(
        self,
        H: ApproximateInverse,
        gain: _LoopGain,
        guess: _Guess,
        residual: _Residual,
        error: Array,
    ) -> Array:
        """Step 4: bound the peaks of e', of shape (n, inputs, blocks), from its `error` bound.

        Each term of the drive is the smaller of its envelope and of its bound from step 3.
        """
        blocks = H.blocks
        drive = self._fading_residual(H, guess) + residual.numerical[..., None]
        drive = np.minimum(drive, residual.total[..., None])
        spread_kinks = blocks.convolved(gain.peaks, blocks.sums(residual.kinks))
        drive += np.minimum(spread_kinks, residual.spread_kinks[..., None])
        return blocks.fed_back(gain.sums, drive, error)

    def _fading_residual(self, H: ApproximateInverse, guess: _Guess) -> Array:
        """Bound the peaks of the residual's products above the degree, and of its remainders.

        Each ``H * T * guess`` is written as the step response of ``H * T``, convolved with the
        guess's increments. Under integral action both of those die away in the output.
        """
        n, inputs, taps, monomials = self.n, self.inputs, self.taps, self.monomials
        increment_sums = H.blocks.sums(guess.increments)
        increment_sums = np.pad(increment_sums, ((0, 0), (0, inputs), (0, 0), (0, 0)))
        increment_sums[0, n:, :, 0] = np.eye(inputs)
        by_order = []
        for order in range(monomials.degree + 1):  # of the guess's terms
            above_degree = np.abs(taps.coefficients[monomials.orders + order > monomials.degree])
            step_peaks = H.step_peaks(taps, above_degree.sum(axis=0) + taps.errors.sum(axis=0))
            if order > 1:
                for span in self.spans:
                    change = span.whole_change
                    step_peaks += 2 * H.step_peaks(change, change.errors.sum(axis=0))
            of_this_order = increment_sums[monomials.orders == order].sum(axis=0)
            by_order.append(H.blocks.convolved(step_peaks, of_this_order))
        return np.sum(by_order, axis=0)


def _kinks(H: ApproximateInverse, span: SpanningDelay, delayed_signal: Array) -> Array:
    """Bound at each sample what the linear term misses of one dead time, once it has passed H.

    `delayed_signal`, of shape (terms, inputs, frequencies), holds the spectra of the increments of
    the signal that enters the dead time. For an unknown filter f with ``|f| <= weights`` and a
    known sequence x, the bound is ``|f * x| <= weights * |x|``. The result has the shape (n,
    inputs, length).
    """
    from scipy import fft

    through_H = H.spectrum[:, None, None, span.taps.rows[0]] * delayed_signal
    kinks = np.zeros(1)
    for lag, power, weights in span.nonlinear_change():
        increments = fft.irfft(through_H * tap_spectrum(lag, power, H.length), H.length)
        # The rounding of that FFT and of the running sum is relative to the increments.
        sum_rounding = H.length * FFT_ERROR * np.abs(increments).max(axis=-1, keepdims=True)
        x = increments.cumsum(axis=-1)
        abs_x = (np.abs(x) + sum_rounding).sum(axis=1)  # no monomial exceeds 1
        centred_weights = np.roll(
            np.pad(weights, (0, H.length - len(weights))), -(len(weights) // 2)
        )
        convolution = fft.irfft(fft.rfft(abs_x) * fft.rfft(centred_weights), H.length)
        rounding = FFT_ERROR * weights.sum() * abs_x.sum(axis=-1, keepdims=True)
        kinks = kinks + np.abs(convolution) + rounding
    return kinks


def _parameter_scores(
    gain: _LoopGain,
    guess: _Guess,
    residual: _Residual,
    error: Array,
    outputs: slice,
) -> Array:
    """Estimate each parameter's part in the outputs' error. This only steers the branching."""
    weights = 1 / np.maximum(guess.peaks[0, outputs].max(axis=1, keepdims=True), 1e-300)
    direct = (residual.by_parameter[:, outputs] * weights).sum(axis=(1, 2))
    through_feedback = ((error - residual.total)[outputs] * weights).sum()
    total_score = gain.parameter_scores.sum() or 1
    return np.nan_to_num(direct + through_feedback * gain.parameter_scores / total_score)
