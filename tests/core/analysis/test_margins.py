"""The margins agree with python-control and with closed forms, for stable and unstable loops."""

import control
import numpy as np
import pytest

import polyrobust as pr
import statespace_bridge as ssb

NO_FEEDBACK = pr.Controller([0], [1])
# Under a gain k, its closed-loop pole is at 1.5 - k, which is stable for 0.5 < k < 2.5.
UNSTABLE_PLANT = pr.Plant([0, 1], [1, -1.5])


def test_margins_agree_with_python_control():
    plants = [pr.Plant.from_control(([k], [1, 3, 2]), dt=0.2, delay=0.2) for k in (1, 2.5)]
    controller = pr.PID(1.5, 1).sample(0.2)
    loop_gains = [controller.to_control() * plant.to_control() for plant in plants]
    gain, phase, modulus, _, gain_crossover, _ = np.transpose(
        [control.stability_margins(loop_gain, method="poly") for loop_gain in loop_gains]
    )
    delay = np.radians(phase) / gain_crossover

    margins = pr.margins(plants, controller)

    assert margins.gain == pytest.approx(gain.min(), rel=1e-3)
    assert margins.phase == pytest.approx(phase.min(), rel=1e-3)
    assert margins.delay == pytest.approx(delay.min(), rel=1e-3)
    assert margins.modulus == pytest.approx(modulus.min(), rel=1e-3)
    assert margins.lower_gain == pytest.approx(0, rel=1e-3)


def test_an_unstable_plant_has_a_lower_gain_margin():
    margins = pr.margins(UNSTABLE_PLANT, pr.Controller([1], [1]))
    assert (margins.lower_gain, margins.gain) == pytest.approx((0.5, 2.5))


def test_uncertainty_margin_in_closed_form():
    # The pole is 0.5 +- 0.1, so it reaches the radius 0.8 when the interval grows threefold.
    plants = pr.PlantFamily.from_intervals(b=[0, 1], a=[1, (-0.6, -0.4)])
    growth = pr.uncertainty_margin(plants, NO_FEEDBACK, pr.PoleSpec(radius=0.8))
    assert growth == pytest.approx(3, rel=2e-3)
    assert pr.uncertainty_margin(plants, NO_FEEDBACK, pr.PoleSpec(radius=0.4)) == 0
    assert pr.uncertainty_margin(plants[0], NO_FEEDBACK) == np.inf


def test_an_unstable_loop_has_signed_margins():
    plants = [pr.Plant.from_control(([k], [5, 10.25, 6.25, 1]), dt=0.01) for k in (50, 30)]
    gain, phase, *_ = control.stability_margins(plants[0].to_control(), method="frd")

    margins = pr.margins(plants, pr.Controller([1], [1], dt=0.01))

    assert (margins.lower_gain, margins.gain) == pytest.approx((0, gain), rel=2e-3)
    assert margins.phase == pytest.approx(phase, rel=2e-3)
    assert max(margins.phase, margins.delay, margins.modulus) < 0


def test_an_unstable_loop_reports_the_gains_that_would_stabilise_it():
    too_weak = pr.margins(UNSTABLE_PLANT, pr.Controller([0.25], [1]))
    assert (too_weak.lower_gain, too_weak.gain) == pytest.approx((2, 10))
    wrong_sign = pr.margins(UNSTABLE_PLANT, pr.Controller([-1], [1]))
    assert wrong_sign.gain == 0


def test_a_large_direct_gain_with_no_crossover_tolerates_no_delay():
    # The loop gain 2 (s + 2) / (s + 1) is over 2 at every frequency.
    plant = control.ss(-1, 1, 1, 1)
    controller = ssb.OutputFeedback([], [], [], [[2]], dt=0)
    assert pr.margins(plant, controller).delay == 0
