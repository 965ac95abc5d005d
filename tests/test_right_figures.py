"""What is printed, and what a counterexample says, is true of the plant's own outputs."""

import re

import control
import numpy as np
import pytest
from campaign.responses import ResponseCase

import polyrobust as pr
import statespace_bridge as ssb
from polyrobust import formatting
from polyrobust.analysis.loop import Loop, Signals
from polyrobust.analysis.polynomial_loop import PolynomialLoop

INTEGRATED = [[1, 0]]
LAW = ssb.StateFeedback([[0.08, 0.027, 0.0225]], 0.1, integrated=INTEGRATED)


def continuous(form, C):
    if form == "box":
        model = [["-a", 1], [0, -5]], [[0], [10]], C
        return ssb.PolytopicSystem.from_parameters(model, {"a": (1, 1.2)}, dt=0)
    return ssb.PolytopicSystem([([[-a, 1], [0, -5]], [[0], [10]], C) for a in (1, 1.2)], dt=0)


def discrete(form, C):
    if form == "discrete hull":
        vertices = [([[a, 0.1], [0, 0.5]], [[0], [1]], C) for a in (0.88, 0.9)]
        return ssb.PolytopicSystem(vertices, dt=0.1)
    return continuous(form, C).sample(0.1)


def reloaded(system, folder):
    design = pr.Design(LAW, ssb.verify(system, LAW), system, pr.PoleSpec(), "mine")
    ssb.save(design, folder / "design.json")
    return ssb.load(folder / "design.json").plants


@pytest.mark.parametrize("form", ["box", "hull", "discrete hull"])
def test_a_step_bound_is_about_the_plants_output_after_every_conversion(form, tmp_path):
    """The output is three times the integrated signal, so it settles at 3."""
    plain = discrete(form, [[3, 0]])
    augmented = plain.with_integrator(INTEGRATED)
    systems = [plain, augmented, augmented.without_integrator(), reloaded(plain, tmp_path)]
    if form != "discrete hull":
        systems.append(continuous(form, [[3, 0]]).with_integrator(INTEGRATED).sample(0.1))
    for system in systems:
        assert pr.step_response(system, LAW, 3000).y[:, -1] == pytest.approx(3)
        verdict = ssb.verify(system, LAW, step_bounds=[pr.StepBound(overshoot=0.5)])
        assert verdict.witness.value >= 3
    peak = pr.step_response(plain, LAW).y.max()
    assert ssb.verify(system, LAW, step_bounds=[pr.StepBound(max_input=9)]).proved
    load = pr.StepBound(kind="load", max_error=0.5 * peak)
    assert not ssb.verify(system, LAW, step_bounds=[load]).holds


def test_a_reference_belongs_to_the_output_that_it_integrates():
    system = discrete("discrete hull", [[0, 10], [1, 0]])
    assert ssb.verify(system, LAW, step_bounds=[pr.StepBound(settling_time=30)]).proved
    verdict = ssb.verify(system, LAW, step_bounds=[pr.StepBound(max_error=5)])
    assert "output 1 at" in verdict.witness.reason  # it settles at 10 to 12
    # The other analyses show the one output that is regulated.
    assert pr.step_response(system, LAW, 3000).y[:, -1] == pytest.approx([1, 1])
    assert len(system.with_integrator(INTEGRATED).to_family()) == 2


@pytest.mark.parametrize("form", ["formula", "one plant", "no period"])
@pytest.mark.parametrize("samples", [4, 16, 50, 130])
def test_a_step_behind_a_dead_time_is_that_of_a_plain_simulation(form, samples):
    case = ResponseCase(0)
    case.form, case.lags, case.dt, case.samples = form, [1.0] * 5, 0.01, samples
    case.pid, case.gains = pr.PID(0.8, 0.25, 1, 0.2), np.full(5, 1.0)
    time, y, u = case.simulated()
    response = pr.step_response(*case.loop(), len(time))
    assert response.y[0] == pytest.approx(y[0], abs=1e-6)
    assert response.u[0] == pytest.approx(u[0], abs=1e-6)


def test_a_wrong_simulation_gives_no_counterexample(monkeypatch):
    true_steps = PolynomialLoop.steps

    def doubled(loop, source, count):
        return Signals(*(2 * signal for signal in true_steps(loop, source, count)))

    monkeypatch.setattr(PolynomialLoop, "steps", doubled)
    plant, law = pr.Plant([0, 1], [1]), pr.Controller([0.5], [1, -1])
    assert pr.verify(plant, law, step_bounds=[pr.StepBound(overshoot=0.1)]).proved


def loops_of_every_kind():
    lag = pr.Plant.from_control(([1], [1, 1]), dt=0.1, delay=0.25)
    rows = [["exp(-2*s)/(s+1)", "0.2/(s+2)"], ["0.1*exp(-0.35*s)/(s+3)", "exp(-s)/(2*s+1)"]]
    unit = np.eye(2)
    yield Loop.of(lag, pr.PID(1, 0.8).sample(0.1))
    yield Loop.of(discrete("discrete hull", np.eye(2)), LAW).for_spec(None)[0]
    yield Loop.of(continuous("hull", [[1, 0]]), ssb.OutputFeedback([[0]], [[1]], [[1]], [[1]], 0))
    matrix = ssb.PolytopicSystem.from_parameters(rows, {}, dt=0.1)
    yield Loop.of(matrix, ssb.OutputFeedback(unit, 0.02 * unit, unit, 0.2 * unit, 0.1))


@pytest.mark.parametrize("source", ["reference", "load"])
def test_the_confirming_computation_agrees_with_the_simulation(source):
    for loop in loops_of_every_kind():
        rows, finals = loop.steps(source, 60).rows[0], loop.final_values(source).rows[0]
        for row in range(len(rows)):
            values = [loop.precise_step_value(source, row, k) for k in (0, 1, 21, 59, None)]
            assert values == pytest.approx([*rows[row, [0, 1, 21, 59]], *finals[row]], abs=1e-9)


def test_a_stiff_continuous_loop_prints_its_real_overshoot():
    G = control.tf([1e4], [1, 20, 1e4])
    system = ssb.PolytopicSystem([control.ss(G)])
    law = ssb.OutputFeedback([[0]], [[1]], [[0.1]], [[3]], 0)
    loop = control.feedback(G * control.tf([3, 0.1], [1, 0]))
    true = 100 * (control.step_response(loop, np.linspace(0, 0.1, 4000)).outputs.max() - 1)
    printed = str(pr.Design(law, ssb.verify(system, law), system, pr.PoleSpec(), "mine"))
    assert float(re.search(r"overshoot ([\d.]+)%", printed)[1]) == pytest.approx(true, abs=0.06)


def test_a_proved_figure_is_rounded_outward():
    plants = pr.PlantFamily.from_parameters("k/(s+1)", {"k": (1, 1.2)}, dt=0.1)
    law = pr.PID(1.2345, 1, b=0.9).sample(0.1)
    steps = (pr.StepBound(max_input=1.212, overshoot=0.0504, settling_time=3 * 3.3),)
    peaks = (pr.SensitivityBound("output", 1.204),)
    verdict = pr.verify(plants, law, step_bounds=steps, sensitivity_bounds=peaks)
    design = pr.Design(law, verdict, plants, pr.PoleSpec(), "mine", (), peaks, step_bounds=steps)
    assert re.findall(r"\(proved (.*?)\)", str(design)) == ["5.1%", "9.9 s", "1.22", "1.21"]
    assert (formatting.rounded_down(2.49999, 3), formatting.rounded_up(-2.4999, 3)) == (2.49, -2.49)


def test_a_parameter_that_only_an_interval_encloses_is_still_halved():
    """A boost converter, whose load R divides the plant's coefficients over a wide range."""
    top = "576/Vin * (1 - s*0.012672/(R*Vin^2)) * (1 + s*4.4e-6)"
    bottom = "2.78784e-6/Vin^2*s^2 + (0.012672/(R*Vin^2) + 0.0038016/Vin^2 + 4.4e-6)*s + 1"
    box = {"Vin": (9, 15), "R": (8, 48)}
    plants = pr.PlantFamily.from_parameters(f"{top}/({bottom})", box, dt=5e-6, delay=5e-6)
    law = pr.Controller([2.13045, -4.12705, 2.00106], [1, -1], 5e-6)
    assert pr.verify(plants, law, max_sensitivity=2.02).proved
