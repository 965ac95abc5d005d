"""One plant and an output feedback, with every signal that a spec or an objective can name.

A controller with states is a static gain F on the plant with those states appended: it maps
``(e, x)`` to ``(u, x+)``. The loop keeps an input that adds to what F gives, and an output of what
F sees. A change dF then changes any channel by ``(output from "added") dF ("seen" from input)``,
so one frequency response holds every derivative too.
"""

from __future__ import annotations

from collections.abc import Mapping, Sized
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, Self

import numpy as np
from scipy import linalg

from polyrobust.checks import Array
from polyrobust.plants.discretisation import hold
from polyrobust.specs.spec import SensitivityBound
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.controllers.state_feedback import signal_names
from statespace_bridge.systems.matrices import Vertex
from statespace_bridge.systems.norms import impulses

# Each channel's output and input. w and z are a generalised plant's own, r is the reference, and
# d is added to the plant's input.
CHANNELS = {
    "output": ("e", "r"),
    "input": ("u", "r"),
    "complementary": ("y", "r"),
    "disturbance": ("y", "d"),
    "balanced": ("balanced", "r"),
    "generalised": ("z", "w"),
    "load": ("y and u", "d"),
}


# A state feedback's loop is broken at the plant's input.
_AT_INPUT = CHANNELS | {
    "output": ("applied", "d"),
    "complementary": ("returned", "d"),
    "input": ("u", "noise"),
    "balanced": ("balanced", "d"),
}


def gain_of(law: OutputFeedback) -> Array:
    return np.block([[law.D, law.C], [law.B, law.A]])


@dataclass(frozen=True, eq=False)
class Interconnection:
    """``[[A, B], [C, D]]``, with the rows of its outputs and the columns of its inputs by name."""

    matrix: Array
    signals: Mapping[str, slice]
    dt: float
    channels: Mapping[str, tuple[str, str]] = field(default_factory=lambda: CHANNELS)

    @classmethod
    def around(
        cls, plant: Vertex, inputs: int, outputs: int, order: int, dt: float
    ) -> Interconnection:
        """The open loop, for a controller of this order on the plant's last inputs and outputs."""
        A, B, C, D = plant
        n, (z, w) = len(A), np.subtract(D.shape, (outputs, inputs))
        columns = _slices(
            {"x": n + order, "w": w, "r": outputs, "d": inputs, "added": inputs + order}
        )
        rows = _slices(
            {
                "x": n + order,
                "z": z,
                "y": outputs,
                "u": inputs,
                "seen": outputs + order,
                "balanced": outputs,
                "e": outputs,
            }
        )
        unit = np.eye(columns["added"].stop)
        (x, own), (u, following) = (
            np.split(unit[columns["x"]], [n]),
            np.split(unit[columns["added"]], [inputs]),
        )
        drive = np.vstack([unit[columns["w"]], u + unit[columns["d"]]])
        measured = C @ x + D @ drive
        error = unit[columns["r"]] - measured[z:]
        rows["y and u"] = slice(rows["y"].start, rows["u"].stop)
        matrix = np.vstack(
            [
                A @ x + B @ drive,
                following,
                measured,
                u,
                error,
                own,
                (error - measured[z:]) / 2,
                error,
            ]
        )
        return cls(matrix, rows | columns, dt)

    @classmethod
    def of(cls, plant: Vertex, law: OutputFeedback) -> Interconnection:
        inputs, outputs = law.D.shape
        loop = cls.around(plant, inputs, outputs, law.order, law.dt).closed(gain_of(law))
        M, signals = loop.matrix, loop.signals
        reference = M[:, signals["r"]] + M[:, signals["added"]] @ np.vstack([law.Dw, law.Bw])
        place = {"reference": slice(M.shape[1], M.shape[1] + outputs)}
        return cls(np.hstack([M, reference]), {**signals, **place}, law.dt)

    @classmethod
    def of_state(
        cls, plant: Vertex, K: Array, W: Array, integrated: Array | None, dt: float
    ) -> Interconnection:
        """Close ``u = W w - K x``. The plant's last states are the integrals of `integrated`.

        Noise enters the states that make up the integrated signals or, without those, the outputs.
        With no C, those are all the states.
        """
        n, m = plant[1].shape
        A, B, C, D = (*plant, np.eye(n), np.zeros((n, m)))[:4]
        sums = 0 if integrated is None else len(integrated)
        noisy = C if integrated is None else np.pad(integrated, ((0, 0), (0, sums)))
        columns = _slices({"x": n, "reference": W.shape[1], "d": m, "noise": len(noisy)})
        rows = _slices({"x": n, "y": len(C), "u": m, "applied": m, "returned": m, "balanced": m})
        x, w, d, noise = (np.eye(columns["noise"].stop)[own] for own in columns.values())
        u = W @ w - K @ (x + np.linalg.pinv(noisy) @ noise)
        following = A @ x + B @ (u + d)
        following[n - sums :] += (noise[:sums] - w[:sums]) if sums else 0
        matrix = np.vstack([following, C @ x + D @ (u + d), u, u + d, -u, u + d / 2])
        rows["y and u"] = slice(rows["y"].start, rows["u"].stop)
        return cls(matrix, rows | columns, dt, _AT_INPUT)

    def channel_of(self, bound: SensitivityBound | None) -> tuple[str, str]:
        """With no bound, it is the generalised plant's own."""
        if bound and bound.kind == "crossover":
            raise ValueError("a crossover is bounded only in a single discrete loop of polynomials")
        return self.channels[bound.kind if bound else "generalised"]

    @cached_property
    def _in_units(self) -> dict[tuple[float, ...], Self]:
        return {}

    def in_units(self, scales: tuple[float, ...] | None) -> Self:
        """With each output and its reference divided by a scale. The controller sees no change."""
        if scales and scales not in self._in_units:
            self._in_units[scales] = self._scaled(scales)
        return self._in_units[scales] if scales else self

    def _scaled(self, scales: tuple[float, ...]) -> Self:
        require_scales(scales, len(self["y", "d"]) if "r" in self.signals else 0)
        M = self.matrix.copy()
        M[:, self.signals["r"]] *= scales
        for name in ("y", "e", "balanced"):
            M[self.signals[name]] /= np.array(scales)[:, None]
        return replace(self, matrix=M)

    def closed(self, F: Array) -> Self:
        M, seen, added = self.matrix, self.signals["seen"], self.signals["added"]
        gain = np.linalg.solve(np.eye(len(F)) - F @ M[seen, added], F)
        return replace(self, matrix=M + M[:, added] @ gain @ M[seen])

    def __getitem__(self, names: tuple[str, str]) -> Array:
        """A block of the matrix. The state is named x."""
        return self.matrix[self.signals[names[0]], self.signals[names[1]]]

    def channel(self, output: str, source: str) -> Vertex:
        return self["x", "x"], self["x", source], self[output, "x"], self[output, source]

    @cached_property
    def _triangular(self) -> tuple[Array, Array, Array]:
        """A in Schur form, and B and C in its coordinates, with room for the state's own rows."""
        x = self.signals["x"]
        A, (scale, _) = linalg.matrix_balance(self["x", "x"], permute=False, separate=True)
        T, U = linalg.schur(A, output="complex", check_finite=False)
        return T, (U.conj().T / scale) @ self.matrix[x], self.matrix[:, x] @ (scale[:, None] * U)

    @property
    def longest_delay(self) -> int:
        """In samples, of those that its poles do not show."""
        return 0

    @cached_property
    def poles(self) -> Array:
        return np.diag(self._triangular[0])

    @property
    def stable(self) -> bool:
        return bool(np.all(np.abs(self.poles) < 1 if self.dt else self.poles.real < 0))

    def triangular(self, output: str, source: str) -> Vertex:
        """A channel, in coordinates in which A is upper triangular."""
        T, B, C = self._triangular
        return T, B[:, self.signals[source]], C[self.signals[output]], self[output, source]

    def response(self, output: str, source: str, omega: Array) -> Array:
        """A matrix for each frequency, in radians per sample, or per second if continuous."""
        return frequency_response(self.triangular(output, source), omega, self.dt)

    def steps(self, output: str, source: str, count: int) -> Array:
        """Of a discrete loop, with time along the first axis."""
        return impulses(self.channel(output, source), count).cumsum(axis=0)

    def filtered(self, source: str, bandwidth: float) -> Interconnection:
        """A continuous loop with a low-pass filter on one input. Its states come first."""
        own, x = self.signals[source], self.signals["x"]
        count = own.stop - own.start
        matrix = np.pad(self.matrix, ((count, 0), (count, 0)))
        signals = {k: slice(v.start + count, v.stop + count) for k, v in self.signals.items()}
        matrix[count:, :count], matrix[:, signals[source]] = self.matrix[:, own], 0
        matrix[:count, :count] = -bandwidth * np.eye(count)
        matrix[:count, signals[source]] = bandwidth * np.eye(count)
        return Interconnection(matrix, signals | {"x": slice(0, x.stop + count)}, self.dt)

    def unsampled(self) -> Interconnection:
        """The inverse of `tustin`, with the sample as the unit of time."""
        x, M = self.signals["x"], self.matrix.copy()
        inverse = np.linalg.inv(M[x, x] + np.eye(x.stop))
        M[x, x] -= np.eye(x.stop)
        return replace(self, matrix=M - M[:, x] @ inverse @ M[x], dt=0)

    def held(self, step: float) -> Interconnection:
        """A continuous loop whose inputs are constant over each step."""
        x, M = self.signals["x"], self.matrix.copy()
        M[x] = np.hstack(hold(M[x, x], M[x, x.stop :], step))
        return replace(self, matrix=M, dt=step)

    def tustin(self, step: float) -> Interconnection:
        """A continuous loop, sampled."""
        x, M = self.signals["x"], self.matrix
        inverse = np.linalg.inv(np.eye(x.stop) - step / 2 * M[x, x])
        sampled = M + step / 2 * M[:, x] @ inverse @ M[x]
        sampled[x] *= step
        sampled[x, x] += np.eye(x.stop)
        return replace(self, matrix=sampled, dt=step)

    def to_control(self, sources: Mapping[str, str]) -> Any:
        """To y and u, from some sources, each under the name that it is to have."""
        import control

        systems = [self.channel("y and u", source) for source in sources]
        (A, _, C, _), (p, m) = systems[0], self["y", "d"].shape
        B, D = (np.hstack([system[i] for system in systems]) for i in (1, 3))
        counts = (system[1].shape[1] for system in systems)
        inputs = list(chain(*map(signal_names, sources.values(), counts)))
        outputs = signal_names("y", p) + signal_names("u", m)
        return control.ss(A, B, C, D, self.dt, inputs=inputs, outputs=outputs)


def require_scales(scales: Sized, outputs: int) -> None:
    if not outputs:
        raise ValueError("output_scales are for an output feedback")
    if len(scales) != outputs:
        raise ValueError(f"output_scales has {len(scales)} entries, for {outputs} measured outputs")


def frequency_response(triangular: Vertex, omega: Array, dt: float) -> Array:
    """By back substitution. Leading axes of the matrices, and of `omega`, run over systems."""
    T, B, C, D = triangular
    points, inputs = np.exp(1j * omega) if dt else 1j * omega, B.shape[-1]
    gaps = points[..., None, :] - np.diagonal(T, axis1=-2, axis2=-1)[..., None]
    resolvent, states = np.repeat(1 / gaps, inputs, axis=-1), np.tile(B, omega.shape[-1])
    for i in reversed(range(T.shape[-1])):
        row = slice(i, i + 1)
        states[..., row, :] += T[..., row, i + 1 :] @ states[..., i + 1 :, :]
        states[..., row, :] *= resolvent[..., row, :]
    seen = (C @ states).reshape(*C.shape[:-1], omega.shape[-1], inputs)
    return seen.swapaxes(-3, -2) + D[..., None, :, :]


def _slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends)}


def closed_matrix(
    plant: Any, law: Vertex, constant: Any = np.asarray, inverse: Any = np.linalg.inv
) -> Any:
    """The loop's A, with the controller's states last. The plant may be a stack, or enclosed."""
    (A, B, C, D), (Ac, Bc, Cc, Dc) = plant, law
    n, (m, p), (outputs, inputs) = A.shape[-1], Dc.shape, D.shape[-2:]
    of_plant, of_law = np.split(np.eye(n + len(Ac)), [n])
    drives, measures = np.eye(inputs)[:, -m:], np.eye(outputs)[-p:]
    sensed, direct = C @ constant(of_plant), constant(-Dc @ measures)
    u = direct @ sensed + Cc @ of_law
    u = constant(drives) @ inverse(-(direct @ D @ constant(drives)) + np.eye(m)) @ u
    into_law = constant(-of_law.T @ Bc @ measures) @ (sensed + D @ u)
    return (
        constant(of_plant.T) @ (A @ constant(of_plant) + B @ u) + into_law + of_law.T @ Ac @ of_law
    )


def closed_channel(
    plant: Any, law: OutputFeedback, source: str, constant: Any, inverse: Any
) -> Any:
    """A, B, C and D of the loop around an enclosed plant, from one source to y and u.

    That is "reference", "load", or "r", which enters through the error alone. From a generalised
    plant's "w", they lead to its z.
    """
    A, B, C, D = plant
    n, (m, p), inputs = A.shape[-1], law.D.shape, D.shape[-1]
    states, width = n + law.order, int({"load": m, "w": inputs - m}.get(source) or p)
    x, own, step = np.split(np.eye(states + width), [n, states])
    r = step if source in ("reference", "r") else np.zeros((p, states + width))
    w, drives = r * (source == "reference"), np.eye(inputs)[:, -m:]
    pushed = {"load": drives, "w": np.eye(inputs, width)}.get(
        source, np.zeros((inputs, width))
    ) @ step
    free, on_error, direct = (
        C @ constant(x) + D @ constant(pushed),
        constant(law.D),
        D[inputs - m :],
    )
    u = on_error @ (-free[-p:, :] + r) + law.C @ own + law.Dw @ w
    u = inverse(on_error @ direct[-p:, :] + np.eye(m)) @ u
    y = free + direct @ u
    following = constant(law.B) @ (-y[-p:, :] + r) + law.A @ own + law.Bw @ w
    seen = [y[:-p, :]] if source == "w" else [y[-p:, :], u]
    whole = type(A).concatenate(
        [A @ constant(x) + B @ (constant(drives) @ u + pushed), following, *seen], -2
    )
    first, last = slice(states), slice(states, None)
    return whole[first, first], whole[first, last], whole[last, first], whole[last, last]
