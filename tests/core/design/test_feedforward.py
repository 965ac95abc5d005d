from itertools import product

import numpy as np
import pytest
from scipy import signal

import polyrobust as pr


def test_feedforward_cuts_the_worst_error_within_its_overshoot():
    family = pr.PlantFamily.from_intervals(b=[0, 0, (0.08, 0.12)], a=[1, (-0.92, -0.88)], dt=0.1)
    plain = pr.robust_design(family, pr.PoleSpec(radius=0.9), structure="PI")
    shaped = pr.shape_feedforward(plain, overshoot=0.05)
    before, after = (pr.step_response(family, d.controller, 200).y for d in (plain, shaped))
    assert after.max() <= 1.05
    assert after[:, -1] == pytest.approx(np.ones(4), abs=1e-6)
    assert pr.iae(1 - after, 0.1).max() < 0.7 * pr.iae(1 - before, 0.1).max()
    with pytest.raises(pr.DesignError):
        pr.shape_feedforward(plain, settling_time=0.1)


def late_error(plant, controller, w):
    """Return the largest tracking error over the last 200 samples of the reference w."""
    loop = np.polynomial.polynomial.polyadd(
        np.convolve(plant.a, controller.p), np.convolve(plant.b, controller.q)
    )
    return np.abs(w - signal.lfilter(np.convolve(plant.b, controller.t), loop, w))[-200:].max()


@pytest.mark.parametrize(
    ("den", "options", "signals"),
    [
        ([1, 1, 0], {"integrator": True}, ["ramp"]),
        ([1, 1], {"fixed_p": [1, -2, 1]}, ["ramp", "step"]),
        ([1, 1], {"fixed_p": [1, -2 * np.cos(0.2), 1]}, ["sine"]),
        ([1, 1], {"fixed_p": [1, -2 * np.cos(0.2), 1], "integrator": True}, ["sine", "step"]),
    ],
)
def test_every_plant_tracks_what_the_loop_has_a_model_of(den, options, signals):
    plants = [pr.Plant.from_control(([k], den), dt=0.1) for k in (0.8, 1.2)]
    design = pr.robust_design(plants, pr.PoleSpec(radius=0.95), 3, **options)
    if "fixed_p" in options:
        designs = [design, pr.shape_feedforward(design, overshoot=None)]
    else:  # the ramp needs the plant's integrator
        designs = [pr.shape_feedforward(design, ramp=True)]
    k = np.arange(1200)
    for name, plant, tested in product(signals, plants, designs):
        w = {"ramp": 0.01 * k, "step": k**0, "sine": np.sin(0.2 * k)}[name]
        assert late_error(plant, tested.controller, w) < 1e-5


def test_clustered_poles_are_followed_until_they_settle():
    plant = pr.Plant.from_control(([1], [1, 0, 0, 1]), dt=0.05)
    design = pr.place(plant, 0.94 + 0.01 * np.exp(2j * np.pi * np.arange(6) / 6), integrator=True)
    assert pr.step_response(plant, design.controller).y[0, -1] == pytest.approx(1, abs=3e-3)
    shaped = pr.shape_feedforward(design, overshoot=0, degree=2)
    assert pr.step_response(plant, shaped.controller, 3000).y.max() < 1.0002
