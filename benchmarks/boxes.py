"""Proofs on a box of parameters: their speed, and whether random verdicts are right.

Run with ``speed``, ``random`` or ``opaque`` to do one part alone.
"""

import resource
import sys
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy.linalg import expm
from timing import best_time

import polyrobust as pr
import statespace_bridge as ssb

DT = 0.1


def chain(parameters: int) -> pr.PlantFamily:
    lags = range(1, parameters // 2 + 1)
    formula = " * ".join(f"b{i} / (s + {i} * a{i})" for i in lags)
    box = {f"{letter}{i}": (0.9, 1.1) for i in lags for letter in "ab"}
    return pr.PlantFamily.from_parameters(formula, box, dt=DT)


def speed() -> None:
    for parameters, radius in ((6, 0.95), (8, 0.97), (10, 0.975)):
        spec = pr.PoleSpec(radius=radius)
        law = pr.robust_design(chain(parameters), spec, structure="PID").controller
        time, verdict = best_time(lambda n=parameters, c=law, s=spec: pr.verify(chain(n), c, s))
        print(f"proof, {parameters} parameters: {time:.2f} s, proved: {verdict.proved}")
    options = {"structure": "PID", "objective": "speed", "max_sensitivity": 1.6}
    time, design = best_time(lambda: pr.robust_design(chain(12), **options), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"design, 12 parameters: {time:.1f} s, {peak:.0f} MB, proved: {design.verdict.proved}")

    rig = ssb.maglev.Maglev().linearize(parameters={"mass": (0.016, 0.039)})
    spec = pr.PoleSpec(radius=0.99, damping=0.5)
    for name, method in {
        "robust_design": lambda: pr.robust_design(rig.to_family(), spec, 3, integrator=True),
        "lmi_design": lambda: ssb.lmi_design(rig.with_integrator(), spec),
    }.items():
        time, design = best_time(method, 1)
        print(f"maglev box, {name}: {time:.1f} s, proved: {design.verdict.proved}")


def resonant(k: float, T: float, w: float, zeta: float) -> tuple:
    return [k * w * w], np.polymul([T, 1], [1, 2 * zeta * w, w * w])


def flexible(k: float, T: float, w: float, zeta: float, a: float) -> tuple:
    mode = np.array([1, 2 * zeta * w, w * w])
    return k * np.polyadd(mode, a * w * w * np.array([T, 1])), np.polymul([T, 1], mode)


def valve(x: float, k: float, T: float, T2: float) -> tuple:
    return [4 * k * x * (1 - x)], np.polymul([T, 1], [T2 * (1.2 - x), 1])


def swinging(k: float, angle: float, T: float) -> tuple:
    return [-k * T / 5, k], np.polymul([T, 1], [1, 1.5, 2 + np.cos(angle)])


def random_box(seed: int) -> tuple[Callable[..., tuple], dict, tuple[float, float]]:
    random = np.random.default_rng(seed)

    def around(centre: float, most: float = 0.3) -> tuple[float, float]:
        share = random.uniform(0.05, most)
        return centre * (1 - share), centre * (1 + share)

    box = {"k": around(1), "T": around(random.uniform(0.5, 3))}
    mode = {"w": around(random.uniform(5, 40)), "zeta": around(10 ** random.uniform(-2.3, -1))}
    model, more = [
        (resonant, mode),
        (flexible, mode | {"a": around(0.05)}),
        (valve, {"x": (random.uniform(0.15, 0.45), random.uniform(0.55, 0.9)), "T2": around(1)}),
        (swinging, {"angle": (-random.uniform(0.2, 2), random.uniform(0.2, 4))}),
    ][seed % 4]
    return model, box | more, around(random.uniform(0.02, 0.4)) if seed % 3 else (0.0, 0.0)


def brute_force(
    model: Callable[..., tuple], names: list, law: pr.Controller, points: np.ndarray
) -> np.ndarray:
    """Radius, damping angle and peak sensitivity, by SciPy alone. A point ends with its delay."""
    found = []
    for *values, delay in points:
        num, den = (np.asarray(c, float) for c in model(**dict(zip(names, values))))
        n, (whole, part) = len(den) - 1, divmod(delay, DT)
        M, C = np.eye(n + 1, k=-1), np.pad(num, (n - len(num), 0))[None] / den[0]
        M[0], M[n] = np.append(-den[1:] / den[0], 1), 0
        late, early = expm(M * (DT - part)), expm(M * part)
        A = late[:n, :n] @ early[:n, :n]
        a = np.poly(A)
        new, old = (np.poly(A - B @ C) - a for B in (late[:n, n:], late[:n, :n] @ early[:n, n:]))
        b = np.r_[np.zeros(int(whole)), np.r_[new, 0] + np.r_[0, old]]
        ap = np.convolve(a, law.p)
        c = np.polynomial.polynomial.polyadd(ap, np.convolve(b, law.q))
        s = np.log(np.roots(c) + 1e-300j)
        near = np.abs(s.imag)[:, None] + s.real[:, None] * np.linspace(-2, 2, 41)
        z = np.exp(-1j * np.r_[np.geomspace(1e-3, np.pi, 400), near.ravel()])
        peak = np.abs(np.polyval(ap[::-1], z) / np.polyval(c[::-1], z)).max()
        found.append((np.exp(s.real.max()), np.abs(np.angle(-s)).max(), peak))
    return np.array(found)


def dense_search(measure: Callable[[np.ndarray], np.ndarray], limits: np.ndarray) -> float:
    """3,000 points, and then shrinking clouds around the eight worst."""
    random, (low, high) = np.random.default_rng(1), limits.T
    shares = np.clip(random.uniform(-0.6, 1.6, (3000, len(low))), 0, 1)
    values = measure(low + shares * (high - low))
    for width in 0.3 * 0.5 ** np.arange(7):
        moves = width * random.normal(size=(160, len(low))) * (random.random((160, len(low))) < 0.5)
        cloud = np.clip(np.repeat(shares[np.argsort(-values)[:8]], 20, 0) + moves, 0, 1)
        shares, values = np.r_[shares, cloud], np.r_[values, measure(low + cloud * (high - low))]
    return values.max()


def random_verdict(opaque: bool, seed: int) -> str:
    """A PI near its limit gain, and a bound 0.2% to 10% on either side of the true worst case."""
    model, box, delay = random_box(seed)
    random, limits = np.random.default_rng([seed, 1]), np.array([*box.values(), delay])
    coarse = random.uniform(*limits.T, (60, len(limits)))
    for gain in 30 * 0.7 ** np.arange(40):
        law = pr.PID(gain * 0.6, gain * 0.3).sample(DT)
        if brute_force(model, list(box), pr.PID(gain, gain / 2).sample(DT), coarse)[:, 0].max() < 1:
            break
    measures = partial(brute_force, model, list(box), law)
    which, radius = seed // 12 % 3, dense_search(lambda x: measures(x)[:, 0], limits)
    slack = random.choice([-1, 1, 1]) * 10 ** random.uniform(-2.7, -1)
    options: dict = {}
    if which == 0 or radius >= 1:
        which, worst, bound = 0, radius, min(radius ** (1 - slack), 1)
        options["spec"] = pr.PoleSpec(radius=bound)
    else:
        worst = dense_search(lambda x: measures(x)[:, which], limits)
        if which == 1:
            bound = np.arccos(max(np.cos(worst) * (1 - slack), 0))
            options["spec"] = pr.PoleSpec(damping=np.cos(bound))
        else:
            options["max_sensitivity"] = bound = 1 + (worst - 1) * (1 + slack)
    given = (
        (lambda **values: model(**{k: float(x) for k, x in values.items()})) if opaque else model
    )
    family = pr.PlantFamily.from_parameters(given, box, dt=DT, delay=delay)
    verdict = pr.verify(family, law, **options)
    if verdict.holds:
        outcome = "proved" if verdict.proved else "sampled"
        return f"WRONG YES ({outcome}) at seed {seed}" if worst >= bound else f"holds, {outcome}"
    at = {"dead time": 0.0} | dict(verdict.witness.parameters)
    real = measures(np.array([[*(at[name] for name in box), at["dead time"]]]))[0]
    return (
        "fails" if real[which] >= bound * (1 - 1e-6) or real[0] >= 1 else f"WRONG NO at seed {seed}"
    )


def tally(opaque: bool, count: int) -> Counter:
    with ProcessPoolExecutor() as pool:
        return Counter(pool.map(partial(random_verdict, opaque), range(count)))


def random() -> None:
    print("random boxes:", tally(False, 300))


def opaque() -> None:
    print("the same as opaque functions:", tally(True, 100))


if __name__ == "__main__":
    for part in (speed, random, opaque):
        if sys.argv[1:] in ([], [part.__name__]):
            part()
