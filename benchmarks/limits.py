"""The largest jobs within the stated limits. Each should take under 30 s."""

import numpy as np
from lmi import random_system
from timing import best_time

import polyrobust as pr
import statespace_bridge as ssb


def many_vertices() -> pr.Verdict:
    b, a = [1, 0.5, 0.2, 0.1, 0.05, 0.02], np.poly([0.1, 0.2, 0.3, 0.4, 0.5, 0.6])[1:]
    b, a = ([(x - 0.01 * abs(x), x + 0.01 * abs(x)) for x in c] for c in (b, a))
    plants = pr.PlantFamily.from_intervals(b=[0, *b], a=[1, *a], dt=0.1)
    return pr.simplex_design(plants, 6, integrator=True, spec=pr.PoleSpec(radius=0.9)).verdict


def many_states() -> pr.Verdict:
    return ssb.lmi_design(random_system(60, 1)).verdict


def long_delay() -> list[str]:
    plant = {"num": [[0.9, 1.1]], "den": [[4, 5], 1], "delay": 15, "dt": 0.1}
    study = {"plant": plant, "spec": {"integrator": True, "settling_time": 150}}
    return [row.status for row in ssb.compare(ssb.Study.from_dict(study)).rows]


if __name__ == "__main__":
    for job in (many_vertices, many_states, long_delay):
        seconds, result = best_time(job, 1)
        print(f"{job.__name__}: {seconds:.1f} s, {result}")
