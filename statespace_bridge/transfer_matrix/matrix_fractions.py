"""This module holds one transfer matrix ``G = L^-1 N R^-1`` as polynomials, and realises it.

L and R are diagonal (see `common_poles`), and entry (i, j) of N is ``z^-d_ij b_ij / a_ij``. All the
polynomials descend in powers of z - 1, which stay well conditioned under fast sampling, and the
denominators are monic. The plant's equations have an unknown for each of the m columns, for each
entry that is not zero, and for each row whose ``L_i`` is not 1::

    R_j xi_j = u_j,      a_ij eta_ij = z^-d_ij b_ij xi_j,      L_i y_i = sum_j eta_ij

In state space a dead time is either exact, with a state for each sample, or is approximated by a
cascade of Thiran all-pass filters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from statespace_bridge.systems.matrices import Vertex
from statespace_bridge.transfer_matrix.common_poles import Position

_SECTION_ORDER = 4  # the states of one all-pass section
_SECTION_PHASE = 2.5  # the radians of a delay's phase that one section follows to about 0.1%


class Wiring(NamedTuple):
    """The wiring is the structure of the plant's equations, without their polynomials.

    Attributes
    ----------
    shape : (int, int)
        The numbers p of outputs and m of inputs.
    places : tuple of (int, int)
        The row and the column of each entry that is not zero.
    shared_rows : tuple of int
        The rows that have a denominator in L.
    """

    shape: tuple[int, int]
    places: tuple[Position, ...]
    shared_rows: tuple[int, ...]

    def skeleton(self) -> Vertex:
        """Return the constant matrices in ``0 = A x + B u + terms(z) x`` and ``y = C x + D u``.

        The unknowns x are the xi of the columns, the eta of the entries, and the y of shared rows.
        """
        p, m = self.shape
        entries = len(self.places)
        n = m + entries + len(self.shared_rows)
        A = np.zeros((n, n))
        C = np.zeros((p, n))
        C[[i for i, _ in self.places], m + np.arange(entries)] = 1
        for unknown, i in enumerate(self.shared_rows, start=m + entries):
            # The sum of the row's entries drives this unknown, which becomes the output.
            A[unknown] = C[i]
            C[i] = np.eye(n)[unknown]
        return A, np.eye(n, m), C, np.zeros((p, m))

    def terms(self) -> tuple[Array, Array, Array]:
        """Return the row, the column and the sign of each polynomial in the equations.

        The denominators of R, N and L come first, on the diagonal. The numerators of N follow.
        """
        m = self.shape[1]
        entries = len(self.places)
        diagonal = np.arange(m + entries + len(self.shared_rows))
        rows = np.r_[diagonal, m + np.arange(entries)]
        columns = np.r_[diagonal, [j for _, j in self.places]]
        return rows, columns, np.where(rows == columns, -1, 1)


@dataclass(frozen=True, eq=False)
class MatrixFraction:
    """A matrix fraction is one plant ``L^-1 N R^-1``, with numbers for its coefficients.

    Attributes
    ----------
    wiring : Wiring
        The structure of its equations.
    polynomials : sequence of ndarray
        They descend in z - 1, and are in the order of `Wiring.terms`.
    samples : ndarray of int
        The dead time d of each entry in ``wiring.places``, in samples.
    dt : float
        The sampling period.
    """

    wiring: Wiring
    polynomials: Sequence[Array]
    samples: Array
    dt: float

    @property
    def unknowns(self) -> int:
        """Return the number of unknowns in the equations, which is that of the denominators."""
        return len(self.polynomials) - len(self.samples)

    @property
    def _column_denominators(self) -> Sequence[Array]:
        """Return the diagonal of R."""
        return self.polynomials[: self.wiring.shape[1]]

    @property
    def _entry_denominators(self) -> Sequence[Array]:
        """Return the a of each entry of N."""
        m = self.wiring.shape[1]
        return self.polynomials[m : m + len(self.samples)]

    @property
    def _row_denominators(self) -> list[Array]:
        """Return the diagonal of L."""
        p, m = self.wiring.shape
        shared = self.polynomials[m + len(self.samples) : self.unknowns]
        by_row = dict(zip(self.wiring.shared_rows, shared))
        return [by_row.get(i, np.ones(1)) for i in range(p)]

    @property
    def _numerators(self) -> Sequence[Array]:
        """Return the b of each entry of N."""
        return self.polynomials[self.unknowns :]

    @cached_property
    def _term_table(self) -> tuple[Array, Array, Array]:
        """Return the terms' rows and columns, and their signed coefficients as (powers, terms)."""
        rows, columns, signs = self.wiring.terms()
        table = np.zeros((max(map(len, self.polynomials)), len(rows)))
        for column, polynomial in zip(table.T, self.polynomials):
            column[-len(polynomial) :] = polynomial
        return rows, columns, table * signs

    def add_terms(self, M: Array, s: Array) -> None:
        """Add the terms' values at each ``s = ln z`` to M, in place. M has a matrix for each s."""
        rows, columns, table = self._term_table
        values = np.vander(np.expm1(s), len(table)) @ table
        values[:, -len(self.samples) :] *= np.exp(-s[:, None] * self.samples)
        M[:, rows, columns] += values

    @np.errstate(all="ignore")
    def numerator(self, z: complex) -> Array:
        """Return the (p, m) value of N at one point z."""
        N = np.zeros(self.wiring.shape, dtype=complex)
        entries = zip(self.wiring.places, self._numerators, self._entry_denominators, self.samples)
        for position, b, a, delay in entries:
            N[position] = np.polyval(b, z - 1) / np.polyval(a, z - 1) / z**delay
        return N

    @cached_property
    def poles(self) -> Array:
        """Return the poles in z, apart from those of the dead times."""
        denominators = self.polynomials[: self.unknowns]
        # The root of a monic polynomial of the first degree needs no eigenvalue problem.
        roots = [-a[1:] if len(a) < 3 else np.roots(a) for a in denominators]
        return 1 + np.concatenate(roots) + 0j

    @property
    def line_states(self) -> int:
        """Return how many states the exact dead times take, with a delay line for each input."""
        columns = np.array([j for _, j in self.wiring.places])
        return int(sum(self.samples[columns == j].max() for j in set(columns)))

    def approximated(self, frequency: float, max_states: int) -> Vertex:
        """Return (A, B, C, D), with all-pass sections in place of the long dead times.

        The sections follow each dead time up to `frequency`, in radians per sample, as far as about
        `max_states` states for all of them allow.
        """
        max_sections = max(max_states // _SECTION_ORDER // len(self.samples), 1)
        needed = np.ceil(frequency * self.samples / _SECTION_PHASE)
        sections = np.clip(needed, 1, max_sections).astype(int)
        saves_states = self.samples > _SECTION_ORDER * sections
        matrices, _ = self.realised(np.where(saves_states, sections, 0))
        return matrices

    def realised(
        self, sections: Array | None = None, separate: bool = False
    ) -> tuple[Vertex, Array]:
        """Return (A, B, C, D), and the indices of the states that `separate` adds.

        `sections` holds the number of all-pass sections for each entry's dead time. With none, the
        dead time is exact. If `separate`, each dead time is instead cut to one sample, in a state
        that belongs to its entry alone.
        """
        if sections is None:
            sections = np.zeros_like(self.samples)
        builder = self._builder(sections, separate)

        # A line starts with z^n xi_j, where n is the degree of R_j, and goes on with its past. The
        # advance keeps the signal proper, and each entry divides by z^n again.
        R = self._column_denominators
        delay_lines = [
            [_power_of_z(R_j) @ builder.divided(R_j, u_j)] for R_j, u_j in zip(R, builder.inputs)
        ]
        # The sum of a row's entries is a polynomial in z - 1, whose coefficients are signals.
        L = self._row_denominators
        row_sums = [np.zeros((len(L_i), builder.width)) for L_i in L]
        delay_states = []
        entries = zip(self.wiring.places, self._numerators, self._entry_denominators)
        for k, ((i, j), b, a) in enumerate(entries):
            if separate:
                delay_states.append(builder.count)
                previous = builder.delayed(delay_lines[j][0])
                signal = previous if self.samples[k] else delay_lines[j][0]
            elif sections[k]:
                signal = builder.all_pass_delayed(delay_lines[j][0], self.samples[k], sections[k])
            else:
                signal = builder.tapped(delay_lines[j], self.samples[k])
            powers = builder.divided(np.convolve(a, _power_of_z(R[j])), signal)
            row_sums[i][0] += b[: len(powers)] @ powers
            row_sums[i][1:] += np.outer(b[len(powers) :], powers[-1])
        outputs = [builder.summed(L_i, row_sum) for L_i, row_sum in zip(L, row_sums)]
        return builder.matrices(np.array(outputs)), np.array(delay_states)

    def _builder(self, sections: Array, separate: bool) -> _SystemBuilder:
        """Return an empty builder that can hold all the states of `realised`."""
        polynomial_states = sum(map(len, self.polynomials))
        delay_states = len(self.samples) if separate else self.samples[sections == 0].sum()
        max_states = polynomial_states + delay_states + _SECTION_ORDER * sections.sum()
        return _SystemBuilder(max_states, inputs=self.wiring.shape[1])


class _SystemBuilder:
    """A builder assembles a state-space system as a block diagram, one filter at a time.

    A signal is a row of `width` coefficients: on `max_states` states, and then on the inputs.

    Attributes
    ----------
    count : int
        The number of states in use so far.
    width : int
        The length of a signal.
    inputs : ndarray, shape (m, width)
        The signal of each input.
    """

    def __init__(self, max_states: int, inputs: int) -> None:
        self.count = 0
        self.width = max_states + inputs
        self.inputs = np.eye(inputs, self.width, max_states)
        self._next_states = np.zeros((max_states, self.width))  # [A, B]

    def _new_states(self, count: int) -> tuple[Array, Array]:
        """Add states. Return their signals, and the rows in which to write their next values."""
        first = self.count
        self.count += count
        return np.eye(count, self.width, first), self._next_states[first : self.count]

    def delayed(self, signal: Array) -> Array:
        """Return a signal delayed by one sample, in a new state."""
        (state,), next_states = self._new_states(1)
        next_states[0] = signal
        return state

    def tapped(self, delay_line: list[Array], samples: int) -> Array:
        """Return a delay line's signal after `samples`, and lengthen the line if it is short."""
        while len(delay_line) <= samples:
            delay_line.append(self.delayed(delay_line[-1]))
        return delay_line[samples]

    def all_pass_delayed(self, signal: Array, samples: int, sections: int) -> Array:
        """Return a signal delayed by about `samples`, through equal all-pass sections."""
        numerator, denominator = _thiran_filter(samples / sections)
        for _ in range(sections):
            signal = numerator @ self.divided(denominator, signal)
        return signal

    def divided(self, denominator: Array, signal: Array) -> Array:
        """Return ``(z - 1)^k / denominator`` times a signal, for k from the degree down to 0.

        This is the controllable canonical form in z - 1.
        """
        states, next_states = self._new_states(len(denominator) - 1)
        powers = np.vstack([signal - denominator[1:] @ states, states])
        next_states[:] = states + powers[:-1]
        return powers

    def summed(self, denominator: Array, signals: Array) -> Array:
        """Return the sum of ``(z - 1)^k / denominator`` times one signal each, with k descending.

        This is the observable canonical form in z - 1.
        """
        states, next_states = self._new_states(len(denominator) - 1)
        total = signals[0] + states[:1].sum(axis=0)  # the first state, if there is one
        next_states[:] = states + signals[1:] - np.outer(denominator[1:], total)
        next_states[:-1] += states[1:]
        return total

    def matrices(self, outputs: Array) -> Vertex:
        """Return (A, B, C, D) for the (p, width) signals `outputs`, with at least one state."""
        n = max(self.count, 1)
        m = len(self.inputs)
        A = self._next_states[:n, :n]
        B = self._next_states[:n, -m:]
        return A, B, outputs[:, :n], outputs[:, -m:]


def _power_of_z(polynomial: Array) -> Array:
    """Return ``z^n`` in powers of z - 1, where n is the degree of `polynomial`."""
    n = len(polynomial) - 1
    return np.array([math.comb(n, k) for k in range(n + 1)], dtype=float)


@lru_cache(maxsize=4096)
def _thiran_filter(delay: float) -> tuple[Array, Array]:
    """Return the numerator and the monic denominator of an all-pass filter, descending in z - 1.

    Thiran's filter of order n is the Pade approximation of ``z^-delay`` about z = 1. Both of its
    polynomials are hypergeometric series, with d = delay in the numerator and d = -delay below.
    """
    n = _SECTION_ORDER
    k = np.arange(n)

    def series(d: float) -> Array:
        """Return the descending coefficients, from the ratio of each to the one before."""
        ratios = (k - n) * (k - n + d) / ((2 * n - k) * (k + 1))
        return np.cumprod(np.r_[1, ratios])[::-1]

    numerator = series(delay)
    denominator = series(-delay)
    return numerator / denominator[0], denominator / denominator[0]
