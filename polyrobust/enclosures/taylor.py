"""Taylor models: a function of the parameters, enclosed over a sub-box (Makino and Berz).

On a sub-box, each parameter is ``centre + half_width x_i`` with x_i in [-1, 1]. A Taylor model of
a function f is a polynomial P of low degree d in those variables, and a remainder r, such that

    |f(x) - P(x)| <= r    for every x in the cube [-1, 1]^v.

Every operation here preserves that inequality, barring underflow below 1e-308. Its operands have
the same degree d. It keeps the terms of the result up to that degree, and adds to r a bound on the
other terms and on its own rounding. All those bounds use one fact: no monomial exceeds 1 on the
cube, so ``|P(x)| <= |P|_1``, the sum of the coefficients' magnitudes.

Unlike plain intervals, Taylor models keep track of which quantities move together. So r shrinks
with the power d + 1 of the sub-box's width.

The remainder is stored as a sum of parts, one charged to each variable. Only the sum matters to a
proof. The parts tell the branch and bound which parameter is worth halving.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import Array
from polyrobust.enclosures.monomials import Monomials, embedding, product_table
from polyrobust.polynomials.exact import EPS

_LIBRARY_ERROR = 8 * EPS  # the relative error that is allowed to NumPy's exp, log, sin and so on
_UPWARD = 1 + 1e-13  # a factor on each remainder, which covers the rounding in computing it
_DOWN_AND_UP = [[-1], [1]]  # ``centre + _DOWN_AND_UP * radius`` gives both ends of an interval


@dataclass(frozen=True, eq=False)
class TaylorModel:
    """An array of Taylor models, on several sub-boxes at once.

    The first axis of its `shape` runs over the sub-boxes. Indexing acts on the last axes, so
    ``A[i]`` is a column of a matrix, and ``A[i, :]`` a row. An array or a number that meets a model
    in arithmetic is taken as exact.

    Attributes
    ----------
    monomials : Monomials
    coefficients : ndarray, shape (monomials, sub-boxes, ...)
        The polynomial P.
    errors : ndarray, shape (max(variables, 1), sub-boxes, ...)
        The parts of the remainder r. They are not finite where the function may be undefined.
    """

    monomials: Monomials
    coefficients: Array
    errors: Array

    __array_ufunc__ = None  # so that NumPy leaves ``array * model`` to this class

    # Making and rearranging models.

    @classmethod
    def variables(cls, low: Array, high: Array) -> list[TaylorModel]:
        """Return each parameter as the model ``centre + half_width x_i``.

        `low` and `high` are the corners of the sub-boxes, of shape (sub-boxes, parameters). A
        parameter that has no width in any of them becomes a constant.
        """
        uncertain = np.flatnonzero((low < high).any(axis=0)).tolist()
        degree = Monomials.for_box(len(uncertain)).degree
        centre = (low + high) / 2
        # Rounded up, so that centre - half_width <= low and centre + half_width >= high.
        half_width = np.maximum(high - centre, centre - low) * (1 + 2 * EPS)
        models = []
        for column in range(low.shape[1]):
            indices = (uncertain.index(column),) if column in uncertain else ()
            coefficients = np.zeros((1 + degree * len(indices), len(low)))
            coefficients[0] = centre[:, column]
            if indices:
                coefficients[1] = half_width[:, column]
            models.append(cls(Monomials.of(indices, degree), coefficients, np.zeros((1, len(low)))))
        return models

    @classmethod
    def concatenate(cls, parts: Sequence[TaylorModel], axis: int = -1) -> TaylorModel:
        """Join models along one of their last axes. An `axis` of 1 joins their sub-boxes."""
        monomials = _common_monomials(parts)
        parts = [part.extended(monomials) for part in parts]
        coefficients = np.concatenate([part.coefficients for part in parts], axis)
        errors = np.concatenate([part.errors for part in parts], axis)
        return cls(monomials, coefficients, errors)

    def constant(self, value: ArrayLike) -> TaylorModel:
        """Return an exact array as a model, the same on each of this model's sub-boxes."""
        coefficients = np.zeros((1, self.shape[0], *np.shape(value)))
        coefficients[0] = value
        no_variables = Monomials.of((), self.monomials.degree)
        return TaylorModel(no_variables, coefficients, np.zeros_like(coefficients))

    def extended(self, monomials: Monomials) -> TaylorModel:
        """Rewrite the model in more variables, whose coefficients are zero."""
        if monomials is self.monomials:
            return self
        positions = embedding(self.monomials, monomials)
        coefficients = np.zeros((len(monomials), *self.shape))
        coefficients[positions.coefficients] = self.coefficients
        errors = np.zeros((max(monomials.variables, 1), *self.shape))
        errors[positions.errors] = self.errors
        return TaylorModel(monomials, coefficients, errors)

    def truncated(self, degree: int) -> TaylorModel:
        """Move the terms above a degree into the remainder: ``r + |dropped terms|_1``."""
        if self.monomials.degree <= degree:
            return self
        kept = Monomials.of(self.monomials.indices, degree)
        count = len(kept)
        errors = self.errors
        if self.monomials.variables:
            fractions = self.monomials.variable_fractions[count:]
            errors = errors + _combine(fractions.T, np.abs(self.coefficients[count:]))
        return TaylorModel(kept, self.coefficients[:count], errors * _UPWARD)

    def mapped(self, rearrange: Callable[[Array], Array]) -> TaylorModel:
        """Move the entries about, by a function that leaves an array's first two axes alone."""
        return TaylorModel(self.monomials, rearrange(self.coefficients), rearrange(self.errors))

    def __getitem__(self, index: Any) -> TaylorModel:
        last_axes = index if isinstance(index, tuple) else (index,)
        return self.mapped(lambda array: array[(..., *last_axes)])

    def widened(self, amount: Array | float) -> TaylorModel:
        """Add to the remainder. The variables that the polynomial depends on most are charged."""
        if not self.monomials.variables:
            return TaylorModel(self.monomials, self.coefficients, self.errors + amount * _UPWARD)
        weights = _combine(self.monomials.remainder_weights, np.abs(self.coefficients)) + 1e-200
        added = weights / weights.sum(axis=0) * (amount * _UPWARD)
        return TaylorModel(self.monomials, self.coefficients, self.errors + added)

    def replaced(self, where: Array, centre: Array, radius: Array) -> TaylorModel:
        """Put the interval ``centre +- radius`` in place of the model on some sub-boxes."""
        coefficients = np.where(where, 0, self.coefficients)
        coefficients[0] += np.where(where, centre, 0)
        # The interval's width is charged to the variables that made the model itself vary.
        is_known = np.isfinite(self.attribution).all(axis=0)
        attribution = np.where(is_known, self.attribution, 1 / len(self.errors))
        errors = np.where(where, radius * _UPWARD * attribution, self.errors)
        return TaylorModel(self.monomials, coefficients, errors)

    def shifted(self, value: Array) -> TaylorModel:
        """Add one number for each sub-box, with no allowance for rounding.

        The caller sees to it that the sum is exact, as when the constant term is zero before or
        after, or else accounts for the rounding.
        """
        coefficients = self.coefficients.copy()
        coefficients[0] += value
        return TaylorModel(self.monomials, coefficients, self.errors)

    # Bounds on the function.

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of sub-boxes, and then the shape of the array on each."""
        return self.coefficients.shape[1:]

    @property
    def centre(self) -> Array:
        """P(0), the polynomial's value at the middle of each sub-box."""
        return self.coefficients[0]

    @cached_property
    def remainder(self) -> Array:
        """The remainder r, which is the sum of its parts."""
        return self.errors.sum(axis=0)

    @cached_property
    def order_norms(self) -> Array:
        """Entry k is ``|P_k|_1``, which bounds the terms of order k."""
        return _combine(self.monomials.sum_by_order, np.abs(self.coefficients))

    @cached_property
    def tail_norms(self) -> Array:
        """Entry k bounds the terms of order k and above, so entry 0 is ``|P|_1``."""
        return np.cumsum(self.order_norms[::-1], axis=0)[::-1]

    @property
    def radius(self) -> Array:
        """The bound ``|f(x) - P(0)| <= |P - P(0)|_1 + r``."""
        variation = self.tail_norms[1] if self.monomials.degree else 0
        return (variation + self.remainder) * _UPWARD

    @property
    def magnitude(self) -> Array:
        """The bound ``|f(x)| <= |P|_1 + r``."""
        return (self.tail_norms[0] + self.remainder) * _UPWARD

    @property
    def attribution(self) -> Array:
        """The fraction of `radius` that is due to each variable, along the first axis."""
        parts = self.errors + 1e-300
        if self.monomials.variables:
            fractions = self.monomials.variable_fractions
            parts = parts + _combine(fractions.T, np.abs(self.coefficients))
        return parts / parts.sum(axis=0)

    # Arithmetic.

    def __neg__(self) -> TaylorModel:
        return TaylorModel(self.monomials, -self.coefficients, self.errors)

    def __add__(self, other: TaylorModel | ArrayLike) -> TaylorModel:
        """Add, with ``r = r_f + r_g + eps |P_f + P_g|_1``. The last term is the rounding."""
        if not isinstance(other, TaylorModel):
            total = self.coefficients.copy()
            total[0] += other
            rounding = EPS * np.abs(total[0]) / len(self.errors)
            return TaylorModel(self.monomials, total, (self.errors + rounding) * _UPWARD)
        monomials = _common_monomials([self, other])
        f = self.extended(monomials)
        g = other.extended(monomials)
        total = f.coefficients + g.coefficients
        rounding = EPS * np.abs(total).sum(axis=0) / len(f.errors)
        return TaylorModel(monomials, total, (f.errors + g.errors + rounding) * _UPWARD)

    def __sub__(self, other: TaylorModel | Array | float) -> TaylorModel:
        return self + -other

    def __mul__(self, other: TaylorModel | Array | float) -> TaylorModel:
        """Multiply entry by entry. By an exact number a, ``r = |a| (r_f + eps |P_f|_1)``."""
        if isinstance(other, TaylorModel):
            return _product(self, other, np.multiply, summands=1)
        errors = (self.errors + EPS * self.tail_norms[0] / len(self.errors)) * np.abs(other)
        return TaylorModel(self.monomials, self.coefficients * other, errors * _UPWARD)

    __radd__ = __add__
    __rmul__ = __mul__

    def __matmul__(self, other: TaylorModel) -> TaylorModel:
        return _product(self, other, np.matmul, summands=self.shape[-1])

    def __truediv__(self, other: TaylorModel) -> TaylorModel:
        return self * other**-1

    def __pow__(self, exponent: float) -> TaylorModel:
        """Raise to a power e, as ``c^e (f / c)^e`` with c the centre, by the binomial series."""
        if exponent >= 1 and exponent == int(exponent):
            return self._whole_power(int(exponent))
        d = self.monomials.degree
        ratio, ends = self._ratio_to_centre()
        binomials = np.cumprod([1, *((exponent - np.arange(d + 1)) / np.arange(1, d + 2))])
        series = [binomials[k] * ratio.centre ** (exponent - k) for k in range(d + 1)]
        # The next coefficient is binomial(e, d + 1) u^(e - d - 1), which is monotonic in u > 0.
        next_coefficient = abs(binomials[-1]) * (ends ** (exponent - d - 1)).max(axis=0)
        power = _composed(ratio, series, next_coefficient) * self.centre**exponent
        return power.widened(_LIBRARY_ERROR * power.magnitude)

    def _whole_power(self, exponent: int) -> TaylorModel:
        """Raise to a positive whole power, by repeated squaring."""
        power = self
        for bit in f"{exponent:b}"[1:]:
            power = power * power
            if bit == "1":
                power = power * self
        return power

    def _ratio_to_centre(self) -> tuple[TaylorModel, Array]:
        """Return ``f / P(0)``, whose powers cannot underflow, and the ends of its range.

        The ends are NaN where the ratio may be zero or negative.
        """
        ratio = self * (1 / self.centre)
        ratio = ratio.widened(EPS * ratio.magnitude)  # the rounding of 1 / P(0)
        ends = ratio.centre + _DOWN_AND_UP * ratio.radius
        return ratio, np.where(ends[0] > 0, ends, np.nan)

    def reciprocal_variable(self) -> TaylorModel:
        """Turn a plain parameter into a model that runs linearly over the values of its reciprocal.

        This changes which plant a point x of the cube stands for, but not the set of plants.
        """
        ends = 1 / (self.centre + _DOWN_AND_UP * self.radius)
        coefficients = np.zeros_like(self.coefficients)
        coefficients[0] = ends.mean(axis=0)
        coefficients[1:2] = (ends[1] - ends[0]) / 2
        excludes_zero = np.abs(self.centre) > self.radius
        rounding = np.where(excludes_zero, 4 * EPS * np.abs(ends).sum(axis=0), np.inf)
        return TaylorModel(self.monomials, coefficients, rounding[None])

    # Elementary functions. Each gives `_composed` its series, and a bound on the next coefficient.

    def exp(self) -> TaylorModel:
        """Enclose exp f. Every derivative is largest at the upper end of the range of f."""
        d = self.monomials.degree
        series = [np.exp(self.centre) / math.factorial(k) for k in range(d + 1)]
        return _composed(self, series, np.exp(self.centre + self.radius) / math.factorial(d + 1))

    def log(self) -> TaylorModel:
        """Enclose ln f as ``ln c + ln u``, with u = f / c. Coefficient k is ``-(-u)^-k / k``."""
        d = self.monomials.degree
        ratio, (least, _) = self._ratio_to_centre()
        series = [np.log(self.centre), *(-((-ratio.centre) ** -k) / k for k in range(1, d + 1))]
        # The centre of u is within 2 eps of 1, and the series leaves out its logarithm.
        return _composed(ratio, series, least ** -(d + 1) / (d + 1)).widened(2 * EPS)

    def sin(self) -> TaylorModel:
        """Enclose sin f."""
        return self._sinusoid(np.sin(self.centre), np.cos(self.centre))

    def cos(self) -> TaylorModel:
        """Enclose cos f."""
        return self._sinusoid(np.cos(self.centre), -np.sin(self.centre))

    def _sinusoid(self, value: Array, derivative: Array) -> TaylorModel:
        """Enclose a sine or a cosine of f. None of its derivatives exceeds 1."""
        d = self.monomials.degree
        derivatives = (value, derivative, -value, -derivative)
        series = [derivatives[k % 4] / math.factorial(k) for k in range(d + 1)]
        return _composed(self, series, 1 / math.factorial(d + 1))

    def arctan(self) -> TaylorModel:
        """Enclose arctan f. Coefficient k at u is ``-Im((j - u)^-k) / k``, so at most 1 / k."""
        d = self.monomials.degree
        to_pole = 1j - self.centre
        series = [np.arctan(self.centre), *(-(to_pole**-k).imag / k for k in range(1, d + 1))]
        # An imaginary part can cancel, so the coefficients' error is absolute, and not relative.
        return _composed(self, series, 1 / (d + 1)).widened(_LIBRARY_ERROR * self.radius)


def _common_monomials(models: Sequence[TaylorModel]) -> Monomials:
    """Return the monomials of all the variables that any of the models depends on."""
    if all(model.monomials is models[0].monomials for model in models):
        return models[0].monomials
    indices = sorted({index for model in models for index in model.monomials.indices})
    return Monomials.of(tuple(indices), models[0].monomials.degree)


def _combine(weights: Array, stack: Array) -> Array:
    """Multiply a stack of arrays by a matrix, which may be sparse, along the stack's first axis."""
    flat = stack.reshape(len(stack), math.prod(stack.shape[1:]))
    return (weights @ flat).reshape(weights.shape[0], *stack.shape[1:])


def _composed(f: TaylorModel, series: list[Array], next_coefficient: Array | float) -> TaylorModel:
    """Enclose g(f), from the Taylor series of g about the centre c of f.

    With ``h = f - c`` and ``|h| <= radius``, Lagrange's remainder gives

        |g(f) - sum(series[k] h^k, k <= d)| <= next_coefficient radius^(d + 1),

    where `next_coefficient` bounds ``|g^(d + 1)| / (d + 1)!`` over the range of f.
    """
    offset = f.shifted(-f.centre)
    radius = f.radius
    horner = (offset * 0.0).shifted(series[-1])
    for coefficient in series[-2::-1]:
        horner = (horner * offset).shifted(coefficient)
    # Each coefficient of the series has a relative error of a few library calls.
    size = sum(np.abs(coefficient) * radius**k for k, coefficient in enumerate(series))
    rounding = _LIBRARY_ERROR * (len(series) + 1) * size
    return horner.widened(next_coefficient * radius ** len(series) + rounding)


def _product(f: TaylorModel, g: TaylorModel, times: np.ufunc, summands: int) -> TaylorModel:
    """Multiply two models, entry by entry or as matrices.

    With ``f = P + e`` and ``g = Q + e'``, the product is ``P Q + e g + P e'``. So its remainder is

        r_f |g| + |P|_1 r_g + (the terms of P Q above the degree) + (the rounding of P Q).

    `summands` is the number of products that `times` adds up for one entry of the result.
    """
    monomials = _common_monomials([f, g])
    if not monomials.variables:
        return _interval_product(f, g, times, summands, monomials)
    table = product_table(f.monomials, g.monomials, monomials)
    products = times(f.coefficients[table.left], g.coefficients[table.right])
    coefficients = _combine(table.summation, products)

    # The terms of P of order k pass the degree d with those of Q of order d + 1 - k and above.
    above_degree = times(f.order_norms[1:], g.tail_norms[:0:-1]).sum(axis=0)
    # A coefficient of P Q is a sum over at most 2^d pairs of monomials.
    operations = summands + 2**f.monomials.degree + 2
    rounding = operations * EPS * times(f.tail_norms[0], g.tail_norms[0])

    inherited = np.zeros((max(monomials.variables, 1), *coefficients.shape[1:]))
    inherited[embedding(f.monomials, monomials).errors] += times(f.errors, g.magnitude)
    inherited[embedding(g.monomials, monomials).errors] += times(f.tail_norms[0], g.errors)
    product = TaylorModel(monomials, coefficients, inherited * _UPWARD)
    return product.widened(above_degree + rounding)


def _interval_product(
    f: TaylorModel, g: TaylorModel, times: np.ufunc, summands: int, monomials: Monomials
) -> TaylorModel:
    """Multiply models without variables, which are plain intervals. The bound is `_product`'s."""
    f_size = np.abs(f.coefficients)
    g_size = np.abs(g.coefficients)
    from_f = times(f.errors, g_size + g.errors)
    from_g_and_rounding = times(f_size, g.errors + (summands + 3) * EPS * g_size)
    errors = from_f + from_g_and_rounding
    return TaylorModel(monomials, times(f.coefficients, g.coefficients), errors * _UPWARD)
