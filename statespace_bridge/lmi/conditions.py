"""Matrices that are negative definite only if a closed loop has its poles in a region.

Each takes a Lyapunov matrix P, a multiplier H, and ``Y = (A - B K) H``, which is linear in H and
``S = -K H``. For an H-infinity cost Y has extra rows, and J picks the state's rows from them.
"""

from __future__ import annotations

import math

import numpy as np

from polyrobust.checks import Array
from statespace_bridge.lmi.affine import Affine, he, kron, symmetric
from statespace_bridge.regions.region import Part


def _corner(part: Part, P: Affine, Y: Affine) -> tuple[Affine, Array]:
    J = np.eye(Y.shape[0], Y.shape[1])
    if len(J) > len(J.T):
        P, Y = J @ P @ J.T, Y @ J.T
    return kron(part.R11, P) + he(kron(part.R12, Y)), J


def common(part: Part, P: Affine, Y: Affine) -> Affine:
    """One Lyapunov matrix for all vertices, with ``H = P`` (Chilali and Gahinet, 1996)."""
    corner, _ = _corner(part, P, Y)
    values, vectors = np.linalg.eigh(part.R22)
    L = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-14 * values[-1]]
    if not L.size:
        return corner
    return symmetric([[corner, kron(L, Y)], [-kron(np.eye(L.shape[1]), P)]])


def slack(part: Part, P: Affine, H: Affine, Y: Affine, epsilon: float) -> Affine:
    """A Lyapunov matrix per vertex: (8) of Rosinova and Hypiusova (2019), after Peaucelle (2000).

    The multiplier E is R22, with `epsilon` for its zero eigenvalues. Unlike in the paper, the
    term ``R22 (x) P`` stays exact, so the condition is sound for any epsilon and the region
    does not shrink. The second block row and column are scaled by ``E^(-1/2)``.
    """
    corner, J = _corner(part, P, Y)
    values, vectors = np.linalg.eigh(part.R22)
    root = np.sqrt(np.where(values > 1e-14 * values[-1], values, epsilon))
    side = kron(part.R12.T @ vectors / root, J @ (P - H.T)) + kron(vectors * root, Y)
    last = kron(np.diag(values / root**2), P) - kron(np.eye(len(root)), he(H))
    return symmetric([[corner, side], [last]])


def positive(part: Part, P: Affine) -> list[Affine]:
    """``P > 0``, unless `slack` implies it, as it does for a disk and for an ellipse."""
    disk = np.linalg.eigvalsh(part.R22)[0] > 1e-14 * np.abs(part.R22).max()
    ellipse = part.R11[0, 0] < 0 == part.R12[0, 0] == part.R22[0, 0]
    return [] if disk or ellipse else [-P]


def _disk(part: Part) -> tuple[float, float, float]:
    """The centre m, and a and c, which make the radius ``sqrt(a^2 - c^2)``."""
    if part.R22.shape != (1, 1) or part.R22.item() <= 0:
        raise ValueError("Krokavec and Filasova's conditions describe a disk, and no other region")
    m = -part.R12.item() / part.R22.item()
    return m, math.sqrt(m**2 - part.R11.item() / part.R22.item() + part.c**2), part.c


def krokavec(part: Part, Q: Affine, Y: Affine) -> Affine:
    """Theorems 2 and 4 of Krokavec and Filasova (2019): (26) and (66), divided by a."""
    m, a, c = _disk(part)
    return 1 / a * symmetric([[-a * Q, (Y - m * Q).T, c * Q], [-a * Q, None], [-a * Q]])


def krokavec_slack(part: Part, S: Affine, R: Affine, Y: Affine) -> Affine:
    """Their Theorems 3, 5 and 6: (43), (71) and (78), with a symmetric multiplier R.

    Their S is `a` times this one, and the matrix is scaled to match.
    """
    m, a, c = _disk(part)
    return symmetric([[-S, 1 / a * (Y - m * R).T, c / a * S], [S - 2.0 * R, None], [-S]])
