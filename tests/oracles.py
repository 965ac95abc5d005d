"""Slow and plain answers, which share no code with the package."""

from fractions import Fraction
from itertools import product

import numpy as np
from numpy.polynomial import polynomial as P
from scipy import signal
from scipy.linalg import expm


def schur_by_fractions(c):
    c = [Fraction(x) for x in c]
    while len(c) > 1:
        k = c[-1] / c[0]
        if abs(k) >= 1:
            return False
        c = [x - k * y for x, y in zip(c[:-1], c[::-1])]
    return True


def loop_roots(b, a, controller):
    return np.roots(P.polyadd(np.convolve(a, controller.p), np.convolve(b, controller.q)))


def hull_weights(count, steps=41, inner=100):
    one, shares = np.eye(count), np.linspace(0, 1, steps)[:, None]
    edges = [shares * one[i] + (1 - shares) * one[j] for i in range(count) for j in range(i)]
    return np.vstack([one, *edges, np.random.default_rng(1).dirichlet(np.ones(count), inner)])


def hull_roots(family, controller, steps=41):
    weights = hull_weights(len(family), steps)
    return np.concatenate([loop_roots(w @ family.b, w @ family.a, controller) for w in weights])


def hull_eigenvalues(system, K):
    closed = system.A - system.B @ K
    return np.linalg.eigvals(np.tensordot(hull_weights(len(system)), closed, 1)).ravel()


def damping(z):
    s = np.log(np.where(z == 0, 1e-300, z).astype(complex))
    return -s.real / np.abs(s)


def held(num, den, dt, delay=0.0):
    """(b, a) of a strictly proper plant behind a hold and a dead time, by SciPy alone."""
    A, B, C, _ = signal.tf2ss(num, den)
    n, (whole, part) = len(A), divmod(delay, dt)
    late, early = (expm(np.block([[A, B], [np.zeros((1, n + 1))]]) * t) for t in (dt - part, part))
    step = late[:n, :n] @ early[:n, :n]
    a = np.poly(step)
    new, old = (np.poly(step - G @ C) - a for G in (late[:n, n:], late[:n, :n] @ early[:n, n:]))
    return np.r_[np.zeros(int(whole)), np.r_[new, 0] + np.r_[0, old]], a


def grid(ranges, steps):
    """Every combination of `steps` values from each range, by name."""
    axes = [np.linspace(*ends, steps) for ends in ranges.values()]
    return [dict(zip(ranges, values)) for values in product(*axes)]
