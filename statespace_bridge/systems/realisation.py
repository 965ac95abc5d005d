"""This module realises transfer functions in state space, with past signals as the state.

The method is the non-minimal input-output realisation. For ``a(z^-1) y = b(z^-1) u`` the state is
``(y[k], y[k-1], ..., u[k-1], u[k-2], ...)``. Its first row is the difference equation::

    y[k+1] = -a1 y[k] - a2 y[k-1] - ... + b1 u[k] + b2 u[k-1] + ...

and the other rows shift. This state is known without an observer, it means the same for every
plant, and the coefficients enter one row of the matrices linearly. With direct feedthrough it
starts at ``y[k-1]``, and the first row computes ``y[k]``.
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
    """A layout says which past outputs and inputs make up the state.

    Attributes
    ----------
    output_lag : int
        The newest output in the state is ``y[k - output_lag]``. It is 1 with direct feedthrough,
        and 0 without.
    outputs, inputs : int
        How many values of the output, and how many of the input, the state holds.
    """

    output_lag: int
    outputs: int
    inputs: int

    @classmethod
    def of(cls, plants: Uncertainty[Plant], limit: int = checks.MAX_REALISED) -> Layout:
        """Return the smallest layout that fits all the plants, or raise above `limit` states."""
        examples = plants.box.plants_at(plants.box.points) if plants.box else plants
        b, a = examples.stacks
        has_feedthrough = b[:, 0].any()
        output_lag = 1 if has_feedthrough else 0
        layout = cls(
            output_lag,
            outputs=max(_highest_degree(a), 1),
            inputs=max(_highest_degree(b) - 1 + output_lag, 0),
        )
        require_realisable(layout.states, layout.inputs, limit)
        return layout

    @property
    def states(self) -> int:
        """Return the number n of states."""
        return self.outputs + self.inputs

    def realise(self, b: Array, a: Array) -> Vertex:
        """Return stacks of (A, B, C, D), from a row of `b` and of `a` for each plant.

        The rows ascend in z^-1, and those of `a` start with 1.
        """
        n = self.states
        count = len(b)
        b = np.pad(b, ((0, 0), (0, n + 2)))
        a = np.pad(a, ((0, 0), (0, n + 2)))

        # Only b[start:stop] has a place: it multiplies u[k], and the inputs in the state.
        start = 1 - self.output_lag
        stop = start + 1 + self.inputs
        if b[:, :start].any() or b[:, stop:].any():
            raise ValueError("a plant's dead time does not fit the states of its family")
        on_inputs = b[:, start:stop]
        on_outputs = -a[:, 1 : self.outputs + 1]

        A = np.tile(np.eye(n, k=-1), (count, 1, 1))
        B = np.zeros((count, n, 1))
        newest_input = slice(self.outputs, self.outputs + 1)  # empty if the state has no input
        A[:, newest_input] = 0
        B[:, newest_input] = 1
        A[:, 0] = np.hstack([on_outputs, on_inputs[:, 1:]])
        B[:, 0] = on_inputs[:, :1]
        if self.output_lag:
            return A, B, A[:, :1], B[:, :1]
        return A, B, np.tile(np.eye(1, n), (count, 1, 1)), np.zeros((count, 1, 1))

    def polynomials(
        self, K: Array, W: Array | None, integrated: Array | None
    ) -> tuple[Exact, Exact, Exact]:
        """Return the exact q, p and t that write ``u = W w - K x`` as ``p u = t w - q y``.

        K has one row. With an integrator ``v+ = v + integrated x - w``, of which there is at most
        one, the last entry of K is the gain on v.
        """
        q, p = self._on_output_and_input(K[0], on_current_input=1)
        t = Exact.of([0] if W is None else W[0, :1])
        if integrated is None:
            return q, p, t

        # Multiply by 1 - z^-1, and substitute (1 - z^-1) v = z^-1 (integrated x - w).
        difference = Exact.of([1, -1])
        delayed_gain = Exact.of([0, K[0, -1]])
        integrated_y, integrated_u = self._on_output_and_input(integrated[0], on_current_input=0)
        return (
            q * difference + integrated_y * delayed_gain,
            p * difference + integrated_u * delayed_gain,
            t * difference + delayed_gain,
        )

    def _on_output_and_input(self, row: Array, on_current_input: float) -> tuple[Exact, Exact]:
        """Write ``row @ x + on_current_input u[k]`` as polynomials in z^-1, on y and on u."""
        on_y, on_u = np.split(row[: self.states], [self.outputs])
        lag = [0] * self.output_lag
        return Exact.of(np.r_[lag, on_y]), Exact.of(np.r_[on_current_input, on_u])


def _highest_degree(polynomials: Array) -> int:
    """Return the highest degree among some rows of ascending coefficients."""
    return int(np.flatnonzero(polynomials.any(axis=0)).max(initial=0))


def recognised_realisation(matrices: Vertex, dt: float) -> tuple[Plant, Layout] | None:
    """Undo `Layout.realise`: return the plant and its layout, or None for any other matrices."""
    A, B, _, D = matrices
    states = len(A)
    newest_input = np.flatnonzero(B[1:, 0]) + 1
    outputs = int(newest_input[0]) if len(newest_input) else states
    a = np.append(1, -A[0, :outputs])
    on_inputs = np.append(B[0, 0], A[0, outputs:])
    possible_lags = (1,) if D.any() else (0, 1)
    for output_lag in possible_lags:
        b = np.pad(on_inputs, (1 - output_lag, 0))
        layout = Layout(output_lag, outputs, states - outputs)
        candidate = [stack[0] for stack in layout.realise(b[None], a[None])]
        if all(map(np.array_equal, candidate, matrices)):
            return Plant(b, a, dt), layout
    return None


def output_feedback(family: PlantFamily, K: Array, W: Array | None) -> Controller:
    """Return the RST controller that equals ``u = W w - K x`` on the family's realisation.

    If K has a column more than there are states, that is the gain on the integral of the first.
    """
    layout = Layout.of(family.uncertainty)
    integrated = np.eye(1, layout.states) if K.shape[1] > layout.states else None
    q, p, t = (exact.trimmed().rounded() for exact in layout.polynomials(K, W, integrated))
    return Controller(q, p, family.dt, t=t if t.any() else None)
