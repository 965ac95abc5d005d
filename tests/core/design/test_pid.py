import control
import numpy as np

import polyrobust as pr


def test_d_partition_gives_every_plant_its_margins():
    plants = [control.tf(k, [1, 3, 3, 1]) for k in (1, 2)]
    found = pr.d_partition_pid(plants, gain_margin=3, phase_margin=50, kd=1)
    for G in plants:
        gm, pm, *_ = control.stability_margins(found.pid.to_control() * G)
        assert gm >= 3
        assert pm >= 50
    i, j = np.nonzero(found.admissible)
    for ki, kp in zip(found.ki[i[::40]], found.kp[j[::40]]):
        assert (
            control.feedback(3 * pr.PID(kp, ki, 1).to_control() * plants[1]).poles().real.max() < 0
        )
    assert not found.admissible.all()


def test_d_partition_on_an_unstable_plant_with_negative_gain(rig):
    plants = rig.linearize(dt=0).to_control()
    pid = pr.d_partition_pid(plants, gain_margin=5, phase_margin=45).pid
    assert all(
        control.feedback(pid.to_control() * control.tf(G)).poles().real.max() < 0 for G in plants
    )


def test_an_absent_gain_is_not_a_negative_zero():
    for kp, kd, tf in np.random.default_rng(0).uniform(0.1, 2, (30, 3)):
        assert str(pr.PID(kp, 0, kd, tf).sample(0.1).to_pid().ki) == "0.0"
    assert str(pr.PID(0, 1).sample(0.1).to_pid().kp) == "0.0"
