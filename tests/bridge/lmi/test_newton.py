"""Both ways of solving the Newton equations are compared with dense linear algebra."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import statespace_bridge as ssb
from statespace_bridge.lmi.blocks import BlockSystem
from statespace_bridge.lmi.lmi_problem import LmiProblem
from statespace_bridge.lmi.newton import Entrywise, Kronecker
from statespace_bridge.lmi.scaling import Coordinates


def test_both_newton_solvers_invert_the_same_matrix(maglev):
    region = ssb.regions.damping(60, xe=0.7) & ssb.regions.disk(0, 0.99)
    problem = LmiProblem(Coordinates.balanced(maglev, region), region, "slack")
    system = BlockSystem(problem.program.blocks)
    random = np.random.default_rng(0)
    roots = [random.normal(size=(count, d, d)) for d, count in system.counts.items()]
    weights = [R @ R.swapaxes(1, 2) + np.eye(R.shape[1]) for R in roots]
    G = Entrywise(system).matrix.toarray()
    x = random.normal(size=system.size)
    newton = G.T @ block_diag(*(np.kron(Q, Q) for stack in weights for Q in stack)) @ G
    for algebra in (Entrywise(system), Kronecker(system)):
        assert algebra.apply(x) == pytest.approx(G @ x)
        assert algebra.adjoint(G @ x) == pytest.approx(G.T @ G @ x)
        assert algebra.factor(weights)(newton @ x) == pytest.approx(x, abs=1e-4)
