"""The gains of a row's PID, as they are typed into a PLC."""

from __future__ import annotations

from contextlib import suppress

from polyrobust import Controller
from polyrobust.errors import muted
from statespace_bridge.study.definition.study import Study
from statespace_bridge.study.rows import Row


def gains(row: Row) -> list[str]:
    """Empty unless it is a PID that meets the spec."""
    law = row.design.controller if row.design and row.status == "holds" else None
    if not isinstance(law, Controller) or len(law.t) > len(law.q):
        return []
    with suppress(ValueError), muted():
        return str(law.to_pid()).splitlines()
    return []


def how_to_apply(study: Study) -> list[str]:
    fit = study.plant.fit
    points = (
        [f"input {u:.5g}, output {y:.5g}" for u, y in (run.working_point for run in fit.runs)]
        if fit
        else []
    )
    return [
        f"Run it every {study.plant.dt:g} s. Times are in seconds, and ki is per second. "
        "kp is in the input's units per unit of output.",
        *(f"The working point is {point}." for point in dict.fromkeys(points)),
        "The proof is about this box. The box is an estimate from the logs, with no "
        "confidence level.",
    ]
