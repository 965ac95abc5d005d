import numpy as np
import pytest
from oracles import loop_roots

import polyrobust as pr


def test_deadbeat_controllers_35(four):
    q = [[2.8041, -2.596], [3.8447, -3.8914], [1.7735, -2.8852], [1.0018, -1.6252]]
    p = [[2.022, 1.3041], [2.411, 1.7786], [2.25, 1.6328], [1.75, 1.0402]]
    for plant, numerator, denominator in zip(four, q, p):
        controller = pr.deadbeat(plant).controller
        assert [*controller.q, *controller.p] == pytest.approx(
            [*numerator, 1, *denominator], abs=2e-3
        )
        assert not pr.verify(four, controller)


def test_placement_40(nominal):
    controller = pr.place(nominal, [-0.37, -0.35, -0.35, 0.45, 0.45]).controller
    assert [*controller.p, *controller.q] == pytest.approx(
        [1, 2.265, 1.4828, 2.0850, -2.6704, 0.0117], abs=1e-4
    )
    assert pr.step_response(nominal, controller).y[0, -1] == pytest.approx(1, abs=1e-4)


def test_placement_keeps_fixed_factors_and_an_exact_integrator(nominal):
    controller = pr.place(nominal, [0.5, 0.4], integrator=True, fixed_q=[1, 1]).controller
    assert sum(controller.p) == 0
    assert np.polyval(controller.q[::-1], -1) == pytest.approx(0, abs=1e-9)
    assert np.sort(np.abs(loop_roots(nominal.b, nominal.a, controller)))[-2:] == pytest.approx(
        [0.4, 0.5]
    )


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
