"""The kinds of bound. To add one, write a function that draws a `Bound`, and list it below.

A bound is a figure of one loop, which must stay under a level. The case sets that level.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import polyrobust as pr
from campaign.oracle import FLOATS, simulate, step_at
from campaign.plants import Transfer
from statespace_bridge import regions

KINDS = ("output", "input", "complementary", "disturbance")
LONGEST_STEP = 8000  # samples
STEP_TIE = 1e-6  # as a share of a limit


@dataclass
class Bound:
    text: str
    figure: Callable  # of a loop, and of a frequency that a witness has named, if any
    arguments: Callable  # the keywords of `verify`, from the level
    least: float = -np.inf  # the lowest level that makes sense
    level: float = 0.0

    def excess(self, loop, omega=None, time=None):
        """By what share of the level the loop breaks it."""
        return (self.figure(loop, omega) - self.level) / abs(self.level)


@dataclass
class OnStep(Bound):
    """Its figure, in floats, only sets the level. `arguments` then says what is asked."""

    def excess(self, loop, omega=None, time=None):
        """Floats find the worst samples. The loop's own arithmetic judges those, and `time`."""
        (asked,) = self.arguments(self.level)["step_bounds"]
        system = loop.stepped(asked.kind)
        rough, worst = simulate(system, step_length(loop)), -np.inf
        for measure, limit, start in step_limits(asked):
            first = int(np.ceil(start / loop.dt - 1e-9))
            samples = {first + np.argmax([*measure(rough)[first:], -np.inf]), first, np.inf}
            samples |= {max(np.round((time or 0) / loop.dt), first)}
            values = measure(step_at(system, samples, loop.maths))
            worst = max(worst, (values.max() - limit) / max(limit, 0.01 * (limit == 0)))
        return worst * (abs(worst) > STEP_TIE)


def on_poles(text, measure, keywords, least=-np.inf, exempt=np.inf):
    """`measure` is of poles in the s-plane. Those that decay faster than `exempt` do not count."""

    def figure(loop, omega):
        return measure(loop.s[loop.s.real >= -exempt]).max(initial=-1e300)

    def arguments(level):
        return {"spec": pr.PoleSpec(**keywords(level), ignore_faster_than=4 / exempt or None)}

    return Bound(text + f" on rates under {exempt}" * (exempt < np.inf), figure, arguments, least)


def exempt_rate(case):
    """For ignore_faster_than: a rate that is often among those of the poles."""
    rates = -case.nominal.s.real
    rate = max(case.draw.pick(*rates) * case.draw.size(0.7, 1.5), 1.5 * rates.min())
    return float(min(rate, 5 / (case.dt or 1e-300))) if case.draw.chance(0.3) else np.inf


def decay(case):
    if case.dt and case.draw.chance(0.5):
        return on_poles("radius", np.real, lambda x: {"radius": np.exp(x * case.dt)})
    return on_poles("settling_time", np.real, lambda x: {"settling_time": -4 / x})


def damping(case):
    keywords = case.draw.pick(
        lambda x: {"damping": -x}, lambda x: {"overshoot": np.exp(np.pi * x / np.sqrt(1 - x * x))}
    )
    return on_poles("damping", lambda s: s.real / np.abs(s), keywords, -0.98, exempt_rate(case))


def max_frequency(case):
    if case.plants.delays_per_entry or case.on_past_signals:  # both leave poles at z = 0
        return damping(case)
    least, exempt = 0.01 / case.draw.unit, exempt_rate(case)
    return on_poles("max_frequency", np.abs, lambda x: {"max_frequency": x}, least, exempt)


def ignore_faster_than(case):
    """The poles that lack a fixed damping must be fast enough to be exempt."""
    zeta = case.draw.size(0.5, 0.98)
    return Bound(
        f"ignore_faster_than with damping {zeta}",
        lambda loop, _: loop.s.real[-loop.s.real <= zeta * np.abs(loop.s)].max(initial=-1e300),
        lambda x: {"spec": pr.PoleSpec(damping=zeta, ignore_faster_than=-4 / x)},
        -5 / (case.dt or case.draw.unit),
    )


def region(case):
    """A shape that grows about c. It holds z = 0 if the toolkit chose the state."""
    if case.kind not in ("StateFeedback", "OutputFeedback"):
        return decay(case)
    poles, k = case.nominal.poles, case.draw.size(0.3, 3)
    c = float(poles.real.mean()) if case.plants.has_state or not case.dt else 0.0
    apex, size = float(bool(case.dt)), np.abs(poles - bool(case.dt)).max()
    shapes = {
        "disk": (np.hypot, lambda r: regions.disk(c, r)),
        "ellipse": (lambda x, y: np.hypot(x, y / k), lambda r: regions.ellipse(c, r, k * r)),
        "strip": (lambda x, y: np.abs(x), lambda r: regions.strip(c - r, c + r)),
        "half_plane": (lambda x, y: -x, lambda r: regions.half_plane(c - r, side="right")),
        "horizontal_strip": (lambda x, y: y, regions.horizontal_strip),
        "polygon": (
            lambda x, y: np.abs(x) + y / k,
            lambda r: regions.polygon([c - r, c + r, c + 1j * k * r]),
        ),
        "cone": (
            lambda x, y: np.degrees(np.arctan2(y, apex - c - x)),
            lambda angle: regions.cone(angle, apex),
        ),
    }
    name = case.draw.pick(*shapes)
    measure, shape = shapes[name]
    return Bound(
        f"{name} with c={c}, k={k}",
        lambda loop, _: measure(loop.poles.real - c, np.abs(loop.poles.imag)).max(),
        lambda level: {"spec": shape(level)},
        5 if name == "cone" else 0.01 * size,
    )


def on_gain(case, text, kind, weight, arguments, band=(0, np.inf), corners=()):
    """The peak of ``weight(omega)`` times a sensitivity. Floats find where it is."""
    unit = case.draw.unit
    low, high = max(band[0], 1e-20 / unit), min(band[-1], np.pi / (case.dt or 1e-9 * unit))
    grid = np.r_[np.geomspace(1e-3, 100, 70) / unit, np.linspace(0, high, 12), band, corners]

    def figure(loop, named):
        rough = loop if loop.maths is FLOATS else loop.rounded()
        omega = np.unique(np.clip(np.r_[grid, np.abs(loop.s.imag)], max(low, 1e-7 / unit), high))
        for _ in range(3 if loop is rough else 6):
            values = weight(omega) * rough.gain(kind, omega)
            top = values.argmax()
            peak, sides = omega[top], omega[np.clip([top - 1, top + 1], 0, len(omega) - 1)]
            omega = np.union1d(np.linspace(*sides, 12), peak)
        if loop is rough:
            return values[top]
        omega = np.clip([peak, low] if named is None else [peak, low, named], low, high)
        return (weight(omega) * loop.gain(kind, omega)).max()

    return Bound(f"{kind} {text}", figure, arguments)


def listed(make):
    return lambda level: {"sensitivity_bounds": [make(level)]}


def peak(case):
    kind = case.draw.pick(*KINDS)
    if kind == "output":
        bound = on_gain(case, "peak", kind, np.ones_like, lambda x: {"max_sensitivity": x})
        bound.least = 1.0001
        return bound
    return on_gain(case, "peak", kind, np.ones_like, listed(lambda x: pr.SensitivityBound(kind, x)))


def band(case):
    draw, kind = case.draw, case.draw.pick(*KINDS)
    edges = np.cumprod([draw.size(0.02, 2), draw.size(1.01, 10), draw.size(1.01, 10)]) / draw.unit
    edges = np.r_[[0] * draw.chance(0.3), edges[: draw.pick(2, 3)]]
    shape = np.array([draw.size(0.5, 2) for _ in edges]) ** draw.chance(0.6)
    arguments = listed(lambda x: pr.SensitivityBound(kind, x * shape, edges))
    text = f"limits {shape.tolist()} on {edges.tolist()}"
    return on_gain(case, text, kind, lambda w: 1 / np.interp(w, edges, shape), arguments, edges)


def weighted(case):
    draw, kind = case.draw, case.draw.pick(*KINDS)
    w, zeta = draw.size(0.05, 3) / draw.unit, draw.size(1e-4, 0.5)
    near, T = w * (1 + zeta * draw.size(0.01, 3)), [f"{draw.size(0.03, 30) / w}" for _ in "ab"]
    variable = draw.pick("s", "z") if case.dt else "s"
    options = [
        Transfer([], []),
        Transfer([draw.lag(variable, T[0])], [draw.lag(variable, T[1])], variable),
        Transfer([["1", f"{2 * zeta * w}", f"{near**2}"]], [["1", f"{2 * zeta * w}", f"{w**2}"]]),
    ]
    if kind == "output" and (case.law.integrates or draw.chance(0.2)):
        options += [Transfer([["1", f"{w * draw.pick(0.1, 1e-8)}"]], [["1", "0"]])] * 2
    W = draw.pick(*options)
    num, den = W.fraction({})

    def weight(omega):
        point = 1j * omega if W.variable == "s" else np.exp(1j * omega * case.dt)
        return np.abs(np.polyval(num, point) / np.polyval(den, point))

    arguments = listed(lambda x: pr.SensitivityBound.from_weight(kind, f"{W} / {x}"))
    corners = w * (1 + zeta * np.linspace(-3, 3, 13))
    return on_gain(case, f"weight {W}", kind, weight, arguments, corners=corners)


def step_length(loop):
    return min(12 / max(-loop.s.real.max() * loop.dt, 1e-9), 2 * LONGEST_STEP) + 20


def step_measures(kind):
    """By name, what a limit bounds at each sample of a unit step."""

    def tracking(rows):
        return np.diagonal(rows, axis1=1, axis2=2)

    def errors(rows):
        m = rows.shape[2]
        return np.abs(rows[:, :m] * (1 - np.eye(m) * (kind == "reference"))).max(axis=(1, 2))

    def unsettled(rows):
        return errors(rows) if kind == "load" else np.abs(tracking(rows) - 1).max(axis=1)

    return {
        "overshoot": lambda rows: tracking(rows).max(axis=1) - 1,
        "undershoot": lambda rows: -tracking(rows).min(axis=1),
        "rise_time": lambda rows: 1 - tracking(rows).min(axis=1),
        "settling_time": unsettled,
        "max_error": errors,
        "max_input": lambda rows: np.abs(rows[:, rows.shape[2] :]).max(axis=(1, 2)),
    }


def step_limits(asked):
    """Each measure that a StepBound limits, with its limit and the time from which that holds."""
    band = asked.tolerance * (
        asked.max_error / abs(asked.size) if asked.kind == "load" and asked.max_error else 1
    )
    for name, measure in step_measures(asked.kind).items():
        if (value := getattr(asked, name)) is None:
            continue
        if name.endswith("time"):
            yield measure, 0.1 if name == "rise_time" else band, value
        else:
            yield measure, value / (abs(asked.size) if name.startswith("max") else 1), 0


def step(case):
    """One limit, among those that the loop can come near."""
    draw, dt = case.draw, case.dt
    kind = "load" if case.on_past_signals else draw.pick("reference", "reference", "load")
    if kind == "reference" and case.kind != "python-control":
        case.law.lead_reference(draw, case.member(case.points[0]))
    size, measures = draw.pick(1.0, draw.size(1e-3, 1e3), -draw.size(0.1, 10)), step_measures(kind)
    loops = [*map(case.loop, case.points)]
    count = max(map(step_length, loops))
    responses = [simulate(loop.stepped(kind), count) for loop in loops]
    first = int(count * draw.size(0.05, 0.5)) + 1

    def reach(name, first=0):
        return max(measures[name](rows[first:]).max() for rows in responses)

    unit = 3 * reach("max_error") if kind == "load" else 1
    offered = {
        "overshoot": kind == "reference" and 1e-3 < reach("overshoot") < 1.2,
        "undershoot": kind == "reference" and reach("undershoot") > 1e-3,
        "rise_time": kind == "reference"
        and reach("rise_time", int(count / 2)) < 0.07
        and reach("rise_time", 1) > 0.1,
        "settling_time": 1e-5 * unit < reach("settling_time", first) < 0.6 * unit,
        "max_error": reach("max_error") > 1e-9,
        "max_input": True,
    }
    name = draw.pick(*(name for name in offered if offered[name]))

    def figure(loop, _):
        values = measures[name](simulate(loop.stepped(kind), count))
        if name != "rise_time":
            return values[first * (name == "settling_time") :].max()
        last = np.flatnonzero(values > 0.1).max(initial=0)
        return dt * (last + 1e-6 * values[last])  # the slope guides the search

    def arguments(level):
        limits = {name: level * (abs(size) if name.startswith("max") else 1)}
        if name == "settling_time":
            limits = {name: first * dt, "tolerance": level / unit}
            limits |= {"max_error": unit * abs(size)} if kind == "load" else {}
        return {"step_bounds": [pr.StepBound(kind=kind, size=size, **limits)]}

    text = f"{name} of a {kind} step of {size}" + f" from sample {first}" * (
        name == "settling_time"
    )
    return OnStep(text, figure, arguments)


# A case takes at most one from each table. The second is for output feedback only.
ON_POLES = (decay, decay, damping, damping, max_frequency, ignore_faster_than, region, region)
ON_GAINS = (peak, band, weighted)
ON_STEPS = (step,)
