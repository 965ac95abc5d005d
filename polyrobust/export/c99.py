"""A controller as dependency-free C99."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from polyrobust import checks
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.verdict import Verdict
from polyrobust.analysis.verification import judge
from polyrobust.checks import Array
from polyrobust.design.result import Design
from polyrobust.export import files
from polyrobust.export.files import PathLike
from polyrobust.export.storage import polynomial_design
from polyrobust.model import text
from polyrobust.model.controller import Controller
from polyrobust.model.runner import Increments, incremental_form, input_limits, tracking_gains

_TYPES = {"float": np.float32, "double": np.float64}


def export_c(
    design: Design[Controller],
    path: PathLike | None = None,
    *,
    name: str = "controller",
    ctype: str = "double",
    limits: tuple[float, float] | None = None,
    anti_windup: bool = True,
) -> str:
    """Return the controller as one C99 file, and write it to `path` if that is given.

    The code is `Controller.start` in C. It works in increments, so the integrator and the unit
    static gain survive rounding. The rounded coefficients are verified again.

    Parameters
    ----------
    design : Design
    path : path, optional
    name : str
        The prefix of ``name_state``, ``name_reset`` and ``name_step``.
    ctype : {"double", "float"}
    limits : (low, high), optional
        On the input, as deviations from the working point.
    anti_windup : bool

    Raises
    ------
    ValueError
        If the rounded controller misses the design's spec. Nothing is written then.
    """
    law = polynomial_design(design, "export_c").controller
    p, q, t = (
        Increments(float(rounded(part.level, ctype)), rounded(part.slopes, ctype))
        for part in incremental_form(law.p, law.q, law.t)
    )
    loop = Loop(design.plants, q.polynomial(), p.polynomial(), Loop.of(design.plants, law).dt)
    verdict = judge(loop, design.spec, design.sensitivity_bounds)
    tracking = tracking_gains(law.p, law.q) if anti_windup else np.zeros(1)
    (low,), (high,) = input_limits(limits)
    values = {"p": p, "q": q, "t": t, "tracking": tracking, "low": low, "high": high}
    return render("polyrobust", design, verdict, path, name, ctype, values)


def rounded(values: Any, ctype: str) -> Array:
    """The values as the C type holds them."""
    with np.errstate(over="ignore"):
        held = np.asarray(values).astype(_TYPES[checks.choice(ctype, "ctype", _TYPES)])
    if not np.isfinite(held).all():
        raise ValueError(f"a coefficient or limit is too large for ctype={ctype!r}")
    return held.astype(float)


def render(
    package: str,
    design: Design[Any],
    verdict: Verdict,
    path: PathLike | None,
    name: str,
    ctype: str,
    values: dict[str, Any],
) -> str:
    """Fill in a package's template, unless the rounded controller failed its `verdict`."""
    import jinja2

    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,40}", name):
        raise ValueError(f"name must be a C identifier that starts with a letter, not {name!r}")
    if not verdict.holds:
        advice = " Try ctype='double'." if ctype == "float" and design.verdict.holds else ""
        raise ValueError(f"as {ctype}, the controller misses its spec: {verdict.witness}.{advice}")

    def literal(value: Any) -> str:
        if np.ndim(value):
            return "{" + ", ".join(map(literal, value)) + "}"
        return repr(float(rounded(value, ctype))) + ("f" if ctype == "float" else "")

    loaders = [jinja2.PackageLoader(owner, "export") for owner in (package, "polyrobust")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["c"] = literal
    environment.filters["comment"] = lambda v: re.sub(
        r"[^\w ,.:;()=+<>&-]", " ", str(v), flags=re.A
    )
    environment.tests["finite"] = math.isfinite
    source = environment.get_template("controller.c.j2").render(
        design=design,
        verdict=str(verdict).splitlines()[0],
        period=text.period(design.controller.dt),
        name=name,
        real=ctype,
        **values,
    )
    if path is not None:
        files.write(path, source)
    return source
