"""A PI of least IAE for a heater at ever shorter periods, beside a few typed-in lines of SLSQP."""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np
from scipy.optimize import minimize
from timing import best_time

import polyrobust as pr

BOX, PEAK = {"k": (0.55, 0.82), "T": (117, 175), "L": (15, 23)}, 1.4


def typed_in(dt: float) -> float:
    """On the corners' frequency responses, from a good start. It proves nothing."""
    count = 2 ** int(np.log2(4000 / dt))
    lag = np.exp(-2j * np.pi * np.arange(1, count // 2 + 1) / count)
    corners = [(k, np.exp(-dt / T), L) for k, T, L in itertools.product(*BOX.values())]
    G = np.array([k * (1 - a) * lag ** (round(L / dt) + 1) / (1 - a * lag) for k, a, L in corners])

    def sensitivity(x: np.ndarray) -> np.ndarray:
        return 1 / (1 + G * (x[0] + x[1] / 100 * dt / (1 - lag)))

    def iae(x: np.ndarray) -> float:
        y = np.fft.irfft(np.pad(G * sensitivity(x), ((0, 0), (1, 0)))).cumsum(axis=1)
        return float(np.abs(y).sum(axis=1).max() * dt)

    peak = {"type": "ineq", "fun": lambda x: PEAK - np.abs(sensitivity(x)).max(axis=1)}
    return float(minimize(iae, [1.5, 2], method="SLSQP", constraints=peak).fun)


def ours(dt: float, objective: str = "iae") -> str:
    plants = pr.PlantFamily.from_parameters("k * exp(-L*s) / (T*s + 1)", BOX, dt=dt)
    steps = [pr.StepBound(overshoot=0.05)] * (objective == "settling")
    design = pr.robust_design(
        plants, structure="PI", max_sensitivity=PEAK, step_bounds=steps, objective=objective
    )
    figure = f"settled by {design.bound:g} s" if steps else design.notes[-1]
    return f"{figure}; {'proved' if design.verdict.proved else 'sampled'}"


if __name__ == "__main__":
    ours(5)  # loads SciPy
    for dt in (1, 0.2, 0.02):
        (time, result), (typed, iae) = (best_time(partial(f, dt), 1) for f in (ours, typed_in))
        print(f"dt {dt}: {time:.1f} s, {result}. Typed in: {typed:.2f} s, IAE {iae:.4g}")
        time, result = best_time(partial(ours, dt, "settling"), 1)
        print(f"  the quickest step: {time:.1f} s, {result}")
