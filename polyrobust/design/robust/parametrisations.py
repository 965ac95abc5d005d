"""A polynomial controller as unknowns for the tuning: a PID's gains, or plain coefficients."""

from __future__ import annotations

import math
from dataclasses import astuple, replace

import numpy as np
from numpy.polynomial.polynomial import polyadd, polydiv, polysub

from polyrobust.checks import Array
from polyrobust.controllers.controller import PID, Controller, sampled_pid
from polyrobust.design.structure import Factors, feedforward, internal_model
from polyrobust.design.tuning import Parametrisation
from polyrobust.plants.plant import Plant
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.integrators import count_integrators, with_exact_integrators

# Which of kp, ki, kd, tf, b and c each structure has.
_TUNED = {"P": [0, 4], "PD": [0, 2, 4, 5], "PI": [0, 1, 4], "PID": [0, 1, 2, 4, 5]}
_TUNED["PIDF"] = [0, 1, 2, 3, 4, 5]
_GAINS = 4  # of those, the ones that are feedback


def weighted_pid(law: Controller) -> PID:
    """Its gains, with a derivative on the measurement. With an integrator, b lies in [0, 1]."""
    feedback = Controller(law.q, law.p, law.dt).to_pid()
    if not feedback.kp:
        return feedback
    if not feedback.ki:
        return replace(feedback, b=math.fsum(law.t) / math.fsum(law.q), c=0)
    lag = law.t @ np.arange(len(law.t)) / math.fsum(law.t)  # of t, in samples: it is a lead
    return replace(feedback, b=float(np.clip(-lag * law.dt / feedback.ti, 0, 1)), c=0)


def pid_knobs(law: Controller, structure: str, shaped: bool) -> Parametrisation[Controller]:
    """The set-point weights are among them only if the reference path is to be `shaped`."""
    weights = [i for i in _TUNED[structure] if i >= _GAINS] * shaped
    pid, tuned = weighted_pid(law), [i for i in _TUNED[structure] if i < _GAINS] + weights
    values, time = np.array(astuple(pid)), min(abs(pid.ti), max(abs(pid.td), law.dt) * 4) + law.dt
    gain = abs(pid.kp) + abs(pid.ki) * time

    def controller(x: Array) -> Controller:
        own = values.copy()
        own[tuned] = x
        return sampled_pid(law.dt, *own)

    sizes = np.array([gain, abs(pid.ki), gain * time / 4, time / 4, 1, 1])
    low = np.array([-np.inf, -np.inf, -np.inf, 0, 0, 0])
    high = np.array([np.inf, np.inf, np.inf, np.inf, 1 if pid.ki else np.inf, 1])
    return Parametrisation(
        controller, values[tuned], sizes[tuned], low[tuned], high[tuned], reference=len(weights)
    )


def coefficient_knobs(
    law: Controller, factors: Factors, free: tuple[int, int], shaped: bool, nominal: Plant
) -> Parametrisation[Controller]:
    """The free parts of p and q. A `shaped` t is q plus a multiple of the internal model."""
    model = np.atleast_1d(np.poly(internal_model(factors.p)).real)
    taps = max(free[1] + len(factors.q) - len(model) + 1, 1) * shaped
    parts = (law.p, factors.p, free[0] + 1), (law.q, factors.q, free[1] + 1)
    p, q, r = (
        _quotient(c, fixed, length)
        for c, fixed, length in (*parts, (polysub(law.t, law.q), model, taps))
    )

    def controller(x: Array) -> Controller:
        p, q, r = np.split(np.r_[1, x], [free[0] + 1, sum(free) + 2])
        q, p = (
            with_exact_integrators(Exact.of(c) * Exact.of(fixed), count_integrators(fixed))
            for c, fixed in ((q, factors.q), (p, factors.p))
        )
        t = polyadd(q, np.convolve(model, r)) if shaped else feedforward(nominal, q, p)
        if count_integrators(factors.p):
            t[0] += math.fsum(q) - math.fsum(t)
        return Controller(q, p, law.dt, t=t)

    sizes = np.r_[np.ones(free[0]), np.full(len(q) + taps, np.abs(q).max() or 1)]
    return Parametrisation(
        controller,
        np.r_[p[1:], q, r],
        sizes,
        own_poles=lambda x: np.roots(np.r_[1, x[: free[0]]]),
        reference=taps,
    )


def _quotient(c: Array, factor: Array, length: int) -> Array:
    return np.pad(polydiv(c, factor)[0], (0, length))[:length]
