"""How often `lmi_design` answers, and whether its answers are right."""

from collections import Counter

import numpy as np

import polyrobust as pr
import statespace_bridge as ssb
from statespace_bridge import regions


def published_settings() -> None:
    """Tables 3 to 6 of the 2021 paper and Table 1 of the 2019 one, and some beyond them."""
    settings = [(angle, 0.83, 0.99) for angle in (40, 50, 60, 70, 80, 87)]
    settings += [(60, xe, 0.99) for xe in (0.5, 0.6, 0.7, 0.8, 0.9)]
    settings += [(60, 0.83, 1), (60, 0.83, 0.98), (50, 0.7, 0.99), (70, 0.7, 0.99)]
    targets = [regions.damping(angle, xe=xe) & regions.disk(0, r) for angle, xe, r in settings]
    targets += [regions.disk(), regions.damping(87, "ellipse"), regions.damping(83, "ellipse")]
    system = ssb.maglev.Maglev().linearize().with_integrator()
    print("maglev settings:", Counter(ssb.lmi_design(system, t).verdict.basis for t in targets))


def random_polytope(seed: int) -> str:
    """1 to 5 states in units from 1e-3 to 1e3, 1 to 3 inputs, 1 to 4 vertices, any objective."""
    random = np.random.default_rng(seed)
    n, m, count = random.integers(1, [6, 4, 5])
    dt, spread, units = (
        random.choice([0, 0.1, 0.1]),
        10 ** random.uniform(-3, -0.3),
        10 ** random.uniform(-3, 3, n),
    )
    centre = np.hstack(
        [
            random.normal(size=(n, n)) / 2 + random.integers(2) * np.eye(n),
            random.normal(size=(n, m)),
        ]
    )
    vertices = (centre + spread * random.normal(size=(count, n, n + m))) * units[:, None]
    system = ssb.PolytopicSystem([(v[:, :n] / units, v[:, n:]) for v in vertices], dt)
    time, damping = random.choice([1, 4, 40]), random.choice([0, 0.3, 0.7])
    objective, condition = (
        random.choice(["effort", "speed", "h2", "hinf"]),
        random.choice(["slack", "common"]),
    )
    spec = pr.PoleSpec(settling_time=time, damping=damping)
    try:
        design = ssb.lmi_design(system, spec, objective=objective, condition=condition)
    except pr.DesignError as error:
        return error.kind
    weights = np.vstack([np.eye(count), random.dirichlet(np.full(count, 0.5), 500)])
    poles = np.linalg.eigvals(np.tensordot(weights, system.A - system.B @ design.controller.K, 1))
    s = np.log(poles + 1e-300 + 0j) / dt if dt else poles
    right = s.real.max() < -4 / time and (-s.real / np.abs(s)).min() > damping
    return design.verdict.basis if right else f"WRONG at seed {seed}"


if __name__ == "__main__":
    published_settings()
    print("random polytopes:", Counter(map(random_polytope, range(200))))
