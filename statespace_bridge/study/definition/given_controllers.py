"""Read the controllers that a study lists for comparison."""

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
from statespace_bridge.families.polytopic_system import (
    PolytopicSystem,
    has_outputs,
)
from statespace_bridge.study.definition.schema import (
    Given,
)
from statespace_bridge.study.definition.study_plant import StudyPlant
from statespace_bridge.systems.matrices import matrix

Law = Controller | StateFeedback | OutputFeedback


def _as_table(entry: Any, plants: PlantFamily | PolytopicSystem) -> Any:
    """A controller of any kind, as a study file would give it."""
    if isinstance(entry, Mapping) and "controller" not in entry:
        return entry
    table = dict(entry) if isinstance(entry, Mapping) else {"controller": entry}
    law = table.pop("controller")
    if isinstance(law, PID):
        law = law.sample(plants.dt)
    elif not isinstance(law, BaseController):
        law = as_controller(law) if isinstance(plants, PlantFamily) else controller_for(plants, law)
    checks.common_period([plants.dt, law.dt], "the plants and a controller")
    return table | {k: v for k, v in controller_record(law).items() if k != "dt" and v is not None}


def _controllers(given: Given, plant: StudyPlant, default: str) -> list[tuple[str, Law]]:
    keys, name = set(given.given(*Given.model_fields)) - {"name"}, given.name or default
    if keys == {"published"}:
        if plant.rig is None or plant.dt != maglev.rig.DT:
            raise ValueError("published controllers are for model = 'maglev' at dt = 0.001")
        pids = {label: pid.sample(plant.dt) for label, pid in maglev.published_pids().items()}
        known: dict[str, Law] = {**maglev.published_gains(), **pids}
        chosen = [item for item in known.items() if given.published in ("all", item[0])]
        if not chosen:
            raise ValueError(f"published must be 'all' or one of {', '.join(map(repr, known))}")
        return chosen
    if keys in ({"q", "p"}, {"q", "p", "t"}):
        return [(name, Controller(given.q, given.p, plant.dt, t=given.t))]
    if "kp" in keys and keys <= {"kp", "ki", "kd", "tf"}:
        if plant.signals != (1, 1):
            outputs, inputs = plant.signals
            kp, ki, kd = (
                matrix(getattr(given, k) or np.zeros((inputs, outputs)), k, inputs, outputs)
                for k in ("kp", "ki", "kd")
            )
            lag = checks.number(given.tf or 0, "tf", 0, ends="[)")
            return [(name, PIDGains(kp, ki, kd, lag).sample(plant.dt))]
        return [(name, PID(**given.given(*keys)).sample(plant.dt))]
    if {"d"} <= keys <= {"a", "b", "c", "d", "bw", "dw"}:
        A, B, C = (M or [] for M in (given.a, given.b, given.c))
        return [(name, OutputFeedback(A, B, C, given.d, plant.dt, Bw=given.bw, Dw=given.dw))]
    if not {"k"} <= keys <= {"k", "w", "integrated"}:
        raise ValueError("give q and p; or K; or kp, ki and kd; or A, B, C and D; or published")
    if keys != {"k"}:
        law = StateFeedback(given.k, plant.dt, W=given.w, integrated=given.integrated)
        loop_for(plant.system, law)
        return [(name, law)]
    if plant.is_realised:
        raise ValueError(
            "K needs a plant given by matrices; for a gain on past outputs and inputs, give W or "
            "integrated too"
        )
    system = plant.system
    if matrix(given.k, "K", None, None).shape[1] > system.states and has_outputs(system):
        system = system.with_integrator()
    return [(name, feedback_for(system, gain_for(system, given.k)))]
