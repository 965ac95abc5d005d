"""A looser spec or a higher order is never much worse, and a bound that is met changes nothing."""

import numpy as np
import pytest

import polyrobust as pr


def seeded(seed):
    """Return a random family of two plants, and whether its controller needs an integrator."""
    random = np.random.default_rng(seed)
    T = random.uniform(0.3, 2)
    w = random.uniform(1, 4)
    den = [[T, 1 + T, 1], [T, 1, 0], [T / 4, 1 - T / 8, -0.5], [w**-2, 0.4 / w, 1]][seed % 4]
    delay = random.choice([0, 0.1, 0.15])
    plants = [pr.Plant.from_control(([k], den), dt=0.1, delay=delay) for k in (0.9, 1.1)]
    return pr.PlantFamily(plants), seed % 4 in (0, 3)


def effort(plants, integrator, settling_time=8, damping=None, extra=0, **options):
    """Return the noise gain of the design, or infinity if none is found."""
    spec = pr.PoleSpec(settling_time=settling_time, damping=damping)
    order = (2 if integrator else 1) + extra
    try:
        design = pr.robust_design(plants, spec, order, integrator=integrator, **options)
    except pr.DesignError:
        return np.inf
    return pr.noise_gain(plants, design.controller)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("settling_time", (4, 9)),
        ("damping", (0.7, 0.4)),
        ("max_sensitivity", (1.7, 2.2)),
        ("extra", (0, 1)),
    ],
)
@pytest.mark.slow
def test_more_freedom_is_never_worse(seed, name, values):
    tight, loose = (effort(*seeded(seed), **{name: value}) for value in values)
    assert loose <= 1.05 * tight
    assert np.isfinite(loose)


@pytest.mark.parametrize("seed", range(4))
def test_a_bound_that_is_met_changes_nothing(seed):
    plants, integrator = seeded(seed)
    free = pr.robust_design(plants, pr.PoleSpec(settling_time=8), 2, integrator=integrator)
    spec = pr.PoleSpec(settling_time=8, damping=free.verdict.damping * 0.8)
    peak = 1.1 / pr.margins(plants, free.controller).modulus
    bounded = pr.robust_design(plants, spec, 2, integrator=integrator, max_sensitivity=peak)
    assert bounded.controller.q.tolist() == free.controller.q.tolist()


@pytest.mark.parametrize("den", [[1, 0, 0], [1, 1, 0], [1, 0, 0, 1]])
def test_the_default_speed_does_not_follow_the_period(den):
    designs = {
        dt: pr.robust_design(pr.Plant.from_control(([0.4], den), dt=dt), order=2)
        for dt in (0.05, 0.005)
    }
    slow, fast = (np.log(design.verdict.radius) / dt for dt, design in designs.items())
    assert fast == pytest.approx(slow, rel=0.1)
