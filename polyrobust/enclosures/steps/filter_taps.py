"""A system matrix on one sub-box, written as a sum of simple causal filters.

Each row of the system matrix is divided by a power of z, so that it becomes causal. The outputs
become unknowns too, each with a -1 on the diagonal. The equations then read

    M * [signals; inputs] = 0,

where M is a sum of *taps*. A tap is the filter ``coefficient z^-lag (1 - z^-1)^power`` in one
entry, and its coefficient is a Taylor model. Powers of ``1 - z^-1`` keep fast sampling from
cancelling.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.system_matrix import SystemMatrix
from polyrobust.enclosures.taylor import TaylorModel

# A spanning dead time's nonlinear part reaches this many samples beyond its largest offset.
_SPILL = 3


class Taps(NamedTuple):
    """Some taps of M. The last axis of every field runs over them.

    Attributes
    ----------
    rows, columns : ndarray of int
        The entry of each. The columns count the unknowns, then the outputs, and last the inputs.
    lags, powers : ndarray of int
    coefficients : ndarray, shape (monomials, taps)
    errors : ndarray, shape (variables, taps)
        The parts of each coefficient's remainder.
    """

    rows: Array
    columns: Array
    lags: Array
    powers: Array
    coefficients: Array
    errors: Array

    @classmethod
    def joined(cls, parts: Sequence[Taps]) -> Taps:
        """Join some sets of taps into one."""
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts)))

    @property
    def is_finite(self) -> bool:
        """Whether no coefficient has overflowed, or may be undefined."""
        return bool(np.isfinite(self.coefficients).all() and np.isfinite(self.errors).all())

    def spectra(self, length: int) -> Array:
        """Return each tap's `tap_spectrum`, of shape (taps, frequencies)."""
        filters = zip(self.lags.tolist(), self.powers.tolist())
        return np.array([tap_spectrum(lag, power, length) for lag, power in filters])


@lru_cache(maxsize=32)
def tap_spectrum(lag: int, power: int, length: int) -> Array:
    """Evaluate ``z^-lag (1 - z^-1)^power`` at the frequencies of a real FFT of this length."""
    k = np.arange(length // 2 + 1)
    angle_step = -2j * np.pi / length
    return np.exp(angle_step * (lag * k % length)) * (-np.expm1(angle_step * k)) ** power


class SpanningDelay(NamedTuple):
    """A numerator whose dead time spans several samples within the sub-box.

    Its taps are those of the centre's dead time. This class bounds how the true term differs from
    them, when the dead time is longer by `offset` samples. By `DeadTime`, the term changes at the
    rate ``-z (1 - z^-1) (b + w)``, which is causal since b + w has no leading coefficient. In it,
    b, w and the delay itself move with the offset. The term also jumps at each whole sample that
    the dead time passes.

    Attributes
    ----------
    taps : Taps
    max_offset : float
        A bound on the magnitude of the offset.
    attribution : ndarray, shape (variables,)
        The fraction of that which is due to each parameter.
    b, w, b_plus_w, jump : ndarray, shape (taps,)
        The bounds of `DeadTime`.
    """

    taps: Taps
    max_offset: float
    attribution: Array
    b: Array
    w: Array
    b_plus_w: Array
    jump: Array

    @property
    def whole_change(self) -> Taps:
        """The whole difference, as taps whose remainders bound the l1 norms of unknown filters.

        It is ``1 - z^-1`` times the rate integrated over the offset, plus at most max_offset + 1
        jumps. A delay changes no l1 norm.
        """
        norms = self.max_offset * self.b_plus_w + (self.max_offset + 1) * self.jump
        return self.taps._replace(
            powers=self.taps.powers + 1,
            coefficients=0 * self.taps.coefficients,
            errors=self.attribution[:, None] * norms,
        )

    def nonlinear_change(self) -> Iterator[tuple[int, int, Array]]:
        """Bound what the linear term ``-offset (1 - z^-1) b`` leaves of the difference.

        Yields ``(lag, power, weights)``. Each stands for ``z^-lag (1 - z^-1)^power`` times an
        unknown filter, whose samples are at most `weights` in magnitude. The weights are centred on
        the lag, because the dead time can be shorter as well as longer.

        Let ``u = 1 - z^-1``, let T(t) be the term at the offset t, with N(t) whole samples, and let
        ``D(t) = T(t) - T(0)``. Integrating the rate from 0 to s gives what the linear term misses:

            D(s) + s u T(0) = -u integral(z^(1 - N(t)) w(t) + z D(t) + z u T(0)) + jumps.

        Each N lasts at most `within_sample`, which gives the weights of w. The integral of D is a
        ramp in b + w and in the jumps, of height at most ``min(|s|, |s| + 3 - |shift|)``. That 3 is
        two factors z and one sample of rounding up. The last term is ``|s| b`` at the shift -1,
        which `near_lag` covers.
        """
        half_width = int(self.max_offset) + _SPILL
        shifts = np.abs(np.arange(-half_width, half_width + 1))
        ramp = np.clip(self.max_offset + _SPILL - shifts, 0, self.max_offset)
        near_lag = np.where(shifts < 2, max(self.max_offset, 1), 0)
        within_sample = min(self.max_offset, 1)
        for k, (lag, power) in enumerate(zip(self.taps.lags, self.taps.powers)):
            yield lag, power + 1, np.full(len(shifts), within_sample * self.w[k] + self.jump[k])
            smooth = ramp * self.b_plus_w[k] + near_lag * np.maximum(self.b[k], self.b_plus_w[k])
            yield lag, power + 2, within_sample * smooth + (ramp + near_lag) * self.jump[k]


class TappedMatrix(NamedTuple):
    """The matrix M on one sub-box.

    Attributes
    ----------
    fixed_delay : Taps
        M with every spanning dead time held at its value at the centre.
    linear_in_delay : list of Taps
        For each spanning dead time, the term that is linear in its offset.
    spanning_delays : list of SpanningDelay
    """

    fixed_delay: Taps
    linear_in_delay: list[Taps]
    spanning_delays: list[SpanningDelay]


def tapped_matrix(system: SystemMatrix, sub_box: int) -> TappedMatrix:
    """Write a system matrix on one of its sub-boxes as taps."""
    matrix = system.matrix
    states = system.state_rows
    outputs = np.arange(system.unknowns, matrix.shape[1])

    def taps(rows: Any, columns: Any, lags: Any, powers: Any, c: TaylorModel) -> Taps:
        """Make taps from the system matrix's own columns, in which the inputs come earlier."""
        columns = np.where(columns >= system.unknowns, columns + len(outputs), columns)
        rows, columns, lags, powers = np.broadcast_arrays(rows, columns, lags, powers)
        return Taps(rows, columns, lags, powers, c.coefficients[:, sub_box], c.errors[:, sub_box])

    # A state's row is divided by z: its constants get a lag of 1, and its -z becomes -1.
    rows, columns = np.nonzero(matrix.magnitude[sub_box] != 0)
    lags = np.where(np.isin(rows, states), 1, 0)
    parts = [taps(rows, columns, lags, 0, matrix[rows, columns])]
    diagonal = np.concatenate([states, outputs])
    minus_ones = matrix.constant(-np.ones(len(diagonal))).extended(matrix.monomials)
    parts.append(taps(diagonal, diagonal, 0, 0, minus_ones)._replace(columns=diagonal))

    linear_in_delay = []
    spanning_delays = []
    for row, column, polynomial, delay in system.terms:
        # (z - 1)^power / z^degree = z^-(degree - power) (1 - z^-1)^power.
        lags = np.arange(polynomial.shape[-1])
        powers = lags[::-1]
        if delay is not None:
            lags = lags + delay.samples[sub_box]
        term_taps = taps(row, column, lags, powers, polynomial)
        parts.append(term_taps)
        if delay is None or not delay.offset.radius[sub_box]:
            continue
        linear_term = polynomial * -delay.offset[None]
        linear_in_delay.append(taps(row, column, lags, powers + 1, linear_term))
        spanning_delays.append(
            SpanningDelay(
                term_taps,
                max_offset=delay.offset.radius[sub_box],
                attribution=delay.offset.attribution[:, sub_box],
                b=delay.b[sub_box],
                w=delay.w[sub_box],
                b_plus_w=delay.slope[sub_box],
                jump=delay.jump[sub_box],
            )
        )
    return TappedMatrix(Taps.joined(parts), linear_in_delay, spanning_delays)
