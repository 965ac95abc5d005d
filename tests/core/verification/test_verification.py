import numpy as np
import pytest
from oracles import damping, hull_roots, hull_weights, loop_roots

import polyrobust as pr

OPEN = pr.Controller([0], [1])


def as_family(polynomials):
    return pr.PlantFamily(pr.Plant([0, 1], c) for c in polynomials)


def test_controller_44_fails_with_its_witness(four):
    law = pr.Controller([1.926, -2.737, 0.3513], [1, 2.032, 1.223], dt=0.6)
    verdict = pr.verify(four, law)
    assert (verdict.holds, verdict.basis) == (False, "proved")
    assert verdict.witness.weights.tolist() == [0, 0, 1, 0]
    assert verdict.radius == pytest.approx(1.0129, abs=5e-4)  # the figure is for rounded plants
    assert np.abs(loop_roots(four[2].b, four[2].a, law) - verdict.witness.pole).min() < 1e-9


def test_stable_vertices_prove_nothing():
    verdict = pr.verify(as_family([1, s * 2.125, 1.5, 0, -1 / 3] for s in (-1, 1)), OPEN)
    assert not verdict
    assert verdict.radius == pytest.approx(1.3025, abs=1e-4)
    assert np.abs(np.roots(verdict.witness.plant.a)).max() == pytest.approx(
        abs(verdict.witness.pole)
    )


@pytest.mark.parametrize("gap", [1e-4, 1e-7])
def test_a_hair_either_side_of_an_edges_worst_radius(gap):
    family = as_family(
        [[1, -2.125, 1.5, 0, -1 / 3], [1, 1.9, 1.5, 0.1, -0.3]] * 0.5 ** np.arange(5)
    )
    radius = pr.verify(family, OPEN).radius
    assert radius == pytest.approx(np.abs(hull_roots(family, OPEN, 2001)).max(), abs=1e-6)
    above, below = (pr.verify(family, OPEN, pr.PoleSpec(radius=radius + d)) for d in (gap, -gap))
    assert (above.holds, above.basis, below.holds) == (True, "proved", False)


def test_a_pole_on_the_boundary_is_decided_exactly():
    assert not pr.verify(pr.Plant([0, 1], [1, -1.5, 0.5]), OPEN)
    assert not pr.verify(as_family([[1, -0.5], [1, -1]]), OPEN)
    assert pr.verify(pr.Plant([0, 1], [1, -1 + 2**-53]), OPEN).basis == "proved"
    assert pr.verify(pr.Plant([0, 1], [1, -1 + 2**-53]), OPEN)
    for e in np.geomspace(1e-4, 0.05, 12):
        c = np.poly([1 - e] * 7)
        assert pr.verify(pr.Plant([0, 1], c), OPEN).holds == pr.is_schur(c)


@pytest.mark.parametrize("seed", range(25))
def test_any_spec_agrees_with_brute_force(seed):
    random = np.random.default_rng(seed)

    def vertex():
        s = -random.uniform(0.1, 1.2, 2) + 1j * random.uniform(0, 1.3, 2)
        return np.poly(np.exp([*s, *s.conj()])).real

    family = as_family(vertex() for _ in range(random.integers(1, 5)))
    z = hull_roots(family, OPEN)
    verdict = pr.verify(family, OPEN)
    assert verdict.radius == pytest.approx(np.abs(z).max(), abs=2e-3)
    assert verdict.radius >= np.abs(z).max() - 2e-5
    assert damping(z).min() - 5e-3 <= verdict.damping <= damping(z).min() + 2e-4
    family, fastest = pr.PlantFamily(family, dt=1), np.abs(np.log(z + 0j)).max()
    for slack in (1.03, 0.97) if verdict.radius < 0.97 else ():
        for spec in (
            pr.PoleSpec(radius=verdict.radius * slack),
            pr.PoleSpec(damping=verdict.damping / slack),
            pr.PoleSpec(max_frequency=fastest * slack),
        ):
            judged = pr.verify(family, OPEN, spec)
            assert (judged.holds, judged.basis) == (slack > 1, "proved")
            assert judged.holds or not spec.contains(judged.witness.pole, 1)


def test_a_frequency_above_nyquist_only_bars_the_origin():
    plant, spec = pr.Plant([0, 1], [1, 0.2, -0.15], dt=1), pr.PoleSpec(max_frequency=4)
    assert pr.verify(plant, OPEN, spec).basis == "proved"
    assert not pr.verify(pr.Plant([0, 1], [1, -0.01], dt=1), OPEN, spec)


def test_a_loop_that_turns_ill_posed_inside_the_hull():
    verdict = pr.verify([pr.Plant([k], [1, 0.1]) for k in (0, -2)], pr.Controller([1], [1]))
    assert "ill-posed" in verdict.witness.reason


def test_the_box_can_fail_where_the_hull_holds():
    family = pr.PlantFamily.from_parameters(
        lambda k: pr.Plant([0, 1], [1, -1.1 + k**2]), {"k": (-0.5, 0.6)}
    )
    verdict = pr.verify(family, OPEN)
    assert (verdict.holds, verdict.hull.holds, verdict.box.holds) == (False, True, False)
    assert verdict.witness.parameters["k"] == pytest.approx(0, abs=0.01)
    design = pr.robust_design(family, pr.PoleSpec(radius=0.5), order=0)
    assert design.verdict.box.holds


def test_sensitivity_bounds_are_proved_or_broken_around_the_true_peak(four):
    law = pr.Controller([2.1, -2.7, 0.012], [1, 2.3, 1.5], dt=0.6)
    z = np.exp(-1j * np.linspace(0, np.pi, 4000))

    def at(c):
        return np.polyval(c[::-1], z)

    members = [(at(w @ four.b), at(w @ four.a)) for w in hull_weights(4, 21, 0)]
    peak = max(np.abs(a * at(law.p) / (a * at(law.p) + b * at(law.q))).max() for b, a in members)
    above, below = (pr.verify(four, law, max_sensitivity=peak * k) for k in (1.02, 0.99))
    assert (above.holds, above.basis, below.holds) == (True, "proved", False)
    assert pr.margins(four, law).modulus == pytest.approx(1 / peak, rel=2e-3)
