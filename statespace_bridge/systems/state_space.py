"""This module defines one state-space system, which is one plant of a `PolytopicSystem`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.plants import discretisation
from polyrobust.plants.discretisation import SamplingMethod
from polyrobust.plants.plant import Plant, from_matrices
from polyrobust.plants.uncertainty import Stacks, stacked, unstacked
from statespace_bridge.systems.matrices import Vertex, integrating, with_output
from statespace_bridge.systems.realisation import Layout


@dataclass(frozen=True, eq=False)
class System:
    """A system holds its matrices, and what a verdict must know of where they came from.

    Attributes
    ----------
    matrices : tuple of ndarray
        (A, B), or (A, B, C, D).
    dt : float
        The sampling period in seconds, True if there is none, or 0 in continuous time.
    integrated : ndarray or None
        The matrix whose product with the plant's state is integrated by the last states. The
        outputs stay those of the plant, which may be other signals.
    rounded : bool
        Whether the matrices were computed, and so are not exactly those that the user described.
    plant : Plant or None
        The transfer function that the matrices realise.
    layout : Layout or None
        The layout of the state, if that consists of the plant's past outputs and inputs.
    padded : bool
        Whether some of the states only add poles at z = 0, which the real plant lacks.
    unreduced : System or None
        The same system, still with the modes that only a tolerance found to be non-minimal.
    """

    matrices: Vertex
    dt: float
    integrated: Array | None = None
    rounded: bool = False
    plant: Plant | None = None
    layout: Layout | None = None
    padded: bool = False
    unreduced: System | None = None

    @classmethod
    def realising(cls, plant: Plant, layout: Layout) -> System:
        """Return the realisation of a plant that has past outputs and inputs as its state."""
        stacks = layout.realise(plant.b[None], plant.a[None])
        matrices = tuple(stack[0] for stack in stacks)
        rounded = plant.unrounded is not None
        return cls(matrices, plant.dt, rounded=rounded, plant=plant, layout=layout)

    @property
    def states(self) -> int:
        """Return the number of states, integrators included."""
        return len(self.matrices[0])

    @property
    def signals(self) -> tuple[int, int]:
        """Return the numbers of outputs, which is 0 if there is no C, and of inputs."""
        outputs = len(self.matrices[2]) if len(self.matrices) > 2 else 0
        inputs = self.matrices[1].shape[1]
        return outputs, inputs

    def with_output(self, C: Array) -> System:
        """Return the system with its outputs replaced by ``C x``."""
        matrices = with_output(self.matrices, C)
        if len(self.matrices) == 4 and all(map(np.array_equal, matrices[2:], self.matrices[2:])):
            return self
        unreduced = self.unreduced
        if unreduced is not None:  # C refers to the reduced states, so it has no outputs there
            unreduced = replace(unreduced, matrices=unreduced.matrices[:2])
        return replace(self, matrices=matrices, plant=None, layout=None, unreduced=unreduced)

    def with_integrator(self, C: Array) -> System:
        """Return the system with the integrals of ``C x`` appended to its state."""
        return replace(self, matrices=integrating(self.matrices, C, self.dt), integrated=C)

    def without_integrator(self) -> System:
        """Return the system without the states that `with_integrator` appended."""
        if self.integrated is None:
            return self
        A, B, C, D = self.matrices
        n = self.integrated.shape[1]
        return replace(self, matrices=(A[:n, :n], B[:n], C[:, :n], D), integrated=None)

    def sampled(self, dt: float, method: SamplingMethod) -> System:
        """Discretise a continuous system with a period of `dt` seconds."""
        unreduced = None if self.unreduced is None else self.unreduced.sampled(dt, method)
        matrices = discretisation.discretise_matrices(self.matrices, dt, method)
        return System(matrices, dt, rounded=True, unreduced=unreduced)

    def to_plant(self) -> Plant:
        """Return the transfer function of a discrete system with one input and one output."""
        return self.plant or from_matrices(self.matrices, self.dt)


@stacked.register
def _(example: System, systems: Sequence[System]) -> Stacks:
    """Stack each of the systems' matrices along a new first axis."""
    stacks = zip(*(system.matrices for system in systems))
    return tuple(checks.finite_array(stack, "vertices") for stack in stacks)


@unstacked.register
def _(example: System, stacks: Stacks) -> list[System]:
    """Return a system like `example` for each set of matrices in the stacks."""
    return [
        replace(example, matrices=matrices, plant=None, layout=None, unreduced=None)
        for matrices in zip(*stacks)
    ]
