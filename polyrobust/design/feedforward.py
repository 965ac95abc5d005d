"""This module shapes the feed-forward t, which moves the step response and not the poles.

Write ``t = t(1) sum_i f_i z^-i``, with tap weights f that add up to 1. If y_j is plant j's step
response under the constant feed-forward t(1), relative to its final value, then its response under
t is ``sum_i f_i y_j[k - i]``. That is linear in f, and so is the input. So the least worst-case IAE
within the envelope constraints is a linear program:

    minimise    max_j sum_k |1 - sum_i f_i y_j[k - i]|  +  price sum_i |f_i|
    subject to  lower[k] <= output and input of plant j at sample k <= upper[k].

It is solved by constraint generation: it starts on a few plants and instants, and adds those that
violate the envelope. Counterexamples from the verification join the plants in an outer loop.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from polyrobust import checks
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.responses import settled_steps
from polyrobust.checks import Array
from polyrobust.controllers.controller import Controller
from polyrobust.design.problem.constraints import MARGIN
from polyrobust.design.result import Design, bounds_of
from polyrobust.design.structure import feedforward, internal_model, reference_gain
from polyrobust.errors import DesignError
from polyrobust.plants.plant import Plant
from polyrobust.polynomials.integrators import count_integrators
from polyrobust.specs.step_bounds import (
    EnvelopeConstraint,
    StepBound,
    StepBounds,
    envelope_constraints,
)
from polyrobust.verification.summary import ONLY_THE_POLES
from polyrobust.verification.verifying import verify_loop

# A response has settled within this fraction of its peak. That is far under the least overshoot
# that counts, even with large taps.
_SETTLED = 1e-6
_MIN_OVERSHOOT = 1e-4  # a smaller limit on the overshoot is raised to this
_MAX_LP_ROUNDS = 30  # of adding violated envelope constraints to the linear program
_MAX_COUNTEREXAMPLES = 10  # rounds of adding a plant on which the verification fails
_COST_PLANTS = 16  # vertices whose IAE is in the cost
_COST_INSTANTS = 200  # instants at which the IAE is summed
_TAP_PRICE = 0.1  # the cost of sum |f_i|, which keeps t from buying speed with huge opposite taps
_LP_SLACK = 1e-6  # the program stays this far inside the envelope, to cover the solver's tolerance
_OUTPUT = 0  # the index of the plant's output along an axis of signals
_INPUT = 1  # the index of its input


class _ShapedTaps(NamedTuple):
    """This is the solution of the linear program.

    Attributes
    ----------
    weights : ndarray, shape (taps,)
        The tap weights f, with that of the longest lag first.
    overshoot : float
        The largest overshoot of the plants that were simulated, as a fraction.
    equations : int
        How many of the tracking equations the weights satisfy.
    """

    weights: Array
    overshoot: float
    equations: int


def shape_feedforward(
    design: Design[Controller],
    *,
    degree: int | None = None,
    overshoot: float | None = 0.02,
    settling_time: float | None = None,
    tolerance: float = 0.02,
    max_input: float | None = None,
    ramp: bool = False,
) -> Design[Controller]:
    r"""Redesign the feed-forward t, to give the family's worst step response the least IAE.

    The feedback stays as it is, and so do the poles and the margins. The limits join the design's
    `step_bounds`, and are proved. Each response is measured against its own final value, and the
    static gain stays as it was. So without an integrator, only `max_input` is proved. A faster
    step takes a larger input, often several times as large.

    Parameters
    ----------
    design : Design
        A design whose controller is a `Controller`, ``p u = t w - q y``.
    degree : int, optional
        The degree of t. The default is that of the closed loop or, if that is over 200, the sum
        of the degrees of p and q.
    overshoot : float or None, optional
        The largest overshoot allowed, as a fraction. Under 0.01% counts as none. None sets no
        limit.
    settling_time : float, optional
        Seconds from the step, dead time included, after which the error is within `tolerance`.
    tolerance : float, optional
        The half-width of the settling band, as a fraction of the step.
    max_input : float, optional
        A limit on the input's magnitude, after a step of 1.
    ramp : bool, optional
        If true, ignore the other options, and take the shortest t with which the plant's own
        integrators track a ramp too. A step then always overshoots.

    Returns
    -------
    Design
        The same design with the new t, and a verdict that covers the limits.

    Raises
    ------
    DesignError
        If no t of that degree meets the limits.
    TypeError
        If `design` is not the design of a polynomial controller.
    ValueError
        If `ramp` is true and the plant has no integrator, or if a plant has no static gain.

    See Also
    --------
    robust_design : With `step_bounds`, it tunes the feedback and t together.
    StepBound : Limits on a step response.

    Notes
    -----
    The response :math:`y_j` of plant :math:`j` is linear in the taps of t. So

    .. math:: \min_t \max_j \sum_k |1 - y_j[k]|

    within the limits is a linear program. A small price on the taps' sizes is added to the cost.

    Examples
    --------
    >>> import polyrobust as pr
    >>> plant = pr.Plant([0, 0.1], [1, -0.9], dt=0.1)
    >>> design = pr.place(plant, [0.8, 0.8], integrator=True)
    >>> shaped = pr.shape_feedforward(design, overshoot=0.05, max_input=3)
    >>> shaped.verdict.proved
    True
    >>> before = pr.step_response(plant, design.controller, 100)
    >>> after = pr.step_response(plant, shaped.controller, 100)
    >>> bool(abs(1 - after.y).sum() < 0.5 * abs(1 - before.y).sum())
    True
    """
    if not isinstance(getattr(design, "controller", None), Controller):
        raise TypeError("design must be the Design of a polynomial controller")
    vertices = design.plants.uncertainty.listed.vertices
    if ramp:
        return _with_ramp_tracking(design)
    requested = _requested_bounds(design.controller, overshoot, settling_time, tolerance, max_input)
    provable = _provable_bounds(design.controller, requested, max_input)
    return _shape_for_family(design, vertices, degree, requested, provable)


def _with_ramp_tracking(design: Design[Controller]) -> Design[Controller]:
    """Return the design with the shortest t that lets the plant's integrators track a ramp."""
    nominal = design.plants.uncertainty.nominal
    if not count_integrators(nominal.a):
        raise ValueError("the plant has no integrator: for a ramp, design with fixed_p=[1, -1] too")
    t = feedforward(nominal, design.controller.q, design.controller.p, ramp=True)
    return _with_feedforward(design, t, (), "t tracks a ramp")


def _requested_bounds(
    controller: Controller,
    overshoot: float | None,
    settling_time: float | None,
    tolerance: float,
    max_input: float | None,
) -> StepBounds:
    """Check the user's limits, and return them as one step bound, or as none if there are none."""
    if settling_time is not None and controller.dt is True:
        raise ValueError("settling_time is in seconds, but the plant has no period (dt=True)")
    if overshoot is not None:
        overshoot = max(checks.number(overshoot, "overshoot", 0, ends="[)"), _MIN_OVERSHOOT)
    tolerance = checks.number(tolerance, "tolerance", 0, 1)
    if overshoot is None and settling_time is None and max_input is None:
        return ()
    bound = StepBound(
        overshoot=overshoot, settling_time=settling_time, max_input=max_input, tolerance=tolerance
    )
    return (bound,)


def _provable_bounds(
    controller: Controller, requested: StepBounds, max_input: float | None
) -> StepBounds:
    """Return the part of the requested bounds that the verdict can cover.

    A step bound measures the output against the reference. Without an integrator each plant has
    another final value, so only the limit on the input can be stated as one.
    """
    if controller.has_integrator:
        return requested
    if max_input:
        return (StepBound(max_input=max_input),)
    return ()


def _shape_for_family(
    design: Design[Controller],
    vertices: Sequence[Plant],
    degree: int | None,
    requested: StepBounds,
    provable: StepBounds,
) -> Design[Controller]:
    """Shape t on a list of plants, and add counterexamples to it until the step bounds hold."""
    controller = design.controller
    plants = _first_plants(design, vertices)
    gain = reference_gain(design.plants.uncertainty.nominal, controller.q, controller.p)
    unshaped = Controller(controller.q, controller.p, controller.dt, t=[gain])
    envelope = _reference_envelope(design, requested)
    for _ in range(_MAX_COUNTEREXAMPLES):
        loop = Loop.of(plants, unshaped)
        taps = _number_of_taps(degree, loop, controller)
        equations = _tracking_equations(controller, gain, taps)
        solution = _optimal_taps(loop, len(vertices), envelope, equations)
        if solution is None:
            break
        shaped = _with_shaped_taps(design, solution, gain, provable)
        counterexample = shaped.verdict.witness
        if counterexample is None or counterexample.time is None:  # no step bound fails
            return shaped
        plants.append(counterexample.plant)
    reason = f"no t of degree {taps - 1} keeps every step response within the limits"
    raise DesignError(
        "not-found", reason, "Raise degree, overshoot, settling_time or max_input.", design
    )


def _first_plants(design: Design[Controller], vertices: Sequence[Plant]) -> list[Plant]:
    """Return the plants to simulate at first: the vertices, the nominal one, and a box's points."""
    family = design.plants
    box_points = [plant for _, plant in family.box.samples] if family.box else []
    return [*vertices, family.uncertainty.nominal, *box_points][: checks.MAX_VERTICES]


def _reference_envelope(
    design: Design[Controller], requested: StepBounds
) -> list[EnvelopeConstraint]:
    """Return the constraints of the requested bounds, and of the design's own reference steps."""
    existing = [bound for bound in design.step_bounds if bound.kind == "reference"]
    return [
        constraint
        for bound in (*requested, *existing)
        for constraint in envelope_constraints(bound)
    ]


def _number_of_taps(degree: int | None, loop: Loop, controller: Controller) -> int:
    """Return the length of t, from the user's degree or else from the default."""
    if degree is None:
        degree = loop.degree if loop.degree <= checks.MAX_DEGREE else sum(controller.order)
    return checks.whole(degree, "degree", 0, checks.MAX_DEGREE) + 1


def _with_shaped_taps(
    design: Design[Controller], solution: _ShapedTaps, gain: float, bounds: StepBounds
) -> Design[Controller]:
    """Return the verified design whose t has these tap weights, and the sum `gain`."""
    t = solution.weights[::-1] * gain
    t[0] += gain - math.fsum(t)  # the solver meets its equations only to a tolerance
    note = f"t shaped for the step response: overshoot at most {solution.overshoot:.1%}"
    if len(internal_model(design.controller.p)) > solution.equations:
        note += ", but it no longer tracks a ramp or a sinusoid"
    return _with_feedforward(design, t, bounds, note)


def _with_feedforward(
    design: Design[Controller], t: Array, new_bounds: StepBounds, note: str
) -> Design[Controller]:
    """Return the design with this t and further step bounds, verified again if it has any."""
    old = design.controller
    controller = Controller(old.q, old.p, old.dt, t=t)
    step_bounds = (*design.step_bounds, *new_bounds)
    # A note on the old step response no longer applies.
    kept_notes = [text for text in design.notes if not text.startswith(ONLY_THE_POLES)]
    design = replace(
        design, controller=controller, notes=(*kept_notes, note), step_bounds=step_bounds
    )
    if not step_bounds:
        return design
    verdict = verify_loop(Loop.of(design.plants, controller), design.spec, bounds_of(design))
    return replace(design, verdict=verdict)


def _tracking_equations(controller: Controller, gain: float, taps: int) -> Array:
    """Return linear equations on the tap weights, as rows that end with their right-hand side.

    The shape is (equations, taps + 1). The first row keeps the static gain. The others keep what
    the internal model in p tracks: t and q leave the same remainder by that model. A ramp that
    needs the plant's integrator too is given up, since it would force an overshoot.
    """
    unit_sum = np.ones((1, taps + 1))
    modes = internal_model(controller.p)
    if len(modes) < 2 or len(modes) > taps or not gain:
        return unit_sum
    model = np.poly(modes).real
    polynomials = [*np.eye(taps)[::-1], controller.q / gain]
    remainders = [np.polynomial.polynomial.polydiv(c, model)[1] for c in polynomials]
    rows = np.array([np.pad(r, (0, len(modes) - len(r))) for r in remainders]).T
    if 1 in modes:  # then the static gain implies one of the rows
        rows = rows[1:]
    return np.vstack([unit_sum, rows])


def _optimal_taps(
    loop: Loop, vertex_count: int, envelope: list[EnvelopeConstraint], equations: Array
) -> _ShapedTaps | None:
    """Solve the linear program by constraint generation. Return None if that finds no solution.

    The first `vertex_count` plants of the loop are the vertices. If the tracking `equations` make
    the program infeasible, all but the static gain are dropped.
    """
    from scipy.optimize import linprog

    taps = equations.shape[1] - 1
    lagged = _lagged_responses(loop, taps)
    samples = lagged.shape[2]
    lower, upper = _envelope_limits(envelope, samples, loop.dt)

    plants = np.unique(np.linspace(0, vertex_count - 1, _COST_PLANTS).astype(int))
    instants = np.unique(np.geomspace(1, samples, _COST_INSTANTS).astype(int)) - 1
    imposed = np.zeros(lagged.shape[:3], dtype=bool)
    imposed[np.ix_(plants, np.array([_OUTPUT, _INPUT]), instants)] = True
    for _ in range(_MAX_LP_ROUNDS):
        program = _linear_program(lagged, plants, instants, imposed, lower, upper, equations)
        result = linprog(**program)
        if not result.success and len(equations) > 1:
            equations = equations[:1]
            continue
        if not result.success:
            break
        signals = lagged @ result.x[:taps]
        violation = np.maximum(signals - upper, lower - signals)
        if violation.max() <= 0:
            overshoot = max(signals[:, _OUTPUT].max() - 1, 0)
            return _ShapedTaps(result.x[:taps], overshoot, len(equations))
        # For each signal and sample, impose the envelope on the plant that violates it most.
        worst = (violation.argmax(axis=0), *np.indices(violation.shape[1:]))
        imposed[worst] |= violation[worst] > 0
    return None


def _lagged_responses(loop: Loop, taps: int) -> Array:
    """Return the step responses at every lag of t, with shape (plants, 2, samples, taps).

    The product with the tap weights is the shaped response. The second axis holds the output,
    relative to its final value, and then the input. The longest lag comes first.
    """
    final_values = loop.final_values("reference").y[:, 0, 0]
    samples = settled_steps(loop, "reference", _SETTLED).y.shape[-1] + taps
    advice = f"{checks.MAX_SAMPLES // samples} plants fit, or more with a longer period"
    checks.within_limit(
        samples * len(final_values), checks.MAX_SAMPLES, "samples times plants", advice
    )
    if not final_values.all():
        raise ValueError("design has a plant with no static gain, so no step to shape")
    y, u = loop.steps("reference", samples)
    signals = np.stack([y[:, 0, 0] / final_values[:, None], u[:, 0, 0]], axis=1)
    padded = np.pad(signals, ((0, 0), (0, 0), (taps - 1, 0)))
    return np.lib.stride_tricks.sliding_window_view(padded, taps, 2)


def _envelope_limits(
    envelope: list[EnvelopeConstraint], samples: int, dt: float
) -> tuple[Array, Array]:
    """Return the lower and upper limits of the output and the input, with slack for a proof.

    Both have shape (2, samples), and are infinite where nothing limits the signal.
    """
    upper = np.full((2, samples), np.inf)
    negated_lower = np.full((2, samples), np.inf)
    for constraint in envelope:
        if constraint.on == "other":  # a single loop has no other outputs
            continue
        limits = upper if constraint.sign > 0 else negated_lower
        signal = _INPUT if constraint.on == "u" else _OUTPUT
        in_force = limits[signal, constraint.first_sample(dt) :]
        np.minimum(in_force, constraint.level - MARGIN * constraint.allowed, out=in_force)
    return -negated_lower, upper


def _linear_program(
    lagged: Array,
    plants: Array,
    instants: Array,
    imposed: Array,
    lower: Array,
    upper: Array,
    equations: Array,
) -> dict[str, Any]:
    """Return the arguments of `scipy.optimize.linprog` for the present constraints.

    The unknowns are four blocks: the weights f, bounds s on ``|f|``, bounds e on the error of each
    of the `plants` at each of the `instants`, and the worst IAE. `imposed` has shape
    (all plants, 2, samples), and marks where the envelope is imposed.
    """
    from scipy import sparse

    taps = lagged.shape[-1]
    Y = lagged[plants, _OUTPUT][:, instants].reshape(-1, taps)
    each_tap = sparse.eye(taps)
    each_error = sparse.eye(len(Y))
    # Each instant stands for the samples up to the next one.
    durations = np.diff(instants, append=instants[-1] + 1)
    iae = sparse.kron(sparse.eye(len(plants)), durations[None])
    inequalities = [
        # -s <= f <= s
        ([each_tap, -each_tap, None, None], np.zeros(taps)),
        ([-each_tap, -each_tap, None, None], np.zeros(taps)),
        # -e <= Y f - 1 <= e
        ([Y, None, -each_error, None], np.ones(len(Y))),
        ([-Y, None, -each_error, None], -np.ones(len(Y))),
        # Each plant's IAE is at most the worst IAE.
        ([None, None, iae, -np.ones((len(plants), 1))], np.zeros(len(plants))),
    ]
    for rows, limits in _envelope_inequalities(lagged, imposed, lower, upper):
        inequalities.append(([rows, None, None, None], limits))

    unknowns = 2 * taps + len(Y) + 1
    cost = np.zeros(unknowns)
    cost[taps : 2 * taps] = _TAP_PRICE
    cost[-1] = 1
    return {
        "c": cost,
        "A_ub": sparse.bmat([blocks for blocks, _ in inequalities]),
        "b_ub": np.concatenate([right_side for _, right_side in inequalities]),
        "A_eq": np.pad(equations[:, :-1], ((0, 0), (0, unknowns - taps))),
        "b_eq": equations[:, -1],
        "bounds": (None, None),
    }


def _envelope_inequalities(
    lagged: Array, imposed: Array, lower: Array, upper: Array
) -> list[tuple[Array, Array]]:
    """Return pairs (A, b), with ``A f <= b``, for the finite upper and lower limits imposed."""
    rows = lagged[imposed]
    signal_and_sample = np.nonzero(imposed)[1:]
    upper = upper[signal_and_sample]
    lower = lower[signal_and_sample]
    has_upper = np.isfinite(upper)
    has_lower = np.isfinite(lower)
    return [
        (rows[has_upper], upper[has_upper] - _LP_SLACK),
        (-rows[has_lower], -lower[has_lower] - _LP_SLACK),
    ]
