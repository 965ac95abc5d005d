"""Clustered poles, exact ties, direct feedthrough and long delays."""

import numpy as np
import pytest

import polyrobust as pr
import statespace_bridge as ssb

OPEN, UNIT = pr.Controller([0], [1]), pr.Controller([1], [1])


@pytest.mark.parametrize(
    ("root", "count", "spec"),
    [
        (-63 / 64, 8, None),
        (0.5, 10, pr.PoleSpec(radius=0.51)),
        (0.5, 14, pr.PoleSpec(damping=0.995)),
        (1 - 2**-13, 4, None),
    ],
)
def test_the_scatter_of_computed_roots_is_no_witness(root, count, spec):
    plant = pr.Plant([0, 1], np.poly([root] * count))  # exact in floats
    for verdict in (pr.verify(plant, OPEN, spec), ssb.verify(plant, np.zeros((1, count)), spec)):
        assert verdict.holds
        assert verdict.radius == pytest.approx(abs(root), abs=1e-6)


def test_a_tiny_gain_behind_a_long_delay():
    verdict = pr.verify(pr.Plant([0] * 60 + [1e-30], [1, -0.25]), UNIT, pr.PoleSpec(radius=0.34))
    assert (verdict.holds, verdict.basis) == (True, "proved")


def test_matrices_with_a_pole_on_the_boundary_fail():
    for k in range(-7, 8):
        assert not ssb.verify(ssb.PolytopicSystem([([[k / 8, -1], [1, 0]], [1, 0])]), [0, 0])
    assert not ssb.verify(pr.Plant([0, 1], [1, -1.75, 0.875, -0.125]), [0, 0, 0])
    assert not ssb.verify(ssb.PolytopicSystem([([[-3, 3], [3, -3]], [1, 0])], dt=0), [0, 0])


def test_the_delay_margin_sees_the_nyquist_frequency():
    assert not pr.verify(pr.Plant([0, 0, -0.2], [1, 0.9]), UNIT)
    assert pr.margins(pr.Plant([0, -0.2], [1, 0.9]), UNIT).delay <= 1
    assert pr.margins(pr.Plant([2], [1]), UNIT).delay == 0


@pytest.mark.parametrize(
    ("plant", "dt", "s"),
    [
        (([1], [1, 3, 3, 1]), 1e-3, [2, 3, 4, 5, 6, 7]),
        (([1, 2, 1], [1, 9, 26, 24]), 1e-3, [3.5, 4.5, 5]),
        (([1, 1], [1, 5, 6]), 1e-5, [4, 5]),
    ],
)
def test_placement_at_fast_sampling(plant, dt, s):
    sampled = pr.Plant.from_control(plant, dt=dt)
    design = pr.place(sampled, np.exp(-dt * np.array(s)), integrator=True)
    slowest = np.sort(pr.closed_loop_poles(sampled, design.controller)[0])[::-1][: len(s)]
    assert -np.log(slowest) / dt == pytest.approx(s, rel=1e-3)


def test_placement_that_needs_an_infinite_gain_is_refused():
    with pytest.raises(pr.DesignError):
        pr.place(pr.Plant([1, 0.5], [1, -0.9]), [-0.5])
    with pytest.raises(pr.DesignError):
        pr.deadbeat(pr.Plant([1], [1, -0.9]), order=0)


def test_a_triple_common_root_is_designed_around():
    plant = pr.Plant([0, *np.poly([0.5] * 3)], np.poly([0.5] * 3 + [0.9]))
    assert pr.place(plant, [0.2]).verdict.radius == pytest.approx(0.5, abs=1e-4)


def test_a_static_gain_for_an_fir_plant():
    assert pr.robust_design(pr.Plant([0, 1, 0.5], [1]), pr.PoleSpec(radius=0.5), 0).verdict.holds


def test_d_partition_falls_back_on_a_pi():
    found = pr.d_partition_pid(([1], [1, 1]), phase_margin=40, gain_margin=2, delay=20)
    assert found.gain_margin >= 2
    assert found.phase_margin >= 40
    assert pr.d_partition_pid((([1], [1, 3, 3, 1]), ([2], [1, 3, 3, 1])), kd=0).pid.ki > 0


def test_simulation_of_a_long_delay_and_of_an_ill_posed_loop():
    plant, law = pr.Plant([0] * 100 + [0.1], [1, -0.5]), pr.Controller([1], [1])
    y = ssb.simulate(plant, law, ssb.Scenario(duration=299)).y[0]
    assert y == pytest.approx(pr.step_response(plant, law, 300).y)
    with pytest.raises(ValueError, match="ill-posed"):
        ssb.simulate(pr.Plant([1], [1]), pr.Controller([-1], [1]), ssb.Scenario(duration=3))


def test_every_first_order_plant_gets_an_lmi_design():
    for a in np.arange(-0.5, 1.5, 0.1):
        K = ssb.lmi_design(ssb.PolytopicSystem([(a, 1)]), pr.PoleSpec(radius=0.9)).controller.K
        assert abs(a - K.item()) < 0.9


def test_a_continuous_lq_cost_is_not_held_back_by_the_plants_pace():
    system = ssb.PolytopicSystem([([[0, 1], [0, 0]], [0, 1])], dt=0)
    design = ssb.lmi_design(system, objective="h2", Q=np.diag([1e4, 1]), R=0.01, condition="common")
    assert design.controller.K[0] == pytest.approx([1000, 2100**0.5], rel=0.02)


def test_a_run_that_diverges_is_lost():
    run = ssb.simulate(
        pr.Plant([0, 1], [1, -1.1]), pr.Controller([0.01], [1]), ssb.Scenario(duration=500)
    )
    assert np.isinf(run.iae).all()
