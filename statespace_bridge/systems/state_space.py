"""One state-space system: a member of a `PolytopicSystem`."""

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
    """Its matrices, and what a verdict must know of where they came from.

    Attributes
    ----------
    integrated : ndarray or None
        The matrix whose product with the plant's state is integrated by the last states. The
        outputs stay those of the plant, which may be other signals.
    rounded : bool
        Whether the matrices were computed, and so are not just those that the user described.
    plant : Plant or None
        The transfer function that it realises.
    layout : Layout or None
        If its states are that plant's past outputs and inputs.
    padded : bool
        Whether some of its states only add poles at z = 0, which the real plant lacks.
    unreduced : System or None
        The same, before a tolerance took some of its modes for copies of others.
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
        matrices = tuple(stack[0] for stack in layout.realise(plant.b[None], plant.a[None]))
        return cls(matrices, plant.dt, None, plant.unrounded is not None, plant, layout)

    @property
    def states(self) -> int:
        return len(self.matrices[0])

    @property
    def signals(self) -> tuple[int, int]:
        """The numbers of outputs, which may be none, and of inputs."""
        return len(self.matrices[2]) if self.matrices[2:] else 0, self.matrices[1].shape[1]

    def with_output(self, C: Array) -> System:
        matrices = with_output(self.matrices, C)
        if len(self.matrices) == 4 and all(map(np.array_equal, matrices[2:], self.matrices[2:])):
            return self
        unreduced = self.unreduced and replace(self.unreduced, matrices=self.unreduced.matrices[:2])
        return replace(self, matrices=matrices, plant=None, layout=None, unreduced=unreduced)

    def with_integrator(self, C: Array) -> System:
        return replace(self, matrices=integrating(self.matrices, C, self.dt), integrated=C)

    def without_integrator(self) -> System:
        if self.integrated is None:
            return self
        A, B, C, D = self.matrices
        n = self.integrated.shape[1]
        return replace(self, matrices=(A[:n, :n], B[:n], C[:, :n], D), integrated=None)

    def sampled(self, dt: float, method: SamplingMethod) -> System:
        unreduced = self.unreduced and self.unreduced.sampled(dt, method)
        matrices = discretisation.sampled(self.matrices, dt, method)
        return System(matrices, dt, rounded=True, unreduced=unreduced)

    def to_plant(self) -> Plant:
        return self.plant or from_matrices(self.matrices, self.dt)


@stacked.register
def _(example: System, members: Sequence[System]) -> Stacks:
    stacks = zip(*(member.matrices for member in members))
    return tuple(checks.finite_array(stack, "vertices") for stack in stacks)


@unstacked.register
def _(example: System, stacks: Stacks) -> list[System]:
    return [
        replace(example, matrices=v, plant=None, layout=None, unreduced=None) for v in zip(*stacks)
    ]
