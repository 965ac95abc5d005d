"""The speed of the polynomial side, and the radii that it reaches."""

import subprocess
import sys

import numpy as np
from timing import best_time

import polyrobust as pr
import statespace_bridge as ssb


def perturbed(count: int, degree: int, spread: float) -> pr.PlantFamily:
    random = np.random.default_rng(0)
    pairs = random.uniform(0.5, 0.9, degree // 2) * np.exp(1j * np.linspace(0.3, 2.8, degree // 2))
    a, b = np.poly([*pairs, *pairs.conj()]).real, np.append(0, random.normal(size=degree))
    noise = spread * random.uniform(-1, 1, (count, 2, degree + 1)) * (np.arange(degree + 1) > 0)
    return pr.PlantFamily(pr.Plant(b + db, a + da) for db, da in noise)


def stability_test() -> None:
    random = np.random.default_rng(0)
    batches = {
        "stable": pr.from_reflection(random.uniform(-1, 1, (100_000, 10))),
        "random": np.insert(random.normal(0, 0.3, (100_000, 10)), 0, 1, axis=1),
    }
    for name, c in batches.items():
        companions = np.tile(np.eye(10, k=-1), (len(c), 1, 1))
        companions[:, 0] = -c[:, 1:]
        ours, _ = best_time(lambda c=c: pr.is_schur(c), 7)
        theirs, _ = best_time(lambda m=companions: np.linalg.eigvals(m), 2)
        print(f"is_schur, {name}: {ours:.3f} s; eigvals {theirs:.2f} s, {theirs / ours:.0f} times")


def verification() -> None:
    for count in (256, 1024, 4096):
        family, spec = perturbed(count, 10, 0.004), pr.PoleSpec(radius=0.95, damping=0.02)
        time, verdict = best_time(
            lambda f=family, s=spec: pr.verify(f, pr.Controller([0.001], [1]), s)
        )
        print(
            f"verify, {count} vertices of degree 10: {time:.2f} s, {verdict.holds}, {verdict.basis}"
        )


def designs() -> None:
    four, transmission = (
        ssb.Study.load(name).plant.family for name in ("unstable", "transmission")
    )
    box = pr.PlantFamily.from_intervals([(3, 4)], [1, (-0.8, -0.4), (0.6, 1)], delay=0.6, dt=0.6)
    for name, family, options in [
        ("four plants, order 2", four, {"order": 2}),
        ("physical box, order 2", box, {"order": 2}),
        ("transmission, order 4", transmission, {"order": 4, "integrator": True}),
        ("64 vertices, order 3", perturbed(64, 4, 0.03), {"order": 3}),
    ]:
        time, design = best_time(
            lambda f=family, o=options: pr.robust_design(f, objective="speed", **o), 2
        )
        print(f"{name}: {time:.2f} s, radius {design.verdict.radius:.4f}, {design.verdict.basis}")


def importing() -> None:
    time, _ = best_time(
        lambda: subprocess.run([sys.executable, "-c", "import polyrobust"], check=True), 5
    )
    print(f"python -c 'import polyrobust': {time:.2f} s")


if __name__ == "__main__":
    for part in (importing, stability_test, verification, designs):
        part()
