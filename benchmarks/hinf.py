"""The bound of objective="hinf" at full order, against the optimum from Slycot's Riccati solver.

Slycot minimises the norm of the stacked goals, which with one goal is the same problem. It needs a
weight on the input, so it gets a negligible one. Tustin's map leaves the norm unchanged.
"""

import time

import control
import numpy as np

import polyrobust as pr

s = control.tf("s")
CASES = [  # plant, dead time, dt, the kind of sensitivity, its weight
    ((1 - 2 * s) / (s + 1) ** 3, 0, 0.2, "output", (0.5 * s + 0.3) / (s + 0.003)),
    (1 / (4 * s + 1), 1.0, 0.25, "output", (0.5 * s + 0.5) / (s + 0.01)),
    ((3 - s) / ((s - 1) * (s + 2)), 0, 0.05, "output", (0.4 * s + 0.5) / (s + 0.05)),
    (1 / (s - 1), 0.2, 0.1, "complementary", (0.4 * s + 0.2) / (0.2 * s + 1)),
    ((2 - s) / (s**2 + 0.4 * s + 4), 0, 0.1, "disturbance", (s + 2) / (s + 0.1)),
]


def unsampled(system: control.TransferFunction) -> control.StateSpace:
    """The inverse of Tustin's map, with a period of 2."""
    G = control.ss(system)
    inverse = np.linalg.inv(G.A + np.eye(G.nstates))
    A = inverse @ (G.A - np.eye(G.nstates))
    return control.ss(A, inverse @ G.B, 2 * G.C @ inverse, G.D - G.C @ inverse @ G.B)


def optimum(plant: pr.Plant, kind: str, weight: control.TransferFunction) -> float:
    G, W = unsampled(plant.to_control()), unsampled(weight)
    small = 1e-4
    # The inputs are (w, noise, u), and the outputs (z, weighted u, e).
    into = {"output": [[0, 0, 1]], "complementary": [[0, 0, 1]], "disturbance": [[1, 0, 1]]}[kind]
    direct = [[kind != "disturbance", small, 0]]
    y = G * np.array(into, float)
    parts = control.append(y, control.ss([], [], [], np.vstack([direct, [0, 0, small]])))
    parts = parts * np.vstack([np.eye(3), np.eye(3)])
    mixed = np.array([[1, kind != "complementary", 0], [0, 0, 1], [-1, -1, 0]], float) * parts
    P = control.append(W, control.ss([], [], [], np.eye(2))) * mixed
    return control.hinfsyn(P, 1, 1)[2]


if __name__ == "__main__":
    for system, delay, dt, kind, continuous in CASES:
        plant = pr.Plant.from_control(system, dt=dt, delay=delay)
        weight = continuous.sample(dt, "tustin")
        order = max(len(plant.a), len(plant.b)) - 1 + len(weight.poles())
        goal, start = pr.SensitivityBound.from_weight(kind, weight), time.perf_counter()
        design = pr.robust_design(plant, order=order, objective="hinf", goals=[goal])
        seconds, best = time.perf_counter() - start, optimum(plant, kind, weight)
        print(
            f"order {order}: {design.bound:.4f} against {best:.4f}, {design.bound / best - 1:+.1%}",
            f"{seconds:.1f} s, {design.verdict.basis}",
        )
