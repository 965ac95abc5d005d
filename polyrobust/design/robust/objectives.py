"""What the robust search can minimise.

Each cost is a norm of something that is a ratio of two linear functions of the unknowns. Around
the present iterate that ratio is linearised, which gives the Gauss-Newton model that a descent
step needs. A maximum is replaced by a high p-norm, whose model is a weighted least squares.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polyrobust.algebra.bounds import UNIT_CIRCLE
from polyrobust.algebra.polynomials import Polynomials
from polyrobust.analysis.responses import through_poles
from polyrobust.checks import Array
from polyrobust.design import qp
from polyrobust.design.robust.step import Iterate, subdivide

_TAIL_LENGTH = 5  # the response is followed for this many times the rejection time
_POWER = 8  # the norm that stands in for a maximum


class LocalModel(NamedTuple):
    """A cost's value. A step d that lowers ``|slope d + residual|`` lowers it too."""

    value: float
    slope: Array
    residual: Array


Cost = Callable[[Iterate], LocalModel]


def effort(numerator: Polynomials) -> Cost:
    """The mean square, over the vertices, of the H2 norm of ``numerator / characteristic``."""

    def model(iterate: Iterate) -> LocalModel:
        t = subdivide(iterate.frequencies, 3)
        z, widths = UNIT_CIRCLE.boundary(t), np.convolve(np.diff(t), [0.5, 0.5])
        top = numerator(z) * np.sqrt(widths / len(numerator))[:, None, None]
        bottom = iterate.problem.characteristic(z)
        c = (bottom @ iterate.x)[..., None]
        gain = (top @ iterate.x)[..., None] / c
        size = float(np.linalg.norm(gain))
        slope = qp.real_rows((top - gain * bottom) / c)
        return LocalModel(size**2, slope / size, qp.real_rows(gain)[:, 0] / size)

    return model


def step_responses(numerator: Polynomials, iterate: Iterate, count: int) -> tuple[Array, Array]:
    """Of ``numerator / characteristic`` at each vertex, with their derivatives in x."""
    basis = iterate.problem.characteristic.about_zero
    poles, responses, slopes = iterate.poles.reshape(len(basis), -1), [], []

    def filtered(rows: Array, signal: Array) -> Array:
        return np.array([np.convolve(row, signal)[:count] for row in rows]).T

    for tops, bottoms, c, own in zip(numerator.about_zero, basis, iterate.loop.about_zero, poles):
        parts = filtered(tops, through_poles(c, own, np.ones(count)))
        responses.append(parts @ iterate.x)
        slopes.append(parts - filtered(bottoms, through_poles(c, own, responses[-1])))
    return np.array(responses), np.array(slopes)


def rejection(numerator: Polynomials, start: int) -> Cost:
    """What is left of those step responses from sample `start` on, as a share of their peaks."""

    def model(iterate: Iterate) -> LocalModel:
        y, dy = step_responses(numerator, iterate, _TAIL_LENGTH * start + 2 * iterate.loop.degree)
        at_peak = np.arange(len(y)), np.abs(y).argmax(axis=1)
        peak, dpeak = y[at_peak][:, None], dy[at_peak][:, None]
        left = y[:, start:] / peak
        slope = (dy[:, start:] - left[..., None] * dpeak) / peak[..., None]
        size = float(np.linalg.norm(left.ravel(), _POWER)) or math.ulp(0)
        weight = (np.abs(left) / size) ** (_POWER / 2 - 1) / size
        rows = (slope * weight[..., None]).reshape(left.size, -1)
        return LocalModel(size, rows, (left * weight).ravel() / (_POWER - 1))

    return model
