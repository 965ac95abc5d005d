"""The LMIs of one system, region and condition: solved, rescaled, and rechecked.

Feasibility is posed as the largest margin by which all blocks are negative definite. Where that
margin is too small to trust, the states are changed so that the Lyapunov matrix becomes the
identity, and the problem is solved again. Every solution is rechecked with its gain rounded.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, get_args

import numpy as np

from polyrobust.checks import Array
from statespace_bridge.lmi import conditions
from statespace_bridge.lmi.affine import Affine, Values, Variable, he, symmetric
from statespace_bridge.lmi.scaling import Coordinates
from statespace_bridge.lmi.solver import ROUGH, Program, solve
from statespace_bridge.regions.from_spec import stable_region
from statespace_bridge.regions.region import Part, Region
from statespace_bridge.systems.norms import h2_norm

Condition = Literal["slack", "common", "krokavec", "krokavec-slack"]
CONDITIONS = get_args(Condition)
_ONE_LYAPUNOV = ("common", "krokavec")  # those in which H is the Lyapunov matrix of all vertices
EPSILONS = (0.1, 0.002)  # the slack condition's free multiplier, in the order tried
_CLEAR_MARGIN = 1e-4  # a margin above which rescaling has nothing to add
_RESCALINGS = 3


@dataclass(frozen=True)
class Cost:
    """The ``"h2"`` or ``"hinf"`` norm from d to ``C x + D u``, where ``x+ = A x + B u + Bd d``."""

    norm: str
    Bd: Array
    C: Array
    D: Array


@dataclass(frozen=True)
class Solution:
    """What the solver found. Only `certified` has been checked."""

    problem: LmiProblem
    K: Array
    H: Array
    margin: float
    certified: bool
    bound: float | None = None

    @property
    def rescaled(self) -> LmiProblem:
        """The same problem in the coordinates of this solution's Lyapunov matrix."""
        return replace(self.problem, coordinates=self.problem.coordinates.reshaped(self.H))


@dataclass(frozen=True)
class LmiProblem:
    """Find a gain and its certificate. For analysis, the system's B is zero."""

    coordinates: Coordinates
    region: Region
    condition: Condition
    epsilon: float = EPSILONS[0]

    @cached_property
    def H(self) -> Variable:
        n = self.coordinates.system.states
        return Variable(n, n, symmetric=self.condition != "slack")

    @cached_property
    def S(self) -> Variable | None:
        m = self.coordinates.mixing.shape[1]
        return Variable(m, self.H.rows) if m else None

    def _lyapunov(self) -> Affine:
        return Variable(self.H.rows, self.H.rows, symmetric=True).matrix

    def _product(self, on_state: Array, on_input: Array) -> Affine:
        product = on_state @ self.H.matrix
        return product + on_input @ self.S.matrix if self.S else product

    @cached_property
    def _products(self) -> list[Affine]:
        """``Y = A H + B S`` at each vertex."""
        return list(map(self._product, self.coordinates.A, self.coordinates.B))

    @cached_property
    def blocks(self) -> list[Affine]:
        """All are negative definite in a certificate."""
        H, blocks = self.H.matrix, [] if self.condition == "slack" else [-self.H.matrix]
        for whole in self.region.parts:
            part = whole.moved(self.coordinates.origin, self.coordinates.unit).normalised()
            shared = self._lyapunov()
            for Y in self._products:
                if self.condition == "slack":
                    P = self._lyapunov()
                    blocks += [
                        conditions.slack(part, P, H, Y, self.epsilon),
                        *conditions.positive(part, P),
                    ]
                elif self.condition == "krokavec-slack":
                    blocks.append(conditions.krokavec_slack(part, shared, H, Y))
                else:
                    condition = (
                        conditions.common if self.condition == "common" else conditions.krokavec
                    )
                    blocks.append(condition(part, H, Y))
        return blocks

    def _multiplier_bound(self, size: Variable | None) -> list[Affine]:
        """A loose bound on a multiplier that is not symmetric, which could otherwise drift."""
        if self.H.symmetric:
            return []
        bound = -100.0 * self.H.rows * np.eye(self.H.rows)
        diagonal = size.times(bound) if size else Affine({None: bound}, ())
        return [0.01 * symmetric([[diagonal, self.H.matrix], [diagonal]])]

    @cached_property
    def program(self) -> Program:
        """Maximise the margin by which all blocks are definite, with the trace of H fixed."""
        margin, n = Variable(1, 1), self.H.rows
        blocks = [block + margin.times(np.eye(block.shape[0])) for block in self.blocks]
        blocks += self._multiplier_bound(None)
        used = {term.variable for block in self.blocks for term in block.terms} - {self.S}
        start = {v: np.eye(n) for v in used}
        at_start = start | ({self.S: np.zeros((self.S.rows, n))} if self.S else {})
        worst = max(np.linalg.eigvalsh(block(at_start))[-1] for block in self.blocks)
        start[margin] = np.full((1, 1), -1.5 * abs(worst) - 0.1)
        return Program(blocks, {margin: -np.ones((1, 1))}, {self.H: np.eye(n)}, n, start)

    def widest(self) -> Solution | None:
        """One solve for the largest margin. None if the solver broke down."""
        values = solve(self.program, ROUGH)
        if values is None:
            return None
        (margin,) = self.program.objective
        return self.rechecked(values, self.blocks, values[margin].item())

    def feasible(self) -> Solution | None:
        """Solve and rescale until the margin is clear either way.

        The margin's sign does not depend on the coordinates, but its size does.
        """
        problem, best = self, None
        for rescalings in range(1 + _RESCALINGS):
            found = problem.widest()
            if found is None:
                break
            if best is None or (found.certified, found.margin) > (best.certified, best.margin):
                best = found
            if abs(found.margin) > _CLEAR_MARGIN or (rescalings and found.margin <= 0):
                break
            problem = found.rescaled
        return best

    def rechecked(self, values: Values, blocks: list[Affine], margin: float) -> Solution:
        """Round the gain to floats, put it back into the blocks, and test their eigenvalues."""
        coordinates, H = self.coordinates, values[self.H]
        K = np.zeros(coordinates.system.B.shape[:0:-1])
        if self.S:
            if np.linalg.cond(H) > 1e14:
                return Solution(self, K, H, margin, False)
            K = coordinates.gain(values[self.S], H)
            scaled = np.linalg.lstsq(
                coordinates.mixing / coordinates.inputs[:, None], K / coordinates.inputs[:, None]
            )[0]
            values = {**values, self.S: -coordinates.state_columns(scaled) @ H}
        spectra = [np.linalg.eigvalsh(block(values)) for block in blocks]
        certified = all(e[-1] < -coordinates.rounding * np.abs(e).max() for e in spectra)
        return Solution(self, K, H, margin, certified)

    def cheapest(self, cost: Cost, K: Array, margin: float, gap: float) -> Solution | None:
        """Minimise a guaranteed bound on the cost, keeping `margin` in the region's blocks.

        The cost is scaled by what a gain `K` that is known to work makes of it.
        """
        coordinates, H, n = self.coordinates, self.H.matrix, self.H.rows
        (stable,) = stable_region(coordinates.system.dt).parts
        stable = stable.moved(coordinates.origin, coordinates.unit)
        Bd = coordinates.state_rows(cost.Bd) / math.sqrt(stable.size)
        C, D = coordinates.state_columns(cost.C), cost.D @ coordinates.mixing
        system, seen = coordinates.system, coordinates.state_rows(np.eye(n))
        into = h2_norm((system.A - system.B @ K)[0], cost.Bd, seen, system.dt)
        out = (
            np.linalg.norm(coordinates.state_columns(cost.C - cost.D @ K)) or np.linalg.norm(D) or 1
        )
        Bd, output = Bd / into, self._product(C / out, D / out)
        p = len(C)
        size, Z = Variable(1, 1), Variable(p, p, True) if cost.norm == "h2" else Variable(1, 1)
        shared, costs = self.condition in _ONE_LYAPUNOV, []
        for Y in self._products:
            P = H if shared else self._lyapunov()
            if cost.norm == "h2":
                costs.append(-symmetric([[Z.matrix, output], [he(H) - P]]))
            else:
                Y = Y.placed(0, 0, (n + p, n)) + output.placed(n, 0, (n + p, n))
            lyapunov = self._stability(stable.normalised(), P, Y)
            lyapunov += np.pad(Bd @ Bd.T, (0, lyapunov.shape[0] - n))
            if cost.norm == "hinf":
                lyapunov -= Z.times(np.eye(p)).placed(n, n, lyapunov.shape)
            costs += [lyapunov] if shared else [lyapunov, *conditions.positive(stable, P)]
        strict = [(block, margin) for block in self.blocks] + [(block, 1e-6) for block in costs]
        blocks = [
            block + size.times(max(least, 1e3 * coordinates.rounding) * np.eye(block.shape[0]))
            for block, least in strict
        ]
        blocks += self._multiplier_bound(size)
        scale = {self.H: np.eye(n), size: np.full((1, 1), -n)}
        values = solve(Program(blocks, {Z: np.eye(Z.rows)}, scale, 0), gap)
        if values is None:
            return None
        found = self.rechecked(values, self.blocks + costs, margin)
        bound = math.sqrt(max(np.trace(values[Z]), 0)) * into * out
        if cost.norm == "hinf":  # there the output stands beside A, and is scaled as A is
            bound *= math.sqrt(stable.size) / coordinates.unit
        return replace(found, H=found.H * n / np.trace(found.H), bound=bound)

    def _stability(self, stable: Part, P: Affine, Y: Affine) -> Affine:
        if self.condition in _ONE_LYAPUNOV:
            return conditions.common(stable, P, Y)
        return conditions.slack(stable, P, self.H.matrix, Y, self.epsilon)
