"""A log in the form that a fit needs, and a model's response to its input.

The held input is averaged onto an even grid, the model is sampled exactly on that, and its output
is read at ``t - L``. So irregular stamps and a fractional dead time need no resampling of the
output.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from polyrobust.checks import Array
from polyrobust.identification.log import Log, first_input
from polyrobust.plants.discretisation import hold
from polyrobust.plants.interop import Transfer

Start = Literal["rest", "free", "drift"]  # at rest; with the free modes; and with a drift too

_GRID = 6000  # points, to which a short log's grid is refined
_MAX_REFINEMENT = 4
_LARGE_CHANGE = 0.25  # of the input's range


@dataclass(frozen=True)
class Record:
    """Outputs at some times from 0, and the input's change from its first value on a grid."""

    time: Array
    output: Array
    grid: Array
    input: Array

    @classmethod
    def of(cls, log: Log, most: int, changes: int | None = None) -> Record:
        """At `most` so many means of neighbouring rows, and up to so many large `changes`."""
        t, u, y = log.time - log.time[0], log.input - first_input(log), log.output
        large = np.flatnonzero(np.abs(np.diff(u)) > _LARGE_CHANGE * np.ptp(u))
        if changes and len(large) > changes and len(t) > most:
            t, u, y = (x[: max(large[changes], most)] for x in (t, u, y))
        starts = np.arange(0, len(t), -(-len(t) // most))
        time, output = (np.add.reduceat(x, starts) / np.diff(starts, append=len(t)) for x in (t, y))
        steps = np.diff(time)
        step = max(np.median(steps[steps > 0]), t[-1] / (4 * len(time)))
        step /= np.clip(_GRID * step // t[-1], 1, _MAX_REFINEMENT)
        grid = step * np.arange(t[-1] // step + 3)
        area = np.interp(
            grid, np.r_[t, grid[-1]], np.r_[0, np.cumsum(u * np.diff(t, append=grid[-1]))]
        )
        return cls(time, output, grid[:-1], np.diff(area) / step)

    def response(self, num: Array, den: Array, delay: float) -> tuple[Array, Array]:
        """The output from rest, and a column for each of the model's free modes."""
        from scipy import linalg, signal

        A, B, C, D = Transfer(num / den[0], den / den[0]).matrices()
        y = D.item() * self.input
        if not len(A):
            return np.interp(self.time - delay, self.grid, y, 0), np.zeros((len(self.time), 0))
        A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
        A, B = hold(A, B / scale[:, None], self.grid[1])
        T, U = linalg.schur(A, check_finite=False)
        T, U = linalg.rsf2csf(T, U, check_finite=False) if np.diag(T, -1).any() else (T, U)
        x = (U.conj().T @ B) * self.input
        modes = [np.eye(1, len(self.grid))[0]]
        for i in reversed(range(len(T))):  # one pole at a time, since slow ones crowd at z = 1
            x[i] = signal.lfilter([0, 1], [1, -T[i, i]], x[i] + T[i, i + 1 :] @ x[i + 1 :])
            modes.append(signal.lfilter([1], [1, -T[i, i]], modes[-1]))
        y = y + ((C * scale) @ U @ x)[0].real
        free = [np.interp(self.time, self.grid, mode.real) for mode in modes[1:]]
        return np.interp(self.time - delay, self.grid, y, 0), np.transpose(free)

    def nuisance(self, modes: Array, start: Start, integrates: bool) -> Array:
        """What adds to the output apart from the input. The first column is its offset."""
        columns = [np.ones((len(self.time), 1)), modes[:, : None if start != "rest" else 0]]
        if start == "drift" or (integrates and start == "free"):
            columns.append(self.time[:, None])
        X = np.hstack(columns)
        return X / (np.abs(X).max(axis=0) + 1e-300)
