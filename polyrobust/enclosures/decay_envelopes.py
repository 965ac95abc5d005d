"""Bounds on sequences that die away, kept for a few blocks of time.

A sequence is known by its `sums`, the l1 norm of each block, or by its `peaks`, the largest size
from each block on. A convolution is under the sums of one factor times the peaks of the other, at
the time that is left. In the first block, that is the usual l1 norm times the largest value.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array

_BLOCKS = 64


class Blocks(NamedTuple):
    """Each has `width` samples, and the last never ends. Time is the last axis.

    A convolution may be delayed by up to `lag` samples more.
    """

    width: int
    lag: int

    @classmethod
    def over(cls, samples: int, lag: int) -> Blocks:
        return cls(-(-samples // _BLOCKS), lag)

    def sums(self, x: Array) -> Array:
        return self._reduced(np.add, x)

    def peaks(self, x: Array) -> Array:
        """The sequence must go on as it ends, or stay smaller."""
        peaks = self._reduced(np.maximum, x)
        peaks[..., -1] = np.maximum(peaks[..., -1], np.abs(x[..., -1]))
        return np.maximum.accumulate(peaks[..., ::-1], axis=-1)[..., ::-1]

    def _reduced(self, how: np.ufunc, x: Array) -> Array:
        starts = np.arange(0, x.shape[-1], self.width)[:_BLOCKS]
        blocks = np.zeros((*x.shape[:-1], _BLOCKS))
        blocks[..., : len(starts)] = how.reduceat(np.abs(x), starts, axis=-1)
        return blocks

    def by_sample(self, peaks: Array, samples: int) -> Array:
        return np.repeat(peaks, self.width, axis=-1)[..., :samples]

    @property
    def _left(self) -> Array:
        """By a block of the convolution and one of a factor: the other factor's earliest."""
        blocks = np.arange(_BLOCKS)
        return np.maximum(blocks[:, None] - blocks - 1 + self.lag // -self.width, 0)

    def convolved(self, peaks: Array, sums: Array) -> Array:
        """The peaks of a product of two matrices of sequences."""
        pairs = np.tensordot(peaks, sums, (1, 0)).swapaxes(1, 2)
        return pairs[..., self._left, np.arange(_BLOCKS)].sum(axis=-1)

    def fed_back(self, sums: Array, drive: Array, bound: Array) -> Array:
        """The peaks of ``e = G e + r``, from G's sums, r's peaks, and a `bound` at all times."""
        peaks = np.repeat(bound[..., None], _BLOCKS, axis=-1)
        for i, earlier in enumerate(self._left[1:], start=1):
            returned = np.tensordot(sums, peaks[..., earlier], ((1, 2), (0, 2)))
            peaks[..., i] = np.minimum(drive[..., i] + returned, peaks[..., i - 1])
        return peaks
