"""The shape of a controller: its order and fixed factors, and what no such controller can do."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyrobust import checks, formatting
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.responses import settled_steps
from polyrobust.checks import Array
from polyrobust.controllers.controller import Controller
from polyrobust.controllers.runner import ON_THE_CIRCLE
from polyrobust.errors import DesignError
from polyrobust.plants.family import PlantFamily
from polyrobust.plants.plant import Plant
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.expansions import Polynomials, roots
from polyrobust.polynomials.integrators import (
    count_integrators,
    split_integrators,
    static_gain,
    with_exact_integrators,
)
from polyrobust.polynomials.sylvester import columns, common_roots, degrees
from polyrobust.specs.spec import PoleSpec

_CANCELS = 0.3  # a zero this near to a pole, as a share of its distance from z = 1, cancels it
_SLOWER = 2  # a cancelled pole matters if it is so many times slower than all others
_LITTLE_OVERSHOOT = 0.03
_AT_ORIGIN = 1e-9  # a mode this fast is over within a sample, and not worth a note


@dataclass(frozen=True)
class Factors:
    """The parts of p and q that a design may not change."""

    p: Array
    q: Array

    @classmethod
    def of(cls, integrator: bool, fixed_p: Any, fixed_q: Any) -> Factors:
        p, q = (
            np.trim_zeros(checks.coefficients(1 if c is None else c, name), "b")
            for c, name in ((fixed_p, "fixed_p"), (fixed_q, "fixed_q"))
        )
        if not len(p) or p[0] == 0 or not len(q):
            raise ValueError("fixed_p must not start with zero, and fixed_q must not be all zero")
        return cls(np.convolve(p / p[0], [1, -1] if integrator else [1]), q)

    def free_order(self, order: Any) -> tuple[int, int]:
        """The degrees left to choose, once the factors are taken out of `order`."""
        deg_p, deg_q = degrees(order, checks.MAX_ORDER)
        if deg_p < len(self.p) - 1 or deg_q < len(self.q) - 1:
            raise ValueError(
                f"order {order} is too low: it counts the integrator and fixed factors, which "
                f"take ({len(self.p) - 1}, {len(self.q) - 1})"
            )
        return deg_p - len(self.p) + 1, deg_q - len(self.q) + 1

    def columns(self, b: Array, a: Array, free: tuple[int, int]) -> Exact:
        """What each free coefficient of p, then of q, adds to ``a p + b q``."""
        degree = max(a.shape[-1] + len(self.p) + free[0], b.shape[-1] + len(self.q) + free[1]) - 2
        advice = "Use a longer period. With a long dead time, robust_design takes a low order"
        checks.within_limit(degree, checks.MAX_DEGREE, "the degree of the closed loop", advice)
        if degree == 0 and b.any() and a.any():
            raise ValueError("order 0 leaves the closed loop of a static plant with no pole")
        return columns(Exact.of(b) * Exact.of(self.q), Exact.of(a) * Exact.of(self.p), free)

    def basis(self, family: PlantFamily, free: tuple[int, int], parts: str | None) -> Polynomials:
        """What each free coefficient adds to ``a p + b q``, or else to a product as long as that.

        `parts` names it, such as "bp": one of the plant's polynomials, or 1, and p or q.
        """
        loop = self.columns(family.b, family.a, free)
        if parts is None:
            return Polynomials.of(loop)
        if "-" in parts:
            return Polynomials.of(self.columns(-family.b / 2, family.a / 2, free))
        plant, zero = (
            {"a": family.a, "b": family.b, "1": family.a[:, :1]}[parts[0]],
            0 * family.b[:, :1],
        )
        with_q, with_p = (plant, zero) if parts[1] == "q" else (zero, plant)
        return Polynomials.of(self.columns(with_q, with_p, free).padded(loop.numerators.shape[-1]))

    def controller(self, q: Array, p: Array, nominal: Plant) -> Controller | None:
        """Multiply the factors in, and add the feed-forward for unit static gain.

        None if ``p[0]`` is so small that the controller is not causal.
        """
        if abs(p[0]) <= 1e-12 * max(np.abs(p).max(), abs(q[0] * self.q[0] * nominal.b[0])):
            return None
        if np.abs(q).max() * np.abs(nominal.b).max() < 1e-22 * abs(p[0]):
            q = 0 * q  # the search's way of saying that no feedback is needed
        q, p = (
            with_exact_integrators(Exact.of(c / p[0]) * Exact.of(fixed), count_integrators(fixed))
            for c, fixed in ((q, self.q), (p, self.p))
        )
        return Controller(q, p, nominal.dt, t=feedforward(nominal, q, p))

    def require_possible(self, family: PlantFamily, spec: PoleSpec) -> tuple[str, ...]:
        """Raise if a pole that no feedback can move lies outside the spec; else name them."""
        notes, members = [], family.uncertainty.outline
        for name, plant in members:
            b, a = np.convolve(plant.b, self.q), np.convolve(plant.a, self.p)
            for root in common_roots(b, a):
                factors = (
                    ", with the integrator and fixed factors,"
                    if len(self.p) + len(self.q) > 2
                    else ""
                )
                fact = f"{name}{factors} has a pole and a zero at z = {formatting.pole(root)}"
                if not spec.contains(root * (1 + 1e-10), family.dt):
                    raise DesignError(
                        "impossible",
                        f"{fact}, which no feedback can move, and it breaks the spec ({spec})",
                        "Change the actuator, the sensor or the fixed factors; or, if the "
                        "pair comes from how the model was written, cancel it there.",
                    )
                if abs(root) > _AT_ORIGIN:
                    notes.append(f"{fact}; it stays a pole of the closed loop")
        gains = [math.fsum(plant.b) for _, plant in members]
        if static_gain(self.p) == 0 and min(gains) < 0 < max(gains):
            raise DesignError(
                "impossible",
                "b(1) changes sign within the family, so on one member a zero at z = 1 cancels "
                "the integrator",
                "Leave the integrator out, or narrow the family.",
            )
        return tuple(dict.fromkeys(notes))[:4]


def reference_gain(plant: Plant, q: Array, p: Array) -> float:
    """``t(1)`` for unit static gain. With an integrator that is ``q(1)``, whatever the plant."""
    b = static_gain(plant.b)
    return math.fsum(q) + (math.fsum(plant.a) * static_gain(p) / b if b else 0.0)


def internal_model(p: Array) -> Array:
    """The modes of the references that the controller tracks: p's roots on the unit circle."""
    count, rest = split_integrators(p)
    modes = roots(rest)
    return np.append(modes[np.abs(np.abs(modes) - 1) < ON_THE_CIRCLE], np.ones(count))


def _cancelled_modes(plant: Plant, q: Array, p: Array) -> Array:
    """The slow poles of the plant that q cancels, and that so stay in the loop, as q has them."""
    zeros, own = roots(q), plant.poles
    zeros = zeros[(np.abs(zeros) < 1) & (zeros.real > 0)]
    zeros = zeros[
        np.abs(zeros[:, None] - own).min(axis=1, initial=np.inf) < _CANCELS * np.abs(1 - zeros)
    ]
    if not len(zeros):
        return zeros
    poles = roots((Exact.of(plant.a) * Exact.of(p) + Exact.of(plant.b) * Exact.of(q)).rounded())
    near = np.abs(zeros[:, None] - poles) < _CANCELS * np.abs(1 - zeros)[:, None]
    others = 1 - np.abs(poles[~near.any(axis=0)]).max(initial=0)
    return zeros[near.any(axis=1) & (1 - np.abs(zeros) < others / _SLOWER)]


def feedforward(plant: Plant, q: Array, p: Array, ramp: bool = False) -> Array:
    """The shortest t with which the loop tracks a step, and whatever its internal model can.

    For a `ramp`, that model includes the plant's integrators. t also keeps the zeros with which q
    cancels slow poles, so that the reference does not excite those, unless the step then
    overshoots.
    """
    modes = np.append(internal_model(p), np.ones(count_integrators(plant.a) * ramp))
    plain, cancelled = _matching(plant, q, p, modes), _cancelled_modes(plant, q, p)
    if not len(cancelled) or len(modes) > 1:
        return plain
    quicker = _matching(plant, q, p, np.append(modes, cancelled))
    loop = Loop.of(plant, Controller(q, p, plant.dt, t=quicker))
    if not loop.stable.all():
        return plain
    y, final = settled_steps(loop, "reference").y, loop.final_values("reference").y.item()
    return quicker if np.abs(y).max() < (1 + _LITTLE_OVERSHOOT) * abs(final) else plain


def _matching(plant: Plant, q: Array, p: Array, modes: Array) -> Array:
    """The shortest t of unit static gain that equals q at these modes.

    The error is ``(a p + b (q - t)) / c`` times the reference. So on every plant it has no mode
    of ``a p`` at which t equals q, and t is the remainder of q by those modes.
    """
    gain = reference_gain(plant, q, p)
    if len(modes) == 0 or np.array_equal(modes, [1]):
        return np.array([gain])
    model = np.poly(modes).real
    t = np.polynomial.polynomial.polydiv(q, model)[1]
    if 1 in modes:
        t[0] += gain - math.fsum(t)
        return t
    return np.polynomial.polynomial.polyadd(t, model * (gain - math.fsum(t)) / math.fsum(model))
