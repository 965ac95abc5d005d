import numpy as np
import sympy

import polyrobust as pr

k, x, y = sympy.symbols("k x y")


def test_conditions_agree_with_roots():
    conditions = pr.symbolic.schur_conditions([2, x, y, -0.3, 0.2])
    holds, outcomes = sympy.lambdify((x, y), conditions), set()
    for point in np.random.default_rng(0).uniform(-2.5, 2.5, (200, 2)):
        stable = np.abs(np.roots([2, *point, -0.3, 0.2])).max() < 1
        assert all(holds(*point)) == stable
        outcomes.add(stable)
    assert len(outcomes) == 2


def test_sylvester_matches_the_numeric_one():
    G = pr.symbolic.sylvester([0, 0, k], [1, x], (2, 1)).subs({k: 3, x: -0.5})
    assert np.array_equal(np.array(G, dtype=float), pr.sylvester([0, 0, 3], [1, -0.5], (2, 1)))


def test_the_stabilizing_range_is_exact():
    c = pr.symbolic.characteristic([0, 0, 0, 1], [1, -1], [k], [1])
    assert pr.symbolic.stabilizing_range(c, k) == sympy.Interval.open(0, (sympy.sqrt(5) - 1) / 2)


def test_a_range_in_two_pieces_and_an_empty_one():
    found = pr.symbolic.stabilizing_range([1 + k, -2], k)
    assert found == sympy.Interval.open(-sympy.oo, -3) | sympy.Interval.open(1, sympy.oo)
    assert pr.symbolic.stabilizing_range([1, k, 1], k) == sympy.EmptySet
