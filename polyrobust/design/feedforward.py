"""Shape the feed-forward t, which moves the step response and leaves the poles alone.

The response is linear in the taps of t, so the least worst-case IAE inside an envelope is a linear
program. It starts on a few plants and instants, and adds those that break the envelope.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from polyrobust import checks
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.responses import settled_steps
from polyrobust.checks import Array
from polyrobust.design.result import Design, with_note
from polyrobust.design.structure import feedforward, internal_model, reference_gain
from polyrobust.errors import DesignError
from polyrobust.model.controller import Controller

_SETTLED = 1e-6  # of the peak: far under the least overshoot that counts, even with large taps
_ROUNDS = 30
_PLANTS, _INSTANTS = 16, 200  # in the LP; the others join it only if they break a limit


def shape_feedforward(
    design: Design[Controller],
    *,
    degree: int | None = None,
    overshoot: float | None = 0.02,
    settling_time: float | None = None,
    tolerance: float = 0.02,
) -> Design[Controller]:
    """The same design, with the t that gives the family's worst step response the least IAE.

    A linear program. It covers the vertices, the centre, and the samples of the box. Each
    response is measured against its own final value, and the static gain stays as it was. A faster
    step takes a larger input, often several times as large: `step_response` shows it.

    Parameters
    ----------
    design : Design
    degree : int, optional
        Of t. By default that of the closed loop.
    overshoot : float or None
        The most allowed, as a fraction. Under 0.01% counts as none.
    settling_time : float, optional
        Seconds from the step, dead time included, after which the error is within `tolerance`.

    Raises
    ------
    DesignError
        If no t of that degree meets the limits.
    """
    from scipy.optimize import linprog

    if not isinstance(getattr(design, "controller", None), Controller):
        raise TypeError("design must be the Design of a polynomial controller")
    family, law = design.plants, design.controller
    vertices, nominal = family.uncertainty.listed.vertices, family.uncertainty.nominal
    samples = [plant for _, plant in family.box.samples] if family.box else []
    members = [*vertices, nominal, *samples][: checks.MAX_VERTICES]
    loop = Loop.of(members, Controller(law.q, law.p, law.dt, t=[1]))
    taps = (
        checks.whole(loop.degree if degree is None else degree, "degree", 0, checks.MAX_DEGREE) + 1
    )
    count = settled_steps(loop, "reference", _SETTLED).y.shape[-1] + taps
    checks.within_limit(count * len(members), checks.MAX_SAMPLES, "samples times plants")
    final = loop.final_values("reference").y[:, 0, 0]
    if not final.all():
        raise ValueError("design has a plant with no static gain, so no step to shape")
    steps = loop.steps("reference", count).y[:, 0, 0] / final[:, None]
    low, high = _envelope(count, loop.dt, overshoot, settling_time, tolerance)

    # Rows of `lagged` times the shares of t(1) are the responses.
    lagged = np.lib.stride_tricks.sliding_window_view(
        np.pad(steps, ((0, 0), (taps - 1, 0))), taps, 1
    )
    plants = np.unique(np.linspace(0, len(vertices) - 1, _PLANTS).astype(int))
    instants = np.unique(np.geomspace(1, count, _INSTANTS).astype(int)) - 1
    limited = np.zeros(steps.shape, dtype=bool)
    limited[np.ix_(plants, instants)] = True
    gain = reference_gain(nominal, law.q, law.p)
    tracking = _tracking(law, gain, taps)
    for _ in range(_ROUNDS):
        result = linprog(**_program(lagged, plants, instants, limited, low, high, tracking))
        if not result.success and len(tracking) > 1:
            tracking = tracking[:1]
            continue
        if not result.success:
            break
        shares = result.x[:taps]
        y = lagged @ shares
        excess = np.maximum(y - high, low - y)
        if excess.max() <= 0:
            t = shares[::-1] * gain
            t[0] += gain - math.fsum(t)
            note = f"t shaped for the step response: overshoot at most {max(y.max() - 1, 0):.1%}"
            if len(feedforward(nominal, law.q, law.p)) > len(tracking):
                note += ", but it no longer tracks a ramp or a sinusoid"
            shaped = Controller(law.q, law.p, law.dt, t=t)
            return with_note(replace(design, controller=shaped), note)
        worst = excess.argmax(axis=0), np.arange(count)
        limited[worst] |= excess[worst] > 0
    reason = f"no t of degree {taps - 1} keeps every step response within the limits"
    raise DesignError("not-found", reason, "Raise degree, overshoot or settling_time.", design)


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


def _envelope(
    count: int, dt: float, overshoot: float | None, settling_time: float | None, tolerance: float
) -> tuple[Array, Array]:
    """The least and the most that the response may be at each sample."""
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    tolerance = checks.number(tolerance, "tolerance", 0, 1)
    if overshoot is not None:
        high[:] = 1 + max(checks.number(overshoot, "overshoot", 0, ends="[)"), 1e-4)
    if settling_time is not None:
        if dt is True:
            raise ValueError("settling_time is in seconds, but the plant has no period (dt=True)")
        settled = math.ceil(checks.number(settling_time, "settling_time", 0) / dt - 1e-9)
        low[settled:] = 1 - tolerance
        high[settled:] = np.minimum(high[settled:], 1 + tolerance)
    return low, high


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
    y = lagged[plants][:, instants].reshape(-1, taps)
    rows, when = lagged[limited], np.nonzero(limited)[1]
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
