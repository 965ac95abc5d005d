"""Test the polynomial algebra against exact fractions, brute force and SciPy."""

import faulthandler
import sys

import numpy as np
import pytest
from oracles import schur_by_fractions
from scipy.optimize import nnls

import polyrobust as pr
from polyrobust.design import qp
from polyrobust.polynomials.convex_hull import peak_ratio
from polyrobust.polynomials.exact import Exact, characteristic
from polyrobust.polynomials.expansions import Polynomials, roots
from polyrobust.polynomials.polytope import warp_matrix


def test_reflection_coefficients_of_generator_42():
    c = np.poly([0.3 + 0.2j, 0.3 - 0.2j, 0.2, -0.3, -0.4]).real
    expected = [0.1111, 0.1828, -0.0536, -0.0115, 0.00312]
    assert pr.reflection_coefficients(c) == pytest.approx(expected, abs=6e-5)


def test_reflection_round_trip_over_leading_axes():
    r = np.random.default_rng(0).uniform(-0.9, 0.9, (4, 5, 7))
    assert pr.reflection_coefficients(3 * pr.from_reflection(r)) == pytest.approx(r)
    assert pr.is_schur(pr.from_reflection(r)).shape == (4, 5)


def test_is_schur_is_exact_on_clustered_roots():
    cases = [np.poly([1 - e] * d) for d in range(3, 11) for e in np.geomspace(1e-4, 0.05, 40)]
    truth = [schur_by_fractions(c) for c in cases]
    assert [pr.is_schur(c) for c in cases] == truth
    assert 0 < sum(truth) < len(truth)


def test_is_schur_is_exact_next_to_the_boundary_at_any_scale():
    random = np.random.default_rng(1)
    r = random.uniform(-1, 1, (600, 6))
    r[np.arange(600), random.integers(6, size=600)] = 1 + random.integers(-4, 5, 600) * 2.0**-52
    c = pr.from_reflection(r) * 10.0 ** random.integers(-300, 300, (600, 1))
    assert pr.is_schur(c).tolist() == [schur_by_fractions(row) for row in c]
    assert pr.is_schur([5]) is True
    assert pr.is_schur([1e-300, 1e300]) is False


def test_reflection_vectors_lie_on_the_boundary_and_make_the_simplex():
    c = pr.from_reflection([0.3, -0.2, 0.4])
    vectors = pr.reflection_vectors(c)
    simplex = np.asarray(pr.target_simplex(c))
    assert [np.abs(np.roots(v)).max() for v in vectors] == pytest.approx(np.ones(6))
    assert simplex == pytest.approx(np.vstack([vectors[[0, 3, 4]], vectors[[1, 2, 5]].mean(0)]))


def test_a_polytope_knows_whether_it_is_stable():
    assert pr.reflection_polytope(pr.from_reflection([0.7, 0, 0, -0.4])).is_stable
    assert pr.target_simplex(np.poly([0.3 + 0.2j, 0.3 - 0.2j, 0.2, -0.3, -0.4]).real).is_stable
    unstable = pr.reflection_polytope(pr.from_reflection([0.5] * 4))
    assert not unstable.is_stable
    assert unstable.radius == pytest.approx(1.028, abs=5e-4)


def test_polytope_membership_agrees_with_a_linear_program():
    from scipy.optimize import linprog

    random = np.random.default_rng(2)
    polytope = pr.reflection_polytope(pr.from_reflection([0.5, -0.3, 0.2, 0.1]))
    points = polytope.generator + np.pad(random.normal(0, 0.3, (60, 4)), ((0, 0), (1, 0)))
    truth = [linprog(np.zeros(8), A_eq=polytope.vertices.T, b_eq=c).success for c in points]
    assert [polytope.contains(c) for c in points] == truth
    assert 0 < sum(truth) < 60


def test_the_warp_moves_roots_as_stated():
    z = np.array([0.9, 0.5, -0.2]) / 0.95
    warped = warp_matrix(3, 0.6, 0.95) @ np.poly(0.95 * z)
    assert np.sort(np.roots(warped)) == pytest.approx(np.sort((z - 0.6) / (1 - 0.6 * z)))


@pytest.mark.parametrize("order", [(0, 0), (3, 1), (1, 4)])
def test_sylvester_multiplies_polynomials(order):
    random = np.random.default_rng(3)
    b = [0, 0, 1, 2.0]
    a = [1, -0.5]
    p, q = (random.normal(size=degree + 1) for degree in order)
    expected = np.polynomial.polynomial.polyadd(np.convolve(a, p), np.convolve(b, q))
    assert pr.sylvester(b, a, order) @ np.r_[p, q] == pytest.approx(expected)


def test_diophantine_refuses_what_has_no_solution():
    with pytest.raises(ValueError, match="share a root"):
        pr.diophantine([0, 1, -0.5], [1, -0.5], [1], 2)


def test_roots_next_to_one_are_recovered_from_exact_coefficients():
    true = 1 - np.array([1, 2, 3, 5, 8]) * 2.0**-10  # their product is exact in floats
    computed = np.sort(roots(np.poly(true)))
    assert computed == pytest.approx(np.sort(true), abs=1e-12)
    assert np.abs(np.sort(np.roots(np.poly(true))) - np.sort(true)).max() > 1e-6


def test_bernstein_coefficients_give_the_polynomial_of_a_convex_combination():
    A = np.random.default_rng(4).normal(size=(2, 3, 3))
    rows = characteristic(Exact.of(A)).rounded()
    w = 0.3
    basis = [w**3, 3 * w**2 * (1 - w), 3 * w * (1 - w) ** 2, (1 - w) ** 3]
    assert basis @ rows == pytest.approx(np.poly(w * A[0] + (1 - w) * A[1]))


def test_peak_ratio_is_the_peak_along_the_edge():
    random = np.random.default_rng(5)
    top, bottom = random.normal(size=(2, 200, 2)) + 1j * random.normal(size=(2, 200, 2))
    fractions = np.linspace(0, 1, 2001)
    brute = np.abs((top @ [fractions, 1 - fractions]) / (bottom @ [fractions, 1 - fractions])).max(
        axis=1
    )
    computed = np.abs(peak_ratio(top, bottom)[0])
    assert np.all(computed >= brute * (1 - 1e-9))
    assert np.median(computed / brute) == pytest.approx(1, abs=1e-5)


def test_kharitonov_against_brute_force():
    random = np.random.default_rng(6)
    outcomes = set()
    for width in np.linspace(0.02, 0.5, 25):
        centre = np.poly(-random.uniform(0.5, 2, 5))
        ends = np.column_stack([centre * (1 - width), centre * (1 + width)])
        corners = np.array(np.meshgrid(*ends)).reshape(6, -1).T
        truth = all(np.roots(c).real.max() < 0 for c in corners)
        assert pr.is_hurwitz(ends) == truth
        outcomes.add(truth)
    assert outcomes == {True, False}
    assert not pr.is_hurwitz([1, 1, 1, 1])


@pytest.mark.parametrize("rows", [40, 2000])
def test_least_squares_is_optimal_on_tied_constraints_and_a_singular_hessian(rows):
    random = np.random.default_rng(7)
    for _ in range(20):
        twin = np.eye(6)[:, [0, 1, 2, 3, 4, 5, 5]]
        A = random.normal(size=(30, 6)) @ twin
        G = np.tile(random.normal(size=(rows, 6)), (3, 1)) @ twin
        b = random.normal(size=30)
        h = G @ random.normal(size=7) - 0.1
        x = qp.least_squares(A, b, G, h)
        slack = G @ x - h
        assert slack.min() > -1e-7
        # Kuhn and Tucker: the gradient is a non-negative mixture of the rows that bind.
        assert nnls(G[slack < 1e-7].T, A.T @ (A @ x - b))[1] < 1e-6


def test_least_squares_does_not_cycle_in_a_thin_wedge_of_doubled_constraints():
    """On some of these, quadprog by itself never returns, and Ctrl-C does not stop it."""
    random = np.random.default_rng(0)
    solved = 0
    faulthandler.dump_traceback_later(300, exit=True, file=sys.__stderr__)
    try:
        for _ in range(3000):
            size = random.integers(2, 8)
            G = random.normal(size=(size, size))
            G[-1] = G[-1] * 10 ** random.uniform(-7, 0) - G[:-1].sum(axis=0)
            G = np.tile(G, (2, 1))
            h = np.tile(random.random(size), 2)
            x = qp.least_squares(np.eye(size), np.zeros(size), G, h)
            if x is not None:
                assert (G @ x - h).min() > -1e-7
                solved += 1
    finally:
        faulthandler.cancel_dump_traceback_later()
    assert solved > 1500


def test_roots_that_are_continued_at_a_high_degree_are_numpys():
    random = np.random.default_rng(0)
    rows = np.zeros((6, 125))
    rows[:, :3] = [1, -1.9, 0.9]
    rows[:, -4:-1] = random.normal(0, 0.01, (6, 3))
    for computed, row in zip(Polynomials.of(rows).roots(), rows):
        gaps = np.abs(computed[:, None] - np.roots(row))
        assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-10
