"""Transfer functions in state space, with past outputs and inputs as the state.

The state is ``(y[k], y[k-1], ..., u[k-1], u[k-2], ...)``. It is not minimal, but it is known
without an observer, it means the same for every plant, and the coefficients enter one row of
the matrices linearly. With direct feedthrough it starts at ``y[k-1]``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polyrobust import Controller, PlantFamily, checks
from polyrobust.checks import Array
from polyrobust.plants.plant import Plant
from polyrobust.plants.uncertainty import Uncertainty
from polyrobust.polynomials.exact import Exact
from statespace_bridge.systems.matrices import Vertex, require_realisable


@dataclass(frozen=True)
class Layout:
    """The age of the newest output in the state, and how many outputs and inputs it holds."""

    age: int
    outputs: int
    inputs: int

    @classmethod
    def of(cls, plants: Uncertainty[Plant], limit: int = checks.MAX_REALISED) -> Layout:
        stacks = (plants.box.plants_at(plants.box.points) if plants.box else plants).stacks
        b, a = (np.flatnonzero(c.any(axis=0)).max(initial=0) for c in stacks)
        age = int(stacks[0][:, 0].any())
        layout = cls(age, int(max(a, 1)), int(max(b - 1 + age, 0)))
        require_realisable(layout.states, layout.inputs, limit)
        return layout

    @property
    def states(self) -> int:
        return self.outputs + self.inputs

    def realise(self, b: Array, a: Array) -> Vertex:
        """Stacks of ``(A, B, C, D)``, from rows of coefficients."""
        n, count = self.states, len(b)
        b, a = (np.pad(c, ((0, 0), (0, n + 2))) for c in (b, a))
        if b[:, : 1 - self.age].any() or b[:, self.inputs + 2 - self.age :].any():
            raise ValueError("a plant's dead time does not fit the states of its family")
        a, b = a[:, 1 : self.outputs + 1], b[:, 1 - self.age : self.inputs + 2 - self.age]
        A, B = np.tile(np.eye(n, k=-1), (count, 1, 1)), np.zeros((count, n, 1))
        newest_input = slice(self.outputs, self.outputs + 1)
        A[:, newest_input], B[:, newest_input] = 0, 1
        A[:, 0], B[:, 0] = np.hstack([-a, b[:, 1:]]), b[:, :1]
        if self.age:
            return A, B, A[:, :1], B[:, :1]
        return A, B, np.tile(np.eye(1, n), (count, 1, 1)), np.zeros((count, 1, 1))

    def polynomials(
        self, K: Array, W: Array | None, integrated: Array | None
    ) -> tuple[Exact, Exact, Exact]:
        """The q, p and t of ``u = W w - K x``, exactly, with at most one integrator."""

        def on_signals(row: Array, now: float) -> tuple[Exact, Exact]:
            on_y, on_u = np.split(row[: self.states], [self.outputs])
            return Exact.of(np.r_[[0] * self.age, on_y]), Exact.of(np.r_[now, on_u])

        (q, p), t = on_signals(K[0], 1), Exact.of([0] if W is None else W[0, :1])
        if integrated is None:
            return q, p, t
        difference, gain = Exact.of([1, -1]), Exact.of([0, K[0, -1]])
        of_y, of_u = on_signals(integrated[0], 0)
        return q * difference + of_y * gain, p * difference + of_u * gain, t * difference + gain


def recognised_realisation(matrices: Vertex, dt: float) -> tuple[Plant, Layout] | None:
    """Undo `Layout.realise`: return the plant and its layout, or None for any other matrices."""
    A, B, _, D = matrices
    states = len(A)
    newest_input = np.flatnonzero(B[1:, 0]) + 1
    outputs = int(newest_input[0]) if len(newest_input) else states
    a = np.append(1, -A[0, :outputs])
    from_newest_input = np.append(B[0, 0], A[0, outputs:])
    for age in (1,) if D.any() else (0, 1):
        b = np.pad(from_newest_input, (1 - age, 0))
        layout = Layout(age, outputs, states - outputs)
        if all(map(np.array_equal, (M[0] for M in layout.realise(b[None], a[None])), matrices)):
            return Plant(b, a, dt), layout
    return None


def output_feedback(family: PlantFamily, K: Array, W: Array | None) -> Controller:
    """The polynomial law that a gain on this state is, integrator included."""
    layout = Layout.of(family.uncertainty)
    integrated = np.eye(1, layout.states) if K.shape[1] > layout.states else None
    q, p, t = (c.trimmed().rounded() for c in layout.polynomials(K, W, integrated))
    return Controller(q, p, family.dt, t=t if t.any() else None)
