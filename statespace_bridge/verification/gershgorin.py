"""Prove a box of large matrices without their characteristic polynomial, by Gershgorin's theorem.

In the eigenvectors of a cell's centre, every matrix of the cell is a diagonal L plus something that
is entrywise under a known E. Let d hold each eigenvalue's distance from the region's boundary. If
the spectral radius of ``E / d`` is under 1, then ``zI - A`` is singular nowhere on that boundary,
so all eigenvalues stay on the side where they are. A cell that fails this test is halved.

The test is cheap at any size. It fails where eigenvalues cluster, which zero exclusion does not.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from polyrobust.analysis.loop import AnyFails
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures.taylor import Monomials, TaylorModel
from polyrobust.enclosures.value_sets import Contour
from polyrobust.enclosures.zero_exclusion import halves
from polyrobust.polynomials.exact import EPS

_ARCS = 2048  # of each contour, for the distances; they crowd toward its right end
_CELLS_AT_ONCE = 16
_SUSPECTS = 8


@np.errstate(all="ignore")
def stays_inside(
    closed_loop: Callable[[Array, Array], TaylorModel],
    limits: Array,
    contours: Sequence[Contour],
    cells: float,
    any_fails: AnyFails,
    budget: ProofBudget,
) -> bool:
    """Whether that is proved within so many cells. `closed_loop` takes the corners of some."""
    outlines = list(map(_outline, contours))
    low, high = limits.T[:, None]
    varying = np.flatnonzero(low < high)
    while (cells := cells - len(low)) >= 0 and not budget.expired:
        batches = np.array_split(np.arange(len(low)), len(low) // _CELLS_AT_ONCE + 1)
        models = (
            closed_loop(low[i], high[i]).extended(Monomials.for_box(len(varying))) for i in batches
        )
        results = [_test(A, outlines) for A in models]
        clear, blame = map(np.concatenate, zip(*results))
        if clear.all():
            return True
        low, high, middle = low[~clear], high[~clear], (low + high)[~clear] / 2
        if not len(varying) or any_fails(middle[:: len(middle) // _SUSPECTS + 1]):
            return False
        cut = (
            np.arange(len(limits)) == varying[np.nan_to_num(blame[~clear]).argmax(axis=1)][:, None]
        )
        low, high = halves(low, high, cut)
    return False


class _Outline(NamedTuple):
    """Disks that cover a whole contour, in order."""

    centres: Array
    radii: Array
    encloses: bool

    def depth(self, poles: Array) -> Array:
        """How far each pole is from the contour at least; not positive on its wrong side."""
        offsets = self.centres - poles[..., None]
        turns = np.angle(offsets * np.roll(offsets, 1, axis=-1).conj()).sum(axis=-1) / (2 * np.pi)
        right_side = np.abs(turns).round() == self.encloses
        return np.where(right_side, (np.abs(offsets) - self.radii).min(axis=-1), 0)


def _outline(contour: Contour) -> _Outline:
    edges = np.linspace(0, 1, _ARCS + 1) ** 2
    z, step, sag = contour.arcs((edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2 + EPS)
    radii = np.abs(step) + sag
    return _Outline(np.r_[z, z[::-1].conj()], np.r_[radii, radii[::-1]], contour.encloses)


def _test(A: TaylorModel, outlines: list[_Outline]) -> tuple[Array, Array]:
    """Which cells are clear, and for each, how much each side of it adds to ``E / d``."""
    n = A.shape[-1]
    poles, right = np.linalg.eig(np.nan_to_num(A.centre))
    left = np.linalg.pinv(right, rcond=0)
    terms = np.abs(left @ A.coefficients @ right - _on_diagonal(poles, len(A.coefficients)))
    errors = np.abs(left) @ A.errors @ np.abs(right)
    E = terms.sum(axis=0) + errors.sum(axis=0)
    E += 8 * n * EPS * np.abs(left) @ A.magnitude @ np.abs(right)
    # `left` is not quite the inverse of `right`. What that leaves out is under this.
    residual = np.abs(left @ right - np.eye(n)) + 4 * n * EPS * np.abs(left) @ np.abs(right)
    slip = residual.sum(axis=2).max(axis=1)
    E += (2 * slip * (E.max(axis=(1, 2)) + np.abs(poles).max(axis=1)))[:, None, None]
    distance = np.min([outline.depth(poles) for outline in outlines], axis=0)
    valid = (slip < 0.5) & (distance > 0).all(axis=1)
    valid &= np.isfinite(E).all(axis=(1, 2))
    ratio = np.where(valid[:, None, None], E / distance[..., None], 0)
    # A positive vector that the matrix shrinks shows that its spectral radius is under 1.
    weights = np.linalg.pinv(np.eye(n) - ratio).sum(axis=2, keepdims=True)
    shrinks = ((weights > 0) & (ratio @ weights < (1 - 1e-9) * weights)).all(axis=(1, 2))
    exponents = A.monomials.exponents
    by_side = np.tensordot(exponents.T, terms, 1) + np.nan_to_num(
        errors[: exponents.shape[1]], posinf=0
    )
    relative = by_side / np.maximum(np.abs(distance), 1e-300)[..., None]
    return valid & shrinks, np.sqrt(relative * relative.swapaxes(2, 3)).sum(axis=(2, 3)).T


def _on_diagonal(poles: Array, monomials: int) -> Array:
    """The poles as the constant term of a Taylor model's coefficients."""
    diagonal = poles[..., None] * np.eye(poles.shape[1])
    return np.pad(diagonal[None], ((0, monomials - 1), (0, 0), (0, 0), (0, 0)))
