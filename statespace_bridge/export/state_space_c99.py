"""Either kind of controller as dependency-free C99."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

import polyrobust as pr
from polyrobust.controllers.runner import Limits, input_limits
from polyrobust.export.c99 import CType, render, require_stable_at_limits, rounded
from polyrobust.file_io.files import PathLike
from polyrobust.polynomials.exact import Exact, characteristic
from statespace_bridge.controllers.output_feedback import OutputFeedback, tracking_gain
from statespace_bridge.controllers.state_feedback import StateFeedback, loop_for, split_gains
from statespace_bridge.families.polytopic_system import PolytopicSystem, as_system
from statespace_bridge.regions.from_spec import checked_spec
from statespace_bridge.verification.state_space_verifying import verify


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
    integrators are plain sums, which rounding cannot move off z = 1. An output feedback's is
    ``name_step(&state, w, y, u)``. `limits` is one pair, or a pair per input.
    """
    law = getattr(design, "controller", None)
    if isinstance(law, OutputFeedback):
        return _export_output(design, path, name, ctype, limits, anti_windup)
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
    integrated = rounded(outputs, ctype) if len(outputs) else None
    held = replace(law, K=rounded(law.K, ctype), W=rounded(on_w, ctype), integrated=integrated)
    verdict = _verdict(system, held, design)
    values = {"on_x": on_x, "on_v": on_v, "on_w": on_w, "outputs": outputs, "hold": anti_windup}
    values["limits"] = list(zip(*input_limits(limits, len(on_x))))
    return render(
        "statespace_bridge",
        replace(design, spec=checked_spec(design.spec, system.dt)),
        verdict,
        path,
        name,
        ctype,
        values,
    )


def _verdict(
    system: PolytopicSystem, held: StateFeedback | OutputFeedback, design: pr.Design[Any]
) -> pr.Verdict:
    """On the law that the C holds, for all that the design promised."""
    peaks, steps = design.sensitivity_bounds, design.step_bounds
    return verify(system, held, design.spec, sensitivity_bounds=peaks, step_bounds=steps)


def _export_output(
    design: pr.Design[OutputFeedback],
    path: PathLike | None,
    name: str,
    ctype: CType,
    limits: Limits | None,
    anti_windup: bool,
) -> str:
    """The C holds ``A - I``, in which an integrator is a zero, and a slow pole keeps its digits."""
    law, system = design.controller, as_system(design.plants)
    if not law.dt:
        raise ValueError("design is continuous, and C needs samples: design on the sampled plant")
    unit, ends = np.eye(law.order), input_limits(limits, len(law.D))
    matrices = law.A - unit, law.B, law.C, law.D, law.Bw, law.Dw
    change, B, C, D, Bw, Dw = (rounded(M, ctype) for M in matrices)
    held = OutputFeedback(unit + change, B, C, D, law.dt, Bw=Bw, Dw=Dw)
    design = replace(design, spec=checked_spec(design.spec, system.dt))
    verdict = _verdict(system, held, design)
    tracks = bool(anti_windup and law.order and np.isfinite(ends).any())
    L = rounded(tracking_gain(law), ctype) if tracks else np.zeros(C.T.shape)
    if verdict and tracks:
        saturated = Exact.of(unit) + Exact.of(change) - Exact.of(L) @ Exact.of(C)
        require_stable_at_limits(characteristic(saturated[None])[0], ctype)
    values = {"change": change, "law": held, "L": L, "tracks": tracks, "limits": list(zip(*ends))}
    return render("statespace_bridge", design, verdict, path, name, ctype, values, "output.c.j2")
