"""An output feedback as unknowns for the core's tuning: its gains, and its set-point weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polyrobust.checks import Array
from polyrobust.design.tuning import Parametrisation
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.design.output.gain_structure import GainShape
from statespace_bridge.design.output.output_search import Point


def output_knobs(shape: GainShape, point: Point, weighted: bool) -> Parametrisation[OutputFeedback]:
    """If `weighted`, a reference has a weight b in the direct gain, and c in the dynamic part."""
    (m, p), count = shape.pattern.shape, len(shape.roles)

    def part(x: Array, *roles: str) -> Array:
        return np.tensordot(x[:count] * np.isin(shape.roles, roles), shape.basis, 1)[:, :p]

    def controller(x: Array) -> OutputFeedback:
        law = shape.controller(x[:count])
        if not weighted:
            return law
        b, c = x[count:].reshape(2, p)
        withheld = part(x, "kp") * (b - 1) + part(x, "kd", "filter", "B") * (c - 1)
        return replace(law, Dw=withheld[:m], Bw=withheld[m:])

    def own_poles(x: Array) -> Array:
        return np.linalg.eigvals(shape.controller(x[:count]).A[shape.sums :, shape.sums :])

    weights, is_pid = np.ones(2 * p * weighted), shape.sums and "A" not in shape.roles
    low = np.r_[np.full(count, -np.inf), (0 if is_pid else -np.inf) * weights]
    high = np.r_[np.full(count, np.inf), (1 if is_pid else np.inf) * weights]
    start, sizes = np.r_[point.unknowns, weights], np.r_[point.sizes, weights]
    return Parametrisation(controller, start, sizes, low, high, own_poles, len(weights))
