"""How often the reflection-vector method reaches 80% of the decay rate of `robust_design`."""

import argparse
import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from timing import best_time

import polyrobust as pr

SHARE = 0.8
MODELS = (  # each with the order of its controller, and whether that integrates
    ("k / (T*s + 1)^2", 2, True),
    ("k * exp(-0.3*s) / (T*s + 1)", 2, True),
    ("k / (T*s^2 + s)", 2, True),
    ("k / (T*s^2 + s)", 1, False),
    ("k / (T*s - 1)", 1, True),
    ("k / (T*s^2 - 1)", 2, False),
    ("k / (T*s^2 + 0.2*s + 1)", 3, True),
    ("k * (1 - 0.2*s) / ((T*s + 1) * (s + 1))", 2, True),
    ("k / (s^2 * (T*s + 1))", 3, False),
    ("k * exp(-0.2*s) / (T*s^2 - 0.3*s + 1)", 2, False),
)


def families(count: int) -> Iterator[tuple[pr.PlantFamily, int, bool, float]]:
    """Boxes and hulls, sampled slowly and fast, each with the decay rate that is within reach."""
    seed = 0
    while count:
        random, (model, order, integrator) = np.random.default_rng(seed), MODELS[seed % len(MODELS)]
        middles, widths = 2 ** random.uniform(-1, 1, 2), random.uniform(1.1, 1.8, 2)
        ranges = {name: (m / w, m * w) for name, m, w in zip("kT", middles, widths)}
        dt = 10 ** random.uniform(-1.3 if "exp" in model else -2.5, -0.5)
        plants = pr.PlantFamily.from_parameters(model, ranges, dt=dt)
        plants = pr.PlantFamily(plants.vertices) if seed // len(MODELS) % 2 else plants
        seed += 1
        try:
            fastest = pr.robust_design(
                plants, order=order, integrator=integrator, objective="speed"
            )
        except pr.DesignError:
            continue
        count -= 1
        yield plants, order, integrator, -math.log(fastest.verdict.radius)


def solved(plants: pr.PlantFamily, order: int, integrator: bool, rate: float) -> bool:
    spec = pr.PoleSpec(radius=math.exp(-SHARE * rate))
    try:
        return pr.simplex_design(plants, order, spec=spec, integrator=integrator).verdict.proved
    except pr.DesignError:
        return False


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=100)
    runs = [best_time(partial(solved, *task), 1) for task in families(parser.parse_args().count)]
    times, proved = np.transpose(runs)
    print(f"{proved.sum():.0f} of {len(runs)} are proved. Missed: {np.flatnonzero(proved == 0)}")
    print(f"median {np.median(times):.2f} s, longest {times.max():.1f} s")
