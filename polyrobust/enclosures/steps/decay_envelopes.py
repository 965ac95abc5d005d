"""Bounds on sequences that die away, kept for a few blocks of time.

Young's inequality, ``|g * x|_inf <= |g|_1 |x|_inf``, gives one bound for all time. A settling time
needs a bound that falls as the response does. So time is cut into blocks, and a sequence is known
in one of two ways:

- by its *sums*, the l1 norm of each block;
- by its *peaks*, the largest magnitude from the start of each block on.

A sample in block i of ``g * x`` pairs block j of g with samples of x from block ``i - j - 1`` on.
So

    peaks(g * x)[i] <= sum over j of sums(g)[j] peaks(x)[max(i - j - 1, 0)].

For i = 0 that is Young's inequality. Time is the last axis of every array.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array

_BLOCKS = 64


class Blocks(NamedTuple):
    """A division of time into `_BLOCKS` blocks, of which the last never ends.

    Attributes
    ----------
    width : int
        The number of samples in a block.
    lag : int
        The bounds on a convolution also hold if it is delayed by up to so many samples.
    """

    width: int
    lag: int

    @classmethod
    def over(cls, samples: int, lag: int) -> Blocks:
        """Return the narrowest blocks that cover so many samples."""
        return cls(_divided_up(samples, _BLOCKS), lag)

    def sums(self, x: Array) -> Array:
        """Return the l1 norm of each block. The sequence must be zero after its last sample."""
        return self._reduce_blocks(np.add, x)

    def peaks(self, x: Array) -> Array:
        """Return the largest magnitude from each block on.

        After its last sample, the sequence must stay as large as that or smaller.
        """
        in_block = self._reduce_blocks(np.maximum, x)
        in_block[..., -1] = np.maximum(in_block[..., -1], np.abs(x[..., -1]))
        return np.maximum.accumulate(in_block[..., ::-1], axis=-1)[..., ::-1]

    def by_sample(self, peaks: Array, samples: int) -> Array:
        """Spread peaks over the first samples, each of which gets that of its block."""
        return np.repeat(peaks, self.width, axis=-1)[..., :samples]

    def convolved(self, peaks: Array, sums: Array) -> Array:
        """Bound the peaks of a product of two matrices of sequences.

        The first is given by its `peaks`, of shape (rows, inner, blocks), and the second by its
        `sums`, of shape (inner, columns, blocks).
        """
        # By row, column, block of the first factor and block of the second.
        pairs = np.tensordot(peaks, sums, (1, 0)).swapaxes(1, 2)
        return pairs[..., self._earliest_partner, np.arange(_BLOCKS)].sum(axis=-1)

    def fed_back(self, sums: Array, drive: Array, bound: Array) -> Array:
        """Bound the peaks of the solution e of ``e = G * e + r``.

        `sums` are those of G, of shape (n, n, blocks), and `drive` holds the peaks of r, of shape
        (n, columns, blocks). `bound`, of shape (n, columns), is known to hold for e at all times.
        Each block's bound follows from the earlier ones, and is no larger than the one before.
        """
        peaks = np.repeat(bound[..., None], _BLOCKS, axis=-1)
        for i, partners in enumerate(self._earliest_partner[1:], start=1):
            through_G = np.tensordot(sums, peaks[..., partners], ((1, 2), (0, 2)))
            peaks[..., i] = np.minimum(drive[..., i] + through_G, peaks[..., i - 1])
        return peaks

    @property
    def _earliest_partner(self) -> Array:
        """Entry (i, j) is the earliest block of x that block j of g brings to block i of g * x."""
        blocks = np.arange(_BLOCKS)
        lag_in_blocks = _divided_up(self.lag, self.width)
        return np.maximum(blocks[:, None] - blocks - 1 - lag_in_blocks, 0)

    def _reduce_blocks(self, reduction: np.ufunc, x: Array) -> Array:
        """Reduce the magnitudes in each block. A block after the end of x gets zero."""
        starts = np.arange(0, x.shape[-1], self.width)[:_BLOCKS]
        blocks = np.zeros((*x.shape[:-1], _BLOCKS))
        blocks[..., : len(starts)] = reduction.reduceat(np.abs(x), starts, axis=-1)
        return blocks


def _divided_up(dividend: int, divisor: int) -> int:
    """Divide whole numbers, and round up."""
    return (dividend + divisor - 1) // divisor
