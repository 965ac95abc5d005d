"""A family of state-space systems: the convex hull of its vertices' matrices."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import Plant, PlantFamily, checks
from polyrobust.checks import Array
from polyrobust.model import sampling, systems, text
from polyrobust.model.family import Plants, convex_weights, listed
from statespace_bridge.model.realisation import realise

SamplingMethod = Literal["zoh", "tustin"]
Vertices = Plants | Iterable[Sequence[ArrayLike]]  # tuples from (A, B) to (A, B, C, D)


def matrix(value: ArrayLike, name: str, rows: int | None, columns: int | None) -> Array:
    """A finite matrix of the given shape. A flat list is a column if only `rows` is given."""
    array = checks.finite_array(value, name)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if columns is None and rows is not None else (1, -1))
    if array.ndim > 2 or rows not in (None, len(array)) or columns not in (None, array.shape[1]):
        wanted = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise ValueError(f"{name} must have shape ({wanted}), not {np.shape(value)}")
    checks.within_limit(max(array.shape), checks.MAX_STATES, f"the size of {name}")
    return array


@dataclass(frozen=True, init=False, eq=False, repr=False)
class PolytopicSystem:
    """All convex combinations of some systems ``x+ = A x + B u``, ``y = C x + D u``.

    Parameters
    ----------
    vertices : iterable
        Tuples ``(A, B)``, ``(A, B, C)`` or ``(A, B, C, D)``, or python-control or SciPy
        systems. Discrete transfer functions, or a `PlantFamily`, are realised with past outputs
        and inputs as the state, so the hull of matrices is their hull of plants.
    dt : float, optional
        For tuples: the sampling period, 0 for continuous time, or True (the default) for no
        period. Systems bring their own; continuous ones are sampled if `dt` is given.

    Attributes
    ----------
    A, B, C, D : ndarray
        One matrix per vertex along the first axis. C and D may be None.
    integrated : ndarray or None
        The outputs whose integrals are the last states; see `with_integrator`.

    Examples
    --------
    >>> PolytopicSystem([([[1.1]], [[1]]), ([[0.9]], [[2]])], dt=0.1)
    PolytopicSystem of 2 vertices, A 1 x 1, B 1 x 1, dt = 0.1 s
    """

    A: Array
    B: Array
    C: Array | None
    D: Array | None
    dt: float
    integrated: Array | None

    def __init__(self, vertices: Vertices, dt: float | None = None) -> None:
        given, period = _read(vertices, dt)
        checked = [_vertex(vertex, j) for j, vertex in enumerate(given)]
        for j, vertex in enumerate(checked):
            shapes = [[m.shape for m in v] for v in (checked[0], vertex)]
            if shapes[0] != shapes[1]:
                raise ValueError(f"vertex {j} has shapes {shapes[1]}, but vertex 0 has {shapes[0]}")
        stacks = [checks.finite_array(stack, "vertices") for stack in zip(*checked)]
        for name, stack in zip("ABCD", [*stacks, None, None]):
            object.__setattr__(self, name, stack)
        object.__setattr__(self, "dt", period)
        object.__setattr__(self, "integrated", None)

    @property
    def vertices(self) -> tuple[tuple[Array, Array], ...]:
        """The pairs ``(A, B)``."""
        return tuple(zip(self.A, self.B))

    @property
    def states(self) -> int:
        return int(self.B.shape[1])

    @property
    def inputs(self) -> int:
        return int(self.B.shape[2])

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
            if self.C is None:
                raise ValueError("integral action needs an output: give C")
            if np.any(self.D):
                raise ValueError("integral action is on C x, but the output has direct feedthrough")
            if np.any(self.C[0] != self.C):
                raise ValueError("the vertices' C differ: give the one C to integrate")
            C = self.C[0]
        outputs = matrix(C, "C", None, self.states)
        r = len(outputs)
        lower = np.hstack([outputs, np.eye(r) * bool(self.dt)])
        measured = np.pad(outputs, ((0, 0), (0, r)))
        augmented = [
            (np.vstack([np.pad(A, ((0, 0), (0, r))), lower]), np.pad(B, ((0, r), (0, 0))), measured)
            for A, B in self.vertices
        ]
        return augmented_system(augmented, self.dt, outputs)

    def without_integrator(self) -> PolytopicSystem:
        """The plant alone."""
        if self.integrated is None:
            return self
        n = self.integrated.shape[1]
        plant = [(A[:n, :n], B[:n], self.integrated) for A, B in self.vertices]
        return PolytopicSystem(plant, self.dt)

    def sample(self, dt: float, method: SamplingMethod = "zoh") -> PolytopicSystem:
        """Sample each vertex by ``"zoh"`` or ``"tustin"``. An integrator becomes a running sum.

        The result is the hull of the sampled vertices. A continuous system between two vertices
        can lie outside it, the more so the longer `dt`.
        """
        if self.dt:
            raise ValueError("the system is discrete already")
        step = checks.number(dt, "dt", 0)
        convert = (
            _hold if checks.choice(method, "method", get_args(SamplingMethod)) == "zoh" else _tustin
        )
        plant = self.without_integrator()
        sampled = PolytopicSystem([convert(v, step) for v in zip(*matrix_stacks(plant))], step)
        return sampled if self.integrated is None else sampled.with_integrator(self.integrated)

    def to_family(self, C: ArrayLike | None = None) -> PlantFamily:
        """The hull of the vertices' transfer functions, from the one input to the output `C`.

        That hull is not the hull of the matrices, so a verdict on one does not cover the other.
        An integrator is left out: on the polynomial side it belongs to the controller.
        """
        plant = self.without_integrator()
        if not self.dt:
            raise ValueError("the system is continuous: sample it first")
        vertices = list(zip(*matrix_stacks(plant)))
        if C is not None:
            output = matrix(C, "C", None, plant.states)
            vertices = [(A, B, output, np.zeros((1, 1))) for A, B in plant.vertices]
        elif plant.C is None:
            raise ValueError("a transfer function needs an output: give C")
        systems.require_siso(self.inputs, len(vertices[0][2]), "the system")
        return PlantFamily(Plant(*sampling.from_discrete(v), self.dt) for v in vertices)

    def to_control(self) -> list[Any]:
        """Each vertex as a python-control ``StateSpace``; with no C, its outputs are its states."""
        import control

        n, m = self.states, self.inputs
        whole = [(*v, np.eye(n), np.zeros((n, m)))[:4] for v in zip(*matrix_stacks(self))]
        return [control.ss(*matrices, self.dt) for matrices in whole]

    def __len__(self) -> int:
        return len(self.A)

    def __repr__(self) -> str:
        n, m = self.states, self.inputs
        head = f"PolytopicSystem of {text.vertices(len(self))}, A {n} x {n}, B {n} x {m}"
        tail = "" if self.integrated is None else ", with integrator"
        return f"{head}, {text.period(self.dt)}{tail}"


Systems = PolytopicSystem | Vertices


def as_system(system: Systems) -> PolytopicSystem:
    """A single system, a list, or a `PlantFamily` serves wherever a polytope does."""
    return system if isinstance(system, PolytopicSystem) else PolytopicSystem(system)


def _read(vertices: Any, dt: float | None) -> tuple[list[Any], float]:
    """The vertices as tuples of matrices, and their period."""
    given = listed(vertices, "vertices")
    wanted = None if dt is None else checks.period(dt, continuous=True)
    if not any(isinstance(v, Plant) or systems.is_system(v) for v in given):
        return given, True if wanted is None else wanted
    read = [(v, v.dt) if isinstance(v, Plant) else systems.read(v, "vertices") for v in given]
    fractions = [not isinstance(data, tuple) for data, _ in read]
    own = checks.common_period([dt or 0.0 for _, dt in read], "the vertices")
    if any(fractions) and not all(fractions):
        raise ValueError("vertices mixes transfer functions and state space, whose states differ")
    if any(fractions) and (own or wanted):
        family = PlantFamily(given, dt=wanted)
        return realise(family, checks.MAX_STATES), family.dt
    matrices = [data.matrices() if isinstance(data, systems.Transfer) else data for data, _ in read]
    if own == 0 and wanted:
        step = checks.number(wanted, "dt", 0)
        return [_hold(_vertex(v, j), step) for j, v in enumerate(matrices)], step
    return matrices, own if wanted is None else checks.common_period(
        [own, wanted], "vertices and dt"
    )


def _vertex(vertex: Any, j: int) -> tuple[Array, ...]:
    if not isinstance(vertex, tuple | list) or not 2 <= len(vertex) <= 4:
        raise ValueError(f"vertex {j} must be (A, B), (A, B, C) or (A, B, C, D), in a list")
    A = matrix(vertex[0], f"A of vertex {j}", None, None)
    A = matrix(A, f"A of vertex {j}", len(A), len(A))
    B = matrix(vertex[1], f"B of vertex {j}", len(A), None)
    if len(vertex) == 2:
        return A, B
    C = matrix(vertex[2], f"C of vertex {j}", None, len(A))
    shape = len(C), B.shape[1]
    if len(vertex) == 3 or (np.ndim(vertex[3]) == 0 and vertex[3] == 0):
        return A, B, C, np.zeros(shape)
    return A, B, C, matrix(vertex[3], f"D of vertex {j}", *shape)


def _hold(vertex: tuple[Array, ...], dt: float) -> tuple[Array, ...]:
    return *sampling.hold(vertex[0], vertex[1], dt), *vertex[2:]


def _tustin(vertex: tuple[Array, ...], dt: float) -> tuple[Array, ...]:
    from scipy.signal import cont2discrete

    n, m = vertex[1].shape
    if np.any(np.abs(np.linalg.eigvals(vertex[0]) * dt / 2 - 1) < 1e-12):
        raise ValueError("dt puts a pole at s = 2 / dt, which Tustin's rule sends to infinity")
    whole = (*vertex, np.zeros((1, n)), np.zeros((1, m)))[:4]
    return tuple(cont2discrete(whole, dt, method="bilinear")[: len(vertex)])


def matrix_stacks(system: PolytopicSystem) -> list[Array]:
    """A and B, and C and D if there are outputs."""
    return [stack for stack in (system.A, system.B, system.C, system.D) if stack is not None]


def mixtures(system: PolytopicSystem, weights: Array) -> PolytopicSystem:
    """The system that has one vertex for each row of convex `weights`."""
    mixed = zip(*(np.tensordot(weights, stack, 1) for stack in matrix_stacks(system)))
    return augmented_system(mixed, system.dt, system.integrated)


def augmented_system(vertices: Any, dt: float, integrated: Array | None) -> PolytopicSystem:
    """A system whose last states, if `integrated` is given, are the integrals of those outputs."""
    system = PolytopicSystem(vertices, dt)
    object.__setattr__(system, "integrated", integrated)
    return system
