import control
import numpy as np
import pytest
from oracles import damping, hull_roots, loop_roots
from scipy import signal

import polyrobust as pr
import statespace_bridge as ssb

GENERATOR_42 = [0.3 + 0.2j, 0.3 - 0.2j, 0.2, -0.3, -0.4]


def test_deadbeat_controllers_35(four):
    q = [[2.8041, -2.596], [3.8447, -3.8914], [1.7735, -2.8852], [1.0018, -1.6252]]
    p = [[2.022, 1.3041], [2.411, 1.7786], [2.25, 1.6328], [1.75, 1.0402]]
    for plant, numerator, denominator in zip(four, q, p):
        law = pr.deadbeat(plant).controller
        assert [*law.q, *law.p] == pytest.approx([*numerator, 1, *denominator], abs=2e-3)
        assert not pr.verify(four, law)


def test_placement_40(nominal):
    law = pr.place(nominal, [-0.37, -0.35, -0.35, 0.45, 0.45]).controller
    assert [*law.p, *law.q] == pytest.approx([1, 2.265, 1.4828, 2.0850, -2.6704, 0.0117], abs=1e-4)
    assert pr.step_response(nominal, law).y[0, -1] == pytest.approx(1, abs=1e-4)


def test_placement_keeps_fixed_factors_and_an_exact_integrator(nominal):
    law = pr.place(nominal, [0.5, 0.4], integrator=True, fixed_q=[1, 1]).controller
    assert sum(law.p) == 0
    assert np.polyval(law.q[::-1], -1) == pytest.approx(0, abs=1e-9)
    assert np.sort(np.abs(loop_roots(nominal.b, nominal.a, law)))[-2:] == pytest.approx([0.4, 0.5])


@pytest.mark.parametrize("miss", [0, 1e-9])
def test_common_roots_are_named_and_never_cancelled(miss):
    def plant(root):
        return pr.Plant([0, 1, -root - miss], np.poly([root, 0.9]))

    design = pr.place(plant(0.5), [0.2])
    assert "0.5" in design.notes[0]
    assert design.verdict.radius == pytest.approx(0.5)
    assert pr.robust_design(plant(0.5), pr.PoleSpec(radius=0.6), 1).verdict.holds
    assert pr.simplex_design(plant(0.5), 1).verdict.holds
    for attempt in (
        pr.deadbeat,
        lambda G: pr.robust_design(G, order=2),
        lambda G: pr.simplex_design(G, 2),
    ):
        with pytest.raises(pr.DesignError, match=r"z = 1\.2") as error:
            attempt(plant(1.2))
        assert error.value.kind == "impossible"


def test_the_nominal_qp(nominal):
    law = pr.simplex_design(nominal, order=2, poles=GENERATOR_42, alpha=0.1).controller
    assert [*law.p, *law.q] == pytest.approx(
        [1, 1.9242, 1.3195, 1.7582, -2.0762, -0.1635], abs=1e-4
    )


def test_the_papers_simplex_cannot_hold_the_papers_plants(four):
    with pytest.raises(pr.DesignError, match="do not fit") as error:
        pr.simplex_design(four, order=2, poles=GENERATOR_42)
    assert error.value.kind == "not-found"
    assert error.value.closest.controller.order == (2, 2)


@pytest.mark.parametrize(
    ("method", "limit"), [(pr.simplex_design, 0.47), (pr.polytope_design, 0.72)]
)
def test_how_much_of_the_spread_fits(four, nominal, method, limit):
    def shrunk(share):
        return [
            pr.Plant(nominal.b + share * (G.b - nominal.b), nominal.a + share * (G.a - nominal.a))
            for G in four
        ]

    assert method(shrunk(limit - 0.015), 2, poles=GENERATOR_42).verdict.holds
    with pytest.raises(pr.DesignError):
        method(shrunk(limit + 0.015), 2, poles=GENERATOR_42)


@pytest.mark.parametrize("method", [pr.simplex_design, pr.polytope_design])
def test_the_search_finds_a_warp_for_the_maglev(maglev, method):
    family = maglev.to_family()
    design = method(family, 3, integrator=True, spec=pr.PoleSpec(radius=0.99))
    assert np.abs(hull_roots(family, design.controller)).max() < 0.99


@pytest.mark.parametrize("method", [pr.simplex_design, pr.polytope_design, pr.robust_design])
def test_more_freedom_than_equations(method):
    assert method(pr.Plant([0, 1], [1, -1.2]), order=4).verdict.holds


def test_the_four_plants_reach_0_902_every_time(four):
    first, second = (pr.robust_design(four, order=2, objective="speed") for _ in range(2))
    assert first.verdict.basis == "proved"
    assert np.abs(hull_roots(four, first.controller)).max() < 0.902
    assert first.controller.q.tolist() == second.controller.q.tolist()


def test_the_physical_box_reaches_0_876_on_a_grid_of_its_own(box):
    design = pr.robust_design(box, order=2, objective="speed")
    assert design.verdict.basis == "proved"
    for k, a1, a0 in (
        np.array(np.meshgrid(*np.linspace([3, -0.8, 0.6], [4, -0.4, 1], 8).T)).reshape(3, -1).T
    ):
        b, a, _ = signal.cont2discrete(([k], [1, a1, a0]), 0.6)
        assert np.abs(loop_roots(np.r_[0, b[0]], a, design.controller)).max() < 0.876


def test_maglev_from_position_alone(rig, position_design):
    z = hull_roots(position_design.plants, position_design.controller)
    assert position_design.verdict.basis == "proved"
    assert np.abs(z).max() < 0.99
    assert damping(z).min() > 0.5
    run = ssb.simulate(rig.plant(), position_design.controller, ssb.maglev.REFERENCE_RUN)
    assert run.y[:, 0, -100:] == pytest.approx(np.tile(run.w, 100), abs=1e-5)  # 1% of the step


def test_the_same_spec_in_seconds_at_a_fifth_of_the_period(rig):
    spec = pr.PoleSpec(settling_time=-0.004 / np.log(0.99), damping=0.5)
    design = pr.robust_design(rig.linearize(dt=2e-4).to_family(), spec, 3, integrator=True)
    assert design.verdict.basis == "proved"
    for G in rig.linearize(dt=2e-4).to_control():
        z = pr.closed_loop(G, design.controller).poles()
        assert np.abs(z).max() < 0.99**0.2 + 1e-5


def test_the_transmission_reaches_0_91_at_order_4():
    family = ssb.Study.load("transmission").subject.family
    design = pr.robust_design(family, order=4, integrator=True, objective="speed")
    assert design.verdict.basis == "proved"
    assert np.abs(hull_roots(family, design.controller)).max() < 0.91


@pytest.mark.parametrize("seed", range(5))
def test_a_spec_that_a_known_controller_meets_is_met(seed):
    random = np.random.default_rng(seed)
    b, a = (
        np.r_[[0] * random.integers(1, 3), random.normal(size=2)],
        np.poly(random.uniform(0.3, 1.1, 2)),
    )
    family = pr.PlantFamily(
        pr.Plant(b * random.uniform(0.97, 1.03), a * [1, *random.uniform(0.997, 1.003, 2)])
        for _ in range(3)
    )
    known = pr.place(family.center, [0.6, 0.5, 0.4]).controller
    radius = min(np.abs(hull_roots(family, known)).max() + 0.02, 1)
    design = pr.robust_design(family, pr.PoleSpec(radius=radius), known.order)
    assert np.abs(hull_roots(family, design.controller)).max() < radius
    assert pr.noise_gain(family, design.controller) <= pr.noise_gain(family, known)


def test_a_pid_by_name_with_a_peak_bound():
    plants = [pr.Plant.from_control(([k], [1, 2, 1]), dt=0.2, delay=0.3) for k in (0.8, 1.2)]
    design = pr.robust_design(plants, structure="PID", max_sensitivity=1.5, objective="speed")
    assert design.controller.p.tolist() == [1, -1]
    peaks = [
        1
        / control.stability_margins(design.controller.to_control() * G.to_control(), method="frd")[
            2
        ]
        for G in plants
    ]
    assert 1.45 < max(peaks) < 1.5


def test_many_vertices_are_all_met():
    spread = [(-1.52, -1.48), (0.68, 0.72), (-0.11, -0.09)]
    family = pr.PlantFamily.from_intervals(
        b=[0, (0.9, 1.1), (0.4, 0.5), (0, 0.1), (0, 0.05)], a=[1, *spread]
    )
    design = pr.robust_design(family, pr.PoleSpec(radius=0.75), 2)
    assert max(np.abs(loop_roots(G.b, G.a, design.controller)).max() for G in family) < 0.75


def test_a_failure_carries_the_closest_attempt(four):
    with pytest.raises(pr.DesignError, match="Try a higher order") as error:
        pr.robust_design(four, pr.PoleSpec(radius=0.5), order=2)
    assert error.value.closest.verdict.radius < 0.92


def test_feedforward_cuts_the_worst_error_within_its_overshoot():
    family = pr.PlantFamily.from_intervals(b=[0, 0, (0.08, 0.12)], a=[1, (-0.92, -0.88)], dt=0.1)
    plain = pr.robust_design(family, pr.PoleSpec(radius=0.9), structure="PI")
    shaped = pr.shape_feedforward(plain, overshoot=0.05)
    before, after = (pr.step_response(family, d.controller, 200).y for d in (plain, shaped))
    assert after.max() <= 1.05
    assert after[:, -1] == pytest.approx(np.ones(4), abs=1e-6)
    assert pr.iae(1 - after, 0.1).max() < 0.7 * pr.iae(1 - before, 0.1).max()
    with pytest.raises(pr.DesignError):
        pr.shape_feedforward(plain, settling_time=0.1)


def test_d_partition_gives_every_plant_its_margins():
    plants = [control.tf(k, [1, 3, 3, 1]) for k in (1, 2)]
    found = pr.d_partition_pid(plants, gain_margin=3, phase_margin=50, kd=1)
    for G in plants:
        gm, pm, *_ = control.stability_margins(found.pid.to_control() * G)
        assert gm >= 3
        assert pm >= 50
    i, j = np.nonzero(found.admissible)
    for ki, kp in zip(found.ki[i[::40]], found.kp[j[::40]]):
        assert (
            control.feedback(3 * pr.PID(kp, ki, 1).to_control() * plants[1]).poles().real.max() < 0
        )
    assert not found.admissible.all()


def test_d_partition_on_an_unstable_plant_with_negative_gain(rig):
    plants = rig.linearize(dt=0).to_control()
    pid = pr.d_partition_pid(plants, gain_margin=5, phase_margin=45).pid
    assert all(
        control.feedback(pid.to_control() * control.tf(G)).poles().real.max() < 0 for G in plants
    )
