"""The poles of a box of large matrices, proved without their characteristic polynomial.

The method is a form of Gershgorin's theorem, with branch and bound. In the eigenvectors of a
sub-box's centre, every matrix of the sub-box is ``L + F``, where L is the diagonal of the centre's
eigenvalues, and ``|F| <= E`` entry by entry. Let d_i be the distance of eigenvalue i from the
region's boundary. For z on that boundary,

    z I - L - F = (z I - L) (I - (z I - L)^-1 F),    and    |(z I - L)^-1 F| <= diag(1 / d) E.

So if the spectral radius of ``diag(1 / d) E`` is under 1, then no eigenvalue meets the boundary as
F grows from zero, and all stay on the side where those of L are. A sub-box that fails is halved.

The test is cheap at any size. It fails where eigenvalues cluster, which zero exclusion does not.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures.branch_and_bound import AnyFails, halves
from polyrobust.enclosures.monomials import Monomials
from polyrobust.enclosures.nodes import Contour
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.polynomials.exact import EPS

_ARCS = (
    2048  # of each contour, for the distances; they crowd toward its start, where slow poles lie
)
_SUB_BOXES_AT_ONCE = 16
_SUSPECTS = 8  # points in each round that are tried as counterexamples


@np.errstate(all="ignore")
def prove_by_gershgorin(
    enclose: Callable[[Array, Array], TaylorModel],
    limits: Array,
    contours: Sequence[Contour],
    max_sub_boxes: float,
    any_fails: AnyFails,
    budget: ProofBudget,
) -> bool:
    """Prove that all eigenvalues lie on the required side of each contour. False is undecided.

    `enclose` takes the corners (low, high) of some sub-boxes, and encloses the matrix on them.
    """
    covers = [_DiskCover.of(contour) for contour in contours]
    low, high = limits.T[:, None]
    uncertain = np.flatnonzero(low < high)
    monomials = Monomials.for_box(len(uncertain))
    used = len(low)
    while used <= max_sub_boxes and not budget.expired:
        batches = np.array_split(np.arange(len(low)), len(low) // _SUB_BOXES_AT_ONCE + 1)
        results = [_test(enclose(low[i], high[i]).extended(monomials), covers) for i in batches]
        is_clear, scores = map(np.concatenate, zip(*results))
        if is_clear.all():
            return True

        low = low[~is_clear]
        high = high[~is_clear]
        centres = (low + high) / 2
        if not len(uncertain) or any_fails(centres[:: len(centres) // _SUSPECTS + 1]):
            return False
        chosen = uncertain[np.nan_to_num(scores[~is_clear]).argmax(axis=1)]
        low, high = halves(low, high, np.arange(len(limits)) == chosen[:, None])
        used += len(low)
    return False


class _DiskCover(NamedTuple):
    """Disks that cover a whole contour, both its halves, in order along it."""

    centres: Array
    radii: Array
    encloses: bool

    @classmethod
    def of(cls, contour: Contour) -> _DiskCover:
        """Cover each arc by a disk, and mirror those in the real axis."""
        ends = np.linspace(0, 1, _ARCS + 1) ** 2
        z, step, sag = contour.arcs((ends[1:] + ends[:-1]) / 2, np.diff(ends) / 2 + EPS)
        radii = np.abs(step) + sag
        return cls(np.r_[z, z[::-1].conj()], np.r_[radii, radii[::-1]], contour.encloses)

    def distance(self, poles: Array) -> Array:
        """Bound each pole's distance from the contour from below.

        The bound is 0 on the wrong side, and may be negative inside one of the disks.
        For a pole outside all the disks, the polygon of their centres winds as the contour does.
        """
        offsets = self.centres - poles[..., None]
        angle_steps = np.angle(offsets * np.roll(offsets, 1, axis=-1).conj())
        windings = np.abs(angle_steps.sum(axis=-1) / (2 * np.pi)).round()
        is_on_required_side = windings == (1 if self.encloses else 0)
        return np.where(is_on_required_side, (np.abs(offsets) - self.radii).min(axis=-1), 0)


def _test(A: TaylorModel, covers: list[_DiskCover]) -> tuple[Array, Array]:
    """Test some sub-boxes. Return which are cleared, and each one's scores by variable."""
    n = A.shape[-1]
    poles, V = np.linalg.eig(np.nan_to_num(A.centre))
    U = np.linalg.pinv(V, rcond=0)

    # |U A V - L| <= (its Taylor coefficients) + |U| (the remainder of A) |V| + (rounding).
    L = np.zeros((len(A.coefficients), *A.shape), dtype=poles.dtype)
    L[0] = poles[..., None] * np.eye(n)
    terms = np.abs(U @ A.coefficients @ V - L)
    remainders = np.abs(U) @ A.errors @ np.abs(V)
    E = terms.sum(axis=0) + remainders.sum(axis=0)
    E += 8 * n * EPS * np.abs(U) @ A.magnitude @ np.abs(V)

    # U is not quite the inverse of V. With U V = I + R, the true matrix is (I + R)^-1 U A V. If
    # |R|_inf < 1/2, that moves no entry by more than 2 |R|_inf times the largest one of U A V.
    R = np.abs(U @ V - np.eye(n)) + 4 * n * EPS * np.abs(U) @ np.abs(V)
    R_norm = R.sum(axis=2).max(axis=1)
    largest_entry = E.max(axis=(1, 2)) + np.abs(poles).max(axis=1)
    E += (2 * R_norm * largest_entry)[:, None, None]

    d = np.min([cover.distance(poles) for cover in covers], axis=0)
    is_valid = (R_norm < 0.5) & (d > 0).all(axis=1) & np.isfinite(E).all(axis=(1, 2))
    gain = np.where(is_valid[:, None, None], E / d[..., None], 0)
    # A positive vector that the matrix shrinks shows that its spectral radius is under 1.
    w = np.linalg.pinv(np.eye(n) - gain).sum(axis=2, keepdims=True)
    contracts = ((w > 0) & (gain @ w < (1 - 1e-9) * w)).all(axis=(1, 2))

    # The scores estimate each variable's part in that spectral radius.
    exponents = A.monomials.exponents
    by_variable = np.tensordot(exponents.T, terms, 1)
    by_variable = by_variable + np.nan_to_num(remainders[: A.monomials.variables], posinf=0)
    relative = by_variable / np.maximum(np.abs(d), 1e-300)[..., None]
    scores = np.sqrt(relative * relative.swapaxes(2, 3)).sum(axis=(2, 3)).T
    return is_valid & contracts, scores
