"""Sampling, poles, sensitivities and steps from first principles. Nothing here imports the toolkit.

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


def simulate(system, count):
    """In floats, at least `count` samples after a unit step: by sample, signal and input."""
    A, B, C, D = (M.astype(float) for M in system)
    x = B
    while x.shape[1] < count * B.shape[1]:
        x, A = np.hstack([x, A @ x]), A @ A
    pulses = (C @ x).reshape(len(C), -1, B.shape[1]).swapaxes(0, 1)
    return np.concatenate([D[None], pulses]).cumsum(axis=0)


def step_at(system, samples, maths):
    """The same at some samples alone, in closed form. One of them may be infinite."""
    A, B, C, D = system
    final, squares, found = maths.solve(np.eye(len(A)) - A, B), [A], []
    for k in samples:
        left = final * (k < np.inf)
        for bit, digit in enumerate(f"{int(k) if k < np.inf else 0:b}"[::-1]):
            if bit == len(squares):
                squares.append(squares[-1] @ squares[-1])
            left = squares[bit] @ left if digit == "1" else left
        found.append(C @ (final - left) + D)
    return np.array(found).astype(float)


class Loop:
    """One plant under ``u = -K y``. A `dt` of 0 is continuous time.

    The law acts on the error, and `forward` times the reference is added to u. If it acts on the
    state instead, `outputs` is the plant's own C and D, and any further states sum the error.
    """

    def __init__(self, plant, law, dt, maths, forward=None, outputs=None):
        self.plant, self.law, self.dt, self.maths = plant, law, dt, maths
        self.forward, self.outputs = forward, outputs

    def stepped(self, kind):
        """The system from the reference, or from a load on the plant's input, to y and then u."""
        (A, B, C, D), (E, F, G, H) = self.plant, self.law
        n, m = B.shape
        x, own, step = np.split(np.eye(n + len(E) + m), [n, n + len(E)])
        w, d = (step, 0 * step) if kind == "reference" else (0 * step, step)
        error = (0 if self.outputs else w) - C @ x - D @ d
        u = self.maths.solve(np.eye(m) + H @ D, G @ own + H @ error + self.forward @ w)
        following = A @ x + B @ (u + d)
        seen, direct = self.outputs or (C, D)
        if n > seen.shape[1]:
            following[-m:] -= w
        y = seen @ x[: seen.shape[1]] + direct @ (u + d)
        whole, k = np.vstack([following, E @ own + F @ (error - D @ u), y, u]), n + len(E)
        return whole[:k, :k], whole[:k, k:], whole[k:, :k], whole[k:, k:]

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
