"""Read the controllers that a study lists for comparison, under ``[[controllers]]``.

The keys of a table tell which kind of controller it gives: published ones, an RST controller, a
PID, an output feedback in state-space form, or a state feedback.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from polyrobust import PID, Controller, checks
from polyrobust.analysis.loop import controller_for
from polyrobust.controllers.controller import BaseController, as_controller
from polyrobust.plants.family import PlantFamily
from statespace_bridge import maglev
from statespace_bridge.controllers.output_feedback import OutputFeedback, PIDGains
from statespace_bridge.controllers.state_feedback import (
    StateFeedback,
    feedback_for,
    gain_for,
    loop_for,
)
from statespace_bridge.export.state_space_storage import controller_record
from statespace_bridge.families.polytopic_system import PolytopicSystem, has_outputs
from statespace_bridge.study.definition.schema import Given
from statespace_bridge.study.definition.study_plant import StudyPlant
from statespace_bridge.systems.matrices import matrix

StudyController = Controller | StateFeedback | OutputFeedback


def read_controllers(
    table: Given, plant: StudyPlant, default_name: str
) -> list[tuple[str, StudyController]]:
    """Return the named controllers of one table. Only ``published`` can give more than one."""
    keys = set(table.given(*Given.model_fields)) - {"name"}
    if keys == {"published"}:
        return _published_controllers(table, plant)

    controller: StudyController
    if keys in ({"q", "p"}, {"q", "p", "t"}):
        controller = Controller(table.q, table.p, plant.dt, t=table.t)
    elif "kp" in keys and keys <= {"kp", "ki", "kd", "tf"}:
        controller = _discretised_pid(table, plant)
    elif "d" in keys and keys <= {"a", "b", "c", "d", "bw", "dw"}:
        A, B, C = (M or [] for M in (table.a, table.b, table.c))
        controller = OutputFeedback(A, B, C, table.d, plant.dt, Bw=table.bw, Dw=table.dw)
    elif keys == {"k"}:
        controller = _state_feedback_from_gain(table.k, plant)
    elif "k" in keys and keys <= {"k", "w", "integrated"}:
        controller = StateFeedback(table.k, plant.dt, W=table.w, integrated=table.integrated)
        loop_for(plant.system, controller)  # this raises if the controller does not fit the plant
    else:
        raise ValueError("give q and p; or K; or kp, ki and kd; or A, B, C and D; or published")
    return [(table.name or default_name, controller)]


def _published_controllers(table: Given, plant: StudyPlant) -> list[tuple[str, StudyController]]:
    """Return the maglev's published controller that the table names, or all of them."""
    if plant.rig is None or plant.dt != maglev.rig.DT:
        raise ValueError("published controllers are for model = 'maglev' at dt = 0.001")
    pids = {name: pid.sample(plant.dt) for name, pid in maglev.published_pids().items()}
    known: dict[str, StudyController] = {**maglev.published_gains(), **pids}
    chosen = [(name, known[name]) for name in known if table.published in ("all", name)]
    if not chosen:
        raise ValueError(f"published must be 'all' or one of {', '.join(map(repr, known))}")
    return chosen


def _discretised_pid(table: Given, plant: StudyPlant) -> StudyController:
    """Discretise the table's PID. For a MIMO plant its gains have the shape (inputs, outputs)."""
    if plant.signals == (1, 1):
        return PID(**table.given("kp", "ki", "kd", "tf")).sample(plant.dt)
    outputs, inputs = plant.signals
    kp, ki, kd = (
        matrix(getattr(table, key) or np.zeros((inputs, outputs)), key, inputs, outputs)
        for key in ("kp", "ki", "kd")
    )
    filter_time = checks.number(table.tf or 0, "tf", 0, ends="[)")
    return PIDGains(kp, ki, kd, filter_time).sample(plant.dt)


def _state_feedback_from_gain(K: Any, plant: StudyPlant) -> StateFeedback:
    """Return the feedback with the gain K. Columns beyond the states are for integrators."""
    if plant.is_realised:
        raise ValueError(
            "K needs a plant given by matrices; for a gain on past outputs and inputs, give W or "
            "integrated too"
        )
    system = plant.system
    columns = matrix(K, "K", None, None).shape[1]
    if columns > system.states and has_outputs(system):
        system = system.with_integrator()
    return feedback_for(system, gain_for(system, K))


def as_controller_table(entry: Any, plants: PlantFamily | PolytopicSystem) -> Any:
    """Return a controller of any kind as the table that a study file would give for it.

    `entry` is a controller, a table with one under the key ``controller``, or such a table already.
    """
    if isinstance(entry, Mapping) and "controller" not in entry:
        return entry
    table = dict(entry) if isinstance(entry, Mapping) else {"controller": entry}
    controller = table.pop("controller")
    if isinstance(controller, PID):
        controller = controller.sample(plants.dt)
    elif not isinstance(controller, BaseController):
        if isinstance(plants, PlantFamily):
            controller = as_controller(controller)
        else:
            controller = controller_for(plants, controller)
    checks.common_period([plants.dt, controller.dt], "the plants and a controller")
    for key, value in controller_record(controller).items():
        if key != "dt" and value is not None:
            table[key] = value
    return table
