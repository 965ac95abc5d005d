"""The nodes of the branch and bound over a box of parameters and a contour in the complex plane."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple, Protocol

import numpy as np

from polyrobust.checks import Array
from polyrobust.polynomials.exact import EPS

_FIRST_ARCS = 16
_FIRST_SECTORS = 4

# A linear term is enclosed exactly, so it has only this weight in a parameter's branching score.
LINEAR_WEIGHT = 0.02


class Contour(Protocol):
    """The upper half of a closed curve, from real axis to real axis as t goes from 0 to 1.

    Coefficients are real, so the lower half needs no test of its own.
    """

    @property
    def encloses(self) -> bool:
        """Whether the roots belong inside the curve, and not outside."""

    @property
    def least_radius(self) -> float:
        """A lower bound on ``|z|`` along the curve."""

    def arcs(self, t: Array, half: Array) -> tuple[Array, Array, Array]:
        """Enclose the arcs ``t +- half``, each by a segment and a distance from that.

        Returns ``(z, step, sag)``: every point of an arc is within `sag` of ``z + tau step`` for
        some tau in [-1, 1].
        """


@dataclass(frozen=True)
class Nodes:
    """A batch of nodes. Each is a sub-box, times an arc of a contour, times a sector of a disk.

    The disk is that of a sensitivity bound in `zero_exclusion`, with the radius ``1 / limit``.
    Every attribute has the shape (nodes,).

    Attributes
    ----------
    condition : ndarray of int
        Which of the conditions of the proof the node belongs to.
    sub_box : ndarray of int
        The row of its sub-box, in a table of corners that is kept elsewhere.
    t, half : ndarray
        Its arc is ``t +- half``, in the contour's parameter.
    phase, phase_half : ndarray
        Its sector is ``phase +- phase_half``, in radians. Only a bound on a ratio of polynomials
        has more than one sector; see `zero_exclusion`.
    """

    condition: Array
    sub_box: Array
    t: Array
    half: Array
    phase: Array
    phase_half: Array

    def __len__(self) -> int:
        return len(self.sub_box)

    def __getitem__(self, index: Array) -> Nodes:
        return Nodes(*(getattr(self, column.name)[index] for column in fields(self)))

    @classmethod
    def joined(cls, batches: list[Nodes]) -> Nodes:
        """Join some batches into one."""
        names = [column.name for column in fields(cls)]
        return cls(*(np.concatenate([getattr(nodes, name) for nodes in batches]) for name in names))

    @classmethod
    def covering(cls, band: tuple[float, float], with_sectors: bool, condition: int = 0) -> Nodes:
        """Return the first nodes, which cover a band of t and all phases, on sub-box 0."""
        low, high = band
        sectors = _FIRST_SECTORS if with_sectors else 1
        count = _FIRST_ARCS * sectors
        arc, sector = np.divmod(np.arange(count), sectors)
        half = np.full(count, (high - low) / (2 * _FIRST_ARCS))
        phase_half = np.full(count, np.pi / sectors)
        return cls(
            condition=np.full(count, condition),
            sub_box=np.zeros(count, dtype=int),
            t=low + (2 * arc + 1) * half,
            half=half,
            phase=2 * sector * phase_half,
            phase_half=phase_half,
        )

    def halved(self, by_sector: Array) -> Nodes:
        """Cut each node in two: across its sector where `by_sector`, else across its arc.

        The halves overlap by the rounding of their middles, so that no gap opens between them.
        """
        arc_shift = np.where(by_sector, 0, self.half / 2)
        phase_shift = np.where(by_sector, self.phase_half / 2, 0)
        arc_overlap = np.where(by_sector, 0, EPS * (np.abs(self.t) + self.half))
        phase_overlap = np.where(by_sector, EPS * (np.abs(self.phase) + self.phase_half), 0)
        children = [
            Nodes(
                self.condition,
                self.sub_box,
                self.t + sign * arc_shift,
                self.half - arc_shift + arc_overlap,
                self.phase + sign * phase_shift,
                self.phase_half - phase_shift + phase_overlap,
            )
            for sign in (-1, 1)
        ]
        return Nodes.joined(children)


class NodeTests(NamedTuple):
    """The result of testing a batch of nodes.

    Only the sign of `margin` is part of a proof. The other fields steer the branching. They
    estimate how much margin the enclosure loses by each dimension of the node, in the same units.

    Attributes
    ----------
    margin : ndarray, shape (nodes,)
        Positive where the condition is proved on the node, which is then *cleared*.
    arc_score, sector_score : ndarray, shape (nodes,)
    parameter_scores : ndarray, shape (nodes, uncertain parameters)
    corner : ndarray, shape (nodes, uncertain parameters)
        The signs of the corner of the sub-box where the margin is least.
    """

    margin: Array
    arc_score: Array
    sector_score: Array
    parameter_scores: Array
    corner: Array

    @classmethod
    def joined(cls, batches: list[NodeTests]) -> NodeTests:
        """Join the results of some batches into one."""
        return cls(*map(np.concatenate, zip(*batches)))

    def selected(self, index: Array) -> NodeTests:
        """Return the results of some of the nodes."""
        return NodeTests(*(column[index] for column in self))
