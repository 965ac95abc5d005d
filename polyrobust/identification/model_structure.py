"""A formula whose parameters are unknown, and where to look for them.

The formula tells how each parameter scales with time and with gain: that is read from the
logarithmic derivatives of its coefficients. So starting values are drawn around any speed and gain
of the data.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array, Interval
from polyrobust.formulas import parser
from polyrobust.formulas.formula import Formulas, Tape
from polyrobust.formulas.rational import as_fraction

_MAX_UNKNOWNS, _MAX_ORDER = 10, 10
_RUN_TOGETHER = r"(?:[TL]|tau|theta|\u03c4|\u03b8)\d?s"
_SCATTER = math.log(4)  # of each parameter, around its value for one speed
_DELAY_SHARE = 0.3  # of the time constant, around which a dead time is looked for


@dataclass(frozen=True, eq=False)
class Unknown:
    """`formulas` give num, den and the dead time. `given` has the user's bounds."""

    text: str
    names: tuple[str, ...]
    formulas: Formulas
    given: Mapping[str, tuple[float, float]]

    @classmethod
    def of(cls, text: str, bounds: Mapping[str, Interval] | None) -> Unknown:
        if not isinstance(text, str):
            raise TypeError(f"model must be a formula in s, as text, not {text!r:.60}")
        tape, words = Tape(), list(dict.fromkeys(parser.words(text)))
        for word in (w for w in words if re.fullmatch(_RUN_TOGETHER, w)):
            raise ValueError(f"{word!r} would be one parameter: write {word[:-1]}*s for a product")
        formula = parser.read(text, tape, [w for w in words if w not in parser.RESERVED] + ["s"])
        used = Formulas.of(tape, [formula]).parameters
        if "s" not in used:
            raise ValueError("model must be a formula in s, such as 'k*exp(-L*s)/(T*s + 1)'")
        given = {
            name: checks.interval(x, f"bounds[{name!r}]") for name, x in (bounds or {}).items()
        }
        for name in set(given) - used:
            raise ValueError(f"bounds has {name!r:.60}, which is not in the model")
        fixed = {name for name, (low, high) in given.items() if low == high}
        names = tuple(name for name in words if name in used - fixed - {"s"})
        num, den, delay = as_fraction(formula, "s")
        checks.within_limit(
            len(names),
            _MAX_UNKNOWNS,
            "the number of unknown parameters",
            "Fix the known ones by `bounds`",
        )
        checks.within_limit(
            len(den) - 1,
            _MAX_ORDER,
            "the order of the model",
            "Let a dead time stand for its fastest lags",
        )
        if not names:
            raise ValueError("the model has no parameter to fit")
        return cls(text, names, Formulas.of(tape, [num, den, delay]), given)

    def named(self, values: Array) -> dict[str, float]:
        fixed = {name: low for name, (low, _) in self.given.items() if name not in self.names}
        return dict(zip(self.names, values.tolist())) | fixed

    def __call__(self, values: Array) -> tuple[Array, Array, float]:
        num, den, delay = self.formulas(self.named(values))
        return num, den, delay.item()

    @cached_property
    def integrates(self) -> bool:
        return not self.formulas.present[1][-1]

    def _coefficients(self, values: Array) -> Array:
        num, den, delay = self(values)
        return np.r_[num, den, delay]

    @cached_property
    def _present(self) -> Array:
        return np.concatenate([np.ravel(part) for part in self.formulas.present])

    @np.errstate(all="ignore")  # a coefficient may be zero
    def _slopes(self, values: Array) -> Array:
        """Of the logarithm of each coefficient, in that of each parameter."""
        here = self._coefficients(values)
        moved = [self._coefficients(values * (1 + 1e-6 * d)) for d in np.eye(len(values))]
        return np.nan_to_num(np.transpose(moved / here - 1) / 1e-6)

    @cached_property
    def roles(self) -> list[str]:
        """For each parameter: "numerator" or "dead time" if it is only there, or else "lag"."""
        moves = np.abs(self._slopes(1 + np.arange(len(self.names)) / 7.3)) > 1e-9
        order = len(moves) // 2
        return [
            "numerator" if not m[order:].any() else "lag" if m[:-1].any() else "dead time"
            for m in moves.T
        ]

    @cached_property
    def limits(self) -> Array:
        """Rows (low, high). Without bounds, only the numerator's parameters may be negative."""
        usual = ((-math.inf if role == "numerator" else 0, math.inf) for role in self.roles)
        return np.array([self.given.get(name, ends) for name, ends in zip(self.names, usual)])

    @np.errstate(all="ignore")
    def at_speed(self, rate: float) -> Array:
        """Values that put the poles and zeros near a rate, with a gain near 1 there."""
        order = len(self.formulas.present[1]) - 1
        powers = np.array([math.comb(order, k) * rate**k for k in range(order + 1)])
        wanted, values = (
            np.r_[powers / 2, powers, _DELAY_SHARE / rate],
            1 + np.arange(len(self.names)) / 7.3,
        )
        for _ in range(4):
            gaps = np.nan_to_num(
                np.log(np.abs(wanted / self._coefficients(values))), posinf=0, neginf=0
            )
            step = np.linalg.lstsq(self._slopes(values)[self._present], gaps[self._present], 1e-4)[
                0
            ]
            values = values * np.exp(np.clip(step, -30, 30))
        return values

    def drawn(self, slowest: float, fastest: float, count: int) -> Array:
        """Starting values, a row each, for speeds between two rates."""
        from scipy.stats import qmc

        shares = qmc.Sobol(len(self.names) + 1, seed=0).random(count)
        slow, fast = np.log(self.at_speed(slowest)), np.log(self.at_speed(fastest))
        values = np.exp(slow + shares[:, :1] * (fast - slow) + _SCATTER * (2 * shares[:, 1:] - 1))
        low, high = self.limits.T
        signs = np.where(np.random.default_rng(0).random(values.shape) < 0.3, -1, 1)
        values *= np.where(high <= 0, -1, np.where(low < 0, signs, 1))
        outside = ((values < low) | (values > high)) & np.isfinite(high - low)
        return np.clip(np.where(outside, low + shares[:, 1:] * (high - low), values), low, high)

    def with_gain(self, values: Array, factor: float) -> Array:
        """The values whose model has so many times the gain, as far as the formula allows."""
        slopes = self._slopes(values)
        is_numerator = np.arange(len(slopes)) < len(slopes) // 2
        powers = np.linalg.lstsq(slopes[self._present], is_numerator[self._present] * 1.0, 1e-4)[0]
        flips = (np.abs(powers) > 0.3) & (self.limits[:, 0] < 0) & (factor < 0)
        return np.clip(values * abs(factor) ** powers * np.where(flips, -1, 1), *self.limits.T)
