"""Test that roots at z = 1 stay exact through discretisation, design and analysis."""

from fractions import Fraction

import control
import numpy as np
import pytest

import polyrobust as pr


def roots_at_one(c):
    """Count the roots at z = 1 by synthetic division in fractions."""
    c = [Fraction(x) for x in c]
    count = 0
    while len(c) > 1 and sum(c) == 0:
        c = list(np.cumsum(c))[:-1]
        count += 1
    return count


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("dt", [0.003, 0.1, 0.7])
def test_discretisation_keeps_integrators_exact(count, dt):
    G = control.tf([2, 1], np.polymul([0.7, 1.3, 1], [1] + [0] * count))
    for system in (G, control.ss(G)):
        assert roots_at_one(pr.Plant.from_control(system, dt=dt, delay=dt / 3).a) == count


@pytest.mark.parametrize("lag", [0.2, 1, 3])
def test_a_double_integrator_gets_a_live_controller(lag):
    plant = pr.Plant.from_control(([1], [lag, 1, 0, 0]), dt=0.1)
    design = pr.robust_design(plant, pr.PoleSpec(damping=0.6), 2, max_sensitivity=2)
    loop = control.feedback(
        control.tf([1], [lag, 1, 0, 0]).sample(0.1), design.controller.to_control()
    )
    assert np.abs(loop.poles()).max() < 1 - 1e-4
    assert "taken from the plant" in design.notes[-1]


@pytest.mark.parametrize("count", [1, 2, 3])
def test_cancelled_integrators_are_named(count):
    system = control.tf([1] + [0] * count, [1, 3, 2] + [0] * count)
    for plant in (
        pr.Plant.from_control(system, dt=0.1),
        pr.Plant.from_control(control.tf([1, -1], [1, -1.9, 0.9], 0.1)),
    ):
        with pytest.raises(pr.DesignError, match="a pole and a zero at z = 1,"):
            pr.robust_design(plant, order=3)


def test_a_common_factor_is_not_blamed_on_the_period():
    shared = np.poly([-1, -1, -2, -2])
    with pytest.raises(ValueError, match="in common with its zeros"):
        pr.Plant.from_control((shared, np.polymul(shared, [1, 500])), dt=1e-4)


@pytest.mark.parametrize("dt", [0.001, 0.01, 0.05])
def test_an_integrator_has_no_lower_gain_margin(dt):
    plant = pr.Plant.from_control(([1], [1, 13, 40, 0]), dt=dt)
    assert pr.margins(plant, pr.Controller([1], [1], dt=dt)).lower_gain == 0


def test_the_longest_delay_is_accepted_however_it_rounds():
    assert len(pr.Plant.from_control(([1], [1, 1]), dt=0.009, delay=1.35).b) == 152
