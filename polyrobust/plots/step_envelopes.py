"""This module draws step responses inside the envelopes that their bounds allow."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from polyrobust.analysis import responses
from polyrobust.analysis.loop import Loop
from polyrobust.checks import Array
from polyrobust.plots import drawing
from polyrobust.specs.step_bounds import EnvelopeConstraint, Source, StepBound, envelope_constraints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VISIBLE = 1e-2  # the least motion that is worth drawing, as a fraction of the responses' peak
_MIN_TRANSIENT = 5  # a transient counts as lasting at least so many samples
_TIME_EXTENSION = 1.5  # the plot is so many times as long as the transient
_PADDING = 0.08  # the space above and below the curves, as a fraction of their range


def draw_steps_in_envelope(
    ax: Axes, loop: Loop, source: Source, of_input: bool, bounds: list[StepBound]
) -> None:
    """Draw the vertices' outputs, or their inputs, after a step, and shade what `bounds` forbid.

    The step has the size of the first bound. Bounds on a step of another size are scaled to it.
    """
    size = abs(bounds[0].size) if bounds else 1
    steps = responses.settled_steps(loop, source, _VISIBLE)
    unit_signals = steps.u if of_input else steps.y
    signals = size * unit_signals.reshape(-1, steps.y.shape[-1])
    constraints = [
        constraint
        for bound in bounds
        for constraint in envelope_constraints(bound)
        if (constraint.on == "u") == of_input
    ]

    signals = signals[:, : _drawn_length(signals, constraints, loop.time_step)]
    time = np.arange(signals.shape[1]) * loop.time_step
    drawstyle = "steps-post" if of_input else "default"
    drawing.curves(ax, time, signals, None, drawstyle=drawstyle, alpha=0.4)

    # The tracking outputs share these axes, and would cross a bound on the other outputs.
    shaded = [constraint for constraint in constraints if constraint.on != "other"]
    levels = [constraint.sign * constraint.level * size for constraint in shaded]
    bottom, top = _vertical_limits(signals, levels)
    for constraint, level in zip(shaded, levels):
        border = top if constraint.sign > 0 else bottom
        ax.fill_between([constraint.start, time[-1]], level, border, **drawing.FORBIDDEN)
    time_label = "sample" if loop.dt is True else "time, s"
    ax.set(xlim=(0, time[-1]), ylim=(bottom, top), xlabel=time_label)


def _drawn_length(signals: Array, constraints: list[EnvelopeConstraint], time_step: float) -> int:
    """Return enough samples to show all visible motion, and the start of every constraint."""
    distance_to_end = np.abs(signals - signals[:, -1:]).max(axis=0)
    is_moving = distance_to_end > _VISIBLE * np.abs(signals).max()
    last_motion = np.flatnonzero(is_moving).max(initial=_MIN_TRANSIENT)
    starts = [constraint.first_sample(time_step) for constraint in constraints]
    return int(_TIME_EXTENSION * max([last_motion, *starts])) + 2


def _vertical_limits(signals: Array, levels: list[float]) -> tuple[float, float]:
    """Return the lower and upper limit of axes that show all signals and levels."""
    low = min([signals.min(), *levels])
    high = max([signals.max(), *levels])
    padding = _PADDING * (high - low) or 1
    return low - padding, high + padding
