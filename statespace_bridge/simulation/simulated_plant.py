"""To the simulator, every kind of plant is a set of runs that advance together by one sample.

A linear family has a run for each listed plant. A long dead time would need a state for each of its
samples, so it is kept in a ring buffer instead, unless a state feedback needs those states.
"""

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
from statespace_bridge.simulation.nonlinear import NonlinearPlant, Stepper, in_range, stepper
from statespace_bridge.systems.realisation import Layout
from statespace_bridge.transfer_matrix.entrywise import fractions_of, is_entrywise

_KEPT_DELAY = 2  # samples; with so many, the input reaches the output only through the state
_MAX_ENTRIES = 10 * checks.MAX_SAMPLES  # in the matrices A of all runs together


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each run's matrix by its vector: (runs, i, j) and (runs, j) give (runs, i)."""
    return np.einsum("rij,rj->ri", matrices, vectors)


@dataclass(frozen=True)
class SimulatedPlant:
    """A simulated plant serves a single simulation, since `advance` remembers delayed signals.

    Attributes
    ----------
    dt : float
        The period in seconds, or True if time is counted in samples.
    x0, u0 : ndarray, shapes (runs, states) and (runs, inputs)
        The working points.
    C, D : ndarray, shapes (runs, outputs, states) and (runs, outputs, inputs)
        The matrices of ``y = C x + D u``.
    limits : tuple or None
        The plant's own limits on its inputs.
    advance : callable
        ``advance(t, x, u)`` returns the states one sample later.
    valid : callable
        ``valid(x)`` is false for a run that has left the model's range.
    """

    dt: float
    x0: Array
    u0: Array
    C: Array
    D: Array
    limits: Any
    advance: Stepper
    valid: Callable[[Array], Any]

    @classmethod
    def of(cls, plant: Any, dt: float, needs_states: bool) -> SimulatedPlant:
        """Prepare a user's plant for a controller whose period is `dt`.

        If the controller `needs_states`, dead times stay in the state instead of in a buffer.
        """
        if not dt:
            raise ValueError(
                "the controller is continuous: design it on the sampled plant, or simulate its "
                "to_control() in python-control"
            )
        if isinstance(plant, NonlinearPlant):
            return cls._of_nonlinear(plant, dt)
        if isinstance(plant, Plant | PlantFamily):
            linear = _realise_polynomials(as_family(plant), needs_states)
        else:
            linear = _realise_system(as_system(plant), dt, needs_states)
        _, B, C, D = linear.stacks
        runs, states, inputs = B.shape
        return cls(
            dt=checks.common_period([linear.dt, dt], "the plant and the controller"),
            x0=np.zeros((runs, states)),
            u0=np.zeros((runs, inputs)),
            C=C,
            D=D,
            limits=None,
            advance=linear.stepper(),
            valid=lambda x: True,
        )

    @classmethod
    def _of_nonlinear(cls, plant: NonlinearPlant, dt: float) -> SimulatedPlant:
        """Prepare a nonlinear plant, which has the same C in every run and no feedthrough."""
        if dt is True:
            raise ValueError("a nonlinear plant needs a controller with a period, not dt=True")
        runs, inputs = plant.u0.shape
        outputs, states = plant.C.shape
        return cls(
            dt=dt,
            x0=plant.x0,
            u0=plant.u0,
            C=np.broadcast_to(plant.C, (runs, outputs, states)),
            D=np.zeros((runs, outputs, inputs)),
            limits=plant.limits,
            advance=stepper(plant, dt),
            valid=partial(in_range, plant),
        )


class _LinearRuns(NamedTuple):
    """Linear runs are stacks of (A, B, C, D), in which the updates of some states are delayed.

    `delays` has shape (runs, len(delayed_states)), and counts the extra samples.
    """

    stacks: Stacks
    dt: float
    delayed_states: Sequence[int] = ()
    delays: Array = np.zeros((0, 0), dtype=int)

    def stepper(self) -> Stepper:
        """Return a function that advances all runs, and must be called once for each sample."""
        A, B, *_ = self.stacks
        delays = self.delays
        delayed_states = list(self.delayed_states)
        length = delays.max(initial=0) + 1
        ring_buffer = np.zeros((length, *delays.shape))
        runs, columns = np.indices(delays.shape)
        samples = count()

        def advance(t: float, x: Array, u: Array) -> Array:
            """Update the states, and exchange the delayed ones for their earlier updates."""
            x = times(A, x) + times(B, u)
            k = next(samples)
            if delayed_states:
                ring_buffer[k % length] = x[:, delayed_states]
                x[:, delayed_states] = ring_buffer[(k - delays) % length, runs, columns]
            return x

        return advance


def _realise_polynomials(family: PlantFamily, needs_states: bool) -> _LinearRuns:
    """Realise each listed plant ``b / a``, moving most leading zeros of b into the buffer."""
    b, a = family.uncertainty.listed.stacks
    if needs_states:
        delays = np.zeros(len(b), dtype=int)
    else:
        leading_zeros = (b != 0).argmax(axis=1)
        delays = np.maximum(leading_zeros - _KEPT_DELAY, 0)
    advanced_b = np.array([np.roll(row, -delay) for row, delay in zip(b, delays)])
    plants: Hull[Plant] = Stacked((advanced_b, a))
    layout = Layout.of(plants, math.isqrt(_MAX_ENTRIES // plants.count))
    # The past inputs follow the past outputs in the state. The newest input is the one to delay.
    delayed_states = [layout.outputs] if delays.any() else []
    return _LinearRuns(layout.realise(*plants.stacks), family.dt, delayed_states, delays[:, None])


def _realise_system(system: PolytopicSystem, dt: float, needs_states: bool) -> _LinearRuns:
    """Realise each listed system or transfer matrix, and discretise a continuous one at `dt`."""
    if is_entrywise(system.described) and not needs_states:
        transfer_matrices = fractions_of(system.described.listed)
        realisations, delayed_states = zip(*(G.realised(separate=True) for G in transfer_matrices))
        stacks = tuple(np.array(matrices) for matrices in zip(*realisations))
        delays = np.maximum([G.samples - 1 for G in transfer_matrices], 0)
        return _LinearRuns(stacks, system.dt, delayed_states[0], delays)

    system = PolytopicSystem(regulated_plant(system).uncertainty.listed)
    if not system.dt and dt is not True:
        system = system.sample(dt)
    if system.C is None:
        raise ValueError("a simulation needs outputs: build the system with C")
    return _LinearRuns(system.uncertainty.stacks, system.dt)
