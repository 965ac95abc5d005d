"""A plant as the simulator sees it: some runs that advance together, one sample at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.plants.family import PlantFamily, as_family
from polyrobust.plants.plant import Plant
from polyrobust.plants.uncertainty import Hull, Stacked, Stacks
from statespace_bridge.families.polytopic_system import PolytopicSystem, as_system, regulated_plant
from statespace_bridge.simulation.nonlinear import NonlinearPlant, in_range, stepper
from statespace_bridge.systems.realisation import Layout
from statespace_bridge.transfer_matrix.entrywise import fractions_of, is_entrywise

_KEPT_DELAY = 2  # samples; with so many, the input reaches the output only through the state


def times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("rij,rj->ri", matrices, vectors)


@dataclass(frozen=True)
class SimulatedPlant:
    """Every array has one row per run. It serves one simulation."""

    dt: float
    x0: Array
    u0: Array
    C: Array
    D: Array
    limits: Any
    advance: Callable[[float, Array, Array], Array]
    valid: Callable[[Array], Any]

    @classmethod
    def of(cls, plant: Any, dt: float, by_state: bool) -> SimulatedPlant:
        """Unless a law feeds them back `by_state`, dead times are kept in a queue."""
        if not dt:
            raise ValueError(
                "the controller is continuous: design it on the sampled plant, or simulate its "
                "to_control() in python-control"
            )
        if isinstance(plant, NonlinearPlant):
            if dt is True:
                raise ValueError("a nonlinear plant needs a controller with a period, not dt=True")
            C = np.broadcast_to(plant.C, (len(plant.x0), *plant.C.shape))
            D = np.zeros((*C.shape[:2], plant.u0.shape[1]))
            advance, valid = stepper(plant, dt), partial(in_range, plant)
            return cls(dt, plant.x0, plant.u0, C, D, plant.limits, advance, valid)
        if isinstance(plant, Plant | PlantFamily):
            linear = _of_polynomials(as_family(plant), by_state)
        else:
            linear = _of_system(as_system(plant), dt, by_state)
        _, B, C, D = linear.stacks
        period = checks.common_period([linear.dt, dt], "the plant and the controller")
        x0, u0 = np.zeros(B.shape[:2]), np.zeros(B.shape[::2])
        return cls(period, x0, u0, C, D, None, linear.stepper(), lambda x: True)


class _Linear(NamedTuple):
    """What enters the states `late` waits so many more samples, by run and state."""

    stacks: Stacks
    dt: float
    late: Sequence[int] = ()
    waits: Array = np.zeros((0, 0), dtype=int)

    def stepper(self) -> Callable[[float, Array, Array], Array]:
        (A, B, *_), waits, late = self.stacks, self.waits, list(self.late)
        queue, samples = np.zeros((waits.max(initial=0) + 1, *waits.shape)), count()
        runs, states = np.indices(waits.shape)

        def advance(t: float, x: Array, u: Array) -> Array:
            x, now = times(A, x) + times(B, u), next(samples)
            if late:
                queue[now % len(queue)] = x[:, late]
                x[:, late] = queue[(now - waits) % len(queue), runs, states]
            return x

        return advance


def _of_polynomials(family: PlantFamily, by_state: bool) -> _Linear:
    b, a = family.uncertainty.listed.stacks
    waits = np.maximum((b != 0).argmax(axis=1) - _KEPT_DELAY, 0) * (not by_state)
    short: Hull[Plant] = Stacked((np.array(list(map(np.roll, b, -waits))), a))
    layout = Layout.of(short, math.isqrt(10 * checks.MAX_SAMPLES // short.count))
    late = [layout.outputs] if waits.any() else []
    return _Linear(layout.realise(*short.stacks), family.dt, late, waits[:, None])


def _of_system(system: PolytopicSystem, dt: float, by_state: bool) -> _Linear:
    if is_entrywise(system.described) and not by_state:
        members = fractions_of(system.described.listed)
        matrices, late = zip(*(G.realised(separate=True) for G in members))
        waits = np.maximum([G.samples - 1 for G in members], 0)
        return _Linear(tuple(map(np.array, zip(*matrices))), system.dt, late[0], waits)
    system = PolytopicSystem(regulated_plant(system).uncertainty.listed)
    system = system.sample(dt) if not system.dt and dt is not True else system
    if system.C is None:
        raise ValueError("a simulation needs outputs: build the system with C")
    return _Linear(system.uncertainty.stacks, system.dt)
