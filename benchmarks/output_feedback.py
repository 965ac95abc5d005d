"""Output feedback against published figures: Wood and Berry's column, and COMPleib.

COMPleib states no licence, so it is not here. Give the path of a JSON file that maps each problem's
name to A, B1, B, C1, C, D11, D12, D21, and the norm that HIFOO reached as hifoo.
"""

import json
import sys
import time
from pathlib import Path

import control
import numpy as np

import polyrobust as pr
import statespace_bridge as ssb

COLUMN = [
    ["12.8*exp(-s)/(16.7*s+1)", "-18.9*exp(-3*s)/(21*s+1)"],
    ["6.6*exp(-7*s)/(10.9*s+1)", "-19.4*exp(-3*s)/(14.2*s+1)"],
]
PEAKS = {"output": 1.49, "complementary": 1.41, "input": 0.61}
PUBLISHED = {"full": 166.8, "diagonal": 203.2}  # the IAE of Boyd, Hast and Astrom's PIDs (2016)


def column() -> None:
    system = ssb.PolytopicSystem.from_parameters(COLUMN, {}, dt=0.25)
    bounds = [pr.SensitivityBound(*peak) for peak in PEAKS.items()]
    for name, pattern in (("full", None), ("diagonal", np.eye(2))):
        start = time.perf_counter()
        design = ssb.output_design(
            system, structure="PID", pattern=pattern, sensitivity_bounds=bounds, objective="iae"
        )
        seconds = time.perf_counter() - start
        loop = control.feedback(system.to_control()[0], design.controller.to_control())
        y = np.asarray(control.step_response(loop, np.arange(8000) * 0.25).outputs)
        print(f"{name}: IAE {np.abs(y).sum() * 0.25:.1f} against {PUBLISHED[name]}", end=", ")
        print(f"{seconds:.1f} s, {design.verdict.basis}")


def uncertain_column() -> None:
    """The bundled study's diagonal PID, with each input's dead time uncertain as well."""
    rows = [
        ["k1*12.8*exp(-a*s)/(16.7*s+1)", "-k2*18.9*exp(-3*b*s)/(21*s+1)"],
        ["k1*6.6*exp(-7*a*s)/(10.9*s+1)", "-k2*19.4*exp(-3*b*s)/(14.2*s+1)"],
    ]
    box = {"k1": (0.9, 1.1), "k2": (0.9, 1.1), "a": (0.8, 1.2), "b": (0.8, 1.2)}
    start = time.perf_counter()
    design = ssb.output_design(
        ssb.PolytopicSystem.from_parameters(rows, box, dt=0.25),
        structure="PID",
        pattern=np.eye(2),
        sensitivity_bounds=[pr.SensitivityBound(*peak) for peak in zip(PEAKS, (1.6, 1.5, 0.65))],
        objective="iae",
    )
    print(f"uncertain delays: {time.perf_counter() - start:.1f} s, proved: {design.verdict.proved}")


def compleib(path: str) -> None:
    ratios, times = [], []
    for name, problem in json.loads(Path(path).read_text()).items():
        M = {key: np.array(value, dtype=float) for key, value in problem.items()}
        (p, _), (_, m) = M["C"].shape, M["B"].shape
        D = np.block([[M["D11"], M["D12"]], [M["D21"], np.zeros((p, m))]])
        P = control.ss(M["A"], np.hstack([M["B1"], M["B"]]), np.vstack([M["C1"], M["C"]]), D)
        start = time.perf_counter()
        design = ssb.output_design(P, order=0, objective="hinf", nmeas=p, ncon=m)
        times.append(time.perf_counter() - start)
        norm = control.linfnorm(P.lft(-design.controller.to_control()))[0]
        ratios.append(norm / M["hifoo"])
        print(f"{name:6} {norm:10.5g} {ratios[-1] - 1:+7.2%} {times[-1]:5.1f} s", *design.notes)
    within = np.sum(np.array(ratios) < 1.01)
    print(f"{within} of {len(ratios)} within 1% of HIFOO; median {np.median(times):.1f} s")


if __name__ == "__main__":
    for path in sys.argv[1:]:
        compleib(path)
    column()
    uncertain_column()
