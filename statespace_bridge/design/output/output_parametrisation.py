"""Parametrise an output feedback for the core's tuning, by its gains and its set-point weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polyrobust.checks import Array
from polyrobust.design.parametrisation import Parametrisation
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.design.output.gain_structure import GainStructure
from statespace_bridge.design.output.output_search import Point


def output_parametrisation(
    structure: GainStructure, point: Point, has_setpoint_weights: bool
) -> Parametrisation[OutputFeedback]:
    """Return the controller as a function of a vector x, which starts at `point`.

    x holds the structure's unknowns, and then the set-point weights, if there are any: p weights b
    of the references in the proportional gain, and p weights c in the derivative or dynamic part.
    """
    m, p = structure.pattern.shape
    gain_count = len(structure.roles)
    weight_count = 2 * p if has_setpoint_weights else 0

    def error_columns(x: Array, *roles: str) -> Array:
        """Return the part of ``[[D], [B]]`` that the unknowns with these roles contribute."""
        selected = np.isin(structure.roles, roles).astype(float)
        return np.tensordot(x[:gain_count] * selected, structure.basis, 1)[:, :p]

    def controller(x: Array) -> OutputFeedback:
        """Return the controller at x, with the reference path that its weights give."""
        feedback = structure.controller(x[:gain_count])
        if not has_setpoint_weights:
            return feedback
        b, c = x[gain_count:].reshape(2, p)
        proportional = error_columns(x, "kp")
        dynamic = error_columns(x, "kd", "filter", "B")
        from_reference = proportional * (b - 1) + dynamic * (c - 1)
        return replace(feedback, Dw=from_reference[:m], Bw=from_reference[m:])

    def controller_poles(x: Array) -> Array:
        """Return the controller's poles at x, apart from its integrators."""
        A = structure.controller(x[:gain_count]).A
        return np.linalg.eigvals(A[structure.integrators :, structure.integrators :])

    start = np.r_[point.unknowns, np.ones(weight_count)]
    sizes = np.r_[point.sizes, np.ones(weight_count)]
    low = np.full(len(start), -np.inf)
    high = np.full(len(start), np.inf)
    is_pid = structure.integrators > 0 and "A" not in structure.roles
    if is_pid:
        low[gain_count:] = 0
        high[gain_count:] = 1
    return Parametrisation(controller, start, sizes, low, high, controller_poles, weight_count)
