"""Design by reflection vectors: equations (10) to (19) of Ciganek and Kozak.

A stable generator polynomial has a polytope of stable polynomials around it. The closed loop is
linear in the controller, so putting every vertex's loop inside that polytope is a quadratic
program. Where the user names no generator, we search for one that leaves the family a margin,
and for a warp of the z-plane that spreads out the poles near z = 1.

The polytope bounds the radius alone. If that design misses the spec's other bounds, their
half-planes ``Re(C / E) > 0`` join the program: C then has as many roots inside as the generator E.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks, clock
from polyrobust.algebra.bounds import Bound
from polyrobust.algebra.sylvester import Order
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.verification import judge
from polyrobust.checks import Array
from polyrobust.clock import Progress
from polyrobust.design.exchange import Candidate, exchange
from polyrobust.design.placement import stable_poles
from polyrobust.design.reflection.shared import Fit, gain_of_fit, generator_of
from polyrobust.design.result import Design, timed, verified
from polyrobust.design.structure import Factors
from polyrobust.errors import DesignError
from polyrobust.model.box import Box
from polyrobust.model.controller import Controller
from polyrobust.model.family import PlantFamily, Plants, as_family
from polyrobust.model.plant import Plant
from polyrobust.model.spec import PoleSpec, as_spec, pole_bounds
from polyrobust.model.uncertainty import FIRST_MEMBERS

ALPHA = checks.Range("alpha", 0, 1, "[]")
WARP = checks.Range("warp", -1, 1)

# The grid of generators and warps.
_WARPS = (0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.97, 0.99, 0.997, 0.999)
_FIRST_REFLECTIONS = (0, 0.4, 0.8, -0.4)
_GOOD_SHARE = 0.25  # of the best margin; candidates with more are ranked by their gain
_ATTEMPTS = 12  # of those, how many go on to verification

# Freeing every reflection coefficient.
_FREED = 3  # how many of the best candidates start a search
_COSTLY_DEGREE = 60  # above it nothing is freed, and a warp would lose the coefficients
_FIRST_MOVE = 0.2
_MAX_REFLECTION = 0.98
_NELDER_MEAD = {"maxfev": 300, "fatol": 1e-4, "xatol": 1e-2}

_KEPT_MARGIN = 1e-6  # the share of the largest margin that the paper's QP must keep
_ALL_VERTICES = 128  # up to this many are taken at once; of more, those that are needed


@timed
def simplex_design(
    plants: Plants,
    order: Order,
    *,
    spec: PoleSpec | None = None,
    poles: ArrayLike | None = None,
    warp: float | None = None,
    alpha: float = 0.1,
    integrator: bool = False,
    fixed_p: ArrayLike | None = None,
    fixed_q: ArrayLike | None = None,
    time_limit: float | None = None,
    progress: Progress = False,
) -> Design[Controller]:
    """Put every closed-loop polynomial C inside the target simplex S of a generator E.

    Minimises ``(1 - alpha) |S^-1 C|^2 + alpha |C - E|^2``, summed over the vertices, subject
    to ``S^-1 C > 0``. A simplex is small, so for a wide family prefer `robust_design`.

    Parameters
    ----------
    plants : PlantFamily, Plant, or discrete systems
    order : int or (int, int)
        The degrees of the final p and q, integrator included.
    spec : PoleSpec, optional
        Its radius scales z, and its other bounds add half-planes where they are needed.
    poles : array_like, optional
        The roots of the generator, in z; any left out are at 0. By default they are searched
        for, to give the family a margin with a gentle controller.
    warp : float in (-1, 1), optional
        Design in w, where ``z = (w + warp) / (1 + warp w)``. By default 0 if `poles` is given,
        and searched for otherwise.
    alpha : float in [0, 1]
        0 aims at the middle of the simplex, and 1 at the generator.
    integrator, fixed_p, fixed_q
        As in `place`.
    time_limit, progress
        As in `polyrobust.robust_design`.

    Examples
    --------
    >>> import polyrobust as pr
    >>> plant = pr.Plant.from_control(([3.5], [1, -0.6, 0.8]), dt=0.6, delay=0.6)
    >>> design = pr.simplex_design(plant, 2, poles=[0.3 + 0.2j, 0.3 - 0.2j, 0.2, -0.3, -0.4])
    >>> design.controller.p.round(2)
    array([1.  , 1.92, 1.32])
    """
    factors = Factors.of(integrator, fixed_p, fixed_q)
    return _design(as_family(plants), as_spec(spec), order, factors, poles, warp, alpha, True)


@timed
def polytope_design(
    plants: Plants,
    order: Order,
    *,
    spec: PoleSpec | None = None,
    poles: ArrayLike | None = None,
    warp: float | None = None,
    alpha: float = 0.1,
    integrator: bool = False,
    fixed_p: ArrayLike | None = None,
    fixed_q: ArrayLike | None = None,
    time_limit: float | None = None,
    progress: Progress = False,
) -> Design[Controller]:
    """`simplex_design` over the polytope V of all the reflection vectors, which is roomier.

    The constraint is ``C = V w`` with positive weights, and the pseudo-inverse of V takes the
    place of ``S^-1`` in the cost. With ``alpha=1`` this is (10) to (13) of the paper.
    """
    factors = Factors.of(integrator, fixed_p, fixed_q)
    return _design(as_family(plants), as_spec(spec), order, factors, poles, warp, alpha, False)


def _design(
    family: PlantFamily,
    spec: PoleSpec,
    order: Order,
    factors: Factors,
    poles: ArrayLike | None,
    warp: float | None,
    alpha: float,
    simplex: bool,
) -> Design[Controller]:
    alpha = ALPHA(alpha)
    free, bounds = factors.free_order(order), pole_bounds(spec, family.dt)
    radius = bounds[0].level
    warps = _WARPS if warp is None else (WARP(warp),)
    shape, nominal = "simplex" if simplex else "polytope", family.uncertainty.nominal
    roots = None if poles is None else stable_poles(poles)
    notes = factors.require_possible(family, spec)
    fitted = False

    def propose(
        members: list[Plant], imposed: tuple[Bound, ...]
    ) -> Iterator[Candidate[Controller]]:
        """Controllers whose loops fit in a polytope, and then the one that came closest."""
        nonlocal fitted
        working, fitted, misfits = PlantFamily(members), False, []
        columns = factors.columns(working.b, working.a, free).rounded().swapaxes(1, 2)
        fit, degree = partial(Fit.of, columns, imposed, simplex), columns.shape[1] - 1
        if roots is None:
            fits = _search(fit, partial(gain_of_fit, free), degree, warps)
        else:
            fits = iter([fit(warp or 0, generator_of(roots, degree, warp or 0, radius))])
        for trial in fits:
            x, margin = trial.deepest
            p, q = np.split(trial.best(alpha, _KEPT_MARGIN) if margin > 0 else x, [free[0] + 1])
            if controller := factors.controller(q, p, nominal):
                r = ", ".join(f"{value:.3g}" for value in trial.polytope.reflection)
                used = f"warp {trial.warp:.4g}, generator with reflection coefficients ({r})"
                design = partial(
                    verified, family, controller, spec, f"reflection {shape}", (*notes, used)
                )
                if margin <= 0:
                    misfits.append((margin, design))
                    continue
                fitted = True
                meets = judge(Loop.of(working, controller), spec).holds
                yield Candidate(design, meets)
        if misfits and not fitted:
            yield Candidate(max(misfits, key=lambda misfit: misfit[0])[1], meets_members=False)

    most = FIRST_MEMBERS if isinstance(family.box, Box) else _ALL_VERTICES
    members = family.uncertainty.first_members(most)
    for imposed in dict.fromkeys([bounds[:1], bounds]):
        closest = exchange(members, partial(propose, imposed=imposed))
        if closest and fitted and closest.verdict.holds:
            return closest
        if not fitted:
            break
    if closest and fitted:
        reason = f"the family fits in the {shape}, but {closest.verdict.witness}"
    else:
        which = f"any {shape} tried" if roots is None else f"the {shape} of these poles"
        reason = f"the closed loops of order {order} do not fit in {which}"
    advice = "Try robust_design, which uses the whole region, or a higher order."
    raise DesignError("not-found", reason, advice, closest)


def _search(
    fit: Callable[[float, Array], Fit],
    gain: Callable[[Fit], float],
    degree: int,
    warps: tuple[float, ...],
) -> Iterator[Fit]:
    """Candidates for the generator and the warp.

    Those of Theorem 1 come first, since they are stable: of those with a good margin, the
    gentlest. Then every reflection coefficient is freed, starting from the best margins.
    Verification catches a polytope that is unstable.
    """
    from scipy.optimize import minimize

    first, costly = np.eye(degree)[0], degree > _COSTLY_DEGREE
    warps = warps[:1] if costly else warps
    grid = [fit(a, r * first) for a in warps for r in _FIRST_REFLECTIONS]
    clock.report(f"trying {len(grid)} generators")
    ranked = sorted(((candidate.deepest[1], i) for i, candidate in enumerate(grid)), reverse=True)
    good = [grid[i] for margin, i in ranked if margin > max(ranked[0][0], 0) * _GOOD_SHARE]
    yield from sorted(good, key=gain)[:_ATTEMPTS]
    for _, i in ranked[: 0 if costly else _FREED]:
        start = grid[i]
        if clock.expired():
            return
        clock.report("freeing the generator's reflection coefficients")

        def moved(v: Array, start: Fit = start) -> Fit:
            a = np.tanh(np.arctanh(start.warp) + v[0]) if len(warps) > 1 else start.warp
            return fit(
                float(a),
                np.clip(start.polytope.reflection + v[1:], -_MAX_REFLECTION, _MAX_REFLECTION),
            )

        corners = _FIRST_MOVE * np.eye(degree + 2, degree + 1, k=-1)
        options = {"initial_simplex": corners, **_NELDER_MEAD}
        best = minimize(
            lambda v: -moved(v).deepest[1], corners[0], method="Nelder-Mead", options=options
        )
        yield moved(best.x)
