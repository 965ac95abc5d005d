"""These matrices are negative definite only if a closed loop has its poles in a D_R region.

Notation
--------
``(x)`` is the Kronecker product, ``He(M) = M + M'``, and ``M < 0`` means negative definite. One
`Part` of a region is the set of z with::

    f(z) = R11 + R12 z + R12' conj(z) + R22 |z|^2 < 0,        R22 >= 0, all of shape (d, d).

The closed loop is ``F = A - B K``. It enters through ``Y = F H = A H + B S``, which is linear in
the multiplier H and in ``S = -K H``. F, H, Y and the Lyapunov matrix P have shape (n, n).

The theorem
-----------
If some ``P > 0`` satisfies::

    R11 (x) P + He(R12 (x) F P) + R22 (x) F P F' < 0,                                       (*)

then every eigenvalue z of F lies in the part. To see it, take a left eigenvector, ``v* F = z v*``,
and multiply (*) by ``I (x) v*`` on the left and ``I (x) v`` on the right. That leaves
``(v* P v) f(z) < 0``, and ``v* P v`` is positive. `common` and `slack` each imply (*).

From the vertices to their hull
-------------------------------
For a fixed H, every matrix here is affine in F and P together. If it is negative definite for each
vertex's ``(F_j, P_j)``, then it is so for ``(sum w_j F_j, sum w_j P_j)`` with any convex weights w.
So the vertices prove the whole hull, provided that they share H. Each part of a region is proved
separately, and the poles then lie in the intersection.

With an H-infinity cost
-----------------------
Y then has p more rows, for the output, and ``J = [I; 0]`` of shape (n + p, n) pads the other
matrices to match. Otherwise J is the identity.
"""

from __future__ import annotations

import math

import numpy as np

from polyrobust.checks import Array
from statespace_bridge.lmi.affine import Affine, he, kron, symmetric
from statespace_bridge.regions.region import Part

_RANK_TOLERANCE = 1e-14  # an eigenvalue of R22 under this fraction of the largest counts as zero


def _top_left_block(part: Part, P: Affine, Y: Affine) -> tuple[Affine, Array]:
    """Return ``R11 (x) J P J' + He(R12 (x) Y J')``, and the padding matrix J."""
    rows, states = Y.shape
    J = np.eye(rows, states)
    if rows > states:
        P = J @ P @ J.T
        Y = Y @ J.T
    return kron(part.R11, P) + he(kron(part.R12, Y)), J


def common(part: Part, P: Affine, Y: Affine) -> Affine:
    """Build the condition with one Lyapunov matrix for all vertices (Chilali and Gahinet, 1996).

    Here ``H = P``, so ``Y = F P``. With ``R22 = L L'`` the matrix is::

        [ R11 (x) P + He(R12 (x) Y)     L (x) Y ]
        [ (L (x) Y)'                   -I (x) P ]

    Its Schur complement adds ``L L' (x) Y P^-1 Y' = R22 (x) F P F'`` to the top left block, which
    gives (*). If R22 is zero, that block is (*) already. The caller must also require ``P > 0``.
    """
    top_left, _ = _top_left_block(part, P, Y)
    eigenvalues, U = np.linalg.eigh(part.R22)
    is_nonzero = eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]
    L = (U * np.sqrt(np.abs(eigenvalues)))[:, is_nonzero]
    rank = L.shape[1]
    if rank == 0:
        return top_left
    return symmetric([[top_left, kron(L, Y)], [-kron(np.eye(rank), P)]])


def slack(part: Part, P: Affine, H: Affine, Y: Affine, epsilon: float) -> Affine:
    """Build the condition with a Lyapunov matrix for each vertex, under one slack variable H.

    This is (8) of Rosinova and Hypiusova (2019), after Peaucelle and others (2000)::

        [ R11 (x) P + He(R12 (x) Y)     R12' (x) (P - H') + E (x) Y ]
        [ (symmetric)                   R22 (x) P - E (x) He(H)     ]

    Multiply it by ``[I, I (x) F]`` on the left, and by the transpose of that on the right. With
    ``Y = F H`` every term in H cancels, whatever E is, and (*) remains. The caller must also
    require the blocks of `positive`.

    E is R22, with `epsilon` in place of its zero eigenvalues. Unlike in the paper, the term
    ``R22 (x) P`` stays exact, so the condition is sound for any epsilon and the region does not
    shrink. With ``E = U diag(e) U'``, the second block column is multiplied by ``U / sqrt(e)``
    and the second block row by its transpose. That congruence only improves the scaling.
    """
    top_left, J = _top_left_block(part, P, Y)
    eigenvalues, U = np.linalg.eigh(part.R22)
    is_nonzero = eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]
    sqrt_e = np.sqrt(np.where(is_nonzero, eigenvalues, epsilon))
    top_right = kron(part.R12.T @ U / sqrt_e, J @ (P - H.T)) + kron(U * sqrt_e, Y)
    bottom_right = kron(np.diag(eigenvalues / sqrt_e**2), P) - kron(np.eye(len(sqrt_e)), he(H))
    return symmetric([[top_left, top_right], [bottom_right]])


def positive(part: Part, P: Affine) -> list[Affine]:
    """Return the block ``-P``, which requires ``P > 0``, or no block if `slack` implies that."""
    # As for a disk: multiplying `slack` by [I, -R12 R22^-1 (x) I] and its transpose cancels H, and
    # leaves (R11 - R12 R22^-1 R12') (x) P < 0. The first factor is at most f(z) for every z, so it
    # is negative definite for a part that is not empty. Hence P > 0.
    if np.linalg.eigvalsh(part.R22)[0] > _RANK_TOLERANCE * np.abs(part.R22).max():
        return []
    # As for an ellipse: the first diagonal block of `slack` is then R11[0, 0] P < 0. Hence P > 0.
    if part.R11[0, 0] < 0 and part.R12[0, 0] == 0 and part.R22[0, 0] == 0:
        return []
    return [-P]


def _disk_parameters(part: Part) -> tuple[float, float, float]:
    """Return m, a and c such that the part is the disk ``|z - m|^2 < a^2 - c^2``."""
    if part.R22.shape != (1, 1) or part.R22.item() <= 0:
        raise ValueError("Krokavec and Filasova's conditions describe a disk, and no other region")
    m = -part.R12.item() / part.R22.item()
    radius_squared = m**2 - part.R11.item() / part.R22.item()
    a = math.sqrt(radius_squared + part.c**2)
    return m, a, part.c


def krokavec(part: Part, Q: Affine, Y: Affine) -> Affine:
    """Build (26) and (66) of Krokavec and Filasova (2019), Theorems 2 and 4, divided by a.

    Here ``H = Q``, so ``Y = F Q``, and the diagonal blocks give ``Q > 0``. With ``X = Q^-1``, the
    Schur complement is equivalent to::

        (F - m I)' X (F - m I) < (a^2 - c^2) X.

    An eigenvector of F on both sides gives ``|z - m|^2 < a^2 - c^2`` for its eigenvalue z. So this
    proves a disk, although the paper calls the region an ellipse.
    """
    m, a, c = _disk_parameters(part)
    upper_triangle: list[list[Affine | None]] = [
        [-a * Q, (Y - m * Q).T, c * Q],
        [-a * Q, None],
        [-a * Q],
    ]
    return 1 / a * symmetric(upper_triangle)


def krokavec_slack(part: Part, S: Affine, R: Affine, Y: Affine) -> Affine:
    """Build (43), (71) and (78) of Krokavec and Filasova (2019), Theorems 3, 5 and 6.

    The letters are the paper's: S is the Lyapunov matrix, and the multiplier is a symmetric R, so
    ``Y = F R``. The paper's S is `a` times this one, and the matrix is scaled to match.

    The diagonal blocks give ``0 < S < 2 R``. Since ``2 R - S <= R S^-1 R``, the Schur complement
    implies the inequality of `krokavec` with ``X = R^-1 S R^-1``, and so proves the same disk.
    """
    m, a, c = _disk_parameters(part)
    upper_triangle: list[list[Affine | None]] = [
        [-S, 1 / a * (Y - m * R).T, c / a * S],
        [S - 2.0 * R, None],
        [-S],
    ]
    return symmetric(upper_triangle)
