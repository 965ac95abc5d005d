"""Transfer functions in state space, with past outputs and inputs as the state.

The state is ``(y[k], y[k-1], ..., u[k-1], u[k-2], ...)``. It is not minimal, but it is known
without an observer, it means the same at every vertex, and the coefficients enter one row of
the matrices linearly. With direct feedthrough it starts at ``y[k-1]``.
"""

import numpy as np

from polyrobust import Controller, PlantFamily, checks
from polyrobust.checks import Array


def _layout(family: PlantFamily) -> tuple[int, int, int]:
    """The age of the newest output in the state, and how many outputs and inputs it holds."""
    age = int(family.b[:, 0].any())
    return age, max(family.a.shape[1] - 1, 1), max(family.b.shape[1] - 2 + age, 0)


def realise(family: PlantFamily, limit: int) -> list[tuple[Array, Array, Array, Array]]:
    """``(A, B, C, D)`` of each vertex."""
    age, outputs, inputs = _layout(family)
    n = outputs + inputs
    checks.within_limit(n, limit, "the number of states, dead time included,")
    vertices = []
    for b, a in zip(family.b, family.a):
        a, b = np.append(a, 0)[1 : outputs + 1], np.append(b, 0)[1 - age : inputs + 2 - age]
        A, B = np.eye(n, k=-1), np.zeros((n, 1))
        A[outputs : outputs + 1], B[outputs : outputs + 1] = 0, 1
        A[0], B[0] = np.concatenate([-a, b[1:]]), b[0]
        vertices.append((A, B, A[:1], B[:1]) if age else (A, B, np.eye(1, n), np.zeros((1, 1))))
    return vertices


def output_feedback(family: PlantFamily, K: Array, W: Array | None) -> Controller:
    """The polynomial law that a gain on this state is, integrator included."""
    age, outputs, inputs = _layout(family)
    on_y, on_u, on_v = np.split(K[0], [outputs, outputs + inputs])
    q, p = np.concatenate([np.zeros(age), on_y]), np.concatenate([[1], on_u])
    if not len(on_v):
        return Controller(q, p, family.dt, t=None if W is None else W[0])
    q = np.convolve(q, [1, -1])
    q[1] += on_v[0]
    return Controller(q, np.convolve(p, [1, -1]), family.dt, t=[0, on_v[0]])
