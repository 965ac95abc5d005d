"""Each loop is closed again in python-control."""

import control
import numpy as np
import pytest
from scipy import signal

import polyrobust as pr
import statespace_bridge as ssb

NUM, DEN = [0.4, 1], [2, -2.2, 0.5]


@pytest.mark.parametrize(
    "system",
    [
        control.tf(NUM, DEN, 0.1),
        control.ss(control.tf(NUM, DEN, 0.1)),
        signal.dlti(NUM, DEN, dt=0.1),
        signal.dlti(NUM, DEN, dt=0.1).to_zpk(),
        signal.dlti(NUM, DEN, dt=0.1).to_ss(),
    ],
    ids=lambda system: type(system).__name__,
)
def test_every_kind_of_system_is_a_plant(system):
    plant = pr.Plant.from_control(system)
    assert [*plant.b, *plant.a, plant.dt] == pytest.approx([0, 0.2, 0.5, 1, -1.1, 0.25, 0.1])
    law = pr.place(system, [0.5, 0.4, 0.3]).controller
    loop = control.feedback(control.tf(NUM, DEN, 0.1), law.to_control())
    assert np.sort(loop.poles()) == pytest.approx([0.3, 0.4, 0.5])
    assert ssb.lmi_design(system, pr.PoleSpec(radius=0.6)).verdict.holds


@pytest.mark.parametrize(
    "system",
    [
        control.tf([1, 2], [2, 1, 3]),
        signal.lti([1, 2], [2, 1, 3]),
        signal.lti([1, 2], [2, 1, 3]).to_ss(),
    ],
)
def test_continuous_systems_are_held(system):
    expected = control.tf([1, 2], [2, 1, 3]).sample(0.1)
    assert pr.Plant.from_control(system, dt=0.1).to_control()(0.3j) == pytest.approx(expected(0.3j))
    assert ssb.PolytopicSystem(system, dt=0.1).to_family()[0].to_control()(0.3j) == pytest.approx(
        expected(0.3j)
    )
    with pytest.raises(ValueError, match="sampling period"):
        pr.robust_design(system, order=1)


@pytest.mark.parametrize(
    "b", [[0, 0, 1, 0.5], [0.5, 1], [2]], ids=["delay", "feedthrough", "static"]
)
def test_the_two_input_controller_closes_the_same_loop(b):
    plant = pr.Plant(b, [1] if len(b) == 1 else [1, -0.9], dt=0.1)
    law = pr.place(plant, [0.6], integrator=True).controller
    ours = pr.step_response(plant, law, 30)
    loops = [pr.closed_loop(plant, law)[:, 0]]
    if not b[0]:  # interconnect refuses algebraic loops
        loops.append(
            control.interconnect(
                [control.ss(plant.to_control()), law.to_state_space()],
                inputs="w",
                outputs=["y", "u"],
            )
        )
    for loop in loops:
        assert loop.dt == 0.1
        assert control.step_response(loop, ours.time).outputs[:, 0] == pytest.approx(
            np.vstack([ours.y, ours.u])
        )
    assert ssb.simulate(plant, law, ssb.Scenario(duration=2.9)).y[0] == pytest.approx(ours.y)


def test_a_state_feedback_goes_back_with_its_integrator(maglev, state_design):
    law, (A, B) = state_design.controller, maglev.without_integrator().vertices[1]
    plant = control.ss(A, B, np.eye(3), 0, 1e-3, inputs="u", outputs=["x[0]", "x[1]", "x[2]"])
    loop = control.interconnect([plant, law.to_control()], inputs="w", outputs="x[0]")
    time = np.arange(301) * 1e-3
    y = control.step_response(loop, time).outputs
    assert ssb.simulate(maglev, law, ssb.Scenario(duration=0.3)).y[1, 0] == pytest.approx(y)
    assert control.step_response(ssb.closed_loop(maglev, law)[1], time).outputs[
        0, 0
    ] == pytest.approx(y)


def test_periods():
    unitless = pr.Plant.from_control(control.tf(1, [1, -0.5], True))
    assert unitless.dt is True
    assert pr.deadbeat(unitless).controller.to_control().dt is True
    assert pr.Plant([0, 1], [1], dt=1).to_control().dt is not True
    assert pr.Plant.from_control(control.tf(2, 1), dt=0.1).b.tolist() == [2]
    assert pr.verify(control.tf(1, [1, -0.5], 0.1), control.tf(0.2, 1)).radius == pytest.approx(0.3)
    with pytest.raises(ValueError, match="dt=True"):
        pr.robust_design(unitless, pr.PoleSpec(settling_time=3), 1)
    with pytest.raises(ValueError, match="dt=None"):
        pr.Plant.from_control(control.tf(1, [1, 1], None), dt=0.1)
    for make in (pr.PlantFamily, ssb.PolytopicSystem):
        with pytest.raises(ValueError, match="different sampling periods"):
            make([control.ss(0.5, 1, 1, 0, dt) for dt in (0.1, 0.2)])
    with pytest.raises(ValueError, match="different sampling periods"):
        pr.verify(pr.Plant([0, 1], [1], dt=0.1), pr.Controller([0], [1], dt=0.2))


def test_a_mimo_plant_is_refused_by_siso_methods():
    for plant in (
        control.ss(np.eye(2) / 2, np.eye(2), np.eye(2), 0, 0.1),
        control.tf([[[1], [1]]], [[[1, 1], [1, 2]]], 0.1),
    ):
        with pytest.raises(ValueError, match="MIMO"):
            pr.robust_design(plant, order=1)
