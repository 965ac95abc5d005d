"""Remove the copies of a pole that several entries of a transfer matrix share.

Each repeated pole is treated alone. Integrals of the resolvent around it give the Hankel matrix of
its partial fractions, whose rank is how often the plant really has that pole (Ho and Kalman,
"Effective construction of linear state-variable models from input/output functions", 1966). The
other poles are not touched. A staircase form would lose them to rounding when sampling is fast.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from polyrobust.checks import Array
from statespace_bridge.model.matrices import Vertex, signal_sizes

_ALIKE = 1e-3  # poles this near, as a share of their rate, are examined together
_SPLIT = 1e-5  # rounding parts a repeated integrator by this share of the fastest rate
_POINTS = 64  # on each circle; the integral's error halves with each
_HIDDEN = 1e-7  # a mode that gives less than this share of the gain around its pole is a copy
_DIED_AWAY = 1e-3  # a pole that decays to this within the length of the state is left as it is


def minimal_projector(plant: Vertex, dt: float) -> Array:
    """A projector that drops the copies from the state, and keeps the response."""
    A, n = plant[0], len(plant[0])
    poles = np.linalg.eigvals(A)
    rates = np.abs(poles - bool(dt))
    distances, scale = np.abs(poles[:, None] - poles), 1 if dt else rates.max() or 1
    count, groups = connected_components(distances <= _ALIKE * rates + _SPLIT * scale)
    projector = np.eye(n, dtype=complex)
    for own in (groups == group for group in range(count)):
        centre = poles[own].mean()
        if own.sum() == 1 or (dt and abs(centre) ** n < _DIED_AWAY):
            continue
        gap = np.abs(poles[~own] - centre).min(initial=abs(centre) / n if dt else scale)
        projector -= _copies(plant, centre, gap / 2, own.sum())
    return projector.real


def _copies(plant: Vertex, centre: complex, radius: float, repeats: int) -> Array:
    """The projector onto the hidden modes among those inside a circle."""
    A, B, C, _ = plant
    turns = np.exp(2j * np.pi * np.arange(_POINTS) / _POINTS)
    resolvents = np.linalg.inv((centre + radius * turns)[:, None, None] * np.eye(len(A)) - A)
    moments = np.tensordot(turns ** np.arange(1, repeats + 1)[:, None], resolvents, 1) / _POINTS
    inputs, outputs = signal_sizes(np.abs(C @ resolvents @ B).mean(axis=0))
    reached = np.hstack(list(moments @ B * inputs))
    seen = np.vstack(list(C / outputs[:, None] @ moments)) * radius
    left, hankel, right = np.linalg.svd(seen @ reached, full_matrices=False)
    real = hankel > _HIDDEN
    if real.sum() >= repeats:
        return np.zeros(A.shape)
    kept = reached @ right[real].conj().T / hankel[real] @ left[:, real].conj().T @ seen
    return moments[0] * radius - kept
