"""Sampling, poles and sensitivities from first principles. Nothing here imports the toolkit.

A system is a tuple (A, B, C, D). Each function works in either arithmetic: FLOATS finds the worst
member quickly, and DIGITS, which is mpmath at 60 digits, decides.
"""

from functools import cached_property
from types import SimpleNamespace

import mpmath
import numpy as np
from scipy import linalg

mp = mpmath.mp.clone()
mp.dps = 60
FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos")


def _eliminate(A, B):
    """Gauss-Jordan, for one A or a stack of them."""
    if A.ndim == 3:
        return np.array([_eliminate(each, B) for each in A])
    n, rows = len(A), np.hstack([A, B])
    for j in range(n):
        pivot = j + np.abs(rows[j:, j]).argmax()
        rows[[j, pivot]] = rows[[pivot, j]]
        rows[j] /= rows[j, j]
        for i in np.flatnonzero((rows[:, j] != 0) & (np.arange(n) != j)):
            rows[i] -= rows[j] * rows[i, j]
    return rows[:, n:]


def _eigenvalues(A):
    return A[0] if len(A) == 1 else np.array(mp.eig(mp.matrix(A.tolist()), right=False))


FLOATS = SimpleNamespace(
    array=np.asarray,
    solve=np.linalg.solve,
    expm=linalg.expm,
    eigenvalues=lambda A: np.linalg.eigvals(A) + 0j,
    **{name: getattr(np, name) for name in FUNCTIONS},
)
DIGITS = SimpleNamespace(
    array=np.frompyfunc(mp.convert, 1, 1),
    solve=_eliminate,
    expm=lambda A: np.array(mp.expm(mp.matrix(A.tolist())).tolist()),
    eigenvalues=_eigenvalues,
    **{name: np.frompyfunc(getattr(mp, name), 1, 1) for name in FUNCTIONS},
)


def realise(num, den, unit=1.0):
    """The companion form of descending coefficients, with time counted in `unit` for scaling."""
    n = len(den) - 1
    scale = np.cumprod([1 / den[0]] + [unit] * n)
    num, den = np.concatenate([np.zeros(n + 1 - len(num)), num]) * scale, den * scale
    first, one = np.eye(n, 1), den[0] / unit
    A = (np.eye(n, k=-1) - first * den[1:]) * one
    return A, first * one, (num[1:] - num[0] * den[1:])[None], num[None, :1]


def side_by_side(systems):
    return tuple(linalg.block_diag(*matrices) for matrices in zip(*systems))


def series(first, second):
    (A, B, C, D), (E, F, G, H) = first, second
    dynamics = np.block([[A, np.zeros((len(A), len(E)))], [F @ C, E]])
    return dynamics, np.vstack([B, F @ D]), np.hstack([H @ C, G]), H @ D


def sample(system, dt, delay, maths):
    """Behind a zero-order hold. The last states are the past inputs, from the newest."""
    A, B, C, D = system
    n, m = B.shape

    def held(time):
        both = maths.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * time)
        return both[:n, :n], both[:n, n:]

    whole = int(np.ceil(float(delay / dt) - 1e-12))  # 3 * dt is three samples, however it rounds
    Phi, Gamma = held(dt)
    if not whole:
        return Phi, Gamma, C, D
    newer = held(whole * maths.array(dt) - delay)[1]
    past = np.eye(whole + 1)  # its rows pick u[k], u[k-1], ... of the one input
    drive = newer * past[-2] + (Gamma - newer) * past[-1]
    A = np.block([[Phi, drive[:, 1:]], [np.zeros((whole, n)), past[:-1, 1:]]])
    return A, np.vstack([drive[:, :1], past[:-1, :1]]), np.hstack([C, D * past[-1, 1:]]), 0 * D


def tustin(system, dt, maths):
    A, B, C, D = system
    inverse = maths.solve(np.eye(len(A)) - A * dt / 2, np.eye(len(A)))
    return 2 * inverse - np.eye(len(A)), inverse @ B * dt, C @ inverse, D + C @ inverse @ B * dt / 2


def response(system, points, maths):
    A, B, C, D = system
    return C @ maths.solve(points[:, None, None] * np.eye(len(A)) - A, B) + D


class Loop:
    """One plant under ``u = -K y``. A `dt` of 0 is continuous time."""

    def __init__(self, plant, law, dt, maths):
        self.plant, self.law, self.dt, self.maths = plant, law, dt, maths

    @cached_property
    def _eigenvalues(self):
        A, B, C, D = series(self.plant, self.law)
        return self.maths.eigenvalues(A - B @ self.maths.solve(np.eye(len(D)) + D, C))

    @property
    def poles(self):
        """In the loop's own plane, z or s."""
        return self._eigenvalues.astype(complex)

    @cached_property
    def s(self):
        """The poles in the s-plane. One at z = 0 is very fast, and fully damped."""
        if not self.dt:
            return self.poles
        return self.maths.log(self._eigenvalues + 1e-300).astype(complex) / self.dt

    def rounded(self):
        plant, law = ([M.astype(float) for M in system] for system in (self.plant, self.law))
        return Loop(plant, law, self.dt, FLOATS)

    def gain(self, kind, omega):
        """The largest singular value of a sensitivity, at each frequency in rad/s."""
        s = self.maths.array(1j * omega)
        points = self.maths.exp(s * self.dt) if self.dt else s
        G, K = (response(system, points, self.maths) for system in (self.plant, self.law))
        identity = np.eye(G.shape[1])
        S = self.maths.solve(identity + G @ K, identity)
        matrices = {"output": S, "input": K @ S, "complementary": G @ K @ S, "disturbance": S @ G}
        chosen = matrices[kind].astype(complex)
        return np.abs(chosen[:, 0, 0]) if len(identity) == 1 else np.linalg.norm(chosen, 2, (1, 2))
