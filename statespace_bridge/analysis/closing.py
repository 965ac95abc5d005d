"""How a user's plants and controller become a loop."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from polyrobust import checks
from polyrobust.analysis.loop import Loop, controller_for, loop_of
from polyrobust.analysis.polynomial_loop import PolynomialLoop
from polyrobust.controllers.controller import PID, BaseController, Controller, as_controller
from polyrobust.plants import interop
from polyrobust.plants.family import PlantFamily
from polyrobust.plants.plant import Plant
from statespace_bridge.analysis.feedback_loops import (
    OutputFeedbackLoop,
    StateFeedbackLoop,
    single_loop,
)
from statespace_bridge.analysis.transfer_matrix_loop import TransferMatrixLoop
from statespace_bridge.controllers.output_feedback import (
    OutputFeedback,
    from_polynomials,
    polynomials,
)
from statespace_bridge.controllers.state_feedback import StateFeedback, feedback_for, gain_for
from statespace_bridge.families.polytopic_system import (
    PolytopicSystem,
    Systems,
    as_system,
    has_outputs,
    regulated_plant,
    signal_counts,
)
from statespace_bridge.transfer_matrix.entrywise import is_entrywise


def output_loop(system: Systems, law: OutputFeedback) -> OutputFeedbackLoop:
    plant = regulated_plant(as_system(system))
    dt = checks.common_period([plant.dt, law.dt], "the system and the controller")
    (outputs, inputs), (m, p) = signal_counts(plant), law.D.shape
    if p > outputs or m > inputs or (p < outputs) != (m < inputs):
        raise ValueError(
            f"the controller has {p} measurements and {m} inputs to drive, but the system has "
            f"{outputs} outputs and {inputs} inputs"
        )
    kind = TransferMatrixLoop if is_entrywise(plant.described) else OutputFeedbackLoop
    return kind(plant.described, dt, law)


@loop_of.register
def _(law: StateFeedback, plants: Any) -> Loop:
    return StateFeedbackLoop.closing(plants, law).simplest


@loop_of.register
def _(law: OutputFeedback, plants: Any) -> Loop:
    if isinstance(plants, Plant | PlantFamily) and law.D.shape == (1, 1):  # of any dead time
        loop = PolynomialLoop.around(plants, *polynomials(law), law.dt)
        return replace(loop, matrices=partial(output_loop, plants, law))
    return output_loop(plants, law).simplest


@controller_for.register
def _(plants: PolytopicSystem, controller: Any) -> BaseController:
    if isinstance(controller, Controller):
        crowded = (
            has_outputs(plants) and signal_counts(plants) == (1, 1) and not single_loop(plants)
        )
        return from_polynomials(controller) if plants.dt and crowded else controller
    if isinstance(controller, BaseController):
        return controller
    if interop.is_system(controller):
        return from_system(controller, plants.dt)
    if isinstance(controller, PID) or hasattr(controller, "verdict"):
        return as_controller(controller)  # which says what to pass
    return feedback_for(plants, gain_for(plants, controller))


def from_system(controller: Any, dt: float) -> OutputFeedback:
    """A python-control or SciPy system that acts on the error. A static one takes the period."""
    if hasattr(controller, "num_array") and not controller.issiso():
        raise ValueError("give a matrix of controllers in state space, so that its modes are known")
    data, own = interop.read(controller, "controller")
    matrices = data.matrices() if isinstance(data, interop.Transfer) else data
    return OutputFeedback(*matrices, own if len(matrices[0]) and own is not None else dt)


def plants_for(system: Any, controller: Any) -> Any:
    """As a system, unless the plants and the controller are both fit for polynomials."""
    is_law = isinstance(controller, BaseController) or interop.is_system(controller)
    return system if is_law and isinstance(system, Plant | PlantFamily) else as_system(system)
