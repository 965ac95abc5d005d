"""How often a fitted box holds the true plant, and how long a million rows take."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import signal

import polyrobust as pr

MODEL, TESTS = "k*exp(-L*s)/(T*s + 1)", 200


def simulated(seed: int, rows: int = 600) -> tuple[pr.Log, dict[str, float]]:
    """Steps or a PRBS, with noise of 2% to 15% whose memory is up to 30 rows."""
    random = np.random.default_rng(seed)
    k, T = random.choice([-1, 1]) * 10 ** random.uniform(-1, 1), rows * random.uniform(0.02, 0.12)
    delay, changes = round(T * random.uniform(0.05, 0.6)), random.choice([2, 4, 20])
    levels = np.r_[0, 1, random.integers(2, size=changes - 1)]
    u = np.r_[np.zeros(rows // 20), np.repeat(levels[1:], rows // changes + 1)][:rows]
    pole = np.exp(-1 / T)
    y = np.r_[np.zeros(delay), signal.lfilter([0, k * (1 - pole)], [1, -pole], u)][:rows]
    noise = signal.lfilter([1], [1, -random.uniform(0.5, 0.97)], random.standard_normal(rows))
    y += noise / noise.std() * y.std() * random.uniform(0.02, 0.15)
    return pr.Log(np.arange(rows), u, y), {"k": k, "L": delay, "T": T}


def holds(seed: int) -> list[bool]:
    """With the floor of 20%, and without. A refusal counts as a miss."""
    log, truth = simulated(seed)
    try:
        fit = pr.fit(log, MODEL)
    except ValueError:
        return [False, False]
    return [all(r.low <= truth[k] <= r.high for k, r in fit.ranges(s).items()) for s in (0.2, 0)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        log, path = simulated(0, 10**6)[0], Path(folder) / "long.csv"
        np.savetxt(path, np.transpose([log.time, log.input, log.output]), "%.8g", ",")
        start = time.process_time()
        percent = pr.fit(pr.read_log(path)).percent
        print(f"a million rows: {percent:.1f}% in {time.process_time() - start:.1f} s")
    floored, bare = np.sum([holds(seed) for seed in range(TESTS)], axis=0)
    print(f"of {TESTS} boxes, {floored} hold the true plant, and {bare} without the floor")
