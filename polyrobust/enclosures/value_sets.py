"""Patches, each a cell of a box times an arc of a contour, and a polynomial's values on them."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple, Protocol

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.polynomials.exact import EPS
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.quasi_polynomials import QuasiPolynomials

_FIRST_ARCS, _FIRST_SECTORS = 16, 4


class Contour(Protocol):
    """The upper half of a closed curve, from real axis to real axis as t goes from 0 to 1."""

    @property
    def encloses(self) -> bool:
        """Whether the roots belong inside it, and not outside."""

    @property
    def least_radius(self) -> float:
        """It comes no nearer than this to z = 0."""

    def arcs(self, t: Array, half: Array) -> tuple[Array, Array, Array]:
        """``(z, step, sag)``: the arc ``t +- half`` is within sag of the segment ``z +- step``."""


@dataclass(frozen=True)
class Nodes:
    """For each patch: its question and cell, its arc ``t +- half``, and its sector of w."""

    question: Array
    cell: Array
    t: Array
    half: Array
    phase: Array
    phase_half: Array

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, index: Array) -> Nodes:
        return Nodes(*(getattr(self, f.name)[index] for f in fields(self)))

    @classmethod
    def joined(cls, parts: list[Nodes]) -> Nodes:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    @classmethod
    def covering(cls, band: tuple[float, float], with_sectors: bool, index: int = 0) -> Nodes:
        """The first patches of a single cell."""
        low, high = band
        sectors = _FIRST_SECTORS if with_sectors else 1
        arc, sector = np.divmod(np.arange(_FIRST_ARCS * sectors), sectors)
        half = np.full(len(arc), (high - low) / (2 * _FIRST_ARCS))
        phase_half = np.full(len(arc), np.pi / sectors)
        t, phase = low + (2 * arc + 1) * half, 2 * sector * phase_half
        return cls(np.full(len(t), index), 0 * arc, t, half, phase, phase_half)

    def halved(self, by_sector: Array) -> Nodes:
        """Each patch in two: its sector where `by_sector`, and elsewhere its arc."""
        along, around = self.half / 2 * ~by_sector, self.phase_half / 2 * by_sector
        halves = [
            Nodes(
                self.question,
                self.cell,
                self.t + side * along,
                self.half - along,
                self.phase + side * around,
                self.phase_half - around,
            )
            for side in (-1, 1)
        ]
        return Nodes.joined(halves)


class ValueSet(NamedTuple):
    """On each patch: ``polynomial(x) + along(x) tau + disk``, for x and tau in [-1, 1]."""

    polynomial: Array  # by monomial
    along: Array
    arc_radius: Array
    cell_radius: Array  # by parameter


def values_on(basis: Polynomials, contour: Contour, c: TaylorModel, patches: Nodes) -> ValueSet:
    if isinstance(basis, QuasiPolynomials):
        head = values_on(basis.head, contour, c[:-1], patches)
        if not basis.tail.about_zero.any():
            return head
        tail = delayed_values(basis.tail, contour, c[:-1], c[-1:], patches)
        return ValueSet(*map(np.add, head, tail))

    arcs, own = np.unique(patches.t + 1j * patches.half, return_inverse=True)
    z, step, sag = contour.arcs(arcs.real, arcs.imag)
    terms, rest, reach = basis.expanded(z, np.abs(step) + sag, terms=3)
    largest = np.einsum("atk,at->ak", np.abs(terms), np.vander(reach, 3, increasing=True)) + rest
    rows = np.concatenate([terms.real, terms.imag], axis=1)[own]
    mixed = rows @ c.coefficients.transpose(1, 2, 0)[patches.cell]
    value, slope, curvature = (mixed[:, :3] + 1j * mixed[:, 3:]).swapaxes(0, 1)
    rounding = (len(basis) + len(c.coefficients) + 8) * EPS * largest
    arc_radius = (
        np.abs(slope).sum(axis=1) * (reach - np.abs(step))[own]
        + np.abs(curvature).sum(axis=1) * reach[own] ** 2
        + ((rest + rounding)[own] * c.sizes[0][patches.cell]).sum(axis=1)
    )
    cell_radius = np.einsum("ipk,pk->pi", c.errors[:, patches.cell], largest[own])
    return ValueSet(value, slope * step[own, None], arc_radius, cell_radius)


def delayed_values(
    basis: Polynomials, contour: Contour, c: TaylorModel, delay: TaylorModel, patches: Nodes
) -> ValueSet:
    """Times ``z^-delay``. Where that turns far, a disk holds them."""
    z, step, sag = contour.arcs(patches.t, patches.half)
    middle, spread = delay.centre[patches.cell, 0], delay.radius[patches.cell, 0]
    log, longest = np.log(np.abs(z)) + 1j * np.abs(np.angle(z)), middle + spread
    tail = values_on(basis, contour, c, patches)
    size = _largest(tail)
    on_delay = delay.attribution[:, patches.cell, 0].T

    # Across the cell: the series of exp(-offset log), and Lagrange's bound on its rest.
    offset, across = delay.shifted(-delay.centre), spread * np.abs(log)
    for k, factor in enumerate((-log, log**2 / 2) if spread.any() else (), start=1):
        term = _scaled(values_on(basis, contour, c * offset**k, patches), factor)
        tail = ValueSet(*map(np.add, tail, term))
    rest = across**3 / 6 * np.exp(spread * np.abs(log.real)) * size
    tail = tail._replace(cell_radius=tail.cell_radius + rest[:, None] * on_delay)

    # Along the arc: (z' / z)^-delay is 1 - tau turn, to within `bend`.
    share = np.abs(step / z)
    reach = -np.log1p(-np.minimum(share + sag / np.abs(z) + 4 * EPS, 1))
    turn, along = middle * step / z, longest * reach
    bend = (
        np.expm1(along) - longest * share + spread * share + 32 * EPS * (1 + longest * np.abs(log))
    )
    arc_radius = tail.arc_radius + np.abs(turn) * (
        _largest(tail) - np.abs(tail.polynomial).sum(axis=1)
    )
    turned = tail._replace(
        along=tail.along - turn[:, None] * tail.polynomial,
        arc_radius=arc_radius + bend * _largest(tail),
    )
    series = _scaled(turned, np.exp(-middle * log))

    power, lasting = largest_power(contour, patches, longest)
    disk = size * power
    is_better = ~(series.arc_radius + series.cell_radius.sum(axis=1) < disk)
    return or_disk(series, is_better, disk, lasting * across / (across + along), on_delay)


def or_disk(values: ValueSet, where: Array, radius: Array, share: Array, causes: Array) -> ValueSet:
    """With a disk about zero on some patches. The cell has a share in it, for these causes."""
    share, nothing = np.nan_to_num(share), np.zeros_like(values.polynomial)
    by_cell = np.nan_to_num(radius * share)[:, None] * causes
    disk = ValueSet(nothing, nothing, radius * (1 - share), by_cell)
    return ValueSet(*(np.where(where, x.T, y.T).T for x, y in zip(disk, values)))


def largest_power(contour: Contour, patches: Nodes, delay: Array) -> tuple[Array, Array]:
    """A bound on ``|z^-d|`` for d from 0 to `delay`, and the share that short arcs would leave."""
    z, step, sag = contour.arcs(patches.t, patches.half)
    least = np.abs(z) - np.abs((step * z.conj()).real / z) - sag
    least = np.clip(least, contour.least_radius, 1) * (1 - 8 * EPS)
    return least**-delay * (1 + 1e-9), (least / np.minimum(np.abs(z), 1)) ** delay


def _scaled(values: ValueSet, factor: Array) -> ValueSet:
    size = np.abs(factor)
    return ValueSet(
        values.polynomial * factor[:, None],
        values.along * factor[:, None],
        values.arc_radius * size,
        values.cell_radius * size[:, None],
    )


def _largest(values: ValueSet) -> Array:
    terms = np.abs(values.polynomial).sum(axis=1) + np.abs(values.along).sum(axis=1)
    return terms + values.arc_radius + values.cell_radius.sum(axis=1)
