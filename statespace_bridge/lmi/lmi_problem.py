"""Build the LMIs of one system, region and condition, solve them, and recheck the solution.

The unknowns are a multiplier H of shape (n, n), ``S = -K H``, and the condition's Lyapunov
matrices, all in scaled `Coordinates`. `conditions` shows that if every block M_i is negative
definite, then ``A - B K`` has its poles in the region for every (A, B) in the vertices' hull.

Solving
-------
The blocks are homogeneous, so feasibility is posed as the semidefinite program::

    maximise margin    subject to    M_i + margin I <= 0,    trace(H) = n.

Where the margin is too small to trust, the states are changed so that H becomes the identity, and
the program is solved again.

Rechecking
----------
Neither the solver's status nor its margin is evidence. `LmiProblem.rechecked` computes the gain K
that the user will get, rebuilds S from that K, evaluates every block in NumPy, and requires::

    largest eigenvalue of M_i  <  -rounding * ||M_i||_2.

Only that test sets `Solution.certified`. It is made in floating point: `Coordinates.rounding` is a
generous estimate of the relative error in a block, and not an interval enclosure of it.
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
EPSILONS = (0.1, 0.002)  # the slack condition's free multiplier, in the order tried

_ONE_LYAPUNOV = ("common", "krokavec")  # those in which H is the Lyapunov matrix of all vertices
_CLEAR_MARGIN = 1e-4  # a margin above which rescaling has nothing to add
_RESCALINGS = 3  # the most changes of coordinates in one search
_SINGULAR_CONDITION = 1e14  # a condition number of H above which no gain is computed from it
_MULTIPLIER_NORM = 100.0  # the largest norm of an unsymmetric H, as a multiple of its trace
_MULTIPLIER_WEIGHT = 0.01  # scales the block of that bound to the size of the others
_START_FACTOR = 1.5  # the first margin is below zero by this multiple of the worst eigenvalue
_START_OFFSET = 0.1  # and by this much more
_COST_MARGIN = 1e-6  # the margin that is kept in a cost's blocks
_ROUNDING_FACTOR = 1e3  # any margin that is kept is at least this multiple of the rounding


@dataclass(frozen=True)
class Cost:
    """A cost is the norm, ``"h2"`` or ``"hinf"``, from a disturbance d to ``C x + D u``.

    The system is ``x+ = A x + B u + Bd d``, in the user's units. Bd has shape (n, disturbances),
    C has shape (p, n), and D has shape (p, m).
    """

    norm: str
    Bd: Array
    C: Array
    D: Array


@dataclass(frozen=True)
class Solution:
    """A solution holds what the solver found. It proves something only if it is `certified`.

    Attributes
    ----------
    problem : LmiProblem
        The problem that was solved.
    K : ndarray, shape (m, n)
        The gain of ``u = -K x``, in the user's units.
    H : ndarray, shape (n, n)
        The multiplier, in the problem's coordinates.
    margin : float
        The margin of definiteness that the solver reported, or was asked to keep.
    certified : bool
        Whether every block passed the recheck.
    bound : float or None
        The bound on the cost, if one was minimised.
    """

    problem: LmiProblem
    K: Array
    H: Array
    margin: float
    certified: bool
    bound: float | None = None

    @property
    def rescaled(self) -> LmiProblem:
        """Return the same problem in the coordinates that make this solution's H the identity."""
        return replace(self.problem, coordinates=self.problem.coordinates.reshaped(self.H))


@dataclass(frozen=True)
class LmiProblem:
    """The problem is to find a gain and its certificate. For analysis, the system's B is zero."""

    coordinates: Coordinates
    region: Region
    condition: Condition
    epsilon: float = EPSILONS[0]

    # The variables and the blocks

    @cached_property
    def H(self) -> Variable:
        """Return the multiplier that all vertices share, of shape (n, n)."""
        n = self.coordinates.system.states
        return Variable(n, n, symmetric=self.condition != "slack")

    @cached_property
    def S(self) -> Variable | None:
        """Return ``S = -K H``, with a row for each scaled input. It is None if there are none."""
        m = self.coordinates.mixing.shape[1]
        return Variable(m, self.H.rows) if m else None

    def _new_lyapunov_matrix(self) -> Affine:
        """Create a symmetric variable of shape (n, n)."""
        return Variable(self.H.rows, self.H.rows, symmetric=True).matrix

    def _closed_loop_product(self, A: Array, B: Array) -> Affine:
        """Return ``A H + B S``, which equals ``(A - B K) H``."""
        product = A @ self.H.matrix
        if self.S is None:
            return product
        return product + B @ self.S.matrix

    @cached_property
    def _vertex_products(self) -> list[Affine]:
        """Return ``Y = A H + B S`` for each vertex."""
        return list(map(self._closed_loop_product, self.coordinates.A, self.coordinates.B))

    @cached_property
    def blocks(self) -> list[Affine]:
        """Return the matrices that must all be negative definite in a certificate."""
        blocks = []
        if self.H.symmetric:
            blocks.append(-self.H.matrix)  # H > 0
        for part in self.region.parts:
            scaled_part = part.moved(self.coordinates.origin, self.coordinates.unit).normalised()
            blocks += self._blocks_of_part(scaled_part)
        return blocks

    def _blocks_of_part(self, part: Part) -> list[Affine]:
        """Return the condition's blocks at every vertex, for one scaled part of the region."""
        H = self.H.matrix
        if self.condition == "slack":
            blocks = []
            for Y in self._vertex_products:
                P = self._new_lyapunov_matrix()
                blocks.append(conditions.slack(part, P, H, Y, self.epsilon))
                blocks += conditions.positive(part, P)
            return blocks
        if self.condition == "krokavec-slack":
            P = self._new_lyapunov_matrix()
            return [conditions.krokavec_slack(part, P, H, Y) for Y in self._vertex_products]
        if self.condition == "common":
            return [conditions.common(part, H, Y) for Y in self._vertex_products]
        return [conditions.krokavec(part, H, Y) for Y in self._vertex_products]

    def _multiplier_bound(self, scale: Variable | None) -> list[Affine]:
        """Return a block that loosely bounds the norm of an unsymmetric H, which could drift.

        `scale` is the variable ``trace(H) / n``, or None if that is fixed at 1. The block only
        helps the solver, and is no part of a certificate.
        """
        if self.H.symmetric:
            return []
        bound = -_MULTIPLIER_NORM * self.H.rows * np.eye(self.H.rows)
        diagonal = Affine({None: bound}, ()) if scale is None else scale.times(bound)
        return [_MULTIPLIER_WEIGHT * symmetric([[diagonal, self.H.matrix], [diagonal]])]

    # Feasibility

    @cached_property
    def program(self) -> Program:
        """Return the program that maximises the blocks' margin, with ``trace(H) = n``."""
        n = self.H.rows
        margin = Variable(1, 1)
        blocks = [block + margin.times(np.eye(block.shape[0])) for block in self.blocks]
        blocks += self._multiplier_bound(None)
        return Program(
            blocks,
            objective={margin: -np.ones((1, 1))},
            equality={self.H: np.eye(n)},
            level=n,
            start=self._feasible_start(margin),
        )

    def _feasible_start(self, margin: Variable) -> Values:
        """Return identity matrices, no gain, and a margin so negative that they are feasible."""
        n = self.H.rows
        variables = {term.variable for block in self.blocks for term in block.terms}
        start = {variable: np.eye(n) for variable in variables - {self.S}}

        values = dict(start)
        if self.S is not None:
            values[self.S] = np.zeros((self.S.rows, n))
        worst_eigenvalue = max(np.linalg.eigvalsh(block(values))[-1] for block in self.blocks)
        start[margin] = np.full((1, 1), -_START_FACTOR * abs(worst_eigenvalue) - _START_OFFSET)
        return start

    def maximise_margin(self) -> Solution | None:
        """Solve once for the largest margin, and recheck. Return None if the solver broke down."""
        values = solve(self.program, ROUGH)
        if values is None:
            return None
        (margin,) = self.program.objective
        return self.rechecked(values, self.blocks, values[margin].item())

    def feasible(self) -> Solution | None:
        """Solve and rescale until the margin is clearly of one sign, and return the best solution.

        The margin's sign does not depend on the coordinates, but its size does. The result need
        not be certified, and is None if the first solve broke down.
        """
        problem = self
        best = None
        for rescalings in range(1 + _RESCALINGS):
            latest = problem.maximise_margin()
            if latest is None:
                break
            if best is None or (latest.certified, latest.margin) > (best.certified, best.margin):
                best = latest
            is_clear = abs(latest.margin) > _CLEAR_MARGIN
            rescaling_failed = rescalings > 0 and latest.margin <= 0
            if is_clear or rescaling_failed:
                break
            problem = latest.rescaled
        return best

    # The recheck, which is the proof

    def rechecked(self, values: Values, blocks: list[Affine], margin: float) -> Solution:
        """Compute the gain from the solver's `values`, and test the `blocks` with that gain.

        Rounding makes K differ from ``-S H^-1``, so the solver's S is discarded and rebuilt from K.
        The certificate is then about the gain that is returned. `margin` is only passed on.
        """
        coordinates = self.coordinates
        H = values[self.H]
        K = np.zeros((coordinates.system.inputs, coordinates.system.states))
        if self.S is not None:
            if np.linalg.cond(H) > _SINGULAR_CONDITION:
                return Solution(self, K, H, margin, certified=False)
            K = coordinates.gain(values[self.S], H)
            values = {**values, self.S: -coordinates.scaled_gain(K) @ H}

        spectra = [np.linalg.eigvalsh(block(values)) for block in blocks]
        # By Weyl's inequality, an error of norm at most rounding * ||M|| moves no eigenvalue of a
        # symmetric M further than that. So lambda_max(M) < -rounding * ||M|| leaves M + error < 0.
        certified = all(
            eigenvalues[-1] < -coordinates.rounding * np.abs(eigenvalues).max()
            for eigenvalues in spectra
        )
        return Solution(self, K, H, margin, certified)

    # Guaranteed cost

    def minimise_cost(self, cost: Cost, K: Array, margin: float, gap: float) -> Solution | None:
        """Minimise a bound on the cost over the hull, keeping `margin` in the region's blocks.

        `K` is a gain that is known to work, and only sets the cost's scale. `gap` is the solver's
        relative tolerance. The cost's blocks are rechecked with the region's, so the bound of a
        certified solution is guaranteed. The result is None if the solver broke down.
        """
        coordinates = self.coordinates
        (stable,) = stable_region(coordinates.system.dt).parts
        stable = stable.moved(coordinates.origin, coordinates.unit)

        # Normalising the stability condition divides it by stable.size, and Bd Bd' must follow.
        Bd = coordinates.state_rows(cost.Bd) / math.sqrt(stable.size)
        C = coordinates.state_columns(cost.C)
        D = cost.D @ coordinates.mixing
        disturbance_scale, output_scale = self._cost_scales(cost, K, D)
        Bd = Bd / disturbance_scale
        output = self._closed_loop_product(C / output_scale, D / output_scale)

        # The square of the scaled norm is less than trace(Z).
        Z = Variable(len(C), len(C), symmetric=True) if cost.norm == "h2" else Variable(1, 1)
        cost_blocks = self._cost_blocks(cost.norm, stable, Bd, output, Z)
        values = solve(self._cost_program(cost_blocks, Z, margin), gap)
        if values is None:
            return None

        solution = self.rechecked(values, self.blocks + cost_blocks, margin)
        bound = math.sqrt(max(np.trace(values[Z]), 0)) * disturbance_scale * output_scale
        if cost.norm == "hinf":  # there the output stands beside A, and is scaled as A is
            bound *= math.sqrt(stable.size) / coordinates.unit
        normalised_H = solution.H * self.H.rows / np.trace(solution.H)
        return replace(solution, H=normalised_H, bound=bound)

    def _cost_scales(self, cost: Cost, K: Array, scaled_D: Array) -> tuple[float, float]:
        """Return divisors of the disturbance and the output that make the cost of `K` about 1."""
        coordinates = self.coordinates
        system = coordinates.system
        to_scaled_state = coordinates.state_rows(np.eye(self.H.rows))
        first_vertex = (system.A - system.B @ K)[0]
        disturbance_scale = h2_norm(first_vertex, cost.Bd, to_scaled_state, system.dt)

        output_scale = np.linalg.norm(coordinates.state_columns(cost.C - cost.D @ K))
        if output_scale == 0:
            output_scale = np.linalg.norm(scaled_D)
        return disturbance_scale, float(output_scale) or 1.0

    def _cost_blocks(
        self, norm: str, stable: Part, Bd: Array, output: Affine, Z: Variable
    ) -> list[Affine]:
        """Return blocks that are negative definite only if ``norm^2 < trace(Z)`` on the hull.

        `stable` is the scaled stability region, and `output` is ``Cz H`` of shape (p, n), where
        ``Cz = C - D K``. For either norm, ``Bd Bd'`` is added to each vertex's stability condition.

        For H2, that makes P exceed the controllability Gramian. A second block requires
        ``Z > Cz H (He(H) - P)^-1 H' Cz'``, which is at least ``Cz P Cz'`` because
        ``He(H) - P <= H' P^-1 H``. For H-infinity, the output's rows are stacked under Y and
        ``Z I`` is subtracted on them, which is the bounded real lemma.
        """
        p, n = output.shape
        H = self.H.matrix
        has_one_lyapunov = self.condition in _ONE_LYAPUNOV
        blocks = []
        for Y in self._vertex_products:
            P = H if has_one_lyapunov else self._new_lyapunov_matrix()
            if norm == "h2":
                blocks.append(-symmetric([[Z.matrix, output], [he(H) - P]]))
            else:
                Y = Y.placed(0, 0, (n + p, n)) + output.placed(n, 0, (n + p, n))

            if has_one_lyapunov:
                lyapunov = conditions.common(stable.normalised(), P, Y)
            else:
                lyapunov = conditions.slack(stable.normalised(), P, H, Y, self.epsilon)
            lyapunov += np.pad(Bd @ Bd.T, (0, lyapunov.shape[0] - n))
            if norm == "hinf":
                lyapunov -= Z.times(np.eye(p)).placed(n, n, lyapunov.shape)
            blocks.append(lyapunov)
            if not has_one_lyapunov:
                blocks += conditions.positive(stable, P)
        return blocks

    def _cost_program(self, cost_blocks: list[Affine], Z: Variable, margin: float) -> Program:
        """Return the program that minimises ``trace(Z)``, with a margin in every block.

        The cost decides the size of H, so the margins are relative to ``scale = trace(H) / n``.
        """
        n = self.H.rows
        scale = Variable(1, 1)
        least_margin = _ROUNDING_FACTOR * self.coordinates.rounding

        def with_margin(block: Affine, wanted: float) -> Affine:
            return block + scale.times(max(wanted, least_margin) * np.eye(block.shape[0]))

        blocks = [with_margin(block, margin) for block in self.blocks]
        blocks += [with_margin(block, _COST_MARGIN) for block in cost_blocks]
        blocks += self._multiplier_bound(scale)
        return Program(
            blocks,
            objective={Z: np.eye(Z.rows)},
            equality={self.H: np.eye(n), scale: np.full((1, 1), -n)},
            level=0,
        )
