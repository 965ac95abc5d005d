import numpy as np
import pytest

from polyrobust.enclosures import value_sets
from polyrobust.enclosures.nodes import Nodes


@pytest.mark.parametrize("seed", range(5))
def test_the_bound_by_projections_covers_every_corner_and_little_more(seed):
    random = np.random.default_rng(seed)
    terms = random.normal(size=(200, 8)) + 1j * random.normal(size=(200, 8))
    values = value_sets.ValueSet(terms[:, :4], terms[:, 4:], np.full(200, 0.1), np.zeros((200, 1)))
    signs = 1 - 2 * (np.arange(256)[:, None] >> np.arange(8) & 1)
    largest = np.abs(terms @ signs.T).max(axis=1) + 0.1
    bound = value_sets._tight_magnitude(values)
    assert np.all(largest <= bound) and np.all(bound <= 1.01 * largest)


def test_halved_arcs_leave_no_gap():
    nodes = Nodes.covering((0.1, 0.7), False, 0)[:1]
    for _ in range(40):
        nodes = nodes.halved(np.zeros(len(nodes), dtype=bool))
        nodes = nodes[np.argsort(nodes.t)]
        assert np.all(np.diff(nodes.t) <= nodes.half[1:] + nodes.half[:-1])
        nodes = nodes[-2:]
