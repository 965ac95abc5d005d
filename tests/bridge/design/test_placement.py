"""State feedback on one system gives the requested poles, or the LQ regulator."""

import control
import numpy as np
import pytest

import polyrobust as pr
import statespace_bridge as ssb


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("inputs", [1, 2])
@pytest.mark.parametrize("s", [[-1, -2, -3 + 1j, -3 - 1j], [-2] * 4], ids=["apart", "repeated"])
def test_poles_are_placed_in_any_units(dt, inputs, s):
    random = np.random.default_rng(inputs)
    units = np.array([1e-4, 1, 1e3, 10])
    A = random.normal(size=(4, 4)) * units[:, None] / units
    B = random.normal(size=(4, inputs)) * units[:, None]
    poles = np.exp(dt * np.array(s)) if dt else s
    K = ssb.place(ssb.PolytopicSystem([(A, B)], dt), poles).controller.K
    assert np.poly(A - B @ K) == pytest.approx(np.poly(poles), rel=1e-6)


def test_a_mode_out_of_reach_cannot_be_placed():
    with pytest.raises(pr.DesignError, match="cannot be reached"):
        ssb.place(ssb.PolytopicSystem([(np.diag([0.5, 1.2]), [0, 1])]), [0.1, 0.2])


@pytest.mark.parametrize("dt", [0, 0.02])
def test_h2_on_one_plant_gives_the_regulator(dt):
    A = [[0, 1, 0, 0], [58.8, 0, 0, 0], [0, 0, 0, 1], [29.4, 0, 0, 0]]
    system = ssb.PolytopicSystem([control.ss(A, [[0], [6], [0], [4]], np.eye(4), 0)], dt)
    K, P, _ = (control.dlqr if dt else control.lqr)(*system.vertices[0], np.eye(4), 1)
    design = ssb.lmi_design(system, objective="h2")
    assert design.controller.K.ravel() == pytest.approx(K.ravel(), rel=1e-6)
    assert design.bound**2 == pytest.approx(np.trace(P), rel=1e-4)
