"""One transfer matrix as polynomials, and its state-space forms: exact, or with shorter delays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from statespace_bridge.systems.matrices import Vertex
from statespace_bridge.transfer_matrix.common_poles import Place

_ORDER = 4  # of one all-pass section
_RADIANS = 2.5  # of a delay's phase, that one section follows to about 0.1%


class Wiring(NamedTuple):
    """Where the entries are, and which rows have a denominator of their own.

    The unknowns of its equations are the signal of each column, of each entry, and of those rows.
    """

    shape: tuple[int, int]
    places: tuple[Place, ...]
    shared_rows: tuple[int, ...]

    def skeleton(self) -> Vertex:
        """``0 = A x + B u + terms x`` and ``y = C x``."""
        (p, m), entries = self.shape, len(self.places)
        n = m + entries + len(self.shared_rows)
        A, C = np.zeros((n, n)), np.zeros((p, n))
        C[[i for i, _ in self.places], m + np.arange(entries)] = 1
        for own, i in enumerate(self.shared_rows, start=m + entries):
            A[own], C[i] = C[i], np.eye(n)[own]
        return A, np.eye(n, m), C, np.zeros((p, m))

    def terms(self) -> tuple[Array, Array, Array]:
        """The row, the column and the sign of each: the denominators, and then the numerators."""
        m, entries = self.shape[1], len(self.places)
        own = np.arange(m + entries + len(self.shared_rows))
        rows, columns = np.r_[own, m + np.arange(entries)], np.r_[own, [j for _, j in self.places]]
        return rows, columns, np.where(rows == columns, -1, 1)


@dataclass(frozen=True, eq=False)
class MatrixFraction:
    """``L^-1 N R^-1``, with the samples of delay in each entry of N.

    `polynomials` descend in z - 1, and are in the order of `Wiring.terms`.
    """

    wiring: Wiring
    polynomials: Sequence[Array]
    samples: Array
    dt: float

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        rows, columns, signs = self.wiring.terms()
        table = np.zeros((max(map(len, self.polynomials)), len(rows)))
        for column, c in zip(table.T, self.polynomials):
            column[-len(c) :] = c
        return rows, columns, table * signs

    @property
    def unknowns(self) -> int:
        return len(self.polynomials) - len(self.samples)

    def add_terms(self, M: Array, s: Array) -> None:
        """To a matrix for each ``s = ln z``."""
        rows, columns, table = self._table
        values = np.vander(np.expm1(s), len(table)) @ table
        values[:, -len(self.samples) :] *= np.exp(-s[:, None] * self.samples)
        M[:, rows, columns] += values

    @np.errstate(all="ignore")
    def numerator(self, z: complex) -> Array:
        """N at one point."""
        N, wiring = np.zeros(self.wiring.shape, dtype=complex), self.wiring
        bottoms, tops = self.polynomials[wiring.shape[1] :], self.polynomials[self.unknowns :]
        for place, top, bottom, samples in zip(wiring.places, tops, bottoms, self.samples):
            N[place] = np.polyval(top, z - 1) / np.polyval(bottom, z - 1) / z**samples
        return N

    @cached_property
    def poles(self) -> Array:
        """Apart from those of the dead times."""
        bottoms = self.polynomials[: -len(self.samples)]
        return 1 + np.concatenate([-c[1:] if len(c) < 3 else np.roots(c) for c in bottoms]) + 0j

    @property
    def line_states(self) -> int:
        """How many states its dead times take, if they are exact."""
        columns = np.array([j for _, j in self.wiring.places])
        return int(sum(self.samples[columns == j].max() for j in set(columns)))

    def approximated(self, frequency: float, most: int) -> Vertex:
        """With each dead time as all-pass sections that follow it up to a frequency.

        Together they take no more than about `most` states.
        """
        limit = max(most // _ORDER // len(self.samples), 1)
        sections = np.clip(np.ceil(frequency * self.samples / _RADIANS), 1, limit).astype(int)
        return self.realised(np.where(self.samples > _ORDER * sections, sections, 0))[0]

    def realised(
        self, sections: Array | None = None, separate: bool = False
    ) -> tuple[Vertex, Array]:
        """In state space. A dead time with no `sections` is exact.

        If `separate`, each dead time is cut to one sample, in a state of its own. Those states are
        returned too.
        """
        (p, m), places = self.wiring.shape, self.wiring.places
        sections = 0 * self.samples if sections is None else sections
        bottoms, tops = self.polynomials[: -len(places)], self.polynomials[-len(places) :]
        of_rows = dict(zip(self.wiring.shared_rows, bottoms[m + len(places) :]))
        degrees = sum(map(len, self.polynomials))
        exact = len(places) if separate else self.samples[sections == 0].sum()
        system = _Assembly(degrees + exact + _ORDER * sections.sum(), m)
        lines = [[_advanced(c) @ system.divided(c, u)] for c, u in zip(bottoms, system.inputs)]
        drives = [np.zeros((len(of_rows.get(i, [1])), system.width)) for i in range(p)]
        own_states = []
        for k, (i, j) in enumerate(places):
            line, delay = lines[j], self.samples[k]
            if separate:
                own_states.append(system.count)
                late = system.delayed(line[0])
                signal = late if delay else line[0]
            elif sections[k]:
                signal, (top, bottom) = line[0], _all_pass(delay / sections[k])
                for _ in range(sections[k]):
                    signal = top @ system.divided(bottom, signal)
            else:
                while len(line) <= delay:
                    line.append(system.delayed(line[-1]))
                signal = line[delay]
            powers = system.divided(np.convolve(bottoms[m + k], _advanced(bottoms[j])), signal)
            drives[i][0] += tops[k][: len(powers)] @ powers
            drives[i][1:] += np.outer(tops[k][len(powers) :], powers[-1])
        outputs = [system.summed(of_rows.get(i, np.ones(1)), drives[i]) for i in range(p)]
        return system.matrices(np.array(outputs)), np.array(own_states)


class _Assembly:
    """A system that is built from signals, each a row over the states and then the inputs."""

    def __init__(self, most: int, inputs: int) -> None:
        self.count, self.width = 0, most + inputs
        self._following = np.zeros((most, self.width))
        self.inputs = np.eye(inputs, self.width, most)

    def _states(self, count: int) -> tuple[Array, Array]:
        """So many new ones, and the rows in which to write their next values."""
        self.count += count
        return np.eye(count, self.width, self.count - count), self._following[
            self.count - count : self.count
        ]

    def delayed(self, signal: Array) -> Array:
        (state,), following = self._states(1)
        following[0] = signal
        return state

    def divided(self, bottom: Array, signal: Array) -> Array:
        """``(z - 1)^k / bottom`` times the signal, for k from the degree down to 0."""
        states, following = self._states(len(bottom) - 1)
        powers = np.vstack([signal - bottom[1:] @ states, states])
        following[:] = states + powers[:-1]
        return powers

    def summed(self, bottom: Array, signals: Array) -> Array:
        """The sum of ``(z - 1)^k / bottom`` times one signal each, in that order."""
        states, following = self._states(len(bottom) - 1)
        total = signals[0] + states[:1].sum(axis=0)
        following[:] = states + signals[1:] - np.outer(bottom[1:], total)
        following[:-1] += states[1:]
        return total

    def matrices(self, outputs: Array) -> Vertex:
        n, m = max(self.count, 1), len(self.inputs)
        return self._following[:n, :n], self._following[:n, -m:], outputs[:, :n], outputs[:, -m:]


def _advanced(c: Array) -> Array:
    """z to the degree of c, in powers of z - 1."""
    return np.array([math.comb(len(c) - 1, k) for k in range(len(c))], dtype=float)


@lru_cache(maxsize=4096)
def _all_pass(delay: float) -> tuple[Array, Array]:
    """Pade's approximation of ``z^-delay`` about z = 1, which is Thiran's filter."""
    k = np.arange(_ORDER)
    top, bottom = (
        np.cumprod(np.r_[1, (k - _ORDER) * (k - _ORDER + d) / ((2 * _ORDER - k) * (k + 1))])[::-1]
        for d in (delay, -delay)
    )
    return top / bottom[0], bottom / bottom[0]
