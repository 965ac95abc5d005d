"""A frequency weight as the limit that it sets: straight lines just under ``1 / |weight|``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polyrobust.checks import Array
from polyrobust.model import parser, systems
from polyrobust.model.formula import Formulas, Tape
from polyrobust.model.parser import Expression
from polyrobust.model.rational import as_fraction
from polyrobust.model.sampling import to_polynomials
from polyrobust.model.systems import LinearSystem

Weight = LinearSystem | Expression | float

_GAP = 8e-4  # the most, as a share, by which a line may stray from the curve before it is lowered
_REACH = 1e5  # the band runs this far beyond the weight's corner frequencies
_CHECKS = np.linspace(0, 1, 17)  # along each line
_HALVINGS = 30
_LIMITS = (1e-12, 1e12)  # at a pole or a zero of the weight


@np.errstate(all="ignore")
def reciprocal_magnitude(weight: Weight) -> tuple[Array, Array, float]:
    """Rising frequencies, the limit at each, and the weight's period."""
    num, den, dt = _fraction(weight)
    if not num.any():
        raise ValueError("the weight is zero, so it bounds nothing")

    def limit(omega: Array) -> Array:
        point = np.exp(1j * omega * dt) if dt else 1j * omega
        return np.clip(np.abs(np.polyval(den, point) / np.polyval(num, point)), *_LIMITS)

    roots = np.concatenate([np.roots(num), np.roots(den)]) + 0j
    s = np.log(roots[roots != 0]) / dt if dt else roots
    corners = np.append(np.abs(s[np.abs(s) > 1e-12]), 1.0)
    low, high = corners.min() / _REACH, math.pi / dt if dt else corners.max() * _REACH
    band = np.union1d(np.geomspace(low, high, 30), np.clip(np.abs(s.imag), low, high))
    if abs(limit(np.zeros(1))[0] / limit(band[:1])[0] - 1) < _GAP:  # no pole or zero at 0 rad/s
        band = np.append(0, band)
    for _ in range(_HALVINGS):
        between = band[:-1, None] + np.diff(band)[:, None] * _CHECKS
        ratio = np.interp(between, band, limit(band)) / limit(between)
        coarse = np.ptp(ratio, axis=1) > _GAP
        if not coarse.any():
            break
        band = np.union1d(band, between[coarse, len(_CHECKS) // 2])
    else:
        raise ValueError("the weight has a pole or a zero on the frequency axis: damp it a little")
    # The checks can miss the top of a line's bulge, but not by a tenth of the gap.
    above = np.pad(ratio.max(axis=1) + _GAP / 10, 1, mode="edge")
    return band, limit(band) / np.maximum(above[:-1], above[1:]), dt


def _fraction(weight: Any) -> tuple[Array, Array, float]:
    """Descending coefficients, and the period: 0 in continuous time."""
    if systems.is_system(weight):
        if hasattr(weight, "num_array") and weight.issiso():  # it may be improper
            return weight.num_array[0, 0], weight.den_array[0, 0], weight.dt or 0
        data, dt = systems.read_siso(weight, "weight")
        return *to_polynomials(data), dt or 0
    if not parser.is_expression(weight) and not isinstance(weight, int | float):
        raise TypeError(f"weight must be a system or a formula in s, not {weight!r:.60}")
    tape = Tape()
    formula = parser.read(weight, tape, ["s", "z"])
    variables = Formulas.of(tape, [formula]).parameters
    if len(variables) > 1:
        raise ValueError("the weight has both s and z: it must be continuous or discrete")
    fraction = as_fraction(formula, "z" if "z" in variables else "s", proper=False)[:2]
    top, bottom = Formulas.of(tape, list(fraction))({})
    return top, bottom, "z" in variables
