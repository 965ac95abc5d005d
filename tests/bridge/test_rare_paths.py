"""Paths that only unusual problems take, each checked against a computation of its own."""

import shutil
import subprocess

import control
import numpy as np
import pytest
from scipy import linalg, optimize

import polyrobust as pr
import statespace_bridge as ssb

DT = 0.1
LIMITS = [(-1, 1), (-0.3, 0.5)]

# Anti-windup for a controller whose zeros cannot take its poles.

LAWS = {
    "no feedthrough": (np.eye(2), np.eye(2), [[0.1, 0.02], [-0.03, 0.2]], np.zeros((2, 2))),
    "unstable zeros": (np.diag([1, 0.5]), np.eye(2), [[0.1, 0.1], [0.02, 0.2]], -0.1 * np.eye(2)),
    "unstable pole": (
        [[1.05, 0.1, 0], [0, 0.4, 0], [0, 0, 1]],
        [[1, 0], [1, 0], [0, 1]],
        [[0.2, 0, 0.01], [0.01, 0, 0.1]],
        np.zeros((2, 2)),
    ),
}


def designed(matrices):
    plant = ssb.PolytopicSystem([(0.2 * np.eye(2), np.eye(2), np.eye(2))], dt=DT)
    law = ssb.OutputFeedback(*matrices, DT)
    return pr.Design(law, ssb.verify(plant, law), plant, pr.PoleSpec(), "given")


@pytest.mark.parametrize("name", LAWS)
def test_at_a_limit_the_poles_are_mirrored_into_the_tracking_circle(name):
    law = ssb.OutputFeedback(*LAWS[name], DT)
    running, demands = law.start(limits=(-1e-30, 1e-30)), []
    running.step([1, -0.7], 0)
    for _ in range(20):
        demands.append(running.demand(0, 0))
        running.step(0, 0)
    poles = np.linalg.eigvals(law.A)
    mirrored = np.where(np.abs(poles) > 0.95, 0.95**2 / poles.conj(), poles)
    # The free response obeys the recurrence that its poles define.
    for demand in np.transpose(demands):
        residual = np.convolve(demand, np.poly(mirrored), "valid")
        assert np.abs(residual).max() < 1e-5 * np.abs(demand).max()


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(("ctype", "tolerance"), [("double", 1e-11), ("float", 1e-4)])
@pytest.mark.parametrize("name", LAWS)
def test_the_c_leaves_a_limit_as_python_does(name, ctype, tolerance, tmp_path):
    design = designed(LAWS[name])
    ssb.export_c(design, tmp_path / "law.c", ctype=ctype, limits=LIMITS)
    (tmp_path / "main.c").write_text(
        f'#include <stdio.h>\n#include "law.c"\nint main(void) {{ controller_state s; {ctype} '
        "w[2], y[2] = {0, 0}, u[2]; controller_reset(&s); for (int k = 0; k < 120; k++) { "
        "w[0] = w[1] = k < 60 ? 1 : -1; controller_step(&s, w, y, u); "
        'printf("%.17g %.17g ", u[0], u[1]); } return 0; }'
    )
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["cc", *flags, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "main"], text=True)

    def run(anti_windup):
        running = design.controller.start(limits=LIMITS, anti_windup=anti_windup)
        return np.array([running.step(w, 0) for w in np.repeat([1, -1], 60)])

    u = run(True)
    assert np.array(printed.split(), dtype=float) == pytest.approx(u.ravel(), abs=tolerance)
    assert u[59].tolist() == [1, 0.5]
    assert np.all(u[85] < 0) and np.all(run(False)[85] > 0)


def test_an_integrator_that_no_input_shows_is_refused():
    law = ssb.OutputFeedback(np.diag([1, 0.5]), [[1], [1]], [[0, 1]], [[0]], DT)
    with pytest.raises(ValueError, match="anti_windup=False"):
        law.start(limits=(-1, 1))
    assert law.start(limits=(-1, 1), anti_windup=False).step(1, 0) == 0


# A limit that varies with frequency, on a loop with two inputs and two outputs.


def coupled(dt):
    plant = control.ss([[-1, 2], [-2, -0.5]], [[1, 0.3], [0, 1]], [[1, 0], [0.4, 1]], 0)
    return plant.sample(dt) if dt else plant


def two_loops(dt):
    return ssb.OutputFeedback(
        np.eye(2) * bool(dt), np.eye(2) * (dt or 1), np.diag([0.5, 0.3]), np.diag([1, 0.7]), dt
    )


def gains(plant, law, kind, omega):
    """The largest singular value of a sensitivity, from python-control's open-loop responses."""
    at = np.atleast_1d(np.exp(1j * omega * plant.dt) if plant.dt else 1j * omega)
    G, K = (np.moveaxis(system(at), -1, 0) for system in (plant, law.to_control()))
    S = np.linalg.inv(np.eye(2) + G @ K)
    loops = {"output": S, "input": K @ S, "complementary": G @ K @ S, "disturbance": S @ G}
    return np.linalg.norm(loops[kind], 2, axis=(1, 2))


def worst_ratio(plant, law, bound):
    def ratios(omega):
        return gains(plant, law, bound.kind, omega) / np.interp(omega, bound.band, bound.limit)

    omega = np.union1d(np.geomspace(bound.band[0], bound.band[-1], 600), bound.band)
    i = ratios(omega).argmax()
    around = omega[max(i - 1, 0)], omega[min(i + 1, len(omega) - 1)]
    found = optimize.minimize_scalar(lambda w: -ratios(w)[0], bounds=around)
    return max(-found.fun, ratios(omega[i])[0])


@pytest.mark.parametrize("dt", [0, DT])
@pytest.mark.parametrize("kind", ["output", "input", "complementary", "disturbance"])
def test_a_sloping_limit_is_proved_just_above_the_gain_and_fails_just_below(kind, dt):
    plant, law, band = coupled(dt), two_loops(dt), np.array([0.05, 0.4, 2, 20])
    shape = gains(plant, law, kind, band)
    touching = shape * worst_ratio(plant, law, pr.SensitivityBound(kind, shape, band))
    above, below = (
        ssb.verify(plant, law, sensitivity_bounds=[pr.SensitivityBound(kind, f * touching, band)])
        for f in (1.002, 0.998)
    )
    assert above.proved and not below.holds
    omega = np.angle(below.witness.pole) / dt if dt else below.witness.pole.imag
    assert gains(plant, law, kind, omega)[0] >= np.interp(omega, band, 0.998 * touching)


@pytest.mark.parametrize("dt", [0, DT])
@pytest.mark.parametrize("notch", [101, 502, 903])
def test_a_notch_at_one_of_a_thousand_knots_is_found(notch, dt):
    plant, law, band = coupled(dt), two_loops(dt), np.linspace(0.1, 20, 1000)
    limit = np.full(len(band), 3.0)
    limit[notch] = 0.999 * gains(plant, law, "output", band[notch])[0]
    bound = pr.SensitivityBound("output", limit, band)
    verdict = ssb.verify(plant, law, sensitivity_bounds=[bound])
    assert not verdict.holds
    omega = np.angle(verdict.witness.pole) / dt if dt else verdict.witness.pole.imag
    assert omega == pytest.approx(band[notch], abs=1e-3)


# The bound on goals, for two inputs and two outputs.

GOALS = [
    pr.SensitivityBound("disturbance", [0.3, 0.6, 0.2], [0.05, 2, 20]),
    pr.SensitivityBound("input", [3, 1], [0.05, 20]),
]


@pytest.mark.parametrize("dt", [0, DT])
def test_the_bound_on_goals_is_the_worst_ratio_and_is_saved_with_its_proof(dt, tmp_path):
    plant = coupled(dt)
    design = ssb.output_design(plant, order=0, pattern=np.eye(2), objective="hinf", goals=GOALS)
    worst = max(worst_ratio(plant, design.controller, goal) for goal in GOALS)
    assert worst < design.bound < 1.002 * worst
    assert any("times its goal (proved)" in note for note in design.notes)
    ssb.save(design, tmp_path / "design.json")
    loaded = ssb.load(tmp_path / "design.json")
    assert loaded.verdict.proved and len(loaded.sensitivity_bounds) == len(GOALS)
    for bound, goal in zip(loaded.sensitivity_bounds, GOALS):
        assert bound.limit == pytest.approx(design.bound * np.array(goal.limit))


def test_the_bound_on_goals_covers_the_plants_between_the_vertices():
    G = coupled(DT)
    plants = [control.ss(G.A, k * G.B, G.C, G.D, DT) for k in np.linspace(0.8, 1.3, 5)]
    ends = [plants[0], plants[-1]]
    design = ssb.output_design(ends, order=0, pattern=np.eye(2), objective="hinf", goals=GOALS)
    worst = max(worst_ratio(plant, design.controller, goal) for plant in plants for goal in GOALS)
    assert worst < design.bound < 1.002 * worst


# State feedback for one system with too many states for the LMIs.


def large(dt):
    """32 states and 4 inputs. Two poles are unstable and one is slow, at +0.3, +0.1 and -0.2."""
    random = np.random.default_rng(0)
    turn = linalg.qr(random.normal(size=(32, 32)))[0]
    A = turn @ np.diag([0.3, 0.1, -0.2, *-np.linspace(1, 6, 29)]) @ turn.T
    plant = control.ss(A, random.normal(size=(32, 4)), np.eye(32), 0)
    return plant.sample(dt) if dt else plant


@pytest.mark.parametrize("dt", [0, DT])
def test_a_large_system_has_its_slow_poles_mirrored_in_the_decay_rate(dt):
    plant = large(dt)
    design = ssb.lmi_design(plant, pr.PoleSpec(settling_time=8))
    assert design.verdict.proved and any("Riccati" in note for note in design.notes)
    poles = np.linalg.eigvals(plant.A - plant.B @ design.controller.K).astype(complex)
    rates = np.sort(-(np.log(poles) / dt if dt else poles).real)
    # The least energy moves no other pole.
    assert rates == pytest.approx(np.sort([1.3, 1.1, 0.8, *np.linspace(1, 6, 29)]), abs=0.01)
