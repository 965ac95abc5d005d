import control
import numpy as np
import pytest
from oracles import damping, grid
from scipy import signal

import polyrobust as pr
import statespace_bridge as ssb

SPRING = ([[0, 1], ["-k/m", "-c/m"]], [[0], ["1/m"]], [[1, 0]])
RANGES = {"k": (2, 6), "m": (0.8, 1.3), "c": 0.1}


def spring(k, m, c):
    return np.array([[0, 1], [-k / m, -c / m]]), np.array([[0], [1 / m]]), np.eye(1, 2), 0


def poles(K, dt, method="zoh"):
    found = []
    for at in grid({name: RANGES[name] for name in "km"}, 15):
        A, B, *_ = (
            signal.cont2discrete(spring(**at, c=0.1), dt, method) if dt else spring(**at, c=0.1)
        )
        found += list(np.linalg.eigvals(A - B @ K))
    return np.array(found)


@pytest.mark.parametrize("method", ["zoh", "tustin"])
@pytest.mark.parametrize("model", [SPRING, spring], ids=["text", "function"])
def test_a_gain_on_a_sampled_box(model, method):
    system, K = (
        ssb.PolytopicSystem.from_parameters(model, RANGES, dt=0).sample(0.2, method),
        [[1, 2.0]],
    )
    z = poles(np.array(K), 0.2, method)
    for slack in (0.003, -0.003):
        for spec in (
            pr.PoleSpec(radius=np.abs(z).max() + slack),
            pr.PoleSpec(damping=damping(z).min() - slack),
            ssb.regions.horizontal_strip(z.imag.max() + slack),
        ):
            verdict = ssb.verify(system, K, spec)
            assert (verdict.holds, verdict.proved) == (slack > 0, slack > 0)


def test_continuous_time():
    system, K = ssb.PolytopicSystem.from_parameters(SPRING, RANGES, dt=0), np.array([[1, 2.0]])
    s = poles(K, 0)
    worst = {"settling_time": -4 / s.real.max(), "max_frequency": np.abs(s).max()}
    for factor in (1.002, 0.998):
        specs = [pr.PoleSpec(**{name: value * factor}) for name, value in worst.items()]
        for spec in (*specs, pr.PoleSpec(damping=(-s.real / np.abs(s)).min() / factor)):
            assert ssb.verify(system, K, spec).proved == (factor > 1)


@pytest.mark.parametrize("method", [ssb.lmi_design, ssb.polynomial_design])
def test_a_family_keeps_its_box_on_the_bridge(method, tmp_path):
    family = pr.PlantFamily.from_parameters("1 / (s^2 - 9.81*cos(a))", {"a": (-1, 1.2)}, dt=0.05)
    design = method(ssb.PolytopicSystem(family).with_integrator(), pr.PoleSpec(settling_time=4))
    upright = ssb.PolytopicSystem([pr.Plant.from_control(([1], [1, 0, -9.81]), dt=0.05)])
    ((A, B),) = upright.with_integrator().vertices
    assert np.abs(np.linalg.eigvals(A - B @ design.controller.K)).max() < np.exp(-0.05)
    ssb.save(design, tmp_path / "d.json")
    assert (design.verdict.proved, ssb.load(tmp_path / "d.json").verdict.proved) == (True, True)


def test_a_sampled_polytope_is_judged_on_its_continuous_members():
    ends = [([[0, 1], [-w * w, -0.04 * w]], [[0], [w * w]]) for w in (5.0, 15.0)]
    continuous = ssb.PolytopicSystem(ends, dt=0)
    corners = ssb.PolytopicSystem(continuous.sample(0.25).vertices, dt=0.25)
    design = ssb.lmi_design(corners, pr.PoleSpec(settling_time=3))
    verdict = ssb.verify(continuous.sample(0.25), design.controller, design.spec)
    ((A, B),) = continuous.member(verdict.witness.weights).vertices
    A, B, *_ = signal.cont2discrete((A, B, np.eye(2), 0), 0.25)
    assert np.abs(np.linalg.eigvals(A - B @ design.controller.K)).max() > np.exp(-1 / 3)


def test_many_states_are_proved_by_their_eigenvectors():
    random = np.random.default_rng(0)
    A, E = (
        np.diag(-np.arange(1.0, 11)) + 0.3 * random.normal(size=(10, 10)),
        0.1 * random.normal(size=(10, 10)),
    )
    system = ssb.PolytopicSystem.from_parameters(
        lambda x: (A + np.sin(x) * E, np.ones(10)), {"x": (0, 5)}, dt=0
    )
    slowest = max(np.linalg.eigvals(A + x * E).real.max() for x in np.linspace(-1, 1, 99))
    above, below = (
        ssb.verify(system, np.zeros(10), pr.PoleSpec(settling_time=-k / slowest))
        for k in (4.04, 3.96)
    )
    assert (above.proved, "Gershgorin" in above.evidence, below.holds) == (True, True, False)


def test_the_two_carts_lie_within_the_published_bracket():
    law = control.ss(control.tf(100 * np.poly([-1] * 3), np.poly([-1000] * 3) / 1e9))

    def closed_loop(k, m1, m2):
        A = np.array([[0, 1, 0, 0], [-k / m1, 0, k / m1, 0], [0, 0, 0, 1], [k / m2, 0, -k / m2, 0]])
        B, C = np.array([[0], [1 / m1], [0], [0]]), np.eye(1, 4, 2)
        return np.block([[A - B @ law.D @ C, B @ law.C], [-law.B @ C, law.A]]), np.zeros(7)

    box = dict.fromkeys(("k", "m1", "m2"), (0.8, 1.2))
    margin = ssb.uncertainty_margin(ssb.PolytopicSystem.from_parameters(closed_loop, box, dt=0))
    assert margin.proved
    assert 2.8826 < margin.lower < margin.upper < 2.88645  # MathWorks' robstab, to its digits
    assert np.linalg.eigvals(closed_loop(**margin.witness.parameters)[0]).real.max() > 0


def test_the_maglev_at_every_position_with_every_ball(rig):
    system = rig.linearize(parameters={"mass": (0.016, 0.039)})
    spec = pr.PoleSpec(radius=0.99, damping=0.5)
    by_position = pr.robust_design(system.to_family(), spec, 3, integrator=True)
    by_state = ssb.lmi_design(system.with_integrator(), spec)
    assert (by_position.verdict.proved, by_state.verdict.proved) == (True, True)
    for at in grid({"mass": (0.016, 0.039), "position": (0.008, 0.012)}, 4):
        one = ssb.maglev.Maglev(mass=at["mass"]).linearize(at["position"])
        for loop in (
            pr.closed_loop(one.to_control()[0], by_position.controller),
            *ssb.closed_loop(one, by_state.controller),
        ):
            assert spec.contains(loop.poles()).all()


def test_an_opaque_system_is_searched_and_saved(tmp_path):
    system = ssb.PolytopicSystem.from_parameters(
        lambda **at: control.ss(*spring(**at)), RANGES, dt=0.2
    )
    design = ssb.lmi_design(system.with_integrator(), pr.PoleSpec(radius=0.9), objective="h2")
    ssb.save(design, tmp_path / "d.json")
    for found in (design, ssb.load(tmp_path / "d.json")):
        assert (found.verdict.holds, found.verdict.proved) == (True, False)
        assert "holds (sampled)" in ssb.export_c(found, ctype="float")
