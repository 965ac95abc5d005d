"""Random controllers that usually stabilise their plants. None is designed by the toolkit."""

import control
import numpy as np
from scipy import linalg

import polyrobust as pr
import statespace_bridge as ssb
from campaign import oracle
from campaign.oracle import FLOATS


class OnOutputs:
    """A gain matrix times a P, PI, lead or PID law. `gain` is the loop's gain near crossover."""

    def __init__(self, draw, nominal):
        self.dt, self.gain = draw.dt, 1.0
        self.integrates, leads = draw.chance(0.5), draw.chance(0.4)
        leads &= len(nominal[3]) == 1 or not self.integrates  # to keep the loop small
        zeros = [draw.size(0.05, 0.5)] * self.integrates + [draw.size(0.5, 2)] * leads
        poles = [0] * self.integrates + [draw.size(1, 6)] * leads
        s = [-np.array(rates) / draw.unit for rates in (zeros, poles)]
        # Roots with few bits multiply exactly, so an integrator stays at z = 1.
        roots = [np.round(np.exp(x * self.dt) * 2**24) / 2**24 for x in s] if self.dt else s
        self.q, self.p = (np.atleast_1d(np.poly(x)) for x in roots)
        self.unit = 1.0 if self.dt else draw.unit
        crossover = np.array([0.3j / draw.unit])
        point = np.exp(crossover * self.dt) if self.dt else crossover
        G = oracle.response(nominal, point, FLOATS)[0]
        G *= abs(np.polyval(self.q, point) / np.polyval(self.p, point))
        self.mixing = np.linalg.inv(np.abs(G) * np.where(G.real < G.imag / 2, -1, 1))
        self.forward = 0 * self.mixing
        self.kinds = ["OutputFeedback"]
        if self.dt and len(G) == 1:
            self.kinds += ["Controller", "Controller", "python-control"]

    def matrices(self):
        A, B, C, D = oracle.realise(self.q, self.p, self.unit)
        identity, K = np.eye(len(self.mixing)), self.gain * self.mixing
        return np.kron(identity, A), np.kron(identity, B), np.kron(K, C), K * D

    def lead_reference(self, draw, nominal):
        """Sometimes weight the reference in the direct term."""
        self.forward = -self.matrices()[3] * draw.pick(0, draw.size(0.1, 1))

    def polynomials(self):
        return self.gain * self.mixing.item() * self.q, self.p

    def loop(self, plant, maths, kind="OutputFeedback"):
        if kind == "OutputFeedback":
            law = tuple(map(maths.array, self.matrices()))
        else:
            law = oracle.realise(*map(maths.array, self.polynomials()))
        return oracle.Loop(plant, law, self.dt, maths, self.forward)

    def build(self, kind):
        if kind == "OutputFeedback":
            return ssb.OutputFeedback(*self.matrices(), self.dt, Dw=self.forward)
        if self.forward.any():
            q, p = self.polynomials()
            return pr.Controller(q, p, self.dt, t=q + self.forward.item() * p)
        return (pr.Controller if kind == "Controller" else control.tf)(*self.polynomials(), self.dt)

    def on_past_signals(self, order, states):
        """As a gain on the state (y[k], y[k-1], ..., u[k-1], ...) of `PolytopicSystem(family)`."""
        q, p = self.polynomials()
        K = np.zeros(states)
        K[: len(q)], K[order : order + len(p) - 1] = q, p[1:]
        return ssb.StateFeedback([K], self.dt)

    def __str__(self):
        law = f"{(self.gain * self.mixing).tolist()} * {self.q.tolist()} / {self.p.tolist()}"
        return law + f", Dw={self.forward.tolist()}" * bool(self.forward.any())


class OnStates:
    """`gain` times an LQ gain of the nominal plant, which may have integrators added."""

    kinds = ("StateFeedback",)
    forward = None

    def __init__(self, draw, nominal):
        self.dt, self.gain, self.integrates = draw.dt, 1.0, draw.chance(0.4)
        self.integrated = nominal[2] / (1 if self.dt else draw.unit) if self.integrates else None
        A, B, _, _ = self._measured(nominal)
        Q = linalg.block_diag(nominal[2].T @ nominal[2], np.eye(len(A) - len(nominal[0])))
        Q[len(nominal[0]) :] *= (self.dt / draw.unit or 1) ** 2
        R = np.eye(B.shape[1]) * draw.size(0.1, 10)
        if self.dt:
            P = linalg.solve_discrete_are(A, B, Q, R)
            self.K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        else:
            P = linalg.solve_continuous_are(A * draw.unit, B * draw.unit, Q, R)
            self.K = np.linalg.solve(R, B.T @ P * draw.unit)

    def lead_reference(self, draw, nominal):
        """W is about what a steady state without error needs. An integrator may do without."""
        A, B, C, D = nominal
        K = self.gain * self.K[:, : len(A)]
        steady = (C - D @ K) @ np.linalg.solve(np.eye(len(A)) - A + B @ K, B) + D
        if not self.integrates or draw.chance(0.5):
            self.forward = np.linalg.pinv(steady) * draw.size(0.9, 1.2)

    def _measured(self, plant):
        A, B = plant[:2]
        if self.integrates:
            m, n = self.integrated.shape
            A = np.block([[A, np.zeros((n, m))], [self.integrated, np.eye(m) * bool(self.dt)]])
            B = np.vstack([B, np.zeros((m, m))])
        return A, B, np.eye(len(A)), 0 * B

    def loop(self, plant, maths, kind=None):
        m, n = self.K.shape
        law = np.zeros((0, 0)), np.zeros((0, n)), np.zeros((m, 0)), maths.array(self.gain * self.K)
        forward = np.zeros((m, m)) if self.forward is None else self.forward
        return oracle.Loop(self._measured(plant), law, self.dt, maths, forward, plant[2:])

    def build(self, kind):
        return ssb.StateFeedback(
            self.gain * self.K, self.dt, W=self.forward, integrated=self.integrated
        )

    def __str__(self):
        outputs = f", integrated={self.integrated.tolist()}" if self.integrates else ""
        forward = "" if self.forward is None else f", W={self.forward.tolist()}"
        return f"{(self.gain * self.K).tolist()}{outputs}{forward}"
