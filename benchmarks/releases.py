"""Everyday jobs, side by side with another checkout: ``python releases.py PATH_OF_THE_OTHER``.

Each job runs in a fresh process, in turns, and the quickest of five runs counts. The time is that
of the call, with whatever it imports. A study's is that of the whole command.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parents[1]
REPEATS, LONG = 5, 30  # a job that takes more seconds than that runs once

MOTOR = """
box = {"k": (4, 6), "tau": (0.2, 0.3)}
plants = pr.PlantFamily.from_parameters("k / (tau*s^2 + s)", box, dt=0.05)
"""
OVEN = """
box = {"k": (1.6, 2.4), "T": (8, 12), "L": (1.5, 2)}
plants = pr.PlantFamily.from_parameters("k * exp(-L*s) / ((T*s + 1) * (2*s + 1))", box, dt=0.5)
spec = pr.PoleSpec(settling_time=60, damping=0.5, ignore_faster_than=8)
"""
HEATER = """
box = {{"k": (0.55, 0.82), "T": (117, 175), "L": (15, 23)}}
plants = pr.PlantFamily.from_parameters("k * exp(-L*s) / (T*s + 1)", box, dt={})
"""
README = """
step = pr.StepBound(overshoot=0.05, settling_time=1.2, max_input=2)
load = pr.StepBound(kind="load", size=0.2, max_error=0.1, settling_time=2)
"""
LEAST_IAE = 'pr.robust_design(plants, structure="{}", max_sensitivity=1.4, objective="iae")'
STUDY = """__import__("statespace_bridge.cli").cli.app({}, standalone_mode=False)"""
JOBS = {  # what comes before the clock starts, and the call
    "readme": (
        MOTOR + README,
        'pr.robust_design(plants, structure="PIDF", max_sensitivity=1.8, step_bounds=[step, load])',
    ),
    "motor": (
        MOTOR,
        "pr.robust_design(plants, pr.PoleSpec(settling_time=1.5, damping=0.6), 2, integrator=True)",
    ),
    "PIDF": (
        OVEN,
        'pr.robust_design(plants, spec, structure="PIDF", max_sensitivity=1.6, objective="iae", '
        "max_noise_gain=3)",
    ),
    "margins": (OVEN, "pr.margins(plants, pr.PID(1.1, 0.14, 1.6, 0.5).sample(0.5))"),
    **{f"heater {dt}": (HEATER.format(dt), LEAST_IAE.format("PI")) for dt in (1, 0.2, 0.02)},
    "heater PID": (HEATER.format(1), LEAST_IAE.format("PID")),
    "tune": ("", STUDY.format(["tune", "simulated-heater"])),
    **{name: ("", STUDY.format(["compare", name])) for name in ("maglev", "pid", "wood-berry")},
}
SCRIPT = """
import resource, sys, time
import polyrobust as pr
{}
start = time.perf_counter()
result = {}
seconds, memory = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
said = [note.split(",")[0] for note in getattr(result, "notes", ()) if "IAE" in note]
if hasattr(result, "verdict"):
    said = said or [f"noise gain {{pr.noise_gain(plants, result.controller):.4g}}"]
    said.append("proved" if result.verdict.proved else "sampled")
print(f"\\n{{seconds}}|{{memory / 1024:.0f}} MB", *said, sep=", ")
"""


def run(checkout: Path, name: str) -> tuple[float, str]:
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [sys.executable, "-c", SCRIPT.format(*JOBS[name])],
            env=os.environ | {"PYTHONPATH": str(checkout)},
            cwd=folder,
            capture_output=True,
            text=True,
        )
    if done.returncode:
        return float("nan"), done.stderr.splitlines()[-1]
    seconds, said = done.stdout.splitlines()[-1].split("|")
    return float(seconds), said


if __name__ == "__main__":
    checkouts = Path(sys.argv[1]).resolve(), HERE
    for name in sys.argv[2:] or JOBS:
        runs = [[run(checkout, name)] for checkout in checkouts]
        for _ in range(REPEATS - 1):
            for checkout, own in zip(checkouts, runs):
                own += [run(checkout, name)] if own[0][0] < LONG else []
        (other, theirs), (own_time, ours) = map(min, runs)
        print(f"{name}: {other:.2f} s ({theirs}) against {own_time:.2f} s ({ours})", end=", ")
        print(f"{other / own_time:.1f} times as fast", flush=True)
