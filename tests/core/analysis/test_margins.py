import control
import numpy as np
import pytest

import polyrobust as pr

OPEN = pr.Controller([0], [1])


def test_margins_agree_with_python_control():
    plants = [pr.Plant.from_control(([k], [1, 3, 2]), dt=0.2, delay=0.2) for k in (1, 2.5)]
    law = pr.PID(1.5, 1).sample(0.2)
    loops = [law.to_control() * plant.to_control() for plant in plants]
    gm, pm, sm, _, wc, _ = np.transpose(
        [control.stability_margins(L, method="poly") for L in loops]
    )
    found = pr.margins(plants, law)
    expected = gm.min(), pm.min(), (np.radians(pm) / wc).min(), sm.min(), 0
    assert (found.gain, found.phase, found.delay, found.modulus, found.lower_gain) == pytest.approx(
        expected, rel=1e-3
    )


def test_an_unstable_plant_has_a_lower_gain_margin():
    found = pr.margins(pr.Plant([0, 1], [1, -1.5]), pr.Controller([1], [1]))
    assert (found.lower_gain, found.gain) == pytest.approx((0.5, 2.5))


def test_uncertainty_margin_in_closed_form():
    plants = pr.PlantFamily.from_intervals(b=[0, 1], a=[1, (-0.6, -0.4)])
    assert pr.uncertainty_margin(plants, OPEN, pr.PoleSpec(radius=0.8)) == pytest.approx(
        3, rel=2e-3
    )
    assert pr.uncertainty_margin(plants, OPEN, pr.PoleSpec(radius=0.4)) == 0
    assert pr.uncertainty_margin(plants[0], OPEN) == np.inf


def test_an_unstable_loop_has_signed_margins():
    plants = [pr.Plant.from_control(([k], [5, 10.25, 6.25, 1]), dt=0.01) for k in (50, 30)]
    gm, pm, *_ = control.stability_margins(plants[0].to_control(), method="frd")
    found = pr.margins(plants, pr.Controller([1], [1], dt=0.01))
    assert (found.gain, found.phase, found.lower_gain) == pytest.approx((gm, pm, 0), rel=2e-3)
    assert max(found.phase, found.delay, found.modulus) < 0
    weak = pr.margins(pr.Plant([0, 1], [1, -1.5]), pr.Controller([0.25], [1]))
    assert (weak.lower_gain, weak.gain) == pytest.approx((2, 10))
    assert pr.margins(pr.Plant([0, 1], [1, -1.5]), pr.Controller([-1], [1])).gain == 0
