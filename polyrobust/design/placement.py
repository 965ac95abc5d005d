"""Pole placement on one plant, by the Diophantine equation."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.analysis.loop import closed_loop_poles
from polyrobust.checks import Array
from polyrobust.controllers.controller import Controller
from polyrobust.design.result import Design, verified, with_note
from polyrobust.design.structure import Factors
from polyrobust.errors import DesignError
from polyrobust.plants.family import Plants, as_family
from polyrobust.polynomials import sylvester
from polyrobust.polynomials.exact import Exact, from_roots
from polyrobust.polynomials.sylvester import Order
from polyrobust.specs.spec import PoleSpec


def stable_poles(poles: ArrayLike, *, continuous: bool = False) -> Array:
    """Check that `poles` are the roots of a real, stable polynomial."""
    z = np.atleast_1d(checks.finite_array(poles, "poles", kinds="biufc"))
    if z.ndim != 1:
        raise ValueError(f"poles must be a flat list, but has shape {z.shape}")
    checks.within_limit(len(z), checks.MAX_DEGREE, "the number of poles", "Use a longer period")
    if continuous and z.real.max() >= 0:
        raise ValueError("poles must lie left of the imaginary axis: they are in s, not in z")
    if not continuous and np.abs(z).max() >= 1:
        raise ValueError("poles must lie inside the unit circle: they are in z, not in s")
    twins = np.abs(z[:, None] - z) < 1e-9, np.abs(z[:, None] - z.conj()) < 1e-9
    if np.any(twins[0].sum(axis=1) != twins[1].sum(axis=1)):
        raise ValueError("poles must be real, or come in complex-conjugate pairs")
    return z


def place(
    plant: Plants,
    poles: ArrayLike,
    *,
    order: Order | None = None,
    integrator: bool = False,
    fixed_p: ArrayLike | None = None,
    fixed_q: ArrayLike | None = None,
) -> Design[Controller]:
    """Solve ``a p + b q = c`` for the polynomial c with the roots `poles`.

    A stable root that a and b share stays a closed-loop pole, and the design's notes say so.

    Parameters
    ----------
    plant : Plant or a discrete system
    poles : array_like
        Repeats are fine. The remaining poles go to z = 0.
    order : int or (int, int), optional
        By default the lowest order that can place any poles, with q grown to fit them all.
    integrator : bool
    fixed_p, fixed_q : array_like, optional
        Factors that p and q must hold, ascending in z^-1.

    Examples
    --------
    >>> import polyrobust as pr
    >>> print(pr.place(pr.Plant([0, 2], [1, -1.5]), [0.5, 0.5], integrator=True).controller)
    u[k] = u[k-1] + 0.125 w[k] - 0.75 y[k] + 0.625 y[k-1]
    """
    factors = Factors.of(integrator, fixed_p, fixed_q)
    return _place(plant, stable_poles(poles), order, factors, "pole placement")


def deadbeat(
    plant: Plants,
    *,
    order: Order | None = None,
    integrator: bool = False,
    fixed_p: ArrayLike | None = None,
    fixed_q: ArrayLike | None = None,
) -> Design[Controller]:
    """The time-optimal controller: `place` with every pole at z = 0."""
    return _place(plant, np.zeros(0), order, Factors.of(integrator, fixed_p, fixed_q), "deadbeat")


def _place(
    plant: Plants, poles: Array, order: Order | None, factors: Factors, method: str
) -> Design[Controller]:
    family = as_family(plant)
    if len(family) > 1:
        raise ValueError("plant must be a single plant: pass family.center, or use robust_design")
    notes = factors.require_possible(family, PoleSpec())
    b, a = Exact.of(family.b[0]) * Exact.of(factors.q), Exact.of(family.a[0]) * Exact.of(factors.p)
    if not family.b.any():
        raise DesignError("impossible", "b is zero, so the input moves no pole", "Check the model.")
    shared = sylvester.common_roots(b.rounded(), a.rounded())
    if len(shared):
        b, a = (Exact.of(np.polydiv(c.rounded(), np.poly(shared).real)[0]) for c in (b, a))
    for root in shared:  # one that the user listed is in place already
        poles = np.delete(poles, np.flatnonzero(np.abs(poles - root) < 1e-6)[:1])
    deg_b, deg_a = len(b.numerators) - 1, len(a.numerators) - 1
    deg_p = max(deg_b - 1, 0)
    lowest = deg_p, max(deg_a + deg_p - deg_b, int(np.count_nonzero(poles)) - deg_b, 0)
    free = lowest if order is None else factors.free_order(order)
    solution = sylvester.solve(b, a, from_roots(poles), free)
    controller = solution and factors.controller(*solution, family[0])
    if not controller:
        enough = lowest[0] + len(factors.p) - 1, lowest[1] + len(factors.q) - 1
        asked = enough if order is None else order
        too_low = free[0] < lowest[0] or free[1] < lowest[1]
        raise DesignError(
            "impossible" if too_low else "not-found",
            f"no causal controller of order {asked} places these poles",
            f"Use order={enough}, or leave it out." if too_low else "Try other poles.",
        )
    design = verified(family, controller, PoleSpec(), method, notes)
    if not design.verdict.holds:
        reason = f"rounding the coefficients left the loop unstable: {design.verdict.witness}"
        raise DesignError("solver", reason, "Sample more slowly, or use robust_design.", design)
    reached = closed_loop_poles(family, controller)[0]
    misses = [np.abs(reached - pole).min() / abs(pole - 1) for pole in poles]
    if max(misses, default=0) > 0.01:
        note = f"rounding moved poles by up to {max(misses):.0%} of their distance from z = 1"
        return with_note(design, note)
    return design
