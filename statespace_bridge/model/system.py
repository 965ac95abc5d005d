"""A family of state-space systems: a box of parameters, or the hull of some vertices' matrices."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import Plant, PlantFamily, checks
from polyrobust.checks import Array, Interval
from polyrobust.model import sampling, systems, text
from polyrobust.model.box import Box, Parameters, checked_ranges, far_apart
from polyrobust.model.family import Plants, convex_weights, family_of_box, listed
from polyrobust.model.mixture import Mixture
from polyrobust.model.parametric import StateModel
from polyrobust.model.parser import Expression
from polyrobust.model.sampling import SamplingMethod
from polyrobust.model.systems import LinearSystem
from statespace_bridge.model.matrices import (
    Vertex,
    checked_vertex,
    matrix,
    with_integrals,
    with_output,
)
from statespace_bridge.model.parametric import PlantModel, Realised, matrices_at, state_model
from statespace_bridge.model.realisation import Layout
from statespace_bridge.model.transfer_matrix import realised

Vertices = Plants | Iterable[Sequence[ArrayLike]]  # tuples from (A, B) to (A, B, C, D)
Entry = float | Expression
MatrixFormulas = Sequence[Entry | Sequence[Entry] | Sequence[Sequence[Entry]] | Array]

_FIRST_MEMBERS = 8  # of a box; a design starts from this many


@dataclass(frozen=True, init=False, eq=False, repr=False)
class PolytopicSystem:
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

    dt: float
    integrated: Array | None
    box: Box[PolytopicSystem] | None

    def __init__(self, vertices: Vertices, dt: float | None = None) -> None:
        vars(self).update(vars(_read(vertices, dt)))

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
            fixed = state_model(model, {}, dt, discrete)
            return hull_of([fixed.matrices({})], fixed.dt)
        ranges = checked_ranges(parameters)
        return system_of_box(Box(ranges, SystemModel(state_model(model, ranges, dt, discrete))))

    @cached_property
    def _stacks(self) -> Vertex:
        assert self.box is not None
        return tuple(matrix_stacks(joined(map(self.box.member, self.box.corners))))

    @cached_property
    def _example(self) -> Array:
        """One B, for its shape."""
        return (self.box.member(self.box.centre) if model_of(self) and self.box else self).B[0]

    @property
    def A(self) -> Array:
        return self._stacks[0]

    @property
    def B(self) -> Array:
        return self._stacks[1]

    @property
    def C(self) -> Array | None:
        return self._stacks[2] if len(self._stacks) > 2 else None

    @property
    def D(self) -> Array | None:
        return self._stacks[3] if len(self._stacks) > 2 else None

    @property
    def vertices(self) -> tuple[tuple[Array, Array], ...]:
        """The pairs ``(A, B)``."""
        return tuple(zip(self.A, self.B))

    @property
    def states(self) -> int:
        return len(self._example)

    @property
    def inputs(self) -> int:
        return int(self._example.shape[1])

    @property
    def center(self) -> PolytopicSystem:
        """The mean of the vertices."""
        return self.member(np.ones(len(self)))

    def member(self, weights: ArrayLike) -> PolytopicSystem:
        """The one system that mixes the vertices in proportion to `weights`."""
        return mixtures(self, convex_weights(weights, len(self))[None])

    def with_integrator(self, C: ArrayLike | None = None) -> PolytopicSystem:
        """Append states v with ``v+ = v + C x - w``, or ``v' = C x - w`` in continuous time.

        `C` is by default the system's own, which the vertices must then share.
        """
        if self.integrated is not None:
            raise ValueError("the system has its integrator already")
        if C is None:
            some = joined(first_members(self)) if model_of(self) else self
            if some.C is None:
                raise ValueError("integral action needs an output: give C")
            if np.any(some.D):
                raise ValueError("integral action is on C x, but the output has direct feedthrough")
            if np.any(some.C[0] != some.C):
                raise ValueError("the vertices' C differ: give the one C to integrate")
            C = some.C[0]
        outputs = matrix(C, "C", None, self.states)
        if (model := model_of(self)) and self.box:
            return system_of_box(replace(self.box, model=SystemModel(model.plant, outputs, True)))
        return _changed(self, partial(_integrating, outputs, self.dt), outputs)

    def without_integrator(self) -> PolytopicSystem:
        """The plant alone."""
        if (outputs := self.integrated) is None:
            return self
        if (model := model_of(self)) and self.box:
            return system_of_box(replace(self.box, model=SystemModel(model.plant, outputs)))
        n = outputs.shape[1]
        return _changed(self, lambda v: with_output((v[0][:n, :n], v[1][:n]), outputs), None)

    def sample(self, dt: float, method: SamplingMethod = "zoh") -> PolytopicSystem:
        """Sample by ``"zoh"`` or ``"tustin"``. An integrator becomes a running sum.

        A continuous system between two vertices, once sampled, can lie outside the hull of the
        sampled vertices. So the result keeps those real plants as its `box`.
        """
        if self.dt:
            raise ValueError("the system is discrete already")
        step = checks.number(dt, "dt", 0)
        checks.choice(method, "method", get_args(SamplingMethod))
        plant = self.without_integrator()
        box, model = as_box(plant)
        if box is None:
            result = _changed(plant, partial(sampling.sampled, dt=step, method=method), None, step)
        else:
            sampled = SystemModel(replace(model, dt=step, method=method))
            result = system_of_box(replace(box, model=sampled))
        return result if self.integrated is None else result.with_integrator(self.integrated)

    def to_family(self, C: ArrayLike | None = None) -> PlantFamily:
        """The same plants as transfer functions, from the one input to the output `C`.

        An integrator is left out: on the polynomial side it belongs to the controller.
        """
        plant = self.without_integrator()
        if not self.dt:
            raise ValueError("the system is continuous: sample it first")
        output = None if C is None else matrix(C, "C", None, plant.states)
        measured = nominal_system(plant).C if output is None else output
        if measured is None:
            raise ValueError("a transfer function needs an output: give C")
        systems.require_siso(self.inputs, measured.shape[-2], "the system")
        return _transfer_functions(plant, output)

    def to_control(self) -> list[Any]:
        """Each vertex as a python-control ``StateSpace``; with no C, its outputs are its states."""
        import control

        n, m = self.states, self.inputs
        whole = [(*v, np.eye(n), np.zeros((n, m)))[:4] for v in zip(*matrix_stacks(self))]
        return [control.ss(*matrices, self.dt) for matrices in whole]

    def __len__(self) -> int:
        return self.box.corner_count if self.box and self.box.model else len(self.A)

    def __repr__(self) -> str:
        n, m = self.states, self.inputs
        parts = [f"PolytopicSystem of {text.vertices(len(self))}", f"A {n} x {n}", f"B {n} x {m}"]
        parts.append(text.period(self.dt))
        if self.integrated is not None:
            parts.append("with integrator")
        if str(self.box or ""):
            parts.append(f"from the box {self.box}")
        return ", ".join(parts)


Systems = PolytopicSystem | Vertices


@dataclass(frozen=True, eq=False)
class SystemModel:
    """The model of a system's box: a plant, perhaps with other outputs, and their integrals."""

    plant: PlantModel
    output: Array | None = None
    integrates: bool = False

    @property
    def integrated(self) -> Array | None:
        return self.output if self.integrates else None

    def __call__(self, parameters: Parameters) -> PolytopicSystem:
        vertex = self.plant.matrices(parameters)
        if self.output is not None:
            vertex = with_output(vertex, self.output)
        if self.integrated is not None:
            vertex = _integrating(self.integrated, self.plant.dt, vertex)
        return hull_of([vertex], self.plant.dt, self.integrated)


def as_system(system: Systems) -> PolytopicSystem:
    """A single system, a list, or a `PlantFamily` serves wherever a polytope does."""
    return system if isinstance(system, PolytopicSystem) else PolytopicSystem(system)


def hull_of(
    vertices: Iterable[Any],
    dt: float,
    integrated: Array | None = None,
    box: Box[PolytopicSystem] | None = None,
) -> PolytopicSystem:
    """A system of these vertices. Its last states are the integrals of `integrated`, if any."""
    checked = [checked_vertex(vertex, f"vertex {j}") for j, vertex in enumerate(vertices)]
    for j, vertex in enumerate(checked):
        shapes = [[m.shape for m in v] for v in (checked[0], vertex)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"vertex {j} has shapes {shapes[1]}, but vertex 0 has {shapes[0]}")
    stacks = tuple(checks.finite_array(stack, "vertices") for stack in zip(*checked))
    system = object.__new__(PolytopicSystem)
    vars(system).update(_stacks=stacks, dt=dt, integrated=integrated, box=box)
    return system


def system_of_box(box: Box[PolytopicSystem]) -> PolytopicSystem:
    """The system of a box that has a model. A few members show any fault of it."""
    system, (some, *_) = object.__new__(PolytopicSystem), map(box.member, box.limits.T)
    vars(system).update(dt=some.dt, integrated=some.integrated, box=box)
    return system


def model_of(system: PolytopicSystem) -> SystemModel | None:
    model = system.box.model if system.box else None
    return model if isinstance(model, SystemModel) else None


def matrix_stacks(system: PolytopicSystem) -> list[Array]:
    """A and B, and C and D if there are outputs."""
    return [stack for stack in (system.A, system.B, system.C, system.D) if stack is not None]


def joined(parts: Iterable[PolytopicSystem]) -> PolytopicSystem:
    """The hull of the vertices of several systems."""
    parts = list(parts)
    vertices = (vertex for part in parts for vertex in zip(*matrix_stacks(part)))
    return hull_of(vertices, parts[0].dt, parts[0].integrated)


def mixtures(system: PolytopicSystem, weights: Array) -> PolytopicSystem:
    """The system that has one vertex for each row of convex `weights`."""
    mixed = zip(*(np.tensordot(weights, stack, 1) for stack in matrix_stacks(system)))
    return hull_of(mixed, system.dt, system.integrated)


def dynamics_at(box: Box[PolytopicSystem], points: Array) -> tuple[Array, Array]:
    """Stacks of A and B at many points. For a search: rounding differs from `Box.member`'s."""
    model = box.model
    if isinstance(model, SystemModel) and (found := matrices_at(model.plant, box, points)):
        if model.integrated is None:
            return found[0], found[1]
        return with_integrals(found[0], found[1], model.integrated, model.plant.dt)
    members = [box.member(point) for point in points]
    return np.vstack([member.A for member in members]), np.vstack([member.B for member in members])


def first_points(box: Box[PolytopicSystem]) -> Array:
    """Where a design starts: at the vertices that were given, at a few corners, or far apart."""
    if box.mixture or box.corner_count <= 2 * _FIRST_MEMBERS:
        return box.corners
    entries = np.concatenate(dynamics_at(box, box.points), axis=2)
    return box.points[far_apart(entries.reshape(len(entries), -1), _FIRST_MEMBERS)]


def first_members(system: PolytopicSystem) -> list[PolytopicSystem]:
    """The systems at `first_points`, or the vertices of a hull, each on its own."""
    if system.box and system.box.model:
        return list(map(system.box.member, first_points(system.box)))
    return [hull_of([v], system.dt, system.integrated) for v in zip(*matrix_stacks(system))]


def listable(system: PolytopicSystem) -> PolytopicSystem:
    """The system or, if its box has too many corners to list, a few members in their place."""
    return system if len(system) <= checks.MAX_VERTICES else joined(first_members(system))


def nominal_system(system: PolytopicSystem) -> PolytopicSystem:
    """The system at the centre of the box, or else the mean of the vertices."""
    box = system.box
    return box.member(box.centre) if box and box.model and not box.mixture else system.center


def _integrating(outputs: Array, dt: float, vertex: Vertex) -> Vertex:
    measured = np.pad(outputs, ((0, 0), (0, len(outputs))))
    return with_output(with_integrals(vertex[0], vertex[1], outputs, dt), measured)


def _changed(
    system: PolytopicSystem,
    change: Callable[[Vertex], Vertex],
    integrated: Array | None,
    dt: float | None = None,
) -> PolytopicSystem:
    """With each vertex changed, and each plant that a box without a model has stored."""
    box = system.box
    if box is not None:
        box = replace(
            box, stored=tuple((at, _changed(s, change, integrated, dt)) for at, s in box.stored)
        )
    vertices = map(change, zip(*matrix_stacks(system)))
    return hull_of(vertices, system.dt if dt is None else dt, integrated, box)


def _transfer_functions(plant: PolytopicSystem, output: Array | None) -> PlantFamily:
    own, (box, model) = model_of(plant), as_box(plant)
    if output is not None:
        model = replace(model, output=output)
    if own and isinstance(own.plant, Realised):
        newest_output = np.eye(1, plant.states) * (not own.plant.layout.age)
        if model.output is None or np.array_equal(model.output, newest_output):
            return family_of_box(own.plant.plants)
    if box is not None and (own or not _polynomials_are_a_hull(plant)):
        return family_of_box(replace(box, model=model))

    def transfer(system: PolytopicSystem) -> list[Plant]:
        vertices: Any = zip(*matrix_stacks(system))
        chosen: Any = (v if output is None else with_output(v, output) for v in vertices)
        return [Plant(*sampling.from_discrete(vertex), plant.dt) for vertex in chosen]

    if plant.box is None:
        return PlantFamily(transfer(plant))
    stored = tuple((at, transfer(system)[0]) for at, system in plant.box.stored)
    return family_of_box(Box(plant.box.ranges, None, stored), transfer(plant))


def as_box(plant: PolytopicSystem) -> tuple[Box[Any] | None, StateModel]:
    """A plant without integrators as a box and its matrices. One vertex, or no model, has none."""
    if model := model_of(plant):
        return plant.box, as_state_model(model)
    mixture = Mixture(tuple(matrix_stacks(plant)))
    box: Box[Any] = Box(mixture.ranges, None, mixture=mixture)
    return box if len(plant) > 1 and not plant.box else None, StateModel(mixture, plant.dt)


def as_state_model(model: SystemModel) -> StateModel:
    """The plant's matrices with the model's outputs, and without its integrators."""
    if isinstance(model.plant, StateModel):
        return replace(model.plant, output=model.output)
    return StateModel(partial(_realised, model.plant), model.plant.dt, output=model.output)


def _realised(plant: PlantModel, parameters: Parameters) -> list[Array]:
    return list(plant.matrices(parameters))


def _polynomials_are_a_hull(system: PolytopicSystem) -> bool:
    """A determinant is linear in one row or column, so it is if only one of them varies."""
    varies = [np.ptp(stack, axis=0) > 0 for stack in matrix_stacks(system)]
    entries = np.block([varies[:2], varies[2:]] if len(varies) > 2 else varies)
    return bool(min(entries.any(axis=0).sum(), entries.any(axis=1).sum()) <= 1)


def _read(vertices: Any, dt: float | None) -> PolytopicSystem:
    wanted = None if dt is None else checks.period(dt, continuous=True)
    if isinstance(vertices, PlantFamily):
        return _realisation(PlantFamily(vertices, dt=wanted) if wanted else vertices)
    given = listed(vertices, "vertices")
    if not any(isinstance(v, Plant) or systems.is_system(v) for v in given):
        return hull_of(given, True if wanted is None else wanted)
    read = [_read_one(vertex, alone=len(given) == 1) for vertex in given]
    fractions = [not isinstance(data, tuple) for data, _ in read]
    own = checks.common_period([dt or 0.0 for _, dt in read], "the vertices")
    if any(fractions) and not all(fractions):
        raise ValueError("vertices mixes transfer functions and state space, whose states differ")
    if any(fractions) and (own or wanted):
        return _realisation(PlantFamily(given, dt=wanted))
    matrices = [data.matrices() if isinstance(data, systems.Transfer) else data for data, _ in read]
    if own == 0 and wanted:
        return hull_of(matrices, 0.0).sample(wanted)
    return hull_of(
        matrices, own if wanted is None else checks.common_period([own, wanted], "vertices and dt")
    )


def _read_one(system: Any, alone: bool) -> tuple[Any, float | None]:
    if isinstance(system, Plant):
        return system, system.dt
    if hasattr(system, "num_array") and not system.issiso():
        return realised(system, minimal=alone), systems.read(system[0, 0], "vertices")[1]
    return systems.read(system, "vertices")


def _realisation(family: PlantFamily) -> PolytopicSystem:
    layout, box = Layout.of(family), family.box
    converted: Any = box
    if box and box.model:
        return system_of_box(
            replace(converted, model=SystemModel(Realised(box, layout, family.dt)))
        )

    def in_state_space(plants: PlantFamily, box: Any = None) -> PolytopicSystem:
        return hull_of(zip(*layout.realise(plants.b, plants.a)), family.dt, box=box)

    if box:
        converted = replace(
            converted, stored=tuple((at, in_state_space(PlantFamily(G))) for at, G in box.stored)
        )
    return in_state_space(family, converted)
