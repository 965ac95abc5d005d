"""This module holds a model structure: a transfer function in s with unknown parameters.

The structure maps the parameters theta, of shape (unknowns,), to the coefficients
``c = [num, den, dead time]``, where num and den have the same length. Its logarithmic Jacobian,
``d ln c / d ln theta``, tells how each parameter scales with time and with gain. So starting values
can be drawn around any speed and gain of the data, whatever the formula.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array, Interval
from polyrobust.formulas import parser
from polyrobust.formulas.formula import Formulas
from polyrobust.formulas.rational import as_fraction
from polyrobust.formulas.tape import Tape

ParameterRole = Literal["numerator", "lag", "dead time"]

_MAX_UNKNOWNS = 10  # the most parameters that are fitted
_MAX_ORDER = 10  # the highest degree of the denominator
_MISSING_PRODUCT = r"(?:[TL]|tau|theta|\u03c4|\u03b8)\d?s"  # such as "Ts", where "T*s" was meant

_DIFFERENCE_STEP = 1e-6  # the relative step of the Jacobian's forward differences
_ZERO_DERIVATIVE = 1e-9  # a smaller entry of the Jacobian is no dependence
_RCOND = 1e-4  # the Jacobian's singular values count as zero under this fraction of the largest
_GAUSS_NEWTON_STEPS = 4  # so many steps match the coefficients to a speed
_MAX_LOG_STEP = 30  # one of them changes the logarithm of a parameter by at most this

_DELAY_RATIO = 0.3  # a starting dead time is near this fraction of the time constant
_LOG_SCATTER = math.log(4)  # the half-width of each starting value's logarithm, at one speed
_NEGATIVE_PROBABILITY = 0.3  # how often a parameter that may be negative starts so
_LEAST_GAIN_EXPONENT = 0.3  # a parameter that scales more strongly with the gain carries its sign


@dataclass(frozen=True, eq=False)
class ModelStructure:
    """A model structure is a formula in s, with the parameters that a fit has to find.

    Attributes
    ----------
    text : str
        The formula as the user wrote it.
    names : tuple of str
        The unknown parameters, in the order of every array of values.
    formulas : Formulas
        They give the numerator and the denominator, descending in s, and the dead time.
    bounds : mapping
        The user's (low, high) for some parameters. Equal ends fix a parameter.
    """

    text: str
    names: tuple[str, ...]
    formulas: Formulas
    bounds: Mapping[str, tuple[float, float]]

    @classmethod
    def of(cls, text: str, bounds: Mapping[str, Interval] | None) -> ModelStructure:
        """Parse and check a user's formula, and the bounds on its parameters."""
        if not isinstance(text, str):
            raise TypeError(f"model must be a formula in s, as text, not {text!r:.60}")
        words = list(dict.fromkeys(parser.names_in(text)))
        _refuse_missing_products(words)
        tape = Tape()
        symbols = [word for word in words if word not in parser.RESERVED]
        formula = parser.read(text, tape, [*symbols, "s"])
        used = Formulas.of(tape, [formula]).parameters
        if "s" not in used:
            raise ValueError("model must be a formula in s, such as 'k*exp(-L*s)/(T*s + 1)'")

        intervals = {
            name: checks.interval(interval, f"bounds[{name!r}]")
            for name, interval in (bounds or {}).items()
        }
        unused = list(set(intervals) - used)
        if unused:
            raise ValueError(f"bounds has {unused[0]!r:.60}, which is not in the model")
        fixed = {name for name, (low, high) in intervals.items() if low == high}
        names = tuple(name for name in words if name in used - fixed - {"s"})

        num, den, delay = as_fraction(formula, "s")
        _check_size(len(names), order=len(den) - 1)
        return cls(text, names, Formulas.of(tape, [num, den, delay]), intervals)

    def named(self, values: Array) -> dict[str, float]:
        """Return all parameters by name: the unknown ones at `values`, and then the fixed ones."""
        fixed = {name: low for name, (low, _) in self.bounds.items() if name not in self.names}
        return dict(zip(self.names, values.tolist())) | fixed

    def __call__(self, values: Array) -> tuple[Array, Array, float]:
        """Return the numerator and the denominator, descending in s, and the dead time."""
        num, den, delay = self.formulas(self.named(values))
        return num, den, delay.item()

    def poles(self, values: Array) -> Array:
        """Return the roots of the denominator at these values."""
        _, den, _ = self(values)
        return np.roots(den)

    @cached_property
    def integrates(self) -> bool:
        """Tell whether the model has a pole at s = 0, whatever its parameters."""
        _, is_present_in_den, _ = self.formulas.present
        return not is_present_in_den[-1]

    def _coefficients(self, values: Array) -> Array:
        """Return ``c = [num, den, dead time]`` as one array."""
        num, den, delay = self(values)
        return np.r_[num, den, delay]

    @cached_property
    def _is_present(self) -> Array:
        """Return a mask of the entries of c that are not identically zero."""
        return np.concatenate([np.ravel(part) for part in self.formulas.present])

    def _generic_values(self) -> Array:
        """Return distinct values near 1, at which no terms of a formula are likely to cancel."""
        return 1 + np.arange(len(self.names)) / 7.3

    @np.errstate(all="ignore")  # a coefficient may be zero
    def _log_jacobian(self, values: Array) -> Array:
        """Compute ``d ln c / d ln theta``, of shape (len(c), unknowns), by forward differences."""
        nominal = self._coefficients(values)
        perturbed = [
            self._coefficients(values * (1 + _DIFFERENCE_STEP * direction))
            for direction in np.eye(len(values))
        ]
        return np.nan_to_num(np.transpose(perturbed / nominal - 1) / _DIFFERENCE_STEP)

    @cached_property
    def roles(self) -> list[ParameterRole]:
        """Tell for each parameter if it is only in the "numerator" or "dead time", or a "lag"."""
        dependence = np.abs(self._log_jacobian(self._generic_values())) > _ZERO_DERIVATIVE
        num_length = len(dependence) // 2
        roles: list[ParameterRole] = []
        for moves in dependence.T:
            if not moves[num_length:].any():
                roles.append("numerator")
            elif moves[:-1].any():
                roles.append("lag")
            else:
                roles.append("dead time")
        return roles

    @cached_property
    def limits(self) -> Array:
        """Return each parameter's (low, high), with the shape (unknowns, 2).

        Without bounds from the user, only the numerator's parameters may be negative.
        """
        rows = []
        for name, role in zip(self.names, self.roles):
            default_low = -math.inf if role == "numerator" else 0
            rows.append(self.bounds.get(name, (default_low, math.inf)))
        return np.array(rows)

    @np.errstate(all="ignore")
    def at_speed(self, rate: float) -> Array:
        """Return values that put the poles and zeros near `rate`, in 1/s, with a gain near 1.

        Gauss-Newton steps in ``ln theta`` match ``ln |c|`` to a model whose denominator is
        ``(s + rate)^order``, and whose numerator is half of that.
        """
        _, is_present_in_den, _ = self.formulas.present
        order = len(is_present_in_den) - 1
        den = np.array([math.comb(order, k) * rate**k for k in range(order + 1)])
        desired = np.r_[den / 2, den, _DELAY_RATIO / rate]
        values = self._generic_values()
        for _ in range(_GAUSS_NEWTON_STEPS):
            log_errors = np.log(np.abs(desired / self._coefficients(values)))
            log_errors = np.nan_to_num(log_errors, posinf=0, neginf=0)
            step = self._log_step(self._log_jacobian(values), log_errors)
            values = values * np.exp(np.clip(step, -_MAX_LOG_STEP, _MAX_LOG_STEP))
        return values

    def _log_step(self, jacobian: Array, log_changes: Array) -> Array:
        """Return the change of ``ln theta`` that best gives these changes of ``ln c``."""
        present = self._is_present
        return np.linalg.lstsq(jacobian[present], log_changes[present], _RCOND)[0]

    def starting_values(self, slowest: float, fastest: float, count: int) -> Array:
        """Draw seeded values, of shape (count, unknowns), for speeds between two rates in 1/s.

        One coordinate of a Sobol sequence sets the speed, and the others scatter the parameters.
        """
        from scipy.stats import qmc

        sobol = qmc.Sobol(len(self.names) + 1, seed=0).random(count)
        speed = sobol[:, :1]
        scatter = sobol[:, 1:]
        log_slow = np.log(self.at_speed(slowest))
        log_fast = np.log(self.at_speed(fastest))
        values = np.exp(log_slow + speed * (log_fast - log_slow) + _LOG_SCATTER * (2 * scatter - 1))

        low, high = self.limits.T
        drawn_negative = np.random.default_rng(0).random(values.shape) < _NEGATIVE_PROBABILITY
        is_negative = (high <= 0) | ((low < 0) & drawn_negative)
        values *= np.where(is_negative, -1, 1)

        # A value outside a finite range is drawn again, uniformly inside it.
        is_outside = ((values < low) | (values > high)) & np.isfinite(high - low)
        return np.clip(np.where(is_outside, low + scatter * (high - low), values), low, high)

    def with_gain(self, values: Array, factor: float) -> Array:
        """Return values whose model has `factor` times the gain, as far as the formula allows."""
        jacobian = self._log_jacobian(values)
        is_numerator = np.arange(len(jacobian)) < len(jacobian) // 2
        exponents = self._log_step(jacobian, is_numerator.astype(float))
        may_be_negative = self.limits[:, 0] < 0
        changes_sign = (np.abs(exponents) > _LEAST_GAIN_EXPONENT) & may_be_negative & (factor < 0)
        scaled = values * abs(factor) ** exponents * np.where(changes_sign, -1, 1)
        return np.clip(scaled, *self.limits.T)


def _refuse_missing_products(words: list[str]) -> None:
    """Raise if a word of the formula, such as "Ts", looks like a product without its sign."""
    suspects = [word for word in words if re.fullmatch(_MISSING_PRODUCT, word)]
    if suspects:
        word = suspects[0]
        raise ValueError(f"{word!r} would be one parameter: write {word[:-1]}*s for a product")


def _check_size(unknowns: int, order: int) -> None:
    """Raise if a model is too large to fit, or has nothing to fit."""
    checks.within_limit(
        unknowns,
        _MAX_UNKNOWNS,
        "the number of unknown parameters",
        "Fix the known ones by `bounds`",
    )
    checks.within_limit(
        order, _MAX_ORDER, "the order of the model", "Let a dead time stand for its fastest lags"
    )
    if not unknowns:
        raise ValueError("the model has no parameter to fit")
