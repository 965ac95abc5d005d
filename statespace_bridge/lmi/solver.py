"""This is the one place that calls an SDP solver. Nothing that it returns is believed.

CVXOPT's ``conelp`` is a primal-dual interior-point method for::

    minimise c' x    subject to    G x + s = h,    a' x = level,    s >= 0.

Here x holds the unknowns of a `BlockSystem`, G is its linear map, and h is minus the blocks'
constants. So s is minus the blocks, and ``s >= 0`` makes each of them negative semidefinite. The
Newton equations of each iteration are solved by `newton`, which knows the blocks' structure.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxopt
import numpy as np
from cvxopt import solvers

from polyrobust import clock
from polyrobust.checks import Array, within_limit
from statespace_bridge.lmi.affine import Affine, Values, Variable
from statespace_bridge.lmi.blocks import BlockSystem
from statespace_bridge.lmi.newton import Entrywise, Inverse, Kronecker
from statespace_bridge.lmi.threads import single_threaded

# A linear function: the sum of each variable's inner product with its matrix.
Linear = dict[Variable, Array]

# From this relative gap up, the residuals are loose too, which halves the iterations. That is safe
# because every answer is rechecked.
ROUGH = 0.3
# From this relative gap up, the Newton steps take no iterative refinement.
CLOSE = 0.03

_MAX_ITERATIONS = 60  # of the interior-point method
_ABSOLUTE_GAP = 1e-9  # a duality gap that is small enough whatever the objective's size
_LOOSE_RESIDUAL = 1e-3  # the feasibility tolerance of a rough solve
_TIGHT_RESIDUAL = 1e-7  # the feasibility tolerance of any other

_SMALL_BLOCK = 1500  # a block's rows times its unknowns: under it, `Entrywise` is quicker
_FEW_UNKNOWNS = 1500  # from this many, the dense Newton matrix of `Entrywise` is too slow
_RESCUE_WORK = 3e9  # entries times unknowns squared: under it, QR is affordable as a last resort
_MAX_NUMBERS = 500_000_000  # in the factored Newton matrix: 4 GB


@dataclass(frozen=True)
class Program:
    """Minimise `objective`, with every block negative semidefinite and ``equality = level``.

    `start`, if given, is strictly feasible and has diagonal matrices. The variables that it leaves
    out start at zero.
    """

    blocks: Sequence[Affine]
    objective: Linear
    equality: Linear
    level: float
    start: Values | None = None


def solve(program: Program, gap: float) -> dict[Variable, Array] | None:
    """Return the variables at the solver's last point, within a relative `gap` if it converged.

    The result is None if the solver broke down or found the program infeasible.
    """
    system = BlockSystem(program.blocks)
    shared_unknowns = sum(variable.size for variable in system.shared)
    within_limit(
        system.size * shared_unknowns,
        _MAX_NUMBERS,
        "the size of the LMIs' Newton matrix",
        'Use fewer vertices or states, or condition="common"',
    )
    clock.report(f"solving LMIs in {system.size} unknowns")
    cone_program = _ConeProgram(program, system, gap)
    status, x = cone_program.run(cone_program.multiply_by_G, cone_program.factor_kkt)

    if x is None and not clock.expired() and status == "unknown" and _can_afford_qr(system):
        # The normal equations square the condition number, and CVXOPT's own QR does not.
        dense_G = cvxopt.matrix(Entrywise(system).matrix.toarray())
        status, x = cone_program.run(dense_G, "qr")
    return None if x is None else system.unpack(x)


def _can_afford_qr(system: BlockSystem) -> bool:
    """Return whether G is small enough to be factored as a dense matrix."""
    entries = sum(block.size**2 for block in system.blocks)
    return entries * system.size**2 < _RESCUE_WORK


def _quicker_algebra(system: BlockSystem) -> Entrywise | Kronecker:
    """Choose the way of solving the Newton equations that suits the system's size."""
    largest_block = max(block.size * block.unknowns for block in system.blocks)
    if largest_block < _SMALL_BLOCK and system.size < _FEW_UNKNOWNS:
        return Entrywise(system)
    return Kronecker(system)


def _view(vector: Any) -> Array:
    """Return a one-dimensional NumPy array that shares its memory with a CVXOPT column."""
    return np.asarray(vector)[:, 0]


class _ConeProgram:
    """This is a `Program` in the form that ``conelp`` documents, with the callbacks it takes."""

    def __init__(self, program: Program, system: BlockSystem, gap: float) -> None:
        """Prepare the linear algebra of a program whose blocks are laid out in `system`."""
        self._program = program
        self._system = system
        self._gap = gap
        self._algebra = _quicker_algebra(system)
        self._a = system.pack(program.equality)
        self._sizes = [block.size for block in system.blocks]

        # CVXOPT keeps only the lower triangles, by columns. This index fills in the rest.
        positions = system.stacks(np.arange(sum(d**2 for d in self._sizes)))
        self._symmetrised = np.concatenate(
            [np.minimum(stack, stack.swapaxes(1, 2)) for stack in positions], axis=None
        )

    def run(self, G: Any, kktsolver: Any) -> tuple[str, Array | None]:
        """Call ``conelp``, and return its status and its last x, or None if that is of no use."""
        h = -np.concatenate([block.constant for block in self._system.blocks], axis=None)
        starts = self._starting_points(h)
        try:
            with single_threaded(), np.errstate(all="ignore"):
                result = solvers.conelp(
                    cvxopt.matrix(self._system.pack(self._program.objective)),
                    G,
                    cvxopt.matrix(h),
                    {"l": 0, "q": [], "s": self._sizes},
                    cvxopt.matrix(self._a[None]),
                    cvxopt.matrix(float(self._program.level)),
                    kktsolver=kktsolver,
                    options=self._options(),
                    **starts,
                )
        except (ArithmeticError, ValueError):
            # The Newton system was singular, or an iterate left the cone.
            return "unknown", None
        status = result["status"]
        if status not in ("optimal", "unknown") or not np.isfinite(result["x"]).all():
            return status, None
        return status, np.array(result["x"]).ravel()

    def _options(self) -> dict[str, Any]:
        """Return options for one call, which replace CVXOPT's global ones without changing them."""
        return {
            "show_progress": False,
            "maxiters": _MAX_ITERATIONS,
            "reltol": self._gap,
            "abstol": _ABSOLUTE_GAP,
            "feastol": _LOOSE_RESIDUAL if self._gap >= ROUGH else _TIGHT_RESIDUAL,
            "refinement": 1 if self._gap < CLOSE else 0,
        }

    def _starting_points(self, h: Array) -> dict[str, Any]:
        """Return the keyword arguments that give ``conelp`` the program's start, if it has one."""
        if not self._program.start:
            return {}
        # Packing doubles the diagonal of a symmetric variable, and unpacking doubles it again.
        x = self._system.pack(
            {X: M / 4 if X.symmetric else M for X, M in self._program.start.items()}
        )
        s = h - self._algebra.apply(x)
        z = np.concatenate([np.eye(d) for d in self._sizes], axis=None) / sum(self._sizes)
        return {
            "primalstart": {"x": cvxopt.matrix(x), "s": cvxopt.matrix(s)},
            "dualstart": {"y": cvxopt.matrix(0.0), "z": cvxopt.matrix(z)},
        }

    def multiply_by_G(
        self, x: Any, y: Any, alpha: float = 1.0, beta: float = 0.0, trans: str = "N"
    ) -> None:
        """Overwrite y with ``alpha G x + beta y``, or with G' in place of G if `trans` is "T"."""
        if trans == "N":
            product = self._algebra.apply(_view(x))
        else:
            product = self._algebra.adjoint(_view(x)[self._symmetrised])
        _view(y)[:] = alpha * product + beta * _view(y)

    def factor_kkt(self, scaling: dict[str, Any]) -> Callable[[Any, Any, Any], None]:
        """Factor the KKT system of one iteration, and return a function that solves it in place.

        CVXOPT's scaling W gives each block a weight ``Q = root root'``. The equations are::

            a y + G' z = bx,        a' x = by,        G x - Q^-1 z Q^-1 = bz.

        Eliminating z leaves ``N x + a y = bx + G'(Q bz Q)``, with the Newton matrix N of `newton`.
        An ArithmeticError makes CVXOPT stop and give its last point.
        """
        if clock.proof_budget().expired:
            raise ArithmeticError
        algebra = self._algebra
        a = self._a
        roots = self._system.stacks(np.concatenate(scaling["rti"], axis=None))
        weights = [root @ root.swapaxes(1, 2) for root in roots]
        try:
            N_inverse: Inverse = algebra.factor(weights)
        except np.linalg.LinAlgError as error:
            raise ArithmeticError from error
        N_inverse_a = N_inverse(a)

        def solve_kkt(x: Any, y: Any, z: Any) -> None:
            """Replace the right-hand sides bx, by and bz with the solution x, y and W z."""
            bz = _view(z)[self._symmetrised]
            unconstrained = N_inverse(_view(x) + algebra.adjoint(self._congruence(weights, bz)))
            _view(y)[:] = (a @ unconstrained - _view(y)) / (a @ N_inverse_a)
            _view(x)[:] = unconstrained - N_inverse_a * _view(y)
            _view(z)[:] = self._congruence(roots, algebra.apply(_view(x)) - bz)

        return solve_kkt

    def _congruence(self, factors: list[Array], entries: Array) -> Array:
        """Return the entries of ``F' M F`` for each block M of `entries` and its factor F."""
        pairs = zip(factors, self._system.stacks(entries))
        return np.concatenate([F.swapaxes(1, 2) @ M @ F for F, M in pairs], axis=None)
