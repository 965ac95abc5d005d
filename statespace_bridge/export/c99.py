"""Either kind of controller as dependency-free C99."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import polyrobust as pr
from polyrobust.export.c99 import CType, render, rounded
from polyrobust.export.files import PathLike
from polyrobust.model.runner import Limits, input_limits
from statespace_bridge.analysis.verification import judge
from statespace_bridge.model.feedback import StateFeedback, loop_for, split_gains
from statespace_bridge.regions.specs import as_target


def export_c(
    design: pr.Design[Any],
    path: PathLike | None = None,
    *,
    name: str = "controller",
    ctype: CType = "double",
    limits: Limits | None = None,
    anti_windup: bool = True,
) -> str:
    """`polyrobust.export_c` for a design of either kind.

    A state feedback's C is `StateFeedback.start`: ``name_step(&state, w, x, u)`` on arrays. Its
    integrators are plain sums, which rounding cannot move off z = 1. `limits` is one pair, or a
    pair per input.
    """
    law = getattr(design, "controller", None)
    if not isinstance(law, StateFeedback):
        options: dict[str, Any] = {
            "name": name,
            "ctype": ctype,
            "limits": limits,
            "anti_windup": anti_windup,
        }
        return pr.export_c(design, path, **options)
    if not law.dt:
        raise ValueError("design is continuous, and C needs samples: use emulation_design")
    on_x, on_v, on_w, outputs = split_gains(law)
    system, _ = loop_for(design.plants, law)
    if len(outputs):
        system = system.without_integrator().with_integrator(rounded(outputs, ctype))
    verdict = judge(system, rounded(law.K, ctype), as_target(design.spec, system.dt))
    values = {"on_x": on_x, "on_v": on_v, "on_w": on_w, "outputs": outputs, "hold": anti_windup}
    values["limits"] = list(zip(*input_limits(limits, len(on_x))))
    return render(
        "statespace_bridge",
        replace(design, spec=as_target(design.spec, system.dt)),
        verdict,
        path,
        name,
        ctype,
        values,
    )
