import json
import math

import numpy as np
import pytest
from oracles import damping, grid, held, loop_roots

import polyrobust as pr
from polyrobust.verification import subdomains

OPEN = pr.Controller([0], [1])
MOTOR = "k / (tau*s^2 + s)", {"k": (4, 6), "tau": (0.2, 0.3)}


def resonant(k, w):
    return [k * w * w], np.polymul([1, 1], [1, 0.01 * w, w * w])


def roots_on(model, points, law, dt):
    return [
        loop_roots(
            *held(*model(**{k: v for k, v in at.items() if k != "L"}), dt, at.get("L", 0)), law
        )
        for at in points
    ]


@pytest.mark.parametrize("opaque", [False, True])
def test_a_resonance_that_spans_the_nyquist_frequency(opaque):
    ranges, law = {"k": (0.8, 1.2), "w": (26, 42)}, pr.PID(3, 0.5).sample(0.1)
    model = (lambda k, w: resonant(float(k), float(w))) if opaque else resonant
    verdict = pr.verify(pr.PlantFamily.from_parameters(model, ranges, dt=0.1, delay=0.03), law)
    at = dict(verdict.witness.parameters, L=0.03)
    assert np.abs(roots_on(resonant, [at], law, 0.1)[0]).max() == pytest.approx(verdict.radius)
    assert (verdict.holds, verdict.proved, 26 < at["w"] < 42) == (False, False, True)


def test_a_mix_of_corners_that_cannot_occur_fails_nothing():
    plants = pr.PlantFamily.from_parameters("1 / (z^2 - 1.8*cos(w)*z + 0.81)", {"w": (0.3, 2.5)})
    spec = pr.PoleSpec(radius=0.901)
    assert pr.verify(plants, OPEN, spec).proved
    pair = pr.PlantFamily.from_parameters("1 / (z^2 - 1.8*cos(w)*z + 0.81)^2", {"w": (0.3, 2.5)})
    verdict = pr.verify(pair, OPEN, pr.PoleSpec(radius=0.95))
    assert (verdict.proved, verdict.basis, verdict.hull.holds) == (True, "proved", False)


def test_the_proof_finds_a_spike_that_no_search_does():
    spike = "1 / (z - 0.5 - 0.6 / (1 + (100000 * (x - 0.123456))^2))"
    verdict = pr.verify(pr.PlantFamily.from_parameters(spike, {"x": (0, 1)}), OPEN)
    assert verdict.witness.parameters["x"] == pytest.approx(0.123456, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_each_bound_agrees_with_brute_force_on_both_sides(seed):
    random = np.random.default_rng(seed)
    ranges = {
        "x": (0.3, random.uniform(0.6, 0.9)),
        "T": (1, random.uniform(1.2, 2)),
        "L": (0.05, 0.05 + 0.2 * (seed % 2)),
    }

    def valve(x, T):
        return [4 * x * (1 - x)], np.polymul([T, 1], [0.5, 1])

    plants = pr.PlantFamily.from_parameters(
        "4*x*(1 - x)*exp(-L*s) / ((T*s + 1)*(s/2 + 1))", ranges, dt=0.1
    )
    law, points = pr.PID(random.uniform(0.5, 1.5), 0.7).sample(0.1), grid(ranges, 9)
    z, circle = (
        np.concatenate(roots_on(valve, points, law, 0.1)),
        np.exp(-1j * np.geomspace(0.01, 3, 400)),
    )
    loops = [held(*valve(at["x"], at["T"]), 0.1, at["L"]) for at in points]
    gain = np.polyval(law.q[::-1], circle) / np.polyval(law.p[::-1], circle)
    peak = max(
        np.abs(1 / (1 + gain * np.polyval(b[::-1], circle) / np.polyval(a[::-1], circle))).max()
        for b, a in loops
    )
    for slack in (0.02, -0.005):
        for options in (
            {"spec": pr.PoleSpec(radius=np.abs(z).max() ** (1 - slack))},
            {"spec": pr.PoleSpec(damping=damping(z).min() * (1 - slack))},
            {"max_sensitivity": peak * (1 + slack)},
        ):
            verdict = pr.verify(plants, law, **options)
            assert (verdict.holds, verdict.proved) == (slack > 0, slack > 0)


def test_a_frequency_bound_and_a_band_of_limits():
    plants = pr.PlantFamily.from_parameters("k / (s + 1)", {"k": (1, 3)}, dt=0.1)
    law = pr.Controller([1], [1], dt=0.1)
    fastest = -np.log(np.exp(-0.1) - 3 * (1 - np.exp(-0.1))) / 0.1
    for factor in (1.001, 0.999):
        spec, bound = (
            pr.PoleSpec(max_frequency=fastest * factor),
            pr.SensitivityBound("output", [0.5 * factor, 2], (0, 5)),
        )
        assert pr.verify(plants, law, spec).proved == (factor > 1)
        assert pr.verify(plants, law, sensitivity_bounds=[bound]).proved == (factor > 1)


def test_a_dead_time_that_is_a_formula():
    ranges = {"V": (0.3, 0.4), "q": (0.8, 1.3)}
    plants = pr.PlantFamily.from_parameters("exp(-V/q*s) / (s + 1)", ranges, dt=0.1)
    law = pr.PID(1.5, 1).sample(0.1)
    worst = max(
        np.abs(loop_roots(*held([1], [1, 1], 0.1, L), law)).max()
        for L in np.linspace(0.3 / 1.3, 0.5, 60)
    )
    assert pr.verify(plants, law, pr.PoleSpec(radius=worst + 1e-3)).proved
    assert not pr.verify(plants, law, pr.PoleSpec(radius=worst - 1e-3))


def test_continuous_vertices_keep_the_plants_between_them():
    ends = [([w * w], [1, 0.04 * w, w * w]) for w in (5.0, 19.0)]
    plants, law = pr.PlantFamily(ends, dt=0.25, delay=0.1), pr.Controller([-0.15], [1], 0.25)
    verdict = pr.verify(plants, law)
    num, den = (verdict.witness.weights @ np.array(part) for part in zip(*ends))
    assert np.abs(loop_roots(*held(num, den, 0.25, 0.1), law)).max() > 1


def test_an_opaque_model_never_says_a_bare_proved(tmp_path):
    plants = pr.PlantFamily.from_parameters(
        lambda k: ([math.exp(k)], [1, 1]), {"k": (0, 1)}, dt=0.1
    )
    design = pr.robust_design(plants, pr.PoleSpec(settling_time=2), structure="PI")
    pr.save(design, tmp_path / "d.json")
    for found in (design, pr.load(tmp_path / "d.json")):
        assert (found.verdict.holds, found.verdict.proved, found.verdict.basis) == (
            True,
            False,
            "proved",
        )
        for shown in (str(found), pr.export_c(found)):
            assert "holds (sampled)" in shown
            assert "(proved)" not in shown
            assert "give the model as a formula" in shown


def test_a_proof_that_runs_out_of_cells_says_so(monkeypatch):
    monkeypatch.setattr(subdomains, "_MAX_SUB_BOXES", 2)
    plants = pr.PlantFamily.from_parameters(resonant, {"k": (0.8, 1.2), "w": (26, 42)}, dt=0.1)
    verdict = pr.verify(plants, pr.PID(0.01, 0.1).sample(0.1))
    assert (verdict.holds, verdict.proved) == (True, False)
    assert "ran out of cells" in str(verdict)


def test_many_parameters_need_no_corners():
    ranges = {f"k{i}": (0.98, 1.02) for i in range(13)}
    plants = pr.PlantFamily.from_parameters("*".join(ranges) + " / (s + 1)", ranges, dt=0.1)
    design = pr.robust_design(plants, pr.PoleSpec(settling_time=3), structure="PI")
    assert (len(plants), design.verdict.proved, design.verdict.hull) == (2**13, True, None)
    assert pr.step_response(plants, design.controller).y[:, -1] == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("method", [pr.robust_design, pr.simplex_design, pr.polytope_design])
def test_every_method_designs_for_a_plant_inside_the_box(method):
    plants = pr.PlantFamily.from_parameters("1 / (z - 1.3 + x^2)", {"x": (-0.7, 0.7)})
    design = method(plants, spec=pr.PoleSpec(radius=0.3), order=0)
    assert design.verdict.proved
    assert max(abs(pole - design.controller.q[0]) for pole in (1.3, 0.81)) < 0.3


def test_margins_and_growth_are_those_of_real_plants():
    plants = pr.PlantFamily.from_parameters(
        "c * 4*x*(1 - x) / (z - 1)", {"x": (0.3, 0.6), "c": (0.9, 1.1)}
    )
    law = pr.Controller([1.25], [1])
    assert pr.margins(plants, law).gain == pytest.approx(2 / 1.375, rel=1e-4)
    margin = pr.uncertainty_margin(plants, law)  # x reaches 0 before the gain reaches 2
    assert (margin.lower < 3 <= margin.upper < margin.lower * 1.001, margin.proved) == (True, True)
    margin = pr.uncertainty_margin(plants, pr.Controller([1.7], [1]))
    assert margin == pytest.approx((2 / 1.7 - 1) / 0.1, rel=1e-3)
    assert (margin.parameter, margin.witness.parameters["x"]) == ("c", pytest.approx(0.5, abs=0.01))
    assert float(str(margin)) == margin == json.loads(json.dumps(margin))


@pytest.mark.parametrize(
    "plants",
    [
        pr.PlantFamily.from_parameters(*MOTOR, dt=0.05, delay=(0.01, 0.06)),
        pr.PlantFamily.from_parameters(lambda k, tau: ([k], [tau, 1, 0]), MOTOR[1], dt=0.05),
        pr.PlantFamily([([4], [0.2, 1, 0]), ([6], [0.3, 1, 0])], dt=0.05),
    ],
    ids=["text", "traced", "mixture"],
)
def test_a_saved_design_is_proved_again(plants, tmp_path):
    design, path = pr.robust_design(plants, pr.PoleSpec(settling_time=3), 1), tmp_path / "a.json"
    pr.save(design, path)
    loaded, record = pr.load(path), json.loads(path.read_text())
    pr.save(loaded, tmp_path / "b.json")
    assert (record["version"], loaded.verdict.proved) == (2, True)
    assert path.read_bytes() == (tmp_path / "b.json").read_bytes()
    record["box"]["ranges"].popitem()
    record["box"]["ranges"].popitem()
    path.write_text(json.dumps(record))
    with pytest.raises(ValueError, match="damaged"):
        pr.load(path)
