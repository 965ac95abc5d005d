"""A family of state-space systems: a box of parameters, or the hull of some vertices' matrices."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import PlantFamily, checks, formatting
from polyrobust.checks import Array, Interval
from polyrobust.formulas.parameters import checked_ranges
from polyrobust.formulas.parser import Expression
from polyrobust.plants import interop
from polyrobust.plants.box import Box
from polyrobust.plants.discretisation import SamplingMethod
from polyrobust.plants.family import Plants, as_family
from polyrobust.plants.interop import LinearSystem
from polyrobust.plants.uncertainty import Family, Hull, Uncertainty, convex_weights
from statespace_bridge.families.conversions import (
    checked_hull,
    read_systems,
    sampled,
    shared_output,
    transfer_functions,
    with_integrators,
    with_outputs,
    without_integrators,
)
from statespace_bridge.families.system_reading import system_model
from statespace_bridge.systems.matrices import (
    matrix,
    require_realisable,
)
from statespace_bridge.systems.state_space import System
from statespace_bridge.systems.system_models import SystemModel
from statespace_bridge.transfer_matrix.entrywise import (
    EntrywiseModel,
    PlantMatrix,
    for_output_feedback,
    is_entrywise,
    without_dead_times,
)
from statespace_bridge.transfer_matrix.exact_realisation import LeastRealisation
from statespace_bridge.transfer_matrix.formula_matrix import TransferMatrix

Vertices = Plants | Iterable[Sequence[ArrayLike]]  # tuples from (A, B) to (A, B, C, D)
Entry = float | Expression
MatrixFormulas = Sequence[Entry | Sequence[Entry] | Sequence[Sequence[Entry]] | Array]


_FEW_STATES = 12


class PolytopicSystem(Family[System]):
    """Systems ``x+ = A x + B u``, ``y = C x + D u``: the hull of some vertices, or a box.

    Parameters
    ----------
    vertices : iterable
        Tuples ``(A, B)``, ``(A, B, C)`` or ``(A, B, C, D)``, or python-control or SciPy
        systems. Discrete transfer functions, or a `PlantFamily`, are realised with past outputs
        and inputs as the state, so the family stays the same, box and all.
    dt : float, optional
        For tuples: the sampling period, 0 for continuous time, or True (the default) for no
        period. Systems bring their own; continuous ones are sampled if `dt` is given.

    Attributes
    ----------
    A, B, C, D : ndarray
        One matrix per vertex along the first axis. C and D may be None. The vertices of a box are
        its corners, and are computed when they are asked for.
    integrated : ndarray or None
        The outputs whose integrals are the last states; see `with_integrator`.
    box : Box or None
        The real plants, where they are not the hull of the vertices. A verdict is about them.

    Examples
    --------
    >>> PolytopicSystem([([[1.1]], [[1]]), ([[0.9]], [[2]])], dt=0.1)
    PolytopicSystem of 2 vertices, A 1 x 1, B 1 x 1, dt = 0.1 s
    """

    def __init__(self, vertices: Vertices | Uncertainty[Any], dt: float | None = None) -> None:
        given = vertices if isinstance(vertices, Uncertainty) else read_systems(vertices, dt)
        self._described = for_output_feedback(given)

    @property
    def described(self) -> Uncertainty[Any]:
        return self._described

    @cached_property
    def uncertainty(self) -> Uncertainty[System]:  # type: ignore[override]
        """In state space. A transfer matrix is realised only when that is asked for."""
        plants = self.described
        if isinstance(plants, Box) and isinstance(plants.model, LeastRealisation):
            return replace(plants, model=plants.model.matrix)
        if not is_entrywise(plants):
            return plants
        return plants.converted(PlantMatrix.realised, plants.example.model.matrix)

    @property
    def integrated(self) -> Array | None:
        return self.described.example.integrated

    @classmethod
    def from_parameters(
        cls,
        model: MatrixFormulas | Callable[..., Sequence[ArrayLike] | LinearSystem],
        parameters: Mapping[str, Interval],
        *,
        dt: float | None = None,
        discrete: bool = False,
    ) -> PolytopicSystem:
        """Every system of a box of physical parameters.

        Parameters
        ----------
        model : tuple or callable
            ``(A, B)`` to ``(A, B, C, D)``, whose entries are numbers, text or SymPy expressions.
            Or the rows of a matrix of transfer functions: formulas in s, each with any dead time.
            Or a function that takes the parameters as keywords, and returns such matrices or a
            system. It is traced if it can be, as in `polyrobust.PlantFamily.from_parameters`.
        parameters : mapping of name to (low, high), or to a number
        dt : float
            The matrices are continuous, and are sampled at `dt`. 0 leaves them continuous.
        discrete : bool
            Whether the matrices are sampled already.

        Examples
        --------
        >>> PolytopicSystem.from_parameters(([["-1/T"]], [["1/T"]]), {"T": (1, 2)}, dt=0.1)
        PolytopicSystem of 2 vertices, A 1 x 1, B 1 x 1, dt = 0.1 s, from the box T in [1, 2]
        """
        if isinstance(parameters, Mapping) and not parameters:
            return cls(one_system(system_model(model, {}, dt, discrete)))
        ranges = checked_ranges(parameters)
        system = cls(Box(ranges, system_model(model, ranges, dt, discrete)))
        box = cast(Box[Any], system.described)
        for corner in box.limits.T:  # a few members show any fault of the model
            box.plant_at(corner)
        return system

    @property
    def A(self) -> Array:
        return self.uncertainty.stacks[0]

    @property
    def B(self) -> Array:
        return self.uncertainty.stacks[1]

    @property
    def C(self) -> Array | None:
        return self.uncertainty.stacks[2] if len(self.uncertainty.stacks) > 2 else None

    @property
    def D(self) -> Array | None:
        return self.uncertainty.stacks[3] if len(self.uncertainty.stacks) > 2 else None

    @property
    def vertices(self) -> tuple[tuple[Array, Array], ...]:
        """The pairs ``(A, B)``."""
        return tuple(zip(self.A, self.B))

    @property
    def states(self) -> int:
        return (
            self.described.example.states
            if is_entrywise(self.described)
            else self.uncertainty.example.states
        )

    @property
    def inputs(self) -> int:
        return self.described.example.signals[1]

    @property
    def center(self) -> PolytopicSystem:
        """The mean of the vertices."""
        return self.member(np.ones(len(self)))

    def member(self, weights: ArrayLike) -> PolytopicSystem:
        """The one system that mixes the vertices in proportion to `weights`."""
        return PolytopicSystem(self.uncertainty.mixed(convex_weights(weights, len(self))[None]))

    def with_integrator(self, C: ArrayLike | None = None) -> PolytopicSystem:
        """Append states v with ``v+ = v + C x - w``, or ``v' = C x - w`` in continuous time.

        `C` is by default the system's own, which the vertices must then share. The system keeps
        its outputs, whatever is integrated. If it has none, they become ``C x``.
        """
        if self.integrated is not None:
            raise ValueError("the system has its integrator already")
        outputs = (
            shared_output(self.uncertainty) if C is None else matrix(C, "C", None, self.states)
        )
        return PolytopicSystem(with_integrators(self.uncertainty, outputs))

    def without_integrator(self) -> PolytopicSystem:
        """The plant alone."""
        if self.integrated is None:
            return self
        return PolytopicSystem(without_integrators(self.uncertainty))

    def sample(self, dt: float, method: SamplingMethod = "zoh") -> PolytopicSystem:
        """Sample by ``"zoh"`` or ``"tustin"``. An integrator becomes a running sum.

        A continuous system between two vertices, once sampled, can lie outside the hull of the
        sampled vertices. So the result keeps those real plants as its `box`.
        """
        if self.dt:
            raise ValueError("the system is discrete already")
        step = checks.number(dt, "dt", 0)
        checks.choice(method, "method", get_args(SamplingMethod))
        result = PolytopicSystem(sampled(self.without_integrator().uncertainty, step, method))
        return result if self.integrated is None else result.with_integrator(self.integrated)

    def to_family(self, C: ArrayLike | None = None) -> PlantFamily:
        """The same plants as transfer functions, from the one input to the output `C`.

        An integrator is left out: on the polynomial side it belongs to the controller.
        """
        plant = regulated_plant(self)
        if not self.dt:
            raise ValueError("the system is continuous: sample it first")
        plants = plant.uncertainty
        if C is not None:
            plants = with_outputs(plants, matrix(C, "C", None, plant.states))
        if len(plants.example.matrices) < 4:
            raise ValueError("a transfer function needs an output: give C")
        interop.require_siso(self.inputs, len(plants.example.matrices[2]), "the system")
        return PlantFamily(transfer_functions(plants))

    def to_control(self) -> list[Any]:
        """Each vertex as a python-control ``StateSpace``; with no C, its outputs are its states."""
        import control

        n, m = self.states, self.inputs
        whole = [(*v, np.eye(n), np.zeros((n, m)))[:4] for v in zip(*self.uncertainty.stacks)]
        return [control.ss(*matrices, self.dt) for matrices in whole]

    def __repr__(self) -> str:
        n, m = self.states, self.inputs
        parts = [
            f"PolytopicSystem of {formatting.vertices(len(self))}",
            f"A {n} x {n}",
            f"B {n} x {m}",
        ]
        parts.append(formatting.period(self.dt))
        if self.integrated is not None:
            parts.append("with integrator")
        if self.box and self.box.uncertain:
            parts.append(f"from the box {self.box}")
        return ", ".join(parts)


Systems = PolytopicSystem | Vertices


def as_system(system: Systems) -> PolytopicSystem:
    """A single system, a list, or a `PlantFamily` serves wherever a polytope does."""
    return system if isinstance(system, PolytopicSystem) else PolytopicSystem(system)


@as_family.register
def _(plants: PolytopicSystem) -> PlantFamily:
    return plants.to_family()


def regulated_plant(system: PolytopicSystem) -> PolytopicSystem:
    """Return the plant alone, with one output for each reference of its integrators.

    Those are the plant's own outputs. Only where their number differs from that of the references
    do the integrated signals take their place, as when one of several sensors is regulated.
    """
    plant = system.without_integrator()
    integrated = system.integrated
    if integrated is None or signal_counts(plant)[0] == len(integrated):
        return plant
    return PolytopicSystem(with_outputs(plant.uncertainty, integrated))


def hull_of(vertices: Iterable[Any], dt: float) -> PolytopicSystem:
    """The system of these tuples of matrices."""
    return PolytopicSystem(checked_hull(vertices, dt))


def one_system(model: SystemModel) -> Hull[Any]:
    """Of a model with no parameters. A small one is realised: exact arithmetic settles its ties."""
    is_large = isinstance(model, TransferMatrix) and model.frame.states > _FEW_STATES
    kept = EntrywiseModel.of(cast(TransferMatrix, model), {}) if is_large else None
    return Hull([(kept or model)({})])


def joined(members: Iterable[System | PlantMatrix]) -> PolytopicSystem:
    """The system that has these vertices."""
    return PolytopicSystem(Hull(members))


def outline(system: PolytopicSystem) -> list[Any]:
    """The vertices, or a few members of a box."""
    return [member for _, member in system.described.outline]


def signal_counts(system: PolytopicSystem) -> tuple[int, int]:
    """The numbers of outputs and inputs."""
    if not has_outputs(system):
        raise ValueError("output feedback needs outputs: build the system with C")
    return system.described.example.signals


def has_outputs(system: PolytopicSystem) -> bool:
    return system.described.example.signals[0] > 0


def require_few_states(system: PolytopicSystem) -> None:
    """For a state feedback, whose gain acts on the states of any dead time too."""
    if system.states > checks.MAX_STATES:
        A = without_dead_times(system.described.example).matrices[0]
        own = int(np.count_nonzero(np.linalg.eigvals(A)))
        require_realisable(system.states, system.states - own, checks.MAX_STATES)
