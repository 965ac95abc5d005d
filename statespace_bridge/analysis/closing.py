"""How a user's state-space plants and controller become the kind of loop that suits them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from polyrobust import checks
from polyrobust.analysis.loop import Loop, controller_for, loop_of
from polyrobust.analysis.polynomial_closing import close_polynomials
from polyrobust.controllers.controller import PID, BaseController, Controller, as_controller
from polyrobust.plants import interop
from polyrobust.plants.family import PlantFamily
from polyrobust.plants.plant import Plant
from statespace_bridge.analysis.output_feedback_loop import OutputFeedbackLoop, single_loop
from statespace_bridge.analysis.state_feedback_loop import StateFeedbackLoop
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


def output_loop(system: Systems, controller: OutputFeedback) -> OutputFeedbackLoop:
    """Close an output feedback in state space, after checking that it fits the system."""
    plant = regulated_plant(as_system(system))
    dt = checks.common_period([plant.dt, controller.dt], "the system and the controller")
    outputs, inputs = signal_counts(plant)
    driven, measured = controller.D.shape
    # A generalised plant has both an extra output z and an extra input w. Any other has neither.
    if measured > outputs or driven > inputs or (measured < outputs) != (driven < inputs):
        raise ValueError(
            f"the controller has {measured} measurements and {driven} inputs to drive, but the "
            f"system has {outputs} outputs and {inputs} inputs"
        )
    if is_entrywise(plant.described):
        return TransferMatrixLoop(plant.described, dt, controller)
    return OutputFeedbackLoop(plant.described, dt, controller)


@loop_of.register
def _state_feedback_loop(controller: StateFeedback, plants: Any) -> Loop:
    """Close a state feedback."""
    return StateFeedbackLoop.closing(plants, controller).simplest


@loop_of.register
def _output_feedback_loop(controller: OutputFeedback, plants: Any) -> Loop:
    """Close an output feedback. Transfer functions are not realised, so any dead time fits."""
    if isinstance(plants, Plant | PlantFamily) and controller.D.shape == (1, 1):
        loop = close_polynomials(plants, *polynomials(controller), controller.dt)
        return replace(loop, in_state_space=partial(output_loop, plants, controller))
    return output_loop(plants, controller).simplest


@controller_for.register
def _controller_for_a_system(plants: PolytopicSystem, controller: Any) -> BaseController:
    """Read a controller for state-space plants, where a plain array is a gain on the state."""
    if isinstance(controller, Controller):
        is_siso = has_outputs(plants) and signal_counts(plants) == (1, 1)
        if plants.dt and is_siso and not single_loop(plants):  # its poles crowd too near z = 1
            return from_polynomials(controller)
        return controller
    if isinstance(controller, BaseController):
        return controller
    if interop.is_system(controller):
        return _output_feedback_of(controller, plants.dt)
    if isinstance(controller, PID) or hasattr(controller, "verdict"):
        return as_controller(controller)  # raises an error that says what to pass
    return feedback_for(plants, gain_for(plants, controller))


def _output_feedback_of(system: Any, dt: float) -> OutputFeedback:
    """Read a python-control or SciPy system that acts on the error. A static one takes `dt`."""
    if hasattr(system, "num_array") and not system.issiso():
        raise ValueError("give a matrix of controllers in state space, so that its modes are known")
    data, its_dt = interop.read(system, "controller")
    A, B, C, D = data.matrices() if isinstance(data, interop.Transfer) else data
    return OutputFeedback(A, B, C, D, its_dt if len(A) and its_dt is not None else dt)


def plants_for(system: Any, controller: Any) -> Any:
    """Convert plants to a system, unless they and the controller are both fit for polynomials."""
    is_plain_gain = not (isinstance(controller, BaseController) or interop.is_system(controller))
    if isinstance(system, Plant | PlantFamily) and not is_plain_gain:
        return system
    return as_system(system)
