"""The one place that calls an SDP solver. Nothing that it returns is believed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxopt
import numpy as np
from cvxopt import solvers

from polyrobust import clock
from polyrobust.checks import Array, within_limit
from statespace_bridge.lmi.affine import Affine, Values, Variable
from statespace_bridge.lmi.blocks import BlockSystem
from statespace_bridge.lmi.newton import Entrywise, Kronecker
from statespace_bridge.lmi.threads import single_threaded

Linear = dict[Variable, Array]  # the sum of each variable's inner product with its matrix

# Gaps that take no iterative refinement. A ROUGH solve has loose residuals too, which halves its
# iterations. That is safe because every answer is rechecked.
ROUGH, CLOSE = 0.3, 0.03

_SMALL_BLOCK = 1500  # rows times unknowns: under it, entry by entry is quicker
_FEW_UNKNOWNS = 1500
_RESCUE_WORK = 3e9  # entries times unknowns squared: under it, QR is affordable as a last resort
_MAX_NUMBERS = 500_000_000  # in the factored Newton matrix: 4 GB


@dataclass(frozen=True)
class Program:
    """Minimise `objective`, with every block negative semidefinite and ``equality = level``.

    `start`, if given, is strictly feasible and has diagonal matrices. Others start at zero.
    """

    blocks: Sequence[Affine]
    objective: Linear
    equality: Linear
    level: float
    start: Values | None = None


def solve(program: Program, gap: float) -> dict[Variable, Array] | None:
    """The variables at the solver's last point, within a relative `gap` if it converged.

    None if the solver broke down or found the program infeasible.
    """
    system = BlockSystem(program.blocks)
    shared = sum(v.size for v in system.shared)
    within_limit(
        system.size * shared,
        _MAX_NUMBERS,
        "the size of the LMIs' Newton matrix",
        'Use fewer vertices or states, or condition="common"',
    )
    largest = max(b.size * sum(v.size for v in b.variables) for b in system.blocks)
    small = largest < _SMALL_BLOCK and system.size < _FEW_UNKNOWNS
    clock.report(f"solving LMIs in {system.size} unknowns")
    algebra = Entrywise(system) if small else Kronecker(system)
    equality = system.pack(program.equality)
    conelp = partial(_conelp, system, program, equality, gap, algebra)
    status, x = conelp(*_hooks(system, equality, algebra))
    if (
        x is None
        and not clock.expired()
        and status == "unknown"
        and sum(b.size**2 for b in system.blocks) * system.size**2 < _RESCUE_WORK
    ):
        # The normal equations square the conditioning; CVXOPT's own QR does not.
        dense = cvxopt.matrix(Entrywise(system).matrix.toarray())
        status, x = conelp(dense, "qr")
    return None if x is None else system.unpack(x)


def _conelp(
    system: BlockSystem,
    program: Program,
    equality: Array,
    gap: float,
    algebra: Entrywise | Kronecker,
    G: Any,
    kkt: Any,
) -> tuple[str, Array | None]:
    sizes = [block.size for block in system.blocks]
    h = -np.concatenate([block.constant for block in system.blocks], axis=None)
    # Passed per call, these options replace CVXOPT's global ones and leave them untouched.
    options = {"show_progress": False, "maxiters": 60, "reltol": gap, "abstol": 1e-9}
    options |= {"feastol": 1e-3 if gap >= ROUGH else 1e-7, "refinement": int(gap < CLOSE)}
    starts = {}
    if program.start:
        x = system.pack({v: M / (4 if v.symmetric else 1) for v, M in program.start.items()})
        slack = h - algebra.apply(x)
        dual = np.concatenate([np.eye(d) for d in sizes], axis=None) / sum(sizes)
        starts["primalstart"] = {"x": cvxopt.matrix(x), "s": cvxopt.matrix(slack)}
        starts["dualstart"] = {"y": cvxopt.matrix(0.0), "z": cvxopt.matrix(dual)}
    try:
        with single_threaded(), np.errstate(all="ignore"):
            result = solvers.conelp(
                cvxopt.matrix(system.pack(program.objective)),
                G,
                cvxopt.matrix(h),
                {"l": 0, "q": [], "s": sizes},
                cvxopt.matrix(equality[None]),
                cvxopt.matrix(float(program.level)),
                kktsolver=kkt,
                options=options,
                **starts,
            )
    except (ArithmeticError, ValueError):  # a singular Newton system, or an iterate off the cone
        return "unknown", None
    if result["status"] not in ("optimal", "unknown") or not np.isfinite(result["x"]).all():
        return result["status"], None
    return result["status"], np.array(result["x"]).ravel()


def _hooks(
    system: BlockSystem, equality: Array, algebra: Entrywise | Kronecker
) -> tuple[Callable[..., None], Callable[..., Any]]:
    """G as an operator, and a KKT solver, in the form that ``conelp`` documents."""
    # CVXOPT keeps only the lower triangles, by columns. This index fills in the rest.
    places = system.stacks(np.arange(sum(block.size**2 for block in system.blocks)))
    mirror = np.concatenate([np.minimum(p, p.swapaxes(1, 2)) for p in places], axis=None)

    def view(vector: Any) -> Array:
        return np.asarray(vector)[:, 0]

    def congruence(factors: list[Array], entries: Array) -> Array:
        pairs = zip(factors, system.stacks(entries))
        return np.concatenate([F.swapaxes(1, 2) @ M @ F for F, M in pairs], axis=None)

    def G(x: Any, y: Any, alpha: float = 1.0, beta: float = 0.0, trans: str = "N") -> None:
        image = algebra.apply(view(x)) if trans == "N" else algebra.adjoint(view(x)[mirror])
        view(y)[:] = alpha * image + beta * view(y)

    def kkt(scaling: dict[str, Any]) -> Callable[[Any, Any, Any], None]:
        if clock.proof_budget().expired:
            raise ArithmeticError  # CVXOPT then stops, and gives its last point
        roots = system.stacks(np.concatenate(scaling["rti"], axis=None))
        weights = [root @ root.swapaxes(1, 2) for root in roots]
        try:
            inverse = algebra.factor(weights)
        except np.linalg.LinAlgError as error:
            raise ArithmeticError from error
        across = inverse(equality)

        def step(x: Any, y: Any, z: Any) -> None:
            right = view(z)[mirror]
            free = inverse(view(x) + algebra.adjoint(congruence(weights, right)))
            view(y)[:] = (equality @ free - view(y)) / (equality @ across)
            view(x)[:] = free - across * view(y)
            view(z)[:] = congruence(roots, algebra.apply(view(x)) - right)

        return step

    return G, kkt
