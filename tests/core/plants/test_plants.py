"""Test discretisation, families of plants, and the controllers that run on them."""

import control
import numpy as np
import pytest
from scipy import signal

import polyrobust as pr


def test_discretised_plants_33_and_37(four):
    b = [[0.5661, 0.6013], [0.629, 0.7386], [0.8648, 1.073], [0.75, 0.8135]]
    a = [[-2.022, 1.197], [-2.411, 1.616], [-2.25, 1.896], [-1.75, 1.271]]
    assert four.b == pytest.approx(np.pad(b, ((0, 0), (2, 0))), abs=5e-4)
    assert four.a[:, 1:] == pytest.approx(np.array(a), abs=5e-4)
    plant = pr.Plant.from_control(control.tf(3.5, [1, -0.6, 0.8]), dt=0.6, delay=0.6)
    assert [*plant.b, *plant.a] == pytest.approx([0, 0, 0.6956, 0.7851, 1, -2.095, 1.433], abs=5e-4)


@pytest.mark.parametrize("delay", [0, 0.25, 0.3, 0.07])
@pytest.mark.parametrize("num", [[1, 2], [0.5, 1, 2]])
def test_the_hold_is_exact_for_any_delay(num, delay):
    G = control.tf(num, [2, 1, 3])
    plant = pr.Plant.from_control(G, dt=0.1, delay=delay)
    fine = control.step_response(G, np.arange(300) * 0.01).outputs
    expected = np.pad(fine, (round(delay * 100), 0))[:300:10]
    assert signal.lfilter(plant.b, plant.a, np.ones(30)) == pytest.approx(expected, abs=1e-9)


def test_a_delay_of_three_samples_is_three_samples():
    plant = pr.Plant.from_control(([1], [1, 1]), dt=0.1, delay=0.3)
    assert plant.b.tolist()[:-1] == [0, 0, 0, 0]


def test_sampling_too_fast_for_coefficients_is_refused_by_name():
    lag = control.tf(1, [1, 4, 6, 4, 1])
    for system in (lag, control.ss(lag), control.ss(lag).sample(1e-4)):
        with pytest.raises(ValueError, match="dt is too short"):
            pr.Plant.from_control(system, dt=1e-4)
    plant = pr.Plant.from_control(lag, dt=1e-2)
    assert plant.b.sum() / plant.a.sum() == pytest.approx(1, rel=1e-6)


def test_a_tiny_numerator_is_kept():
    tiny, usual = (pr.Plant.from_control(([k, k], [1, 3, 1]), dt=0.1) for k in (1e-16, 1))
    assert tiny.b * 1e16 == pytest.approx(usual.b)
    assert pr.place(tiny, [0.5]).controller.q * 1e-16 == pytest.approx(
        pr.place(usual, [0.5]).controller.q
    )
    assert pr.robust_design(tiny, pr.PoleSpec(radius=0.8), 1).verdict.holds


def test_a_family_of_mixed_delays_pads_its_vertices():
    family = pr.PlantFamily([pr.Plant([0, 1], [1, -0.5]), pr.Plant([0, 0, 1], [2, -1], dt=0.1)])
    assert family.dt == 0.1
    assert family.center.b.tolist() == [0, 0.5, 0.25]


def test_an_uncertain_delay_is_a_parameter_of_the_box():
    family = pr.PlantFamily.from_intervals([(1, 2)], [1, 1], dt=0.1, delay=(0.1, 0.25))
    assert len(family) == 4
    assert family.box.ranges["dead time"] == (0.1, 0.25)


def test_spec_conversions():
    on_boundary = np.exp(0.1 * 3 * (-0.5 + 0.75**0.5 * 1j))
    assert pr.PoleSpec(damping=0.499).contains(on_boundary)
    assert not pr.PoleSpec(overshoot=0.16).contains(on_boundary)
    assert pr.PoleSpec(overshoot=0.164).contains(on_boundary)
    assert pr.PoleSpec(max_frequency=3.01, settling_time=2.7).contains(on_boundary, dt=0.1)
    assert not pr.PoleSpec(settling_time=2.6).contains(on_boundary, dt=0.1)
    assert pr.PoleSpec(damping=0.99).contains(0)


def test_the_runner_is_the_difference_equation():
    random = np.random.default_rng(0)
    for sizes in [(1, 1, 1), (2, 3, 1), (4, 2, 6)]:
        q, p, t = (random.normal(size=n) * 0.3 + np.eye(1, n)[0] for n in sizes)
        w, y = random.normal(size=(2, 40))
        running = pr.Controller(q, p, t=t).start()
        expected = signal.lfilter(t, p, w) - signal.lfilter(q, p, y)
        assert [running.step(*pair) for pair in zip(w, y)] == pytest.approx(expected)


def test_anti_windup_leaves_saturation_at_once():
    def samples_stuck(anti_windup):
        running = pr.PID(1, 2).sample(0.1).start(limits=(-1, 1), anti_windup=anti_windup)
        u = [running.step(5 if k < 100 else -0.5, 0) for k in range(2000)]
        return sum(value == 1 for value in u[100:])

    assert samples_stuck(True) == 0
    assert samples_stuck(False) > 500


def test_pid_gains_round_trip():
    pid = pr.PID(2, 3, 0.5).sample(0.1).to_pid()
    assert (pid.kp, pid.ki, pid.kd) == pytest.approx((2, 3, 0.5))
