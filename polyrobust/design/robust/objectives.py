"""What the robust search can minimise.

Each cost is a norm of something that is a ratio of two linear functions of the unknowns. Around
the present iterate that ratio is linearised, which gives the Gauss-Newton model that a descent
step needs. A maximum is replaced by a high p-norm, whose model is a weighted least squares.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from polyrobust.analysis.responses import horizon
from polyrobust.analysis.step_simulation import through_poles
from polyrobust.checks import Array
from polyrobust.design import qp
from polyrobust.design.robust.half_plane_step import Iterate, subdivide
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.root_bounds import UNIT_CIRCLE
from polyrobust.specs.spec import SensitivityBound

_TAIL_LENGTH = 5  # the response is followed for this many times the rejection time
_POWER = 8  # the norm that stands in for a maximum
_LOWEST_SHARE = 1e-3  # of the plant's rate; frequencies below it count as one
_LONGEST = 40_000  # samples of one response
_ROUNDED_CORNER = 0.02  # |y| counts as a parabola within this share of the response's peak
_CURVATURE = 0.3  # parabolas above |y| are too cautious, so this share of their curvature is used


class LocalModel(NamedTuple):
    """A cost's value. A step d that lowers ``|slope d + residual|`` lowers it too.

    Damping keeps the change in the poles small, and ``|metric d|`` too: some steps move no pole.
    """

    value: float
    slope: Array
    residual: Array
    metric: Array = np.zeros(0)


Cost = Callable[[Iterate], LocalModel]


def _trapezoid_weights(grid: Array) -> Array:
    return np.convolve(np.diff(grid), [0.5, 0.5])


def effort(numerator: Polynomials) -> Cost:
    """The mean square, over the vertices, of the H2 norm of ``numerator / characteristic``."""

    def model(iterate: Iterate) -> LocalModel:
        t = subdivide(iterate.frequencies, 3)
        roots = np.sqrt(_trapezoid_weights(t) / len(numerator))[:, None]
        gain, slope = _gains(numerator, iterate, t)
        size = float(np.linalg.norm(gain * roots))
        residual = qp.real_rows((gain * roots)[..., None])[:, 0]
        return LocalModel(size**2, qp.real_rows(slope * roots[..., None]) / size, residual / size)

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


def _relative(value: float, gradient: Array, rows: Array) -> LocalModel:
    """The model of a cost whose logarithm has this gradient, and the Hessian ``2 rows' rows``."""
    scale = np.abs(rows).max(axis=0) + 1e-300
    triangle = np.asarray(np.linalg.qr(rows / scale, mode="r"))
    residual = np.linalg.lstsq(triangle.T, gradient / scale / 2, rcond=1e-13)[0]
    return LocalModel(value, triangle * scale, residual, triangle * scale)


def _worst_of(models: list[LocalModel], power: float) -> LocalModel:
    """The p-norm of several costs."""
    values = np.array([model.value for model in models])
    weights = (values / values.max()) ** power
    value, weights = values.max() * weights.sum() ** (1 / power), weights / weights.sum()
    gradients = np.array([2 * model.residual @ model.slope for model in models])
    spread = np.sqrt(power * weights / 2)[:, None] * (gradients - weights @ gradients)
    rows = [math.sqrt(weight) * model.slope for weight, model in zip(weights, models)]
    return _relative(value, weights @ gradients, np.vstack([*rows, spread]))


def iae(numerator: Polynomials, power: float) -> Cost:
    """The largest sum of ``|y|`` over the vertices' step responses."""

    def of_vertex(y: Array, dy: Array) -> LocalModel:
        total, rounded = np.abs(y).sum(), np.abs(y) + _ROUNDED_CORNER * np.abs(y).max()
        rows = dy * np.sqrt(_CURVATURE / (2 * rounded * total))[:, None]
        return _relative(float(total), np.sign(y) @ dy / total, rows)

    def model(iterate: Iterate) -> LocalModel:
        count = min(horizon(iterate.poles.reshape(len(numerator), -1)), _LONGEST)
        responses = step_responses(numerator, iterate, count)
        return _worst_of(list(map(of_vertex, *responses)), power)

    return model


def _gains(numerator: Polynomials, iterate: Iterate, t: Array) -> tuple[Array, Array]:
    """``numerator / characteristic`` by frequency and vertex, with its derivative in x."""
    z = UNIT_CIRCLE.boundary(t)
    top, bottom = numerator(z), iterate.problem.characteristic(z)
    c = (bottom @ iterate.x)[..., None]
    gain = (top @ iterate.x)[..., None] / c
    return gain[..., 0], (top - gain * bottom) / c


def peak(goals: Mapping[SensitivityBound, Polynomials], power: float) -> Cost:
    """The largest ratio of a sensitivity to its goal. `goals` holds each one's numerator."""

    def model(iterate: Iterate) -> LocalModel:
        ratios, slopes, widths = [], [], []
        for goal, numerator in goals.items():
            t, limit = iterate.problem.limits_on(goal, subdivide(iterate.frequencies, 2))
            gain, slope = _gains(numerator, iterate, t)
            ratios.append((gain / limit[:, None]).ravel())
            slopes.append((slope / limit[:, None, None]).reshape(gain.size, -1))
            # Each decade counts alike, so that the norm does not depend on the grid.
            decades = np.log(t + _LOWEST_SHARE * iterate.problem.plant_rate)
            widths.append(np.repeat(_trapezoid_weights(decades), gain.shape[1]))
        ratio, slope, width = np.concatenate(ratios), np.vstack(slopes), np.concatenate(widths)
        size = np.abs(ratio).max() or math.ulp(0)
        weights = width * (np.abs(ratio) / size) ** power
        kept = weights > 1e-12 * weights.max()
        total, relative = weights.sum(), slope[kept] / ratio[kept, None]
        weights = weights[kept] / total
        gradient, root = weights @ relative.real, np.sqrt(weights / 2)[:, None]
        rows = np.vstack(
            [
                math.sqrt(power) * (relative.real - gradient) * root,
                *(part * root for part in (relative.real, relative.imag)),
            ]
        )
        metric = qp.real_rows(slope / size * np.sqrt(width / width.sum())[:, None])
        return _relative(size * total ** (1 / power), gradient, rows)._replace(metric=metric)

    return model


def with_noise_limit(
    cost: Cost, numerator: Polynomials, limit: float, power: float, weight: float
) -> Cost:
    """A cost that grows with the square of any excess in the worst vertex's noise gain."""

    def of_vertex(gain: Array, slope: Array) -> LocalModel:
        size = float(np.linalg.norm(gain))
        gradient = (gain.conj() @ slope).real / size**2
        return _relative(size, gradient, qp.real_rows(slope) / size / math.sqrt(2))

    def model(iterate: Iterate) -> LocalModel:
        own, t = cost(iterate), subdivide(iterate.frequencies, 3)
        roots = np.sqrt(_trapezoid_weights(t))
        gain, slope = _gains(numerator, iterate, t)
        by_vertex = gain.T * roots, slope.swapaxes(0, 1) * roots[:, None]
        noise = _worst_of(list(map(of_vertex, *by_vertex)), 10 * power)
        if (excess := math.log(noise.value / limit)) <= 0:
            return own
        gradient = 2 * noise.residual @ noise.slope
        slope = np.vstack(
            [own.slope, math.sqrt(weight) * gradient, math.sqrt(2 * weight * excess) * noise.slope]
        )
        residual = np.r_[own.residual, math.sqrt(weight) * excess, 0 * noise.residual]
        penalty = weight * excess**2
        value = own.value * (1 + penalty)
        return LocalModel(value, slope, residual, own.metric)

    return model
