"""The optima that the design searches find, against SciPy's differential evolution.

The first part minimises the worst load-step IAE of a PI, PID or PIDF on a box of parameters, under
a bound on the peak sensitivity. The reference takes only the discretised plants from polyrobust.
The second part maximises the decay rate of a static output feedback. In both, a ratio above 1
means that the reference is better.

Give the names of cases to run those alone. With ``--references FILE``, the reference controllers
are read from that JSON file, and those that it lacks are computed and written to it.
"""

import argparse
import itertools
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import differential_evolution
from scipy.signal import lfilter

import polyrobust as pr
import statespace_bridge as ssb

CLOSE = 1.03  # a ratio up to this counts as the same optimum
PEAK_TOLERANCE = 1.003  # the factor by which a reference may pass its bound on the dense grid
INFEASIBLE = 100.0  # a cost above the logarithm of any IAE
UNSTABLE_PEAK = 1e12  # the peak sensitivity that stands for an unstable loop
GRID_POINTS = {1: 41, 2: 9, 3: 5}  # points per parameter of the dense grid, by parameter count
POPULATION = 40  # the number of candidates in differential evolution


class BoxCase(NamedTuple):
    """A box of plants with its sampling period in seconds, and the controller to design for it."""

    formula: str
    box: dict[str, tuple[float, float]]
    dt: float
    structure: str
    max_sensitivity: float


K = {"k": (0.8, 1.25)}  # the usual range of the gain
LAG = "k*exp(-L*s)/(T*s+1)"
INVERSE = "k*(1-T*s)/(s+1)^3"
INTEGRATOR = "k*exp(-L*s)/(s*(s+1))"
UNSTABLE = "k*exp(-0.1*s)/((s-a)*(0.2*s+1))"
HIGH_MODE = "k*exp(-0.1*s)/((s+1)*(s^2/w^2+0.1*s/w+1))"
LOW_MODE = "k*exp(-0.04*s)/(s^2/w^2+0.2*s/w+1)"
# Two inertias on a shaft, with the sensor at the motor (collocated) or at the load.
MOTOR = "k*exp(-0.01*s)*(s^2/w^2+0.06*s/w+1)/(s*(s+1)*(s^2/(2*w)^2+0.03*s/w+1))"
LOAD = "k*exp(-0.02*s)/(s*(s+1)*(s^2/w^2+0.06*s/w+1))"
# A position servo whose load m moves the antiresonance, below a mode at 350 rad/s.
SERVO = "130/m*exp(-0.002*s)*(m*s^2/90^2+0.04*sqrt(m)*s/90+1)/(s*(s+2)*(s^2/350^2+0.06*s/350+1))"

BOXES = {
    "lag-pi": BoxCase(LAG, K | {"L": (0.3, 0.5), "T": (2, 3)}, 0.1, "PI", 1.4),
    "lag-pid": BoxCase(LAG, K | {"L": (0.6, 0.9), "T": (2, 3)}, 0.1, "PID", 2),
    "lag-pidf": BoxCase("exp(-L*s)/(2*s+1)", {"L": (0.6, 1)}, 0.1, "PIDF", 1.6),
    "delay-pi": BoxCase("k*exp(-L*s)/(0.2*s+1)", K | {"L": (1.5, 2)}, 0.1, "PI", 2),
    "delay-pidf": BoxCase("k*exp(-1.5*s)/(0.1*s+1)", K, 0.1, "PIDF", 1.8),
    "four-lags-pid": BoxCase("k/(T*s+1)^4", K | {"T": (0.8, 1.2)}, 0.2, "PID", 1.4),
    "four-lags-pidf": BoxCase("k/(s+1)^4", K, 0.2, "PIDF", 3),
    "wide-gain-pid": BoxCase("k*exp(-0.3*s)/((s+1)*(3*s+1))", {"k": (0.5, 3)}, 0.1, "PID", 2.5),
    "inverse-pi": BoxCase(INVERSE, K | {"T": (0.5, 2)}, 0.2, "PI", 1.6),
    "inverse-pid": BoxCase(INVERSE, K | {"T": (1, 2)}, 0.2, "PID", 2),
    "inverse-pidf": BoxCase("(1-T*s)/((s+1)*(0.5*s+1))", {"T": (0.5, 1.5)}, 0.1, "PIDF", 2),
    "boiler-pidf": BoxCase("k*(1-s)/(s*(2*s+1))", K, 0.2, "PIDF", 1.8),
    "integrator-pi": BoxCase("k*exp(-L*s)/s", K | {"L": (0.3, 0.6)}, 0.1, "PI", 1.5),
    "integrator-pid": BoxCase(INTEGRATOR, K | {"L": (0.2, 0.4)}, 0.1, "PID", 1.7),
    "double-integrator-pid": BoxCase("k*exp(-0.1*s)/s^2", K, 0.05, "PID", 2),
    "unstable-pi": BoxCase("k*exp(-0.06*s)/(s-a)", K | {"a": (0.5, 1.2)}, 0.02, "PI", 2),
    "unstable-pid": BoxCase(UNSTABLE, K | {"a": (0.5, 1)}, 0.025, "PID", 2.5),
    "levitation-pidf": BoxCase("k*exp(-0.04*s)/(s^2-a)", K | {"a": (1, 3)}, 0.02, "PIDF", 3),
    "high-mode-pi": BoxCase(HIGH_MODE, K | {"w": (12, 16)}, 0.05, "PI", 1.6),
    "high-mode-pid": BoxCase(HIGH_MODE, K | {"w": (12, 16)}, 0.05, "PID", 2),
    "high-mode-pidf": BoxCase(HIGH_MODE, K | {"w": (20, 25)}, 0.05, "PIDF", 2),
    "low-mode-pi": BoxCase(LOW_MODE, K | {"w": (2, 3)}, 0.1, "PI", 2),
    "low-mode-pid": BoxCase(LOW_MODE, K | {"w": (1, 1.5)}, 0.04, "PID", 1.8),
    "low-mode-pidf": BoxCase("exp(-s)/(s^2/w^2+0.2*s/w+1)", {"w": (1.8, 2.2)}, 0.1, "PIDF", 2),
    "motor-pid": BoxCase(MOTOR, K | {"w": (4, 5)}, 0.01, "PID", 2),
    "motor-pidf": BoxCase(MOTOR, K | {"w": (35, 45)}, 0.01, "PIDF", 1.7),
    "load-pid": BoxCase(LOAD, K | {"w": (15, 20)}, 0.04, "PID", 1.6),
    "load-pidf": BoxCase(LOAD, K | {"w": (30, 40)}, 0.02, "PIDF", 2),
    "servo-pid": BoxCase(SERVO, {"m": (0.8, 1.25)}, 0.002, "PID", 2),
    "servo-pidf": BoxCase(SERVO, {"m": (0.8, 1.25)}, 0.002, "PIDF", 2),
    "stiff-servo-pidf": BoxCase(SERVO.replace("350", "220"), {"m": (0.9, 1.5)}, 0.004, "PIDF", 1.5),
    "slosh-pidf": BoxCase(
        "exp(-0.2*s)*(1/(2*s+1)+0.05/(s^2/w^2+0.1*s/w+1))", {"w": (7, 9)}, 0.05, "PIDF", 2.4
    ),
}

# The states, inputs, outputs and vertices of the random systems, which the seeds take in turn.
SHAPES = [(3, 1, 2, 1), (5, 2, 2, 1), (4, 1, 3, 2), (6, 2, 2, 1), (4, 2, 2, 3), (6, 2, 3, 2)]
# Most of these seeds are hard for a local search.
SEEDS = (0, 1, 3, 6, 9, 14, 19, 22)
STATIC = {f"static-{seed}": seed for seed in SEEDS}

Plant = tuple[np.ndarray, np.ndarray]  # b and a, ascending in z^-1


def discretise(case: BoxCase, point: tuple) -> Plant:
    """Return the plant at one point of the box, with b and a of equal length."""
    values = dict(zip(case.box, map(float, point)))
    plant = pr.PlantFamily.from_parameters(case.formula, values, dt=case.dt).vertices[0]
    size = max(len(plant.b), len(plant.a))
    return np.pad(plant.b, (0, size - len(plant.b))), np.pad(plant.a, (0, size - len(plant.a)))


def grid(case: BoxCase, count: int) -> list[Plant]:
    """Return the plants on a grid with `count` points per parameter."""
    axes = [np.linspace(low, high, count) for low, high in case.box.values()]
    return [discretise(case, point) for point in itertools.product(*axes)]


def pid_polynomials(gains: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Return q and p, each (N, 3), of the backward-difference PIDs with rows (kp, ki, kd, tf).

    The controller is q / p = kp + ki dt / (1 - z^-1) + kd (1 - z^-1) / (dt + tf (1 - z^-1)).
    """
    kp, ki, kd, tf = gains.T[:, :, None]
    pole = tf / (dt + tf)
    lag = np.array([1, 0, 0]) - pole * np.array([0, 1, 0])
    p = lag - np.roll(lag, 1, axis=1)
    return kp * p + ki * dt * lag + kd / (dt + tf) * np.array([1, -2, 1]), p


def multiply(rows: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Multiply each row of three coefficients by one polynomial."""
    return rows @ np.array([np.pad(factor, (shift, 2 - shift)) for shift in range(3)])


def is_stable(c: np.ndarray) -> np.ndarray:
    """Apply the Schur-Cohn test to each row of coefficients."""
    c = c.astype(np.longdouble)
    stable = np.ones(len(c), bool)
    while c.shape[1] > 1:
        reflection = c[:, -1] / c[:, 0]
        stable &= np.abs(reflection) < 1
        c = c[:, :-1] - np.where(stable, reflection, 0)[:, None] * c[:, :0:-1]
    return stable


class LoadStep:
    """The peak sensitivity and load-step IAE of many PIDs on a list of plants."""

    def __init__(self, plants: list[Plant], dt: float, frequencies: int, samples: int) -> None:
        self.plants = plants
        self.dt = dt
        self.step = np.ones(samples)
        low = np.geomspace(1e-3, 0.5, frequencies // 2)
        high = np.linspace(0.5, np.pi, frequencies // 2)
        shift = np.exp(-1j * np.r_[low, high])
        self.powers = shift ** np.arange(3)[:, None]
        self.responses = [
            np.polyval(b[::-1], shift) / np.polyval(a[::-1], shift) for b, a in plants
        ]

    def peaks(self, gains: np.ndarray) -> np.ndarray:
        """Return the peak sensitivities, of shape (controllers, plants)."""
        q, p = pid_polynomials(gains, self.dt)
        controllers = (q @ self.powers) / (p @ self.powers)
        peaks = np.full((len(gains), len(self.plants)), UNSTABLE_PEAK)
        for j, (b, a) in enumerate(self.plants):
            stable = is_stable(multiply(p, a) + multiply(q, b))
            peaks[stable, j] = 1 / np.abs(1 + controllers[stable] * self.responses[j]).min(axis=1)
        return peaks

    def iae(self, gains: np.ndarray) -> np.ndarray:
        """Return the worst IAE of each controller, which must stabilise every plant."""
        q, p = pid_polynomials(gains, self.dt)
        worst = np.zeros(len(gains))
        for b, a in self.plants:
            loops = zip(multiply(p, b), multiply(p, a) + multiply(q, b))
            for i, (numerator, c) in enumerate(loops):
                y = self.dt * lfilter(numerator, c, self.step)
                tail = abs(1 / gains[i, 1] - y.sum())  # the whole response integrates to 1 / ki
                worst[i] = max(worst[i], np.abs(y).sum() + tail)
        return worst


def evolve(cost: Callable, bounds: list, starts: list, **options: object) -> np.ndarray:
    """Minimise a cost of rows of variables from each first population, and return the best row."""
    runs = [
        differential_evolution(
            lambda columns: cost(columns.T),
            bounds,
            strategy=strategy,
            init=start,
            rng=0,
            recombination=0.9,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            **options,
        )
        for start, strategy in zip(starts, itertools.cycle(("best1bin", "randtobest1bin")))
    ]
    return min(runs, key=lambda run: run.fun).x


def evolve_pid(case: BoxCase, plants: list[Plant], frequencies: int) -> np.ndarray:
    """Return the gains (kp, ki, kd, tf) of least worst-case IAE on the plants, as one row."""
    loops = LoadStep(plants, case.dt, frequencies, samples=1500)
    count = len(case.structure)
    bounds = [(-7, 11), (-6, 9), (-8, 12), (0, 8)][:count]

    def decode(x: np.ndarray) -> np.ndarray:
        kp, ki, kd, tf = np.pad(x, ((0, 0), (0, 4 - count))).T
        return np.c_[
            0.03 * np.sinh(kp),
            np.exp(ki),
            0.05 * case.dt * np.sinh(kd),
            0.3 * case.dt * np.sinh(tf),
        ]

    def cost(x: np.ndarray) -> np.ndarray:
        gains = decode(x)
        excess = np.log(loops.peaks(gains).max(axis=1) / case.max_sensitivity)
        costs = INFEASIBLE + excess
        costs[excess <= 0] = np.log(loops.iae(gains[excess <= 0]))
        return costs

    # Most of the range is unstable, so each first population is the best of a larger sample.
    samples = np.random.default_rng(0).uniform(*np.transpose(bounds), (3, 500 * count, count))
    starts = [sample[np.argsort(cost(sample))[:POPULATION]] for sample in samples]
    return decode(evolve(cost, bounds, starts, maxiter=200, atol=1e-3)[None])


def reference_pid(case: BoxCase, dense: LoadStep) -> list[float]:
    """Search on the corners and the centre, and add the grid's worst plant while it fails."""
    centre = tuple(np.mean(limits) for limits in case.box.values())
    plants = [*grid(case, 2), discretise(case, centre)]
    for attempt in range(1, 5):
        gains = evolve_pid(case, plants, frequencies=400 * attempt)
        peaks = dense.peaks(gains)[0]
        if peaks.max() <= PEAK_TOLERANCE * case.max_sensitivity:
            break
        plants.append(dense.plants[peaks.argmax()])
    return gains[0].tolist()


def compare_pid(name: str, references: dict) -> float:
    """Print one box's line, and return the design's IAE over the reference's."""
    case = BOXES[name]
    plants = grid(case, GRID_POINTS[len(case.box)])
    dense = LoadStep(plants, case.dt, frequencies=4000, samples=20000)
    if name not in references:
        references[name] = reference_pid(case, dense)
    family = pr.PlantFamily.from_parameters(case.formula, case.box, dt=case.dt)
    start = time.perf_counter()
    design = pr.robust_design(
        family, structure=case.structure, max_sensitivity=case.max_sensitivity, objective="iae"
    )
    seconds = time.perf_counter() - start
    pid = design.controller.to_pid()
    gains = np.array([[pid.kp, pid.ki, pid.kd, pid.tf], references[name]])
    iae = dense.iae(gains)
    peaks = dense.peaks(gains).max(axis=1)
    ratio = iae[0] / iae[1]
    print_line(name, "IAE", iae, ratio, design.verdict.proved, seconds)
    if ratio > CLOSE or peaks.max() > PEAK_TOLERANCE * case.max_sensitivity:
        for label, row, peak in zip(("design", "reference"), gains, peaks):
            listed = ", ".join(f"{gain:.5g}" for gain in row)
            print(f"    {label}: PID({listed}), peak {peak:.3f} of {case.max_sensitivity}")
    return ratio


def random_system(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return A (vertices, n, n), B, C and dt of a system that a random static gain stabilises."""
    random = np.random.default_rng(seed)
    states, inputs, outputs, vertices = SHAPES[seed // 2 % len(SHAPES)]
    A = random.normal(size=(states, states)) + 0.1 * random.normal(size=(vertices, states, states))
    B = random.normal(size=(states, inputs))
    C = random.normal(size=(outputs, states))
    feedback = B @ random.normal(scale=0.3, size=(inputs, outputs)) @ C
    poles = np.linalg.eigvals(A)
    if seed % 2:
        return 0.9 * A / np.abs(poles).max() + feedback, B, C, 1.0
    return A - (poles.real.max() + 0.2) * np.eye(states) + feedback, B, C, 0.0


def compare_static(name: str, references: dict) -> float:
    """Print one system's line, and return the reference's decay rate over the design's."""
    A, B, C, dt = random_system(STATIC[name])
    shape = (B.shape[1], len(C))
    count = shape[0] * shape[1]

    def decay_rates(gains: np.ndarray) -> np.ndarray:
        """Return the slowest decay rate over the vertices, for each row of gains in u = -K y."""
        poles = np.linalg.eigvals(A - B @ gains.reshape(-1, 1, *shape) @ C)
        if dt:
            return -np.log(np.abs(poles).max(axis=(1, 2))) / dt
        return -poles.real.max(axis=(1, 2))

    if name not in references:
        random = np.random.default_rng(0)
        starts = [random.uniform(-width, width, (POPULATION, count)) for width in (1, 1, 4, 4)]
        best = evolve(
            lambda x: -decay_rates(np.sinh(x)), [(-6, 6)] * count, starts, maxiter=1000, atol=1e-5
        )
        references[name] = np.sinh(best).tolist()
    system = ssb.PolytopicSystem([(vertex, B, C) for vertex in A], dt=dt)
    started = time.perf_counter()
    design = ssb.output_design(system, order=0, objective="speed")
    seconds = time.perf_counter() - started
    gains = np.array([design.controller.D.ravel(), references[name]])
    rates = decay_rates(gains)
    ratio = rates[1] / rates[0]
    print_line(name, "rate", rates, ratio, design.verdict.proved, seconds)
    if ratio > CLOSE:
        for label, row in zip(("design", "reference"), gains):
            print(f"    {label}: K = {row.reshape(shape).round(5).tolist()}")
    return ratio


def print_line(
    name: str, metric: str, values: np.ndarray, ratio: float, proved: bool, seconds: float
) -> None:
    """Print the design's value of a metric, then the reference's, and how the design went."""
    print(
        f"{name:22} {metric} {values[0]:9.4g} against {values[1]:9.4g}, ratio {ratio:6.3f}, "
        f"proved: {proved}, {seconds:.1f} s",
        flush=True,
    )


def main() -> None:
    """Run the cases on the command line, or all of them, and summarise each part."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the cases to run; by default, all")
    parser.add_argument("--references", type=Path, metavar="FILE", help="a JSON file of references")
    arguments = parser.parse_args()
    unknown = set(arguments.names) - {*BOXES, *STATIC}
    if unknown:
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join([*BOXES, *STATIC])}")
    path = arguments.references
    references = json.loads(path.read_text()) if path and path.exists() else {}
    for cases, compare in ((BOXES, compare_pid), (STATIC, compare_static)):
        ratios = {}
        for name in cases:
            if arguments.names and name not in arguments.names:
                continue
            known = name in references
            try:
                ratios[name] = compare(name, references)
            except pr.DesignError:
                ratios[name] = np.inf
                print(f"{name:22} no design; the reference is {references[name]}")
            if path and not known:
                path.write_text(json.dumps(references, indent=1))
        if ratios:
            worst = max(ratios, key=ratios.__getitem__)
            close = sum(ratio <= CLOSE for ratio in ratios.values())
            print(f"worst ratio {ratios[worst]:.3f} ({worst}), {close} of {len(ratios)} within 3%")


if __name__ == "__main__":
    main()
