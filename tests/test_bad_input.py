import subprocess
import sys

import control
import numpy as np
import pytest

import polyrobust as pr
import statespace_bridge as ssb
from statespace_bridge import regions

PLANT, ONE = pr.Plant([0, 1], [1, -0.5], dt=0.1), ssb.PolytopicSystem([(0.5, 1)], dt=0.1)

CASES = [
    ("b must be finite", lambda: pr.Plant([0, np.nan], [1])),
    ("a must be finite", lambda: pr.Plant([1], [1, np.inf])),
    ("b is empty", lambda: pr.Plant([], [1])),
    ("b must be real", lambda: pr.Plant([1j], [1])),
    ("b must hold numbers", lambda: pr.Plant("abc", [1])),
    ("a has a zero leading", lambda: pr.Plant([1], [0, 1])),
    ("b must be one list", lambda: pr.Plant([[1, 2], [3, 4]], [1])),
    ("dt must lie", lambda: pr.Plant([1], [1], dt=-1)),
    ("dt=0", lambda: pr.Plant([1], [1], dt=0)),
    ("p has a zero leading", lambda: pr.Controller([1], [0, 1])),
    ("c has a zero leading", lambda: pr.is_schur([0, 1])),
    ("c is ragged", lambda: pr.is_schur([[1, 2], [1]])),
    ("c must be a stable", lambda: pr.target_simplex([1, 2])),
    ("plants is empty", lambda: pr.PlantFamily([])),
    ("improper", lambda: pr.Plant.from_control(([1, 0, 0], [1, 1]), dt=0.1)),
    (r"den\[1\] is a reversed", lambda: pr.PlantFamily.from_intervals([1], [1, (2, 1)], dt=1)),
    (r"den\[0\] must not", lambda: pr.PlantFamily.from_intervals([1], [(-1, 1), 1], dt=1)),
    ("radius must lie", lambda: pr.PoleSpec(radius=1.5)),
    ("damping must lie", lambda: pr.PoleSpec(damping=1)),
    ("overshoot must lie", lambda: pr.PoleSpec(overshoot=10)),
    ("settling_time must be finite", lambda: pr.PoleSpec(settling_time=np.nan)),
    ("region is empty", lambda: pr.PoleSpec(settling_time=1, max_frequency=1)),
    (
        "region is empty",
        lambda: pr.robust_design(PLANT, pr.PoleSpec(radius=0.5, max_frequency=1), 1),
    ),
    ("region is empty", lambda: regions.disk(0, 1) & regions.disk(3, 1)),
    ("region is empty", lambda: ssb.lmi_design(ONE, regions.disk(3, 1))),
    ("spec must be a PoleSpec", lambda: pr.robust_design(PLANT, 0.9, 1)),
    ("order must be at least", lambda: pr.robust_design(PLANT, order=-1)),
    ("order 0 is too low", lambda: pr.robust_design(PLANT, order=0, integrator=True)),
    ("objective must be one of", lambda: pr.robust_design(PLANT, order=1, objective="fast")),
    ("max_sensitivity must lie", lambda: pr.robust_design(PLANT, order=1, max_sensitivity=0.5)),
    ("conjugate pairs", lambda: pr.place(PLANT, [0.5j])),
    ("poles must lie inside", lambda: pr.place(PLANT, [-2])),
    ("alpha must lie", lambda: pr.simplex_design(PLANT, 1, alpha=2)),
    ("design.controller", lambda: pr.verify(PLANT, pr.deadbeat(PLANT))),
    ("limits must be", lambda: pr.Controller([1], [1]).start(limits=(1, -1))),
    ("A of vertex 0 must have shape", lambda: ssb.PolytopicSystem([([[1, 2]], [1])])),
    ("B of vertex 0 must have shape", lambda: ssb.PolytopicSystem([(np.eye(2), [1, 2, 3])])),
    ("vertex 1 has shapes", lambda: ssb.PolytopicSystem([(1, 1), (np.eye(2), [1, 2])])),
    ("is a constant", lambda: ssb.PolytopicSystem(control.tf([[[1], [2]]], [[[1], [1]]]))),
    ("needs outputs", lambda: ssb.verify(ONE, control.ss(0.5, 1, 1, 0, 0.1))),
    ("K must have shape", lambda: ssb.verify(ONE, [1, 2])),
    ("Q must be symmetric", lambda: ssb.lmi_design(ONE, objective="h2", Q=-1)),
    ("z-plane", lambda: ssb.lmi_design(ssb.PolytopicSystem([(1, 1)], 0), regions.damping(60))),
    ("angle must lie", lambda: regions.damping(95)),
    ("xe must lie", lambda: regions.damping(60, xe=1.2)),
    ("40 intervals", lambda: pr.PlantFamily.from_intervals(b=[(0, 1)] * 40, a=[1])),
    (
        "40 intervals",
        lambda: pr.PlantFamily.from_parameters(print, {f"k{i}": (0, 1) for i in range(40)}),
    ),
    ("delay, in samples", lambda: pr.Plant.from_control(([1], [1, 1]), dt=1e-6, delay=1e6)),
    ("degree of c", lambda: pr.is_schur(np.ones(10_000))),
    ("order is", lambda: pr.robust_design(PLANT, order=10**9)),
    ("more vertices", lambda: pr.PlantFamily(PLANT for _ in iter(int, 1))),
    ("size of A", lambda: ssb.PolytopicSystem([(np.eye(500), np.ones(500))])),
    (
        "LMIs' size",
        lambda: ssb.lmi_design(ssb.PolytopicSystem([(np.eye(50) / 2, np.ones(50))] * 400)),
    ),
    (
        "samples times runs",
        lambda: ssb.simulate(PLANT, pr.Controller([1], [1]), ssb.Scenario(duration=1e12)),
    ),
]


@pytest.mark.parametrize(("message", "call"), CASES, ids=[message for message, _ in CASES])
def test_the_error_names_the_cause(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_arguments_are_copied_and_left_alone():
    b, A = np.array([0.0, 2.0]), np.array([[1.2]])
    plant, system = pr.Plant(b, [2, -1]), ssb.PolytopicSystem([(A, A)])
    b[1] = A[0, 0] = 7
    assert (plant.b[1], system.A.item()) == (1, 1.2)


def test_the_core_imports_nothing_heavy_and_never_the_bridge():
    heavy = "{'control', 'matplotlib', 'sympy', 'statespace_bridge', 'cvxopt', 'scipy'}"
    code = f"import sys, polyrobust; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_refusal_for_size_names_a_period_that_fits():
    def plants(dt):
        return pr.PlantFamily.from_parameters("exp(-L*s) / (9*s + 1)", {"L": (20, 23)}, dt=dt)

    with pytest.raises(ValueError, match="It fits with dt=") as refusal:
        plants(0.001)
    period = float(str(refusal.value).split("dt=")[1].split()[0])
    assert period < 0.0116 and plants(period).dt == period
