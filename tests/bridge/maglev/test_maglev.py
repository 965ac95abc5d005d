"""The rig and the simulator are compared with Hypiusova and Rosinova (2021) and python-control."""

from dataclasses import replace

import control
import numpy as np
import pytest

import polyrobust as pr
import statespace_bridge as ssb
from statespace_bridge.maglev import REFERENCE_RUN, published_gains, published_pids

LOW_GAIN = published_gains()["2021 angle-ellipse 60, 0.7"]


def test_table_2(rig):
    system = rig.linearize()
    computed = [
        (rig.equilibrium(x)[0][2], A[1, 2], A[2, 2], *B[1:, 0])
        for x, (A, B) in zip((0.008, 0.01, 0.012), system.vertices)
    ]
    printed = [
        [0.7697, -0.0233, 0.8300, -0.0098, 0.7479],
        [0.9139, -0.0187, 0.7492, -0.0124, 1.1036],
        [1.0852, -0.0146, 0.6391, -0.0154, 1.5878],
    ]
    assert np.array(computed) == pytest.approx(np.array(printed), abs=6e-5)


def test_the_linearisation_is_that_of_the_nlsys(rig):
    numeric = rig.to_control().linearize(*rig.equilibrium(0.0093), eps=1e-9)
    ((A, B),) = rig.linearize([0.0093], dt=0).vertices
    assert np.hstack([numeric.A, numeric.B]) == pytest.approx(np.hstack([A, B]), rel=1e-4, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "radius", "gamma", "iae", "tv0", "tv1"),
    [
        ("unit circle", 0.9950, 68, 0.1670, 0.580, 0.0067),
        ("ellipse 87", 0.9403, 39, 0.0327, 0.000, 0.0112),
        ("angle-ellipse 70, 0.83", 0.9864, 41, 0.1036, 0.036, 0.0011),
        ("angle-ellipse 60, 0.7", 0.9873, 34, 0.1064, 0.017, 0.0005),
        ("angle-ellipse 60, 0.83", 0.9869, 39, 0.1057, 0.030, 0.0009),
    ],
)
def test_table_9_and_the_reference_run(rig, maglev, name, radius, gamma, iae, tv0, tv1):
    controller = published_gains()[f"2021 {name}"]
    z = np.linalg.eigvals(maglev.A - maglev.B @ controller.K)
    assert round(np.abs(z).max(), 4) == radius
    assert round(np.angle(1 - z, deg=True).max()) == gamma
    run = ssb.simulate(rig.plant(), controller, REFERENCE_RUN)
    assert 1e3 * run.iae.mean() == pytest.approx(iae, abs=1e-4)
    assert run.tv1.mean() == pytest.approx(tv1, abs=1e-4)
    assert 1e3 * run.tv0.mean() == pytest.approx(tv0, abs=1e-3)


def test_table_10(rig):
    printed = [(1.3388, 73, 0.9987, 69), (1.5169, 71, 0.9985, 69), (3.2248, 75, 0.9968, 66)]
    for pid, (decay, phi, radius, gamma) in zip(published_pids().values(), printed):
        s = np.concatenate(
            [
                control.feedback(pid.to_control() * control.tf(G)).poles()
                for G in rig.linearize(dt=0).to_control()
            ]
        )
        z = np.exp(s * 1e-3)
        assert -s.real.max() == pytest.approx(decay, abs=2e-4)
        assert round(np.abs(z).max(), 4) == radius
        assert np.angle(-s, deg=True).max() == pytest.approx(phi, abs=0.6)
        assert np.angle(1 - z, deg=True).max() == pytest.approx(gamma, abs=0.6)


def test_the_integrator_agrees_with_python_control(rig):
    run = ssb.simulate(rig.plant([0.012]), LOW_GAIN, replace(REFERENCE_RUN, duration=0.05))
    x, _ = rig.equilibrium(0.012)
    system = rig.to_control()
    for u in run.u[0, 0, :-1]:
        x = control.input_output_response(
            system, [0, 1e-3], u, x, solve_ivp_kwargs={"rtol": 1e-10, "atol": 1e-13}
        ).states[:, -1]
    assert x[0] == pytest.approx(run.y[0, 0, -1], abs=1e-9)


def test_a_dropped_ball_is_a_result(rig):
    run = ssb.simulate(
        rig.plant([0.01, 0.01], mass=[0.023, 0.25]),
        LOW_GAIN,
        replace(REFERENCE_RUN, duration=0.3, step=0.004),
    )
    assert np.isnan(run.lost[0])
    assert 0 < run.lost[1] < 0.3
    assert np.isinf(run.iae).tolist() == [False, True]


@pytest.mark.parametrize("kind", ["position_design", "state_design"])
def test_noise_is_seeded_and_the_noise_gain_predicts_it(rig, kind, request):
    design = request.getfixturevalue(kind)
    scenario = ssb.Scenario(duration=1.5, step=0, noise=1e-6)
    plant = ssb.PolytopicSystem([rig.linearize().to_control()[2]] * 20)
    first, again, other = (
        ssb.simulate(plant, design.controller, replace(scenario, seed=s)) for s in (1, 1, 2)
    )
    assert np.array_equal(first.u, again.u)
    assert not np.array_equal(first.u, other.u)
    gain = (
        pr.noise_gain(plant.to_family(), design.controller)
        if kind == "position_design"
        else ssb.noise_gain(plant, design.controller)
    )
    assert first.u[..., 300:].std() == pytest.approx(1e-6 * gain, rel=0.1)


def test_a_disturbance_is_rejected_to_within_the_sensors_resolution(rig):
    scenario = ssb.Scenario(
        duration=0.8, step=0, disturbance=0.02, disturbance_time=0.1, quantum=1e-5
    )
    run = ssb.simulate(rig.plant(), LOW_GAIN, scenario)
    error = np.abs(run.y[:, 0] - run.w)
    assert error[:, :100].max() < 1e-9 < 1e-4 < error.max()
    assert error[:, -1].max() < 1e-5


def test_anti_windup_cuts_the_overshoot_of_both_kinds_on_a_users_plant():
    tank = ssb.NonlinearPlant(
        lambda t, x, u: [u[0] - np.sqrt(x[0])], [1], [1], [1], limits=(0, 1.6)
    )
    for controller in (pr.PID(2, 2).sample(0.1), ssb.StateFeedback([3, 0.3], 0.1, integrated=[1])):
        peaks = [
            ssb.simulate(tank, controller, ssb.Scenario(duration=15, anti_windup=on)).y.max() - 2
            for on in (True, False)
        ]
        assert peaks[0] < peaks[1] / 2
