"""Bounds on singular values over seeded boxes, and H-infinity at full order against Slycot."""

from __future__ import annotations

import sys
import warnings
from collections import Counter
from pathlib import Path

import control
import numpy as np

import statespace_bridge as ssb

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "bridge" / "verification"))
sys.path.insert(
    0, str(Path(__file__).resolve().parents[1] / "tests" / "bridge" / "transfer_matrix")
)

import test_dead_times
import test_singular_values


def over_slycot(seed: int) -> float:
    """The ratio of the norms, for a mixed sensitivity whose weight is slow, and may be double."""
    random, s, power = np.random.default_rng(seed), control.tf("s"), 1 + seed % 2
    lags = [1 / (T * s + 1) for T in 10 ** random.uniform(-1.3, 1, 2 + seed % 3 // 2)]
    plant, rate = 10 ** random.uniform(0, 2) * np.prod(lags), 10 ** random.uniform(-0.5, 1)
    weight = ((s / 1.5 ** (1 / power) + rate) / (s + rate * 10 ** random.uniform(-4, -2))) ** power
    P = control.augw(control.ss(plant), control.ss(weight), control.ss([], [], [], 1))
    design = ssb.output_design(P, order=P.nstates, objective="hinf", nmeas=1, ncon=1)
    return float((design.bound or np.inf) / control.hinfsyn(P, 1, 1)[2])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ratios = np.array([over_slycot(seed) for seed in range(30)])
    print(
        f"{np.sum(ratios < 1.02)} of 30 are within 2% of Slycot: {np.sort(ratios).round(3)}",
        flush=True,
    )
    for name, boxes in (("matrices", test_singular_values), ("dead times", test_dead_times)):
        outcomes = [[str(v).split(":")[0] for v in boxes.verdicts(seed)] for seed in range(100)]
        for side, own in zip(("above", "under"), zip(*outcomes)):
            print(f"{name}, 2% {side} the peak: {dict(Counter(own))}", flush=True)
