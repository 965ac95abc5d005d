"""A long dead time is kept as a factor. The plain polynomials are the oracle."""

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyadd
from scipy.signal import lfilter

import polyrobust as pr
import statespace_bridge as ssb
from polyrobust.analysis.loop import Loop
from polyrobust.verification import step_proof, step_requirement
from polyrobust.verification.verifier import verifier_for

MODELS = [
    "k * exp(-L*s) / (T*s + 1)",
    "k * exp(-L*s) / (T*s * (s + 1))",
    "k * exp(-L*s) * (1 - s) / ((T*s + 1) * (s^2 + 0.3*s + 1))",
    "k * exp(-L*s) * (s + 1) / (T*s + 1)",
]
HEATER = {"k": (0.55, 0.82), "T": (117, 175), "L": (15, 23)}


def plain(plant, law):
    return polyadd(np.convolve(plant.a, law.p), np.convolve(plant.b, law.q))


def radius_and_peak(plant, law):
    z, c = np.exp(-1j * np.geomspace(1e-4, np.pi, 6000)), plain(plant, law)
    peak = np.abs(np.polyval(np.convolve(plant.a, law.p)[::-1], z) / np.polyval(c[::-1], z)).max()
    return np.abs(np.roots(c)).max(), peak


@pytest.mark.parametrize("seed", range(8))
def test_verdicts_agree_with_brute_force(seed):
    random = np.random.default_rng(seed)
    k, T, L = random.uniform([0.5, 4, 2], [1.5, 10, 4])
    dt = L / random.uniform(20, 45)
    box = {"k": (k, 1.2 * k), "T": T, "L": (L, 1.15 * L)}
    plants = pr.PlantFamily.from_parameters(MODELS[seed % 4], box, dt=dt)
    law = pr.PID(0.15 * T / k / L, 0.004 / k, 0.05).sample(dt)
    members = [
        plants.box.plant_at(np.array([x, T, y]))
        for x in box["k"]
        for y in np.linspace(*box["L"], 9)
    ]
    radius, peak = np.max([radius_and_peak(plant, law) for plant in members], axis=0)
    assert pr.verify(plants, law).proved == (radius < 1)
    for share in (0.98, 1.02) if radius < 1 else ():
        verdicts = (
            pr.verify(plants, law, pr.PoleSpec(radius=radius**share)),
            pr.verify(plants, law, max_sensitivity=peak / share),
        )
        assert [(v.holds, v.proved) for v in verdicts] == [(share < 1,) * 2] * 2


def test_a_delay_that_fails_only_in_the_middle_of_its_range():
    plants = pr.PlantFamily.from_parameters(
        "exp(-L*s) / (s^2 + 0.02*s + 1)", {"L": (5.5, 10.5)}, dt=0.02
    )
    law = pr.PID(0.05).sample(0.02)
    assert all(radius_and_peak(plant, law)[0] < 1 for plant in plants)
    assert radius_and_peak(pr.verify(plants, law).witness.plant, law)[0] > 1


@pytest.mark.slow
def test_a_pi_for_a_heater_with_over_200_samples_of_delay(tmp_path):
    plants = pr.PlantFamily.from_parameters(MODELS[0], HEATER, dt=0.1)
    design = pr.robust_design(plants, structure="PI", max_sensitivity=1.4, objective="iae")
    law, worst = design.controller, plants.box.plant_at(np.array([0.82, 117, 23]))
    assert design.verdict.proved and law.to_pid().ki == pytest.approx(0.0255, rel=0.03)
    assert 1 / pr.margins(plants, law).modulus == pytest.approx(
        radius_and_peak(worst, law)[1], rel=1e-3
    )
    y = lfilter(np.convolve(worst.b, law.t), plain(worst, law), np.ones(3000))
    assert pr.step_response(worst, law, 3000).y[0] == pytest.approx(y)
    assert ssb.simulate(worst, law, ssb.Scenario(duration=100)).y[0, 0, :1000] == pytest.approx(
        y[:1000]
    )
    pr.save(design, tmp_path / "heater.json")
    assert pr.load(tmp_path / "heater.json").verdict.proved and pr.export_c(design)


@pytest.mark.slow
def test_one_boiler_with_any_low_order_and_a_step_bound():
    boiler = pr.Plant.from_control(([5.55e-4], [15.6, 1, 0]), dt=0.1, delay=28)
    design = pr.robust_design(boiler, order=1, integrator=True, max_sensitivity=1.7)
    radius, peak = radius_and_peak(boiler, design.controller)
    assert (
        design.verdict.proved
        and peak < 1.7
        and design.verdict.radius == pytest.approx(radius, abs=1e-5)
    )
    overshoot = pr.step_response(boiler, design.controller).y.max() - 1
    assert pr.verify(
        boiler, design.controller, step_bounds=[pr.StepBound(overshoot=overshoot + 0.01)]
    ).proved


def test_a_refusal_names_the_period_that_would_fit():
    with pytest.raises(ValueError, match=r"fits with dt=0\.0115"):
        pr.PlantFamily.from_parameters(MODELS[0], HEATER, dt=0.01)


def test_the_hull_of_the_corners_and_every_pole_are_still_given():
    plants = pr.PlantFamily.from_parameters(MODELS[0], HEATER, dt=1)
    law = pr.PID(1, 0.01).sample(1)
    assert pr.verify(plants, law, max_sensitivity=2).hull.proved
    poles = pr.closed_loop_poles(plants, law)[-1]
    assert np.poly(poles).real == pytest.approx(plain(plants[-1], law), abs=1e-8)


def test_steps_over_a_range_of_dead_times_and_over_a_hull():
    box = {"k": (0.6, 0.7), "L": (15, 23)}
    plants = pr.PlantFamily.from_parameters("k * exp(-L*s) / (60*s + 1)", box, dt=0.4)
    hull = pr.PlantFamily.from_intervals(b=[0, (0.004, 0.005)], a=[1, -0.993], dt=0.4, delay=100)
    for family, law in ((plants, pr.PID(1.5, 0.035)), (hull, pr.PID(0.3, 0.008))):
        law = law.sample(0.4)
        loops = ((np.convolve(G.b, law.q), np.convolve(G.a, law.p)) for G in family)
        top = max(lfilter(bq, polyadd(ap, bq), np.ones(4000)).max() for bq, ap in loops)
        assert pr.verify(family, law, step_bounds=[pr.StepBound(overshoot=top - 0.999)]).proved
        assert not pr.verify(family, law, step_bounds=[pr.StepBound(overshoot=top - 1.001)])


@pytest.mark.parametrize("dynamics", ["1 / (5*s + 1)", "(s/5 + 1) / (5*s + 1)", "1 / (s/8 + 1)^2"])
def test_a_step_lies_in_the_enclosure_of_a_cell_that_spans_samples(dynamics):
    box, random = {"k": (0.8, 1.2), "L": (1, 5)}, np.random.default_rng(0)
    plants = pr.PlantFamily.from_parameters(f"k * exp(-L*s) * {dynamics}", box, dt=0.06)
    law = pr.PID(0.3, 0.08).sample(0.06)
    (piece,) = verifier_for(Loop.of(plants, law)).step_subdomains("reference")
    for half in np.array([[0.02, 0.02], [0.001, 0.1]]):
        centre = np.array([1, 2.995])
        (y,) = piece.enclose((centre - half)[None], (centre + half)[None], np.arange(1))
        for x in random.uniform(-1.5, 1.5, (10, 2)).clip(-1, 1):
            G = plants.box.plant_at(centre + half * x)
            real = lfilter(np.convolve(G.b, law.t), plain(G, law), np.ones(400))
            guess = (x**y.monomials.exponents).prod(axis=1) @ y.coefficients[:, 0, :400]
            assert np.all(np.abs(guess - real) <= y.radius[0, :400])
        assert np.median(y.radius) < 1


def settling_on_a_grid(plants, law):
    responses = (
        lfilter(np.convolve(G.b, law.t), plain(G, law), np.ones(round(1500 / law.dt)))
        for G in map(plants.box.plant_at, plants.box.seeds(30))
    )
    return law.dt * max(np.flatnonzero(np.abs(y - 1) > 0.02)[-1] + 1 for y in responses)


@pytest.mark.parametrize("dt", [0.5, pytest.param(0.1, marks=pytest.mark.slow)])
def test_a_tight_settling_time_over_a_wide_range_of_dead_times(dt, monkeypatch):
    if dt == 0.5:  # too little for a proof of each whole number of samples
        monkeypatch.setattr(step_requirement, "_WORK", 2.2e7)
    plants = pr.PlantFamily.from_parameters(MODELS[0], HEATER, dt=dt)
    law = pr.PID(2.3, 0.0163, 0).sample(dt)
    time = settling_on_a_grid(plants, law)
    over, under = (
        pr.verify(plants, law, step_bounds=[pr.StepBound(settling_time=share * time)])
        for share in (1.02, 0.99)
    )
    assert (over.holds, over.proved, under.holds) == (True, True, False)


def test_a_bound_that_every_step_touches_is_given_up_early(monkeypatch):
    tested = []
    test = step_proof._SubdomainProof._test
    monkeypatch.setattr(
        step_proof._SubdomainProof, "_test", lambda *a: tested.append(1) or test(*a)
    )
    plants = pr.PlantFamily.from_parameters(MODELS[0], HEATER, dt=4)
    bounds = [pr.StepBound(undershoot=0)]
    verdict = pr.verify(plants, pr.PID(2, 0.015, 0).sample(4), step_bounds=bounds)
    assert (verdict.holds, verdict.basis) == (True, "sampled")
    assert len(tested) < 100


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: pr.is_schur(np.ones(300)), "verify takes the plant"),
        (
            lambda: pr.PlantFamily.from_parameters("k * z^-300", {"k": (1, 2)}, dt=1),
            "argument delay",
        ),
        (lambda: pr.robust_design(pr.Plant([0, 1], [1, -1]), order=99), "may be from 0 to 50"),
    ],
)
def test_other_refusals_for_size_say_what_would_fit(call, advice):
    with pytest.raises(ValueError, match=advice):
        call()


def test_a_rejection_time_may_last_several_long_dead_times():
    plant = pr.Plant.from_control(([1], [20, 1]), dt=0.02, delay=10)
    designs = (
        pr.robust_design(plant, structure="PI", max_sensitivity=1.6, **objective)
        for objective in ({"objective": "rejection", "rejection_time": 60}, {"objective": "effort"})
    )
    left = []
    for design in designs:
        assert design.verdict.proved
        y = np.abs(lfilter(design.controller.p, plain(plant, design.controller), np.ones(12000)))
        left.append(y[3000:].max() / y.max())
    assert left[0] < left[1] / 2
