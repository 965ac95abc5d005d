import numpy as np
import pytest
from oracles import hull_roots

import polyrobust as pr

GENERATOR_42 = [0.3 + 0.2j, 0.3 - 0.2j, 0.2, -0.3, -0.4]


def test_the_nominal_qp(nominal):
    controller = pr.simplex_design(nominal, order=2, poles=GENERATOR_42, alpha=0.1).controller
    assert [*controller.p, *controller.q] == pytest.approx(
        [1, 1.9242, 1.3195, 1.7582, -2.0762, -0.1635], abs=1e-4
    )


def test_the_papers_simplex_cannot_hold_the_papers_plants(four):
    with pytest.raises(pr.DesignError, match="do not fit") as error:
        pr.simplex_design(four, order=2, poles=GENERATOR_42)
    assert error.value.kind == "not-found"
    assert error.value.closest.controller.order == (2, 2)


@pytest.mark.parametrize(
    ("method", "limit"), [(pr.simplex_design, 0.47), (pr.polytope_design, 0.72)]
)
def test_how_much_of_the_spread_fits(four, nominal, method, limit):
    def shrunk(fraction):
        return [
            pr.Plant(
                nominal.b + fraction * (G.b - nominal.b), nominal.a + fraction * (G.a - nominal.a)
            )
            for G in four
        ]

    assert method(shrunk(limit - 0.015), 2, poles=GENERATOR_42).verdict.holds
    with pytest.raises(pr.DesignError):
        method(shrunk(limit + 0.015), 2, poles=GENERATOR_42)


@pytest.mark.parametrize("method", [pr.simplex_design, pr.polytope_design])
def test_the_search_finds_a_warp_for_the_maglev(maglev, method):
    family = maglev.to_family()
    design = method(family, 3, integrator=True, spec=pr.PoleSpec(radius=0.99))
    assert np.abs(hull_roots(family, design.controller)).max() < 0.99


@pytest.mark.parametrize("method", [pr.simplex_design, pr.polytope_design, pr.robust_design])
def test_more_freedom_than_equations(method):
    assert method(pr.Plant([0, 1], [1, -1.2]), order=4).verdict.holds


@pytest.mark.parametrize("method", [pr.simplex_design, pr.polytope_design])
def test_a_simplex_for_each_plant_solves_the_papers_example(four, method, monkeypatch):
    # The half-plane search of robust_design must play no part.
    monkeypatch.setattr("polyrobust.design.robust.polynomial_problem.search", None)
    design = method(four, order=2, spec=pr.PoleSpec(radius=0.91))
    assert design.verdict.proved and "a simplex of its own" in " ".join(design.notes)
    assert 0.9 < np.abs(hull_roots(four, design.controller)).max() < 0.91


@pytest.mark.parametrize(
    ("dt", "spec", "options"),
    [
        (0.05, pr.PoleSpec(radius=0.9375), {"order": 2}),
        (0.05, pr.PoleSpec(radius=0.97, damping=0.4), {"order": 2}),
        (0.05, pr.PoleSpec(radius=0.95), {"order": 3, "fixed_q": [1, 1]}),
        (0.0005, pr.PoleSpec(settling_time=1.5, damping=0.5), {"order": 2}),
    ],
)
@pytest.mark.slow
def test_moving_simplices_on_a_wide_box(dt, spec, options):
    box = {"k": (2, 8), "tau": (0.1, 0.4)}
    plants = pr.PlantFamily.from_parameters("k / (tau*s^2 + s)", box, dt=dt)
    design = pr.simplex_design(plants, spec=spec, integrator=True, **options)
    assert design.verdict.proved and design.controller.has_integrator
    assert spec.contains(pr.closed_loop_poles(plants, design.controller), dt).all()
