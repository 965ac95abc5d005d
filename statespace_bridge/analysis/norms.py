"""The closed loop of either kind of state-space controller: its noise gain and its sensitivity."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polyrobust.checks import Array
from statespace_bridge.analysis.measures import log_h2
from statespace_bridge.analysis.output import require_fit
from statespace_bridge.model.feedback import (
    Gain,
    StateFeedback,
    feedback_for,
    loop_for,
    signal_names,
    split_gains,
)
from statespace_bridge.model.interconnection import CHANNELS, Interconnection
from statespace_bridge.model.output import OutputFeedback
from statespace_bridge.model.response import frequencies, gains, h2_norm
from statespace_bridge.model.system import Systems, as_system, listable, matrix_stacks


def noise_gain(system: Systems, controller: Gain | OutputFeedback) -> float:
    """The RMS input per unit of white noise on the measured outputs, at the worst vertex.

    The noise enters the states that make up the outputs, and the integrators. Other sensors
    count as perfect, which flatters a state feedback beside an output feedback.
    """
    if isinstance(controller, OutputFeedback):
        if not controller.dt:
            raise ValueError("a noise gain needs a discrete system with outputs C")
        loops = _around_vertices(system, controller)
        if not all(loop.stable for loop in loops):
            return math.inf
        return max(math.exp(log_h2(loop, *CHANNELS["input"]).values[0]) for loop in loops)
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


def closed_loop(system: Systems, controller: Gain | OutputFeedback) -> list[Any]:
    """The loop around each vertex, as a ``StateSpace`` from ``w`` to ``y`` and ``u``.

    That of an output feedback has a second input, ``d``, which is added to the plant's.
    """
    import control

    if isinstance(controller, OutputFeedback):
        return [loop.to_control() for loop in _around_vertices(system, controller)]
    plant, K = loop_for(system, controller)
    law = controller if isinstance(controller, StateFeedback) else feedback_for(plant, K)
    on_w = split_gains(law).on_w
    r, references = 0 if plant.integrated is None else len(plant.integrated), on_w.shape[1]
    into_integrators = np.pad(-np.eye(r, references), ((plant.states - r, 0), (0, 0)))
    return [
        control.ss(
            G.A - G.B @ K,
            G.B @ on_w + into_integrators,
            np.vstack([G.C - G.D @ K, -K]),
            np.vstack([G.D @ on_w, on_w]),
            plant.dt,
            inputs=signal_names("w", references),
            outputs=signal_names("y", G.noutputs) + signal_names("u", plant.inputs),
        )
        for G in plant.to_control()
    ]


def _around_vertices(system: Systems, law: OutputFeedback) -> list[Interconnection]:
    plant = listable(as_system(system).without_integrator())
    require_fit(plant, law)
    return [Interconnection.of(vertex, law) for vertex in zip(*matrix_stacks(plant))]


def worst_sensitivity(system: Systems, controller: Gain | OutputFeedback) -> tuple[Array, Array]:
    """Frequencies per sample or per second, and the largest singular value at any vertex."""
    if isinstance(controller, OutputFeedback):
        dt = controller.dt
        loops = [loop.channel(*CHANNELS["output"]) for loop in _around_vertices(system, controller)]
    else:
        family, K = loop_for(system, controller)
        dt, one = family.dt, np.eye(family.inputs)
        loops = [(A - B @ K, B, -K, one) for A, B in listable(family).vertices]
    omega = frequencies(np.linalg.eigvals([loop[0] for loop in loops]).ravel(), dt)
    return omega, np.max([gains(A, B, C, D, omega, dt) for A, B, C, D in loops], axis=0)
