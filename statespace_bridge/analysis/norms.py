"""Norms of a closed loop, at its worst vertex."""

from __future__ import annotations

import math

import numpy as np

from statespace_bridge.model.feedback import Gain, loop_for
from statespace_bridge.model.response import h2_norm
from statespace_bridge.model.system import Systems, listable


def noise_gain(system: Systems, controller: Gain) -> float:
    """The RMS input per unit of white noise on the measured outputs, at the worst vertex.

    The noise enters the states that make up the outputs, and the integrators. Other sensors
    count as perfect, which flatters a state feedback beside an output feedback.
    """
    family, K = loop_for(system, controller)
    plant = listable(family)
    if plant.C is None or not plant.dt:
        raise ValueError("a noise gain needs a discrete system with outputs C")
    worst, r = 0.0, 0 if plant.integrated is None else len(plant.integrated)
    for A, B, C in zip(plant.A, plant.B, plant.C):
        if np.abs(np.linalg.eigvals(A - B @ K)).max() >= 1:
            return math.inf
        direct = -K @ np.linalg.pinv(C)
        into = B @ direct + np.pad(np.eye(r, len(C)), ((len(A) - r, 0), (0, 0)))
        worst = max(worst, math.hypot(h2_norm(A - B @ K, into, K, True), np.linalg.norm(direct)))
    return worst
