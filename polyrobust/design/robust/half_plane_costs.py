"""This module holds the costs that the robust search can minimise.

Each cost is a norm of a transfer function ``N / C``, whose numerator and denominator are both
linear in the unknowns x. Its derivative is ``(dN - (N / C) dC) / C``. Linearising it around the
present iterate gives the Gauss-Newton model that a descent step needs. A maximum is smoothed to a
high p-norm, whose model is a weighted least squares.

Every `numerator` here is the basis of N, with shape (plants, unknowns).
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

_TAIL_LENGTH = 5  # a disturbance is followed for this many times the rejection time
_REJECTION_POWER = 8  # the p of the norm that stands in for the largest remainder
_NOISE_POWER_FACTOR = 10  # the worst noise gain takes a p this many times that of the cost
_LOWEST_FREQUENCY = 1e-3  # as a fraction of the plant's rate; frequencies below it count as one
_MAX_SAMPLES = 40_000  # the length of the longest step response
_ROUNDED_CORNER = 0.02  # |y| counts as a parabola within this fraction of the response's peak
_CURVATURE = 0.3  # parabolas above |y| are too cautious, so this fraction of their curvature counts
_H2_REFINEMENT = 3  # an H2 norm is integrated on a grid this many times finer than the iterate's
_PEAK_REFINEMENT = 2  # the same for a peak
_NEGLIGIBLE_WEIGHT = 1e-12  # a term of a p-norm under this fraction of the largest is left out
_RANK_TOLERANCE = 1e-13  # singular values under this fraction of the largest count as zero
_TINY = 1e-300  # keeps the scale of a zero column positive


class LocalModel(NamedTuple):
    """This is a cost's value and its Gauss-Newton model around one iterate.

    Attributes
    ----------
    value : float
        The cost.
    jacobian : ndarray, shape (terms, unknowns)
        A short step d that lowers ``|jacobian d + residual|`` lowers the cost too.
    residual : ndarray, shape (terms,)
        The terms of the model at ``d = 0``.
    metric : ndarray, shape (rows, unknowns), or empty
        Damping keeps the change in the poles small, and ``|metric d|`` too, since some steps move
        no pole.
    """

    value: float
    jacobian: Array
    residual: Array
    metric: Array = np.zeros(0)


Cost = Callable[[Iterate], LocalModel]


def _trapezoid_weights(grid: Array) -> Array:
    """Return the weight of each point of a grid in the trapezoidal rule."""
    return np.convolve(np.diff(grid), [0.5, 0.5])


def _frequency_responses(numerator: Polynomials, iterate: Iterate, t: Array) -> tuple[Array, Array]:
    """Return ``N / C`` at the fractions t of the Nyquist frequency, and its Jacobian in x.

    The shapes are (frequencies, plants) and (frequencies, plants, unknowns).
    """
    z = UNIT_CIRCLE.boundary(t)
    dN = numerator(z)
    dC = iterate.problem.characteristic(z)
    C = (dC @ iterate.x)[..., None]
    response = (dN @ iterate.x)[..., None] / C
    return response[..., 0], (dN - response * dC) / C


def step_responses(numerator: Polynomials, iterate: Iterate, samples: int) -> tuple[Array, Array]:
    """Return the step responses of ``N / C``, and their Jacobian in x.

    The shapes are (plants, samples) and (plants, samples, unknowns).
    """

    def convolved(rows: Array, signal: Array) -> Array:
        """Filter a signal by each row, and return a column for each."""
        return np.array([np.convolve(row, signal)[:samples] for row in rows]).T

    responses = []
    jacobians = []
    for dN, dC, C, poles in zip(
        numerator.about_zero,
        iterate.problem.characteristic.about_zero,
        iterate.loop.about_zero,
        iterate.poles_by_plant,
    ):
        numerator_terms = convolved(dN, through_poles(C, poles, np.ones(samples)))
        y = numerator_terms @ iterate.x
        responses.append(y)
        jacobians.append(numerator_terms - convolved(dC, through_poles(C, poles, y)))
    return np.array(responses), np.array(jacobians)


def _model_of_logarithm(value: float, gradient: Array, rows: Array) -> LocalModel:
    """Return the model of a cost whose logarithm has this gradient, and Hessian ``2 rows' rows``.

    Its Jacobian J is the triangular factor of `rows`. Its residual solves ``2 J' r = gradient``.
    """
    scale = np.abs(rows).max(axis=0) + _TINY
    R = np.asarray(np.linalg.qr(rows / scale, mode="r"))
    residual = np.linalg.lstsq(R.T, gradient / scale / 2, rcond=_RANK_TOLERANCE)[0]
    return LocalModel(value, R * scale, residual, R * scale)


def _smooth_maximum(models: list[LocalModel], power: float) -> LocalModel:
    """Return the model of the p-norm of several costs, where p is `power`.

    The gradient of its logarithm is a weighted mean of theirs. The Hessian is the same mean of
    theirs, plus p times the weighted covariance of their gradients.
    """
    values = np.array([model.value for model in models])
    terms = (values / values.max()) ** power
    norm = values.max() * terms.sum() ** (1 / power)
    weights = terms / terms.sum()
    gradients = np.array([2 * model.residual @ model.jacobian for model in models])
    mean_gradient = weights @ gradients
    spread = np.sqrt(power * weights / 2)[:, None] * (gradients - mean_gradient)
    rows = [math.sqrt(weight) * model.jacobian for weight, model in zip(weights, models)]
    return _model_of_logarithm(norm, mean_gradient, np.vstack([*rows, spread]))


def effort(numerator: Polynomials) -> Cost:
    """Return the cost that is the mean square, over the plants, of the H2 norm of ``N / C``."""

    def model(iterate: Iterate) -> LocalModel:
        """Integrate the squared frequency responses by the trapezoidal rule."""
        t = subdivide(iterate.frequencies, _H2_REFINEMENT)
        root_weights = np.sqrt(_trapezoid_weights(t) / len(numerator))[:, None]
        response, derivative = _frequency_responses(numerator, iterate, t)
        weighted = response * root_weights
        norm = float(np.linalg.norm(weighted))
        residual = qp.real_rows(weighted[..., None])[:, 0]
        jacobian = qp.real_rows(derivative * root_weights[..., None])
        return LocalModel(norm**2, jacobian / norm, residual / norm)

    return model


def rejection(numerator: Polynomials, start: int) -> Cost:
    """Return the cost that is the largest remainder of the step responses from sample `start` on.

    Each response of ``N / C`` is measured as a fraction of its own peak.
    """

    def model(iterate: Iterate) -> LocalModel:
        """Model the p-norm of the remainders by reweighted least squares."""
        y, dy = step_responses(numerator, iterate, _TAIL_LENGTH * start + 2 * iterate.loop.degree)
        at_peak = (np.arange(len(y)), np.abs(y).argmax(axis=1))
        y_peak = y[at_peak][:, None]
        dy_peak = dy[at_peak][:, None]
        remainder = y[:, start:] / y_peak
        derivative = (dy[:, start:] - remainder[..., None] * dy_peak) / y_peak[..., None]
        norm = float(np.linalg.norm(remainder.ravel(), _REJECTION_POWER)) or math.ulp(0)
        weight = (np.abs(remainder) / norm) ** (_REJECTION_POWER / 2 - 1) / norm
        jacobian = (derivative * weight[..., None]).reshape(remainder.size, -1)
        return LocalModel(norm, jacobian, (remainder * weight).ravel() / (_REJECTION_POWER - 1))

    return model


def iae(numerator: Polynomials, power: float) -> Cost:
    """Return the cost that is the largest sum of ``|y|`` over the step responses of ``N / C``.

    The maximum over the plants is smoothed to the p-norm whose p is `power`.
    """

    def model_of_plant(y: Array, dy: Array) -> LocalModel:
        """Model one plant's sum, with a parabola in place of each ``|y[k]|``."""
        total = np.abs(y).sum()
        rounded = np.abs(y) + _ROUNDED_CORNER * np.abs(y).max()
        rows = dy * np.sqrt(_CURVATURE / (2 * rounded * total))[:, None]
        return _model_of_logarithm(float(total), np.sign(y) @ dy / total, rows)

    def model(iterate: Iterate) -> LocalModel:
        """Simulate every plant until it settles, and combine their models."""
        samples = min(horizon(iterate.poles_by_plant), _MAX_SAMPLES)
        responses, jacobians = step_responses(numerator, iterate, samples)
        return _smooth_maximum(list(map(model_of_plant, responses, jacobians)), power)

    return model


def _ratios_to_goals(
    goals: Mapping[SensitivityBound, Polynomials], iterate: Iterate
) -> tuple[Array, Array, Array]:
    """Return the complex ratios of the sensitivities to their goals, their Jacobian, and weights.

    Each has a row for every goal, frequency and plant. The weights are for integration over the
    logarithm of the frequency, so that a p-norm does not depend on the grid.
    """
    problem = iterate.problem
    ratios = []
    jacobians = []
    widths = []
    for goal, numerator in goals.items():
        t, limit = problem.limits_on(goal, subdivide(iterate.frequencies, _PEAK_REFINEMENT))
        response, derivative = _frequency_responses(numerator, iterate, t)
        ratios.append((response / limit[:, None]).ravel())
        jacobians.append((derivative / limit[:, None, None]).reshape(response.size, -1))
        log_frequency = np.log(t + _LOWEST_FREQUENCY * problem.plant_rate)
        widths.append(np.repeat(_trapezoid_weights(log_frequency), response.shape[1]))
    return np.concatenate(ratios), np.vstack(jacobians), np.concatenate(widths)


def peak(goals: Mapping[SensitivityBound, Polynomials], power: float) -> Cost:
    """Return the cost that is the largest ratio of a sensitivity to its goal.

    `goals` holds each one's numerator. The maximum is smoothed to the p-norm whose p is `power`.
    """

    def model(iterate: Iterate) -> LocalModel:
        """Model the logarithm of the p-norm over all goals, frequencies and plants."""
        ratio, jacobian, width = _ratios_to_goals(goals, iterate)
        largest = np.abs(ratio).max() or math.ulp(0)
        terms = width * (np.abs(ratio) / largest) ** power
        total = terms.sum()
        kept = terms > _NEGLIGIBLE_WEIGHT * terms.max()
        weights = terms[kept] / total
        log_jacobian = jacobian[kept] / ratio[kept, None]
        gradient = weights @ log_jacobian.real
        root_weights = np.sqrt(weights / 2)[:, None]
        rows = np.vstack(
            [
                math.sqrt(power) * (log_jacobian.real - gradient) * root_weights,
                log_jacobian.real * root_weights,
                log_jacobian.imag * root_weights,
            ]
        )
        metric = qp.real_rows(jacobian / largest * np.sqrt(width / width.sum())[:, None])
        norm = largest * total ** (1 / power)
        return _model_of_logarithm(norm, gradient, rows)._replace(metric=metric)

    return model


def _worst_h2_norm(numerator: Polynomials, iterate: Iterate, power: float) -> LocalModel:
    """Return the model of the largest H2 norm of ``N / C`` over the plants, as a p-norm."""
    t = subdivide(iterate.frequencies, _H2_REFINEMENT)
    root_weights = np.sqrt(_trapezoid_weights(t))
    responses, derivatives = _frequency_responses(numerator, iterate, t)
    models = []
    for response, derivative in zip(
        responses.T * root_weights, derivatives.swapaxes(0, 1) * root_weights[:, None]
    ):
        norm = float(np.linalg.norm(response))
        gradient = (response.conj() @ derivative).real / norm**2
        rows = qp.real_rows(derivative) / norm / math.sqrt(2)
        models.append(_model_of_logarithm(norm, gradient, rows))
    return _smooth_maximum(models, power)


def with_noise_limit(
    cost: Cost, numerator: Polynomials, limit: float, power: float, weight: float
) -> Cost:
    """Return the cost with a quadratic penalty on the worst plant's noise gain above `limit`.

    The cost is multiplied by ``1 + weight excess^2``, where ``excess = log(noise gain / limit)``.
    """

    def model(iterate: Iterate) -> LocalModel:
        """Append the penalty's terms to the model of the cost."""
        unpenalised = cost(iterate)
        noise = _worst_h2_norm(numerator, iterate, _NOISE_POWER_FACTOR * power)
        excess = math.log(noise.value / limit)
        if excess <= 0:
            return unpenalised
        gradient = 2 * noise.residual @ noise.jacobian
        jacobian = np.vstack(
            [
                unpenalised.jacobian,
                math.sqrt(weight) * gradient,
                math.sqrt(2 * weight * excess) * noise.jacobian,
            ]
        )
        residual = np.r_[unpenalised.residual, math.sqrt(weight) * excess, 0 * noise.residual]
        penalty = weight * excess**2
        return LocalModel(unpenalised.value * (1 + penalty), jacobian, residual, unpenalised.metric)

    return model
