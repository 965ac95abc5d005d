"""Slow and plain answers, which share no code with the package."""

from fractions import Fraction

import numpy as np
from numpy.polynomial import polynomial as P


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
