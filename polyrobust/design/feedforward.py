"""Shape the feed-forward t, which moves the step response and leaves the poles alone.

The response is linear in the taps of t, so the least worst-case IAE inside an envelope is a linear
program. It starts on a few plants and instants, and adds those that break the envelope.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from polyrobust import checks
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.responses import settled_steps
from polyrobust.checks import Array
from polyrobust.controllers.controller import Controller
from polyrobust.design.result import Design, bounds_of
from polyrobust.design.structure import feedforward, internal_model, reference_gain
from polyrobust.design.tuning import MARGIN
from polyrobust.errors import DesignError
from polyrobust.polynomials.integrators import count_integrators
from polyrobust.specs.step_bounds import (
    EnvelopeConstraint,
    StepBound,
    StepBounds,
    envelope_constraints,
)
from polyrobust.verification.summary import ONLY_THE_POLES
from polyrobust.verification.verifying import verify_loop

_SETTLED = 1e-6  # of the peak: far under the least overshoot that counts, even with large taps
_NO_OVERSHOOT = 1e-4
_ROUNDS, _WITNESSES = 30, 10  # of adding broken limits, and of adding plants that the proof finds
_PLANTS, _INSTANTS = 16, 200  # in the LP; the others join it only if they break a limit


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
    """The same design, with the t that gives the family's worst step response the least IAE.

    The limits join the design's `step_bounds`, and are proved. Each response is measured against
    its own final value, and the static gain stays as it was. So without an integrator, only
    `max_input` is proved. A faster step takes a larger input, often several times as large.

    Parameters
    ----------
    design : Design
    degree : int, optional
        Of t. By default that of the closed loop, or beyond 200, of p and q together.
    overshoot : float or None
        The most allowed, as a fraction. Under 0.01% counts as none.
    settling_time : float, optional
        Seconds from the step, dead time included, after which the error is within `tolerance`.
    max_input : float, optional
        On the input's magnitude, after a step of 1.
    ramp : bool
        In place of all this, take the shortest t with which the plant's own integrators track a
        ramp too. A step then always overshoots.

    Raises
    ------
    DesignError
        If no t of that degree meets the limits.
    """
    if not isinstance(getattr(design, "controller", None), Controller):
        raise TypeError("design must be the Design of a polynomial controller")
    family, law = design.plants, design.controller
    vertices, nominal = family.uncertainty.listed.vertices, family.uncertainty.nominal
    if ramp:
        if not count_integrators(nominal.a):
            raise ValueError(
                "the plant has no integrator: for a ramp, design with fixed_p=[1, -1] too"
            )
        return _with_t(design, feedforward(nominal, law.q, law.p, ramp=True), (), "t tracks a ramp")
    if settling_time is not None and law.dt is True:
        raise ValueError("settling_time is in seconds, but the plant has no period (dt=True)")
    if overshoot is not None:
        overshoot = max(checks.number(overshoot, "overshoot", 0, ends="[)"), _NO_OVERSHOOT)
    limits: dict[str, Any] = {
        "overshoot": overshoot,
        "settling_time": settling_time,
        "max_input": max_input,
    }
    tolerance = checks.number(tolerance, "tolerance", 0, 1)
    asked = (
        [StepBound(**limits, tolerance=tolerance)]
        if any(x is not None for x in limits.values())
        else []
    )
    proved = asked if law.has_integrator else [StepBound(max_input=max_input)] if max_input else []
    kept = [bound for bound in design.step_bounds if bound.kind == "reference"]
    samples = [plant for _, plant in family.box.samples] if family.box else []
    members, gain = (
        [*vertices, nominal, *samples][: checks.MAX_VERTICES],
        reference_gain(nominal, law.q, law.p),
    )
    for _ in range(_WITNESSES):
        loop = Loop.of(members, Controller(law.q, law.p, law.dt, t=[gain]))
        usual = loop.degree if loop.degree <= checks.MAX_DEGREE else sum(law.order)
        taps = checks.whole(usual if degree is None else degree, "degree", 0, checks.MAX_DEGREE) + 1
        envelope = [edge for bound in (*asked, *kept) for edge in envelope_constraints(bound)]
        if not (found := _shares(loop, len(vertices), envelope, _tracking(law, gain, taps))):
            break
        shares, most, tracks = found
        t = shares[::-1] * gain
        t[0] += gain - math.fsum(t)
        note = f"t shaped for the step response: overshoot at most {most:.1%}"
        if len(internal_model(law.p)) > tracks:
            note += ", but it no longer tracks a ramp or a sinusoid"
        shaped = _with_t(design, t, tuple(proved), note)
        witness = shaped.verdict.witness
        if witness is None or witness.time is None:
            return shaped
        members.append(witness.plant)
    reason = f"no t of degree {taps - 1} keeps every step response within the limits"
    raise DesignError(
        "not-found", reason, "Raise degree, overshoot, settling_time or max_input.", design
    )


def _with_t(
    design: Design[Controller], t: Array, bounds: StepBounds, note: str
) -> Design[Controller]:
    law, steps = design.controller, (*design.step_bounds, *bounds)
    notes = (*(said for said in design.notes if not said.startswith(ONLY_THE_POLES)), note)
    shaped = Controller(law.q, law.p, law.dt, t=t)
    design = replace(design, controller=shaped, notes=notes, step_bounds=steps)
    if not steps:
        return design
    return replace(
        design, verdict=verify_loop(Loop.of(design.plants, shaped), design.spec, bounds_of(design))
    )


def _shares(
    loop: Loop, vertices: int, envelope: list[EnvelopeConstraint], tracking: Array
) -> tuple[Array, float, int] | None:
    """Each tap's share of t(1), the overshoot, and how many rows of `tracking` could be kept."""
    from scipy.optimize import linprog

    taps, final = tracking.shape[1] - 1, loop.final_values("reference").y[:, 0, 0]
    count = settled_steps(loop, "reference", _SETTLED).y.shape[-1] + taps
    advice = f"{checks.MAX_SAMPLES // count} plants fit, or more with a longer period"
    checks.within_limit(count * len(final), checks.MAX_SAMPLES, "samples times plants", advice)
    if not final.all():
        raise ValueError("design has a plant with no static gain, so no step to shape")
    y, u = (signal[:, 0, 0] for signal in loop.steps("reference", count))
    low, high = _envelope(envelope, count, loop.dt)

    # Rows of `lagged` times the shares are the responses: each output, and after it its input.
    padded = np.pad(np.stack([y / final[:, None], u], axis=1), ((0, 0), (0, 0), (taps - 1, 0)))
    lagged = np.lib.stride_tricks.sliding_window_view(padded, taps, 2)
    plants = np.unique(np.linspace(0, vertices - 1, _PLANTS).astype(int))
    instants = np.unique(np.geomspace(1, count, _INSTANTS).astype(int)) - 1
    limited = np.zeros(lagged.shape[:3], dtype=bool)
    limited[np.ix_(plants, np.arange(2), instants)] = True
    for _ in range(_ROUNDS):
        result = linprog(**_program(lagged, plants, instants, limited, low, high, tracking))
        if not result.success and len(tracking) > 1:
            tracking = tracking[:1]
            continue
        if not result.success:
            break
        signals = lagged @ result.x[:taps]
        excess = np.maximum(signals - high, low - signals)
        if excess.max() <= 0:
            return result.x[:taps], max(signals[:, 0].max() - 1, 0), len(tracking)
        worst = excess.argmax(axis=0), *np.indices(excess.shape[1:])
        limited[worst] |= excess[worst] > 0
    return None


def _tracking(law: Controller, gain: float, taps: int) -> Array:
    """Equations on the shares, as rows that end with their right side.

    The first keeps the static gain. The others keep what p's own internal model tracks. A ramp that
    needs the plant's integrator too is given up, since it would force an overshoot.
    """
    static = np.ones((1, taps + 1))
    modes = internal_model(law.p)
    if len(modes) < 2 or len(modes) > taps or not gain:
        return static
    model = np.poly(modes).real
    columns = [*np.eye(taps)[::-1], law.q / gain]
    remainders = [np.polynomial.polynomial.polydiv(c, model)[1] for c in columns]
    rows = np.array([np.pad(r, (0, len(modes) - len(r))) for r in remainders]).T
    return np.vstack([static, rows[1:] if 1 in modes else rows])


def _envelope(envelope: list[EnvelopeConstraint], count: int, dt: float) -> tuple[Array, Array]:
    """The least and the most that the output and the input may be, with room for a proof."""
    most = np.full((2, 2, count), np.inf)
    for edge in (edge for edge in envelope if edge.on != "other"):
        own = most[int(edge.sign > 0), int(edge.on == "u"), edge.first_sample(dt) :]
        np.minimum(own, edge.level - MARGIN * edge.allowed, out=own)
    return -most[0], most[1]


def _program(
    lagged: Array,
    plants: Array,
    instants: Array,
    limited: Array,
    low: Array,
    high: Array,
    tracking: Array,
) -> dict:
    """Unknowns: the shares, their sizes, each error's size, and the worst IAE.

    A small price on the shares' sizes keeps t from buying speed with huge opposite taps.
    """
    from scipy import sparse

    taps = lagged.shape[-1]
    y = lagged[plants, 0][:, instants].reshape(-1, taps)
    rows, when = lagged[limited], np.nonzero(limited)[1:]

    above, below = np.isfinite(high[when]), np.isfinite(low[when])
    one, errors = sparse.eye(taps), sparse.eye(len(y))
    total = sparse.kron(sparse.eye(len(plants)), np.diff(instants, append=instants[-1] + 1)[None])
    inequalities = [
        ([one, -one, None, None], np.zeros(taps)),
        ([-one, -one, None, None], np.zeros(taps)),
        ([y, None, -errors, None], np.ones(len(y))),
        ([-y, None, -errors, None], -np.ones(len(y))),
        ([None, None, total, -np.ones((len(plants), 1))], np.zeros(len(plants))),
        ([rows[above], None, None, None], high[when][above] - 1e-6),
        ([-rows[below], None, None, None], -low[when][below] - 1e-6),
    ]
    size = 2 * taps + len(y) + 1
    cost = np.zeros(size)
    cost[taps : 2 * taps], cost[-1] = 0.1, 1
    return {
        "c": cost,
        "A_ub": sparse.bmat([blocks for blocks, _ in inequalities]),
        "b_ub": np.concatenate([bound for _, bound in inequalities]),
        "A_eq": np.pad(tracking[:, :-1], ((0, 0), (0, size - taps))),
        "b_eq": tracking[:, -1],
        "bounds": (None, None),
    }
