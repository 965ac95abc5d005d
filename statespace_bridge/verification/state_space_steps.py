"""The step responses of a loop in state space, in the forms that the core's proof takes.

A step is constant, so a continuous loop is discretised exactly by a zero-order hold. Its output at
a fraction of the way to the next sample is again linear in the state and the step. That fraction
becomes one more parameter of the box, in [0, 1], and so the proof covers every instant.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures import matrix_functions
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.plants.uncertainty import Hull
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.expansions import delta_powers
from polyrobust.specs.step_bounds import Source
from polyrobust.verification.step_subdomains import StepSubdomain
from polyrobust.verification.subdomains import MAX_MIXED, TOO_LARGE
from statespace_bridge.analysis.state_space_loop import Channel, EnclosedMatrices, StateSpaceLoop
from statespace_bridge.transfer_matrix.entrywise import is_entrywise
from statespace_bridge.verification.enclosed_plants import EnclosedPlant, EnclosedPlants

_MAX_AS_RATIOS = 12  # states; the determinant of more is too costly, and too loose
_MAX_PROBED_VERTICES = 50  # whose poles show how long the steps last; of more, the centre's do


def state_space_step_subdomains(loop: StateSpaceLoop, source: Source) -> list[StepSubdomain] | str:
    """Make one subdomain of a loop's whole family, or say why that fails."""
    plants = EnclosedPlants.of(loop.plants)
    if plants.uncertain_count >= MAX_MIXED:
        return TOO_LARGE
    channel: Channel = partial(loop.enclosed_channel, source)
    is_small = loop.plants.count <= _MAX_PROBED_VERTICES
    probes = loop.listed if is_small else loop.on(Hull([loop.plants.nominal]))
    poles = probes.poles
    if not loop.dt:
        poles = np.exp(poles * loop.time_step)
        plants = _discretised_loops(plants, channel, loop.time_step)
        channel = _already_closed
    if loop.degree <= _MAX_AS_RATIOS and not is_entrywise(loop.plants):
        return [_as_ratios(plants, channel, loop.degree)]
    enclose = partial(plants.system_matrix, channel)
    return [StepSubdomain.of_system_matrix(plants.limits, enclose, poles, probes.memory)]


def _already_closed(loop: EnclosedMatrices) -> EnclosedMatrices:
    """Serve as the channel of matrices that are those of the closed loop."""
    return loop


def _discretised_loops(plants: EnclosedPlants, channel: Channel, step: float) -> EnclosedPlants:
    """Turn a continuous loop's channel into a discrete system that is read between its samples."""

    def enclose(parameters: list[TaylorModel]) -> EnclosedPlant:
        *of_plant, fraction = parameters
        plant, _ = plants.enclose(of_plant)
        A, B, C, D = channel(plant)
        A = A * step
        B = B * step
        outputs = matrix_functions.later_outputs((A, B, C, D), fraction)
        return (*matrix_functions.hold(A, B), *outputs), ()

    return EnclosedPlants(np.vstack([plants.limits, [0, 1]]), enclose)


def _as_ratios(plants: EnclosedPlants, channel: Channel, states: int) -> StepSubdomain:
    """Write each signal as ``(C adj(z I - A) B + D det(z I - A)) / det(z I - A)``.

    The enclosed vector lists the coefficients of the determinant, and then those of each numerator,
    in powers of z - 1. So each of its entries multiplies one such power in one polynomial.
    """

    def enclose(low: Array, high: Array) -> tuple[TaylorModel, Array]:
        plant, _ = plants.enclose(TaylorModel.variables(low, high))
        A, B, C, D = channel(plant)
        numerators = []
        for stepped in range(B.shape[-1]):
            column = slice(stepped, stepped + 1)
            determinant, adjugate = matrix_functions.resolvent(A - np.eye(states), B[column])
            numerators.append(C @ adjugate + D[column] @ determinant)
        flat = TaylorModel.concatenate(numerators).mapped(lambda x: x.reshape(*x.shape[:2], -1))
        return TaylorModel.concatenate([determinant[0, :], flat]), np.ones(len(low), dtype=bool)

    corner = plants.limits[None, :, 0]
    coefficients, _ = enclose(corner, corner)
    polynomials = coefficients.shape[-1] // (states + 1)
    basis = Exact.of(np.kron(np.eye(polynomials)[..., None], delta_powers(states)))
    return StepSubdomain.of_ratios(plants.limits, enclose, basis[0], basis[1:])
