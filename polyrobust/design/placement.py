"""This module places the poles of one plant, by solving the Diophantine equation.

For a plant ``b / a`` and a desired characteristic polynomial c, the equation ``a p + b q = c`` is a
linear system in the coefficients of p and q, whose matrix is the Sylvester matrix of a and b.
Fixed factors of the controller are first multiplied into a and b, and common roots are divided out.
"""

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

_SAME_POLE = 1e-9  # poles this near are equal, when conjugate pairs are counted
_SAME_AS_FIXED_MODE = 1e-6  # a desired pole this near to a common root of a and b is that root
_NOTED_POLE_ERROR = 0.01  # a pole that is off by this fraction of its distance from 1 gets a note


def stable_poles(poles: ArrayLike, *, continuous: bool = False) -> Array:
    """Check that `poles` are the roots of a real, stable polynomial, and return them as a row."""
    z = np.atleast_1d(checks.finite_array(poles, "poles", kinds="biufc"))
    if z.ndim != 1:
        raise ValueError(f"poles must be a flat list, but has shape {z.shape}")
    checks.within_limit(len(z), checks.MAX_DEGREE, "the number of poles", "Use a longer period")
    if continuous and z.real.max() >= 0:
        raise ValueError("poles must lie left of the imaginary axis: they are in s, not in z")
    if not continuous and np.abs(z).max() >= 1:
        raise ValueError("poles must lie inside the unit circle: they are in z, not in s")
    multiplicity = (np.abs(z[:, None] - z) < _SAME_POLE).sum(axis=1)
    conjugate_multiplicity = (np.abs(z[:, None] - z.conj()) < _SAME_POLE).sum(axis=1)
    if np.any(multiplicity != conjugate_multiplicity):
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
    r"""Design a controller that gives one plant the closed-loop poles `poles`.

    A stable root that the plant's numerator and denominator share stays a closed-loop pole, and
    the design's notes say so.

    Parameters
    ----------
    plant : Plant or discrete system
        The single plant to design for.
    poles : array_like
        The desired poles, in z. They may repeat, and complex ones come in conjugate pairs. The
        remaining poles go to z = 0.
    order : int or (int, int), optional
        The degrees of the final p and q, integrator and fixed factors included. The default is
        the lowest order that can place any poles, with q grown to fit them all.
    integrator : bool, optional
        Whether p must hold the factor ``1 - z^-1``.
    fixed_p, fixed_q : array_like, optional
        Factors that p and q must hold, ascending in z^-1.

    Returns
    -------
    Design
        The controller ``p u = t w - q y``, verified to be stabilising. t gives unit static gain.

    Raises
    ------
    DesignError
        If the order is too low, an unstable pole cannot be moved, or rounding the coefficients
        leaves the loop unstable.
    ValueError
        If `plant` is a family of several plants, or `poles` are unstable or lack a conjugate.

    See Also
    --------
    deadbeat : Place every pole at z = 0.
    diophantine : Solve the polynomial equation alone.
    robust_design : Put the poles of a whole family in a region.

    Notes
    -----
    For the plant :math:`b / a`, the controller solves the Diophantine equation

    .. math:: a p + b q = \prod_i (1 - z_i z^{-1}),

    where the :math:`z_i` are the desired poles.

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
    """Design the time-optimal controller, which puts every pole of one plant at z = 0.

    The loop settles in a finite number of samples. That takes large inputs, and tolerates little
    error in the model.

    Parameters
    ----------
    plant : Plant or discrete system
        The single plant to design for.
    order : int or (int, int), optional
        The degrees of the final p and q, integrator and fixed factors included. The default is
        the lowest order that can place any poles.
    integrator : bool, optional
        Whether p must hold the factor ``1 - z^-1``.
    fixed_p, fixed_q : array_like, optional
        Factors that p and q must hold, ascending in z^-1.

    Returns
    -------
    Design
        The controller ``p u = t w - q y`` with ``a p + b q = 1``, verified to be stabilising.

    Raises
    ------
    DesignError
        If the order is too low, an unstable pole cannot be moved, or rounding the coefficients
        leaves the loop unstable.
    ValueError
        If `plant` is a family of several plants.

    See Also
    --------
    place : Place the poles anywhere inside the unit circle.

    Examples
    --------
    >>> import polyrobust as pr
    >>> print(pr.deadbeat(pr.Plant([0, 2], [1, -1.5])).controller)
    u[k] = 0.5 w[k] - 0.75 y[k]
    """
    factors = Factors.of(integrator, fixed_p, fixed_q)
    return _place(plant, np.zeros(0), order, factors, "deadbeat")


def _place(
    plant: Plants, poles: Array, order: Order | None, factors: Factors, method: str
) -> Design[Controller]:
    """Place checked poles and verify the result. `method` is the name that the design carries."""
    family = as_family(plant)
    if len(family) > 1:
        raise ValueError("plant must be a single plant: pass family.center, or use robust_design")
    notes = factors.require_possible(family, PoleSpec())
    b = Exact.of(family.b[0]) * Exact.of(factors.q)
    a = Exact.of(family.a[0]) * Exact.of(factors.p)
    if not family.b.any():
        raise DesignError("impossible", "b is zero, so the input moves no pole", "Check the model.")
    b, a, poles = _without_common_roots(b, a, poles)

    lowest = _lowest_free_order(b, a, poles)
    free_order = lowest if order is None else factors.free_order(order)
    solution = sylvester.solve(b, a, from_roots(poles), free_order)
    controller = factors.controller(*solution, family[0]) if solution else None
    if not controller:
        raise _no_solution_error(order, free_order, lowest, factors)

    design = verified(family, controller, PoleSpec(), method, notes)
    if not design.verdict.holds:
        reason = f"rounding the coefficients left the loop unstable: {design.verdict.witness}"
        raise DesignError("solver", reason, "Sample more slowly, or use robust_design.", design)
    return _with_rounding_note(design, poles)


def _without_common_roots(b: Exact, a: Exact, poles: Array) -> tuple[Exact, Exact, Array]:
    """Divide the common roots out of b and a, and drop them from the poles that are to be placed.

    A common root stays a closed-loop pole, so one that the user listed is in place already.
    """
    common_roots = sylvester.common_roots(b.rounded(), a.rounded())
    if len(common_roots):
        common_factor = np.poly(common_roots).real
        b = Exact.of(np.polydiv(b.rounded(), common_factor)[0])
        a = Exact.of(np.polydiv(a.rounded(), common_factor)[0])
    for root in common_roots:
        matches = np.flatnonzero(np.abs(poles - root) < _SAME_AS_FIXED_MODE)
        poles = np.delete(poles, matches[:1])
    return b, a, poles


def _lowest_free_order(b: Exact, a: Exact, poles: Array) -> tuple[int, int]:
    """Return the least degrees of p and q that place these poles, for coprime b and a."""
    deg_b = len(b.numerators) - 1
    deg_a = len(a.numerators) - 1
    deg_c = int(np.count_nonzero(poles))
    deg_p = max(deg_b - 1, 0)
    deg_q = max(deg_a + deg_p - deg_b, deg_c - deg_b, 0)
    return deg_p, deg_q


def _no_solution_error(
    order: Order | None, free_order: tuple[int, int], lowest: tuple[int, int], factors: Factors
) -> DesignError:
    """Return the error for an equation with no causal solution. `lowest` is a free order too."""
    sufficient = (lowest[0] + len(factors.p) - 1, lowest[1] + len(factors.q) - 1)
    tried = sufficient if order is None else order
    reason = f"no causal controller of order {tried} places these poles"
    if free_order[0] < lowest[0] or free_order[1] < lowest[1]:
        return DesignError("impossible", reason, f"Use order={sufficient}, or leave it out.")
    return DesignError("not-found", reason, "Try other poles.")


def _with_rounding_note(design: Design[Controller], poles: Array) -> Design[Controller]:
    """Add a note if rounding the coefficients has moved the poles noticeably from `poles`."""
    reached = closed_loop_poles(design.plants, design.controller)[0]
    errors = [np.abs(reached - pole).min() / abs(pole - 1) for pole in poles]
    if max(errors, default=0) > _NOTED_POLE_ERROR:
        note = f"rounding moved poles by up to {max(errors):.0%} of their distance from z = 1"
        return with_note(design, note)
    return design
