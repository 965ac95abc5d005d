"""One plant and an output feedback, with every signal that a spec or an objective can name.

A controller with states is a static gain F on the plant with those states appended: it maps
``(e, x)`` to ``(u, x+)``. The loop keeps an input that adds to what F gives, and an output of what
F sees. A change dF then changes any channel by ``(output from "added") dF ("seen" from input)``,
so one frequency response holds every derivative too.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from polyrobust.checks import Array
from polyrobust.model.spec import SensitivityBound
from statespace_bridge.model.feedback import signal_names
from statespace_bridge.model.matrices import Vertex
from statespace_bridge.model.output import OutputFeedback

# Each channel's output and input. w and z are a generalised plant's own, r is the reference, and
# d is added to the plant's input.
CHANNELS = {
    "output": ("e", "r"),
    "input": ("u", "r"),
    "complementary": ("y", "r"),
    "disturbance": ("y", "d"),
    "generalised": ("z", "w"),
    "load": ("y and u", "d"),
}


def channel_of(bound: SensitivityBound | None) -> tuple[str, str]:
    """With no bound, it is the generalised plant's own."""
    return CHANNELS[bound.kind if bound else "generalised"]


def gain_of(law: OutputFeedback) -> Array:
    return np.block([[law.D, law.C], [law.B, law.A]])


@dataclass(frozen=True, eq=False)
class Interconnection:
    """``[[A, B], [C, D]]``, with the rows of its outputs and the columns of its inputs by name."""

    matrix: Array
    signals: Mapping[str, slice]
    dt: float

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
        rows = _slices({"x": n + order, "z": z, "y": outputs, "u": inputs, "seen": outputs + order})
        unit = np.eye(columns["added"].stop)
        (x, own), (u, following) = (
            np.split(unit[columns["x"]], [n]),
            np.split(unit[columns["added"]], [inputs]),
        )
        drive = np.vstack([unit[columns["w"]], u + unit[columns["d"]]])
        measured = C @ x + D @ drive
        error = unit[columns["r"]] - measured[z:]
        rows["e"] = slice(rows["seen"].start, rows["seen"].start + outputs)
        rows["y and u"] = slice(rows["y"].start, rows["u"].stop)
        matrix = np.vstack([A @ x + B @ drive, following, measured, u, error, own])
        return cls(matrix, rows | columns, dt)

    @classmethod
    def of(cls, plant: Vertex, law: OutputFeedback) -> Interconnection:
        inputs, outputs = law.D.shape
        return cls.around(plant, inputs, outputs, law.order, law.dt).closed(gain_of(law))

    def closed(self, F: Array) -> Interconnection:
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
    def poles(self) -> Array:
        return np.diag(self._triangular[0])

    @property
    def stable(self) -> bool:
        return bool(np.all(np.abs(self.poles) < 1 if self.dt else self.poles.real < 0))

    def response(self, output: str, source: str, omega: Array) -> Array:
        """A matrix for each frequency, in radians per sample, or per second if continuous."""
        T, B, C = self._triangular
        points, into = np.exp(1j * omega) if self.dt else 1j * omega, B[:, self.signals[source]]
        resolvent = np.repeat(1 / (points - np.diag(T)[:, None]), into.shape[1], axis=1)
        states = np.tile(into, len(omega))
        for i in reversed(range(len(T))):
            states[i] += T[i, i + 1 :] @ states[i + 1 :]
            states[i] *= resolvent[i]
        seen = (C[self.signals[output]] @ states).reshape(-1, len(omega), into.shape[1])
        return seen.swapaxes(0, 1) + self[output, source]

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

    def tustin(self, step: float) -> Interconnection:
        """A continuous loop, sampled."""
        x, M = self.signals["x"], self.matrix
        inverse = np.linalg.inv(np.eye(x.stop) - step / 2 * M[x, x])
        sampled = M + step / 2 * M[:, x] @ inverse @ M[x]
        sampled[x] *= step
        sampled[x, x] += np.eye(x.stop)
        return replace(self, matrix=sampled, dt=step)

    def to_control(self) -> Any:
        """From the references w and the input disturbances d, to y and u."""
        import control

        sources = [self.channel("y and u", source) for source in "rd"]
        (A, _, C, _), p, m = sources[0], *self["y", "d"].shape
        B, D = (np.hstack([system[i] for system in sources]) for i in (1, 3))
        inputs = signal_names("w", p) + signal_names("d", m)
        outputs = signal_names("y", p) + signal_names("u", m)
        return control.ss(A, B, C, D, self.dt, inputs=inputs, outputs=outputs)


def _slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends)}
