import numpy as np
import pytest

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
