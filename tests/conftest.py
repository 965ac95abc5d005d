import matplotlib
import pytest
from threadpoolctl import threadpool_limits

import polyrobust as pr
import statespace_bridge as ssb

matplotlib.use("Agg")
threadpool_limits(1)  # the test processes already fill the cores


@pytest.fixture(scope="session")
def four():
    """The plants (33) of Ciganek and Kozak, in the paper's order: +-, ++, -+, --."""
    den = [(1 / 4, 1 / 3), (-4 / 15, -1 / 10), (3 / 20, 1 / 3)]
    family = pr.PlantFamily.from_kharitonov([1], den, dt=0.6, delay=0.6)
    return pr.PlantFamily([family[j] for j in (2, 0, 3, 1)])


@pytest.fixture(scope="session")
def box():
    den = [1, (-0.8, -0.4), (0.6, 1)]
    return pr.PlantFamily.from_intervals(num=[(3, 4)], den=den, delay=0.6, dt=0.6)


@pytest.fixture(scope="session")
def nominal():
    """Their plant (37), as printed."""
    return pr.Plant([0, 0, 0.6956, 0.7851], [1, -2.095, 1.433], dt=0.6)


@pytest.fixture(scope="session")
def rig():
    return ssb.maglev.Maglev()


@pytest.fixture(scope="session")
def maglev(rig):
    return rig.linearize().with_integrator()


@pytest.fixture(scope="session")
def position_design(maglev):
    spec = pr.PoleSpec(radius=0.99, damping=0.5)
    return pr.robust_design(maglev.to_family(), spec, order=3, integrator=True)


@pytest.fixture(scope="session")
def state_design(maglev):
    return ssb.lmi_design(maglev, pr.PoleSpec(radius=0.99, damping=0.5))
