import control
import numpy as np
import pytest
from scipy import signal

import polyrobust as pr
import statespace_bridge as ssb

MOTOR = pr.PlantFamily.from_parameters(
    "k / (tau*s^2 + s)", {"k": (4, 6), "tau": (0.2, 0.3)}, dt=0.05
)
LAW = pr.PID(1.8, 3.4, 0.22, 0.03, b=0.35, c=0.3).sample(0.05)


def simulated(k, tau, law=LAW, load=False):
    (b,), a, _ = signal.cont2discrete(([k], [tau, 1, 0]), 0.05)
    c = np.polynomial.polynomial.polyadd(np.convolve(a, law.p), np.convolve(b, law.q))
    tops = ((b, law.p), (-b, law.q)) if load else ((b, law.t), (a, law.t))
    return [signal.lfilter(np.convolve(*top), c, np.ones(400)) for top in tops]


def over_the_box(**options):
    grid = [(k, tau) for k in np.linspace(4, 6, 9) for tau in np.linspace(0.2, 0.3, 9)]
    return np.array([simulated(*point, **options) for point in grid]).swapaxes(0, 1)


def limits():
    (y, u), (error, effort) = over_the_box(), over_the_box(load=True)
    yield "overshoot", y.max() - 1, {}
    yield "max_input", 3 * np.abs(u).max(), {"size": -3}
    yield "max_error", 0.2 * np.abs(error).max(), {"kind": "load", "size": 0.2}
    yield "max_input", np.abs(effort).max(), {"kind": "load"}
    yield "tolerance", np.abs(y[:, 20:] - 1).max(), {"settling_time": 1}


@pytest.mark.parametrize(("name", "worst", "others"), list(limits()))
def test_a_bound_is_proved_just_above_the_worst_case_and_fails_just_under(name, worst, others):
    above, under = (pr.StepBound(**{name: worst * factor}, **others) for factor in (1.005, 0.995))
    assert pr.verify(MOTOR, LAW, step_bounds=[above]).proved
    witness = pr.verify(MOTOR, LAW, step_bounds=[under]).witness
    signals = simulated(**witness.parameters, load=under.kind == "load")
    value = signals[name == "max_input"][round(witness.time / 0.05)]
    assert witness.value == pytest.approx(under.size * value)


def test_the_tail_counts():
    plant, slow = pr.Plant([0, 0.5], [1, -0.5]), pr.Controller([0], [1, -0.999], t=[0.00103])
    verdict = pr.verify(plant, slow, step_bounds=[pr.StepBound(overshoot=0.0299)])
    assert not verdict.holds and verdict.witness.time > 5000
    assert pr.verify(plant, slow, step_bounds=[pr.StepBound(overshoot=0.0301)]).proved


def test_a_narrow_pocket_is_found_by_the_proof():
    plants = pr.PlantFamily.from_parameters(
        "(1 + 0.5/(1 + (1e4*(x - 0.3137))^2))/(s + 1)", {"x": (0, 1)}, dt=0.1
    )
    verdict = pr.verify(
        plants, pr.Controller([0], [1], 0.1, t=[1]), step_bounds=[pr.StepBound(overshoot=0.3)]
    )
    assert verdict.witness.parameters["x"] == pytest.approx(0.3137, abs=1e-4)


def test_fast_sampling_is_proved():
    plants = pr.PlantFamily.from_parameters(
        "k / ((2*s + 1) * (s + 1)^2)", {"k": (0.9, 1.1)}, dt=0.005
    )
    law = pr.PID(1, 0.4).sample(0.005)
    worst = pr.step_response(plants, law).y.max() - 1
    assert pr.verify(plants, law, step_bounds=[pr.StepBound(overshoot=1.01 * worst)]).proved


def test_a_state_feedback_and_an_output_feedback_with_two_inputs():
    model = [["-a", 0], [0.2, -2]], [["k", 0.3], [0, 1]], np.eye(2).tolist(), [[0, 0], [0, 0]]
    system = ssb.PolytopicSystem.from_parameters(model, {"k": (1, 1.5), "a": (1, 1.3)}, dt=0.1)
    spec = pr.PoleSpec(settling_time=5)
    for design in (
        ssb.lmi_design(system.with_integrator(), spec),
        ssb.output_design(system, spec, structure="PI"),
    ):
        y = np.array(
            [
                control.step_response(G, 30).outputs
                for G in ssb.closed_loop(design.plants, design.controller)
            ]
        )
        coupling = np.abs(y[:, [0, 1], [1, 0]]).max()
        for factor in 1.05, 0.99:
            bound = pr.StepBound(max_error=factor * coupling)
            assert ssb.verify(design.plants, design.controller, step_bounds=[bound]).proved == (
                factor > 1
            )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "needs a limit"),
        ({"overshoot": 5}, "not a percentage"),
        ({"kind": "load", "overshoot": 0.1}, "for a reference"),
        ({"kind": "load", "settling_time": 1}, "share of max_error"),
        ({"size": 0, "max_input": 1}, "size"),
    ],
)
def test_bad_bounds(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        pr.StepBound(**arguments)


def test_margins_and_crossover_as_bounds():
    loops = [LAW.to_control() * plant.to_control() for plant in MOTOR]
    z = np.exp(1j * np.geomspace(1e-3, np.pi, 4000))
    alpha = min(1 / np.abs(1 / (1 + L(z)) - 0.5).max() for L in loops)
    least = min(np.angle(z[np.argmax(np.abs(L(z)) < 1)]) for L in loops) / 0.05
    for factor in 0.98, 1.02:
        phase = np.degrees(2 * np.arctan(factor * alpha / 2))
        for bound in (
            pr.SensitivityBound.margins(phase=phase),
            pr.SensitivityBound.crossover(factor * least),
        ):
            assert pr.verify(MOTOR, LAW, sensitivity_bounds=[bound]).proved == (factor < 1)
    margins, peer = pr.margins(MOTOR[0], LAW), control.stability_margins(loops[0])
    assert (margins.phase_crossover, margins.gain_crossover) == pytest.approx(peer[3:5], rel=1e-3)


def test_nothing_is_proved_of_an_output_that_the_loop_does_not_see():
    law, bound = ssb.StateFeedback([[0, 0.1]], 0.1, integrated=[[1]]), pr.StepBound(overshoot=0.05)
    system = ssb.PolytopicSystem([([[0.5]], [[0.5]], [[1]], [[0.5]])], dt=0.1)
    assert not ssb.verify(system, law, step_bounds=[bound]).proved
    assert not pr.verify(MOTOR, LAW, step_bounds=[pr.StepBound(max_error=1e-9)]).proved


def test_a_late_tap_of_t_is_seen():
    law = pr.Controller([0], [1], t=[1, *[0] * 60, 3, -3])
    assert (
        pr.verify(
            pr.Plant([0, 1], [1]), law, step_bounds=[pr.StepBound(overshoot=0.5)]
        ).witness.time
        == 62
    )


@pytest.mark.parametrize("D", [0, 0.5])
def test_a_step_bound_covers_the_feedthrough_that_an_integrator_does_not_see(D):
    plant = ssb.PolytopicSystem([([[a]], [[1]], [[1]], [[D]]) for a in (0.5, 0.55)], dt=1)
    law = ssb.StateFeedback([[0.5, 0.1]], 1, integrated=[[1]])
    for system in (plant, plant.with_integrator([[1]])):
        verdict = ssb.verify(system, law, step_bounds=[pr.StepBound(overshoot=0.05)])
        assert verdict.holds == verdict.proved == (D == 0)
