import numpy as np
import pytest
from oracles import hull_eigenvalues
from scipy import signal

import polyrobust as pr
import statespace_bridge as ssb
from polyrobust.specs.spec import pole_bounds
from statespace_bridge.systems.realisation import output_feedback
from statespace_bridge.verification import bernstein
from statespace_bridge.verification import matrix_hull as hull_verdict


def open_loop(matrices, dt=True):
    return ssb.PolytopicSystem([(A, np.zeros(len(A))) for A in matrices], dt), np.zeros(
        (1, len(matrices[0]))
    )


def test_nilpotent_vertices_with_an_unstable_middle():
    verdict = ssb.verify(*open_loop([[[0, 3], [0, 0]], [[0, 0], [3, 0]]]))
    assert not verdict
    assert np.abs(np.linalg.eigvals(verdict.witness.plant.A)).max() == pytest.approx(1.5)


@pytest.mark.parametrize("seed", range(10))
def test_random_hulls_just_inside_and_outside(seed):
    system, K = open_loop(np.random.default_rng(seed).normal(size=(3, 3, 3)) / 6)
    radius = np.abs(hull_eigenvalues(system, K)).max()
    above, below = (ssb.verify(system, K, pr.PoleSpec(radius=radius * k)) for k in (1.02, 0.999))
    assert (above.holds, above.basis, below.holds) == (True, "proved", False)


def test_the_enclosure_finds_what_the_search_misses():
    from polyrobust.polynomials.exact import Exact

    matrices = Exact.of([[[0, 2.1], [0, 0]], [[0, 0], [2.1, 0]]])
    assert bernstein.enclose(matrices, pole_bounds(pr.PoleSpec(), True)).tolist() == [0.5, 0.5]


def test_without_a_proof_the_verdict_says_sampled(monkeypatch):
    hull = open_loop([[[0, 1], [0, 0]], [[0, 0], [1, 0]]])
    monkeypatch.setattr(bernstein, "_BUDGET", 0)
    assert "LMI certificate" in ssb.verify(*hull).evidence
    monkeypatch.setattr(hull_verdict, "_PROOF_WORK", 0)
    assert (ssb.verify(*hull).holds, ssb.verify(*hull).basis) == (True, "sampled")


def test_continuous_hulls():
    hull = open_loop([[[-1, 3], [0, -1]], [[-1, 0], [-3, -1]]], dt=0)
    verdict = ssb.verify(*hull, pr.PoleSpec(damping=0.5))
    assert (verdict.basis, verdict.abscissa) == ("proved", pytest.approx(-1))
    assert verdict.damping == pytest.approx(1 / np.hypot(1, 1.5), abs=1e-4)
    assert not ssb.verify(*hull, pr.PoleSpec(damping=0.6))


@pytest.mark.parametrize("b", [[0, 1], [0, 0, 1, 0.5], [0.3, 1, 0.2], [2]])
@pytest.mark.parametrize("a", [[1], [1, -0.5], [1, -1, 0.4, 0.1]])
def test_a_realisation_is_the_plant_and_its_gain_a_polynomial_law(b, a):
    family = pr.PlantFamily(pr.Plant(b, a, dt=1))
    system, random = ssb.PolytopicSystem(family), np.random.default_rng(0)
    u = random.normal(size=20)
    y = signal.dlsim((system.A[0], system.B[0], system.C[0], system.D[0], 1), u)[1]
    assert y[:, 0] == pytest.approx(signal.lfilter(b, a, u))
    system = system if b[0] else system.with_integrator()
    K = random.normal(size=(1, system.states))
    law = output_feedback(family, K, None)
    c = np.polynomial.polynomial.polyadd(np.convolve(a, law.p), np.convolve(b, law.q))
    assert np.polynomial.polynomial.polysub(
        c, np.poly(system.A[0] - system.B[0] @ K)
    ) == pytest.approx(0, abs=1e-9)


def test_rounding_makes_no_witness():
    plant = pr.Plant([0] * 45 + [1], np.poly([1 - 2.0**-10] * 4), dt=1)  # exact in floats
    assert ssb.verify(plant, np.zeros((1, 48)), pr.PoleSpec(radius=1 - 2.0**-10.01, damping=0.9999))
    assert ssb.verify(*open_loop([[[1 - 2.0**-50]]]))
    assert ssb.verify(*open_loop([[[-1e-15, 1], [0, -5]]], dt=0))


def test_no_region_slips_outside_the_unit_circle():
    for angle in (0.3, 0.7854, 2.0):
        corner, pole = (size * np.exp(1j * angle) for size in (1.0002, 1.0001))
        rotation = [[pole.real, pole.imag], [-pole.imag, pole.real]]
        assert not ssb.verify(*open_loop([rotation]), ssb.regions.polygon([0.9, corner, -0.9]))
