"""State-feedback designs put the poles where they claim, and reproduce published results."""

import control
import cvxopt.solvers
import numpy as np
import pytest
from oracles import damping, hull_eigenvalues

import polyrobust as pr
import statespace_bridge as ssb
from statespace_bridge import regions
from statespace_bridge.lmi import solver
from statespace_bridge.lmi.scaling import Coordinates


def angle_ellipse(angle, xe, radius=0.99):
    return regions.damping(angle=angle, shape="angle-ellipse", xe=xe) & regions.disk(0, radius)


@pytest.fixture(scope="module")
def two_input():
    return ssb.Study.load("two-input").plant.system


@pytest.mark.parametrize(("angle", "xe"), [(40, 0.83), (50, 0.83), (60, 0.83), (70, 0.83)])
def test_maglev_angle_ellipses(maglev, angle, xe):
    design = ssb.lmi_design(maglev, angle_ellipse(angle, xe))
    z = hull_eigenvalues(maglev, design.controller.K)
    assert design.verdict.basis == "proved"
    assert np.abs(z).max() < 0.99
    assert damping(z).min() > np.cos(np.radians(angle))


def test_maglev_ellipse_at_83(maglev):
    region = regions.damping(83, "ellipse")
    assert region.contains(
        hull_eigenvalues(maglev, ssb.lmi_design(maglev, region).controller.K)
    ).all()


def test_the_least_effort_gain_is_the_same_in_any_units(maglev):
    K = ssb.lmi_design(maglev, angle_ellipse(60, 0.7)).controller.K
    assert abs(K[0, 0]) <= 140
    d = np.array([1e6, 1e-6, 1e3, 1e-4])
    u = 1e-6
    scaled = ssb.PolytopicSystem(
        [(A * d[:, None] / d, B * d[:, None] * u) for A, B in maglev.vertices], 1e-3
    )
    design = ssb.lmi_design(scaled, angle_ellipse(60, 0.7))
    assert design.verdict.basis == "proved"
    assert design.controller.K * d * u == pytest.approx(K, rel=1e-2)


def test_a_spec_alone_says_what_it_used(maglev, state_design):
    z = hull_eigenvalues(maglev, state_design.controller.K)
    assert state_design.region.contains(z).all()
    assert "angle-ellipse" in state_design.notes[0]


def test_the_polynomial_route_reaches_15_degrees(maglev):
    spec = pr.PoleSpec(radius=0.99, damping=np.cos(np.radians(15)))
    design = ssb.polynomial_design(maglev, spec)
    assert design.verdict.basis == "proved"
    assert spec.contains(hull_eigenvalues(maglev, design.controller.K)).all()


@pytest.mark.parametrize("method", [ssb.lmi_design, ssb.polynomial_design])
def test_an_unreachable_mode_is_impossible_only_outside_the_spec(method):
    with pytest.raises(pr.DesignError, match=r"mode at 1\.2") as error:
        method(ssb.PolytopicSystem([(np.diag([1.2, 0.5]), [0, 1])]))
    assert error.value.kind == "impossible"
    assert method(ssb.PolytopicSystem([(np.diag([0.5, 1.2]), [0, 1])])).verdict.holds


@pytest.mark.parametrize(
    ("condition", "inputs", "limit"),
    [("common", 0, 0.4279), ("slack", 0, 0.4619), ("common", 1, 0.528), ("slack", 1, 0.889)],
)
def test_de_oliveiras_example(condition, inputs, limit):
    A = np.array([[0.8, -0.25, 0, 1], [1, 0, 0, 0], [0, 0, 0.2, 0.03], [0, 0, 1, 0]])
    bc = np.outer([0, 0, 1, 0], [0.8, -0.5, 0, 1])

    def proves(gamma):
        columns = [[0, 0, 1, 0], [1, 0, 0, 0]][: inputs + 1]
        system = ssb.PolytopicSystem([(A + g * bc, B) for g in (-gamma, gamma) for B in columns])
        if not inputs:
            return ssb.lmi_analysis(system, condition=condition)
        try:
            return ssb.lmi_design(system, condition=condition).verdict.holds
        except pr.DesignError:
            return False

    assert (proves(limit - 0.002), proves(limit + 0.002)) == (True, False)


def test_krokavec_and_filasovas_poles_and_reference_gains(two_input):
    for K, poles, W in [
        (
            [[19.3925, -0.8992, 1.0486], [2.2349, 8.9884, -0.3081]],
            [0.5005 - 0.0477j, 0.5005 + 0.0477j, 0.5760],
            [[6.0206, 18.3539], [-6.3182, 3.5469]],
        ),
        (
            [[10.2476, 1.1530, 0.2967], [3.8646, 5.5793, 0.3873]],
            [0.5360 - 0.1017j, 0.5360 + 0.1017j, 0.7249],
            [[5.2990, 9.9504], [-5.6356, 4.4855]],
        ),
    ]:
        (loop,) = ssb.closed_loop(two_input, K)
        assert np.sort(loop.poles()) == pytest.approx(poles, abs=2e-4)
        assert ssb.reference_gain(two_input, K) == pytest.approx(np.array(W), abs=2e-4)


@pytest.mark.parametrize("condition", ["slack", "common", "krokavec", "krokavec-slack"])
def test_every_condition_on_their_disk(two_input, condition):
    region = regions.krokavec_disk(0.5, 0.3, 0.1, 0.095)
    K = ssb.lmi_design(two_input, region, condition=condition).controller.K
    assert np.abs(hull_eigenvalues(two_input, K) - 0.5).max() < 0.13342
    for pole, inside in ((0.12, True), (0.14, False)):
        rotation = ssb.PolytopicSystem([([[0.5, pole], [-pole, 0.5]], [0, 0])])
        assert ssb.lmi_analysis(rotation, region, condition=condition) == inside


def test_their_conditions_refuse_the_true_ellipse(two_input):
    with pytest.raises(ValueError, match="describe a disk"):
        ssb.lmi_design(two_input, regions.ellipse(0.5, 0.3, 0.1), condition="krokavec")


def test_h2_on_one_plant_is_the_lq_regulator(two_input):
    Q = np.diag([3, 1, 0.5])
    R = np.diag([0.2, 2])
    K, P, _ = control.dlqr(*two_input.vertices[0], Q, R)
    design = ssb.lmi_design(two_input, objective="h2", Q=Q, R=R)
    assert pytest.approx(K, abs=0.02) == design.controller.K
    assert design.bound**2 == pytest.approx(np.trace(P), rel=1e-3)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("condition", ["slack", "common"])
@pytest.mark.parametrize(("objective", "p"), [("h2", 2), ("hinf", "inf")])
def test_bounds_cover_the_norms_that_python_control_finds(dt, condition, objective, p):
    vertices = [control.ss([[0, 1], [k, -0.5]], [0, 1], np.eye(2), 0) for k in (0.8, 1.2)]
    system = ssb.PolytopicSystem(vertices, dt)
    spec = pr.PoleSpec(settling_time=8, damping=0.4, max_frequency=6)
    design = ssb.lmi_design(system, spec, condition=condition, objective=objective)
    K = design.controller.K
    loops = [
        control.ss(A - B @ K, np.eye(2, 3), np.vstack([np.eye(2), -K]), 0, dt)
        for A, B in system.vertices
    ]
    worst = max(control.norm(loop, p, method="scipy") for loop in loops)
    assert worst <= design.bound < 2 * worst


def test_speed_beats_effort(two_input):
    assert ssb.lmi_design(two_input, objective="speed").verdict.radius < 0.05


def test_continuous_speed_reaches_the_frequency_bound():
    design = ssb.lmi_design(
        control.tf(1, [1, 1, 0]), pr.PoleSpec(max_frequency=5), objective="speed"
    )
    assert -5 < design.verdict.abscissa < -4.9


def test_emulation_is_verified_after_discretisation(rig, maglev):
    spec = pr.PoleSpec(radius=0.99, damping=0.5)
    design = ssb.emulation_design(rig.linearize(dt=0).with_integrator(), spec, dt=0.001)
    assert spec.contains(hull_eigenvalues(maglev, design.controller.K)).all()


def test_random_polytopes_give_a_right_gain_or_a_design_error(capfd):
    outcomes = set()
    options = dict(cvxopt.solvers.options)
    for seed in range(30):
        random = np.random.default_rng(seed)
        n, m, count = random.integers(1, 4, 3)
        A = random.normal(size=(n, n))
        B = random.normal(size=(n, m))
        spread = 10 ** random.uniform(-2, 0)
        system = ssb.PolytopicSystem(
            [
                (A + spread * random.normal(size=A.shape), B + spread * random.normal(size=B.shape))
                for _ in range(count)
            ]
        )
        try:
            design = ssb.lmi_design(system, pr.PoleSpec(radius=0.8))
            assert np.abs(hull_eigenvalues(system, design.controller.K)).max() < 0.8
            outcomes.add(design.verdict.basis)
        except pr.DesignError as error:
            outcomes.add(error.kind)
    assert outcomes == {"proved", "not-found"}
    assert capfd.readouterr() == ("", "")
    assert cvxopt.solvers.options == options


def test_a_solver_that_lies_or_breaks_is_not_believed(two_input, monkeypatch):
    def lie(c, *args, **kwargs):
        return {
            "status": "optimal",
            "x": cvxopt.matrix(np.random.default_rng(0).uniform(size=len(c))),
        }

    def crash(*args, **kwargs):
        raise ZeroDivisionError

    for conelp in (lie, crash):
        monkeypatch.setattr(solver.solvers, "conelp", conelp)
        with pytest.raises(pr.DesignError) as error:
            ssb.lmi_design(two_input, pr.PoleSpec(radius=0.1))
    assert error.value.kind == "solver"


def test_a_design_with_ten_states_and_a_redundant_input():
    random = np.random.default_rng(0)
    A = np.eye(10) + 0.05 * random.normal(size=(10, 10))
    B = random.normal(size=(10, 4))
    system = ssb.PolytopicSystem([(A, k * B[:, [0, 1, 2, 3, 3]]) for k in (0.9, 1.1)])
    design = ssb.lmi_design(system, pr.PoleSpec(radius=0.95))
    assert np.abs(hull_eigenvalues(system, design.controller.K)).max() < 0.95


@pytest.mark.parametrize("seed", range(4))
def test_the_descent_in_a_disk_takes_less_effort_than_the_lmis_optimum(seed):
    random = np.random.default_rng(seed)
    A = np.eye(4) + 0.05 * random.normal(size=(4, 4))
    B = random.normal(size=(4, 1))
    system = ssb.PolytopicSystem([(A, gain * B) for gain in (0.98, 1.02)], dt=0.1)
    designs = [
        ssb.lmi_design(system, pr.PoleSpec(radius=0.97), condition=c) for c in ("slack", "common")
    ]
    scales = np.diag(Coordinates.balanced(system, designs[0].region).states)
    ours, theirs = (
        max(control.norm(control.ss(A - G @ K, scales, K, 0, 0.1), 2) for G in system.B)
        for K in (design.controller.K for design in designs)
    )
    assert designs[0].verdict.proved
    assert ours < theirs
